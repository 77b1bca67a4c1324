"""Unit effects, forecasts and gap filling: best linear predictions, with their variances.

Each is ``x' beta`` plus a linear function of the residuals. Applying the same function to the
columns of X gives the *loadings* by which an error in beta partly cancels. That error, the error
in the effects and gap values, and future innovations are uncorrelated, so their variances add.

From ``X beta`` plus effects to the response's mean, which a spatial lag spreads to all units.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.runs import SerialPosterior
from stqmle.core.parameters import Point
from stqmle.core.problem import Problem
from stqmle.core.process import decay
from stqmle.design.matrix import Design
from stqmle.inference.fit import Fit, raw_columns
from stqmle.linalg.cholesky import factorise
from stqmle.linalg.inverse import inverse_diagonal
from stqmle.linalg.weight_matrix import scale_rows

EXACT_SIZE = 4096
"""Forecast variances are exact up to this many inputs, and partly from random probes beyond."""

_PROBES, _BLOCK = 256, 64


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Columns of the panel split into effects and what the error process explains.

    Attributes
    ----------
    effects : ndarray
        One row for each unit, on the scale of the data; zero without unit effects.
    levels : ndarray or None
        One row for each period, on the same scale; None unless there are latent time effects.
    errors : Design
        The rest, on the scale of the likelihood, with the gaps at their best fill.
    """

    effects: np.ndarray
    levels: np.ndarray | None
    errors: Design


def with_levels(columns: Design, levels: np.ndarray | None) -> Design:
    """Add to columns on the data's scale a row of `levels`, if any, in each period."""
    return columns if levels is None else columns.minus_levels(np.ones(columns.n_units), -levels)


def _split(problem: Problem, point: Point, raw: Design, right: np.ndarray) -> Decomposition:
    """Split `raw`, which is ``[Q r] @ right`` but for its scale and the effects taken from that."""
    errors, unit_effects, scale = (
        problem.projected(point, right),
        problem.structure.unit_effects,
        problem.scale,
    )
    # A unit without observations has a random effect too.
    latent = problem.likelihood.latent
    random: Any = latent.fitted(point, right)[0] if latent and unit_effects.blocks else None
    levels = None
    if time_effects := problem.regression.effects.levels:
        rest = errors.minus(-random, None) if unit_effects.blocks else errors
        levels = time_effects.of(raw.scaled(scale)) - time_effects.of(rest)
        raw = with_levels(raw, -levels)
    if unit_effects.blocks:
        return Decomposition(scale_rows(1 / scale, random), levels, errors)
    if not unit_effects.per_unit:
        shape = (problem.gaps.n_units, *errors.coefficients.shape[1:])
        return Decomposition(np.broadcast_to(0.0, shape), levels, errors)
    column_sums, error_sums = (
        each.basis_sums() @ each.coefficients for each in (raw.masked(), errors)
    )
    counts = problem.gaps.n_periods - problem.gaps.per_unit()
    return Decomposition(
        scale_rows(1 / counts, column_sums - scale_rows(1 / scale, error_sums)), levels, errors
    )


def split_residuals(problem: Problem, point: Point, beta: np.ndarray) -> Decomposition:
    """Split ``y - X beta``."""
    right = problem.regression.residual_coef(beta)
    return _split(problem, point, raw_columns(problem, -beta, 1.0), right)


def mean_response(
    problem: Problem, point: Point, coefficients: np.ndarray, errors: Any = 0.0, effects: Any = None
) -> np.ndarray:
    """Return the T x N response that the regressors, errors and effects give.

    The unit effects are by default those that fit the data best, as latent time effects are.
    """
    without_lag = np.where(np.arange(len(coefficients)) < problem.n_beta, coefficients, 0.0)
    total = raw_columns(problem, without_lag).to_array() + errors
    if problem.latent_time_effects or (effects is None and problem.structure.unit_effects.per_unit):
        best = split_residuals(problem, point, coefficients)
        total += 0.0 if best.levels is None else best.levels[:, None]
        effects = best.effects if effects is None else effects
    if effects is not None:
        total += effects
    return problem.reduced_form(point)(total.T).T


def split_regressors(fit: Fit, root: np.ndarray) -> Decomposition:
    """Split ``X @ root``, whose parts are the loadings for the covariance ``root @ root.T``."""
    problem = fit.problem
    right = np.pad(problem.regression.triangle @ root, ((0, 1), (0, 0)))
    return _split(problem, fit.point, raw_columns(problem, root), right)


