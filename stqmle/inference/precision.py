"""The fitted precision applied to whole panels of simulated errors, shaped (N, T, draws)."""

from __future__ import annotations

import numpy as np

from stqmle.core.parameters import Theta
from stqmle.core.process import Filter
from stqmle.inference.fit import Fit


class Precision:
    """Q of the complete panel, and the projection that removes gaps and unit effects."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._posterior = fit, fit.problem.posterior(fit.point)

    def apply(self, panels: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ``Q(theta + shift) @ panels``: the paper's ``B' Omega^-1 B`` (Section 2.2)."""
        theta, lost = (
            np.array(self._fit.estimate.theta) + shift,
            self._fit.structure.initial.periods_lost,
        )
        forward = Filter(Theta(*theta), self._fit.problem.W.matrix)
        ahead, behind = np.zeros(panels.shape), np.zeros(panels.shape)
        ahead[:, 1:] = behind[:, :-1] = forward.innovation(panels[:, 1:], panels[:, :-1])
        ahead[:, lost:1] = forward.s(panels[:, lost:1])
        behind[:, lost:1] += forward.r(panels[:, lost:1])
        return forward.transposed.innovation(ahead, behind)

    def slope(self, panels: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the derivative of `apply` along a direction in theta."""
        length = np.linalg.norm(direction)
        unit = direction / length  # Q is quadratic in theta, so any step is exact
        return (self.apply(panels, unit) - self.apply(panels, -unit)) * (length / 2)

    def project(self, panels: np.ndarray) -> np.ndarray:
        """Subtract the panels' own effects and refill their gaps, as the fit does to the data."""
        if not self._posterior.loadings.size:
            return panels
        return panels - self._posterior.through(self.apply(panels))

    def project_transposed(self, panels: np.ndarray) -> np.ndarray:
        """Apply the transpose of `project`."""
        if not self._posterior.loadings.size:
            return panels
        return panels - self.apply(self._posterior.through(panels))
