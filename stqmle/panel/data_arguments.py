"""``subset=``: the part of the data that a model is fitted to.

One value for each unit of a panel, such as its region or its weight.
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


def _mask(rows: LabelledRows, subset: Any) -> np.ndarray:
    """Return whether each row is chosen; for a static mask of a raster, each cell."""
    if isinstance(subset, str) and subset not in rows.table.names:
        raise DataError(
            f"subset={subset!r} is not a column. Give True or False for each row, as "
            f"data.eval({subset!r}) does."
        )
    values = rows.read(subset, "subset")[0]
    known = values.dropna()
    if len(odd := known[~known.isin([0, 1, False, True])]):
        raise DataError(f"subset must be True or False, or 1 or 0, not {examples(odd.unique())}.")
    if len(known) < len(values):
        warn(
            f"subset has no value for {len(values) - len(known):,} of the data's {len(values):,} "
            "rows or cells, which are left out. If that is not meant, check that it has the "
            "data's labels or grid."
        )
    return values.isin([1, True]).to_numpy()


def chosen_rows(rows: LabelledRows, subset: Any) -> np.ndarray:
    """Return the positions of a frame's rows that a mask, or labels of its index, choose."""
    index = rows.table.index
    is_mask = isinstance(subset, str | Mapping) or is_raster(subset)
    if not is_mask and np.ndim(subset) == 1 and not isinstance(subset, tuple | pd.MultiIndex):
        values = pd.Series(subset).dropna()
        # As labels, zeros and ones would repeat two rows.
        repeats = len(values) > 2 and values.isin([0, 1, False, True]).all()
        is_mask = repeats or pd.api.types.infer_dtype(values) == "boolean"
    if is_mask:
        chosen = np.flatnonzero(_mask(rows, subset))
    else:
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


def chosen_raster(rows: LabelledRows, subset: Any, response: Expression, keep: bool) -> RasterTable:
    """Return the periods that a mask chooses, or else make the `response` missing outside it.

    If the model is to `keep` unobserved cells, those that are never chosen are left out here.
    """
    table = rows.table
    assert isinstance(table, RasterTable)
    dataset, time, space = table.dataset, table.time_dims, table.space_dims
    on_grid = is_instance(subset, "xarray", "DataArray") and subset.dtype == bool
    on_grid = on_grid and set(subset.dims) <= {*time, *space}
    if on_grid and all(
        each.variable.equals(dataset[name].variable)
        for name, each in ({dim: subset[dim] for dim in subset.dims} | dict(subset.coords)).items()
        if each.ndim and name in table.names
    ):
        mask = subset.variable  # it need not be read, if it is Dask's
    else:
        flags = _mask(rows, subset).reshape(-1, table.n_places)
        dims = [*time, *space] if len(flags) > 1 else space
        mask = library("xarray").Variable(dims, flags.reshape([dataset.sizes[d] for d in dims]))
        if len(flags) > 1 and (flags == flags[:, :1]).all():
            mask = mask.isel(dict.fromkeys(space, 0))
    if not mask.any():
        raise DataError("subset chooses no cells. Check its condition.")
    if time and list(mask.dims) == time:
        return RasterTable(dataset.isel({time[0]: np.flatnonzero(mask.values)}), time, space)
    masked = dataset.copy(deep=False)
    if "fillna(" in response.code or "nan_to_num(" in response.code:
        raise DataError(
            f"subset= makes the response NaN outside it, and {response.code} would fill that in "
            "again. Compute the response as a variable of the Dataset first."
        )
    for name in set(response.mentions()) & set(dataset.data_vars):
        packing.remember(name, own := dataset.variables[name])
        masked[name] = own.where(mask)
        masked[name].attrs, masked[name].encoding = own.attrs, own.encoding
    ever = mask.any(set(time) & set(mask.dims)).set_dims({d: dataset.sizes[d] for d in space})
    return RasterTable(masked, time, space, None, np.flatnonzero(ever) if keep else None)


def labelled(layout: Layout, rows: Rows | ChunkedRows) -> LabelledRows:
    """Return some rows of a panel with the names of the columns that place them."""
    names = layout.time_name, layout.unit_name, layout.coord_names
    return LabelledRows(
        rows.table, *names, layout.declared, rows if isinstance(rows, Rows) else None
    )


