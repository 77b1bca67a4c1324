"""The covariance clustered by unit, spatial block or group, which goes beyond the paper.

It allows any correlation, over space and time, among the innovations of one cluster. There are N
units in C clusters, T periods and k coefficients; *labels* give each unit's cluster as 0, 1, ...

Filtering X and y by ``S z_t - R z_{t-1}``, with ``S = I - lambda W`` and ``R = gamma I + rho W``,
gives the *whitened* regression, each of whose rows belongs to one unit. `Fit.standardised` makes
its regressors orthonormal. If G_c is a cluster's k x k cross-product of them and s_c their product
with its residuals, leaving the cluster out moves the coefficients by ``(I - G_c)^-1 s_c``. The
eigenvalues of G_c are its *leverages*, and a `UnitJackknife` holds the result. Without spatial
terms this is the refit without those units, at the same gamma. With them, the cluster's values
still enter its neighbours' innovations.

There may be a million clusters. So those of one size are handled together, as a *stack*, and the
data are read in as many passes as it takes to bound the memory.

The dependence parameters keep their plug-in covariance, but for the coefficient delta of a spatial
lag ``delta W y``. Its variance is multiplied by a design effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from stqmle.core.process import Filter, Process
from stqmle.design.matrix import Design
from stqmle.inference.fit import (
    Fit,
    plugin_dependence_cov,
)
from stqmle.inference.innovations import UnitSubset, whitened
from stqmle.inference.period_clusters import ALONE_LEVERAGE, ALONE_SHARE
from stqmle.inference.prediction import EXACT_SIZE
from stqmle.linalg.columns import Sums
from stqmle.linalg.weight_matrix import chebyshev_series

PASS_NUMBERS = 4_000_000
"""About how many numbers one array of a pass may hold. It decides how many clusters it takes."""

_COLUMNS = 16  # of the first period that are whitened at one time

Stack = np.ndarray
"""Clusters of one size: a row of units for each."""


@dataclass(frozen=True, eq=False)
class UnitJackknife:
    """The covariance of beta from leaving out each cluster.

    Attributes
    ----------
    root : ndarray
        The covariance is ``root @ root.T``; NaN for coefficients that rest on a single cluster.
    effective : ndarray
        How many equal clusters would spread each coefficient's information as evenly.
    """

    root: np.ndarray
    effective: np.ndarray


def _passes(labels: np.ndarray, width: int, n_periods: int) -> Iterator[list[Stack]]:
    """Yield the clusters of each pass over the data, as a list of stacks.

    A stack is a clusters x size array of units. A cluster needs room for one period's rows of
    `width` columns, and for all its rows or their cross-product, whichever is smaller. A pass takes
    clusters until that comes to about `PASS_NUMBERS`.
    """
    sizes = np.bincount(labels)
    units = np.lexsort((labels, sizes[labels]))  # by the size of their cluster, then by cluster
    sizes = np.sort(sizes)
    footprint = width * np.maximum(sizes, np.minimum(sizes * n_periods, width))
    pass_of = np.cumsum(footprint) // PASS_NUMBERS
    starts = np.append(0, np.cumsum(sizes))
    for number in np.unique(pass_of):
        clusters = np.flatnonzero(pass_of == number)
        stacks = np.split(clusters, np.flatnonzero(np.diff(sizes[clusters])) + 1)
        yield [
            units[starts[stack[0]] : starts[stack[-1] + 1]].reshape(len(stack), -1)
            for stack in stacks
        ]


def _whitened_first(process: Process, design: Design) -> np.ndarray:
    """Return the first period's whitened rows, ``(S^2 - R^2)^1/2 z_1``, as N x columns.

    It has no period before it to filter by, and the symmetric root keeps each row with its own
    unit. For a large W the root is a Chebyshev series in W, cut off at an error of about a
    thousandth, which is ample for a standard error.
    """
    first, whiten = design.period(0), process.whiten_first
    if not (process.dependence.separable or process.W.uses_eigenvalues):
        # Near the boundary the exact series has hundreds of terms, and there are k columns.
        def root(d: np.ndarray) -> np.ndarray:
            """Return the eigenvalue of ``(S^2 - R^2)^1/2`` at each eigenvalue d of W."""
            return np.sqrt(np.abs(process.filter.first_precision(d)))

        series = chebyshev_series(root, process.ends)[0]
        allowed = max(1e-3 * root(np.array(process.ends)).min(), 1e-5 * series[0])
        length = np.count_nonzero(np.cumsum(np.abs(series[::-1])) > allowed)
        truncated = Chebyshev(series[:length], process.ends)
        whiten = partial(process.W.apply_function, truncated, process.ends)  # type: ignore[assignment]
    for start in range(0, first.shape[1], _COLUMNS):
        part = slice(start, start + _COLUMNS)
        first[:, part] = whiten(np.ascontiguousarray(first[:, part]))
    return first


def _cluster_products(shapes: list[tuple[int, ...]], n_periods: int, rows: np.ndarray) -> Sums:
    """Return what one period's whitened `rows` add to each cluster, with an entry for each stack.

    The rows are in the order of the stacks, whose (clusters, size) are the `shapes`. An entry is
    the clusters x (k + 1) x (k + 1) cross-products. If a cluster has fewer rows than columns in all
    periods together, it is the rows themselves, in a list. Adding the results of several periods
    sums the cross-products and joins the lists.
    """
    by_stack: list[Any] = []
    stops = np.cumsum([count * size for count, size in shapes])
    for (count, size), part in zip(shapes, np.split(rows, stops[:-1]), strict=True):
        part = part.reshape(count, size, -1)
        by_stack.append([part] if size * n_periods < rows.shape[1] else part.swapaxes(1, 2) @ part)
    return Sums(by_stack)


def _later_periods(
    subset: UnitSubset,
    filtering: Filter,
    shapes: list[tuple[int, ...]],
    design: Design,
    periods: range,
) -> Sums:
    """Return the `_cluster_products` of some units, summed over those `periods` after the first.

    This is one task of a pass over the data. Only the rows of these units and of their neighbours
    are formed, and `filtering` takes those to the units' whitened rows.
    """
    no_rows = np.zeros((len(subset.own), design.coefficients.shape[1]))
    reduce = partial(_cluster_products, shapes, design.n_periods)
    start = Sums([] if isinstance(each, list) else each for each in reduce(no_rows))
    blocks = filtering.in_blocks(subset.cut(design), periods)
    innovations = (rows for _, block in blocks for rows in block)
    return sum(map(reduce, innovations), start)


def _leverages_and_scores(products: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigendecomposition of G_c, and s_c, for each cluster of one stack.

    `products` holds the clusters' cross-products, or a list of their whitened rows with the
    residual last. With few rows the smaller matrix, of the rows' own inner products, is decomposed.

    Returns
    -------
    leverages : ndarray
        clusters x r, where r is k or the number of rows.
    factors : ndarray
        clusters x k x r: F with orthogonal columns and ``F F' = G_c``.
    scores : ndarray
        clusters x k x 1.
    """
    if isinstance(products, list):
        rows = np.concatenate(products, axis=1).swapaxes(1, 2)
        x, residual = rows[:, :-1], rows[:, -1, :, None]
        leverage, axes = np.linalg.eigh(x.swapaxes(1, 2) @ x)
        return leverage, x @ axes, x @ residual
    leverage, axes = np.linalg.eigh(products[:, :-1, :-1])
    return leverage, axes * np.sqrt(leverage.clip(0))[:, None], products[:, :-1, -1:]


