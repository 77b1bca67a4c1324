"""Unevenly spaced dates: the region of gamma, and how to search it.

`stqmle.core.filter` has the AR(1) over an interval, and `stqmle.core.latent.serial` its likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stqmle.core.dependence import Separable
from stqmle.core.parameters import Point
from stqmle.linalg.jet import Jet
from stqmle.linalg.spectrum import Ends


class Uneven(Separable):
    """``dependence="temporal"`` at unevenly spaced `times`: an AR(1) in continuous time.

    ``cov(u_s, u_t) = sigma2 gamma**|s - t| / (1 - gamma**2)``, so gamma is not negative, and zero
    is an ordinary estimate. An interval far below 1 is still correlated at a tiny gamma. So the
    search runs on the correlation over the shortest interval, as far as double precision allows.
    """

    rests_at_zero = ("gamma",)
    SMALLEST = 1e-90
    """About the least positive gamma that a search reaches."""

    @property
    def _shortest(self) -> float:
        return float(np.clip(np.diff(np.asarray(self.times)).min(), 1 / 14, 1))

    def allows(self, point: Point) -> bool:
        """Return whether ``0 <= gamma < 1``."""
        return 0 <= point["gamma"] < 1

    def region(self, ends: Ends) -> str:
        """Describe the stationary region."""
        return "0 <= gamma < 1, as the dates are unevenly spaced"

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return gamma, given the correlation over the shortest interval."""
        x, p = shares[0].value, 1 / self._shortest
        return [shares[0].through(x**p, p * x ** (p - 1), p * (p - 1) * x ** (p - 2))]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        return free**self._shortest

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return a memory of the usual interval, one of many, and one of the shortest."""
        return [np.array([gamma]) for gamma in (0.5, 0.98, 0.2 ** (1 / self._shortest))]
