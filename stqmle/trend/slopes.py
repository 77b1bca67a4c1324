"""The least squares slopes of many series on one set of regressors, and their uncertainty.

There are n series over T periods, each with its own gaps, and k regressors that depend only on the
period. `Regressors` holds those, and `SeriesFits` the fits; series with the same gaps share a
*pattern*, and the work on it. `slope_errors` gives the distribution of each slope's error, a
`Mixture`, for errors that are AR(1) with an unknown coefficient gamma.

A short series says little about gamma, and plugging in an estimate finds far too many trends. So
each gamma on a grid is weighted by its restricted likelihood, under a flat prior. Given gamma the
slope's error is a scaled t; overall it is the mixture of those.

Across a gap of d periods the correlation is ``gamma**d``, so the precision stays tridiagonal, and
every sum runs over the *links* from one observation to the next. Between uneven periods d is the
time in median intervals, and a negative gamma changes the sign at each period.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from stqmle.design.terms import row_products
from stqmle.trend.mixture import Mixture

_NULL = 1e-11  # relative to the largest eigenvalue of a series' Gram matrix
_WELL_CONDITIONED = 1e5  # a Gram matrix's trace times the largest entry of its inverse
_EXACT = 1e-12  # residuals this small beside the series are rounding
_DENSE = 8  # a matrix with more than one entry in this many is multiplied as an array
_WORK_NUMBERS = 1_000_000  # about the size of the arrays that hold several gammas


@dataclass(frozen=True, eq=False)
class Regressors:
    """The T x k regressors in well-conditioned form, and the coefficient that is wanted.

    Attributes
    ----------
    matrix : ndarray
        Columns that span the formula's. Dummies keep their zeros, which later sums skip.
    target : ndarray
        The combination of their coefficients that is the reported one; NaN if there is none.
    times : ndarray or None
        The (T,) times of uneven periods, in median intervals.
    """

    matrix: np.ndarray
    target: np.ndarray
    times: np.ndarray | None = None

    @classmethod
    def of(cls, design: np.ndarray, column: int, times: np.ndarray | None = None) -> Regressors:
        """Scale a design, and orthogonalise the columns that are mostly not zero."""
        lengths = np.linalg.norm(design, axis=0)
        change = np.diag(1 / np.where(lengths > 0, lengths, 1.0))
        dense = 2 * np.count_nonzero(design, axis=0) > np.count_nonzero(design.any(axis=1))
        _, roots, axes = np.linalg.svd(design @ change[:, dense], full_matrices=False)
        kept = roots > 1e-13 * roots.max(initial=0)
        spanned = np.square(axes[kept]).sum(axis=0)
        change = np.hstack([change[:, dense] @ axes[kept].T / roots[kept], change[:, ~dense]])
        alone = not dense[column] or spanned[np.count_nonzero(dense[:column])] > 1 - 1e-12
        return cls(design @ change, change[column] if alone else change[column] * np.nan, times)

    @cached_property
    def sparse(self) -> sp.csr_array:
        """`matrix`, in sparse form."""
        return sp.csr_array(self.matrix)

    @cached_property
    def products(self) -> sp.csr_array:
        """Each period's share of the Gram matrix, flattened."""
        return row_products(self.sparse, self.sparse)


