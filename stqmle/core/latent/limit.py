"""The limits on the factor of the gaps and unit effects, checked before their moments exist."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from stqmle import limits
from stqmle.core.latent.loadings import Loadings
from stqmle.core.moments import N_MOMENTS
from stqmle.core.parameters import Theta
from stqmle.design.gaps import Gaps
from stqmle.design.matrix import Design
from stqmle.errors import warn
from stqmle.linalg import fill_in

_BYTES_A_VALUE, _MUCH_MEMORY = 250, 8e9


def _reach(matrix: sp.csr_array, theta: Theta) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the patterns of S' and R': which innovations each unit's error enters."""
    identity, links = sp.eye_array(matrix.shape[0], dtype=bool, format="csr"), matrix.T != 0
    lam, gamma, rho = map(bool, theta)
    return sp.csr_array(identity + lam * links), sp.csr_array(gamma * identity + rho * links)


def precision_pattern(
    gaps: Gaps, matrix: sp.csr_array, theta: Theta, effects: bool
) -> sp.csr_array:
    """Return which gaps, then which unit effects, the precision at `theta` can link."""
    s, r = _reach(matrix, theta)
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    # Two gaps are linked if they enter one innovation; only those that some gap enters are listed.
    now, later = s[units].tocoo(), r[units].tocoo()
    rows = np.concatenate([now.row, later.row])
    cells = periods[rows] * gaps.n_units + np.concatenate([now.col, later.col + gaps.n_units])
    cells, columns = np.unique(cells, return_inverse=True)
    enters = sp.csr_array(
        (np.ones(len(rows), dtype=bool), (rows, columns)), (len(gaps), len(cells))
    )
    pattern = enters @ enters.T
    if effects:
        reach = sp.csr_array((s + r) @ (s + r).T)
        pattern = sp.block_array([[pattern, reach[units]], [reach[units].T, reach]])
    return sp.csr_array(pattern, dtype=float)


def _hub_entries(gaps: Gaps, matrix: sp.csr_array, effects: bool) -> tuple[float, int]:
    """Count the links among the gaps and effects around the busiest unit, and its neighbours."""
    hub = int(np.diff(matrix.indptr).argmax())
    around = matrix.indices[matrix.indptr[hub] : matrix.indptr[hub + 1]]
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    counts, shared = np.bincount(periods[np.isin(units, around)]), float(effects * len(around))
    return float(counts @ (counts + 2 * shared) + shared**2) / 2, len(around)


def check_factor(loadings: Loadings, matrix: sp.csr_array, theta: Theta) -> None:
    """Raise `LimitError` if the factor of the gaps' and effects' precision would be too large."""
    gaps, effects = loadings.gaps, bool(loadings.per_unit)
    what, name, remedy = "Factorising the unit effects", "MAX_FACTOR_ENTRIES", fill_in.LOCAL
    if len(gaps):
        what = f"Factorising the {len(gaps):,} gaps{' and the unit effects' * effects}"
        name = "MAX_GAP_FACTOR_ENTRIES"
        remedy = (
            "dependence='temporal' without a spatial lag, and stqmle.trends, take any number of "
            "gaps. Otherwise drop the units or periods with the most gaps, average to longer "
            "periods"
        )
    limit = getattr(limits, name)
    # Around a hub the pattern is dense, and so is each moment: it is too large even to look at.
    entries, neighbours = _hub_entries(gaps, matrix, effects)
    if theta.lam and N_MOMENTS * entries > limit:
        remedy = f"One unit has {neighbours:,} neighbours, which links them all. Give it fewer"
        raise fill_in.refusal(what, N_MOMENTS * entries, name, remedy)
    if loadings.size**2 > limit:
        fill_in.check(precision_pattern(gaps, matrix, theta, effects), what, name, remedy)


def warn_of_memory(loadings: Loadings, design: Design) -> None:
    """Warn if the moments of the gaps with the columns that vary over cells will be very large."""
    each = _BYTES_A_VALUE * loadings.size
    if each * (len(design.coefficients) - design.n_pairs) < _MUCH_MEMORY:
        return
    width = design.varying(0).dense.shape[1]  # a factor's dummies are sparse, and cost far less
    if each * width >= _MUCH_MEMORY:
        warn(
            f"{len(loadings.gaps):,} gaps{' and the unit effects' * loadings.per_unit}, with "
            f"{width:,} columns that vary over both units and periods, need about "
            f"{each * width / 1e9:.0f} GB of memory. If that is too much, use fewer such "
            "regressors, or dependence='temporal'."
        )
