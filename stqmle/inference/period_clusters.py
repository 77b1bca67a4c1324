"""Each period's influence on the estimates, for covariances clustered by period.

The whitened regression has one block of rows for each period, and leaving a block out moves beta
by ``(G - G_t)^-1 s_t``. These jackknife changes allow any correlation, and any variances, within a
period. Unit effects are not estimated again: a factor ``T / (T - 1)`` on ``G_t`` and ``s_t`` stands
for that, exactly so in a complete panel without temporal dependence.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.runs import SerialPosterior
from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.core.process import Filter, decay_jets
from stqmle.design.matrix import Design
from stqmle.design.products import Grams, period_grams, summed
from stqmle.errors import ModelError
from stqmle.inference.fit import (
    Covariance,
    Fit,
    assemble,
    beta_lag_derivative,
    inverse_information,
    reported_covariance,
)
from stqmle.inference.simulation import Precision

MIN_CLUSTERS = 5
ALONE_LEVERAGE = 0.95  # above this, a direction rests on a single cluster
ALONE_SHARE = 0.05  # of a coefficient's variance in such directions, which no jackknife sees


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The leave-one-period-out changes in beta.

    Attributes
    ----------
    changes : ndarray
        k x clusters, scaled so that the covariance is ``changes @ changes.T``.
    expected : ndarray
        What that covariance's diagonal averages if the model is right.
    valid : ndarray
        False for coefficients that rest on a single period, such as period dummies.
    """

    changes: np.ndarray
    expected: np.ndarray
    valid: np.ndarray


def cluster_starts(problem: Problem) -> np.ndarray:
    """Return the first period of each cluster; an empty period goes with the next."""
    starts = np.append(0, problem.gaps.periods_seen()[:-1] + 1)
    return starts[problem.structure.initial.periods_lost :]


def require_clusters(problem: Problem) -> int:
    """Return the number of clusters; raise `ModelError` if they are too few."""
    count = len(cluster_starts(problem))
    if count < MIN_CLUSTERS:
        raise ModelError(
            f"Clustering by period needs at least {MIN_CLUSTERS} periods in the likelihood, and "
            f"there are {count}. Cluster the units, with cov_kwds={{'groups': 'blocks'}} or 'unit'."
        )
    return count


def _unit_effects_factor(fit: Fit) -> float:
    effects = fit.structure.unit_effects.per_unit * len(fit.problem.gaps.units_seen())
    return 1 + effects / fit.problem.nobs


def _whitened_grams(fit: Fit, design: Design) -> Iterable[Grams]:
    theta, matrix = fit.estimate.theta, fit.problem.W.matrix
    if not fit.problem.dependence.spatial and design.recall(matrix) is None:
        matrix = sp.csr_array(matrix.shape)  # a new pass need not multiply by W
    r, multiples = theta.r, np.ones((design.n_periods, 2))
    if (uneven := fit.process.filter.by_period) is not None:
        r, multiples = np.array([1.0, 0.0]), uneven
    return period_grams(design, (matrix, theta.s, r, multiples))


def _spread_over_periods(fit: Fit) -> np.ndarray:
    """Return whether each coefficient draws on more than one period."""
    problem, k = fit.problem, fit.problem.n_beta
    independent = fit.point | dict.fromkeys(THETA_NAMES, 0.0)
    design, limit = (
        problem.projected(independent, np.eye(len(fit.residual_coef), k)),
        ALONE_LEVERAGE / _unit_effects_factor(fit),
    )
    to_beta = problem.regression.to_beta(np.eye(k))
    from_one_period = np.zeros(k)
    for grams in period_grams(design):
        leverage, directions = grams[grams.may_exceed(limit)].eigh(k)
        from_one_period += np.square(to_beta @ directions.swapaxes(1, 2)[leverage > limit].T).sum(
            axis=1
        )
    return from_one_period < ALONE_SHARE * np.square(to_beta).sum(axis=1)


def jackknife(fit: Fit) -> Jackknife:
    """Return the changes in beta from leaving out each period."""
    return fit.remember(_jackknife)  # the covariance and the checks both ask


