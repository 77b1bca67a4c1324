"""A: the indicators of the gaps, any latent time effects, and the units that have effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stqmle.design.gaps import Gaps


@dataclass(frozen=True, eq=False)
class Loadings:
    """The NT x `size` matrix A, given the gaps and the number of effects that each unit has.

    Attributes
    ----------
    coding, scale : csr_array and ndarray, or None
        The m columns of latent time effects are ``coding (x) scale``, which are T x m and (N,).
    """

    gaps: Gaps
    per_unit: int
    coding: sp.csr_array | None = None
    scale: np.ndarray | None = None

    @property
    def periods(self) -> slice:
        """The columns of the time effects. Those of the unit effects follow."""
        return slice(
            len(self.gaps), len(self.gaps) + (0 if self.coding is None else self.coding.shape[1])
        )

    @property
    def levels(self) -> sp.csr_array:
        """The T x `size` matrix that takes the coefficients of A to each period's effect."""
        return sp.csr_array(self.coding @ sp.eye_array(self.size, format="csr")[self.periods])

    @property
    def affected(self) -> np.ndarray:
        """The unit of each effect."""
        return np.arange(self.per_unit * self.gaps.n_units)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.periods.stop + self.per_unit * self.gaps.n_units

    def rows(self, t: int) -> sp.csr_array:
        """Return the rows of period `t`, with zeros for any time effects."""
        gaps, units = self.gaps, self.affected
        columns = np.append(np.arange(*gaps.span(t).indices(len(gaps))), self.periods.stop + units)
        entries = np.ones(len(columns)), (np.append(gaps.units(t), units), columns)
        return sp.csr_array(entries, shape=(gaps.n_units, self.size))

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of every unit's effect, zero if it has none, and those of the gaps."""
        effects = np.zeros((self.gaps.n_units, *stacked.shape[1:]))
        effects[self.affected] = stacked[self.periods.stop :]
        return effects, stacked[: len(self.gaps)]

    def _at_gaps(self) -> tuple[np.ndarray, ...]:
        return np.divmod(self.gaps.cells, self.gaps.n_units)[::-1]

    def gather(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A' panels``, for panels shaped (N, T, draws) and no time effects."""
        return np.vstack([panels[self._at_gaps()], panels[self.affected].sum(axis=1)])

    def spread(self, stacked: np.ndarray) -> np.ndarray:
        """Return ``A @ stacked``, shaped (N, T, draws), if there are no time effects."""
        effects, fill = self.split(stacked)
        panels = effects[:, None].repeat(self.gaps.n_periods, axis=1)
        panels[self._at_gaps()] += fill
        return panels
