"""The latent values b of ``y = X beta + A b + u``: their columns, their prior and their posterior.

The panel has N units and T periods, and a *gap* is a cell (a unit in a period) that is unobserved.
The design ``Z = [X y]`` has K columns and a row for every cell, with an arbitrary placeholder in
each gap. Giving each gap a free coefficient of its own removes the placeholder's influence, so gaps
and effects are handled alike. b lists, in this order:

1. a *gap value* for each gap, sorted by period and then by unit. Its estimate, the *fill*, is what
   must be subtracted from the placeholder to leave the best linear prediction of the error there;
2. the coefficients of any time effects that are too many to be columns of X;
3. an effect for each unit, if the model has unit effects.

Let the complete panel's errors u have the precision ``Q / sigma2``, which depends on
theta = (lambda, gamma, rho), and let b have the prior precision ``D / sigma2``. D is zero except
for random unit effects, whose variance is phi times sigma2. Given the data, b then has the
precision ``P / sigma2``, with ``P = A'QA + D``. Its best value for a column z is ``P^-1 A'Q z``.
Integrating b out takes ``h' P^-1 h``, with ``h = A'QZ``, from the K x K matrix ``G = Z'QZ`` whose
quadratic form ``v'Gv`` is the sum of squares of the residual ``Z v``.

- `Loadings` is the matrix A. It holds the `gaps`, whose `cells` are numbered ``t * N + i``, and
  `per_unit`, which is 1 if there are unit effects and else 0; the `effect_units` are accordingly
  all N or none. The time effects' columns are the Kronecker product of a sparse T x m `coding`
  (dummies or contrasts of the periods) and the units' `scale`. b has `size` entries, and the unit
  effects begin at position `first_effect`.
- `Prior` is the flat prior, and `GaussianPrior` that of random unit effects mu. Under it ``L mu``
  is white noise for an N x N matrix ``L = own + lambda * lagged``, so that their block of D is
  ``L'L / phi``. For independent effects L is diagonal. Spatial effects are autoregressive with the
  errors' own lambda, so their L is ``I - lambda W``. Either class gives that block as a sum of
  fixed `matrices` under `weights`, which is how all of P is built. `TINY` (1e-20) is added to phi,
  so that the formulas hold at phi = 0.
- `Posterior` is the distribution of the errors in the fitted b, whose covariance is
  ``sigma2 P^-1``. It serves the standard errors of effects, filled values and forecasts. It holds A
  as `loadings`, and P's factorisation as `_factor`.
- `Latent` is the interface of every way to integrate b out. It gives the likelihood its *forms*. A
  `Form` is an object whose ``at(point)`` returns a K x K term to add to G, and a number to add to
  half the log-determinant of the precision, both with their derivatives.

To *whiten* columns is to transform them so that their plain cross-products are those under Q. The
*whitened regression* is that of y on X, so transformed; the covariance of beta that is clustered by
unit is computed from its rows. A prior on random effects acts as N extra rows of it,
``L mu / sqrt(phi)``, whose sum of squares is the prior's *penalty* ``b'Db``.

Robust standard errors estimate some traces from *simulated panels* of errors, of shape
(N, T, draws), to each of which b is fitted as it was to the data.

A `point` holds the parameters by name. An argument `right` is a K-vector or a K x m matrix, which
picks the columns ``Z @ right``; with ``right = v`` that is the residual. A and K are not the
paper's matrices of those names.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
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

TINY = 1e-20
"""Added to phi, so that the formulas hold at zero, where the effects vanish."""

_COLUMNS_PER_SOLVE = 32  # bounds the memory of a dense solution


class Latent(ABC):
    """A way to integrate the gap values and effects out of the complete panel's likelihood."""

    @property
    @abstractmethod
    def forms(self) -> tuple[Form, ...]:
        """The exact terms that integrating out b adds to the complete panel's likelihood.

        Their terms of G sum to ``-h' P^-1 h``. Their terms of the log-determinant sum to
        ``(log det D - log det P) / 2``, with A'A in D's place for a flat prior, less any part that
        the likelihood already has in closed form. Usually there is one form. A model without W may
        have two: one for gaps and unevenly spaced dates, and one for unit effects.
        """

    @property
    @abstractmethod
    def surrogates(self) -> list[tuple[Form, ...]]:
        """Cheaper stand-ins for `forms`, for the search to climb first, the roughest first.

        Each is a tuple of forms, and brings the search near the peak before the exact ones are paid
        for. An empty tuple stands for the complete panel's likelihood, with nothing added.
        """

    @abstractmethod
    def as_regressors(
        self, form: MomentForm, combinations: np.ndarray, points: list[Point]
    ) -> MomentForm:
        """Return `form` with a few more regressors in front, which stand in for all of A.

        The new columns are ``A E``, where E's few columns span the likely values of b. Profiling
        them out costs no sparse factorisation, so a whole grid of theta can be scanned for other
        peaks of the likelihood.

        Parameters
        ----------
        form : MomentForm
            The complete panel's G for the columns ``Z @ combinations``, as a function of theta.
        combinations : ndarray
            K x m. Its last column gives the residual at the peak that the search has found.
        points : list of Point
            Where the approximation should be best. The first is that peak.
        """

    @abstractmethod
    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the unit effects and the fill in ``P^-1 h right``, the best b for ``Z @ right``.

        They have a row for each unit and for each gap. Either is None if the model has none.
        Residuals and predictions are made from them.
        """

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``Z @ right - A b`` for each column's best b, where Z is the `design`.

        The unit effects are thereby removed and each gap holds its best linear prediction. So the
        result can be whitened as a complete panel is, for residuals and clustered covariances.
        This default is for a b without time effects; a subclass that has them subtracts those too.
        """
        effects, fill = self.fitted(point, right)
        return design.times_matrix(right).minus(effects, fill)

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N rows ``L mu / sqrt(phi)``, for fitted random effects mu of ``Z @ right``.

        The covariance that is clustered by unit appends them to the whitened regression, whose sum
        of squares would otherwise lack the prior's penalty. This default is for a flat prior, which
        adds no rows: it returns None.
        """
        return None


@dataclass(frozen=True, eq=False)
class Loadings:
    """The NT x `size` matrix A, which is never formed whole.

    Attributes
    ----------
    gaps : Gaps
        The unobserved cells.
    per_unit : int
        1 if each unit has an effect, else 0.
    coding, scale : csr_array and ndarray, or None
        The m columns of latent time effects are the Kronecker product of `coding`, which is T x m,
        and `scale`, the (N,) multipliers of the units' data. None if there are no such effects.
    """

    gaps: Gaps
    per_unit: int
    coding: sp.csr_array | None = None
    scale: np.ndarray | None = None

    @property
    def first_effect(self) -> int:
        """The position in b where the unit effects begin, after the gaps and any time effects."""
        return len(self.gaps) + (0 if self.coding is None else self.coding.shape[1])

    @property
    def size(self) -> int:
        """The number of latent values, which is the number of A's columns and the order of P."""
        return self.first_effect + self.per_unit * self.gaps.n_units

    @property
    def time_effects(self) -> slice:
        """The positions in b of the latent time effects' coefficients; empty if there are none."""
        return slice(len(self.gaps), self.first_effect)

    @property
    def to_time_effects(self) -> sp.csr_array:
        """The T x `size` matrix that takes b to each period's time effect, by way of the coding.

        It serves to subtract those effects from the data, and to find their variances.
        """
        # These rows of the identity pick the time effects' coefficients out of b.
        to_coefficients = sp.eye_array(self.size, format="csr")[self.time_effects]
        return sp.csr_array(self.coding @ to_coefficients)

    @property
    def effect_units(self) -> np.ndarray:
        """The units that have an effect in b: all N in order, or none without unit effects.

        Indexing by it lets the same code serve models with and without those effects.
        """
        return np.arange(self.per_unit * self.gaps.n_units)

    def rows(self, t: int) -> sp.csr_array:
        """Return the N x `size` rows of A in period `t`, but with zeros for any time effects.

        A unit's row has a one for its gap in that period, if it has one, and a one for its effect.
        The pass over the data builds P and h from these, a period at a time. The time effects'
        columns would be dense, so their products are formed separately.
        """
        gaps = self.gaps
        span = gaps.span(t)  # the positions in b of this period's gaps
        rows = np.append(gaps.units(t), self.effect_units)
        columns = np.append(np.arange(span.start, span.stop), self.first_effect + self.effect_units)
        entries = np.ones(len(rows)), (rows, columns)
        return sp.csr_array(entries, shape=(gaps.n_units, self.size))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split an array with a row for each latent value into the units' rows and the gaps' rows.

        That is how variances and draws of b are reported. The first part always has N rows, which
        are zero in a model without unit effects. The rows of any time effects are dropped.
        """
        effects = np.zeros((self.gaps.n_units, *values.shape[1:]))
        effects[self.effect_units] = values[self.first_effect :]
        return effects, values[: len(self.gaps)]

    def _gap_index(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit and the period of each gap, to index an (N, T, ...) array at the gaps."""
        periods, units = np.divmod(self.gaps.cells, self.gaps.n_units)
        return units, periods

    def transpose_times(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A' panels``, as `size` x draws, for simulated `panels` of shape (N, T, draws).

        It is their values in the gaps, and then each unit's sums: the first step in fitting b to
        each simulated panel. There must be no time effects in b.
        """
        return np.vstack([panels[self._gap_index()], panels[self.effect_units].sum(axis=1)])

    def times(self, values: np.ndarray) -> np.ndarray:
        """Return ``A @ values`` as (N, T, draws), if b has only gap values and unit effects.

        `values` is `size` x draws. Each cell gets its unit's effect, and a gap its own value too.
        This is what is subtracted from simulated panels, once b has been fitted to each. That fit
        (by `transpose_times`) allows no time effects in b, so none are added here.
        """
        effects, fill = self.split(values)
        panels = effects[:, None].repeat(self.gaps.n_periods, axis=1)
        panels[self._gap_index()] += fill
        return panels


class Prior:
    """The flat prior of gap values and fixed effects, for which D is zero.

    Attributes
    ----------
    names : tuple of str
        The parameters besides theta that D depends on. It is empty only for a flat prior.
    """

    names: tuple[str, ...] = ()

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The fixed N x N matrices whose sum under `weights` is D: none, for a flat prior."""
        return []

    def weights(self, point: Point) -> list[Any]:
        """Return the weights that sum the prior's `matrices` to D: none, for a flat prior."""
        return []

    def phi_logdet(self, point: Point) -> float:
        """Return the part of ``log det D`` that depends on phi: 0, as a flat prior has no phi."""
        return 0.0

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return the rows that the prior adds to the whitened regression: None, as it is flat.

        A Gaussian prior returns a row for each of the N fitted unit `effects`.
        """
        return None

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return unit effects drawn from the prior, for a simulation: None, as it is flat."""
        return None


class GaussianPrior(Prior):
    """Random effects, for which ``L b`` is white noise with the variance ``phi * sigma2``.

    ``L = own + lambda * lagged``. Independent effects have a diagonal `own` and a zero `lagged`,
    and spatial ones have I and -W.
    """

    names = ("phi",)

    def __init__(self, own: sp.csr_array, lagged: sp.csr_array) -> None:
        """Keep the N x N matrices of ``L = own + lambda * lagged``, which whitens the effects.

        Independent effects have a diagonal `own` and a zero `lagged`; spatial ones have I and -W.
        """
        self._own, self._lagged = own, lagged

    def _root(self, point: Point) -> sp.csr_array:
        """Return the N x N matrix L at the point's lambda; the effects' block of D is L'L / phi.

        L turns the random effects into white noise, and its inverse draws them from white noise.
        """
        return self._own + point["lambda"] * self._lagged

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """The N x N coefficients of 1, lambda and lambda squared in ``phi * D = L'L``.

        With them D is a weighted sum of fixed matrices, as the rest of P is. The last may hold W'W,
        which is dense among the neighbours of a unit that has very many. So they are computed at
        their first use, which comes after the check on the size of P's factor.
        """
        own, lagged = self._own, self._lagged
        terms = own.T @ own, own.T @ lagged + lagged.T @ own, lagged.T @ lagged
        return [sp.csr_array(term) for term in terms]

    def weights(self, point: Point) -> list[Any]:
        """Return ``(1, lambda, lambda^2) / phi``, the weights that sum the prior's `matrices` to D.

        They are numbers, or carry derivatives, as the point's parameters do. `TINY` keeps them
        finite at phi = 0.
        """
        lam, phi = point["lambda"], point["phi"] + TINY
        one = lam * 0.0 + 1.0  # a number, or one with derivatives, as lambda is
        return [one / phi, lam / phi, lam * lam / phi]

    def phi_logdet(self, point: Point) -> float:
        """Return ``-N log phi``, the part of ``log det D`` that depends on phi.

        ``log det P`` grows in the same way as phi falls to zero, so the likelihood, which has their
        difference, stays finite there.
        """
        return -self._own.shape[0] * math.log(point["phi"] + TINY)

    def whiten(self, point: Point, effects: np.ndarray | None) -> np.ndarray | None:
        """Return ``L effects / sqrt(phi)``: the prior's N extra rows of the whitened regression.

        Their sum of squares is the penalty ``b'Db``. `effects` are the fitted unit effects, and may
        be None only for the flat prior, which shares this signature. They shrink in proportion to
        phi, so at phi = 0 the rows are all but zero.
        """
        return self._root(point) @ effects / math.sqrt(point["phi"] + TINY)

    def draw(self, point: Point, noise: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Return random effects for a simulation: ``sqrt(phi) L^-1 noise()``.

        `noise` gives N rows of white noise with the innovations' variance.
        """
        factor = splu(sp.csc_array(self._root(point)), "MMD_AT_PLUS_A")
        return math.sqrt(point["phi"]) * factor.solve(noise())


@dataclass(frozen=True, eq=False)
class Posterior:
    """The errors in the fitted b, given beta and the parameters. Their covariance is ``P^-1``.

    That is in units of sigma2, and for the data as the likelihood scales them.

    Attributes
    ----------
    loadings : Loadings
        A.
    factorise : callable
        Returns the factorisation of P.
    """

    loadings: Loadings
    factorise: Callable[[], Factorisation]

    @cached_property
    def _factor(self) -> Factorisation:
        """The factorisation of P. It can be costly, so it waits until something needs it."""
        return self.factorise()

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the error variances, over sigma2, of the N unit effects and of the gaps' fill.

        They are the diagonal of ``P^-1``. The first are zero in a model without unit effects.
        """
        diagonal = inverse_diagonal(self._factor) if self.loadings.size else np.zeros(0)
        return self.loadings.split(diagonal)

    def unit_time_covariances(self) -> np.ndarray:
        """Return the N x T covariances, over sigma2, of the errors in unit and time effects.

        Entry (i, t) is that of unit i's fitted effect with period t's. A fitted value has both
        effects, so its variance needs this. The result is ``to_units P^-1 to_periods'``, for the
        two matrices that take b to the N unit effects and to the T time effects. It costs a solve
        for each unit or one for each period, whichever are fewer.
        """
        loadings = self.loadings
        # The last N rows of the identity pick the unit effects out of b.
        to_units = sp.eye_array(loadings.size, format="csr")[loadings.first_effect :]
        to_periods = loadings.to_time_effects
        n_units, n_periods = to_units.shape[0], to_periods.shape[0]
        if n_units <= n_periods:
            return self._covariances(to_periods, to_units).T
        return self._covariances(to_units, to_periods)

    def _covariances(self, left: sp.csr_array, right: sp.csr_array) -> np.ndarray:
        """Return ``left P^-1 right'``, for two sparse matrices with a column for each latent value.

        Times sigma2, these are the covariances of the errors in ``left b`` and ``right b``, such as
        the unit effects and the time effects. It costs a solve for each row of `right`, and those
        are taken a few at a time.
        """
        blocks = []
        for start in range(0, right.shape[0], _COLUMNS_PER_SOLVE):
            columns = right[start : start + _COLUMNS_PER_SOLVE].T.toarray()
            blocks.append(left @ self._factor.solve(columns))
        return np.hstack(blocks)

    def sampler(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return a function that turns white noise into draws of the errors in b, over sigma.

        The noise has a row for each latent value. The draws have the covariance ``P^-1``, and come
        split into the N units' effects and the gaps' fill. Carried through a forecast or a spatial
        lag, they give the variance that the unknown b adds to it.
        """
        draw = precision_sampler(self._factor)
        return lambda noise: self.loadings.split(draw(noise))

    def apply_covariance(self, panels: np.ndarray) -> np.ndarray:
        """Return ``A P^-1 A' panels``, for `panels` of shape (N, T, draws).

        That matrix is the covariance of the errors in ``A b``, over sigma2. If `panels` are Q times
        simulated errors, the result is ``A b`` for the b that fits those errors best, which the
        simulation then subtracts. The model must have no time effects in b, as the products with A
        that are used here leave their columns out.
        """
        return self.loadings.times(self._factor.solve(self.loadings.transpose_times(panels)))
