"""One NetCDF file, GeoTIFF or xarray object becomes layers of measurements on (time, y, x)."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, quietly, suggest
from stqmle.panel.index.time_labels import day_of_month
from stqmle.panel.sources import packing
from stqmle.panel.sources.areas import cell_areas, reader
from stqmle.panel.sources.grid import (
    CRS,
    Grid,
    axes_of,
    bounds_variables,
    holds_dates,
    library,
    vertical_level,
)
from stqmle.panel.sources.tables import clean, is_raster

TIME = "time"
LEVEL = "vertical_level"
"""The attribute that keeps a layer's one height, depth or pressure."""

BAND = "band"
"""Stands in the place of time for the bands of a GeoTIFF, until they are given their times."""

Layers = tuple[dict[Hashable, Any], list[str]]
"""A source's layers by name, and why each variable with too many dimensions is not among them."""

_UNNAMED = "the layer"
_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
# These point to variables that are not kept, or describe all the cells of the source.
_UNTRUE = ("grid_mapping", "coordinates", "bounds", "climatology", "cell_measures", "actual_range")


def read_layers(source: Any, only: Hashable = None, wanted: Hashable = None) -> Layers:
    """Return the gridded variables of a source; `only` that one, or `wanted` if it has it."""
    if is_raster(source):
        return _gridded(source, only, wanted)
    if not isinstance(source, str | os.PathLike) or not Path(source).exists():
        raise DataError(f"The raster file {source!r} does not exist.")
    try:
        if Path(source).suffix.lower() in (".tif", ".tiff"):
            return _gridded(_geotiff(source), None, None)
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


def _gridded(data: Any, only: Hashable, wanted: Hashable) -> Layers:
    found = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name: data}
    if only is not None and only not in found:
        raise DataError(
            f"The source has no variable {only!r}.{suggest(only, found)} It has {examples(found)}."
        )
    if only is not None or wanted in found:
        found = {(chosen := wanted if only is None else only): found[chosen]}
    source = data if hasattr(data, "data_vars") else data.to_dataset(name=_UNNAMED)
    edges, kind = bounds_variables(source).values(), axes_of(source)
    axes = {name: _axes(each, kind) for name, each in found.items() if name not in edges}
    known = any({"X", "Y"} <= set(map(kind.get, found[name].dims)) for name in axes)
    layers, refused = {}, []
    for name, (clock, space) in axes.items():
        others = [dim for dim in space if kind.get(dim) not in ("X", "Y")]
        if len(space) > 2:
            refused.append(
                f"{name or 'The DataArray'!r} has the dimensions {examples(found[name].dims)}, but "
                f"a layer has only time, y and x. Select one value of {examples(others or space)} "
                "with .sel or .isel, or rename it to 'time' if it holds the periods."
            )
        elif len(space) == 2 and not (known and others):
            grid = Grid.of_raster(source, space, name if source is data else _UNNAMED)
            layers[name] = _standard(name or wanted or _UNNAMED, found[name], clock, grid, source)
    return layers, refused


def _axes(layer: Any, axes: dict[Hashable, str]) -> tuple[Hashable | None, list[Hashable]]:
    """Return the dimension of the periods, if any, and the others that are not to be squeezed."""
    kind = {dim: axes.get(dim) for dim in layer.dims}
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


def _placing(grid: Grid, source: Any) -> dict[Hashable, Any]:
    """Return the coordinates that keep what a source declares about its grid, on (y, x)."""
    x, y = grid.dims
    coords: dict[Hashable, Any] = {}
    names = {x: "x", y: "y"}
    for name in dict.fromkeys([y, x, *grid.lon_lat]):
        if name in source.variables:
            variable = source[name].variable
            variable = variable.isel({dim: 0 for dim in variable.dims if dim not in names})
            variable = variable.transpose(y, x, missing_dims="ignore")
            attrs = _true(variable.attrs)
            if grid.units.get(name) == "degrees":  # which only its name may have told
                towards = dict(zip(grid.lon_lat, ("_east", "_north"), strict=False)).get(name, "")
                attrs["units"] = f"degrees{towards}"
            dims = [names[dim] for dim in variable.dims]
            coords[names.get(name, name)] = dims, _measured(name, variable), attrs
    if grid.mapping:
        coords[CRS] = (), 0, {k: v for k, v in grid.mapping.items() if k != "GeoTransform"}
    # The bounds would add a dimension to the result, so the areas that they give are kept.
    if grid.bounds or grid.cell_area is not None:
        with contextlib.suppress(DataError, ImportError), quietly():
            areas = cell_areas(grid, grid.dims, reader(source, (y, x)))[0]
            if (mean := np.nanmean(areas)) > 0:
                shares = np.ones((source.sizes[y], source.sizes[x])) * areas / mean
                coords["relative_area"] = ("y", "x"), shares, {"standard_name": "cell_area"}
    return coords


