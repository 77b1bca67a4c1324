"""The other images of a stack as one image's regressors.

Fields, towns and slopes recur in every image, each day with another strength. So an image of N
units is regressed on the others. Regressors can have no gaps, which takes two rounds:

1. The clearer images, the *references*, are filled roughly. Their prior mean is the *mean map*:
   each unit's average *anomaly*, which is its value less the mean of its image.
2. Each image is then filled by `one_image.fill_image`. Its prior mean is the mean of the *other*
   references, and its regressors are that mean and up to 30 of their departures from it.

An image must never be its own regressor, yet through the mean map it is in the other references'
gaps. So those are given a *correction*: the mean map without that image, less the whole mean map.
A trace of the image stays in their kriged residuals, with a weight of one over their number.

Both rounds also have the formula's regressors. A *job* is a function without arguments that fills
one image, on any worker. The stack's *sample* is a fixed random choice of units, on which all
images can be compared in memory.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stqmle.filling.one_image import ImageFill, Neighbours, Typical, fill_image
from stqmle.filling.parallel import Job, Workers
from stqmle.filling.stack import Stack, new_store

_CLEAR_ENOUGH = 0.3
_NEAREST, _DEPARTURES = 10, 30
_DEPARTURES_VARIANCE = 0.3  # the prior variances of their coefficients add up to this
_REGRESSOR_EFFECT = 5.0  # the prior SD of a regressor's effect over its range, in SDs of the image


class References:
    """A stack's references after the first round, ready to be regressors in the second.

    Attributes
    ----------
    numbers : ndarray
        The images that are 30% clear; in a cloudier stack, the clearer half of those with any
        clear cell.
    """

    def __init__(self, stack: Stack, workers: Workers) -> None:
        """Fill the references roughly, and store each one's gaps, mean and anomalies.

        A single image has no use for that, and is spared it.
        """
        share, n_units = stack.clear_share, stack.shape[1]
        clearer_half = np.quantile(share[share > 0], 0.5, method="lower")
        self.numbers = np.flatnonzero(share >= min(_CLEAR_ENOUGH, clearer_half))
        self._stack = stack
        self._typical: Typical | None = None
        if stack.is_single:
            return
        self._total = np.zeros(n_units)
        for t in np.flatnonzero(share).tolist():
            self._total += np.nan_to_num(self._anomalies(t))
        self._mean_map = self._map(1)
        self._twice_seen_map = self._map(2) if (stack.times_seen == 1).any() else self._mean_map

        self._filled, self._gaps = new_store(stack.on_disk), new_store(stack.on_disk)
        self._sum, self._n_gaps = np.zeros((2, n_units))  # over the references
        self._levels: dict[int, float] = {}
        sampled, sampled_gaps, estimates = [], [], []
        numbers = self.numbers.tolist()
        jobs = (self._job(t, stack.clear_values(t), self._mean_map, rough=True) for t in numbers)
        for t, result in zip(numbers, workers.run(jobs, len(numbers), "Preparing"), strict=True):
            self._levels[t] = result.mean.mean()
            self._filled[t] = filled = (result.mean - self._levels[t]).astype(np.float32)
            self._gaps[t] = gaps = np.isnan(stack.clear_values(t))
            self._sum += filled
            self._n_gaps += gaps
            sampled.append(filled[stack.sample])
            sampled_gaps.append(gaps[stack.sample])
            if result.sigma2 > 0:  # a constant image has no estimates
                estimates.append((result.b, result.sigma2))
        self._sampled, self._sampled_gaps = np.array(sampled, float), np.array(sampled_gaps)
        if estimates:
            self._typical = tuple(np.median(estimates, axis=0))

    def _anomalies(self, t: int) -> np.ndarray:
        """Return the (N,) anomalies of an image `t` with clear cells; NaN at its others."""
        image = self._stack.clear_values(t)
        return image - np.nanmean(image)

    def _map(self, least: int) -> np.ndarray:
        """Return the (N,) mean anomaly of units that `least` images see, with the others filled."""
        count = self._stack.times_seen
        if not (count >= least).any():
            return np.zeros(len(count))
        mean = self._total / np.where(count >= least, count, np.nan)
        return self._job(self.numbers[0], mean, rough=True)().mean

    def _correction(self, t: int) -> np.ndarray:
        """Return the (N,) change in the mean map if image `t` is left out of it.

        A unit that only this image sees is interpolated from those that are seen twice.
        """
        anomalies, n_others = self._anomalies(t), self._stack.times_seen - 1
        without = (self._total - anomalies) / n_others.clip(1)
        without = np.where(n_others > 0, without, self._twice_seen_map)
        return np.where(np.isnan(anomalies), 0.0, without - self._mean_map)

    def image(self, s: int) -> np.ndarray:
        """Return the (N,) reference `s` with its gaps filled, for a wholly cloudy image to use."""
        return self._filled[s].astype(float) + self._levels[s]

    def sample_without(self, t: int) -> dict[int, np.ndarray]:
        """Return each other reference on the sample, with its gaps corrected for image `t`."""
        rows = self._sampled + self._sampled_gaps * self._correction(t)[self._stack.sample]
        pairs = zip(self.numbers.tolist(), rows, strict=True)
        return {s: row + self._levels[s] for s, row in pairs if s != t}

    def job(self, t: int, image: np.ndarray) -> Job:
        """Return the job that fills the (N,) `image`, which is image `t` or part of it."""
        if self._stack.is_single:
            return self._job(t, image)
        # Where no other image sees, the regressors are interpolated, and fit far worse than they do
        # in the gaps. Such cells are left out of the fit, unless they are most of the clear ones.
        shared = np.where(self._stack.times_seen > 1, image, np.nan)
        if 2 * np.count_nonzero(~np.isnan(shared)) > np.count_nonzero(~np.isnan(image)):
            image = shared
        correction, chosen = self._correction(t), self._choose(t, image)
        total = self._sum - self._filled[t] if t in self._levels else self._sum
        mean = (total + self._n_gaps * correction) / np.count_nonzero(self.numbers != t)
        filled, gaps = [self._filled[s] for s in chosen], [self._gaps[s] for s in chosen]
        return self._job(t, image, mean, _Others(mean, filled, gaps, correction))

    def _job(
        self,
        t: int,
        image: np.ndarray,
        prior_mean: np.ndarray | float = 0.0,
        others: _Others | None = None,
        rough: bool = False,
    ) -> Job:
        """Return `_regress_and_fill` with the formula's regressors in image `t`, for a worker."""
        neighbours, regressors = self._stack.neighbours, self._stack.regressors(t)
        arguments = neighbours, image, prior_mean, regressors, others, self._typical, rough
        return partial(_regress_and_fill, *arguments)

    def _choose(self, t: int, image: np.ndarray) -> np.ndarray:
        """Return the references for image `t`: the ten nearest in time, then the most alike.

        Likeness is the correlation with `image` on the clear units of the sample.
        """
        others = np.flatnonzero(self.numbers != t)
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
        distance = np.abs(times[self.numbers[others]] - times[t])
        likeness[np.argsort(distance, kind="stable")[:_NEAREST]] = np.inf
        return self.numbers[others[np.argsort(-likeness, kind="stable")[:_DEPARTURES]]]

    def variance_of_unseen(self) -> np.ndarray:
        """Return the (N,) variance of the references' mean at the units that are never seen.

        There all references are interpolated alike, so no regression on them can know this error.
        It is found by filling those units from the others, for which it is zero.
        """
        seen = self._stack.times_seen > 0
        if seen.all() or self._stack.is_single:
            return np.zeros(len(seen))
        mean = np.where(seen, self._sum / len(self.numbers), np.nan)
        regressors = self._stack.regressors(self.numbers[0])
        return _regress_and_fill(self._stack.neighbours, mean, 0.0, regressors).variance


