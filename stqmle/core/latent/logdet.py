"""The latent values' part of the log-determinant, and its derivatives by finite differences.

Gap values and effects have the sparse precision P, with the rows of the unit effects last. P is a
weighted sum of fixed matrices, and the *weights* depend on theta = (lambda, gamma, rho) and, for
random effects, on their variance ratio phi. Integrating the latent values out takes half of
``log det P`` from the log-likelihood. Call ell the part of that which has no closed form:

- With gaps alone, ``ell = log det P``.
- With fixed unit effects, the determinant of their own block of P is already in the likelihood of
  the within-unit contrasts. So ``ell = log det P - log det P_effects``, the log-determinant of the
  Schur complement, which stays smooth at the boundary, where the effects' block is singular.
- With random effects for N units, ``ell = log det P + N log phi``, which is finite at phi = 0.

A value of ell costs a sparse factorisation (two with fixed effects). Its exact derivatives would
need P's inverse, so they come from central differences. The points at which ell is evaluated for
that are a *stencil*; in m variables it has ``m (m + 1)`` points around its centre.

A smaller stencil may do if P holds only random effects. Its fixed matrices may then span a space of
few dimensions, r, so that r linear functions of the weights, its *coordinates*, determine P. The
first is its mean diagonal d, the *scale*. The other r - 1, each divided by d, are its *shape*. For
a P of order n, ``log det P = n log d + log det(P / d)``, so only the shape needs differences.

A `Jet` is a number with its gradient and Hessian, and a *point* holds the parameters by name, as
numbers or as jets. The jets' *variables* are the caller's: the search's *logits*, which stretch the
parameters' bounded region over the whole real line, or axes that are scaled like them. Derivatives
are returned in those same variables. ``g.of(inner)`` is the chain rule, and `_in_terms_of` undoes
it. *Precise* derivatives are for the information matrix, and the others need only be good enough
for a Newton step.

A `LatentLogDet` is usually the exact ell. It can also be a cheap approximation that steers the
search: ell for the rows of P in a small part of the map, or from a quadrature over W's eigenvalues.
Or it is that quadrature's *error*, the exact ell less the approximate one. It holds:

- `precision`, the fixed matrices. Their sum has that `order`, the unit effects begin at its row
  `first_effect`, and `of_weights` takes the weights to its log-determinant.
- `system`, the equations for the latent values, which give the weights at a point. Some are the
  `moment_weights`, quadratic in theta, and the others belong to the `prior`, whose `names` are
  ``("phi",)`` for random effects and otherwise empty. ``system.reads`` is theta's names and those.
- `n_units`, the whole panel's N, and `radius`, a bound on the size of W's eigenvalues.

`StencilCache` lets nearby points share a stencil, which for a large P is most of the cost of a fit.
It holds a `LatentLogDet` as `_logdet`, and the `_names` of the free parameters. It keeps the
`_latest` stencil's derivatives in those parameters, and the `_centre` at which they were taken.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from stqmle.core.latent.equations import MixedModelEquations
from stqmle.core.parameters import Point
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.jet import Jet, jacobian, values

SEARCH_STEP = 1e-3
"""A stencil's step, in logits, where its derivatives need not be precise."""

_PRECISE_STEPS = (0.008, 0.016)  # in logits too

# How far from its centre, in logits, a stencil still serves.
_REUSE_IN_SEARCH = 1e-3
_REUSE_FOR_INFORMATION = 1e-5


