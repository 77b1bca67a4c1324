"""The general way to integrate out gaps and effects: by factorising their sparse precision.

Write the complete panel of N units and T periods as ``y = X beta + A b + u``. The latent values b
are the gap values, then any time effects that are not columns of X, then any unit effects. The
errors u have the precision ``Q / sigma2``, built from ``S = I - lambda W`` and
``R = gamma I + rho W``: period t's innovations are ``S u_t - R u_{t-1}``. Random effects have the
prior precision ``D / sigma2``, and otherwise D is zero. For the K columns ``Z = [X y]`` let::

    P = A'QA + D        h = A'QZ

Then the best b for ``Z @ right`` is ``P^-1 h right``, and its gaps' part is the *fill*. What is
observed has::

    matrix of the quadratic form     G = Z'QZ - h' P^-1 h
    log-determinant of the precision     log det Q - log det P + log det A'A

With random effects ``log det D`` takes the place of ``log det A'A``. The complete panel's
likelihood has the first term of each line, and `Marginal` adds the rest. The part of ``log det P``
that has no closed form is called ell: it is ``log det P``, less the log-determinant of the unit
effects' own block if they are fixed, or plus ``N log phi`` if they are random. The time effects'
share of ``log det A'A`` is a constant, which `stqmle.core.problem` adds.

P is only as large as b is long, and P and h are weighted sums of the same 13 sparse *moments* at
any theta = (lambda, gamma, rho). But P's Cholesky factor can fill in beyond any memory, so its size
is estimated from where the gaps lie, before the data are read.

`Marginal` holds:

- `system`, the equations ``P b = h``. They store Z as ``B C``, for a sparse basis B and small
  `coefficients` C. So `precision` has the moments of P, and `right_side` those of ``A'QB``.
- `logdet`, which is ell. Its derivatives are finite differences over a *stencil* of nearby points,
  each of which costs a factorisation. For a `LARGE` P a `stencil_cache` reuses them.
- `_loadings`, which is A. It has `size` columns, those of the unit effects begin at
  `first_effect`, and `per_unit` is 1 if there are any. Its gaps' `cells` are ``t * N + i``. Its
  `scale` is None unless b has time effects. It then has the N factors that the units' data were
  multiplied by, and so is the column of a time effect within a period.
- `prior`, which gives D. Its `names` are ``("phi",)`` for random effects, whose variance is phi
  times sigma2, and otherwise empty. ``dependence.names`` are the free ones of theta.
- `_matrix`, the sparse W (or zeros, if the errors have no spatial terms), and `_active`, which
  marks the moments that the model's restriction on theta can give a weight.

A *form* is an object whose ``at(point)`` gives a term of G and of half the log-determinant. A
*surrogate* is a cheap stand-in for the exact forms, which only steers the search. A large P also
has an *adaptive surrogate*, which the search corrects at the points that it reaches. That confines
b to the span of its earlier values, and takes ell from a small part of the map.

A *point* holds the parameters by name, as numbers or as jets (numbers with a gradient and Hessian).
A, B and K are not the paper's matrices of those names.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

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
    independent,
    residual_direction,
)
from stqmle.core.parameters import Parameters, Point, Theta
from stqmle.design.matrix import Design
from stqmle.design.terms import Gaps
from stqmle.errors import warn
from stqmle.linalg import cholesky
from stqmle.linalg.jet import Jet
from stqmle.linalg.weight_matrix import WeightMatrix

LARGE = 5000
"""The number of gaps and unit effects from which factorisations of P are worth saving."""

_BYTES_PER_ENTRY = 250  # of h, over all its moments and their working copies

MUCH_MEMORY = 8e9
"""The bytes, for the moments of h, from which the user is warned of the memory needed."""


class Marginal(Latent):
    """The exact terms of any gaps and effects, under any W. It is its own one form."""

    def __init__(
        self,
        design: Design,
        W: WeightMatrix,
        dependence: Dependence,
        moment_weights: MomentWeights,
        loadings: Loadings,
        prior: Prior,
    ) -> None:
        """Check that the latent values of a `design` can be integrated out, without reading it.

        `loadings` is A, `prior` gives D, and `dependence` is the model's restriction on theta. This
        notes which moments that restriction needs, and whether P is large. It raises `LimitError`
        if P's factor would be too large, and warns if h will take much memory. Latent time effects
        are not counted in those sizes.
        """
        self.prior, self.dependence = prior, dependence
        self.design, self.W = design, W
        self._moment_weights, self._loadings = moment_weights, loadings
        # Errors without spatial terms do not involve W, so their moments are formed with zeros.
        self._matrix = W.matrix if dependence.spatial else sp.csr_array(W.matrix.shape)

        # At an arbitrary theta, a moment has no weight only if the restriction never gives it one.
        # Such moments are left out, as they would only add entries to the factor.
        theta = Parameters((dependence,)).at(dependence.pick(Theta(0.3, 0.5, 0.7))).theta
        self._active = moment_weights.values(theta) != 0

        gaps_and_effects = Loadings(loadings.gaps, loadings.per_unit)
        self._is_large = gaps_and_effects.size >= LARGE
        if gaps_and_effects.size:
            _check_factor_size(gaps_and_effects, W.matrix, theta)
        _warn_of_memory(gaps_and_effects, design)
        cholesky.backend(W.size)  # warns if a faster one could be installed

    @cached_property
    def system(self) -> MixedModelEquations:
        """The equations ``P b = h``, from one pass over the data.

        They are built at their first use, so to learn that a model is within the limits is cheap.
        """
        return MixedModelEquations.build(
            self.design,
            self._matrix,
            self._loadings,
            self._active,
            self._moment_weights,
            self.prior,
        )

    # The terms of the likelihood.

    @property
    def forms(self) -> tuple[Form, ...]:
        """The forms that the likelihood adds to the complete panel's: this object alone.

        Its `at` gives both ``-h' P^-1 h`` and the latent values' part of the log-determinant.
        """
        return (self,)

    def at(self, point: Point) -> FormValue:
        """Return ``-h' P^-1 h`` for G, and ``(constant - ell) / 2`` for the log-likelihood.

        The constant is the gaps' part of ``log det A'A``. The values come from one factorisation of
        P at this point of jets. ell's derivatives take many more, so they wait until they are asked
        for: `precise` ones for standard errors, and rougher ones for the search.
        """
        numbers = point.numbers()
        ell = self.logdet.at(numbers, self.system.factor(numbers).logdet)
        return replace(
            self.system.at(point),
            logdet=(self._constant - ell) / 2,
            logdet_jet=lambda precise: (self._constant - self.logdet_jet(point, ell, precise)) / 2,
        )

    @cached_property
    def _constant(self) -> float:
        """The part of ``log det A'A`` that the likelihood of a complete panel lacks.

        With fixed effects ``det A'A`` is the product of the units' numbers of observations, where a
        complete panel has T each. So this is ``sum log(1 - gaps_i / T)``, and otherwise zero.
        """
        if not self.logdet.has_fixed_effects:
            return 0.0
        gaps = self._loadings.gaps
        return float(np.log1p(-gaps.per_unit() / gaps.n_periods).sum())

    @cached_property
    def logdet(self) -> LatentLogDet:
        """The exact ell as a function of the parameters, by factorisations of the whole of P.

        It takes N for the term ``N log phi``. It takes ``W.radius``, a bound on the size of W's
        eigenvalues, to judge how far a step in lambda or rho moves P in its finite differences.
        """
        system, loadings = self.system, self._loadings
        return LatentLogDet(
            system, system.precision, loadings.first_effect, loadings.gaps.n_units, self.W.radius
        )

    @cached_property
    def stencil_cache(self) -> StencilCache | None:
        """What lets nearby points share ell's finite differences, to save factorisations.

        It is None if P is small, or depends on no free parameter, as there is then little to save.
        An adaptive surrogate pays under the same condition, so this also serves as the test for it.
        """
        names = self.dependence.names + self.prior.names
        return StencilCache(self.logdet, names) if self._is_large and names else None

    def logdet_jet(self, point: Point, value: float, precise: bool) -> Jet:
        """Return ell with its derivatives, by finite differences around its `value` at `point`.

        `precise` ones are for standard errors. For a large P, a recent stencil may be reused.
        """
        return (self.stencil_cache or self.logdet).jet(point, value, precise)

    # Stand-ins for the search.

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The fixed stand-ins for the exact forms that the search climbs first, in order.

        The first, ``()``, adds nothing to the complete panel's likelihood. The second is the
        `system`, which is a form too: its ``at`` adds ``-h' P^-1 h`` but not ell. A large P (one
        with a `stencil_cache`) skips the second, since the search goes on to the cheaper
        `adaptive_surrogate`, which it asks for separately. Random effects get neither of the two,
        since phi has no peak without ell.
        """
        if self.prior.names:
            return []
        return [()] if self.stencil_cache else [(), (self.system,)]

    def adaptive_surrogate(self) -> AdaptiveSurrogate | None:
        """Return a new adaptive surrogate for ``-h' P^-1 h`` and ell; None unless P is large.

        It is given the exact ell, which carries the exact equations with it, and a `rough` ell from
        a part of the map, which times `multiple` approximates the exact one. Each search gets a new
        surrogate, and no stencil of an earlier search, so that its result does not depend on what
        came before.
        """
        if self.stencil_cache is None:
            return None
        self.stencil_cache.forget()
        rough, multiple = self.rough_logdet()
        return AdaptiveSurrogate(self.logdet, self.dependence, rough, multiple)

    def rough_logdet(self) -> tuple[LatentLogDet, float]:
        """Return the cheap ell of a small part of the map, and the multiple that scales it up.

        The adaptive surrogate takes its curvature from this, in place of the exact ell's. The part
        is a set of units that are near each other in W, and this ell has only their rows of P. Time
        effects belong to no unit, so their rows are marked -1 and are left out.
        """
        loadings, gaps = self._loadings, self._loadings.gaps
        # The unit of each row of P: the gaps', -1 for each time effect, and the unit effects'.
        of_time_effects = np.full(loadings.first_effect - len(gaps), -1)
        row_units = [gaps.cells % gaps.n_units, of_time_effects, loadings.effect_units]
        return subregion_logdet(self.logdet, np.concatenate(row_units), self._matrix)

    def as_regressors(
        self, form: MomentForm, combinations: np.ndarray, points: list[Point]
    ) -> MomentForm:
        """Return `form`, the moments of ``Z @ combinations``, with a few columns ``A E`` in front.

        `combinations` is K x m, and `points` begin with the peak that the search has found. E spans
        the best b for the generalised least squares residual at each point, with separate columns
        for the unit effects and for the rest. A point where P cannot be factorised is skipped.
        Profiling those regressors out stands in for ``h' P^-1 h`` when a grid of theta is scanned
        for other peaks of the likelihood, and needs no further factorisation of P.
        """
        system = self.system
        on_basis = system.coefficients @ combinations  # the same columns, as combinations of B's
        best_values = []
        # The system keeps only its latest factorisation, and the peak's is wanted next.
        for point in reversed(points):
            complete = np.tensordot(system.moment_weights.values(point.theta), form.moments, 1)
            h = system.basis_h(point) @ on_basis  # `basis_h` is A'QB
            with suppress(np.linalg.LinAlgError):  # a point may be too near the boundary
                solution = system.factor(point).solve(h)
                v = residual_direction(complete - h.T @ solution)  # minimises v'Gv, and ends in 1
                best_values.append(solution @ v)

        parts = np.split(np.column_stack(best_values), [self._loadings.first_effect])
        vectors = block_diag(*(independent(part) for part in parts if len(part)))  # orthonormal E
        with_themselves = [vectors.T @ (moment @ vectors) for moment in system.precision.matrices]
        with_design = [vectors.T @ (moment @ on_basis) for moment in system.right_side.matrices]
        return form.bordered(np.array(with_themselves), np.array(with_design))

    # Fitted values.

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the unit effects and the fill in ``P^-1 h right``, the best b for ``Z @ right``.

        They have a row for each unit and for each gap. Either is None if the model has none.
        Residuals and predictions are made from them.
        """
        return self._effects_and_fill(self.system.solve(point, right))

    def _effects_and_fill(self, b: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the unit effects' rows of `b`, and the gaps' rows; None for an empty part.

        That is how a design takes them to be subtracted. Any time effects' rows are left out.
        """
        effects = b[self._loadings.first_effect :]
        fill = b[: len(self._loadings.gaps)]
        return (effects if len(effects) else None), (fill if len(fill) else None)

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``Z @ right - A b`` for each column's best b, where Z is the `design`.

        The result has no effects, and each gap holds its best linear prediction, so residuals and
        clustered covariances can treat it as a complete panel. There are three routes:

        - Latent time effects are subtracted after the rest, as a level for each period times the
          units' `scale`.
        - If there are only gaps, and over half of the K columns are wanted, a dense fill could be
          large. The sparse basis B is then filled instead, provided that its fill is sparse too.
        - Otherwise the base class, `Latent`, solves for the dense unit effects and fill, and
          subtracts them.
        """
        loadings = self._loadings
        if loadings.scale is not None:  # b has time effects
            b = self.system.solve(point, right)
            effects, fill = self._effects_and_fill(b)
            design = design.times_matrix(right).minus(effects, fill)
            return design.minus_levels(loadings.scale, loadings.to_time_effects @ b)

        most_columns = right.ndim > 1 and 2 * right.shape[1] > len(right)
        if most_columns and not loadings.per_unit:
            basis_fill = self.system.sparse_basis_solution(point)
            if basis_fill is not None:
                return design.minus_from_basis(basis_fill).times_matrix(right)
        return super().projected(design, point, right)

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N rows ``D^1/2 b`` that random effects add to the whitened ``Z @ right``.

        Their squares are the prior's penalty ``b'Db``, without which the whitened rows would not
        give the likelihood's sum of squares. None without random effects.
        """
        if not self.prior.names:
            return None
        effects, _ = self.fitted(point, right)
        return self.prior.whiten(point, effects)


