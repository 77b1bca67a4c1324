"""Drawing a response from the model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stqmle.core.problem import Problem
from stqmle.errors import InputError
from stqmle.inference.prediction import mean_response, raw_columns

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
    n, spread = problem.gaps.n_units, np.sqrt(sigma2) / problem.scale

    def noise() -> np.ndarray:
        return rng.standard_normal(n) if sampler is None else _checked(sampler, rng, n)

    first = problem.structure.initial.given(raw_columns(problem, -beta, 1.0).period(0) / spread)
    process = problem.process(point.theta, ends)
    draws = process.draw(problem.gaps.n_periods, noise, sampler is None, first)
    errors = np.array([spread * each for each in draws])
    effects = problem.structure.unit_effects.prior(problem.W, problem.dependence).draw(point, noise)
    return mean_response(
        problem, point, beta, errors, None if effects is None else spread * effects
    )
