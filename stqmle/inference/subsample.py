"""The covariance of theta = (lambda, gamma, rho) and sigma2 by spatial subsampling (Section 4.2).

A *block* is an array of neighbouring units, out of N units in T periods. The model is fitted in
each block, with W cut to it, and the spread of the blocks' estimates is scaled to the whole panel.
`BlockFits` holds the result, and `fit_in_blocks` is the entry.

A block is fitted to the errors u of the full fit, without regressors, since most dummies vanish
within a block. Near the boundary of the stationary region the neighbours that are cut off matter
greatly: ignoring them makes standard errors several times too large. So their influence is removed,
by running the block's own process ``S u_t = R u_{t-1} + v_t`` on the full fit's innovations v. The
spread is taken about the blocks' mean, and scaled by the information of a block over that of the
whole, which under weak dependence is the ratio of their sizes.

The p *free* parameters are the unrestricted ones of theta, and their information is held along the
full estimate's *axes*. The *moments* are the 13 cross-products from which equation (10) gives the
quadratic form. They suffice unless there are *latent values*: gaps or unit effects.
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

_SMALL_SHARE = 0.3  # of the typical size, below which a block is left out
_BATCH = 16  # blocks in one parallel job

CELLS_HELD = 25_000_000
"""About how many residuals are held at one time, when the panel is not in memory."""


Outcome = tuple[Any, Any, str]
"""What `_fit_block` returns: a block's estimates, its information and its status."""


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
    """Return the positions of the free parameters and sigma2 in (lambda, gamma, rho, sigma2)."""
    return [*map(THETA_NAMES.index, fit.problem.dependence.names), len(THETA_NAMES)]


def _block_errors(fit: Fit, units: np.ndarray, stacked: WeightMatrix) -> Iterator[np.ndarray]:
    """Yield each period's errors in all blocks, as they would be had the blocks stood alone.

    `units` lists the blocks one after another, and `stacked` is their block-diagonal W. The full
    fit's innovations are run through the process of that W. The first period is whitened under the
    whole W and given the blocks' stationary covariance, or is kept if it is conditioned on.
    """
    cut, u = replace(fit.process, W=stacked), fit.errors.period(0)
    if (first := fit.structure.initial.given(u[units])) is None:
        first = cut.colour_first(fit.process.whiten_first(u)[units])
    u = first
    yield u
    for _, block in fit.process.filter.in_blocks(fit.errors, range(fit.errors.n_periods)):
        for innovation in block:
            u = cut.advance(u, innovation[units])
            yield u


def _block_moments(
    errors: Iterator[np.ndarray], starts: np.ndarray, matrix: sp.csr_array, n_periods: int
) -> np.ndarray:
    """Return the moments of every block's errors, as blocks x 13 x 1 x 1, in one pass.

    `errors` yields each period's values for all blocks in a row, `starts` says where each block
    begins, and `matrix` is their block-diagonal W. The moments are sums of products of u and
    ``W u``, within a period and with the period before, so each is a sum over a block's units.
    """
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
    """Return the likelihood, without regressors, of one block's T x n `errors`.

    They are NaN in the gaps. The block becomes a small problem of its own, which integrates out its
    gaps and unit effects as the full fit does.
    """
    gaps, cells = np.flatnonzero(np.isnan(errors)), ArrayCells((np.nan_to_num(errors),))
    terms = Terms(W.size, len(errors), (), (), cells, gaps, gaps[:0])
    return Problem(terms, W, structure).likelihood


def _likelihood_builders(
    fit: Fit, blocks: Blocks, block_weights: list[WeightMatrix]
) -> Iterator[Callable[[], Likelihood]]:
    """Yield, for each block, a function that builds its likelihood and can be sent to a worker.

    `block_weights` has W cut to each block. With latent values the function holds the block's
    errors, and otherwise just their moments, which are far smaller.
    """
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
    """Maximise one block's likelihood, starting from the `full` estimate if its W allows that.

    Returns
    -------
    estimates : list of float
        Lambda, gamma, rho and sigma2; NaN if the block failed.
    information : ndarray
        (p + 1) x (p + 1): minus the block's Hessian at the full estimate, along its axes.
    status : str
        `FAILED` if a spatial model has no links here, or the search fails or does not converge.
    """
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
    """Fit several blocks as one job, given each one's likelihood builder and its W."""
    with one_thread():  # the same arithmetic, and so the same digits, for any n_jobs
        return [_fit_block(build, W, full) for build, W in tasks]


def _portions(problem: Problem, blocks: Blocks) -> list[Blocks]:
    """Return the blocks in groups whose errors fit in memory together; each takes a pass.

    One group will do if the panel is in memory already, or if only the moments are kept.
    """
    if problem.raw.cells.in_memory or not problem.likelihood.latent_forms:
        return [blocks]
    part = np.cumsum([len(units) for units in blocks]) * problem.gaps.n_periods // CELLS_HELD
    return [
        [blocks[block] for block in np.flatnonzero(part == number)] for number in np.unique(part)
    ]


def _fit_blocks(fit: Fit, blocks: Blocks, n_jobs: int | None, bar: tqdm) -> list[Outcome]:
    """Return the estimates, information and status of each of some blocks, fitted in parallel.

    The data are read once. The jobs go to Dask if the panel is backed by it, and else to joblib.
    """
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
    """Return the 4 x (p + 1) matrix that scales a block's deviation to the full fit's error.

    It is ``(J^-1 J_1)^1/2``, where J is the full fit's information and J_1 the blocks' information
    `per_observation`. A block's deviation times the root of its size has the covariance
    ``J_1^-1``, which this turns into ``J^-1``. If either is not positive definite, it is
    ``1 / sqrt(nobs)``. It takes the free parameters and sigma2 to all of theta and sigma2.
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
    """Fit the blocks, and return their estimates with the covariance that their spread implies.

    A block b has n_b observations, and deviates by d_b from the blocks' weighted mean. With M the
    `_rescaling`, the covariance is the mean over blocks of ``n_b (M d_b)(M d_b)'``, corrected for
    the share of the data that one block holds. Blocks that are too small or fail are left out, the
    second with a warning; `InputError` is raised if too few remain.
    """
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
    """Raise `InputError` if `count` blocks are too few for a covariance; `what` describes them."""
    if count < MIN_BLOCKS:
        raise InputError(
            f"Subsampling needs at least {MIN_BLOCKS} blocks, but only {count} {what}. Change "
            "block_size or blocks, or use cov_type='sandwich'."
        )


def subsample_covariance(fit: Fit, fits: BlockFits) -> Covariance:
    """Return the covariance of ``cov_type="subsample"``, given the blocks' `fits`.

    beta keeps Corollary 1's, and the free parameters and sigma2 take theirs from the blocks.
    """
    root, free = plugin_root(fit), free_positions(fit)
    small, failed = (fits.status.count(why) for why in (TOO_SMALL, FAILED))
    return assemble(
        fit,
        root,
        "Standard errors of the coefficients assume that the error model is right; those of the "
        f"dependence parameters come from {len(fits.status) - small - failed} spatial blocks "
        f"({small} more were too small, {failed} failed).",
        dependence_cov=fits.covariance[np.ix_(free, free)],
    )
