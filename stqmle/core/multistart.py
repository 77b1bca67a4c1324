"""Looking over the whole stationary region for other peaks of the likelihood.

A trend, or the mean, can stand in for dependence near the boundary, so the profile may have
several peaks. They are sought on a *sketch*: the moments of a few combinations of the columns, with
a few patterns of gap values and effects as further regressors. It needs no factorisation, costs the
same for any size of problem, and is evaluated at many points at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from stqmle.core.likelihood import Likelihood
from stqmle.core.moments import MomentForm, residual_direction
from stqmle.core.parameters import Parameters
from stqmle.linalg.logdet import Spectrum
from stqmle.linalg.newton import maximise
from stqmle.linalg.weight_matrix import Ends

_LOGITS = {
    1: np.linspace(-12, 12, 49),
    2: np.array([-11, -8, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8, 11]),
    3: np.array([-9, -5.5, -3, -1.3, 0, 1.3, 3, 5.5, 9]),
}
_ALONG = expit(np.array([-np.inf, -8, -6, -4, -2, -1, 0, 1, 2.5]))
FEW_OBSERVATIONS = 500
_MAX_COLUMNS, _MAX_CLIMBS, _MAX_STEPS = 10, 6, 40


class _Many(np.ndarray):
    """Values at many points, which pass for a `Jet` in the likelihood's formulas."""

    def log(self) -> Any:
        return np.log(self)


def _many(rows: Any) -> list[Any]:
    return [np.asarray(row).view(_Many) for row in rows]


def _free(parameters: Parameters, logits: np.ndarray, ends: Ends) -> np.ndarray:
    return np.array(parameters.from_cube(_many(expit(logits.T)), ends)).T


def corners(size: int, logit: float) -> np.ndarray:
    """Return the logits of a point near each corner of the cube."""
    return np.array(list(itertools.product([logit, -logit], repeat=size)))


def corner_starts(size: int) -> np.ndarray:
    """Return logits to climb from. A square's corner may have a peak on each of its two edges."""
    depths = [[9.0, 5.0], [5.0, 9.0]] if size == 2 else [[8.0] * size]
    return np.vstack([corners(size, 1.0) * each for each in depths])


def profile_at_many(sketch: Likelihood, spectrum: Spectrum, free: np.ndarray) -> np.ndarray:
    """Return the profile, up to a constant, at each row of `free`; minus infinity if it fails."""
    point, form = sketch.parameters.point(_many(free.T)), sketch.complete
    closed: Any = sketch.determinant(point)
    weights, points = zip(*closed.points, strict=True)
    with np.errstate(all="ignore"):
        mix = form.moment_weights.at_many(np.array(point.theta).T)
        gram = np.tensordot(form.moments, mix, (0, 0))
        gram[np.diag_indices(len(gram))] += form.rounding(mix)  # as in `Evaluation.height`
        while len(gram) > 1:  # eliminate the regressors, leaving the residual sum of squares
            pivot = np.where(gram[0, 0] > 0, gram[0, 0], np.nan)
            gram = gram[1:, 1:] - gram[1:, :1] * (gram[0, 1:] / pivot)
        found = np.asarray(closed.rest) - sketch.nobs / 2 * np.log(gram[0, 0])
        found += np.array(weights) @ spectrum.at_many(np.array(points))
    return np.where(np.isfinite(found), found, -np.inf)


