"""The fitted precision applied to whole panels of simulated errors, shaped (N, T, draws)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.inference.fit import Fit
from stqmle.linalg.cholesky import Factor


def lag(matrix: sp.sparray, panels: np.ndarray) -> np.ndarray:
    """Multiply every period of every panel by a matrix."""
    return (matrix @ panels.reshape(len(panels), -1)).reshape(panels.shape)


class Precision:
    """Q of the complete panel, and the projection that removes gaps and unit effects."""

    def __init__(self, fit: Fit) -> None:
        self._problem, self._theta = fit.problem, fit.estimate.theta
        gaps = fit.problem.gaps
        self._gaps = np.divmod(gaps.cells, gaps.n_units)[::-1]

    def apply(self, panels: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ``Q(theta + shift) @ panels``."""
        lam, gamma, rho = self._theta + shift
        matrix = self._problem.space.matrix
        lagged = lag(matrix, panels)
        ahead, carried = panels - lam * lagged, gamma * panels + rho * lagged
        ahead[:, 1:] -= carried[:, :-1]
        behind = np.zeros(panels.shape)
        behind[:, :-1] = ahead[:, 1:]
        if self._problem.variant.stationary:
            behind[:, 0] += carried[:, 0]
        else:
            ahead[:, 0] = 0.0
        return ahead - gamma * behind - lag(matrix.T, lam * ahead + rho * behind)

    def slope(self, panels: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the derivative of `apply` along a direction in theta."""
        length = np.linalg.norm(direction)
        unit = direction / length  # Q is quadratic in theta, so any step is exact
        return (self.apply(panels, unit) - self.apply(panels, -unit)) * (length / 2)

    @cached_property
    def _factor(self) -> Factor | None:
        marginal = self._problem.marginal
        return None if marginal is None else marginal.factor(self._theta)

    def _through_nuisance(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``."""
        assert self._factor is not None and self._problem.marginal is not None
        sums = [panels.sum(axis=1)] if self._problem.variant.unit_effects else []
        solved = self._factor.solve(np.vstack([panels[self._gaps], *sums]))
        effects, fill = self._problem.marginal.split(solved)
        spread = np.zeros(panels.shape)
        if fill is not None:
            spread[self._gaps] = fill
        return spread if effects is None else spread + effects[:, None]

    def project(self, panels: np.ndarray) -> np.ndarray:
        """Subtract the panels' own effects and refill their gaps, as the fit does to the data."""
        if self._factor is None:
            return panels
        return panels - self._through_nuisance(self.apply(panels))

    def project_transposed(self, panels: np.ndarray) -> np.ndarray:
        """Apply the transpose of `project`."""
        if self._factor is None:
            return panels
        return panels - self.apply(self._through_nuisance(panels))
