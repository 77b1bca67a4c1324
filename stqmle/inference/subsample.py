"""The covariance of theta and sigma2 from fits in spatial blocks.

Each block is fitted to the errors of the full fit, since most dummies vanish within a block, with
W cut to the block. Near the boundary the neighbours that are cut off matter greatly: leaving them
out made standard errors five times too large. So their influence is removed, by running the cut
process on the full fit's own innovations. The spread is taken about the blocks' mean, and scaled by
the information of a block over that of the whole, which under weak dependence is the ratio of their
sizes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from joblib import Parallel, delayed
from scipy.linalg import eigh
from tqdm import tqdm

from stqmle.core import search
from stqmle.core.estimation import Estimate
from stqmle.core.likelihood import Likelihood
from stqmle.core.moments import N_MOMENTS, moment_terms
from stqmle.core.parameters import THETA_NAMES
from stqmle.core.problem import Problem
from stqmle.core.structure import Structure
from stqmle.design.products import LAG, period_position
from stqmle.design.terms import ArrayCells, Terms
from stqmle.errors import InputError, ModelError, warn
from stqmle.inference.blocks import Blocks, default_size
from stqmle.inference.fit import (
    Covariance,
    Fit,
    assemble,
    plugin_root,
)
from stqmle.linalg.jet import Jet
from stqmle.linalg.threads import one_thread
from stqmle.linalg.weight_matrix import WeightMatrix
from stqmle.panel.batches import ChunkedCells, run_jobs

MIN_BLOCKS = 4
USED, ON_BOUNDARY, TOO_SMALL, FAILED = "used", "used, on the boundary", "too small", "failed"

_SMALL_SHARE = 0.3
_BATCH = 16
_CELLS = 25_000_000  # of residuals that are held at one time, when the panel is not in memory

Outcome = tuple[Any, Any, str]


@dataclass(frozen=True, eq=False)
class BlockFits:
    """Estimates in blocks, and the covariance that they imply for the full fit.

    Attributes
    ----------
    estimates : ndarray
        Lambda, gamma, rho and sigma2 of each block; NaN where it is not used.
    n_units, nobs : ndarray
        The size of each block.
    status : list of str
        Whether each block is used, or why not.
    covariance : ndarray
        4 x 4.
    """

    estimates: np.ndarray
    n_units: np.ndarray
    nobs: np.ndarray
    status: list[str]
    covariance: np.ndarray


def free_positions(fit: Fit) -> list[int]:
    """Return where the free parameters and sigma2 are among a block's four estimates."""
    return [*map(THETA_NAMES.index, fit.problem.dependence.names), len(THETA_NAMES)]


def _block_errors(fit: Fit, units: np.ndarray, stacked: WeightMatrix) -> Iterator[np.ndarray]:
    """Yield each period's errors in all blocks, as they would be had the blocks stood alone."""
    cut, u = replace(fit.process, W=stacked), fit.errors.period(0)
    if (first := fit.structure.initial.given(u[units])) is None:
        first = cut.colour_first(fit.process.whiten_first(u)[units])
    yield (u := first)
    for _, innovation in fit.process.filter.innovations(fit.errors, range(fit.errors.n_periods)):
        yield (u := cut.advance(u, innovation[units]))


def _block_moments(
    errors: Iterator[np.ndarray], starts: np.ndarray, matrix: sp.csr_array, n_periods: int
) -> np.ndarray:
    """Return the 13 moments of every block at once; `matrix` is block diagonal."""
    moments, before = np.zeros((N_MOMENTS, len(starts))), None
    for t, u in enumerate(errors):
        now = u, matrix @ u
        terms = moment_terms(period_position(t, n_periods), [[a * b for b in now] for a in now])
        if before is not None:
            terms += moment_terms(LAG, [[2 * a * b for b in now] for a in before])
        for moment, term in terms:
            moments[moment] += np.add.reduceat(term, starts)
        before = now
    return moments.T[:, :, None, None]


