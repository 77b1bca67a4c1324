"""What the data declare about their grid: axes, units, bounds, longitude and latitude, and CRS.

This is read once, from the response's own metadata. Areas, the joining of layers, maps and export
all ask the `Grid`. A Dataset's attributes are read by cf-xarray, and a CRS by pyproj. A table has
only the names of its columns, and needs neither.

What the CF conventions say about a Dataset's variables, apart from their `grid`.
"""

from __future__ import annotations

import contextlib
import importlib
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from stqmle.errors import DataError, warn

_VERTICAL = re.compile(r"z|p?lev|(\w+_)?level|height|depth|altitude|(air_)?pressure|isobaric\w*")
KNOWN_UNITS = {
    "K": r"k|kelvins?|deg(ree)?s?k(elvin)?",
    "degC": r"celsius|(°|deg(ree)?s?)(c|celsius|centigrade)",
    "degF": r"fahrenheit|(°|deg(ree)?s?)(f|fahrenheit)",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "ft": r"foot|feet",
    "hPa": r"hpa|mb|mbar|millibars?",
    "%": r"percent",
    "1": r"unitless|dimensionless",
}
_DESCRIBING = ("axis", "standard_name", "_CoordinateAxisType")


def library(name: str) -> Any:
    """Import one of the libraries that only rasters need."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Rasters need {name}: install stqmle's extra 'raster'") from error


def holds_dates(variable: Any) -> bool:
    """Whether a coordinate holds dates, on any calendar."""
    if variable.dtype != object or not variable.size:
        return variable.dtype.kind == "M"
    return hasattr(variable.values.flat[0], "calendar")


def vertical_level(layer: Any) -> str:
    """Word the one height, depth or pressure that a layer is at; empty if it does not say."""

    def is_vertical(name: Hashable, attrs: dict[str, Any]) -> bool:
        words = (str(each).strip().lower() for each in (*map(attrs.get, _DESCRIBING), name))
        return "positive" in attrs or any(map(_VERTICAL.fullmatch, words))

    return ", ".join(
        f"{float(each):g}"
        for name, each in layer.coords.items()
        if not each.ndim and each.dtype.kind in "iuf" and is_vertical(name, each.attrs)
    )


def canonical_units(units: str) -> str:
    """Return one spelling for a unit of measurement."""
    word = re.sub(r"[\s_]", "", units).lower()
    known = (name for name, spelled in KNOWN_UNITS.items() if re.fullmatch(spelled, word))
    return next(known, " ".join(re.sub(r"\*\*|\^", "", units).split()))


def bounds_variables(data: Any) -> dict[Hashable, Hashable]:
    """Return the variable that holds the edges of the cells, for each coordinate that has one."""
    found: dict[Hashable, Hashable] = {}
    for name, each in data.variables.items():
        said = each.encoding | each.attrs
        # Most operations on a coordinate drop the attribute, and leave the variable behind.
        left = (f"{name}_bnds", f"{name}_bounds") if name in data.coords else ()
        for edges in (str(said.get("bounds")), str(said.get("climatology")), *left):
            if edges in data.variables and data[edges].ndim > each.ndim:
                found.setdefault(name, edges)
    return found


CRS = "spatial_ref"
"""The coordinate that holds a CRS, under the name that rioxarray looks for."""

_MAPPING = {"crs_wkt", CRS, "grid_mapping_name"}
_ROW = "row|r|line"
_NAMES = {
    "longitude": r"(nav_|x)?(lon|long|lng|longitude)(_rho)?|degrees?_?e(ast)?",
    "latitude": r"(nav_|x)?(lat|latitude)(_rho)?|degrees?_?n(orth)?",
    "X": r"x|xdim|geox|rlon|grid_longitude|easting|col|column",
    "Y": rf"y|ydim|geoy|rlat|grid_latitude|northing|{_ROW}",
    "T": r"t|time|year|\w+ since .*",
}
_ROTATED = ("rlon", "rlat", "grid_longitude", "grid_latitude")
_AXIS = {"longitude": "X", "latitude": "Y"}
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "us survey foot": 1200 / 3937}


def _named(*words: Any) -> str | None:
    """Return the kind of coordinate that the first telling name or unit stands for."""
    texts = [str(word).strip().lower() for word in words]
    return next((k for text in texts for k in _NAMES if re.fullmatch(_NAMES[k], text)), None)


def _kinds(data: Any, names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return which of some variables are a "longitude", a "latitude", or an axis X, Y or T."""
    attrs = [{k: v for k, v in data[name].attrs.items() if isinstance(v, str)} for name in names]
    probe = library("xarray").Dataset(coords={str(j): ((), 0, a) for j, a in enumerate(attrs)})
    try:
        library("cf_xarray")
        declared = probe.cf.axes | probe.cf.coordinates
    except ImportError as error:
        warn(f"{error}. Without it, the axes are known only by their names and units.")
        declared = {}
    kinds = {}
    for j, name in enumerate(names):
        said = next((kind for kind in _NAMES if str(j) in declared.get(kind, ())), None)
        named = _named(attrs[j].get("units"), name)
        # An attribute outranks a name, though only the name may say that x is a longitude.
        kind = named if said is None or _AXIS.get(str(named)) == said else said
        if kind := "T" if holds_dates(data[name]) else kind:
            kinds[name] = kind
    return kinds


