"""Drawing a response from the model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stqmle.core.problem import Problem
from stqmle.errors import InputError
from stqmle.inference.prediction import raw_columns, split_residuals
from stqmle.linalg.jet import Jet, values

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
    beta, free, sigma2 = problem.split(params)
    if not sigma2 > 0:
        raise InputError(f"params has sigma2 = {sigma2}; it must be positive.")
    ends = problem.stationary_logdet(free, "params").spectrum.ends
    theta = values(problem.dependence.theta(Jet.variables(free)))
    n, spread = problem.gaps.n_units, np.sqrt(sigma2) / problem.scale

    def noise() -> np.ndarray:
        return rng.standard_normal(n) if sampler is None else _checked(sampler, rng, n)

    first = None
    if not problem.variant.stationary:
        first = raw_columns(problem, -beta, 1.0).period(0) / spread
    draws = problem.process(theta, ends).draw(problem.gaps.n_periods, noise, sampler is None, first)
    response = raw_columns(problem, beta).to_array()
    for period, errors in zip(response, draws, strict=True):
        period += spread * errors
    if problem.variant.unit_effects:
        response += split_residuals(problem, theta, beta).effects
    return response