def _likelihood_of(errors: np.ndarray, W: WeightMatrix, structure: Structure) -> Likelihood:
    """Return the likelihood of a block's T x n residuals, which are NaN in the gaps."""
    gaps, cells = np.flatnonzero(np.isnan(errors)), ArrayCells((np.nan_to_num(errors),))
    terms = Terms(W.size, len(errors), (), (), cells, gaps, gaps[:0])
    return Problem(terms, W, structure).likelihood


def _likelihood_builders(
    fit: Fit, blocks: Blocks, block_weights: list[WeightMatrix]
) -> Iterator[Callable[[], Likelihood]]:
    structure, gaps = fit.structure, fit.problem.gaps
    units, stacked = np.concatenate(blocks), WeightMatrix.stack(block_weights)
    errors, starts = _block_errors(fit, units, stacked), np.cumsum([0, *map(len, blocks[:-1])])
    if fit.problem.likelihood.latent_forms:
        panel = np.array(
            [np.where(gaps.observed(t)[units], u, np.nan) for t, u in enumerate(errors)]
        )
        for part, W in zip(np.split(panel, starts[1:], axis=1), block_weights, strict=True):
            yield partial(_likelihood_of, part.copy(), W, structure)
        return
    block_moments = _block_moments(errors, starts, stacked.matrix, gaps.n_periods)
    for moments, W in zip(block_moments, block_weights, strict=True):
        yield partial(Likelihood.of_moments, moments.copy(), structure, W.size, gaps.n_periods)


def _fit_block(build: Callable[[], Likelihood], W: WeightMatrix, full: Estimate) -> Outcome:
    """Return a block's estimates, its information at the full fit, and its status."""
    start = full.free
    try:
        likelihood = build()
        if likelihood.structure.dependence.spatial and not W.matrix.nnz:
            return np.nan, np.nan, FAILED
        logdet = likelihood.structure.logdet(W)
        inside = search.is_inside(likelihood.parameters, start, logdet)
        maximum = search.search(likelihood, logdet, start if inside else None)
        evaluation = likelihood.at(Jet.variables(maximum.free), logdet.spectrum)
        estimates = [*evaluation.point.numbers().theta, evaluation.sigma2]
        evaluation = likelihood.at(Jet.variables(start, full.axes), logdet.spectrum)
        information = -evaluation.derivatives(np.ones(1), full.sigma2)[1]
    except (ModelError, np.linalg.LinAlgError):
        return np.nan, np.nan, FAILED
    if not maximum.converged:
        return np.nan, np.nan, FAILED
    return estimates, information, ON_BOUNDARY if maximum.on_boundary else USED


def _fit_batch(tasks: list[tuple[Any, WeightMatrix]], full: Estimate) -> list[Outcome]:
    with one_thread():  # the same arithmetic, and so the same digits, for any n_jobs
        return [_fit_block(build, W, full) for build, W in tasks]


def _portions(problem: Problem, blocks: Blocks) -> list[Blocks]:
    """Split the blocks so that their residuals fit in memory; the data are read for each part."""
    if problem.raw.cells.in_memory or not problem.likelihood.latent_forms:
        return [blocks]
    part = np.cumsum([len(units) for units in blocks]) * problem.gaps.n_periods // _CELLS
    return [
        [blocks[block] for block in np.flatnonzero(part == number)] for number in np.unique(part)
    ]


def _fit_blocks(fit: Fit, blocks: Blocks, n_jobs: int | None, bar: tqdm) -> list[Outcome]:
    cache: dict[Any, Any] = {}  # full tiles of a lattice share their eigenvalues
    block_weights = [fit.problem.W.subset(units, cache) for units in blocks]
    tasks, outcomes = (
        list(zip(_likelihood_builders(fit, blocks, block_weights), block_weights, strict=True)),
        [],
    )
    parts = (tasks[start : start + _BATCH] for start in range(0, len(tasks), _BATCH))
    jobs = [partial(_fit_batch, part, fit.estimate) for part in parts]
    with one_thread():
        if isinstance(fit.problem.raw.cells, ChunkedCells):
            batches = run_jobs(jobs)
        else:
            batches = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(job)() for job in jobs)
        for batch in batches:
            outcomes += batch
            bar.update(len(batch))
    return outcomes


