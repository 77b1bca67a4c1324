"""Where the panel is not observed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import Terms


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
