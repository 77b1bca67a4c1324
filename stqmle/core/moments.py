"""The data's moments: 13 matrices from which the quadratic form follows at every theta.

This is equation (10), rearranged so that the data are read once. The innovation of period t is
``S z_t - R z_{t-1}``, with ``S = I - lambda W`` and
``R = gamma I + rho W``. Its square needs the products of ``z`` and ``Wz`` with themselves within a
period (three distinct ones each for the first, the middle and the last periods) and with the
period before (four). Nine would do for a stationary start with symmetric W; these serve all cases.

The terms that add up to the likelihood's quadratic form, ``G = Z' precision Z``.

Z is ``[X y]``, so the paper's H (Section 4.2) is ``v'Gv`` with ``v = (-beta, 1)``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import THETA_NAMES, Point, Theta
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE, BasisProducts, to_design_columns
from stqmle.linalg.jet import Jet

N_MOMENTS = 13

_WITHIN = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
_ACROSS = np.eye(4).reshape(4, 2, 2)


def moment_terms(kind: int, product: Any) -> list[tuple[int, Any]]:
    """Return (moment, term) pairs, given ``product[a][b]`` of ``W^a z`` with ``W^b z``."""
    if kind == LAG:
        return [(9 + 2 * a + b, product[a][b]) for a in range(2) for b in range(2)]
    terms = [product[0][0], product[0][1] + product[1][0], product[1][1]]
    return list(enumerate(terms, 3 * kind))


class MomentWeights:
    """The weight of each moment in the quadratic form: a quadratic in theta.

    Parameters
    ----------
    n_periods : int
        T.
    first : int
        The weight of the first period's own density: 1, or 0 if it is conditioned on.
    """

    def __init__(self, n_periods: int, first: int) -> None:
        # The coefficients of S and R on (I, W), as linear functions of (1, lambda, gamma, rho).
        s, r = np.array([[1.0, 0, 0, 0], [0, -1, 0, 0]]), np.eye(4)[2:]
        ss, rr, rs = (np.einsum("ai,bj->abij", *pair) for pair in ((s, s), (r, r), (r, s)))
        opening = first * (ss - rr) + (rr if n_periods > 1 else 0)
        within = [m[a, b] for m in (opening, ss + rr, ss) for a, b in ((0, 0), (0, 1), (1, 1))]
        table = np.array([*within, *(-rs.reshape(4, 4, 4))])
        self._table = (table + table.transpose(0, 2, 1)) / 2

    def __len__(self) -> int:
        return len(self._table)

    def combined(self, mix: np.ndarray) -> MomentWeights:
        """Return the weights of fewer matrices, given each moment as a row of multiples of them."""
        found = copy.copy(self)
        found._table = np.tensordot(mix, self._table, (0, 0))
        return found

    def values(self, theta: Theta) -> np.ndarray:
        """Return the 13 weights."""
        point = np.array([1.0, *theta])
        return self._table @ point @ point

    def at_many(self, theta: np.ndarray) -> np.ndarray:
        """Return the weights at each row of `theta`, as columns."""
        points = np.vstack([np.ones(len(theta)), theta.T])
        return self._table.reshape(-1, 16) @ (points[:, None] * points).reshape(16, -1)

    def gradients(self, theta: Theta) -> np.ndarray:
        """Return their derivatives in theta, 13 x 3."""
        return 2 * self._table[:, 1:] @ np.array([1.0, *theta])

    def jet(self, theta: Theta, moments: np.ndarray) -> Jet:
        """Return the weighted sum of 13 numbers as a function of theta."""
        hessian = 2 * (moments @ self._table.reshape(-1, 16)).reshape(4, 4)[1:, 1:]
        return Jet(moments @ self.values(theta), moments @ self.gradients(theta), hessian)


def moments(design: Design, matrix: sp.csr_array) -> np.ndarray:
    """Return the 13 moments of the design's columns, in one pass over the data."""
    totals, own = BasisProducts(design, matrix), design.coefficients
    roles = (FIRST, _WITHIN), (MIDDLE, _WITHIN), (LAST, _WITHIN), (LAG, 2 * _ACROSS)
    matrices = (each for kind, weights in roles for each in totals.matrices(kind, weights))
    found = np.empty((N_MOMENTS, *[own.shape[1]] * 2))
    for target, each in zip(found, matrices, strict=True):
        target[:] = to_design_columns(each, own)
    return found


