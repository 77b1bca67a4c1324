"""The size of a sparse factor, estimated before it is computed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order


def exceeds(pattern: sp.sparray, order: Callable[[], np.ndarray], limit: int) -> float | None:
    """Return the estimated entries of the Cholesky factor if above `limit`, else None.

    Parameters
    ----------
    pattern : sparse array
        A square matrix with a full diagonal.
    order : callable
        Gives the elimination order; it is not called when a band factor would already fit.
    limit : int
        The most entries allowed.
    """
    rows = sp.csr_array(pattern)
    n = rows.shape[0]
    envelope = np.arange(n) - np.minimum.reduceat(rows.indices, rows.indptr[:-1])
    if envelope.sum(dtype=float) + n <= limit:
        return None
    permutation = order()
    rows = rows[permutation][:, permutation]
    # Columns grow towards the end of the order, so they are sampled ever more densely there.
    columns = np.unique(n - np.geomspace(1, n, 40).astype(int))
    counts = np.array([_column_count(rows, column) for column in columns], dtype=float)
    entries = float(np.minimum(counts[:-1], counts[1:]) @ np.diff(columns)) + n
    return entries if entries > limit else None


def _column_count(rows: sp.csr_array, column: int) -> int:
    """Count the later vertices that `column` reaches through earlier ones."""
    indptr = np.minimum(rows.indptr, rows.indptr[column + 1])
    graph = sp.csr_array((rows.data[: indptr[-1]], rows.indices[: indptr[-1]], indptr), rows.shape)
    return int(np.count_nonzero(breadth_first_order(graph, column, True, False) > column))
