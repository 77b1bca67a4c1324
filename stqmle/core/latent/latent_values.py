"""A: the indicators of the gaps, any latent time effects, and the units that have effects.

What is assumed of the unit effects before the data: their precision D, over 1 / sigma2.

The gap values and effects given the data and the parameters: their precision is P.

The interface of a latent block, and the block of a panel that has nothing latent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from stqmle.core.moments import Form, MomentForm
from stqmle.core.parameters import Point
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.linalg.cholesky import Factorisation, precision_sampler
from stqmle.linalg.inverse import inverse_diagonal


class Latent:
    """Gap values and effects, integrated out of the likelihood of the complete panel."""

    @property
    def forms(self) -> tuple[Form, ...]:
        """What they add to its quadratic form and determinant."""
        return ()

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """Cheaper stand-ins for `forms`, each nearer to them than the last."""
        return []

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the best effects and gap values of ``Z @ right``; None if there are none."""
        return None, None

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less what is `fitted`; the design is Z."""
        return design.times_matrix(right).minus(*self.fitted(point, right))

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the rows that a prior adds to the whitened ``Z @ right``; None without one."""
        return None

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put a few patterns of effects and gap values before the columns ``Z @ basis`` of `form`.

        Profiling them out stands in for `forms`, best near the `anchors`.
        """
        return form


@dataclass(frozen=True, eq=False)
class Loadings:
    """The NT x `size` matrix A, given the gaps and the number of effects that each unit has.

    Attributes
    ----------
    coding, scale : csr_array and ndarray, or None
        The m columns of latent time effects are ``coding (x) scale``, which are T x m and (N,).
    """

    gaps: Gaps
    per_unit: int
    coding: sp.csr_array | None = None
    scale: np.ndarray | None = None

    @property
    def time_effects(self) -> slice:
        """The columns of the time effects. Those of the unit effects follow."""
        return slice(
            len(self.gaps), len(self.gaps) + (0 if self.coding is None else self.coding.shape[1])
        )

    @property
    def to_time_effects(self) -> sp.csr_array:
        """The T x `size` matrix that takes the coefficients of A to each period's effect."""
        return sp.csr_array(self.coding @ sp.eye_array(self.size, format="csr")[self.time_effects])

    @property
    def effect_units(self) -> np.ndarray:
        """The unit of each effect."""
        return np.arange(self.per_unit * self.gaps.n_units)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.time_effects.stop + self.per_unit * self.gaps.n_units

    def rows(self, t: int) -> sp.csr_array:
        """Return the rows of period `t`, with zeros for any time effects."""
        gaps, units = self.gaps, self.effect_units
        columns = np.append(
            np.arange(*gaps.span(t).indices(len(gaps))), self.time_effects.stop + units
        )
        entries = np.ones(len(columns)), (np.append(gaps.units(t), units), columns)
        return sp.csr_array(entries, shape=(gaps.n_units, self.size))

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of every unit's effect, zero if it has none, and those of the gaps."""
        effects = np.zeros((self.gaps.n_units, *stacked.shape[1:]))
        effects[self.effect_units] = stacked[self.time_effects.stop :]
        return effects, stacked[: len(self.gaps)]

    def _at_gaps(self) -> tuple[np.ndarray, ...]:
        return np.divmod(self.gaps.cells, self.gaps.n_units)[::-1]

    def gather(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A' panels``, for panels shaped (N, T, draws) and no time effects."""
        return np.vstack([panels[self._at_gaps()], panels[self.effect_units].sum(axis=1)])

    def spread(self, stacked: np.ndarray) -> np.ndarray:
        """Return ``A @ stacked``, shaped (N, T, draws), if there are no time effects."""
        effects, fill = self.split(stacked)
        panels = effects[:, None].repeat(self.gaps.n_periods, axis=1)
        panels[self._at_gaps()] += fill
        return panels


TINY = 1e-20
"""Added to phi, so that the formulas hold at zero, where the effects vanish."""


class Prior:
    """Nothing: D is zero, as for gaps and fixed effects.

    Attributes
    ----------
    names : tuple of str
        The parameters besides theta that D depends on.
    """

    names: tuple[str, ...] = ()

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The N x N matrices whose sum under `weights` is D."""
        return []

    def weights(self, point: Point) -> list[Any]:
        """Return the weight of each of `matrices`."""
        return []

    def phi_logdet(self, point: Point) -> float:
        """Return the part of ``log det D`` that phi gives, which ``log det P`` nearly cancels."""
        return 0.0

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return ``D^1/2 effects``: more rows of the whitened regression, one for each unit."""
        return None

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return effects drawn from it, given a source of white noise; None if it is flat."""
        return None


class GaussianPrior(Prior):
    """``(own + lambda * lagged) b`` is independent noise of variance ``phi * sigma2``."""

    names = ("phi",)

    def __init__(self, own: sp.csr_array, lagged: sp.csr_array) -> None:
        self._own, self._lagged = own, lagged

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The coefficients of 1, lambda and lambda squared in ``phi * D``.

        The last holds W'W, which is dense among the neighbours of a hub. So they are computed at
        their first use, which comes after the check on the size of the factor.
        """
        own, lagged = self._own, self._lagged
        terms = own.T @ own, own.T @ lagged + lagged.T @ own, lagged.T @ lagged
        return [sp.csr_array(each) for each in terms]

    def weights(self, point: Point) -> list[Any]:
        """Return the weight of each of `matrices`."""
        lam, phi = point["lambda"], point["phi"] + TINY
        return [(lam * 0.0 + 1.0) / phi, lam / phi, lam * lam / phi]

    def phi_logdet(self, point: Point) -> float:
        """Return ``-N log phi``."""
        return -self._own.shape[0] * math.log(point["phi"] + TINY)

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return ``D^1/2 effects``."""
        root = self._own + point["lambda"] * self._lagged
        return root @ effects / math.sqrt(point["phi"] + TINY)

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return effects drawn from it, given a source of white noise."""
        root = sp.csc_array(self._own + point["lambda"] * self._lagged)
        return math.sqrt(point["phi"]) * splu(root, "MMD_AT_PLUS_A").solve(noise())


_COLUMNS = 32  # that are solved for at one time


@dataclass(frozen=True, eq=False)
class Posterior:
    """Their errors, over sigma and on the likelihood's scale. P is factorised at its first use."""

    loadings: Loadings
    factorise: Callable[[], Factorisation]

    @cached_property
    def _factor(self) -> Factorisation:
        return self.factorise()

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each unit's effect, and of each gap value."""
        diagonal = inverse_diagonal(self._factor) if self.loadings.size else np.zeros(0)
        return self.loadings.split(diagonal)

    def unit_time_covariances(self) -> np.ndarray:
        """Return the N x T covariances of the unit effects with latent time effects."""
        loadings = self.loadings
        units = sp.eye_array(loadings.size, format="csr")[loadings.time_effects.stop :]
        few, many = sorted((units, loadings.to_time_effects), key=lambda rows: rows.shape[0])
        parts = (few[at : at + _COLUMNS].T.toarray() for at in range(0, few.shape[0], _COLUMNS))
        found = np.hstack([many @ self._factor.solve(each) for each in parts])
        return found if many is units else found.T

    def sampler(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return the map from white noise to errors in the effects and in the gap values."""
        draw = precision_sampler(self._factor)
        return lambda z: self.loadings.split(draw(z))

    def apply_covariance(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``, for panels shaped (N, T, draws)."""
        return self.loadings.spread(self._factor.solve(self.loadings.gather(panels)))
