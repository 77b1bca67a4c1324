"""Runs of consecutive gaps in a unit, and the AR(1) that bridges each.

A run is a step from one observation of a unit to its next. On unevenly spaced dates, so is every
step between adjacent periods whose interval is not 1: a run without gaps. The step from before a
unit's first observation, or beyond its last, is infinite. `stqmle.core.process` has the AR(1).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stqmle.core.process import decay
from stqmle.design.terms import Gaps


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

    def onward(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight of period ``t - 1`` in each gap of `t`, and the variance given it."""
        gaps = self.runs.gaps
        after = self.runs.after[self.runs.of_gap[gaps.span(t)]]
        weight, _, variance = self._between(t - 1 if t else -gaps.n_periods, t, after)
        return weight, variance
