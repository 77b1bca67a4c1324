"""What the gaps, and then the unit effects, add to the likelihood of the complete panel.

A run of gaps between the rows a and b takes away every innovation that touches it. In their place
comes ``w (b - r a)^2``, with ``r = gamma**d`` and ``w = 1 / v_d``. So the runs of one step d share
two moments, and the gaps cost nothing more once those are summed.

With Q the precision of a unit's observations, its effect takes away ``h h' / p``, for ``h = 1'Qz``
and ``p = 1'Q1``; a prior adds to p. Each step gives h the mean of its two rows, times
``w (1 - r)^2``. As p differs between units, each keeps its own sum for every step that it has.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.sparse as sp

from stqmle.core.forms import FormValue
from stqmle.core.latent.prior import TINY, Prior
from stqmle.core.latent.serial.rims import Rims, stacked
from stqmle.core.parameters import Point
from stqmle.linalg.columns import Columns, cross
from stqmle.linalg.jet import Jet, jacobian, values


def _polynomial(x: Jet, powers: np.ndarray) -> Jet:
    """Return the sum of some powers of x."""
    factors = np.ones(len(powers)), powers, powers * (powers - 1)
    return x.through(*(f @ x.value ** (powers - j).clip(0) for j, f in enumerate(factors)))


def _link(gamma: Jet, step: int, n_periods: int) -> tuple[Jet, Jet]:
    """Return r and w."""
    if step == n_periods:
        return gamma * 0.0, (1 - gamma) * (1 + gamma)
    gained = _polynomial(gamma, 2 * np.arange(step))
    return _polynomial(gamma, np.array([step])), (gamma * 0.0 + 1.0) / gained


def _by_step(rims: Rims) -> Iterator[tuple[int, np.ndarray]]:
    steps = rims.runs.steps()
    for step in np.flatnonzero(np.bincount(steps)).tolist():
        yield step, np.flatnonzero(steps == step)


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


class GapTerm:
    """The gaps' term of the likelihood, for a masked design."""

    def __init__(self, rims: Rims) -> None:
        runs, halves = rims.runs, rims.halves
        self._n_periods, self._counts, moments = runs.gaps.n_periods, {}, []
        squares, ends, lag = _gap_moments(rims)
        for step, members in _by_step(rims):
            own, mixed = np.zeros((2, *lag.shape))
            for part in rims.chunks(len(members)):
                run = members[part]
                units = runs.unit[run]
                a, b = (halves.whole(side, units) for side in rims.sides(run))
                own += a.cross(a) + b.cross(b)
                mixed += a.cross(b)
                lag += b.cross(halves.whole(rims.halved(runs.after[run] - 1), units))
            moments += [halves.reduced(own), halves.reduced(mixed)]
            self._counts[step] = len(members)
        # The first observation has the determinant of the first period, unless there is none.
        if self._n_periods in self._counts:
            never = runs.after - runs.before == 3 * self._n_periods
            self._counts[self._n_periods] = -int(never.sum())
        self._moments = np.array([*map(halves.reduced, (squares, squares - ends, lag)), *moments])

    def at(self, point: Point) -> FormValue:
        """Evaluate the term."""
        (gamma,) = Jet.variables([point["gamma"].value])
        weights, logdet = [gamma * 0.0 - 1.0, -gamma * gamma, 2 * gamma], gamma * 0.0
        for step, count in self._counts.items():
            r, w = _link(gamma, step, self._n_periods)
            weights += [w - 1, -2 * w * r]
            logdet += count / 2 * w.log()

        def slopes(v: np.ndarray) -> tuple[Jet, np.ndarray]:
            moved, first = self._moments @ v, jacobian(weights)
            squares, second = moved @ v, np.array([each.hess for each in weights])
            jet = Jet(squares @ values(weights), squares @ first, np.tensordot(squares, second, 1))
            return jet, moved.T @ first

        gram = np.tensordot(values(weights), self._moments, 1)
        return FormValue(
            gram, slopes, logdet.value, lambda _: logdet.of([point["gamma"]]), ("gamma",)
        )


class EffectTerm:
    """The unit effects' term, given the `sums` that came with the rims."""

    def __init__(self, rims: Rims, sums: list[Columns], prior: Prior) -> None:
        gaps, self._halves = rims.runs.gaps, rims.halves
        self._n_periods, self._reads = gaps.n_periods, ("gamma", *prior.names)
        self._prior = prior.matrices[0].diagonal() if prior.names else None
        self._volume = 0.0 if prior.names else np.log1p(-gaps.per_unit() / gaps.n_periods).sum()
        # All rows count as if in steps of one; the others then add what they differ by.
        everyone, half = np.arange(gaps.n_units), np.full(gaps.n_units, 0.5)
        blocks = [(1, everyone, sums[0]), (gaps.n_periods, everyone, sums[1].scaled(half))]
        for step, members in _by_step(rims):
            members = members[np.argsort(rims.runs.unit[members], kind="stable")]
            for part in rims.chunks(len(members)):
                units, (a, b) = rims.runs.unit[members[part]], rims.sides(members[part])
                starts = np.flatnonzero(np.diff(units, prepend=-1, append=-1))
                mean = sp.csr_array((np.full(len(units), 0.5), np.arange(len(units)), starts))
                blocks.append((step, units[starts[:-1]], (a + b).lagged(mean)))
        steps, owners, rows = zip(*blocks, strict=True)
        self._steps, self._block = np.unique(steps, return_inverse=True)
        self._sizes, self._sums = [len(each) for each in owners], stacked(rows)
        owner = np.concatenate(owners)
        entries = np.ones(len(owner)), owner, np.arange(len(owner) + 1)
        self._owners = sp.csc_array(entries, (gaps.n_units, len(owner)))

    def _weights(self, gamma: float) -> np.ndarray:
        """Return the weight in h of the sums of each step, and its two derivatives, as rows."""
        (x,) = Jet.variables([gamma])
        links = (_link(x, step, self._n_periods) for step in self._steps)
        jets = [w * (1 - r) * (1 - r) for r, w in links]
        found = np.array([[each.value, each.grad[0], each.hess[0, 0]] for each in jets])
        found[1:] -= found[0]
        return found.T

    def _summed(self, weights: np.ndarray) -> Columns:
        owners, data = self._owners, weights[self._block].repeat(self._sizes)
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
