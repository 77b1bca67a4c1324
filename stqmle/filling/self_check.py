"""Measuring the fills on clear cells that are hidden, and calibrating their standard errors.

A stack has T images of N units. A `Trial` hides some clear cells of one image, under the clouds of
another or under its own clouds moved. The image is filled as if those were gaps, with the clearer
images, the *references*, as regressors. A trial for wholly cloudy images hides all of one. Its
`Errors` are those of the fill and of linear interpolation. Every random choice has a fixed seed.

A cell's *ratio* is the size of its error over its standard error. The *scale* is what the standard
errors must be multiplied by for 95% of the ratios to be under 1.96.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import griddata
from scipy.spatial import KDTree, QhullError

from stqmle.filling.in_time import Variogram, spread_over_time
from stqmle.filling.one_image import ImageFill
from stqmle.filling.parallel import Workers
from stqmle.filling.references import References
from stqmle.filling.stack import Stack, Store

_FEWEST_TRIALS, _MOST_TRIALS = 8, 16
_FEW_REFERENCES = 4  # with fewer, the gaps of any one of them matter much
_LEFT_CLEAR = 10
_SCORED_CELLS = 2_000  # the most in one trial, so that trials count about equally
_ENOUGH_CELLS = 100  # to tell where the last 5% of the ratios begin
_SHIFTS = np.array([(i, j) for i in range(3) for j in range(3)][1:]) / 3  # of the map's extent
_NORMAL = stats.norm.isf(0.025)


@dataclass(frozen=True, eq=False)
class Trial:
    """The number of an `image`, and the (N,) mask of its clear cells that are `hidden`."""

    image: int
    hidden: np.ndarray

    def clouded(self, stack: Stack) -> np.ndarray:
        """Return the image as it is to be filled, with NaN also in the hidden cells."""
        return np.where(self.hidden, np.nan, stack.clear_values(self.image))


@dataclass(frozen=True, eq=False)
class Errors:
    """For each scored cell of a trial: the `fill`'s error, its `se`, and the `baseline`'s error."""

    fill: np.ndarray
    se: np.ndarray
    baseline: np.ndarray

    @classmethod
    def of(
        cls, result: ImageFill, line: np.ndarray, truth: np.ndarray, units: np.ndarray
    ) -> Errors:
        """Compare a filled image, and linear interpolation's `line` at some `units`, with truth."""
        se = np.sqrt(result.variance[units])
        return cls(result.mean[units] - truth[units], se, line - truth[units])


def try_clouds(stack: Stack, references: References, workers: Workers) -> list[Errors]:
    """Fill images with more cells hidden, just as their real gaps are filled; return the errors."""
    trials, errors = _plan_trials(stack, references.numbers), []
    jobs = (references.job(trial.image, trial.clouded(stack)) for trial in trials)
    for trial, result in zip(trials, workers.run(jobs, len(trials), "Checking"), strict=True):
        t, scored = trial.image, trial.hidden & _like_gaps(stack)
        units = stack.shuffled[scored[stack.shuffled]][:_SCORED_CELLS]
        if stack.is_single:
            line = _interpolate_in_space(stack, trial.clouded(stack), units)
        else:
            line = _interpolate_in_time(stack.images, stack.times, t, units)
        errors.append(Errors.of(result, line, stack.images[t], units))
    return errors


def try_whole_images(stack: Stack, references: References, variogram: Variogram) -> list[Errors]:
    """Predict each of up to 100 references from the others, and return the errors.

    Only the stack's sample of units is predicted, and scored where it is clear.
    """
    observed = {t: stack.clear_values(t)[stack.sample] for t in range(stack.shape[0])}
    errors = []
    for t in spread_over_time(references.numbers):
        units = np.flatnonzero(~np.isnan(observed[t]) & _like_gaps(stack)[stack.sample])
        result = variogram.predict(t, references.sample_without(t).__getitem__)
        line = _interpolate_in_time(observed, stack.times, t, units)
        errors.append(Errors.of(result, line, observed[t], units))
    return errors


def _like_gaps(stack: Stack) -> np.ndarray:
    """Return the (N,) mask of the units at which a hidden cell is like a real gap, and is scored.

    In a stack, another image must see the unit. One that no image sees has a variance of its own.
    """
    return (stack.times_seen > 1) | stack.is_single


