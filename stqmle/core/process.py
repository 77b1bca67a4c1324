"""The error process of equation (2) at one theta: running it forward, and drawing from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.filter import Filter
from stqmle.core.parameters import Theta
from stqmle.linalg.cholesky import Factorisation, precision_sampler
from stqmle.linalg.fill_in import factorise
from stqmle.linalg.space import Space, chebyshev_series
from stqmle.linalg.spectrum import Ends

_MAX_BURN_IN = 2000


@dataclass(frozen=True, eq=False)
class Process:
    """``S u_t = R u_{t-1} + v_t``, with ``S = I - lambda W`` and ``R = gamma I + rho W``.

    Every method takes a vector over the units, or a matrix of such columns.
    """

    space: Space
    dependence: Dependence
    theta: Theta
    ends: Ends

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}  # not the factor

    @cached_property
    def factor(self) -> Factorisation:
        """The factorisation of S."""
        return self.space.factor(float(self.theta.lam))

    @cached_property
    def filter(self) -> Filter:
        """S and R."""
        return Filter(self.theta, self.space.matrix, times=self.dependence.times)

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
        return self.space.apply_function(
            lambda d: self.filter.first_precision(d) ** 0.5, self.ends, u
        )

    @cached_property
    def colour_first(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from white noise to an error with the stationary covariance."""
        if self.dependence.separable:
            return lambda z: self.factor.solve(z) / math.sqrt(1 - self.theta.gamma**2)

        def root(d: np.ndarray) -> np.ndarray:
            return self.filter.first_precision(d) ** -0.5

        if self.space.uses_eigenvalues or chebyshev_series(root, self.ends)[1]:
            return lambda z: self.space.apply_function(root, self.ends, z)
        # So near the boundary no series converges, but a Cholesky factor is still exact.
        identity = sp.identity(self.space.size, format="csr")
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
