"""The data's moments: 13 matrices from which the quadratic form follows at every theta.

This is equation (10), rearranged so that the data are read once. The innovation of period t is
``S z_t - R z_{t-1}``, with ``S = I - lambda W`` and
``R = gamma I + rho W``. Its square needs the products of ``z`` and ``Wz`` with themselves within a
period (three distinct ones each for the first, the middle and the last periods) and with the
period before (four). Nine would do for a stationary start with symmetric W; these serve all cases.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import Theta
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE, Totals, for_columns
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


class Weighting:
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

    def combined(self, mix: np.ndarray) -> Weighting:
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
    totals, own = Totals(design, matrix), design.coefficients
    roles = (FIRST, _WITHIN), (MIDDLE, _WITHIN), (LAST, _WITHIN), (LAG, 2 * _ACROSS)
    matrices = (each for kind, weights in roles for each in totals.matrices(kind, weights))
    found = np.empty((N_MOMENTS, *[own.shape[1]] * 2))
    for target, each in zip(found, matrices, strict=True):
        target[:] = for_columns(each, own)
    return found
