"""NetCDF and GeoTIFF files become one Dataset, on one grid."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from stqmle.errors import DataError, InputError, examples, warn
from stqmle.panel.files.alignment import TIME, at_times_of, on_one_grid, stacked
from stqmle.panel.files.layers import BAND, read_layers
from stqmle.panel.index.time_labels import read_labels
from stqmle.panel.sources.cf import library
from stqmle.panel.sources.grid import CRS


def open_raster(*files: Any, time: Sequence[Any] | None = None, **variables: Any) -> Any:
    """Read NetCDF and GeoTIFF files into one Dataset with dimensions time, y and x.

    Scale, offset, no-data values and valid ranges are applied. The first source sets the grid and
    the times. The others are sampled at the nearest cell, from whatever CRS they declare.
    Longitudes may run from 0 to 360 in one source and from -180 to 180 in another.

    Parameters
    ----------
    *files : path, Dataset or DataArray
        Sources whose variables keep their names. A GeoTIFF is named after its file. A variable
        that several sources have at different times is joined along time.
    time : sequence, optional
        The time of each band of a GeoTIFF. By default the band descriptions, if they are
        numbers or ISO dates. A single band is static.
    **variables : path, DataArray, list of these, or (source, name)
        Sources of one variable each, under the name of the keyword. A list is joined along time.
        It holds files with times of their own, in any order, or one layer for each of `time`.

    Returns
    -------
    xarray.Dataset
        In memory. A variable is NaN outside its own extent, and at the times that it lacks. The
        projection, if known, is in the coordinate ``spatial_ref``, where rioxarray finds it.

    Examples
    --------
    >>> open_raster(lst="lst_2001_2019.tif", elevation="dem.tif")  # doctest: +SKIP
    """
    found: dict[Hashable, list[Any]] = {}
    refused: list[str] = []
    for layers, reasons in map(read_layers, files):
        refused += reasons
        for name, layer in layers.items():
            found.setdefault(name, []).append(layer)
    if refused and not (found or variables):
        raise DataError(refused[0])
    for why in refused:
        warn(f"{why} It is left out; name the variables that you want as (path, 'variable').")
    named = []
    for name, parts in found.items():
        if name in variables or (len(parts) > 1 and not all(TIME in p.coords for p in parts)):
            raise DataError(f"Two sources have a variable {name!r}; name one by a keyword.")
        named.append((name, stacked(name, parts) if parts[1:] else _timed(name, parts[0], time)))
    named += [(name, _one_variable(name, source, time)) for name, source in variables.items()]
    if not named:
        raise InputError("open_raster needs a file with a variable on two spatial dimensions.")
    layers = dict(zip(dict(named), on_one_grid(named), strict=True))
    timed = [layer for layer in layers.values() if TIME in layer.dims]
    if time is not None and not any(each.get_index(TIME).equals(pd.Index(time)) for each in timed):
        warn(
            "time= is not used: it labels layers that have no times, and these sources have their "
            "own or are static. To replace their times, use .assign_coords(time=...) on the result."
        )
    for name, layer in layers.items():
        layer = layer.drop_vars(set(layers) - {"x", "y", TIME}, errors="ignore")
        layers[name] = layer = at_times_of(name, layer, timed[0]) if TIME in layer.dims else layer
        if CRS in layer.coords:
            layer.encoding = layer.encoding | {"grid_mapping": CRS}
    return library("xarray").Dataset(layers)


def _one_variable(name: str, source: Any, time: Sequence[Any] | None, only: Hashable = None) -> Any:
    if isinstance(source, tuple) and isinstance(source[0], list):
        return _one_variable(name, source[0], time, source[1])
    if not isinstance(source, list):
        return _timed(name, _chosen(name, source), time)
    parts = [_chosen(name, each if only is None else (each, only)) for each in source]
    if not parts:
        raise DataError(f"{name}= is an empty list. Check the pattern that found its files.")
    sizes = [part.shape[0] if part.ndim == 3 else 1 for part in parts]
    dated = all(TIME in part.coords for part in parts)
    if dated and (time is None or len(time) != len(parts) or max(sizes) > 1):
        return stacked(name, parts)
    if time is None and min(sizes) > 1:
        return stacked(name, [_timed(name, part, None) for part in parts])
    parts = [_without_bands(part) for part in parts]
    return stacked(name, parts, _band_times(name, [None] * sum(sizes), time))


def _chosen(name: str, source: Any) -> Any:
    source, only = source if isinstance(source, tuple) else (source, None)
    found, refused = read_layers(source, only, name)
    if refused and not found:
        raise DataError(refused[0])
    if len(found) != 1:
        raise DataError(
            f"The source of {name}= must have one gridded variable, but has "
            f"{examples(found) or 'none'}. Choose one, as in {name}=(path, 'variable')."
        )
    return next(iter(found.values()))


def _without_bands(layer: Any) -> Any:
    if BAND not in layer.dims:
        return layer
    layer = layer.rename({BAND: TIME})
    layer.attrs = {k: v for k, v in layer.attrs.items() if k != "long_name" or isinstance(v, str)}
    return layer


def _timed(name: Hashable, layer: Any, time: Sequence[Any] | None) -> Any:
    """Return a layer with its bands as periods. One without periods is static, and has no date."""
    if BAND not in layer.dims:
        return layer if TIME in layer.dims else layer.drop_vars(TIME, errors="ignore")
    # rioxarray keeps the descriptions here too, and all of them when only some bands are selected.
    described = layer.attrs.get("long_name")
    if not isinstance(described, tuple | list) or len(described) != layer.sizes[BAND]:
        described = [None] * layer.sizes[BAND]
    return _without_bands(layer).assign_coords({TIME: _band_times(name, described, time)})


def _band_times(name: Hashable, descriptions: Sequence[Any], time: Sequence[Any] | None) -> Any:
    if time is None:
        try:
            # R writes 2000-02-18 as X2000.02.18, and 2000 as X2000.
            text = pd.Index([str(each or "") for each in descriptions])
            text = text.str.replace(r"^X(?=\d{4})", "", regex=True)
            text = text.str.replace(r"^(\d{4})\.(\d\d)\.(\d\d)$", r"\1-\2-\3", regex=True)
            return read_labels(text, "bands")
        except DataError:
            raise DataError(
                f"The {len(descriptions)} bands of {name!r} are not labelled with times "
                f"({examples(descriptions, 3)}). Give them, as in time=range(2001, 2020)."
            ) from None
    if len(time) != len(descriptions):
        raise DataError(f"time has {len(time)} labels for {len(descriptions)} layers of {name!r}.")
    return pd.Index(time).rename(TIME)
