"""The check of whether a few units carry most of the information on a coefficient.

A contrast c'beta (a coefficient, or a mean of group slopes) is estimated by a weighted sum of the
innovations ``v_t = S u_t - R u_{t-1}``, with ``S = I - lambda W`` and ``R = gamma I + rho W``. Its
weights are the whitened rows ``S z_t - R z_{t-1}`` of the column ``z = X (X' Sigma^-1 X)^-1 c``.
Here z is scaled so that the squared weights add up to one, and a unit's *share* is the sum of its
own over the T periods. If a few units, or the islands (units without neighbours), hold a large
share, then whatever is peculiar to them passes for an effect.

The shares of all N units in all m contrasts would cost more than the fit, so there are two steps,
which `stqmle.inference.checks` runs:

1. Screening. The squared weights of a sum of the m columns with random signs (a probe) estimate
   each unit's shares added over the contrasts. The units that score highest are the candidates.
2. The candidates' shares are computed exactly, from their own and their neighbours' rows.

In period t the columns z are ``U a_t + V_t b``, for unit columns U and cell-varying columns V. Each
step is a task: a design and a function of it whose results add over ranges of periods. If no
regressor is cell-varying, there is no V and neither step reads the data. `Concentration` holds the
outcome.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.parameters import Theta
from stqmle.core.process import Filter
from stqmle.design.cell_columns import unit_rows
from stqmle.design.matrix import Design
from stqmle.design.products import time_columns_with_previous
from stqmle.inference.fit import Fit
from stqmle.inference.innovations import Task, UnitSubset

_MAX_SHARE = 0.5  # of the few units that carry most

# Islands are few for a reason, so less will do for them: ten times their share of the units, but
# at least a quarter. If they are over a twentieth of the units, they are no longer an exception.
_ISLAND_MULTIPLE, _MIN_ISLAND_LIMIT = 10, 0.25
_FEW_ISLANDS = 0.05


CANDIDATES = 1000
"""How many units have their shares computed. A larger panel is screened for them by probes."""

_PROBES = 12  # at least so many in all; each period has its own
_MAX_DENSE = 8  # dense unit columns; with more, W U takes too much memory
_BATCH = 1_000_000  # the most weights that are formed at once from U alone


@dataclass(frozen=True, eq=False)
class Concentration:
    """The shares of the information that a few units carry, for some contrasts of beta.

    Attributes
    ----------
    names : list of str
        The contrasts.
    few, islands : int
        How many units count as a few; and the units without neighbours, or 0 if they are many.
    shares, island_shares : ndarray
        The share of the `few` units that carry most, and that of those islands.
    on_few, on_islands : list of int
        The contrasts for which either share is too large, the largest first.
    """

    names: list[str] = field(default_factory=list)
    few: int = 0
    islands: int = 0
    shares: np.ndarray = field(default_factory=partial(np.zeros, 0))
    island_shares: np.ndarray = field(default_factory=partial(np.zeros, 0))
    on_few: list[int] = field(default_factory=list)
    on_islands: list[int] = field(default_factory=list)

    @property
    def largest(self) -> np.ndarray:
        """Each contrast's share on a few units or that on the islands, whichever is larger."""
        return np.maximum(self.shares, self.island_shares)

    @property
    def is_flagged(self) -> bool:
        """Whether any contrast has too large a share on a few units, or on the islands."""
        return bool(self.on_few or self.on_islands)


def contrast_columns(fit: Fit, contrasts: np.ndarray) -> Design:
    """Return the column z of each row of the m x k `contrasts`, of unit length once whitened.

    The fit's standardised regressors are orthonormal once whitened, and beta is a linear map of
    their coefficients. So z combines them by the contrast's row of that map, normalised.
    """
    problem = fit.problem
    to_beta = problem.regression.to_beta(fit.whitener)[problem.n_time_columns :]
    loadings = contrasts @ to_beta
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    without_residual = np.pad(loadings.T, ((0, 1), (0, 0)))
    columns = fit.standardised.times_matrix(without_residual)
    if columns.coefficients[columns.n_pairs :].any():
        return columns
    return columns.without_varying()  # only the response is cell-varying, and z has none of it


def reads_data(columns: Design) -> bool:
    """Return whether a design has cell-varying columns, without which it needs no pass."""
    return columns.n_varying > 0


def _is_sparse_in_units(columns: Design) -> bool:
    """Return whether the columns are ``U a_t`` alone, for a U with few nonzeros in a row.

    It is then quickest to form ``W U`` once, and to whiten the small coefficients a_t.
    """
    return not reads_data(columns) and columns.unit_columns.dense.shape[1] <= _MAX_DENSE