def latent_variances(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances, given beta, of the effects and the gap values, on the data's scale."""
    problem, unit_variance = fit.problem, fit.estimate.sigma2 / fit.problem.scale**2
    effects, fill = problem.posterior(fit.point).variances()
    return effects * unit_variance, fill * unit_variance[problem.gaps.cells % problem.gaps.n_units]


def _to_response(fit: Fit, scaled: np.ndarray) -> np.ndarray:
    """Return what errors on the likelihood's scale do to the response."""
    return fit.reduced_form(scale_rows(1 / fit.problem.scale, scaled))


def effect_variances(fit: Fit) -> np.ndarray:
    """Return the variance, given beta, that the unit effects give each unit's mean response."""
    if not fit.structure.spatial_lag:
        return latent_variances(fit)[0]
    posterior = fit.problem.posterior(fit.point)
    draw, size = posterior.sampler(), posterior.loadings.size
    return (
        fit.estimate.sigma2 * _row_squares(lambda z: iter([_to_response(fit, draw(z)[0])]), size)[0]
    )


def level_variances(fit: Fit) -> np.ndarray:
    """Return what latent time effects add to the variance, given beta, of the mean response.

    It is T x 1, or beside unit effects T x N, with twice their covariance with those.
    """
    gain = 1 / (1 - fit.point.get("delta", 0.0))  # with a lag, every row of W sums to one
    variances = gain**2 * fit.problem.level_variances(fit.point)[:, None]
    if fit.structure.unit_effects.per_unit:
        variances = (
            variances
            + 2
            * gain
            * _to_response(fit, fit.problem.posterior(fit.point).unit_time_covariances()).T
        )
    return fit.estimate.sigma2 * variances


def at_gaps(problem: Problem, split: Decomposition) -> np.ndarray:
    """Return effect plus error at each gap, on the scale of the data."""
    gaps, values = problem.gaps, split.errors.basis_at_gaps() @ split.errors.coefficients
    for t in np.flatnonzero(gaps.per_period()).tolist():  # in place, as it is gaps x k
        units, rows = gaps.units(t), gaps.span(t)
        values[rows] = split.effects[units] + scale_rows(1 / problem.scale[units], values[rows])
    return values


def carried_forward(fit: Fit, split: Decomposition, ahead: np.ndarray) -> Iterator[np.ndarray]:
    """Yield effect plus expected error on the data's scale, at increasing times `ahead` of T."""
    state = split.errors.period(fit.problem.gaps.n_periods - 1)
    for interval in np.diff(ahead, prepend=0):
        state = fit.process.carry(state, interval)
        yield split.effects + scale_rows(1 / fit.problem.scale, state)


def _row_squares(operator: Callable[[np.ndarray], Iterator[np.ndarray]], width: int) -> np.ndarray:
    """Return the squared row norms of each matrix in a sequence, given only its products."""
    if width <= EXACT_SIZE:
        inputs = (
            np.eye(width, min(_BLOCK, width - start), -start) for start in range(0, width, _BLOCK)
        )
    else:
        rng, sign = np.random.default_rng(0), np.array([-1.0, 1.0]) / np.sqrt(_PROBES)
        inputs = (rng.choice(sign, (width, _BLOCK)) for _ in range(_PROBES // _BLOCK))
    total: np.ndarray = np.zeros(())
    for block in inputs:
        total = total + np.array(
            [np.einsum("ij,ij->i", product, product) for product in operator(block)]
        )
    return total


def _innovation_variances(fit: Fit, ahead: np.ndarray) -> np.ndarray:
    process, n = fit.process, fit.problem.gaps.n_units
    steps = 1 if process.dependence.separable else int(ahead[-1])

    def responses(z: np.ndarray) -> Iterator[np.ndarray]:
        yield _to_response(fit, u := process.factor.solve(z))
        for _ in range(steps - 1):
            yield _to_response(fit, u := process.carry(u))

    if n <= EXACT_SIZE or fit.structure.spatial_lag:
        terms = _row_squares(responses, n)
    else:
        s = process.filter.s(sp.identity(n, format="csr"))
        terms = inverse_diagonal(factorise(sp.csc_array(s.T @ s)))[None] / fit.problem.scale**2
        if steps > 1:  # the probes' noise is nearly the same in every term, and cancels in a ratio
            probed = _row_squares(responses, n)
            terms = terms * probed / probed[0]
    if process.dependence.separable:
        return terms * decay(process.theta.gamma, ahead)[1][:, None]
    return terms.cumsum(axis=0)[ahead.astype(int) - 1]


def _start_variances(fit: Fit, ahead: np.ndarray) -> np.ndarray | float:
    """Return the variance from not knowing the effects, or the gaps of the last period."""
    posterior, gaps = fit.problem.posterior(fit.point), fit.problem.gaps
    if isinstance(posterior, SerialPosterior):
        return posterior.forecast_variances(ahead) / fit.problem.scale**2
    last = gaps.n_periods - 1
    if not posterior.loadings.rows(last).nnz:
        return 0.0
    draw = posterior.sampler()

    def errors(z: np.ndarray) -> Iterator[np.ndarray]:
        effects, fill = draw(z)
        state = effects.copy()
        state[gaps.units(last)] += fill[gaps.span(last)]
        for interval in np.diff(ahead, prepend=0):
            yield _to_response(fit, effects - (state := fit.process.carry(state, interval)))

    return _row_squares(errors, posterior.loadings.size)


def forecast_variances(fit: Fit, ahead: np.ndarray) -> np.ndarray:
    """Return the variances given beta, on the data's scale, of forecasts' errors.

    There is a row of N for each of the increasing times `ahead` of the last period.
    """
    total = _innovation_variances(fit, ahead) + _start_variances(fit, ahead)
    return fit.estimate.sigma2 * total


def impact_multipliers(fit: Fit) -> np.ndarray:
    """Return what turns coefficients into impacts, and the derivatives of that in delta.

    With ``B = I - delta W``, the first matrix holds the mean diagonals of ``B^-1`` and ``B^-1 W``,
    and under them their mean row sums. The traces follow from ``f'(delta) = -tr(B^-1 W)``.
    """
    problem, delta = fit.problem, fit.point.get("delta", 0.0)
    matrix, n, logdet = problem.W.unbalanced.matrix, problem.W.size, problem.logdet()
    logdet.widen([delta])
    for order in (1, 2) if delta else ():
        logdet.learn([delta], order)
    _, slope, curvature = logdet.spectrum.logdet(delta) if delta else (0.0, 0.0, 0.0)
    sums = fit.reduced_form(np.column_stack([np.ones(n), matrix.sum(axis=1)]))
    sums_slope = fit.reduced_form(matrix @ sums)
    return np.array(
        [
            [[1 - delta * slope / n, -slope / n], sums.mean(axis=0)],
            [[-(slope + delta * curvature) / n, -curvature / n], sums_slope.mean(axis=0)],
        ]
    )