def _all_clusters(fit: Fit, labels: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the leverages, the factors of G_c and the scores s_c, a stack of clusters at a time.

    A cluster's rows are its units' filtered later periods, their whitened first period unless that
    is conditioned on, and any rows that their random effects add.
    """
    design, problem = fit.standardised, fit.problem
    first = None if fit.structure.initial.periods_lost else _whitened_first(fit.process, design)
    other_rows = [rows for rows in (first, fit.prior_rows) if rows is not None]
    for stacks in _passes(labels, problem.n_beta + 1, design.n_periods):
        units = np.concatenate([stack.ravel() for stack in stacks])
        shapes = [stack.shape for stack in stacks]
        subset = UnitSubset.around(units, problem.W.matrix)
        total = design.sweep(
            partial(_later_periods, subset, subset.filter(fit.process.filter), shapes)
        )
        for rows in other_rows:
            total += _cluster_products(shapes, design.n_periods, rows[units])
        yield from map(_leverages_and_scores, total)


def jackknife(fit: Fit, labels: np.ndarray) -> UnitJackknife:
    """Return beta's covariance from leaving out each of the clusters that the (N,) `labels` give.

    It is ``(1 - 1/C) sum_c d_c d_c'``, where d_c is ``(I - G_c)^-1 s_c`` mapped to beta. With
    ``G_c = F F'`` and leverages h, that is ``s_c + F diag(1 / (1 - h)) F' s_c``. A running QR
    decomposition keeps a k x k root of the sum, so the changes are never all held.

    Each coefficient's plug-in variance is also shared out among the clusters. The part in
    directions that a single cluster determines is invisible to a jackknife; if it reaches
    `ALONE_SHARE`, the coefficient gets NaN. One over the sum of the clusters' squared shares is its
    effective number of clusters.
    """
    k = fit.problem.n_beta
    if not k:
        return UnitJackknife(np.zeros((0, 0)), np.zeros(0))
    to_beta = fit.problem.regression.to_beta(fit.whitener)
    plugin_variances = np.square(to_beta).sum(axis=1)
    triangle, from_one_cluster, squared_shares = np.zeros((0, k)), np.zeros(k), np.zeros(k)
    for leverage, factors, score in _all_clusters(fit, labels):
        single = leverage > ALONE_LEVERAGE
        gain = np.divide(1, 1 - leverage, out=np.zeros(leverage.shape), where=leverage < 1 - 1e-8)
        changes = score + factors @ (gain[:, :, None] * (factors.swapaxes(1, 2) @ score))
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, changes[:, :, 0]]), mode="r"))
        shares = np.square(np.tensordot(factors, to_beta, (1, 1))) / plugin_variances
        from_one_cluster += shares[single].sum(axis=0)
        squared_shares += np.square(shares.sum(axis=1)).sum(axis=0)
    root = np.sqrt(1 - 1 / (labels.max() + 1)) * to_beta @ triangle.T
    return UnitJackknife(
        np.where(from_one_cluster[:, None] < ALONE_SHARE, root, np.nan), 1 / squared_shares
    )


_BLOCK = 64  # columns of W that are solved for at one time


def _feedback(solve: Callable[[np.ndarray], np.ndarray], matrix: sp.csr_array) -> np.ndarray:
    """Return the (N,) diagonal of ``(I - cW)^-1 W``, given a function that applies that inverse.

    It is how much of a unit's own innovation comes back in its spatial lag. For a large W it is
    taken to be the same for all units, and then zeros will do, as the caller removes a constant.
    """
    if (n := matrix.shape[0]) > EXACT_SIZE:
        return np.zeros(n)
    starts = range(0, n, _BLOCK)
    return np.concatenate(
        [solve(matrix[:, start : start + _BLOCK].toarray()).diagonal(-start) for start in starts]
    )


def design_effect(fit: Fit, labels: np.ndarray, covariances: np.ndarray) -> float:
    """Return the factor by which correlation within clusters multiplies the variance of delta.

    delta's score is a sum over the cells of ``q v``. v is the innovation, and q is the whitened
    ``W y`` less the regressors, lambda's share and the cell's own feedback. Neighbours' terms are
    correlated even if the model is right, so the clusters' sums do not give the score's variance.
    They do give a design effect: their squares, over what independent innovations would give. That
    is an approximation.

    `labels` are the units' clusters, and `covariances` is delta's row of the plug-in matrix.
    """

    def rows(right: np.ndarray) -> np.ndarray:
        """Return one combination of the design's columns whitened, with any prior's row."""
        column = fit.problem.projected(fit.point, right)
        cells = whitened(fit, column)[fit.structure.initial.periods_lost :]
        prior = fit.problem.prior_rows(fit.point, right)
        return cells if prior is None else np.vstack([cells, prior])

    v, W = rows(fit.residual_coef), fit.problem.W
    q = rows(-fit.lag_derivative[:, 0]) - _feedback(fit.reduced_form, W.unbalanced.matrix) * v
    if fit.structure.dependence.spatial:  # lambda follows delta, and takes the part they share
        solve = fit.process.factor.solve
        of_lambda = solve(W.matrix @ v.T).T - _feedback(solve, W.matrix) * v
        q += covariances[1] / covariances[0] * of_lambda
    q -= np.sum(q * v) / np.sum(v * v) * v  # the determinant's and sigma2's part of the score
    sums = np.bincount(labels, np.sum(q * v, axis=0))
    independent = fit.estimate.sigma2 * np.sum(q * q) * (1 - 1 / len(sums))
    return float(sums @ sums / independent)


def lag_widened_covariance(fit: Fit, labels: np.ndarray) -> np.ndarray:
    """Return the covariance of the free parameters and sigma2, with delta's widened for clusters.

    delta comes first, and its plug-in variance is multiplied by the `design_effect`. The regression
    of the other parameters on delta is kept, which makes this a rank-one change.
    """
    plugin_cov = plugin_dependence_cov(fit)
    extra = design_effect(fit, labels, plugin_cov[0]) - 1
    return plugin_cov + extra * np.outer(plugin_cov[0], plugin_cov[0]) / plugin_cov[0, 0]
