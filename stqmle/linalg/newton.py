"""Newton's method for a smooth function of a few variables, each kept within ``+-EDGE``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stqmle.linalg.jet import Jet

MAX_LOGIT = 16.0
"""The variables are logits, so this stops 1e-7 of the way from the boundary."""

_LONGEST_STEP = 2.0
_SMALL_GAIN = 1e-4  # a promised gain below this is lost in the rounding of a large likelihood


class Candidate(Protocol):
    """The objective at one point."""

    @property
    def height(self) -> float:
        """Its value."""

    @property
    def residual_coef(self) -> np.ndarray:
        """What was profiled out."""

    def profile_jet(self) -> Jet:
        """Return its derivatives."""


@dataclass(frozen=True)
class Ascent:
    """Where a search ended; it is `sharp` if that is a peak, and not a plateau or a failure.

    `residual_coef` is that of the last evaluation, if there was one.
    """

    point: np.ndarray
    value: float
    converged: bool
    iterations: int
    sharp: bool = False
    residual_coef: np.ndarray | None = None


def _step(point: np.ndarray, jet: Jet) -> tuple[np.ndarray, bool]:
    """Return an uphill step, and whether it is the true Newton step of a concave function."""
    moving = np.flatnonzero((np.abs(point) < MAX_LOGIT) | (point * jet.grad < 0))
    step = np.zeros(len(point))
    if not len(moving):
        return step, True
    curvature = -jet.hess[moving[:, None], moving]
    scale = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-14))
    roots, axes = np.linalg.eigh(curvature * scale * scale[:, None])
    along = axes.T @ (scale * jet.grad[moving]) / np.maximum(np.abs(roots), 1e-10)
    step[moving] = scale * (axes @ along)
    longest = np.abs(step).max()
    if longest <= _LONGEST_STEP:
        return step, bool(roots[0] > -1e-8)
    # Shortening all of the step for one flat variable would stall the others.
    clipped = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    scaled = step * _LONGEST_STEP / longest
    gains = [jet.grad @ each + each @ jet.hess @ each / 2 for each in (clipped, scaled)]
    return clipped if gains[0] > gains[1] and jet.grad @ clipped > 0 else scaled, False


def maximise(
    objective: Callable[[np.ndarray], Candidate],
    start: np.ndarray,
    maxiter: int,
    report: Callable[[], None] = lambda: None,
) -> Ascent:
    """Climb from `start`. The objective raises LinAlgError where it cannot be evaluated."""

    def attempt(point: np.ndarray) -> tuple[float, Candidate | None]:
        try:
            candidate = objective(point)
            return candidate.height, candidate
        except np.linalg.LinAlgError:
            return -np.inf, None

    point, last_gain = start.clip(-MAX_LOGIT, MAX_LOGIT), np.inf
    value, current = attempt(point)
    while current is None and np.abs(point).max(initial=0) > 1:  # too near a corner to evaluate
        value, current = attempt(point := point / 2)
    if current is None or not len(point):
        return Ascent(point, value, current is not None, 0)
    for iteration in range(1, maxiter + 1):
        try:
            jet = current.profile_jet()
        except np.linalg.LinAlgError:
            return Ascent(point, value, False, iteration, False, current.residual_coef)
        report()
        step, is_newton = _step(point, jet)
        gain, length = float(jet.grad @ step), np.abs(step).max()
        # Convergence is quadratic, so after a step this short the next would be rounding.
        arrived = is_newton and gain < _SMALL_GAIN and length < 1e-5
        if arrived or gain < 1e-15 or (last_gain * 0.9 < gain < 1e-7 and is_newton):
            end = (point + step).clip(-MAX_LOGIT, MAX_LOGIT) if arrived else point
            return Ascent(end, value, True, iteration, bool(length < 0.1), current.residual_coef)
        last_gain = gain
        for size in 0.5 ** np.arange(25):
            trial = (point + size * step).clip(-MAX_LOGIT, MAX_LOGIT)
            reached, candidate = attempt(trial)
            slack = 10 * _SMALL_GAIN if gain < _SMALL_GAIN else 0.0
            if candidate is not None and reached > value - slack:
                break
        else:
            return Ascent(point, value, False, iteration, False, current.residual_coef)
        # Towards the boundary the gain decays exponentially, and Newton's steps fall short.
        if (
            size == 1
            and reached - value > 0.6 * gain > _SMALL_GAIN
            and length < 0.75 * _LONGEST_STEP
        ):
            further = (point + 2 * step).clip(-MAX_LOGIT, MAX_LOGIT)
            beyond, other = attempt(further)
            if other is not None and beyond > reached:
                trial, reached, candidate = further, beyond, other
        point, value, current = trial, reached, candidate
    return Ascent(point, value, False, maxiter, False, current.residual_coef)
