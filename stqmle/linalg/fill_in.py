"""The size of a sparse factor, estimated before it is computed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from stqmle import limits
from stqmle.errors import LimitError
from stqmle.linalg.cholesky import Factorisation, backend

_SLOW_TO_COUNT = 1_000_000
LOCAL = "Use fewer or more local neighbours or a coarser grid"


def refusal(what: str, entries: float, name: str, remedy: str) -> LimitError:
    """Return the error for a factor that is over the limit of that `name`."""
    return LimitError(
        f"{what} needs about {entries:.2g} entries or more, over the limit of "
        f"{getattr(limits, name):.2g}. {remedy}, or raise stqmle.limits.{name} if the machine "
        "has the memory."
    )


def check(
    pattern: sp.sparray, what: str, name: str = "MAX_FACTOR_ENTRIES", remedy: str = LOCAL
) -> None:
    """Raise `LimitError` if the factor of a symmetric pattern is over the limit of that `name`."""
    if entries := exceeds(pattern, lambda: backend().ordering(pattern), getattr(limits, name)):
        raise refusal(what, entries, name, remedy)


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
    entries, before = float(n), _column_count(rows, columns[0])
    for column, width in zip(columns[1:], np.diff(columns), strict=True):
        count = _column_count(rows, column)
        entries, before = entries + float(width) * min(before, count), count
        if entries > limit and rows.nnz > _SLOW_TO_COUNT:
            break
    return entries if entries > limit else None


def _column_count(rows: sp.csr_array, column: int) -> int:
    """Count the later vertices that `column` reaches through earlier ones."""
    indptr = np.minimum(rows.indptr, rows.indptr[column + 1])
    graph = sp.csr_array((rows.data[: indptr[-1]], rows.indices[: indptr[-1]], indptr), rows.shape)
    return int(np.count_nonzero(breadth_first_order(graph, column, True, False) > column))


def factorise(matrix: sp.csc_array) -> Factorisation:
    """Factorise one positive definite matrix."""
    matrix.sort_indices()
    check(matrix, "Factorising the errors' precision")
    return backend()(matrix).factor(matrix)
