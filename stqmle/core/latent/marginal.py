"""Gaps, alone or with unit effects, by integrating them out of the complete panel's likelihood.

Let the columns of A be the indicators of the gaps, then of the units. With Q the precision of the
complete panel, ``P = A'QA`` is sparse and only as large as A is wide. What is observed has the
log-determinant ``log det Q - log det P + log det A'A``, and its quadratic form loses
``h' P^-1 h``, where ``h = A'QZ``. P and h are sums of the same 13 moments as Q.

Random effects add their prior precision D to P, and ``log det D`` takes the place of
``log det A'A``. With fixed effects, their own block of P has a closed form that is already in
the within determinant. Only the rest is counted here, which stays smooth at the boundary.

The time effects of a long record are further columns of A, between the gaps and the units. Their
share of ``log det A'A`` is a constant, which `stqmle.core.problem` adds.

The limits on the factor of the gaps and unit effects, checked before their moments exist.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from stqmle import limits
from stqmle.core.dependence import Dependence
from stqmle.core.latent.equations import MixedModelEquations
from stqmle.core.latent.latent_values import Latent, Loadings, Prior
from stqmle.core.latent.logdet import LatentLogDet, StencilCache
from stqmle.core.latent.surrogate import AdaptiveSurrogate, subregion_logdet
from stqmle.core.moments import (
    N_MOMENTS,
    Form,
    FormValue,
    MomentForm,
    MomentWeights,
    WithoutDeterminant,
    independent,
    residual_direction,
)
from stqmle.core.parameters import Parameters, Point, Theta
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.errors import warn
from stqmle.linalg import cholesky
from stqmle.linalg.cholesky import backend
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import WeightMatrix

_BYTES_A_VALUE, _MUCH_MEMORY = 250, 8e9


def _filter_patterns(matrix: sp.csr_array, theta: Theta) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the patterns of S' and R': which innovations each unit's error enters."""
    identity, links = sp.eye_array(matrix.shape[0], dtype=bool, format="csr"), matrix.T != 0
    lam, gamma, rho = map(bool, theta)
    return sp.csr_array(identity + lam * links), sp.csr_array(gamma * identity + rho * links)


def precision_pattern(
    gaps: Gaps, matrix: sp.csr_array, theta: Theta, effects: bool
) -> sp.csr_array:
    """Return which gaps, then which unit effects, the precision at `theta` can link."""
    s, r = _filter_patterns(matrix, theta)
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    # Two gaps are linked if they enter one innovation; only those that some gap enters are listed.
    now, later = s[units].tocoo(), r[units].tocoo()
    rows = np.concatenate([now.row, later.row])
    cells = periods[rows] * gaps.n_units + np.concatenate([now.col, later.col + gaps.n_units])
    cells, columns = np.unique(cells, return_inverse=True)
    enters = sp.csr_array(
        (np.ones(len(rows), dtype=bool), (rows, columns)), (len(gaps), len(cells))
    )
    pattern = enters @ enters.T
    if effects:
        reach = sp.csr_array((s + r) @ (s + r).T)
        pattern = sp.block_array([[pattern, reach[units]], [reach[units].T, reach]])
    return sp.csr_array(pattern, dtype=float)


def _hub_entries(gaps: Gaps, matrix: sp.csr_array, effects: bool) -> tuple[float, int]:
    """Count the links among the gaps and effects around the busiest unit, and its neighbours."""
    hub = int(np.diff(matrix.indptr).argmax())
    around = matrix.indices[matrix.indptr[hub] : matrix.indptr[hub + 1]]
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    counts, shared = np.bincount(periods[np.isin(units, around)]), float(effects * len(around))
    return float(counts @ (counts + 2 * shared) + shared**2) / 2, len(around)


