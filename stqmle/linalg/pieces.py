"""Solving for many sparse columns at once, when a matrix falls into disconnected pieces.

A cloud covers a few regions, so it meets a few of a design's columns, and the solution is zero in
that cloud for all the others. Each piece numbers its own columns from zero, and all pieces then
share one narrow right-hand side.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import Factorisation


class Pieces:
    """Solves ``A X = H`` for every symmetric A and every H with given patterns.

    Attributes
    ----------
    width : int
        The most columns of H that one piece meets, which is what a solve costs.
    """

    def __init__(self, pattern: sp.csr_array, right: sp.csr_array) -> None:
        count, self._piece = connected_components(pattern, connection="strong")
        size = len(self._piece)
        members = sp.csc_array((np.ones(size), self._piece, np.arange(size + 1)), (count, size))
        self._met = sp.csr_array(sp.csr_array(members) @ abs(right))
        self._met.sort_indices()
        self.width = int(np.diff(self._met.indptr).max())

    def solve(self, factor: Factorisation, right: sp.csr_array) -> sp.csr_array:
        """Return X, given the factor of A."""
        met, (size, count) = self._met, right.shape
        rows = np.arange(size).repeat(np.diff(right.indptr))
        keys = np.arange(met.shape[0]).repeat(np.diff(met.indptr)) * count + met.indices
        pieces = self._piece.astype(np.int64)[rows]
        own = keys.searchsorted(pieces * count + right.indices) - met.indptr[pieces]
        packed = np.zeros((size, self.width), order="F")
        packed[rows, own] = right.data
        found = met[self._piece]
        found.data = factor.solve(packed)[np.arange(self.width) < np.diff(found.indptr)[:, None]]
        found.eliminate_zeros()
        return found
