"""Grouping the runs by the length d of their step, so that few moments stand for them all.

Runs with one d share their weight in the likelihood, whatever gamma is. On unevenly spaced dates
every run may have a d of its own. But the weights are analytic in ``log d``, in a strip of
half-width ``pi / 2`` that does not depend on gamma. So wherever ``log d`` spans at most 1, their
values at 18 Chebyshev nodes give all the others to rounding, and a run is shared among the nodes.

What the gaps, and then the unit effects, add to the likelihood of the complete panel.

A run between the rows a and b takes away every innovation that touches it. In their place
comes ``w (b - r a)^2``, with ``r = gamma**d`` and ``w = 1 / v_d``. So the runs of one step d share
two moments, and the gaps cost nothing more once those are summed.

With Q the precision of a unit's observations, its effect takes away ``h h' / p``, for ``h = 1'Qz``
and ``p = 1'Q1``; a prior adds to p. Each step gives h the mean of its two rows, times
``w (1 - r)^2``. As p differs between units, each keeps its own sum for every step that it has.

The latent block of a panel with gaps or uneven dates, whose units are independent.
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

_POINTS = chebpts1(18)
_TO_LAGRANGE = np.linalg.inv(chebvander(_POINTS, len(_POINTS) - 1))


def by_length(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct lengths in increasing order, and the position of each step among them."""
    lengths = np.unique(steps)
    return lengths, lengths.searchsorted(steps).astype(np.min_scalar_type(len(lengths)))


