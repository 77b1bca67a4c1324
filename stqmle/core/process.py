"""The distribution of the errors: equations (2) and (3), and the determinants of equation (4).

Over N units and T periods, with ``S = I - lambda W`` and ``R = gamma I + rho W``::

    S u_t = R u_{t-1} + v_t,        v_t iid(0, sigma2 I)

The v_t are the *innovations*, and theta = (lambda, gamma, rho). A `Filter` turns errors into
innovations: it applies the rows of B in equation (3). It holds theta, and W as `matrix`. It may
have only some rows of W; `own` then picks those rows' units out of an array that has their
neighbours too. Its methods `s` and `r` multiply by S and by R. A `Process` goes the other way, to
forecast and to simulate. It holds W, theta, the model's restriction on theta (`dependence`), its
`filter`, and a `factor` that solves with S. Both take an array whose first axis is the unit. W's
eigenvalues are written d_j, as in the paper, and `ends` are the smallest and the largest. To
*whiten* errors is to give them the covariance ``sigma2 I``, and to *colour* is the reverse.

The first period has no period before it. In the paper it is drawn from the stationary distribution
(`InitialCondition`), whose precision for a symmetric W is::

    S^2 - R^2 = (S - R)(S + R) = (1 - gamma^2)(I - aW)(I - bW)

with ``a = (lambda + rho)/(1 - gamma)`` and ``b = (lambda - rho)/(1 + gamma)``. So every determinant
is a value of one function, ``f(c) = log det(I - cW)``. A `Determinant` holds half a log-determinant
as a term `rest` that is free of W, and `points`, the pairs (weight, c) of a weighted sum of f(c).
In a *separable* model ``R = gamma S``, and that precision is ``(1 - gamma^2) S'S`` for any W. The
other choice is to condition on the first period (`ConditionalOnFirst`).

In a model without W the dates (`times`) may be unevenly spaced. Over an interval d the error keeps
the fraction ``r = gamma**d`` of its value, and gains an independent part whose variance over sigma2
is ``1 / w = (1 - r^2) / (1 - gamma^2)``. The innovation is then ``sqrt(w) (u_t - r u_{t-d})``. The
same holds across *gaps*, the periods in which a unit is not observed. An infinite d gives the
stationary distribution, and a negative gamma needs whole numbers for d. A filter's `by_period` is
the T x 2 array of each period's ``sqrt(w)`` and ``r sqrt(w)``, or None if the dates are even.

A `Jet` is a number with its first and second derivatives (`grad`, `hess`), and a `Point` is a dict
of the parameters by name.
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
    """Return ``1 - gamma**(2d)`` for each interval d: the numerator of the variance ``1 / w``.

    It goes by ``expm1``, as the subtraction would cancel for a short d or a gamma near 1.
    """
    with np.errstate(divide="ignore"):
        return -np.expm1(2 * intervals * np.log(abs(gamma)))


def decay(gamma: float, intervals: Any) -> tuple[Any, Any]:
    """Return, for each positive interval d, the fraction r kept and the variance ``1 / w`` gained.

    They give the conditional mean and variance of an AR(1) at d after an observation, with which
    gaps are filled, uneven dates filtered, and forecasts given their variances.
    """
    kept = np.power(gamma, intervals)
    gained = _one_minus_r_squared(gamma, intervals) / _one_minus_r_squared(gamma, 1.0)
    return kept, gained


def decay_jets(gamma: float, intervals: np.ndarray) -> tuple[Jet, Jet]:
    """Return r and the precision w of each interval, with two derivatives in gamma.

    The likelihood of gaps and uneven dates is a sum of terms in these. The intervals run along the
    jets' last axis. At gamma = 0 a power that is not whole may have infinite derivatives. They are
    given as zero, as gamma is then at its lower limit and is held fixed.
    """

    def power(d: np.ndarray) -> Jet:
        """Return ``r = gamma**d`` for each d, with its first and second derivatives in gamma.

        One that is infinite, NaN or about to overflow, as at gamma = 0, is given as zero.
        """
        with np.errstate(all="ignore"):
            first, second = d * gamma ** (d - 1), d * (d - 1) * gamma ** (d - 2)
        first, second = (np.where(np.abs(x) < 1e250, x, 0.0) for x in (first, second))
        values: Any = gamma**d
        return Jet(values, first[None], second[None, None])

    def one_minus_r_squared(d: np.ndarray) -> Jet:
        """Return ``1 - gamma**(2d)`` for each d, as a jet in gamma; w is a ratio of two such."""
        square = power(2 * d)
        return Jet(_one_minus_r_squared(gamma, d), -square.grad, -square.hess)

    return power(intervals), one_minus_r_squared(np.ones(1)) / one_minus_r_squared(intervals)


def derivative_rows(jet: Jet) -> np.ndarray:
    """Return the 3 x m values, first and second derivatives of a jet in gamma over m intervals.

    In this form, a sum over the intervals is one matrix product for all three.
    """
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
        """The T x 2 weights of u_t and of ``-u_{t-1}`` in the innovations; None on even dates.

        On uneven dates they take the place of S and R. They are ``sqrt(w)`` and ``r sqrt(w)`` for
        the interval before each period. The first period is given an interval of 1, so that the
        difference of its squared weights is its stationary precision, ``1 - gamma^2``.
        """
        if self.times is None:
            return None
        kept, gained = decay(self.theta.gamma, np.append(1.0, np.diff(self.times)))
        return np.column_stack([np.ones(len(kept)), kept]) / np.sqrt(gained)[:, None]

    @property
    def transposed(self) -> Filter:
        """The filter that applies S' and R', for products with the transpose of B."""
        return replace(self, matrix=self.matrix.T)

    def lag(self, u: np.ndarray) -> np.ndarray:
        """Return the spatial lag ``W u``, which S and R need; `u` may have any further axes."""
        if u.ndim < 3:
            return self.matrix @ u
        return (self.matrix @ u.reshape(len(u), -1)).reshape(self.matrix.shape[0], *u.shape[1:])

    def apply(self, coefficients: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return ``(c0 I + c1 W) u`` for the `coefficients` (c0, c1). Both S and R have this form.

        The result has a row for each unit whose row of W is in `matrix`.
        """
        own = u if isinstance(self.own, slice) else u[self.own]
        return coefficients[0] * own + coefficients[1] * self.lag(u)

    def s(self, u: np.ndarray) -> np.ndarray:
        """Return ``S u = u - lambda W u``, which takes the spatial dependence out of a period."""
        return self.apply(self.theta.s, u)  # `theta.s` is S's coefficients on I and W, (1, -lambda)

    def r(self, u: np.ndarray) -> np.ndarray:
        """Return ``R u = gamma u + rho W u``, which a period's errors pass on to the next."""
        return self.apply(self.theta.r, u)  # `theta.r` is R's coefficients on I and W, (gamma, rho)

    def innovation(
        self, now: np.ndarray, before: np.ndarray, t: int | range | None = None
    ) -> np.ndarray:
        """Return the innovation ``v_t = S u_t - R u_{t-1}``, from the errors `now` and `before`.

        It takes one product by W, or none if lambda = rho = 0. On uneven dates it is
        ``sqrt(w) (u_t - r u_{t-1})``, whose weights differ between periods. `t` is then needed: the
        period of `now`, or the periods that its second axis runs over.
        """
        if self.by_period is not None:
            # The weights are shaped to broadcast along the axis of periods.
            further_axes = [1] * (now.ndim - 2)  # any after the units and the periods
            weights = self.by_period[t].T  # sqrt(w), then r sqrt(w)
            on_now, on_before = weights.reshape(2, -1, *further_axes)
            return on_now * now[self.own] - on_before * before[self.own]
        lam, gamma, rho = self.theta
        in_time = now[self.own] - gamma * before[self.own]
        return in_time - self.lag(lam * now + rho * before) if lam or rho else in_time

    def in_blocks(self, errors: Design, periods: range) -> Iterator[tuple[range, np.ndarray]]:
        """Yield ranges of `periods`, each with its innovations as periods x units x columns.

        `errors` serves columns of the panel, such as the residuals, a few periods at a time, so
        diagnostics and robust covariances need not hold all innovations at once. The panel's first
        period has none, and is left out. Small periods come many at a time, since a long record of
        few units would otherwise spend its time in Python.
        """
        for block, now, before in errors.blocks_with_previous(periods):
            innovations = self.innovation(now.swapaxes(0, 1), before.swapaxes(0, 1), block)
            yield block, innovations.swapaxes(0, 1)

    def first_precision(self, d_j: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of the first period's precision, ``S^2 - R^2``, given those of W.

        Their roots whiten or simulate that period. The process is stationary if all are positive,
        which is equation (8).
        """
        lam, gamma, rho = self.theta
        return (1 - gamma - (lam + rho) * d_j) * (1 + gamma - (lam - rho) * d_j)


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
        """Return the fields alone for pickling, as the cached factorisation of S may not pickle."""
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def factor(self) -> Factorisation:
        """The factorisation of S, with which each step forward solves for the new errors."""
        return self.W.factor(float(self.theta.lam))

    @cached_property
    def filter(self) -> Filter:
        """The filter with the same S and R, which turns this process's errors into innovations."""
        return Filter(self.theta, self.W.matrix, times=self.dependence.times)

    def carry(self, u: np.ndarray, interval: float = 1) -> np.ndarray:
        """Return the forecast of the errors an `interval` after `u`: ``(S^-1 R)^interval u``.

        The interval is rounded to a whole number of periods, unless the model is separable: then
        ``S^-1 R = gamma I``, and it may be a fraction.
        """
        if self.dependence.separable:
            return self.theta.gamma**interval * u
        for _ in range(round(interval)):
            u = self.factor.solve(self.filter.r(u))
        return u

    def advance(self, u: np.ndarray, innovation: np.ndarray) -> np.ndarray:
        """Return the next period's errors, ``S^-1 (R u + innovation)``: a step of a simulation."""
        return self.factor.solve(self.filter.r(u) + innovation)

    @property
    def persistence(self) -> float:
        """The spectral radius of ``S^-1 R``, which says how slowly the process forgets its start.

        It sets how long a simulation must be run in. Along W's eigenvector for d_j, the errors are
        an AR(1) with the coefficient ``(gamma + rho d_j) / (1 - lambda d_j)``. That is monotone in
        d_j, so its size is largest at one of the `ends`.
        """
        lam, gamma, rho = self.theta
        return max(abs((gamma + rho * d_j) / (1 - lam * d_j)) for d_j in self.ends)

    def whiten_first(self, u: np.ndarray) -> np.ndarray:
        """Return ``(S^2 - R^2)^1/2 u``: the first period's errors, made white like the innovations.

        Residual checks and robust covariances can then use that period too. A separable model has
        the simpler root ``sqrt(1 - gamma^2) S``.
        """
        if self.dependence.separable:
            return math.sqrt(1 - self.theta.gamma**2) * self.filter.s(u)
        # The root is a function of W. It is applied by W's eigenvectors if W is small, and else by
        # the function's Chebyshev series on the interval between the `ends`.
        precision = self.filter.first_precision  # from W's eigenvalues to those of S^2 - R^2
        return self.W.apply_function(lambda d_j: precision(d_j) ** 0.5, self.ends, u)

    @cached_property
    def colour_first(self) -> Callable[[np.ndarray], np.ndarray]:
        """A map from white noise to errors with the stationary covariance, ``(S^2 - R^2)^-1``.

        It starts a simulation. Any root of that covariance will do, so the cheapest exact one is
        taken: ``S^-1 / sqrt(1 - gamma^2)`` in a separable model; else the symmetric root, from W's
        eigenvectors if it is small, or from a Chebyshev series in W if that converges; and else the
        inverse of a sparse Cholesky factor of the precision.
        """
        if self.dependence.separable:
            return lambda z: self.factor.solve(z) / math.sqrt(1 - self.theta.gamma**2)

        def root(d_j: np.ndarray) -> np.ndarray:
            """Return the eigenvalues of the stationary covariance's root, given those of W."""
            return self.filter.first_precision(d_j) ** -0.5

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
        """Yield simulated errors for `n_periods` successive periods. `noise` draws the innovations.

        They start from `first`, or else with exactly the stationary covariance. Unless the noise is
        `gaussian`, such a drawn start is then run forward, to give it the stationary distribution's
        shape too: until less than 1e-8 of it is left, or for at most `_MAX_BURN_IN` steps. On
        uneven dates each step is ``u_t = r u_{t-1} + v_t / sqrt(w)``.
        """
        if first is None:
            first = self.colour_first(noise())  # now with the stationary covariance
            # Each step shrinks the start by `persistence`, the spectral radius of S^-1 R.
            if not gaussian and self.persistence > 0:
                needed = math.log(1e-8) / math.log(min(self.persistence, 1 - 1e-12))
                for _ in range(min(math.ceil(needed), _MAX_BURN_IN)):
                    first = self.advance(first, noise())
        uneven = self.filter.by_period  # each period's sqrt(w) and r sqrt(w), or None
        u = first
        yield u
        for t in range(1, n_periods):
            if uneven is None:
                u = self.advance(u, noise())
            else:
                u = (uneven[t, 1] * u + noise()) / uneven[t, 0]
            yield u


@dataclass(frozen=True)
class Determinant:
    """Half the log-determinant of a precision: ``rest + sum of weight * f(c)``."""

    rest: Jet
    points: list[tuple[float, Jet]]

    def __add__(self, other: Determinant) -> Determinant:
        """Return the sum of two log-determinants, for a model that adds a term to the errors'.

        A spatial lag of the response does, and so do spatially correlated random unit effects.
        """
        return Determinant(self.rest + other.rest, self.points + other.points)

    def __mul__(self, share: float) -> Determinant:
        """Return the log-determinant times `share`.

        With the fraction of cells that are observed, that approximates the one of a panel with
        gaps, well enough to scan for other peaks of the likelihood.
        """
        return Determinant(self.rest * share, [(share * weight, c) for weight, c in self.points])


class InitialCondition:
    """The paper's stationary first period, and the interface of any other treatment of it.

    Attributes
    ----------
    name : str
        The value of ``initial=``.
    periods_lost : int
        The periods at the start whose density is not in the likelihood.
    """

    name, periods_lost = "stationary", 0

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return half the log-determinant of the precision of `n` units in `t` periods.

        It is equation (4)'s ``T log det S - log det K / 2``, where the paper's K is the covariance
        of ``S u_1`` over sigma2. That equals
        ``N log(1 - gamma^2)/2 + f(a)/2 + f(b)/2 + (T - 1) f(lambda)``.
        """
        lam, gamma, _ = point.theta
        a, b = dependence.spatial_coefficients(point)
        rest = n / 2 * ((1 - gamma).log() + (1 + gamma).log())
        return Determinant(rest, [(0.5, a), (0.5, b), (t - 1, lam)])

    def check(
        self, dependence: Dependence, W: WeightMatrix, gaps: Gaps, may_condition: bool
    ) -> None:
        """Raise `ModelError` if the first period's stationary distribution has no closed form.

        It needs a symmetric W or a separable model. The message lists the options that would work.
        Conditioning on the first period is among them if the rest of the model allows it
        (`may_condition`). If W was made asymmetric by row-standardising, there are two more:
        variances inversely proportional to the weights' row sums (``variance='degree'``), or
        scaling rows and columns alike (``transform='symmetric'``). `gaps` is not used here; it is
        for the same check of `ConditionalOnFirst`.
        """
        if not W.is_symmetric and not dependence.separable:
            by_rows = W.degree is not None  # W was symmetric before it was row-standardised
            remedies = ["dependence='separable' or 'spatial'", "dependence='none'"]
            remedies += ["initial='conditional'"] if may_condition else []
            remedies += ["variance='degree'", "transform='symmetric'"] if by_rows else []
            raise ModelError(
                f"W is asymmetric{' (row-standardised)' if by_rows else ''}, so with dependence="
                f"{dependence.name!r} the first period has no exact likelihood. Use a symmetric W, "
                f"or one of: {'; '.join(remedies)}."
            )

    def whiten(self, process: Process, first: np.ndarray) -> np.ndarray:
        """Return the `first` period's errors made white, to stand beside the later innovations."""
        return process.whiten_first(first)

    def given(self, first: np.ndarray) -> np.ndarray | None:
        """Return the first period's errors that a simulation must keep as they were observed.

        Under a stationary start there are none, as that period is drawn too, so this is None.
        """
        return None


class ConditionalOnFirst(InitialCondition):
    """Periods 2 to T, given the first."""

    name, periods_lost = "conditional", 1

    def determinant(self, dependence: Dependence, point: Point, n: int, t: int) -> Determinant:
        """Return ``(T - 1) f(lambda)``: half the log-determinant of the precision, given period 1.

        `t` is T. Each later period has the Jacobian ``det S`` from its innovations to its errors.
        """
        zero = point["gamma"] * 0.0  # as a jet in the point's variables; any parameter would do
        return Determinant(zero, [(t - 1, point["lambda"])])

    def check(
        self, dependence: Dependence, W: WeightMatrix, gaps: Gaps, may_condition: bool
    ) -> None:
        """Raise `ModelError` if the first period has gaps: what is conditioned on must be known."""
        if lost := len(gaps.units(0)):
            raise ModelError(
                f"initial='conditional' needs a complete first period, but {lost:,} units have a "
                "gap in it. Start the panel at a complete period, or use initial='stationary'."
            )

    def whiten(self, process: Process, first: np.ndarray) -> np.ndarray:
        """Return NaN for the first period's innovations, as it is conditioned on and has none."""
        return np.full(first.shape, np.nan)

    def given(self, first: np.ndarray) -> np.ndarray | None:
        """Return the first period's errors that a simulation must keep: the observed `first`.

        This model says nothing of how that period arose, so simulated panels all start from it.
        The stationary start's method of this name returns None, which has that period drawn too.
        """
        return first


INITIAL_CONDITIONS = {each.name: each for each in (InitialCondition(), ConditionalOnFirst())}
