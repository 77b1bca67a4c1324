"""The errors in the fitted gap values and effects, without a factorisation.

A unit's fitted error is off by a bridge, which is zero where the unit is observed, and by a share
of the error in its effect: all of it where it is observed, and less the deeper into a run.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stqmle.core.latent.latent_values import Loadings, Posterior
from stqmle.core.latent.serial.runs import Bridges
from stqmle.linalg.cholesky import Factorisation


class SerialPosterior(Posterior):
    """The `Posterior` of independent units, given the variance of each effect (0 for none)."""

    def __init__(
        self,
        loadings: Loadings,
        factorise: Callable[[], Factorisation],
        bridges: Bridges,
        effects: np.ndarray,
    ) -> None:
        super().__init__(loadings, factorise)
        self._bridges, self._effects, self._gaps = bridges, effects, loadings.gaps

    def _period(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's share of its effect's error in period `t`, and its bridge variance."""
        share, variance = np.ones(self._gaps.n_units), np.zeros(self._gaps.n_units)
        units = self._gaps.units(t)
        before, after, variance[units] = self._bridges.at(t)
        share[units] = before + after
        return share, variance

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each unit's effect, and of each gap value."""
        gaps, fill = self._gaps, np.empty(len(self._gaps))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            before, after, variance = self._bridges.at(t)
            fill[gaps.span(t)] = variance + (1 - before - after) ** 2 * self._effects[gaps.units(t)]
        return self._effects, fill

    def through(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``, for panels shaped (N, T, draws)."""
        periods, found = range(self._gaps.n_periods), np.zeros(panels.shape)
        carried = np.zeros(panels[:, 0].shape)
        for t in reversed(periods):
            units, (weight, variance) = self._gaps.units(t), self._bridges.onward(t)
            total = panels[units, t] + carried[units]
            found[units, t], carried[:] = variance[:, None] * total, 0.0
            carried[units] = weight[:, None] * total
        for t in periods[1:]:
            units = self._gaps.units(t)
            found[units, t] += self._bridges.onward(t)[0][:, None] * found[units, t - 1]
        shares = np.column_stack([self._period(t)[0] for t in periods])
        effects = self._effects[:, None] * np.einsum("it,itd->id", shares, panels)
        return found + shares[:, :, None] * effects[:, None]

    def ahead(self, intervals: np.ndarray) -> np.ndarray:
        """Return the intervals x N variances that these errors add to forecasts so far ahead."""
        share, variance = self._period(self._gaps.n_periods - 1)
        kept = self._bridges.gamma ** intervals[:, None]
        return kept**2 * variance + (1 - kept * share) ** 2 * self._effects

    def innovations(self) -> np.ndarray:
        """Return two sums over units, for each period after the first.

        They are the covariance of the innovation's error with that of the error before it, and
        the variance of the innovation's error.
        """
        found, (old_share, old) = [], self._period(0)
        for t in range(1, self._gaps.n_periods):
            (share, variance), (r, gained) = self._period(t), self._bridges.over(t - 1, t)
            linked, moved = (
                self._bridges.onward(t)[0] @ old[self._gaps.units(t)],
                share - r * old_share,
            )
            mixed = linked - r * old.sum() + self._effects @ (moved * old_share)
            own = variance.sum() - 2 * r * linked + r**2 * old.sum()
            found.append((mixed / np.sqrt(gained), (own + self._effects @ moved**2) / gained))
            old_share, old = share, variance
        return np.array(found)
