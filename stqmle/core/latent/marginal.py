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
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from stqmle.core.dependence import Dependence
from stqmle.core.forms import (
    Form,
    FormValue,
    MomentForm,
    WithoutDeterminant,
    independent,
    residual_direction,
)
from stqmle.core.latent.block import Latent
from stqmle.core.latent.guide import Guide, on_a_patch
from stqmle.core.latent.limit import check_factor, warn_of_memory
from stqmle.core.latent.loadings import Loadings
from stqmle.core.latent.prior import Prior
from stqmle.core.latent.system import System
from stqmle.core.latent.volume import SharedStencil, Volume
from stqmle.core.moments import Weighting
from stqmle.core.parameters import Parameters, Point, Theta
from stqmle.design.matrix import Design
from stqmle.linalg.cholesky import backend
from stqmle.linalg.jet import Jet
from stqmle.linalg.space import Space

LARGE = 5000
"""The order of P from which its factorisations are worth saving."""


class Marginal(Latent):
    """The correction for whatever of the panel is not observed: gaps, and any unit effects."""

    def __init__(
        self,
        design: Design,
        space: Space,
        dependence: Dependence,
        weighting: Weighting,
        loadings: Loadings,
        prior: Prior,
    ) -> None:
        self.prior, self._loadings, self.dependence = prior, loadings, dependence
        self._first_unit, self._local = (
            loadings.periods.stop,
            Loadings(loadings.gaps, loadings.per_unit),
        )
        # Moments that a restriction never weights would only add fill to the factor.
        theta = Parameters((dependence,)).at(dependence.pick(Theta(0.3, 0.5, 0.7))).theta
        if self._local.size:
            check_factor(self._local, space.matrix, theta)
        warn_of_memory(self._local, design)
        backend(space.size)  # says so, if a faster one could be installed
        active = weighting.values(theta) != 0
        self._matrix = space.matrix if dependence.spatial else sp.csr_array(space.matrix.shape)
        self._build = partial(
            System.build, design, self._matrix, loadings, active, weighting, prior
        )
        self._radius = space.radius

    @cached_property
    def system(self) -> System:
        """Built at its first use: to learn that a model is within the limits costs no pass."""
        return self._build()

    @cached_property
    def volume(self) -> Volume:
        """``log det P``."""
        system, n_units = self.system, self._loadings.gaps.n_units
        return Volume(system, system.precision, self._first_unit, n_units, self._radius)

    @cached_property
    def shared(self) -> SharedStencil | None:
        """What saves factorisations in differentiating `volume`, if P is large."""
        names = self.dependence.names + self.prior.names
        large = self._local.size >= LARGE and names
        return SharedStencil(self.volume, names) if large else None

    @cached_property
    def _constant(self) -> float:
        """What the gaps take from ``log det A'A``, beside fixed effects."""
        gaps = self._loadings.gaps
        return float(np.log1p(-gaps.per_unit() / gaps.n_periods).sum()) if self.volume.fixed else 0

    @property
    def forms(self) -> tuple[Form, ...]:
        """The one term, which is this object."""
        return (self,)

    @property
    def pilots(self) -> list[tuple[Form, ...]]:
        """No term, then this one less its determinant; neither would say anything of a prior."""
        if self.prior.names:
            return []
        return [()] if self.shared else [(), (WithoutDeterminant(self),)]

    def guide(self) -> Guide | None:
        """Return a new model of the term, if P is large."""
        if self.shared is None:
            return None
        self.shared.forget()
        return Guide(self.volume, self.dependence, *self.rough_volume())

    def rough_volume(self) -> tuple[Volume, float]:
        """Return a cheap volume, and the multiple of it that is near the exact one."""
        gaps = self._loadings.gaps
        periods = np.full(self._first_unit - len(gaps), -1)
        owners = np.concatenate([gaps.cells % gaps.n_units, periods, self._loadings.affected])
        return on_a_patch(self.volume, owners, self._matrix)

    def jet(self, point: Point, centre: float, precise: bool) -> Jet:
        """Differentiate `volume`, given its value."""
        return (self.shared or self.volume).jet(point, centre, precise)

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        numbers = point.numbers()
        logdet = self.volume.at(numbers, self.system.factor(numbers).logdet)
        return replace(
            self.system.term(numbers),
            logdet=(self._constant - logdet) / 2,
            logdet_jet=lambda precise: (self._constant - self.jet(point, logdet, precise)) / 2,
        )

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less what is `fitted`; many columns get a sparse fill."""
        if (scale := self._loadings.scale) is not None:
            solved = self.system.solve(point, right)
            design = design.times_matrix(right).minus(*self._parts(solved))
            return design.minus_levels(scale, self._loadings.levels @ solved)
        many = right.ndim > 1 and 2 * right.shape[1] > len(right) and not self._loadings.per_unit
        fill = self.system.for_basis(point) if many else None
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
            weights = system.weighting.values(point.theta)
            right = system.h(point) @ columns
            with suppress(np.linalg.LinAlgError):  # an anchor may be too near the boundary
                solved = self.system.factor(point).solve(right)
                gram = np.tensordot(weights, form.moments, 1) - right.T @ solved
                found.append(solved @ residual_direction(gram))
        parts = np.split(np.column_stack(found), [self._first_unit])
        patterns = block_diag(*(independent(part) for part in parts if len(part)))
        own = np.array([patterns.T @ (each @ patterns) for each in system.precision.matrices])
        mixed = np.array([patterns.T @ (each @ columns) for each in system.right.matrices])
        return form.bordered(own, mixed)

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""
        return self._parts(self.system.solve(point, right))

    def _parts(self, solved: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        fill, effects = solved[: self._loadings.periods.start], solved[self._first_unit :]
        return effects if len(effects) else None, fill if len(fill) else None
