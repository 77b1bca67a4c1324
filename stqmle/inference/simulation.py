"""Simulated panels: drawing a response, and treating drawn errors as a fit treats the data.

The errors of N units in T periods follow ``S u_t = R u_{t-1} + v_t``, with ``S = I - lambda W``,
``R = gamma I + rho W`` and theta = (lambda, gamma, rho). Their covariance is ``sigma2 Sigma``.
`simulate` draws a response for the user.

The sandwich and the clustering by period estimate some traces by simulation. For them a `Precision`
applies a fit's ``Sigma^-1`` to *panels*, which are arrays shaped (N, T, draws). It also takes out
their *latent values*, the gap values and unit effects that the likelihood integrates out. With A
the indicator columns of those and P their precision, that is the projection
``I - A P^-1 A' Sigma^-1``.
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
    """Return `size` innovations from the user's `sampler`; raise `InputError` if they are bad."""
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
    """Return a T x N response drawn from the model at `params`, for `STQMLE.simulate`.

    The errors start in their stationary distribution, or from the data's first residuals if the
    model conditions on those. Random effects are drawn, and fixed ones taken from the data.
    ``sampler(rng, size)`` draws innovations with mean 0 and variance 1; None means Gaussian.
    """
    _, free, sigma2 = problem.split(params)
    if not sigma2 > 0:
        raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
    ends = problem.logdet_inside(free, "params").spectrum.ends
    point = problem.parameters.at(free)
    beta = problem.coefficients(params)
    n, sd = problem.gaps.n_units, np.sqrt(sigma2) / problem.scale

    def noise() -> np.ndarray:
        """Return one standardised innovation for each unit."""
        return rng.standard_normal(n) if sampler is None else _checked(sampler, rng, n)

    first = problem.structure.initial.given(raw_columns(problem, -beta, 1.0).period(0) / sd)
    process = problem.process(point.theta, ends)
    draws = process.draw(problem.gaps.n_periods, noise, sampler is None, first)
    errors = np.array([sd * u for u in draws])
    effects = problem.structure.unit_effects.prior(problem.W, problem.dependence).draw(point, noise)
    return mean_response(problem, point, beta, errors, None if effects is None else sd * effects)


class Precision:
    """A fit's ``Sigma^-1`` for the complete panel, and the projection of its latent values."""

    def __init__(self, fit: Fit) -> None:
        """Keep the fit, and the posterior of its latent values, which applies ``A P^-1 A'``."""
        self._fit, self._posterior = fit, fit.problem.posterior(fit.point)

    def apply(self, panels: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ``Sigma^-1 @ panels``, at the fitted theta plus `shift`.

        This is the paper's ``B' Omega^-1 B`` (Section 2.2). The filter gives the innovations, and
        its transpose then gives ``S' v_t - R' v_{t+1}`` in period t.
        """
        theta = np.array(self._fit.estimate.theta) + shift
        lost = self._fit.structure.initial.periods_lost
        forward = Filter(Theta(*theta), self._fit.problem.W.matrix)
        with_s, with_r = np.zeros(panels.shape), np.zeros(panels.shape)
        with_s[:, 1:] = with_r[:, :-1] = forward.innovation(panels[:, 1:], panels[:, :-1])
        # The first period adds S'S - R'R. If it is conditioned on, these slices are empty.
        with_s[:, lost:1] = forward.s(panels[:, lost:1])
        with_r[:, lost:1] += forward.r(panels[:, lost:1])
        return forward.transposed.innovation(with_s, with_r)

    def slope(self, panels: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the derivative of ``Sigma^-1 @ panels`` along a (3,) `direction` in theta.

        It is the matrix of a score's quadratic form, and is found by a central difference.
        """
        length = np.linalg.norm(direction)
        unit = direction / length  # Sigma^-1 is quadratic in theta, so any step is exact
        return (self.apply(panels, unit) - self.apply(panels, -unit)) * (length / 2)

    def project(self, panels: np.ndarray) -> np.ndarray:
        """Return ``(I - A P^-1 A' Sigma^-1) panels``: the errors as a fit would estimate them.

        Each panel's own effects are subtracted, and its gaps are filled from the other cells.
        """
        if not self._posterior.loadings.size:
            return panels
        return panels - self._posterior.apply_covariance(self.apply(panels))

    def project_transposed(self, panels: np.ndarray) -> np.ndarray:
        """Return ``(I - Sigma^-1 A P^-1 A') panels``, the transpose of the projection."""
        if not self._posterior.loadings.size:
            return panels
        return panels - self.apply(self._posterior.apply_covariance(panels))
