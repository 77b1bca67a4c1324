"""``log det P``, and its derivatives by central differences of exact factorisations."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from stqmle.core.latent.equations import MixedModelEquations
from stqmle.core.parameters import Point
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.jet import Jet, jacobian, values

_SEARCH_STEP, _PRECISE_STEPS = 1e-3, (0.008, 0.016)
_SERVES_SEARCH, _SERVES_INFORMATION = 1e-3, 1e-5  # how far from a stencil, in logits


def _in_terms_of(jet: Jet, inner: list[Jet]) -> Jet:
    """Invert `Jet.of`."""
    back = np.linalg.pinv(jacobian(inner))
    grad = jet.grad @ back
    hess = jet.hess - np.tensordot(grad, [each.hess for each in inner], 1)
    return Jet(jet.value, grad, back.T @ hess @ back)


class LatentLogDet:
    """``log det P``, less that of fixed effects' block or the scale of a prior.

    Parameters
    ----------
    system : MixedModelEquations
        Gives the weights and the prior.
    precision : LinearCombination
        Its P, or a part of that on the diagonal.
    n_gaps : int
        How many of the first rows are gaps or time effects; the rest are unit effects.
    n_units : int
        N.
    radius : float
        A bound on W's eigenvalues.
    logdet : callable, optional
        What to use in place of the log-determinant of `precision`, given the weights.
    size : int, optional
        What that gains when P is multiplied by e.
    """

    def __init__(
        self,
        system: MixedModelEquations,
        precision: LinearCombination,
        n_gaps: int,
        n_units: int,
        radius: float,
        logdet: Callable[[np.ndarray], float] | None = None,
        size: int | None = None,
    ) -> None:
        self.system, self.precision, self.n_gaps = system, precision, n_gaps
        self.n_units, self.radius = n_units, radius
        self.logdet = logdet or (lambda weights: precision.factor(weights).logdet)
        self.size = precision.pattern.shape[0] if size is None else size
        self.fixed = self.size > n_gaps and not system.prior.names

    @cached_property
    def _effects(self) -> LinearCombination:
        return self.precision.among(slice(self.n_gaps, None))

    def at(self, point: Point, whole: float | None = None) -> float:
        """Return it at a point of numbers; `whole` is ``log det P``, if that is known."""
        weights = self.system.weights(point)
        whole = self.logdet(weights) if whole is None else whole
        if self.fixed:
            return whole - self._effects.factor(weights).logdet
        return whole - self.system.prior.phi_logdet(point) * (
            (self.size - self.n_gaps) / self.n_units
        )

    def jet(self, point: Point, centre: float, precise: bool) -> Jet:
        """Differentiate it, given its value."""
        if not precise:
            return self.differences(point, centre, _SEARCH_STEP)
        # Longer steps shed rounding, and extrapolating from two sheds their own error.
        near, far = (self.differences(point, centre, step) for step in _PRECISE_STEPS)
        return (4 * near - far) / 3

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """The maps from P's weights to its mean diagonal, then to its other coordinates."""
        gram = self.precision.gram()
        size = np.sqrt(gram.diagonal())
        scale = np.where(size > 0, size, 1.0)
        roots, axes = np.linalg.eigh(gram / scale / scale[:, None])
        rows = axes[:, roots > 1e-13].T * size / np.sqrt(self.precision.pattern.shape[0])
        mean = np.array([each.diagonal().mean() for each in self.precision.matrices])
        along = np.linalg.lstsq(rows.T, mean, rcond=None)[0]
        return np.vstack([mean, null_space(along[None]).T @ rows])

    def differences(self, point: Point, centre: float, length: float) -> Jet:
        """Differentiate it on one stencil, whose steps have that `length`.

        For random effects without gaps P is a quadratic in W. Apart from its scale it then has
        only two coordinates, and a stencil in those has 6 points in place of 20.
        """
        system = self.system
        if self.n_gaps or self.fixed or not 1 < len(self._coordinates) <= len(point["phi"].grad):
            return self._on_stencil(point, centre, length)
        theta, priors = point.numbers().theta, system.prior.weights(point)
        count = len(system.moment_weights)

        def mix(row: np.ndarray) -> Jet:
            moments = system.moment_weights.jet(theta, row[:count]).of(point.theta)
            return sum((w * x for w, x in zip(priors, row[count:], strict=True)), moments)

        mean, *others = map(mix, self._coordinates)
        shape = [each / mean for each in others]
        _, sizes, axes = np.linalg.svd(jacobian(shape), full_matrices=False)
        if sizes[-1] < max(1e-3 * sizes[0], 1e-9):
            return self._on_stencil(point, centre, length)

        def on_axes(jet: Jet) -> Jet:
            return Jet(jet.value, axes @ jet.grad, axes @ jet.hess @ axes.T)

        scale = (mean / priors[0]).log() * self.size
        found = self._on_stencil(Point({n: on_axes(x) for n, x in point.items()}), centre, length)
        return _in_terms_of(found - on_axes(scale), [*map(on_axes, shape)]).of(shape) + scale

    def _on_stencil(self, point: Point, centre: float, length: float) -> Jet:
        reads = self.system.reads
        jets = [point[name] for name in reads]
        slopes, bends = jacobian(jets), np.array([x.hess for x in jets])

        def either_side(step: np.ndarray) -> tuple[float, float]:
            middle = values(jets) + bends @ step @ step / 2
            ends = (zip(reads, middle + sign * slopes @ step, strict=True) for sign in (1, -1))
            up, down = (self.at(Point(end)) for end in ends)
            return (up - down) / 2, up + down - 2 * centre

        # Theta's variables are scaled to its distance from the boundary. Close to it the function
        # is flat in them and P is ill-conditioned, so those steps are made longer.
        units = np.array([self.radius, 1, self.radius, *[1] * (len(reads) - 3)])
        moving = np.flatnonzero(slopes.any(axis=0))
        lengths = np.full(slopes.shape[1], length)
        lengths[moving] *= np.cbrt(1e-2 / np.linalg.norm(slopes.T[moving] * units, axis=1)).clip(
            1, 20
        )
        steps, (gradient, curvature) = np.diag(lengths), np.zeros((2, len(lengths)))
        for i in moving:
            gradient[i], curvature[i] = either_side(steps[i])
        hessian = np.diag(curvature)
        for i, j in itertools.combinations(moving, 2):
            both = either_side(steps[i] + steps[j])[1]
            hessian[i, j] = hessian[j, i] = (both - curvature[i] - curvature[j]) / 2
        return Jet(centre, gradient / lengths, hessian / np.outer(lengths, lengths))


