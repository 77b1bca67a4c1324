"""Row and symmetric standardisation, and recognising a W that arrives row-standardised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from stqmle.errors import WeightsError, examples
from stqmle.weights.weights import Weights

_ROW_SUM = 2e-3  # what weights written with four decimals can leave in a row's sum
_BALANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Standardised:
    """The W of a model.

    Attributes
    ----------
    matrix : csr_array
        W, cut to the model's units and then transformed.
    symmetric : csr_array or None
        ``D^1/2 W D^-1/2`` if that is symmetric; `matrix` itself when no D is needed.
    degree : ndarray or None
        The diagonal of D for a row-standardised W: its row sums before, and 1 for islands.
    transform : str or None
        The transform in effect.
    """

    matrix: sp.csr_array
    symmetric: sp.csr_array | None
    degree: np.ndarray | None
    transform: str | None


def _rows(matrix: sp.csr_array) -> np.ndarray:
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def _with_data(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _is_row_standardised(matrix: sp.csr_array) -> bool:
    counts, sums = np.diff(matrix.indptr), matrix.sum(axis=1)
    return bool(matrix.data.min() > 0 and np.abs(sums[counts > 0] - 1).max() <= _ROW_SUM)


def _before_standardising(matrix: sp.csr_array) -> sp.csr_array | None:
    """Return the symmetric C with ``W = D^-1 C``, whose links average 1 in each component."""
    back, rows = sp.csr_array(matrix.T), _rows(matrix)
    back.sort_indices()
    if not (
        np.array_equal(back.indptr, matrix.indptr) and np.array_equal(back.indices, matrix.indices)
    ):
        return None
    if np.array_equal(matrix.data, matrix.data[matrix.indptr[rows]]):
        return _with_data(matrix, np.ones(matrix.nnz))
    # d_j / d_i = w_ij / w_ji along a spanning tree; the paths are summed by doubling.
    _, component = connected_components(matrix, directed=False)
    roots = np.unique(component, return_index=True)[1]
    parent = dijkstra(
        matrix, indices=roots, return_predecessors=True, unweighted=True, min_only=True
    )[1]
    logs, tree = np.zeros(len(parent)), parent[matrix.indices] == rows
    logs[matrix.indices[tree]] = np.log(matrix.data[tree] / back.data[tree])
    parent[roots] = roots
    while (parent != parent[parent]).any():
        logs, parent = logs + logs[parent], parent[parent]
    with np.errstate(over="ignore", invalid="ignore"):
        ours, theirs = np.exp(logs)[rows] * matrix.data, np.exp(logs)[matrix.indices] * back.data
        if not (np.abs(ours - theirs) <= _BALANCE * ours).all():
            return None
    data, part = (ours + theirs) / 2, component[rows]
    return _with_data(matrix, data * np.bincount(part)[part] / np.bincount(part, data)[part])


def standardise(weights: Weights, keep: np.ndarray | None, transform: str | None) -> Standardised:
    """Cut W to the units at positions `keep`, and transform it."""
    matrix, symmetric = weights.matrix, weights.is_symmetric
    if not symmetric and _is_row_standardised(matrix):
        transform = transform or "row"
        if (original := _before_standardising(matrix)) is not None:
            matrix, symmetric = original, True
    if keep is not None:
        matrix = matrix[keep][:, keep]
        symmetric = symmetric or not (matrix != matrix.T).nnz
    if not matrix.nnz:
        raise WeightsError(
            "W has no links among the units of the data. Check the ids and the coordinates, or "
            "widen the neighbourhood."
        )
    if transform is None:
        return Standardised(matrix, matrix if symmetric else None, None, None)
    rows = _rows(matrix)
    if len(negative := np.unique(rows[matrix.data < 0])):
        ids = weights.ids if keep is None else weights.ids[keep]
        raise WeightsError(
            f"transform={transform!r} needs positive weights, and {examples(ids[negative])} have "
            "negative ones. Use transform=None."
        )
    degree = np.where(np.diff(matrix.indptr) > 0, matrix.sum(axis=1), 1.0)
    balanced = None
    if symmetric:
        balanced = _with_data(matrix, matrix.data / np.sqrt(degree[rows] * degree[matrix.indices]))
    if transform == "row":
        standardised = _with_data(matrix, matrix.data / degree[rows])
        return Standardised(standardised, balanced, degree if symmetric else None, transform)
    if balanced is None:
        raise WeightsError(
            "transform='symmetric' needs a symmetric W, and this one is asymmetric. Symmetrise it, "
            "as Weights.from_knn does, or use transform='row'."
        )
    return Standardised(balanced, balanced, None, transform)
