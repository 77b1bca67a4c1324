"""The filter that turns errors into innovations: the rows of B in equation (3).

``v_t = S u_t - R u_{t-1}``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import Theta
from stqmle.design.matrix import Design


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
    """

    theta: Theta
    matrix: sp.sparray
    own: np.ndarray | slice = field(default_factory=lambda: slice(None))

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

    def innovation(self, now: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return ``S now - R before``, with one product by W."""
        lam, gamma, rho = self.theta
        found = now[self.own] - gamma * before[self.own]
        return found - self.lag(lam * now + rho * before) if lam or rho else found

    def innovations(self, errors: Design, periods: range) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each of `periods` after the first of the panel, with its innovation."""
        before = None
        for t in range(max(periods[0] - 1, 0), periods.stop):
            now = errors.period(t)
            if before is not None:
                yield t, self.innovation(now, before)
            before = now

    def in_blocks(self, errors: Design, periods: range) -> Iterator[tuple[range, np.ndarray]]:
        """Yield what `innovations` does, for many small periods at a time; see `Design.blocks`."""
        for some, now, before in errors.with_before(periods):
            yield some, self.innovation(now.swapaxes(0, 1), before.swapaxes(0, 1)).swapaxes(0, 1)

    def first_precision(self, d: np.ndarray) -> np.ndarray:
        """Return the eigenvalue of ``S^2 - R^2`` at each eigenvalue d of W: equation (8)."""
        lam, gamma, rho = self.theta
        return (1 - gamma - (lam + rho) * d) * (1 + gamma - (lam - rho) * d)
