"""Tests for spatial dependence in the residuals of least squares, by sweeps over the periods.

The LM tests are those of Anselin, Bera, Florax and Yoon (1996), applied to the observed cells or,
with unit effects, to their orthonormal within contrasts. The CD test is Pesaran's (2004).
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
    """Return LM error, LM lag and their robust forms; NaN for those that W cannot identify."""
    gaps = fitted.residual.gaps
    counts = (gaps.n_periods - gaps.per_unit()).clip(1)
    usual = np.zeros(gaps.n_units)
    if len(fitted.unknown):
        usual = fitted.mean.sweep(_unit_sums)[0] / counts
    lag = _MeanLag(fitted.mean.without_data(), fitted.unknown, usual, matrix)
    totals, products, size = fitted.basis.sweep(partial(_project, lag))
    explained = fitted.basis.times_matrix(fitted.basis.coefficients.T @ products).without_data()
    levels = totals / counts * fitted.within
    task = partial(_scores, lag, explained, levels, fitted.centred)
    squares, error, mean, spread = fitted.residual.sweep(task)[0]
    error, mean, left = (float(each * fitted.nobs / squares) for each in (error, mean, spread))
    trace = _information(matrix, gaps, fitted.within)
    if fitted.centred:  # among a period's contrasts W has a diagonal, so the score has a mean
        periods, n = gaps.n_periods - fitted.within, gaps.n_units
        sums = matrix.sum(axis=0) + matrix.sum(axis=1)
        expected = -periods * sums.mean() / 2
        error -= expected
        trace += periods * (sums.mean() ** 2 / 2 - sums @ sums / n) - 2 * expected**2 / fitted.nobs
    if not trace > 0:
        return [math.nan] * 4
    if spread <= _ROUNDING * size:  # W X beta is among the regressors: a lag is an error process
        return [error**2 / trace] * 2 + [math.nan] * 2
    whole = trace + left
    robust_error = (error * left - trace * mean) ** 2 / (trace * left * whole)
    return [error**2 / trace, (error + mean) ** 2 / whole, robust_error, mean**2 / left]


@dataclass(frozen=True, eq=False)
class _MeanLag:
    """``W X beta``, with a unit's `usual` mean in the gaps whose regressors are unknown."""

    mean: Design
    unknown: Gaps
    usual: np.ndarray
    matrix: sp.csr_array

    def period(self, beside: Design, t: int) -> np.ndarray:
        mean = replace(self.mean, cells=beside.cells).period(t)
        lagged = self.matrix @ np.where(self.unknown.observed(t), mean, self.usual)
        return lagged * beside.gaps.observed(t)


def _project(lag: _MeanLag, basis: Design, periods: range) -> Sums:
    total = Sums((0.0, 0.0, 0.0))
    for t in periods:
        z = lag.period(basis, t)
        total += Sums((z, basis.basis_rows(t).T @ z, z @ z))
    return total


def _scores(
    lag: _MeanLag,
    explained: Design,
    levels: np.ndarray,
    centred: bool,
    residual: Design,
    periods: range,
) -> Sums:
    explained, total = replace(explained, cells=residual.cells), np.zeros(4)
    for t in periods:
        seen = residual.gaps.observed(t)
        e = residual.period(t) * seen
        z = (lag.period(residual, t) - explained.period(t) - levels) * seen
        z -= centred * z.mean()
        total += [e @ e, e @ (lag.matrix @ e), e @ z, z @ z]
    return Sums((total,))


def _information(matrix: sp.csr_array, gaps: Gaps, within: bool) -> float:
    """Return ``tr(AA + A'A)``, for A the action of W on the observed cells or their contrasts."""
    links = sp.coo_array(matrix + matrix.T)
    shared = np.full(links.nnz, float(gaps.n_periods))
    for t in np.flatnonzero(gaps.per_period()).tolist():
        seen = gaps.observed(t)
        shared -= ~(seen[links.row] & seen[links.col])
    if within:
        counts = gaps.n_periods - gaps.per_unit()
        left, right = counts[links.row], counts[links.col]
        shared *= (left * right - left - right + shared) / (left * right)
    return float(np.square(links.data) @ shared / 2)


def _unit_sums(design: Design, periods: range) -> Sums:
    return Sums((sum(design.period(t) * design.gaps.observed(t) for t in periods),))


def pesaran_cd(residual: Design) -> float:
    """Return the scaled sum of the correlations between units; NaN if there are none."""
    gaps = residual.gaps
    counts = (gaps.n_periods - gaps.per_unit()).clip(1)
    centre = residual.sweep(_unit_sums)[0] / counts
    variance = residual.sweep(partial(_unit_squares, centre))[0] / counts
    varies = variance > _ROUNDING * np.mean(variance + centre**2)
    if varies.sum() < 2:
        return math.nan
    scale = varies / np.sqrt(np.where(varies, variance, 1.0))
    uneven = (gaps.per_period() % gaps.n_units).any()
    if uneven and gaps.n_units**2 * gaps.n_periods <= MAX_PAIRWISE_WORK:
        seen = np.array([gaps.observed(t) for t in range(gaps.n_periods)], dtype=float)
        series = (residual.to_array() - centre) * scale * seen
        total, pairs = _pairwise(series[:, varies], seen[:, varies])
    else:
        task = partial(_by_period, centre, scale, varies / np.sqrt(counts))
        total, pairs = residual.sweep(task)[0]
    return float(total / math.sqrt(pairs)) if pairs > 1e-9 else math.nan


def _unit_squares(centre: np.ndarray, design: Design, periods: range) -> Sums:
    return Sums((sum((design.period(t) - centre) ** 2 * design.gaps.observed(t) for t in periods),))


def _by_period(
    centre: np.ndarray, scale: np.ndarray, weight: np.ndarray, design: Design, periods: range
) -> Sums:
    """Sum the products of standardised residuals over pairs, and the null variance of that."""
    total = np.zeros(2)
    for t in periods:
        present = weight * design.gaps.observed(t)
        z = (design.period(t) - centre) * scale * np.sqrt(present)
        total += [(each.sum() ** 2 - each @ each) / 2 for each in (z, present)]
    return Sums((total,))


def _pairwise(series: np.ndarray, seen: np.ndarray) -> tuple[float, float]:
    """Sum ``sqrt(T_ij) r_ij`` over the pairs that have a correlation, and count them."""
    n, squares, total, pairs = series.shape[1], series**2, 0.0, 0
    step = max(1, min(_PAIRS_AT_ONCE // n, n // 2))
    for start in range(0, n, step):
        i, j = np.s_[:, start : start + step], np.s_[:, start:]
        shared = np.maximum(seen[i].T @ seen[j], 1.0)
        left, right = series[i].T @ seen[j], seen[i].T @ series[j]
        covariance = series[i].T @ series[j] - left * right / shared
        left, right = (
            squares[i].T @ seen[j] - left**2 / shared,
            seen[i].T @ squares[j] - right**2 / shared,
        )
        used = np.triu(np.minimum(left, right) > 1e-12, 1)
        total += covariance[used] @ np.sqrt(shared[used] / (left[used] * right[used]))
        pairs += int(used.sum())
    return total, pairs