def _rescaling(fit: Fit, per_observation: np.ndarray) -> np.ndarray:
    """Return the map from the error of one observation's worth of blocks to that of the full fit.

    It takes (the free parameters, sigma2) to (theta, sigma2).
    """
    size = len(per_observation)
    to_axes, to_theta = np.eye(size), np.zeros((4, size))
    to_axes[:-1, :-1] = np.linalg.inv(fit.estimate.axes)
    to_theta[:3, :-1], to_theta[3, -1] = fit.theta_axes, 1.0
    if fit.estimate.identified:
        ratios, axes = eigh(per_observation, fit.estimate.information)
        if ratios[0] > 0:
            return to_theta @ (axes * np.sqrt(ratios)) @ np.linalg.inv(axes) @ to_axes
    return to_theta @ to_axes / np.sqrt(fit.problem.nobs)


def fit_in_blocks(fit: Fit, blocks: Blocks, n_jobs: int | None, progress: bool) -> BlockFits:
    """Fit the blocks; warn of those that fail, and raise if too few are left."""
    problem, gaps = fit.problem, fit.problem.gaps
    per_unit = fit.structure.counts(gaps)
    sizes = np.array([len(units) for units in blocks], dtype=int)
    nobs = np.array([per_unit[units].sum() for units in blocks], dtype=int)
    # A block far smaller than the one a typical unit is in is mostly edge.
    typical = min(np.median(sizes.repeat(sizes)), default_size(gaps.n_units)) if blocks else 0
    tried = np.flatnonzero(sizes >= _SMALL_SHARE * typical)
    _require_enough(len(tried), "are large enough to fit")

    full, outcomes = fit.estimate, []
    with tqdm(total=len(tried), desc="Blocks", disable=not progress) as bar:
        for portion in _portions(problem, [blocks[block] for block in tried]):
            outcomes += _fit_blocks(fit, portion, n_jobs, bar)
    estimates, status = np.full((len(blocks), 4), np.nan), [TOO_SMALL] * len(blocks)
    information = np.empty((len(blocks), *full.information.shape))
    for block, outcome in zip(tried, outcomes, strict=True):
        estimates[block], information[block], status[block] = outcome

    used = np.isfinite(estimates[:, 0])
    _require_enough(used.sum(), "could be fitted")
    if failed := status.count(FAILED):
        warn(
            f"{failed} of {len(blocks)} blocks could not be fitted and are left out; see "
            "res.subsample().estimates. Larger blocks fail less often."
        )
    weights = nobs[used]
    deviations = estimates[used] - np.average(estimates[used], axis=0, weights=weights)
    rescale = _rescaling(fit, information[used].sum(axis=0) / weights.sum())
    deviations = deviations[:, free_positions(fit)] @ rescale.T
    covered = per_unit[np.unique(np.concatenate([blocks[i] for i in np.flatnonzero(used)]))].sum()
    # Deviations from the blocks' own mean lose the share of the data that one block holds.
    covariance = (weights * deviations.T) @ deviations / used.sum() / (1 - weights.mean() / covered)
    return BlockFits(estimates, sizes, nobs, status, covariance)


def _require_enough(count: int, what: str) -> None:
    if count < MIN_BLOCKS:
        raise InputError(
            f"Subsampling needs at least {MIN_BLOCKS} blocks, but only {count} {what}. Change "
            "block_size or blocks, or use cov_type='sandwich'."
        )


def subsample_covariance(fit: Fit, fits: BlockFits) -> Covariance:
    """Return Corollary 1 for beta, and the spread over spatial blocks for the rest."""
    root, free = plugin_root(fit), free_positions(fit)
    small, failed = (fits.status.count(why) for why in (TOO_SMALL, FAILED))
    return assemble(
        fit,
        root,
        "Standard errors of the coefficients assume that the error model is right; those of the "
        f"dependence parameters come from {len(fits.status) - small - failed} spatial blocks "
        f"({small} more were too small, {failed} failed).",
        others=fits.covariance[np.ix_(free, free)],
    )
