"""Learning ``f(c) = log det(I - cW)`` and its derivatives from few factorisations.

The determinants of equation (4) are all values of f. One sparse factorisation gives f exactly at
one c, but a search wants f and two derivatives at hundreds, and at the paper's size each
factorisation costs a tenth of the whole fit. So f is modelled, and the model is corrected:

1. f is a sum of ``log(1 - c d)`` over W's eigenvalues d. A hundred or so weighted nodes, found
   from two random vectors by the Lanczos process, stand in for those. This first guess is cheap,
   and the variance of each weight's error is known.
2. An exact value of f, or an exact trace of a power of W, is a weighted sum over the same nodes,
   and so a linear observation on the weights. `_calibrate` makes the smallest change to them that
   reproduces all observations, as a regression would.
3. The variance that remains is the model's own error bar. `learn` factorises where that falls
   most, until the error left in the estimates is far below their standard errors.

The reported likelihood uses factorisations at the estimates themselves, never the model.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit

from stqmle.linalg import directed
from stqmle.linalg import spectrum as rules
from stqmle.linalg.spectrum import Spectrum, integrand
from stqmle.linalg.weight_matrix import WeightMatrix

_OFFSETS = np.array([0.0, -0.004, 0.004, -0.025, 0.025, -0.08, 0.08, -0.25, 0.25])
_NEAR_END = 1e-5
_MAX_ADDED = 12


class EigenLogDet:
    """f from all the eigenvalues: there is nothing to learn."""

    def __init__(
        self, values: np.ndarray, radius: float, method: str, separable: bool = False
    ) -> None:
        ends = directed.ends(values, radius, separable)
        self.spectrum = Spectrum(values, np.ones(len(values)), ends)
        self.rough, self.inner_ends = self.spectrum, ends
        self.method = method
        self.factorisations = 0

    def widen(self, points: Iterable[float], within: float = _NEAR_END) -> bool:
        """Return False: the ends are exact."""
        return False

    def learn(self, points: Iterable[float], order: int) -> bool:
        """Return False: every derivative is exact."""
        return False


class SparseLogDet:
    """f from sparse factorisations.

    Attributes
    ----------
    spectrum : Spectrum
        The current model of f.
    inner_ends : tuple of float
        Values that W's spectrum is known to reach.
    """

    def __init__(
        self,
        W: WeightMatrix,
        report: Callable[[], None] = lambda: None,
        separable: bool = False,
    ) -> None:
        self._W, self._report, self._separable = W, report, separable
        self.method = W.factoriser.name
        self._exact: dict[float, float] = {}
        self._ends, self._settled = [-W.radius, W.radius], [False, False]
        symmetric = W.symmetric is not None
        self._traces = W.remember("traces", partial(rules.traces, W.similar, symmetric))
        self._rule = None
        self.inner_ends = (-W.radius, W.radius)
        if symmetric:
            self._rule = W.remember("lanczos", partial(rules.lanczos_rule, W.similar))
            self.inner_ends = (float(self._rule.nodes.min()), float(self._rule.nodes.max()))
        self._calibrate()

    @property
    def factorisations(self) -> int:
        """The number of exact values in use."""
        return len(self._exact)

    @property
    def rough(self) -> Spectrum:
        """A model of f over all that may be stationary, where `spectrum` stops at known bounds."""
        if self._rule is None:
            return self.spectrum
        low, high = (
            end if settled or inner * end <= 0 else inner
            for end, inner, settled in zip(self._ends, self.inner_ends, self._settled, strict=True)
        )
        rule, radius, powers = self._rule, self._W.radius, np.arange(len(self._traces))
        rows = (rule.nodes / radius) ** powers[:, None]
        missed = self._traces / radius**powers - rows @ rule.weights
        change = rule.spread * np.linalg.lstsq(rows * rule.spread, missed, rcond=1e-10)[0]
        return Spectrum(rule.nodes.clip(low, high), (rule.weights + change).clip(0), (low, high))

    def widen(self, points: Iterable[float], within: float = _NEAR_END) -> bool:
        """Replace a bound on the spectrum by the eigenvalue if a point comes `within` of it.

        Row sums bound the spectrum for free, and most fits never feel the difference.
        """
        sides = set()
        for c in points:
            # A bound much nearer than the eigenvalue may be would also cramp the stencils.
            if self.spectrum.margin(c) < max(within, (1 - c * self.inner_ends[int(c > 0)]) / 4):
                sides.add(int(c > 0))
        sides = {side for side in sides if not self._settled[side]}
        if sides and self._rule is None:
            W = self._W
            values = W.remember("outline", partial(directed.outline, W.matrix))
            self._ends = list(directed.ends(values, W.radius, self._separable))
            self._settled = [True, True]
            self._calibrate()
            return True
        for side in sides:
            # Lanczos always finds both signs unless it stops at once, on a regular graph.
            inner = (2 * side - 1) * max(abs(self.inner_ends[side]), 1e-3 * self._W.radius)
            self._ends[side], self._settled[side] = self._W.extreme(inner), True
        if sides:
            self._calibrate()
        return bool(sides)

    def learn(self, points: Iterable[float], order: int) -> bool:
        """Factorise until that derivative of f is exact at the points; say if anything changed.

        Order 0 factorises at the points themselves.
        """
        before = len(self._exact)
        for c in sorted(set(points), key=self.spectrum.margin):
            if order == 0 and c != 0 and c not in self._exact:
                self._observe(c)
            for _ in range(_MAX_ADDED if order else 0):
                best = self._next_point(c, order)
                if best is None:
                    break
                self._observe(best)
        return len(self._exact) > before

    def _observe(self, c: float) -> None:
        self._exact[c] = self._W.logdet(c)
        self._calibrate()
        self._report()

    def _rounding(self, c: float) -> float:
        """Return the likely rounding error of a computed f(c)."""
        margin = 1 - max(c * end for end in self._ends)
        return 2e-16 * (self._W.size + 1 / margin)

    def _calibrate(self) -> None:
        ends = (self._ends[0], self._ends[1])
        if self._rule is None:
            guess = rules.circle_rule(self._W.size, ends)
        else:
            guess = rules.with_spare_nodes(self._rule, ends, (self._settled[0], self._settled[1]))
        powers, radius = np.arange(len(self._traces)), self._W.radius
        rows = np.vstack(
            [((guess.nodes / radius) ** powers[:, None]).real]
            + [integrand(guess.nodes, c, 0) for c in self._exact]
        )
        seen = np.concatenate([self._traces / radius**powers, list(self._exact.values())])
        noise = [self._rounding(0.0)] * len(powers) + [self._rounding(c) for c in self._exact]
        self._basis, triangle = np.linalg.qr(np.vstack([(rows * guess.spread).T, np.diag(noise)]))
        surprise = solve_triangular(triangle, seen - rows @ guess.weights, trans="T")
        change = guess.spread * (self._basis @ surprise)[: len(guess.nodes)]
        # Observations far from what the variances promised make them all suspect.
        self._doubt = max(1.0, np.abs(surprise).max() / 2)
        self._spread = guess.spread
        exact = {0.0: 0.0} | self._exact
        self.spectrum = Spectrum(guess.nodes, guess.weights + change, ends, exact)

    def _unexplained(self, c: float, order: int) -> np.ndarray:
        """Return a vector whose norm is the standard error of that derivative of the model."""
        loading = np.zeros(len(self._basis))
        loading[: len(self._spread)] = integrand(self.spectrum.nodes, c, order) * self._spread
        return loading - self._basis @ (self._basis.T @ loading)

    def _next_point(self, c: float, order: int) -> float | None:
        """Return where a factorisation best settles that derivative at `c`; None if settled."""
        spectrum, radius = self.spectrum, self._W.radius
        curvature = abs(spectrum.weights @ integrand(spectrum.nodes, c, 2)) + radius**2
        # An error e in the slope moves the estimate by e / curvature, or e / sqrt(curvature)
        # standard errors. Standard errors inherit half the curvature's relative error.
        allowed = min(3e-9 * curvature / radius, 3e-6 * np.sqrt(curvature))
        allowed = allowed if order == 1 else 3e-7 * curvature
        error = self._unexplained(c, order)
        if np.linalg.norm(error) * self._doubt <= allowed:
            return None
        low, high = 1 / self._ends[0], 1 / self._ends[1]
        nearby = low + (high - low) * expit(logit((c - low) / (high - low)) + _OFFSETS)
        points = [point for point in nearby.tolist() if point not in self._exact]
        if not points:
            return None
        seen = np.column_stack([*(self._unexplained(point, 0) for point in points), error])
        noise = np.eye(len(points), len(points) + 1) * [*map(self._rounding, points), 0.0]
        short = np.linalg.qr(np.vstack([seen, noise]))[1]

        def remaining(chosen: tuple[int, ...]) -> float:
            return abs(np.linalg.qr(short[:, [*chosen, -1]])[1][-1, -1]) * self._doubt

        # One value alone often says little about a derivative, so sets are compared.
        for count in range(1, min(3, len(points)) + 1):
            best = min(itertools.combinations(range(len(points)), count), key=remaining)
            if remaining(best) <= allowed:
                break
        # Without a gain, the rounding of the factorisations is all that is left.
        worthwhile = remaining(best) <= max(allowed, remaining(()) / 2)
        return points[best[0]] if worthwhile else None


LogDet = EigenLogDet | SparseLogDet


def log_determinant(
    W: WeightMatrix,
    needed: bool = True,
    report: Callable[[], None] = lambda: None,
    *,
    separable: bool = False,
) -> LogDet:
    """Start learning f for this W, calling `report` after each factorisation.

    A model without spatial terms has not `needed` more than f(0) = 0. A `separable` one
    has a wider region on a directed graph.
    """
    if not needed:
        return EigenLogDet(np.zeros(1), max(W.radius, 1.0), "not needed")
    if W.uses_eigenvalues:
        return EigenLogDet(W.eigenvalues(), W.radius, "eigenvalues", separable)
    return SparseLogDet(W, report, separable)
