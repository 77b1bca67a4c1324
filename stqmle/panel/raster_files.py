"""`open_raster`: NetCDF files and GeoTIFFs become one Dataset, on one grid and set of times.

A model needs its response and regressors at the same places and times, and they often come in
separate files, on different grids. `raster_layers` reads each source into *layers*: DataArrays of
one variable, on (time, y, x), on (y, x) if they are *static*, or on (band, y, x) if they come from
a GeoTIFF whose bands have no times yet. This module then

1. gives bands their times, from the user's ``time=`` or from their descriptions;
2. joins along time the parts of a variable that is spread over several files;
3. samples every layer at the cells of the `first`, taking the nearest cell;
4. puts every layer at the times of the first that has any.

Step 3 goes by the axes x and y. If both layers are *georeferenced* (their axes alone say where on
Earth a cell is), that matches them by place. Otherwise the axes are taken on trust, and may be mere
row and column numbers, so any longitudes and latitudes that the layers carry are then compared.

A *source* is a path, a Dataset or a DataArray. A *band* is one of the images that a GeoTIFF stacks,
and its *description* is a line of text, often its date, kept in the attribute "long_name".

A `Grid` is what a layer declares about its coordinates: their `units` ("index" if it has only row
and column numbers), the names of its longitude and latitude (`lon_lat`), and its CRS (coordinate
reference system, or projection), as attributes in `mapping` and for pyproj in `crs`. A layer holds
its CRS in the coordinate `CRS`. `target` is the first layer's `Grid`, and `grid` that of the layer
being moved. A grid is *curvilinear* if its longitude and latitude each vary along both x and y.
`name` is the variable's name, for messages. A layer's `encoding` is xarray's note of how its values
are stored in a file; here it marks integer codes, such as land cover classes, that NaN made float.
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

    Scale, offset, no-data values and valid ranges are applied. The first source sets the grid, and
    the first that has times sets those. The others are sampled at the nearest cell, from whatever
    CRS they declare. Longitudes may run from 0 to 360 in one source and from -180 to 180 in
    another. A variable of `files` with more dimensions than time, y and x is left out, with a
    warning.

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
    parts_by_name: dict[Hashable, list[Any]] = {}
    refused: list[str] = []
    for layers, reasons in map(read_layers, files):
        refused += reasons
        for name, layer in layers.items():
            parts_by_name.setdefault(name, []).append(layer)
    if refused and not (parts_by_name or variables):
        raise DataError(refused[0])
    for why in refused:
        warn(f"{why} It is left out; name the variables that you want as (path, 'variable').")
    named = []
    for name, parts in parts_by_name.items():
        if name in variables or (len(parts) > 1 and not all(TIME in p.coords for p in parts)):
            raise DataError(f"Two sources have a variable {name!r}; name one by a keyword.")
        if len(parts) > 1:
            named.append((name, _join_along_time(name, parts)))
        else:
            named.append((name, _with_times(name, parts[0], time)))
    named += [(name, _one_variable(name, source, time)) for name, source in variables.items()]
    if not named:
        raise InputError("open_raster needs a file with a variable on two spatial dimensions.")
    layers = dict(zip(dict(named), _on_one_grid(named), strict=True))
    timed = [layer for layer in layers.values() if TIME in layer.dims]
    if time is not None and not any(each.get_index(TIME).equals(pd.Index(time)) for each in timed):
        warn(
            "time= is not used: it labels layers that have no times, and these sources have their "
            "own or are static. To replace their times, use .assign_coords(time=...) on the result."
        )
    for name, layer in layers.items():
        # A Dataset cannot have a coordinate and a variable of one name, so the coordinate goes.
        layer = layer.drop_vars(set(layers) - {"x", "y", TIME}, errors="ignore")
        if TIME in layer.dims:
            layer = _at_times_of(name, layer, timed[0])
        layers[name] = layer
        if CRS in layer.coords:
            layer.encoding = layer.encoding | {"grid_mapping": CRS}
    return library("xarray").Dataset(layers)


def _one_variable(name: str, source: Any, time: Sequence[Any] | None, only: Hashable = None) -> Any:
    """Return the layer for one keyword argument of `open_raster`, ``name=source``.

    `source` is one source, a list of them, or either in a pair with the variable to read from it
    (`only`). A list is joined along time, with the first of these that applies:

    1. the parts' own times, if all have some. But `time` replaces them if each part is a single map
       and it has one label for each;
    2. the bands' descriptions, if there is no `time` and every part has several bands;
    3. the user's `time`, in the order of the list. It is then an error to give none.
    """
    if isinstance(source, tuple) and isinstance(source[0], list):
        return _one_variable(name, source[0], time, source[1])
    if not isinstance(source, list):
        return _with_times(name, _single_layer(name, source), time)
    parts = [_single_layer(name, each if only is None else (each, only)) for each in source]
    if not parts:
        raise DataError(f"{name}= is an empty list. Check the pattern that found its files.")
    sizes = [part.shape[0] if part.ndim == 3 else 1 for part in parts]
    dated = all(TIME in part.coords for part in parts)
    if dated and (time is None or len(time) != len(parts) or max(sizes) > 1):
        return _join_along_time(name, parts)
    if time is None and min(sizes) > 1:
        return _join_along_time(name, [_with_times(name, part, None) for part in parts])
    parts = [_bands_as_time(part) for part in parts]
    return _join_along_time(name, parts, _band_times(name, [None] * sum(sizes), time))


def _single_layer(name: str, source: Any) -> Any:
    """Return the one layer that a source gives for the keyword `name` of `open_raster`.

    `source` may be a pair (source, variable). Otherwise, among several variables, one that is
    called `name` is taken. If that leaves none or several, `DataError` is raised.
    """
    source, only = source if isinstance(source, tuple) else (source, None)
    layers, refused = read_layers(source, only, name)
    if refused and not layers:
        raise DataError(refused[0])
    if len(layers) != 1:
        raise DataError(
            f"The source of {name}= must have one gridded variable, but has "
            f"{examples(layers) or 'none'}. Choose one, as in {name}=(path, 'variable')."
        )
    return next(iter(layers.values()))


def _bands_as_time(layer: Any) -> Any:
    """Return a layer with its dimension of bands, if any, renamed to time, for the caller to label.

    The list of the bands' descriptions is dropped, as it would be untrue of a joined or cut layer.
    """
    if BAND not in layer.dims:
        return layer
    layer = layer.rename({BAND: TIME})
    layer.attrs = {k: v for k, v in layer.attrs.items() if k != "long_name" or isinstance(v, str)}
    return layer


def _with_times(name: Hashable, layer: Any, time: Sequence[Any] | None) -> Any:
    """Return a layer with any bands as periods, labelled by `time` or by their descriptions.

    This is step 1 of `open_raster`. A layer that has a dimension of time is unchanged. One with
    neither time nor bands is static: it loses any single date that it has, and serves for all.
    """
    if BAND not in layer.dims:
        return layer if TIME in layer.dims else layer.drop_vars(TIME, errors="ignore")
    # rioxarray keeps the descriptions here too, and all of them when only some bands are selected.
    described = layer.attrs.get("long_name")
    if not isinstance(described, tuple | list) or len(described) != layer.sizes[BAND]:
        described = [None] * layer.sizes[BAND]
    return _bands_as_time(layer).assign_coords({TIME: _band_times(name, described, time)})


def _band_times(name: Hashable, descriptions: Sequence[Any], time: Sequence[Any] | None) -> Any:
    """Return the time of each band: the user's `time` if given, or else its parsed description.

    It is an error if `time` has another length, or the descriptions are not numbers or dates.
    """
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


def _layer_grid(layer: Any) -> Grid:
    """Return the `Grid` that a layer declares, by which it is lined up with the others."""
    return Grid.of_raster(layer.to_dataset(name="the layer"), ("y", "x"), "the layer")


def _is_georeferenced(grid: Grid) -> bool:
    """Return whether x and y alone say where on Earth the cells are.

    They do if there is a CRS, or if they are themselves the longitude and latitude. Two such layers
    can be lined up by their axes, and any others only on trust that their axes mean the same.
    """
    return bool(grid.mapping) or grid.lon_lat == ("x", "y")


def _on_one_grid(named: Sequence[tuple[Hashable, Any]]) -> list[Any]:
    """Return the layers of some (name, layer) pairs, all sampled at the cells of the first.

    The results share one set of spatial coordinates and one CRS, so that they can form a Dataset.
    A layer's longitudes and latitudes are checked against the first's unless it was resampled
    between georeferenced grids. Equal axes are thus checked too: they need no resampling, but may
    belong to different places. Axes in degrees that are not the longitude and latitude, and have no
    CRS, may be measured from a displaced ("rotated") pole; joining those to true ones gives a
    warning.
    """
    first = named[0][1]
    grids = [_layer_grid(layer) for _, layer in named]
    rotated = [grid.units.get("y") == "degrees" and not _is_georeferenced(grid) for grid in grids]
    if any(rotated) and any(map(_is_georeferenced, grids)):
        warn(
            f"The axes of {named[rotated.index(True)][0]!r} may be about a rotated pole, but it "
            "has no CRS, and is joined as if they were not. Pass its whole Dataset, or its file."
        )
    # A first layer without a CRS is assumed to share another's, and takes it so that the result has
    # one. But if its axes are longitude and latitude, only a layer whose axes are too will do.
    in_degrees = [grid.lon_lat == ("x", "y") for grid in grids]
    for (_, layer), degrees in zip(named, in_degrees, strict=True):
        if CRS not in first.coords and CRS in layer.coords and (degrees or not in_degrees[0]):
            first = first.assign_coords({CRS: layer[CRS].variable})
    target = _layer_grid(first)
    layers = []
    coords: dict[Hashable, Any] = {}
    for (name, layer), grid in zip(named, grids, strict=True):
        axes_differ = not all(np.array_equal(layer[dim], first[dim]) for dim in ("x", "y"))
        layer = _resample(name, layer, grid, first, target)
        matched_by_place = axes_differ and _is_georeferenced(grid) and _is_georeferenced(target)
        if grid.lon_lat and target.lon_lat and not matched_by_place:
            _check_same_places(name, layer, grid, first, target)
        # Where two layers have a coordinate of one name, the earlier layer's is kept.
        coords = {n: each.variable for n, each in layer.coords.items() if each.ndim} | coords
        layers.append(layer.drop_vars(CRS, errors="ignore"))
    coords.pop(TIME, None)
    coords |= {CRS: first[CRS].variable} if CRS in first.coords else {}
    return [layer.assign_coords(coords) for layer in layers]


def _target_centres(name: Hashable, first: Any, target: Grid, grid: Grid) -> list[Any]:
    """Return x and y of the first layer's cell centres, in the CRS and units of another layer.

    These are the points at which that layer, whose `Grid` is `grid`, is to be sampled. They are two
    xarray variables: the axes if both layers have one CRS, and arrays on (y, x) if the centres had
    to be reprojected. CRSs that cannot be compared are taken as equal, with a warning. If either
    layer has only row and column numbers, there is nothing to convert.
    """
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
            moved = np.abs(new - old)[np.isfinite(new)]
            cell_width = np.ptp(old[0]) / x.size
            if not moved.size or moved.max() > _SAME_PLACE * cell_width:
                x, y = (library("xarray").Variable(("y", "x"), values) for values in new)
                return [x / grid.to_crs_units("x"), y / grid.to_crs_units("y")]
    except (DataError, RuntimeError) as error:
        warn(
            f"The projection of {name!r} cannot be compared with that of the first source "
            f"({error}), and is taken to be the same. Set both with .rio.write_crs."
        )
    # In one CRS, one layer may be in kilometres and the other in metres, which is the default.
    target_unit = target.metres("x") or (1.0 if target.mapping else None)
    layer_unit = grid.metres("x") or (1.0 if grid.mapping else None)
    if target_unit and layer_unit:
        return [x * target_unit / layer_unit, y * target_unit / layer_unit]
    return [x, y]


def _resample(name: Hashable, layer: Any, grid: Grid, first: Any, target: Grid) -> Any:
    """Return a layer on the grid of `first`, so that the two can be variables of one Dataset.

    Each cell of `first` takes the value of the layer's cell that holds its centre, or NaN beyond
    the layer's extent. It is an error if the two differ along an axis for which one has no
    coordinates, or do not overlap. A warning is given if the layer covers at most half of the cells
    where `first` has data.
    """
    nearest_cells = {}  # for each axis that differs, the layer's position at each target cell
    inside = library("xarray").Variable((), True)  # the target cells that the layer covers
    # The target cells' x and y in the layer's own CRS: two axes or, if reprojected, (y, x) arrays.
    centres = _target_centres(name, first, target, grid)
    for dim, want in zip(("x", "y"), centres, strict=True):
        have = layer[dim].values
        if np.array_equal(have, want.values):
            continue
        if dim not in layer.coords or dim not in first.coords:
            raise DataError(
                f"{name!r} and the first source cannot be lined up, as one has no {dim} "
                "coordinates. Give it some with .assign_coords, or regrid it if it is curvilinear."
            )
        is_longitude = grid.is_longitude(dim) or (not grid.mapping and target.is_longitude(dim))
        is_longitude = is_longitude and np.abs(have).max() < 720  # larger values are no angles
        places = np.nan_to_num(want.values.ravel(), nan=1e30, posinf=1e30)  # off the map
        # The layer's row or column that holds each centre, or -1 for one beyond its extent.
        position = want.copy(data=nearest(have, places, is_longitude).reshape(want.shape))
        if (position < 0).all():
            raise DataError(
                f"{name!r} spans {dim} = {have.min():g} to {have.max():g}, and the first source "
                f"{want.values.min():g} to {want.values.max():g}. Check that they cover the same "
                "place, and that each has its CRS."
            )
        nearest_cells[dim], inside = position, inside & (position >= 0)
    axes = {dim: first[dim].variable for dim in ("y", "x") if dim in first.coords}
    sampled = layer.drop_vars(list(axes), errors="ignore").isel(nearest_cells).assign_coords(axes)
    if nearest_cells:  # the layer's cell areas are not those of the new cells
        sampled = sampled.drop_vars([grid.cell_area], errors="ignore")
    if inside.all():
        return sampled
    has_data = first.notnull().variable
    if TIME in has_data.dims:
        has_data = has_data.any(TIME)
    covered = int((has_data & inside).sum())
    total = int(has_data.sum())
    if 2 * covered <= total:
        warn(
            f"{name!r} covers only {covered:,} of the {total:,} cells that have data in the first "
            "source, and is NaN in the others, which a model that uses it leaves out. Check its "
            "extent and projection, or cut the first source down to it."
        )
    # Position -1 picked the last row or column. Those values are masked, and the longitudes and
    # latitudes, which are as wrong there, are dropped.
    sampled = sampled.where(inside).drop_vars(set(grid.lon_lat) - {"x", "y"})
    sampled.attrs, sampled.encoding = layer.attrs, layer.encoding
    return sampled


def _check_same_places(name: Hashable, layer: Any, grid: Grid, first: Any, target: Grid) -> None:
    """Raise if a layer, now on the first's rows and columns, is elsewhere on Earth than the first.

    Axes that were taken on trust can mislead: two curvilinear grids of one shape may cover
    different regions. They are taken to differ if, by their longitudes and latitudes, most pairs of
    cells are over half a usual cell apart. Nothing is checked if those are the axes of both layers,
    or if the layer no longer has them, as `_resample` drops them from one that covers only part of
    the grid.
    """
    if grid.lon_lat == target.lon_lat == ("x", "y") or not set(grid.lon_lat) <= set(layer.coords):
        return
    # The centres as (y, x, 3) unit vectors, and the differences between adjacent ones. `reader`
    # gives a function that fetches a coordinate's values by its name.
    layer_points = sphere_points(*map(reader(layer, ("y", "x")), grid.lon_lat))
    first_points = sphere_points(*map(reader(first, ("y", "x")), target.lon_lat))
    steps = np.vstack(
        [np.diff(e, axis=j).reshape(-1, 3) for e in (layer_points, first_points) for j in (0, 1)]
    )
    usual_cell = np.nanmedian(np.linalg.norm(steps, axis=1))
    apart = np.linalg.norm(layer_points - first_points, axis=-1) > usual_cell / 2
    if apart.mean() > 0.5:
        raise DataError(
            f"{name!r} is on a grid of other places than the first source: their longitudes and "
            f"latitudes differ in {apart.sum():,} of {apart.size:,} cells. Regrid it first."
        )


def _check_same_units(name: Hashable, what: str, variables: Sequence[Any]) -> None:
    """Raise or warn if variables that are to be joined have different "units" attributes.

    Their numbers would not be comparable. `what` is "values" or "times", and for times only units
    such as "days since 2000-01-01" are compared. Different ones are an error, as are units that are
    known to differ, such as K and degC. Unknown spellings may be one unit, and only give a warning.
    """
    given = (str(each.attrs["units"]) for each in variables if "units" in each.attrs)
    units = dict.fromkeys(each for each in given if what != "times" or " since " in each)
    if len(spellings := {canonical_units(each) for each in units}) < 2:
        return
    differ = f"The {what} of {name!r} come in different units, {examples(units)}."
    if what == "times" or spellings <= set(KNOWN_UNITS):
        raise DataError(f"{differ} Convert them to one; xarray.decode_cf turns times into dates.")
    warn(f"{differ} They are joined as they are; convert them unless these are one unit.")


def _check_distinct_times(name: Hashable, layer: Any) -> None:
    """Raise `DataError` if a layer has a time twice, as happens when its files overlap."""
    times = layer.get_index(TIME)
    if times.has_duplicates:
        raise DataError(
            f"{name!r} has more than one layer for {examples(times[times.duplicated()], 3)}. Leave "
            "out the files that overlap, or use .drop_duplicates('time')."
        )


def _join_along_time(name: Hashable, layers: Sequence[Any], times: Any = None) -> Any:
    """Return the parts of one variable as one layer, on the grid of the first part.

    The parts are sorted by their own times, or else stay in order and are labelled by `times`. A
    mismatch between them would look like a jump in the series. So different vertical levels
    (heights or depths) give a warning, and units that are known to differ an error. If their own
    times are used, different types of date are an error too, as is a time that two parts both have.
    """
    _check_same_units(name, "values", layers)
    if len(levels := dict.fromkeys(e.attrs[LEVEL] for e in layers if LEVEL in e.attrs)) > 1:
        warn(
            f"The sources of {name!r} are at different vertical levels, {examples(levels)}, and "
            "are joined as one series. If they are not one, give each level its own keyword."
        )
    if times is not None:
        layers = [layer.drop_vars(TIME, errors="ignore") for layer in layers]
    parts = _on_one_grid([(name, e if TIME in e.dims else e.expand_dims(TIME)) for e in layers])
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
    # Joining drops attributes that differ, as two spellings of one unit do, so the first is put
    # back. The result counts as integer codes only if all parts agree on their encoding.
    if units := [layer.attrs["units"] for layer in layers if "units" in layer.attrs]:
        joined.attrs["units"] = units[0]
    same_encoding = all(layer.encoding == layers[0].encoding for layer in layers)
    joined.encoding = layers[0].encoding if same_encoding else {}
    return joined


def _at_times_of(name: Hashable, layer: Any, first: Any) -> Any:
    """Return a layer at the times of `first`, with NaN at those that it lacks.

    This is step 4 of `open_raster`, and `first` is here the first layer that has times. A layer
    with a single time that is not just that of `first`, such as one map of elevation, becomes
    static. It is an error if any other has fewer than half of the times.
    """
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
