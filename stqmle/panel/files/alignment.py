"""Layers on (time, y, x) are put on the grid and the times of the first."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.sources import cf
from stqmle.panel.sources.areas import reader, sphere_points
from stqmle.panel.sources.cf import library
from stqmle.panel.sources.grid import CRS, Grid
from stqmle.panel.sources.grid_lines import nearest

TIME = "time"
LEVEL = "vertical_level"
"""The attribute that keeps a layer's one height, depth or pressure."""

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
    if len(spellings := {cf.canonical_units(each) for each in units}) < 2:
        return
    differ = f"The {what} of {name!r} come in different units, {examples(units)}."
    if what == "times" or spellings <= set(cf.KNOWN_UNITS):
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
        if len(kinds) > 1 and any(cf.holds_dates(part[TIME]) for part in parts):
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
