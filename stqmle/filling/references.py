"""The other images of a stack as one image's regressors.

Fields, towns and slopes recur in every image, each day with another strength. So an image of N
units is regressed on the others. Regressors can have no gaps, which takes two rounds:

1. The clearer images, the *references*, are filled roughly. Their prior mean is the *mean map*:
   each unit's average departure from the level of its image.
2. Each image is then filled by `one_image.fill_image`. Its prior mean is the mean of the *other*
   references, and its regressors are that mean and up to 30 of their departures from it. An image
   is never its own regressor.

Both rounds also have the formula's regressors. A *job* is a function without arguments that fills
one image, on any worker. The stack's *sample* is a fixed random choice of units, on which all
images can be compared in memory.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from stqmle.filling.one_image import ImageFill, Neighbours, Typical, fill_image
from stqmle.filling.parallel import Job, Workers
from stqmle.filling.stack import Stack, new_store

_CLEAR_ENOUGH = 0.3
_NEAREST, _DEPARTURES = 10, 30
_DEPARTURES_VARIANCE = 0.3  # the prior variances of their coefficients add up to this
_REGRESSOR_EFFECT = 5.0  # the prior SD of a regressor's effect over its range, in SDs of the image


def choose_references(stack: Stack) -> np.ndarray:
    """Return the images that are 30% clear; in a cloudier stack, the clearer half of those seen."""
    share = stack.clear_share
    return np.flatnonzero(share >= min(_CLEAR_ENOUGH, np.median(share[share > 0])))


class References:
    """A stack's references after the first round, ready to be regressors in the second.

    Attributes
    ----------
    typical : pair of float or None
        Their median b and sigma2.
    """

    def __init__(
        self, stack: Stack, workers: Workers, withheld: Mapping[int, np.ndarray] | None = None
    ) -> None:
        """Fill the references roughly, and store each less its own mean.

        The self-check gives the (N,) mask of the cells that it hides in some images. They are
        `withheld` from the mean map, through which they would reach the other references.
        """
        self._stack = stack
        self._numbers = numbers = np.zeros(0, int) if stack.is_single else choose_references(stack)
        self._filled = new_store(stack.on_disk)
        self._sum = np.zeros(stack.shape[1])
        self._sampled = np.zeros((len(numbers), len(stack.sample)))
        self.typical: Typical | None = None
        if stack.is_single:
            return
        mean_map = _mean_map(stack, withheld or {}, stack.regressors(numbers[0]))
        jobs = (self._job(t, stack.clear_values(t), mean_map, [], rough=True) for t in numbers)
        estimates = []
        task = "Preparing a check" if withheld else "Preparing"
        for j, result in enumerate(workers.run(jobs, len(numbers), task)):
            filled = (result.mean - result.mean.mean()).astype(np.float32)
            self._filled[numbers[j]] = filled
            self._sum += filled
            self._sampled[j] = filled[stack.sample]
            if result.sigma2 > 0:  # a constant image has no estimates
                estimates.append((result.b, result.sigma2))
        if estimates:
            self.typical = tuple(np.median(estimates, axis=0))

    def job(self, t: int, image: np.ndarray) -> Job:
        """Return the job that fills the (N,) `image`, which is image `t` or part of it."""
        is_other = self._numbers != t
        if not is_other.any():
            return self._job(t, image, None, [])
        total = self._sum if is_other.all() else self._sum - self._filled[t]
        chosen = [self._filled[s] for s in self._choose(t, image)]
        return self._job(t, image, total / np.count_nonzero(is_other), chosen)

    def _job(
        self,
        t: int,
        image: np.ndarray,
        mean: np.ndarray | None,
        others: list[np.ndarray],
        rough: bool = False,
    ) -> Job:
        """Return `_regress_and_fill` for image `t`, with its arguments, to run on a worker."""
        neighbours, regressors = self._stack.neighbours, self._stack.regressors(t)
        arguments = neighbours, image, regressors, mean, others, self.typical
        return partial(_regress_and_fill, *arguments, rough=rough)

    def _choose(self, t: int, image: np.ndarray) -> np.ndarray:
        """Return the references for image `t`: the ten nearest in time, then the most alike.

        Likeness is the correlation with `image` on the clear units of the sample.
        """
        others = np.flatnonzero(self._numbers != t)
        values = image[self._stack.sample]
        clear = ~np.isnan(values)
        likeness = np.zeros(len(others))
        if len(others) > _DEPARTURES and clear.any():
            weight = clear / np.count_nonzero(clear)
            centred = np.where(clear, values - values[clear].mean(), 0.0)
            squares = np.einsum("ij,ij,j->i", self._sampled, self._sampled, weight)
            variance = squares - (self._sampled @ weight) ** 2
            likeness = (self._sampled @ centred / np.sqrt(variance.clip(1e-300)))[others]
        times = self._stack.times
        distance = np.abs(times[self._numbers[others]] - times[t])
        likeness[np.argsort(distance, kind="stable")[:_NEAREST]] = np.inf
        return self._numbers[others[np.argsort(-likeness, kind="stable")[:_DEPARTURES]]]

    def variance_of_unseen(self) -> np.ndarray:
        """Return the (N,) variance of the references' mean at the units that are never seen.

        There all references are interpolated alike, so no regression on them can know this error.
        It is found by filling those units from the others, for which it is zero.
        """
        seen = self._stack.times_seen > 0
        if seen.all() or self._stack.is_single:
            return np.zeros(len(seen))
        mean = np.where(seen, self._sum / len(self._numbers), np.nan)
        regressors = self._stack.regressors(self._numbers[0])
        return _regress_and_fill(self._stack.neighbours, mean, regressors).variance


def _mean_map(
    stack: Stack, withheld: Mapping[int, np.ndarray], regressors: np.ndarray
) -> np.ndarray:
    """Return each unit's mean departure from its image's mean, without the cells `withheld`.

    A unit without any is filled from its neighbours and the N x k `regressors`.
    """
    n_images, n_units = stack.shape
    total, count = np.zeros(n_units), np.zeros(n_units)
    for t in range(n_images):
        image = stack.clear_values(t)
        clear = ~(np.isnan(image) | withheld.get(t, False))
        if clear.any():
            total[clear] += image[clear] - image[clear].mean()
            count += clear
    mean = total / np.where(count > 0, count, np.nan)
    return _regress_and_fill(stack.neighbours, mean, regressors, rough=True).mean


def _regress_and_fill(
    neighbours: Neighbours,
    image: np.ndarray,
    regressors: np.ndarray,
    mean: np.ndarray | None = None,
    others: Sequence[np.ndarray] = (),
    typical: Typical | None = None,
    rough: bool = False,
) -> ImageFill:
    """Return `fill_image` of an (N,) `image`, with each regressor scaled by its prior SD.

    The coefficient of the references' `mean` has the prior N(1, 1), and that of the departure of
    each of K `others` from it N(0, 0.3 / K). The formula's N x k `regressors` have ranges of 1.
    Their prior is weak: it matters only where the clear cells cannot tell their effects apart.
    """
    prior_mean = 0.0 if mean is None else mean
    formula_columns = _REGRESSOR_EFFECT * np.nanstd(image - prior_mean) * regressors.T
    departures = (np.sqrt(_DEPARTURES_VARIANCE / len(others)) * (each - mean) for each in others)
    columns = itertools.chain(formula_columns, [] if mean is None else [mean], departures)
    return fill_image(neighbours, image, columns, prior_mean, typical, rough=rough)
