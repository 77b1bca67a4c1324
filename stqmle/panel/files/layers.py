"""One NetCDF file, GeoTIFF or xarray object becomes layers of measurements on (time, y, x)."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, suggest, warn
from stqmle.panel.files.alignment import CRS, LEVEL, TIME, library
from stqmle.panel.index.year_parts import day_of_month
from stqmle.panel.sources import cf, packing
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.sources.tables import is_raster

BAND = "band"
"""Stands in the place of time for the bands of a GeoTIFF, until they are given their times."""

_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
# These point to variables that are not kept, or describe all the cells of the source.
_UNTRUE = ("grid_mapping", "coordinates", "bounds", "climatology", "cell_measures", "actual_range")


def read_layers(source: Any, only: Hashable = None, wanted: Hashable = None) -> dict[Hashable, Any]:
    """Return the gridded variables of a source; `only` that one, or `wanted` if it has it."""
    if is_raster(source):
        return _gridded(source, only, wanted)
    if not isinstance(source, str | os.PathLike) or not Path(source).exists():
        raise DataError(f"The raster file {source!r} does not exist.")
    try:
        if Path(source).suffix.lower() in (".tif", ".tiff"):
            return {Path(source).stem: _geotiff(source)}
        dataset = _netcdf(source)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(
            f"{source} cannot be read as a NetCDF file or a GeoTIFF: {str(error).splitlines()[0]} "
            "Check that the file is whole, or open it yourself and pass the Dataset."
        ) from error
    with dataset:
        return _gridded(dataset, only, wanted)


def _netcdf(path: Any) -> Any:
    xarray = library("xarray")
    stored = xarray.open_dataset(path, decode_cf=False)
    for variable in stored.variables.values():
        if variable.dtype.kind in "iuf":
            variable.attrs = packing.with_numbers(variable.attrs)
    try:
        return xarray.decode_cf(stored, decode_coords="all")
    except ValueError as error:
        if "decode time" not in str(error):
            raise
    dataset = xarray.decode_cf(stored, decode_coords="all", decode_times=False)
    for name, variable in dict(dataset.coords.variables).items():
        if variable.ndim < 2 and " since " in str(variable.attrs.get("units")):
            dataset.coords[name] = _dates(name, variable)
    return dataset


def _dates(name: Hashable, variable: Any) -> Any:
    """Decode times. Months and years have no fixed length, and are counted on the calendar."""
    xarray, units = library("xarray"), variable.attrs["units"]
    if not (found := _MONTHS.match(units)):
        return xarray.decode_cf(xarray.Dataset({"dates": variable}))["dates"].variable
    months = np.ravel(variable.values) * (12.0 if found[1].lower() == "year" else 1.0)
    # The middle of each month is often given, as 0.5, 1.5 and so on.
    whole = np.floor(months + 0.01)
    if not np.ptp(months - whole) < 0.02:
        raise DataError(
            f"{name!r} is in {units!r}, but its values, {examples(np.ravel(variable.values))}, are "
            "not whole months apart. Open the file with xarray.open_dataset(path, "
            "decode_times=False), assign the dates, and pass the Dataset."
        )
    year, month, day = (int(each or 1) for each in found.groups()[1:])
    starts = (12 * (year - 1970) + month - 1 + whole.astype(int)).astype("M8[M]")
    days = day_of_month(starts, day)
    return xarray.Variable(variable.dims, days.astype("M8[us]").reshape(variable.shape))


def _gridded(data: Any, only: Hashable, wanted: Hashable) -> dict[Hashable, Any]:
    found = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name: data}
    if only is not None and only not in found:
        raise DataError(
            f"The source has no variable {only!r}.{suggest(only, found)} It has {examples(found)}."
        )
    if only is not None or wanted in found:
        found = {(chosen := wanted if only is None else only): found[chosen]}
    edges = cf.bounds(data)
    axes = {name: _axes(each) for name, each in found.items() if name not in edges}
    known = any({"X", "Y"} <= {cf.axis_of(data, dim) for dim in found[name].dims} for name in axes)
    layers, refused = {}, []
    for name, (clock, space) in axes.items():
        others = [dim for dim in space if cf.axis_of(data, dim) not in ("X", "Y")]
        if len(space) > 2:
            refused.append(
                f"{name or 'The DataArray'!r} has the dimensions {examples(found[name].dims)}, but "
                f"a layer has only time, y and x. Select one value of {examples(others or space)} "
                "with .sel or .isel, or rename it to 'time' if it holds the periods."
            )
        elif len(space) == 2 and not (known and others):
            layers[name] = _standard(name, found[name], data, clock, space)
    if refused and not layers:
        raise DataError(refused[0])
    for why in refused:
        warn(f"{why} It is left out; name the variables that you want as (path, 'variable').")
    return layers


def _axes(layer: Any) -> tuple[Hashable | None, list[Hashable]]:
    """Return the dimension of the periods, if any, and the others that are not to be squeezed."""
    kind = {dim: cf.axis_of(layer, dim) for dim in layer.dims}
    clocks = [dim for dim in layer.dims if kind[dim] == "T" or _other_dates(layer, (dim,))]
    clocks = [dim for dim in clocks if kind[dim] not in ("X", "Y")]
    clocks = clocks or [dim for dim in layer.dims if dim == BAND and layer.sizes[dim] > 1]
    clock = max(clocks, key=lambda dim: (layer.sizes[dim] > 1, dim == TIME), default=None)
    space = [dim for dim in layer.dims if dim != clock]
    if len(space) > 2:
        space = [dim for dim in space if layer.sizes[dim] > 1 or kind[dim] in ("X", "Y")]
    return clock, space


def _other_dates(layer: Any, dims: tuple[Hashable, ...]) -> list[Any]:
    """Return the coordinates on `dims` that give the time of the measurements."""
    return [
        each.variable
        for name, each in layer.coords.items()
        if each.dims == dims and TIME in (name, each.attrs.get("standard_name"))
    ]


def _true(attrs: Any) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in (*packing.PACKING, *_UNTRUE)}


def _standard(name: Hashable, layer: Any, source: Any, clock: Hashable, space: Any) -> Any:
    """Return a variable as measurements on (time, y, x), (band, y, x) or (y, x)."""
    x, y = cf.x_first(layer, space)
    layer = layer.squeeze([dim for dim in layer.dims if dim not in (clock, x, y)])
    layer = layer.transpose(..., y, x)
    coords: dict[Hashable, Any] = {}
    for ours, dim in (("y", y), ("x", x)):
        if dim in layer.coords:
            attrs = _true(layer[dim].attrs)
            if ours == "x" and cf.names_longitude(dim):  # which only its name may have told
                attrs.setdefault("units", "degrees_east")
            coords[ours] = (ours, _measured(dim, layer[dim]), attrs)
    times = _other_dates(layer, () if clock is None else (clock,))
    if clock is not None and (clock != BAND or times):
        own = layer[clock].variable
        times = [own] if cf.holds_dates(own) else [*filter(cf.holds_dates, times), *times, own]
    dims = () if clock is None else (TIME if times else BAND,)
    if times:
        values = clean(pd.Series(np.ravel(times[0].values))).to_numpy().reshape(times[0].shape)
        coords[TIME] = (dims, values, _true(times[0].attrs))
    attrs = _true(layer.attrs)
    if level := cf.level(layer):
        attrs[LEVEL] = level
    if mapping := cf.grid_mapping(layer, source):
        coords[CRS] = ((), 0, mapping)
    attrs.pop("crs_wkt", None)
    attrs |= {key: mapping[key] for key in {"crs_wkt"} & set(mapping)}
    values = packing.unpack(name, layer.values, layer)
    result = library("xarray").DataArray(values, coords, (*dims, "y", "x"), attrs=attrs)
    # This lets class codes keep integer names, although masking makes them float. The source's own
    # packing is dropped, as it may have no room for NaN or for the values of another file.
    if packing.holds_integers(layer):
        bits = 64 if (np.abs(values) >= 2**31).any() else 32
        result.encoding = {"dtype": np.dtype(f"int{bits}"), "_FillValue": -(2 ** (bits - 1))}
    return result


def _measured(name: Hashable, coordinate: Any) -> np.ndarray:
    """Return an axis, unpacked if it is still packed. Its valid range is not applied."""
    scaling = {k: v for k, v in coordinate.attrs.items() if k in ("scale_factor", "add_offset")}
    return packing.unpack(name, coordinate.values, library("xarray").Variable((), 0.0, scaling))


def _geotiff(path: Any) -> Any:
    xarray, name = library("xarray"), Path(path).stem
    with library("rasterio").open(path) as file:
        grid, tags = file.transform, file.tags() | file.tags(1)
        if grid.b or grid.d:
            raise DataError(f"The grid of {path} is rotated; warp it to north-up first.")
        masked = not (file.nodata == 0 and packing.is_modis_quality(name, tags.get("long_name")))
        values = np.ma.filled(file.read(masked=masked).astype(np.float64), np.nan)
        ranges = {key: value for key, value in tags.items() if key.startswith("valid_")}
        stored = xarray.Variable((), 0.0, ranges, {"rasterio_dtype": file.dtypes[0]})
        values = packing.unpack(name, values, stored)
        values *= np.reshape(file.scales, (-1, 1, 1))
        values += np.reshape(file.offsets, (-1, 1, 1))
        coords: dict[Hashable, Any] = {
            "y": grid.f + grid.e * (np.arange(file.height) + 0.5),
            "x": grid.c + grid.a * (np.arange(file.width) + 0.5),
        }
        attrs = {"long_name": file.descriptions} if file.count > 1 else {}
        attrs |= {"units": file.units[0]} if file.units[0] else {}
        attrs |= {"crs_wkt": file.crs.to_wkt()} if file.crs else {}
        layer = xarray.DataArray(values, coords, (BAND, "y", "x"), attrs=attrs)
        if set(file.scales) == {1} and set(file.offsets) == {0} and file.nodata is not None:
            layer.encoding = {"dtype": np.dtype(file.dtypes[0])}
    return _standard(name, layer, layer, *_axes(layer))
