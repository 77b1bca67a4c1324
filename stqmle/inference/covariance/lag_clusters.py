"""How much correlation within clusters of units widens the variance of delta.

delta's score is a sum over cells of ``q v``, with v the innovations and q the whitened ``W y``,
less the regressors, lambda's share and the cell's own feedback. Neighbours' terms are correlated
even if the model is right, so the clusters' sums do not give its variance. They do give a design
effect: their squares, over what independent innovations would give. That is an approximation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from stqmle.inference.fit import Fit
from stqmle.inference.innovations import whitened
from stqmle.inference.prediction import EXACT_SIZE

_BLOCK = 64


def _feedback(solve: Callable[[np.ndarray], np.ndarray], matrix: sp.csr_array) -> np.ndarray:
    """Return the diagonal of ``solve(W)``; for a large W, take it to be constant."""
    if (n := matrix.shape[0]) > EXACT_SIZE:
        return np.zeros(n)
    starts = range(0, n, _BLOCK)
    return np.concatenate(
        [solve(matrix[:, at : at + _BLOCK].toarray()).diagonal(-at) for at in starts]
    )


def design_effect(fit: Fit, labels: np.ndarray, covariances: np.ndarray) -> float:
    """Return the factor on delta's plug-in variance.

    `labels` are the units' clusters, and `covariances` is delta's row of the plug-in matrix.
    """

    def rows(right: np.ndarray) -> np.ndarray:
        cells = whitened(fit, fit.problem.projected(fit.point, right))[
            fit.structure.initial.periods_lost :
        ]
        prior = fit.problem.prior_rows(fit.point, right)
        return cells if prior is None else np.vstack([cells, prior])

    v, W = rows(fit.residual_coef), fit.problem.W
    q = rows(-fit.lag_derivative[:, 0]) - _feedback(fit.reduction, W.unbalanced.matrix) * v
    if fit.structure.dependence.spatial:  # lambda follows delta, and takes the part they share
        solve = fit.process.factor.solve
        shared = solve(W.matrix @ v.T).T - _feedback(solve, W.matrix) * v
        q += covariances[1] / covariances[0] * shared
    q -= np.sum(q * v) / np.sum(v * v) * v  # the determinant's and sigma2's part of the score
    sums = np.bincount(labels, np.sum(q * v, axis=0))
    independent = fit.estimate.sigma2 * np.sum(q * q) * (1 - 1 / len(sums))
    return float(sums @ sums / independent)
