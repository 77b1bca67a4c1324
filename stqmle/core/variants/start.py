"""How the first period enters the likelihood, and with it the determinants of equation (4).

The paper draws the first errors from the stationary distribution, whose precision is
``S^2 - R^2 = (S - R)(S + R)`` (Section 4.2). Both factors are multiples of some ``I - cW``, so
every determinant is a value of the one function ``f(c) = log det(I - cW)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stqmle.core.dependence import Dependence
from stqmle.core.parameters import Point
from stqmle.core.process import Process
from stqmle.design.gaps import Gaps
from stqmle.errors import ModelError
from stqmle.linalg.jet import Jet
from stqmle.linalg.space import Space


@dataclass(frozen=True)
class Determinant:
    """Half the log-determinant of a precision: ``rest + sum of weight * f(c)``."""

    rest: Jet
    points: list[tuple[float, Jet]]

    def __add__(self, other: Determinant) -> Determinant:
        return Determinant(self.rest + other.rest, self.points + other.points)

    def __mul__(self, share: float) -> Determinant:
        return Determinant(self.rest * share, [(share * weight, c) for weight, c in self.points])


class Start:
    """The paper's stationary start, and the interface of any other.

    Attributes
    ----------
    name : str
        The value of ``initial=``.
    lost : int
        The periods at the start whose density is not in the likelihood.
    """

    name, lost = "stationary", 0

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return that of `n` units in `t` periods: ``T log det S - log det K / 2``."""
        (lam, gamma, _), (a, b) = point.theta, dependence.poles(point)
        rest = n / 2 * ((1 - gamma).log() + (1 + gamma).log())
        return Determinant(rest, [(0.5, a), (0.5, b), (t - 1, lam)])

    def check(self, dependence: Dependence, space: Space, gaps: Gaps, others: list[str]) -> None:
        """Raise `ModelError` if there is no exact likelihood; `others` are further remedies."""
        if not space.is_symmetric and not dependence.separable:
            by_rows = space.degree is not None
            remedies = ["dependence='separable' or 'spatial'", "dependence='none'", *others]
            remedies += ["variance='degree'", "transform='symmetric'"] if by_rows else []
            raise ModelError(
                f"W is asymmetric{' (row-standardised)' if by_rows else ''}, so with dependence="
                f"{dependence.name!r} the first period has no exact likelihood. Use a symmetric W, "
                f"or one of: {'; '.join(remedies)}."
            )

    def whiten(self, process: Process, first: np.ndarray) -> np.ndarray:
        """Return what stands for the first period's innovations."""
        return process.whiten_first(first)

    def given(self, first: np.ndarray) -> np.ndarray | None:
        """Return the first errors that a simulation must keep; None if it draws them."""
        return None


class Conditional(Start):
    """Periods 2 to T, given the first."""

    name, lost = "conditional", 1

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return that of `n` units in `t` periods: ``(T - 1) log det S``."""
        return Determinant(point["gamma"] * 0.0, [(t - 1, point["lambda"])])

    def check(self, dependence: Dependence, space: Space, gaps: Gaps, others: list[str]) -> None:
        """Raise `ModelError` if the period that is conditioned on has gaps."""
        if lost := len(gaps.units(0)):
            raise ModelError(
                f"initial='conditional' needs a complete first period, but {lost:,} units have a "
                "gap in it. Start the panel at a complete period, or use initial='stationary'."
            )

    def whiten(self, process: Process, first: np.ndarray) -> np.ndarray:
        """Return NaN: the first period has no innovations."""
        return np.full(first.shape, np.nan)

    def given(self, first: np.ndarray) -> np.ndarray | None:
        """Return the first errors themselves."""
        return first


STARTS = {each.name: each for each in (Start(), Conditional())}
