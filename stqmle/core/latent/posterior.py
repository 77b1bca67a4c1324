"""The gap values and effects given the data and the parameters: their precision is P."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.loadings import Loadings
from stqmle.linalg.cholesky import Factorisation, precision_sampler
from stqmle.linalg.inverse import inverse_diagonal

_COLUMNS = 32  # that are solved for at one time


@dataclass(frozen=True, eq=False)
class Posterior:
    """Their errors, over sigma and on the likelihood's scale. P is factorised at its first use."""

    loadings: Loadings
    factorise: Callable[[], Factorisation]

    @cached_property
    def _factor(self) -> Factorisation:
        return self.factorise()

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each unit's effect, and of each gap value."""
        diagonal = inverse_diagonal(self._factor) if self.loadings.size else np.zeros(0)
        return self.loadings.split(diagonal)

    def with_levels(self) -> np.ndarray:
        """Return the N x T covariances of the unit effects with latent time effects."""
        loadings = self.loadings
        units = sp.eye_array(loadings.size, format="csr")[loadings.periods.stop :]
        few, many = sorted((units, loadings.levels), key=lambda rows: rows.shape[0])
        parts = (few[at : at + _COLUMNS].T.toarray() for at in range(0, few.shape[0], _COLUMNS))
        found = np.hstack([many @ self._factor.solve(each) for each in parts])
        return found if many is units else found.T

    def sampler(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return the map from white noise to errors in the effects and in the gap values."""
        draw = precision_sampler(self._factor)
        return lambda z: self.loadings.split(draw(z))

    def through(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``, for panels shaped (N, T, draws)."""
        return self.loadings.spread(self._factor.solve(self.loadings.gather(panels)))
