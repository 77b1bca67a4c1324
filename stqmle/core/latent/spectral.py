"""Random effects in a large complete panel with a symmetric W, by way of W's spectrum.

The N unit effects b solve the mixed-model equations ``P b = h``. They add ``-h' P^-1 h`` to the
quadratic form of the design Z, and ``-ell/2`` to the log-likelihood, where
``ell = log det P + N log phi`` and phi is their variance over sigma2. With ``S = I - lambda W``,
``R = gamma I + rho W``, the prior precision D, and no gaps in the T periods::

    P = 2 S (S - R) + (T - 2) (S - R)^2 + D
    h = S (S - R) (Z_1 + Z_T) + (S - R)^2 (Z_2 + ... + Z_{T-1})

So the data enter only through the *end sum* and the *middle sum*, and P and h are weighted sums of
I, W and W^2 times those. Z is ``B C``, for a sparse basis B and small coefficients C. B's columns
are unit columns U times time columns, and cell-varying columns V. Both of its sums therefore lie in
the span of the few columns ``F = [U, V_1 + V_T, V_1 + ... + V_T]``.

P is a quadratic in W, so on W's eigenvectors it is diagonal. That gives two cheap approximations,
which hold at every theta and phi:

- ``log det P`` is a sum over W's eigenvalues. A quadrature rule for their distribution replaces it
  by a weighted sum over a few *nodes*.
- ``h' P^-1 h`` needs only products ``F' g(W) F``. The Rayleigh-Ritz method on the span of F, WF,
  W^2 F, ... replaces W by a small diagonal matrix that nearly preserves those.

`Spectral` is the general path, `Marginal`, with these added. The search climbs on the
approximations first. The result still comes from exact factorisations of P, but finite differences
of those are needed only for the quadrature's small *error*, the exact ell less the rule's. It holds
the exact equations as `system`, the exact ell as `logdet`, the rule as `_quadrature`, the rule's
ell as `_quadrature_logdet`, and the error's differences in `stencil_cache`. Its `_precision_for`
and `_system_for` build P and the equations with any matrix in W's place.

D must be a quadratic in W too. It is ``I / phi`` for independent effects, and ``S^2 / phi`` for
spatial ones. P and h are each held as a `LinearCombination` of fixed matrices, whose *weights*
depend on the parameters.

A `LatentLogDet` is an ell: the ``log det P`` that its `of_weights` gives, plus ``order * log phi``,
where `order` is that of P. Its `jet` takes finite differences over a *stencil* of nearby points.
Their steps allow for `radius`, a bound on the size of W's eigenvalues. Its `first_effect` is the
number of P's rows that are not unit effects, which here is 0. *Precise* derivatives are for
standard errors, and the others need only serve a Newton step. A *point* holds the parameters by
name, and a `Jet` is a number with its gradient and Hessian. B, U and V are not the paper's.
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
from stqmle.core.latent.surrogate import AdaptiveSurrogate
from stqmle.core.moments import Form, MomentWeights, moment_terms
from stqmle.core.parameters import Point
from stqmle.design.matrix import Design
from stqmle.design.products import FIRST, LAG, LAST, MIDDLE
from stqmle.linalg.columns import Columns, diagonal
from stqmle.linalg.combination import LinearCombination
from stqmle.linalg.jet import Jet
from stqmle.linalg.logdet import log_determinant
from stqmle.linalg.ritz import ritz_pairs
from stqmle.linalg.weight_matrix import WeightMatrix

MOST_NODES = 1000
"""The largest order of the diagonal matrix by which the Rayleigh-Ritz method replaces W."""


class Spectral(Marginal):
    """The general path's exact terms, with approximations that hold over the whole region."""

    def __init__(
        self,
        design: Design,
        W: WeightMatrix,
        dependence: Dependence,
        prior_of: Callable[[WeightMatrix, Dependence], Prior],
    ) -> None:
        """Set up the random effects of a complete `design`, without reading its data yet.

        `prior_of` returns their prior for any W, since the approximations need it for their own
        diagonal stand-ins too. The quadrature rule is borrowed from the code for the likelihood's
        ``log det(I - cW)``, which is a sum over W's eigenvalues as well. Its `rough` rule has nodes
        and nonnegative weights that are found without any factorisation.
        """
        loadings = Loadings(design.gaps, per_unit=1)  # b has one effect for each unit, and no gaps
        moment_weights = MomentWeights(design.n_periods, first=1)  # a stationary first period
        super().__init__(design, W, dependence, moment_weights, loadings, prior_of(W, dependence))
        self._prior_of = prior_of
        self._quadrature = log_determinant(W).rough

    # The equations, for W or for a diagonal stand-in.

    @cached_property
    def _spanning_columns(self) -> list[Columns]:
        """The three blocks of F, each with N rows, which are all that the effects need of the data.

        They are U, ``V_1 + V_T``, and the sum of V over all periods, which takes a pass.
        """
        design = self.design
        end_sum = design.varying(0) + design.varying(design.n_periods - 1)
        return [design.unit_columns, end_sum, design.varying_sum()]

    def _precision_for(self, matrix: sp.csr_array) -> LinearCombination:
        """Return the fixed matrices whose weighted sum is P, with the symmetric `matrix` as W.

        That is W itself for the exact P, or a diagonal stand-in for an approximation. ``P - D`` is
        the formula for h with the effects' own columns as Z. Those are I in every period, so their
        end sum is ``2 I`` and their middle sum ``(T - 2) I``. The result has I, W and W^2 times the
        end sum, then the same for the middle sum, and then the matrices whose weighted sum is D.
        """
        end_sum = diagonal(np.full(matrix.shape[0], 2.0))
        middle_sum = diagonal(np.full(matrix.shape[0], self.design.n_periods - 2.0))
        # A WeightMatrix also takes a symmetric matrix with W's eigenvalues: here, the same one.
        prior = self._prior_of(WeightMatrix(matrix, symmetric=matrix), self.dependence)
        moments = _times_powers_of_w(matrix, end_sum, middle_sum)
        return LinearCombination([*moments, *prior.matrices])

    def _system_for(self, matrix: sp.csr_array, spanning: sp.csr_array) -> MixedModelEquations:
        """Return the equations ``P b = h``, given W as `matrix` and F as `spanning`.

        The two must be in the same coordinates: the units, for the exact equations, or the
        Rayleigh-Ritz method's approximate eigenvectors, for the approximate ones. B's end and
        middle sums are formed from F. They are `narrow` (few), so the equations solve for them all.
        """
        to_end_sum, to_middle_sum, coefficients = _sum_coefficients(self.design)
        end_sum = spanning @ sp.csr_array(to_end_sum)
        middle_sum = spanning @ sp.csr_array(to_middle_sum)
        return MixedModelEquations(
            self._precision_for(matrix),
            LinearCombination(_times_powers_of_w(matrix, end_sum, middle_sum)),
            coefficients,
            _sum_weights(self.design.n_periods),
            self.prior,
            narrow=True,
        )

    @cached_property
    def system(self) -> MixedModelEquations:
        """The exact equations ``P b = h``, of order N, built from the end and middle sums alone."""
        spanning = sp.hstack([block.to_sparse() for block in self._spanning_columns], format="csr")
        return self._system_for(self.W.matrix, sp.csr_array(spanning))

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``Z @ right`` less each column's best unit effects, where Z is the `design`.

        Residuals and clustered covariances are made from this. Z's effects are B's effects times C.
        A column of B has none if its end sum and middle sum both vanish, as a centred trend's do.
        So the `system` keeps only the other m columns, and their m rows of C as its `coefficients`.
        `basis_effects` is the N x m ``P^-1 h`` of those columns.

        If `right` has more than m columns, its effects are subtracted as the unmultiplied product
        ``basis_effects @ combinations``, which takes less memory. Otherwise the general path forms
        the effects and subtracts them.
        """
        basis_effects = self.system.dense_basis_solution(point)
        if right.ndim == 1 or right.shape[1] <= basis_effects.shape[1]:
            return super().projected(design, point, right)
        combinations = self.system.coefficients @ right
        return design.times_matrix(right).minus_patterns(basis_effects, combinations)

    # The determinant.

    @cached_property
    def _quadrature_logdet(self) -> LatentLogDet:
        """An approximate ell that needs no factorisation, with the nodes for W's eigenvalues.

        The search climbs on it, and it supplies most of the exact ell's derivatives. It is so cheap
        that these are always precise.
        """
        n_units, rule = self.W.size, self._quadrature
        precision = self._precision_for(diagonal(rule.nodes))
        diagonals = np.array([matrix.diagonal() for matrix in precision.matrices])
        multiplicities = rule.weights * n_units / rule.weights.sum()

        def logdet_p(weights: np.ndarray) -> float:
            """Return about ``log det P``, given the `weights` of P's fixed matrices.

            It sums the logarithm of P's eigenvalue at each node, times the number of W's
            eigenvalues that the node stands for. `diagonals` has each fixed matrix's eigenvalues at
            the nodes. As a factorisation would, it raises LinAlgError unless all of P's are
            positive.
            """
            eigenvalues = weights @ diagonals
            if not (eigenvalues > 0).all():
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            return float(multiplicities @ np.log(eigenvalues))

        return LatentLogDet(
            self.system,
            precision,
            first_effect=0,
            n_units=n_units,
            radius=self.W.radius,
            of_weights=logdet_p,
            order=n_units,
            always_precise=True,
        )

    @cached_property
    def stencil_cache(self) -> StencilCache:
        """Finite differences of the exact ``log det P`` minus its quadrature, kept for reuse.

        That error is small and smooth, so longer steps are safe and a stencil serves further off.
        Multiplying P by c adds ``N log c`` to both terms and leaves the error as it is, as if it
        were the log-determinant of a matrix of order 0. So it gets ``order=0``, and gains no
        ``log phi``. Its `of_weights` does all the evaluating. The quadrature's small matrices are
        passed only to show which changes of the weights change P, so that the stencil can be small.
        """
        exact, approximate = self.logdet, self._quadrature_logdet
        error = LatentLogDet(
            self.system,
            approximate.precision,
            first_effect=0,
            n_units=exact.n_units,
            radius=exact.radius,
            of_weights=lambda weights: exact.of_weights(weights) - approximate.of_weights(weights),
            order=0,
        )
        return StencilCache(error, self.dependence.names + self.prior.names, is_small=True)

    def logdet_jet(self, point: Point, value: float, precise: bool) -> Jet:
        """Return the exact ell with its derivatives, given its `value` at `point`.

        ell is the quadrature's ell plus that one's error, and the two are differenced separately.
        The quadrature is cheap. The error takes factorisations of P, but it is small, so a recent
        stencil can often be reused. If the derivatives are to be `precise`, for standard errors,
        that stencil must have been taken closer to the point.
        """
        approximate = self._quadrature_logdet.at(point.numbers())
        error = value - approximate
        of_error = self.stencil_cache.jet(point, error, precise)
        return self._quadrature_logdet.jet(point, approximate, precise) + of_error

    # Stand-ins for the search.

    def rough_logdet(self) -> tuple[LatentLogDet, float]:
        """Return a cheap approximation of ell, and the multiple that scales it to the whole map.

        The search's adaptive surrogate, a stand-in for the likelihood that is corrected as it goes,
        takes its curvature from this. Here it is the quadrature's ell, which is already of the
        whole map, so the multiple is 1.
        """
        return self._quadrature_logdet, 1.0

    @cached_property
    def _ritz_surrogate(self) -> AdaptiveSurrogate:
        """Both approximations as one term: the Rayleigh-Ritz equations, and the quadrature's ell.

        The search climbs on it first. `ritz_pairs` gives the diagonal stand-in for W, and F in its
        coordinates. From them come small equations ``P b = h`` with about the exact ``h' P^-1 h``.

        An `AdaptiveSurrogate` adds such equations' term to a `multiple` of a `rough` ell; here that
        is 1, as the quadrature covers the whole map. It takes the `exact` ell so that it could
        correct both at given points. But they are good over the whole region as they stand, so the
        search never asks it to.
        """
        ritz_values, spanning = ritz_pairs(
            self.W.matrix, self._quadrature.ends, self._spanning_columns, MOST_NODES
        )
        system = self._system_for(diagonal(ritz_values), sp.csr_array(spanning))
        return AdaptiveSurrogate(
            exact=self.logdet,
            dependence=self.dependence,
            rough=self._quadrature_logdet,
            multiple=1.0,
            system=system,
        )

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """What the search climbs first: the spectral approximation, which never factorises P."""
        return [(self._ritz_surrogate,)]


def spanning_width(design: Design) -> int:
    """Return the number of columns of F. The Rayleigh-Ritz method pays only if they are few."""
    return design.unit_columns.width + 2 * design.n_varying


def _sum_coefficients(design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the matrices that take F to B's end sum and to its middle sum, and the matching C.

    With them h can be built from F in any coordinates. The first two have a row for each column of
    F. Both sums of a centred trend vanish, so it has no part in h. Such columns of B are dropped,
    along with their rows of C.
    """
    times, last = design.time_columns, design.n_periods - 1
    time_sums = np.array([times[0] + times[last], times[1:last].sum(axis=0)])
    time_sums[np.abs(time_sums) < 1e-14 * np.abs(times).sum(axis=0)] = 0.0  # only rounding

    basis = replace(design, coefficients=np.eye(len(design.coefficients)))  # B itself
    ends_on_units, middle_on_units = basis.unit_coefficients(time_sums)  # the multiples of U
    varying = basis.coefficients[design.n_pairs :]  # puts V in its place among B's columns
    to_end_sum = np.vstack([ends_on_units, varying, np.zeros_like(varying)])
    to_middle_sum = np.vstack([middle_on_units, -varying, varying])  # all periods less the ends

    seen = to_end_sum.any(axis=0) | to_middle_sum.any(axis=0)
    return to_end_sum[:, seen], to_middle_sum[:, seen], design.coefficients[seen]


