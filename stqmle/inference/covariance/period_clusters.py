"""Each period's influence on the estimates, for covariances clustered by period.

The whitened regression has one block of rows for each period, and leaving a block out moves beta
by ``(G - G_t)^-1 s_t``. These jackknife changes allow any correlation, and any variances, within a
period. Unit effects are not estimated again: a factor ``T / (T - 1)`` on ``G_t`` and ``s_t`` stands
for that, exactly so in a complete panel without temporal dependence.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from stqmle.core.moments import Products
from stqmle.core.problem import Problem
from stqmle.core.process import Process
from stqmle.core.variant import within_pole
from stqmle.design.matrix import Design
from stqmle.errors import ModelError
from stqmle.inference.fit import Fit
from stqmle.inference.precision import Precision
from stqmle.linalg.jet import Jet

MIN_CLUSTERS = 5

_ONE_PERIOD = 0.95  # the leverage above which a direction rests on a single period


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
    return starts if problem.variant.stationary else starts[1:]


def require_clusters(problem: Problem) -> int:
    """Return the number of clusters; raise `ModelError` if they are too few."""
    count = len(cluster_starts(problem))
    if count < MIN_CLUSTERS:
        raise ModelError(
            f"cov_type='cluster' needs at least {MIN_CLUSTERS} periods in the likelihood, and "
            f"there are {count}. Add periods, or use cov_type='plugin' or 'sandwich'."
        )
    return count


def _inflation(fit: Fit) -> float:
    if not fit.problem.variant.unit_effects:
        return 1.0
    return 1 + fit.problem.gaps.n_units / fit.problem.nobs


def _whitened_grams(
    matrix: sp.csr_array, theta: np.ndarray, design: Design, periods: range
) -> list[np.ndarray]:
    s, r = np.array([1.0, -theta[0]]), theta[1:]
    products, grams, before = Products.of(design, matrix), [], None
    for t, same, lag in products.over(periods):
        if t == 0:
            terms = [(same, np.outer(s, s) - np.outer(r, r))]
        elif before is not None and lag is not None:
            terms = [(same, np.outer(s, s)), (before, np.outer(r, r)), (lag, -2 * np.outer(r, s))]
        if t in periods:
            grams.append(products.matrix_of(terms))
        before = same
    return grams


def _plain_grams(design: Design, periods: range) -> list[np.ndarray]:
    products = Products.of(design, None)
    one = np.ones((1, 1))
    return [products.matrix_of([(same, one)]) for _, same, _ in products.over(periods, lags=False)]


def _spread_over_periods(fit: Fit) -> np.ndarray:
    """Return whether each coefficient draws on more than one period."""
    problem, k = fit.problem, fit.problem.n_beta
    grams = problem.projected(np.zeros(3), np.eye(k + 1, k)).sweep(_plain_grams)
    influence = problem.regression.to_beta(np.eye(k))
    alone = np.zeros(k)
    for gram in grams:
        gram *= _inflation(fit)
        if np.linalg.norm(gram) > _ONE_PERIOD and not _is_definite(_ONE_PERIOD * np.eye(k) - gram):
            leverage, directions = np.linalg.eigh(gram)
            alone += np.square(influence @ directions[:, leverage > _ONE_PERIOD]).sum(axis=1)
    return alone < 0.05 * np.square(influence).sum(axis=1)


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def jackknife(fit: Fit) -> Jackknife:
    """Return the changes in beta from leaving out each period."""
    problem, estimate, k = fit.problem, fit.estimate, fit.problem.n_beta
    starts, inflation = cluster_starts(fit.problem), _inflation(fit)
    if not k:
        return Jackknife(np.zeros((0, len(starts))), np.zeros(0), np.zeros(0, dtype=bool))
    columns = block_diag(fit.whitener, 1.0)
    columns[:, -1] = estimate.direction
    design = problem.projected(estimate.theta, np.eye(k + 1)).times_matrix(columns)
    grams = design.sweep(partial(_whitened_grams, problem.space.matrix, estimate.theta))
    to_beta = problem.regression.to_beta(fit.whitener)
    changes, expected = [], np.zeros(k)
    for start, stop in zip(starts, [*starts[1:], len(grams)], strict=True):
        gram = inflation * np.sum(grams[start:stop], axis=0)
        leverage, directions = np.linalg.eigh(gram[:-1, :-1])
        gain = np.divide(1, 1 - leverage, out=np.zeros(k), where=leverage < 1 - 1e-8)
        moved = to_beta @ directions
        changes.append(moved @ (gain * (gram[-1, :-1] @ directions)))
        expected += np.square(moved) @ (leverage * gain)
    shrink = 1 - 1 / len(starts)
    return Jackknife(
        np.sqrt(shrink) * np.column_stack(changes),
        shrink * estimate.sigma2 * expected,
        _spread_over_periods(fit),
    )


def _squares_and_slopes(process: Process, now: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """Return the derivatives in theta of a period's sum of squares, and then the sum itself."""
    matrix, ahead = process.space.matrix, process.s(now)
    if before is None:
        behind, before = process.r(now), now
        squares = np.vdot(ahead, ahead) - np.vdot(behind, behind)
    else:
        behind = ahead = ahead - process.r(before)
        squares = np.vdot(ahead, ahead)
    pairs = ((ahead, matrix @ now), (behind, before), (behind, matrix @ before))
    return np.array([*(-2 * np.vdot(*pair) for pair in pairs), squares])