# The limits, which are checked before the moments exist.


def _check_factor_size(loadings: Loadings, matrix: sp.csr_array, theta: Theta) -> None:
    """Raise `LimitError`, with a remedy, if P's Cholesky factor would have too many entries.

    `loadings` has the gaps and unit effects, and `matrix` is W. `theta` is an arbitrary value that
    obeys the model's restriction, so a parameter is zero in it only if the model lacks it. The
    limit, from `stqmle.limits`, depends on whether there are gaps.

    A cheap test for one unit with very many neighbours comes first. It counts the links that S
    makes among those neighbours, so it applies only to a model with lambda. Then, for any model,
    the factor's size is estimated from where P is nonzero.
    """
    gaps, has_effects = loadings.gaps, bool(loadings.per_unit)
    if len(gaps):
        what = f"Factorising the {_describe(loadings)}"
        limit_name = "MAX_GAP_FACTOR_ENTRIES"
        remedy = (
            "dependence='temporal' without a spatial lag, and stqmle.trends, take any number of "
            "gaps. Otherwise drop the units or periods with the most gaps, average to longer "
            "periods"
        )
    else:
        what = "Factorising the unit effects"
        limit_name = "MAX_FACTOR_ENTRIES"
        remedy = cholesky.LOCAL_NEIGHBOURS_REMEDY
    limit = getattr(limits, limit_name)

    # Around a unit with very many neighbours P is dense, and so is each of its moments. Even the
    # pattern may then be too large to form.
    entries, n_neighbours = _entries_around_busiest_unit(gaps, matrix, has_effects)
    if theta.lam and N_MOMENTS * entries > limit:
        remedy = f"One unit has {n_neighbours:,} neighbours, which links them all. Give it fewer"
        raise cholesky.factor_limit_error(what, N_MOMENTS * entries, limit_name, remedy)
    if loadings.size**2 > limit:  # or else even a dense factor would fit
        pattern = precision_pattern(gaps, matrix, theta, has_effects)
        cholesky.check_factor_size(pattern, what, limit_name, remedy)


