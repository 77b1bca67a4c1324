"""Restrictions on theta = (lambda, gamma, rho), each with a map of its stationary region.

The region is equation (9). With ``a = (lambda + rho)/(1 - gamma)`` and
``b = (lambda - rho)/(1 + gamma)`` it is a box: ``|gamma| < 1``, and a and b lie between the
reciprocals of W's extreme eigenvalues. Each restriction maps the unit cube onto its part of that
box, so the search needs no other constraint and no feasibility check.

Unevenly spaced dates: the region of gamma, and how to search it.

`stqmle.core.process` has the AR(1) over an interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from stqmle.core.parameters import THETA_NAMES, ParameterBlock, Point, Theta
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import Ends


def coefficient_at_share(share: Jet, ends: Ends) -> Jet:
    """Return the c that lies a `share` of the way from its lower limit to its upper."""
    return 1 / ends[0] + share * (1 / ends[1] - 1 / ends[0])


def share_of_coefficient(c: float, ends: Ends) -> float:
    """Invert `coefficient_at_share`."""
    return (c - 1 / ends[0]) / (1 / ends[1] - 1 / ends[0])


@dataclass(frozen=True)
class Dependence(ParameterBlock):
    """The unrestricted model, and the interface of the restricted ones.

    Attributes
    ----------
    name : str
        The value of ``dependence=``.
    names : tuple of str
        The free parameters.
    times : ndarray or None
        The (T,) times of the periods, if they are unevenly spaced and that matters to the model.
    """

    name: str
    names: tuple[str, ...] = ()
    times: np.ndarray | None = field(default=None, compare=False)
    separable = False

    @property
    def spatial(self) -> bool:
        """Whether W enters the model."""
        return "lambda" in self.names

    @property
    def temporal(self) -> bool:
        """Whether the previous period enters the model."""
        return "gamma" in self.names

    def expand(self, free: Sequence[Jet], zero: Jet) -> dict[str, Jet]:
        """Return lambda, gamma and rho, given the free ones."""
        return dict.fromkeys(THETA_NAMES, zero) | dict(zip(self.names, free, strict=True))

    def allows(self, point: Point) -> bool:
        """Return whether ``|gamma| < 1``."""
        return abs(point["gamma"]) < 1

    def spatial_coefficients(self, point: Point) -> tuple[Any, Any]:
        """Return a and b."""
        lam, gamma, rho = point.theta
        return (lam + rho) / (1 - gamma), (lam - rho) / (1 + gamma)

    def region(self, ends: Ends) -> str:
        """Describe the stationary region."""
        return (
            "|gamma| < 1, with (lambda + rho)/(1 - gamma) and (lambda - rho)/(1 + gamma) between "
            f"{1 / ends[0]:.6g} and {1 / ends[1]:.6g}"
        )

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        gamma = 2 * shares[1] - 1
        total = coefficient_at_share(shares[0], ends) * (1 - gamma)
        difference = coefficient_at_share(shares[2], ends) * (1 + gamma)
        return [(total + difference) / 2, gamma, (total - difference) / 2]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`, for parameters inside the region."""
        point = Point(zip(THETA_NAMES, free, strict=True))
        a, b = (share_of_coefficient(pole, ends) for pole in self.spatial_coefficients(point))
        return np.array([a, (point["gamma"] + 1) / 2, b])

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return no dependence, and strong dependence."""
        return [np.zeros(len(self.names)), self.strong(ends)][: 1 + bool(self.names)]

    def strong(self, ends: Ends) -> np.ndarray:
        """Return free parameters with strong positive dependence."""
        lam, gamma = 0.9 / ends[1], 0.95
        return self.pick(Theta(lam, gamma, -lam * gamma))

    def pick(self, theta: Theta) -> np.ndarray:
        """Return the free ones of some theta."""
        return np.array([theta[THETA_NAMES.index(name)] for name in self.names])


class Separable(Dependence):
    """``rho = -lambda gamma``, where lambda or gamma may also be zero; then a = b = lambda."""

    separable = True

    def expand(self, free: Sequence[Jet], zero: Jet) -> dict[str, Jet]:
        """Return lambda, gamma and rho, given the free ones."""
        found = super().expand(free, zero)
        return found | {"rho": 0.0 - found["lambda"] * found["gamma"]}

    def spatial_coefficients(self, point: Point) -> tuple[Any, Any]:
        """Return a and b."""
        return point["lambda"], point["lambda"]

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        pairs = zip(self.names, shares, strict=True)
        return [
            2 * x - 1 if name == "gamma" else coefficient_at_share(x, ends) for name, x in pairs
        ]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        pairs = zip(self.names, free, strict=True)
        return np.array(
            [(x + 1) / 2 if name == "gamma" else share_of_coefficient(x, ends) for name, x in pairs]
        )


class Additive(Dependence):
    """``rho = 0``. The region is a kite, with corners on the lambda and gamma axes."""

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit square."""
        p, q = shares
        return [p * q / ends[1] + (1 - p) * (1 - q) / ends[0], p - q]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        lam, gamma = free

        def excess(q: float) -> float:
            return (q + gamma) * q / ends[1] + (1 - q - gamma) * (1 - q) / ends[0] - lam

        q = brentq(excess, max(0, -gamma), min(1, 1 - gamma), xtol=1e-15)
        return np.array([q + gamma, q])

    def strong(self, ends: Ends) -> np.ndarray:
        """Return free parameters with strong positive dependence."""
        return np.array([0.04 / ends[1], 0.95])


DEPENDENCE = {
    each.name: each
    for each in (
        Dependence("full", THETA_NAMES),
        Separable("separable", ("lambda", "gamma")),
        Additive("additive", ("lambda", "gamma")),
        Separable("spatial", ("lambda",)),
        Separable("temporal", ("gamma",)),
        Separable("none", ()),
    )
}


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