def _patterns(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one series for each distinct row of the n x T mask, and each series' pattern."""
    if (observed == observed[0]).all():
        return np.zeros(1, dtype=int), np.zeros(len(observed), dtype=int)
    bits = np.ascontiguousarray(np.packbits(observed, axis=1))
    rows = bits.view(f"V{bits.shape[1]}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def _invert(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverses of some k x k Gram matrices, and the projections on their nulls.

    A column that a pattern never observes, such as a season's dummy, is set apart. Most matrices
    are then well conditioned, and only the rest need their eigenvalues, which cost far more.
    """
    k, diagonal = gram.shape[1], np.einsum("ijj->ij", gram)
    null = (diagonal == 0)[:, :, None] * np.eye(k)
    trace = diagonal.sum(axis=1)
    ridge = 1e-15 * trace[:, None, None] * np.eye(k)  # so that none is exactly singular
    try:
        inverse = np.linalg.inv(gram + null + ridge) * (diagonal != 0)[:, None]
        hard = ~(trace * np.abs(inverse).max(axis=(1, 2)) < _WELL_CONDITIONED)
    except np.linalg.LinAlgError:
        inverse, hard = np.empty(gram.shape), np.ones(len(gram), dtype=bool)
    roots, axes = np.linalg.eigh(gram[hard])
    real = roots > _NULL * roots[:, -1:]
    gains = np.divide(1, roots, out=np.zeros(roots.shape), where=real)
    inverse[hard] = (axes * gains[:, None]) @ axes.transpose(0, 2, 1)
    null[hard] = (axes * ~real[:, None]) @ axes.transpose(0, 2, 1)
    return inverse, null


class SeriesFits:
    """The least squares fits of n series. Those with the same gaps share a *pattern*.

    Parameters
    ----------
    regressors : Regressors
        T x k.
    series : ndarray
        n x T, with NaN in the gaps.

    Attributes
    ----------
    pattern : ndarray
        Each series' row in the next four.
    seen, weights : ndarray
        Whether each period is observed, and its weight in the coefficient.
    null : ndarray
        The projection on the combinations of regressors that are zero wherever it is observed.
    df : ndarray
        The residual degrees of freedom; 0 if the coefficient cannot be estimated.
    coef, nobs : ndarray
        By series.
    resid : ndarray
        n x T; zero in the gaps, and throughout a series that is fitted exactly.
    """

    def __init__(self, regressors: Regressors, series: np.ndarray) -> None:
        """Solve the normal equations of each series, with one inverse for each pattern."""
        self.regressors, x, target = regressors, regressors.matrix, regressors.target
        observed = ~np.isnan(series)
        first, self.pattern = _patterns(observed)
        self.seen = observed[first]
        self.nobs = self.seen.sum(axis=1)[self.pattern]

        k = x.shape[1]
        self._inverse, self.null = _invert((self.seen @ regressors.products).reshape(-1, k, k))
        rank = k - np.einsum("ijj->i", self.null).round().astype(int)
        estimable = np.linalg.norm(self.null @ target, axis=1) < 1e-6 * np.linalg.norm(target)
        self.df = (self.nobs[first] - rank) * estimable
        self.weights = (self._inverse @ target) @ x.T * self.seen

        self.resid, self.coef = np.where(observed, series, 0.0), np.zeros(len(series))
        size = np.einsum("it,it->i", self.resid, self.resid)
        inverse = self._inverse[self.pattern] if len(first) > 1 else self._inverse
        for _ in range(2):  # the second round wins back the digits that a large mean costs
            step = np.einsum("ijk,ik->ij", inverse, self.resid @ x)
            self.coef += step @ target
            self.resid -= step @ x.T * observed
        self.resid[np.einsum("it,it->i", self.resid, self.resid) <= _EXACT**2 * size] = 0.0
        self.coef[self.df[self.pattern] < 1] = np.nan

    def influence(self, raw: bool = False) -> np.ndarray:
        """Return each period's estimated share of the error in each coefficient, n x T.

        It is the period's weight times its residual. Unless `raw`, the residual is enlarged by
        ``1 / sqrt(1 - leverage)``, so that the squares add up to an unbiased variance if the errors
        are independent. That is of no use for sums over a year, whose errors are not.
        """
        weights = self.weights
        if not raw:
            leverage = self._inverse.reshape(len(self.seen), -1) @ self.regressors.products.T
            weights = weights / np.sqrt(np.maximum(1 - leverage, 1e-8))
        return weights[self.pattern] * self.resid

    def span(self) -> np.ndarray:
        """Return how many periods lie from each series' first observation to its last."""
        unseen_ends = self.seen.argmax(axis=1) + self.seen[:, ::-1].argmax(axis=1)
        return (self.seen.shape[1] - unseen_ends)[self.pattern]

    def kurtosis(self, part: np.ndarray) -> np.ndarray:
        """Return the kurtosis of each series' residuals e, which is about 3 if they are Gaussian.

        It is ``m sum e^4 / (sum e^2)^2`` over the m observations of each `part` of the year,
        averaged with the weights m. A season that is merely more variable then does not raise it.
        """
        total = np.zeros(len(self.coef))
        for each in np.unique(part):
            squares = np.square(self.resid[:, part == each])
            count = self.seen[:, part == each].sum(axis=1)[self.pattern]
            squares /= np.einsum("it->i", squares).clip(1e-300)[:, None]
            total += count**2 * np.einsum("it,it->i", squares, squares)
        return total / self.nobs.clip(1)

    def plain_std_err(self) -> np.ndarray:
        """Return the usual ``|weights| |resid| / sqrt(df)``, which assumes independent errors."""
        factor = np.linalg.norm(self.weights, axis=1) / np.sqrt(self.df.clip(1))
        return factor[self.pattern] * np.linalg.norm(self.resid, axis=1)


def gamma_grid(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """Return values of gamma, and the log of the stretch of (-1, 1) that each stands for.

    They are even in arcsin(gamma), in which the likelihood is about 1 / sqrt(T) wide everywhere.
    """
    count = max(20, math.ceil(math.pi * math.sqrt(len(regressors.matrix))))
    # Over a short enough interval any gamma but 0 is near 1, so uneven periods need 0 itself.
    count |= regressors.times is not None
    angles = np.pi * ((np.arange(count) + 0.5) / count - 0.5)
    return np.sin(angles), np.log(np.cos(angles))


class _Links:
    """The distinct (period, period observed before it) pairs of some patterns of gaps."""

    def __init__(self, seen: np.ndarray, times: np.ndarray) -> None:
        """List the links of `seen`, the patterns x T mask of observations, at the (T,) `times`."""
        n_periods = seen.shape[1]
        self._seen, periods = seen, np.arange(n_periods)
        latest = np.maximum.accumulate(np.where(seen, periods + 1, 0), axis=1)
        keys = np.pad(latest[:, :-1], ((0, 0), (1, 0))) * n_periods + periods
        inverse, distinct = pd.factorize(keys[seen], sort=True)
        self._codes = np.zeros(seen.shape, dtype=np.int32)
        self._codes[seen] = inverse
        before, self.now = np.divmod(distinct, n_periods)
        self._first, self.before = before == 0, np.maximum(before - 1, 0)
        self.odd = ((self.now - self.before) % 2 == 1) & ~self._first
        self._elapsed = times[self.now] - times[self.before]

    def correlations(self, gammas: np.ndarray) -> np.ndarray:
        """Return the links x gammas correlations; a first observation is linked to nothing."""
        signs = np.where(self.odd[:, None], np.sign(gammas), ~self._first[:, None])
        return signs * np.abs(gammas) ** self._elapsed[:, None]

    def incidence(self, patterns: np.ndarray | slice) -> sp.csr_array:
        """Return which links each of some patterns has, in the order of time."""
        seen = self._seen[patterns]
        starts = np.append(0, seen.sum(axis=1).cumsum())
        parts = np.ones(starts[-1]), self._codes[patterns][seen], starts
        return sp.csr_array(parts, shape=(len(seen), len(self.now)))


def _slope_variances(weights: np.ndarray, gammas: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the variance of ``weights @ errors`` at each gamma, for errors of variance one.

    It is ``sum_t w_t (w_t + 2 c_t)``, where ``c_t`` sums the earlier weights times their
    correlations with period t. `weights` is patterns x T, and the result patterns x grid.
    """
    total, carried = np.zeros((2, len(gammas), len(weights)))
    for weight, elapsed in zip(weights.T.copy(), np.diff(times, prepend=-1), strict=True):
        carried *= (np.sign(gammas) * np.abs(gammas) ** elapsed)[:, None]
        total += weight * carried
        carried += weight
    return 2 * total.T + np.square(weights).sum(axis=1, keepdims=True)


def _eliminate(gram: np.ndarray, right: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each Gram matrix's log-determinant, and each ``right' gram^-1 right``.

    `gram` is patterns x gammas x k x k, and `right` is k x series x gammas. `pattern` is each
    series' row of `gram`. Both results have a column for each gamma.
    """
    root = np.linalg.cholesky(gram)
    rows = pattern if len(gram) > 1 else slice(None)  # one pattern is broadcast, and not copied
    solved = np.empty(right.shape)
    for j in range(len(right)):  # forward substitution
        row = root[rows, :, j, : j + 1]
        solved[j] = (right[j] - np.einsum("igk,kig->ig", row[..., :j], solved[:j])) / row[..., j]
    logdet = 2 * np.log(np.einsum("pgjj->pgj", root)).sum(axis=2)
    return logdet, np.einsum("kig,kig->ig", solved, solved)


def _dense_if_quicker(matrix: sp.csr_array) -> Any:
    """Return a matrix as an array, unless it is so sparse that its products are quicker sparse."""
    return matrix.toarray() if _DENSE * matrix.nnz > math.prod(matrix.shape) else matrix


def _generalised_fits(
    fits: SeriesFits, rows: np.ndarray, gammas: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the residuals e of `rows` on X by generalised least squares, at each gamma.

    C is the errors' correlation matrix. Over a link with the correlation r, a form ``u' C^-1 v``
    gains ``(u_now - r u_before)(v_now - r v_before) / (1 - r^2)``. So each form is a product of a
    series x links matrix with a links x gammas one.

    Returns
    -------
    squares, logdets : ndarray
        rows x gammas: ``e'C^-1 e - e'C^-1 X (X'C^-1 X)^-1 X'C^-1 e``, and
        ``log det C + log det X'C^-1 X``.
    has_odd_link : ndarray of bool
        Whether a series has successive observations an odd number of periods apart.
    """
    patterns, pattern = np.unique(fits.pattern[rows], return_inverse=True)
    seen, null = fits.seen[patterns], fits.null[patterns, None]
    links, k = _Links(seen, times), len(fits.regressors.target)
    by_pattern, by_series = links.incidence(slice(None)), links.incidence(pattern)
    now = fits.resid[rows][seen[pattern]]
    before = np.roll(now, 1)  # what wraps round from another series gets no weight

    def on_links(values: np.ndarray) -> Any:
        """Return the series x links matrix that holds one value for each observation."""
        matrix = sp.csr_array((values, by_series.indices, by_series.indptr), by_series.shape)
        return _dense_if_quicker(matrix)

    # Each list has the three kinds of product: (now, now), (now, before) and (before, before).
    resid_products = [on_links(each) for each in (now * now, 2 * now * before, before * before)]
    resid_now, resid_before = on_links(now), on_links(before)
    mixed = fits.regressors.sparse[links.now], fits.regressors.sparse[links.before]
    x_products = [
        fits.regressors.products[links.now],
        row_products(*mixed) + row_products(*mixed[::-1]),
        fits.regressors.products[links.before],
    ]
    x_now, x_before = (fits.regressors.matrix[at, :, None] for at in (links.now, links.before))

    squares, logdets = np.empty((len(rows), len(gammas))), np.empty((len(seen), len(gammas)))
    # A few gammas at a time, as links x grid would grow faster than T. Links fill about 20 arrays.
    width = max(1, _WORK_NUMBERS // (k * (20 * len(links.now) + len(rows) + k * len(seen))))
    for start in range(0, len(gammas), width):
        some = slice(start, start + width)
        correlation = links.correlations(gammas[some])
        precision = 1 / (1 - correlation**2)
        weights = precision, -precision * correlation, precision * correlation**2
        gram = _weighted_grams(by_pattern, x_products, weights).reshape(len(seen), -1, k, k)
        a, b, c = (each[:, None] for each in weights)
        right = resid_now @ (a * x_now + b * x_before).reshape(len(a), -1)
        right += resid_before @ (b * x_now + c * x_before).reshape(len(a), -1)
        right = right.reshape(len(rows), k, -1).transpose(1, 0, 2)
        logdet, explained = _eliminate(gram + null, right, pattern)
        logdets[:, some] = logdet - by_pattern @ np.log(precision)
        total = sum(each @ w for each, w in zip(resid_products, weights, strict=True))
        squares[:, some] = total - explained
    return squares, logdets[pattern], (by_pattern @ links.odd > 0)[pattern]


def _weighted_grams(
    by_pattern: sp.csr_array, products: list[sp.csr_array], weights: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Return ``X'C^-1 X``, as patterns x (gammas k k), from the three kinds of product of X's rows.

    `by_pattern` is patterns x links, each of `products` links x (k k), and each of `weights`
    links x gammas.
    """
    terms = [row_products(p, sp.csr_array(w)) for p, w in zip(products, weights, strict=True)]
    gram = by_pattern @ _dense_if_quicker(terms[0] + terms[1] + terms[2])
    return gram.toarray() if sp.issparse(gram) else gram


def slope_errors(fits: SeriesFits, rows: np.ndarray) -> Mixture:
    """Return the distribution of the error in the coefficients of `rows`, which have residuals.

    At each gamma the residuals are regressed again by generalised least squares, for their
    correlations C. That gives a variance s2 on df degrees of freedom, and the restricted likelihood
    ``exp(-(log det C + log det X'C^-1 X + df log s2) / 2)``, which weights that gamma. The slope
    stays that of ordinary least squares, ``w'y``, with the variance ``s2 w'Cw``.
    """
    (gammas, prior), times = gamma_grid(fits.regressors), fits.regressors.times
    if not len(rows):
        return Mixture(gammas, np.empty((0, len(gammas))), np.empty((0, len(gammas))), rows)
    times = np.arange(fits.seen.shape[1]) if times is None else times
    squares, logdets, has_odd_link = _generalised_fits(fits, rows, gammas, times)
    patterns, pattern = np.unique(fits.pattern[rows], return_inverse=True)
    df = fits.df[fits.pattern[rows]]
    variances = np.maximum(squares, 1e-14 * squares.max(axis=1, keepdims=True)) / df[:, None]
    likelihood = prior - (logdets + df[:, None] * np.log(variances)) / 2
    scales = np.sqrt(variances * _slope_variances(fits.weights[patterns], gammas, times)[pattern])
    shares = special.softmax(likelihood, axis=1)
    # Even steps cannot tell gamma from its negative, which gives the slope the same error.
    shares[~has_odd_link] *= 1 + np.sign(gammas.round(12))
    return Mixture(gammas, shares, scales, df)
