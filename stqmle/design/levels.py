"""Least squares on a level for each period, without writing out the T period dummies.

Time effects, or *levels*, are usually columns of X. A long record would have too many, and then
this module takes them out of a design instead. The panel has N units and T periods, and gaps
(unobserved cells). The design is ``B @ coefficients``, where the basis B has K columns: first
`pairs` (a unit column times a time column), then the cell-varying columns V, of which some are
dense and some sparse. B_t is its N rows in period t. (B, K and V are not the paper's.) A `masked`
design has V zero in the gaps.

The dummies are ``D = kron(C, s)`` on the observed cells. s is the (N,) `scale` that each unit's
rows have been multiplied by, and C is a sparse T x m *coding* of the periods that have data, always
with orthonormal columns. For time effects alone these are indicators, and the dummies' coefficients
are weighted means of the periods. Beside fixed unit effects (`within`), whose dummies are E, the
columns of C are *contrasts*, which sum to zero, and so do the levels. With gaps the two kinds of
effects must then be solved for together. Those normal equations are sparse, of order N + m with the
units first, and their factor has at most about ``min(N, T)^2`` further entries.

`Levels` holds the gaps and s, and derives from them C (`_coding`), the N x T matrix that is s at
the gaps (`_at_gaps`), the diagonal of E'E (`_counts`, empty without unit effects) and the
factorised normal equations (`_factor`). Its `_regress` gives ``D'B`` and ``inv(D'D) D'B``, both
m x K, where D stands for what any unit effects leave of the dummies.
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
    """Return the m contrasts that code time effects beside unit effects, and last the mean.

    The result is T x (m + 1), orthonormal, and zero in periods without data. Without its last
    column, which is constant over the other periods, it is the coding C beside fixed unit effects.

    They are Haar's contrasts. Each is between two parts of a set of periods, which are then halved
    in turn, so a period is in only about ``log2 T`` of them and the coding is sparse. The first
    sets the two end periods apart from the middle ones. The errors' precision treats all middle
    periods alike, so contrasts among them are orthogonal to a unit effect, which keeps the joint
    equations of the two sparse.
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

    Time effects are estimated from such totals, and this is the task that reads the data for them.
    `weights` is N x q, usually the one column s, wrapped as `Columns` to multiply both parts of V.
    All units count, so the gaps are left out only if the design is masked.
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
    missing = gaps.incidence()  # N x T, and one at the gaps
    periods = np.arange(gaps.n_periods) == 0  # a mask of the set; the first period always has data
    while True:
        # A unit is observed in some period of the set unless it has a gap in every one of them.
        gaps_of_unit = missing @ periods
        units = gaps_of_unit < periods.sum()
        gaps_of_period = missing.T @ units
        reached = gaps_of_period < units.sum()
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
        effects cannot be told apart, which is when some period with data is not joined to the first
        by a chain of periods that share units.
        """
        gaps, coding, scale = self.gaps, self._coding, self.scale
        # Each period's sum of s^2 over its observed units: over all, less over its gaps.
        observed_squares = scale @ scale - scale @ self._at_gaps
        matrix = coding.T @ diagonal(observed_squares) @ coding
        if self.within:
            linked = _linked_periods(gaps)
            if linked < len(gaps.periods_seen()):
                raise ModelError(
                    f"The time effects are collinear with the unit effects: {linked:,} periods "
                    "share no unit with the others. Fit the two sets of periods apart."
                )
            # C's columns sum to zero over all periods, so only the gaps leave anything in E'D.
            mixed = -self._at_gaps @ coding
            of_units = diagonal(self._counts.astype(float))
            matrix = sp.block_array([[of_units, mixed], [mixed.T, matrix]])
        return factorise(sp.csc_array(matrix))

    @property
    def logdet(self) -> float:
        """``log det D'D``, after taking any unit effects out of D.

        The likelihood with the time effects integrated out needs it as a normalising constant. It
        is the log-determinant of the joint normal equations, less that of their diagonal block E'E.
        """
        return self._factor.logdet - float(np.log(self._counts).sum())

    def _regress(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Regress B on the dummies: return ``D'B`` and the coefficients ``inv(D'D) D'B``, m x K.

        The levels of a design, and what they explain of it, follow from these. Both are over the
        observed cells, and after any fixed unit effects are taken out. ``D'B`` is C' times `sums`,
        the T x K matrix whose row t adds up ``s[i] * B_t[i]`` over the units i observed then.
        """
        design = design.masked()
        unit, time = design.pairs
        # s' B_t over all N units. `period_sums` has a leading axis for several sets of weights.
        sums = period_sums(design, self.scale[:, None])[0]
        # Masking zeroes V in the gaps, but not the pairs, whose share there is subtracted.
        in_gaps = np.hstack([cross(self._at_gaps, part) for part in design.unit_columns.parts])
        sums[:, : design.n_pairs] -= in_gaps[:, unit] * design.time_columns[:, time]
        if self.within and len(self.gaps):
            # Each period must lose the sum of s * mean over its observed units: that over all
            # units, less that over its gaps. The first is the same in every period, so C's
            # contrasts cancel it, and it remains to add the second.
            # `basis_sums` is each unit's plain sum of B over its observed periods, N x K.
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
        """Return what the levels explain of B'B beyond unit effects: ``B'M D inv(D'M D) D'M B``.

        M takes out the units' means if there are fixed unit effects, and is else the identity.
        Least squares subtracts the result from ``B'M B``, which is the same as having the dummies
        among X.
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
        """Return the design with the levels taken from V's dense columns, and then any unit means.

        The likelihood is the same either way, but what the effects explain would cost the inner
        products their digits. Sparse columns keep their levels, since they would become dense, and
        so do the pairs. With fixed unit effects, `demeaned` then centres each unit's rows of all
        columns. `design` need not be masked, and the result is.
        """
        n_dense = design.varying(0).dense.shape[1]
        _, solved = self._regress(design)
        # C turns the m coefficients of each dense column into its T levels.
        levels = self._coding @ solved[:, design.n_pairs : design.n_pairs + n_dense]
        # V_t loses outer(s, levels[t]).
        cell_columns = design.cell_columns.less_levels(self.scale, levels)
        design = replace(design, cell_columns=cell_columns).masked()
        return design.demeaned() if self.within else design
