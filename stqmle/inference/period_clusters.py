"""The covariance clustered by period, which allows any correlation and variances within a period.

It goes beyond the paper, and trusts the model only to make the periods' innovations
``v_t = S u_t - R u_{t-1}`` uncorrelated; ``S = I - lambda W`` and ``R = gamma I + rho W``. There
are N units, T periods, C clusters (the observed periods) and k coefficients.

beta gets a jackknife. Filtering X and y in the same way gives the *whitened* regression, with a
block of rows for each period. `Fit.standardised` makes its regressors orthonormal. If G_t is a
period's k x k cross-product of them and s_t their product with its residuals, leaving the period
out moves the coefficients by ``(I - G_t)^-1 s_t``. The eigenvalues of G_t are its *leverages*.
A `Jackknife` holds these changes. The summary's checks use them too, so a plain fit comes here.

theta = (lambda, gamma, rho) and sigma2 get a sandwich of the periods' scores. The quadratic form of
equation (4) is the sum of ``q_t = |v_t|^2``, with ``q_1 = |S u_1|^2 - |R u_1|^2``. A period's score
comes from q_t and its derivatives, less their expectations, which stand for the period's share of
the determinant. Scores are along the *axes* in which the estimate holds the information of its p
free parameters. *Latent values* are the gap values and effects that the likelihood integrates out.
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
    """Return the (C,) first periods of the clusters.

    A period without observations goes with the next, and one that is conditioned on is in none.
    """
    starts = np.append(0, problem.gaps.periods_seen()[:-1] + 1)
    return starts[problem.structure.initial.periods_lost :]


def require_clusters(problem: Problem) -> int:
    """Return the number of clusters C; raise `ModelError` if it is below `MIN_CLUSTERS`."""
    count = len(cluster_starts(problem))
    if count < MIN_CLUSTERS:
        raise ModelError(
            f"Clustering by period needs at least {MIN_CLUSTERS} periods in the likelihood, and "
            f"there are {count}. Cluster the units, with cov_kwds={{'groups': 'blocks'}} or 'unit'."
        )
    return count


def _unit_effects_factor(fit: Fit) -> float:
    """Return the factor on G_t and s_t that stands for estimating the unit effects again.

    It is ``1 + (units with an effect) / nobs``, and so 1 without unit effects. For fixed effects in
    a complete panel it is ``T / (T - 1)``, which is exact if there is no temporal dependence.
    """
    effects = fit.structure.unit_effects.per_unit * len(fit.problem.gaps.units_seen())
    return 1 + effects / fit.problem.nobs


def _whitened_grams(fit: Fit, design: Design) -> Iterable[Grams]:
    """Return each period's cross-products of the filtered columns of `design`, in stacks.

    For columns z they are those of ``S z_t - R z_{t-1}``, and in the first period those of ``S z``
    less those of ``R z``. On uneven dates the filter is ``a_t z_t - b_t z_{t-1}``.
    """
    theta, matrix = fit.estimate.theta, fit.problem.W.matrix
    if not fit.problem.dependence.spatial and design.recall(matrix) is None:
        matrix = sp.csr_array(matrix.shape)  # a new pass need not multiply by W
    r, multiples = theta.r, np.ones((design.n_periods, 2))
    if (uneven := fit.process.filter.by_period) is not None:
        r, multiples = np.array([1.0, 0.0]), uneven
    return period_grams(design, (matrix, theta.s, r, multiples))


def _spread_over_periods(fit: Fit) -> np.ndarray:
    """Return, as (k,) booleans, whether each coefficient draws on more than one period.

    A jackknife cannot see the variance in a direction that one period alone determines, such as
    that period's dummy. A coefficient fails if `ALONE_SHARE` of its least squares variance lies in
    directions of leverage above `ALONE_LEVERAGE`. The columns are not filtered here, as the filter
    would spread a dummy over two periods and disguise it.
    """
    problem, k = fit.problem, fit.problem.n_beta
    independent = fit.point | dict.fromkeys(THETA_NAMES, 0.0)
    design = problem.projected(independent, np.eye(len(fit.residual_coef), k))
    limit = ALONE_LEVERAGE / _unit_effects_factor(fit)
    to_beta = problem.regression.to_beta(np.eye(k))
    from_one_period = np.zeros(k)
    for grams in period_grams(design):
        leverage, directions = grams[grams.may_exceed(limit)].eigh(k)
        in_one_period = directions.swapaxes(1, 2)[leverage > limit]
        from_one_period += np.square(to_beta @ in_one_period.T).sum(axis=1)
    return from_one_period < ALONE_SHARE * np.square(to_beta).sum(axis=1)


def jackknife(fit: Fit) -> Jackknife:
    """Return the changes in beta from leaving out each period, computed once for a fit."""
    return fit.remember(_jackknife)  # the covariance and the checks both ask


def _jackknife(fit: Fit) -> Jackknife:
    """Compute the `Jackknife`: the changes ``(I - G_t)^-1 s_t``, mapped to beta.

    Along an eigenvector of G_t with leverage h, the change is the score over ``1 - h``, and if the
    model is right its variance is ``sigma2 h / (1 - h)``. A direction of leverage 1 has no change.
    The changes are multiplied by ``sqrt(1 - 1/C)``, as in any jackknife.

    Random effects are shared by all periods, so leaving out periods cannot show their variance.
    The changes are then centred, and k more columns add the model's value for it.
    """
    problem, estimate, k = fit.problem, fit.estimate, fit.problem.n_beta
    starts, inflation = cluster_starts(fit.problem), _unit_effects_factor(fit)
    if not k:
        return Jackknife(np.zeros((0, len(starts))), np.zeros(0), np.zeros(0, dtype=bool))
    stacks = summed(_whitened_grams(fit, fit.standardised), starts, problem.gaps.n_periods)
    to_beta = problem.regression.to_beta(fit.whitener)
    changes, expected = [], np.zeros(k)
    prior_information = np.eye(k)  # less each period's, below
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
    root = np.sqrt(shrink) * np.column_stack(changes)
    expected = shrink * estimate.sigma2 * expected
    if random_effects:
        # What information the periods leave is the effects', and the model supplies its variance.
        shares, axes = np.linalg.eigh(prior_information)
        from_prior = to_beta @ axes * np.sqrt(estimate.sigma2 * shares.clip(0))
        root = np.hstack([root - root.mean(axis=1, keepdims=True), from_prior])
        expected += np.square(from_prior).sum(axis=1)
    return Jackknife(root, expected, _spread_over_periods(fit))


def squares_and_slopes(
    filtering: Filter, t: int, now: np.ndarray, before: np.ndarray | None
) -> np.ndarray:
    """Return the derivatives of q_t in lambda, gamma and rho, and then q_t itself.

    `now` is u_t and `before` is u_{t-1}, or None in the first period. Each is (N,), or N x draws to
    sum over draws. The derivatives are ``-2 v_t'`` times ``W u_t``, ``u_{t-1}`` and ``W u_{t-1}``.
    In the first period ``S u`` takes the place of v_t in the first, and ``R u`` in the other two.

    On uneven dates the second is the derivative in b of ``|a u_t - b u_{t-1}|^2``, and not yet in
    gamma.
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
    """Return q_t's three derivatives in theta and q_t itself, for each of some `periods`.

    This is one task of a pass over the estimated `errors`, which are read a period at a time.
    """
    rows = []
    before = errors.period(periods[0] - 1) if periods[0] else None
    for t in periods:
        now = errors.period(t)
        rows.append(squares_and_slopes(filtering, t, now, before))
        before = now
    return rows


