"""The data of a model in factored form: all that the numerical core sees of them.

A panel has N units and T periods. A *cell* is unit i in period t, and has the number ``t * N + i``.
A *gap* is a cell that is not observed. Each column of the design X is a product of the formula's
*factors*, as in patsy. Most factors vary over units alone (elevation) or over periods alone (year),
so they are stored once and not NT times. `stqmle.panel` makes these records from a user's data, and
`stqmle.design.basis` turns them into something to compute with.

- A `Factor` is one evaluated variable: `size` columns of numbers, or the codes of a categorical
  with `size` levels. It `varies` over "unit", "time" or "cell". Its `values` have a row for each
  unit or period; if it varies over cells, they are just its position in ``Cells.period(t)``.
- A `Subterm` is a run of columns of X: all products of one column from each of its factors. A
  categorical factor is coded by a *contrast* matrix (levels x columns): each observation takes the
  row of its level.
- `Cells` serves the response and then the cell-varying factors a period at a time, since they may
  not fit in memory. `ArrayCells` does so from `arrays` whose first row is the period `start`.
- `Terms` is the whole: the subterms, the columns' `names`, the `Cells` and the gaps, and the
  periods' `times` if they are unevenly spaced.
- `Gaps` answers questions about the gaps, which sums over the data must leave out and the
  likelihood must integrate out. Its own `cells` are not data but the gaps' sorted numbers, and any
  array elsewhere with a row for each gap is in that order.
- `Kinds` has five flags for each column of X: it is the `intercept`; is `constant` in time; is
  `common` to all units, depending on the period alone; is a `trend`, a number for each period,
  perhaps times unit factors; is `slow`, constant or smooth in time. They decide which departures
  from the error model can harm its standard error, and so what the summary advises.

The functions at the end write out some rows of X as a sparse matrix, for prediction and trends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

R = TypeVar("R")


class Cells(Protocol):
    """The values that vary over both units and periods, served one period at a time."""

    @property
    def in_memory(self) -> bool:
        """Whether all periods are in memory, so that whole T x N arrays may be formed."""

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the response (N,) in period `t`, and then each cell-varying factor.

        A factor is numbers (N, q) or level codes (N,), at the position that `Factor.values` gives.
        """

    def several(self, periods: Sequence[int]) -> Iterable[Sequence[np.ndarray]]:
        """Return what `period` gives for each of a few periods, as for a sample of the data.

        Data that are not in memory override this, to fetch them all in one reading.
        """
        return map(self.period, periods)

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Make a pass over the data: run ``task(cells, periods)`` on ranges that cover all periods.

        Sums over the panel are taken so, whether or not it fits in memory. The results are joined
        with ``+``, in order. The `cells` given to a task serve its own periods and the two before
        them: an innovation needs one earlier period, and its product with the previous innovation
        two. Tasks must pickle, as they may run in another process.
        """


@dataclass(frozen=True, eq=False)
class ArrayCells(Cells):
    """`Cells` held as arrays whose first axis is the period, counted from `start`."""

    arrays: tuple[np.ndarray, ...]
    start: int = 0
    in_memory = True

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the response and each cell-varying factor in period `t`, as views."""
        return [array[t - self.start] for array in self.arrays]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Make a pass over the data: one call of ``task(cells, periods)``, as all are in memory."""
        return task(self, range(self.start, self.start + len(self.arrays[0])))


@dataclass(frozen=True, eq=False)
class Factor:
    """One evaluated factor of the formula. Subterms that share it hold the same object.

    Attributes
    ----------
    varies : {"unit", "time", "cell"}
        What it varies over. A constant counts as "unit".
    values : ndarray or int
        One row for each unit or period: float64 numbers (n, q) or integer level codes (n,).
        For "cell", the position of its values in `Cells.period`.
    size : int
        The number of levels, or q.
    categorical : bool
        Whether the values are level codes.
    """

    varies: Literal["unit", "time", "cell"]
    values: np.ndarray | int
    size: int
    categorical: bool


@dataclass(frozen=True, eq=False)
class Subterm:
    """Consecutive columns: all products of one column from each factor, the first fastest.

    Attributes
    ----------
    factors : tuple of Factor
        Empty for the intercept.
    contrasts : tuple of ndarray or None
        The levels x columns coding of each categorical factor; None for a numeric one.
    """

    factors: tuple[Factor, ...]
    contrasts: tuple[np.ndarray | None, ...]

    @property
    def width(self) -> int:
        """The number of columns of X in the subterm, which places it among X's column names.

        It is the product, over the factors, of their numbers of columns or of contrasts.
        """
        return math.prod(
            factor.size if contrast is None else contrast.shape[1]
            for factor, contrast in zip(self.factors, self.contrasts, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Terms:
    """A response and a design on N units and T consecutive periods.

    Cell ``t * N + i`` is unit i in period t. Every stored value is finite and every code is a
    valid level, in gaps too, where they may be placeholders.

    Attributes
    ----------
    n_units, n_periods : int
        N and T. Every unit, and the first and last period, have an observation.
    subterms : tuple of Subterm
        The design, in column order.
    names : tuple of str
        The name of each column.
    cells : Cells
        The response and the factors that vary over cells.
    gaps : ndarray of int64
        The unobserved cells, sorted.
    unknown : ndarray of int64
        Those gaps whose regressors are placeholders, sorted.
    times : ndarray or None
        If the periods are unevenly spaced: the (T,) increasing time of each, from 0, in units of
        their median interval. None if each period is one step after the last.
    """

    n_units: int
    n_periods: int
    subterms: tuple[Subterm, ...]
    names: tuple[str, ...]
    cells: Cells
    gaps: np.ndarray
    unknown: np.ndarray
    times: np.ndarray | None = None

    @property
    def period_times(self) -> np.ndarray:
        """The (T,) time of each period, for trends: `times`, or 0, 1, ... if evenly spaced."""
        return np.arange(self.n_periods) if self.times is None else self.times


@dataclass(frozen=True, eq=False)
class Gaps:
    """The unobserved cells ``t * N + i``, sorted."""

    cells: np.ndarray
    n_units: int
    n_periods: int

    @classmethod
    def of(cls, terms: Terms) -> Gaps:
        """Return the gaps of `terms`, whose bare numbers are thus given N, T and these methods."""
        return cls(terms.gaps, terms.n_units, terms.n_periods)

    def __len__(self) -> int:
        """Return the number of gaps."""
        return len(self.cells)

    def span(self, t: int) -> slice:
        """Return the slice that takes period t's gaps from an array with a row for each gap."""
        return slice(*self.cells.searchsorted([t * self.n_units, (t + 1) * self.n_units]))

    def units(self, t: int) -> np.ndarray:
        """Return the units that are unobserved in period `t`, in order: its rows to fill."""
        return self.cells[self.span(t)] - t * self.n_units

    def observed(self, t: int) -> np.ndarray:
        """Return an (N,) mask of the units observed in period `t`, to leave out its other rows."""
        observed = np.ones(self.n_units, dtype=bool)
        observed[self.units(t)] = False
        return observed

    def observed_in(self, periods: range) -> np.ndarray:
        """Return a periods x N mask of the observed cells, to zero many periods' gaps at once."""
        start, stop = periods.start * self.n_units, periods.stop * self.n_units
        first, last = self.cells.searchsorted([start, stop])
        observed = np.ones(stop - start, dtype=bool)
        observed[self.cells[first:last] - start] = False
        return observed.reshape(len(periods), self.n_units)

    def per_unit(self) -> np.ndarray:
        """Return the (N,) number of gaps of each unit, in an array that the caller may change.

        T less this is the unit's number of observations, by which its mean is divided.
        """
        return self._per_unit.copy()

    @cached_property
    def _per_unit(self) -> np.ndarray:
        """The (N,) number of gaps of each unit, kept because counting reads every gap."""
        return np.bincount(self.cells % self.n_units, minlength=self.n_units)

    def per_period(self) -> np.ndarray:
        """Return the (T,) number of gaps in each period: 0 if it is complete, and N if empty."""
        first_cells = np.arange(self.n_periods + 1) * self.n_units
        return np.diff(self.cells.searchsorted(first_cells))

    def incidence(self) -> sp.csc_array:
        """Return the sparse N x T matrix that is one at the gaps.

        A product with it sums over each unit's or each period's gaps, which is what must be taken
        from a sum over all cells to leave the observed ones.
        """
        column_starts = np.append(0, self.per_period().cumsum())
        units = self.cells % self.n_units
        shape = self.n_units, self.n_periods
        return sp.csc_array((np.ones(len(self)), units, column_starts), shape)

    def units_seen(self) -> np.ndarray:
        """Return the units that have an observation, which alone count as effects or clusters."""
        return np.flatnonzero(self.per_unit() < self.n_periods)

    def periods_seen(self) -> np.ndarray:
        """Return the periods that have an observation, which alone can have a time effect."""
        return np.flatnonzero(self.per_period() < self.n_units)

    def intervals(self, times: np.ndarray) -> np.ndarray:
        """Return the least, lower quartile and median time between a unit's observations.

        They are taken over all pairs of successive observations of all units, and show at what
        lags the data can tell of serial dependence. `times` is the (T,) time of each period. If
        no unit is observed twice, all three are 1.
        """
        last_observed = np.full(self.n_units, -1)
        lengths, counts = [], []  # the intervals that end in each period, and their frequencies
        for t in self.periods_seen():
            observed = self.observed(t)
            repeated = observed & (last_observed >= 0)
            previous, count = np.unique(last_observed[repeated], return_counts=True)
            last_observed[observed] = t
            lengths.append(times[t] - times[previous])
            counts.append(count)
        length = np.concatenate(lengths)
        if not len(length):
            return np.ones(3)
        order = np.argsort(length)
        cumulative = np.concatenate(counts)[order].cumsum()
        total = cumulative[-1]
        # Ranks from 1: the least, the lower quartile ceil(total / 4), and the two by the median.
        ranks = [1, (total + 3) // 4, (total + 1) // 2, total // 2 + 1]
        # The interval of rank r is the first, in order, at which the running count reaches r.
        at_ranks = cumulative.searchsorted(ranks)
        least, quartile, *middle = length[order][at_ranks]
        return np.array([least, quartile, np.mean(middle)])


@dataclass(frozen=True, eq=False)
class Kinds:
    """For each coefficient, whether its column is of each kind.

    Attributes
    ----------
    intercept, constant, common : ndarray of bool
        It is the intercept; it is constant in time; it depends on the period alone.
    trend : ndarray of bool
        It is a number that depends on the period alone, perhaps within one group of units.
    slow : ndarray of bool
        It is constant in time, or a trend that changes smoothly: a year, but not a climate index.
    """

    intercept: np.ndarray
    constant: np.ndarray
    common: np.ndarray
    trend: np.ndarray
    slow: np.ndarray

    @classmethod
    def of(cls, terms: Terms, kept: np.ndarray) -> Kinds:
        """Return the five flags of the columns `kept` of X, for the advice on standard errors.

        They are intercept, constant, common, trend and slow. `_kinds_of` reads them from what a
        subterm's factors vary over, and they are repeated for each of that subterm's columns.
        """
        by_subterm = np.array([_kinds_of(subterm) for subterm in terms.subterms], dtype=bool)
        widths = np.array([subterm.width for subterm in terms.subterms], dtype=int)
        by_column = by_subterm.reshape(-1, 5).repeat(widths, axis=0)
        return cls(*by_column[kept].T)


def _kinds_of(subterm: Subterm) -> tuple[bool, ...]:
    """Return a subterm's flags for `Kinds`: intercept, constant, common, trend and slow.

    The advice on standard errors rests on them. Shocks shared by all units in a period harm the
    coefficient of a common column, lasting differences between units that of a constant one, and
    errors that persist those of trends and slow columns. A subterm is slow if each factor is
    constant in time, or is a number for each period whose changes have at most a quarter of the
    variance of its values.
    """
    varies = {factor.varies for factor in subterm.factors}
    has_number_in_time = any(
        factor.varies == "time" and not factor.categorical for factor in subterm.factors
    )
    intercept = not varies
    constant = varies <= {"unit"}
    common = varies == {"time"}
    trend = has_number_in_time and "cell" not in varies
    slow = all(map(_is_slow, subterm.factors))
    return intercept, constant, common, trend, slow


def _is_slow(factor: Factor) -> bool:
    """Return whether a factor is constant in time, or a number that changes smoothly with it.

    The coefficients of such factors are the ones most harmed by errors that persist. Smooth means
    that the variance of the changes is at most a quarter of that of the values. The ratio is 0 for
    a line and 2 for white noise.
    """
    if factor.varies != "time" or factor.categorical:
        return factor.varies == "unit"
    values = np.asarray(factor.values)
    return bool((np.diff(values, axis=0).var(axis=0) <= 0.25 * values.var(axis=0)).all())


def earlier_response(terms: Terms) -> str | None:
    """Return the name of a column of X that holds the previous period's response, if any does.

    Such a regressor is not exogenous when the errors persist, so the user is warned. Only plain
    numeric variables are tried, in the two successive periods with the fewest gaps. One matches if
    it differs from the earlier response by a constant, up to rounding.
    """
    positions, column = {}, 0
    for subterm in terms.subterms:
        if len(subterm.factors) == 1:
            (factor,) = subterm.factors
            if factor.varies == "cell" and factor.size == 1 and not factor.categorical:
                positions[terms.names[column]] = int(factor.values)
        column += subterm.width
    if not positions or terms.n_periods < 2:
        return None
    gaps = Gaps.of(terms)
    missing = gaps.per_period()
    t = 1 + int((missing[:-1] + missing[1:]).argmin())
    before, now = terms.cells.several([t - 1, t])
    rows = gaps.observed(t - 1) & gaps.observed(t)
    earlier = before[0][rows]  # the response comes first
    if len(np.unique(earlier)) < 4:  # so few values could match by chance
        return None
    # Without the second bound, units of very different sizes would make any two columns look alike.
    tolerance = min(2e-4 * np.ptp(earlier), 1e-2 * np.ptp(now[0][rows] - earlier))
    for name, position in positions.items():
        if np.ptp(now[position][rows, 0] - earlier) < tolerance:
            return name
    return None


def row_products(fast: sp.csr_array, slow: sp.csr_array) -> sp.csr_array:
    """Return the interaction of two sets of columns: their row-wise Kronecker product.

    It builds a subterm's columns of X while keeping dummies sparse. For n x p and n x q matrices it
    is n x pq, and its column ``j * p + i`` is ``fast[:, i] * slow[:, j]``, which is patsy's order.
    Only stored entries are multiplied.
    """
    n_fast = np.diff(fast.indptr).astype(np.int64)
    counts = n_fast * np.diff(slow.indptr)
    starts = np.r_[0, np.cumsum(counts)]
    # For each entry of the result: its row, and which stored entries of the two it comes from.
    row = np.repeat(np.arange(len(counts)), counts)
    in_slow, in_fast = np.divmod(np.arange(starts[-1]) - starts[row], n_fast[row])
    in_slow += slow.indptr[row]
    in_fast += fast.indptr[row]
    entries = fast.data[in_fast] * slow.data[in_slow]
    columns = slow.indices[in_slow] * fast.shape[1] + fast.indices[in_fast]
    return sp.csr_array((entries, columns, starts), (len(counts), fast.shape[1] * slow.shape[1]))


def sparse_block(
    n_rows: int, factors: Iterable[np.ndarray], contrasts: Sequence[np.ndarray | None]
) -> sp.csr_array:
    """Return one subterm's columns of X in some rows, as patsy would compute them, but sparse.

    Prediction needs such rows, for the panel's cells or for new data. `factors` gives each factor's
    numbers (n_rows, q) or level codes (n_rows,), and `contrasts` the coding of each, or None for
    numbers. Without factors the block is the intercept.
    """
    block = None
    for values, contrast in zip(factors, contrasts, strict=True):
        coded = sp.csr_array(values) if contrast is None else sp.csr_array(contrast)[values]
        block = coded if block is None else row_products(block, coded)
    return sp.csr_array(np.ones((n_rows, 1))) if block is None else block


def _at_cells(terms: Terms, factor: Factor, periods: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return a factor's numbers or codes in the cells ``(periods[j], units[j])``, a row for each.

    `sparse_design` makes X's rows at those cells from them. For a cell-varying factor the cells are
    grouped by period, so that no period of the data is read twice.
    """
    if factor.varies != "cell":
        return np.asarray(factor.values)[units if factor.varies == "unit" else periods]
    shape = (len(units),) if factor.categorical else (len(units), factor.size)
    values = np.empty(shape, dtype=int if factor.categorical else float)
    order = np.argsort(periods, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        in_period = terms.cells.period(int(periods[rows[0]]))[int(factor.values)]
        values[rows] = in_period[units[rows]]
    return values


def sparse_design(terms: Terms, cells: np.ndarray) -> sp.csr_array:
    """Return the rows of X at some cells, given by their numbers, as a sparse matrix.

    A fit never writes X out, but predictions at chosen cells and trends for each unit need rows.
    """
    if not (len(cells) and terms.names):
        return sp.csr_array((len(cells), len(terms.names)))
    periods, units = np.divmod(cells, terms.n_units)
    blocks = []
    for subterm in terms.subterms:
        values = (_at_cells(terms, factor, periods, units) for factor in subterm.factors)
        blocks.append(sparse_block(len(cells), values, subterm.contrasts))
    return sp.csr_array(sp.hstack(blocks, format="csr"))
