"""Restrictions on theta = (lambda, gamma, rho), each with a map of its stationary region.

With ``a = (lambda + rho)/(1 - gamma)`` and ``b = (lambda - rho)/(1 + gamma)`` the process is
stationary when ``|gamma| < 1`` and a and b lie between the reciprocals of W's extreme eigenvalues.
Each restriction maps the unit cube onto its part of that region, so the optimiser needs no other
constraint.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from stqmle.linalg.jet import Jet

THETA_NAMES = ("lambda", "gamma", "rho")
Ends = tuple[float, float]


def _spatial(share: Jet, ends: Ends) -> Jet:
    return 1 / ends[0] + share * (1 / ends[1] - 1 / ends[0])


def _spatial_share(c: float, ends: Ends) -> float:
    return (c - 1 / ends[0]) / (1 / ends[1] - 1 / ends[0])


@dataclass(frozen=True)
class Dependence:
    """The unrestricted model, and the interface of the restricted ones.

    Attributes
    ----------
    name : str
        The value of ``dependence=``.
    free : tuple of int
        The positions in theta of the estimated parameters.
    """

    name: str
    free: tuple[int, ...]
    separable = False

    @property
    def spatial(self) -> bool:
        """Whether W enters the model."""
        return 0 in self.free

    @property
    def temporal(self) -> bool:
        """Whether the previous period enters the model."""
        return 1 in self.free

    def theta(self, free: Sequence[Jet]) -> list[Jet]:
        """Return lambda, gamma and rho, given the free ones."""
        given = dict(zip(self.free, free, strict=True))
        zero = Jet.constant(0.0, len(free[0].grad) if free else 0)
        return [given.get(position, zero) for position in range(3)]

    def poles(self, theta: Sequence[Jet]) -> tuple[Jet, Jet]:
        """Return a and b."""
        lam, gamma, rho = theta
        return (lam + rho) / (1 - gamma), (lam - rho) / (1 + gamma)

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        gamma = 2 * shares[1] - 1
        total = _spatial(shares[0], ends) * (1 - gamma)
        difference = _spatial(shares[2], ends) * (1 + gamma)
        return [(total + difference) / 2, gamma, (total - difference) / 2]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`, for parameters inside the region."""
        a, b = (_spatial_share(pole.value, ends) for pole in self.poles(Jet.variables(free)))
        return np.array([a, (free[1] + 1) / 2, b])

    def strong(self, ends: Ends) -> np.ndarray:
        """Return free parameters with strong positive dependence, as a second starting point."""
        lam, gamma = 0.9 / ends[1], 0.95
        return np.array([lam, gamma, -lam * gamma])[list(self.free)]


class Separable(Dependence):
    """``rho = -lambda gamma``, where lambda or gamma may also be zero; then a = b = lambda."""

    separable = True

    def theta(self, free: Sequence[Jet]) -> list[Jet]:
        """Return lambda, gamma and rho, given the free ones."""
        lam, gamma, _ = super().theta(free)
        return [lam, gamma, 0.0 - lam * gamma]

    def poles(self, theta: Sequence[Jet]) -> tuple[Jet, Jet]:
        """Return a and b."""
        return theta[0], theta[0]

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free parameters at a point of the unit cube."""
        pairs = zip(self.free, shares, strict=True)
        return [2 * share - 1 if position else _spatial(share, ends) for position, share in pairs]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Invert `from_cube`."""
        pairs = zip(self.free, free, strict=True)
        return np.array([(x + 1) / 2 if at else _spatial_share(x, ends) for at, x in pairs])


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
        """Return free parameters with strong positive dependence, as a second starting point."""
        return np.array([0.04 / ends[1], 0.95])


DEPENDENCE = {
    each.name: each
    for each in (
        Dependence("full", (0, 1, 2)),
        Separable("separable", (0, 1)),
        Additive("additive", (0, 1)),
        Separable("spatial", (0,)),
        Separable("temporal", (1,)),
        Separable("none", ()),
    )
}
