"""A cheap stand-in for a large set of latent values. It steers the search, and gives no result.

The gap values and effects b solve the sparse mixed-model equations ``P b = h v``, where ``Z v`` is
the residual of the design Z. They add ``-h' P^-1 h`` to the quadratic form's matrix, and ``-ell/2``
to the log-likelihood, where ell is the part of ``log det P`` that has no closed form. P and h are
weighted sums of fixed matrices, with weights that depend on theta = (lambda, gamma, rho) and on the
variance ratio phi of any random effects. An exact Newton step takes a dozen or more factorisations
of P. `AdaptiveSurrogate` approximates both terms, and the search corrects it as it goes.

**The quadratic form, by a reduced basis.** b is confined to the span of a few orthonormal vectors
E, which leaves the tiny equations ``E'PE c = E'hv``. At each point that the surrogate is shown, the
exact b and its first derivatives join E. The error in the sum of squares is quadratic in that of b,
so it is then of the fourth order in the distance from such a point.

**The determinant, from a subregion.** ell is nearly a sum of local contributions. So a compact part
of the map, times the number of such parts in the whole, gives a *rough* ell with about the right
curvature. A *correction* makes its value and gradient exact at the latest point, so that a peak of
the surrogate at that point is a peak of the likelihood. The correction is linear in *bounded
coordinates*: those of theta that the model leaves free, and then any ``phi / (1 + phi)``. A term
linear in phi itself, which has no upper limit, could lead the search off to infinity.

The surrogate holds the exact equations (`_exact`) and ell (`_exact_logdet`), E (`_vectors`), the
equations on E (`_reduced`), and the `_rough` ell with its `_multiple`. ``dependence.names`` are the
free ones of theta.

- In a set of equations, `precision` has P's fixed matrices and `right_side` has h's. The latter are
  stored for a sparse basis of Z's columns, and `coefficients` has a row for each basis column.
  ``prior.names`` is ``("phi",)`` for random effects, and otherwise empty. `reads` names the
  parameters that P and h depend on, and ``solve(point, v)`` is ``P^-1 h v``.
- An ell is a `LatentLogDet`. Its `system` is the equations, and its `precision` is P or a part of
  it, with `order` rows. Those of the unit effects come last, from row `first_effect` on.

A *point* holds the parameters by name, as numbers or as jets (numbers with a gradient and Hessian).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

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

_FORWARD_STEP = 1e-7  # for the correction's slopes, in coordinates whose range is about 1


class AdaptiveSurrogate:
    """A form that stands in for the latent values' exact one, best near the points it was shown."""

    def __init__(
        self,
        exact: LatentLogDet,
        dependence: Dependence,
        rough: LatentLogDet,
        multiple: float,
        system: MixedModelEquations | None = None,
    ) -> None:
        """Start with no vectors in the reduced basis, and no correction of the determinant.

        `exact` is the exact ell, and ``multiple * rough`` approximates it. Until the surrogate is
        shown a point, its quadratic form is that of the exact equations, ``exact.system``. A caller
        that already has cheap equations which approximate those, as one from W's spectrum does,
        passes them as `system` to be used instead.
        """
        self._exact_logdet, self._exact = exact, exact.system
        self._dependence = dependence
        self._rough, self._multiple = rough, multiple
        self._correction_intercept = 0.0
        self._correction_slopes = np.zeros(len(dependence.names + self._exact.prior.names))

        # E, and the fixed matrices of P and h projected on it.
        self._vectors = np.zeros((exact.order, 0))
        self._of_precision = np.zeros((len(exact.precision.matrices), 0, 0))
        n_moments, n_columns = len(self._exact.right_side.matrices), len(self._exact.coefficients)
        self._of_right_side = np.zeros((n_moments, 0, n_columns))
        self._reduced = system or self._exact

    def at(self, point: Point) -> FormValue:
        """Return the approximate terms of the quadratic form and log-determinant, at a jet point.

        The search climbs on these in place of the exact ones. The first comes from the reduced
        equations. The second is ``-ell/2``, with the scaled rough ell and its correction in place
        of ell; it omits a constant, which does not move the peak.
        """
        rough = self._rough.at(point.numbers())
        correction = Jet.constant(self._correction_intercept, len(point["gamma"].grad))
        for slope, coordinate in zip(self._correction_slopes, self._bounded(point), strict=True):
            correction += coordinate * slope

        def logdet_jet(precise: bool) -> Jet:
            """Return the approximate ``-ell/2`` with derivatives, for the search's steps.

            `precise` asks for derivatives fit for standard errors. It is ignored, since those never
            come from a surrogate.
            """
            return (self._rough.jet(point, rough, False) * self._multiple + correction) / -2

        logdet = -(self._multiple * rough + correction.value) / 2
        return replace(self._reduced.at(point), logdet=logdet, logdet_jet=logdet_jet)

    def learn_form(self, point: Point, v: np.ndarray, v_slopes: np.ndarray) -> None:
        """Make the quadratic form exact near a point, by adding b and its derivatives there to E.

        `point` is of jets in p variables, `v` gives the generalised least squares residual there,
        and `v_slopes` is v's derivative, with p columns. b moves both with P and h, and with v, so
        its derivative is the sum of two parts.
        """
        exact, numbers = self._exact, point.numbers()
        # b, and its derivative at a fixed v in the parameters that the equations read.
        b, _, b_slopes = exact.fit_with_derivatives(numbers, v)
        at_fixed_v = b_slopes @ jacobian([point[name] for name in exact.reads])  # in the variables
        through_v = exact.solve(numbers, v_slopes)  # P^-1 h dv
        total_slopes = at_fixed_v + through_v
        self._extend_basis(np.column_stack([b, total_slopes]))

    def _extend_basis(self, candidates: np.ndarray) -> None:
        """Add to E what the columns of `candidates` have outside its span, and reduce P and h anew.

        The surrogate then represents those values of b exactly. Each fixed matrix P_j of P becomes
        ``E' P_j E``, and each h_j of h becomes ``E' h_j``. Only the new vectors' rows and columns
        of those are computed, and nothing changes if the candidates are already in the span.
        """
        exact, old = self._exact, self._vectors
        # Make the candidates orthonormal, remove E from them, and make what is left orthonormal.
        new = independent(candidates)
        new -= old @ (old.T @ new)
        eigenvalues, eigenvectors = np.linalg.eigh(new.T @ new)
        is_new = eigenvalues > 1e-13
        new = new @ (eigenvectors[:, is_new] / np.sqrt(eigenvalues[is_new]))
        if not new.size:
            return
        self._vectors = np.hstack([old, new])

        # Border each E'P_j E. P_j is symmetric, so its new rows are its new columns transposed.
        columns = np.array([self._vectors.T @ (term @ new) for term in exact.precision.matrices])
        old_with_new = columns[:, : old.shape[1]]
        old_rows = np.concatenate([self._of_precision, old_with_new], axis=2)
        new_rows = columns.transpose(0, 2, 1)
        self._of_precision = np.concatenate([old_rows, new_rows], axis=1)
        rows = np.array([(term.T @ new).T for term in exact.right_side.matrices])
        self._of_right_side = np.concatenate([self._of_right_side, rows], axis=1)
        self._reduced = MixedModelEquations(
            LinearCombination(list(self._of_precision)),
            LinearCombination(list(self._of_right_side)),
            exact.coefficients,
            exact.moment_weights,
            exact.prior,
        )

    def learn_slope(self, point: Point) -> None:
        """Reset the correction, so that ell and its gradient are exact at a point of numbers.

        The correction is the tangent plane of the rough ell's error. Forward differences give it
        for one exact evaluation per free parameter, far fewer than a Hessian would take.
        """
        here = np.array(self._bounded(point))
        steps = np.where(here > 0.5, -_FORWARD_STEP, _FORWARD_STEP)  # away from the limit at 1
        for i, name in enumerate(self._dependence.names):
            if name != "gamma":  # lambda and rho multiply W
                steps[i] /= self._exact_logdet.radius

        error = self._rough_error(point, self._exact.factor(point).logdet)
        nearby = [self._rough_error(self._from_bounded(here + move)) for move in np.diag(steps)]
        self._correction_slopes = (np.array(nearby) - error) / steps
        self._correction_intercept = error - float(self._correction_slopes @ here)

    def _rough_error(self, point: Point, logdet_p: float | None = None) -> float:
        """Return the exact ell less the scaled rough one, which the correction is fitted to.

        Passing the exact ``log det P`` at this point, if it is known, saves a factorisation.
        """
        return self._exact_logdet.at(point, logdet_p) - self._multiple * self._rough.at(point)

    def _bounded(self, point: Point) -> list[Any]:
        """Return a point's bounded coordinates: the free ones of theta, then any ``phi/(1 + phi)``.

        The correction of the rough ell is linear in these, so it cannot grow without limit in phi.
        """
        free_theta = [point[name] for name in self._dependence.names]
        bounded_phi = [point[name] / (1 + point[name]) for name in self._exact.prior.names]
        return free_theta + bounded_phi

    def _from_bounded(self, coordinates: np.ndarray) -> Point:
        """Return the point with these bounded coordinates: free theta, then any ``phi/(1 + phi)``.

        The correction's slopes are found by small steps in those coordinates, and ell must be
        evaluated at the parameters where each step ends. The model's restriction gives the rest of
        theta.
        """
        free_theta, bounded_phi = np.split(coordinates, [len(self._dependence.names)])
        theta = Parameters((self._dependence,)).at(free_theta)
        phi = bounded_phi / (1 - bounded_phi)  # empty without random effects
        return theta | dict(zip(self._exact.prior.names, phi, strict=True))


