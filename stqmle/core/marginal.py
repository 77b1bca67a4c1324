"""Gaps, alone or with unit effects, by integrating them out of the complete panel's likelihood.

Let the columns of A be the indicators of the gaps, then of the units. With Q the precision of the
complete panel, ``P = A'QA`` is sparse and only as large as A is wide. What is observed has the
log-determinant ``log det Q - log det P + log det A'A``, and its quadratic form loses
``h' P^-1 h``, where ``h = A'QZ``. P and h are sums of the same 13 moments as Q.

With unit effects, their own block of P has a closed form that is already in the within
determinant. Only the rest is counted here, which stays smooth at the boundary.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.core.forms import FormValue
from stqmle.core.gap_limit import check_factor
from stqmle.core.moments import LAG, N_MOMENTS, Weighting, moment_terms, role
from stqmle.core.variant import Variant
from stqmle.design.gaps import Gaps
from stqmle.design.matrix import Design
from stqmle.linalg.cholesky import Factor, Factoriser, backend
from stqmle.linalg.columns import Sums
from stqmle.linalg.jet import Jet, jacobian, values
from stqmle.linalg.space import Space

_SEARCH_STEP, _PRECISE_STEPS = 1e-3, (0.008, 0.016)


class _Mixture:
    """Sparse matrices laid on one pattern, so that every weighted sum has that pattern."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.matrices = matrices
        self.pattern = sp.csr_array(sum(abs(each) for each in matrices))
        self.pattern.sort_indices()
        keys = self._keys(self.pattern)
        where = np.concatenate([keys.searchsorted(self._keys(each)) for each in matrices])
        starts = np.cumsum([0, *(each.nnz for each in matrices)])
        data = np.concatenate([each.data for each in matrices])
        self._table = sp.csc_array((data, where, starts), shape=(len(keys), len(matrices)))

    @staticmethod
    def _keys(matrix: sp.csr_array) -> np.ndarray:
        rows = np.arange(matrix.shape[0], dtype=np.int64).repeat(np.diff(matrix.indptr))
        return rows * matrix.shape[1] + matrix.indices

    def at(self, weights: np.ndarray) -> sp.csr_array:
        pattern = self.pattern
        return sp.csr_array((self._table @ weights, pattern.indices, pattern.indptr), pattern.shape)


def _indicators(gaps: Gaps, effects: bool, t: int) -> sp.csr_array:
    """Return the rows of A in period `t`."""
    rows, columns = gaps.units(t), np.arange(len(gaps))[gaps.span(t)]
    if effects:
        units = np.arange(gaps.n_units)
        rows, columns = np.append(rows, units), np.append(columns, len(gaps) + units)
    shape = (gaps.n_units, len(gaps) + effects * gaps.n_units)
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _push(pile: list[Any], term: Any) -> None:
    """Add to a sum held as terms of falling size, so that no large term is copied often."""
    while pile and pile[-1].nnz <= 2 * term.nnz:
        term = term + pile.pop()
    pile.append(term)


def _moments(
    matrix: sp.csr_array, effects: bool, active: np.ndarray, design: Design, periods: range
) -> Sums:
    """Return the moments of A with ``[A B]`` over some periods."""
    piles: list[list[Any]] = [[] for _ in range(N_MOMENTS)]
    before = None
    for t in range(max(periods[0] - 1, 0), periods.stop):
        indicators = _indicators(design.gaps, effects, t)
        both = sp.csr_array(sp.hstack([indicators, design.basis_rows(t)], format="csr"))
        left = [sp.csr_array(each.T) for each in (indicators, matrix @ indicators)]
        right = [both, matrix @ both]
        terms = []
        if t in periods:
            terms += moment_terms(role(t, design.n_periods), [[a @ b for b in right] for a in left])
        if before is not None and active[9:].any():
            lag = [
                [before[0][a] @ right[b] + left[b] @ before[1][a] for b in (0, 1)] for a in (0, 1)
            ]
            terms += moment_terms(LAG, lag)
        for moment, term in terms:
            if active[moment]:
                _push(piles[moment], term)
        before = left, right
    empty = sp.csr_array((indicators.shape[1], both.shape[1]))
    return Sums(sum(pile, empty) for pile in piles)


