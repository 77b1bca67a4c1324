"""Runs of consecutive gaps in a unit, and the AR(1) that bridges each.

Over d periods an AR(1) keeps ``gamma**d`` of its value, and gains the variance
``v_d = 1 + gamma**2 + ... + gamma**(2d - 2)``. A step of T stands for an infinite one: that from
before a unit's first observation, or beyond its last.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stqmle.design.gaps import Gaps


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
    """

    gaps: Gaps
    of_gap: np.ndarray
    unit: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, gaps: Gaps) -> Runs:
        """Find the runs, in the order in which they begin."""
        kind, end = np.int32 if len(gaps) < 2**30 else np.int64, gaps.n_periods
        of_gap, unit, before, after = (np.empty(len(gaps), dtype=kind) for _ in range(4))
        latest, current, count = np.full(gaps.n_units, -2), np.zeros(gaps.n_units, dtype=kind), 0
        for t in np.flatnonzero(gaps.per_period()).tolist():
            units = gaps.units(t)
            new = units[latest[units] < t - 1]
            ids = np.arange(count, count := count + len(new))
            current[new], unit[ids], before[ids] = ids, new, t - 1 if t else -end
            of_gap[gaps.span(t)], latest[units] = current[units], t
            after[current[units]] = t + 1 if t + 1 < end else 2 * end
        return cls(gaps, of_gap, *(each[:count].copy() for each in (unit, before, after)))

    def steps(self) -> np.ndarray:
        """Return the step across each run."""
        return np.minimum(self.after - self.before, self.gaps.n_periods)


@dataclass(frozen=True, eq=False)
class Bridges:
    """The errors in the gaps, given those observed, at one gamma. Variances are over sigma2."""

    runs: Runs
    gamma: float

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        powers = self.gamma ** np.arange(self.runs.gaps.n_periods)
        gained = np.cumsum(np.append(0.0, powers[:-1] ** 2))
        return np.append(powers, 0.0), np.append(gained, 1 / (1 - self.gamma**2))

    def _between(self, since: np.ndarray, until: np.ndarray) -> tuple[np.ndarray, ...]:
        kept, gained = self._tables
        first, second = gained.take(since, mode="clip"), gained.take(until, mode="clip")
        whole = gained.take(since + until, mode="clip")
        second /= whole
        weights = kept.take(since, mode="clip") * second, kept.take(until, mode="clip") * first
        return weights[0], weights[1] / whole, first * second

    def at(self, t: int, run: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return the weights of the errors before and after each gap of `t`, and its variance.

        Given the `run` of some of those gaps, return only theirs.
        """
        run = self.runs.of_gap[self.runs.gaps.span(t)] if run is None else run
        return self._between(t - self.runs.before[run], self.runs.after[run] - t)

    def onward(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight of period ``t - 1`` in each gap of `t`, and the variance given it."""
        until = self.runs.after[self.runs.of_gap[self.runs.gaps.span(t)]] - t
        since = np.full(len(until), 1 if t else self.runs.gaps.n_periods)
        weight, _, variance = self._between(since, until)
        return weight, variance
