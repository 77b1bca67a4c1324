"""The limit on the gaps' factor, checked from where they lie, before their moments are built."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from stqmle import limits
from stqmle.design.gaps import Gaps
from stqmle.errors import LimitError
from stqmle.linalg import fill_in
from stqmle.linalg.cholesky import backend


def precision_pattern(
    gaps: Gaps, matrix: sp.csr_array, theta: np.ndarray, effects: bool
) -> sp.csr_array:
    """Return which gaps, then which unit effects, the precision at `theta` can link."""
    identity, links = sp.eye_array(gaps.n_units, dtype=bool, format="csr"), matrix != 0
    lam, gamma, rho = map(bool, theta)
    s, r = identity + lam * links, gamma * identity + rho * links
    within, across = sp.csr_array(s.T @ s + r.T @ r), sp.csr_array(r.T @ s)
    pairs = []
    for t in np.flatnonzero(gaps.per_period()).tolist():
        for later, reach in ((t, within), (t + 1, across)):
            rows, columns = reach[gaps.units(t)][:, gaps.units(later)].nonzero()
            pairs.append((rows + gaps.span(t).start, columns + gaps.span(later).start))
    rows, columns = (np.concatenate(each, dtype=np.int32) for each in zip(*pairs, strict=True))
    pattern = sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (len(gaps),) * 2)
    if effects:
        reach = sp.csr_array(within + across + across.T)
        pattern = sp.block_array([[pattern, reach[gaps.cells % gaps.n_units]], [None, reach]])
    return sp.csr_array(pattern + pattern.T, dtype=float)


def check_factor(gaps: Gaps, matrix: sp.csr_array, theta: np.ndarray, effects: bool) -> None:
    """Raise `LimitError` if the factor of the gaps' precision would be too large."""
    limit = limits.MAX_GAP_FACTOR_ENTRIES
    if not len(gaps) or (len(gaps) + effects * gaps.n_units) ** 2 <= limit:
        return
    pattern = precision_pattern(gaps, matrix, theta, effects)
    if entries := fill_in.exceeds(pattern, lambda: backend()(pattern).order(), limit):
        raise LimitError(
            f"The {len(gaps):,} gaps need a factor of about {entries:.2g} entries, over the limit "
            f"of {limit:.2g}. Drop the units or periods with the most gaps, average to longer "
            "periods, or raise stqmle.limits.MAX_GAP_FACTOR_ENTRIES."
        )
