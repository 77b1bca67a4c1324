"""Drawing a response from the model.

The fitted precision applied to whole panels of simulated errors, shaped (N, T, draws).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stqmle.core.parameters import Theta
from stqmle.core.problem import Problem
from stqmle.core.process import Filter
from stqmle.errors import InputError
from stqmle.inference.fit import Fit, raw_columns
from stqmle.inference.prediction import mean_response

Sampler = Callable[[np.random.Generator, int], np.ndarray]


def _checked(sampler: Sampler, rng: np.random.Generator, size: int) -> np.ndarray:
    draws = np.asarray(sampler(rng, size), dtype=float)
    if draws.shape != (size,) or not np.isfinite(draws).all():
        raise InputError(
            f"innovations(rng, size) must return {size} finite values, and gave an array of shape "
            f"{draws.shape}. Use, for example, lambda rng, size: rng.exponential(size=size) - 1."
        )
    return draws


def simulate(
    problem: Problem, params: np.ndarray, rng: np.random.Generator, sampler: Sampler | None
) -> np.ndarray:
    """Return a T x N response; `sampler` draws innovations with mean 0 and variance 1."""
    _, free, sigma2 = problem.split(params)
    if not sigma2 > 0:
        raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
    ends, point = problem.logdet_inside(free, "params").spectrum.ends, problem.parameters.at(free)
    beta = problem.coefficients(params)
    n, sd = problem.gaps.n_units, np.sqrt(sigma2) / problem.scale

    def noise() -> np.ndarray:
        return rng.standard_normal(n) if sampler is None else _checked(sampler, rng, n)

    first = problem.structure.initial.given(raw_columns(problem, -beta, 1.0).period(0) / sd)
    process = problem.process(point.theta, ends)
    draws = process.draw(problem.gaps.n_periods, noise, sampler is None, first)
    errors = np.array([sd * u for u in draws])
    effects = problem.structure.unit_effects.prior(problem.W, problem.dependence).draw(point, noise)
    return mean_response(problem, point, beta, errors, None if effects is None else sd * effects)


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
        with_s, with_r = np.zeros(panels.shape), np.zeros(panels.shape)
        with_s[:, 1:] = with_r[:, :-1] = forward.innovation(panels[:, 1:], panels[:, :-1])
        with_s[:, lost:1] = forward.s(panels[:, lost:1])
        with_r[:, lost:1] += forward.r(panels[:, lost:1])
        return forward.transposed.innovation(with_s, with_r)

    def slope(self, panels: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the derivative of `apply` along a direction in theta."""
        length = np.linalg.norm(direction)
        unit = direction / length  # Q is quadratic in theta, so any step is exact
        return (self.apply(panels, unit) - self.apply(panels, -unit)) * (length / 2)

    def project(self, panels: np.ndarray) -> np.ndarray:
        """Subtract the panels' own effects and refill their gaps, as the fit does to the data."""
        if not self._posterior.loadings.size:
            return panels
        return panels - self._posterior.apply_covariance(self.apply(panels))

    def project_transposed(self, panels: np.ndarray) -> np.ndarray:
        """Apply the transpose of `project`."""
        if not self._posterior.loadings.size:
            return panels
        return panels - self.apply(self._posterior.apply_covariance(panels))
