"""Matrices that are part dense and part sparse, and small helpers for products with them.

A design's columns over the N units are a few dense ones (elevation) and many sparse ones (regions'
dummies). `Columns` is the matrix ``[dense, sparse]``, kept as those two *parts* so that each is
multiplied in its own fast way. The sparse part may be None. `Sums` is a tuple of partial results
from some periods of a pass over the data, which are added up element by element.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.linalg.weight_matrix import scale_rows

_TINY_PRODUCT = 200_000  # dense multiplications that cost less than setting up a sparse product


class Sums(tuple[Any, ...]):
    """A tuple that adds element by element, for results that add over periods."""

    def __add__(self, other: tuple[Any, ...]) -> Sums:  # type: ignore[override]
        """Return the sums of corresponding elements, where a plain tuple would concatenate."""
        return Sums(a + b for a, b in zip(self, other, strict=True))


def diagonal(values: np.ndarray) -> sp.csr_array:
    """Return the sparse matrix with `values` on its diagonal, several times faster than SciPy."""
    size = len(values)
    positions = np.arange(size + 1, dtype=np.int32)
    entries = np.array(values, dtype=float), positions[:-1].copy(), positions
    matrix = sp.csr_array(entries, (size, size))
    matrix.eliminate_zeros()
    return matrix


def cross(left: Any, right: Any) -> np.ndarray:
    """Return ``left' right`` as a dense array, for operands that are each dense or sparse.

    Two sparse operands are made dense if they are tiny, or if the rows that both use are nearly
    full, since those go some fifty times faster through BLAS.
    """
    if not sp.issparse(right):
        return left.T @ right
    if not sp.issparse(left):
        return (right.T @ left).T
    n_products = left.shape[1] * right.shape[1]
    if 0 < left.shape[0] * n_products <= _TINY_PRODUCT:
        return left.toarray().T @ right.toarray()
    left, right = sp.csr_array(left), sp.csr_array(right)
    sparse_work = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
    rows = np.flatnonzero(sparse_work)
    if sparse_work.sum() > 0.1 * len(rows) * n_products > 1e4:
        return left[rows].toarray().T @ right[rows].toarray()
    return (left.T @ right).toarray()


@dataclass(frozen=True, eq=False)
class Columns:
    """The matrix ``[dense, sparse]``, with one row for each unit."""

    dense: np.ndarray
    sparse: sp.csr_array | None = None

    @classmethod
    def join(cls, dense: Sequence[np.ndarray], sparse: Sequence[sp.csr_array | None]) -> Columns:
        """Return the dense blocks side by side, and then the sparse ones that are not None.

        There must be a dense block, if only an empty one. A lone block is not copied.
        """
        blocks = [block for block in sparse if block is not None]
        if len(blocks) > 1:
            blocks = [sp.csr_array(sp.hstack(blocks, format="csr"))]
        return cls(dense[0] if len(dense) == 1 else np.hstack(dense), *blocks)

    @property
    def parts(self) -> list[Any]:
        """The dense part, and the sparse part if there is one."""
        return [self.dense] if self.sparse is None else [self.dense, self.sparse]

    @property
    def width(self) -> int:
        """The number of columns in both parts."""
        return self.dense.shape[1] + (0 if self.sparse is None else self.sparse.shape[1])

    def __add__(self, other: Columns) -> Columns:
        """Return the sum of two matrices that are split into dense and sparse columns alike."""
        return Columns(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def nonzero(self) -> np.ndarray:
        """Return a mask of the columns that hold any entry, so that the rest can be skipped."""
        in_dense = np.asarray(self.dense.any(axis=0))
        if self.sparse is None:
            return in_dense
        counts = np.bincount(self.sparse.indices, minlength=self.sparse.shape[1])
        return np.append(in_dense, counts > 0)

    def only(self, used: np.ndarray) -> Columns:
        """Return the columns that the mask `used` marks; it covers both parts."""
        masks = np.split(used, [self.dense.shape[1]])
        return Columns(*(part[:, mask] for part, mask in zip(self.parts, masks, strict=False)))

    def lagged(self, matrix: sp.csr_array) -> Columns:
        """Return ``matrix @ self``, still in two parts: with W, the columns' spatial lags."""
        return Columns(*(matrix @ part for part in self.parts))

    def scaled(self, scale: np.ndarray) -> Columns:
        """Return ``diag(scale) @ self``: each row times its entry of `scale`."""
        sparse = None if self.sparse is None else diagonal(scale) @ self.sparse
        return Columns(scale_rows(scale, self.dense), sparse)

    def cross(self, other: Columns) -> np.ndarray:
        """Return ``self' other``, the inner products of the columns, as a dense array."""
        if self.sparse is None and other.sparse is None:
            return self.dense.T @ other.dense
        return np.vstack([np.hstack([cross(a, b) for b in other.parts]) for a in self.parts])

    def dot(self, right: np.ndarray) -> np.ndarray:
        """Return ``self @ right`` in a new dense array, for a vector or matrix `right`."""
        split = self.dense.shape[1]
        product = np.dot(self.dense, right[:split])
        if self.sparse is not None:
            product += self.sparse @ right[split:]
        return product

    def to_array(self) -> np.ndarray:
        """Return the whole matrix as one dense array."""
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])

    def to_sparse(self, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return some rows of both parts as one sparse matrix."""
        dense = self.dense[rows]
        height, width = dense.shape
        # SciPy would look for the zeros by way of coordinates, which is several times slower.
        index_type = np.int32 if dense.size < 2**31 else np.int64
        indices = np.tile(np.arange(width, dtype=index_type), height)
        starts = np.arange(height + 1, dtype=index_type) * width
        converted = sp.csr_array((dense.flatten(), indices, starts), dense.shape)
        converted.eliminate_zeros()
        if self.sparse is None:
            return converted
        return sp.csr_array(sp.hstack([converted, self.sparse[rows]], format="csr"))
