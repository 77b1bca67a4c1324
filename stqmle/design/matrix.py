"""Columns over the whole panel, such as ``[X y]``, that are only ever formed a period at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from stqmle.design.basis import build_basis
from stqmle.design.gaps import Gaps
from stqmle.linalg.columns import Columns, diagonal
from stqmle.panel.terms import Cells, Terms

R = TypeVar("R")
Varying = Callable[[Cells, int], Columns]


@dataclass(frozen=True, eq=False)
class Design:
    """The NT x K matrix ``B @ coefficients``; see `stqmle.design.basis` for B."""

    cells: Cells
    gaps: Gaps
    units: Columns
    times: np.ndarray
    pairs: np.ndarray
    source: Varying
    coefficients: np.ndarray

    @classmethod
    def from_terms(cls, terms: Terms) -> Design:
        """Return ``[X y]``."""
        gaps = Gaps(terms.gaps, terms.n_units, terms.n_periods)
        basis = build_basis(terms, gaps)
        source = basis.span.in_period
        return cls(
            terms.cells, gaps, basis.units, basis.times, basis.pairs, source, basis.coefficients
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
        return self.source(self.cells, t)

    def sweep(self, task: Callable[[Design, range], R]) -> R:
        """Run ``task(design, periods)`` over all periods, and join the results with ``+``."""
        return self.cells.sweep(partial(_on_window, self._detached(), task))

    def _detached(self) -> Design:
        """Return a copy without the data, which is light enough to send to a worker."""
        nothing: Any = None
        return replace(self, cells=nothing)

    def _pair_part(self, time_row: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        weights = np.zeros((self.units.width, *coefficients.shape[1:]))
        used = (coefficients[: self.n_pairs].T * time_row[self.pairs[1]]).T
        np.add.at(weights, self.pairs[0], used)
        return self.units.dot(weights)

    def period(self, t: int) -> np.ndarray:
        """Return the N rows of period `t`: a vector if `coefficients` is one."""
        varying = self.varying(t).dot(self.coefficients[self.n_pairs :])
        return varying + self._pair_part(self.times[t], self.coefficients)

    def to_array(self) -> np.ndarray:
        """Return all periods, stacked on a new first axis."""
        return np.array(self.sweep(_all_periods))

    def basis_rows(self, t: int, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return rows of B in period `t`, sparse."""
        return self._sparse_basis(self.times[t], self.varying(t), rows)

    def basis_sums(self) -> sp.csr_array:
        """Return each unit's sum of B over its observed periods."""
        total = self._sparse_basis(self.times.sum(axis=0), self.sweep(_varying_sum), slice(None))
        if not len(self.gaps):
            return total
        lost = (np.ones(len(self.gaps)), (self.gaps.cells % self.n_units, range(len(self.gaps))))
        return total - sp.csr_array(lost, (self.n_units, len(self.gaps))) @ self.basis_at_gaps()

    def basis_at_gaps(self) -> sp.csr_array:
        """Return the rows of B at the gaps, of which there must be some."""
        return sp.csr_array(sp.vstack(self.sweep(_gap_rows), format="csr"))

    def _sparse_basis(
        self, time_row: np.ndarray, varying: Columns, rows: np.ndarray | slice
    ) -> sp.csr_array:
        weights = time_row[self.pairs[1]]
        used = np.flatnonzero(weights)
        spread = sp.csr_array(
            (weights[used], (self.pairs[0][used], used)), shape=(self.units.width, self.n_pairs)
        )
        blocks = [self.units.to_sparse(rows) @ spread, varying.to_sparse(rows)]
        return sp.csr_array(sp.hstack(blocks, format="csr"))

    def times_matrix(self, right: np.ndarray) -> Design:
        """Return ``self @ right``."""
        return replace(self, coefficients=self.coefficients @ right)

    def scaled(self, scale: np.ndarray) -> Design:
        """Multiply each unit's rows by its entry of `scale`."""
        source = partial(_scaled, self.source, scale)
        return replace(self, units=self.units.scaled(scale), source=source)

    def masked(self) -> Design:
        """Zero what can be zeroed in the gaps, where a placeholder far off would cost digits."""
        if not len(self.gaps):
            return self
        times = self.times * (self.gaps.per_period() < self.n_units)[:, None]
        return replace(self, times=times, source=partial(_masked, self.source, self.gaps))

    def demeaned(self) -> Design:
        """Subtract from each unit's rows of a masked design a constant near their mean."""
        minus_mean = self.sweep(_varying_sum).scaled(1 / (self.gaps.per_unit() - self.n_periods))
        seen = self.times[self.gaps.periods_seen()]
        times = (self.times - seen.mean(axis=0)) * (np.ptp(seen, axis=0) > 0)
        source = partial(_shifted, self.source, minus_mean)
        return replace(self, times=times, source=source).masked()

    def with_response(self, combination: np.ndarray) -> Design:
        """Replace y by ``B @ combination``, and by zero in the gaps."""
        return replace(self, source=partial(_replaced, self._detached(), combination))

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
                source=partial(_with_fill, design.source, self.gaps, fill),
                coefficients=np.concatenate([design.coefficients, taken]),
            )
        return design

    def _minus_effects(self, effects: np.ndarray) -> Design:
        used = np.flatnonzero(effects.any(axis=0))
        taken = -np.eye(effects.shape[1])[used].reshape(-1, *self.coefficients.shape[1:])
        # The new unit halves, and their time half of ones, go in front of the old.
        new = np.array([np.arange(len(used)), np.zeros(len(used), dtype=int)])
        return replace(
            self,
            units=Columns.join([effects[:, used], self.units.dense], [self.units.sparse]),
            times=np.column_stack([np.ones(self.n_periods), self.times]),
            pairs=np.hstack([new, self.pairs + np.array([[len(used)], [1]])]),
            coefficients=np.concatenate([taken, self.coefficients]),
        )


def _on_window(design: Design, task: Callable[[Design, range], R], cells: Cells, part: range) -> R:
    return task(replace(design, cells=cells), part)


def _all_periods(design: Design, periods: range) -> list[np.ndarray]:
    return [design.period(t) for t in periods]


def _varying_sum(design: Design, periods: range) -> Columns:
    return sum((design.varying(t) for t in periods[1:]), design.varying(periods[0]))


def _gap_rows(design: Design, periods: range) -> list[sp.csr_array]:
    return [design.basis_rows(t, rows) for t in periods if len(rows := design.gaps.units(t))]


def _scaled(source: Varying, scale: np.ndarray, cells: Cells, t: int) -> Columns:
    return source(cells, t).scaled(scale)


def _masked(source: Varying, gaps: Gaps, cells: Cells, t: int) -> Columns:
    return source(cells, t).scaled(gaps.observed(t).astype(float))


def _shifted(source: Varying, shift: Columns, cells: Cells, t: int) -> Columns:
    return source(cells, t) + shift


def _replaced(design: Design, combination: np.ndarray, cells: Cells, t: int) -> Columns:
    varying = design.source(cells, t)  # a fresh array, so it may be written to
    response = varying.dot(combination[design.n_pairs :])
    response += design._pair_part(design.times[t], combination)
    response[design.gaps.units(t)] = 0.0
    varying.dense[:, 0] = response
    return varying


def _with_fill(source: Varying, gaps: Gaps, fill: np.ndarray, cells: Cells, t: int) -> Columns:
    varying = source(cells, t)
    place = diagonal(np.ones(gaps.n_units))[gaps.units(t)].T
    filled = sp.csr_array(place @ sp.csr_array(fill[gaps.span(t)]))
    return Columns.join([varying.dense], [varying.sparse, filled])
