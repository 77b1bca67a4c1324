"""Restrictions on theta = (lambda, gamma, rho), each with a map of its stationary region.

The errors are ``u_t = lambda W u_t + gamma u_{t-1} + rho W u_{t-1} + v_t``, and the region is
equation (9). With the *spatial coefficients* ``a = (lambda + rho)/(1 - gamma)`` and
``b = (lambda - rho)/(1 + gamma)`` it is a box: ``|gamma| < 1``, and a and b lie between the
reciprocals of `ends`, W's smallest (negative) and largest (positive) eigenvalues.

Each restriction maps the unit cube, whose coordinates are called `shares`, onto its part of that
box. So the search needs no other constraint, and none of the paper's feasibility checks. The
parameters that a restriction leaves are the *free* ones, which it lists in `names`:

- `Dependence`: all three.
- `Separable`: ``rho = -lambda gamma``, so that a = b = lambda. With gamma or lambda or both at
  zero, it is also the spatial, the temporal and the independent model.
- `Additive`: ``rho = 0``.
- `Uneven`: gamma alone, at the unevenly spaced dates `times`. Time is measured so that the median
  interval is 1, and the correlation over an interval d is ``gamma**d``. Its one share is the
  correlation over the shortest interval, which is clipped to lie between 1/14 and 1.

A `Point` is a dict of all the parameters by name, restricted ones too, and is what the likelihood's
formulas take. A `Theta` is the tuple (lambda, gamma, rho). A `Jet` is a number that carries its
first and second derivatives through these maps, for Newton's method.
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
    """Return the c that lies a `share` of the way from ``1 / ends[0]`` to ``1 / ends[1]``.

    That is the interval on which ``I - cW`` is positive definite. So this turns a coordinate of the
    search's unit cube into a valid coefficient of W, such as a, b or lambda.
    """
    return 1 / ends[0] + share * (1 / ends[1] - 1 / ends[0])


def share_of_coefficient(c: float, ends: Ends) -> float:
    """Return the share of the way from ``1 / ends[0]`` to ``1 / ends[1]`` at which `c` lies.

    It is c's coordinate in the unit cube that the search runs over.
    """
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
        """Whether lambda is free, so that W enters the errors."""
        return "lambda" in self.names

    @property
    def temporal(self) -> bool:
        """Whether gamma is free, so that the errors depend on those of the period before."""
        return "gamma" in self.names

    def expand(self, free: Sequence[Jet], zero: Jet) -> dict[str, Jet]:
        """Return lambda, gamma and rho by name, for a `Point`: the `free` ones, and else `zero`."""
        return dict.fromkeys(THETA_NAMES, zero) | dict(zip(self.names, free, strict=True))

    def allows(self, point: Point) -> bool:
        """Return whether ``|gamma| < 1``, the one limit of the region that does not depend on W.

        A user's values are screened by this before a and b, which divide by ``1 - gamma`` and
        ``1 + gamma``, are computed.
        """
        return abs(point["gamma"]) < 1

    def spatial_coefficients(self, point: Point) -> tuple[Any, Any]:
        """Return a and b, to check against the region's limits and to compute the determinant.

        The first period's precision factors as ``(1 - gamma^2)(I - aW)(I - bW)``, so the likelihood
        needs ``log det(I - cW)`` at c = a and at c = b.
        """
        lam, gamma, rho = point.theta
        return (lam + rho) / (1 - gamma), (lam - rho) / (1 + gamma)

    def region(self, ends: Ends) -> str:
        """Describe the stationary region, for the error about parameters that lie outside it."""
        return (
            "|gamma| < 1, with (lambda + rho)/(1 - gamma) and (lambda - rho)/(1 + gamma) between "
            f"{1 / ends[0]:.6g} and {1 / ends[1]:.6g}"
        )

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return lambda, gamma and rho at a point of the cube, whose axes are a, gamma and b."""
        gamma = 2 * shares[1] - 1
        total = coefficient_at_share(shares[0], ends) * (1 - gamma)  # lambda + rho
        difference = coefficient_at_share(shares[2], ends) * (1 + gamma)  # lambda - rho
        return [(total + difference) / 2, gamma, (total - difference) / 2]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the shares of a, gamma and b at (lambda, gamma, rho), to start a search there."""
        point = Point(zip(THETA_NAMES, free, strict=True))
        a, b = self.spatial_coefficients(point)
        gamma_share = (point["gamma"] + 1) / 2
        return np.array([share_of_coefficient(a, ends), gamma_share, share_of_coefficient(b, ends)])

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return free parameters to search from: no dependence and, if any is free, strong.

        A trend in the mean can be mistaken for strong dependence in the errors, and the reverse, so
        the likelihood may have a peak for each explanation.
        """
        independent = np.zeros(len(self.names))
        return [independent, self.strong(ends)] if self.names else [independent]

    def strong(self, ends: Ends) -> np.ndarray:
        """Return free parameters with strong positive dependence, as a second start for a search.

        lambda is at 90% of its upper limit, gamma is 0.95, and ``rho = -lambda gamma``, which makes
        a = b = lambda and so keeps the point stationary. Only the free ones are returned.
        """
        lam, gamma = 0.9 / ends[1], 0.95
        return self.pick(Theta(lam, gamma, -lam * gamma))

    def pick(self, theta: Theta) -> np.ndarray:
        """Return those of `theta` that are free, in the order of `names`, to start a search."""
        return np.array([theta[THETA_NAMES.index(name)] for name in self.names])


