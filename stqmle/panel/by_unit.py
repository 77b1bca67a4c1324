"""One value for each unit of a panel, such as its region, from the forms that a user has it in."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import InputError, examples
from stqmle.panel.index.layout import Layout, Rows
from stqmle.panel.record import Panel
from stqmle.panel.slabs import ChunkedRows
from stqmle.panel.sources.cleaning import clean, factorize
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, Table, as_frame, filled_rows, is_instance
from stqmle.weights import match_labels


def by_unit(panel: Panel, given: Any, argument: str) -> pd.Series:
    """Return each unit's value, in the order of the panel's units; NaN where it has none.

    Parameters
    ----------
    panel : Panel
        The units, and the data that `given` may name.
    given : hashable, Series, array, dict or DataArray
        A column's name, or values for the data's rows, that are constant in time; values indexed
        by unit; or a layer on the units' grid, or along one of its axes.
    argument : str
        Who asks, for errors.
    """
    if isinstance(given, Hashable):
        return _from_column(panel, given, argument)
    rows = panel.rows
    if isinstance(rows, Rows) and not is_instance(given, "xarray", "DataArray"):
        if isinstance(given, pd.Series):
            return _from_series(panel, rows, given, argument)
        if np.shape(given) == rows.cell.shape:
            return _from_rows(panel, clean(pd.Series(given)), _units_of_rows(panel), argument)
    return layer_by_unit(panel.layout, given, argument)


def layer_by_unit(layout: Layout, given: Any, argument: str) -> pd.Series:
    """Return each unit's value from a Series or dict by unit, or from a DataArray."""
    units = layout.units
    if is_instance(given, "xarray", "DataArray"):
        return _from_layer(layout, given, argument)
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} must be a column's name, a value for each of the data's rows, a Series or "
            "dict of labels by unit, or a DataArray on the data's grid."
        )
    labels = pd.Series(given)
    at = _positions(labels.index, units)
    if (at < 0).any():
        raise InputError(
            f"{argument} has no single label for units {examples(units[at < 0])}. Index it by "
            "unit, once each, or as the data's rows; a missing value leaves a unit out."
        )
    return labels.iloc[at].set_axis(units)


def _positions(index: pd.Index, units: pd.Index) -> np.ndarray:
    """Return where each unit is in an index of units, or -1."""
    if units.nlevels == 2 and list(index.names) == list(units.names)[::-1]:
        index = index.swaplevel()
    return match_labels(index, units) if index.is_unique else np.full(len(units), -1)


def _units_of_rows(panel: Panel) -> np.ndarray:
    cell = panel.rows.cell
    return np.where(cell < 0, -1, cell % len(panel.layout.units))


def _from_series(panel: Panel, rows: Rows, given: pd.Series, argument: str) -> pd.Series:
    """Read a Series by row or by unit. Integer labels can be either, and then evidence decides."""
    layout, index, n = panel.layout, given.index, len(panel.layout.units)
    keys = [{layout.unit_name}, set(layout.coord_names or ())]
    if None not in index.names and set(index.names) in keys and index.is_unique:
        return layer_by_unit(layout, given, argument)
    at = np.full(len(rows.cell), -1)
    if same := index.equals(rows.index):
        at = np.arange(len(index))
    elif index.is_unique and index.nlevels == rows.index.nlevels:
        at = index.get_indexer(rows.index)
    if not (shared := at >= 0).any():
        return layer_by_unit(layout, given, argument)

    values, unit = clean(given).iloc[at[shared]], _units_of_rows(panel)[shared]
    named = given.name in rows.table.names
    is_column = named and _equal(values, rows.table.column(given.name)[shared])
    could_be_units = (_positions(index, layout.units) >= 0).all()
    if is_column or (shared.all() and (not could_be_units or (len(at) > n and (same or named)))):
        return _from_rows(panel, values, unit, argument)

    found = layer_by_unit(layout, given, argument)
    row, mixed = _one_row_each(values, unit, n, argument)
    could_be_rows = shared.all() or (len(index) > n and not len(mixed) and (row >= 0).all())
    if could_be_rows and (len(mixed) or not _equal(values.iloc[row], clean(found))):
        raise InputError(
            f"The index of {argument}, {examples(index, 3)}, could be the data's rows or its "
            "units, and the two readings differ. For rows, add it to the data and give the "
            "column's name; for units, give .to_dict()."
        )
    return found


