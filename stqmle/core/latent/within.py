"""Unit effects in a complete panel, by the likelihood of the within-unit contrasts.

For demeaned data the effects enter only through ``e = z_1 + z_T``. Their estimate is
``R (I - cW)^-1 e / kappa``, and the quadratic form loses ``e' R' (S - R)`` times that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from stqmle.core.dependence import Dependence
from stqmle.core.latent.latent_values import Latent
from stqmle.core.moments import N_MOMENTS, Form, FormValue, MomentForm, independent, moment_terms
from stqmle.core.parameters import Point, Theta
from stqmle.core.process import Filter
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.weight_matrix import WeightMatrix

# The design is orthonormal, so a column of e this short is rounding: a linear trend has e = 0.
_NEGLIGIBLE = 1e-11
_POWERS = 3


def within_coefficients(dependence: Dependence, theta: Theta, t: int) -> tuple[Any, Any]:
    """Return kappa and c, for which ``T S - (T - 2) R = kappa (I - cW)``."""
    lam, gamma, rho = theta
    kappa = t - (t - 2) * gamma
    return kappa, lam if dependence.separable else (t * lam + (t - 2) * rho) / kappa


def _theta_variables(point: Point) -> Theta:
    return Theta(*Jet.variables(values(point.theta)))


class Within(Latent):
    """The correction for unit effects, for a symmetric W and any dependence."""

    def __init__(self, design: Design, W: WeightMatrix, dependence: Dependence) -> None:
        self._W, self._dependence, self._n_periods = W, dependence, design.n_periods
        self._size = size = design.coefficients.shape[1]
        used, columns = [], []
        for block in np.array_split(np.arange(size), -(-size // 16)):
            some = design.times_matrix(np.eye(size)[:, block])
            ends = some.period(0) + some.period(design.n_periods - 1)
            keep = (np.linalg.norm(ends, axis=0) > _NEGLIGIBLE) | (block == size - 1)
            used.append(block[keep])
            columns.append(ends[:, keep])
        self._used, self._ends = np.concatenate(used), np.hstack(columns)

    @property
    def forms(self) -> tuple[Form, ...]:
        """The one term, which is this object."""
        return (self,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """No term at all, which saves a factorisation at each step."""
        return [()]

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

    def at(self, point: Point) -> FormValue:
        """Evaluate the term, with one factorisation."""
        lam, gamma, rho = own = _theta_variables(point)
        kappa, c = within_coefficients(self._dependence, own, self._n_periods)
        solve, matrix = self._W.factor(c.value).solve, self._W.matrix
        square = [gamma * gamma, 2 * gamma * rho, rho * rho, gamma * 0.0]
        # The coefficients of R^2 (S - R) / kappa on the powers of W.
        cubic = [((1 - gamma) * square[j] - (lam + rho) * square[j - 1]) / kappa for j in range(4)]

        solved = solve(self._ends)
        total = cubic[3].value * solved
        for coefficient in cubic[2::-1]:
            total = matrix @ total + coefficient.value * solved

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            if not v[self._used].any():
                return Jet.constant(0.0, 3), np.zeros((self._size, 3))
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

    def fitted(self, point: Point, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the effects of ``Z @ right``."""
        kappa, c = within_coefficients(self._dependence, point.theta, self._n_periods)
        solved = self._W.factor(c).solve(self._ends)
        effects = Filter(point.theta, self._W.matrix).r(solved) / kappa
        return effects @ right[self._used], None

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put effects before the columns of `form`: each e, and a series in W of the last."""
        matrix, t = self._W.matrix, self._n_periods
        ends = self._ends @ basis[self._used]
        series = [ends[:, -1]]
        for _ in range(0 if self._dependence.separable else _POWERS):
            series.append(matrix @ series[-1] / self._W.radius)
        effects = independent(np.column_stack([ends[:, :-1], *series]))
        left = effects, matrix @ effects
        # Only the sum of the first and last periods matters, so each may be taken as half of it.
        right = [np.hstack([a, b / 2]) for a, b in zip(left, (ends, matrix @ ends), strict=True)]
        product, size = np.array([[a.T @ b for b in right] for a in left]), effects.shape[1]
        own = np.arange(product.shape[-1]) < size
        found = np.zeros((N_MOMENTS, *product.shape[2:]))
        sums = {
            FIRST: product,
            MIDDLE: product * np.where(own, t - 2, -2),
            LAST: product,
            LAG: (product + product.swapaxes(0, 1)) * np.where(own, t - 1, -1),
        }
        for kind, total in sums.items():
            for moment, term in moment_terms(kind, total):
                found[moment] = term
        return form.bordered(found[..., :size], found[..., size:])


class SeparableWithin(Within):
    """The correction when ``R = gamma S``: it needs no factorisation, and W may be asymmetric."""

    def __init__(self, design: Design, W: WeightMatrix, dependence: Dependence) -> None:
        super().__init__(design, W, dependence)
        lagged = W.matrix @ self._ends
        mixed = self._ends.T @ lagged
        self._moments = np.array([self._ends.T @ self._ends, mixed + mixed.T, lagged.T @ lagged])

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """None, as this term costs next to nothing."""
        return []

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        lam, gamma, _ = own = _theta_variables(point)
        share = (
            gamma
            * gamma
            * (1 - gamma)
            / within_coefficients(self._dependence, own, self._n_periods)[0]
        )
        weights = [share, -share * lam, share * lam * lam]
        return FormValue(
            self._embed(np.tensordot(values(weights), self._moments, 1)),
            lambda v: self._slopes(v, weights, self._moments @ v[self._used]),
        )

    def fitted(self, point: Point, right: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the effects of ``Z @ right``."""
        kappa, _ = within_coefficients(self._dependence, point.theta, self._n_periods)
        return point["gamma"] / kappa * (self._ends @ right[self._used]), None
