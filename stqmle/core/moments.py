"""The likelihood's quadratic form, equation (10), from 13 matrices that one pass gives.

Let Z be the K columns ``[X y]``, in any basis, and Z_t their N rows in period t. (K is a count
here, and not the paper's matrix.) The paper's H is ``v'Gv`` with ``v = (-beta, 1)`` and the K x K
matrix ``G = Z' Sigma^-1 Z``. With ``S = I - lambda W`` and ``R = gamma I + rho W``::

    G = Z_1'(S'S - R'R) Z_1 + sum over t > 1 of (S Z_t - R Z_{t-1})' (S Z_t - R Z_{t-1})

Multiplied out, this needs only the products of Z and WZ with each other. Within a period there are
three: ``Z'Z``, ``Z'WZ`` plus its transpose, and ``(WZ)'WZ``. They are summed separately over the
FIRST, the MIDDLE and the LAST periods, which have different weights. Between a period and the one
before (LAG) there are four, and each of these too is stored plus its transpose. These 13 sums are
the *moments*. They do not depend on theta = (lambda, gamma, rho), and G is their sum under weights
that are quadratic in theta (`MomentWeights`). So after one pass over the data, G costs nothing that
grows with N or T.

G's first term is the stationary density of period 1. A model may instead condition on that period,
which drops the term. Nine moments would do for a stationary start with a symmetric W; these serve
every case.

`MomentWeights` holds each weight as ``x' M x``, with ``x = (1, lambda, gamma, rho)`` and a
symmetric 4 x 4 matrix M. Its `_table` stacks these matrices, and is 13 x 4 x 4.

A *form* is one term of G as a function of the parameters, and a `FormValue` is its value at one
`Point`, a dict of the parameters by name. The value has that term (`gram`), and functions for its
derivatives (`slopes`) in the parameters that it depends on (`reads`). A complete panel has only the
`MomentForm`, which holds the `moments` and their `moment_weights`. Unit effects and the values of
unobserved cells are *latent*: integrating them out adds further forms, each with a term of the
log-determinant too. A `Jet` is a number with its gradient and Hessian.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import THETA_NAMES, Point, Theta
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE, BasisProducts, to_design_columns
from stqmle.linalg.jet import Jet

N_MOMENTS = 13

# For each moment, the multiples [a, b] of ``(W^a Z)' (W^b Z)`` that it sums.
_WITHIN = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
_ACROSS = np.eye(4).reshape(4, 2, 2)


def moment_terms(kind: int, product: Any) -> list[tuple[int, Any]]:
    """Return what one table of products adds to the moments, as (moment's index, term) pairs.

    This fixes the order of the 13 moments for all code that computes them.

    Parameters
    ----------
    kind : int
        FIRST, MIDDLE or LAST for the products within a period; LAG for those across two.
    product : 2 x 2 table
        ``product[a][b]`` is ``(W^a Z)' (W^b Z)``. For LAG the left Z is of the earlier period.
    """
    # FIRST, MIDDLE and LAST are 0, 1 and 2, and have three moments each. LAG's four come last.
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
        """Tabulate each moment's weight as a 4 x 4 quadratic form in ``(1, lambda, gamma, rho)``.

        The weights are read from the formula for G. A period's own products have the weight S'S if
        there is a period before it, plus R'R if there is one after it. The first period has
        ``S'S - R'R`` for its stationary density, times `first`: 1, or 0 if it is conditioned on.
        Products across two periods have ``-R'S``, with no 2, as their moments hold the transpose.
        """
        # The coefficients of S and R on (I, W), as linear functions of (1, lambda, gamma, rho).
        s = np.array([[1.0, 0, 0, 0], [0, -1, 0, 0]])  # 1 and -lambda
        r = np.array([[0.0, 0, 1, 0], [0, 0, 0, 1]])  # gamma and rho
        # Entry [a, b] of each product is the 4 x 4 form of its coefficient on (W^a)' W^b.
        ss, rr, rs = (np.einsum("ai,bj->abij", *pair) for pair in ((s, s), (r, r), (r, s)))
        first_period = first * (ss - rr) + (rr if n_periods > 1 else 0)
        middle_periods, last_period = ss + rr, ss
        within = [
            product[a, b]
            for product in (first_period, middle_periods, last_period)
            for a, b in ((0, 0), (0, 1), (1, 1))
        ]
        across = -rs.reshape(4, 4, 4)
        table = np.array([*within, *across])
        self._table = (table + table.transpose(0, 2, 1)) / 2

    def __len__(self) -> int:
        """Return the number of matrices that are weighted: 13, unless they were `combined`."""
        return len(self._table)

    def combined(self, mix: np.ndarray) -> MomentWeights:
        """Return the weights of m matrices, if moment i is ``sum_j mix[i, j]`` times matrix j.

        `mix` is 13 x m. The m matrices under the new weights have the same sum as the 13 under the
        old, so these need not be formed. The random effects of a complete panel use this. They are
        constant in time, so their 13 moments with the data are combinations of six matrices: I, W
        and W^2 times ``Z_1 + Z_T``, and times the sum of the middle periods' Z.
        """
        fewer = copy.copy(self)
        fewer._table = np.tensordot(mix, self._table, (0, 0))
        return fewer

    def values(self, theta: Theta) -> np.ndarray:
        """Return the (13,) weights under which the moments add up to G at `theta`."""
        point = np.array([1.0, *theta])
        return self._table @ point @ point

    def at_many(self, theta: np.ndarray) -> np.ndarray:
        """Return the 13 x m weights at the m rows of `theta`, to scan a grid in one product."""
        points = np.vstack([np.ones(len(theta)), theta.T])
        # Each weight x'Mx is the inner product of M with xx', both as 16 numbers.
        return self._table.reshape(-1, 16) @ (points[:, None] * points).reshape(16, -1)

    def gradients(self, theta: Theta) -> np.ndarray:
        """Return the 13 x 3 derivatives of the weights in theta, which give those of G."""
        return 2 * self._table[:, 1:] @ np.array([1.0, *theta])

    def jet(self, theta: Theta, moments: np.ndarray) -> Jet:
        """Return the weighted sum of 13 numbers, with its exact gradient and Hessian in theta.

        If the numbers are the quadratic forms of v in the 13 moments, this is H, with the
        derivatives that Newton's method needs.
        """
        hessian = 2 * (moments @ self._table.reshape(-1, 16)).reshape(4, 4)[1:, 1:]
        return Jet(moments @ self.values(theta), moments @ self.gradients(theta), hessian)


def moments(design: Design, matrix: sp.csr_array) -> np.ndarray:
    """Return the 13 x K x K moments of a design's K columns, in one pass. `matrix` is W.

    A design stores Z as a sparse basis times a small matrix of `coefficients`. The pass gives the
    cross-products of the basis, and the coefficients turn them into those of Z. G is symmetric, so
    only the symmetric part of each moment is kept; that of a product across two periods is doubled,
    to stand for its transpose too.
    """
    products, coefficients = BasisProducts(design, matrix), design.coefficients
    # A moment is the sum over a and b of ``m[a, b] (W^a Z)' (W^b Z)``, for a 2 x 2 table m of
    # multiples. `_WITHIN` stacks the three tables of a period, and `_ACROSS` the four of a pair of
    # periods. `products.matrices` yields the basis's moment for each table.
    kinds = (FIRST, _WITHIN), (MIDDLE, _WITHIN), (LAST, _WITHIN), (LAG, 2 * _ACROSS)
    matrices = (m for kind, multiples in kinds for m in products.matrices(kind, multiples))
    stacked = np.empty((N_MOMENTS, *[coefficients.shape[1]] * 2))
    for target, of_basis in zip(stacked, matrices, strict=True):
        target[:] = to_design_columns(of_basis, coefficients)  # the symmetric part of C' M C
    return stacked


@dataclass(frozen=True)
class FormValue:
    """One form at one point: a term of G, and perhaps of the log-determinant.

    Attributes
    ----------
    gram : ndarray
        K x K: its term of G.
    slopes : callable
        Given v, returns ``v' gram v`` as a jet in the parameters that the form `reads`, and the
        K x len(reads) derivative of ``gram v`` in them.
    logdet : float
        Its term of half the log-determinant of the precision.
    logdet_jet : callable or None
        Returns that term with derivatives in the variables that the point was given in. They are
        good enough for a search or, if it is passed True, for standard errors.
    reads : tuple of str
        The parameters that `gram` depends on.
    together : callable or None
        Does what `slopes_of` does, if the form can do better than one column at a time.
    """

    gram: np.ndarray
    slopes: Callable[[np.ndarray], tuple[Jet, np.ndarray]]
    logdet: float = 0.0
    logdet_jet: Callable[[bool], Jet] | None = None
    reads: tuple[str, ...] = THETA_NAMES
    together: Callable[[np.ndarray], tuple[Jet, np.ndarray]] | None = None

    def slopes_of(self, columns: np.ndarray) -> tuple[Jet, np.ndarray]:
        """Return the derivatives of ``tr(E' gram E)`` and ``gram E``, for a fixed K x m matrix E.

        E is `columns`. The first result is a jet in the p parameters that the form reads, and the
        second is m x K x p. Integrating out time effects adds the log-determinant of a block of G
        to the likelihood, and its derivatives are made of these.

        A form may have a function, `together`, that does all columns at once. Otherwise `slopes` is
        called for each column.
        """
        if self.together is not None:
            return self.together(columns)
        jets, gram_slopes = zip(*map(self.slopes, columns.T), strict=True)
        return sum(jets[1:], jets[0]), np.array(gram_slopes)


class Form(Protocol):
    """A term of the quadratic form."""

    def at(self, point: Point) -> FormValue:
        """Return this term of G at `point`; raise LinAlgError if it does not exist there."""


@dataclass(frozen=True, eq=False)
class MomentForm:
    """The quadratic form of a complete panel."""

    moments: np.ndarray
    moment_weights: MomentWeights

    def at(self, point: Point) -> FormValue:
        """Return a complete panel's G at `point`: the moments' weighted sum, equation (10).

        It comes with two functions for its derivatives, which are computed only if they are called.
        """
        theta = point.numbers().theta

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``v'Gv`` as a jet in theta, and the K x 3 derivative of ``Gv``, for Newton."""
            products = self.moments @ v  # 13 x K
            squares = self.moment_weights.jet(theta, products @ v)
            return squares, products.T @ self.moment_weights.gradients(theta)

        def together(columns: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``tr(E'GE)`` as a jet in theta, and the m x K x 3 derivative of ``GE``.

            E is the K x m `columns`. This is `slopes` for many columns at once, as the derivatives
            of the time effects' log-determinant need it.
            """
            traces = np.tensordot(self.moments, columns @ columns.T)
            gram_slopes = (
                np.tensordot(self.moment_weights.gradients(theta), self.moments, (0, 0)) @ columns
            )
            return self.moment_weights.jet(theta, traces), gram_slopes.T

        flat = self.moment_weights.values(theta) @ self.moments.reshape(len(self.moments), -1)
        return FormValue(flat.reshape(self.moments.shape[1:]), slopes, together=together)

    def rounding(self, weights: np.ndarray) -> np.ndarray:
        """Return the likely rounding error in each diagonal entry of G, given the moments' weights.

        Near the boundary of the stationary region the weighted moments all but cancel. So the error
        is taken as about ten machine epsilons of the terms' absolute sum, which may be far above G.
        The search lowers the likelihood by what this may add, lest rounding make a false peak.
        """
        return 2e-15 * np.abs(self.moments.diagonal(axis1=1, axis2=2)).T @ np.abs(weights)

    def bordered(self, own: np.ndarray, mixed: np.ndarray) -> MomentForm:
        """Return the form with m further regressors in front of its K columns.

        `own` is their 13 x m x m moments with themselves, and `mixed` their 13 x m x K moments with
        the present columns. When a grid of theta is scanned for other peaks of the likelihood, a
        few such regressors are a cheap stand-in for the latent values.
        """
        moments = np.block([[own, mixed], [mixed.transpose(0, 2, 1), self.moments]])
        return MomentForm(moments, self.moment_weights)


def independent(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the span of some columns, less directions that nearly repeat.

    Cheap approximations of the likelihood confine the latent values to the span of their estimates
    at a few points. Those estimates are often all but equal, and as regressors would make the
    normal equations singular.
    """
    gram = columns.T @ columns
    size = np.sqrt(gram.diagonal()) + 1e-150  # a column of zeros must not divide by zero
    eigenvalues, axes = np.linalg.eigh(gram / size / size[:, None])  # of the columns at unit length
    kept = eigenvalues > 1e-12
    return columns @ (axes[:, kept] / np.sqrt(eigenvalues[kept]) / size[:, None])


def residual_direction(gram: np.ndarray) -> np.ndarray:
    """Return the v, ending in 1, that minimises ``v' gram v``: least squares' ``(-beta, 1)``.

    The scan for other peaks of the likelihood needs it at extreme values of theta, where the
    regressors' block of G may be singular to rounding. So a tiny ridge is added, which is harmless
    in an approximation.
    """
    inner = gram[:-1, :-1]
    ridge = 1e-14 * np.abs(inner).max(initial=0) * np.eye(len(inner))
    return np.append(-np.linalg.solve(inner + ridge, gram[:-1, -1]), 1.0)
