"""Solving for many sparse columns at once, when a matrix falls into disconnected pieces.

A cloud covers a few regions, so it meets a few of a design's columns, and the solution is zero in
that cloud for all the others. Each piece numbers its own columns from zero, and all pieces then
share one narrow right-hand side.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.columns import cross


class Components:
    """Solves ``A X = H`` for every symmetric A and every H with given patterns.

    Attributes
    ----------
    width : int
        The most columns of H that one piece meets, which is what a solve costs.
    """

    def __init__(self, pattern: sp.csr_array, right: sp.csr_array) -> None:
        count, self._piece = connected_components(pattern, connection="strong")
        self._right, size = right, len(self._piece)
        members = sp.csc_array((np.ones(size), self._piece, np.arange(size + 1)), (count, size))
        self._met = sp.csr_array(sp.csr_array(members) @ abs(right))
        self._met.sort_indices()
        self.width = max(1, int(np.diff(self._met.indptr).max()))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each entry of H, and its column in the narrow right-hand side."""
        met, right, (size, count) = self._met, self._right, self._right.shape
        rows = np.arange(size).repeat(np.diff(right.indptr))
        keys = np.arange(met.shape[0]).repeat(np.diff(met.indptr)) * count + met.indices
        pieces = self._piece.astype(np.int64)[rows]
        return rows, keys.searchsorted(pieces * count + right.indices) - met.indptr[pieces]

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows of all the pieces that meet the same columns, and those columns."""
        met, counts = self._met, np.diff(self._met.indptr)
        padded = np.full((len(counts), self.width), -1, dtype=np.int32)
        padded[np.arange(self.width) < counts[:, None]] = met.indices
        sets, group = np.unique(padded, axis=0, return_inverse=True)
        group = group.ravel()[self._piece]
        rows = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        return [(some, columns[columns >= 0]) for some, columns in zip(rows, sets, strict=True)]

    def _packed(self, right: sp.csr_array, place: np.ndarray) -> np.ndarray:
        """Return the narrow right-hand side, with each row in its `place`."""
        (rows, columns), packed = self._entries, np.zeros((len(place), self.width), order="F")
        packed[place[rows], columns] = right.data
        return packed

    def solve(self, factor: Factorisation, right: sp.csr_array) -> sp.csr_array:
        """Return X, given the factor of A, and an H that stores exactly its pattern."""
        found = self._met[self._piece]
        solved = factor.solve(self._packed(right, np.arange(len(self._piece))))
        found.data = solved[np.arange(self.width) < np.diff(found.indptr)[:, None]]
        found.eliminate_zeros()
        return found

    def form(self, factor: Factorisation, right: sp.csr_array) -> np.ndarray:
        """Return ``H'X``, given what `solve` is."""
        if factor.half is None:
            return cross(right, self.solve(factor, right))
        order, forward = factor.half()
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        half, gram = forward(self._packed(right, place)), np.zeros((right.shape[1],) * 2)
        for rows, columns in self._groups:
            block = half[place[rows], : len(columns)]
            gram[columns[:, None], columns] += block.T @ block
        return gram
