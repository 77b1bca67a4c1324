"""Rows of the design written out, with patsy's own arithmetic."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import Factor, Terms


def row_products(fast: sp.csr_array, slow: sp.csr_array) -> sp.csr_array:
    """Return the row-wise Kronecker product, with the columns of `fast` changing fastest."""
    n_fast = np.diff(fast.indptr).astype(np.int64)
    counts = n_fast * np.diff(slow.indptr)
    starts = np.r_[0, np.cumsum(counts)]
    row = np.repeat(np.arange(len(counts)), counts)
    in_slow, in_fast = np.divmod(np.arange(starts[-1]) - starts[row], n_fast[row])
    in_slow += slow.indptr[row]
    in_fast += fast.indptr[row]
    entries = fast.data[in_fast] * slow.data[in_slow]
    columns = slow.indices[in_slow] * fast.shape[1] + fast.indices[in_fast]
    return sp.csr_array((entries, columns, starts), (len(counts), fast.shape[1] * slow.shape[1]))


def sparse_block(
    n_rows: int, factors: Iterable[np.ndarray], contrasts: Sequence[np.ndarray | None]
) -> sp.csr_array:
    """Return the columns of one `Subterm`, given each factor's numbers or codes in the rows."""
    block = None
    for values, contrast in zip(factors, contrasts, strict=True):
        own = sp.csr_array(values) if contrast is None else sp.csr_array(contrast)[values]
        block = own if block is None else row_products(block, own)
    return sp.csr_array(np.ones((n_rows, 1))) if block is None else block


def _at_cells(terms: Terms, factor: Factor, periods: np.ndarray, units: np.ndarray) -> np.ndarray:
    if factor.varies != "cell":
        return np.asarray(factor.values)[units if factor.varies == "unit" else periods]
    shape = (len(units),) if factor.categorical else (len(units), factor.size)
    found = np.empty(shape, dtype=int if factor.categorical else float)
    order = np.argsort(periods, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        found[rows] = terms.cells.period(int(periods[rows[0]]))[int(factor.values)][units[rows]]
    return found


def sparse_design(terms: Terms, cells: np.ndarray) -> sp.csr_array:
    """Return the design at some cells."""
    if not (len(cells) and terms.names):
        return sp.csr_array((len(cells), len(terms.names)))
    periods, units = np.divmod(cells, terms.n_units)
    blocks = []
    for subterm in terms.subterms:
        values = (_at_cells(terms, factor, periods, units) for factor in subterm.factors)
        blocks.append(sparse_block(len(cells), values, subterm.contrasts))
    return sp.csr_array(sp.hstack(blocks, format="csr"))