class LatentLogDet:
    """ell, as a function of the parameters; or a cheap approximation of it, or that one's error.

    Parameters
    ----------
    system : MixedModelEquations
        Gives the weights and the prior.
    precision : LinearCombination
        The system's P, a principal submatrix of it, or an approximation with the same weights.
    first_effect : int
        The row of `precision` where the unit effects begin.
    n_units : int
        N.
    radius : float
        A bound on the size of W's eigenvalues.
    of_weights : callable, optional
        Given the weights, returns what to use in place of the log-determinant of `precision`.
    order : int, optional
        The n for which multiplying the weights by c adds ``n log c`` to `of_weights`. By default,
        the order of `precision`.
    always_precise : bool
        Whether a value is so cheap that the search too gets precise derivatives.
    """

    def __init__(
        self,
        system: MixedModelEquations,
        precision: LinearCombination,
        first_effect: int,
        n_units: int,
        radius: float,
        *,
        of_weights: Callable[[np.ndarray], float] | None = None,
        order: int | None = None,
        always_precise: bool = False,
    ) -> None:
        """Set up ell for the matrix `precision`, whose unit effects begin at row `first_effect`.

        By default its log-determinant comes from a factorisation. An approximation passes its own
        function `of_weights`, and the `order` of the matrix that this stands for. If that is so
        cheap that the search too can have precise derivatives, it is `always_precise`. Unit effects
        are fixed if the prior has no parameter.
        """
        self.system, self.precision = system, precision
        self.first_effect, self.n_units, self.radius = first_effect, n_units, radius
        self.of_weights = of_weights or (lambda weights: precision.factor(weights).logdet)
        self.order = precision.pattern.shape[0] if order is None else order
        self.has_fixed_effects = self.order > first_effect and not system.prior.names
        self._always_precise = always_precise

    @cached_property
    def _effects_block(self) -> LinearCombination:
        """``P_effects``, the unit effects' own block of P, as a weighted sum of fixed matrices.

        If the effects are fixed, its log-determinant is subtracted to give ell.
        """
        return self.precision.among(slice(self.first_effect, None))

    def at(self, point: Point, logdet_p: float | None = None) -> float:
        """Return ell at a point of numbers. Passing ``log det P``, if known, saves a factorisation.

        The prior's `phi_logdet` is ``-N log phi`` for random effects, and otherwise zero. An
        approximation from a part of the map has only n of the N effects, and so gets ``n log phi``.
        """
        weights = self.system.weights(point)
        if logdet_p is None:
            logdet_p = self.of_weights(weights)
        if self.has_fixed_effects:
            return logdet_p - self._effects_block.factor(weights).logdet
        share_of_units = (self.order - self.first_effect) / self.n_units
        return logdet_p - self.system.prior.phi_logdet(point) * share_of_units

    def jet(self, point: Point, value: float, precise: bool) -> Jet:
        """Return ell with its gradient and Hessian at a point of jets, where it has that `value`.

        The search gets one stencil of short steps, unless ell is so cheap as to be always precise.
        `precise` derivatives take two stencils of longer steps, which rounding harms less. One step
        is twice the other, so Richardson's extrapolation cancels the error in the step's square.
        """
        if not (precise or self._always_precise):
            return self.differences(point, value, SEARCH_STEP)
        near, far = (self.differences(point, value, step) for step in _PRECISE_STEPS)
        return (4 * near - far) / 3

    def differences(self, point: Point, value: float, step: float) -> Jet:
        """Return ell's jet from one stencil with that `step`, given its `value` at the centre.

        This chooses the stencil with fewer factorisations. The usual one is in all the point's
        variables. If P holds only random effects, and its shape has at least one coordinate but
        fewer than there are variables, the smaller stencil in the shape is tried first. That gives
        None if the variables cannot move the shape in every direction; the usual one is then taken.
        """
        only_random_effects = not (self.first_effect or self.has_fixed_effects)
        if only_random_effects and 1 < len(self._coordinates) <= len(point["phi"].grad):
            jet = self._differences_in_shape(point, value, step)
            if jet is not None:
                return jet
        return self._central_differences(point, value, step)

    def _central_differences(self, point: Point, value: float, step: float) -> Jet:
        """Return ell's gradient and Hessian in the point's variables, by central differences.

        `value` is ell at the point itself. It is evaluated a step either way along each of the m
        variables that move P, which gives the gradient and the Hessian's diagonal, and either way
        along each pair of them together, which gives the rest: ``m (m + 1)`` evaluations. Other
        variables, such as that of a spatial lag, cost nothing and get zeros.

        A variable's step is usually `step`. Near the region's boundary a logit hardly moves the
        parameters, and so short a step would measure only rounding. `_step_multiples` then makes it
        up to 20 times as long: the less the variable moves them, the longer.
        """
        names = self.system.reads
        parameters = [point[name] for name in names]
        slopes = jacobian(parameters)
        curvatures = np.array([parameter.hess for parameter in parameters])

        def differences_along(move: np.ndarray) -> tuple[float, float]:
            """Return ell's first and second central differences over a `move` of the variables.

            Divided by the step and its square, they estimate ell's derivatives in that direction.
            The parameters at either end come from their own second-order expansions in the
            variables, with the first derivatives `slopes` and the second `curvatures`.
            """
            middle = values(parameters) + curvatures @ move @ move / 2
            up = self.at(Point(zip(names, middle + slopes @ move, strict=True)))
            down = self.at(Point(zip(names, middle - slopes @ move, strict=True)))
            return (up - down) / 2, up + down - 2 * value

        moving = np.flatnonzero(slopes.any(axis=0))
        steps = np.full(slopes.shape[1], step)
        steps[moving] *= self._step_multiples(slopes[:, moving])
        moves = np.diag(steps)

        first, second = np.zeros(len(steps)), np.zeros(len(steps))
        for i in moving:
            first[i], second[i] = differences_along(moves[i])
        hessian = np.diag(second)
        for i, j in itertools.combinations(moving, 2):
            _, along_both = differences_along(moves[i] + moves[j])
            hessian[i, j] = hessian[j, i] = (along_both - second[i] - second[j]) / 2
        return Jet(value, first / steps, hessian / np.outer(steps, steps))

    def _step_multiples(self, slopes: np.ndarray) -> np.ndarray:
        """Return how many times longer than usual, from 1 to 20, each variable's step should be.

        `slopes` has the derivatives of theta and any phi (rows) in the variables (columns). Near
        the boundary a logit hardly moves theta, so ell is flat in it, while P is ill-conditioned.
        The usual step would then measure only rounding. A variable's *speed* is the length of its
        column, and below a speed of 0.01 its step grows as the inverse cube root of that.
        """
        sizes = np.ones(len(slopes))
        sizes[[0, 2]] = self.radius  # the rows of lambda and rho, which multiply W
        speeds = np.linalg.norm(slopes.T * sizes, axis=1)
        return np.cbrt(1e-2 / speeds).clip(1, 20)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """The matrix that takes P's weights to r coordinates, which determine P without redundancy.

        r is the dimension of the span of P's fixed matrices: at most 3 if all are quadratics in
        one W. If r is small, a stencil in these coordinates needs fewer factorisations than
        one in the parameters. The first is the mean of P's diagonal, which measures its scale.
        """
        # Scale each fixed matrix to norm 1, which multiplies its weight by its norm. A combination
        # of the scaled matrices is zero along the null space of their inner products, so the other
        # eigenvectors, applied to the multiplied weights, give r coordinates.
        gram = self.precision.gram()
        norms = np.sqrt(gram.diagonal())
        divisors = np.where(norms > 0, norms, 1.0)
        eigenvalues, eigenvectors = np.linalg.eigh(gram / divisors / divisors[:, None])
        to_span = eigenvectors[:, eigenvalues > 1e-13].T * norms
        # A norm over the root of P's order is the size of a typical row, like the mean diagonal.
        to_span = to_span / np.sqrt(self.precision.pattern.shape[0])
        # The mean diagonal is one combination of those r coordinates. Complete it with r - 1 more.
        to_mean = np.array([matrix.diagonal().mean() for matrix in self.precision.matrices])
        combination = np.linalg.lstsq(to_span.T, to_mean, rcond=None)[0]
        return np.vstack([to_mean, null_space(combination[None]).T @ to_span])

    def _differences_in_shape(self, point: Point, value: float, step: float) -> Jet | None:
        """Return ell's jet from a stencil in P's shape alone, if P holds only random effects.

        With P's order n and its scale d, ``ell = n log(phi d) + g(shape)``, and only g needs
        differences. Where P is a quadratic in W the shape has two coordinates, and the stencil has
        6 points in place of 20. `value` is ell at the point, and `step` the stencil's step.

        Return None if the variables cannot move the shape in every direction, as g's derivatives
        could not then be recovered.
        """
        moment_weights, theta = self.system.moment_weights, point.numbers().theta
        prior_weights = self.system.prior.weights(point)
        n_moments = len(moment_weights)
        # 1. Get P's coordinates as jets in the point's variables. Each is a row of `_coordinates`
        # times the weights; `moment_weights.jet` gives the moments' part of that sum, in theta.
        coordinates = []
        for row in self._coordinates:
            coordinate = moment_weights.jet(theta, row[:n_moments]).of(point.theta)
            for weight, multiple in zip(prior_weights, row[n_moments:], strict=True):
                coordinate = coordinate + weight * multiple
            coordinates.append(coordinate)
        mean_diagonal = coordinates[0]
        shape = [coordinate / mean_diagonal for coordinate in coordinates[1:]]

        # 2. Find the `axes`: the orthonormal directions of the variables that change the shape.
        _, singular_values, axes = np.linalg.svd(jacobian(shape), full_matrices=False)
        if singular_values[-1] < max(1e-3 * singular_values[0], 1e-9):
            return None

        def on_axes(jet: Jet) -> Jet:
            """Return a jet's derivatives along only the rows of `axes`, as new variables.

            Those are the few directions that change P's shape (its ratios of entries, as against
            its scale). A stencil along them alone takes fewer factorisations.
            """
            return Jet(jet.value, axes @ jet.grad, axes @ jet.hess @ axes.T)

        # 3. Difference ell along those axes, and take off n log(phi d) to leave g.
        of_scale = (mean_diagonal / prior_weights[0]).log() * self.order  # that weight is 1 / phi
        restricted = Point({name: on_axes(jet) for name, jet in point.items()})
        g_on_axes = self._central_differences(restricted, value, step) - on_axes(of_scale)
        # 4. Undo the chain rule to get g's derivatives in the shape, and redo it for all variables.
        g = _in_terms_of(g_on_axes, [on_axes(coordinate) for coordinate in shape])
        return g.of(shape) + of_scale


