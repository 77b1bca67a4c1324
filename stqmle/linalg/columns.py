"""Matrices that are part dense and part sparse, and small helpers for products with them.

A fit reads its regressors a period at a time, with a row for each of the N units, and sums their
inner products and those of their spatial lags. A few of the columns are dense (elevation) and many
are sparse (regions' dummies). `Columns` is the matrix ``[dense, sparse]``, kept as those two
`parts` so that each is multiplied in its own fast way. The sparse part may be None. These functions
run in every period of every pass over the data, so they avoid SciPy's overheads where they can.

`Sums` is a tuple of partial results from some periods of such a pass. The pass joins its results
with ``+``, which for `Sums` adds them element by element.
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
    """Return the sparse ``diag(values)``, whose product with a sparse matrix scales its rows.

    That is how units are weighted and unobserved cells zeroed, in every period. Writing the
    compressed rows directly is several times faster than SciPy's `diags`. Zeros are not stored.
    """
    size = len(values)
    row_starts = np.arange(size + 1, dtype=np.int32)  # each row has one entry
    columns = np.arange(size, dtype=np.int32)
    matrix = sp.csr_array((np.array(values, dtype=float), columns, row_starts), (size, size))
    matrix.eliminate_zeros()
    return matrix


def cross(left: Any, right: Any) -> np.ndarray:
    """Return ``left' right``, the columns' inner products, for dense or sparse operands.

    The result is dense. Two sparse operands are made dense first if they are tiny. So are the rows
    that both use, if the sparse product would take over a tenth of the dense one's multiplications
    (as when both are a third full), since BLAS is some fifty times faster for each.
    """
    if not sp.issparse(right):
        return left.T @ right
    if not sp.issparse(left):
        return (right.T @ left).T
    n_products = left.shape[1] * right.shape[1]
    if 0 < left.shape[0] * n_products <= _TINY_PRODUCT:
        return left.toarray().T @ right.toarray()
    left, right = sp.csr_array(left), sp.csr_array(right)
    # Work is counted in multiplications: a row costs its entries on the left times on the right.
    sparse_work = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
    rows = np.flatnonzero(sparse_work)
    tenth_of_dense_work = 0.1 * len(rows) * n_products
    worth_converting = tenth_of_dense_work > 1e4  # a smaller product is quick either way
    if worth_converting and sparse_work.sum() > tenth_of_dense_work:
        return left[rows].toarray().T @ right[rows].toarray()
    return (left.T @ right).toarray()


@dataclass(frozen=True, eq=False)
class Columns:
    """The matrix ``[dense, sparse]``, with one row for each unit."""

    dense: np.ndarray
    sparse: sp.csr_array | None = None

    @classmethod
    def join(cls, dense: Sequence[np.ndarray], sparse: Sequence[sp.csr_array | None]) -> Columns:
        """Return the `Columns` of some blocks: the dense side by side, and then the sparse.

        That is how a design gains columns. Sparse blocks that are None are skipped. There must be a
        dense block, if only an empty one. A lone block is not copied.
        """
        blocks = [block for block in sparse if block is not None]
        if len(blocks) > 1:
            blocks = [sp.csr_array(sp.hstack(blocks, format="csr"))]
        dense_part = dense[0] if len(dense) == 1 else np.hstack(dense)
        return cls(dense_part, blocks[0] if blocks else None)

    @property
    def parts(self) -> list[Any]:
        """The dense part, and the sparse part if there is one, for doing the same to each."""
        return [self.dense] if self.sparse is None else [self.dense, self.sparse]

    @property
    def width(self) -> int:
        """The number of columns in both parts."""
        return self.dense.shape[1] + (0 if self.sparse is None else self.sparse.shape[1])

    def __add__(self, other: Columns) -> Columns:
        """Return the sum of two matrices with parts of like shape, as in a total over periods."""
        return Columns(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def nonzero(self) -> np.ndarray:
        """Return a mask of the columns that hold any entry, so that the rest can be skipped."""
        in_dense = np.asarray(self.dense.any(axis=0))
        if self.sparse is None:
            return in_dense
        counts = np.bincount(self.sparse.indices, minlength=self.sparse.shape[1])
        return np.append(in_dense, counts > 0)

    def only(self, used: np.ndarray) -> Columns:
        """Return the columns that the mask `used` marks, so that empty ones cost no products.

        The mask covers the dense columns and then the sparse ones.
        """
        masks = np.split(used, [self.dense.shape[1]])
        return Columns(*(part[:, mask] for part, mask in zip(self.parts, masks, strict=False)))

    def lagged(self, matrix: sp.csr_array) -> Columns:
        """Return ``matrix @ self``, still in two parts: with W, the columns' spatial lags."""
        return Columns(*(matrix @ part for part in self.parts))

    def scaled(self, scale: np.ndarray) -> Columns:
        """Return ``diag(scale) @ self``: each unit's row times its entry of `scale`, its weight."""
        sparse = None if self.sparse is None else diagonal(scale) @ self.sparse
        return Columns(scale_rows(scale, self.dense), sparse)

    def cross(self, other: Columns) -> np.ndarray:
        """Return ``self' other``, the inner products of the columns, as a dense array."""
        if self.sparse is None and other.sparse is None:
            return self.dense.T @ other.dense
        return np.vstack([np.hstack([cross(a, b) for b in other.parts]) for a in self.parts])

    def dot(self, right: np.ndarray) -> np.ndarray:
        """Return ``self @ right`` in a new dense array, such as one period's fitted values.

        `right` is a vector or a matrix, whose first rows go with the dense columns.
        """
        split = self.dense.shape[1]
        product = np.dot(self.dense, right[:split])
        if self.sparse is not None:
            product += self.sparse @ right[split:]
        return product

    def to_array(self) -> np.ndarray:
        """Return the whole matrix as one dense array, for small ones such as columns over time."""
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])

    def to_sparse(self, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return some `rows` of both parts as one sparse matrix, to use with other sparse ones.

        A design's basis is read so at its unobserved cells, without making its dummies dense.
        """
        dense = self.dense[rows]
        height, width = dense.shape
        # SciPy would look for the zeros by way of coordinates, which is several times slower.
        index_type = np.int32 if dense.size < 2**31 else np.int64
        columns = np.tile(np.arange(width, dtype=index_type), height)
        row_starts = np.arange(height + 1, dtype=index_type) * width
        converted = sp.csr_array((dense.flatten(), columns, row_starts), dense.shape)
        converted.eliminate_zeros()
        if self.sparse is None:
            return converted
        return sp.csr_array(sp.hstack([converted, self.sparse[rows]], format="csr"))
