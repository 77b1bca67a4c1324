"""Tests for spatial dependence in the residuals of least squares, by passes over the periods.

There are N units, T periods, spatial weights W, n observations, residuals e and ``s2 = e'e / n``. A
gap is an unobserved cell. The LM tests are those of Anselin, Bera, Florax and Yoon (1996), applied
to the observed cells or, with unit effects, to their orthonormal within contrasts. Let A be the
action of W on those, and z the lag of the fitted mean, ``W X beta``, less its projection on the
regressors and any effects. The tests are made of

    error = e'We / s2,    lag = e'z / s2,    J = z'z / s2,    trace = tr(AA + A'A).

The CD test is Pesaran's (2004). It needs no W: it is the sum of ``sqrt(T_ij) r_ij`` over the pairs
of units, divided by the root of their number, where r_ij is the correlation of two units' residuals
over the T_ij periods that both have.

`LeastSquares` holds the fit that is tested, and `_MeanLag` forms ``W X beta``. A design is columns
over the whole panel; its ``sweep`` adds up a function's results over ranges of periods.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.linalg.columns import Sums

MAX_PAIRWISE_WORK = 1e9
"""The largest N^2 T at which CD correlates each pair of units over the periods that both have."""

_PAIRS_AT_ONCE = 2**18
_ROUNDING = 1e-16  # of a sum of squares


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A mean fitted by least squares. Its designs may hold anything in the gaps, but for `mean`.

    Attributes
    ----------
    residual : Design
        One column.
    mean : Design
        ``X beta`` and any time effects, one column. Unit effects would absorb their own lag.
    basis : Design
        Orthonormal columns that span the regressors, less any effects that are not columns.
    unknown : Gaps
        The gaps in which `mean` is a placeholder.
    within : bool
        Whether there are fixed unit effects.
    nobs : int
        The observations, or contrasts.
    centred : bool
        Whether there are time effects, in a complete panel.
    """

    residual: Design
    mean: Design
    basis: Design
    unknown: Gaps
    within: bool
    nobs: int
    centred: bool = False


def lm_tests(fitted: LeastSquares, matrix: sp.csr_array) -> list[float]:
    """Return LM error, LM lag and their robust forms; NaN for those that W cannot identify.

    `matrix` is W. Each statistic is chi-squared with one degree of freedom under the null:

        LM error         error^2 / trace
        LM lag           (error + lag)^2 / (trace + J)
        robust LM error  (error J - trace lag)^2 / (trace J (trace + J))
        robust LM lag    lag^2 / J
    """
    gaps = fitted.residual.gaps
    counts = (gaps.n_periods - gaps.per_unit()).clip(1)
    unit_means = np.zeros(gaps.n_units)
    if len(fitted.unknown):
        unit_means = fitted.mean.sweep(_unit_sums) / counts
    mean_lag = _MeanLag(fitted.mean.without_data(), fitted.unknown, unit_means, matrix)

    # One pass projects W X beta on the regressors, and a second uses what is left of it.
    totals, products, lag_squares = fitted.basis.sweep(partial(_lag_products, mean_lag))
    explained = fitted.basis.times_matrix(fitted.basis.coefficients.T @ products).without_data()
    unit_levels = totals / counts if fitted.within else np.zeros(gaps.n_units)
    task = partial(_scores, mean_lag, explained, unit_levels, fitted.centred)
    ee, ewe, ez, zz = fitted.residual.sweep(task)
    error, lag, j = (float(product * fitted.nobs / ee) for product in (ewe, ez, zz))

    trace = _trace(matrix, gaps, fitted.within)
    if fitted.centred:  # among a period's contrasts W has a diagonal, so the score has a mean
        periods, n = gaps.n_periods - fitted.within, gaps.n_units
        sums = matrix.sum(axis=0) + matrix.sum(axis=1)
        expected = -periods * sums.mean() / 2
        error -= expected
        trace += periods * (sums.mean() ** 2 / 2 - sums @ sums / n) - 2 * expected**2 / fitted.nobs
    if not trace > 0:
        return [math.nan] * 4
    if zz <= _ROUNDING * lag_squares:  # W X beta is among the regressors: a lag is an error process
        return [error**2 / trace] * 2 + [math.nan] * 2
    robust_error = (error * j - trace * lag) ** 2 / (trace * j * (trace + j))
    return [error**2 / trace, (error + lag) ** 2 / (trace + j), robust_error, lag**2 / j]