def _sum_weights(n_periods: int) -> MomentWeights:
    """Return the six weights in h, as functions of theta, of I, W and W^2 times each of the sums.

    The end sum's three come first. P has the same weights, with ``2 I`` and ``(T - 2) I`` as sums.

    The general path writes h as a weighted sum of 13 *moments*: products with I, W or W^2, summed
    over the FIRST, MIDDLE or LAST periods or over adjacent pairs (LAG). The first three kinds each
    have the moments I, 2W and W^2, and LAG has I, W, W and W^2; `moment_terms` lists them. Here a
    13 x 6 table writes each moment in the six terms, and `combined` multiplies the 13 weights by
    it. The first and last periods have the same weight, so each counts as half the end sum. The
    pairs of adjacent periods hold each end once, and each middle period twice.
    """
    # Entry [a][b] is W^a W^b, as its coefficients on I, W and W^2.
    identity, w, w_squared = np.eye(3)
    products = [[identity, w], [w, w_squared]]
    multiples_of_sums = {FIRST: (0.5, 0), MIDDLE: (0, 1), LAST: (0.5, 0), LAG: (1, 2)}
    table = []
    for kind, (of_end_sum, of_middle_sum) in multiples_of_sums.items():
        for _, powers in moment_terms(kind, products):
            table.append(np.concatenate([of_end_sum * powers, of_middle_sum * powers]))
    return MomentWeights(n_periods, first=1).combined(np.array(table))


def _times_powers_of_w(matrix: sp.csr_array, *sums: sp.csr_array) -> list[sp.csr_array]:
    """Return I, W and W^2 times each of `sums` in turn, for W = `matrix`: the terms of P or h."""
    terms = []
    for total in sums:
        lagged = matrix @ total
        terms += [total, lagged, matrix @ lagged]
    return terms
