"""Arguments with a value for each row or unit: ``subset=``, ``weights=``, ``by=``, ``groups=``.

A user may give these as a column's name, an array, a Series, a dict or a DataArray. `LabelledRows`
is a `table` of the data with the names of its time and place, and its `read` matches any of those
forms to the rows. It returns a value for each row, and whether the values are *static*: given
without regard to time, in which case a raster gets those of one period only. This module turns that
into what each argument means: before the formula is evaluated, the part of the data to fit;
afterwards, one value (`by_unit`) or one weight for each of the model's N units.

A raster is an xarray Dataset, seen as a `RasterTable` with a row for each period and for each of
the `n_places` pixels, the pixels changing fastest. A `Layout` has the labels of the units and
periods, the names of the columns that gave them, and the `declared` grid: what the data say of
their coordinates, such as which are longitude and latitude. A `Panel` has the layout and also the
user's `rows`. Those are a `Rows`: a `table`, and the `cell` of each row, which is ``t * N + i`` for
unit i in period t, or -1 if it left the model. A raster that is backed by Dask has `ChunkedRows`
instead, which compute `cell` only on demand, as it is large.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, examples, warn
from stqmle.panel.batches import ChunkedRows
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.index.given_values import LabelledRows
from stqmle.panel.index.layout import Layout, Rows
from stqmle.panel.record import Panel
from stqmle.panel.sources import areas, packing
from stqmle.panel.sources.grid import library
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import (
    FrameTable,
    are_whole,
    factorize,
    is_instance,
    is_raster,
    nonempty_rows,
)

# subset=


def chosen_rows(rows: LabelledRows, subset: Any) -> np.ndarray:
    """Return the positions of the rows of a frame that ``subset=`` chooses.

    As in statsmodels, `subset` is either True or False for each row, or labels of the index.
    """
    if _is_mask(subset):
        chosen = np.flatnonzero(_mask(rows, subset))
    else:
        index = rows.table.index
        try:
            chosen = np.ravel(pd.Series(np.arange(len(index)), index).loc[subset])
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise DataError(
                "subset must be True or False for each row of the data, or labels of its index: "
                f"{error}"
            ) from None
    if not len(chosen):
        raise DataError("subset chooses no rows. Check its condition.")
    return chosen


def _is_mask(subset: Any) -> bool:
    """Return whether a frame's ``subset=`` says True or False of rows, and does not list labels.

    The two are read in different ways. A column's name, a dict, a raster and a vector of booleans
    are masks. So are more than two zeros and ones: as labels, they would repeat two rows.
    """
    if isinstance(subset, str | Mapping) or is_raster(subset):
        return True
    if np.ndim(subset) != 1 or isinstance(subset, tuple | pd.MultiIndex):
        return False
    values = pd.Series(subset).dropna()
    zeros_and_ones = len(values) > 2 and values.isin([0, 1, False, True]).all()
    return bool(zeros_and_ones or pd.api.types.infer_dtype(values) == "boolean")


def _mask(rows: LabelledRows, subset: Any) -> np.ndarray:
    """Return whether ``subset=`` chooses each row or, if it is static, each pixel of a raster.

    Its values must be True or False, or 1 or 0. Rows to which it gives no value are left out, with
    a warning.
    """
    if isinstance(subset, str) and subset not in rows.table.names:
        raise DataError(
            f"subset={subset!r} is not a column. Give True or False for each row, as "
            f"data.eval({subset!r}) does."
        )
    values = rows.read(subset, "subset")[0]
    known = values.dropna()
    invalid = known[~known.isin([0, 1, False, True])]
    if len(invalid):
        raise DataError(
            f"subset must be True or False, or 1 or 0, not {examples(invalid.unique())}."
        )
    if len(known) < len(values):
        warn(
            f"subset has no value for {len(values) - len(known):,} of the data's {len(values):,} "
            "rows or cells, which are left out. If that is not meant, check that it has the "
            "data's labels or grid."
        )
    return values.isin([1, True]).to_numpy()


def chosen_raster(rows: LabelledRows, subset: Any, response: Expression, keep: bool) -> RasterTable:
    """Return the part of a raster that ``subset=`` chooses.

    If that is whole periods, the others are cut away. Otherwise the raster must keep its shape, so
    the variables of the `response` become NaN outside the subset, and a response that would fill
    NaN in is refused. Pixels that are never chosen then leave the model as unobserved. If `keep` is
    true (``unobserved="keep"``) they would not, and so are left out of the table here.
    """
    table = rows.table
    assert isinstance(table, RasterTable)
    dataset, time, space = table.dataset, table.time_dims, table.space_dims
    mask = _raster_mask(rows, table, subset)
    if not mask.any():
        raise DataError("subset chooses no cells. Check its condition.")
    if time and list(mask.dims) == time:
        return RasterTable(dataset.isel({time[0]: np.flatnonzero(mask.values)}), time, space)
    if "fillna(" in response.code or "nan_to_num(" in response.code:
        raise DataError(
            f"subset= makes the response NaN outside it, and {response.code} would fill that in "
            "again. Compute the response as a variable of the Dataset first."
        )
    masked = dataset.copy(deep=False)
    for name in set(response.mentions()) & set(dataset.data_vars):
        variable = dataset.variables[name]
        # Settle any scale factor and fill value of stored integers before NaN makes them floats.
        packing.remember(name, variable)
        masked[name] = variable.where(mask)
        masked[name].attrs = variable.attrs
        masked[name].encoding = variable.encoding
    # The mask of the pixels that are chosen in any period, on the whole grid.
    ever_chosen = mask.any(set(time) & set(mask.dims))
    ever_chosen = ever_chosen.set_dims({dim: dataset.sizes[dim] for dim in space})
    return RasterTable(masked, time, space, None, np.flatnonzero(ever_chosen) if keep else None)


def _raster_mask(rows: LabelledRows, table: RasterTable, subset: Any) -> Any:
    """Return a raster's ``subset=`` as a boolean xarray Variable over time, space or both.

    In that form it can mask the Dataset's variables. Values that choose whole periods are given
    over time alone, so that the other periods can be cut away.
    """
    if _is_mask_on_grid(table, subset):
        return subset.variable  # it need not be read, if it is Dask's
    chosen = _mask(rows, subset).reshape(-1, table.n_places)  # periods x pixels
    varies_in_time = len(chosen) > 1
    dims = [*table.time_dims, *table.space_dims] if varies_in_time else table.space_dims
    shape = [table.dataset.sizes[dim] for dim in dims]
    mask = library("xarray").Variable(dims, chosen.reshape(shape))
    if varies_in_time and (chosen == chosen[:, :1]).all():  # it chooses whole periods
        return mask.isel(dict.fromkeys(table.space_dims, 0))
    return mask


def _is_mask_on_grid(table: RasterTable, subset: Any) -> bool:
    """Return whether `subset` is a boolean DataArray with just the raster's own coordinates.

    It can then be applied by position, without matching its labels to the rows.
    """
    if not (is_instance(subset, "xarray", "DataArray") and subset.dtype == bool):
        return False
    if not set(subset.dims) <= {*table.time_dims, *table.space_dims}:
        return False
    coordinates = {dim: subset[dim] for dim in subset.dims} | dict(subset.coords)
    return all(
        coordinate.variable.equals(table.dataset[name].variable)
        for name, coordinate in coordinates.items()
        if coordinate.ndim and name in table.names
    )


# One value for each unit


def labelled(layout: Layout, rows: Rows | ChunkedRows) -> LabelledRows:
    """Return a fitted panel's `rows` as `LabelledRows`, to match an argument such as ``by=`` to.

    A frame's `Rows` also say which rows ``subset=`` chose, so that the argument may be as long as
    the original data.
    """
    return LabelledRows(
        rows.table,
        layout.time_name,
        layout.unit_name,
        layout.coord_names,
        layout.declared,
        rows if isinstance(rows, Rows) else None,
    )


def by_unit(panel: Panel | Layout, given: Any, argument: str) -> pd.Series:
    """Return an argument's value for each unit, such as its region; NaN where it has none.

    It reads weights, clusters, groups and the values of maps. The Series is in the order of the
    model's units. Values that change over time are refused. Whole numbers are returned as integers
    if they come from a frame with blank rows, whose NaN would make a label 3 read as 3.0.

    Parameters
    ----------
    panel : Panel or Layout
        The units, and the data that `given` may name. A layout has only the units' labels.
    given : hashable, Series, array, dict or DataArray
        The values, in any form that `LabelledRows.read` takes.
    argument : str
        The name of the argument, for errors.
    """
    if isinstance(panel, Panel):
        layout, rows = panel.layout, panel.rows
    else:
        layout, rows = panel, _one_row_per_unit(panel)
    column, static = labelled(layout, rows).read(given, argument)
    described = f"{argument}={given!r}" if isinstance(given, Hashable) else argument
    n_units = len(layout.units)
    if static and isinstance(rows, ChunkedRows):
        cell = np.arange(n_units)  # a Dask raster's pixels are in the order of the units
    else:
        # `column` covers every row or, if it is static on a raster, those of the first period.
        cell = rows.cell[: len(column)]

    # Take any one row with a value for each unit, and check that its other rows agree.
    value_code = factorize(column, described)[0]  # equal for equal values, and -1 for NaN
    used = np.flatnonzero((cell >= 0) & (value_code >= 0))
    unit = cell[used] % n_units
    row_of_unit = np.full(n_units, -1)
    row_of_unit[unit] = used
    changing = np.unique(unit[value_code[row_of_unit[unit]] != value_code[used]])
    if len(changing):
        raise InputError(
            f"{described} changes over time for units {examples(layout.units[changing])}. Give "
            "values that are constant within each unit."
        )
    values = column.iloc[row_of_unit].set_axis(layout.units).where(row_of_unit >= 0)

    # Static values were not given row by row, so blank rows cannot have made them float.
    if isinstance(rows.table, FrameTable) and not static and are_whole(values.dropna()):
        # `nonempty_rows` is None unless some rows lack all the labels of time and place.
        has_blank_rows = nonempty_rows(rows.table.frame, layout.names) is not None
        if has_blank_rows:
            return values.astype("Int64")
    return values


def _one_row_per_unit(layout: Layout) -> Rows:
    """Return a row for each unit, with its label and coordinates, to stand in for the data.

    `by_unit` matches values to these rows when it is given only a layout: for results that no
    longer have their data, or to read the units' own coordinates. Row i is unit i, in period 0.
    """
    columns = {} if layout.unit_name is None else {layout.unit_name: layout.units}
    if layout.coord_names is not None and layout.coords is not None:
        columns |= dict(zip(layout.coord_names, layout.coords.T, strict=True))
    return Rows(FrameTable(pd.DataFrame(columns, layout.units)), np.arange(len(layout.units)))


def warn_of_no_value(argument: str, units: pd.Index, consequence: str) -> None:
    """Warn of any `units` to which an argument gives no value; `consequence` says their fate."""
    if len(units):
        warn(
            f"{argument} has no value for {len(units):,} units ({examples(units, 3)}), which "
            f"{consequence}. If that is not meant, check that it has the data's labels or grid."
        )


def unit_weights(panel: Panel, given: Any, used: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the (N,) weights that ``weights=`` gives the units, and a few words for the summary.

    `qmle` weights the regression by them, and `trends` its means over units. The mask `used` marks
    the units that take part: all in `qmle`, and in `trends` those with enough observations for a
    trend. These need a weight that is finite and not negative. Unless the weights are equal, the
    others get 0.

    `given` is None for equal weights, "area" for the area of each unit's pixel (unless a column has
    that name), or else the weights themselves, in any form that the module accepts.
    """
    if given is None:
        return np.ones(len(used)), "equal"
    if isinstance(given, str) and given == "area" and given not in panel.rows.table.names:
        weights, description = _areas(panel)
        unknown = used & ~(weights >= 0)
        if unknown.any():
            raise DataError(
                f"weights='area' finds no area for units {examples(panel.layout.units[unknown])}, "
                f"which are off the map, or lack coordinates or neighbours. {areas.OWN_AREAS}"
            )
        return np.where(used, weights, 0.0), description
    values = by_unit(panel, given, "weights")
    weights = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = used & ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise DataError(
            f"weights must be finite and not negative, but is {examples(values[bad].unique(), 3)} "
            f"for units {examples(values.index[bad], 3)}. Correct it; 0 leaves a unit out of means."
        )
    if not weights[used].any():
        raise DataError("weights is zero for every unit. Give some a positive weight.")
    return np.where(used, weights, 0.0), "given" if values.name is None else str(values.name)


