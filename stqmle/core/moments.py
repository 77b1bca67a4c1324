"""The data's moments: 13 matrices from which the quadratic form follows at every theta.

The innovation of period t is ``S z_t - R z_{t-1}``, with ``S = I - lambda W`` and
``R = gamma I + rho W``. Its square needs the products of ``z`` and ``Wz`` with themselves within a
period (three distinct ones each for the first, the middle and the last periods) and with the
period before (four). Nine would do for a stationary start with symmetric W; these serve all cases.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.design.matrix import Design
from stqmle.linalg.columns import Columns, Sums
from stqmle.linalg.jet import Jet

FIRST, MIDDLE, LAST, LAG = range(4)
N_MOMENTS = 13

_WITHIN = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
_ACROSS = np.eye(4).reshape(4, 2, 2)


def role(t: int, n_periods: int) -> int:
    """Return whether period `t` is the FIRST, a MIDDLE one or the LAST."""
    return FIRST if t == 0 else LAST if t == n_periods - 1 else MIDDLE


def moment_terms(kind: int, product: Any) -> list[tuple[int, Any]]:
    """Return (moment, term) pairs, given ``product[a][b]`` of ``W^a z`` with ``W^b z``."""
    if kind == LAG:
        return [(9 + 2 * a + b, product[a][b]) for a in range(2) for b in range(2)]
    terms = [product[0][0], product[0][1] + product[1][0], product[1][1]]
    return list(enumerate(terms, 3 * kind))


class Weighting:
    """The weight of each moment in the quadratic form: a quadratic in theta.

    Parameters
    ----------
    n_periods : int
        T.
    stationary : bool
        Whether the first period is drawn from the stationary distribution, or conditioned on.
    """

    def __init__(self, n_periods: int, stationary: bool) -> None:
        # The coefficients of S and R on (I, W), as linear functions of (1, lambda, gamma, rho).
        s, r = np.array([[1.0, 0, 0, 0], [0, -1, 0, 0]]), np.eye(4)[2:]
        ss, rr, rs = (np.einsum("ai,bj->abij", *pair) for pair in ((s, s), (r, r), (r, s)))
        first = (ss - rr if stationary else 0 * ss) + (rr if n_periods > 1 else 0)
        within = [m[a, b] for m in (first, ss + rr, ss) for a, b in ((0, 0), (0, 1), (1, 1))]
        table = np.array([*within, *(-rs.reshape(4, 4, 4))])
        self._table = (table + table.transpose(0, 2, 1)) / 2
        self.hessians = 2 * self._table[:, 1:, 1:]

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return the 13 weights."""
        point = np.array([1.0, *theta])
        return self._table @ point @ point

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        """Return their derivatives in theta, 13 x 3."""
        return 2 * self._table[:, 1:] @ np.array([1.0, *theta])

    def jet(self, theta: np.ndarray, moments: np.ndarray) -> Jet:
        """Return the weighted sum of 13 numbers as a function of theta."""
        hessian = (moments @ self.hessians.reshape(N_MOMENTS, 9)).reshape(3, 3)
        return Jet(moments @ self.values(theta), moments @ self.gradients(theta), hessian)


@dataclass(frozen=True, eq=False)
class Products:
    """Products of the basis B with itself, before and after multiplying by W.

    A product over one or more periods is a `Sums` of four arrays: time halves by time halves;
    unit x time pairs by cell-varying columns; the reverse; and cell-varying by cell-varying.
    """

    design: Design
    matrix: sp.csr_array | None
    units: list[Columns]
    unit_products: np.ndarray

    @classmethod
    def of(cls, design: Design, matrix: sp.csr_array | None) -> Products:
        """Prepare the products with W, or of B alone if `matrix` is None."""
        units = _with_lag(design.units, matrix)
        return cls(design, matrix, units, _table(units, units))

    def over(self, periods: range, lags: bool = True) -> Iterator[tuple[int, Sums, Sums | None]]:
        """Yield each period, its product with itself, and that of the period before with it.

        With `lags`, the period before `periods` comes first, if there is one.
        """
        design, before = self.design, None
        for t in range(max(periods[0] - lags, 0), periods.stop):
            varying = _with_lag(design.varying(t), self.matrix)
            mixed = _table(self.units, varying)[:, :, design.pairs[0]]
            now = (design.times[t], varying, mixed)
            yield t, self._product(now, now), before and self._product(before, now)
            before = now if lags else None

    def _product(self, left: tuple[Any, ...], right: tuple[Any, ...]) -> Sums:
        halves = self.design.pairs[1]
        return Sums(
            (
                np.outer(left[0], right[0]),
                left[0][halves, None] * right[2],
                (right[0][halves, None] * left[2]).transpose(1, 0, 3, 2),
                _table(left[1], right[1]),
            )
        )

    def basis_matrix(self, product: Sums, weights: np.ndarray) -> np.ndarray:
        """Return ``sum_ab weights[a, b] (W^a B)' (W^b B)`` for a product from `over`."""
        unit, time = self.design.pairs
        pairs, right, below, corner = (
            np.tensordot(weights, each) for each in (self.unit_products, *product[1:])
        )
        pairs = pairs[unit[:, None], unit] * product[0][time[:, None], time]
        return np.vstack([np.hstack([pairs, right]), np.hstack([below, corner])])

    def matrix_of(self, terms: Sequence[tuple[Sums, np.ndarray]]) -> np.ndarray:
        """Return the symmetric part of a sum of `basis_matrix` terms, for the design's columns."""
        total = sum(self.basis_matrix(product, weights) for product, weights in terms)
        reduced = self.design.coefficients.T @ total @ self.design.coefficients
        return (reduced + reduced.T) / 2


def _with_lag(columns: Columns, matrix: sp.csr_array | None) -> list[Columns]:
    return [columns] if matrix is None else [columns, columns.lagged(matrix)]


def _table(left: list[Columns], right: list[Columns]) -> np.ndarray:
    if left is right and len(left) == 2:
        mixed = left[0].cross(left[1])
        return np.array([[left[0].cross(left[0]), mixed], [mixed.T, left[1].cross(left[1])]])
    return np.array([[a.cross(b) for b in right] for a in left])


def _totals(matrix: sp.csr_array | None, design: Design, periods: range) -> Sums:
    """Sum the products over periods, by role; `unit_products` does not depend on them."""
    products = Products(design, matrix, _with_lag(design.units, matrix), np.empty(0))
    totals: list[Sums] = []
    for t, same, lag in products.over(periods, lags=matrix is not None):
        totals = totals or [Sums(np.zeros_like(each) for each in same)] * 4
        if t in periods:
            totals[role(t, design.n_periods)] += same
        if lag is not None:
            totals[LAG] += lag
    return Sums(totals)


def basis_gram(design: Design) -> np.ndarray:
    """Return ``B'B`` over all cells, gaps included."""
    first, middle, last, _ = design.sweep(partial(_totals, None))
    return Products.of(design, None).basis_matrix(first + middle + last, np.ones((1, 1)))


def moments(design: Design, matrix: sp.csr_array) -> np.ndarray:
    """Return the 13 moments of the design's columns, in one pass over the data."""
    totals, products = design.sweep(partial(_totals, matrix)), Products.of(design, matrix)
    terms = [(totals[kind], weights) for kind in (FIRST, MIDDLE, LAST) for weights in _WITHIN]
    terms += [(totals[LAG], 2 * weights) for weights in _ACROSS]
    found = np.empty((N_MOMENTS, *[design.coefficients.shape[1]] * 2))
    for target, term in zip(found, terms, strict=True):
        target[:] = products.matrix_of([term])
    return found
