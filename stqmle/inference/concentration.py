"""Whether a few units carry most of a coefficient's information.

An estimate is a weighted sum of the innovations, and a unit's share is the sum of its squared
weights. All N x k shares would cost more than the fit. So one pass with random mixtures of the
coefficients finds the units that may matter, and only their shares are computed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stqmle.core.parameters import Theta
from stqmle.core.process import Filter, Process
from stqmle.design.matrix import Design
from stqmle.design.products import time_columns_with_previous
from stqmle.inference.fit import Fit
from stqmle.inference.innovations import UnitSubset

_MOST = 0.5
_MUCH, _OUT_OF_PROPORTION = 0.25, 10  # islands are few for a reason, so less will do for them
_FEW_ISLANDS = 0.05
_CANDIDATES, _PROBES = 1000, 12


@dataclass(frozen=True, eq=False)
class Concentration:
    """The shares of the information that a few units carry, for some combinations of beta.

    Attributes
    ----------
    names : list of str
        The combinations.
    few, islands : int
        How many units count as a few; and the units without neighbours, or 0 if they are many.
    shares, island_shares : ndarray
        The share of the `few` units that carry most, and that of those islands.
    on_few, on_islands : list of int
        The combinations for which either share is too large, the largest first.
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
        """The larger of the two shares."""
        return np.maximum(self.shares, self.island_shares)


def _first_squares(fit: Fit, patch: UnitSubset, design: Design) -> np.ndarray:
    """Split the first period's ``z' (S^2 - R^2) z`` among the units."""
    if fit.structure.initial.periods_lost:
        return np.zeros(())
    # S^2 - R^2 = (1 - gamma^2) [(I - cW)^2 - (dW)^2], and d is 0 for a separable model.
    lam, gamma, rho = fit.estimate.theta
    c, d = (each / (1 - gamma**2) for each in (lam + gamma * rho, rho + gamma * lam))
    first = patch.cut(design).period(0)
    split = Filter(Theta(c, 0.0, d), patch.links, patch.own)
    return (1 - gamma**2) * (split.s(first) ** 2 - split.r(first) ** 2)


def _later_squares(patch: UnitSubset, step: Filter, design: Design, periods: range) -> np.ndarray:
    width = design.unit_columns.width + len(design.coefficients) - design.n_pairs
    design = patch.cut(design)
    total = np.zeros((len(patch.own), design.coefficients.shape[1]))
    if 8 * width > total.shape[1] or step.times is not None:
        for _, block in step.in_blocks(design, periods):
            total += np.einsum("tij,tij->ij", block, block)
        return total
    # With period dummies, filter the few columns that span a period, and not the many made of them.
    for some, now, before in design.spanning_columns().blocks_with_previous(periods):
        ahead, behind = step.s(now.swapaxes(0, 1)), step.r(before.swapaxes(0, 1))
        weights = design.spanning_coefficients(time_columns_with_previous(design, some))
        for j in range(len(some)):
            rows = np.hstack([-behind[:, j], ahead[:, j]]) @ np.vstack([*weights[j : j + 2]])
            total += np.square(rows, out=rows)
    return total


def _probed(process: Process, probes: np.ndarray, design: Design, periods: range) -> np.ndarray:
    """Estimate each unit's shares summed over the coefficients, with new probes each period."""
    total, gamma = np.zeros(design.n_units), process.theta.gamma
    for t in periods:
        for mixed in (replace(design, coefficients=each) for each in probes[t]):
            if t:
                now, before = mixed.period(t), mixed.period(t - 1)
                total += np.square(process.filter.innovation(now, before, t))
            else:
                total += (1 - gamma**2) * np.square(process.filter.s(mixed.period(0)))
    return total


def _weights(fit: Fit, rows: np.ndarray) -> Design:
    """Return the columns whose whitened rows are the estimates' weights, of unit length."""
    to_beta = rows @ fit.problem.regression.to_beta(fit.whitener)[fit.problem.n_time_columns :]
    right = np.pad(to_beta.T / np.linalg.norm(to_beta, axis=1), ((0, 1), (0, 0)))
    design = fit.standardised.times_matrix(right)
    if design.coefficients[design.n_pairs :].any():
        return design
    return design.without_varying()  # only the response varies over cells


def _few(n_units: int, k: int) -> int:
    """Return how many units are a few; with many groups, each coefficient has few to begin with."""
    return max(1, min(20, n_units // 100, n_units // (50 * k)))


def concentration(fit: Fit, contrasts: dict[str, np.ndarray]) -> Concentration:
    """Return how much of the information on each named combination of beta a few units carry."""
    if not contrasts or fit.problem.gaps.n_units == 1:
        return Concentration()
    matrix, n = fit.problem.W.matrix, fit.problem.gaps.n_units
    few = _few(n, len(fit.problem.kept) + fit.problem.n_time_effects)
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    if not matrix.nnz or len(islands) > max(1, _FEW_ISLANDS * n):
        islands = islands[:0]
    design, units = _weights(fit, np.array([*contrasts.values()])), np.arange(n)
    if n > _CANDIDATES:
        shape = design.n_periods, math.ceil(_PROBES / design.n_periods), len(contrasts)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        probes = np.tensordot(signs, design.coefficients, (2, 1))
        rough = design.sweep_in_threads(partial(_probed, fit.process, probes))
        units = np.union1d(np.argpartition(rough, -_CANDIDATES)[-_CANDIDATES:], islands)
    patch = UnitSubset.around(units, matrix)
    shares = design.sweep(partial(_later_squares, patch, patch.filter(fit.process.filter)))
    shares += _first_squares(fit, patch, design)
    of_few = np.sort(shares, axis=0)[-few:].sum(axis=0).clip(0, 1)
    of_islands = shares[units.searchsorted(islands)].sum(axis=0).clip(0, 1)
    limit = np.clip(_OUT_OF_PROPORTION * len(islands) / n, _MUCH, _MOST)
    flagged = _above(of_few, _MOST), _above(of_islands, limit)
    return Concentration(list(contrasts), few, len(islands), of_few, of_islands, *flagged)


def _above(shares: np.ndarray, limit: float) -> list[int]:
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > limit)].tolist()