def screening_task(fit: Fit, columns: Design) -> Task | None:
    """Return the task that scores the units by probes of `columns`; None if all are candidates."""
    if columns.n_units <= CANDIDATES:
        return None
    n_periods, n_contrasts = columns.n_periods, columns.coefficients.shape[1]
    shape = n_periods, math.ceil(_PROBES / n_periods), n_contrasts
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
    probes = np.tensordot(signs, columns.coefficients, (2, 1))
    score = _probe_squares_of_units if _is_sparse_in_units(columns) else _probe_squares
    return columns, partial(score, fit.process.filter, probes)


def _probe_squares(step: Filter, probes: np.ndarray, columns: Design, periods: range) -> np.ndarray:
    """Return each unit's sum of squared whitened probes over `periods`: its (N,) screening score.

    ``probes[t]`` has a row of coefficients on the design's basis for each probe of period t. The
    first period is whitened by ``sqrt(1 - gamma^2) S``, which is exact only for a separable model
    but will do for a ranking.
    """
    scores = np.zeros(columns.n_units)
    for t in periods:
        for coefficients in probes[t]:
            probe = replace(columns, coefficients=coefficients)
            if t:
                scores += np.square(step.innovation(probe.period(t), probe.period(t - 1), t))
            else:
                scores += (1 - step.theta.gamma**2) * np.square(step.s(probe.period(0)))
    return scores