def _areas(panel: Panel) -> tuple[np.ndarray, str]:
    """Return the (N,) area of each unit's pixel, for ``weights="area"``, and words on its source.

    `areas.cell_areas` computes relative areas from the two coordinates and the declared grid. For a
    raster it does so on the whole grid, from which the units' pixels are then picked.
    """
    table, grid, names = panel.rows.table, panel.layout.declared, panel.layout.coord_names
    axes = [names[j] for j in grid.order(names)] if names else []  # x first
    if not isinstance(table, RasterTable):
        return _frame_areas(panel, axes)
    # A declared projection (`mapping`) refers to the raster's own axes, whatever coords= named.
    if (grid.mapping and grid.xy) or not axes:
        axes = list(grid.xy)
    area, source = areas.cell_areas(grid, axes, areas.reader(table.dataset, table.space_dims))
    shape = [table.dataset.sizes[dim] for dim in table.space_dims]
    return np.broadcast_to(area, shape).ravel()[panel.raster_cells], source


def _frame_areas(panel: Panel, axes: list[Hashable]) -> tuple[np.ndarray, str]:
    """Return the (N,) area of each unit of a data frame, and words on its source, for weights.

    `areas.cell_areas` computes relative areas from the spacing of coordinates, which it looks up by
    name; this gathers them. `axes` names the two that place the units, usually on a *lattice* of
    rows and columns. The frame may also have longitudes and latitudes. If they take more values
    than the lattice has rows or columns, they do not follow its lines (the grid is curvilinear).
    They are then laid out as images on the lattice, and a pixel's area follows from its neighbours.
    """
    layout, grid = panel.layout, panel.layout.declared
    lon_lat = [name for name in dict.fromkeys(grid.lon_lat) if name not in axes]
    # Longitudes and latitudes are columns of the data. The layout has the axes, a pair for a unit.
    columns = {name: by_unit(panel, name, "weights").to_numpy(float) for name in lon_lat}
    columns |= {name: by_unit(layout, name, "weights").to_numpy(float) for name in axes}
    lattice = layout.image_cells  # N x 2 positions, if the units lie on a lattice
    if lattice is not None and any(len(np.unique(columns[n])) > lattice.max() + 1 for n in lon_lat):
        for name in lon_lat:
            image = np.full(lattice.max(axis=0) + 1, np.nan)
            image[tuple(lattice.T)] = columns[name]
            columns[name] = image
    area, source = areas.cell_areas(grid, axes, columns.__getitem__)
    if lattice is not None and area.ndim != 1:
        area = area[tuple(lattice.T)]
    return area, source
