"""Random effects in a complete panel with a symmetric W, where P is a quadratic in W.

On W's eigenvectors P is diagonal, and the whole term is a sum over them. A few hundred stand-ins
for the eigenvectors therefore model it at every theta and phi. The search climbs on that model,
and then on the exact term, whose factorisations need only measure the model's small error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stqmle.core.dependence import Dependence
from stqmle.core.latent.equations import MixedModelEquations
from stqmle.core.latent.latent_values import Loadings, Prior
from stqmle.core.latent.logdet import LatentLogDet, StencilCache
from stqmle.core.latent.marginal import Marginal
from stqmle.core.moments import Form, FormValue, MomentWeights, moment_terms
from stqmle.core.parameters import Point
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE, to_design_columns
from stqmle.linalg.columns import diagonal
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.jet import Jet
from stqmle.linalg.logdet import log_determinant, ritz_pairs
from stqmle.linalg.weight_matrix import WeightMatrix

MOST_NODES = 1000
PriorOf = Callable[[WeightMatrix, Dependence], Prior]


def spanning_width(design: Design) -> int:
    """Count the columns that span the sum of the first and last periods, and that of the rest."""
    return design.unit_columns.width + 2 * (len(design.coefficients) - design.n_pairs)


def _sum_weights(n_periods: int) -> MomentWeights:
    """Return the weights of ``W^j`` times the sum of the end periods, then times that of the rest.

    The first and last periods have the same weight, so each may be taken as half of their sum.
    """
    powers = [[np.eye(3)[a + b] for b in range(2)] for a in range(2)]
    sums = {FIRST: [0.5, 0], MIDDLE: [0, 1], LAST: [0.5, 0], LAG: [1, 2]}
    table = [np.kron(sums[kind], term) for kind in sums for _, term in moment_terms(kind, powers)]
    return MomentWeights(n_periods, 1).combined(np.array(table))


def _times_powers_of_w(matrix: sp.csr_array, *sums: sp.csr_array) -> list[sp.csr_array]:
    """Return what `_sum_weights` weights."""
    found = []
    for each in sums:
        found += [each, lagged := matrix @ each, matrix @ lagged]
    return found


class _Sums:
    """The basis summed over the end periods and over the rest, as ``blocks @ mixes[i]``.

    Both sums of a centred trend vanish, so only the columns that the effects can see are kept.
    """

    def __init__(self, design: Design) -> None:
        times, last = design.time_columns, design.n_periods - 1
        self.blocks = [
            design.unit_columns,
            design.varying(0) + design.varying(last),
            design.varying_sum(),
        ]
        sums = np.array([times[0] + times[last], times[1:last].sum(axis=0)])
        sums[np.abs(sums) < 1e-14 * np.abs(times).sum(axis=0)] = 0.0
        basis = replace(design, coefficients=np.eye(len(design.coefficients)))
        (ends, middle), own = basis.unit_coefficients(sums), basis.coefficients[design.n_pairs :]
        mixes = np.array([np.vstack([ends, own, 0 * own]), np.vstack([middle, -own, own])])
        seen = mixes.any(axis=(0, 1))
        self.mixes, self.coefficients = mixes[..., seen], design.coefficients[seen]


class _Whole(MixedModelEquations):
    """A system that solves for its whole basis, which is narrow, and keeps the solution."""

    def solved(self, point: Point) -> np.ndarray:
        return self._cached(
            point, "all", lambda: self.factor(point).solve(self.h(point).toarray("F"))
        )

    def gram(self, point: Point) -> np.ndarray:
        return to_design_columns(self.h(point).T @ self.solved(point), self.coefficients)

    def solve(self, point: Point, right: np.ndarray) -> np.ndarray:
        return self.solved(point) @ (self.coefficients @ right)


class _Model(LatentLogDet):
    """A volume so cheap that it is always differentiated precisely."""

    def jet(self, point: Point, centre: float, precise: bool = True) -> Jet:
        return super().jet(point, centre, True)


class _Pilot:
    """The term on stand-ins for W's eigenvectors."""

    def __init__(self, system: MixedModelEquations, volume: _Model) -> None:
        self._system, self._volume = system, volume

    def at(self, point: Point) -> FormValue:
        logdet = self._volume.at(numbers := point.numbers())
        return replace(
            self._system.term(numbers),
            logdet=-logdet / 2,
            logdet_jet=lambda _: self._volume.jet(point, logdet) / -2,
        )


