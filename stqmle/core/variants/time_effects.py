"""A fixed effect for each period, by the likelihood of the contrasts that are free of them.

Estimating period dummies as coefficients biases lambda by a term of order 1/N. The likelihood of
the contrasts (the restricted likelihood) has no such bias. It has the same sum of squares as the
regression on the dummies D, one observation fewer for each dummy, and
``log det(D' Sigma^-1 D) / 2`` taken off. It is computed in one of two exact ways:

- **As columns.** The dummies are the first regressors, and are left out of ``params``.
  `stqmle.core.likelihood` takes off the determinant of their block. Every closed form for gaps and
  unit effects still applies, but each moment matrix is T x T. Clustered covariances need this form.
- **As latent values.** The effects join the gap values and unit effects in the sparse equations of
  `stqmle.core.latent`. Their own block there is banded, so memory is in proportion to T.

A *coding* is a matrix with a row for each of the T periods and a column for each effect. Beside
fixed unit effects, which already hold the overall level, it has one column fewer.

The panel has N units, and a *gap* is a missing observation. The *moment matrices* are the
cross-products of the columns, from which the likelihood is computed. `Terms` describes the response
and X: the columns' `names`, the `subterms` that generate them, and the `gaps`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from stqmle import limits
from stqmle.design.levels import contrasts, dummies
from stqmle.design.terms import Factor, Gaps, Subterm, Terms
from stqmle.errors import LimitError

FEW_PERIODS = 100
"""Up to this many periods, the time effects are columns."""

# A unit effect and a gap in the sparse equations cost about as much as this many entries of T x T.
_UNIT_COST, _GAP_COST = 16, 2


def column_coding(seen: np.ndarray, n_periods: int, fixed_units: int) -> np.ndarray:
    """Return the dense coding that turns the periods into the time effects' columns of X.

    Parameters
    ----------
    seen : ndarray
        The m periods that have an observation. The others have no effect.
    n_periods : int
        T.
    fixed_units : int
        1 if there are fixed unit effects, else 0.

    Returns
    -------
    ndarray
        T x m dummies or, beside fixed unit effects, T x (m - 1) contrasts that sum to zero.
    """
    indicators = np.eye(n_periods)[:, seen]
    if not fixed_units:
        return indicators
    # The correction for fixed unit effects depends on a demeaned column only through the sum of its
    # first and last periods. That sum is zero in all these contrasts but the last, to save work.
    first, middle, last = indicators[:, :1], indicators[:, 1:-1], indicators[:, -1:]
    return np.hstack([first - last, np.diff(middle, axis=1), first - middle[:, :1]])


def latent_coding(gaps: Gaps, per_unit: int, fixed_units: int) -> sp.csr_array:
    """Return the sparse coding of time effects that are latent values.

    Without unit effects (`per_unit` is 0) it is the dummies of the periods that have data. With
    them (1), each dummy would be linked to all N unit effects, and make the equations dense. So the
    coding is Haar's: each column sets one part of a set of periods against the rest of it, and the
    parts are halved in turn. A period is then in only about ``log2 T`` columns. The errors'
    precision treats all middle periods alike, so a column that sums to zero among those is
    orthogonal to an effect that is constant in time, and has no such link.

    Haar's last column is the overall level, and is dropped if the unit effects are fixed
    (`fixed_units` is 1).
    """
    coding = contrasts(gaps) if per_unit else dummies(gaps)
    return coding[:, : coding.shape[1] - fixed_units]


def with_time_columns(terms: Terms, fixed_units: int) -> Terms:
    """Return the design with the time effects as its first regressors, to fit them as columns.

    They are the dummies of the periods with data or, if there are fixed unit effects (`fixed_units`
    is 1), one fewer contrasts. Raise `LimitError` if the moment matrices would be too large.
    """
    n_periods = terms.n_periods
    if not fit_as_columns(terms):
        raise LimitError(
            f"time_effects=True needs a column for each of the {n_periods:,} periods with "
            "cov_type='cluster', with dependence='temporal' on unevenly spaced dates, or with "
            f"over {limits.MAX_GAPS:,} gaps; the limit is {limits.MAX_COLUMNS:,} "
            "(stqmle.limits.MAX_COLUMNS). Average to longer periods."
        )
    coding = column_coding(Gaps.of(terms).periods_seen(), n_periods, fixed_units)
    period = Factor("time", np.arange(n_periods), size=n_periods, categorical=True)
    return replace(
        terms,
        subterms=(Subterm((period,), (coding,)), *terms.subterms),
        names=("the time effects",) * coding.shape[1] + terms.names,
    )


def is_long(terms: Terms, per_unit: int, uses_w: bool) -> bool:
    """Return whether a record is so long that its time effects should be latent values.

    That form gives up two closed forms: for the unit effects of a complete panel (`per_unit` is 1
    if there are any), and for the gaps and unit effects of a model without W (`uses_w` is False).
    These then add rows to the sparse equations. So it is chosen if T exceeds `FEW_PERIODS` and the
    T x T moments that it saves outweigh those rows, each of which is counted as `_UNIT_COST` or
    `_GAP_COST` entries of a moment. It is also chosen if T more columns would take X beyond
    `limits.MAX_COLUMNS`. It is never chosen if it would add more gaps than the equations may hold.
    """
    added_units, added_gaps = per_unit * terms.n_units, len(terms.gaps)
    if uses_w and added_gaps:  # then those equations are solved in any case
        added_units = added_gaps = 0
    cost = _UNIT_COST * added_units + _GAP_COST * added_gaps
    cheaper = terms.n_periods**2 > max(FEW_PERIODS**2, cost)
    too_many_columns = not fit_as_columns(terms)
    return added_gaps <= limits.MAX_GAPS and (cheaper or too_many_columns)


def fit_as_columns(terms: Terms) -> bool:
    """Return whether the regressors and a dummy for each period are within the limit on columns.

    The moment matrices grow as the square of their number. Beyond the limit, the time effects can
    only be latent values.
    """
    return terms.n_periods + len(terms.names) <= limits.MAX_COLUMNS
