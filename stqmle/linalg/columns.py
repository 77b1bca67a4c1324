"""A matrix held as a dense part beside a sparse part, so that each is multiplied its own way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.linalg.weight_matrix import scale_rows


class Sums(tuple[Any, ...]):
    """A tuple that adds element by element, for results that add over periods."""

    def __add__(self, other: tuple[Any, ...]) -> Sums:  # type: ignore[override]
        return Sums(a + b for a, b in zip(self, other, strict=True))


def diagonal(values: np.ndarray) -> sp.csr_array:
    """Return a sparse diagonal matrix."""
    return sp.csr_array(sp.diags(values))


def cross(left: Any, right: Any) -> np.ndarray:
    """Return ``left' right`` as an array, for dense or sparse operands."""
    if not (sp.issparse(left) and sp.issparse(right)):
        return (right.T @ left).T if sp.issparse(right) else left.T @ right
    left, right = sp.csr_array(left), sp.csr_array(right)
    work = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
    rows = np.flatnonzero(work)
    # Rows that are nearly full go some fifty times faster through BLAS.
    if work.sum() > 0.1 * len(rows) * left.shape[1] * right.shape[1] > 1e4:
        return left[rows].toarray().T @ right[rows].toarray()
    return (left.T @ right).toarray()


@dataclass(frozen=True, eq=False)
class Columns:
    """The matrix ``[dense, sparse]``, with one row for each unit."""

    dense: np.ndarray
    sparse: sp.csr_array | None = None

    @classmethod
    def join(cls, dense: Sequence[np.ndarray], sparse: Sequence[sp.csr_array | None]) -> Columns:
        """Put dense blocks, of which there is at least one, and sparse blocks side by side."""
        given = [block for block in sparse if block is not None]
        if len(given) > 1:
            given = [sp.csr_array(sp.hstack(given, format="csr"))]
        return cls(dense[0] if len(dense) == 1 else np.hstack(dense), *given)

    @property
    def parts(self) -> list[Any]:
        """The dense part, and the sparse part if there is one."""
        return [self.dense] if self.sparse is None else [self.dense, self.sparse]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(part.shape[1] for part in self.parts)

    def __add__(self, other: Columns) -> Columns:
        return Columns(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def nonzero(self) -> np.ndarray:
        """Return whether each column holds anything."""
        if self.sparse is None:
            return np.asarray(self.dense.any(axis=0))
        counts = np.bincount(self.sparse.indices, minlength=self.sparse.shape[1])
        return np.append(self.dense.any(axis=0), counts > 0)

    def only(self, used: np.ndarray) -> Columns:
        """Return the columns that a mask marks."""
        masks = np.split(used, [self.dense.shape[1]])
        return Columns(*(part[:, mask] for part, mask in zip(self.parts, masks, strict=False)))

    def lagged(self, matrix: sp.csr_array) -> Columns:
        """Return ``matrix @ self``."""
        return Columns(*(matrix @ part for part in self.parts))

    def scaled(self, scale: np.ndarray) -> Columns:
        """Multiply each row by its entry of `scale`."""
        sparse = None if self.sparse is None else diagonal(scale) @ self.sparse
        return Columns(scale_rows(scale, self.dense), sparse)

    def cross(self, other: Columns) -> np.ndarray:
        """Return ``self' other``."""
        if self.sparse is None and other.sparse is None:
            return self.dense.T @ other.dense
        return np.vstack([np.hstack([cross(a, b) for b in other.parts]) for a in self.parts])

    def dot(self, right: np.ndarray) -> np.ndarray:
        """Return ``self @ right``."""
        split = self.dense.shape[1]
        product = np.dot(self.dense, right[:split])
        return product if self.sparse is None else product + self.sparse @ right[split:]

    def to_array(self) -> np.ndarray:
        """Return the whole matrix as one dense array."""
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])

    def to_sparse(self, rows: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """Return some rows as one sparse matrix."""
        dense = self.dense[rows]
        (height, width), kind = dense.shape, np.int32 if dense.size < 2**31 else np.int64
        # SciPy would look for the zeros by way of coordinates, which is several times slower.
        indices = np.tile(np.arange(width, dtype=kind), height)
        starts = np.arange(height + 1, dtype=kind) * width
        found = sp.csr_array((dense.flatten(), indices, starts), dense.shape)
        found.eliminate_zeros()
        if self.sparse is None:
            return found
        return sp.csr_array(sp.hstack([found, self.sparse[rows]], format="csr"))