def _period_squares(process: Process, errors: Design, periods: range) -> list[np.ndarray]:
    found, before = [], errors.period(periods[0] - 1) if periods[0] else None
    for t in periods:
        found.append(_squares_and_slopes(process, now := errors.period(t), before))
        before = now
    return found


def _expected_squares(fit: Fit) -> np.ndarray:
    """Return what `_squares_and_slopes` averages in each period after the first, over sigma2."""
    problem, estimate, process = fit.problem, fit.estimate, fit.process
    n, n_periods = problem.gaps.n_units, problem.gaps.n_periods
    if len(problem.gaps):
        # Gaps make every period different. Averaging draws adds at most a tenth to the variance.
        fit.require_memory("cov_type='cluster' with gaps")
        rng, precision = np.random.default_rng(0), Precision(fit)
        width = max(1, min(100, 2_000_000 // (n * n_periods)))
        total, batches = np.zeros((n_periods - 1, 4)), -(-10 // width)
        for _ in range(batches):
            start = None if problem.variant.stationary else np.zeros((n, width))
            draws = process.draw(n_periods, lambda: rng.standard_normal((n, width)), first=start)
            u = precision.project(np.stack(list(draws), axis=1))
            total += [
                _squares_and_slopes(process, u[:, t], u[:, t - 1]) for t in range(1, n_periods)
            ]
        return total / (width * batches)
    if not problem.variant.unit_effects:
        return np.array([2 * estimate.slopes[-1], 0, 0, n])
    lam, gamma, rho = estimate.theta
    kappa, c = within_pole(problem.dependence, Jet.variables(estimate.theta), n_periods)
    at_lambda, at_c = estimate.slopes[1:]
    trace = n - c.value * at_c
    lost = [2 * at_c, -2 * trace, 2 * at_c, (1 - gamma) * trace + (lam + rho) * at_c]
    return np.array([2 * at_lambda, 0, 0, n]) - np.array(lost) / kappa.value


def dependence_scores(fit: Fit) -> np.ndarray:
    """Return each cluster's score for (theta's axes, sigma2), as columns that sum to zero."""
    sigma2 = fit.estimate.sigma2
    excess = np.array(fit.errors.sweep(partial(_period_squares, fit.process))) / sigma2
    excess[1:] -= _expected_squares(fit)
    excess[0] = -excess[1:].sum(axis=0)  # the scores cancel at the maximum
    scores = np.column_stack([-excess[:, :3] @ fit.theta_axes / 2, excess[:, 3] / (2 * sigma2)])
    scores = np.add.reduceat(scores, cluster_starts(fit.problem))
    return (scores - scores.mean(axis=0)).T
