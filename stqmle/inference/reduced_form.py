"""From ``X beta`` plus effects to the response's mean, which a spatial lag spreads to all units."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from stqmle.errors import DataError
from stqmle.inference.fit import Fit

_ROWS = 20_000


class RowByRow:
    """Without a lag, each row's mean is its own."""

    def mean(self, structural: np.ndarray) -> np.ndarray:
        """Return the mean of the response in each row."""
        return structural

    def variance(
        self,
        rows: sp.csr_array,
        root: np.ndarray,
        loadings: np.ndarray | None,
        at: np.ndarray,
        mean: np.ndarray,
    ) -> np.ndarray:
        """Return the variance of `mean`, whose error is ``rows @ root - loadings[at]``."""
        found = np.empty(rows.shape[0])
        for start in range(0, len(found), _ROWS):
            part = slice(start, start + _ROWS)
            moved = rows[part] @ root - (0.0 if loadings is None else loadings[at[part]])
            found[part] = np.einsum("ij,ij->i", moved, moved)
        return found


class WholePeriods(RowByRow):
    """With a lag, each period's means are ``(I - delta W)^-1`` times those of all its units.

    Parameters
    ----------
    fit : Fit
    units, periods : ndarray
        Of each row. A row whose unit is -1 is not in the model.
    """

    def __init__(self, fit: Fit, units: np.ndarray, periods: np.ndarray) -> None:
        W, inside = fit.problem.W, np.flatnonzero(units >= 0)
        self._solve, self._matrix = fit.reduction, W.unbalanced.matrix
        labels, group = np.unique(periods[inside], return_inverse=True)
        self._rows, self._size = np.full((len(labels), W.size), -1), len(units)
        self._rows[group, units[inside]] = inside
        if (self._rows < 0).any() or self._rows.size < len(inside):
            raise DataError(
                "With a spatial lag each unit's mean depends on all the others, so the new data "
                f"need one row for each of the {W.size:,} units in each period. They have "
                f"{len(inside):,} rows in {len(labels):,} periods."
            )

    def mean(self, structural: np.ndarray) -> np.ndarray:
        """Return the mean of the response in each row."""
        found = np.full(self._size, np.nan)
        found[self._rows.T] = self._solve(structural[self._rows.T])
        return found

    def variance(
        self,
        rows: sp.csr_array,
        root: np.ndarray,
        loadings: np.ndarray | None,
        at: np.ndarray,
        mean: np.ndarray,
    ) -> np.ndarray:
        """Return the variance of `mean` by the delta method; `root` ends with delta's row."""
        found = np.full(self._size, np.nan)
        for period in self._rows:
            moved = rows[period] @ root + np.outer(self._matrix @ mean[period], root[-1])
            moved = self._solve(moved - (0.0 if loadings is None else loadings))
            found[period] = np.einsum("ij,ij->i", moved, moved)
        return found


def multipliers(fit: Fit) -> np.ndarray:
    """Return what turns coefficients into impacts, and the derivatives of that in delta.

    With ``B = I - delta W``, the first matrix holds the mean diagonals of ``B^-1`` and ``B^-1 W``,
    and under them their mean row sums. The traces follow from ``f'(delta) = -tr(B^-1 W)``.
    """
    problem, delta = fit.problem, fit.point.get("delta", 0.0)
    matrix, n, logdet = problem.W.unbalanced.matrix, problem.W.size, problem.logdet()
    logdet.widen([delta])
    for order in (1, 2) if delta else ():
        logdet.learn([delta], order)
    _, slope, curvature = logdet.spectrum.logdet(delta) if delta else (0.0, 0.0, 0.0)
    sums = fit.reduction(np.column_stack([np.ones(n), matrix.sum(axis=1)]))
    moved = fit.reduction(matrix @ sums)
    return np.array(
        [
            [[1 - delta * slope / n, -slope / n], sums.mean(axis=0)],
            [[-(slope + delta * curvature) / n, -curvature / n], moved.mean(axis=0)],
        ]
    )