@dataclass(frozen=True, eq=False)
class _MeanLag:
    """``W X beta``, with a unit's own mean in the gaps whose regressors are unknown."""

    mean: Design
    unknown: Gaps
    unit_means: np.ndarray
    matrix: sp.csr_array

    def period(self, beside: Design, t: int) -> np.ndarray:
        """Return the (N,) values of ``W X beta`` in period t, and zero in the gaps.

        It reads the data that were loaded for `beside`, the design being swept. Where a gap's
        regressors are unknown, the unit's mean fitted value enters its neighbours' lags.
        """
        mean = replace(self.mean, cells=beside.cells).period(t)
        lagged = self.matrix @ np.where(self.unknown.observed(t), mean, self.unit_means)
        return lagged * beside.gaps.observed(t)


def _lag_products(lag: _MeanLag, basis: Design, periods: range) -> Sums:
    """Return what is needed to project ``W X beta`` on the regressors and the unit effects.

    These are sums over `periods`: its total for each unit, its products with the sparse columns
    that `basis` combines into the orthonormal regressors, and its sum of squares.
    """
    total = Sums((0.0, 0.0, 0.0))
    for t in periods:
        lagged = lag.period(basis, t)
        total += Sums((lagged, basis.basis_rows(t).T @ lagged, lagged @ lagged))
    return total


def _scores(
    lag: _MeanLag,
    explained: Design,
    unit_levels: np.ndarray,
    centred: bool,
    residual: Design,
    periods: range,
) -> np.ndarray:
    """Return the sums of ``e'e``, ``e'We``, ``e'z`` and ``z'z`` over the observed `periods`.

    z is ``W X beta`` less its projections: on the regressors (`explained`), on any unit effects
    (`unit_levels`) and, if `centred`, on the time effects.
    """
    explained = replace(explained, cells=residual.cells)
    total = np.zeros(4)
    for t in periods:
        seen = residual.gaps.observed(t)
        e = residual.period(t) * seen
        z = (lag.period(residual, t) - explained.period(t) - unit_levels) * seen
        if centred:
            z -= z.mean()
        total += [e @ e, e @ (lag.matrix @ e), e @ z, z @ z]
    return total


def _trace(matrix: sp.csr_array, gaps: Gaps, within: bool) -> float:
    """Return ``tr(AA + A'A)``, the variance of ``e'We / s2`` under the null; `matrix` is W.

    It is half the sum over all i and j of ``(w_ij + w_ji)^2 T_ij``, for units that are observed
    together in T_ij periods. With unit effects (`within`), demeaning the units' T_i and T_j
    observations multiplies each term by ``1 - 1/T_i - 1/T_j + T_ij / (T_i T_j)``.
    """
    links = sp.coo_array(matrix + matrix.T)
    shared = np.full(links.nnz, float(gaps.n_periods))
    for t in np.flatnonzero(gaps.per_period()).tolist():
        seen = gaps.observed(t)
        shared -= ~(seen[links.row] & seen[links.col])
    if within:
        counts = gaps.n_periods - gaps.per_unit()
        t_i, t_j = counts[links.row], counts[links.col]
        shared *= (t_i * t_j - t_i - t_j + shared) / (t_i * t_j)
    return float(np.square(links.data) @ shared / 2)


def _unit_sums(design: Design, periods: range) -> np.ndarray:
    """Return each unit's sum of a one-column design over its observed cells in `periods`, (N,)."""
    total = np.zeros(design.n_units)
    for t in periods:
        total += design.period(t) * design.gaps.observed(t)
    return total


