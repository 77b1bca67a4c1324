"""What the gaps, and then the unit effects, add to the likelihood of the complete panel.

A run between the rows a and b takes away every innovation that touches it. In their place
comes ``w (b - r a)^2``, with ``r = gamma**d`` and ``w = 1 / v_d``. So the runs of one step d share
two moments, and the gaps cost nothing more once those are summed.

With Q the precision of a unit's observations, its effect takes away ``h h' / p``, for ``h = 1'Qz``
and ``p = 1'Q1``; a prior adds to p. Each step gives h the mean of its two rows, times
``w (1 - r)^2``. As p differs between units, each keeps its own sum for every step that it has.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.latent_values import TINY, Prior
from stqmle.core.latent.serial import steps
from stqmle.core.latent.serial.rims import Rims, stacked
from stqmle.core.moments import FormValue
from stqmle.core.parameters import Point
from stqmle.core.process import decay_jets, derivative_rows
from stqmle.linalg.columns import Columns, cross
from stqmle.linalg.jet import Jet


def _gap_moments(rims: Rims) -> np.ndarray:
    """Sum the gaps' own squares, those in the first or last period, and products with the last."""
    runs, halves, gaps = rims.runs, rims.halves, rims.runs.gaps
    found, nothing = np.zeros((3, *[len(halves.coefficients)] * 2)), len(rims.varying.dense) - 1
    for part in rims.chunks(len(gaps)):
        run, periods = runs.of_gap[part], gaps.cells[part] // gaps.n_units
        units, rows = runs.unit[run], rims.before[run]
        rows[runs.before[run] < periods - 1] = nothing
        now = halves.whole(rims.halved(periods), units)
        found[0] += now.cross(now)
        found[2] += now.cross(halves.whole(rims.halved(periods - 1, rows), units))
        if (ends := (periods == 0) | (periods == gaps.n_periods - 1)).any():
            now = halves.whole(rims.halved(periods[ends]), units[ends])
            found[1] += now.cross(now)
    return found


def _run_moments(
    rims: Rims, members: np.ndarray, lengths: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Sum ``aa' + bb'`` and ``ab'`` for each node of a group of runs, as nodes x 2 x K x K."""
    halves = rims.halves
    found = np.zeros((len(nodes), 2, *[len(halves.coefficients)] * 2))
    for part in rims.chunks(len(members)):
        run = members[part]
        a, b = (halves.whole(side, rims.runs.unit[run]) for side in rims.sides(run))
        shares = steps.shares(lengths[run], nodes) if len(nodes) > 1 else [None]
        for total, share in zip(found, shares, strict=True):
            left, right = (a, b) if share is None else (a.scaled(share), b.scaled(share))
            total += left.cross(a) + right.cross(b), left.cross(b)
    return found


def _closing_moment(rims: Rims) -> np.ndarray:
    """Sum the products of the row after each run with the row of the period before that."""
    runs, halves = rims.runs, rims.halves
    found = np.zeros([len(halves.coefficients)] * 2)
    for run in rims.chunks(len(runs.unit)):
        units, after = runs.unit[run], runs.after[run]
        rows = np.where(runs.before[run] < after - 1, len(rims.varying.dense) - 1, rims.before[run])
        b = halves.whole(rims.halved(after, rims.after[run]), units)
        found += b.cross(halves.whole(rims.halved(after - 1, rows), units))
    return found


class GapTerm:
    """The runs' term of the likelihood, for a masked design."""

    def __init__(self, rims: Rims) -> None:
        runs, lengths = rims.runs, rims.runs.steps()
        squares, ends, lag = _gap_moments(rims)
        # A length gets moments of its own if they are no larger than its runs. With even periods
        # every length does, as gamma may be negative.
        groups = list(steps.groups(lengths, 0 if runs.times is None else 200 + lag.size / 4))
        self._halves, self._nodes = rims.halves, np.concatenate([[], *(own for _, own in groups)])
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
            return self._halves.reduced(np.tensordot(weights[order], self._moments, 1))

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved = np.array([gram(order) @ v for order in range(3)])
            return _in_gamma(moved @ v), moved[1, :, None]

        return FormValue(
            gram(0), slopes, logdet.value, lambda _: logdet.of([point["gamma"]]), ("gamma",)
        )


def _in_gamma(derivatives: np.ndarray) -> Jet:
    """Return a function of gamma alone, given its value, slope and curvature."""
    return Jet(float(derivatives[0]), derivatives[1:2], derivatives[2:, None])


def _step_sums(rims: Rims) -> list[tuple[np.ndarray, np.ndarray, Columns]]:
    """Sum ``(a + b) / 2`` over each unit's runs of each length; return lengths, units and sums."""
    runs, found = rims.runs, []
    lengths, codes = steps.by_length(runs.steps())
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

    def __init__(self, rims: Rims, sums: list[Columns], prior: Prior) -> None:
        gaps, self._halves = rims.runs.gaps, rims.halves
        self._n_periods, self._reads = gaps.n_periods, ("gamma", *prior.names)
        self._prior = prior.matrices[0].diagonal() if prior.names else None
        self._volume = 0.0 if prior.names else np.log1p(-gaps.per_unit() / gaps.n_periods).sum()
        # All rows count as if in steps of one; the others then add what they differ by.
        everyone, half = np.arange(gaps.n_units), np.full(gaps.n_units, 0.5)
        blocks = [(2 * half, everyone, sums[0]), (np.inf * half, everyone, sums[1].scaled(half))]
        lengths, owners, rows = zip(*blocks, *_step_sums(rims), strict=True)
        self._lengths, self._codes = steps.by_length(np.concatenate(lengths))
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
            return found.dense[:, 0].copy(), halves.whole(found)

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
            moved = _transposed(h, np.column_stack([s * excess, s_phi * x][:size]))
            moved[:, :1] += _transposed(h1, effects[:, None])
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

        gram, logdet = -halves.reduced(h.cross(h.scaled(s))), counted.value + self._volume - logs
        return FormValue(gram, slopes, logdet / 2, logdet_jet, self._reads)


def _transposed(columns: Columns, right: np.ndarray) -> np.ndarray:
    return np.vstack([cross(part, right) for part in columns.parts])
