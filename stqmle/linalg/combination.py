"""Weighted sums ``sum_j w_j M_j`` of the same few sparse matrices, and their factors.

The likelihood integrates out the values of unobserved cells (gaps) and any unit effects, and so
needs the determinant of their precision P, and solves with it. P is such a sum: the `matrices` M_j
are fixed by the spatial weights W and the gaps, and only the `weights` w change with the
parameters. A search forms and factorises it many times.

So a `LinearCombination` lays all M_j on one sparsity `pattern`, the union of theirs, and keeps a
sparse `_table` with a row for each entry of the pattern and a column for each matrix. A sum's
entries are then ``_table @ w``. The *backend* (CHOLMOD or SuperLU) analyses the pattern once, and
that `_factoriser` serves all of the factorisations.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.linalg.cholesky import Factorisation, Factoriser, backend, for_backend, of_diagonal


def _entry_numbers(matrix: sp.csr_array) -> np.ndarray:
    """Return ``row * n_columns + column`` for each stored entry, to look it up in a pattern."""
    row_starts = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
    return row_starts.repeat(np.diff(matrix.indptr)) + matrix.indices


def _with_entries(template: Any, entries: np.ndarray) -> Any:
    """Return a sparse matrix with the pattern of `template` and other `entries`.

    SciPy's constructor would check the pattern again, which takes longer than a small factor does.
    """
    matrix = copy.copy(template)
    matrix.data = entries
    return matrix


class LinearCombination:
    """Sparse matrices laid on one pattern, so that every weighted sum has that pattern."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        """Find the matrices' common pattern and fill the table, so that any sum is one product.

        Column j of the table has the entries of M_j, each in the row of its place in the pattern.
        The matrices then share the table's memory.
        """
        self.matrices = [sp.csr_array(matrix) for matrix in matrices]
        for matrix in self.matrices:
            matrix.eliminate_zeros()
            matrix.sum_duplicates()
        # Absolute values cannot cancel, so their sum has every entry that any matrix has.
        smallest, *others = sorted(self.matrices, key=lambda matrix: matrix.nnz)
        self.pattern = sp.csr_array(sum(map(abs, others), abs(smallest)))
        numbers = _entry_numbers(self.pattern)
        counts = [matrix.nnz for matrix in self.matrices]
        index_type = np.int32 if sum(counts) < 2**31 else np.int64
        starts = np.cumsum([0, *counts], dtype=index_type)
        data = np.empty(starts[-1])
        rows = np.empty(starts[-1], dtype=index_type)
        for matrix, start, stop in zip(self.matrices, starts, starts[1:], strict=False):
            data[start:stop] = matrix.data
            rows[start:stop] = numbers.searchsorted(_entry_numbers(matrix))
            matrix.data = data[start:stop]
        self._table = sp.csc_array((data, rows, starts), shape=(len(numbers), len(matrices)))

    def at(self, weights: np.ndarray) -> sp.csr_array:
        """Return ``sum_j weights[j] M_j``, such as P at one value of the parameters.

        The whole pattern is stored even where the sum is zero, so that all sums are laid out alike.
        """
        return _with_entries(self.pattern, self._table @ weights)

    def gram(self) -> np.ndarray:
        """Return ``tr(M_i' M_j)`` for all i and j: the inner products of the matrices' entries.

        It shows which M_j are combinations of the others, and so in how few directions the weights
        can change P. Only those need finite differences of ``log det P``.
        """
        return np.array([self._table.T @ (self._table @ w) for w in np.eye(len(self.matrices))])

    @cached_property
    def _factoriser(self) -> Factoriser:
        """The backend's symbolic analysis of the pattern, which every factorisation reuses."""
        return backend()(self.pattern)

    @cached_property
    def _by_columns(self) -> sp.csc_matrix:
        """The pattern stored by columns, as the backends take it, converted once for all sums.

        A sum is symmetric, so its entries by rows, which the table gives, are also those by
        columns.
        """
        return for_backend(self.pattern.T)

    def factor(self, weights: np.ndarray) -> Factorisation:
        """Factorise the weighted sum, for its log-determinant and for solves with it.

        It must be symmetric. Raise LinAlgError unless it is positive definite. A sum that is
        diagonal, as P is when the errors are independent, needs no backend.
        """
        matrix = _with_entries(self._by_columns, self._table @ weights)
        if np.count_nonzero(matrix.data) == matrix.shape[0]:  # a full diagonal leaves no others
            diagonal = matrix.diagonal()
            if (diagonal > 0).all():
                return of_diagonal(diagonal)
        return self._factoriser.factor(matrix)

    def factor_lifted(self, weights: np.ndarray) -> Factorisation:
        """Factorise the sum with a tiny ridge, where rounding has made `factor` fail.

        Standard errors of gap values and effects need that in a corner of the parameters' region,
        where P is all but singular. The ridge is 1e-14 of a bound on the entries.
        """
        rounding = 1e-14 * (np.abs(weights) @ [abs(matrix).max() for matrix in self.matrices])
        lifted = sp.csc_array(self.at(weights) + rounding * sp.identity(self.pattern.shape[0]))
        return backend()(lifted).factor(lifted)

    def among(self, index: np.ndarray | slice) -> LinearCombination:
        """Return the combination of the blocks ``M_j[index][:, index]``, for the same weights.

        Its sums are blocks of P: that of the unit effects, or that of one part of the map, whose
        determinant is a cheap stand-in for P's.
        """
        return LinearCombination([matrix[index][:, index] for matrix in self.matrices])
