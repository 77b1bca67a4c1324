"""Values that a user gives for the rows or the units, in any form.

``by=``, ``weights=``, ``subset=``, ``groups=`` and ``plot_map`` are all read here, so each takes
whatever the others take: a column's name, an array by row, a Series by row, a Series or dict by
unit, or a DataArray with the data's coordinates.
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
        """Return each row's value, NaN where it has none, and whether time played no part.

        A raster's values are then those of its first period alone.
        """
        table = self.table
        if is_instance(given, "xarray", "DataArray"):
            return self._by_label(*self._layer(given), given.name, argument)
        if isinstance(given, Hashable):
            static = isinstance(table, RasterTable) and table.is_static(given)
            values = self._rows(static).column(given, argument)
            floats = values.dtype.kind == "f" and table.holds_integers(given)
            return values.astype("Int64") if floats else values, static
        if isinstance(given, Mapping):
            given = pd.Series(given)
        elif (at := self._row_positions(given, argument)) is not None:
            return _taken(clean(pd.Series(given)), at), False
        return self._by_label(clean(given), self._index(given.index), given.name, argument)

    def _rows(self, static: bool) -> Table:
        if static and isinstance(table := self.table, RasterTable):
            return table.with_cells(table.cells, table.steps[:1])
        return self.table

    def _row_positions(self, given: Any, argument: str) -> np.ndarray | None:
        """Return where each row is in an array or a Series; None for a Series by unit.

        An index that is named after the unit, time or coordinates holds those. Any other holds
        the rows if it is the data's own index, or else the units if it has all their labels, or
        else the rows if it has all theirs.
        """
        n_rows, n_given = len(self.table), len(given) if np.ndim(given) == 1 else -1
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
        index, keys = given.index, {self.time, self.unit, *(self.coords or ())}
        same = in_order is not None and index[in_order].equals(rows := self.table.row_labels())
        if None not in index.names and set(index.names) <= keys:
            return in_order if same and index.names == rows.names else None
        alike = index.is_unique and index.nlevels == self.table.index.nlevels
        if not same and (not alike or isinstance(self.table, RasterTable)):
            return None
        at: Any = in_order if same else index.get_indexer(self.table.index)
        return at if (at >= 0).any() and self._means_rows(given, at, same, argument) else None

    def _means_rows(self, given: pd.Series, at: np.ndarray, same: bool, argument: str) -> bool:
        """Return whether an index that holds labels of rows does not rather hold the units'."""
        values, has = _taken(clean(given), at), at >= 0
        own = given.name in self.table.names
        cut = own and _equal(values[has], self.table.column(given.name)[has])  # from that column
        if self.unit is None or not given.index.is_unique or given.index.nlevels > 1:
            return bool(cut or has.all())
        unit, labels = factorize(self.table.column(self.unit), "unit")
        position = match_labels(given.index, labels)
        long = cut or (len(unit) > len(labels) and (same or own))
        if (position < 0).any() or (long and has.all()) or (cut and len(given) > len(labels)):
            return bool(cut or has.all())
        by_unit = _taken(clean(given), np.append(position, -1)[unit])
        constant = (values[has].groupby(unit[has]).nunique() == 1).sum() == len(labels)
        could_be_rows = has.all() or (len(given) > len(labels) and constant)
        if could_be_rows and not _equal(values[has], by_unit[has]):
            warn(
                f"The index of {argument}, {examples(given.index, 3)}, could be the data's rows or "
                f"its units, and is read as the {'rows' if same else 'units'}. To be sure of rows, "
                f"give a column's name; of units, name the index {self.unit!r}."
            )
        return same

    def _index(self, index: pd.Index) -> Table:
        """Return the index of a Series as columns. Levels without a known name are the units."""
        names = [self.unit] if index.nlevels == 1 else list(self.coords or ())
        if set(index.names) <= {self.time, self.unit, *(self.coords or ())} - {None}:
            names = list(index.names)
        elif len(names) == index.nlevels == 2 and (theirs := Grid.of_table(index.names)).axes:
            turned = theirs.order(index.names) != self.grid.order(names)
            names = names[::-1] if turned else names
        elif len(names) != index.nlevels:
            index, names = index.to_flat_index(), [self.unit]
        return FrameTable(pd.DataFrame({n: index.get_level_values(j) for j, n in enumerate(names)}))

    def _layer(self, layer: Any) -> tuple[pd.Series, Table]:
        """Return a DataArray's values and coordinates. Its axes may have other names."""
        ours = {self.grid.axes.get(name): name for name in (*self.grid.dims, *(self.coords or ()))}
        if foreign := [dim for dim in layer.indexes if dim not in self.table.names]:
            names = {d: ours.get(axis) for d, axis in axes_of(layer).items() if d in foreign}
            layer = layer.rename({d: n for d, n in names.items() if n not in (None, *layer.coords)})
        if self.time in layer.coords and layer[self.time].size == 1:
            layer = layer.squeeze(layer[self.time].dims).drop_vars(self.time)
        layer = layer.drop_vars([name for name in layer.coords if not layer[name].ndim])
        table = FrameTable(as_frame(layer.rename("the values")))
        return table.column("the values"), table

    def _places(self) -> Iterator[tuple[Hashable, ...]]:
        """Yield the sets of columns that can say where a row is, the most telling first."""
        dims = tuple(self.table.space_dims) if isinstance(self.table, RasterTable) else ()
        # Rows and columns alone do not tell the places of a curvilinear grid.
        curved = dims and set(self.grid.lon_lat).isdisjoint(dims)
        pairs = [self.grid.lon_lat if curved else (), self.coords or (), dims]
        yield from [(self.unit,), *filter(None, pairs)]
        yield from ((name,) for pair in pairs for name in pair)

    def _by_label(
        self, values: pd.Series, labels: Table, name: Hashable, argument: str
    ) -> tuple[pd.Series, bool]:
        shared = set(labels.names) & set(self.table.names)
        keys = [each for each in self._places() if set(each) <= shared][:1]
        keys += [(self.time,)] if self.time in shared else []
        if not keys:
            placing = [name for name in (self.unit, *(self.coords or ())) if name is not None]
            raise DataError(
                f"{argument} has neither the data's rows nor the labels of its units, which are "
                f"placed by {examples(placing)}. Give it those as its index or coordinates."
            )
        table = self._rows(static := self.time not in shared)
        theirs, ours = np.zeros(len(labels), dtype=np.int64), np.zeros(len(table), dtype=np.int64)
        for names in keys:
            (known, distinct), (wanted, asked) = (_distinct(t, names) for t in (labels, table))
            if names[0] in (self.unit, self.time):
                at = match_labels(distinct, asked)
            else:
                at = match_places(distinct, asked, [self.grid.is_longitude(n) for n in names])
            at, size = np.append(at, -1)[wanted], len(distinct)
            theirs = np.where((theirs < 0) | (known < 0), -1, theirs * size + known)
            ours = np.where((ours < 0) | (at < 0), -2, ours * size + at)
        kept = np.flatnonzero(np.isin(theirs, ours))
        if not len(kept):
            raise DataError(
                f"{argument} has no value at the data's {examples(sum(keys, ()))}. Check its "
                "labels, or put it on the data's grid with stqmle.panel.open_raster."
            )
        if not (index := pd.Index(theirs[kept])).is_unique:
            raise DataError(
                f"{argument} has several values for one {examples(sum(keys, ()))}. Give each "
                "once; select one layer of any other dimension with .sel or .isel."
            )
        return _taken(values.iloc[kept], index.get_indexer(ours)).rename(name), static


def _distinct(table: Table, names: tuple[Hashable, ...]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's code, or -1, among the distinct values of one column or of two."""
    if len(names) == 1:
        return factorize(table.column(names[0]), repr(names[0]))
    x, y = (pd.to_numeric(table.column(name), "coerce").to_numpy(float) for name in names)
    codes, points = pd.factorize(x + 1j * y)
    return codes, pd.MultiIndex.from_arrays([points.real, points.imag])


def _taken(values: pd.Series, at: np.ndarray) -> pd.Series:
    """Return the values at some positions, with NaN for -1."""
    found = values.iloc[at].reset_index(drop=True)
    return found if (at >= 0).all() else found.where(at >= 0)


def _equal(left: pd.Series, right: pd.Series) -> bool:
    return np.array_equal(*(e.astype(object).where(e.notna(), None) for e in (left, right)))
