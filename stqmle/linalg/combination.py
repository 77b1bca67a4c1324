"""Weighted sums ``sum_j w_j M_j`` of the same few sparse matrices, and their factors.

The precision P of gap values and unit effects is such a sum: the `matrices` M_j are fixed by W and
the gaps, and only the `weights` w change with the parameters. A search forms and factorises it many
times. So a `LinearCombination` lays all M_j on one `pattern`, the union of theirs, and keeps a
sparse *table* with a row for each entry of the pattern and a column for each matrix. A sum's
entries are then ``table @ w``, and one symbolic analysis serves all of its factorisations.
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
        """Find the common pattern and fill the table. The matrices then share its memory."""
        self.matrices = [sp.csr_array(matrix) for matrix in matrices]
        for matrix in self.matrices:
            matrix.eliminate_zeros()
            matrix.sum_duplicates()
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
        """Return ``sum_j weights[j] M_j``, storing the whole pattern even where it is zero."""
        return _with_entries(self.pattern, self._table @ weights)

    def gram(self) -> np.ndarray:
        """Return ``tr(M_i' M_j)`` for all i and j, from which the norm of any sum follows."""
        return np.array([self._table.T @ (self._table @ w) for w in np.eye(len(self.matrices))])

    @cached_property
    def _factoriser(self) -> Factoriser:
        """The backend's symbolic analysis of the pattern, which every factorisation reuses."""
        return backend()(self.pattern)

    @cached_property
    def _by_columns(self) -> sp.csc_matrix:
        """The pattern in the form that the backends take. A symmetric sum's entries fit it too."""
        return for_backend(self.pattern.T)

    def factor(self, weights: np.ndarray) -> Factorisation:
        """Factorise the weighted sum, which is symmetric; raise LinAlgError unless it is positive.

        A sum that is diagonal, as it is without any dependence, needs no backend.
        """
        matrix = _with_entries(self._by_columns, self._table @ weights)
        if np.count_nonzero(matrix.data) == matrix.shape[0]:
            diagonal = matrix.diagonal()
            if (diagonal > 0).all():
                return of_diagonal(diagonal)
        return self._factoriser.factor(matrix)

    def factor_lifted(self, weights: np.ndarray) -> Factorisation:
        """Factorise a sum that is positive definite but for rounding, where `factor` would fail.

        The diagonal is raised by 1e-14 of a bound on the entries, which covers that rounding.
        """
        rounding = 1e-14 * (np.abs(weights) @ [abs(matrix).max() for matrix in self.matrices])
        lifted = sp.csc_array(self.at(weights) + rounding * sp.identity(self.pattern.shape[0]))
        return backend()(lifted).factor(lifted)

    def among(self, index: np.ndarray | slice) -> LinearCombination:
        """Return the combination of the matrices' principal blocks in the rows `index`."""
        return LinearCombination([matrix[index][:, index] for matrix in self.matrices])