def axes_of(data: Any) -> dict[Hashable, str]:
    """Return "X", "Y" or "T" for each dimension of an xarray object that says which it is."""
    return {dim: _AXIS.get(kind, kind) for dim, kind in _kinds(data, list(data.dims)).items()}


@dataclass(frozen=True, eq=False)
class Grid:
    """The meaning of the coordinates that place some data. It holds names, and no arrays.

    Whatever the data do not declare is absent or None.

    Attributes
    ----------
    axes : dict
        "X" or "Y", for each coordinate that runs across or up a map.
    units : dict
        Each coordinate's unit: "degrees", "radians", "m", "km", or another as it is written.
    dims : tuple
        A raster's two dimensions, x first. Unless it says otherwise, a raster is (y, x).
    lon_lat : tuple
        The longitude and the latitude, which may each have two dimensions.
    bounds : dict
        The variable that holds the edges, or the corners, of each coordinate's cells.
    cell_area : hashable or None
        The variable that holds the cells' areas.
    mapping_name, mapping
        The variable that describes the CRS, and its attributes.
    """

    axes: dict[Hashable, str]
    units: dict[Hashable, str]
    dims: tuple[Hashable, ...] = ()
    lon_lat: tuple[Hashable, ...] = ()
    bounds: dict[Hashable, Hashable] = field(default_factory=dict)
    cell_area: Hashable | None = None
    mapping_name: Hashable = CRS
    mapping: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_table(cls, names: Iterable[Hashable]) -> Grid:
        """Return what the names of a table's columns say; an earlier one outranks a later."""
        return cls._of({name: kind for name in names if (kind := _named(name))}, {})

    @classmethod
    def of_raster(cls, data: Any, space: Sequence[Hashable], response: Hashable = None) -> Grid:
        """Return what a Dataset says of the dimensions `space`, and of its variable `response`."""
        own = data.variables.get(response)
        said = {} if own is None else own.encoding | own.attrs
        listed = str(said.get("coordinates")).split()
        names = [
            name
            for name in dict.fromkeys([*space, *listed, *data.coords, *data.data_vars])
            if name in space or (name in data.variables and name != response)
            if (on := set(data[name].dims)) & set(space)
            if on <= set(space) or name in data.coords  # WRF repeats its latitudes at every time
        ]
        kinds, (mapping_name, mapping) = _kinds(data, names), _mapping(data, space, said)
        dims = tuple(space[::-1]) if len(space) == 2 else ()
        if dims and _is_turned({name: _AXIS.get(k, k) for name, k in kinds.items()}, dims):
            dims = dims[::-1]
        units = {name: _unit(data[name].attrs.get("units")) for name in names}
        units |= {name: "index" for name in space if name not in data.coords}
        projection = str(mapping.get("grid_mapping_name") or mapping.get("crs_wkt") or "")
        angular = "latitude_longitude" in projection or projection.startswith("GEOG")
        if angular and "rotated" not in projection and "latitude" not in kinds.values():
            kinds |= dict(zip(dims, ("longitude", "latitude"), strict=False))
        elif angular and "rotated" in projection:
            units |= {dim: "degrees" for dim in dims if not units[dim]}
            kinds |= dict(zip(dims, "XY", strict=False))
        elif projection and not angular:  # its axes are lengths, whatever they are called
            kinds |= {d: a for d, a in zip(dims, "XY", strict=False) if units[d] != "degrees"}
        measure = re.findall(r"area:\s*(\S+)", str(said.get("cell_measures")))
        measure += [n for n in names if data[n].attrs.get("standard_name") == "cell_area"]
        area = next((name for name in measure if name in names), None)
        bounds = {name: edges for name, edges in bounds_variables(data).items() if name in names}
        grid = replace(cls._of(kinds, units), dims=dims, bounds=bounds, cell_area=area)
        return replace(grid, mapping_name=mapping_name, mapping=mapping)

    @classmethod
    def _of(cls, kinds: dict[Hashable, str], units: dict[Hashable, str]) -> Grid:
        for name, kind in kinds.items():
            if not units.get(name) and (kind in _AXIS or str(name).lower() in _ROTATED):
                units[name] = "degrees"
        angles = [name for name in kinds if units.get(name) in ("degrees", "radians")]
        lon, lat = ([name for name in angles if kinds[name] == kind] for kind in _AXIS)
        axes = {name: _AXIS.get(kind, kind) for name, kind in kinds.items() if kind != "T"}
        known = {name: unit for name, unit in units.items() if unit}
        return cls(axes, known, lon_lat=(lon[0], lat[0]) if lon and lat else ())

    def order(self, names: Sequence[Hashable] | None) -> list[int]:
        """Return which of two coordinates runs across a map, and which up; by default, in turn."""
        return [1, 0] if names and _is_turned(self.axes, names) else [0, 1]

    @property
    def xy(self) -> tuple[Hashable, ...]:
        """The coordinates that the CRS describes: `dims` or, if those are stacked, x and y."""
        first = {axis: n for n, axis in reversed(self.axes.items()) if n not in self.lon_lat}
        return self.dims or ((first["X"], first["Y"]) if len(first) == 2 else self.lon_lat)

    def is_longitude(self, name: Hashable) -> bool:
        """Whether a coordinate is in degrees east, so that values 360 apart are one place."""
        return self.axes.get(name) == "X" and self.units.get(name) == "degrees"

    def runs_down(self, name: Hashable) -> bool:
        """Whether a coordinate counts the rows of an image from its top."""
        return bool(re.fullmatch(_ROW, str(name).lower()))

    def mapping_of(self, names: Sequence[Hashable]) -> dict[str, Any]:
        """Return the CRS of the coordinates (x, y): WGS 84 for plain longitude and latitude."""
        plain = names and tuple(names) == self.lon_lat and self.is_longitude(names[0])
        if self.mapping or not plain:
            return self.mapping
        with contextlib.suppress(ImportError):
            return dict(library("pyproj").CRS(4326).to_cf())
        return {"grid_mapping_name": "latitude_longitude"}

    @cached_property
    def crs(self) -> Any:
        """The CRS of a raster's axes as pyproj holds it; None if it is not known."""
        if not (mapping := self.mapping_of(self.xy)):
            return None
        pyproj = library("pyproj")
        try:
            return pyproj.CRS.from_cf(mapping)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise DataError(f"The CRS in {self.mapping_name!r} cannot be read ({error}).") from None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "crs"}

    def metres(self, name: Hashable) -> float | None:
        """Return the length of one unit of an axis, if it declares a length."""
        count, unit = re.findall(r"([\d.]*) ?(.*)", self.units.get(name, ""))[0]  # as in "100 km"
        length = _METRES.get(canonical_units(unit.replace("_", " ")))
        return length and float(count or 1) * length

    def to_crs_units(self, name: Hashable) -> float:
        """Return the factor that takes an axis from its own unit to that of the CRS."""
        if self.units.get(name) == "radians":  # on a projection, a satellite's scan angle
            return float(self.crs.to_cf().get("perspective_point_height", 180 / np.pi))
        if (metres := self.metres(name)) is None or not self.crs.is_projected:
            return 1.0
        return float(metres / self.crs.axis_info[0].unit_conversion_factor)