def subregion_logdet(
    exact: LatentLogDet, row_units: np.ndarray, matrix: sp.csr_array
) -> tuple[LatentLogDet, float]:
    """Return ell for a compact part of the map, and the multiple of it that approximates `exact`.

    This is the surrogate's rough ell, from the submatrix of P for that part. The part is the units
    nearest to a central one in W (`matrix`), with between an eightieth and a quarter of the rows.

    `row_units` has the unit of each row of P, and -1 for latent time effects, which belong to no
    place and are left out. The rows before ``first_effect`` are then gaps, and the rest are unit
    effects. The multiple is the ratio of the numbers of rows; with fixed effects, of the numbers of
    gaps, since ell is then the log-determinant of a Schur complement over those.
    """
    local = np.flatnonzero(row_units >= 0)
    rows = local[_subregion_rows(row_units[local], matrix)]
    gaps_in_all = int(local.searchsorted(exact.first_effect))
    gaps_in_part = int(rows.searchsorted(exact.first_effect))
    precision = exact.precision.among(rows)
    rough = LatentLogDet(exact.system, precision, gaps_in_part, exact.n_units, exact.radius)
    if exact.has_fixed_effects:
        return rough, gaps_in_all / max(gaps_in_part, 1)
    return rough, len(local) / len(rows)


def _subregion_rows(row_units: np.ndarray, matrix: sp.csr_array) -> np.ndarray:
    """Return the sorted positions of the rows of P whose units lie nearest to one central unit.

    They are the subregion that gives the rough ell. `row_units` has the unit of each gap and unit
    effect; the caller has left out time effects, which have none. Nearness is by steps between
    neighbours in W (`matrix`). The centre is the median unit, by number, of the connected part of
    the map that has the most rows. An eightieth of the rows are taken, or 1,000 if that is more,
    but at most a quarter.
    """
    components = connected_components(matrix, directed=False)[1][row_units]
    in_largest = row_units[components == np.bincount(components).argmax()]
    centre = np.sort(in_largest)[len(in_largest) // 2]
    reached = breadth_first_order(matrix, centre, directed=False, return_predecessors=False)
    rank = len(reached) + np.arange(matrix.shape[0])  # units that are not reached come last
    rank[reached] = np.arange(len(reached))
    size = min(max(len(row_units) // 80, 1000), len(row_units) // 4 + 1)
    return np.sort(np.argsort(rank[row_units], kind="stable")[:size])