@dataclass(frozen=True, eq=False)
class _Others:
    """The `mean` of an image's other references, and some as `filled`, with `gaps` to correct."""

    mean: np.ndarray
    filled: list[np.ndarray]
    gaps: list[np.ndarray]
    correction: np.ndarray

    def columns(self) -> Iterator[np.ndarray]:
        """Yield the (N,) regressors, each times the prior SD of its coefficient.

        That is 1 for the mean, and ``sqrt(0.3 / K)`` for each of K departures from it.
        """
        yield self.mean
        prior_sd = np.sqrt(_DEPARTURES_VARIANCE / len(self.filled))
        for filled, gaps in zip(self.filled, self.gaps, strict=True):
            yield prior_sd * (filled + gaps * self.correction - self.mean)


def _regress_and_fill(
    neighbours: Neighbours,
    image: np.ndarray,
    prior_mean: np.ndarray | float,
    regressors: np.ndarray,
    others: _Others | None = None,
    typical: Typical | None = None,
    rough: bool = False,
) -> ImageFill:
    """Return `fill_image` of an (N,) `image` on the formula's `regressors` and any `others`.

    The first are N x k, with ranges of 1. Their prior is weak: it matters only where the clear
    cells cannot tell their effects apart.
    """
    formula_columns = _REGRESSOR_EFFECT * np.nanstd(image - prior_mean) * regressors.T
    columns = itertools.chain(formula_columns, others.columns() if others else ())
    return fill_image(neighbours, image, columns, prior_mean, typical, rough=rough)