def check_factor(loadings: Loadings, matrix: sp.csr_array, theta: Theta) -> None:
    """Raise `LimitError` if the factor of the gaps' and effects' precision would be too large."""
    gaps, effects = loadings.gaps, bool(loadings.per_unit)
    what, name, remedy = (
        "Factorising the unit effects",
        "MAX_FACTOR_ENTRIES",
        cholesky.LOCAL_NEIGHBOURS_REMEDY,
    )
    if len(gaps):
        what = f"Factorising the {len(gaps):,} gaps{' and the unit effects' * effects}"
        name = "MAX_GAP_FACTOR_ENTRIES"
        remedy = (
            "dependence='temporal' without a spatial lag, and stqmle.trends, take any number of "
            "gaps. Otherwise drop the units or periods with the most gaps, average to longer "
            "periods"
        )
    limit = getattr(limits, name)
    # Around a hub the pattern is dense, and so is each moment: it is too large even to look at.
    entries, neighbours = _hub_entries(gaps, matrix, effects)
    if theta.lam and N_MOMENTS * entries > limit:
        remedy = f"One unit has {neighbours:,} neighbours, which links them all. Give it fewer"
        raise cholesky.factor_limit_error(what, N_MOMENTS * entries, name, remedy)
    if loadings.size**2 > limit:
        cholesky.check_factor_size(
            precision_pattern(gaps, matrix, theta, effects), what, name, remedy
        )


def warn_of_memory(loadings: Loadings, design: Design) -> None:
    """Warn if the moments of the gaps with the columns that vary over cells will be very large."""
    each = _BYTES_A_VALUE * loadings.size
    if each * (len(design.coefficients) - design.n_pairs) < _MUCH_MEMORY:
        return
    width = design.varying(0).dense.shape[1]  # a factor's dummies are sparse, and cost far less
    if each * width >= _MUCH_MEMORY:
        warn(
            f"{len(loadings.gaps):,} gaps{' and the unit effects' * loadings.per_unit}, with "
            f"{width:,} columns that vary over both units and periods, need about "
            f"{each * width / 1e9:.0f} GB of memory. If that is too much, use fewer such "
            "regressors, or dependence='temporal'."
        )


LARGE = 5000
"""The order of P from which its factorisations are worth saving."""


