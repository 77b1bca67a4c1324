"""Matching values that a user gives for rows or units to the rows of the data.

``by=``, ``weights=``, ``subset=``, ``groups=`` and ``plot_map`` are all read here, so each takes
whatever the others take: a column's name, an array or a Series with a value for each row, a Series
or dict by unit, or an xarray DataArray with the data's coordinates. The aim is that no value is
silently paired with the wrong row.

`LabelledRows` holds the data as a `table` of named columns, the names of its `time`, `unit` and
`coords` columns, and a `grid` that says what the coordinates mean: which of the `axes` "X" and "Y"
each is, a raster's two `dims`, and the longitude and latitude (`lon_lat`). If ``subset=`` cut the
data, `rows` has their former length (`n_given`) and the positions `chosen`. Start at `read`.

A table's ``row_labels()`` are the labels by which the user knows its rows. For a frame they are its
`index`. For a raster they are each row's time and place, while its `index` only numbers the rows.

Values are matched to rows in one of two ways: *by position*, if there is one for each row, or *by
label*, as in a join on the unit or coordinates and perhaps the time. `match_labels` and
`match_places` give the position of each wanted label or place among the known ones, or -1.

A raster is a table made from an xarray Dataset, with a row for each time step and grid cell. Values
are *static* if they do not depend on time, and a raster's are then matched to one period only.
Throughout, `given` is what the user passed and `argument` is its name, for messages. `clean` gives
a Series a plain NumPy type.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, examples, warn
from stqmle.panel.index.layout import Rows
from stqmle.panel.index.units import match_places
from stqmle.panel.sources.grid import Grid, axes_of
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, Table, as_frame, clean, factorize, is_instance
from stqmle.weights import match_labels


@dataclass(frozen=True, eq=False)
class LabelledRows:
    """Some rows, and the names of the columns that say where and when each is.

    Attributes
    ----------
    table : Table
    time, unit, coords
        As in `stqmle.qmle`.
    grid : Grid
        What the coordinates mean.
    rows : Rows or None
        If ``subset=`` chose the rows, it says which of the caller's they are.
    """

    table: Table
    time: Hashable | None
    unit: Hashable | None
    coords: tuple[Hashable, ...] | None
    grid: Grid
    rows: Rows | None = None

    def read(self, given: Any, argument: str) -> tuple[pd.Series, bool]:
        """Return the value that `given` has for each row of the data, whatever its form.

        A column is read from the data. A DataArray or a dict is matched by label, and an array by
        position. A Series is matched in whichever way its index indicates.

        Returns
        -------
        values : Series
            In the order of the rows, and NaN where a row has none.
        static : bool
            Whether the values were found without regard to time. For a raster, `values` then covers
            only the rows of the first period.
        """
        table = self.table
        if is_instance(given, "xarray", "DataArray"):
            values, coordinates = self._read_layer(given)  # a column, and a table to join it on
            return self._by_label(values, coordinates, given.name, argument)
        if isinstance(given, Hashable):  # the name of a column
            static = isinstance(table, RasterTable) and table.is_static(given)
            values = self._rows_to_match(static).column(given, argument)
            if values.dtype.kind == "f" and table.holds_integers(given):
                values = values.astype("Int64")  # integers that missing values had made float
            return values, static
        if isinstance(given, Mapping):
            given = pd.Series(given)
        else:
            positions = self._row_positions(given, argument)
            if positions is not None:
                return _take(clean(pd.Series(given)), positions), False
        labels = self._index_as_table(given.index)  # the units, times or coordinates, as columns
        return self._by_label(clean(given), labels, given.name, argument)

    def _rows_to_match(self, static: bool) -> Table:
        """Return the data's rows, or only the first period of a raster if the values are `static`.

        That spares repeating the same values for every period of a large grid.
        """
        if static and isinstance(table := self.table, RasterTable):
            return table.with_cells(table.cells, table.steps[:1])
        return self.table

    def _row_positions(self, given: Any, argument: str) -> np.ndarray | None:
        """Return where each row's value is in an array or Series; None to match by label instead.

        An array is taken in order, and must be as long as the data are, or were before ``subset=``.
        The index of a Series may label the data's rows, and it is then aligned as pandas would do
        it, with -1 for a row that it lacks. But it may hold units, times or coordinates instead,
        and the result is then None. The first of these rules that applies decides:

        1. The index is named after the time, unit or coordinate columns. It labels rows only if it
           equals the data's row labels, names included.
        2. It differs from the row labels and cannot be aligned with them, as it repeats a label,
           has another number of levels, or the data are a raster. It does not label rows.
        3. It shares no label with the rows. It does not label them.
        4. It could be either, and `_index_means_rows` weighs the evidence.
        """
        n_rows = len(self.table)
        n_given = len(given) if np.ndim(given) == 1 else -1
        in_order = np.arange(n_rows) if n_given == n_rows else None
        if in_order is None and self.rows is not None and n_given == self.rows.n_given:
            in_order = self.rows.chosen
        if not isinstance(given, pd.Series):
            if in_order is None:
                raise DataError(
                    f"{argument} must be a column's name, a value for each of the data's "
                    f"{n_rows:,} rows, a Series or dict by unit, or a DataArray on the data's "
                    f"grid. It has the shape {np.shape(given)}."
                )
            return in_order
        index = given.index
        same_index = False
        if in_order is not None:
            row_labels = self.table.row_labels()
            same_index = index[in_order].equals(row_labels)
        key_columns = {self.time, self.unit, *(self.coords or ())}
        if None not in index.names and set(index.names) <= key_columns:
            return in_order if same_index and index.names == row_labels.names else None
        comparable = index.is_unique and index.nlevels == self.table.index.nlevels
        if not same_index and (not comparable or isinstance(self.table, RasterTable)):
            return None
        positions: Any = in_order if same_index else index.get_indexer(self.table.index)
        shares_labels = (positions >= 0).any()
        if shares_labels and self._index_means_rows(given, positions, same_index, argument):
            return positions
        return None

    def _index_means_rows(
        self, given: pd.Series, positions: np.ndarray, same_index: bool, argument: str
    ) -> bool:
        """Return whether the index of a Series labels the data's rows, and not their units.

        Both are often 0, 1, 2 and so on, and the wrong reading would pair values with the wrong
        rows. The evidence is whether the index *covers* the rows (has a label for each), and
        whether the Series is *from a column*: read by row, it agrees with the data's column of the
        same name. There are three cases:

        1. The index cannot be the units: it lacks one, repeats a label or has several levels, or
           the data have no unit column. It means rows if it covers them or is from a column.
        2. It has every unit, but was evidently taken from the data, and so means rows. The signs
           are given below.
        3. Otherwise it means units, unless it is the data's own index. A warning is given if it
           could be read either way, with different results.

        Parameters
        ----------
        positions : ndarray
            Where each row's label is in the index, or -1.
        same_index : bool
            Whether the index equals that of the data.
        """
        by_row = _take(clean(given), positions)
        matched = positions >= 0
        covers_rows = bool(matched.all())
        names_column = given.name in self.table.names
        from_column = names_column and _equal(
            by_row[matched], self.table.column(given.name)[matched]
        )
        # Case 1: the index cannot be the units.
        if self.unit is None or not given.index.is_unique or given.index.nlevels > 1:
            return from_column or covers_rows
        unit, labels = factorize(self.table.column(self.unit), "unit")
        unit_positions = match_labels(given.index, labels)
        if (unit_positions < 0).any():
            return from_column or covers_rows

        # Case 2. A Series with the data's index or a column's name was probably computed from the
        # data. That is evidence only if rows outnumber units, as values by unit would then be too
        # few to cover the rows.
        several_rows_per_unit = len(unit) > len(labels)
        from_data = from_column or (several_rows_per_unit and (same_index or names_column))
        # Part of a column does not cover the rows, but is too long to be one value for each unit.
        longer_than_units = len(given) > len(labels)
        if (from_data and covers_rows) or (from_column and longer_than_units):
            return True

        # Case 3: compare the two readings, for the warning.
        by_unit = _take(clean(given), np.append(unit_positions, -1)[unit])
        # Rows are plausible if they are covered, or if the Series is too long for the units and,
        # read by row, gives each unit a single value, as a unit's weight or group would.
        n_constant_units = (by_row[matched].groupby(unit[matched]).nunique() == 1).sum()
        could_be_rows = covers_rows or (longer_than_units and n_constant_units == len(labels))
        if could_be_rows and not _equal(by_row[matched], by_unit[matched]):
            reading = "rows" if same_index else "units"
            warn(
                f"The index of {argument}, {examples(given.index, 3)}, could be the data's rows or "
                f"its units, and is read as the {reading}. To be sure of rows, "
                f"give a column's name; of units, name the index {self.unit!r}."
            )
        return same_index

    def _index_as_table(self, index: pd.Index) -> Table:
        """Return the index of a Series as columns under the data's names, to be matched by label.

        Levels that are all named after the time, unit or coordinate columns keep their names.
        Otherwise two levels are the two coordinates, swapped if their names say so (lat, lon for x,
        y), and any other index is the units.
        """
        key_columns = {self.time, self.unit, *(self.coords or ())}
        names: list[Hashable]
        if None not in index.names and set(index.names) <= key_columns:
            names = list(index.names)
        elif index.nlevels == 1:
            names = [self.unit]
        elif self.coords and index.nlevels == len(self.coords):
            names = list(self.coords)
            given_grid = Grid.of_table(index.names)  # has `axes` if the names tell x from y
            # `order` is [0, 1] for a pair (x, y), and [1, 0] for (y, x).
            if given_grid.axes and given_grid.order(index.names) != self.grid.order(names):
                names.reverse()
        else:
            index = index.to_flat_index()  # each tuple is then the label of one unit
            names = [self.unit]
        return FrameTable(pd.DataFrame({n: index.get_level_values(j) for j, n in enumerate(names)}))

    def _read_layer(self, layer: Any) -> tuple[pd.Series, Table]:
        """Return a DataArray's values as a column, and a table of their coordinates, to join on.

        An axis that the data call by another name ("longitude" for "x") is renamed to theirs. A
        single time and any scalar coordinates are dropped, so one map serves for every period.
        """
        data_coords = (*self.grid.dims, *(self.coords or ()))
        name_of_axis = {self.grid.axes.get(name): name for name in data_coords}
        foreign = [dim for dim in layer.indexes if dim not in self.table.names]
        if foreign:
            renamed = {}
            for dim, axis in axes_of(layer).items():  # axis is "X", "Y" or "T"
                name = name_of_axis.get(axis)  # None if the data have no such axis
                if dim in foreign and name is not None and name not in layer.coords:
                    renamed[dim] = name
            layer = layer.rename(renamed)
        if self.time in layer.coords and layer[self.time].size == 1:
            layer = layer.squeeze(layer[self.time].dims).drop_vars(self.time)
        layer = layer.drop_vars([name for name in layer.coords if not layer[name].ndim])
        table = FrameTable(as_frame(layer.rename("the values")))
        return table.column("the values"), table

    def _location_columns(self) -> Iterator[tuple[Hashable, ...]]:
        """Yield the sets of columns by which values can be matched to a place, the best first.

        First comes the unit, then the pairs of coordinates, and last each coordinate alone, for
        values such as a weight for each latitude.
        """
        dims = tuple(self.table.space_dims) if isinstance(self.table, RasterTable) else ()
        # On a curvilinear grid the longitude and latitude are not the dimensions, and tell the
        # places better than the numbers of rows and columns do.
        curvilinear = dims and set(self.grid.lon_lat).isdisjoint(dims)
        pairs = [self.grid.lon_lat if curvilinear else (), self.coords or (), dims]
        yield from [(self.unit,), *filter(None, pairs)]
        yield from ((name,) for pair in pairs for name in pair)

    def _by_label(
        self, values: pd.Series, labels: Table, name: Hashable, argument: str
    ) -> tuple[pd.Series, bool]:
        """Look up each row's value by its place and its time, as in a left join.

        `labels` has a row for each of the `values`. The join is on the first of these that it
        shares with the data: the unit, a pair of coordinates, or one coordinate. It is on time too
        if `labels` has that, and otherwise the values are static. Returns the value for each row
        (NaN if none) as a Series called `name`, and whether the values are static. It is an error
        if nothing matches, or if a row matches several values.
        """
        shared = set(labels.names) & set(self.table.names)
        static = self.time not in shared
        keys = [names for names in self._location_columns() if set(names) <= shared][:1]
        if not static:
            keys.append((self.time,))
        if not keys:
            placing = [name for name in (self.unit, *(self.coords or ())) if name is not None]
            raise DataError(
                f"{argument} has neither the data's rows nor the labels of its units, which are "
                f"placed by {examples(placing)}. Give it those as its index or coordinates."
            )
        table = self._rows_to_match(static)  # a raster's first period if static, else all rows
        # Place and time are combined into one integer. A value without one gets -1 and a row
        # without one -2, so that the two never match.
        value_key = np.zeros(len(labels), dtype=np.int64)
        row_key = np.zeros(len(table), dtype=np.int64)
        for names in keys:
            # Only the distinct labels are matched. The codes are each row's position among them.
            value_codes, known = _distinct(labels, names)
            row_codes, wanted = _distinct(table, names)
            if names[0] in (self.unit, self.time):
                position = match_labels(known, wanted)
            else:
                position = match_places(known, wanted, [self.grid.is_longitude(n) for n in names])
            row_codes = np.append(position, -1)[row_codes]
            size = len(known)
            value_key = np.where(
                (value_key < 0) | (value_codes < 0), -1, value_key * size + value_codes
            )
            row_key = np.where((row_key < 0) | (row_codes < 0), -2, row_key * size + row_codes)
        used = np.flatnonzero(np.isin(value_key, row_key))
        if not len(used):
            raise DataError(
                f"{argument} has no value at the data's {examples(sum(keys, ()))}. Check its "
                "labels, or put it on the data's grid with stqmle.panel.open_raster."
            )
        index = pd.Index(value_key[used])
        if not index.is_unique:
            raise DataError(
                f"{argument} has several values for one {examples(sum(keys, ()))}. Give each "
                "once; select one layer of any other dimension with .sel or .isel."
            )
        return _take(values.iloc[used], index.get_indexer(row_key)).rename(name), static


def _distinct(table: Table, names: tuple[Hashable, ...]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct values of one column or a pair, and those.

    The position is -1 for a missing value. A pair is two numeric coordinates. A match by label then
    needs to compare only the distinct values, and not every row.
    """
    if len(names) == 1:
        return factorize(table.column(names[0]), repr(names[0]))
    x, y = (pd.to_numeric(table.column(name), "coerce").to_numpy(float) for name in names)
    codes, points = pd.factorize(x + 1j * y)  # a pair as one value that can be hashed
    return codes, pd.MultiIndex.from_arrays([points.real, points.imag])


def _take(values: pd.Series, positions: np.ndarray) -> pd.Series:
    """Return the values at some positions, under a fresh index, with NaN for the position -1.

    This is the last step of a match: `positions` has an entry for each row of the data.
    """
    taken = values.iloc[positions].reset_index(drop=True)
    return taken if (positions >= 0).all() else taken.where(positions >= 0)


def _equal(left: pd.Series, right: pd.Series) -> bool:
    """Return whether two Series hold the same values in order, all missing values being equal.

    It tells whether a given Series is a column of the data, and whether it gives the rows the same
    values when its index is read as row labels as when it is read as units.
    """
    left_values = left.astype(object).where(left.notna(), None)
    right_values = right.astype(object).where(right.notna(), None)
    return np.array_equal(left_values, right_values)
