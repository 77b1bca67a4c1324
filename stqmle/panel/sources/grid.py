"""What the data declare about their coordinates: which is x or y, in what unit and projection.

The estimator needs none of this, but lattice neighbours, weights by area, the joining of layers,
maps and export do. It is read once, into a `Grid`, which they all ask, so that they cannot
disagree. A `Grid` holds names and no arrays, and whatever the data do not declare is absent from
it. Its fields are:

- `axes`: "X" or "Y" for each coordinate that runs across or up a map.
- `units`: each coordinate's unit of measurement, or "index" for a dimension without coordinates.
  In this module a unit is never a location of the panel.
- `dims`: a raster's two dimensions, x first. `lon_lat`: the names of the longitude and latitude.
- `xy` (derived): the x and y that the CRS describes. They are `dims`, or else the first pair of
  `axes` other than `lon_lat`, or else `lon_lat`.
- `bounds`: for each coordinate, the variable that gives the edges or corners of its cells.
- `cell_area`: the variable that gives the cells' areas.
- `mapping`: the attributes that describe the *CRS* (coordinate reference system, or map
  projection), which pyproj reads. A file keeps them on a scalar variable, `mapping_name`, which is
  called a *grid mapping*. The constant `CRS` is "spatial_ref", the usual name of that variable and
  also of one of its attributes.

A raster is an xarray Dataset, and `space` names its spatial dimensions. Its attributes follow the
CF (Climate and Forecast) conventions, and are read with the help of cf-xarray. A table has only the
names of its columns to go by. Other terms:

- A coordinate's *kind* is "longitude", "latitude", another axis "X" or "Y", or time, "T". `_AXIS`
  takes the first two to "X" and "Y", and `_NAMES` has the usual spellings of each, in that order.
- A variable's *metadata* are its attributes and its encoding, to which xarray moves some of them.
- A grid with a *rotated pole* has axes in degrees that are not the true longitude and latitude.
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
    """Import and return an optional library that only rasters need, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Rasters need {name}: install stqmle's extra 'raster'") from error


def holds_dates(variable: Any) -> bool:
    """Return whether an xarray variable holds dates, which marks a coordinate as time.

    They are datetime64, or cftime dates on the calendar of a climate model.
    """
    if variable.dtype != object or not variable.size:
        return variable.dtype.kind == "M"
    return hasattr(variable.values.flat[0], "calendar")  # the mark of a cftime date


def vertical_level(layer: Any) -> str:
    """Return as text the one height, depth or pressure that a DataArray is at; "" if it has none.

    It is read from the scalar coordinates. Files at different levels can then be told apart before
    they are joined as one series.
    """

    def is_vertical(name: Hashable, attrs: dict[str, Any]) -> bool:
        """Return whether a coordinate is a height, depth or pressure, by its name or attributes.

        In CF, only a vertical axis has the attribute "positive", which is "up" or "down".
        """
        words = (str(word).strip().lower() for word in (*map(attrs.get, _DESCRIBING), name))
        return "positive" in attrs or any(map(_VERTICAL.fullmatch, words))

    return ", ".join(
        f"{float(coord):g}"
        for name, coord in layer.coords.items()
        if not coord.ndim and coord.dtype.kind in "iuf" and is_vertical(name, coord.attrs)
    )


def canonical_units(units: str) -> str:
    """Return one spelling for a unit of measurement ("K" for "Kelvin"), to compare units by.

    A unit that is not in `KNOWN_UNITS` only loses extra spaces and its signs of a power.
    """
    word = re.sub(r"[\s_]", "", units).lower()
    known = (name for name, spelled in KNOWN_UNITS.items() if re.fullmatch(spelled, word))
    return next(known, " ".join(re.sub(r"\*\*|\^", "", units).split()))


def bounds_variables(data: Any) -> dict[Hashable, Hashable]:
    """Return the name of the bounds variable of each coordinate of a Dataset that has one.

    Bounds give the cells' areas, and must not be mistaken for data. A coordinate names its own in
    the attribute "bounds" or "climatology". Failing that, ``lat_bnds`` or ``lat_bounds`` is taken
    for ``lat``, and so on. Bounds must have more dimensions than their coordinate.
    """
    bounds: dict[Hashable, Hashable] = {}
    for name, variable in data.variables.items():
        metadata = variable.encoding | variable.attrs
        # Most operations on a coordinate drop the attribute, and leave the variable behind.
        by_name = (f"{name}_bnds", f"{name}_bounds") if name in data.coords else ()
        for edges in (str(metadata.get("bounds")), str(metadata.get("climatology")), *by_name):
            if edges in data.variables and data[edges].ndim > variable.ndim:
                bounds.setdefault(name, edges)
    return bounds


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


