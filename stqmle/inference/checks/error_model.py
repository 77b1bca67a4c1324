"""Checks of the error model, and what to try when one is badly off.

With millions of observations every departure is significant, so a check speaks only when the
departure is both large and far beyond chance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from stqmle.core import estimate as estimates
from stqmle.inference.covariance import period_clusters as cluster
from stqmle.inference.covariance.plugin import plugin
from stqmle.inference.fit import Fit
from stqmle.inference.innovations import innovation_moments

_BEYOND_CHANCE = 4.5  # standard errors
_CORRELATION, _SKEWNESS, _KURTOSIS, _VARIANCE_RATIO, _NEAR_BOUNDARY = 0.1, 1.0, 3.0, 2.0, 0.005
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
    poles = estimates.poles(problem.dependence, estimate.maximum.free)
    ends = estimate.inner_ends
    if exact:
        logdet = problem.logdet()
        logdet.widen([c for c in poles if c], within=1.0)
        ends = logdet.spectrum.ends
    return float(1 - max(abs(estimate.theta[1]), *(c * end for c in poles for end in ends)))


def _cluster_check(fit: Fit) -> tuple[np.ndarray, bool]:
    count = len(cluster.cluster_starts(fit.problem))
    if count < cluster.MIN_CLUSTERS or count * fit.problem.n_beta**3 > _MAX_JACKKNIFE_WORK:
        return np.full(fit.problem.n_beta, np.nan), False
    jackknife = cluster.jackknife(fit)
    variances = np.where(jackknife.valid, np.square(jackknife.changes).sum(axis=1), np.nan)
    ratios = np.sqrt(variances / np.square(plugin(fit).beta_root).sum(axis=1))
    # A jackknife overshoots where one period has much leverage, so it is held against its own
    # expectation. Even with one effective degree of freedom, chance rarely gives such ratios.
    surprise = np.sqrt(variances[jackknife.valid] / jackknife.expected[jackknife.valid])
    return ratios, bool(len(surprise) and (np.quantile(surprise, [0.75, 1]) > (3.5, 6)).any())


def run_checks(fit: Fit) -> Checks:
    """Compute the diagnostics of a fit."""
    shape = innovation_moments(fit)
    neighbours, group = np.unique(np.diff(fit.problem.space.matrix.indptr), return_inverse=True)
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
        "boundary": boundary_distance(fit, exact=False) < _NEAR_BOUNDARY,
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


def advice(checks: Checks, options: dict[str, object], cov_type: str) -> list[str]:
    """Return a short note for each check that is badly off, unless its remedy is in use."""
    clustered, effects = cov_type == "cluster", bool(options["unit_effects"])
    by_degree, full = options["variance"] == "degree", options["dependence"] == "full"
    cluster_remedy = None if clustered else "cov_type='cluster'"
    degree_remedy = None if by_degree else "transform='row' with variance='degree'"
    known = checks.se_ratios[np.isfinite(checks.se_ratios)]
    low, high = np.quantile(known, [0.5, 1]) if len(known) else (np.nan, np.nan)
    not_gaussian = (
        f"The innovations are far from Gaussian (skewness {checks.skewness:.1f}, excess kurtosis "
        f"{checks.kurtosis:.1f}), which the standard errors of the dependence parameters ignore.",
        "cov_type='sandwich'" if cov_type == "plugin" else None,
    )
    findings = {
        "se_ratio": (
            f"Standard errors clustered by period are up to {high:.1f} times the plug-in ones "
            f"(median {low:.1f}), which then overstate significance.",
            cluster_remedy,
        ),
        "moran": (
            f"The innovations are spatially correlated (Moran's I = {checks.moran:.2f}).",
            cluster_remedy if full else "dependence='full'",
        ),
        "serial": (
            f"The innovations are serially correlated ({checks.serial:.2f})"
            + ("." if effects else "; lasting differences between units can cause this."),
            ("period dummies or a trend in the formula" if full else "dependence='full'")
            if effects
            else "unit_effects=True",
        ),
        "variance_ratio": (
            f"The innovation variance differs {checks.variance_ratio:.3g}-fold with the number of "
            "neighbours, so some units dominate the fit.",
            degree_remedy or cluster_remedy,
        ),
        "skewness": not_gaussian,
        "kurtosis": not_gaussian,
        "boundary": (
            f"The dependence is within {_NEAR_BOUNDARY:.1%} of the edge of the stationary region.",
            cluster_remedy if effects else "unit_effects=True",
        ),
    }
    raised = dict.fromkeys(findings[name] for name in checks.flags)
    return [f"{finding} Try {remedy}." for finding, remedy in raised if remedy]
