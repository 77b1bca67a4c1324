"""Checks of the error model.

With millions of observations every departure is significant, so a check speaks only when the
departure is both large and far beyond chance.

The same mean, fitted without spatial weighting.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from stqmle.inference import period_clusters
from stqmle.inference.fit import Fit, plugin_root
from stqmle.inference.innovations import innovation_moments

NEAR_BOUNDARY = 0.005

_BEYOND_CHANCE = 4.5  # standard errors
_CORRELATION, _SKEWNESS, _KURTOSIS, _VARIANCE_RATIO = 0.1, 1.0, 3.0, 2.0
_MIN_GROUP = 30
_MAX_JACKKNIFE_WORK = 5e10  # T k^3; beyond it this one check would hold up the summary


@dataclass(frozen=True, eq=False)
class Checks:
    """The figures behind the diagnostics.

    Attributes
    ----------
    moran, serial, skewness, kurtosis : float
        Of the scaled innovations.
    neighbours, units, variances : ndarray
        Each number of neighbours, how many units have it, and their innovation variance.
    variance_ratio : float
        The largest of those variances over the smallest, among groups large enough to tell.
    se_ratios : ndarray
        Clustered over plug-in standard error for each coefficient; NaN where there is none.
    flags : list of str
        The checks that are badly off.
    """

    moran: float
    serial: float
    skewness: float
    kurtosis: float
    neighbours: np.ndarray
    units: np.ndarray
    variances: np.ndarray
    variance_ratio: float
    se_ratios: np.ndarray
    flags: list[str]


def boundary_distance(fit: Fit, exact: bool) -> float:
    """Return the share of the way to the edge of the stationary region that theta has left.

    Unless `exact`, W's extreme eigenvalues are not refined and this is an upper bound.
    """
    problem, estimate = fit.problem, fit.estimate
    spatial_coefficients = problem.parameters.spatial_coefficients(estimate.free)
    ends = estimate.inner_ends
    if exact:
        logdet = problem.logdet()
        logdet.widen([c for c in spatial_coefficients if c], within=1.0)
        ends = logdet.spectrum.ends
    return float(
        1 - max(abs(estimate.theta.gamma), *(c * end for c in spatial_coefficients for end in ends))
    )


def _cluster_check(fit: Fit) -> tuple[np.ndarray, bool]:
    problem, count = fit.problem, len(period_clusters.cluster_starts(fit.problem))
    width = len(problem.kept) + problem.n_time_effects
    affordable = problem.can_be_clustered and count * width**3 <= _MAX_JACKKNIFE_WORK
    if count < period_clusters.MIN_CLUSTERS or not affordable:
        return np.full(len(problem.kept), np.nan), False
    fit = fit.with_columns()
    problem, jackknife = fit.problem, period_clusters.jackknife(fit)
    valid = jackknife.valid & (np.arange(problem.n_beta) >= problem.n_time_columns)
    variances = np.where(valid, np.square(jackknife.changes).sum(axis=1), np.nan)
    ratios = np.sqrt(variances / np.square(plugin_root(fit)).sum(axis=1))[problem.n_time_columns :]
    # A jackknife overshoots where one period has much leverage, so it is held against its own
    # expectation. Even with one effective degree of freedom, chance rarely gives such ratios.
    surprise = np.sqrt(variances[valid] / jackknife.expected[valid])
    return ratios, bool(len(surprise) and (np.quantile(surprise, [0.75, 1]) > (3.5, 6)).any())


def run_checks(fit: Fit) -> Checks:
    """Compute the diagnostics of a fit."""
    shape = innovation_moments(fit)
    neighbours, group = np.unique(np.diff(fit.problem.W.matrix.indptr), return_inverse=True)
    squares, counts = (
        np.bincount(group, each) for each in (shape.squares, shape.degrees_of_freedom)
    )
    variances = np.divide(squares, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    ratio, uneven = np.nan, False
    if len(large := np.flatnonzero((counts >= _MIN_GROUP) & (squares > 0))) > 1:
        logs = np.log(variances[large])
        slack = (_BEYOND_CHANCE - 1) * np.sqrt(2 / counts[large])
        ratio = math.exp(np.ptp(logs))
        uneven = (logs - slack).max() - (logs + slack).min() > math.log(_VARIANCE_RATIO)
    se_ratios, too_small = _cluster_check(fit)
    noise = _BEYOND_CHANCE / math.sqrt(max(shape.count, 1.0))
    flags = {
        "se_ratio": too_small,
        "moran": abs(shape.moran) > max(_CORRELATION, _BEYOND_CHANCE * shape.moran_se),
        "serial": abs(shape.serial) > max(_CORRELATION, _BEYOND_CHANCE * shape.serial_se),
        "variance_ratio": uneven,
        "skewness": abs(shape.skewness) > max(_SKEWNESS, noise * math.sqrt(6)),
        "kurtosis": shape.kurtosis > _KURTOSIS + noise * math.sqrt(24),
        "boundary": boundary_distance(fit, exact=False) < NEAR_BOUNDARY,
    }
    return Checks(
        shape.moran,
        shape.serial,
        shape.skewness,
        shape.kurtosis,
        neighbours,
        np.bincount(group),
        variances,
        ratio,
        se_ratios,
        [name for name, raised in flags.items() if raised],
    )


def least_squares(fit: Fit) -> np.ndarray:
    """Return beta as ``dependence="none"`` with a constant variance gives it."""
    problem, regression, balance = fit.problem, fit.problem.regression, fit.problem.W.balance
    if np.ptp(balance):
        regression = problem.regress(problem.scale / balance)
    return regression.to_beta(regression.offset)[problem.n_time_columns :]


def temporal_only(fit: Fit) -> np.ndarray:
    """Return beta with the fit's gamma and any phi, and with lambda and rho at zero."""
    problem = fit.problem
    free = problem.parameters.pick(fit.point | {"lambda": 0.0, "rho": 0.0})
    try:
        return problem.regression.beta(problem.evaluate(free).residual_coef)[
            problem.n_time_columns :
        ]
    except np.linalg.LinAlgError:  # gamma is on the boundary
        return least_squares(fit)
