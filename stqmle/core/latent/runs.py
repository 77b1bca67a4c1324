"""Runs of gaps in a model without W: where they lie, the data beside them, and what bridges them.

Without W each of the N units is its own AR(1) over the T periods. Over a time d its error is
multiplied by ``r = gamma**d``, and gains an independent part with the variance
``v = (1 - r^2) / (1 - gamma^2)``. All variances here are over sigma2. `stqmle.core.latent.serial`
builds the likelihood from what this module describes.

A *gap* is an unobserved cell, and cell ``t * N + i`` is unit i in period t. `gaps` lists them in
that order: ``gaps.units(t)`` are the units with a gap in period t, and ``gaps.span(t)`` the
positions of those gaps in the list. Dates are *uneven* if the periods are not equally spaced. Their
`times` are then given, in multiples of the median interval; otherwise `times` is None.

**Runs.** A *run* is a step from one observation of a unit to its next that is not an ordinary step
of one period: a stretch of consecutive gaps, or on uneven dates also a step without gaps whose
interval is not 1. `Runs` lists each run's `unit`, the observed periods `before` and `after` it, and
the run `of_gap` that each gap lies in. A run at the start or the end of the panel is infinitely
long, and has -T or 2T for the period that it lacks.

**The data beside them.** By the Markov property a run involves only the rows just before and after
it. The design is ``B C``, for a basis B and small coefficients C. B has *pairs*, each a unit column
times a time column, and cell-varying columns V, which are zero in the gaps. (B and V are not the
paper's.) A *factored row* leaves the unit columns out: it is ``[1, time columns, V]``. It is
narrow, and rows of one unit can be combined in that form, with the leading 1 then holding the sum
of their weights. Rows are held as `Columns`, a matrix with a `dense` and perhaps a `sparse` part.

- `FactoredBasis` *expands* factored rows into rows of B, by multiplying the unit columns in. Its
  `times` is the table of ``[1, time columns]`` in each period, with a last row of zeros. A pair is
  dense or sparse as its unit column is stored. `dense_units` has N rows and each dense unit column
  once, and the two rows of `dense_pairs` are each dense pair's column in it and in `times`.
  `sparse_units` has N rows and a column for each sparse pair, repeated if pairs share it, and
  `sparse_times` is each such pair's column in `times`.
- `RowsBesideGaps` keeps from one pass the rows of V that runs need, as `varying`, again with a last
  row of zeros. Its `before` and `after` are each run's two positions in that table.

**Bridges.** Given the errors a and b on either side of a run, those inside it are an *AR(1)
bridge*: each is a weighted sum of a and b, plus noise that is independent of all that is observed.
`Bridges` has those weights and the noise's variance at one gamma (`at`). The noise is itself a
Markov chain: in each gap it is a weight times the previous period's noise, plus an independent new
part. ``Bridges.transition(t)`` gives that weight and the new part's variance, for period t's gaps.

With unit effects, a and b are known only as well as the unit's effect is. So what the fit misses of
the AR(1) error in a cell is the bridge's noise, plus a *share* of the error in the effect. Where
the unit is observed there is no noise and the share is 1; in a gap it is the sum of the bridge's
two weights. `SerialPosterior` holds the bridges and the variances of the effects' errors. From them
it gets the variances of filled gaps and of forecasts, with no factorisation.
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

BATCH_NUMBERS = 1_000_000
"""About how many numbers the rows that are expanded at one time may hold."""


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of a panel.

    Attributes
    ----------
    gaps : Gaps
        The unobserved cells.
    of_gap : ndarray
        The run that each gap lies in.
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
        """Return all the runs of a panel with these `gaps`, and these `times` if they are uneven.

        The runs of gaps come first, in the order in which they begin. Then, for each interval that
        is not 1, comes a run for every unit that is observed at both its ends.
        """
        most_runs = len(gaps) if times is None else gaps.n_units * gaps.n_periods
        dtype = np.int32 if most_runs < 2**30 else np.int64
        of_gap, table = _runs_of_gaps(gaps, dtype)
        tables = [table]
        if times is not None:
            for t in np.flatnonzero(_rounded(np.diff(times)) != 1).tolist():
                units = np.flatnonzero(gaps.observed(t) & gaps.observed(t + 1))
                unit_before_after = np.broadcast_arrays(units, t, t + 1)
                tables.append(np.array(unit_before_after, dtype=dtype))
        unit, before, after = np.hstack(tables)
        return cls(gaps, of_gap, unit, before, after, times)

    @cached_property
    def _padded_times(self) -> np.ndarray:
        """The T periods' times, between -inf and inf, which stand for periods outside the panel.

        A run that reaches an end of the panel thereby gets an infinite length, with no special
        case.
        """
        times = np.arange(self.gaps.n_periods) if self.times is None else self.times
        return np.concatenate([[-np.inf], times, [np.inf]])

    def elapsed(self, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        """Return the time d from the periods `start` to the periods `stop`, for ``r = gamma**d``.

        It is infinite if either is outside the panel: the index is then clipped to an end of the
        padded times, which is infinite.
        """
        times = self._padded_times
        return times.take(stop + 1, mode="clip") - times.take(start + 1, mode="clip")

    def lengths(self) -> np.ndarray:
        """Return each run's length d: the time between the observations on its two sides.

        Runs of equal length share their weights in the likelihood, so uneven times are rounded.
        """
        lengths = self.elapsed(self.before, self.after)
        return lengths if self.times is None else _rounded(lengths)


def _runs_of_gaps(gaps: Gaps, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """Find each unit's stretches of consecutive gaps, numbered in the order in which they begin.

    Return the run of each gap, and a 3 x runs table of each run's unit and the observed periods
    before and after it. Those are -T and 2T for a run that reaches an end of the panel.
    """
    n_periods = gaps.n_periods
    of_gap: np.ndarray = np.empty(len(gaps), dtype=dtype)
    table: np.ndarray = np.empty((3, len(gaps)), dtype=dtype)
    unit, before, after = table  # views, so writing to them fills the table
    latest_gap = np.full(gaps.n_units, -2)  # the period of each unit's latest gap
    current_run: np.ndarray = np.zeros(gaps.n_units, dtype=dtype)
    n_runs = 0
    for t in np.flatnonzero(gaps.per_period()).tolist():
        units = gaps.units(t)
        starting = units[latest_gap[units] < t - 1]
        new_runs = np.arange(n_runs, n_runs + len(starting))
        n_runs += len(starting)
        current_run[starting] = new_runs
        unit[new_runs] = starting
        before[new_runs] = t - 1 if t else -n_periods

        of_gap[gaps.span(t)] = current_run[units]
        after[current_run[units]] = t + 1 if t + 1 < n_periods else 2 * n_periods
        latest_gap[units] = t
    return of_gap, table[:, :n_runs]


def _rounded(intervals: np.ndarray) -> np.ndarray:
    """Round to 40 bits (12 digits), so that equal intervals stay equal after subtracting times.

    Runs are grouped by their exact length, and an interval of exactly 1 is no run.
    """
    mantissa, exponent = np.frexp(intervals)
    return np.ldexp(np.round(mantissa * 2.0**40) / 2.0**40, exponent)


# The data beside the runs.


@dataclass(frozen=True, eq=False)
class FactoredBasis:
    """What expands factored rows into rows of B, without the pairs that the design does not use.

    Attributes
    ----------
    times : ndarray
        The ``[1, time columns]`` of each of the T periods, and then a row of zeros.
    dense_units : ndarray
        The dense unit columns, each once, with N rows.
    sparse_units : csr_array or None
        The unit column of each pair that has a sparse one.
    dense_pairs : ndarray
        Two rows: each dense pair's column of `dense_units`, and its column of `times`.
    sparse_times : ndarray
        Each sparse pair's column of `times`.
    coefficients : ndarray
        C, with its rows in the order of an expanded row: dense pairs, V, and sparse pairs.
    """

    times: np.ndarray
    dense_units: np.ndarray
    sparse_units: sp.csr_array | None
    dense_pairs: np.ndarray
    sparse_times: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, design: Design) -> FactoredBasis:
        """Return the unit and time columns of a design's pairs, laid out to expand factored rows.

        A pair is dropped if it has no coefficient, or if its time column is zero, as a constant one
        is once each unit's mean has been subtracted. The rest are sorted into dense and sparse. A
        dense pair keeps the positions of its unit column and its time column among those retained.
        A sparse pair gets a copy of its unit column, and keeps only its time column's position. An
        expanded row has the dense pairs, V, and then the sparse pairs, so C's rows take that order.
        """
        unit_of_pair, time_of_pair = design.pairs
        units, time_columns = design.unit_columns, design.time_columns
        has_coefficient = design.coefficients[: design.n_pairs].any(axis=1)
        is_used = has_coefficient & time_columns[:, time_of_pair].any(axis=0)
        n_dense = units.dense.shape[1]
        dense = np.flatnonzero(is_used & (unit_of_pair < n_dense))
        sparse = np.flatnonzero(is_used & (unit_of_pair >= n_dense))
        varying = np.arange(design.n_pairs, len(design.coefficients))

        used_times = np.unique(time_of_pair[is_used])
        times = np.column_stack([np.ones(design.n_periods), time_columns[:, used_times]])
        time_position: np.ndarray = 1 + used_times.searchsorted(np.asarray(time_of_pair))

        used_units, unit_position = np.unique(unit_of_pair[dense], return_inverse=True)
        sparse_units = None
        if units.sparse is not None and len(sparse):
            sparse_units = units.sparse[:, unit_of_pair[sparse] - n_dense]
        return cls(
            times=np.pad(times, ((0, 1), (0, 0))),
            dense_units=np.ascontiguousarray(units.dense[:, used_units]),
            sparse_units=sparse_units,
            dense_pairs=np.array([unit_position, time_position[dense]]),
            sparse_times=time_position[sparse],
            coefficients=design.coefficients[np.concatenate([dense, varying, sparse])],
        )

    @property
    def width(self) -> int:
        """The number of columns of the basis B, which is the order of the runs' moment matrices.

        It is the number of rows of `coefficients`, the C in ``Z = B C``. Only the products of a
        unit column and a time column that some column of Z needs are kept in B, beside V.
        """
        return len(self.coefficients)

    def time_rows(self, periods: np.ndarray) -> np.ndarray:
        """Return ``[1, time columns]`` in each of `periods`; zeros for one outside the panel.

        That is the first part of a factored row. The zeros are the missing side of an infinite run.
        """
        # Any position past the table's end is clipped to its last row, the zeros.
        positions = np.where(periods < 0, len(self.times), periods)
        return self.times.take(positions, axis=0, mode="clip")

    def expand(self, factored: Columns, units: np.ndarray | None = None) -> Columns:
        """Return the rows of B that some `factored` rows stand for, given the unit of each.

        Each pair's entry is its unit column at that unit, times the row's entry for its time
        column, and V is copied. By default there is one row for each of the N units, in order. The
        likelihood's cross-products are taken of these rows. Pairs whose unit column is dense are
        formed first, and then those whose unit column is sparse, such as a region's dummy.
        """
        unit_position, time_position = self.dense_pairs
        dense_units = self.dense_units if units is None else self.dense_units.take(units, axis=0)
        dense_entries = dense_units[:, unit_position] * factored.dense[:, time_position]
        dense_varying = factored.dense[:, self.times.shape[1] :]

        sparse_entries = None
        if self.sparse_units is not None:
            rows = self.sparse_units if units is None else self.sparse_units[units]
            # A stored entry (i, j) of `rows` is multiplied by factored.dense[i, sparse_times[j]].
            # That is looked up by its position in the flattened array, which is faster.
            row_starts = np.arange(len(dense_entries)) * factored.dense.shape[1]
            entries_per_row = np.diff(rows.indptr)
            positions = row_starts.repeat(entries_per_row) + self.sparse_times.take(rows.indices)
            data = rows.data * factored.dense.take(positions)
            sparse_entries = sp.csr_array((data, rows.indices, rows.indptr), rows.shape)
        return Columns.join([dense_entries, dense_varying], [factored.sparse, sparse_entries])

    def to_design(self, product: np.ndarray) -> np.ndarray:
        """Turn products of B's columns into the design's: ``C' product C``, made symmetric.

        Sums over runs are formed in B's columns, and the likelihood needs them in the design's.
        """
        of_design = self.coefficients.T @ product @ self.coefficients
        return (of_design + of_design.T) / 2


@dataclass(frozen=True, eq=False)
class RowsBesideGaps:
    """The rows of a design on either side of each run.

    Attributes
    ----------
    runs : Runs
        The runs.
    basis : FactoredBasis
        The design's unit and time columns.
    varying : Columns
        V in the observed cells beside a gap (on uneven dates, in all), and then a row of zeros.
    before, after : ndarray
        The row of `varying` on each side of each run; the row of zeros if there is none.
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
        """Read a design once, and return the rows beside its runs, and a list of sums.

        The likelihood needs nothing else of the data to allow for gaps, at any gamma. `times` is
        given if the dates are uneven. The list is empty unless `with_sums`, which unit effects
        need. It then has two sets of N factored rows: each unit's sum over its observed periods,
        and its sum over those of them that are the panel's first or last.
        """
        gaps = design.gaps
        runs, basis = Runs.of(gaps, times), FactoredBasis.of(design)
        # The pass gives a list of (cells beside runs, their rows of V) for the periods that it
        # read, and then, if they were asked for, the two sums of V for each unit.
        by_period, *sums = design.sweep(partial(_read_periods, times is not None, with_sums))
        cells = np.concatenate([period_cells for period_cells, _ in by_period])
        blocks = [rows for _, rows in by_period]
        n_dense, sparse = blocks[0].dense.shape[1], blocks[0].sparse
        sparse_zeros = None if sparse is None else sp.csr_array((1, sparse.shape[1]))
        zeros = Columns(np.zeros((1, n_dense)), sparse_zeros)
        varying = stacked([*blocks, zeros])
        del by_period, blocks, sparse

        sides = []
        for periods in (runs.before, runs.after):
            # A period after the panel's end sorts after every cell, and so finds the zeros too.
            rows = cells.searchsorted(periods.astype(np.int64) * gaps.n_units + runs.unit)
            sides.append(np.where(periods < 0, len(cells), rows).astype(periods.dtype))

        if with_sums:
            # The pass has summed V. The time columns' sums are over all periods, less the gaps.
            is_gap = gaps.incidence()  # N x T
            time_rows = basis.times[:-1]
            ends = [0, gaps.n_periods - 1]
            over_all = time_rows.sum(axis=0) - is_gap @ time_rows
            over_ends = time_rows[ends].sum(axis=0) - is_gap[:, ends] @ time_rows[ends]
            sums = [factored_rows(over_all, sums[0]), factored_rows(over_ends, sums[1])]
        return cls(runs, basis, varying, *sides), sums

    @property
    def zero_row(self) -> int:
        """The position of the stored row of V that is all zeros, which stands for any gap's V."""
        return len(self.varying.dense) - 1

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut `count` rows into slices, each of about a million numbers once it is expanded.

        That bounds the memory of a sum over runs or gaps, however many there are. A row is counted
        as its dense columns, plus a unit's average number of entries in the sparse pairs.
        """
        basis = self.basis
        width = basis.times.shape[1] + basis.dense_pairs.shape[1] + self.varying.dense.shape[1]
        if basis.sparse_units is not None:
            n_units = len(basis.dense_units)
            width += basis.sparse_units.nnz // n_units
        size = max(1, BATCH_NUMBERS // width)
        return (slice(start, start + size) for start in range(0, count, size))

    def factored(self, periods: np.ndarray, rows: np.ndarray | None = None) -> Columns:
        """Return the factored rows of some cells, given their `periods` and `rows` of `varying`.

        Without `rows` the cells are gaps, where V is zero. The sums over runs and gaps get their
        data in this way, without reading the design again.
        """
        if rows is None:
            rows = np.full(len(periods), self.zero_row)
        return factored_rows(self.basis.time_rows(periods), _take_rows(self.varying, rows))

    def sides(self, run: np.ndarray | slice) -> tuple[Columns, Columns]:
        """Return the factored rows just before and just after some runs; zeros if there is none.

        A run's term of the likelihood, and the predictions in its gaps, depend on only these two.
        """
        before = self.factored(self.runs.before[run], self.before[run])
        after = self.factored(self.runs.after[run], self.after[run])
        return before, after


def _read_periods(uneven: bool, with_sums: bool, design: Design, periods: range) -> Sums:
    """Return what some `periods` hold of the rows beside runs: one part of the pass over the data.

    The result is a tuple, and the parts' tuples are joined by adding them item by item. Its first
    item lists, for each period that was read, the cells that are observed and next to a gap in time
    (on `uneven` dates, all that are observed), with their rows of V. If `with_sums`, two more items
    follow, for the unit effects: each unit's V summed over these periods, and over those of them
    that are the panel's first or last. A period that has nothing to give is not read, except for
    the panel's first, which shows what columns V has.
    """
    gaps, last = design.gaps, design.n_periods - 1
    by_period = []
    sums: list[Columns] = []
    for t in periods:
        is_beside = np.full(gaps.n_units, uneven)
        is_beside[gaps.units(t - 1)] = True
        is_beside[gaps.units(t + 1)] = True
        is_beside[gaps.units(t)] = False
        if not (with_sums or is_beside.any() or t == 0):
            continue
        varying, units = design.varying(t), np.flatnonzero(is_beside)
        by_period.append((t * gaps.n_units + units, _take_rows(varying, units)))
        if with_sums:
            if not sums:
                zeros = varying.scaled(np.zeros(gaps.n_units))
                sums = [zeros, zeros]
            sums[0] = sums[0] + varying
            if t in (0, last):
                sums[1] = sums[1] + varying
    return Sums((by_period, *sums))


def factored_rows(time_rows: np.ndarray, varying: Columns) -> Columns:
    """Return the factored rows ``[1, time columns, V]``, by putting `time_rows` beside V's rows.

    `time_rows` has the leading 1 and the time columns, or weighted sums of those.
    """
    return Columns(np.hstack([time_rows, varying.dense]), varying.sparse)


def _take_rows(columns: Columns, rows: np.ndarray) -> Columns:
    """Return some `rows`, which may repeat, of a matrix that has a dense and a sparse part.

    It picks out the rows of V that lie beside runs.
    """
    sparse = None if columns.sparse is None else columns.sparse[rows]
    return Columns(columns.dense.take(rows, axis=0), sparse)


def stacked(blocks: Sequence[Columns]) -> Columns:
    """Return `blocks` of rows one below another, with their dense and sparse parts kept apart.

    Rows that were gathered a period or a chunk at a time thereby become one table.
    """
    dense = np.vstack([block.dense for block in blocks])
    sparse = [block.sparse for block in blocks if block.sparse is not None]
    return Columns(dense, sp.csr_array(sp.vstack(sparse, format="csr")) if sparse else None)


# The errors inside the runs.


@dataclass(frozen=True, eq=False)
class Bridges:
    """The distribution of the AR(1) errors in the gaps, given those observed, at one gamma."""

    runs: Runs
    gamma: float

    @cached_property
    def _decay_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Tables of r and v for steps of 1, 2, ..., T - 1 periods, and then an infinite one.

        On even dates every step is one of these, so a look-up saves taking powers at each gap.
        """
        return decay(self.gamma, np.append(np.arange(1, self.runs.gaps.n_periods), np.inf))

    def decay(self, start: np.ndarray | int, stop: np.ndarray | int) -> tuple[np.ndarray, ...]:
        """Return r and v for the steps from the periods `start` to the later periods `stop`.

        A bridge's weights and variance are made of these. If `start` or `stop` is outside the
        panel, r is 0 and v is the stationary variance. On even dates they are looked up by the
        number of periods, and a step from -T or to 2T is clipped to the tables' infinite one.
        """
        if self.runs.times is not None:
            return decay(self.gamma, self.runs.elapsed(start, stop))
        position = stop - start - 1
        return tuple(table.take(position, mode="clip") for table in self._decay_tables)

    def _between(
        self, before: np.ndarray | int, t: int, after: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return how the error in period `t` depends on those in the periods `before` and `after`.

        The result is their two weights in its conditional mean, and its conditional variance. With
        r1 and v1 for the step up to `t`, and r2 and v2 for the step on from it, these are
        ``r1 v2``, ``r2 v1`` and ``v1 v2``, each over the whole step's variance ``v2 + r2^2 v1``.
        """
        r1, v1 = self.decay(before, t)
        r2, v2 = self.decay(t, after)
        whole = v2 + r2**2 * v1
        return r1 * v2 / whole, r2 * v1 / whole, v1 * v2 / whole

    def at(self, t: int, run: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return the bridge at each gap of period `t`: two weights, and the noise's variance.

        The weights are those of the observed errors before and after the gap's run, in the best
        prediction of its error. Given the `run` of only some of those gaps, return only theirs.
        """
        if run is None:
            run = self.runs.of_gap[self.runs.gaps.span(t)]
        return self._between(self.runs.before[run], t, self.runs.after[run])

    def transition(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return how the bridge's noise at each gap of period `t` follows from the period before.

        A bridge is a Markov chain: its noise is a weight times that of ``t - 1`` (which is zero if
        the unit was observed then), plus an independent part. Return the weight and that part's
        variance, from which covariances between gaps follow by recursion.
        """
        gaps = self.runs.gaps
        after = self.runs.after[self.runs.of_gap[gaps.span(t)]]
        weight, _, variance = self._between(t - 1 if t else -gaps.n_periods, t, after)
        return weight, variance


class SerialPosterior(Posterior):
    """The errors in the fitted gap values and effects of independent units, in closed form."""

    def __init__(
        self,
        loadings: Loadings,
        factorise: Callable[[], Factorisation],
        bridges: Bridges,
        effect_variances: np.ndarray,
    ) -> None:
        """Hold the `bridges` and the N effects' error variances, which are zero without effects.

        The parent class serves whatever has no closed form here, such as random draws of the
        errors. It needs `loadings`, which lists the gaps and effects, and a function to `factorise`
        their joint precision.
        """
        super().__init__(loadings, factorise)
        self._gaps, self._bridges = loadings.gaps, bridges
        self._effect_variances = effect_variances

    def _share_and_variance(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's share of its effect's error in period `t`, and its bridge's variance.

        Both are (N,), and are 1 and 0 for a unit that is observed. They describe what the fit
        misses of that period's AR(1) errors, from which forecasts' variances and other covariances
        follow.
        """
        share, variance = np.ones(self._gaps.n_units), np.zeros(self._gaps.n_units)
        units = self._gaps.units(t)
        weight_a, weight_b, variance_in_gaps = self._bridges.at(t)
        share[units] = weight_a + weight_b
        variance[units] = variance_in_gaps
        return share, variance

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the error variances of the N unit effects, and of the value filled in each gap.

        A filled value is the effect plus the predicted AR(1) error, whose errors partly cancel. So
        its variance is the bridge's, plus ``(1 - share)^2`` times the effect's.
        """
        gaps = self._gaps
        of_fill = np.empty(len(gaps))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            weight_a, weight_b, of_bridge = self._bridges.at(t)  # the weights sum to the share
            of_effect = self._effect_variances[gaps.units(t)]
            of_fill[gaps.span(t)] = of_bridge + (1 - weight_a - weight_b) ** 2 * of_effect
        return self._effect_variances, of_fill

    def apply_covariance(self, panels: np.ndarray) -> np.ndarray:
        """Return the covariance M of what the fit misses of the AR(1) errors, times some `panels`.

        Both `panels` and the result are (N, T, draws). M is the covariance of the bridges' noise,
        plus for each unit its effect's variance times the outer product of its T shares.

        Robust standard errors estimate some traces from simulated errors u, and must fit gaps and
        effects to those as was done to the data. With Q the complete panel's precision, what that
        fit takes from u is ``M Q u``. So they pass ``Q u`` as `panels`, and subtract the result.
        """
        periods = range(self._gaps.n_periods)
        shares = np.column_stack([self._share_and_variance(t)[0] for t in periods])
        of_effects = self._effect_variances[:, None] * np.einsum("it,itd->id", shares, panels)
        return self._apply_bridge_covariance(panels) + shares[:, :, None] * of_effects[:, None]

    def _apply_bridge_covariance(self, panels: np.ndarray) -> np.ndarray:
        """Return the covariance of the bridges' noise times `panels`, of shape (N, T, draws).

        It is the gaps' part of `apply_covariance`, by which robust standard errors fill the gaps of
        simulated panels (the draws). In a gap ``noise_t = weight * noise_{t-1} + new part``, so the
        covariance is ``F diag(variances of the new parts) F'``, where F carries each new part
        forward. It is never formed: a backward recursion applies F', and a forward one F.
        """
        gaps = self._gaps
        result = np.zeros(panels.shape)
        from_later = np.zeros(panels[:, 0].shape)
        for t in reversed(range(gaps.n_periods)):
            units = gaps.units(t)
            weight, variance = self._bridges.transition(t)
            total = panels[units, t] + from_later[units]
            result[units, t] = variance[:, None] * total
            from_later[:] = 0.0
            from_later[units] = weight[:, None] * total
        for t in range(1, gaps.n_periods):
            units = gaps.units(t)
            weight, _ = self._bridges.transition(t)
            result[units, t] += weight[:, None] * result[units, t - 1]
        return result

    def forecast_variances(self, intervals: np.ndarray) -> np.ndarray:
        """Return the variance that unknown effects, and gaps in the last period, add to forecasts.

        The result is intervals x N. A forecast a time d past the last period is the effect plus
        ``r = gamma**d`` times that period's fitted error. So it gains r^2 times the bridge's
        variance there, and ``(1 - r share)^2`` times the effect's.
        """
        share, variance = self._share_and_variance(self._gaps.n_periods - 1)
        r = self._bridges.gamma ** intervals[:, None]
        return r**2 * variance + (1 - r * share) ** 2 * self._effect_variances

    def innovation_covariances(self) -> np.ndarray:
        """Return the two sums by which fitting gaps and effects shifts each period's mean score.

        Let m_t be what the fit misses of a unit's AR(1) error, so that it misses
        ``n_t = (m_t - r m_{t-1}) / sqrt(v)`` of the innovation. The result is (T - 1) x 2: for each
        period after the first, the sums over units of ``cov(n_t, m_{t-1})`` and of ``var(n_t)``.
        Each has a part from the bridges' noise, and one from the effects' errors.

        A period's score for gamma is made of its innovations times the previous errors, and that
        for sigma2 of its squared innovations. A true error is the fitted one plus an independent
        m_t, so with fitted errors these two products have the true means less these two sums.
        Standard errors that are clustered by period subtract those means to centre the scores.
        """
        of_effects = self._effect_variances
        rows = []
        earlier_share, earlier_variance = self._share_and_variance(0)
        for t in range(1, self._gaps.n_periods):
            share, variance = self._share_and_variance(t)
            r, v = self._bridges.decay(t - 1, t)
            weight, _ = self._bridges.transition(t)
            across = weight @ earlier_variance[self._gaps.units(t)]  # the noise's autocovariance
            innovation_share = share - r * earlier_share

            covariance = across - r * earlier_variance.sum()
            covariance += of_effects @ (innovation_share * earlier_share)
            squares = variance.sum() - 2 * r * across + r**2 * earlier_variance.sum()
            squares += of_effects @ innovation_share**2
            rows.append((covariance / np.sqrt(v), squares / v))
            earlier_share, earlier_variance = share, variance
        return np.array(rows)