def _equal(left: pd.Series, right: pd.Series) -> bool:
    return np.array_equal(
        *(each.astype(object).where(each.notna(), None) for each in (left, right))
    )


def _static_rows(panel: Panel, name: Hashable) -> tuple[Table, np.ndarray]:
    """Return rows that hold a column, and their units; one period will do for a static layer."""
    rows, n = panel.rows, len(panel.layout.units)
    table = rows.table
    if isinstance(table, RasterTable) and name in table.names and table.is_static(name):
        first = np.arange(n) if isinstance(rows, ChunkedRows) else rows.cell[: len(table.cells)] % n
        return table.with_cells(table.cells, table.steps[:1]), first
    return table, _units_of_rows(panel)


def _from_column(panel: Panel, name: Hashable, argument: str) -> pd.Series:
    table, unit = _static_rows(panel, name)
    values = _from_rows(panel, table.column(name, argument), unit, f"{argument}={name!r}")
    floats = values.dtype.kind == "f"
    return values.astype("Int64") if floats and table.holds_integers(name) else values


def _one_row_each(
    values: pd.Series, unit: np.ndarray, n: int, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row with a value for each unit, or -1, and the units whose rows disagree."""
    codes = factorize(values, what)[0]
    used = np.flatnonzero((unit >= 0) & (codes >= 0))
    row = np.full(n, -1)
    row[unit[used]] = used
    return row, np.unique(unit[used][codes[row[unit[used]]] != codes[used]])


def _from_rows(panel: Panel, column: pd.Series, unit: np.ndarray, what: str) -> pd.Series:
    layout, table = panel.layout, panel.rows.table
    row, mixed = _one_row_each(column, unit, len(layout.units), what)
    if len(mixed):
        raise InputError(
            f"{what} changes over time for units {examples(layout.units[mixed])}. Give values "
            "that are constant within each unit."
        )
    values = column.iloc[row].set_axis(layout.units).where(row >= 0)
    if values.dtype.kind == "f" and isinstance(table, FrameTable):
        whole = ((known := values.dropna()) % 1 == 0).all() and (known.abs() < 2**53).all()
        keys = (layout.time_name, layout.unit_name, *(layout.coord_names or ()))
        if whole and filled_rows(table.frame, keys) is not None:  # which made integers floats
            return values.astype("Int64")
    return values


def _from_layer(layout: Layout, layer: Any, argument: str) -> pd.Series:
    has, axes = {*layer.coords, *layer.dims}, layout.coord_names or ()
    name = f"{argument} values" if layer.name is None or layer.name in has else layer.name
    along_axis = layer.ndim == 1 and layer.dims[0] in axes
    placed = layout.unit_name in has or (axes and set(axes) <= has)
    if not layer.ndim or not (placed or along_axis):
        raise InputError(
            f"{argument} lies along {examples(layer.dims) or 'no dimension'}, but the units are "
            f"placed by {examples(axes or [layout.unit_name])}. Give it those coordinates."
        )
    frame = as_frame(layer.rename(name))
    if placed:
        row = _rows_of_units(layout, frame, argument)
    else:
        assert layout.coords is not None
        lines, line = np.unique(layout.coords[:, axes.index(layer.dims[0])], return_inverse=True)
        row = _positions(frame.index, pd.Index(lines))[line]
    if not (row >= 0).any():
        raise InputError(
            f"{argument} has no cell at the coordinates of the model's units. Put it on the data's "
            "grid, for example with stqmle.panel.open_raster."
        )
    return frame[name].iloc[row].set_axis(layout.units).where(row >= 0).rename(layer.name)


def _rows_of_units(layout: Layout, frame: pd.DataFrame, argument: str) -> np.ndarray:
    at = layout.locate_units(frame, strict=False)
    if np.bincount(at[at >= 0], minlength=1).max() > 1:
        raise InputError(
            f"{argument} has several values for one unit, along {examples(frame.index.names)}. "
            "Select one layer with .sel or .isel."
        )
    row = np.full(len(layout.units), -1)
    row[at[at >= 0]] = np.flatnonzero(at >= 0)
    return row
