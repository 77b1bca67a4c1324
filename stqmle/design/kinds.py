"""What each regressor varies over, which decides what protects its coefficient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stqmle.design.gaps import Gaps
from stqmle.design.terms import Factor, Subterm, Terms


@dataclass(frozen=True, eq=False)
class Kinds:
    """For each coefficient, whether its column is of each kind.

    Attributes
    ----------
    intercept, constant, common : ndarray of bool
        It is the intercept; it is constant in time; it depends on the period alone.
    trend : ndarray of bool
        It is a number that depends on the period alone, perhaps within one group of units.
    slow : ndarray of bool
        It is constant in time, or a trend that changes smoothly: a year, but not a climate index.
    """

    intercept: np.ndarray
    constant: np.ndarray
    common: np.ndarray
    trend: np.ndarray
    slow: np.ndarray

    @classmethod
    def of(cls, terms: Terms, kept: np.ndarray) -> Kinds:
        """Classify the columns `kept` of a design."""
        table = np.array([_kinds(each) for each in terms.subterms], dtype=bool).reshape(-1, 5)
        widths = np.array([each.width for each in terms.subterms], dtype=int)
        return cls(*table.repeat(widths, axis=0)[kept].T)


def _kinds(subterm: Subterm) -> tuple[bool, ...]:
    varies = {factor.varies for factor in subterm.factors}
    timed = any(factor.varies == "time" and not factor.categorical for factor in subterm.factors)
    slow = all(map(_is_slow, subterm.factors))
    return not varies, varies <= {"unit"}, varies == {"time"}, timed and "cell" not in varies, slow


def _is_slow(factor: Factor) -> bool:
    if factor.varies != "time" or factor.categorical:
        return factor.varies == "unit"
    values = np.asarray(factor.values)
    # The ratio is 0 for a line and 2 for noise.
    return bool((np.diff(values, axis=0).var(axis=0) <= 0.25 * values.var(axis=0)).all())


def earlier_response(terms: Terms) -> str | None:
    """Return the name of a column that holds the response of the period before, if any does."""
    starts = np.cumsum([0, *(each.width for each in terms.subterms)])
    slots = {
        terms.names[start]: int(factor.values)
        for start, each in zip(starts, terms.subterms, strict=False)
        for factor in each.factors
        if len(each.factors) == factor.size == 1 and factor.varies == "cell"
        if not factor.categorical
    }
    if not slots or terms.n_periods < 2:
        return None
    gaps = Gaps.of(terms)
    missing = gaps.per_period()
    t = 1 + int((missing[:-1] + missing[1:]).argmin())  # the fullest two periods in a row
    before, now = terms.cells.several([t - 1, t])
    rows = gaps.observed(t - 1) & gaps.observed(t)
    if len(np.unique(y := before[0][rows])) < 4:
        return None
    # Units of very different sizes would otherwise make any two columns look alike.
    slack = min(2e-4 * np.ptp(y), 1e-2 * np.ptp(now[0][rows] - y))
    same = (name for name, at in slots.items() if np.ptp(now[at][rows, 0] - y) < slack)
    return next(same, None)
