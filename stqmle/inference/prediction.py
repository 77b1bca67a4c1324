"""Effects, forecasts and gap values as best linear predictions, with their variances; and impacts.

The model for N units in T periods is ``y_t = X_t beta + effects + u_t``, with the errors
``S u_t = R u_{t-1} + v_t``, ``S = I - lambda W`` and ``R = gamma I + rho W``. With a spatial lag
the right side is multiplied by ``(I - delta W)^-1``, the *reduced form*. A gap is an unobserved
cell. Gap values, unit effects and the time effects of a long record (here *levels*) are *latent*:
the likelihood integrates them out, and their *posterior* is the distribution of the errors in their
fitted values, given beta.

Each prediction is ``x' beta`` plus a linear function of the residuals, which a `Decomposition`
splits into effects and errors. Applying the same function to the columns of X gives the *loadings*
by which an error in beta partly cancels. That error, the error in the latent values, and future
innovations are uncorrelated, so their variances add. This module has the last two, which are
"given beta"; `stqmle.results.prediction_rows` has the first. theta is taken as known.

The likelihood multiplies each unit's data by a *scale*, so that all innovations have the variance
sigma2, and recasts ``[X y]`` as an orthonormal basis and a residual, ``[Q r]``. Results are on the
data's own scale unless they say otherwise. *coefficients* are those of all columns: any time
effects that are not latent, beta, and any delta. A `Design` is a set of columns over all cells.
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

_PROBES = 256
_BLOCK = 64  # inputs or probes that are applied at one time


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
    """Return `columns` with row t of `levels` added to every unit in period t, if it is given."""
    return columns if levels is None else columns.minus_levels(np.ones(columns.n_units), -levels)


def _split(problem: Problem, point: Point, raw: Design, right: np.ndarray) -> Decomposition:
    """Return some columns as unit effects, latent time effects and errors, each fitted at `point`.

    The columns are given twice: as `raw`, on the data's scale, and as ``[Q r] @ right``, scaled and
    with fixed effects taken out. The second gives the errors and any random effects. Fixed effects
    are then what these leave of the first: a level for each period, and a mean for each unit.
    """
    errors = problem.projected(point, right)
    unit_effects, scale = problem.structure.unit_effects, problem.scale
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
    """Return the residuals ``y - X beta`` as effects and errors; `beta` has all the coefficients.

    These are the parts that a prediction adds to the regression mean.
    """
    right = problem.regression.residual_coef(beta)
    return _split(problem, point, raw_columns(problem, -beta, 1.0), right)


def mean_response(
    problem: Problem, point: Point, coefficients: np.ndarray, errors: Any = 0.0, effects: Any = None
) -> np.ndarray:
    """Return the T x N response ``X_t beta + effects + errors``, through any reduced form.

    Without `errors` it is the mean, and with drawn ones (T x N) a simulation. The (N,) unit
    `effects` are by default those that fit the data best, as latent time effects always are.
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
    """Return the columns ``X @ root`` as effects and errors: the loadings of predictions on beta.

    ``root @ root.T`` is the coefficients' covariance. If they are off by ``root @ z``, each part of
    the residuals is off by minus the same part of these columns times z.
    """
    problem = fit.problem
    right = np.pad(problem.regression.triangle @ root, ((0, 1), (0, 0)))
    return _split(problem, fit.point, raw_columns(problem, root), right)


