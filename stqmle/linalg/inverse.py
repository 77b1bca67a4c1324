"""The diagonal of a sparse matrix's inverse, and quadratic forms in it, from its Cholesky factor.

Takahashi's recurrence gives the inverse on the factor's pattern, from the last column back. Runs
of columns that share their rows are taken as dense blocks, and a block of the inverse is kept only
until the columns that need it are done.

Solving for many sparse columns at once, when a matrix falls into disconnected pieces.

A cloud covers a few regions, so it meets a few of a design's columns, and the solution is zero in
that cloud for all the others. Each piece numbers its own columns from zero, and all pieces then
share one narrow right-hand side.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import Factorisation, factorise
from stqmle.linalg.columns import cross
from stqmle.linalg.threads import one_thread

_COLUMNS = 32


def _column_batches(mix: np.ndarray) -> list[slice]:
    return [slice(at, at + _COLUMNS) for at in range(0, mix.shape[1], _COLUMNS)]


def solve_product(factor: Factorisation, sparse: sp.csr_array, mix: np.ndarray) -> np.ndarray:
    """Return ``A^-1 sparse @ mix``, a few columns at a time, so that no copy of it is made."""
    if mix.ndim == 1:
        return factor.solve(sparse @ mix)
    found = np.empty((sparse.shape[0], mix.shape[1]))
    for at in _column_batches(mix):
        found[:, at] = factor.solve(sparse @ mix[:, at])
    return found


def inverse_form(factor: Factorisation, sparse: sp.csr_array, mix: np.ndarray) -> np.ndarray:
    """Return ``H' A^-1 H`` for ``H = sparse @ mix``, solving for a few columns at a time."""
    parts = _column_batches(mix)
    if factor.half is None:
        gram = mix.T @ np.hstack([sparse.T @ factor.solve(sparse @ mix[:, at]) for at in parts])
        return (gram + gram.T) / 2
    order, forward = factor.half()
    sparse, half = sparse[order], np.empty((len(order), mix.shape[1]), order="F")
    for at in parts:
        half[:, at] = forward(sparse @ mix[:, at])
    return half.T @ half


def inverse_diagonal(factor: Factorisation) -> np.ndarray:
    """Return the diagonal of the inverse of a factorised symmetric matrix."""
    order, lower = factor.lower()
    lower.sort_indices()
    edges = _supernode_starts(lower)
    fronts, parents = _supernode_rows(lower, edges)
    waiting = np.bincount(parents[parents >= 0], minlength=len(fronts))
    counts = np.diff(lower.indptr)
    kept: dict[int, np.ndarray] = {}
    diagonal = np.empty(lower.shape[0])
    with one_thread():
        for block in reversed(range(len(fronts))):
            start, stop, front = edges[block], edges[block + 1], fronts[block]
            width, stored = stop - start, slice(lower.indptr[start], lower.indptr[stop])
            panel = np.zeros((len(front), width))
            rows = front.searchsorted(lower.indices[stored])
            panel[rows, np.arange(width).repeat(counts[start:stop])] = lower.data[stored]
            top = dtrtri(panel[:width], lower=1)[0]
            inverse = np.empty((len(front), len(front)))
            inverse[:width, :width] = top.T @ top
            if (parent := parents[block]) >= 0:
                at = fronts[parent].searchsorted(front[width:])
                inverse[width:, width:] = below = kept[parent][at[:, None], at]
                step = panel[width:] @ top
                inverse[width:, :width] = side = -below @ step
                inverse[:width, width:] = side.T
                inverse[:width, :width] -= step.T @ side
                waiting[parent] -= 1
                if not waiting[parent]:
                    del kept[parent]
            if waiting[block]:
                kept[block] = inverse
            diagonal[order[start:stop]] = inverse.diagonal()[:width]
    return diagonal


