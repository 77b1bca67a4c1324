"""Unit effects in a complete panel, by the likelihood of the within-unit contrasts.

For demeaned data the effects enter only through ``e = z_1 + z_T``. Their estimate is
``R (I - cW)^-1 e / kappa``, and the quadratic form loses ``e' R' (S - R)`` times that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stqmle.core.dependence import Dependence
from stqmle.core.forms import FormValue
from stqmle.core.variant import within_pole
from stqmle.design.matrix import Design
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.space import Space

# The design is orthonormal, so a column of e this short is rounding: a linear trend has e = 0.
_NEGLIGIBLE = 1e-11


class Within:
    """The correction for unit effects, for a symmetric W and any dependence."""

    def __init__(self, design: Design, space: Space, dependence: Dependence) -> None:
        self._space, self._dependence, self._n_periods = space, dependence, design.n_periods
        self._size = size = design.coefficients.shape[1]
        used, columns = [], []
        for block in np.array_split(np.arange(size), -(-size // 16)):
            some = design.times_matrix(np.eye(size)[:, block])
            ends = some.period(0) + some.period(design.n_periods - 1)
            keep = (np.linalg.norm(ends, axis=0) > _NEGLIGIBLE) | (block == size - 1)
            used.append(block[keep])
            columns.append(ends[:, keep])
        self._used, self._ends = np.concatenate(used), np.hstack(columns)

    def _embed(self, gram: np.ndarray) -> np.ndarray:
        full = np.zeros((self._size, self._size))
        full[self._used[:, None], self._used] = -(gram + gram.T) / 2
        return full

    def _slopes(
        self, v: np.ndarray, weights: Sequence[Jet], vectors: np.ndarray
    ) -> tuple[Jet, np.ndarray]:
        """Return the slopes, given ``gram v = -sum_j weights[j] vectors[j]``."""
        moved = np.zeros((self._size, 3))
        moved[self._used] = -vectors.T @ jacobian(weights)
        terms = zip(weights, vectors @ v[self._used], strict=True)
        return -sum((weight * float(x) for weight, x in terms), Jet.constant(0.0, 3)), moved

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term, with one factorisation."""
        lam, gamma, rho = own = Jet.variables(values(theta))
        kappa, c = within_pole(self._dependence, own, self._n_periods)
        solve, matrix = self._space.factor(c.value).solve, self._space.matrix
        square = [gamma * gamma, 2 * gamma * rho, rho * rho, gamma * 0.0]
        # The coefficients of R^2 (S - R) / kappa on the powers of W.
        cubic = [((1 - gamma) * square[j] - (lam + rho) * square[j - 1]) / kappa for j in range(4)]

        solved = solve(self._ends)
        total = cubic[3].value * solved
        for coefficient in cubic[2::-1]:
            total = matrix @ total + coefficient.value * solved

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            # The Taylor series of (I - cW)^-1 e in c, to the second order that a jet keeps.
            series = [solved @ v[self._used]]
            for _ in range(2):
                series.append(solve(matrix @ series[-1]))
            step, powers = c - c.value, np.column_stack(series)
            weights, vectors = [], []
            for coefficient in cubic:
                weights += [coefficient, coefficient * step, coefficient * step * step]
                vectors.append(powers.T @ self._ends)
                powers = matrix @ powers
            return self._slopes(v, weights, np.vstack(vectors))

        return FormValue(self._embed(self._ends.T @ total), slopes)

    def fitted(self, theta: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the effects of ``Z @ right``."""
        kappa, c = within_pole(self._dependence, Jet.variables(theta), self._n_periods)
        solved = self._space.factor(c.value).solve(self._ends)
        effects = (theta[1] * solved + theta[2] * (self._space.matrix @ solved)) / kappa.value
        return effects @ right[self._used], None


class SeparableWithin(Within):
    """The correction when ``R = gamma S``: it needs no factorisation, and W may be asymmetric."""

    def __init__(self, design: Design, space: Space, dependence: Dependence) -> None:
        super().__init__(design, space, dependence)
        lagged = space.matrix @ self._ends
        mixed = self._ends.T @ lagged
        self._moments = np.array([self._ends.T @ self._ends, mixed + mixed.T, lagged.T @ lagged])

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term."""
        lam, gamma, _ = own = Jet.variables(values(theta))
        share = gamma * gamma * (1 - gamma) / within_pole(self._dependence, own, self._n_periods)[0]
        weights = [share, -share * lam, share * lam * lam]
        return FormValue(
            self._embed(np.tensordot(values(weights), self._moments, 1)),
            lambda v: self._slopes(v, weights, self._moments @ v[self._used]),
        )

    def fitted(self, theta: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the effects of ``Z @ right``."""
        kappa, _ = within_pole(self._dependence, Jet.variables(theta), self._n_periods)
        return theta[1] / kappa.value * (self._ends @ right[self._used]), None