class Marginal:
    """The correction for whatever of the panel is not observed: gaps, and any unit effects."""

    def __init__(self, design: Design, space: Space, variant: Variant) -> None:
        self._gaps, self._effects = design.gaps, variant.unit_effects
        self._coefficients, self._radius = design.coefficients, space.radius
        self._weighting = Weighting(design.n_periods, variant.stationary)
        # Moments that a restriction never weights would only add fill to the factor.
        generic = np.array([0.3, 0.5, 0.7])[list(variant.dependence.free)]
        theta = values(variant.dependence.theta(Jet.variables(generic)))
        check_factor(design.gaps, space.matrix, theta, self._effects)
        active = self._weighting.values(theta) != 0
        found = design.sweep(partial(_moments, space.matrix, self._effects, active))
        size = found[0].shape[0]
        for each in found:
            each.eliminate_zeros()
        self._precision = _Mixture([each[:, :size] for each in found])
        self._right = _Mixture([each[:, size:] for each in found])
        self._factoriser = backend(space.size)(self._precision.pattern)
        shares = 1 - design.gaps.per_unit() / design.n_periods
        self._volume = float(np.log(shares).sum()) if self._effects else 0.0

    def factor(self, theta: np.ndarray) -> Factor:
        """Factorise P: the precision of the gap values, then of the effects, given the data."""
        return self._factoriser.factor(self._precision.at(self._weighting.values(theta)).T)

    @cached_property
    def _effects_block(self) -> tuple[_Mixture, Factoriser]:
        m = len(self._gaps)
        block = _Mixture([each[m:, m:] for each in self._precision.matrices])
        return block, type(self._factoriser)(block.pattern)

    def _logdet(self, theta: np.ndarray, factor: Factor | None = None) -> float:
        """Return ``log det P``, less that of the effects' block."""
        logdet = (factor or self.factor(theta)).logdet
        if self._effects:
            block, factoriser = self._effects_block
            logdet -= factoriser.factor(block.at(self._weighting.values(theta)).T).logdet
        return logdet

    def at(self, theta: Sequence[Jet]) -> FormValue:
        """Evaluate the term."""
        point = values(theta)
        factor = self.factor(point)
        right = self._right.at(self._weighting.values(point)) @ self._coefficients
        solved = factor.solve(right)
        gram, logdet = right.T @ solved, self._logdet(point, factor)

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            x, gradients = solved @ v, self._weighting.gradients(point)
            rights = np.array([each @ (self._coefficients @ v) for each in self._right.matrices])
            excess = rights - np.array([each @ x for each in self._precision.matrices])
            jet, pull = self._weighting.jet(point, (rights + excess) @ x), excess.T @ gradients
            jet.hess = jet.hess + 2 * pull.T @ factor.solve(pull)
            back = np.array([x @ each for each in self._right.matrices]) @ self._coefficients
            return -jet, -(back.T @ gradients + solved.T @ pull)

        return FormValue(
            -(gram + gram.T) / 2,
            slopes,
            (self._volume - logdet) / 2,
            lambda precise: (self._volume - self._logdet_jet(theta, logdet, precise)) / 2,
        )

    def _logdet_jet(self, theta: Sequence[Jet], centre: float, precise: bool) -> Jet:
        """Differentiate ``log det P`` by central differences of exact factorisations."""
        if not precise:
            return self._differences(theta, centre, _SEARCH_STEP)
        # Longer steps shed rounding, and extrapolating from two sheds their own error.
        near, far = (self._differences(theta, centre, step) for step in _PRECISE_STEPS)
        return (4 * near - far) / 3

    def _differences(self, theta: Sequence[Jet], centre: float, length: float) -> Jet:
        point, slopes, bends = values(theta), jacobian(theta), np.array([x.hess for x in theta])

        def either_side(step: np.ndarray) -> tuple[float, float]:
            middle = point + bends @ step @ step / 2
            up, down = (self._logdet(middle + sign * slopes @ step) for sign in (1, -1))
            return (up - down) / 2, up + down - 2 * centre

        # Theta's variables are scaled to its distance from the boundary. Close to it the function
        # is flat in them and P is ill-conditioned, so those steps are made longer.
        reach = np.linalg.norm(slopes * np.array([[self._radius], [1], [self._radius]]), axis=0)
        lengths = length * np.cbrt(1e-2 / reach).clip(1, 20)
        steps = np.diag(lengths)
        gradient, curvature = np.array([either_side(step) for step in steps]).reshape(-1, 2).T
        hessian = np.diag(curvature)
        for i, j in itertools.combinations(range(len(steps)), 2):
            both = either_side(steps[i] + steps[j])[1]
            hessian[i, j] = hessian[j, i] = (both - curvature[i] - curvature[j]) / 2
        return Jet(centre, gradient / lengths, hessian / np.outer(lengths, lengths))

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Split rows that follow P's order into those of the effects and those of the gaps."""
        m = len(self._gaps)
        return stacked[m:] if self._effects else None, stacked[:m] if m else None

    def fitted(
        self, theta: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""
        moved = self._right.at(self._weighting.values(theta)) @ (self._coefficients @ right)
        return self.split(self.factor(theta).solve(moved))