@dataclass(frozen=True, eq=False)
class _Stencil:
    """Derivatives in the free parameters at `centre`; `back` turns a move from it into logits."""

    centre: np.ndarray
    back: np.ndarray
    grad: np.ndarray
    hess: np.ndarray


class StencilCache:
    """Derivatives of a large `LatentLogDet`: the search's last stencil also gives the information.

    A volume that is only the `small` error of a model allows longer steps, and a wider reach.
    """

    def __init__(self, volume: LatentLogDet, names: tuple[str, ...], small: bool = False) -> None:
        self._volume, self._names = volume, names
        self._cancels = bool(volume.system.prior.names) and not small
        self._reach = np.array([_SERVES_SEARCH, _SERVES_INFORMATION]) * (10 if small else 1)
        self._step = _PRECISE_STEPS[0] if small else _SEARCH_STEP
        self._last: _Stencil | None = None

    def forget(self) -> None:
        """Start afresh, so that a search does not depend on an earlier one."""
        self._last = None

    def jet(self, point: Point, centre: float, precise: bool) -> Jet:
        """Differentiate it, given its value."""
        own, last = [point[name] for name in self._names], self._last
        slopes = jacobian(own)
        sizes = np.linalg.svd(slopes, compute_uv=False)
        # One stencil is too rough at the boundary, and for the information under a prior, where
        # most of this curvature cancels against the quadratic form's.
        if sizes[-1] <= 1e-5 * sizes[0] or (precise and self._cancels):
            return self._volume.jet(point, centre, precise)
        if last is not None:
            move = values(own) - last.centre
            if np.abs(last.back @ move).max() < self._reach[int(precise)]:
                return Jet(centre, last.grad + last.hess @ move, last.hess).of(own)
        jet = self._volume.differences(point, centre, self._step)
        if not precise:
            turned = _in_terms_of(jet, own)
            self._last = _Stencil(values(own), np.linalg.pinv(slopes), turned.grad, turned.hess)
        return jet
