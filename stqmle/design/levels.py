"""Least squares on a level for each period, without writing out the T period dummies.

Time effects, or *levels*, are usually columns of X. A long record would have too many, and then
this module takes them out of a design instead. The panel has N units and T periods, and gaps
(unobserved cells). The design is ``B @ coefficients``, where the basis B has K columns: first
`pairs` (a unit column times a time column), then the cell-varying columns V, of which some are
dense and some sparse. B_t is its N rows in period t. (B, K and V are not the paper's.) A `masked`
design has V zero in the gaps.

The dummies are ``D = kron(C, s)`` on the observed cells. s is the (N,) `scale` that each unit's
rows have been multiplied by, and C is a sparse T x m *coding* of the periods that have data. Alone,
the dummies' coefficients are weighted means of the periods. Beside fixed unit effects (`within`),
whose dummies are E, the levels sum to zero, and with gaps the two kinds of effects must be solved
for together. Those normal equations are sparse, of order N + m with the units first, and their
factor has at most about ``min(N, T)^2`` further entries.

`Levels` holds the gaps and s, and derives from them C (`_coding`), the N x T matrix that is s at
the gaps (`_at_gaps`), the diagonal of E'E (`_counts`, empty without unit effects) and the
factorised normal equations (`_factor`). Its `_regress` gives ``D'B`` and ``inv(D'D) D'B``.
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

_COLUMNS = 32  # solved for at one time, since each is padded with a row for every unit


def dummies(gaps: Gaps) -> sp.csr_array:
    """Return the coding C for time effects alone: an indicator of each period that has data."""
    return sp.eye_array(gaps.n_periods, format="csr")[:, gaps.periods_seen()]


def contrasts(gaps: Gaps) -> sp.csr_array:
    """Return the coding C for time effects beside unit effects: contrasts, and last the mean.

    It is T x m, orthonormal, and zero in periods without data. They are Haar's contrasts. Each is
    between two parts of a set of periods, which are then halved in turn, so a period is in only
    about ``log2 T`` of them and the coding is sparse. The first sets the two end periods apart from
    the middle ones. The errors' precision treats all middle periods alike, so contrasts among them
    are orthogonal to a unit effect, which keeps the joint equations of the two sparse.
    """
    seen = gaps.periods_seen()
    ends_first = np.roll(seen, 1)  # the last period, the first, and then the middle ones
    # Each item is a set of periods, and how many of them are on the contrast's positive side.
    to_split = [(ends_first, min(2, len(seen) - 1))]
    rows, entries = [], []
    while to_split:
        periods, cut = to_split.pop()
        size = len(periods)
        if size > 1:
            contrast = np.where(np.arange(size) < cut, size - cut, -cut)
            rows.append(periods)
            entries.append(contrast / np.linalg.norm(contrast))
            to_split += [(half, len(half) // 2) for half in np.split(periods, [cut])]
    rows.append(seen)
    entries.append(np.full(len(seen), len(seen) ** -0.5))
    column_starts = np.cumsum([0, *map(len, rows)])
    data = np.concatenate(entries), np.concatenate(rows), column_starts
    return sp.csr_array(sp.csc_array(data, (gaps.n_periods, len(seen))))


def _varying_sums(weights: Columns, design: Design, periods: range) -> list[np.ndarray]:
    """Return ``weights' V_t`` for each of `periods`: V's weighted totals over the units.

    Time effects are estimated from such totals, and this is the part of them that reads the data.
    """
    return [weights.cross(design.varying(t)) for t in periods]


def period_sums(design: Design, weights: np.ndarray) -> np.ndarray:
    """Return weighted sums of the basis over the units of each period, gaps included, in one pass.

    `weights` is N x q. The result is q x T x K, and ``[j, t]`` is ``weights[:, j]' B_t``. With s as
    weights these are the inner products of the periods' dummies with B, which time effects need.
    """
    unit, time = design.pairs
    left = Columns(weights)
    pairs = left.cross(design.unit_columns)[:, None, unit] * design.time_columns[:, time]
    varying = np.array(design.sweep_in_threads(partial(_varying_sums, left)))
    return np.concatenate([pairs, varying.swapaxes(0, 1)], axis=2)


def _linked_periods(gaps: Gaps) -> int:
    """Count the periods that a chain of shared units joins to the first.

    Unit and time effects can be told apart only if that is all the periods with data. The set grows
    by turns: to the units observed in any of its periods, then to the periods of any such unit.
    """
    missing = gaps.incidence()
    periods = np.arange(gaps.n_periods) == 0
    while True:
        # A unit is observed in some period of the set unless it has a gap in every one of them.
        units = missing @ periods < periods.sum()
        reached = missing.T @ units < units.sum()
        if (reached == periods).all():
            return int(periods.sum())
        periods = reached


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
        """C, the T x m coding of the levels: dummies, or contrasts beside fixed unit effects.

        Those effects hold the overall mean, so that last column of `contrasts` is dropped.
        """
        return contrasts(self.gaps)[:, :-1] if self.within else dummies(self.gaps)

    @cached_property
    def _at_gaps(self) -> sp.csr_array:
        """The N x T matrix that is s at the gaps, to take them out of sums over all cells."""
        return diagonal(self.scale) @ self.gaps.incidence()

    @property
    def _counts(self) -> np.ndarray:
        """Each unit's number of observations; empty if there are no fixed unit effects.

        They are the diagonal of the unit effects' block in the normal equations.
        """
        if not self.within:
            return np.zeros(0, dtype=int)
        return self.gaps.n_periods - self.gaps.per_unit()

    @cached_property
    def _factor(self) -> Factorisation:
        """The factorised normal equations ``[E D]'[E D]``, which give the levels of any column.

        Without fixed unit effects they are just ``D'D``. Raise `ModelError` if the two kinds of
        effects cannot be told apart.
        """
        gaps, coding, scale = self.gaps, self._coding, self.scale
        observed_squares = scale @ scale - scale @ self._at_gaps  # sum of s^2, for each period
        matrix = coding.T @ diagonal(observed_squares) @ coding
        if self.within:
            linked = _linked_periods(gaps)
            if linked < len(gaps.periods_seen()):
                raise ModelError(
                    f"The time effects are collinear with the unit effects: {linked:,} periods "
                    "share no unit with the others. Fit the two sets of periods apart."
                )
            # A contrast sums to zero over all periods, so only the gaps leave anything in E'D.
            mixed = -self._at_gaps @ coding
            of_units = diagonal(self._counts.astype(float))
            matrix = sp.block_array([[of_units, mixed], [mixed.T, matrix]])
        return factorise(sp.csc_array(matrix))

    @property
    def logdet(self) -> float:
        """``log det D'D`` for an orthonormal C, after taking any unit effects out of D.

        The likelihood with the time effects integrated out needs it as a normalising constant.
        """
        return self._factor.logdet - float(np.log(self._counts).sum())

    def _regress(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Regress B on the dummies: return ``D'B`` and the coefficients ``inv(D'D) D'B``, m x K.

        The levels of a design, and what they explain of it, follow from these. Both are over the
        observed cells, and after any fixed unit effects are taken out.
        """
        design = design.masked()
        unit, time = design.pairs
        sums = period_sums(design, self.scale[:, None])[0]
        # Masking zeroes V in the gaps, but not the pairs.
        in_gaps = np.hstack([cross(self._at_gaps, part) for part in design.unit_columns.parts])
        sums[:, : design.n_pairs] -= in_gaps[:, unit] * design.time_columns[:, time]
        if self.within and len(self.gaps):
            # Take out the units' means. A contrast cancels them over all periods, so over the
            # observed cells their sum is minus that over the gaps.
            unit_means = diagonal(1 / self._counts) @ design.basis_sums()
            sums += cross(self._at_gaps, unit_means)
        right = self._coding.T @ sums
        n_effects = len(self._counts)
        solved = np.empty(right.shape)
        for start in range(0, right.shape[1], _COLUMNS):
            columns = slice(start, start + _COLUMNS)
            # With the units' means taken out, their rows of the right-hand side are zero.
            padded = np.pad(right[:, columns], ((n_effects, 0), (0, 0)))
            solved[:, columns] = self._factor.solve(padded)[n_effects:]
        return right, solved

    def explained(self, design: Design) -> np.ndarray:
        """Return ``B'D inv(D'D) D'B``: what the levels explain of B'B beyond any unit effects.

        Least squares subtracts it from B'B, which is the same as having the dummies among X.
        """
        right, solved = self._regress(design)
        return right.T @ solved

    def of(self, design: Design) -> np.ndarray:
        """Return the least squares time effects of each of a design's columns, for prediction.

        There is a row for each of the T periods, which is zero if the period has no data.
        """
        _, solved = self._regress(design)
        return self._coding @ (solved @ design.coefficients)

    def removed(self, design: Design) -> Design:
        """Return the design with the levels and any unit effects taken out of V's dense columns.

        The likelihood is the same either way, but what the effects explain would cost the inner
        products their digits. Sparse columns are left, since they would become dense.
        """
        n_dense = design.varying(0).dense.shape[1]
        _, solved = self._regress(design)
        levels = self._coding @ solved[:, design.n_pairs : design.n_pairs + n_dense]
        cell_columns = design.cell_columns.less_levels(self.scale, levels)
        design = replace(design, cell_columns=cell_columns).masked()
        return design.demeaned() if self.within else design
