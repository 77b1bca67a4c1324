"""The design matrix in factored form: all that the numerical core sees of the data.

Each column of a patsy design is a product of factors. Most factors of a panel vary over units
alone (elevation) or over periods alone (year), so they are stored once, not NT times.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np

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
