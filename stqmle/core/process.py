"""The error process of equation (2) at one theta: running it forward, and drawing from it.

The filter that turns errors into innovations: the rows of B in equation (3).

``v_t = S u_t - R u_{t-1}``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.

Without W, the interval d between two periods may be of any length. Over it the error keeps the
share ``r = gamma**d`` of its value, and gains an independent part whose variance over sigma2 is
``v = (1 - gamma**(2d)) / (1 - gamma**2)``; the innovation is ``(u_t - r u_{t-d}) / sqrt(v)``. An
infinite d gives the stationary distribution. A negative gamma needs whole numbers for d.

How the first period enters the likelihood, and with it the determinants of equation (4).

The paper draws the first errors from the stationary distribution, whose precision is
``S^2 - R^2 = (S - R)(S + R)`` (Section 4.2). Both factors are multiples of some ``I - cW``, so
every determinant is a value of the one function ``f(c) = log det(I - cW)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.parameters import Point, Theta
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.errors import ModelError
from stqmle.linalg.cholesky import Factorisation, factorise, precision_sampler
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import Ends, WeightMatrix, chebyshev_series


def _one_minus_r_squared(gamma: float, intervals: Any) -> Any:
    """Return ``1 - gamma**(2d)``, without cancellation for a short interval or a gamma near 1."""
    with np.errstate(divide="ignore"):
        return -np.expm1(2 * intervals * np.log(abs(gamma)))


def decay(gamma: float, intervals: Any) -> tuple[Any, Any]:
    """Return r and v for each of some positive intervals."""
    return np.power(gamma, intervals), _one_minus_r_squared(
        gamma, intervals
    ) / _one_minus_r_squared(gamma, 1.0)


def decay_jets(gamma: float, intervals: np.ndarray) -> tuple[Jet, Jet]:
    """Return r and ``w = 1 / v`` as functions of gamma, with the intervals along a last axis.

    At gamma = 0 a power that is not whole may have infinite derivatives. They are given as zero,
    as gamma is then held fixed.
    """

    def power(d: np.ndarray) -> Jet:
        with np.errstate(all="ignore"):
            slope, bend = d * gamma ** (d - 1), d * (d - 1) * gamma ** (d - 2)
        slope, bend = (np.where(np.abs(each) < 1e250, each, 0.0) for each in (slope, bend))
        values: Any = gamma**d
        return Jet(values, slope[None], bend[None, None])

    def forgotten(d: np.ndarray) -> Jet:
        square = power(2 * d)
        return Jet(_one_minus_r_squared(gamma, d), -square.grad, -square.hess)

    return power(intervals), forgotten(np.ones(1)) / forgotten(intervals)


def derivative_rows(jet: Jet) -> np.ndarray:
    """Return the values, slopes and curvatures of a function of `decay_jets`, as three rows."""
    return np.vstack([jet.value, jet.grad[0], jet.hess[0, 0]])


@dataclass(frozen=True, eq=False)
class Filter:
    """S and R at one theta, applied to any array whose first axis is the unit.

    Attributes
    ----------
    theta : Theta
    matrix : sparse array
        W, or some of its rows.
    own : ndarray or slice
        The columns of `matrix` that belong to its rows' own units.
    times : ndarray or None
        The (T,) times of the periods, if they are unevenly spaced.
    """

    theta: Theta
    matrix: sp.sparray
    own: np.ndarray | slice = field(default_factory=lambda: slice(None))
    times: np.ndarray | None = None

    @cached_property
    def by_period(self) -> np.ndarray | None:
        """The T x 2 weights (a, b) in ``v_t = a_t u_t - b_t u_{t-1}``; None for even periods.

        The first period's are those of an interval of 1, as its precision is ``a^2 - b^2``.
        """
        if self.times is None:
            return None
        kept, gained = decay(self.theta.gamma, np.append(1.0, np.diff(self.times)))
        return np.column_stack([np.ones(len(kept)), kept]) / np.sqrt(gained)[:, None]

    @property
    def transposed(self) -> Filter:
        """The filter of W's transpose."""
        return replace(self, matrix=self.matrix.T)

    def lag(self, u: np.ndarray) -> np.ndarray:
        """Return ``W u``."""
        if u.ndim < 3:
            return self.matrix @ u
        return (self.matrix @ u.reshape(len(u), -1)).reshape(self.matrix.shape[0], *u.shape[1:])

    def apply(self, coefficients: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return ``(c0 I + c1 W) u``."""
        own = u if isinstance(self.own, slice) else u[self.own]
        return coefficients[0] * own + coefficients[1] * self.lag(u)

    def s(self, u: np.ndarray) -> np.ndarray:
        """Return ``S u``."""
        return self.apply(self.theta.s, u)

    def r(self, u: np.ndarray) -> np.ndarray:
        """Return ``R u``."""
        return self.apply(self.theta.r, u)

    def innovation(
        self, now: np.ndarray, before: np.ndarray, t: int | range | None = None
    ) -> np.ndarray:
        """Return ``S now - R before``, with one product by W.

        Uneven dates need the period `t` of `now`, or the periods that its second axis runs over.
        """
        if self.by_period is not None:
            a, b = self.by_period[t].T.reshape(2, -1, *[1] * (now.ndim - 2))
            return a * now[self.own] - b * before[self.own]
        lam, gamma, rho = self.theta
        found = now[self.own] - gamma * before[self.own]
        return found - self.lag(lam * now + rho * before) if lam or rho else found

    def innovations(self, errors: Design, periods: range) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each of `periods` after the first of the panel, with its innovation."""
        before = None
        for t in range(max(periods[0] - 1, 0), periods.stop):
            now = errors.period(t)
            if before is not None:
                yield t, self.innovation(now, before, t)
            before = now

    def in_blocks(self, errors: Design, periods: range) -> Iterator[tuple[range, np.ndarray]]:
        """Yield what `innovations` does, for many small periods at a time; see `Design.blocks`."""
        for some, now, before in errors.blocks_with_previous(periods):
            found = self.innovation(now.swapaxes(0, 1), before.swapaxes(0, 1), some)
            yield some, found.swapaxes(0, 1)

    def first_precision(self, d: np.ndarray) -> np.ndarray:
        """Return the eigenvalue of ``S^2 - R^2`` at each eigenvalue d of W: equation (8)."""
        lam, gamma, rho = self.theta
        return (1 - gamma - (lam + rho) * d) * (1 + gamma - (lam - rho) * d)


_MAX_BURN_IN = 2000


@dataclass(frozen=True, eq=False)
class Process:
    """``S u_t = R u_{t-1} + v_t``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.

    Every method takes a vector over the units, or a matrix of such columns.
    """

    W: WeightMatrix
    dependence: Dependence
    theta: Theta
    ends: Ends

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}  # not the factor

    @cached_property
    def factor(self) -> Factorisation:
        """The factorisation of S."""
        return self.W.factor(float(self.theta.lam))

    @cached_property
    def filter(self) -> Filter:
        """S and R."""
        return Filter(self.theta, self.W.matrix, times=self.dependence.times)

    def carry(self, u: np.ndarray, interval: float = 1) -> np.ndarray:
        """Return the expected error an `interval` after `u`: whole periods, unless separable."""
        if self.dependence.separable:
            return self.theta.gamma**interval * u
        for _ in range(round(interval)):
            u = self.factor.solve(self.filter.r(u))
        return u

    def advance(self, u: np.ndarray, innovation: np.ndarray) -> np.ndarray:
        """Return the error one period after `u`."""
        return self.factor.solve(self.filter.r(u) + innovation)

    @property
    def persistence(self) -> float:
        """The largest autocorrelation of any spatial mode, in modulus."""
        lam, gamma, rho = self.theta
        return max(abs((gamma + rho * d) / (1 - lam * d)) for d in self.ends)

    def whiten_first(self, u: np.ndarray) -> np.ndarray:
        """Return ``(S^2 - R^2)^1/2 u``, which has the innovations' covariance."""
        if self.dependence.separable:
            return math.sqrt(1 - self.theta.gamma**2) * self.filter.s(u)
        return self.W.apply_function(lambda d: self.filter.first_precision(d) ** 0.5, self.ends, u)

    @cached_property
    def colour_first(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from white noise to an error with the stationary covariance."""
        if self.dependence.separable:
            return lambda z: self.factor.solve(z) / math.sqrt(1 - self.theta.gamma**2)

        def root(d: np.ndarray) -> np.ndarray:
            return self.filter.first_precision(d) ** -0.5

        if self.W.uses_eigenvalues or chebyshev_series(root, self.ends)[1]:
            return lambda z: self.W.apply_function(root, self.ends, z)
        # So near the boundary no series converges, but a Cholesky factor is still exact.
        identity = sp.identity(self.W.size, format="csr")
        s, r = self.filter.s(identity), self.filter.r(identity)
        return precision_sampler(factorise(sp.csc_array((s - r) @ (s + r))))

    def draw(
        self,
        n_periods: int,
        noise: Callable[[], np.ndarray],
        gaussian: bool = True,
        first: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Yield the errors of successive periods, from `first` or else a stationary start.

        The start has the stationary covariance exactly. Unless the noise is `gaussian` it is then
        run forward until less than 1e-8 of it is left, to give it the stationary shape too.
        """
        if first is None:
            first = self.colour_first(noise())
            if not gaussian and self.persistence > 0:
                needed = math.log(1e-8) / math.log(min(self.persistence, 1 - 1e-12))
                for _ in range(min(math.ceil(needed), _MAX_BURN_IN)):
                    first = self.advance(first, noise())
        yield (u := first)
        for t in range(1, n_periods):
            if (weights := self.filter.by_period) is None:
                yield (u := self.advance(u, noise()))
            else:
                yield (u := (weights[t, 1] * u + noise()) / weights[t, 0])


@dataclass(frozen=True)
class Determinant:
    """Half the log-determinant of a precision: ``rest + sum of weight * f(c)``."""

    rest: Jet
    points: list[tuple[float, Jet]]

    def __add__(self, other: Determinant) -> Determinant:
        return Determinant(self.rest + other.rest, self.points + other.points)

    def __mul__(self, share: float) -> Determinant:
        return Determinant(self.rest * share, [(share * weight, c) for weight, c in self.points])


class InitialCondition:
    """The paper's stationary start, and the interface of any other.

    Attributes
    ----------
    name : str
        The value of ``initial=``.
    lost : int
        The periods at the start whose density is not in the likelihood.
    """

    name, periods_lost = "stationary", 0

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return that of `n` units in `t` periods: ``T log det S - log det K / 2``."""
        (lam, gamma, _), (a, b) = point.theta, dependence.spatial_coefficients(point)
        rest = n / 2 * ((1 - gamma).log() + (1 + gamma).log())
        return Determinant(rest, [(0.5, a), (0.5, b), (t - 1, lam)])

    def check(
        self, dependence: Dependence, W: WeightMatrix, gaps: Gaps, may_condition: bool
    ) -> None:
        """Raise `ModelError` if there is no exact likelihood."""
        if not W.is_symmetric and not dependence.separable:
            by_rows = W.degree is not None
            remedies = ["dependence='separable' or 'spatial'", "dependence='none'"]
            remedies += ["initial='conditional'"] if may_condition else []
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


class ConditionalOnFirst(InitialCondition):
    """Periods 2 to T, given the first."""

    name, periods_lost = "conditional", 1

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return that of `n` units in `t` periods: ``(T - 1) log det S``."""
        return Determinant(point["gamma"] * 0.0, [(t - 1, point["lambda"])])

    def check(
        self, dependence: Dependence, W: WeightMatrix, gaps: Gaps, may_condition: bool
    ) -> None:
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


INITIAL_CONDITIONS = {each.name: each for each in (InitialCondition(), ConditionalOnFirst())}
