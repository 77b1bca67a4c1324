"""Levels of significance, and the adjustment of p-values for multiple testing."""

from __future__ import annotations

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

from stqmle.errors import InputError


def check_alpha(alpha: float) -> None:
    """Raise `InputError` unless `alpha` is a significance level."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} is not between 0 and 1; use 0.05 for 95% intervals.")


def adjusted(pvalues: np.ndarray, method: str = "fdr_bh") -> np.ndarray:
    """Adjust p-values for multiple testing; NaN stays NaN, and is not counted."""
    found, known = np.full(len(pvalues), np.nan), np.isfinite(pvalues)
    if not known.any():
        return found
    if method == "fdr_bh":  # statsmodels' routine runs the garbage collector, at 0.1 s a call
        found[known] = stats.false_discovery_control(pvalues[known])
        return found
    try:
        found[known] = multipletests(pvalues[known], method=method)[1]
    except ValueError as error:
        raise InputError(
            f"method={method!r} is not known; use one of statsmodels' multipletests, such as "
            "'fdr_bh', 'fdr_by', 'holm' or 'bonferroni'."
        ) from error
    return found