def _describe(loadings: Loadings) -> str:
    """Return a phrase such as "1,200 gaps and the unit effects", for a message about their size."""
    return f"{len(loadings.gaps):,} gaps" + (" and the unit effects" if loadings.per_unit else "")


def _entries_around_busiest_unit(
    gaps: Gaps, matrix: sp.csr_array, has_effects: bool
) -> tuple[float, int]:
    """Return a cheap lower bound on the entries in a triangle of P, and the most neighbours in W.

    All the neighbours of a unit enter its innovation, so P links them to each other. Among the
    neighbours of the unit that has the most, this counts the pairs of gaps in one period, of a gap
    and a unit effect, and of two effects. A W (`matrix`) that would make P too dense can then be
    refused before anything large is formed.
    """
    neighbour_counts = np.diff(matrix.indptr)
    busiest = int(neighbour_counts.argmax())
    neighbours = matrix.indices[matrix.indptr[busiest] : matrix.indptr[busiest + 1]]
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    gaps_by_period = np.bincount(periods[np.isin(units, neighbours)])
    n_effects = float(len(neighbours)) if has_effects else 0.0
    pairs = gaps_by_period @ (gaps_by_period + 2 * n_effects) + n_effects**2
    return float(pairs) / 2, len(neighbours)


def precision_pattern(
    gaps: Gaps, matrix: sp.csr_array, theta: Theta, has_effects: bool
) -> sp.csr_array:
    """Return a matrix that is one wherever P may be nonzero, over the gaps and any unit effects.

    This is enough to estimate the size of P's factor, and far cheaper than P's moments. Latent time
    effects are left out: they are at most T, and are not counted against the limit on that size.

    Two latent values are linked if they enter the same innovation. A gap enters those of its own
    period through S, and those of the next through R; `matrix` is W. All that matters of `theta` is
    which parameters are zero, since those make no links.
    """
    s, r = _filter_patterns(matrix, theta)
    periods, units = np.divmod(gaps.cells, gaps.n_units)
    # List each (gap, innovation that it enters). An offset counts cells from the gap's period on.
    same_period, next_period = s[units].tocoo(), r[units].tocoo()
    entering_gaps = np.concatenate([same_period.row, next_period.row])
    offsets = np.concatenate([same_period.col, next_period.col + gaps.n_units])
    # Only the innovations that some gap enters get a column.
    cells, columns = np.unique(periods[entering_gaps] * gaps.n_units + offsets, return_inverse=True)
    entries = np.ones(len(columns), dtype=bool), (entering_gaps, columns)
    enters = sp.csr_array(entries, (len(gaps), len(cells)))
    pattern = enters @ enters.T
    if has_effects:
        among_units = sp.csr_array((s + r) @ (s + r).T)
        with_gaps = among_units[units]
        pattern = sp.block_array([[pattern, with_gaps], [with_gaps.T, among_units]])
    return sp.csr_array(pattern, dtype=float)


