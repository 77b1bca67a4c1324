"""The stationary region of a W that cannot be made symmetric, whose eigenvalues are complex.

W is the spatial weights. The paper's constraints (8) and (9) use its smallest and largest
eigenvalue. In the coordinates ``a = (lambda + rho)/(1 - gamma)`` and
``b = (lambda - rho)/(1 + gamma)``, they keep a and b between the reciprocals of those two *ends*.
This module finds ends that serve for a *directed* W, one that is not similar to a symmetric matrix.

The errors are stationary along the eigenvector of d if ``Re[(1 - a d) conj(1 - b d)] > 0``. That
holds for all a and b between ``1/low`` and ``1/high`` exactly when d lies in the circle with the
diameter ``[low, high]``. So the ends of that diameter take the place of the extreme eigenvalues.
A `separable` model has ``rho = -lambda gamma``, so a = b, and the extreme real parts are enough.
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
    """Return the ends ``(low, high)`` that bound the stationary region, given W's eigenvalues.

    They are the diameter of the smallest circle around `values` that reaches no further right than
    they do; or of the circle about zero that holds them, if that is smaller. For real values those
    are the two extremes. For a `separable` model they are the extreme real parts, if one is clearly
    negative and the other positive. `radius` is a bound on the values' modulus, and gives the ends
    if all the values are zero.
    """
    largest = float(np.abs(values).max())
    high = float(values.real.max())
    if largest < 1e-6 * radius:  # a W without cycles has no limit of its own
        return -radius, radius
    if separable and min(high, -values.real.min()) > 1e-3 * largest:
        return float(values.real.min()), high
    # x + iy is on the circle with the diameter [low, high] if (x - low)(high - x) = y^2.
    below_high = np.maximum(high - values.real, 1e-9 * largest)
    low = float((values.real - values.imag**2 / below_high).min())
    return (low, high) if high - low <= 2 * largest * (1 + 1e-9) else (-largest, largest)


def outline(matrix: sp.csr_array) -> np.ndarray:
    """Return stand-ins for the eigenvalues of a large directed W, from which `ends` can be taken.

    All of the eigenvalues would cost too much. They are those of W's strong components, the sets of
    units that can each reach the others. A small component gives all of its own. A large one gives
    plus and minus a bound on their modulus, and lone units give zero.
    """
    _, labels = connected_components(matrix, connection="strong")
    values = [np.zeros(1)]
    components = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    for units in components:
        if len(units) == 1:
            continue
        block = matrix[units][:, units]
        if len(units) > DENSE_COMPONENT:
            values.append(_perron_root(abs(block)) * np.array([-1.0, 1.0]))
        else:
            with one_thread():
                values.append(np.linalg.eigvals(block.toarray()))
    return np.concatenate(values)


def _perron_root(matrix: sp.csr_array) -> float:
    """Return the spectral radius of a non-negative irreducible matrix A, by Noda's iteration.

    With ``A = |W|`` it bounds the eigenvalues of a large, strongly connected part of W. For any
    positive x the radius lies between the least and the greatest of ``(A x) / x``. Each step
    improves x by inverse iteration, shifted by the upper bound. That bound is returned, so stopping
    early is safe. Arnoldi's method would stall where many eigenvalues are as large as the radius.
    """
    vector = np.ones(matrix.shape[0])
    bound = np.inf
    for _ in range(_MAX_STEPS):
        ratios = matrix @ vector / vector
        previous = bound
        bound = min(bound, float(ratios.max()))
        # Stop if the upper bound has stalled, or has met the lower one.
        if min(previous - bound, bound - ratios.min()) <= 1e-13 * bound:
            break
        shifted = sp.csc_array(sp.identity(len(vector)) - matrix / bound)
        try:
            vector = SuperLU(shifted).factor(shifted).solve(vector)
        except np.linalg.LinAlgError:  # the bound is the root, to rounding
            break
        vector = np.maximum(vector / vector.max(), 1e-250)
    return bound