def _standard(name: Hashable, layer: Any, clock: Hashable, grid: Grid, source: Any) -> Any:
    """Return a variable as measurements on (time, y, x), (band, y, x) or (y, x)."""
    (x, y), coords = grid.dims, _placing(grid, source)
    layer = layer.squeeze([dim for dim in layer.dims if dim not in (clock, x, y)])
    layer = layer.transpose(..., y, x)
    times = _other_dates(layer, () if clock is None else (clock,))
    if clock is not None and (clock != BAND or times):
        own = layer[clock].variable
        times = [own] if holds_dates(own) else [*filter(holds_dates, times), *times, own]
    dims = () if clock is None else (TIME if times else BAND,)
    if times:
        values = clean(pd.Series(np.ravel(times[0].values))).to_numpy().reshape(times[0].shape)
        coords[TIME] = (dims, values, _true(times[0].attrs))
    attrs = _true(layer.attrs)
    if level := vertical_level(layer):
        attrs[LEVEL] = level
    attrs.pop("crs_wkt", None)
    attrs |= {key: grid.mapping[key] for key in {"crs_wkt"} & set(grid.mapping)}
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
    as_read = library("xarray").Variable((), 0.0, scaling, {"dtype": coordinate.dtype})
    return packing.unpack(name, coordinate.values, as_read)


def _geotiff(path: Any) -> Any:
    xarray, name, dims = library("xarray"), Path(path).stem, (BAND, "y", "x")
    with library("rasterio").open(path) as file:
        grid, tags = file.transform, file.tags() | file.tags(1)
        if grid.b or grid.d:
            raise DataError(f"The grid of {path} is rotated; warp it to north-up first.")
        masks = [band for band in file.indexes if _is_alpha(file, band)]
        bands = np.array([band for band in file.indexes if band not in masks])
        scales, offsets = (np.array(each)[bands - 1] for each in (file.scales, file.offsets))
        attrs = {key: value for key, value in tags.items() if key.startswith("valid_")}
        attrs |= {"long_name": tags.get("long_name"), "units": file.units[0]}
        stored = file.read(bands.tolist(), masked=True)
        values = stored.data.astype(np.float64)
        variable = xarray.Variable(dims, values, attrs, {"rasterio_dtype": file.dtypes[0]})
        unscaled = set(scales) == {1} and set(offsets) == {0}
        flags = file.nodata == 0 and unscaled and packing.is_modis_quality(name, variable)
        if not flags and "alpha" not in [each.name for each in file.mask_flag_enums[0]]:
            values[np.ma.getmaskarray(stored)] = np.nan
        for band in masks:
            values[:, file.read(band) == 0] = np.nan
        values = packing.unpack(name, values, variable)
        values *= scales[:, None, None]
        values += offsets[:, None, None]
        y = grid.f + grid.e * (np.arange(file.height) + 0.5)
        x = grid.c + grid.a * (np.arange(file.width) + 0.5)
        described = tuple(file.descriptions[band - 1] for band in bands)
        attrs = {"long_name": described if len(bands) > 1 else None, "units": file.units[0]}
        attrs["crs_wkt"] = file.crs and file.crs.to_wkt()
        layer = xarray.DataArray(values, {"y": y, "x": x}, dims, name)
        layer.attrs = {key: value for key, value in attrs.items() if value}
        if unscaled and file.nodata is not None:
            layer.encoding = {"dtype": np.dtype(file.dtypes[0])}
    return layer


def _is_alpha(file: Any, band: int) -> bool:
    """Whether a band says where the others have data. GDAL marks any fourth band of bytes so."""
    if file.count == 1 or file.colorinterp[band - 1].name != "alpha":
        return False
    if file.count != 4 or file.dtypes[0] != "uint8":
        return True
    return file.descriptions[band - 1] is None and set(np.unique(file.read(band))) <= {0, 255}
