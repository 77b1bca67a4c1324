"""Least squares of many series on one set of regressors, each series with its own gaps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import row_products

_NULL = 1e-11  # relative to the largest eigenvalue of a series' Gram matrix
_EXACT = 1e-12  # residuals this small beside the series are rounding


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
        self.regressors, x, target = regressors, regressors.matrix, regressors.target
        observed = ~np.isnan(series)
        bits = np.ascontiguousarray(np.packbits(observed, axis=1))
        _, first, self.pattern = np.unique(
            bits.view(f"V{bits.shape[1]}")[:, 0], return_index=True, return_inverse=True
        )
        self.seen, self.nobs = observed[first], observed.sum(axis=1)

        k = x.shape[1]
        roots, axes = np.linalg.eigh((self.seen @ regressors.products).reshape(-1, k, k))
        real = roots > _NULL * roots[:, -1:]
        gains = np.divide(1, roots, out=np.zeros(roots.shape), where=real)
        self._inverse = (axes * gains[:, None]) @ axes.transpose(0, 2, 1)
        self.null = (axes * ~real[:, None]) @ axes.transpose(0, 2, 1)
        estimable = np.linalg.norm(self.null @ target, axis=1) < 1e-6 * np.linalg.norm(target)
        self.df = (self.nobs[first] - real.sum(axis=1)) * estimable
        self.weights = (self._inverse @ target) @ x.T * self.seen

        self.resid, self.coef = np.where(observed, series, 0.0), np.zeros(len(series))
        size, inverse = np.einsum("it,it->i", self.resid, self.resid), self._inverse[self.pattern]
        for _ in range(2):  # the second round wins back the digits that a large mean costs
            step = np.einsum("ijk,ik->ij", inverse, self.resid @ x)
            self.coef += step @ target
            self.resid -= step @ x.T * observed
        self.resid[np.einsum("it,it->i", self.resid, self.resid) <= _EXACT**2 * size] = 0.0
        self.coef[self.df[self.pattern] < 1] = np.nan

    def influence(self) -> np.ndarray:
        """Return each period's estimated share of the error in each coefficient, n x T.

        Residuals are enlarged by what the fit has taken out of them, so that the squares add up
        to an unbiased variance if the errors are independent.
        """
        leverage = self._inverse.reshape(len(self.seen), -1) @ self.regressors.products.T
        return (self.weights / np.sqrt(np.maximum(1 - leverage, 1e-8)))[self.pattern] * self.resid
