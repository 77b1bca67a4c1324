"""Predicting a wholly cloudy image from its neighbours in time and season, by ordinary kriging.

The prediction is a weighted mean of the clearer images, with their own gaps filled: the
*sources*. Every unit gets the same weights. They come from a *variogram* in time: half the mean
squared difference between two images, as a function of the time between them and of the difference
in their seasons. It is fitted to the sources as a non-negative sum of the *shapes* in `_shapes`.
Each of those is a valid variogram, and so the sum is too.

`times` has the time of each of the stack's T images, in units of their median interval, and `years`
their decimal years, or zeros if they have no dates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import nnls

from stqmle.filling.one_image import ImageFill

_NEIGHBOURS = 30
_PRIOR_IMAGES = 5  # a unit's variance is shrunk to the map's as if by this many images


def spread_over_time(images: np.ndarray) -> list[int]:
    """Return at most 100 of some images at even steps, which keeps the work on them linear in T."""
    return images[:: math.ceil(len(images) / 100)].tolist()


def _shapes(times: np.ndarray, years: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the variogram's shapes between the images `s` and `t`, along a new last axis.

    They are a nugget; exponential and Gaussian curves of three ranges; a line, for drift; and for
    the seasons, two harmonics of the year and an exponential curve in the distance round it.
    """
    lag = np.abs(times[s] - times[t])
    angle = np.pi * (years[s] - years[t])
    shapes = [lag > 0, lag / np.ptp(times)]
    shapes += [-np.expm1(-lag / reach) for reach in (1, 4, 16)]
    shapes += [-np.expm1(-((lag / reach) ** 2)) for reach in (4, 16, 64)]
    shapes += [np.sin(angle) ** 2, np.sin(2 * angle) ** 2, -np.expm1(-4 * np.abs(np.sin(angle)))]
    return np.stack(shapes, axis=-1)


@dataclass(frozen=True, eq=False)
class Variogram:
    """A variogram in time: `coefficients` of the shapes, fitted to the images `sources`."""

    times: np.ndarray
    years: np.ndarray
    sources: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(
        cls,
        times: np.ndarray,
        years: np.ndarray,
        sources: np.ndarray,
        half_squares: Callable[[int], np.ndarray],
    ) -> Variogram:
        """Fit the variogram to n `sources`, at least two, by weighted least squares on their pairs.

        ``half_squares(t)`` has half the mean squared difference of source t from each other one,
        or NaN. A pair's error is taken relative to the variogram, which is therefore iterated. A
        source's j-th nearest partner counts 1 / j, or the many distant pairs would outweigh the
        close ones, on which predictions depend.

        A few sources fit any shape by chance. So a share ``(4 / n)^2`` goes to the flat variogram,
        under which all images are equally alike.
        """
        shapes, halves, weights = [], [], []
        for t in spread_over_time(sources):
            others = sources[sources != t]
            by_distance = np.argsort(np.abs(times[others] - times[t]), kind="stable")
            shapes.append(_shapes(times, years, np.array(t), others[by_distance]))
            halves.append(half_squares(t)[by_distance])
            weights.append(np.arange(1, len(sources)) ** -0.5)
        design, half, weight = np.vstack(shapes), np.concatenate(halves), np.concatenate(weights)
        known = ~np.isnan(half)
        design, half, weight = design[known], half[known], weight[known]
        if not half.any():  # all the images are the same
            return cls(times, years, sources, np.zeros(design.shape[1]))
        relative, fitted = half / half.mean(), np.ones(len(half))
        flat_share = min(4 / len(sources), 1.0) ** 2
        for _ in range(5):
            root = weight / fitted
            coefficients, _ = nnls(root[:, None] * design, root * relative, maxiter=1000)
            coefficients *= 1 - flat_share
            coefficients[0] += flat_share  # the nugget, which also keeps the variogram positive
            fitted = design @ coefficients
        return cls(times, years, sources, half.mean() * coefficients)

    def between(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the variogram between the images `s` and `t`, which are broadcast together."""
        return _shapes(self.times, self.years, s, t) @ self.coefficients

    def predict(self, t: int, complete: Callable[[int], np.ndarray]) -> ImageFill:
        """Predict image `t` from the 30 other sources that the variogram puts nearest.

        `complete` returns a source's values. With G the variogram among them and g that to `t`, the
        weights w and a multiplier mu solve ``G w + mu = g`` and ``sum(w) = 1``, and the mean
        variance over the map is ``w'g + mu``. Each unit gets a share of it in proportion to its own
        variance among those sources, since a lake varies less than the land.

        The variogram is itself estimated from n sources. So the variance is enlarged to make a
        normal 95% interval as wide as Student's with n - 1 degrees of freedom.
        """
        others = self.sources[self.sources != t]
        to_target = self.between(np.array(t), others)
        nearest = np.argsort(to_target, kind="stable")[:_NEIGHBOURS]
        chosen, n = others[nearest], len(nearest)
        unit = to_target.max() or 1.0  # of the variogram, to balance the equations
        equations = np.ones((n + 1, n + 1))
        equations[:n, :n], equations[n, n] = self.between(chosen[:, None], chosen) / unit, 0.0
        right = np.append(to_target[nearest] / unit, 1.0)
        solution = np.linalg.lstsq(equations, right, rcond=1e-12)[0]
        student = stats.t.isf(0.025, len(self.sources) - 1) / stats.norm.isf(0.025)
        variance = max(solution @ right, 0.0) * unit * student**2 * self.coefficients.any()

        first = complete(chosen[0])
        mean, total, squares = first.copy(), np.zeros(len(first)), np.zeros(len(first))
        for source, weight in zip(chosen, solution[:n], strict=True):
            difference = complete(source) - first
            mean += weight * difference
            total += difference
            squares += difference**2
        spread = (squares - total**2 / n).clip(0)
        relative = spread / spread.mean() if spread.any() else np.ones(len(mean))
        return ImageFill(mean, variance * (n * relative + _PRIOR_IMAGES) / (n + _PRIOR_IMAGES))
