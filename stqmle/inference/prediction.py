"""Unit effects, forecasts and gap filling: best linear predictions, with their variances.

Each is ``x' beta`` plus a linear function of the residuals. Applying the same function to the
columns of X gives the *loadings* by which an error in beta partly cancels. That error, the error
in the effects and gap values, and future innovations are uncorrelated, so their variances add.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stqmle.core.problem import Problem
from stqmle.core.process import factorise, precision_sampler
from stqmle.design.matrix import Design
from stqmle.inference.fit import Fit
from stqmle.linalg.inverse import inverse_diagonal
from stqmle.linalg.space import scale_rows

EXACT_SIZE = 4096
"""Forecast variances are exact up to this many inputs, and partly from random probes beyond."""

_PROBES, _BLOCK, _ROWS = 256, 64, 20_000


@dataclass(frozen=True, eq=False)
class Split:
    """Columns of the panel split into unit effects and what the error process explains.

    Attributes
    ----------
    effects : ndarray
        One row for each unit, on the scale of the data; zero without unit effects.
    errors : Design
        The rest, on the scale of the likelihood, with the gaps at their best fill.
    """

    effects: np.ndarray
    errors: Design


def raw_columns(problem: Problem, beta: np.ndarray, response: float = 0.0) -> Design:
    """Return ``X @ beta + response * y``, on the scale of the data."""
    right = np.zeros((problem.raw.coefficients.shape[1], *beta.shape[1:]))
    right[problem.regression.kept], right[-1] = beta, response
    return problem.raw.times_matrix(right)


def _split(problem: Problem, raw: Design, errors: Design) -> Split:
    if not problem.variant.unit_effects:
        shape = (problem.gaps.n_units, *errors.coefficients.shape[1:])
        return Split(np.broadcast_to(0.0, shape), errors)
    whole, rest = (each.basis_sums() @ each.coefficients for each in (raw.masked(), errors))
    counts = problem.gaps.n_periods - problem.gaps.per_unit()
    return Split(scale_rows(1 / counts, whole - scale_rows(1 / problem.scale, rest)), errors)


def split_residuals(problem: Problem, theta: np.ndarray, beta: np.ndarray) -> Split:
    """Split ``y - X beta``."""
    errors = problem.projected(theta, problem.regression.direction(beta))
    return _split(problem, raw_columns(problem, -beta, 1.0), errors)


def split_regressors(fit: Fit, root: np.ndarray) -> Split:
    """Split ``X @ root``, whose parts are the loadings for the covariance ``root @ root.T``."""
    problem = fit.problem
    right = np.pad(problem.regression.triangle @ root, ((0, 1), (0, 0)))
    return _split(problem, raw_columns(problem, root), problem.projected(fit.estimate.theta, right))


def mean_variance(
    rows: sp.csr_array, root: np.ndarray, loadings: np.ndarray | None, at: np.ndarray | None
) -> np.ndarray:
    """Return the squared norm of each row of ``rows @ root - loadings[at]``."""
    found = np.empty(rows.shape[0])
    for start in range(0, len(found), _ROWS):
        part = slice(start, start + _ROWS)
        moved = rows[part] @ root
        if loadings is not None and at is not None:
            moved -= loadings[at[part]]
        found[part] = np.einsum("ij,ij->i", moved, moved)
    return found


def nuisance_variances(fit: Fit) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the variances, given beta, of the scaled effects and gap values."""
    marginal = fit.problem.marginal
    assert marginal is not None
    diagonal = inverse_diagonal(marginal.factor(fit.estimate.theta))
    return marginal.split(fit.estimate.sigma2 * diagonal)


def at_gaps(problem: Problem, split: Split) -> np.ndarray:
    """Return effect plus error at each gap, on the scale of the data."""
    units = problem.gaps.cells % problem.gaps.n_units
    errors = split.errors.basis_at_gaps() @ split.errors.coefficients
    return split.effects[units] + scale_rows(1 / problem.scale[units], errors)


def carried_forward(fit: Fit, split: Split, horizon: int) -> Iterator[np.ndarray]:
    """Yield effect plus expected error in each future period, on the scale of the data."""
    state = split.errors.period(fit.problem.gaps.n_periods - 1)
    for _ in range(horizon):
        state = fit.process.carry(state)
        yield split.effects + scale_rows(1 / fit.problem.scale, state)


def _row_squares(operator: Callable[[np.ndarray], Iterator[np.ndarray]], width: int) -> np.ndarray:
    """Return the squared row norms of each matrix in a sequence, given only its products."""
    if width <= EXACT_SIZE:
        inputs = (np.eye(width, min(_BLOCK, width - at), -at) for at in range(0, width, _BLOCK))
    else:
        rng, sign = np.random.default_rng(0), np.array([-1.0, 1.0]) / np.sqrt(_PROBES)
        inputs = (rng.choice(sign, (width, _BLOCK)) for _ in range(_PROBES // _BLOCK))
    total: np.ndarray = np.zeros(())
    for block in inputs:
        total = total + np.array([np.einsum("ij,ij->i", each, each) for each in operator(block)])
    return total


def _innovation_variances(fit: Fit, horizon: int) -> np.ndarray:
    process, n = fit.process, fit.problem.gaps.n_units
    steps = 1 if process.dependence.separable else horizon

    def responses(z: np.ndarray) -> Iterator[np.ndarray]:
        yield (u := process.factor.solve(z))
        for _ in range(steps - 1):
            yield (u := process.carry(u))

    if n <= EXACT_SIZE:
        terms = _row_squares(responses, n)
    else:
        s = process.s(sp.identity(n, format="csr"))
        terms = inverse_diagonal(factorise(sp.csc_array(s.T @ s)))[None]
        if steps > 1:  # the probes' noise is nearly the same in every term, and cancels in a ratio
            probed = _row_squares(responses, n)
            terms = terms * probed / probed[0]
    if process.dependence.separable:
        terms = terms * process.theta[1] ** (2 * np.arange(horizon))[:, None]
    return terms.cumsum(axis=0)


def _start_variances(fit: Fit, horizon: int) -> np.ndarray | float:
    """Return the variance from not knowing the effects, or the gaps of the last period."""
    problem, gaps = fit.problem, fit.problem.gaps
    last = gaps.n_periods - 1
    if not (problem.variant.unit_effects or len(gaps.units(last))):
        return 0.0
    marginal = problem.marginal
    assert marginal is not None
    draw = precision_sampler(marginal.factor(fit.estimate.theta))

    def errors(z: np.ndarray) -> Iterator[np.ndarray]:
        effects, fill = marginal.split(draw(z))
        effects = np.zeros((gaps.n_units, z.shape[1])) if effects is None else effects
        state = effects.copy()
        if fill is not None:
            state[gaps.units(last)] += fill[gaps.span(last)]
        for _ in range(horizon):
            yield effects - (state := fit.process.carry(state))

    return _row_squares(errors, len(gaps) + problem.variant.unit_effects * gaps.n_units)


def forecast_variances(fit: Fit, horizon: int) -> np.ndarray:
    """Return the horizon x N variances of the forecast errors given beta, on the data's scale."""
    total = _innovation_variances(fit, horizon) + _start_variances(fit, horizon)
    return fit.estimate.sigma2 * total / fit.problem.scale**2