def _plan_trials(stack: Stack, references: np.ndarray) -> list[Trial]:
    """Return up to 16 different trials on the clearer images, the `references`, spread in time.

    The partly cloudy images lend their clouds in proportion to their gaps, so the hidden cells lie
    as deep in cloud as real gaps do. Clouds must hide cells that can be scored, as an image's own
    do not, and leave ten clear ones. If they fail, or the references are few, they are moved;
    and failing that, one end of the image is hidden, with half its clear cells.
    """
    count = int(np.clip(len(references), _FEWEST_TRIALS, _MOST_TRIALS))
    steps = (np.arange(count) + 0.5) / count
    targets = references[(steps * len(references)).astype(int)]
    partly = stack.partly_cloudy
    by_cloud = partly[np.argsort(stack.clear_share[partly], kind="stable")]
    running_gaps = np.cumsum(1 - stack.clear_share[by_cloud])
    donors = by_cloud[running_gaps.searchsorted(steps * running_gaps[-1])]
    donors = np.random.default_rng(0).permutation(donors)  # or cloud would follow the date

    def candidates(j: int, clear: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the (N,) masks to try as the clouds of trial `j`, whose image is `clear`."""
        cloud = np.isnan(stack.clear_values(donors[j]))
        if len(references) >= _FEW_REFERENCES:  # or the donor's own gap there would raise errors
            yield cloud
        yield _moved(cloud, stack.layout.coords, j % len(_SHIFTS))
        yield (2 * clear.cumsum() > clear.sum()) ^ bool(j % 2)

    trials = {}  # by their image and mask, as repeats would pass for more evidence
    for j, t in enumerate(targets.tolist()):
        clear = ~np.isnan(stack.clear_values(t))
        for cloud in candidates(j, clear):
            hidden = clear & cloud
            if (hidden & _like_gaps(stack)).any() and (clear & ~cloud).sum() >= _LEFT_CLEAR:
                trials[t, np.packbits(hidden).tobytes()] = Trial(t, hidden)
                break
    return [*trials.values()]


def _moved(cloud: np.ndarray, coords: np.ndarray | None, shift: int) -> np.ndarray:
    """Return an (N,) mask moved across the map by one of `_SHIFTS`, coming round at its edges.

    Units without N x 2 `coords` have no map, and the mask is moved along their order.
    """
    if coords is None:
        return np.roll(cloud, len(cloud) * (shift + 1) // (len(_SHIFTS) + 1))
    extent = np.ptp(coords, axis=0)
    places = (coords - coords.min(axis=0)) / np.where(extent > 0, extent, 1.0)
    tree = KDTree(places, balanced_tree=False)  # quicker to build
    return cloud[tree.query((places + _SHIFTS[shift]) % 1)[1]]


def _interpolate_in_time(images: Store, times: np.ndarray, t: int, units: np.ndarray) -> np.ndarray:
    """Return some `units` of image `t` on a line between each one's last and next observations.

    `times` has the (T,) time of each of the `images`. Beyond a unit's first or last observation
    that value is repeated, and a unit without any other gets NaN.
    """
    values, weights = np.zeros((2, 2, len(units)))  # before, and after
    for side, numbers in enumerate([range(t - 1, -1, -1), range(t + 1, len(times))]):
        for s in numbers:
            candidates = images[s][units]
            is_new = (weights[side] == 0) & ~np.isnan(candidates)
            values[side, is_new] = candidates[is_new]
            weights[side, is_new] = 1 / abs(times[s] - times[t])
            if weights[side].all():
                break
    total = weights.sum(axis=0)
    return (weights * values).sum(axis=0) / np.where(total > 0, total, np.nan)


def _interpolate_in_space(stack: Stack, image: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return some `units` in the gaps of an (N,) `image`, linearly between the gaps' borders.

    Outside the triangles that join those clear cells, the nearest is taken. The result is NaN if
    the units have no coordinates.
    """
    coords, gaps = stack.layout.coords, np.isnan(image)
    border = ~gaps & (stack.neighbours.mean_of(gaps) > 0)
    if coords is None or not border.any():
        return np.full(len(units), np.nan)
    arguments = coords[border], image[border], coords[units]
    linear = nearest = griddata(*arguments, method="nearest")
    with contextlib.suppress(QhullError):  # the border lies on a line
        linear = griddata(*arguments, method="linear")
    return np.where(np.isnan(linear), nearest, linear)


def _ratios(errors: Errors) -> np.ndarray:
    """Return a trial's ratios. A standard error of 0, as in a constant image, cannot be scaled."""
    return np.abs(errors.fill[errors.se > 0]) / errors.se[errors.se > 0]


def _scale(ratios: Sequence[np.ndarray], enough: int) -> float:
    """Return the scale that some trials' ratios call for; 1 if they are too few, or all zero.

    The errors of one trial go together, so fewer than `enough` trials may widen the intervals, but
    are no ground for narrowing them.
    """
    pooled = np.concatenate([np.zeros(0), *ratios])
    if len(pooled) < _ENOUGH_CELLS:
        return 1.0
    scale = float(np.quantile(pooled, 0.95) / _NORMAL)
    return scale if scale > 0 and len(ratios) >= enough else max(scale, 1.0)


def score(trials: Sequence[Errors], enough: int) -> dict[str, Any]:
    """Return the self-check's row: its counts, errors, the coverage of 95% intervals and the scale.

    The scale makes the pooled coverage 95% by construction. So for `coverage`, each trial is judged
    with the scale of the others. The scale is under 1 only if there are `enough` trials.
    """
    trials = [trial for trial in trials if len(trial.fill)]
    ratios = [_ratios(trial) for trial in trials]
    row: dict[str, Any] = {"trials": len(trials), "cells": 0, "scale": _scale(ratios, enough)}
    if not trials:
        return row
    fill, se, baseline = (
        np.concatenate([getattr(trial, name) for trial in trials])
        for name in ("fill", "se", "baseline")
    )
    covered = [
        np.abs(trial.fill) <= _NORMAL * trial.se * _scale(ratios[:j] + ratios[j + 1 :], enough)
        for j, trial in enumerate(trials)
    ]
    row["cells"] = len(fill)
    row["coverage"] = float(np.concatenate(covered).mean())
    row["coverage_lowest"] = float(min(map(np.mean, covered)))
    row["coverage_unscaled"] = float(np.mean(np.abs(fill) <= _NORMAL * se))
    for suffix, errors in {"": fill, "_linear": baseline}.items():
        row[f"mae{suffix}"] = float(np.abs(errors).mean())
        row[f"rmse{suffix}"] = float(np.sqrt(np.mean(errors**2)))
    return row
