"""What each regressor varies over, which decides what protects its coefficient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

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
        widths = np.array([_width(each) for each in terms.subterms], dtype=int)
        return cls(*table.repeat(widths, axis=0)[kept].T)


def _width(subterm: Subterm) -> int:
    pairs = zip(subterm.factors, subterm.contrasts, strict=True)
    return math.prod(factor.size if coding is None else coding.shape[1] for factor, coding in pairs)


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
