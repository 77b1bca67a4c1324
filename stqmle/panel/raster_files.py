"""NetCDF and GeoTIFF files become one Dataset, on one grid.

Layers on (time, y, x) are put on the grid and the times of the first.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, examples, warn
from stqmle.panel.index.time_labels import read_labels
from stqmle.panel.raster_layers import BAND, LEVEL, TIME, read_layers
from stqmle.panel.sources.areas import reader, sphere_points
from stqmle.panel.sources.grid import CRS, KNOWN_UNITS, Grid, canonical_units, holds_dates, library
from stqmle.panel.sources.grid_lines import nearest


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


_SAME_PLACE = 0.05  # of a cell


def _grid(layer: Any) -> Grid:
    return Grid.of_raster(layer.to_dataset(name="the layer"), ("y", "x"), "the layer")


def _placed(grid: Grid) -> bool:
    """Whether the two axes alone say where on Earth the cells are."""
    return bool(grid.mapping) or grid.lon_lat == ("x", "y")


def on_one_grid(named: Sequence[tuple[Hashable, Any]]) -> list[Any]:
    """Return the layers on the grid of the first, each with its CRS and coordinates."""
    first, grids = named[0][1], [_grid(layer) for _, layer in named]
    rotated = [grid.units.get("y") == "degrees" and not _placed(grid) for grid in grids]
    if any(rotated) and any(map(_placed, grids)):
        warn(
            f"The axes of {named[rotated.index(True)][0]!r} may be about a rotated pole, but it "
            "has no CRS, and is joined as if they were not. Pass its whole Dataset, or its file."
        )
    # A first layer without a CRS takes another's, unless that is not in its longitudes.
    in_degrees = [grid.lon_lat == ("x", "y") for grid in grids]
    for (_, layer), degrees in zip(named, in_degrees, strict=True):
        if CRS not in first.coords and CRS in layer.coords and (degrees or not in_degrees[0]):
            first = first.assign_coords({CRS: layer[CRS].variable})
    target, layers = _grid(first), []
    coords: dict[Hashable, Any] = {}
    for (name, layer), grid in zip(named, grids, strict=True):
        moved = not all(np.array_equal(layer[dim], first[dim]) for dim in ("x", "y"))
        layer = _on_grid_of(name, layer, grid, first, target)
        if grid.lon_lat and target.lon_lat and not (moved and _placed(grid) and _placed(target)):
            _check_same_places(name, layer, grid, first, target)
        coords = {n: each.variable for n, each in layer.coords.items() if each.ndim} | coords
        layers.append(layer.drop_vars(CRS, errors="ignore"))
    coords.pop(TIME, None)
    coords |= {CRS: first[CRS].variable} if CRS in first.coords else {}
    return [layer.assign_coords(coords) for layer in layers]


def _centres(name: Hashable, first: Any, target: Grid, grid: Grid) -> list[Any]:
    """Return x and y of the first layer's cells in the CRS and the units of another's `grid`."""
    x, y = (first[dim].variable.to_base_variable().astype(np.float64) for dim in ("x", "y"))
    if "index" in (grid.units.get("x"), target.units.get("x")):
        return [x, y]
    try:
        same = str(grid.mapping) == str(target.mapping)  # which then needs no pyproj
        if not same and target.crs and grid.crs and target.crs != grid.crs:
            change = library("pyproj").Transformer.from_crs(target.crs, grid.crs, always_xy=True)
            old = np.meshgrid(x * target.to_crs_units("x"), y * target.to_crs_units("y"))
            new = np.array(change.transform(*old))
            # One CRS has many spellings, so the test is whether the cells would move.
            moved, cell = np.abs(new - old)[np.isfinite(new)], np.ptp(old[0]) / x.size
            if not moved.size or moved.max() > _SAME_PLACE * cell:
                x, y = (library("xarray").Variable(("y", "x"), each) for each in new)
                return [x / grid.to_crs_units("x"), y / grid.to_crs_units("y")]
    except (DataError, RuntimeError) as error:
        warn(
            f"The projection of {name!r} cannot be compared with that of the first source "
            f"({error}), and is taken to be the same. Set both with .rio.write_crs."
        )
    # In one CRS, an axis that declares kilometres meets one that is in metres.
    ours, theirs = (each.metres("x") or (1.0 if each.mapping else None) for each in (target, grid))
    return [x * ours / theirs, y * ours / theirs] if ours and theirs else [x, y]


def _on_grid_of(name: Hashable, layer: Any, grid: Grid, first: Any, target: Grid) -> Any:
    """Return a layer's nearest cell to each of the first's; NaN beyond its own cells."""
    nearest_cells, inside = {}, library("xarray").Variable((), True)
    for dim, want in zip(("x", "y"), _centres(name, first, target, grid), strict=True):
        have = layer[dim].values
        if np.array_equal(have, want.values):
            continue
        if dim not in layer.coords or dim not in first.coords:
            raise DataError(
                f"{name!r} and the first source cannot be lined up, as one has no {dim} "
                "coordinates. Give it some with .assign_coords, or regrid it if it is curvilinear."
            )
        around = grid.is_longitude(dim) or (not grid.mapping and target.is_longitude(dim))
        around = around and np.abs(have).max() < 720
        places = np.nan_to_num(want.values.ravel(), nan=1e30, posinf=1e30)  # off the map
        at = want.copy(data=nearest(have, places, around).reshape(want.shape))
        if (at < 0).all():
            raise DataError(
                f"{name!r} spans {dim} = {have.min():g} to {have.max():g}, and the first source "
                f"{want.values.min():g} to {want.values.max():g}. Check that they cover the same "
                "place, and that each has its CRS."
            )
        nearest_cells[dim], inside = at, inside & (at >= 0)
    axes = {dim: first[dim].variable for dim in ("y", "x") if dim in first.coords}
    sampled = layer.drop_vars(list(axes), errors="ignore").isel(nearest_cells).assign_coords(axes)
    if nearest_cells:  # its areas are those of other cells
        sampled = sampled.drop_vars([grid.cell_area], errors="ignore")
    if inside.all():
        return sampled
    wanted = first.notnull().any([dim for dim in first.dims if dim == TIME]).variable
    if 2 * (covered := int((wanted & inside).sum())) <= (total := int(wanted.sum())):
        warn(
            f"{name!r} covers only {covered:,} of the {total:,} cells that have data in the first "
            "source, and is NaN in the others, which a model that uses it leaves out. Check its "
            "extent and projection, or cut the first source down to it."
        )
    sampled = sampled.where(inside).drop_vars(set(grid.lon_lat) - {"x", "y"})
    sampled.attrs, sampled.encoding = layer.attrs, layer.encoding
    return sampled


def _check_same_places(name: Hashable, layer: Any, grid: Grid, first: Any, target: Grid) -> None:
    """Refuse a layer that was lined up by row and column, if it declares other places."""
    if grid.lon_lat == target.lon_lat == ("x", "y") or not set(grid.lon_lat) <= set(layer.coords):
        return
    ours = sphere_points(*map(reader(layer, ("y", "x")), grid.lon_lat))
    theirs = sphere_points(*map(reader(first, ("y", "x")), target.lon_lat))
    steps = np.vstack([np.diff(e, axis=j).reshape(-1, 3) for e in (ours, theirs) for j in (0, 1)])
    apart = np.linalg.norm(ours - theirs, axis=-1) > np.nanmedian(np.linalg.norm(steps, axis=1)) / 2
    if apart.mean() > 0.5:
        raise DataError(
            f"{name!r} is on a grid of other places than the first source: their longitudes and "
            f"latitudes differ in {apart.sum():,} of {apart.size:,} cells. Regrid it first."
        )


def _check_same_units(name: Hashable, what: str, variables: Sequence[Any]) -> None:
    given = (str(each.attrs["units"]) for each in variables if "units" in each.attrs)
    units = dict.fromkeys(each for each in given if what != "times" or " since " in each)
    if len(spellings := {canonical_units(each) for each in units}) < 2:
        return
    differ = f"The {what} of {name!r} come in different units, {examples(units)}."
    if what == "times" or spellings <= set(KNOWN_UNITS):
        raise DataError(f"{differ} Convert them to one; xarray.decode_cf turns times into dates.")
    warn(f"{differ} They are joined as they are; convert them unless these are one unit.")


def _check_distinct_times(name: Hashable, layer: Any) -> None:
    times = layer.get_index(TIME)
    if times.has_duplicates:
        raise DataError(
            f"{name!r} has more than one layer for {examples(times[times.duplicated()], 3)}. Leave "
            "out the files that overlap, or use .drop_duplicates('time')."
        )


def stacked(name: Hashable, layers: Sequence[Any], times: Any = None) -> Any:
    """Join the parts of one variable along time: their own, in order, or else `times`."""
    _check_same_units(name, "values", layers)
    if len(levels := dict.fromkeys(e.attrs[LEVEL] for e in layers if LEVEL in e.attrs)) > 1:
        warn(
            f"The sources of {name!r} are at different vertical levels, {examples(levels)}, and "
            "are joined as one series. If they are not one, give each level its own keyword."
        )
    if times is not None:
        layers = [layer.drop_vars(TIME, errors="ignore") for layer in layers]
    parts = on_one_grid([(name, e if TIME in e.dims else e.expand_dims(TIME)) for e in layers])
    if times is None:
        _check_same_units(name, "times", [part[TIME] for part in parts])
        kinds = {type(part.get_index(TIME)[0]).__name__ for part in parts}
        if len(kinds) > 1 and any(holds_dates(part[TIME]) for part in parts):
            raise DataError(
                f"The times of {name!r} are of different kinds, {examples(sorted(kinds))}. Convert "
                "them to one calendar, for example with .convert_calendar."
            )
    options = {"coords": "minimal", "compat": "override", "combine_attrs": "drop_conflicts"}
    joined = library("xarray").concat(parts, TIME, **options)
    if times is None:
        _check_distinct_times(name, joined)
    joined = joined.sortby(TIME) if times is None else joined.assign_coords({TIME: times})
    if units := [layer.attrs["units"] for layer in layers if "units" in layer.attrs]:
        joined.attrs["units"] = units[0]
    same = all(layer.encoding == layers[0].encoding for layer in layers)
    joined.encoding = layers[0].encoding if same else {}
    return joined


def at_times_of(name: Hashable, layer: Any, first: Any) -> Any:
    """Return a layer at the times of the first; it becomes static if it has one other time."""
    have, want = layer.get_index(TIME), first.get_index(TIME)
    if layer.sizes[TIME] == 1 and not have.equals(want):
        return layer.squeeze(TIME, drop=True)
    _check_same_units(name, "times", [first[TIME], layer[TIME]])
    if have.equals(want):
        return layer
    _check_distinct_times(name, layer)
    shared = int(want.isin(have).sum())
    # Yearly land cover beside 8-day temperature would leave nearly every period empty.
    if 2 * shared < len(want):
        raise DataError(
            f"{name!r} has only {shared} of the {len(want)} times of the first source. Pass one "
            "layer of it (.isel(time=0)), or carry it forward with .reindex(time=..., "
            "method='ffill')."
        )
    return layer.reindex({TIME: want})
