"""The W of a model: the user's weights, cut to the model's units and then transformed.

Write C for the weights before the transform, and D for the diagonal matrix of their row sums.
``transform="row"`` gives ``W = D^-1 C``, and ``"symmetric"`` gives ``W = D^-1/2 C D^-1/2``. If C is
symmetric, the first has the same eigenvalues as the second, so log det(I - cW) can be computed from
a symmetric matrix, which is much faster. `Standardised` holds W with that symmetric form.

Weights often arrive row-standardised already. C is then recovered where possible, both to get the
symmetric form and so that rows sum to one again after units are cut.
"""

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


def _entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry of a CSR matrix, as `indices` gives its column."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def _with_data(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """Return a matrix with the same pattern of entries, and `data` as their values."""
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _is_row_standardised(matrix: sp.csr_array) -> bool:
    """Return whether all weights are positive, and each row that has any sums to about one."""
    counts, sums = np.diff(matrix.indptr), matrix.sum(axis=1)
    return bool(matrix.data.min() > 0 and np.abs(sums[counts > 0] - 1).max() <= _ROW_SUM)


def _before_standardising(matrix: sp.csr_array) -> sp.csr_array | None:
    """Return a symmetric C of which the row-standardised W is ``D^-1 C``; None if there is none.

    Symmetry of C means ``d_i w_ij = d_j w_ji``. That fixes the ratios of the d_i along a spanning
    tree of each connected component, and is then checked on all other links. The scale of a
    component is free, and is set so that its links average 1.
    """
    transposed = sp.csr_array(matrix.T)
    transposed.sort_indices()
    rows, columns = _entry_rows(matrix), matrix.indices
    if not (
        np.array_equal(transposed.indptr, matrix.indptr)
        and np.array_equal(transposed.indices, columns)
    ):
        return None
    if np.array_equal(matrix.data, matrix.data[matrix.indptr[rows]]):  # equal within each row
        return _with_data(matrix, np.ones(matrix.nnz))
    _, component = connected_components(matrix, directed=False)
    roots = np.unique(component, return_index=True)[1]
    parent = dijkstra(
        matrix, indices=roots, return_predecessors=True, unweighted=True, min_only=True
    )[1]
    # Start from log(d_j / d_parent), and sum along the path to the root by doubling.
    in_tree = parent[columns] == rows
    log_degree = np.zeros(len(parent))
    log_degree[columns[in_tree]] = np.log(matrix.data[in_tree] / transposed.data[in_tree])
    parent[roots] = roots
    while (parent != parent[parent]).any():
        log_degree = log_degree + log_degree[parent]
        parent = parent[parent]
    with np.errstate(over="ignore", invalid="ignore"):
        degree = np.exp(log_degree)
        c_ij = degree[rows] * matrix.data
        c_ji = degree[columns] * transposed.data
        if not (np.abs(c_ij - c_ji) <= _BALANCE * c_ij).all():
            return None
    data = (c_ij + c_ji) / 2
    part = component[rows]
    return _with_data(matrix, data * np.bincount(part)[part] / np.bincount(part, data)[part])


def standardise(weights: Weights, keep: np.ndarray | None, transform: str | None) -> Standardised:
    """Return `weights` cut to the units at positions `keep` (None for all), and transformed.

    `transform` is None, "row" or "symmetric". Asymmetric weights that arrive row-standardised get
    "row" if none is asked for, so they stay standardised when units are cut.
    """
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
    rows = _entry_rows(matrix)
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