def small_likelihood(
    likelihood: Likelihood, peak: np.ndarray, v: np.ndarray, ends: Ends
) -> Likelihood:
    """Return a small likelihood with nothing latent, given a peak and its `residual_coef` v."""
    parameters, form = likelihood.parameters, likelihood.complete
    anchors = _free(parameters, corners(len(peak), 4.0), ends)
    basis = np.eye(len(v))
    if len(v) > _MAX_COLUMNS:
        basis = np.zeros((len(v), len(anchors) + 1))
        weights = (form.moment_weights.values(parameters.at(each).theta) for each in anchors)
        grams = (np.tensordot(each, form.moments, 1) for each in weights)
        changes = np.array([residual_direction(gram) - v for gram in grams])
        basis[:-1, :-1] = np.linalg.qr(changes.T[:-1])[0]
    basis[:, -1] = v
    form = MomentForm(basis.T @ form.moments @ basis, form.moment_weights)
    if likelihood.latent is None:
        # Combinations of the columns no longer have the time effects first.
        n_time_columns = likelihood.n_time_columns if len(v) <= _MAX_COLUMNS else 0
        return replace(likelihood, complete=form, n_time_columns=n_time_columns)
    few = np.vstack([peak, np.zeros_like(peak), likelihood.structure.dependence.strong(ends)])
    if likelihood.nobs <= FEW_OBSERVATIONS:  # then gaps can help to fit a corner almost exactly
        few = np.vstack([few, _free(parameters, corners(len(peak), 8.0), ends)])
    form = likelihood.latent.as_regressors(form, basis, [*map(parameters.at, few)])
    return likelihood.approximated(form)


def _grid_peaks(sketch: Likelihood, spectrum: Spectrum) -> np.ndarray:
    """Return the logits of the points of a grid that top their neighbours, the highest first."""
    size = len(sketch.parameters)
    grid = np.stack(np.meshgrid(*[_LOGITS[size]] * size, indexing="ij"), axis=-1)
    free = _free(sketch.parameters, grid.reshape(-1, size), spectrum.ends)
    found = profile_at_many(sketch, spectrum, free).reshape(grid.shape[:-1])
    top = np.isfinite(found)
    for axis in range(size):
        line, kept = found.swapaxes(0, axis), top.swapaxes(0, axis)
        kept[1:] &= line[1:] > line[:-1]
        kept[:-1] &= line[:-1] >= line[1:]
    return grid[top][np.argsort(-found[top])]


def _on_slope(
    sketch: Likelihood, spectrum: Spectrum, free: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """Return whether the straight line from each row of `free` to `peak` rises all the way."""
    lines = free[:, None] + _ALONG[:, None] * (peak - free)[:, None]
    found = profile_at_many(sketch, spectrum, lines.reshape(-1, len(peak))).reshape(len(free), -1)
    return np.asarray((found[:, 1:] >= found[:, :-1] - 1e-6).all(axis=1))


def other_peaks(
    likelihood: Likelihood,
    spectrum: Spectrum,
    peak: np.ndarray,
    residual_coef: np.ndarray,
    maxiter: int,
) -> Iterator[np.ndarray]:
    """Yield the free parameters near other peaks that may be higher than `peak`."""
    parameters, ends = likelihood.parameters, spectrum.ends
    sketch = small_likelihood(likelihood, peak, residual_coef, ends)

    def elsewhere(logits: np.ndarray, top: np.ndarray) -> np.ndarray:
        """Drop the grid's own points for a known peak, and put last those that may lead to it.

        That the line from a distant point to the peak rises proves nothing: the grid is coarse,
        and the point may lie under a ridge that leads to another peak.
        """
        if not len(logits):
            return logits
        below = _on_slope(sketch, spectrum, _free(parameters, logits, ends), top)
        levels = _LOGITS[len(top)]
        apart = levels.searchsorted(logits) - levels.searchsorted(parameters.to_logits(top, ends))
        beside = np.isin(apart, (-1, 0)).all(axis=1)
        return np.vstack([logits[~below], logits[below & ~beside]])

    starts, known = elsewhere(_grid_peaks(sketch, spectrum), peak), [peak]
    # The sketch's error grows with the share of the data that it only approximates.
    floor = profile_at_many(sketch, spectrum, peak[None])[0] - 5 - 0.1 * likelihood.nobs
    for _ in range(_MAX_CLIMBS):
        if not len(starts):
            return
        ascent = maximise(sketch.in_logits(spectrum), starts[0], min(maxiter, _MAX_STEPS))
        top = _free(parameters, ascent.point[None], ends)[0]
        is_new = not any(_on_slope(sketch, spectrum, top[None], each)[0] for each in known)
        if is_new and profile_at_many(sketch, spectrum, top[None])[0] > floor:
            yield top
        known.append(top)
        starts = elsewhere(starts[1:], top)
