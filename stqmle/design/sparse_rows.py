"""Rows of the design written out, with patsy's own arithmetic."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from stqmle.panel.spec import row_products
from stqmle.panel.terms import Factor, Terms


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
        block = sp.csr_array(np.ones((len(cells), 1)))
        for factor, contrast in zip(subterm.factors, subterm.contrasts, strict=True):
            values = _at_cells(terms, factor, periods, units)
            own = sp.csr_array(values) if contrast is None else sp.csr_array(contrast)[values]
            block = row_products(block, own)
        blocks.append(block)
    return sp.csr_array(sp.hstack(blocks, format="csr"))
