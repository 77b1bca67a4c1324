"""NetCDF and GeoTIFF files become one Dataset, on one grid."""

from __future__ import annotations

import importlib
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, examples, suggest
from stqmle.panel.index.time_labels import read_labels
from stqmle.panel.rasters import x_first
from stqmle.panel.sources.cleaning import clean
from stqmle.panel.tables import is_raster

_TIME = "time"


def open_raster(*files: Any, time: Sequence[Any] | None = None, **variables: Any) -> Any:
    """Read NetCDF and GeoTIFF files into one Dataset with dimensions time, y and x.

    Scale, offset and no-data values are applied. The first source sets the grid and the times.
    The others must use the same projection, and are sampled at the nearest cell.

    Parameters
    ----------
    *files : path, Dataset or DataArray
        Sources whose variables keep their names. A GeoTIFF is named after its file.
    time : sequence, optional
        The time of each band of a GeoTIFF. By default the band descriptions, if they are
        numbers or ISO dates. A single band is static.
    **variables : path, (path, name), DataArray or list of paths
        Sources of one variable each, under the name of the keyword. A list holds one
        single-band GeoTIFF for each entry of `time`.

    Returns
    -------
    xarray.Dataset
        In memory. A variable is NaN outside its own extent, and at the times that it lacks.

    Examples
    --------
    >>> open_raster(lst="lst_2001_2019.tif", elevation="dem.tif")  # doctest: +SKIP
    """
    layers: dict[Hashable, Any] = {}
    named = [pair for source in files for pair in _open(source, time).items()]
    named += [(name, _one_variable(name, source, time)) for name, source in variables.items()]
    if not named:
        raise InputError("open_raster needs a file with a variable on two spatial dimensions.")
    for name, layer in named:
        if name in layers:
            raise DataError(f"Two sources have a variable {name!r}; name one by a keyword.")
        layers[name] = _on_grid_of(name, layer, named[0][1])
    timed = [layer for layer in layers.values() if _TIME in layer.dims]
    for name, layer in layers.items():
        if _TIME in layer.dims:
            layers[name] = _at_times_of(name, layer, timed[0])
    return _library("xarray").Dataset(layers)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Reading this raster needs {name}: pip install {name}") from error


def _open(source: Any, time: Sequence[Any] | None, only: Hashable = None) -> dict[Hashable, Any]:
    """Return the gridded variables of a source, or `only` that one."""
    if is_raster(source):
        return _gridded(source, only)
    if not isinstance(source, str | os.PathLike) or not Path(source).exists():
        raise DataError(f"The raster file {source!r} does not exist.")
    if Path(source).suffix.lower() in (".tif", ".tiff"):
        return {Path(source).stem: _geotiff(source, time)}
    with _library("xarray").open_dataset(source, decode_coords="all") as dataset:
        return _gridded(dataset, only)


def _gridded(data: Any, only: Hashable) -> dict[Hashable, Any]:
    found = dict(getattr(data, "data_vars", None) or {getattr(data, "name", None): data})
    if only is not None and only not in found:
        raise DataError(
            f"The source has no variable {only!r}.{suggest(only, found)} It has {examples(found)}."
        )
    layers = {name: _standard(each) for name, each in found.items() if only in (None, name)}
    return {name: layer for name, layer in layers.items() if layer is not None}


def _standard(layer: Any) -> Any:
    """Return a variable as (time, y, x) or (y, x); None if it is not on a grid."""
    clocks = [d for d in layer.dims if d == _TIME or hasattr(layer.get_index(d), "is_leap_year")]
    space = [dim for dim in layer.dims if dim not in clocks[:1]]
    if len(space) > 2:
        layer = layer.squeeze([dim for dim in space if layer.sizes[dim] == 1], drop=True)
        space = [dim for dim in space if dim in layer.dims]
    if len(space) != 2:
        return None
    x, y = x_first(layer, space)
    crs = layer.attrs.get("crs_wkt") or next(
        (each.attrs["crs_wkt"] for each in layer.coords.values() if "crs_wkt" in each.attrs), None
    )
    names = {x: "x", y: "y", **dict.fromkeys(clocks[:1], _TIME)}
    layer = layer.reset_coords(drop=True).rename({a: b for a, b in names.items() if a != b})
    layer = layer.transpose(..., "y", "x").compute()
    layer.encoding = {k: v for k, v in layer.encoding.items() if k != "grid_mapping"}
    if _TIME in layer.coords:
        layer = layer.assign_coords({_TIME: clean(pd.Series(layer[_TIME].values)).to_numpy()})
    return layer.assign_attrs(crs_wkt=crs) if crs else layer


