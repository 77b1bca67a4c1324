"""The estimates, as plain values in the data's own coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stqmle.core.parameters import Point, Theta
from stqmle.linalg.spectrum import Ends


@dataclass(frozen=True, eq=False)
class Estimate:
    """The paper's QMLE (Section 2.2), and what inference needs to know of the search.

    Nothing here depends on the basis in which the likelihood was computed, whose signs differ
    between processors. So it can be saved.

    Attributes
    ----------
    beta, free, sigma2, llf
        The estimates, and the log-likelihood of the data on their own scale. The coefficients of
        any time effects come first in beta, unless they are latent.
    values : dict
        The free parameters by name, with those that they determine.
    axes : ndarray
        Directions in the free parameters, scaled to their distance from the boundary.
    information : ndarray
        Minus the Hessian along `axes` and in sigma2, with beta profiled out.
    slopes : ndarray
        f' at the points where the determinant needs it, in the order that it lists them.
    ends, inner_ends : tuple of float
        Outer and inner bounds on W's extreme eigenvalues.
    converged, on_boundary, iterations
        How the search ended.
    method, factorisations
        How the log-determinants were computed, and how many came from a factorisation.
    """

    beta: np.ndarray
    free: np.ndarray
    sigma2: float
    llf: float
    values: dict[str, float]
    axes: np.ndarray
    information: np.ndarray
    slopes: np.ndarray
    ends: Ends
    inner_ends: Ends
    converged: bool
    on_boundary: bool
    iterations: int
    method: str
    factorisations: int

    @property
    def point(self) -> Point:
        """All the parameters but beta and sigma2."""
        return Point(self.values)

    @property
    def theta(self) -> Theta:
        """Lambda, gamma and rho."""
        return self.point.theta

    @property
    def identified(self) -> bool:
        """Whether the information is positive definite."""
        size = np.sqrt(np.abs(self.information.diagonal())) + 1e-150
        unit = self.information / size / size[:, None]
        return bool(np.isfinite(unit).all() and np.linalg.eigvalsh(unit)[0] > 1e-10)