class StencilCache:
    """The derivatives of a costly `LatentLogDet`, from the latest stencil while that is near.

    The last steps of a search are tiny, so they and the information matrix can share one stencil.
    """

    def __init__(
        self, logdet: LatentLogDet, names: tuple[str, ...], *, is_small: bool = False
    ) -> None:
        """Start without a stencil, for a `logdet` that depends on the free parameters `names`.

        `is_small` says that `logdet` is not ell but the quadrature's error. Its differences then
        need little relative accuracy. So its stencil takes longer steps than the search's usual
        ones, and is reused up to ten times as far from its centre (`_reuse_multiple`).

        `_serves_information` says whether one stencil is accurate enough for the information
        matrix. It is for that small error, and for ell itself if there are no random effects.
        """
        self._logdet, self._names = logdet, names
        self._step = _PRECISE_STEPS[0] if is_small else SEARCH_STEP
        self._reuse_multiple = 10 if is_small else 1
        # With random effects most of ell's curvature cancels against the quadratic form's.
        self._serves_information = is_small or not logdet.system.prior.names

        self._latest: Jet | None = None  # its derivatives are in the free parameters
        self._centre = np.zeros(0)  # the free parameters where it was taken
        self._to_logits = np.zeros((0, 0))  # turns a move from there into logits

    def forget(self) -> None:
        """Drop the latest stencil, so that a new search does not depend on an earlier one."""
        self._latest = None

    def jet(self, point: Point, value: float, precise: bool) -> Jet:
        """Return the `_logdet` with its derivatives at a point of jets, given its `value` there.

        Close to the latest stencil, that one's Hessian is reused and its gradient is extrapolated
        with it, at no cost. "Close" is within 0.001 in each logit, or 0.00001 for `precise`
        derivatives; `_reuse_multiple` makes that ten times as far if `_logdet` is only the
        quadrature's error. Elsewhere a new stencil is taken. It is kept for later calls, unless it
        was for `precise` derivatives.

        In two cases one stencil is not accurate enough, and `_logdet` is asked directly. One is the
        region's boundary, where some direction of the variables no longer moves the parameters. The
        other is a call for `precise` derivatives when `_serves_information` is false. It is false
        for the exact ell with random effects, most of whose curvature cancels in the information.
        """
        free = [point[name] for name in self._names]
        slopes = jacobian(free)
        singular_values = np.linalg.svd(slopes, compute_uv=False)
        on_boundary = singular_values[-1] <= 1e-5 * singular_values[0]
        if on_boundary or (precise and not self._serves_information):
            return self._logdet.jet(point, value, precise)

        latest = self._latest
        if latest is not None:
            move = values(free) - self._centre
            limit = _REUSE_FOR_INFORMATION if precise else _REUSE_IN_SEARCH
            if np.abs(self._to_logits @ move).max() < limit * self._reuse_multiple:
                return Jet(value, latest.grad + latest.hess @ move, latest.hess).of(free)

        jet = self._logdet.differences(point, value, self._step)
        if not precise:
            self._latest = _in_terms_of(jet, free)
            self._centre = values(free)
            self._to_logits = np.linalg.pinv(slopes)
        return jet


def _in_terms_of(jet: Jet, inner: list[Jet]) -> Jet:
    """Return the derivatives of g in its own arguments, given the `jet` of ``g(inner(x))`` in x.

    This undoes the chain rule. With J the Jacobian of `inner`, g's gradient is the jet's times
    ``J^+``, and its Hessian is ``J^+' (H - sum_i g_i H_i) J^+``, where H and H_i are the Hessians
    of `jet` and of ``inner[i]``. A stencil's result can then be used with other variables than x.
    """
    inverse = np.linalg.pinv(jacobian(inner))
    gradient = jet.grad @ inverse
    hessian = jet.hess - np.tensordot(gradient, [argument.hess for argument in inner], 1)
    return Jet(jet.value, gradient, inverse.T @ hessian @ inverse)