def _jackknife(fit: Fit) -> Jackknife:
    problem, estimate, k = fit.problem, fit.estimate, fit.problem.n_beta
    starts, inflation = cluster_starts(fit.problem), _unit_effects_factor(fit)
    if not k:
        return Jackknife(np.zeros((0, len(starts))), np.zeros(0), np.zeros(0, dtype=bool))
    stacks = summed(_whitened_grams(fit, fit.standardised), starts, problem.gaps.n_periods)
    to_beta = problem.regression.to_beta(fit.whitener)
    changes, expected, prior_information = [], np.zeros(k), np.eye(k)
    random_effects = bool(fit.structure.unit_effects.blocks)
    for grams in stacks:
        leverage, directions = grams.eigh(k)
        if random_effects:
            prior_information -= np.tensordot(
                directions * leverage[:, None], directions, ((0, 2), (0, 2))
            )
        leverage *= inflation
        gain = np.divide(1, 1 - leverage, out=np.zeros_like(leverage), where=leverage < 1 - 1e-8)
        scores = inflation * np.einsum("tk,tkr->tr", grams.last_row()[:, :-1], directions)
        beta_directions = np.tensordot(to_beta, directions, (1, 1))
        changes.append(np.einsum("ktr,tr->kt", beta_directions, gain * scores))
        expected += np.tensordot(np.square(beta_directions), leverage * gain)
    shrink = 1 - 1 / len(starts)
    root, expected = np.sqrt(shrink) * np.column_stack(changes), shrink * estimate.sigma2 * expected
    if random_effects:
        # What information the periods leave is the effects', and the model supplies its variance.
        shares, axes = np.linalg.eigh(prior_information)
        from_prior = to_beta @ axes * np.sqrt(estimate.sigma2 * shares.clip(0))
        root = np.hstack([root - root.mean(axis=1, keepdims=True), from_prior])
        expected += np.square(from_prior).sum(axis=1)
    return Jackknife(root, expected, _spread_over_periods(fit))


def _squares_and_slopes(
    filtering: Filter, t: int, now: np.ndarray, before: np.ndarray | None
) -> np.ndarray:
    """Return the derivatives in theta of a period's sum of squares, and then the sum itself.

    On uneven dates the derivative in gamma is that in the filter's weight b; see `_gamma_slope_on_uneven_dates`.
    """
    matrix = filtering.matrix
    if before is None:
        with_s, with_r, before = filtering.s(now), filtering.r(now), now
        squares = np.vdot(with_s, with_s) - np.vdot(with_r, with_r)
    else:
        with_r = with_s = filtering.innovation(now, before, t)
        squares = np.vdot(with_s, with_s)
    pairs = ((with_s, matrix @ now), (with_r, before), (with_r, matrix @ before))
    return np.array([*(-2 * np.vdot(*pair) for pair in pairs), squares])


def _period_squares(filtering: Filter, errors: Design, periods: range) -> list[np.ndarray]:
    rows, before = [], errors.period(periods[0] - 1) if periods[0] else None
    for t in periods:
        rows.append(_squares_and_slopes(filtering, t, now := errors.period(t), before))
        before = now
    return rows


