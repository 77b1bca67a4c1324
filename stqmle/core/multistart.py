"""Scanning the stationary region for other peaks of the profile likelihood, to climb from.

Near the boundary, dependence can stand in for a trend or for the mean, so the profile in
theta = (lambda, gamma, rho) may have several peaks. After `stqmle.core.search` has found one,
`other_peaks` proposes more, and the search climbs the exact likelihood from each.

The scan runs on a *small likelihood*, which needs no factorisation and costs the same for any size
of problem. The profile is ``log det(Sigma^-1)/2 - nobs/2 log H``, where ``H = min v'Gv`` over the
coefficients v of the residual ``[X y] v``. G is ``[X y]' Sigma^-1 [X y]``, and a `MomentForm` gives
it as a sum of 13 fixed matrices (`moments`) under weights that depend on theta. A `Likelihood` has
that form as `complete`, and as `latent` anything that is integrated out: unit effects, and the
values in *gaps* (unobserved cells). The small likelihood keeps only a few combinations of the
columns, and has a few patterns of latent values as further regressors in place of all of them.

Time effects, if any, may be the first `n_time_columns` of X. The likelihood then has a further
term, minus half the log-determinant of their block of G. With that count set to zero the term is
dropped, and they are ordinary regressors.

The determinant is a term `rest` that is free of W, plus multiples of ``f(c) = log det(I - cW)`` at
a few `points` c. Here f comes from `spectrum`, a rough approximation over the whole region.

Points are given as *free* parameters (what a restriction leaves of theta, p of them), or as
*logits*: the region is mapped onto the unit cube, and these are the logits of its coordinates.
`ends` are W's extreme eigenvalues, which fix the region. To *climb* is to run Newton's method to a
local peak. The *grid* has the logits `_GRID[p]` along each of its p axes.

The likelihood's formulas are written for a `Jet`, a number that carries derivatives, and use only
its arithmetic and its method `log`. A `_Vector` is an array with such a method. Given a parameter's
values at many points as one (`_as_vectors`), the formulas compute them all, without derivatives.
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

# The grid's logits along each axis, for one, two and three parameters.
_GRID = {
    1: np.linspace(-12, 12, 49),
    2: np.array([-11, -8, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8, 11]),
    3: np.array([-9, -5.5, -3, -1.3, 0, 1.3, 3, 5.5, 9]),
}
# Where a line is sampled, as fractions of its length. They crowd its start, to see a narrow dip.
_ALONG = expit(np.array([-np.inf, -8, -6, -4, -2, -1, 0, 1, 2.5]))
_MAX_COLUMNS, _MAX_CLIMBS, _MAX_STEPS = 10, 6, 40

FEW_OBSERVATIONS = 500
"""Up to this many observations, a corner of the region may fit the data almost exactly."""


def other_peaks(
    likelihood: Likelihood,
    spectrum: Spectrum,
    peak: np.ndarray,
    residual_coef: np.ndarray,
    maxiter: int,
) -> Iterator[np.ndarray]:
    """Yield free parameters near other peaks that may be higher than the known `peak`.

    The small likelihood is built around that peak and its v, `residual_coef`. It is climbed from up
    to `_MAX_CLIMBS` of a grid's best local maxima. Where a climb ends is yielded if a valley parts
    it from every peak seen so far, and if it is within the approximation's error (`allowance`) of
    the known peak's height, or above it. Starts on the slope of a peak that has been seen are
    dropped or put last (`_away_from`).
    """
    parameters, ends = likelihood.parameters, spectrum.ends
    small = small_likelihood(likelihood, peak, residual_coef, ends)
    least_height = profile_at_many(small, spectrum, peak[None])[0] - allowance(likelihood.nobs)
    starts = _away_from(small, spectrum, _grid_peaks(small, spectrum), peak)
    known = [peak]
    for _ in range(_MAX_CLIMBS):
        if not len(starts):
            return
        ascent = maximise(small.in_logits(spectrum), starts[0], min(maxiter, _MAX_STEPS))
        summit = _free(parameters, ascent.point[None], ends)[0]
        # With no valley between it and a known peak, it is that peak again.
        is_new = not any(_rises_to(small, spectrum, summit[None], old)[0] for old in known)
        if is_new and profile_at_many(small, spectrum, summit[None])[0] > least_height:
            yield summit
        known.append(summit)
        starts = _away_from(small, spectrum, starts[1:], summit)


def allowance(nobs: int) -> float:
    """Return how far below the best an approximate peak may be, and still be climbed exactly.

    It is in units of log-likelihood. This is a rule of thumb for the approximation's error, which
    grows with the number of observations.
    """
    return 5 + 0.1 * nobs


def small_likelihood(
    likelihood: Likelihood, peak: np.ndarray, v: np.ndarray, ends: Ends
) -> Likelihood:
    """Return a likelihood with few columns and nothing latent, cheap enough to scan on a grid.

    If there are over `_MAX_COLUMNS` columns, they are reduced to the span of some generalised least
    squares residuals: that of the known `peak`, whose coefficients are `v`, and those towards each
    corner of the region (at logits of 4, 2% from its faces).

    Any latent values are replaced by regressors: their best values at the peak, at no dependence
    and at strong dependence. If the data are few, those in the very corners (at logits of 8) are
    added, since such data may have a peak there. The determinant is then the complete panel's,
    scaled to the number of observations (`approximated`).

    So H is right, or nearly, at the peak, and too large between those points. After either change,
    any time effects count as ordinary regressors.
    """
    parameters, form = likelihood.parameters, likelihood.complete
    reduce_columns = len(v) > _MAX_COLUMNS
    # The new columns are [X y] @ basis. The last is the peak's residual, in the response's place.
    basis = np.eye(len(v))
    if reduce_columns:
        changes = []  # in v, from the peak to each corner; their last entries are zero
        for corner in _free(parameters, corners(len(peak), 4.0), ends):
            weights = form.moment_weights.values(parameters.at(corner).theta)
            gram = np.tensordot(weights, form.moments, 1)
            changes.append(residual_direction(gram) - v)  # the v that minimises H there, less v
        basis = np.zeros((len(v), len(changes) + 1))
        in_regressors = np.array(changes).T[:-1]  # a column for each corner, without y's row
        basis[:-1, :-1] = np.linalg.qr(in_regressors)[0]  # an orthonormal basis of their span
    basis[:, -1] = v
    form = MomentForm(basis.T @ form.moments @ basis, form.moment_weights)
    if likelihood.latent is None:
        # Once the columns are combined, the first are no longer the time effects.
        n_time_columns = 0 if reduce_columns else likelihood.n_time_columns
        return replace(likelihood, complete=form, n_time_columns=n_time_columns)

    anchors = [peak, np.zeros_like(peak), likelihood.structure.dependence.strong(ends)]
    if likelihood.nobs <= FEW_OBSERVATIONS:  # then gaps can help to fit a corner almost exactly
        anchors += list(_free(parameters, corners(len(peak), 8.0), ends))
    form = likelihood.latent.as_regressors(form, basis, [parameters.at(x) for x in anchors])
    return likelihood.approximated(form)


def profile_at_many(small: Likelihood, spectrum: Spectrum, free: np.ndarray) -> np.ndarray:
    """Return the `small` likelihood's profile, up to a constant, at each of the m rows of `free`.

    All m points are done in one set of array operations, without derivatives, which makes a grid
    affordable. A point that cannot be evaluated gets minus infinity.
    """
    point, form = small.parameters.point(_as_vectors(free.T)), small.complete
    determinant: Any = small.determinant(point)
    multiples, c_values = zip(*determinant.points, strict=True)
    with np.errstate(all="ignore"):
        weights = form.moment_weights.at_many(np.array(point.theta).T)  # 13 x m
        gram = np.tensordot(form.moments, weights, (0, 0))  # a G for each point, on the last axis
        # Add the diagonal's likely rounding error, lest a regressor of mere rounding fit by chance.
        gram[np.diag_indices(len(gram))] += form.rounding(weights)
        while len(gram) > 1:  # eliminate the regressors, leaving the residual sum of squares
            pivot = np.where(gram[0, 0] > 0, gram[0, 0], np.nan)
            gram = gram[1:, 1:] - gram[1:, :1] * (gram[0, 1:] / pivot)
        profile = np.asarray(determinant.rest) - small.nobs / 2 * np.log(gram[0, 0])
        profile += np.array(multiples) @ spectrum.at_many(np.array(c_values))
    return np.where(np.isfinite(profile), profile, -np.inf)


def corners(size: int, logit: float) -> np.ndarray:
    """Return the ``2**size`` x `size` logits of a point near each corner of the cube.

    Each entry is plus or minus `logit`. The corners are where dependence is most extreme, so other
    peaks are sought there, and the small likelihood is fitted to them.
    """
    return np.array(list(itertools.product([logit, -logit], repeat=size)))


def corner_starts(size: int) -> np.ndarray:
    """Return logits near the corners, to climb the exact likelihood from if the data are few.

    Extreme dependence can fit a few observations almost exactly. `size` is the number of free
    parameters, and each row is a start. There is one for each corner, or two if `size` is 2: one
    nearer to each of the edges that meet there, as either may have a peak.
    """
    depths = [[9.0, 5.0], [5.0, 9.0]] if size == 2 else [[8.0] * size]
    return np.vstack([corners(size, 1.0) * depth for depth in depths])


def _grid_peaks(small: Likelihood, spectrum: Spectrum) -> np.ndarray:
    """Return the logits of the grid points that top their neighbours on every axis, highest first.

    They are the starts from which the `small` likelihood is climbed.
    """
    size = len(small.parameters)
    grid = np.stack(np.meshgrid(*[_GRID[size]] * size, indexing="ij"), axis=-1)
    free = _free(small.parameters, grid.reshape(-1, size), spectrum.ends)
    profile = profile_at_many(small, spectrum, free).reshape(grid.shape[:-1])
    is_peak = np.isfinite(profile)
    for axis in range(size):
        along, flags = profile.swapaxes(0, axis), is_peak.swapaxes(0, axis)  # views
        flags[1:] &= along[1:] > along[:-1]
        flags[:-1] &= along[:-1] >= along[1:]
    return grid[is_peak][np.argsort(-profile[is_peak])]


def _away_from(
    small: Likelihood, spectrum: Spectrum, starts: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """Return the grid `starts`, less those that would only lead to a known `peak` again.

    `starts` and the result are rows of logits; `peak` is in free parameters. A start is dropped if
    it is a corner of the peak's own grid cell, and the `small` likelihood rises all along the line
    from it to the peak. A distant start whose line rises is only put last: the grid is coarse, and
    it may lie under a ridge that leads to another peak.
    """
    if not len(starts):
        return starts
    parameters, ends = small.parameters, spectrum.ends
    rises = _rises_to(small, spectrum, _free(parameters, starts, ends), peak)
    # On each axis, the grid levels on either side of the peak have the offsets -1 and 0.
    levels = _GRID[len(peak)]
    offsets = levels.searchsorted(starts) - levels.searchsorted(parameters.to_logits(peak, ends))
    beside = np.isin(offsets, (-1, 0)).all(axis=1)
    return np.vstack([starts[~rises], starts[rises & ~beside]])


def _rises_to(
    small: Likelihood, spectrum: Spectrum, free: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """Return whether the profile rises all along the line from each row of `free` to `peak`.

    If it does, the point is taken to be on that peak's slope, so that a climb from it would find
    nothing new. If it dips, a valley parts the two. Each line is sampled at the fractions `_ALONG`
    of its length.
    """
    lines = free[:, None] + _ALONG[:, None] * (peak - free)[:, None]
    profile = profile_at_many(small, spectrum, lines.reshape(-1, len(peak))).reshape(len(free), -1)
    return np.asarray((profile[:, 1:] >= profile[:, :-1] - 1e-6).all(axis=1))


def _free(parameters: Parameters, logits: np.ndarray, ends: Ends) -> np.ndarray:
    """Return the m x p free parameters at the m x p `logits`, all rows at once, as for a grid."""
    in_cube = _as_vectors(expit(logits.T))  # p arrays, each a coordinate of all m points
    return np.array(parameters.from_cube(in_cube, ends)).T


class _Vector(np.ndarray):
    """One parameter's values at many points. It passes for a `Jet` in the likelihood's formulas."""

    def log(self) -> Any:
        """Return the logarithms. The formulas are written for jets, whose log is a method."""
        return np.log(self)


def _as_vectors(rows: Any) -> list[Any]:
    """Return each row, a parameter at many points, as an array with the `log` method of a `Jet`.

    The formulas that are written for one point then serve a whole grid, without derivatives.
    """
    return [np.asarray(row).view(_Vector) for row in rows]