class Marginal(Latent):
    """The correction for whatever of the panel is not observed: gaps, and any unit effects."""

    def __init__(
        self,
        design: Design,
        W: WeightMatrix,
        dependence: Dependence,
        moment_weights: MomentWeights,
        loadings: Loadings,
        prior: Prior,
    ) -> None:
        self.prior, self._loadings, self.dependence = prior, loadings, dependence
        self._first_effect, self._gaps_and_effects = (
            loadings.time_effects.stop,
            Loadings(loadings.gaps, loadings.per_unit),
        )
        # Moments that a restriction never weights would only add fill to the factor.
        theta = Parameters((dependence,)).at(dependence.pick(Theta(0.3, 0.5, 0.7))).theta
        if self._gaps_and_effects.size:
            check_factor(self._gaps_and_effects, W.matrix, theta)
        warn_of_memory(self._gaps_and_effects, design)
        backend(W.size)  # says so, if a faster one could be installed
        active = moment_weights.values(theta) != 0
        self._matrix = W.matrix if dependence.spatial else sp.csr_array(W.matrix.shape)
        self._build = partial(
            MixedModelEquations.build, design, self._matrix, loadings, active, moment_weights, prior
        )
        self._radius = W.radius

    @cached_property
    def system(self) -> MixedModelEquations:
        """Built at its first use: to learn that a model is within the limits costs no pass."""
        return self._build()

    @cached_property
    def logdet(self) -> LatentLogDet:
        """``log det P``."""
        system, n_units = self.system, self._loadings.gaps.n_units
        return LatentLogDet(system, system.precision, self._first_effect, n_units, self._radius)

    @cached_property
    def stencil_cache(self) -> StencilCache | None:
        """What saves factorisations in differentiating `volume`, if P is large."""
        names = self.dependence.names + self.prior.names
        large = self._gaps_and_effects.size >= LARGE and names
        return StencilCache(self.logdet, names) if large else None

    @cached_property
    def _constant(self) -> float:
        """What the gaps take from ``log det A'A``, beside fixed effects."""
        gaps = self._loadings.gaps
        return float(np.log1p(-gaps.per_unit() / gaps.n_periods).sum()) if self.logdet.fixed else 0

    @property
    def forms(self) -> tuple[Form, ...]:
        """The one term, which is this object."""
        return (self,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """No term, then this one less its determinant; neither would say anything of a prior."""
        if self.prior.names:
            return []
        return [()] if self.stencil_cache else [(), (WithoutDeterminant(self),)]

    def adaptive_surrogate(self) -> AdaptiveSurrogate | None:
        """Return a new model of the term, if P is large."""
        if self.stencil_cache is None:
            return None
        self.stencil_cache.forget()
        return AdaptiveSurrogate(self.logdet, self.dependence, *self.rough_logdet())

    def rough_logdet(self) -> tuple[LatentLogDet, float]:
        """Return a cheap volume, and the multiple of it that is near the exact one."""
        gaps = self._loadings.gaps
        periods = np.full(self._first_effect - len(gaps), -1)
        owners = np.concatenate([gaps.cells % gaps.n_units, periods, self._loadings.effect_units])
        return subregion_logdet(self.logdet, owners, self._matrix)

    def logdet_jet(self, point: Point, centre: float, precise: bool) -> Jet:
        """Differentiate `volume`, given its value."""
        return (self.stencil_cache or self.logdet).jet(point, centre, precise)

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        numbers = point.numbers()
        logdet = self.logdet.at(numbers, self.system.factor(numbers).logdet)
        return replace(
            self.system.term(numbers),
            logdet=(self._constant - logdet) / 2,
            logdet_jet=lambda precise: (
                (self._constant - self.logdet_jet(point, logdet, precise)) / 2
            ),
        )

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less what is `fitted`; many columns get a sparse fill."""
        if (scale := self._loadings.scale) is not None:
            solved = self.system.solve(point, right)
            design = design.times_matrix(right).minus(*self._effects_and_fill(solved))
            return design.minus_levels(scale, self._loadings.to_time_effects @ solved)
        many = right.ndim > 1 and 2 * right.shape[1] > len(right) and not self._loadings.per_unit
        fill = self.system.sparse_basis_solution(point) if many else None
        if fill is None:
            return super().projected(design, point, right)
        return design.minus_from_basis(fill).times_matrix(right)

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the rows that a prior adds to the whitened ``Z @ right``; None without one."""
        return self.prior.whiten(point, self.fitted(point, right)[0]) if self.prior.names else None

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put the best gap values and effects at each of `anchors` before the columns of `form`."""
        system = self.system
        columns, found = system.coefficients @ basis, []
        for point in anchors[::-1]:  # the first is the peak, whose factor is wanted next
            weights = system.moment_weights.values(point.theta)
            right = system.h(point) @ columns
            with suppress(np.linalg.LinAlgError):  # an anchor may be too near the boundary
                solved = self.system.factor(point).solve(right)
                gram = np.tensordot(weights, form.moments, 1) - right.T @ solved
                found.append(solved @ residual_direction(gram))
        parts = np.split(np.column_stack(found), [self._first_effect])
        patterns = block_diag(*(independent(part) for part in parts if len(part)))
        own = np.array([patterns.T @ (each @ patterns) for each in system.precision.matrices])
        mixed = np.array([patterns.T @ (each @ columns) for each in system.right.matrices])
        return form.bordered(own, mixed)

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""
        return self._effects_and_fill(self.system.solve(point, right))

    def _effects_and_fill(self, solved: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        fill, effects = solved[: self._loadings.time_effects.start], solved[self._first_effect :]
        return effects if len(effects) else None, fill if len(fill) else None