def _simulated_squares(fit: Fit) -> np.ndarray:
    """Return `_expected_squares` from draws, which do not depend on how P was factorised."""
    process, n, n_periods = fit.process, fit.problem.gaps.n_units, fit.problem.gaps.n_periods
    # Averaging draws adds at most a tenth to the variance.
    rng, precision = np.random.default_rng(0), Precision(fit)
    n_draws = max(1, min(100, 2_000_000 // (n * n_periods)))
    total, batches = np.zeros((n_periods - 1, 4)), math.ceil(10 / n_draws)
    for _ in range(batches):
        start = fit.structure.initial.given(np.zeros((n, n_draws)))
        draws = process.draw(n_periods, lambda: rng.standard_normal((n, n_draws)), first=start)
        u = precision.project(np.stack(list(draws), axis=1))
        total += [
            _squares_and_slopes(process.filter, t, u[:, t], u[:, t - 1])
            for t in range(1, n_periods)
        ]
    return total / (n_draws * batches)


def _expected_squares(fit: Fit) -> np.ndarray:
    """Return what `_squares_and_slopes` averages in each period after the first, over sigma2."""
    problem, estimate, effects = fit.problem, fit.estimate, fit.structure.unit_effects
    n, n_periods = problem.gaps.n_units, problem.gaps.n_periods
    if not len(problem.gaps) and problem.dependence.times is None:
        return effects.expected_squares(
            problem.dependence, estimate.theta, estimate.slopes, n, n_periods
        )
    if not isinstance(posterior := problem.posterior(fit.point), SerialPosterior):
        return _simulated_squares(fit)
    # The true errors are the fitted ones plus an independent rest, which differs by period.
    of_true_errors = np.array([2 * estimate.slopes[-1 - effects.periods_lost], 0, 0, n])
    covariance, variance = posterior.innovation_covariances().T
    return of_true_errors - np.column_stack(
        [0 * variance, -2 * covariance, 0 * variance, variance]
    )  # lambda and rho are fixed


def _gamma_slope_on_uneven_dates(
    gamma: float, times: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return the derivative in gamma of ``w |u_t - r u_{t-1}|^2``, given `_squares_and_slopes`."""
    r, w = decay_jets(gamma, np.diff(times))
    return np.sqrt(w.value) * r.grad[0] * squares[:, 1] + w.grad[0] / w.value * squares[:, 3]


def dependence_scores(fit: Fit) -> np.ndarray:
    """Return each cluster's score for (theta's axes, sigma2), as columns that sum to zero."""
    sigma2 = fit.estimate.sigma2
    centred = np.array(fit.errors.sweep(partial(_period_squares, fit.process.filter))) / sigma2
    centred[1:] -= _expected_squares(fit)
    if (times := fit.problem.dependence.times) is not None:
        centred[1:, 1] = _gamma_slope_on_uneven_dates(fit.point["gamma"], times, centred[1:])
    scores = np.column_stack([-centred[:, :3] @ fit.theta_axes / 2, centred[:, 3] / (2 * sigma2)])
    scores[1:] += _time_effects_share(fit)
    scores[0] = -scores[1:].sum(axis=0)  # the scores cancel at the maximum
    if n_lags := fit.lag_derivative.shape[1]:
        # A lag's Jacobian is the same in every period, and goes with the centring below.
        design = fit.problem.projected(
            fit.point, np.column_stack([fit.lag_derivative, fit.residual_coef])
        )
        rows = np.vstack([grams.last_row() for grams in _whitened_grams(fit, design)])
        scores[:, :-1] -= rows[:, :-1] @ fit.estimate.axes[:n_lags] / sigma2
    scores = np.add.reduceat(scores, cluster_starts(fit.problem))
    return (scores - scores.mean(axis=0)).T


def _time_effects_share(fit: Fit) -> np.ndarray | float:
    """Return a period's share of what removing the time effects adds to the scores."""
    problem, estimate = fit.problem, fit.estimate
    if not problem.n_time_columns:
        return 0.0
    slope = problem.evaluate(estimate.free, estimate.axes).time_columns_logdet().grad
    return np.append(slope, problem.n_time_columns / (2 * estimate.sigma2)) / problem.gaps.n_periods


def period_cluster_covariance(fit: Fit) -> Covariance:
    """Return the covariance clustered by period, which allows any correlation within a period."""
    count = require_clusters(fit.problem)
    left_out = jackknife(fit)
    root = np.where(left_out.valid[:, None], left_out.changes, np.nan)
    description = (
        f"Standard errors are clustered by period (a jackknife over {count} periods), and "
        f"referred to t({count - 1})."
    )
    if fit.structure.unit_effects.blocks:  # every period's score of theta shares the same effects
        description += (
            " The share of the random effects in them, and those of the dependence parameters, "
            "still assume the model."
        )
        return assemble(fit, root, description, count - 1)
    scores = dependence_scores(fit) / np.sqrt(1 - 1 / count)
    dependence_changes, beta_by_delta = inverse_information(fit) @ scores, beta_lag_derivative(fit)
    changes = np.vstack(
        [root + beta_by_delta @ dependence_changes[: beta_by_delta.shape[1]], dependence_changes]
    )
    return reported_covariance(
        fit, changes @ changes.T, changes[: len(fit.coefficients)], description, count - 1
    )
