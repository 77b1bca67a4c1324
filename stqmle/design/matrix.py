"""Columns over the whole panel, such as ``[X y]``, that are only ever formed a period at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from stqmle.design.basis import build_basis
from stqmle.design.cell_columns import (
    ALL_UNITS,
    CellColumns,
    Cut,
    Scaled,
    Shifted,
    Stored,
    UnitIndex,
    WithFill,
    unit_rows,
)
from stqmle.design.terms import Cells, Gaps, Terms
from stqmle.linalg.columns import Columns
from stqmle.linalg.threads import side_by_side

R = TypeVar("R")
_BLOCK = 50_000  # the numbers in a block of several periods
_MANY = 8  # columns for each that spans a period
_SHARED_UNITS = (
    20_000  # with fewer, Python's own time is most of a period's, and threads only queue
)


@dataclass(frozen=True, eq=False)
class Design:
    """The NT x K matrix ``B @ coefficients``; see `stqmle.design.basis` for B."""

    cells: Cells
    gaps: Gaps
    unit_columns: Columns
    time_columns: np.ndarray
    pairs: np.ndarray
    cell_columns: CellColumns
    coefficients: np.ndarray
    last_pass: list[tuple[Any, ...]] = field(default_factory=list)

    @classmethod
    def from_terms(cls, terms: Terms) -> Design:
        """Return ``[X y]``."""
        gaps = Gaps.of(terms)
        basis = build_basis(terms, gaps)
        return cls(
            terms.cells,
            gaps,
            basis.units,
            basis.times,
            basis.pairs,
            basis.source,
            basis.coefficients,
        )

    @property
    def n_units(self) -> int:
        """N."""
        return self.gaps.n_units

    @property
    def n_periods(self) -> int:
        """T."""
        return self.gaps.n_periods

    @property
    def n_pairs(self) -> int:
        """The number of unit x time columns of B, which is also the position of y."""
        return self.pairs.shape[1]

    def varying(self, t: int) -> Columns:
        """Return the columns of B that vary over cells, y first, in period `t`."""
        return self.cell_columns.columns(self.cells, t)

    def sweep(self, task: Callable[[Design, range], R]) -> R:
        """Run ``task(design, periods)`` over all periods, and join the results with ``+``."""
        return self.cells.sweep(partial(_with_cells, self._detached(), task))

    def sweep_in_threads(self, task: Callable[[Design, range], R]) -> R:
        """Do as `sweep` does, but give half of a large panel in memory to a second thread."""
        return self.sweep(partial(_in_two_threads, task))

    def remember(self, matrix: sp.csr_array | None, products: Any) -> None:
        """Keep the products of U and V under W, for designs that differ only in coefficients."""
        self.last_pass[:] = [(self.cells, self.unit_columns, self.cell_columns, matrix, products)]

    def recall(self, matrix: sp.csr_array | None) -> Any:
        """Return what `remember` kept for this basis and W (for any W if None), or None."""
        for cells, units, source, under, products in self.last_pass:
            same = (
                cells is self.cells and units is self.unit_columns and source is self.cell_columns
            )
            if same and (matrix is None or matrix is under):
                return products
        return None

    def _detached(self) -> Design:
        """Return a copy without the data, which is light enough to send to a worker."""
        nothing: Any = None
        return replace(self, cells=nothing, last_pass=[])

    def unit_coefficients_in(self, t: int, coefficients: np.ndarray) -> np.ndarray:
        """Return the weights of the unit halves in period `t` of ``B @ coefficients``."""
        (unit, time), width = self.pairs, self.unit_columns.width
        weights, own = self.time_columns[t][time], coefficients[: self.n_pairs]
        if own.ndim == 1:
            return np.bincount(unit, weights * own, width)
        if width * len(own) < 100:
            return ((unit == np.arange(width)[:, None]) * weights) @ own
        used = np.flatnonzero(weights)
        return sp.csr_array((weights[used], (unit[used], used)), (width, len(own))) @ own

    def period(self, t: int) -> np.ndarray:
        """Return the N rows of period `t`: a vector if `coefficients` is one."""
        found = self.cell_columns.dot(self.cells, t, self.coefficients[self.n_pairs :])
        found += self.unit_columns.dot(self.unit_coefficients_in(t, self.coefficients))
        return found

    def blocks(self, periods: range) -> Iterator[tuple[range, np.ndarray]]:
        """Yield runs of periods, each with its rows stacked on a new first axis.

        A large period comes alone. Small ones come many at a time, which saves Python's own time.
        """
        own, shape = self.coefficients[self.n_pairs :], self.coefficients.shape[1:]
        width = math.prod(shape)
        length = _BLOCK // max(
            1, (len(self.unit_columns.dense) + self.unit_columns.width) * width, self.n_pairs
        )
        if length < 8:
            yield from ((range(t, t + 1), self.period(t)[None]) for t in periods)
            return
        for at in range(0, len(periods), length):
            some = periods[at : at + length]
            found = np.array([self.cell_columns.dot(self.cells, t, own) for t in some])
            weights = self.unit_coefficients(self.time_columns[some.start : some.stop]).swapaxes(
                0, 1
            )
            pairs = self.unit_columns.dot(
                weights.reshape(self.unit_columns.width, len(some) * width)
            )
            yield some, found + pairs.reshape(len(pairs), len(some), *shape).swapaxes(0, 1)

    def blocks_with_previous(
        self, periods: range
    ) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Yield `blocks` after the panel's first period, and the same blocks a period earlier."""
        last = None
        for some, block in self.blocks(range(max(periods[0] - 1, 0), periods.stop)):
            if last is None and len(some) > 1:
                yield some[1:], block[1:], block[:-1]
            elif last is not None:
                yield some, block, np.concatenate([last, block[:-1]]) if len(some) > 1 else last
            last = block[-1:]

    def unit_coefficients(self, times: np.ndarray) -> np.ndarray:
        """Return the design's weights on the unit halves, for each row of time halves."""
        (unit, time), width = self.pairs, self.unit_columns.width
        t, pair = np.nonzero(weights := times[:, time])
        shape = len(times) * width, self.n_pairs
        spread = sp.csr_array((weights[t, pair], (t * width + unit[pair], pair)), shape)
        found = spread @ self.coefficients[: self.n_pairs]
        return found.reshape(len(times), width, *self.coefficients.shape[1:])

    def spanning_columns(self) -> Design:
        """Return the unit halves and the cell-varying columns, which span every period's rows."""
        width = self.unit_columns.width
        return replace(
            self,
            time_columns=np.ones((self.n_periods, 1)),
            pairs=np.array([np.arange(width), np.zeros(width, dtype=int)]),
            coefficients=np.eye(width + len(self.coefficients) - self.n_pairs),
        )

    def spanning_coefficients(self, times: np.ndarray) -> np.ndarray:
        """Return the matrix that takes `halves` to the design, for each row of time halves."""
        own = self.coefficients[self.n_pairs :]
        return np.hstack(
            [self.unit_coefficients(times), np.broadcast_to(own, (len(times), *own.shape))]
        )

    def to_array(self) -> np.ndarray:
        """Return all periods, stacked on a new first axis."""
        return np.array(self.sweep(_all_periods))

    def basis_rows(self, t: int, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return rows of B in period `t`, sparse."""
        return self._sparse_basis(self.time_columns[t], self.varying(t), rows)

    def varying_sum(self) -> Columns:
        """Return the sum of `varying` over all periods."""
        return self.sweep(_varying_sum)

    def basis_sums(self) -> sp.csr_array:
        """Return each unit's sum of B over its observed periods."""
        if not len(self.gaps):
            return self._sparse_basis(
                self.time_columns.sum(axis=0), self.varying_sum(), slice(None)
            )
        times = self.time_columns.sum(axis=0) - self.gaps.incidence() @ self.time_columns
        pairs = self.unit_columns.to_sparse()[:, self.pairs[0]].tocoo()
        pairs.data = pairs.data * times[pairs.row, self.pairs[1][pairs.col]]
        varying = self.masked().varying_sum().to_sparse()
        return sp.csr_array(sp.hstack([sp.csr_array(pairs), varying], format="csr"))

    def basis_at_gaps(self) -> sp.csr_array:
        """Return the rows of B at the gaps, of which there must be some."""
        return sp.csr_array(sp.vstack(self.sweep(_gap_rows), format="csr"))

    def _sparse_basis(
        self, time_row: np.ndarray, varying: Columns, rows: np.ndarray | slice
    ) -> sp.csr_array:
        weights = time_row[self.pairs[1]]
        used = np.flatnonzero(weights)
        spread = sp.csr_array(
            (weights[used], (self.pairs[0][used], used)),
            shape=(self.unit_columns.width, self.n_pairs),
        )
        blocks = [self.unit_columns.to_sparse(rows) @ spread, varying.to_sparse(rows)]
        return sp.csr_array(sp.hstack(blocks, format="csr"))

    def times_matrix(self, right: np.ndarray) -> Design:
        """Return ``self @ right``."""
        return replace(self, coefficients=self.coefficients @ right)

    def scaled(self, scale: np.ndarray) -> Design:
        """Multiply each unit's rows by its entry of `scale`."""
        return replace(
            self,
            unit_columns=self.unit_columns.scaled(scale),
            cell_columns=Scaled(self.cell_columns, scale),
        )

    def cut(self, units: np.ndarray) -> Design:
        """Return a design whose periods have only the rows `units`, which are sorted."""
        if len(units) == self.n_units:
            return self
        return replace(
            self,
            unit_columns=unit_rows(self.unit_columns, units),
            cell_columns=Cut(self.cell_columns, units),
        )

    def masked(self) -> Design:
        """Zero what can be zeroed in the gaps, where a placeholder far off would cost digits."""
        if not len(self.gaps):
            return self
        times = self.time_columns * (self.gaps.per_period() < self.n_units)[:, None]
        return replace(self, time_columns=times, cell_columns=self.cell_columns.masked(self.gaps))

    def demeaned(self) -> Design:
        """Subtract from each unit's rows of a masked design a constant near their mean."""
        minus_mean = self.varying_sum().scaled(1 / (self.gaps.per_unit() - self.n_periods))
        seen = self.time_columns[self.gaps.periods_seen()]
        times = (self.time_columns - seen.mean(axis=0)) * (np.ptp(seen, axis=0) > 0)
        source = Shifted(self.cell_columns, minus_mean)
        return replace(self, time_columns=times, cell_columns=source).masked()

    def with_response(self, combination: np.ndarray) -> Design:
        """Replace y by ``B @ combination``, and by zero in the gaps."""
        response = replace(self, coefficients=combination)
        if not isinstance(self.cell_columns, Stored):
            return replace(self, cell_columns=_NewResponse(response._detached()))
        table = self.cell_columns.table.copy()
        table[..., 0] = response.to_array() * self.gaps.observed_in(range(self.n_periods))
        return replace(self, cell_columns=Stored(table))

    def with_columns(self, at: np.ndarray, right: np.ndarray) -> Design:
        """Replace the columns `at` by ``self @ right``, computed cell by cell as part of B."""
        after = self.n_pairs + 1
        kept = self.coefficients.copy()
        kept[:, at] = 0.0
        coefficients = np.vstack([kept[:after], np.eye(kept.shape[1])[at], kept[after:]])
        source = _WithColumns(self.times_matrix(right)._detached())
        return replace(self, cell_columns=source, coefficients=coefficients)

    def minus(self, effects: np.ndarray | None, fill: np.ndarray | None) -> Design:
        """Subtract a row of `effects` from each unit's rows, and of `fill` from each gap."""
        design = self
        if not self.coefficients.size:
            return design
        if effects is not None:
            design = design._minus_effects(effects.reshape(self.n_units, -1))
        if fill is not None:
            fill = fill.reshape(len(self.gaps), -1)
            taken = -np.eye(fill.shape[1]).reshape(-1, *self.coefficients.shape[1:])
            design = replace(
                design,
                cell_columns=design.cell_columns.with_fill(self.gaps, fill),
                coefficients=np.concatenate([design.coefficients, taken]),
            )
        return design

    def minus_from_basis(self, fill: sp.csr_array) -> Design:
        """Subtract a row of `fill` from the basis B in each gap."""
        coefficients = np.concatenate([self.coefficients, -self.coefficients])
        return replace(
            self,
            cell_columns=WithFill(self.cell_columns, self.gaps, fill),
            coefficients=coefficients,
        )

    def _minus_effects(self, effects: np.ndarray) -> Design:
        used = np.flatnonzero(effects.any(axis=0))
        effects, taken = effects[:, used], np.eye(effects.shape[1])[used]
        if len(used) > _MANY * (self.unit_columns.width + len(self.coefficients) - self.n_pairs):
            # The effects of period dummies are a few patterns over the units, many times over.
            sizes = np.abs(effects).max(axis=0)
            patterns, values, mix = np.linalg.svd(effects / sizes, full_matrices=False)
            real = values > 1e-12 * values[0]
            effects, taken = patterns[:, real] * values[real], (mix[real] * sizes) @ taken
        return self.minus_patterns(effects, taken)

    def minus_patterns(self, effects: np.ndarray, taken: np.ndarray) -> Design:
        """Subtract a row of ``effects @ taken`` from each unit's rows."""
        return self._minus_pairs(effects, np.ones((self.n_periods, 1)), taken)

    def minus_levels(self, scale: np.ndarray, levels: np.ndarray) -> Design:
        """Subtract from the rows of period t each unit's `scale` times ``levels[t]``."""
        levels = levels.reshape(self.n_periods, math.prod(self.coefficients.shape[1:]))
        return self._minus_pairs(scale[:, None], levels, np.eye(levels.shape[1]))

    def _minus_pairs(self, units: np.ndarray, times: np.ndarray, taken: np.ndarray) -> Design:
        """Subtract ``kron(times, units) @ taken``, with the new halves in front of the old."""
        counts = np.array([[units.shape[1]], [times.shape[1]]])
        new = np.indices((times.shape[1], units.shape[1])).reshape(2, -1)[::-1]
        taken = -taken.reshape(new.shape[1], *self.coefficients.shape[1:])
        return replace(
            self,
            unit_columns=Columns.join([units, self.unit_columns.dense], [self.unit_columns.sparse]),
            time_columns=np.hstack([times, self.time_columns]),
            pairs=np.hstack([new, self.pairs + counts]),
            coefficients=np.concatenate([taken, self.coefficients]),
        )


def _with_cells(design: Design, task: Callable[[Design, range], R], cells: Cells, part: range) -> R:
    return task(replace(design, cells=cells), part)


def _in_two_threads(task: Callable[[Design, range], Any], design: Design, periods: range) -> Any:
    # The halves do not depend on the number of threads, so neither do the digits.
    if design.n_units < _SHARED_UNITS or len(periods) < 4 or not design.cells.in_memory:
        return task(design, periods)
    middle = (len(periods) + 1) // 2
    first, second = side_by_side(partial(task, design), [periods[:middle], periods[middle:]])
    return first + second


def _all_periods(design: Design, periods: range) -> list[np.ndarray]:
    return [each for _, block in design.blocks(periods) for each in block]


def _varying_sum(design: Design, periods: range) -> Columns:
    return sum((design.varying(t) for t in periods[1:]), design.varying(periods[0]))


def _gap_rows(design: Design, periods: range) -> list[sp.csr_array]:
    return [design.basis_rows(t, rows) for t in periods if len(rows := design.gaps.units(t))]


def _observed_rows(design: Design, varying: Columns, t: int, units: UnitIndex) -> np.ndarray:
    """Return some rows of a design, given its cell-varying columns there; zero in the gaps."""
    found = varying.dot(design.coefficients[design.n_pairs :])
    found += unit_rows(design.unit_columns, units).dot(
        design.unit_coefficients_in(t, design.coefficients)
    )
    if len(design.gaps):
        found[~design.gaps.observed(t)[units]] = 0.0
    return found


@dataclass(frozen=True, eq=False)
class _NewResponse(CellColumns):
    """The source of `design`, with that design's one column in place of the response."""

    design: Design

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        varying = self.design.cell_columns.columns(cells, t, units)
        varying.dense[:, 0] = _observed_rows(self.design, varying, t, units)
        return varying

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        design = self.design
        if right.ndim > 1 or len(design.gaps.units(t)):
            return super().dot(cells, t, right)
        whole = right[0] * design.coefficients
        whole[design.n_pairs + 1 :] += right[1:]
        found = design.cell_columns.dot(cells, t, whole[design.n_pairs :])
        if right[0]:
            found += design.unit_columns.dot(design.unit_coefficients_in(t, whole))
        return found


@dataclass(frozen=True, eq=False)
class _WithColumns(CellColumns):
    """The source of `design`, with that design's columns put in after the response."""

    design: Design

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        varying = self.design.cell_columns.columns(cells, t, units)
        new = _observed_rows(self.design, varying, t, units)
        return Columns.join([varying.dense[:, :1], new, varying.dense[:, 1:]], [varying.sparse])