def step_groups(steps: np.ndarray, crowd: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of some steps, and the lengths of the nodes that stand for them.

    A length that at least `crowd` steps have is the one node of a group of its own.
    """
    lengths, codes = by_length(steps)
    counts = np.bincount(codes, minlength=len(lengths))
    members = np.split(np.argsort(codes, kind="stable"), counts.cumsum()[:-1])
    alone, band = (counts >= crowd) | np.isinf(lengths), np.floor(np.log(lengths))
    for low in np.unique(band[~alone]):
        rare = np.flatnonzero(~alone & (band == low))
        if len(rare) > len(_POINTS):
            yield np.concatenate([members[j] for j in rare]), np.exp(low + (_POINTS + 1) / 2)
        else:
            alone[rare] = True
    for j in np.flatnonzero(alone):
        yield members[j], lengths[j : j + 1]


def lagrange_weights(steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the nodes x steps Lagrange weights, for a group that has several nodes."""
    position = 2 * (np.log(steps) - np.log(nodes).mean())
    return (chebvander(position, len(nodes) - 1) @ _TO_LAGRANGE).T


def _gap_moments(rims: RowsBesideGaps) -> np.ndarray:
    """Sum the gaps' own squares, those in the first or last period, and products with the last."""
    runs, halves, gaps = rims.runs, rims.basis, rims.runs.gaps
    found, nothing = np.zeros((3, *[len(halves.coefficients)] * 2)), len(rims.varying.dense) - 1
    for part in rims.chunks(len(gaps)):
        run, periods = runs.of_gap[part], gaps.cells[part] // gaps.n_units
        units, rows = runs.unit[run], rims.before[run]
        rows[runs.before[run] < periods - 1] = nothing
        now = halves.expand(rims.factored(periods), units)
        found[0] += now.cross(now)
        found[2] += now.cross(halves.expand(rims.factored(periods - 1, rows), units))
        if (ends := (periods == 0) | (periods == gaps.n_periods - 1)).any():
            now = halves.expand(rims.factored(periods[ends]), units[ends])
            found[1] += now.cross(now)
    return found


def _run_moments(
    rims: RowsBesideGaps, members: np.ndarray, lengths: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Sum ``aa' + bb'`` and ``ab'`` for each node of a group of runs, as nodes x 2 x K x K."""
    halves = rims.basis
    found = np.zeros((len(nodes), 2, *[len(halves.coefficients)] * 2))
    for part in rims.chunks(len(members)):
        run = members[part]
        a, b = (halves.expand(side, rims.runs.unit[run]) for side in rims.sides(run))
        shares = lagrange_weights(lengths[run], nodes) if len(nodes) > 1 else [None]
        for total, share in zip(found, shares, strict=True):
            left, right = (a, b) if share is None else (a.scaled(share), b.scaled(share))
            total += left.cross(a) + right.cross(b), left.cross(b)
    return found


def _closing_moment(rims: RowsBesideGaps) -> np.ndarray:
    """Sum the products of the row after each run with the row of the period before that."""
    runs, halves = rims.runs, rims.basis
    found = np.zeros([len(halves.coefficients)] * 2)
    for run in rims.chunks(len(runs.unit)):
        units, after = runs.unit[run], runs.after[run]
        rows = np.where(runs.before[run] < after - 1, len(rims.varying.dense) - 1, rims.before[run])
        b = halves.expand(rims.factored(after, rims.after[run]), units)
        found += b.cross(halves.expand(rims.factored(after - 1, rows), units))
    return found


class GapTerm:
    """The runs' term of the likelihood, for a masked design."""

    def __init__(self, rims: RowsBesideGaps) -> None:
        runs, lengths = rims.runs, rims.runs.steps()
        squares, ends, lag = _gap_moments(rims)
        # A length gets moments of its own if they are no larger than its runs. With even periods
        # every length does, as gamma may be negative.
        groups = list(step_groups(lengths, 0 if runs.times is None else 200 + lag.size / 4))
        self._halves, self._nodes = rims.basis, np.concatenate([[], *(own for _, own in groups)])
        self._moments = np.empty((3 + 2 * len(self._nodes), *lag.shape))
        self._moments[:3], at = (squares, squares - ends, lag + _closing_moment(rims)), 3
        for members, nodes in groups:
            found = _run_moments(rims, members, lengths, nodes).reshape(2 * len(nodes), *lag.shape)
            self._moments[at : at + len(found)] = found
            at += len(found)
        self._lengths, counts = np.unique(lengths, return_counts=True)
        # The first observation has the determinant of the first period, unless there is none.
        never = np.count_nonzero(runs.after - runs.before == 3 * runs.gaps.n_periods)
        self._counts = np.where(np.isinf(self._lengths), -never, counts)

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        gamma = point["gamma"].value
        r, w = decay_jets(gamma, self._nodes)
        removed = [[-1.0, -gamma * gamma, 2 * gamma], [0.0, -2 * gamma, 2.0], [0.0, -2.0, 0.0]]
        added = np.stack([derivative_rows(w - 1), derivative_rows(-2 * w * r)], axis=2)
        weights = np.hstack([removed, added.reshape(3, -1)])  # and their two derivatives
        w = decay_jets(gamma, self._lengths)[1]
        logs = w.through(np.log(w.value), 1 / w.value, -1 / w.value**2)
        logdet = _in_gamma(derivative_rows(logs) @ self._counts / 2)

        @cache
        def gram(order: int) -> np.ndarray:
            """Return a derivative in gamma of the term's share of G."""
            return self._halves.to_design(np.tensordot(weights[order], self._moments, 1))

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved = np.array([gram(order) @ v for order in range(3)])
            return _in_gamma(moved @ v), moved[1, :, None]

        return FormValue(
            gram(0), slopes, logdet.value, lambda _: logdet.of([point["gamma"]]), ("gamma",)
        )


def _in_gamma(derivatives: np.ndarray) -> Jet:
    """Return a function of gamma alone, given its value, slope and curvature."""
    return Jet(float(derivatives[0]), derivatives[1:2], derivatives[2:, None])


def _step_sums(rims: RowsBesideGaps) -> list[tuple[np.ndarray, np.ndarray, Columns]]:
    """Sum ``(a + b) / 2`` over each unit's runs of each length; return lengths, units and sums."""
    runs, found = rims.runs, []
    lengths, codes = by_length(runs.steps())
    order = np.argsort(runs.unit, kind="stable")
    order = order[np.argsort(codes[order], kind="stable")]
    for part in rims.chunks(len(order)):
        run = order[part]
        units, code, (a, b) = runs.unit[run], codes[run], rims.sides(run)
        first = np.flatnonzero(np.append(True, (units[1:] != units[:-1]) | (code[1:] != code[:-1])))
        entries = np.full(len(run), 0.5), np.arange(len(run)), np.append(first, len(run))
        found.append((lengths[code[first]], units[first], (a + b).lagged(sp.csr_array(entries))))
    return found


class EffectTerm:
    """The unit effects' term, given the `sums` that came with the rims."""

    def __init__(self, rims: RowsBesideGaps, sums: list[Columns], prior: Prior) -> None:
        gaps, self._halves = rims.runs.gaps, rims.basis
        self._n_periods, self._reads = gaps.n_periods, ("gamma", *prior.names)
        self._prior = prior.matrices[0].diagonal() if prior.names else None
        self._volume = 0.0 if prior.names else np.log1p(-gaps.per_unit() / gaps.n_periods).sum()
        # All rows count as if in steps of one; the others then add what they differ by.
        everyone, half = np.arange(gaps.n_units), np.full(gaps.n_units, 0.5)
        blocks = [(2 * half, everyone, sums[0]), (np.inf * half, everyone, sums[1].scaled(half))]
        lengths, owners, rows = zip(*blocks, *_step_sums(rims), strict=True)
        self._lengths, self._codes = by_length(np.concatenate(lengths))
        self._sums = stacked(rows)
        owner = np.concatenate(owners)
        entries = np.ones(len(owner)), owner, np.arange(len(owner) + 1)
        self._owners = sp.csc_array(entries, (gaps.n_units, len(owner)))

    def _weights(self, gamma: float) -> np.ndarray:
        """Return the weight in h of the sums of each step, and its two derivatives, as rows."""
        r, w = decay_jets(gamma, self._lengths)
        found, one = derivative_rows(w * (1 - r) * (1 - r)), self._lengths == 1
        return found - found[:, one] * ~one

    def _summed(self, weights: np.ndarray) -> Columns:
        owners, data = self._owners, weights.take(self._codes)
        found = self._sums.lagged(sp.csc_array((data, owners.indices, owners.indptr), owners.shape))
        return Columns(found.dense, None if found.sparse is None else sp.csr_array(found.sparse))

    def _variances(self, point: Point, p: np.ndarray) -> np.ndarray:
        p = p if self._prior is None else p + self._prior / (point["phi"] + TINY)
        if (p <= 0).any():
            raise np.linalg.LinAlgError("gamma is too near its limit to tell a unit's effect.")
        return 1 / p

    def solve(self, point: Point) -> tuple[Columns, np.ndarray]:
        """Return the effects of the halved columns, and their variances over sigma2."""
        h = self._summed(self._weights(point["gamma"])[0])
        variances = self._variances(point, h.dense[:, 0])
        return h.scaled(variances), variances

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        numbers, halves = point.numbers(), self._halves
        weights, size = self._weights(numbers["gamma"]), len(self._reads)

        @cache
        def sums(order: int) -> tuple[np.ndarray, Columns]:
            """Return a derivative in gamma of p and of h."""
            found = self._summed(weights[order])
            return found.dense[:, 0].copy(), halves.expand(found)

        p, h = sums(0)
        s = self._variances(numbers, p)
        # For fixed effects s is 1 / p; for random ones it is phi / (phi p + prior).
        phi = 1.0 if self._prior is None else numbers["phi"] + TINY
        free = s / phi * (0.0 if self._prior is None else self._prior)  # 1 - s p
        s_phi, p_phi = s / phi * free, s / phi * p

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            u, (p1, h1), (p2, h2) = halves.coefficients @ v, sums(1), sums(2)
            x, x1 = h.dot(u), h1.dot(u)
            effects = s * x
            excess = x1 - p1 * effects
            grad = np.array([effects @ (x1 + excess), s_phi @ x**2])
            mixed = 2 * (s_phi * x) @ excess
            bend = 2 * s @ excess**2 + effects @ (2 * h2.dot(u) - p2 * effects)
            hess = np.array([[bend, mixed], [mixed, -2 * (s_phi * p_phi) @ x**2]])
            moved = _transpose_times(h, np.column_stack([s * excess, s_phi * x][:size]))
            moved[:, :1] += _transpose_times(h1, effects[:, None])
            jet = Jet(effects @ x, grad[:size], hess[:size, :size])
            return -jet, -halves.coefficients.T @ moved

        # The determinant of fixed effects in a complete panel is counted elsewhere.
        gamma, t = point["gamma"], self._n_periods
        counted = gamma * 0.0
        if self._prior is None:
            counted = len(p) * ((1 - gamma).log() + (t - (t - 2) * gamma).log())
        logs = -float(np.log(s / phi).sum())

        def logdet_jet(precise: bool) -> Jet:
            p1, p2 = sums(1)[0], sums(2)[0]
            hess = np.array([[s @ p2 - s**2 @ p1**2, s_phi @ p1], [s_phi @ p1, -p_phi @ p_phi]])
            jet = Jet(logs, np.array([s @ p1, p_phi.sum()])[:size], hess[:size, :size])
            return (counted + self._volume - jet.of([point[name] for name in self._reads])) / 2

        gram, logdet = -halves.to_design(h.cross(h.scaled(s))), counted.value + self._volume - logs
        return FormValue(gram, slopes, logdet / 2, logdet_jet, self._reads)


def _transpose_times(columns: Columns, right: np.ndarray) -> np.ndarray:
    return np.vstack([cross(part, right) for part in columns.parts])


@dataclass(frozen=True, eq=False)
class _FilledColumns(CellColumns):
    """The whole basis, less the `effects` of its halved rows and with its gaps at their best."""

    source: CellColumns
    rims: RowsBesideGaps
    bridges: Bridges
    effects: Columns | None

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        rims, runs, gaps = self.rims, self.rims.runs, self.rims.runs.gaps
        seen, run = gaps.observed(t)[units], runs.of_gap[gaps.span(t)]
        chosen = None if units is ALL_UNITS else np.arange(gaps.n_units)[units]
        if chosen is not None:
            run = run[gaps.units(t).searchsorted(chosen[~seen])]
        weights = np.column_stack(self.bridges.at(t, run)[:2]).ravel()
        starts = np.append(0, 2 * np.cumsum(~seen)).astype(run.dtype)

        def mixing(before: np.ndarray, after: np.ndarray, size: int) -> sp.csr_array:
            sides = np.column_stack([before, after]).ravel()
            return sp.csr_array((weights, sides, starts), (len(seen), size))

        end, before = gaps.n_periods, runs.before[run]  # `times` ends with a row of zeros
        periods = np.where(before < 0, end, before), runs.after[run].clip(max=end)
        times = mixing(*periods, end + 1) @ rims.basis.times + np.outer(seen, rims.basis.times[t])
        fill = mixing(rims.before[run], rims.after[run], len(rims.varying.dense))
        halved = factored_rows(
            times, self.source.columns(cells, t, units) + rims.varying.lagged(fill)
        )
        if self.effects is not None:
            halved += unit_rows(self.effects, units).scaled(-times[:, 0])
        return rims.basis.expand(halved, chosen)


def _regressor_moments(
    fill: np.ndarray, effects: np.ndarray, design: Design, periods: range
) -> np.ndarray:
    """Return the moments without W of some patterns, with themselves and then the design."""
    gaps, size, before = design.gaps, fill.shape[1] + effects.shape[1], None
    found = np.zeros((N_MOMENTS, size, size + design.coefficients.shape[1]))
    for t in range(max(periods[0] - 1, 0), periods.stop):
        now = np.hstack([np.zeros((gaps.n_units, fill.shape[1])), effects, design.period(t)])
        now[gaps.units(t), : fill.shape[1]] = fill[gaps.span(t)]
        if t in periods:
            found[3 * period_position(t, gaps.n_periods)] += now[:, :size].T @ now
        if before is not None:
            found[3 * LAG] += now[:, :size].T @ before + before[:, :size].T @ now
        before = now
    return found


class Serial(Latent):
    """The correction for gaps, uneven `times` and any unit effects, if lambda and rho are zero."""

    def __init__(
        self, design: Design, loadings: Loadings, prior: Prior, times: np.ndarray | None
    ) -> None:
        self._design, self._loadings, self._prior = design, loadings, prior
        self._rims, sums = RowsBesideGaps.gather(design, times, bool(loadings.per_unit))
        self._gaps = GapTerm(self._rims)
        self._effects = EffectTerm(self._rims, sums, prior) if sums else None

    @property
    def forms(self) -> tuple[Form, ...]:
        """The term of the gaps, and that of any effects."""
        return (self._gaps, self._effects) if self._effects else (self._gaps,)

    @property
    def surrogates(self) -> list[tuple[Form, ...]]:
        """The gaps' term alone, if demeaning can stand in for the effects."""
        return [(self._gaps,)] if self._effects and not self._prior.names else []

    def _effects_of(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        if self._effects is None:
            return None
        halves = self._rims.basis
        return halves.expand(self._effects.solve(point)[0]).dot(halves.coefficients @ right)

    def fitted(
        self, point: Point, right: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the generalised least squares effects and gap values of ``Z @ right``."""
        rims, gaps, effects = self._rims, self._design.gaps, self._effects_of(point, right)
        runs, weights = rims.runs, rims.basis.coefficients @ right
        bridges, fill = Bridges(runs, point["gamma"]), np.empty((len(gaps), *right.shape[1:]))
        for t in np.flatnonzero(gaps.per_period()).tolist():
            units, (before, after, _) = gaps.units(t), bridges.at(t)
            a, b = rims.sides(runs.of_gap[gaps.span(t)])
            rows = rims.factored(np.full(len(units), t)) + a.scaled(-before) + b.scaled(-after)
            found = rims.basis.expand(rows, units).dot(weights)
            if effects is not None:
                found -= (rows.dense[:, 0] * effects[units].T).T
            fill[gaps.span(t)] = found
        return effects, fill if len(gaps) else None

    def projected(self, design: Design, point: Point, right: np.ndarray) -> Design:
        """Return ``design @ right`` less its effects, with its gaps filled as they are read."""
        if right.ndim == 1 or not right.size:
            return super().projected(design, point, right)
        rims, effects = self._rims, self._effects.solve(point)[0] if self._effects else None
        return replace(
            design,
            unit_columns=Columns(np.zeros((design.n_units, 0))),
            time_columns=design.time_columns[:, :0],
            pairs=design.pairs[:, :0],
            cell_columns=_FilledColumns(
                design.cell_columns, rims, Bridges(rims.runs, point["gamma"]), effects
            ),
            coefficients=rims.basis.coefficients @ right,
        )

    def prior_rows(self, point: Point, right: np.ndarray) -> np.ndarray | None:
        """Return the rows that a prior adds to the whitened ``Z @ right``; None without one."""
        if not self._prior.names:
            return None
        return self._prior.whiten(point, self._effects_of(point, right))

    def posterior(self, point: Point, factorise: Callable[[], Factorisation]) -> SerialPosterior:
        """Return the distribution of the errors in `fitted`."""
        effects = self._effects.solve(point)[1] if self._effects else np.zeros(self._design.n_units)
        bridges = Bridges(self._rims.runs, point["gamma"])
        return SerialPosterior(self._loadings, factorise, bridges, effects)

    def as_regressors(
        self, form: MomentForm, basis: np.ndarray, anchors: list[Point]
    ) -> MomentForm:
        """Put the best gap values and effects at each of `anchors` before the columns of `form`."""
        found = []
        for point in anchors:
            jets = Point(zip(point, Jet.variables([*point.values()]), strict=True))
            with suppress(np.linalg.LinAlgError):  # an anchor may be too near the boundary
                gram = basis.T @ sum(term.at(jets).gram for term in self.forms) @ basis
                residual_coef = basis @ residual_direction(form.at(jets).gram + gram)
                found.append(self.fitted(point, residual_coef))
        levels, values = zip(*found, strict=True)
        fill, effects = independent(np.column_stack(values)), np.zeros((self._design.n_units, 0))
        if self._effects:
            effects = independent(np.column_stack(levels))
        moments = self._design.times_matrix(basis).sweep(partial(_regressor_moments, fill, effects))
        return form.bordered(*np.split(moments, [moments.shape[1]], axis=2))