def _simulated_squares(fit: Fit) -> np.ndarray:
    """Return the (T - 1) x 4 means of q_t's derivatives and of q_t, over sigma2, by simulation.

    Gaps under spatial dependence leave no closed form. So errors are drawn from the fitted process,
    and have their gaps filled and effects removed just as the data had. At least ten draws are
    taken, from a fixed seed, in batches of about two million cells or one draw.
    """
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
            squares_and_slopes(process.filter, t, u[:, t], u[:, t - 1]) for t in range(1, n_periods)
        ]
    return total / (n_draws * batches)


def expected_squares(fit: Fit) -> np.ndarray:
    """Return the expectations of q_t's three derivatives and of q_t, over sigma2, for t > 1.

    They centre the periods' scores. For the true errors they are ``(2 f'(lambda), 0, 0, N)``, with
    ``f(c) = log det(I - cW)``, but fitting latent values takes some of that away. A complete panel
    at even steps has one closed form for all periods, (4,). Otherwise the result is (T - 1) x 4:
    exact for a model without W, and simulated for the rest.
    """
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
    zero = 0 * variance  # lambda and rho are not in such a model
    return of_true_errors - np.column_stack([zero, -2 * covariance, zero, variance])


def _gamma_slope_on_uneven_dates(
    gamma: float, times: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return the (T - 1,) derivatives in gamma of ``q_t = w |u_t - r u_{t-1}|^2``.

    r and w depend on gamma and on the interval between the `times`. `squares` has a row for each
    later period, with the derivative of q_t in ``b = sqrt(w) r`` in column 1 and q_t in column 3.
    The chain rule gives ``sqrt(w) r' dq/db + (w' / w) q_t``.
    """
    r, w = decay_jets(gamma, np.diff(times))
    return np.sqrt(w.value) * r.grad[0] * squares[:, 1] + w.grad[0] / w.value * squares[:, 3]


def dependence_scores(fit: Fit) -> np.ndarray:
    """Return the (p + 1) x C scores of the clusters, along the axes and in sigma2.

    A period's score is ``-(dq_t - E dq_t) / (2 sigma2)`` in theta, and
    ``(q_t - E q_t) / (2 sigma2^2)`` in sigma2. The first period's expectation is not needed, as all
    the scores sum to zero at the maximum. A lag's delta has the score of a regression coefficient:
    the whitened ``W y``, net of X, times the innovations, over sigma2. Each row is centred.
    """
    sigma2 = fit.estimate.sigma2
    centred = np.array(fit.errors.sweep(partial(_period_squares, fit.process.filter))) / sigma2
    centred[1:] -= expected_squares(fit)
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
    """Return what time effects add to each period's (p + 1,) score; 0 if they are not columns.

    The likelihood of the contrasts that remove m time columns has ``-log det(G_m) / 2``, where G_m
    is their whitened cross-product, and m observations fewer. No period owns the derivatives of
    these terms, so each gets 1/T of them.
    """
    problem, estimate = fit.problem, fit.estimate
    if not problem.n_time_columns:
        return 0.0
    slope = problem.evaluate(estimate.free, estimate.axes).time_columns_logdet().grad
    return np.append(slope, problem.n_time_columns / (2 * estimate.sigma2)) / problem.gaps.n_periods


def period_cluster_covariance(fit: Fit) -> Covariance:
    """Return the covariance of all the parameters, clustered by period and referred to t(C - 1).

    It is ``D @ D.T``, where D has a column for each cluster: the jackknife's change in beta, above
    the inverse information times the cluster's score. The scores are divided by ``sqrt(1 - 1/C)``
    for having been centred. With random effects only beta is clustered.
    """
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
    dependence_changes = inverse_information(fit) @ scores
    beta_by_delta = beta_lag_derivative(fit)
    beta_changes = root + beta_by_delta @ dependence_changes[: beta_by_delta.shape[1]]
    changes = np.vstack([beta_changes, dependence_changes])
    return reported_covariance(
        fit, changes @ changes.T, changes[: len(fit.coefficients)], description, count - 1
    )
