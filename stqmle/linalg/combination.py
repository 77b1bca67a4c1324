"""Weighted sums of the same few sparse matrices, and their factors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.linalg.cholesky import Factorisation, Factoriser, backend, of_diagonal


class LinearCombination:
    """Sparse matrices laid on one pattern, so that every weighted sum has that pattern."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.matrices = [sp.csr_array(each) for each in matrices]
        for each in self.matrices:
            each.eliminate_zeros()
            each.sum_duplicates()
        used = sorted(self.matrices, key=lambda each: each.nnz)
        self.pattern = sp.csr_array(sum(map(abs, used[1:]), abs(used[0])))
        keys = self._keys(self.pattern)
        counts = [each.nnz for each in self.matrices]
        kind = np.int32 if sum(counts) < 2**31 else np.int64
        starts = np.cumsum([0, *counts], dtype=kind)
        data, where = np.empty(starts[-1]), np.empty(starts[-1], dtype=kind)
        for each, start, stop in zip(self.matrices, starts, starts[1:], strict=False):
            data[start:stop], where[start:stop] = each.data, keys.searchsorted(self._keys(each))
            each.data = data[start:stop]
        self._table = sp.csc_array((data, where, starts), shape=(len(keys), len(matrices)))

    @staticmethod
    def _keys(matrix: sp.csr_array) -> np.ndarray:
        rows = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
        return rows.repeat(np.diff(matrix.indptr)) + matrix.indices

    def at(self, weights: np.ndarray) -> sp.csr_array:
        """Return the weighted sum."""
        pattern = self.pattern
        return sp.csr_array((self._table @ weights, pattern.indices, pattern.indptr), pattern.shape)

    def gram(self) -> np.ndarray:
        """Return the inner products of the matrices."""
        return np.array([self._table.T @ (self._table @ w) for w in np.eye(len(self.matrices))])

    @cached_property
    def _factoriser(self) -> Factoriser:
        return backend()(self.pattern)

    def factor(self, weights: np.ndarray) -> Factorisation:
        """Factorise the weighted sum, which is symmetric."""
        matrix = self.at(weights)
        count, diagonal = np.count_nonzero(matrix.data), matrix.diagonal()
        if count == len(diagonal) and (diagonal > 0).all():  # as it is without any dependence
            return of_diagonal(diagonal)
        return self._factoriser.factor(matrix.T)

    def factor_lifted(self, weights: np.ndarray) -> Factorisation:
        """Factorise a sum that is positive definite but for rounding, by adding a little more."""
        rounding = 1e-14 * (np.abs(weights) @ [abs(each).max() for each in self.matrices])
        matrix = sp.csc_array(self.at(weights) + rounding * sp.identity(self.pattern.shape[0]))
        return backend()(matrix).factor(matrix)

    def among(self, index: np.ndarray | slice) -> LinearCombination:
        """Return the same for some of the rows, and those columns."""
        return LinearCombination([each[index][:, index] for each in self.matrices])
