"""The figures that show whether the model of the errors suits the data.

The model says that the innovations ``v_t = S u_t - R u_{t-1}`` of the errors u are independent,
with one variance; ``S = I - lambda W``, ``R = gamma I + rho W`` and theta = (lambda, gamma, rho).
`run_checks` measures how far that is off, and `Checks` holds the figures.
`stqmle.results.advice.diagnostics` words the summary's notes on them.

With millions of observations every departure from the model is significant. So a figure is
*flagged* only if it is both large and far beyond chance.

A `Task` is a design (columns over the whole panel) with a function ``f(design, periods)`` whose
results add up over ranges of periods. The "plug-in" standard errors are those that trust the model.
The last functions fit the same mean without spatial dependence, as a baseline for the estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stqmle.design.matrix import Design, in_two_threads
from stqmle.inference import concentration, innovations, period_clusters
from stqmle.inference.concentration import Concentration
from stqmle.inference.fit import Fit, plugin_root
from stqmle.inference.innovations import InnovationMoments, Task
from stqmle.linalg.columns import Sums

NEAR_BOUNDARY = 0.005

_BEYOND_CHANCE = 4.5  # standard errors
# What counts as large.
_CORRELATION, _SKEWNESS, _KURTOSIS, _VARIANCE_RATIO = 0.1, 1.0, 3.0, 2.0
_MIN_GROUP = 30  # degrees of freedom, for a variance that is compared with others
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


def run_checks(
    fit: Fit, contrasts: dict[str, np.ndarray], other: Task | None = None
) -> tuple[Checks, Concentration, Any]:
    """Check a fit's innovations, and how much its `contrasts` of beta rest on a few units.

    Both take two steps, and they share their passes over the data. The first pass is needed only
    with unit effects or cell-varying regressors. The caller may add an `other` task to the second,
    and gets its result back last.
    """
    columns = None
    if contrasts and fit.problem.gaps.n_units > 1:
        columns = concentration.contrast_columns(fit, np.array([*contrasts.values()]))

    screening = concentration.screening_task(fit, columns) if columns else None
    unit_totals, scores = _sweep_together([innovations.unit_totals_task(fit), screening])

    subset = concentration.candidates(fit, scores)
    shares_task = concentration.shares_task(fit, columns, subset) if columns else None
    sums_task = innovations.power_sums_task(fit, unit_totals)
    sums, shares, other_result = _sweep_together([sums_task, shares_task, other])

    checks = _judge(fit, innovations.moments_from_sums(fit, sums))
    if columns is None:
        return checks, Concentration(), other_result
    on_few = concentration.concentration_from_shares(fit, list(contrasts), columns, subset, shares)
    return checks, on_few, other_result


def _sweep_together(tasks: list[Task | None]) -> list[Any]:
    """Return each task's result over all periods (None for None), reading the data at most once."""
    results: list[Any] = [None] * len(tasks)
    reading: dict[int, Task] = {}
    for i, task in enumerate(tasks):
        if task is None:
            continue
        design, add_up = task
        if concentration.reads_data(design):
            reading[i] = task
        else:
            results[i] = in_two_threads(add_up, design, range(design.n_periods))
    if reading:
        leader, _ = next(iter(reading.values()))
        light = [(design.without_data(), add_up) for design, add_up in reading.values()]
        totals = leader.sweep_in_threads(partial(_run_tasks, light))
        for i, total in zip(reading, totals, strict=True):
            results[i] = total
    return results


def _run_tasks(tasks: list[Task], swept: Design, periods: range) -> Sums:
    """Return each task's result for `periods`, lending it the data that were read for `swept`."""
    return Sums(add_up(replace(design, cells=swept.cells), periods) for design, add_up in tasks)