def _probe_squares_of_units(
    step: Filter, probes: np.ndarray, columns: Design, periods: range
) -> np.ndarray:
    """Return each unit's sum of squared whitened probes, (N,), for columns that have no V.

    ``probes[t]`` has a row of coefficients on the design's basis for each probe of period t. The
    first period is whitened by ``sqrt(1 - gamma^2) S``, which will do for a ranking.
    """
    on_units, on_lags = [], []
    for t in periods:
        now = columns.unit_coefficients_in(t, probes[t].T)
        if t:
            before = columns.unit_coefficients_in(t - 1, probes[t].T)
        else:
            now, before = math.sqrt(1 - step.theta.gamma**2) * now, np.zeros_like(now)
        own, lagged = _whitened_coefficients(step, range(t, t + 1), now[None], before[None])
        on_units.append(own)
        on_lags.append(lagged)
    own, lagged = np.hstack(on_units), np.hstack(on_lags)

    units = columns.unit_columns
    lags = units.lagged(sp.csr_array(step.matrix))
    scores = np.zeros(columns.n_units)
    width = max(1, _BATCH // columns.n_units)
    for start in range(0, own.shape[1], width):
        weights = units.dot(own[:, start : start + width])
        weights += lags.dot(lagged[:, start : start + width])
        scores += np.einsum("ij,ij->i", weights, weights)
    return scores


def _whitened_coefficients(
    step: Filter, periods: range, now: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients on U, and those on ``W U``, of ``S U now - R U before``.

    They are ``now - gamma before`` and ``-(lambda now + rho before)``. On uneven dates there is no
    W, and S and R are each period's own numbers. `now` and `before` stack a matrix for each of
    `periods`, with a row for each column of U. In the results these matrices stand side by side.
    """
    if step.by_period is None:
        lam, gamma, rho = step.theta
        own, lagged = now - gamma * before, -(lam * now + rho * before)
    else:
        s, r = step.by_period[periods].T[:, :, None, None]
        own, lagged = s * now - r * before, np.zeros_like(now)
    return np.hstack([*own]), np.hstack([*lagged])


def _islands(fit: Fit) -> np.ndarray:
    """Return the units without neighbours; none if there are too many for them to be exceptions."""
    matrix = fit.problem.W.matrix
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    too_many = not matrix.nnz or len(islands) > max(1, _FEW_ISLANDS * matrix.shape[0])
    return islands[:0] if too_many else islands


def candidates(fit: Fit, scores: np.ndarray | None) -> UnitSubset:
    """Return the units with the highest screening `scores`, and the islands; or all, if None."""
    matrix = fit.problem.W.matrix
    if scores is None:
        return UnitSubset.around(np.arange(matrix.shape[0]), matrix)
    highest = np.argpartition(scores, -CANDIDATES)[-CANDIDATES:]
    return UnitSubset.around(np.union1d(highest, _islands(fit)), matrix)


def shares_task(fit: Fit, columns: Design, subset: UnitSubset) -> Task:
    """Return the task that gives a subset's shares in `columns`, after the first period."""
    add_up = _later_shares_of_units if _is_sparse_in_units(columns) else _later_shares
    return columns, partial(add_up, subset, subset.filter(fit.process.filter))


def _later_shares(subset: UnitSubset, step: Filter, columns: Design, periods: range) -> np.ndarray:
    """Return the sums of ``(S z_t - R z_{t-1})^2`` over `periods` after the panel's first.

    There is a row for each unit of the subset, whose filter is `step`, and a column for each z.
    """
    columns = subset.cut(columns)
    n_contrasts = columns.coefficients.shape[1]
    n_spanning = columns.unit_columns.width + columns.n_varying
    shares = np.zeros((len(subset.own), n_contrasts))
    if 8 * n_spanning > n_contrasts or step.times is not None:
        for _, weights in step.in_blocks(columns, periods):
            shares += np.einsum("tij,tij->ij", weights, weights)
        return shares
    # With period dummies, filter the few columns [U V], and not the many that are made of them.
    for block, now, before in columns.spanning_columns().blocks_with_previous(periods):
        s_now, r_before = step.s(now.swapaxes(0, 1)), step.r(before.swapaxes(0, 1))
        coefficients = columns.spanning_coefficients(time_columns_with_previous(columns, block))
        for j in range(len(block)):
            filtered = np.hstack([-r_before[:, j], s_now[:, j]])
            weights = filtered @ np.vstack([coefficients[j], coefficients[j + 1]])
            shares += np.square(weights, out=weights)
    return shares


def _later_shares_of_units(
    subset: UnitSubset, step: Filter, columns: Design, periods: range
) -> np.ndarray:
    """Return the sums of ``(S z_t - R z_{t-1})^2`` after the first period, for ``z_t = U a_t``.

    There is a row for each unit of the subset, whose filter is `step`, and a column for each z.
    """
    with_neighbours = subset.cut(columns).unit_columns
    units = unit_rows(with_neighbours, subset.own)
    lags = with_neighbours.lagged(subset.links)
    n_contrasts = columns.coefficients.shape[1]
    shares = np.zeros((len(subset.own), n_contrasts))
    later = range(max(periods[0], 1), periods.stop)
    length = max(1, _BATCH // (max(len(subset.own), units.width) * n_contrasts))
    for start in range(0, len(later), length):
        block = later[start : start + length]
        a = columns.unit_coefficients(time_columns_with_previous(columns, block))
        own, lagged = _whitened_coefficients(step, block, a[1:], a[:-1])
        weights = units.dot(own) + lags.dot(lagged)
        weights = weights.reshape(-1, len(block), n_contrasts)
        shares += np.einsum("itj,itj->ij", weights, weights)
    return shares


def _first_shares(fit: Fit, subset: UnitSubset, columns: Design) -> np.ndarray | float:
    """Return the first period's part of a subset's shares: ``z' (S^2 - R^2) z``, split by unit.

    For a symmetric W, ``S^2 - R^2 = (1 - gamma^2) [(I - cW)^2 - (dW)^2]``, with c and d as below.
    A unit gets its own terms of those two sums of squares. In a separable model d is 0, so that
    these are exactly its squared weights. A period that is conditioned on has no share.
    """
    if fit.structure.initial.periods_lost:
        return 0.0
    lam, gamma, rho = fit.estimate.theta
    c = (lam + gamma * rho) / (1 - gamma**2)
    d = (rho + gamma * lam) / (1 - gamma**2)
    first = subset.cut(columns).period(0)
    split = Filter(Theta(c, 0.0, d), subset.links, subset.own)
    return (1 - gamma**2) * (split.s(first) ** 2 - split.r(first) ** 2)


def count_of_few(n_units: int, k: int) -> int:
    """Return how many units are "a few": 20, or fewer in a small panel.

    With many coefficients k, as for many groups, each rests on few units to begin with.
    """
    return max(1, min(20, n_units // 100, n_units // (50 * k)))


def _above(shares: np.ndarray, limit: float) -> list[int]:
    """Return the positions of the shares that exceed `limit`, the largest first."""
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > limit)].tolist()


def concentration_from_shares(
    fit: Fit, names: list[str], columns: Design, subset: UnitSubset, later_shares: np.ndarray
) -> Concentration:
    """Return what share of each named contrast the heaviest few units, and the islands, carry.

    `later_shares` is the result of `shares_task` for `columns` and the candidates in `subset`.
    """
    problem, islands = fit.problem, _islands(fit)
    n_units = problem.gaps.n_units
    few = count_of_few(n_units, len(problem.kept) + problem.n_time_effects)
    shares = later_shares + _first_shares(fit, subset, columns)
    of_few = np.sort(shares, axis=0)[-few:].sum(axis=0).clip(0, 1)
    island_rows = subset.reach[subset.own].searchsorted(islands)
    of_islands = shares[island_rows].sum(axis=0).clip(0, 1)
    island_limit = np.clip(_ISLAND_MULTIPLE * len(islands) / n_units, _MIN_ISLAND_LIMIT, _MAX_SHARE)
    return Concentration(
        names=names,
        few=few,
        islands=len(islands),
        shares=of_few,
        island_shares=of_islands,
        on_few=_above(of_few, _MAX_SHARE),
        on_islands=_above(of_islands, island_limit),
    )
