"""Runs of consecutive gaps in a unit, and the AR(1) that bridges each.

A run is a step from one observation of a unit to its next. On unevenly spaced dates, so is every
step between adjacent periods whose interval is not 1: a run without gaps. The step from before a
unit's first observation, or beyond its last, is infinite. `stqmle.core.process` has the AR(1).

The rows of a design beside its gaps, which are all of the data that a run of gaps involves.

A row is first *halved*: a one, the time halves, and the columns that vary over cells. Sums of a
unit's rows can be taken in that form, which is narrow. Multiplying by the unit halves comes last.

The errors in the fitted gap values and effects, without a factorisation.

A unit's fitted error is off by a bridge, which is zero where the unit is observed, and by a share
of the error in its effect: all of it where it is observed, and less the deeper into a run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.latent_values import Loadings, Posterior
from stqmle.core.process import decay
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.columns import Columns, Sums


def _rounded(intervals: np.ndarray) -> np.ndarray:
    """Round to 12 digits, so that equal intervals stay equal after the subtraction of times."""
    mantissa, exponent = np.frexp(intervals)
    return np.ldexp(np.round(mantissa * 2.0**40) / 2.0**40, exponent)


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of a panel's gaps.

    Attributes
    ----------
    gaps : Gaps
    of_gap : ndarray
        The run of each gap.
    unit, before, after : ndarray
        Each run's unit, and the observed periods on either side: -T or 2T if there is none.
    times : ndarray or None
        The (T,) times of the periods, if they are unevenly spaced.
    """

    gaps: Gaps
    of_gap: np.ndarray
    unit: np.ndarray
    before: np.ndarray
    after: np.ndarray
    times: np.ndarray | None

    @classmethod
    def of(cls, gaps: Gaps, times: np.ndarray | None) -> Runs:
        """Find the runs of gaps in the order in which they begin, and then those without gaps."""
        end, most = gaps.n_periods, len(gaps) if times is None else gaps.n_units * gaps.n_periods
        kind = np.int32 if most < 2**30 else np.int64
        of_gap, unit, before, after = (np.empty(len(gaps), dtype=kind) for _ in range(4))
        latest, current, count = np.full(gaps.n_units, -2), np.zeros(gaps.n_units, dtype=kind), 0
        for t in np.flatnonzero(gaps.per_period()).tolist():
            units = gaps.units(t)
            new = units[latest[units] < t - 1]
            ids = np.arange(count, count := count + len(new))
            current[new], unit[ids], before[ids] = ids, new, t - 1 if t else -end
            of_gap[gaps.span(t)], latest[units] = current[units], t
            after[current[units]] = t + 1 if t + 1 < end else 2 * end
        found = [np.array([unit[:count], before[:count], after[:count]])]
        for t in [] if times is None else np.flatnonzero(_rounded(np.diff(times)) != 1).tolist():
            units = np.flatnonzero(gaps.observed(t) & gaps.observed(t + 1))
            found.append(np.array(np.broadcast_arrays(units, t, t + 1), dtype=kind))
        unit, before, after = np.hstack(found)
        return cls(gaps, of_gap, unit, before, after, times)

    @cached_property
    def _clock(self) -> np.ndarray:
        times = np.arange(self.gaps.n_periods) if self.times is None else self.times
        return np.concatenate([[-np.inf], times, [np.inf]])

    def elapsed(self, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        """Return the time between periods; it is infinite if either is outside the panel."""
        return self._clock.take(stop + 1, mode="clip") - self._clock.take(start + 1, mode="clip")

    def steps(self) -> np.ndarray:
        """Return the length of the step across each run."""
        found = self.elapsed(self.before, self.after)
        return found if self.times is None else _rounded(found)


@dataclass(frozen=True, eq=False)
class Bridges:
    """The errors in the gaps, given those observed, at one gamma. Variances are over sigma2."""

    runs: Runs
    gamma: float

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Hold r and v for even steps of 1, 2, ..., T - 1 periods, and then for an infinite one."""
        return decay(self.gamma, np.append(np.arange(1, self.runs.gaps.n_periods), np.inf))

    def over(self, start: np.ndarray | int, stop: np.ndarray | int) -> tuple[np.ndarray, ...]:
        """Return the share r that is kept, and the variance v that is gained, between periods."""
        if self.runs.times is not None:
            return decay(self.gamma, self.runs.elapsed(start, stop))
        at = stop - start - 1
        return tuple(each.take(at, mode="clip") for each in self._tables)

    def _between(
        self, before: np.ndarray | int, t: int, after: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        (since, first), (until, second) = self.over(before, t), self.over(t, after)
        whole = second + until**2 * first
        return since * second / whole, until * first / whole, first * second / whole

    def at(self, t: int, run: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return the weights of the errors before and after each gap of `t`, and its variance.

        Given the `run` of some of those gaps, return only theirs.
        """
        run = self.runs.of_gap[self.runs.gaps.span(t)] if run is None else run
        return self._between(self.runs.before[run], t, self.runs.after[run])

    def transition(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight of period ``t - 1`` in each gap of `t`, and the variance given it."""
        gaps = self.runs.gaps
        after = self.runs.after[self.runs.of_gap[gaps.span(t)]]
        weight, _, variance = self._between(t - 1 if t else -gaps.n_periods, t, after)
        return weight, variance


_NUMBERS = 1_000_000  # in the rows that are formed at one time


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Return some rows."""
    sparse = None if columns.sparse is None else columns.sparse[rows]
    return Columns(columns.dense.take(rows, axis=0), sparse)


def stacked(blocks: Sequence[Columns]) -> Columns:
    """Put blocks of rows one below another."""
    sparse = [each.sparse for each in blocks if each.sparse is not None]
    dense = np.vstack([each.dense for each in blocks])
    return Columns(dense, sp.csr_array(sp.vstack(sparse, format="csr")) if sparse else None)


def factored_rows(halves: np.ndarray, varying: Columns) -> Columns:
    """Return halved rows, given their two parts."""
    return Columns(np.hstack([halves, varying.dense]), varying.sparse)


@dataclass(frozen=True, eq=False)
class FactoredBasis:
    """How halved rows become rows of a basis, without the columns that the design does not use.

    Attributes
    ----------
    times : ndarray
        A one and the time halves in each period, and then a row of zeros for any other.
    dense, sparse : ndarray, csr_array
        The unit halves of the pairs: each dense one once, and a sparse column for each pair.
    dense_pairs, sparse_times : ndarray
        The columns of `dense` and of `times` in each dense pair; that of `times` in a sparse one.
    coefficients : ndarray
        The design's columns are ``whole(...) @ coefficients``.
    """

    times: np.ndarray
    dense: np.ndarray
    sparse: sp.csr_array | None
    dense_pairs: np.ndarray
    sparse_times: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, design: Design) -> FactoredBasis:
        """Return those of a design."""
        (unit, time), units, n = design.pairs, design.unit_columns, design.n_pairs
        live = design.coefficients[:n].any(axis=1) & design.time_columns[:, time].any(axis=0)
        used, split = np.unique(time[live]), units.dense.shape[1]
        dense, sparse = (np.flatnonzero(live & each) for each in (unit < split, unit >= split))
        column: np.ndarray = 1 + used.searchsorted(np.asarray(time))
        varying = np.arange(n, len(design.coefficients))
        times = np.column_stack([np.ones(design.n_periods), design.time_columns[:, used]])
        kept, at = np.unique(unit[dense], return_inverse=True)
        return cls(
            np.pad(times, ((0, 1), (0, 0))),
            np.ascontiguousarray(units.dense[:, kept]),
            None
            if units.sparse is None or not len(sparse)
            else units.sparse[:, unit[sparse] - split],
            np.array([at, column[dense]]),
            column[sparse],
            design.coefficients[np.concatenate([dense, varying, sparse])],
        )

    def at(self, periods: np.ndarray) -> np.ndarray:
        """Return rows of `times`; zeros for a period outside the panel."""
        return self.times.take(np.where(periods < 0, len(self.times), periods), 0, mode="clip")

    def expand(self, halved: Columns, units: np.ndarray | None = None) -> Columns:
        """Return rows of the basis, given them halved and their units: by default, all in order."""
        dense = self.dense if units is None else self.dense.take(units, axis=0)
        dense = dense[:, self.dense_pairs[0]] * halved.dense[:, self.dense_pairs[1]]
        if (pairs := self.sparse) is not None:
            pairs = pairs if units is None else pairs[units]
            starts = np.arange(len(dense)) * halved.dense.shape[1]
            at = starts.repeat(np.diff(pairs.indptr)) + self.sparse_times.take(pairs.indices)
            data = pairs.data * halved.dense.take(at)
            pairs = sp.csr_array((data, pairs.indices, pairs.indptr), pairs.shape)
        return Columns.join([dense, halved.dense[:, self.times.shape[1] :]], [halved.sparse, pairs])

    def to_design(self, product: np.ndarray) -> np.ndarray:
        """Return the symmetric part of a product of rows of the basis, for the design's columns."""
        found = self.coefficients.T @ product @ self.coefficients
        return (found + found.T) / 2


def _read_periods(uneven: bool, with_sums: bool, design: Design, periods: range) -> Sums:
    """Return the cells beside runs with their rows, and the sums that `RowsBesideGaps` keeps."""
    gaps, last, found = design.gaps, design.n_periods - 1, []
    sums: list[Columns] = []
    for t in periods:
        near = np.full(gaps.n_units, uneven)
        near[gaps.units(t - 1)] = near[gaps.units(t + 1)] = True
        near[gaps.units(t)] = False
        if not (with_sums or near.any() or t == 0):
            continue
        varying, units = design.varying(t), np.flatnonzero(near)
        found.append((t * gaps.n_units + units, take(varying, units)))
        if with_sums:
            sums = sums or [varying.scaled(np.zeros(gaps.n_units))] * 2
            sums = [sums[0] + varying, sums[1] + varying if t in (0, last) else sums[1]]
    return Sums((found, *sums))


@dataclass(frozen=True, eq=False)
class RowsBesideGaps:
    """What one pass keeps of a masked design: one whose cell-varying columns are zero in gaps.

    Attributes
    ----------
    runs : Runs
    halves : FactoredBasis
    varying : Columns
        The cell-varying columns beside the gaps (on uneven dates, of every observation), and then
        a row of zeros.
    before, after : ndarray
        Each run's rows in `varying`.
    """

    runs: Runs
    basis: FactoredBasis
    varying: Columns
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def gather(
        cls, design: Design, times: np.ndarray | None, with_sums: bool
    ) -> tuple[RowsBesideGaps, list[Columns]]:
        """Read a design.

        `with_sums`, also return each unit's halved rows summed over its observed periods, and
        over those of them that are the panel's first or last.
        """
        gaps, runs = design.gaps, Runs.of(design.gaps, times)
        found, *sums = design.sweep(partial(_read_periods, times is not None, with_sums))
        cells, blocks = np.concatenate([each for each, _ in found]), [each for _, each in found]
        varying = stacked([*blocks, blocks[0].lagged(sp.csr_array((1, len(blocks[0].dense))))])
        halves, rows = FactoredBasis.of(design), []
        del found, blocks
        for periods in (runs.before, runs.after):
            at = cells.searchsorted(periods.astype(np.int64) * gaps.n_units + runs.unit)
            rows.append(np.where(periods < 0, len(cells), at).astype(periods.dtype))
        if with_sums:
            lost, table, ends = gaps.incidence(), halves.times[:-1], [0, gaps.n_periods - 1]
            sums = [
                factored_rows(table.sum(axis=0) - lost @ table, sums[0]),
                factored_rows(table[ends].sum(axis=0) - lost[:, ends] @ table[ends], sums[1]),
            ]
        return cls(runs, halves, varying, *rows), sums

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut some rows into portions that may be formed whole."""
        halves = self.basis
        width = halves.times.shape[1] + halves.dense_pairs.shape[1] + self.varying.dense.shape[1]
        width += 0 if halves.sparse is None else halves.sparse.nnz // len(halves.dense)
        size = max(1, _NUMBERS // width)
        return (slice(at, at + size) for at in range(0, count, size))

    def factored(self, periods: np.ndarray, rows: np.ndarray | None = None) -> Columns:
        """Return halved rows, given their periods and rows of `varying`; without those, of gaps."""
        rows = np.full(len(periods), len(self.varying.dense) - 1) if rows is None else rows
        return factored_rows(self.basis.at(periods), take(self.varying, rows))

    def sides(self, run: np.ndarray | slice) -> tuple[Columns, Columns]:
        """Return the halved rows before and after some runs; zeros where there is none."""
        before = self.factored(self.runs.before[run], self.before[run])
        return before, self.factored(self.runs.after[run], self.after[run])


class SerialPosterior(Posterior):
    """The `Posterior` of independent units, given the variance of each effect (0 for none)."""

    def __init__(
        self,
        loadings: Loadings,
        factorise: Callable[[], Factorisation],
        bridges: Bridges,
        effects: np.ndarray,
    ) -> None:
        super().__init__(loadings, factorise)
        self._bridges, self._effects, self._gaps = bridges, effects, loadings.gaps

    def _period(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's share of its effect's error in period `t`, and its bridge variance."""
        share, variance = np.ones(self._gaps.n_units), np.zeros(self._gaps.n_units)
        units = self._gaps.units(t)
        before, after, variance[units] = self._bridges.at(t)
        share[units] = before + after
        return share, variance

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each unit's effect, and of each gap value."""
        gaps, fill = self._gaps, np.empty(len(self._gaps))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            before, after, variance = self._bridges.at(t)
            fill[gaps.span(t)] = variance + (1 - before - after) ** 2 * self._effects[gaps.units(t)]
        return self._effects, fill

    def apply_covariance(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``, for panels shaped (N, T, draws)."""
        periods, found = range(self._gaps.n_periods), np.zeros(panels.shape)
        carried = np.zeros(panels[:, 0].shape)
        for t in reversed(periods):
            units, (weight, variance) = self._gaps.units(t), self._bridges.transition(t)
            total = panels[units, t] + carried[units]
            found[units, t], carried[:] = variance[:, None] * total, 0.0
            carried[units] = weight[:, None] * total
        for t in periods[1:]:
            units = self._gaps.units(t)
            found[units, t] += self._bridges.transition(t)[0][:, None] * found[units, t - 1]
        shares = np.column_stack([self._period(t)[0] for t in periods])
        effects = self._effects[:, None] * np.einsum("it,itd->id", shares, panels)
        return found + shares[:, :, None] * effects[:, None]

    def forecast_variances(self, intervals: np.ndarray) -> np.ndarray:
        """Return the intervals x N variances that these errors add to forecasts so far ahead."""
        share, variance = self._period(self._gaps.n_periods - 1)
        kept = self._bridges.gamma ** intervals[:, None]
        return kept**2 * variance + (1 - kept * share) ** 2 * self._effects

    def innovation_covariances(self) -> np.ndarray:
        """Return two sums over units, for each period after the first.

        They are the covariance of the innovation's error with that of the error before it, and
        the variance of the innovation's error.
        """
        found, (old_share, old) = [], self._period(0)
        for t in range(1, self._gaps.n_periods):
            (share, variance), (r, gained) = self._period(t), self._bridges.over(t - 1, t)
            linked, moved = (
                self._bridges.transition(t)[0] @ old[self._gaps.units(t)],
                share - r * old_share,
            )
            mixed = linked - r * old.sum() + self._effects @ (moved * old_share)
            own = variance.sum() - 2 * r * linked + r**2 * old.sum()
            found.append((mixed / np.sqrt(gained), (own + self._effects @ moved**2) / gained))
            old_share, old = share, variance
        return np.array(found)
