"""Gaps, uneven dates and unit effects in a model without W: a closed form at any number of gaps.

Each of the N units is then its own AR(1) over the T periods. A step of length d, from an observed
row a of the design Z to the unit's next observed row b, adds ``w (b - r a)(b - r a)'`` to the K x K
matrix G of the quadratic form, and ``log w`` to the log-determinant, where::

    r = gamma**d        w = (1 - gamma^2) / (1 - r^2)

The complete panel's likelihood has counted a step of length 1 between all adjacent periods, with
placeholder rows in the gaps. A *run* is a step for which that is wrong: one across gaps, or over an
uneven interval. One that reaches an end of the panel is infinitely long, with a zero row outside.
Dates are *uneven* if the periods are not equally spaced; d is then in multiples of the median step.

**Gaps** (`GapTerm`). G loses the gap rows' squares, with the weight 1 and, in the middle periods,
gamma^2 more. It loses the products of adjacent periods within each run, which had the weight
``-2 gamma``. It gains ``(w - 1)(aa' + bb') - w r (ab' + ba')`` for each run. These sums of products
are the *moments*, and runs of one length share theirs, so a new gamma costs nothing that grows with
the gaps. On uneven dates every run may have a length of its own. But the weights are analytic in
``log d``, in a strip of half-width ``pi / 2`` whatever gamma is. So where ``log d`` spans at most
1, their values at 18 Chebyshev *nodes* give all others to rounding, and runs are shared among the
nodes by Lagrange interpolation.

**Unit effects** (`EffectTerm`). With Q_i the precision of unit i's observations, let
``h_i = 1'Q_i Z_i`` and ``p_i = 1'Q_i 1``. Its effect is ``s_i h_i`` and takes ``s_i h_i' h_i`` from
G. Here ``s_i = 1 / (p_i + L_i^2 / phi)`` is its variance over sigma2. A random effect has the prior
variance ``phi sigma2 / L_i^2``, where L_i is 1 unless the units' data were rescaled; a fixed effect
has no such term. Each step, the two infinite ones included, gives h_i its ``(a + b) / 2`` times
``g = w (1 - r)^2``. So each unit keeps the sum of those for each length.

**The data.** Z is ``B C``, for a basis B and small `coefficients` C. B has *pairs*, each a unit
column times a time column, and cell-varying columns V, which are zero in the gaps. Rows are
combined in *factored* form, ``[1, time columns, V]``, and only then *expanded* into rows of B by
their unit's columns. The leading 1 is column 0 of any sum of such rows, where it becomes the sum of
their weights; it gives p_i along with h_i. (B, V and K are not the paper's.) These come from
`stqmle.core.latent.runs`:

- `runs` has each run's `unit`, the observed periods `before` and `after` it (-T or 2T if there is
  none), and the run `of_gap` that each gap lies in. ``gaps.units(t)`` are the units with a gap in
  period t, and ``gaps.span(t)`` the positions of those gaps among all.
- `rows` has the table `varying` of V beside the runs. Its own `before` and `after` are each run's
  positions in that table, and its `zero_row` is the position of a row of zeros.
  ``rows.factored(periods, positions)`` gives factored rows. Without positions V is zero, which
  gives the gaps' placeholders, and a period outside the panel has zeros for ``[1, time columns]``.
  ``rows.sides`` gives runs' a and b, and ``rows.chunks(n)`` cuts n rows into slices to save memory.
- ``rows.basis`` expands factored rows. It drops unused pairs and reorders the rest, so it has its
  own `width` and `coefficients`. Its table `times` is ``[1, time columns]`` in each period.
- Rows are `Columns`, with a `dense` and a `sparse` part, whose ``x.cross(y)`` is ``x'y``,
  ``x.lagged(M)`` is ``M x``, and ``x.scaled(s)`` is ``diag(s) x``.
- ``bridges.at(t)`` gives the weights of a and b in the best prediction of the error in each gap of
  period t (an AR(1) *bridge*), and then that prediction's variance.

The two terms are *forms*: ``at(point)`` gives a term of G and of half the log-determinant, with
derivatives. `Serial` joins them, as its `_gap_term` and any `_effect_term`, and keeps the `_rows`
and the `_loadings`, which list the gaps and effects. `_FilledColumns` fills a design's gaps as it
is read. ``Z v`` is a residual, and ``Z @ right`` any combination of columns. ``prior.names`` is
``("phi",)`` for random effects, and otherwise empty.

A *point* holds the parameters by name. A `Jet` is a number with its gradient and Hessian, and
``jet.of(inner)`` is the chain rule. `decay_jets` gives r and w as jets in gamma, for many lengths
at once, and `derivative_rows` lays one out as three rows: values, first and second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebpts1, chebvander

from stqmle.core.latent.latent_values import TINY, Latent, Loadings, Prior
from stqmle.core.latent.runs import Bridges, RowsBesideGaps, SerialPosterior, factored_rows, stacked
from stqmle.core.moments import (
    N_MOMENTS,
    Form,
    FormValue,
    MomentForm,
    independent,
    residual_direction,
)
from stqmle.core.parameters import Point
from stqmle.core.process import decay_jets, derivative_rows
from stqmle.design.cell_columns import ALL_UNITS, CellColumns, UnitIndex, unit_rows
from stqmle.design.matrix import Design
from stqmle.design.products import LAG, period_position
from stqmle.design.terms import Cells
from stqmle.linalg.cholesky import Factorisation
from stqmle.linalg.columns import Columns, cross
from stqmle.linalg.jet import Jet

_CHEBYSHEV_POINTS = chebpts1(18)
_TO_LAGRANGE = np.linalg.inv(chebvander(_CHEBYSHEV_POINTS, len(_CHEBYSHEV_POINTS) - 1))


class Serial(Latent):
    """The exact terms of gaps, uneven dates and any unit effects, if lambda and rho are zero."""

    def __init__(
        self, design: Design, loadings: Loadings, prior: Prior, times: np.ndarray | None
    ) -> None:
        """Read the `design` once, and sum the moments of its runs and of any unit effects.

        ``loadings.per_unit`` says whether there are effects, and `prior` whether they are random.
        `times` has the periods' times if the dates are uneven, and is otherwise None.
        """
        self._design, self._loadings, self._prior = design, loadings, prior
        self._rows, sums = RowsBesideGaps.gather(design, times, bool(loadings.per_unit))
        self._gap_term = GapTerm(self._rows)
        self._effect_term = EffectTerm(self._rows, sums, prior) if loadings.per_unit else None

    @property
    def forms(self) -> tuple[Form, ...]:
        """What is added to the complete panel's likelihood: the runs' term, and any effects'."""
        return (self._gap_term, self._effect_term) if self._effect_term else (self._gap_term,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The cheap stand-ins for the exact forms that the search climbs first.

        With fixed effects there is one, the runs' term alone. The design is then demeaned within
        units, which roughly stands in for the effects' costlier term. Otherwise there are none.
        """
        has_fixed_effects = self._effect_term and not self._prior.names
        return [(self._gap_term,)] if has_fixed_effects else []

    def as_regressors(
        self, form: MomentForm, combinations: np.ndarray, points: list[Point]
    ) -> MomentForm:
        """Return `form` with a few regressors in front, which stand in for the gaps and effects.

        After the search has found a peak, a grid of gamma is scanned for other peaks. The scan
        evaluates the whole grid at once, so it takes only a complete panel's G: a `MomentForm`,
        which is a weighted sum of 13 fixed matrices. Profiling the new regressors out of that G
        approximates the exact terms. They span the fitted gap values, and separately the fitted
        effects, of the generalised least squares residual at each of `points`. Their cross-products
        take one pass over the data, and `bordered` adds those to the 13 matrices.

        Parameters
        ----------
        form : MomentForm
            The complete panel's G for the m columns ``Z @ combinations``.
        combinations : ndarray
            K x m. Its last column gives the residual at the peak.
        points : list of Point
            Where the approximation should be best: the peak, and a few points that the scan spreads
            over the region. One where the exact terms cannot be computed is skipped.
        """
        fits = []
        for point in points:
            jets = Point(zip(point, Jet.variables(list(point.values())), strict=True))
            with suppress(np.linalg.LinAlgError):  # a point may be too near the boundary
                of_latent = sum(term.at(jets).gram for term in self.forms)
                gram = form.at(jets).gram + combinations.T @ of_latent @ combinations
                v = combinations @ residual_direction(gram)  # Z v is the least squares residual
                fits.append(self.fitted(point, v))
        all_effects, all_fills = zip(*fits, strict=True)
        fill = independent(np.column_stack(all_fills))  # an orthonormal basis of their span
        effects = np.zeros((self._design.n_units, 0))
        if self._effect_term:
            effects = independent(np.column_stack(all_effects))

        # The moments are 13 x n x (n + m): the n new regressors with themselves, then with the m.
        columns = self._design.times_matrix(combinations)
        moments = columns.sweep(partial(_regressor_moments, fill, effects))
        n_new = fill.shape[1] + effects.shape[1]
        return form.bordered(moments[:, :, :n_new], moments[:, :, n_new:])

    def _effects(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N fitted effects ``s_i h_i right`` of ``Z @ right``; None without effects.

        Residuals have these subtracted. For random effects they also give the prior's part of the
        sum of squares, ``sum (L_i effect_i)^2 / phi``.
        """
        if self._effect_term is None:
            return None
        basis = self._rows.basis
        factored_effects, _ = self._effect_term.solve(point)  # the s_i h_i, and the s_i
        return basis.expand(factored_effects).dot(basis.coefficients @ right)

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the N unit effects of ``Z @ right``, and what to subtract in each gap: its fill.

        Subtracting both leaves in a gap the bridge's prediction from the errors on either side. So
        the fill is the placeholder less the weighted rows a and b, each of the three taken net of
        the effect. Either result is None if the model has no such values.
        """
        rows, gaps, runs = self._rows, self._design.gaps, self._rows.runs
        effects = self._effects(point, right)
        on_basis = rows.basis.coefficients @ right
        bridges = Bridges(runs, point["gamma"])
        fill = np.empty((len(gaps), *right.shape[1:]))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            units = gaps.units(t)
            weight_a, weight_b, _ = bridges.at(t)
            a, b = rows.sides(runs.of_gap[gaps.span(t)])
            placeholders = rows.factored(np.full(len(units), t))
            excess = placeholders + a.scaled(-weight_a) + b.scaled(-weight_b)
            period_fill = rows.basis.expand(excess, units).dot(on_basis)
            if effects is not None:
                multiples = excess.dense[:, 0]  # the leading 1 has become 1 - weight_a - weight_b
                if right.ndim > 1:
                    multiples = multiples[:, None]
                period_fill -= multiples * effects[units]
            fill[gaps.span(t)] = period_fill
        return effects, fill if len(gaps) else None

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``Z @ right`` less its effects and with each gap predicted; Z is the `design`.

        Residuals and clustered covariances can treat the result as a complete panel. For a vector
        `right` (or an empty one) the values in the gaps are computed now and stored: the base
        class subtracts what `fitted` returns. For several columns they could be as large as the
        data, so each period's gaps are filled as it is read.
        """
        if right.ndim == 1 or not right.size:
            return super().projected(design, point, right)
        effects = None
        if self._effect_term:
            effects, _ = self._effect_term.solve(point)  # the s_i h_i, as factored rows
        bridges = Bridges(self._rows.runs, point["gamma"])
        # Once filled, every column varies over cells, so the result has no pairs and all is in V.
        # Its columns are those of expanded rows, and take the coefficients that match their order.
        return replace(
            design,
            unit_columns=Columns(np.zeros((design.n_units, 0))),
            time_columns=design.time_columns[:, :0],
            pairs=design.pairs[:, :0],
            cell_columns=_FilledColumns(design.cell_columns, self._rows, bridges, effects),
            coefficients=self._rows.basis.coefficients @ right,
        )

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the N rows that random effects add to the whitened ``Z @ right``; else None.

        They are the fitted effects times ``L_i / sqrt(phi)``. Their squares are the prior's
        penalty, without which the whitened rows would not give the likelihood's sum of squares.
        """
        if not self._prior.names:
            return None
        return self._prior.whiten(point, self._effects(point, right))

    def posterior(self, point: Point, factorise: Callable[[], Factorisation]) -> SerialPosterior:
        """Return the distribution of the errors in the fitted gap values and effects at `point`.

        The result gives the variances of the effects, of filled gaps and of forecasts. It computes
        them in closed form from the bridges and the s_i, which are zero without effects. For what
        has no closed form, such as random draws, it calls `factorise`. That factorises the joint
        precision of all the gap values and effects, in the order in which `_loadings` lists them.
        """
        effect_variances = np.zeros(self._design.n_units)
        if self._effect_term:
            _, effect_variances = self._effect_term.solve(point)  # the s_i h_i, and the s_i
        bridges = Bridges(self._rows.runs, point["gamma"])
        return SerialPosterior(self._loadings, factorise, bridges, effect_variances)


@dataclass(frozen=True, eq=False)
class _FilledColumns(CellColumns):
    """All the columns of B, less their unit effects and with each gap predicted by its bridge.

    Attributes
    ----------
    source : CellColumns
        The design's own V.
    rows : RowsBesideGaps
        Its rows on either side of each run.
    bridges : Bridges
        Their weights in each gap.
    effects : Columns or None
        The N factored rows of the fitted effects, if there are any.
    """

    source: CellColumns
    rows: RowsBesideGaps
    bridges: Bridges
    effects: Columns | None

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return some `units`' rows of B in period `t`, with gaps filled and effects removed.

        This fills a design of many columns a period at a time, so that the values in all its gaps
        are never held together. An observed unit has its own row, whose V the `source` reads from
        the data in `cells`. A unit in a gap has the bridge's weighted sum of the rows a and b
        beside its run. Each then loses its row of `effects` (factored, if there are any) times the
        sum of its weights, which is 1 if it is observed.
        """
        rows, runs, gaps = self.rows, self.rows.runs, self.rows.runs.gaps
        observed = gaps.observed(t)[units]
        run = runs.of_gap[gaps.span(t)]
        chosen = None if units is ALL_UNITS else np.arange(gaps.n_units)[units]
        if chosen is not None:  # keep only the runs of the chosen units' gaps
            run = run[gaps.units(t).searchsorted(chosen[~observed])]
        weight_a, weight_b, _ = self.bridges.at(t, run)
        # The entries of a sparse matrix by rows: two for a unit in a gap, none for the others.
        weights = np.column_stack([weight_a, weight_b]).ravel()
        row_starts = np.append(0, 2 * np.cumsum(~observed)).astype(run.dtype)

        def bridge_matrix(before: np.ndarray, after: np.ndarray, n_rows: int) -> sp.csr_array:
            """Return the sparse matrix that fills this period's gaps from a table of `n_rows` rows.

            It has a row for each unit that was asked for. A unit in a gap has the bridge's two
            `weights`, in the columns `before` and `after`: the table's rows on either side of its
            run. An observed unit's row is empty. The table is of the time columns, or of V.
            """
            columns = np.column_stack([before, after]).ravel()
            return sp.csr_array((weights, columns, row_starts), (len(observed), n_rows))

        times, outside = rows.basis.times, gaps.n_periods  # that row of `times` is zero
        period_before = np.where(runs.before[run] < 0, outside, runs.before[run])
        period_after = runs.after[run].clip(max=outside)
        time_rows = bridge_matrix(period_before, period_after, len(times)) @ times
        time_rows = time_rows + np.outer(observed, times[t])

        to_gaps = bridge_matrix(rows.before[run], rows.after[run], len(rows.varying.dense))
        varying = self.source.columns(cells, t, units) + rows.varying.lagged(to_gaps)

        factored = factored_rows(time_rows, varying)
        if self.effects is not None:
            sums_of_weights = time_rows[:, 0]  # from the leading 1 of `times`
            factored += unit_rows(self.effects, units).scaled(-sums_of_weights)
        return rows.basis.expand(factored, chosen)


def _regressor_moments(
    fill: np.ndarray, effects: np.ndarray, design: Design, periods: range
) -> np.ndarray:
    """Return what some `periods` add to the moments of m new regressors with ``[themselves, Z]``.

    A grid of gamma is scanned for other peaks of the likelihood, with these few regressors in place
    of all the gaps and effects. They span the fitted values of those at a few points. Each column
    of `fill` (a row for each gap) makes a regressor that has its values in the gaps and is zero
    elsewhere. Each column of `effects` (a row for each unit) makes one that is constant in time.

    The result is 13 x m x (m + K). These moments are not the runs', but the 13 sums that a complete
    panel's G is made of (`stqmle.core.moments`). Only the four without W are formed: numbers 0, 3
    and 6, the products within the first, the middle and the last periods, and number 9, those
    between adjacent periods.
    """
    gaps, n_fill = design.gaps, fill.shape[1]
    m = n_fill + effects.shape[1]
    moments = np.zeros((N_MOMENTS, m, m + design.coefficients.shape[1]))
    earlier = None
    for t in range(max(periods[0] - 1, 0), periods.stop):
        now = np.hstack([np.zeros((gaps.n_units, n_fill)), effects, design.period(t)])
        now[gaps.units(t), :n_fill] = fill[gaps.span(t)]
        if t in periods:
            position = period_position(t, gaps.n_periods)  # 0, 1 or 2: first, middle or last
            moments[3 * position] += now[:, :m].T @ now
        if earlier is not None:
            moments[3 * LAG] += now[:, :m].T @ earlier + earlier[:, :m].T @ now  # LAG is 3
        earlier = now
    return moments


# The gaps' term.


class GapTerm:
    """The form that replaces the complete panel's steps by the true ones, across each run."""

    def __init__(self, rows: RowsBesideGaps) -> None:
        """Sum the runs' moments from the `rows` beside them, and count the runs of each length.

        The term can then be had at any gamma without the data. `_moments` stacks square matrices in
        B's columns. The first three are what G loses:

        0. the squares of all the gaps' rows;
        1. the squares of those in the middle periods;
        2. the products of adjacent periods within the runs. `_gap_moments` sums those whose later
           row is a gap, and `_closing_moment` each run's last one, whose later row is b.

        Then come ``aa' + bb'`` and ``ab'`` for each of the `nodes`, the lengths that runs have or
        are interpolated from. `_counts` says how many times the log-determinant gains ``log w``,
        for each of the distinct `_lengths`.
        """
        runs, width = rows.runs, rows.basis.width
        lengths = runs.lengths()
        # On uneven dates a length is a node of its own only if it has enough runs to be worth two
        # more width x width moments, which are stored and summed at every gamma. The threshold is a
        # rule of thumb that affects only the cost. With even periods every length is a node: gamma
        # may be negative, and r then has no values between whole lengths from which to interpolate.
        enough_runs = 0 if runs.times is None else 200 + width**2 / 4
        groups = list(step_groups(lengths, enough_runs))
        self._basis = rows.basis
        self.nodes = np.concatenate([[], *(nodes for _, nodes in groups)])

        squares, end_squares, into_gaps = _gap_moments(rows)
        self._moments = np.empty((3 + 2 * len(self.nodes), width, width))
        self._moments[0] = squares
        self._moments[1] = squares - end_squares
        self._moments[2] = into_gaps + _closing_moment(rows)
        start = 3
        for members, nodes in groups:
            count = 2 * len(nodes)
            of_nodes = _run_moments(rows, members, lengths, nodes)
            self._moments[start : start + count] = of_nodes.reshape(count, width, width)
            start += count

        # Each finite run adds its log w. An infinite one has w = 1 - gamma^2, and the complete
        # panel has already counted that log w once for each unit, for its stationary first period.
        # It serves just as well for a later first observation, so infinite runs add nothing. But a
        # unit that is never observed must give it back, which makes the count negative.
        self._lengths, counts = np.unique(lengths, return_counts=True)
        has_no_side = (runs.before < 0) & (runs.after >= runs.gaps.n_periods)
        n_never_observed = np.count_nonzero(has_no_side)
        self._counts = np.where(np.isinf(self._lengths), -n_never_observed, counts)

    def at(self, point: Point) -> FormValue:
        """Return the runs' term of G, a weighted sum of their moments, and ``sum log w / 2``.

        The second is their term of the log-likelihood. It has each of the distinct `_lengths`
        `_counts` times: once for each finite run, while the infinite length counts -1 for each unit
        that is never observed. Both terms depend on gamma alone. Their derivatives in it are exact,
        so a request for `precise` ones, for standard errors, changes nothing.
        """
        gamma = point["gamma"].value
        weights = self._weights(gamma)  # three rows: the moments' weights and two derivatives
        _, w = decay_jets(gamma, self._lengths)
        # `through` is the chain rule, given the logarithm and its first two derivatives at w.
        log_w = w.through(np.log(w.value), 1 / w.value, -1 / w.value**2)
        logdet = _jet_in_gamma(derivative_rows(log_w) @ self._counts / 2)

        @cache
        def gram(order: int) -> np.ndarray:
            """Return the runs' K x K term of G (`order` 0), or its derivative 1 or 2 in gamma.

            It sums the moments under that row of `weights`, and goes from B's columns to Z's.
            """
            return self._basis.to_design(np.tensordot(weights[order], self._moments, 1))

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``v' term v`` as a jet in gamma, and the K x 1 derivative of ``term v``.

            The term is the runs' part of G, which is ``gram(0)``. Newton's method needs both
            results.
            """
            products = np.array([gram(order) @ v for order in range(3)])
            return _jet_in_gamma(products @ v), products[1, :, None]

        return FormValue(
            gram(0),
            slopes,
            logdet=logdet.value,
            logdet_jet=lambda precise: logdet.of([point["gamma"]]),
            reads=("gamma",),
        )

    def _weights(self, gamma: float) -> np.ndarray:
        """Return the weight in G of each of the runs' moments, and its two derivatives, as 3 rows.

        What G loses has the weights ``(-1, -gamma^2, 2 gamma)``. Each node's ``aa' + bb'`` and
        ``ab'`` then have ``w - 1`` and ``-2 w r``; the sum is made symmetric afterwards.
        """
        lost = [
            [-1.0, -gamma * gamma, 2 * gamma],
            [0.0, -2 * gamma, 2.0],
            [0.0, -2.0, 0.0],
        ]
        r, w = decay_jets(gamma, self.nodes)
        gained = np.stack([derivative_rows(w - 1), derivative_rows(-2 * w * r)], axis=2)
        return np.hstack([lost, gained.reshape(3, -1)])


def _jet_in_gamma(derivatives: np.ndarray) -> Jet:
    """Return the jet of a function of gamma alone, given its value and first two derivatives.

    Sums over runs are computed as three such numbers, and the likelihood takes jets.
    """
    value, first, second = derivatives
    return Jet(float(value), np.array([first]), np.array([[second]]))


def _gap_moments(rows: RowsBesideGaps) -> np.ndarray:
    """Return three sums over the gaps' placeholder rows z of B, which G must lose, stacked.

    They are the sum of ``z z'``; the same over the gaps in the first or last period, which have a
    smaller weight; and the sum of z times the unit's row in the period before. That row is another
    placeholder, or the run's a, or zero before the first period. The product of a run's last gap
    with b is left to `_closing_moment`. The gaps are taken in chunks, to bound the memory.
    """
    runs, basis, gaps = rows.runs, rows.basis, rows.runs.gaps
    moments = np.zeros((3, basis.width, basis.width))
    for chunk in rows.chunks(len(gaps)):
        run, periods = runs.of_gap[chunk], gaps.cells[chunk] // gaps.n_units
        units = runs.unit[run]
        in_gaps = basis.expand(rows.factored(periods), units)
        moments[0] += in_gaps.cross(in_gaps)

        at_end = (periods == 0) | (periods == gaps.n_periods - 1)
        if at_end.any():
            in_ends = basis.expand(rows.factored(periods[at_end]), units[at_end])
            moments[1] += in_ends.cross(in_ends)

        follows_gap = runs.before[run] < periods - 1
        position_of_a = rows.before[run]
        earlier = rows.factored(periods - 1, np.where(follows_gap, rows.zero_row, position_of_a))
        moments[2] += in_gaps.cross(basis.expand(earlier, units))
    return moments


def _closing_moment(rows: RowsBesideGaps) -> np.ndarray:
    """Return the sum over runs of b times the unit's row of B one period before b.

    That row is the run's last placeholder, or a if the run has no gaps. G must lose all products of
    adjacent periods within a run. `_gap_moments` sums those whose later row is a gap, and this is
    the one that remains. A run that reaches the panel's end adds nothing, as its b is zero.
    """
    runs, basis = rows.runs, rows.basis
    moment = np.zeros((basis.width, basis.width))
    for run in rows.chunks(len(runs.unit)):
        units, after = runs.unit[run], runs.after[run]
        b = basis.expand(rows.factored(after, rows.after[run]), units)
        has_gaps = runs.before[run] < after - 1
        position_of_a = rows.before[run]
        earlier = rows.factored(after - 1, np.where(has_gaps, rows.zero_row, position_of_a))
        moment += b.cross(basis.expand(earlier, units))
    return moment


def _run_moments(
    rows: RowsBesideGaps, members: np.ndarray, lengths: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Return the sums of ``aa' + bb'`` and ``ab'`` over a group of runs, for each of its `nodes`.

    They are what G gains, under each node's weights. `members` numbers the group's runs, and
    `lengths` has the length of every run. With one node the sums are plain. With several, each run
    counts in each node by its Lagrange weight. The result is nodes x 2 x width x width, where width
    is the number of B's columns.
    """
    basis = rows.basis
    moments = np.zeros((len(nodes), 2, basis.width, basis.width))
    for chunk in rows.chunks(len(members)):
        run = members[chunk]
        a, b = (basis.expand(side, rows.runs.unit[run]) for side in rows.sides(run))
        if len(nodes) == 1:
            moments[0] += a.cross(a) + b.cross(b), a.cross(b)
            continue
        for node, weights in enumerate(lagrange_weights(lengths[run], nodes)):
            weighted_a, weighted_b = a.scaled(weights), b.scaled(weights)
            moments[node] += weighted_a.cross(a) + weighted_b.cross(b), weighted_a.cross(b)
    return moments


def step_groups(lengths: np.ndarray, enough: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group runs by their `lengths`, so that few moments stand for them all.

    Yield the positions of each group's runs, and the lengths of its nodes. A length that is
    infinite, or that `enough` runs have, is the one node of its own group. The rarer ones are taken
    in bands ``j <= log d < j + 1``. A band gets the 18 Chebyshev nodes, unless it has no more
    lengths than that, in which case each stands alone too.
    """
    distinct, codes = _distinct_lengths(lengths)
    counts = np.bincount(codes, minlength=len(distinct))
    members = np.split(np.argsort(codes, kind="stable"), counts.cumsum()[:-1])
    stands_alone = (counts >= enough) | np.isinf(distinct)
    bands = np.floor(np.log(distinct))
    for band in np.unique(bands[~stands_alone]):
        rare = np.flatnonzero(~stands_alone & (bands == band))
        if len(rare) > len(_CHEBYSHEV_POINTS):
            nodes = np.exp(band + (_CHEBYSHEV_POINTS + 1) / 2)
            yield np.concatenate([members[j] for j in rare]), nodes
        else:
            stands_alone[rare] = True
    for j in np.flatnonzero(stands_alone):
        yield members[j], distinct[j : j + 1]


def lagrange_weights(lengths: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the nodes x lengths weights that interpolate in ``log d`` from 18 Chebyshev `nodes`.

    A smooth function of the length, such as w, is at ``lengths[j]`` the sum of its values at the
    nodes under column j. So runs of many lengths can share the nodes' moments. The nodes and
    lengths lie in one interval of ``log d`` of width 1. `_TO_LAGRANGE` turns the values of
    Chebyshev's polynomials at a position into those of Lagrange's.
    """
    centre = np.log(nodes).mean()  # of the interval, about which Chebyshev nodes are symmetric
    position = 2 * (np.log(lengths) - centre)  # in [-1, 1]
    return (chebvander(position, len(nodes) - 1) @ _TO_LAGRANGE).T


def _distinct_lengths(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `lengths` in increasing order, and the position of each among them.

    A weight is then computed once for each distinct length. There may be as many positions as
    cells, so they get the smallest integer type that holds them.
    """
    distinct = np.unique(lengths)
    return distinct, distinct.searchsorted(lengths).astype(np.min_scalar_type(len(distinct)))


# The unit effects' term.


class EffectTerm:
    """The form that integrates out each unit's effect, given the true steps between its rows."""

    def __init__(self, rows: RowsBesideGaps, sums: list[Columns], prior: Prior) -> None:
        """Keep factored sums of rows, each with a unit and a length, whose weighted sums are h_i.

        h_i can then be had at any gamma without the data. `sums` has each unit's sum over its
        observed periods, and over those that are the panel's first or last. The first is the sum of
        ``(a + b) / 2`` over all its steps, and is weighted as if all had length 1. The other steps
        then add what their g differs by: the runs, and the infinite steps outside an observed end
        of the panel, which have half of the second sum. All are stacked in `_sums`. `_length_codes`
        has each one's position among the distinct `_lengths`, and the matrix `_to_units` adds up
        those of each unit.

        With fixed effects the log-determinant has ``log(n_i / p_i)`` for a unit that is observed
        n_i times. The complete panel's has counted T for n_i, so `_constant` is what must be added
        to the log-determinant to mend that: ``sum log(n_i / T)``. It is zero for random effects.
        """
        gaps = rows.runs.gaps
        self._basis, self._n_periods = rows.basis, gaps.n_periods
        self._reads = ("gamma", *prior.names)  # the parameters that this term depends on
        # Without W, the prior's first matrix is all of it: diag(L_i^2). Fixed effects have none.
        self._prior_diagonal = prior.matrices[0].diagonal() if prior.names else None
        self._constant = 0.0 if prior.names else np.log1p(-gaps.per_unit() / gaps.n_periods).sum()

        over_all, over_ends = sums
        all_units, ones = np.arange(gaps.n_units), np.ones(gaps.n_units)
        # Each block has the lengths of some sums, their units, and the sums as factored rows.
        blocks = [
            (ones, all_units, over_all),
            (np.inf * ones, all_units, over_ends.scaled(ones / 2)),
            *_run_sums(rows),  # of (a + b) / 2, over each unit's runs of one length
        ]
        lengths, units, row_sums = zip(*blocks, strict=True)
        self._lengths, self._length_codes = _distinct_lengths(np.concatenate(lengths))
        self._sums = stacked(row_sums)
        unit_of_sum = np.concatenate(units)
        n_sums = len(unit_of_sum)
        column_starts = np.arange(n_sums + 1)  # each column has a single one, in its unit's row
        entries = np.ones(n_sums), unit_of_sum, column_starts
        self._to_units = sp.csc_array(entries, (gaps.n_units, n_sums))

    def _weights(self, gamma: float) -> np.ndarray:
        """Return the weight in h_i of the sums of each length, and its two derivatives, as 3 rows.

        It is g for length 1, whose stored sum is over all of a unit's steps, of whatever length.
        Any other length d has ``g(d) - g(1)``, which corrects that for its own steps.
        """
        r, w = decay_jets(gamma, self._lengths)
        g = derivative_rows(w * (1 - r) * (1 - r))
        is_one = self._lengths == 1
        return np.where(is_one, g, g - g[:, is_one])

    def _weighted_sums(self, weights: np.ndarray) -> Columns:
        """Return N factored rows: the total of each unit's sums, given a weight for each length.

        With the weights of h_i these are h_i, with p_i in the leading column. With the weights'
        derivatives in gamma, they are the derivatives of those. `_sums` has a row for each unit and
        length, and `_to_units` is the matrix of ones that adds up each unit's rows.
        """
        pattern = self._to_units
        weight_of_sum = weights.take(self._length_codes)  # these take the place of the ones
        to_totals = sp.csc_array((weight_of_sum, pattern.indices, pattern.indptr), pattern.shape)
        totals = self._sums.lagged(to_totals)
        return Columns(totals.dense, None if totals.sparse is None else sp.csr_array(totals.sparse))

    def _variances(self, point: Point, p: np.ndarray) -> np.ndarray:
        """Return the N effects' variances over sigma2, ``s_i = 1 / (p_i + L_i^2 / phi)``.

        `_prior_diagonal` has the ``L_i^2``, and is None for fixed effects. Raise LinAlgError if
        rounding has left some effect with no precision, as gamma nears 1.
        """
        if self._prior_diagonal is not None:
            p = p + self._prior_diagonal / (point["phi"] + TINY)
        if (p <= 0).any():
            raise np.linalg.LinAlgError("gamma is too near its limit to tell a unit's effect.")
        return 1 / p

    def solve(self, point: Point) -> tuple[Columns, np.ndarray]:
        """Return the N effects ``s_i h_i`` as factored rows, and their variances s_i.

        They serve for residuals and standard errors. Expanded, and multiplied by C, the rows are
        the fitted effects of each of Z's columns.
        """
        h = self._weighted_sums(self._weights(point["gamma"])[0])
        variances = self._variances(point, h.dense[:, 0])
        return h.scaled(variances), variances

    def at(self, point: Point) -> FormValue:
        """Return G's term ``-sum s_i h_i' h_i``, and the effects' term of the log-determinant.

        The second is ``(closed_form - sum log(phi / s_i)) / 2``. Fixed effects take phi as 1, and
        `closed_form` gives back what the likelihood of a complete panel has already counted for
        them; it is zero for random ones. Both terms come with exact derivatives in gamma and, for
        random effects, in phi.
        """
        numbers, basis = point.numbers(), self._basis
        weights = self._weights(numbers["gamma"])
        n = len(self._reads)  # fixed effects have no phi, and drop the derivatives in it

        @cache
        def p_and_h(order: int) -> tuple[np.ndarray, Columns]:
            """Return all p_i, and all h_i in B's columns (`order` 0), or a derivative in gamma.

            `order` 1 gives the first derivative, and 2 the second. The effects' terms and their
            derivatives are all made of these, so each is computed once.
            """
            factored = self._weighted_sums(weights[order])
            return factored.dense[:, 0].copy(), basis.expand(factored)

        p, h = p_and_h(0)
        s = self._variances(numbers, p)
        if self._prior_diagonal is None:
            phi, shrinkage = 1.0, np.zeros(len(s))
        else:
            phi = numbers["phi"] + TINY
            shrinkage = s / phi * self._prior_diagonal  # 1 - s p, without its cancellation
        ds_dphi = s / phi * shrinkage
        dlog_dphi = s / phi * p  # of log(phi / s)
        log_sum = -float(np.log(s / phi).sum())
        closed_form = self._closed_form(point["gamma"], len(p))

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            """Return ``v' term v = -sum s_i (h_i v)^2`` as a jet, and the derivative of ``term v``.

            The term is the effects' part of G, and Newton's method needs both results. The n
            variables are gamma and any phi. x holds the ``h_i v``. A suffix 1 or 2 marks a
            derivative in gamma, and that of s is ``-s^2 p1``. `ds_dphi` is the derivative of s in
            phi, and `dlog_dphi` that of ``log(phi / s)``.
            """
            (p1, h1), (p2, h2) = p_and_h(1), p_and_h(2)
            on_basis = basis.coefficients @ v
            x, x1, x2 = h.dot(on_basis), h1.dot(on_basis), h2.dot(on_basis)
            effects = s * x
            imbalance = x1 - p1 * effects  # s times this is the effects' derivative in gamma

            gradient = np.array([effects @ (x1 + imbalance), ds_dphi @ x**2])
            in_gamma = 2 * s @ imbalance**2 + effects @ (2 * x2 - p2 * effects)
            in_both = 2 * (ds_dphi * x) @ imbalance
            in_phi = -2 * (ds_dphi * dlog_dphi) @ x**2
            hessian = np.array([[in_gamma, in_both], [in_both, in_phi]])
            explained = Jet(effects @ x, gradient[:n], hessian[:n, :n])

            effect_slopes = np.column_stack([s * imbalance, ds_dphi * x][:n])
            term_slopes = _transpose_times(h, effect_slopes)
            term_slopes[:, :1] += _transpose_times(h1, effects[:, None])
            return -explained, -basis.coefficients.T @ term_slopes

        def logdet_jet(precise: bool) -> Jet:
            """Return the jet of the effects' log-determinant term, ``(closed_form - log_sum) / 2``.

            `log_sum` is ``sum log(phi / s_i) = sum log(phi p_i + L_i^2)``, and its derivatives are
            written out in the n variables, gamma and any phi. p1 and p2 are those of p in gamma;
            `ds_dphi` and `dlog_dphi` are those of s and ``log(phi / s)`` in phi. All are exact, so
            `precise`, which asks for the accuracy that standard errors need, changes nothing.
            """
            p1, p2 = p_and_h(1)[0], p_and_h(2)[0]
            gradient = np.array([s @ p1, dlog_dphi.sum()])
            in_gamma = s @ p2 - s**2 @ p1**2
            in_both = ds_dphi @ p1
            in_phi = -dlog_dphi @ dlog_dphi
            hessian = np.array([[in_gamma, in_both], [in_both, in_phi]])
            jet = Jet(log_sum, gradient[:n], hessian[:n, :n])
            return (closed_form - jet.of([point[name] for name in self._reads])) / 2

        gram = -basis.to_design(h.cross(h.scaled(s)))
        return FormValue(gram, slopes, (closed_form.value - log_sum) / 2, logdet_jet, self._reads)

    def _closed_form(self, gamma: Jet, n_units: int) -> Jet:
        """Return what fixed effects add to ``-sum log p_i`` in the log-determinant; 0 if random.

        The likelihood of a complete panel's within-unit contrasts has already subtracted
        ``N log p`` for ``p = (1 - gamma)(T - (T - 2) gamma)``, so that is given back. It has also
        added ``log T`` for each unit, and `_constant`, which is ``sum log(1 - gaps_i / T)``,
        changes T to the number of the unit's observations.
        """
        if self._prior_diagonal is not None:
            return gamma * 0.0  # zero, as a jet
        t = self._n_periods
        return n_units * ((1 - gamma).log() + (t - (t - 2) * gamma).log()) + self._constant


def _run_sums(rows: RowsBesideGaps) -> list[tuple[np.ndarray, np.ndarray, Columns]]:
    """Sum ``(a + b) / 2``, in factored form, over the runs that have the same unit and length.

    Such runs share their weight g in h_i. Runs of length 1 are left out, as they need no correction
    of an ordinary step's weight. The result is a list of chunks, each with the length and the unit
    of its sums, and then the sums as rows.
    """
    runs = rows.runs
    lengths, codes = _distinct_lengths(runs.lengths())
    order = np.argsort(runs.unit, kind="stable")
    order = order[np.argsort(codes[order], kind="stable")]  # by length, and then by unit
    # On uneven dates a run of gaps may span exactly 1. Every row already has that step's weight.
    order = order[lengths[codes[order]] != 1]
    chunks = []
    for chunk in rows.chunks(len(order)):
        run = order[chunk]
        units, length_codes = runs.unit[run], codes[run]
        differs = (units[1:] != units[:-1]) | (length_codes[1:] != length_codes[:-1])
        starts = np.flatnonzero(np.append(True, differs))  # of each group of one unit and length
        # This matrix has a row for each group, with 1/2 in the columns of the group's runs.
        row_starts = np.append(starts, len(run))
        to_half_sums = sp.csr_array((np.full(len(run), 0.5), np.arange(len(run)), row_starts))
        a, b = rows.sides(run)
        sums = (a + b).lagged(to_half_sums)
        chunks.append((lengths[length_codes[starts]], units[starts], sums))
    return chunks


def _transpose_times(columns: Columns, right: np.ndarray) -> np.ndarray:
    """Return ``columns' right`` as an array, where `columns` has a dense and a sparse part.

    Both have a row for each unit. The gradient of G's term ``-sum s_i h_i' h_i``, times v, is made
    of such products: `columns` holds the h_i or their derivatives, and `right` the derivatives of
    the residual's fitted effects, or those effects themselves.
    """
    return np.vstack([cross(part, right) for part in columns.parts])