def _geotiff(path: Any, time: Sequence[Any] | None) -> Any:
    with _library("rasterio").open(path) as file:
        grid = file.transform
        if grid.b or grid.d:
            raise DataError(f"The grid of {path} is rotated; warp it to north-up first.")
        values = file.read(masked=True).astype(np.float64).filled(np.nan)
        values *= np.reshape(file.scales, (-1, 1, 1))
        values += np.reshape(file.offsets, (-1, 1, 1))
        coords = {
            "y": grid.f + grid.e * (np.arange(file.height) + 0.5),
            "x": grid.c + grid.a * (np.arange(file.width) + 0.5),
        }
        if file.count > 1:
            coords = {_TIME: _band_times(path, file.descriptions, time), **coords}
        attrs = {"crs_wkt": file.crs.to_wkt()} if file.crs else {}
        layer = _library("xarray").DataArray(
            values if file.count > 1 else values[0], coords, list(coords), attrs=attrs
        )
        if set(file.scales) == {1} and set(file.offsets) == {0} and file.nodata is not None:
            # This lets class codes keep integer names, although masking makes them float.
            layer.encoding = {"dtype": np.dtype(file.dtypes[0]), "_FillValue": file.nodata}
    return layer


def _band_times(path: Any, descriptions: Sequence[Any], time: Sequence[Any] | None) -> Any:
    if time is None:
        try:
            return read_labels(pd.Index([each or "" for each in descriptions]), "bands")
        except DataError:
            raise DataError(
                f"The {len(descriptions)} bands of {path} are not labelled with times "
                f"({examples(descriptions, 3)}). Give them, as in time=range(2001, 2020)."
            ) from None
    if len(time) != len(descriptions):
        raise DataError(f"time has {len(time)} labels, but {path} has {len(descriptions)} layers.")
    return pd.Index(time).rename(_TIME)


def _one_variable(name: str, source: Any, time: Sequence[Any] | None) -> Any:
    if isinstance(source, list):
        times = _band_times(f"{name}=", [None] * len(source), time)
        layers = [_one_variable(name, each, None) for each in source]
        layers = [_on_grid_of(name, layer, layers[0]) for layer in layers]
        return _library("xarray").concat(layers, times)
    source, only = source if isinstance(source, tuple) else (source, None)
    found = _open(source, time, only)
    if len(found) != 1 and name not in found:
        raise DataError(
            f"The source of {name}= must have one gridded variable, but has "
            f"{examples(found) or 'none'}. Choose one, as in {name}=(path, 'variable')."
        )
    return found[name] if name in found else next(iter(found.values()))


def _on_grid_of(name: Hashable, layer: Any, first: Any) -> Any:
    own, wanted = layer.attrs.get("crs_wkt"), first.attrs.get("crs_wkt")
    if own and wanted and own != wanted:
        crs = _library("rasterio").crs.CRS
        if crs.from_wkt(own) != crs.from_wkt(wanted):
            raise DataError(
                f"{name!r} is in another projection than the first source. Reproject it, for "
                "example with rioxarray's .rio.reproject_match."
            )
    for dim in ("y", "x"):
        have, want = layer.get_index(dim), first.get_index(dim)
        if have.equals(want):
            continue
        # A little over half a cell, so that a centre on a cell's edge finds that cell.
        reach = 0.5001 * np.abs(np.diff(have if len(have) > 1 else want)).max(initial=0)
        if not ((want >= have.min() - reach) & (want <= have.max() + reach)).any():
            raise DataError(
                f"{name!r} spans {dim} = {have.min():g} to {have.max():g}, and the first source "
                f"{want.min():g} to {want.max():g}. Put them in the same projection."
            )
        layer = layer.reindex({dim: want}, method="nearest", tolerance=reach)
    return layer


def _at_times_of(name: Hashable, layer: Any, first: Any) -> Any:
    have, want = layer.get_index(_TIME), first.get_index(_TIME)
    if have.equals(want):
        return layer
    if layer.sizes[_TIME] == 1:
        return layer.squeeze(_TIME, drop=True)
    shared = int(want.isin(have).sum())
    # Yearly land cover beside 8-day temperature would leave nearly every period empty.
    if 2 * shared < len(want):
        raise DataError(
            f"{name!r} has only {shared} of the {len(want)} times of the first source. Pass one "
            "layer of it (.isel(time=0)), or carry it forward with .reindex(time=..., "
            "method='ffill')."
        )
    return layer.reindex({_TIME: want})