class Spectral(Marginal):
    """The general path's term, with a model of it that holds over the whole region."""

    def __init__(
        self, design: Design, W: WeightMatrix, dependence: Dependence, prior_of: PriorOf
    ) -> None:
        loadings, prior = Loadings(design.gaps, 1), prior_of(W, dependence)
        super().__init__(design, W, dependence, MomentWeights(design.n_periods, 1), loadings, prior)
        self._design, self._W, self._prior_of = design, W, prior_of
        self._rule = log_determinant(W).rough

    @cached_property
    def _sums(self) -> _Sums:
        return _Sums(self._design)

    def _precision(self, matrix: sp.csr_array) -> LinearCombination:
        """Return P for any symmetric W."""
        counts = (
            diagonal(np.full(matrix.shape[0], n)) for n in (2.0, self._design.n_periods - 2.0)
        )
        prior = self._prior_of(WeightMatrix(matrix, matrix), self.dependence)
        return LinearCombination([*_times_powers_of_w(matrix, *counts), *prior.matrices])

    def _system_on(self, matrix: sp.csr_array, blocks: sp.csr_array) -> _Whole:
        """Return the equations, given W and the blocks of `_sums` in the same coordinates."""
        right = LinearCombination(
            _times_powers_of_w(matrix, *(blocks @ sp.csr_array(mix) for mix in self._sums.mixes))
        )
        moment_weights = _sum_weights(self._design.n_periods)
        return _Whole(
            self._precision(matrix), right, self._sums.coefficients, moment_weights, self.prior
        )

    @cached_property
    def system(self) -> _Whole:
        """The exact equations."""
        blocks = sp.hstack([each.to_sparse() for each in self._sums.blocks], format="csr")
        return self._system_on(self._W.matrix, sp.csr_array(blocks))

    @cached_property
    def _model(self) -> _Model:
        """``log det P`` as a sum over the nodes that stand in for W's eigenvalues."""
        precision, n = self._precision(diagonal(self._rule.nodes)), self._W.size
        table = np.array([each.diagonal() for each in precision.matrices])
        shares = self._rule.weights * n / self._rule.weights.sum()

        def logdet(weights: np.ndarray) -> float:
            if not ((entries := weights @ table) > 0).all():
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            return float(shares @ np.log(entries))

        return _Model(self.system, precision, 0, n, self._W.radius, logdet, n)

    @cached_property
    def stencil_cache(self) -> StencilCache:
        """Differentiates what the model misses, which does not change with P's scale."""
        exact, model = self.logdet, self._model

        def missed(weights: np.ndarray) -> float:
            return exact.logdet(weights) - model.logdet(weights)

        rest = LatentLogDet(self.system, model.precision, 0, exact.n_units, exact.radius, missed, 0)
        return StencilCache(rest, self.dependence.names + self.prior.names, small=True)

    @cached_property
    def _pilot(self) -> _Pilot:
        nodes, loads = ritz_pairs(self._W.matrix, self._rule.ends, self._sums.blocks, MOST_NODES)
        return _Pilot(self._system_on(diagonal(nodes), sp.csr_array(loads)), self._model)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The model."""
        return [(self._pilot,)]

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less its effects, which are mixtures of those of the basis."""
        solved = self.system.solved(point)
        if right.ndim == 1 or right.shape[1] <= solved.shape[1]:
            return super().projected(design, point, right)
        return design.times_matrix(right).minus_patterns(solved, self._sums.coefficients @ right)

    def rough_logdet(self) -> tuple[LatentLogDet, float]:
        """Return the model of the volume, which needs no scaling."""
        return self._model, 1.0

    def logdet_jet(self, point: Point, centre: float, precise: bool) -> Jet:
        """Differentiate the model, and what it misses."""
        modelled = self._model.at(point.numbers())
        rest = self.stencil_cache.jet(point, centre - modelled, precise)
        return self._model.jet(point, modelled) + rest
