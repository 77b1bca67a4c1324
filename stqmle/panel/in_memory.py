"""A frame or a raster whose rows are all at hand becomes the factors of a `Terms` record.

Each factor is stored once per unit or once per period if its values allow it, which is decided
from the values themselves and exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from scipy import sparse

from stqmle.design.terms import ArrayCells, Cells, Factor
from stqmle.errors import DataError
from stqmle.linalg.threads import side_by_side
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.values import FactorValues, count_dropped
from stqmle.panel.index.layout import Extent, Rows, observed_rows, place
from stqmle.panel.index.units import Keys
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import FrameTable, Table, nonempty_rows, spread_to_all_rows

R = TypeVar("R")
_CHUNK = 1 << 17
_COPIED = 1 << 22  # the most rows that are copied at one time to leave out the gaps


@dataclass(frozen=True, eq=False)
class SparseCells(Cells):
    """`Cells` of which some slots are NT x q sparse arrays, made dense a period at a time."""

    slots: tuple[Any, ...]
    in_memory = True

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return every slot's values in period `t`."""
        n = self.slots[0].shape[1]
        rows = slice(t * n, (t + 1) * n)
        return [slot[rows].toarray() if sparse.issparse(slot) else slot[t] for slot in self.slots]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run the task once, on all periods."""
        return task(self, range(self.slots[0].shape[0]))


class MemoryReader:
    """Evaluates each factor once, on all rows. Its methods are called in order.

    `given` are more factors, already evaluated: the columns of a design matrix.

    Attributes
    ----------
    expressions : dict
        The factors by their code, the response first.
    table, found
        The rows to check, and each factor on them.
    n_dropped : dict
        For each factor, how many of all the rows it alone has `FactorValues.dropped`.
    """

    def __init__(
        self,
        whole: Table,
        keys: Keys,
        codes: Sequence[str],
        namespace: Any,
        given: Mapping[str, FactorValues] | None = None,
    ) -> None:
        self._whole, self._keys, self._response, self._filled = whole, keys, codes[0], None
        self.table, given = whole, dict(given or {})
        if isinstance(whole, FrameTable):
            self._filled = nonempty_rows(whole.frame, [keys.time, keys.unit, *(keys.coords or ())])
            if self._filled is not None:
                self.table = whole.only(self._filled)
                rows = np.flatnonzero(self._filled)
                given = {code: replace(each, data=each.data[rows]) for code, each in given.items()}
        elif isinstance(whole, RasterTable) and keys.masks(whole):
            (response := Expression(codes[0])).learn(lambda: [whole], namespace)
            self.table = whole.unmasked(response.evaluate(whole).missing)
        if not len(self.table):
            raise DataError("The data have no rows.")
        self.expressions = {code: Expression(code) for code in codes}
        self.found: dict[str, FactorValues] = {}
        for code, expression in self.expressions.items():
            expression.learn(lambda: [self.table], namespace)
            self.found[code] = expression.evaluate_for_fit(self.table)
        self.found |= given
        self.n_dropped = count_dropped(self.found)

    @cached_property
    def observed(self) -> np.ndarray:
        """The rows in which nothing is missing."""
        missing = {code: values.missing for code, values in self.found.items()}
        return observed_rows(missing, self.table, self._keys.missing)

    def place(self) -> Extent:
        """Find the cell of every row, and store the response."""
        for expression in self.expressions.values():
            expression.detach()  # the checks, which run the code again, are over
        self._placement = placement = place(self.table, self._keys, self.observed)
        self._inside = placement.cell >= 0
        self._unknown = np.zeros(len(placement.gaps), dtype=bool)  # gaps without all regressors
        first, keys = self._inside.argmax(), {"unit": placement.unit, "time": placement.period}
        self._one_group = {name: np.flatnonzero(key == key[first]) for name, key in keys.items()}
        self._slots: list[Any] = [self._by_cell(self.found[self._response])[..., 0]]
        return placement.extent

    def categories(self, code: str) -> tuple[FactorValues, np.ndarray]:
        """Return a factor on all rows, and the model's observations among them."""
        return self.found[code], self.observed & self._inside

    def factor(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Store a factor by unit, by period or by cell, coded by `levels` if it is categorical."""
        values = self.found[code] if levels is None else self.found[code].recode(levels)
        if sparse.issparse(values.data):
            return self._add_sparse(values.data)
        placement, layout = self._placement, self._placement.extent.layout
        has_row = placement.gap_rows >= 0
        known_in_gap = has_row & values.known[placement.gap_rows]
        used = self._inside & values.known
        if values.zero_is_free:
            used &= values.data != 0
        rows = slice(None) if used.all() else np.flatnonzero(used)
        data = values.data[rows]
        n_periods, n_units = placement.extent.shape
        categorical = values.levels is not None
        axes: list[tuple[Literal["unit", "time"], np.ndarray, int, np.ndarray]] = [
            ("unit", placement.unit, n_units, placement.gaps % n_units),
            ("time", placement.period, n_periods, placement.gaps // n_units),
        ]
        for varies, key, size, gap_key in axes:
            # One group's rows show at once that most columns which vary over cells do so.
            few = values.data[self._one_group[varies][used[self._one_group[varies]]]]
            if (few != few[:1]).any() or (found := _one_per_group(data, key[rows], size)) is None:
                continue
            table, filled = found
            table = _as_stored(values, table)
            if varies == "time" and code in self.expressions and not filled.all():
                every = self.expressions[code].on_periods(layout, self.table, values)
                complete_periods(table, filled, every)
            _fill_with_mean(table, filled)
            # An infinity or an unseen level in a gap's own row is not the group's value.
            contradicted = has_row & ~values.missing[placement.gap_rows]
            self._unknown |= ~known_in_gap & (contradicted | ~filled[gap_key])
            return Factor(varies, table, values.size, categorical)
        self._unknown |= ~known_in_gap
        self._slots.append(self._by_cell(values))
        return Factor("cell", len(self._slots) - 1, values.size, categorical)

    def _add_sparse(self, matrix: sparse.sparray) -> Factor:
        """Store numeric columns that are mostly zero, without making them dense."""
        placement, entries = self._placement, matrix.tocoo()
        finite = np.isfinite(entries.data)
        kept = finite & self._inside[entries.row]
        where = (placement.cell[entries.row[kept]], entries.col[kept])
        shape = (math.prod(placement.extent.shape), matrix.shape[1])
        self._slots.append(sparse.csr_array((entries.data[kept], where), shape))
        self._unknown |= np.isin(placement.gap_rows, np.append(entries.row[~finite], -1))
        return Factor("cell", len(self._slots) - 1, matrix.shape[1], False)

    def _by_cell(self, values: FactorValues) -> np.ndarray:
        """Return the values as T x N codes or T x N x q numbers."""
        n_periods, n_units = self._placement.extent.shape
        used = self._inside & values.known
        table = np.zeros((n_periods * n_units, *values.data.shape[1:]), dtype=values.data.dtype)
        # Rows that are all used are in different cells, so as many as there are cells fill them.
        filled = np.full(len(table), complete := np.count_nonzero(used) == len(table))
        for start in range(0, len(used), _COPIED):
            chunk = slice(start, start + _COPIED)
            rows = chunk if used[chunk].all() else start + np.flatnonzero(used[chunk])
            cell = self._placement.cell[rows]
            _scatter(table, cell, values.data[rows])
            if not complete:
                filled[cell] = True
        table = _as_stored(values, table)
        _fill_with_mean(table, filled)
        return table.reshape(n_periods, n_units, *table.shape[1:])

    def finish(self) -> tuple[Cells, np.ndarray, np.ndarray, Rows, int]:
        """Return the cells, gaps and unknown of `Terms`, the rows, and how many gaps have none."""
        cell, gaps, slots = self._placement.cell, self._placement.gaps, tuple(self._slots)
        if not isinstance(self.table, RasterTable):
            rows = Rows(self._whole, spread_to_all_rows(cell, self._filled))
        elif self._inside.all():
            rows = Rows(self.table, cell)
        else:
            rows = Rows(self.table.around(self._inside), cell[self._inside])
        cells = SparseCells(slots) if any(map(sparse.issparse, slots)) else ArrayCells(slots)
        return cells, gaps, gaps[self._unknown], rows, int((self._placement.gap_rows < 0).sum())


def _scatter(table: np.ndarray, cell: np.ndarray, data: np.ndarray) -> None:
    """Put each row of `data` in its own cell; two threads fill fresh memory faster than one."""

    def put(rows: slice) -> None:
        table[cell[rows]] = data[rows]

    if len(cell) < 8 * _CHUNK:
        put(slice(None))
    else:
        side_by_side(put, [slice(len(cell) // 2), slice(len(cell) // 2, None)])


def _one_per_group(
    data: np.ndarray, key: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each group's one value and whether it has rows; None if any group has two values."""
    table = np.zeros((size, *data.shape[1:]), dtype=data.dtype)
    table[key] = data
    filled = np.zeros(size, dtype=bool)
    for start in range(0, len(key), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        if not np.array_equal(table.take(key[chunk], axis=0), data[chunk]):
            return None
        filled[key[chunk]] = True
    return table, filled


def _as_stored(values: FactorValues, table: np.ndarray) -> np.ndarray:
    """Turn entries of ``values.data`` into what a `Factor` holds."""
    if values.levels is not None:
        return table.astype(np.intp, copy=False)
    return FactorValues(table, basis=values.basis).numbers()


def complete_periods(table: np.ndarray, filled: np.ndarray, extra: FactorValues | None) -> None:
    """Fill in the periods without rows, if `extra` agrees with the others."""
    if extra is None or not extra.known[filled].all():
        return
    # Code such as year - year.mean() depends on the other rows, and gives itself away here.
    full = _as_stored(extra, extra.data)
    if np.allclose(full[filled], table[filled], rtol=1e-12, atol=0):
        new = extra.known & ~filled
        table[new] = full[new]
        filled |= new


def _fill_with_mean(table: np.ndarray, filled: np.ndarray) -> None:
    # Typical placeholders, unlike zeros, cost no precision when the likelihood cancels them.
    if table.dtype.kind == "f" and filled.any() and not filled.all():
        table[~filled] = table.mean(axis=0, where=filled[:, None])