def _is_turned(axes: dict[Hashable, str], names: Sequence[Hashable]) -> bool:
    return axes.get(names[0]) == "Y" or axes.get(names[1]) == "X"


def _unit(written: Any) -> str:
    text = str(written or "").strip().lower()
    angle = "degrees" if text.startswith("deg") else "radians" if text.startswith("rad") else ""
    return angle or canonical_units(text)


def _mapping(
    data: Any, space: Sequence[Hashable], said: dict[str, Any]
) -> tuple[Hashable, dict[str, Any]]:
    """Return the name and attributes of the CRS of a variable that has the attributes `said`."""

    def named_by(attrs: dict[str, Any]) -> list[str]:
        text = str(attrs.get("grid_mapping"))
        # The long form, "crs_a: x y crs_b: lat lon", gives a mapping for each set of coordinates.
        return [name for name, on in re.findall(r"(\S+):\s*(\S+)", text) if on in space] or [text]

    # Arithmetic can drop the attribute. The mapping of another variable on this grid then serves.
    mappings = [n for n, e in data.variables.items() if e.size == 1 and _MAPPING & {*e.attrs}]
    others = [(named_by(each.encoding | each.attrs)[0], each.dims) for each in data.values()]
    here = [name for name, dims in others if set(space) <= set(dims)]
    for name in (*named_by(said), *here, *(name for name in mappings if name not in dict(others))):
        if name in mappings:
            attrs = dict(data[name].attrs)
            return name, {"crs_wkt": attrs[CRS], **attrs} if CRS in attrs else attrs
    if "crs_wkt" in said:
        return CRS, {"crs_wkt": said["crs_wkt"]}
    for text in (each[key] for each in (said, data.attrs) for key in ("crs", CRS) if key in each):
        with contextlib.suppress(ImportError, RuntimeError):  # it may be no CRS at all
            return CRS, dict(library("pyproj").CRS(text).to_cf())
    return CRS, {}
