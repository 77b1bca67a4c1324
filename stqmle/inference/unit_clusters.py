"""A jackknife over clusters of units, for covariances clustered by unit, block or column.

Each row of the whitened regression belongs to one unit. Leaving out all the rows of a cluster
moves beta by ``(G - G_c)^-1 s_c``, which allows any correlation among them, over space and time.
Without spatial terms this is the refit without those units, at the same gamma. With them, the
cluster's values still enter its neighbours' innovations.

How much correlation within clusters of units widens the variance of delta.

delta's score is a sum over cells of ``q v``, with v the innovations and q the whitened ``W y``,
less the regressors, lambda's share and the cell's own feedback. Neighbours' terms are correlated
even if the model is right, so the clusters' sums do not give its variance. They do give a design
effect: their squares, over what independent innovations would give. That is an approximation.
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
    information_axes,
    inverse_information,
)
from stqmle.inference.innovations import UnitSubset, whitened
from stqmle.inference.period_clusters import ALONE_LEVERAGE, ALONE_SHARE
from stqmle.inference.prediction import EXACT_SIZE
from stqmle.linalg.columns import Sums
from stqmle.linalg.weight_matrix import chebyshev_series

_NUMBERS = 4_000_000  # in one array of a pass over the data
_COLUMNS = 16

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
    """Yield the clusters in portions that fit in memory, each as runs that can be stacked."""
    sizes = np.bincount(labels)
    units, sizes = np.lexsort((labels, sizes[labels])), np.sort(sizes)
    footprint = width * np.maximum(sizes, np.minimum(sizes * n_periods, width))
    pass_of, starts = np.cumsum(footprint) // _NUMBERS, np.append(0, np.cumsum(sizes))
    for number in np.unique(pass_of):
        clusters = np.flatnonzero(pass_of == number)
        stacks = np.split(clusters, np.flatnonzero(np.diff(sizes[clusters])) + 1)
        yield [
            units[starts[stack[0]] : starts[stack[-1] + 1]].reshape(len(stack), -1)
            for stack in stacks
        ]


def _whitened_first(process: Process, design: Design) -> np.ndarray:
    """Return the first period's whitened rows; for a large W, to about a thousandth."""
    first, whiten = design.period(0), process.whiten_first
    if not (process.dependence.separable or process.W.uses_eigenvalues):
        # Near the boundary the exact series has hundreds of terms, and there are k columns.
        def root(d: np.ndarray) -> np.ndarray:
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
    """Split a period's rows by run. They are kept if fewer than the columns, else multiplied."""
    by_stack: list[Any] = []
    stops = np.cumsum([count * size for count, size in shapes])
    for (count, size), part in zip(shapes, np.split(rows, stops[:-1]), strict=True):
        part = part.reshape(count, size, -1)
        by_stack.append([part] if size * n_periods < rows.shape[1] else part.swapaxes(1, 2) @ part)
    return Sums(by_stack)


def _later_periods(
    patch: UnitSubset,
    filtering: Filter,
    shapes: list[tuple[int, ...]],
    design: Design,
    periods: range,
) -> Sums:
    no_rows = np.zeros((len(patch.own), design.coefficients.shape[1]))
    reduce = partial(_cluster_products, shapes, design.n_periods)
    start = Sums([] if isinstance(each, list) else each for each in reduce(no_rows))
    innovations = (each for _, each in filtering.innovations(patch.cut(design), periods))
    return sum(map(reduce, innovations), start)


def _leverages_and_scores(products: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's leverages, F with orthogonal columns and ``F F' = G_c``, and score."""
    if isinstance(products, list):
        rows = np.concatenate(products, axis=1).swapaxes(1, 2)
        x, residual = rows[:, :-1], rows[:, -1, :, None]
        leverage, axes = np.linalg.eigh(x.swapaxes(1, 2) @ x)
        return leverage, x @ axes, x @ residual
    leverage, axes = np.linalg.eigh(products[:, :-1, :-1])
    return leverage, axes * np.sqrt(leverage.clip(0))[:, None], products[:, :-1, -1:]


def _all_clusters(fit: Fit, labels: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the `_leverages_and_scores` of all clusters, some at a time."""
    design, problem = fit.standardised, fit.problem
    first = None if fit.structure.initial.periods_lost else _whitened_first(fit.process, design)
    other_rows = [rows for rows in (first, fit.prior_rows) if rows is not None]
    for stacks in _passes(labels, problem.n_beta + 1, design.n_periods):
        units, shapes = (
            np.concatenate([stack.ravel() for stack in stacks]),
            [stack.shape for stack in stacks],
        )
        patch = UnitSubset.around(units, problem.W.matrix)
        total = design.sweep(
            partial(_later_periods, patch, patch.filter(fit.process.filter), shapes)
        )
        for rows in other_rows:
            total += _cluster_products(shapes, design.n_periods, rows[units])
        yield from map(_leverages_and_scores, total)


def jackknife(fit: Fit, labels: np.ndarray) -> UnitJackknife:
    """Return the jackknife over the clusters ``0, 1, ...`` that `labels` puts the units in."""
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


_BLOCK = 64


def _feedback(solve: Callable[[np.ndarray], np.ndarray], matrix: sp.csr_array) -> np.ndarray:
    """Return the diagonal of ``solve(W)``; for a large W, take it to be constant."""
    if (n := matrix.shape[0]) > EXACT_SIZE:
        return np.zeros(n)
    starts = range(0, n, _BLOCK)
    return np.concatenate(
        [solve(matrix[:, start : start + _BLOCK].toarray()).diagonal(-start) for start in starts]
    )


def design_effect(fit: Fit, labels: np.ndarray, covariances: np.ndarray) -> float:
    """Return the factor on delta's plug-in variance.

    `labels` are the units' clusters, and `covariances` is delta's row of the plug-in matrix.
    """

    def rows(right: np.ndarray) -> np.ndarray:
        cells = whitened(fit, fit.problem.projected(fit.point, right))[
            fit.structure.initial.periods_lost :
        ]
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
    """Return the `others` of `assemble` for clusters of units; None unless there is a lag."""
    plugin_cov = inverse_information(fit) @ information_axes(fit).T
    extra = design_effect(fit, labels, plugin_cov[0]) - 1
    return plugin_cov + extra * np.outer(plugin_cov[0], plugin_cov[0]) / plugin_cov[0, 0]
