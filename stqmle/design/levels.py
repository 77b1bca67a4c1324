"""Least squares on a level for each period, without writing out the T period dummies.

The dummies are ``D = C (x) s``: s is the (N,) scale of the units' rows, and C is a sparse T x m
coding of the periods. Alone, their coefficients are weighted means of the periods. Beside fixed
unit effects and with gaps, the two kinds of effects are solved for together. Those normal equations
are sparse, of order N + m, and their factor has at most about ``min(N, T)^2`` further entries.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.errors import ModelError
from stqmle.linalg.cholesky import Factorisation, factorise
from stqmle.linalg.columns import Columns, cross, diagonal

_COLUMNS = 32  # that are solved for at one time


def dummies(gaps: Gaps) -> sp.csr_array:
    """Return the coding with a column for each period that has an observation."""
    return sp.eye_array(gaps.n_periods, format="csr")[:, gaps.periods_seen()]


def contrasts(gaps: Gaps) -> sp.csr_array:
    """Return an orthonormal coding of the same periods: Haar's contrasts, and last their mean.

    Each contrast is between two halves of a set of periods, so a period is in about ``log2 T``.
    The first split sets the two end periods apart from the rest. A unit effect enters the errors'
    precision alike in all the rest, so the contrasts among those are orthogonal to it.
    """
    seen = gaps.periods_seen()
    order = np.roll(seen, 1)
    columns, pending = [], [(order, min(2, len(seen) - 1))]
    while pending:
        periods, cut = pending.pop()
        if (size := len(periods)) > 1:
            values = np.where(np.arange(size) < cut, size - cut, -cut)
            columns.append((periods, values / np.linalg.norm(values)))
            pending += [(half, len(half) // 2) for half in np.split(periods, [cut])]
    rows, entries = zip(*columns, (seen, np.full(len(seen), len(seen) ** -0.5)), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    data = np.concatenate(entries), np.concatenate(rows), starts
    return sp.csr_array(sp.csc_array(data, (gaps.n_periods, len(seen))))


def _varying_sums(probes: Columns, design: Design, periods: range) -> list[np.ndarray]:
    return [probes.cross(design.varying(t)) for t in periods]


def period_sums(design: Design, probes: np.ndarray) -> np.ndarray:
    """Return ``p' B_t`` for each of the q columns p of `probes` and each period, as q x T x K."""
    (unit, time), left = design.pairs, Columns(probes)
    pairs = left.cross(design.unit_columns)[:, None, unit] * design.time_columns[:, time]
    varying = np.array(design.sweep_in_threads(partial(_varying_sums, left)))
    return np.concatenate([pairs, varying.swapaxes(0, 1)], axis=2)


def _linked_periods(gaps: Gaps) -> int:
    """Count the periods that a chain of shared units joins to the first."""
    lost, periods = gaps.incidence(), np.arange(gaps.n_periods) == 0
    while True:
        units = lost @ periods < periods.sum()
        if ((wider := lost.T @ units < units.sum()) == periods).all():
            return int(periods.sum())
        periods = wider


@dataclass(frozen=True, eq=False)
class Levels:
    """The periods' levels, as regressors on the observed cells.

    Attributes
    ----------
    gaps : Gaps
    scale : ndarray
        s, which each unit's rows have been multiplied by.
    within : bool
        Whether fixed unit effects hold the overall level. The periods' then sum to zero.
    """

    gaps: Gaps
    scale: np.ndarray
    within: bool

    @cached_property
    def _coding(self) -> sp.csr_array:
        return contrasts(self.gaps)[:, :-1] if self.within else dummies(self.gaps)

    @cached_property
    def _at_gaps(self) -> sp.csr_array:
        """The N x T matrix that is s at the gaps."""
        return diagonal(self.scale) @ self.gaps.incidence()

    @property
    def _counts(self) -> np.ndarray:
        """The observations of each unit that has a fixed effect."""
        return (self.gaps.n_periods - self.gaps.per_unit())[: self.within * self.gaps.n_units]

    @cached_property
    def _factor(self) -> Factorisation:
        """That of the normal equations of any unit effects, and then the levels."""
        gaps, coding, scale = self.gaps, self._coding, self.scale
        matrix = coding.T @ diagonal(scale @ scale - scale @ self._at_gaps) @ coding
        if self.within:
            if (linked := _linked_periods(gaps)) < len(gaps.periods_seen()):
                raise ModelError(
                    f"The time effects are collinear with the unit effects: {linked:,} periods "
                    "share no unit with the others. Fit the two sets of periods apart."
                )
            mixed = -self._at_gaps @ coding
            matrix = sp.block_array([[diagonal(1.0 * self._counts), mixed], [mixed.T, matrix]])
        return factorise(sp.csc_array(matrix))

    @property
    def logdet(self) -> float:
        """``log det D'D`` for an orthonormal C, after taking any unit effects out of D."""
        return self._factor.logdet - float(np.log(self._counts).sum())

    def _regress(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Return ``D'B``, and the m x K coefficients of B on D, both given any unit effects."""
        design, (unit, time) = design.masked(), design.pairs
        sums = period_sums(design, self.scale[:, None])[0]
        lost = np.hstack([cross(self._at_gaps, part) for part in design.unit_columns.parts])
        sums[:, : design.n_pairs] -= lost[:, unit] * design.time_columns[:, time]
        if self.within and len(self.gaps):
            sums += cross(self._at_gaps, diagonal(1 / self._counts) @ design.basis_sums())
        right, n = self._coding.T @ sums, len(self._counts)
        solved = np.empty(right.shape)
        for at in range(0, right.shape[1], _COLUMNS):
            part = np.s_[:, at : at + _COLUMNS]
            solved[part] = self._factor.solve(np.pad(right[part], ((n, 0), (0, 0))))[n:]
        return right, solved

    def explained(self, design: Design) -> np.ndarray:
        """Return the K x K part of ``B'B`` that the levels explain beyond any unit effects."""
        right, solved = self._regress(design)
        return right.T @ solved

    def of(self, design: Design) -> np.ndarray:
        """Return the levels of a design's columns, with a row for each period; 0 if it is empty."""
        return self._coding @ (self._regress(design)[1] @ design.coefficients)

    def removed(self, design: Design) -> Design:
        """Take the levels and any unit effects out of B's dense cell-varying columns.

        What they explain would otherwise cost the moments their digits.
        """
        dense = slice(design.n_pairs, design.n_pairs + design.varying(0).dense.shape[1])
        levels = self._coding @ self._regress(design)[1][:, dense]
        design = replace(
            design, cell_columns=design.cell_columns.less_levels(self.scale, levels)
        ).masked()
        return design.demeaned() if self.within else design
