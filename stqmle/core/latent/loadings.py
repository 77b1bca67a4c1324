"""A: the indicators of the gaps, then of the units that have effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stqmle.design.gaps import Gaps


@dataclass(frozen=True, eq=False)
class Loadings:
    """The NT x `size` matrix A, given the gaps and the number of effects that each unit has."""

    gaps: Gaps
    per_unit: int

    @property
    def affected(self) -> np.ndarray:
        """The unit of each effect."""
        return np.arange(self.per_unit * self.gaps.n_units)

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.gaps) + self.per_unit * self.gaps.n_units

    def rows(self, t: int) -> sp.csr_array:
        """Return the rows of period `t`."""
        gaps, units = self.gaps, self.affected
        columns = np.append(np.arange(*gaps.span(t).indices(len(gaps))), len(gaps) + units)
        entries = np.ones(len(columns)), (np.append(gaps.units(t), units), columns)
        return sp.csr_array(entries, shape=(gaps.n_units, self.size))

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of every unit's effect, zero if it has none, and those of the gaps."""
        effects = np.zeros((self.gaps.n_units, *stacked.shape[1:]))
        effects[self.affected] = stacked[len(self.gaps) :]
        return effects, stacked[: len(self.gaps)]

    def _at_gaps(self) -> tuple[np.ndarray, ...]:
        return np.divmod(self.gaps.cells, self.gaps.n_units)[::-1]

    def gather(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A' panels``, for panels shaped (N, T, draws)."""
        return np.vstack([panels[self._at_gaps()], panels[self.affected].sum(axis=1)])

    def spread(self, stacked: np.ndarray) -> np.ndarray:
        """Return ``A @ stacked``, shaped (N, T, draws)."""
        effects, fill = self.split(stacked)
        panels = effects[:, None].repeat(self.gaps.n_periods, axis=1)
        panels[self._at_gaps()] += fill
        return panels