def _judge(fit: Fit, moments: InnovationMoments) -> Checks:
    """Return the figures on the error model, and flag those that are large and beyond chance.

    For n Gaussian values, the skewness and the excess kurtosis have the standard errors
    ``sqrt(6 / n)`` and ``sqrt(24 / n)``. Units are grouped by their number of neighbours to compare
    their variances, as units on a coast or an edge often differ.
    """
    neighbours, group = np.unique(np.diff(fit.problem.W.matrix.indptr), return_inverse=True)
    squares = np.bincount(group, moments.squares)
    counts = np.bincount(group, moments.degrees_of_freedom)
    variances = np.divide(squares, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    variance_ratio, variances_differ = _variance_ratio(variances, counts)
    se_ratios, plugin_too_small = _clustered_se_ratios(fit)
    chance = _BEYOND_CHANCE / math.sqrt(max(moments.count, 1.0))
    flags = {
        "se_ratio": plugin_too_small,
        "moran": abs(moments.moran) > max(_CORRELATION, _BEYOND_CHANCE * moments.moran_se),
        "serial": abs(moments.serial) > max(_CORRELATION, _BEYOND_CHANCE * moments.serial_se),
        "variance_ratio": variances_differ,
        "skewness": abs(moments.skewness) > max(_SKEWNESS, chance * math.sqrt(6)),
        "kurtosis": moments.kurtosis > _KURTOSIS + chance * math.sqrt(24),
        "boundary": boundary_distance(fit, exact=False) < NEAR_BOUNDARY,
    }
    return Checks(
        moran=moments.moran,
        serial=moments.serial,
        skewness=moments.skewness,
        kurtosis=moments.kurtosis,
        neighbours=neighbours,
        units=np.bincount(group),
        variances=variances,
        variance_ratio=variance_ratio,
        se_ratios=se_ratios,
        flags=[name for name, raised in flags.items() if raised],
    )


def _variance_ratio(variances: np.ndarray, counts: np.ndarray) -> tuple[float, bool]:
    """Return the largest of some groups' variances over the smallest, and whether to flag it.

    `counts` are their degrees of freedom n; small groups are left out, and the ratio is NaN unless
    two remain. A log variance has the standard error ``sqrt(2 / n)``. The flag needs the ratio to
    stay large when each variance is moved 3.5 standard errors towards the other.
    """
    large = np.flatnonzero((counts >= _MIN_GROUP) & (variances > 0))
    if len(large) < 2:
        return np.nan, False
    logs = np.log(variances[large])
    slack = (_BEYOND_CHANCE - 1) * np.sqrt(2 / counts[large])
    least_spread = (logs - slack).max() - (logs + slack).min()
    return math.exp(np.ptp(logs)), least_spread > math.log(_VARIANCE_RATIO)


def _clustered_se_ratios(fit: Fit) -> tuple[np.ndarray, bool]:
    """Return each coefficient's clustered over plug-in standard error, and whether to flag them.

    The clustered error is a jackknife over periods. It is much the larger when units share shocks
    that the model misses. The ratios are NaN if the periods are too few or the work too great.
    """
    problem = fit.problem
    n_clusters = len(period_clusters.cluster_starts(problem))
    width = len(problem.kept) + problem.n_time_effects
    affordable = problem.can_be_clustered and n_clusters * width**3 <= _MAX_JACKKNIFE_WORK
    if n_clusters < period_clusters.MIN_CLUSTERS or not affordable:
        return np.full(len(problem.kept), np.nan), False

    fit = fit.with_columns()
    problem, jackknife = fit.problem, period_clusters.jackknife(fit)
    valid = jackknife.valid & (np.arange(problem.n_beta) >= problem.n_time_columns)
    clustered = np.where(valid, np.square(jackknife.changes).sum(axis=1), np.nan)
    plugin = np.square(plugin_root(fit)).sum(axis=1)
    ratios = np.sqrt(clustered / plugin)[problem.n_time_columns :]
    if not valid.any():
        return ratios, False
    # A jackknife overshoots where one period has much leverage, so it is held against its own
    # expectation. Even with one effective degree of freedom, chance rarely gives such ratios.
    excess = np.sqrt(clustered[valid] / jackknife.expected[valid])
    upper_quartile, largest = np.quantile(excess, [0.75, 1])
    return ratios, bool(upper_quartile > 3.5 or largest > 6)


def boundary_distance(fit: Fit, exact: bool) -> float:
    """Return how far theta is from the edge of the stationary region: 1 at theta = 0, 0 on it.

    The region is ``|gamma| < 1`` and ``c d < 1``, for each eigenvalue d of W and each c at which
    the likelihood takes ``log det(I - cW)``. The distance is one less the largest of those terms.
    Unless `exact`, W's extreme eigenvalues are not refined and this is an upper bound.
    """
    problem, estimate = fit.problem, fit.estimate
    spatial_coefficients = problem.parameters.spatial_coefficients(estimate.free)
    ends = estimate.inner_ends
    if exact:
        logdet = problem.logdet()
        logdet.widen([c for c in spatial_coefficients if c], within=1.0)
        ends = logdet.spectrum.ends
    spatial_terms = [c * end for c in spatial_coefficients for end in ends]
    return float(1 - max(abs(estimate.theta.gamma), *spatial_terms))


def least_squares(fit: Fit) -> np.ndarray:
    """Return the beta of the same formula with ``dependence="none"`` and a constant variance.

    The fit starts from that regression, unless ``variance="degree"`` rescaled the units.
    """
    problem = fit.problem
    regression = problem.regression
    if np.ptp(problem.W.balance):
        regression = problem.regress(problem.scale / problem.W.balance)
    return regression.to_beta(regression.offset)[problem.n_time_columns :]


def temporal_only(fit: Fit) -> np.ndarray:
    """Return the GLS beta at lambda = rho = 0, with the fit's gamma and any random effects."""
    problem = fit.problem
    free = problem.parameters.pick(fit.point | {"lambda": 0.0, "rho": 0.0})
    try:
        residual_coef = problem.evaluate(free).residual_coef
    except np.linalg.LinAlgError:  # gamma is on the boundary
        return least_squares(fit)
    return problem.regression.beta(residual_coef)[problem.n_time_columns :]
