"""The filter that turns errors into innovations: the rows of B in equation (3).

``v_t = S u_t - R u_{t-1}``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.

Without W, the interval d between two periods may be of any length. Over it the error keeps the
share ``r = gamma**d`` of its value, and gains an independent part whose variance over sigma2 is
``v = (1 - gamma**(2d)) / (1 - gamma**2)``; the innovation is ``(u_t - r u_{t-d}) / sqrt(v)``. An
infinite d gives the stationary distribution. A negative gamma needs whole numbers for d.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import Theta
from stqmle.design.matrix import Design
from stqmle.linalg.jet import Jet


def _forgotten(gamma: float, intervals: Any) -> Any:
    """Return ``1 - gamma**(2d)``, without cancellation for a short interval or a gamma near 1."""
    with np.errstate(divide="ignore"):
        return -np.expm1(2 * intervals * np.log(abs(gamma)))


def decay(gamma: float, intervals: Any) -> tuple[Any, Any]:
    """Return r and v for each of some positive intervals."""
    return np.power(gamma, intervals), _forgotten(gamma, intervals) / _forgotten(gamma, 1.0)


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
        return Jet(_forgotten(gamma, d), -square.grad, -square.hess)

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
        for some, now, before in errors.with_before(periods):
            found = self.innovation(now.swapaxes(0, 1), before.swapaxes(0, 1), some)
            yield some, found.swapaxes(0, 1)

    def first_precision(self, d: np.ndarray) -> np.ndarray:
        """Return the eigenvalue of ``S^2 - R^2`` at each eigenvalue d of W: equation (8)."""
        lam, gamma, rho = self.theta
        return (1 - gamma - (lam + rho) * d) * (1 + gamma - (lam - rho) * d)
