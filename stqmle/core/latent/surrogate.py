"""A cheap model of a large latent block. It steers the search, and no result comes from it.

The quadratic form keeps the gap values and effects in the span of a few patterns: their best
values where the exact term has been evaluated, and the derivatives of those. It is then exact
at those points to the third order. ``log det P`` is a rough one, such as a patch of the map
gives, tilted so that its slope is exact at the latest point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from stqmle.core.dependence import Dependence
from stqmle.core.latent.equations import MixedModelEquations
from stqmle.core.latent.logdet import LatentLogDet
from stqmle.core.moments import FormValue, independent
from stqmle.core.parameters import Parameters, Point
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.jet import Jet, jacobian

_NUDGE = 1e-7


def _subregion_rows(owners: np.ndarray, matrix: sp.csr_array) -> np.ndarray:
    """Return the rows of P that belong to a compact set of units, given each row's unit."""
    pieces = connected_components(matrix, directed=False)[1][owners]
    inland = owners[pieces == np.bincount(pieces).argmax()]
    near = breadth_first_order(matrix, np.sort(inland)[len(inland) // 2], False, False)
    rank = len(near) + np.arange(matrix.shape[0])
    rank[near] = np.arange(len(near))
    size = min(max(len(owners) // 80, 1000), len(owners) // 4 + 1)
    return np.sort(np.argsort(rank[owners], kind="stable")[:size])


def subregion_logdet(
    volume: LatentLogDet, owners: np.ndarray, matrix: sp.csr_array
) -> tuple[LatentLogDet, float]:
    """Return the volume of a patch of the map, and how many such patches make the whole.

    `owners` has the unit of each row of P, and -1 for the time effects, which the patch leaves out.
    """
    placed = np.flatnonzero(owners >= 0)
    rows, all_gaps = (
        placed[_subregion_rows(owners[placed], matrix)],
        int(placed.searchsorted(volume.n_gaps)),
    )
    n_gaps, part = int(rows.searchsorted(volume.n_gaps)), volume.precision.among(rows)
    times = all_gaps / max(n_gaps, 1) if volume.fixed else len(placed) / len(rows)
    return LatentLogDet(volume.system, part, n_gaps, volume.n_units, volume.radius), times


class AdaptiveSurrogate:
    """A term that stands in for the exact one, near the points that it has been shown."""

    def __init__(
        self, volume: LatentLogDet, dependence: Dependence, rough: LatentLogDet, times: float
    ) -> None:
        self._exact, self._volume, self._dependence = volume.system, volume, dependence
        self._rough, self._times = rough, times
        self._correction_slopes, self._correction_intercept = (
            np.zeros(len(dependence.names + self._exact.prior.names)),
            0.0,
        )
        self._vectors = np.zeros((volume.size, 0))
        self._own = np.zeros((len(volume.precision.matrices), 0, 0))
        self._mixed = np.zeros((len(self._exact.right.matrices), 0, len(self._exact.coefficients)))
        self._reduced = self._exact

    def learn_form(self, point: Point, v: np.ndarray, residual_coef_jacobian: np.ndarray) -> None:
        """Add the patterns at a point, given the residual's direction and its derivatives."""
        exact, numbers, old = self._exact, point.numbers(), self._vectors
        x, _, moved = exact.fit_with_derivatives(numbers, v)
        moved = moved @ jacobian([point[name] for name in exact.reads])
        new = independent(
            np.column_stack([x, moved + exact.solve(numbers, residual_coef_jacobian)])
        )
        new -= old @ (old.T @ new)
        roots, axes = np.linalg.eigh(new.T @ new)
        new = new @ (axes[:, roots > 1e-13] / np.sqrt(roots[roots > 1e-13]))
        self._vectors = both = np.hstack([old, new])
        if not new.size:
            return
        n, edge = old.shape[1], np.array([both.T @ (m @ new) for m in exact.precision.matrices])
        self._own = np.block([[self._own, edge[:, :n]], [edge.transpose(0, 2, 1)]])
        mixed = np.array([(each.T @ new).T for each in exact.right.matrices])
        self._mixed = np.concatenate([self._mixed, mixed], axis=1)
        self._reduced = MixedModelEquations(
            LinearCombination(list(self._own)),
            LinearCombination(list(self._mixed)),
            exact.coefficients,
            exact.moment_weights,
            exact.prior,
        )

    def _bounded(self, point: Point) -> list:
        """Return the parameters that the tilt is linear in."""
        ratios = [point[name] / (1 + point[name]) for name in self._exact.prior.names]
        return [point[name] for name in self._dependence.names] + ratios

    def learn_slope(self, point: Point) -> None:
        """Make the determinant and its slope exact at a point of numbers."""
        here, count = np.array(self._bounded(point)), len(self._dependence.names)

        def error(at: Point, whole: float | None = None) -> float:
            return self._volume.at(at, whole) - self._times * self._rough.at(at)

        def unbounded(x: np.ndarray) -> Point:
            ratios = zip(self._exact.prior.names, x[count:] / (1 - x[count:]), strict=True)
            return Parameters((self._dependence,)).at(x[:count]) | dict(ratios)

        centre = error(point, self._exact.factor(point).logdet)
        steps = np.where(here > 0.5, -_NUDGE, _NUDGE)
        steps[:count] /= [
            1 if name == "gamma" else self._volume.radius for name in self._dependence.names
        ]
        moved = np.array([error(unbounded(here + step)) for step in np.diag(steps)])
        self._correction_slopes = (moved - centre) / steps
        self._correction_intercept = centre - float(self._correction_slopes @ here)

    def at(self, point: Point) -> FormValue:
        """Evaluate the term, up to a constant."""
        numbers = point.numbers()
        rough = self._rough.at(numbers)
        tilt = Jet.constant(self._correction_intercept, len(point["gamma"].grad))
        for slope, each in zip(self._correction_slopes, self._bounded(point), strict=True):
            tilt += each * slope
        return replace(
            self._reduced.term(numbers),
            logdet=-(self._times * rough + tilt.value) / 2,
            logdet_jet=lambda _: (self._rough.jet(point, rough, False) * self._times + tilt) / -2,
        )
