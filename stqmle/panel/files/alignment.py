"""Layers on (time, y, x) are put on the grid and the times of the first."""

from __future__ import annotations

import importlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from stqmle.errors import DataError, examples, warn
from stqmle.panel.sources import cf
from stqmle.panel.sources.grid_lines import nearest

TIME = "time"
CRS = "spatial_ref"
"""The coordinate that holds the projection, under the name that rioxarray looks for."""
LEVEL = "vertical_level"
"""The attribute that keeps a layer's one height, depth or pressure."""

# Two projections are the same if they put the grid within this share of a cell of each other.
_SAME_PLACE = 0.05


def library(name: str) -> Any:
    """Import an optional library."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"Reading this raster needs {name}: pip install {name}") from error


def on_one_grid(named: Sequence[tuple[Hashable, Any]]) -> list[Any]:
    """Return the layers on the grid of the first, each with the projection if any has one."""
    first = named[0][1]
    placed = [(name, layer) for name, layer in named if CRS in layer.coords]
    crs = {CRS: placed[0][1][CRS].variable} if placed else {}
    for name, layer in placed[1:]:
        _check_projection(name, layer[CRS].attrs, crs[CRS].attrs, first)
    return [_on_grid_of(name, layer, first).assign_coords(crs) for name, layer in named]


def _check_projection(name: Hashable, own: Any, wanted: Any, grid: Any) -> None:
    if own.keys() == wanted.keys() and all(np.array_equal(own[k], wanted[k]) for k in own):
        return
    pyproj = library("pyproj")
    try:
        ours, theirs = pyproj.CRS.from_cf(own), pyproj.CRS.from_cf(wanted)
        if ours.equals(theirs, ignore_axis_order=True):
            return
        change = pyproj.Transformer.from_crs(theirs, ours, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError) as error:
        warn(
            f"The projection of {name!r} cannot be compared with that of the first source "
            f"({error}), and is taken to be the same. Set both with .rio.write_crs."
        )
        return
    # One projection has many spellings, so the test is whether the cells would move.
    axes = [grid[dim].values.astype(np.float64) for dim in ("x", "y")]
    points = np.array(np.meshgrid(*(np.linspace(a.min(), a.max(), 7) for a in axes))).reshape(2, -1)
    moved = np.array(change.transform(*points)) - points
    moved = moved[:, np.isfinite(moved).all(axis=0)]
    if ours.is_geographic and theirs.is_geographic:
        moved[0] = (moved[0] + 180) % 360 - 180
    cell = min((np.abs(np.diff(a)).min() for a in axes if len(a) > 1), default=1e-6)
    if not moved.size or np.abs(moved).max() > _SAME_PLACE * cell:
        raise DataError(
            f"{name!r} is in another projection than the first source: {_worded(ours)}, not "
            f"{_worded(theirs)}. Reproject it, for example with rioxarray's .rio.reproject_match."
        )


def _worded(crs: Any) -> str:
    if crs.name not in ("undefined", "unknown", "unnamed"):
        return repr(crs.name)
    if (operation := crs.coordinate_operation) is None:
        return f"a {crs.type_name} on the ellipsoid {crs.ellipsoid.name!r}"
    return f"{operation.method_name} ({examples([each.value for each in operation.params], 7)})"


def _on_grid_of(name: Hashable, layer: Any, first: Any) -> Any:
    inside = None
    for dim in ("y", "x"):
        have, want = layer[dim].values, first[dim].values
        if not np.array_equal(have, want):
            if dim not in layer.coords or dim not in first.coords:
                raise DataError(
                    f"{name!r} and the first source cannot be lined up, as one has no {dim} "
                    "coordinates. Give it some with .assign_coords."
                )
            around = dim == "x" and _in_degrees(layer, first)
            at = nearest(have, want, around)
            if (at < 0).all():
                raise DataError(
                    f"{name!r} spans {dim} = {have.min():g} to {have.max():g}, and the first "
                    f"source {want.min():g} to {want.max():g}. Put them in the same projection."
                )
            layer = layer.isel({dim: at})
            if (at < 0).any():
                found = library("xarray").Variable(dim, at >= 0)
                inside = found if inside is None else inside & found
        if dim in first.coords:
            layer = layer.assign_coords({dim: first[dim].variable})
    if inside is None:
        return layer
    wanted = first.notnull().any([dim for dim in first.dims if dim == TIME]).variable
    if 2 * (covered := int((wanted & inside).sum())) <= (total := int(wanted.sum())):
        warn(
            f"{name!r} covers only {covered:,} of the {total:,} cells that have data in the first "
            "source, and is NaN in the others, which a model that uses it leaves out. Check its "
            "extent and projection, or cut the first source down to it."
        )
    return _like(layer.where(inside), layer)


def _in_degrees(*layers: Any) -> bool:
    plausible = all(np.abs(each["x"]).max() < 720 for each in layers)
    return plausible and any(cf.is_longitude(each, "x") for each in layers)


def _like(result: Any, layer: Any) -> Any:
    result.attrs, result.encoding = layer.attrs, layer.encoding
    return result


def _check_same_units(name: Hashable, what: str, variables: Sequence[Any]) -> None:
    given = (str(each.attrs["units"]) for each in variables if "units" in each.attrs)
    units = dict.fromkeys(each for each in given if what != "times" or " since " in each)
    if len({cf.canonical_units(each) for each in units}) > 1:
        raise DataError(
            f"The {what} of {name!r} come in different units, {examples(units)}. Convert them to "
            "the same; xarray.decode_cf turns times into dates."
        )


def _check_distinct_times(name: Hashable, layer: Any) -> None:
    times = layer.get_index(TIME)
    if times.has_duplicates:
        raise DataError(
            f"{name!r} has more than one layer for {examples(times[times.duplicated()], 3)}. Leave "
            "out the files that overlap, or use .drop_duplicates('time')."
        )


def stacked(name: Hashable, layers: Sequence[Any], times: Any = None) -> Any:
    """Join the parts of one variable along time: their own, in order, or else `times`."""
    xarray = library("xarray")
    _check_same_units(name, "values", layers)
    if len(levels := dict.fromkeys(e.attrs[LEVEL] for e in layers if LEVEL in e.attrs)) > 1:
        raise DataError(
            f"The sources of {name!r} are at different vertical levels, {examples(levels)}. Give "
            "each level its own keyword, or leave out the files of the others."
        )
    parts = on_one_grid([(name, layer) for layer in layers])
    if times is None:
        _check_same_units(name, "times", [part[TIME] for part in parts])
        kinds = {type(part.get_index(TIME)[0]).__name__ for part in parts}
        if len(kinds) > 1 and any(cf.holds_dates(part[TIME]) for part in parts):
            raise DataError(
                f"The times of {name!r} are of different kinds, {examples(sorted(kinds))}. Convert "
                "them to one calendar, for example with .convert_calendar."
            )
    else:
        parts = [part.drop_vars(TIME, errors="ignore") for part in parts]
        parts = [part if TIME in part.dims else part.expand_dims(TIME) for part in parts]
    joined = xarray.concat(
        parts, TIME, coords="minimal", compat="override", combine_attrs="drop_conflicts"
    )
    joined = joined.sortby(TIME) if times is None else joined.assign_coords({TIME: times})
    _check_distinct_times(name, joined)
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
