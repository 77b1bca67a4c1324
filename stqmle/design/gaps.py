"""Where the panel is not observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Gaps:
    """The unobserved cells ``t * N + i``, sorted."""

    cells: np.ndarray
    n_units: int
    n_periods: int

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

    def per_unit(self) -> np.ndarray:
        """Count each unit's gaps."""
        return np.bincount(self.cells % self.n_units, minlength=self.n_units)

    def per_period(self) -> np.ndarray:
        """Count each period's gaps."""
        return np.bincount(self.cells // self.n_units, minlength=self.n_periods)

    def periods_seen(self) -> np.ndarray:
        """Return the periods that have an observation."""
        return np.flatnonzero(self.per_period() < self.n_units)