def by_unit(panel: Panel | Layout, given: Any, argument: str) -> pd.Series:
    """Return each unit's value, in the order of the units; NaN where it has none.

    Parameters
    ----------
    panel : Panel or Layout
        The units, and the data that `given` may name. A layout has only the units' labels.
    given : hashable, Series, array, dict or DataArray
        Values that are constant in time, in any form that `LabelledRows.read` takes.
    argument : str
        Who asks, for errors.
    """
    layout, rows = (
        (panel.layout, panel.rows)
        if isinstance(panel, Panel)
        else (panel, _one_row_per_unit(panel))
    )
    column, static = labelled(layout, rows).read(given, argument)
    what = f"{argument}={given!r}" if isinstance(given, Hashable) else argument
    n = len(layout.units)
    cell = np.arange(n) if static and isinstance(rows, ChunkedRows) else rows.cell[: len(column)]
    codes = factorize(column, what)[0]
    used = np.flatnonzero((cell >= 0) & (codes >= 0))
    unit, row = cell[used] % n, np.full(n, -1)
    row[unit] = used
    if len(mixed := np.unique(unit[codes[row[unit]] != codes[used]])):
        raise InputError(
            f"{what} changes over time for units {examples(layout.units[mixed])}. Give values "
            "that are constant within each unit."
        )
    values = column.iloc[row].set_axis(layout.units).where(row >= 0)
    frame = getattr(rows.table, "frame", None) if are_whole(values.dropna()) else None
    if frame is not None and not static and nonempty_rows(frame, layout.names) is not None:
        return values.astype("Int64")  # the empty rows had made them floats
    return values


def _one_row_per_unit(layout: Layout) -> Rows:
    """Return a row for each unit, with its label and coordinates."""
    columns = {} if layout.unit_name is None else {layout.unit_name: layout.units}
    if layout.coord_names is not None and layout.coords is not None:
        columns |= dict(zip(layout.coord_names, layout.coords.T, strict=True))
    return Rows(FrameTable(pd.DataFrame(columns, layout.units)), np.arange(len(layout.units)))


def warn_of_no_value(argument: str, units: pd.Index, consequence: str) -> None:
    """Warn of any units that an argument gives no value."""
    if len(units):
        warn(
            f"{argument} has no value for {len(units):,} units ({examples(units, 3)}), which "
            f"{consequence}. If that is not meant, check that it has the data's labels or grid."
        )


def unit_weights(panel: Panel, given: Any, used: np.ndarray) -> tuple[np.ndarray, str]:
    """Return ``weights=`` by unit and a few words on it; the units that are `used` need one."""
    if given is None:
        return np.ones(len(used)), "equal"
    if isinstance(given, str) and given == "area" and given not in panel.rows.table.names:
        numbers, words = _areas(panel)
        if (unknown := used & ~(numbers >= 0)).any():
            raise DataError(
                f"weights='area' finds no area for units {examples(panel.layout.units[unknown])}, "
                f"which are off the map, or lack coordinates or neighbours. {areas.OWN_AREAS}"
            )
        return np.where(used, numbers, 0.0), words
    values = by_unit(panel, given, "weights")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := used & ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise DataError(
            f"weights must be finite and not negative, but is {examples(values[bad].unique(), 3)} "
            f"for units {examples(values.index[bad], 3)}. Correct it; 0 leaves a unit out of means."
        )
    if not numbers[used].any():
        raise DataError("weights is zero for every unit. Give some a positive weight.")
    return np.where(used, numbers, 0.0), "given" if values.name is None else str(values.name)


def _areas(panel: Panel) -> tuple[np.ndarray, str]:
    layout, table, grid = panel.layout, panel.rows.table, panel.layout.declared
    pair = layout.coord_names
    axes = [pair[j] for j in grid.order(pair)] if pair else []
    if isinstance(table, RasterTable):
        axes = list(grid.xy) if (grid.mapping and grid.xy) or not axes else axes
        found, words = areas.cell_areas(grid, axes, areas.reader(table.dataset, table.space_dims))
        shape = [table.dataset.sizes[dim] for dim in table.space_dims]
        return np.broadcast_to(found, shape).ravel()[panel.raster_cells], words

    names = dict.fromkeys([*axes, *grid.lon_lat])
    columns = {n: by_unit(panel, n, "weights").to_numpy(float) for n in names if n not in axes}
    columns |= {n: by_unit(layout, n, "weights").to_numpy(float) for n in axes}
    others, cells = [name for name in names if name not in axes], layout.image_cells
    if cells is not None and any(len(np.unique(columns[n])) > cells.max() + 1 for n in others):
        for name in others:  # a curvilinear grid, whose rows and columns are the lattice's
            image = np.full(cells.max(axis=0) + 1, np.nan)
            image[tuple(cells.T)] = columns[name]
            columns[name] = image
    found, words = areas.cell_areas(grid, axes, columns.__getitem__)
    return found if cells is None or found.ndim == 1 else found[tuple(cells.T)], words
