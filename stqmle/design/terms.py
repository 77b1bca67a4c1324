"""The design matrix in factored form: all that the numerical core sees of the data.

Each column of a patsy design is a product of factors. Most factors of a panel vary over units
alone (elevation) or over periods alone (year), so they are stored once, not NT times.

Where the panel is not observed.

What each regressor varies over, which decides what protects its coefficient.

Rows of the design written out, with patsy's own arithmetic.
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
        """Whether whole T x N arrays may be formed."""

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the response (N,), then each slot: numbers (N, q) or level codes (N,)."""

    def several(self, periods: Sequence[int]) -> Iterable[Sequence[np.ndarray]]:
        """Return `period` for each of a few periods, in one reading if they must be read."""
        return map(self.period, periods)

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run ``task(cells, periods)`` on consecutive ranges that cover all periods.

        The results are joined with ``+``, in order. The `cells` given to a task serve its own
        periods and the two before them. Tasks must pickle, as they may run in another process.
        """


@dataclass(frozen=True, eq=False)
class ArrayCells(Cells):
    """`Cells` held as arrays whose first axis is the period, counted from `start`."""

    arrays: tuple[np.ndarray, ...]
    start: int = 0
    in_memory = True

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return every array's values in period `t`."""
        return [array[t - self.start] for array in self.arrays]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run the task once, on all periods."""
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
        """The number of columns."""
        pairs = zip(self.factors, self.contrasts, strict=True)
        return math.prod(f.size if coding is None else coding.shape[1] for f, coding in pairs)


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
        """The (T,) time of each period: `times`, or 0, 1, ... if they are evenly spaced."""
        return np.arange(self.n_periods) if self.times is None else self.times


@dataclass(frozen=True, eq=False)
class Gaps:
    """The unobserved cells ``t * N + i``, sorted."""

    cells: np.ndarray
    n_units: int
    n_periods: int

    @classmethod
    def of(cls, terms: Terms) -> Gaps:
        """Return the gaps of a design."""
        return cls(terms.gaps, terms.n_units, terms.n_periods)

    def __len__(self) -> int:
        return len(self.cells)

    def span(self, t: int) -> slice:
        """Return the positions in `cells` of the gaps in period `t`."""
        return slice(*self.cells.searchsorted([t * self.n_units, (t + 1) * self.n_units]))

    def units(self, t: int) -> np.ndarray:
        """Return the units that are unobserved in period `t`."""
        return self.cells[self.span(t)] - t * self.n_units

    def observed(self, t: int) -> np.ndarray:
        """Return whether each unit is observed in period `t`."""
        seen = np.ones(self.n_units, dtype=bool)
        seen[self.units(t)] = False
        return seen

    def observed_in(self, periods: range) -> np.ndarray:
        """Return `observed` for consecutive periods, as rows."""
        start, stop = periods.start * self.n_units, periods.stop * self.n_units
        seen = np.ones(stop - start, dtype=bool)
        seen[self.cells[slice(*self.cells.searchsorted([start, stop]))] - start] = False
        return seen.reshape(len(periods), self.n_units)

    def per_unit(self) -> np.ndarray:
        """Count each unit's gaps."""
        return self._per_unit.copy()

    @cached_property
    def _per_unit(self) -> np.ndarray:
        return np.bincount(self.cells % self.n_units, minlength=self.n_units)

    def per_period(self) -> np.ndarray:
        """Count each period's gaps."""
        return np.diff(self.cells.searchsorted(np.arange(self.n_periods + 1) * self.n_units))

    def incidence(self) -> sp.csc_array:
        """Return the N x T matrix that is one at the gaps."""
        starts = np.append(0, self.per_period().cumsum())
        entries = np.ones(len(self)), self.cells % self.n_units, starts
        return sp.csc_array(entries, (self.n_units, self.n_periods))

    def units_seen(self) -> np.ndarray:
        """Return the units that have an observation."""
        return np.flatnonzero(self.per_unit() < self.n_periods)

    def periods_seen(self) -> np.ndarray:
        """Return the periods that have an observation."""
        return np.flatnonzero(self.per_period() < self.n_units)

    def intervals(self, times: np.ndarray) -> np.ndarray:
        """Return the least, lower quartile and median time between a unit's observations."""
        latest, lengths, counts = np.full(self.n_units, -1), [], []
        for t in self.periods_seen():
            seen = self.observed(t)
            before, count = np.unique(latest[seen & (latest >= 0)], return_counts=True)
            latest[seen] = t
            lengths.append(times[t] - times[before])
            counts.append(count)
        if not len(length := np.concatenate(lengths)):
            return np.ones(3)
        order = np.argsort(length)
        below = np.concatenate(counts)[order].cumsum()
        ranks = [1, (below[-1] + 3) // 4, (below[-1] + 1) // 2, below[-1] // 2 + 1]
        least, quartile, *middle = length[order][below.searchsorted(ranks)]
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
        """Classify the columns `kept` of a design."""
        table = np.array([_kinds_of(each) for each in terms.subterms], dtype=bool).reshape(-1, 5)
        widths = np.array([each.width for each in terms.subterms], dtype=int)
        return cls(*table.repeat(widths, axis=0)[kept].T)


def _kinds_of(subterm: Subterm) -> tuple[bool, ...]:
    varies = {factor.varies for factor in subterm.factors}
    timed = any(factor.varies == "time" and not factor.categorical for factor in subterm.factors)
    slow = all(map(_is_slow, subterm.factors))
    return not varies, varies <= {"unit"}, varies == {"time"}, timed and "cell" not in varies, slow


def _is_slow(factor: Factor) -> bool:
    if factor.varies != "time" or factor.categorical:
        return factor.varies == "unit"
    values = np.asarray(factor.values)
    # The ratio is 0 for a line and 2 for noise.
    return bool((np.diff(values, axis=0).var(axis=0) <= 0.25 * values.var(axis=0)).all())


def earlier_response(terms: Terms) -> str | None:
    """Return the name of a column that holds the response of the period before, if any does."""
    starts = np.cumsum([0, *(each.width for each in terms.subterms)])
    slots = {
        terms.names[start]: int(factor.values)
        for start, each in zip(starts, terms.subterms, strict=False)
        for factor in each.factors
        if len(each.factors) == factor.size == 1 and factor.varies == "cell"
        if not factor.categorical
    }
    if not slots or terms.n_periods < 2:
        return None
    gaps = Gaps.of(terms)
    missing = gaps.per_period()
    t = 1 + int((missing[:-1] + missing[1:]).argmin())  # the fullest two periods in a row
    before, now = terms.cells.several([t - 1, t])
    rows = gaps.observed(t - 1) & gaps.observed(t)
    if len(np.unique(y := before[0][rows])) < 4:
        return None
    # Units of very different sizes would otherwise make any two columns look alike.
    slack = min(2e-4 * np.ptp(y), 1e-2 * np.ptp(now[0][rows] - y))
    same = (name for name, at in slots.items() if np.ptp(now[at][rows, 0] - y) < slack)
    return next(same, None)


def row_products(fast: sp.csr_array, slow: sp.csr_array) -> sp.csr_array:
    """Return the row-wise Kronecker product, with the columns of `fast` changing fastest."""
    n_fast = np.diff(fast.indptr).astype(np.int64)
    counts = n_fast * np.diff(slow.indptr)
    starts = np.r_[0, np.cumsum(counts)]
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
    """Return the columns of one `Subterm`, given each factor's numbers or codes in the rows."""
    block = None
    for values, contrast in zip(factors, contrasts, strict=True):
        own = sp.csr_array(values) if contrast is None else sp.csr_array(contrast)[values]
        block = own if block is None else row_products(block, own)
    return sp.csr_array(np.ones((n_rows, 1))) if block is None else block


def _at_cells(terms: Terms, factor: Factor, periods: np.ndarray, units: np.ndarray) -> np.ndarray:
    if factor.varies != "cell":
        return np.asarray(factor.values)[units if factor.varies == "unit" else periods]
    shape = (len(units),) if factor.categorical else (len(units), factor.size)
    found = np.empty(shape, dtype=int if factor.categorical else float)
    order = np.argsort(periods, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        found[rows] = terms.cells.period(int(periods[rows[0]]))[int(factor.values)][units[rows]]
    return found


def sparse_design(terms: Terms, cells: np.ndarray) -> sp.csr_array:
    """Return the design at some cells."""
    if not (len(cells) and terms.names):
        return sp.csr_array((len(cells), len(terms.names)))
    periods, units = np.divmod(cells, terms.n_units)
    blocks = []
    for subterm in terms.subterms:
        values = (_at_cells(terms, factor, periods, units) for factor in subterm.factors)
        blocks.append(sparse_block(len(cells), values, subterm.contrasts))
    return sp.csr_array(sp.hstack(blocks, format="csr"))