def _kind_from_names(*words: Any) -> str | None:
    """Return the kind of coordinate that a name or unit suggests, as "lon" does; None if none.

    This is all the evidence there is for a table, or a raster without CF attributes. The first of
    `words` that matches one of the usual spellings, in `_NAMES`, decides.
    """
    for word in words:
        for kind, pattern in _NAMES.items():
            if re.fullmatch(pattern, str(word).strip().lower()):
                return kind
    return None


def _coordinate_kinds(data: Any, names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return the kind of each of some variables of a Dataset, leaving out those that have none.

    A `Grid` takes its axes, longitude and latitude from these. Dates are always time. Otherwise the
    CF attributes decide, and failing those the unit and the name. A unit or name may also refine a
    declared axis: X to longitude, or Y to latitude.
    """
    attrs = [{k: v for k, v in data[name].attrs.items() if isinstance(v, str)} for name in names]
    # cf-xarray looks only at coordinates, so it is given scalar ones with the same attributes.
    probe = library("xarray").Dataset(coords={str(j): ((), 0, a) for j, a in enumerate(attrs)})
    try:
        library("cf_xarray")
        declared = probe.cf.axes | probe.cf.coordinates
    except ImportError as error:
        warn(f"{error}. Without it, the axes are known only by their names and units.")
        declared = {}
    kinds = {}
    for j, name in enumerate(names):
        # A longitude may be declared as X too, and the order of `_NAMES` prefers the longitude.
        by_attributes = next((kind for kind in _NAMES if str(j) in declared.get(kind, ())), None)
        by_name = _kind_from_names(attrs[j].get("units"), name)
        refines = by_name is not None and _AXIS.get(by_name) == by_attributes
        kind = by_name if by_attributes is None or refines else by_attributes
        if holds_dates(data[name]):
            kind = "T"
        if kind:
            kinds[name] = kind
    return kinds


def axes_of(data: Any) -> dict[Hashable, str]:
    """Return "X", "Y" or "T" for each dimension of an xarray object that says which it is.

    Callers can then tell space and time from other dimensions, such as depth, under any names.
    """
    return {
        dim: _AXIS.get(kind, kind) for dim, kind in _coordinate_kinds(data, list(data.dims)).items()
    }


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
        """Return the `Grid` that the names of a table's columns imply, as "lon" and "lat" do.

        If several could be the longitude or the latitude, the first is taken.
        """
        return cls._from_kinds(
            {name: kind for name in names if (kind := _kind_from_names(name))}, {}
        )

    @classmethod
    def of_raster(cls, data: Any, space: Sequence[Hashable], response: Hashable = None) -> Grid:
        """Return the `Grid` that a Dataset declares for its dimensions of `space`.

        A Dataset may hold several grids, so the metadata of the variable `response` say which
        coordinates, CRS and cell areas apply. The dimensions are taken to be stored as (y, x),
        unless their kinds say otherwise. A CRS then settles what they are: longitude and latitude,
        angles about a rotated pole, or lengths on a map. The coordinates overrule it in two cases:
        a latitude that is already known stays the latitude, and an axis that declares degrees is
        not taken for a length.
        """
        variable = data.variables.get(response)
        metadata = {} if variable is None else variable.encoding | variable.attrs
        names = _spatial_variables(data, space, response, metadata)
        kinds = _coordinate_kinds(data, names)
        mapping_name, mapping = _find_crs(data, space, metadata)
        dims = tuple(space[::-1]) if len(space) == 2 else ()
        if dims and _is_y_first({name: _AXIS.get(k, k) for name, k in kinds.items()}, dims):
            dims = dims[::-1]
        units = {name: _axis_unit(data[name].attrs.get("units")) for name in names}
        units |= {name: "index" for name in space if name not in data.coords}

        # "GEOG" begins the text of a geographic CRS, whose axes are angles.
        projection = str(mapping.get("grid_mapping_name") or mapping.get("crs_wkt") or "")
        angular = "latitude_longitude" in projection or projection.startswith("GEOG")
        if angular and "rotated" not in projection and "latitude" not in kinds.values():
            kinds |= dict(zip(dims, ("longitude", "latitude"), strict=False))
        elif angular and "rotated" in projection:
            units |= {dim: "degrees" for dim in dims if not units[dim]}
            kinds |= dict(zip(dims, "XY", strict=False))
        elif projection and not angular:  # lengths, even if they are called lon and lat
            kinds |= {d: a for d, a in zip(dims, "XY", strict=False) if units[d] != "degrees"}

        # CF names the variable of areas as in cell_measures = "area: areacella".
        areas = re.findall(r"area:\s*(\S+)", str(metadata.get("cell_measures")))
        areas += [name for name in names if data[name].attrs.get("standard_name") == "cell_area"]
        return replace(
            cls._from_kinds(kinds, units),
            dims=dims,
            bounds={name: edges for name, edges in bounds_variables(data).items() if name in names},
            cell_area=next((name for name in areas if name in names), None),
            mapping_name=mapping_name,
            mapping=mapping,
        )

    @classmethod
    def _from_kinds(cls, kinds: dict[Hashable, str], units: dict[Hashable, str]) -> Grid:
        """Return a `Grid` with the axes, units and `lon_lat` that follow from coordinates' kinds.

        This is the step that tables and rasters share. A longitude or latitude without a unit, even
        about a rotated pole, is taken to be in degrees. `lon_lat` is the first longitude and the
        first latitude that are angles, and is empty unless there are both. The assumed degrees are
        written into `units` itself.
        """
        for name, kind in kinds.items():
            if not units.get(name) and (kind in _AXIS or str(name).lower() in _ROTATED):
                units[name] = "degrees"
        angles = [name for name in kinds if units.get(name) in ("degrees", "radians")]
        lon = [name for name in angles if kinds[name] == "longitude"]
        lat = [name for name in angles if kinds[name] == "latitude"]
        axes = {name: _AXIS.get(kind, kind) for name, kind in kinds.items() if kind != "T"}
        known = {name: unit for name, unit in units.items() if unit}
        return cls(axes, known, lon_lat=(lon[0], lat[0]) if lon and lat else ())

    def order(self, names: Sequence[Hashable] | None) -> list[int]:
        """Return the positions of x and of y in a pair of coordinates: [0, 1], or [1, 0].

        Users give coordinates in either order, and a map must have x across. If the axes are not
        known, the order given is kept.
        """
        return [1, 0] if names and _is_y_first(self.axes, names) else [0, 1]

    @property
    def xy(self) -> tuple[Hashable, ...]:
        """The names of the x and y that the CRS describes, from which areas on a map are computed.

        They are a raster's two dimensions. Without those they are the first x and y that are not
        the longitude and latitude, or else the longitude and latitude. It is empty if unknown.
        """
        # Reversed, so that the first name on each axis is the one that stays.
        first = {axis: n for n, axis in reversed(self.axes.items()) if n not in self.lon_lat}
        return self.dims or ((first["X"], first["Y"]) if len(first) == 2 else self.lon_lat)

    def is_longitude(self, name: Hashable) -> bool:
        """Return whether a coordinate is in degrees east, so values 360 apart are one place."""
        return self.axes.get(name) == "X" and self.units.get(name) == "degrees"

    def runs_down(self, name: Hashable) -> bool:
        """Return whether a coordinate's name says that it counts an image's rows from the top.

        A map must then reverse that axis, or it would be upside down.
        """
        return bool(re.fullmatch(_ROW, str(name).lower()))

    def mapping_of(self, names: Sequence[Hashable]) -> dict[str, Any]:
        """Return the CF attributes of the CRS of the coordinates `names`, (x, y); empty if unknown.

        They are written to exported Datasets, and read by pyproj. A declared `mapping` is returned
        whatever the names. Without one, longitude and latitude in degrees are taken to be WGS 84,
        the CRS of GPS (EPSG code 4326), or plain angles if pyproj is not installed.
        """
        in_degrees = names and tuple(names) == self.lon_lat and self.is_longitude(names[0])
        if self.mapping or not in_degrees:
            return self.mapping
        with contextlib.suppress(ImportError):
            return dict(library("pyproj").CRS(4326).to_cf())
        return {"grid_mapping_name": "latitude_longitude"}

    @cached_property
    def crs(self) -> Any:
        """The CRS as a ``pyproj.CRS``, for areas and for reprojecting; None if it is not known."""
        if not (mapping := self.mapping_of(self.xy)):
            return None
        pyproj = library("pyproj")
        try:
            return pyproj.CRS.from_cf(mapping)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise DataError(f"The CRS in {self.mapping_name!r} cannot be read ({error}).") from None

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the cached `crs`, so loading needs no pyproj."""
        return {name: value for name, value in vars(self).items() if name != "crs"}

    def metres(self, name: Hashable) -> float | None:
        """Return the metres in one unit of an axis; None unless it declares a known length.

        It is 1000 for "km". Axes in different units can then be compared, with each other or a CRS.
        """
        # A unit may start with a multiple, as in "100 km". The pattern matches any text.
        count, unit = re.findall(r"([\d.]*) ?(.*)", self.units.get(name, ""))[0]
        length = _METRES.get(canonical_units(unit.replace("_", " ")))
        if length is None:
            return None
        return float(count) * length if count else length

    def to_crs_units(self, name: Hashable) -> float:
        """Return the factor that takes an axis from its own unit to that of the CRS.

        pyproj needs the latter, and files often give kilometres for a CRS in metres. Radians become
        degrees or, for a geostationary satellite's scan angle, are multiplied by its height. The
        factor is 1 for any other axis that is not a known length on a map projection.
        """
        if self.units.get(name) == "radians":  # on a projection, a satellite's scan angle
            return float(self.crs.to_cf().get("perspective_point_height", 180 / np.pi))
        if (metres := self.metres(name)) is None or not self.crs.is_projected:
            return 1.0
        return float(metres / self.crs.axis_info[0].unit_conversion_factor)


def _spatial_variables(
    data: Any, space: Sequence[Hashable], response: Hashable, metadata: dict[str, Any]
) -> list[Hashable]:
    """Return the variables of a Dataset that could be coordinates or areas of the cells.

    They lie on the dimensions of `space`. The most likely come first: those dimensions, then the
    coordinates that the `metadata` of the `response` list, then all others.
    """
    listed = str(metadata.get("coordinates")).split()
    names = []
    for name in dict.fromkeys([*space, *listed, *data.coords, *data.data_vars]):
        if name in space or (name in data.variables and name != response):
            dims = set(data[name].dims)
            # A coordinate may have other dimensions too: WRF repeats its latitudes at every time.
            if dims & set(space) and (dims <= set(space) or name in data.coords):
                names.append(name)
    return names


def _is_y_first(axes: dict[Hashable, str], names: Sequence[Hashable]) -> bool:
    """Return whether a pair of coordinates is in the order (y, x), and must be swapped for a map.

    One known axis is enough to tell. If `axes` knows neither, the answer is False.
    """
    return axes.get(names[0]) == "Y" or axes.get(names[1]) == "X"


def _axis_unit(written: Any) -> str:
    """Return an axis' "units" attribute in one spelling: "degrees", "radians", "m" and so on.

    That is the form in `Grid.units`, so that "degrees_east" and "deg" both read as an angle. It is
    "" if the attribute is absent.
    """
    text = str(written or "").strip().lower()
    angle = "degrees" if text.startswith("deg") else "radians" if text.startswith("rad") else ""
    return angle or canonical_units(text)


def _find_crs(
    data: Any, space: Sequence[Hashable], metadata: dict[str, Any]
) -> tuple[Hashable, dict[str, Any]]:
    """Return the name and the CF attributes of the CRS of a variable on the dimensions `space`.

    They become the `mapping_name` and `mapping` of its `Grid`. The variable's `metadata` should
    name its grid mapping, but arithmetic can drop that attribute. The next best are, in order, the
    mapping of another variable on this grid, one that no variable names, and a CRS written as text
    in the attributes. With none, the attributes are empty.
    """

    def named_by(attrs: dict[str, Any]) -> list[str]:
        """Return the CRS variables that a variable's "grid_mapping" attribute names for `space`.

        The list is never empty, so that its first entry can be taken. Without that attribute it
        is ["None"], which names no variable.
        """
        text = str(attrs.get("grid_mapping"))
        # The long form, "crs_a: x y crs_b: lat lon", gives a mapping for each set of coordinates.
        # The first coordinate of a set is enough to tell whether it is ours.
        long_form = re.findall(r"(\S+):\s*(\S+)", text)
        return [name for name, first in long_form if first in space] or [text]

    # The grid mappings: scalar variables with one of the attributes that describe a CRS.
    mappings = [n for n, v in data.variables.items() if v.size == 1 and _MAPPING & {*v.attrs}]
    # The mapping that each data variable names, with that variable's dimensions.
    uses = [(named_by(other.encoding | other.attrs)[0], other.dims) for other in data.values()]
    on_this_grid = [name for name, dims in uses if set(space) <= set(dims)]
    unused = [name for name in mappings if name not in dict(uses)]
    for name in (*named_by(metadata), *on_this_grid, *unused):
        if name in mappings:
            attrs = dict(data[name].attrs)
            if CRS in attrs:  # GDAL's name for "crs_wkt", the CRS as standard text
                attrs = {"crs_wkt": attrs[CRS], **attrs}
            return name, attrs
    if "crs_wkt" in metadata:
        return CRS, {"crs_wkt": metadata["crs_wkt"]}
    texts = [each[key] for each in (metadata, data.attrs) for key in ("crs", CRS) if key in each]
    for text in texts:
        with contextlib.suppress(ImportError, RuntimeError):  # it may be no CRS at all
            return CRS, dict(library("pyproj").CRS(text).to_cf())
    return CRS, {}