def pesaran_cd(residual: Design) -> float:
    """Return Pesaran's CD statistic, standard normal under the null; NaN if no pair has an r_ij.

    If all units are observed in the same periods, the sum over pairs follows from each period's
    total, at a cost of NT. Otherwise each pair is correlated over its own periods, while N^2 T is
    affordable; beyond that each unit is standardised once, and the totals are used again.
    """
    gaps = residual.gaps
    counts = (gaps.n_periods - gaps.per_unit()).clip(1)
    centre = residual.sweep(_unit_sums) / counts
    variance = residual.sweep(partial(_unit_squares, centre)) / counts
    varies = variance > _ROUNDING * np.mean(variance + centre**2)
    if varies.sum() < 2:
        return math.nan
    scale = varies / np.sqrt(np.where(varies, variance, 1.0))
    periods_differ = (gaps.per_period() % gaps.n_units).any()
    if periods_differ and gaps.n_units**2 * gaps.n_periods <= MAX_PAIRWISE_WORK:
        seen = np.array([gaps.observed(t) for t in range(gaps.n_periods)], dtype=float)
        series = (residual.to_array() - centre) * scale * seen
        total, pairs = _cd_by_pair(series[:, varies], seen[:, varies])
    else:
        task = partial(_cd_by_period, centre, scale, varies / np.sqrt(counts))
        total, pairs = residual.sweep(task)
    return float(total / math.sqrt(pairs)) if pairs > 1e-9 else math.nan


def _unit_squares(centre: np.ndarray, design: Design, periods: range) -> np.ndarray:
    """Return each unit's sum of squares about its `centre`, over its observed `periods`, (N,)."""
    total = np.zeros(design.n_units)
    for t in periods:
        total += (design.period(t) - centre) ** 2 * design.gaps.observed(t)
    return total


def _cd_by_period(
    centre: np.ndarray, scale: np.ndarray, weight: np.ndarray, design: Design, periods: range
) -> np.ndarray:
    """Return CD's sum over pairs of units, and its variance under the null, for some `periods`.

    A unit's residuals are standardised by its `centre` and `scale`, and `weight` is
    ``1 / sqrt(T_i)`` for its T_i observations. With z the standardised residual times
    ``sqrt(weight)``, a period adds the sum of ``z_i z_j`` over pairs, ``((sum z)^2 - z'z) / 2``,
    and the variance is the same sum of the weights. Without gaps the totals are the sum of
    ``sqrt(T) r_ij`` and the number of pairs.
    """
    total = np.zeros(2)
    for t in periods:
        present = weight * design.gaps.observed(t)
        z = (design.period(t) - centre) * scale * np.sqrt(present)
        total += [(each.sum() ** 2 - each @ each) / 2 for each in (z, present)]
    return total


def _cd_by_pair(series: np.ndarray, seen: np.ndarray) -> tuple[float, float]:
    """Return the sum of ``sqrt(T_ij) r_ij`` over the pairs that have an r_ij, and their number.

    `series` is the T x N standardised residuals with zeros in the gaps, and `seen` is 1 where they
    are observed. Each pair is centred over the periods that both have. A few units at a time are
    paired with all later ones, so that no N x N matrix is formed.
    """
    n_units, squares = series.shape[1], series**2
    total, pairs = 0.0, 0
    step = max(1, min(_PAIRS_AT_ONCE // n_units, n_units // 2))
    for start in range(0, n_units, step):
        i, j = np.s_[:, start : start + step], np.s_[:, start:]
        shared = np.maximum(seen[i].T @ seen[j], 1.0)  # T_ij
        sum_i, sum_j = series[i].T @ seen[j], seen[i].T @ series[j]
        products = series[i].T @ series[j] - sum_i * sum_j / shared
        squares_i = squares[i].T @ seen[j] - sum_i**2 / shared
        squares_j = seen[i].T @ squares[j] - sum_j**2 / shared
        used = np.triu(np.minimum(squares_i, squares_j) > 1e-12, 1)
        total += products[used] @ np.sqrt(shared[used] / (squares_i[used] * squares_j[used]))
        pairs += int(used.sum())
    return total, pairs
