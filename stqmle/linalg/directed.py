"""The stationary region of a W that cannot be made symmetric, whose eigenvalues are complex.

The mode of an eigenvalue d is stable if ``Re[(1 - a d) conj(1 - b d)] > 0``. That holds for all a
and b between ``1/low`` and ``1/high`` exactly when d lies in the circle with the diameter
``[low, high]``. So the ends of that diameter take the place of the extreme eigenvalues.
Where a = b, as in the separable models, the extreme real parts are enough.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from stqmle.linalg.cholesky import SuperLU
from stqmle.linalg.threads import one_thread
from stqmle.linalg.weight_matrix import Ends

DENSE_COMPONENT = 1500
"""All the eigenvalues are found for up to this many units that can each reach the others."""

_MAX_STEPS = 60


def ends(values: np.ndarray, radius: float, separable: bool) -> Ends:
    """Return the ends of the smallest circle around `values` that reaches no further right.

    If it is larger than the circle about zero, return that. `radius` is a bound on their modulus.
    """
    largest, high = float(np.abs(values).max()), float(values.real.max())
    if largest < 1e-6 * radius:  # a W without cycles has no limit of its own
        return -radius, radius
    if separable and min(high, -values.real.min()) > 1e-3 * largest:
        return float(values.real.min()), high
    inside = np.maximum(high - values.real, 1e-9 * largest)
    low = float((values.real - values.imag**2 / inside).min())
    return (low, high) if high - low <= 2 * largest * (1 + 1e-9) else (-largest, largest)


def outline(matrix: sp.csr_array) -> np.ndarray:
    """Return the eigenvalues of W's strong components, or for a large one, bounds on them."""
    labels = connected_components(matrix, connection="strong")[1]
    found = [np.zeros(1)]
    for units in np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1]):
        if len(units) == 1:
            continue
        block = matrix[units][:, units]
        if len(units) > DENSE_COMPONENT:
            found.append(_perron_root(abs(block)) * np.array([-1.0, 1.0]))
        else:
            with one_thread():
                found.append(np.linalg.eigvals(block.toarray()))
    return np.concatenate(found)


def _perron_root(matrix: sp.csr_array) -> float:
    """Return the spectral radius of a non-negative irreducible matrix, by Noda's iteration.

    Every step is an upper bound. Arnoldi's method stalls where many eigenvalues are as large.
    """
    vector, bound = np.ones(matrix.shape[0]), np.inf
    for _ in range(_MAX_STEPS):
        ratios = matrix @ vector / vector
        previous, bound = bound, min(bound, float(ratios.max()))
        if min(previous - bound, bound - ratios.min()) <= 1e-13 * bound:
            break
        shifted = sp.csc_array(sp.identity(len(vector)) - matrix / bound)
        try:
            vector = SuperLU(shifted).factor(shifted).solve(vector)
        except np.linalg.LinAlgError:  # the bound is the root, to rounding
            break
        vector = np.maximum(vector / vector.max(), 1e-250)
    return bound