def latent_variances(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances, given beta, of the (N,) unit effects and of the value at each gap.

    They are the posterior's, which are in units of sigma2 on the likelihood's scale, taken back to
    the data's scale.
    """
    problem, unit_variance = fit.problem, fit.estimate.sigma2 / fit.problem.scale**2
    effects, fill = problem.posterior(fit.point).variances()
    return effects * unit_variance, fill * unit_variance[problem.gaps.cells % problem.gaps.n_units]


def _to_response(fit: Fit, scaled: np.ndarray) -> np.ndarray:
    """Return what `scaled` errors, with a row for each unit, add to a period's response.

    They are divided by the units' scale, and passed through the reduced form.
    """
    return fit.reduced_form(scale_rows(1 / fit.problem.scale, scaled))


def effect_variances(fit: Fit) -> np.ndarray:
    """Return the (N,) variances, given beta, that unit effects give the units' mean responses.

    Without a lag they are the effects' own. With one, each mean takes in all units' effects, so a
    root of the posterior covariance is passed through the reduced form.
    """
    if not fit.structure.spatial_lag:
        return latent_variances(fit)[0]
    posterior = fit.problem.posterior(fit.point)
    draw, size = posterior.sampler(), posterior.loadings.size
    return (
        fit.estimate.sigma2 * _row_squares(lambda z: iter([_to_response(fit, draw(z)[0])]), size)[0]
    )


def level_variances(fit: Fit) -> np.ndarray:
    """Return what latent time effects add to the variance, given beta, of the mean response.

    It is T x 1: each effect's variance, over ``(1 - delta)^2`` if there is a lag. Beside unit
    effects it is T x N, as twice the covariance of the two kinds of effect is added.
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
    """Return unit effect plus predicted error at each gap, a row for each in the cells' order.

    For the residuals' `split` this is what a filled value adds to the regression mean, and for the
    regressors' it is the loadings.
    """
    gaps, values = problem.gaps, split.errors.basis_at_gaps() @ split.errors.coefficients
    for t in np.flatnonzero(gaps.per_period()).tolist():  # in place, as it is gaps x k
        units, rows = gaps.units(t), gaps.span(t)
        values[rows] = split.effects[units] + scale_rows(1 / problem.scale[units], values[rows])
    return values


def carried_forward(fit: Fit, split: Decomposition, ahead: np.ndarray) -> Iterator[np.ndarray]:
    """Yield unit effect plus expected error, with N rows, at increasing times `ahead` of period T.

    The expected error h periods on is ``(S^-1 R)^h u_T``. For the residuals' `split` this is what a
    forecast adds to the regression mean, and for the regressors' it is the loadings.
    """
    state = split.errors.period(fit.problem.gaps.n_periods - 1)
    for interval in np.diff(ahead, prepend=0):
        state = fit.process.carry(state, interval)
        yield split.effects + scale_rows(1 / fit.problem.scale, state)


def _row_squares(operator: Callable[[np.ndarray], Iterator[np.ndarray]], width: int) -> np.ndarray:
    """Return the diagonal of ``A A'`` for each of several matrices A, as matrices x rows.

    That is the variance of ``A z`` for white noise z of length `width`. Only products are at hand:
    ``operator(z)`` yields each ``A @ z``. Up to `EXACT_SIZE` it is given all columns of the
    identity, and beyond that seeded random signs, whose mean square is unbiased.
    """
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
    """Return the variances over sigma2 that future innovations give forecasts, as times x N.

    h periods `ahead` it is the diagonal of ``sum_{j < h} A_j A_j'``, with ``A_j = (S^-1 R)^j S^-1``
    taken to the response's scale. In a separable model ``S^-1 R`` is gamma, and the sum is
    ``(1 - gamma^2h) / (1 - gamma^2)`` times its first term. For a large W without a lag that term
    comes exactly from a sparse factorisation of ``S'S``, and only its ratios to the later ones from
    random probes.
    """
    process, n = fit.process, fit.problem.gaps.n_units
    steps = 1 if process.dependence.separable else int(ahead[-1])

    def responses(z: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ``A_j z`` for each step j: what the innovations z do to the response."""
        u = process.factor.solve(z)
        yield _to_response(fit, u)
        for _ in range(steps - 1):
            u = process.carry(u)
            yield _to_response(fit, u)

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
    """Return the variances over sigma2, as times x N, from not knowing where a forecast starts.

    The last period's errors are uncertain through the unit effects and its gap values; the result
    is 0 if it has neither. A model without W has a closed form, and otherwise a root of the
    posterior covariance is carried `ahead`.
    """
    posterior, gaps = fit.problem.posterior(fit.point), fit.problem.gaps
    if isinstance(posterior, SerialPosterior):
        return posterior.forecast_variances(ahead) / fit.problem.scale**2
    last = gaps.n_periods - 1
    if not posterior.loadings.rows(last).nnz:
        return 0.0
    draw = posterior.sampler()

    def errors(z: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the forecasts' errors at each time, for the posterior draws that noise z gives.

        An effect that is too high makes its unit's last error too low by as much, so the two partly
        cancel.
        """
        effects, fill = draw(z)
        state = effects.copy()
        state[gaps.units(last)] += fill[gaps.span(last)]
        for interval in np.diff(ahead, prepend=0):
            state = fit.process.carry(state, interval)
            yield _to_response(fit, effects - state)

    return _row_squares(errors, posterior.loadings.size)


def forecast_variances(fit: Fit, ahead: np.ndarray) -> np.ndarray:
    """Return the variances, given beta, of forecasts' errors at increasing times `ahead` of T.

    The result is times x N. It adds what future innovations bring to what is unknown of the unit
    effects and the last period's gaps.
    """
    total = _innovation_variances(fit, ahead) + _start_variances(fit, ahead)
    return fit.estimate.sigma2 * total


def impact_multipliers(fit: Fit) -> np.ndarray:
    """Return the factors that turn coefficients into average impacts, and their slopes in delta.

    With ``B = I - delta W``, a change in a regressor x moves the response by ``B^-1`` times its
    coefficient, plus ``B^-1 W`` times that of ``splag(x)``. The result is 2 x 2 x 2. Its first
    matrix has a column for each of those two: the mean diagonal (the direct impact) above the mean
    row sum (the total). The second is the derivative of the first, for the delta method. The traces
    need no inverse, as ``tr(B^-1 W) = -f'(delta)`` for ``f(c) = log det(I - cW)``.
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