class Separable(Dependence):
    """``rho = -lambda gamma``, where lambda or gamma may also be zero; then a = b = lambda."""

    separable = True

    def expand(self, free: Sequence[Jet], zero: Jet) -> dict[str, Jet]:
        """Return lambda, gamma and ``rho = -lambda gamma`` by name, for a `Point`.

        Whichever of lambda and gamma is not among the `free` ones is `zero`.
        """
        theta = super().expand(free, zero)
        # Subtracting from 0.0 avoids the -0.0 that a minus sign alone could give.
        return theta | {"rho": 0.0 - theta["lambda"] * theta["gamma"]}

    def spatial_coefficients(self, point: Point) -> tuple[Any, Any]:
        """Return a and b, for the region's limits and the determinant. Here both equal lambda."""
        return point["lambda"], point["lambda"]

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return the free ones of lambda and gamma at a point of the unit cube.

        The separable region is a rectangle, so each share is mapped linearly onto an interval of
        its own: (-1, 1) for gamma, and that between the reciprocals of `ends` for lambda.
        """
        pairs = zip(self.names, shares, strict=True)
        return [
            2 * x - 1 if name == "gamma" else coefficient_at_share(x, ends) for name, x in pairs
        ]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return how far along its own interval each free parameter lies, to search from there."""
        pairs = zip(self.names, free, strict=True)
        return np.array(
            [(x + 1) / 2 if name == "gamma" else share_of_coefficient(x, ends) for name, x in pairs]
        )


class Additive(Dependence):
    """``rho = 0``. The region is a kite, with corners on the lambda and gamma axes."""

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return lambda and gamma at a point (p, q) of the unit square.

        With rho = 0 the region is a kite. The map is bilinear, and takes the square's corners to
        the kite's: lambda at either limit with gamma = 0, and gamma = 1 or -1 with lambda = 0.
        """
        p, q = shares
        return [p * q / ends[1] + (1 - p) * (1 - q) / ends[0], p - q]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the point (p, q) of the unit square for (lambda, gamma), to start a search there.

        With rho = 0 the region is a kite. `from_cube` maps the square onto it, corner to corner::

            lambda = p q / ends[1] + (1 - p)(1 - q) / ends[0],        gamma = p - q

        Putting ``p = q + gamma`` leaves one equation in q. Its root is sought among the q for
        which both p and q lie in [0, 1].
        """
        lam, gamma = free

        def excess(q: float) -> float:
            """Return the lambda at the point ``(q + gamma, q)`` of the square, less the wanted.

            Its root is the second coordinate of the point that gives (lambda, gamma).
            """
            return (q + gamma) * q / ends[1] + (1 - q - gamma) * (1 - q) / ends[0] - lam

        q = brentq(excess, max(0, -gamma), min(1, 1 - gamma), xtol=1e-15)
        return np.array([q + gamma, q])

    def strong(self, ends: Ends) -> np.ndarray:
        """Return (lambda, gamma) with strong dependence in time, as a second start for a search.

        With rho = 0, a gamma of 0.95 leaves lambda only 5% of its range, and this is most of that.
        """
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
        """The shortest interval d between dates, over which the search measures correlation.

        It is clipped to lie between 1/14 and 1. The search takes that correlation down to about
        1e-7, and the lower limit keeps ``gamma = correlation**(1/d)`` from underflowing.
        """
        return float(np.clip(np.diff(np.asarray(self.times)).min(), 1 / 14, 1))

    def allows(self, point: Point) -> bool:
        """Return whether a user's gamma is in [0, 1). A negative one has no fractional powers."""
        return 0 <= point["gamma"] < 1

    def region(self, ends: Ends) -> str:
        """Describe gamma's region, for the error about a value that lies outside it."""
        return "0 <= gamma < 1, as the dates are unevenly spaced"

    def from_cube(self, shares: Sequence[Jet], ends: Ends) -> list[Jet]:
        """Return ``gamma = share**(1/d)``, as the share is the correlation over the interval d.

        d is the shortest interval, clipped to [1/14, 1]. Dates that are close together are still
        correlated at a tiny gamma, which a search on gamma itself could not tell from zero.
        """
        x, p = shares[0].value, 1 / self._shortest
        # The chain rule, given x**p and its first two derivatives.
        return [shares[0].through(x**p, p * x ** (p - 1), p * (p - 1) * x ** (p - 2))]

    def to_cube(self, free: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the share ``gamma**d``, to start a search at gamma.

        d is the shortest interval between dates, clipped to [1/14, 1].
        """
        return free**self._shortest

    def starts(self, ends: Ends) -> list[np.ndarray]:
        """Return gammas to search from, since uneven dates can give the likelihood several peaks.

        They give a correlation of 0.5 over the median interval, of 0.98 over it, and of 0.2 over
        the shortest interval: errors that persist for a middling, a long and a very short time.
        """
        return [np.array([gamma]) for gamma in (0.5, 0.98, 0.2 ** (1 / self._shortest))]
