"""Newton's method with a line search, to maximise a smooth function of a few variables.

The function is the profile log-likelihood. Its variables are logits of the dependence parameters'
places in the stationary region, so the only constraint is that each stays within ``+-MAX_LOGIT``.
The `objective` takes a point and returns a `Candidate`: its `height` (the value), the regression
coefficients that were profiled out (`residual_coef`), and on request a `Jet` with the exact
gradient `grad` and Hessian `hess`. It raises LinAlgError where it cannot be evaluated.

`maximise` returns an `Ascent`: the last point and its value, whether the climb converged, its
iterations, whether it ended at a `sharp` peak and not on a plateau, and the last `residual_coef`.

The *gain* of a step is the gradient times the step: twice the rise that a quadratic model promises
for Newton's own step. Being in units of log-likelihood, it can be held to absolute thresholds.
"""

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
        """The value of the objective at this point."""

    @property
    def residual_coef(self) -> np.ndarray:
        """The regression coefficients that were profiled out there, to hand on to the caller."""

    def profile_jet(self) -> Jet:
        """Return the objective with its gradient and Hessian, which cost more than `height`."""


Objective = Callable[[np.ndarray], Candidate]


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
    """Return an uphill step, and whether it is the true Newton step of a concave function.

    Only such a step can show convergence. It is ``inv(-H) g`` for the gradient g and the Hessian H,
    with three safeguards. A variable at its limit stays there unless g points inwards. The
    eigenvalues of -H, scaled to a unit diagonal, are replaced by their absolute values, so that the
    step climbs even near a saddle. And no variable moves further than `_LONGEST_STEP`: a longer
    step is clipped or scaled down, whichever the quadratic model prefers.
    """
    moving = np.flatnonzero((np.abs(point) < MAX_LOGIT) | (point * jet.grad < 0))
    step = np.zeros(len(point))
    if not len(moving):
        return step, True
    curvature = -jet.hess[moving[:, None], moving]
    scale = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-14))
    values, axes = np.linalg.eigh(curvature * scale * scale[:, None])
    along_axes = axes.T @ (scale * jet.grad[moving]) / np.maximum(np.abs(values), 1e-10)
    step[moving] = scale * (axes @ along_axes)
    longest = np.abs(step).max()
    if longest <= _LONGEST_STEP:
        return step, bool(values[0] > -1e-8)
    # Shortening all of the step for one flat variable would stall the others.
    clipped = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    scaled = step * _LONGEST_STEP / longest
    rises = [jet.grad @ each + each @ jet.hess @ each / 2 for each in (clipped, scaled)]
    clipping_is_better = rises[0] > rises[1] and jet.grad @ clipped > 0
    return (clipped if clipping_is_better else scaled), False


def _within_limits(point: np.ndarray) -> np.ndarray:
    """Return the nearest point within ``+-MAX_LOGIT``, to stay clear of the region's boundary."""
    return point.clip(-MAX_LOGIT, MAX_LOGIT)


def _evaluate(objective: Objective, point: np.ndarray) -> tuple[float, Candidate | None]:
    """Return the objective's value and candidate at a point; -inf and None if it fails there.

    A point that cannot be evaluated then merely loses the comparison, and the search goes on.
    """
    try:
        candidate = objective(point)
        return candidate.height, candidate
    except np.linalg.LinAlgError:
        return -np.inf, None


def _line_search(
    objective: Objective, point: np.ndarray, value: float, step: np.ndarray, gain: float
) -> tuple[np.ndarray, float, Candidate] | None:
    """Return the next point along `step`, its value and its candidate; None if none is higher.

    The step is halved until the objective rises above `value`. If its `gain` is too small to show
    through the rounding of the values, the derivatives are trusted and a slight fall is accepted.
    If the whole step rises by more than a quadratic would, twice the step is tried as well.
    """
    slack = 10 * _SMALL_GAIN if gain < _SMALL_GAIN else 0.0
    for size in 0.5 ** np.arange(25):
        trial = _within_limits(point + size * step)
        reached, candidate = _evaluate(objective, trial)
        if candidate is not None and reached > value - slack:
            break
    else:
        return None
    # Towards the boundary the gain decays exponentially, and Newton's steps fall short. That shows
    # as a rise of well over half of the gain, where a quadratic would give exactly half.
    rise = reached - value
    threshold = 0.6 * gain
    fell_short = size == 1 and rise > threshold and threshold > _SMALL_GAIN
    # A step that is already near the longest allowed is not doubled.
    if fell_short and np.abs(step).max() < 0.75 * _LONGEST_STEP:
        further = _within_limits(point + 2 * step)
        beyond, other = _evaluate(objective, further)
        if other is not None and beyond > reached:
            return further, beyond, other
    return trial, reached, candidate


def maximise(
    objective: Objective,
    start: np.ndarray,
    maxiter: int,
    report: Callable[[], None] = lambda: None,
) -> Ascent:
    """Climb from `start` to a local maximum, in at most `maxiter` steps; call `report` at each.

    A start that cannot be evaluated is first drawn towards zero. The climb has converged when
    Newton's step is tiny, when there is no gain, or when a tiny gain has stopped shrinking, as on a
    plateau or at the level of rounding; and at once if there are no variables. It has failed if the
    derivatives cannot be computed, if no point along the step is higher, or if the steps run out.
    """
    point = _within_limits(start)
    value, current = _evaluate(objective, point)
    while current is None and np.abs(point).max(initial=0) > 1:  # too near a corner to evaluate
        point = point / 2
        value, current = _evaluate(objective, point)
    if current is None or not len(point):
        return Ascent(point, value, current is not None, 0)
    last_gain = np.inf
    for iteration in range(1, maxiter + 1):
        try:
            jet = current.profile_jet()
        except np.linalg.LinAlgError:
            return Ascent(point, value, False, iteration, False, current.residual_coef)
        report()
        step, is_newton = _step(point, jet)
        gain = float(jet.grad @ step)
        length = np.abs(step).max()
        # Convergence is quadratic, so after a step this short the next would be rounding.
        arrived = is_newton and gain < _SMALL_GAIN and length < 1e-5
        stalled = gain < 1e-15 or (is_newton and 0.9 * last_gain < gain < 1e-7)
        if arrived or stalled:
            end = _within_limits(point + step) if arrived else point
            sharp = bool(length < 0.1)  # on a plateau the step stays long, though it gains nothing
            return Ascent(end, value, True, iteration, sharp, current.residual_coef)
        last_gain = gain
        higher = _line_search(objective, point, value, step, gain)
        if higher is None:
            return Ascent(point, value, False, iteration, False, current.residual_coef)
        point, value, current = higher
    return Ascent(point, value, False, maxiter, False, current.residual_coef)
