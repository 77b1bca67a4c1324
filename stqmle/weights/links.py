"""The form in which every builder and reader delivers W, and the checks that all of them share.

A *link* is a non-zero entry of the N x N weights matrix W, and the *ids* label its rows and
columns. A builder returns a `Links` record. `Weights` then passes its ids through `as_ids` and its
matrix through `canonical`, so later code can rely on distinct labels, and on a finite float64 CSR
matrix with sorted indices and an empty diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from stqmle import limits
from stqmle.errors import LimitError, WeightsError, examples, warn


@dataclass(frozen=True, eq=False)
class Links:
    """A matrix and its ids, not yet checked; see `Weights` for the attributes."""

    matrix: Any
    ids: Any
    description: str
    coords: np.ndarray | None = None
    grid: np.ndarray | None = None
    lists_islands: bool = True


def check_count(count: float, remedy: str = "Use fewer neighbours.") -> None:
    """Raise `LimitError` if W would have `count` links, too many to build; `remedy` is advice."""
    if count > limits.MAX_LINKS:
        raise LimitError(
            f"W would have {count:,.0f} links; the limit is {limits.MAX_LINKS:,} "
            f"(stqmle.limits.MAX_LINKS). {remedy}"
        )


def from_pairs(rows: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_array:
    """Return the size x size matrix with a 1 at each (row, column) and at its mirror image."""
    where = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    matrix = sp.csr_array((np.ones(len(where[0])), where), shape=(size, size))
    matrix.data[:] = 1.0
    return matrix


def as_ids(ids: Any) -> pd.Index:
    """Return labels as an index of plain values, refusing repeated or missing ones."""
    if isinstance(ids, pd.DataFrame):
        ids = pd.MultiIndex.from_frame(ids)
    # Iterating over a MultiIndex would build a tuple for every unit.
    if isinstance(ids, set | frozenset | str) or not (
        isinstance(ids, pd.Index) or np.iterable(ids)
    ):
        raise WeightsError("ids must be a sequence with a label for each row of W, in its order.")
    index = ids if isinstance(ids, pd.Index) else pd.Index(ids if hasattr(ids, "dtype") else [*ids])
    if not isinstance(index, pd.MultiIndex):
        if index.hasnans:
            raise WeightsError("W has a missing id. Give every unit a label.")
        if not isinstance(index.dtype, np.dtype):
            index = pd.Index(index.tolist(), name=index.name)
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise WeightsError(f"W has the ids {examples(repeated)} more than once. Give each once.")
    return index


def nearly_symmetric(matrix: sp.csr_array) -> bool:
    """Return whether every w_ij equals w_ji, to within the rounding of float32 arithmetic."""
    difference = abs(matrix - matrix.T)
    return bool(not difference.nnz or (difference - 3e-7 * abs(matrix)).max() <= 0)


def canonical(matrix: Any, ids: pd.Index) -> sp.csr_array:
    """Return W as a checked float64 CSR copy, without a diagonal or stored zeros.

    A matrix that is symmetric but for rounding is made exactly so, as the fast methods for log
    det(I - cW) need. A diagonal gives a warning. `ids` label the rows in messages.
    """
    if isinstance(matrix, pd.DataFrame):
        raise WeightsError("A DataFrame has labels of its own; use Weights.from_frame(frame).")
    matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
    if matrix.shape != (len(ids), len(ids)) or matrix.dtype.kind not in "biuf" or not len(ids):
        raise WeightsError(
            f"W must be a square matrix of real numbers with a row for each of the {len(ids):,} "
            f"ids; it has shape {matrix.shape} and type {matrix.dtype}."
        )
    check_count(matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)))
    matrix = sp.csr_array(matrix.astype(np.float64), copy=True)  # widened before any sum
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise WeightsError(
            f"W is NaN or infinite in the rows of {examples(ids[rows])}. Use 0 where there is no "
            "link; inverse distances are infinite where two units share a place."
        )
    diagonal = matrix.diagonal()
    self_linked = np.flatnonzero(diagonal)
    if len(self_linked):
        warn(f"W links {examples(ids[self_linked])} to themselves. The diagonal is set to zero.")
        matrix = sp.csr_array(matrix - sp.diags(diagonal))
    matrix.eliminate_zeros()
    if (matrix != matrix.T).nnz and nearly_symmetric(matrix):
        matrix = sp.csr_array((matrix + matrix.T) / 2)
    matrix.sort_indices()
    indices, indptr = (
        part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr)
    )
    return sp.csr_array((matrix.data, indices, indptr), shape=matrix.shape)