def _filter_patterns(matrix: sp.csr_array, theta: Theta) -> tuple[sp.csr_array, sp.csr_array]:
    """Return where S' and R' are nonzero, as Boolean N x N matrices, given W as `matrix`.

    Row i marks the innovations that unit i's error enters: in its own period, and in the next.
    Where P is nonzero follows from these. A parameter that is zero in `theta` makes no links.
    """
    identity = sp.eye_array(matrix.shape[0], dtype=bool, format="csr")
    links = sp.csr_array(matrix.T != 0)
    nothing = sp.csr_array(matrix.shape, dtype=bool)
    lam, gamma, rho = theta
    s = identity + (links if lam else nothing)
    r = (identity if gamma else nothing) + (links if rho else nothing)
    return sp.csr_array(s), sp.csr_array(r)


def _warn_of_memory(loadings: Loadings, design: Design) -> None:
    """Warn if the moments of h will need very much memory (8 GB), before they are formed.

    h is dense in each numeric column of the design that varies over both units and periods, so it
    grows as the number of those times that of the gaps and unit effects. All of B's columns that so
    vary are counted first. Only if they are too many is a period read, to count the dense ones.
    """
    bytes_per_column = _BYTES_PER_ENTRY * loadings.size
    n_varying = design.n_varying
    if bytes_per_column * n_varying < MUCH_MEMORY:  # known without reading any data
        return
    n_dense = design.varying(0).dense.shape[1]  # a factor's dummies are sparse, and cost far less
    if bytes_per_column * n_dense >= MUCH_MEMORY:
        warn(
            f"{_describe(loadings)}, with {n_dense:,} columns that vary over both units and "
            f"periods, need about {bytes_per_column * n_dense / 1e9:.0f} GB of memory. If that is "
            "too much, use fewer such regressors, or dependence='temporal'."
        )