def inverse_squares(matrix: sp.csr_array, rows: sp.csr_array) -> np.ndarray:
    """Return the diagonal of ``C A^-1 C'``, for a positive definite A and sparse `rows` C.

    If b has the precision A, then ``C b`` plus noise of variance d has that diagonal plus d. The
    joint precision of the two is as sparse as ``A + C'C``, and d is kept small to lose no digits.
    """
    noise = 1 / (rows**2 @ matrix.diagonal()).max()
    matrix = matrix + sp.diags_array(1e-14 * matrix.diagonal())  # A may be all but singular
    blocks = [[noise * matrix + rows.T @ rows, -rows.T], [-rows, sp.eye_array(rows.shape[0])]]
    joint = factorise(sp.csc_array(sp.block_array(blocks)))
    return noise * (inverse_diagonal(joint)[matrix.shape[0] :] - 1)


def _supernode_starts(lower: sp.csc_array) -> np.ndarray:
    """Split the columns into runs in which each is the child of the next, with the same rows."""
    counts = np.diff(lower.indptr)
    first_below = lower.indices[lower.indptr[:-2] + 1]
    joined = (counts[:-1] == counts[1:] + 1) & (first_below == np.arange(1, len(counts)))
    return np.concatenate([[0], np.flatnonzero(~joined) + 1, [len(counts)]])


def _supernode_rows(lower: sp.csc_array, edges: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each block's rows and its parent block.

    The rows are closed under elimination here, since the backends drop entries that are zero.
    """
    block_of = np.arange(len(edges) - 1).repeat(np.diff(edges))
    inherited: dict[int, list[np.ndarray]] = {}
    fronts, parents = [], np.full(len(edges) - 1, -1)
    for block in range(len(parents)):
        start, stop = edges[block], edges[block + 1]
        own = lower.indices[lower.indptr[start] : lower.indptr[stop]]
        front = np.unique(np.concatenate([own, *inherited.pop(block, [])]))
        fronts.append(front)
        if len(front) > stop - start:
            parents[block] = parent = int(block_of[front[stop - start]])
            inherited.setdefault(parent, []).append(front[stop - start :])
    return fronts, parents


class Components:
    """Solves ``A X = H`` for every symmetric A and every H with given patterns.

    Attributes
    ----------
    width : int
        The most columns of H that one piece meets, which is what a solve costs.
    """

    def __init__(self, pattern: sp.csr_array, right: sp.csr_array) -> None:
        count, self._component = connected_components(pattern, connection="strong")
        self._right, size = right, len(self._component)
        members = sp.csc_array((np.ones(size), self._component, np.arange(size + 1)), (count, size))
        self._columns_met = sp.csr_array(sp.csr_array(members) @ abs(right))
        self._columns_met.sort_indices()
        self.width = max(1, int(np.diff(self._columns_met.indptr).max()))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each entry of H, and its column in the narrow right-hand side."""
        met, right, (size, count) = self._columns_met, self._right, self._right.shape
        rows = np.arange(size).repeat(np.diff(right.indptr))
        keys = np.arange(met.shape[0]).repeat(np.diff(met.indptr)) * count + met.indices
        pieces = self._component.astype(np.int64)[rows]
        return rows, keys.searchsorted(pieces * count + right.indices) - met.indptr[pieces]

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows of all the pieces that meet the same columns, and those columns."""
        met, counts = self._columns_met, np.diff(self._columns_met.indptr)
        padded = np.full((len(counts), self.width), -1, dtype=np.int32)
        padded[np.arange(self.width) < counts[:, None]] = met.indices
        sets, group = np.unique(padded, axis=0, return_inverse=True)
        group = group.ravel()[self._component]
        rows = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        return [(some, columns[columns >= 0]) for some, columns in zip(rows, sets, strict=True)]

    def _packed(self, right: sp.csr_array, place: np.ndarray) -> np.ndarray:
        """Return the narrow right-hand side, with each row in its `place`."""
        (rows, columns), packed = self._entries, np.zeros((len(place), self.width), order="F")
        packed[place[rows], columns] = right.data
        return packed

    def solve(self, factor: Factorisation, right: sp.csr_array) -> sp.csr_array:
        """Return X, given the factor of A, and an H that stores exactly its pattern."""
        found = self._columns_met[self._component]
        solved = factor.solve(self._packed(right, np.arange(len(self._component))))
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