@dataclass(frozen=True)
class FormValue:
    """One term at one point.

    Attributes
    ----------
    gram : ndarray
        Its share of G.
    slopes : callable
        Given v, returns ``v' gram v`` as a function of the parameters that it `reads`, and
        the derivative of ``gram v`` in them.
    logdet : float
        Its share of half the log-determinant of the precision.
    logdet_jet : callable or None
        Returns that share with derivatives in the variables that the point was given in; they
        are good enough for a search, or with True for standard errors.
    reads : tuple of str
        The parameters that `gram` depends on.
    together : callable or None
        Does what `slopes_of` does, if the term can do better than one column at a time.
    """

    gram: np.ndarray
    slopes: Callable[[np.ndarray], tuple[Jet, np.ndarray]]
    logdet: float = 0.0
    logdet_jet: Callable[[bool], Jet] | None = None
    reads: tuple[str, ...] = THETA_NAMES
    together: Callable[[np.ndarray], tuple[Jet, np.ndarray]] | None = None

    def slopes_of(self, columns: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return `slopes` for each of `columns`: the sum of the jets, and the rest stacked."""
        if self.together is not None:
            return self.together(columns)
        jets, moved = zip(*map(self.slopes, columns.T), strict=True)
        return sum(jets[1:], jets[0]), np.array(moved)


class Form(Protocol):
    """A term of the quadratic form."""

    def at(self, point: Point) -> FormValue:
        """Evaluate the term; raise LinAlgError where it does not exist."""


@dataclass(frozen=True, eq=False)
class WithoutDeterminant:
    """A latent block's term less its log-determinant, whose derivatives are its main cost."""

    term: Form

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        return replace(self.term.at(point), logdet=0.0, logdet_jet=None)


@dataclass(frozen=True, eq=False)
class MomentForm:
    """The quadratic form of a complete panel."""

    moments: np.ndarray
    moment_weights: MomentWeights

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        theta = point.numbers().theta

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved = self.moments @ v
            return self.moment_weights.jet(
                theta, moved @ v
            ), moved.T @ self.moment_weights.gradients(theta)

        def together(columns: np.ndarray) -> tuple[Jet, np.ndarray]:
            traces = np.tensordot(self.moments, columns @ columns.T)
            moved = (
                np.tensordot(self.moment_weights.gradients(theta), self.moments, (0, 0)) @ columns
            )
            return self.moment_weights.jet(theta, traces), moved.T

        flat = self.moment_weights.values(theta) @ self.moments.reshape(len(self.moments), -1)
        return FormValue(flat.reshape(self.moments.shape[1:]), slopes, together=together)

    def rounding(self, weights: np.ndarray) -> np.ndarray:
        """Return the likely error in each diagonal entry of G, given the moments' weights."""
        return 2e-15 * np.abs(self.moments.diagonal(0, 1, 2)).T @ np.abs(weights)

    def bordered(self, own: np.ndarray, mixed: np.ndarray) -> MomentForm:
        """Put columns in front, given their moments with themselves and with the present ones."""
        moments = np.block([[own, mixed], [mixed.transpose(0, 2, 1), self.moments]])
        return MomentForm(moments, self.moment_weights)


def independent(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, less the directions that nearly repeat."""
    gram = columns.T @ columns
    size = np.sqrt(gram.diagonal()) + 1e-150
    roots, axes = np.linalg.eigh(gram / size / size[:, None])
    return columns @ (axes[:, roots > 1e-12] / np.sqrt(roots[roots > 1e-12]) / size[:, None])


def residual_direction(gram: np.ndarray) -> np.ndarray:
    """Return the v, ending in 1, that minimises ``v' gram v``, even if some columns repeat."""
    inner = gram[:-1, :-1]
    ridge = 1e-14 * np.abs(inner).max(initial=0) * np.eye(len(inner))
    return np.append(-np.linalg.solve(inner + ridge, gram[:-1, -1]), 1.0)
