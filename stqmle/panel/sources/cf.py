"""What the CF conventions say about a Dataset's axes, bounds and projection. Needs no library."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

ROW_NAMES = ("row", "r", "line")
LATITUDE_NAMES = ("lat", "latitude", "rlat")
Y_NAMES = ("y", "ydim", "lat", "latitude", "northing")

_LONGITUDE = re.compile(r"lon|long|longitude|grid_longitude|degrees?_?e(ast)?")
_NAMED = {
    "X": re.compile(
        rf"{_LONGITUDE.pattern}|x|xdim|geox|rlon|easting|col|column|projection_x_\w*coordinate"
    ),
    "Y": re.compile(
        "|".join((*Y_NAMES, *LATITUDE_NAMES))
        + r"|row|geoy|grid_latitude|degrees?_?n(orth)?|projection_y_\w*coordinate"
    ),
    "T": re.compile(r"t|time|year|\w+ since .*"),
}
_VERTICAL = re.compile(r"z|p?lev|(\w+_)?level|height|depth|altitude|(air_)?pressure|isobaric\w*")
_SPELLINGS = {
    "K": r"k|kelvins?|deg(ree)?s?k(elvin)?",
    "degC": r"celsius|(°|deg(ree)?s?)(c|celsius|centigrade)",
    "degF": r"fahrenheit|(°|deg(ree)?s?)(f|fahrenheit)",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "hPa": r"hpa|mb|mbar|millibars?",
    "%": r"percent",
    "1": r"unitless|dimensionless",
}
_DESCRIBING = ("axis", "standard_name", "units", "_CoordinateAxisType")
_MAPPING = ("crs_wkt", "spatial_ref", "grid_mapping_name")


def _clues(data: Any, name: Hashable) -> list[str]:
    """Return what a coordinate says of itself, its name last."""
    attrs = data[name].attrs
    return [str(each).strip().lower() for each in (*map(attrs.get, _DESCRIBING), name)]


def holds_dates(variable: Any) -> bool:
    """Whether a coordinate holds dates, on any calendar."""
    if variable.dtype != object or not variable.size:
        return variable.dtype.kind == "M"
    return hasattr(variable.values.flat[0], "calendar")


def axis_of(data: Any, dim: Hashable) -> str | None:
    """Return "X", "Y" or "T" for a dimension, or None if nothing tells."""
    if holds_dates(data[dim]):
        return "T"
    clues = _clues(data, dim)
    return next((axis for c in clues for axis, says in _NAMED.items() if says.fullmatch(c)), None)


def x_first(data: Any, dims: Sequence[Hashable]) -> tuple[Hashable, Hashable]:
    """Order two spatial dimensions as (x, y). Unless it says otherwise, a raster is (y, x)."""
    first, second = dims
    turned = axis_of(data, first) == "X" or axis_of(data, second) == "Y"
    return (first, second) if turned else (second, first)


def level(layer: Any) -> str:
    """Word the one height, depth or pressure that a layer is at; empty if it does not say."""
    return ", ".join(
        f"{float(each):g}"
        for name, each in layer.coords.items()
        if not each.ndim
        and each.dtype.kind in "iuf"
        and ("positive" in each.attrs or any(map(_VERTICAL.fullmatch, _clues(layer, name))))
    )


def canonical_units(units: str) -> str:
    """Return one spelling for a unit of measurement."""
    word = re.sub(r"[\s_]", "", units).lower()
    known = (name for name, spelled in _SPELLINGS.items() if re.fullmatch(spelled, word))
    return next(known, " ".join(re.sub(r"\*\*|\^", "", units).split()))


def names_longitude(name: Hashable) -> bool:
    """Whether a name or a unit is that of a longitude."""
    return bool(_LONGITUDE.fullmatch(str(name).lower()))


def is_longitude(data: Any, x: Hashable) -> bool:
    """Whether the x coordinate is in degrees, so that values 360 apart are one place."""
    mapping = grid_mapping(data)
    return (
        any(map(names_longitude, _clues(data, x)))
        or "latitude_longitude" in str(mapping.get("grid_mapping_name"))
        or str(mapping.get("crs_wkt")).startswith("GEOG")
    )


def bounds(data: Any) -> set[Hashable]:
    """Return the names of the variables that hold the edges of a coordinate's cells."""
    held, found = {*data.coords, *getattr(data, "data_vars", ())}, set()
    for name, each in data.coords.items():
        said = {**each.encoding, **each.attrs}
        # Most operations on a coordinate drop the attribute, and leave the variable behind.
        names = (
            str(said.get("bounds")),
            str(said.get("climatology")),
            f"{name}_bnds",
            f"{name}_bounds",
        )
        found |= {edges for edges in held.intersection(names) if data[edges].ndim > each.ndim}
    return found


def is_grid_mapping(variable: Any) -> bool:
    """Whether a variable is there only to describe the projection."""
    return variable.size == 1 and any(key in variable.attrs for key in _MAPPING)


def grid_mapping_name(dataset: Any) -> Hashable | None:
    """Return the variable that holds a Dataset's projection, if there is one."""
    named = [
        where.get("grid_mapping")
        for each in dataset.data_vars.values()
        for where in (each.attrs, each.encoding)
    ]
    named += [n for n, each in dataset.variables.items() if not each.dims and is_grid_mapping(each)]
    return next((name for name in named if name in dataset.variables), None)


def grid_mapping(layer: Any, source: Any = None) -> dict[str, Any]:
    """Return the attributes that give a variable's projection; none if it is unknown.

    The Dataset `source` may hold them in a variable that is not a coordinate.
    """
    holder = getattr(layer if source is None else source, "variables", None) or layer.coords
    named = str(layer.encoding.get("grid_mapping") or layer.attrs.get("grid_mapping"))
    # The long form, "crs_a: x y crs_b: lat lon", gives a mapping for each set of coordinates.
    pairs = re.findall(r"(\S+):\s*(\S+)", named)
    names = [name for name, along in pairs if along in layer.dims] or [named]
    for name in (*names, *layer.coords):
        if name in holder and is_grid_mapping(holder[name]):
            attrs = {k: v for k, v in holder[name].attrs.items() if k != "GeoTransform"}
            return {"crs_wkt": attrs["spatial_ref"], **attrs} if "spatial_ref" in attrs else attrs
    return {"crs_wkt": layer.attrs["crs_wkt"]} if "crs_wkt" in layer.attrs else {}
