"""Values in the caller's row order become the factors of a `Terms` record.

Each factor is stored once per unit or once per period if its values allow it, which is decided
from the values themselves and exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from scipy import sparse

from stqmle.design.terms import ArrayCells, Cells, Factor, Subterm, Terms
from stqmle.linalg.threads import side_by_side
from stqmle.panel.formula.values import Values
from stqmle.panel.index.placement import Placement

R = TypeVar("R")
_CHUNK = 1 << 17
_COPIED = 1 << 22  # the most rows that are copied at one time to leave out the gaps


@dataclass(frozen=True, eq=False)
class SparseCells(Cells):
    """`Cells` of which some slots are NT x q sparse arrays, made dense a period at a time."""

    slots: tuple[np.ndarray | sparse.csr_array, ...]
    in_memory = True

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return every slot's values in period `t`."""
        n = self.slots[0].shape[1]
        return [
            slot[t] if isinstance(slot, np.ndarray) else slot[t * n : (t + 1) * n].toarray()
            for slot in self.slots
        ]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run the task once, on all periods."""
        return task(self, range(self.slots[0].shape[0]))


class Assembly:
    """Collects the factors of one design, and the gaps in which any of them is unknown."""

    def __init__(self, placement: Placement, response: Values) -> None:
        self._placement = placement
        self._inside = placement.cell >= 0
        self._unknown = np.zeros(len(placement.gaps), dtype=bool)
        first = self._inside.argmax()
        self._one_group = {
            varies: np.flatnonzero(key == key[first])
            for varies, key in (("unit", placement.unit), ("time", placement.period))
        }
        self._slots: list[np.ndarray | sparse.csr_array] = [self._spread(response)[..., 0]]

    def add(
        self,
        values: Values,
        in_every_period: Callable[[], Values | None] | None = None,
    ) -> Factor:
        """Store a factor in its most compact form.

        Parameters
        ----------
        values : Values
            The factor on the caller's rows.
        in_every_period : callable, optional
            Evaluates it on the T period labels, to fill the periods that have no rows.
        """
        if sparse.issparse(values.data):
            return self._add_sparse(values.data)
        placement = self._placement
        has_row = placement.gap_rows >= 0
        known_in_gap = has_row & values.known[placement.gap_rows]
        used = self._inside & values.known
        if values.zero_is_free:
            used &= values.data != 0
        rows = slice(None) if used.all() else np.flatnonzero(used)
        data = values.data[rows]
        n_periods, n_units = placement.extent.shape
        categorical = values.levels is not None
        axes: list[tuple[Literal["unit", "time"], np.ndarray, int, np.ufunc]] = [
            ("unit", placement.unit, n_units, np.remainder),
            ("time", placement.period, n_periods, np.floor_divide),
        ]
        for varies, key, size, key_of in axes:
            # One group's rows show at once that most columns which vary over cells do so.
            few = values.data[self._one_group[varies][used[self._one_group[varies]]]]
            if (few != few[:1]).any() or (found := _one_per_group(data, key[rows], size)) is None:
                continue
            table, filled = found
            table = _stored(values, table)
            if varies == "time" and in_every_period is not None and not filled.all():
                complete_periods(table, filled, in_every_period())
            _fill(table, filled)
            # An infinity or an unseen level in a gap's own row is not the group's value.
            contradicted = has_row & ~values.missing[placement.gap_rows]
            gap_key = key_of(placement.gaps, n_units)
            self._unknown |= ~known_in_gap & (contradicted | ~filled[gap_key])
            return Factor(varies, table, values.size, categorical)
        self._unknown |= ~known_in_gap
        self._slots.append(self._spread(values))
        return Factor("cell", len(self._slots) - 1, values.size, categorical)

    def _add_sparse(self, matrix: sparse.sparray) -> Factor:
        """Store numeric columns that are mostly zero, without making them dense."""
        placement, entries = self._placement, matrix.tocoo()
        finite = np.isfinite(entries.data)
        kept = finite & self._inside[entries.row]
        where = (placement.cell[entries.row[kept]], entries.col[kept])
        shape = (placement.extent.shape[0] * placement.extent.shape[1], matrix.shape[1])
        self._slots.append(sparse.csr_array((entries.data[kept], where), shape))
        self._unknown |= (placement.gap_rows < 0) | np.isin(
            placement.gap_rows, entries.row[~finite]
        )
        return Factor("cell", len(self._slots) - 1, matrix.shape[1], False)

    def _spread(self, values: Values) -> np.ndarray:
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
        table = _stored(values, table)
        _fill(table, filled)
        return table.reshape(n_periods, n_units, *table.shape[1:])

    @property
    def n_absent(self) -> int:
        """The number of gaps that have no row."""
        return int(np.count_nonzero(self._placement.gap_rows < 0))

    def terms(self, subterms: Sequence[Subterm], names: Sequence[str]) -> Terms:
        """Return the finished record."""
        n_periods, n_units = self._placement.extent.shape
        arrays = tuple(slot for slot in self._slots if isinstance(slot, np.ndarray))
        dense = len(arrays) == len(self._slots)
        cells = ArrayCells(arrays) if dense else SparseCells(tuple(self._slots))
        gaps, times = self._placement.gaps, self._placement.extent.layout.times
        unknown = gaps[self._unknown]
        return Terms(n_units, n_periods, tuple(subterms), tuple(names), cells, gaps, unknown, times)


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


def _stored(values: Values, table: np.ndarray) -> np.ndarray:
    """Turn entries of ``values.data`` into what a `Factor` holds."""
    if values.levels is not None:
        return table.astype(np.intp, copy=False)
    return Values(table, basis=values.basis).numbers()


def complete_periods(table: np.ndarray, filled: np.ndarray, extra: Values | None) -> None:
    """Fill in the periods without rows, if `extra` agrees with the others."""
    if extra is None or not extra.known[filled].all():
        return
    # Code such as year - year.mean() depends on the other rows, and gives itself away here.
    full = _stored(extra, extra.data)
    if np.allclose(full[filled], table[filled], rtol=1e-12, atol=0):
        new = extra.known & ~filled
        table[new] = full[new]
        filled |= new


def _fill(table: np.ndarray, filled: np.ndarray) -> None:
    # Typical placeholders, unlike zeros, cost no precision when the likelihood cancels them.
    if table.dtype.kind == "f" and filled.any() and not filled.all():
        table[~filled] = table.mean(axis=0, where=filled[:, None])
