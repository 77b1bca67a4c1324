"""Learning ``f(c) = log det(I - cW)`` and its derivatives from few factorisations.

f is linear in the weights of a quadrature rule for W's spectrum. A random rule from the Lanczos
process gives weights whose error has a known variance. Each exact value of f, and each exact trace
of a power of W, is then a linear observation on them. The smallest change that reproduces the
observations gives the next model of f, and the variance that remains says whether its derivatives
at a point can be trusted or where to factorise next.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit

from stqmle.linalg import spectrum as rules
from stqmle.linalg.space import Space
from stqmle.linalg.spectrum import Spectrum, integrand

_OFFSETS = np.array([0.0, -0.004, 0.004, -0.025, 0.025, -0.08, 0.08, -0.25, 0.25])
_NEAR_END = 1e-5
_MAX_ADDED = 12


class EigenLogDet:
    """f from all the eigenvalues: there is nothing to learn."""

    def __init__(self, values: np.ndarray, radius: float, method: str) -> None:
        # A nilpotent W has no eigenvalue but zero, and so no limit of its own.
        low, high = (float(end) for end in (values.real.min(), values.real.max()))
        ends = (low, high) if high - low > 1e-3 * radius else (-radius, radius)
        self.spectrum = Spectrum(values, np.ones(len(values)), ends)
        self.inner_ends = ends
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

    def __init__(self, space: Space, report: Callable[[], None] = lambda: None) -> None:
        self._space, self._report = space, report
        self.method = space.factoriser.name
        self._exact: dict[float, float] = {}
        self._ends, self._settled = [-space.radius, space.radius], [False, False]
        symmetric = space.symmetric is not None
        self._traces = space.remember("traces", partial(rules.traces, space.similar, symmetric))
        self._rule = None
        self.inner_ends = (-space.radius, space.radius)
        if symmetric:
            self._rule = space.remember("lanczos", partial(rules.lanczos_rule, space.similar))
            self.inner_ends = (float(self._rule.nodes.min()), float(self._rule.nodes.max()))
        self._calibrate()

    @property
    def factorisations(self) -> int:
        """The number of exact values in use."""
        return len(self._exact)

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
            sides = {0, 1}  # one circle holds all complex eigenvalues
        for side in sides:
            # Lanczos always finds both signs unless it stops at once, on a regular graph.
            inner = (2 * side - 1) * max(abs(self.inner_ends[side]), 1e-3 * self._space.radius)
            self._ends[side], self._settled[side] = self._space.extreme(inner), True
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
        self._exact[c] = self._space.logdet(c)
        self._calibrate()
        self._report()

    def _rounding(self, c: float) -> float:
        """Return the likely rounding error of a computed f(c)."""
        margin = 1 - max(c * end for end in self._ends)
        return 2e-16 * (self._space.size + 1 / margin)

    def _calibrate(self) -> None:
        ends = (self._ends[0], self._ends[1])
        if self._rule is None:
            guess = rules.circle_rule(self._space.size, ends[1])
        else:
            guess = rules.with_spare_nodes(self._rule, ends, (self._settled[0], self._settled[1]))
        powers, radius = np.arange(len(self._traces)), self._space.radius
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
        spectrum, radius = self.spectrum, self._space.radius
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
    space: Space, needed: bool = True, report: Callable[[], None] = lambda: None
) -> LogDet:
    """Start learning f for this W, calling `report` after each factorisation.

    A model without spatial terms has not `needed` more than f(0) = 0.
    """
    if not needed:
        return EigenLogDet(np.zeros(1), max(space.radius, 1.0), "not needed")
    if space.uses_eigenvalues:
        return EigenLogDet(space.eigenvalues(), space.radius, "eigenvalues")
    return SparseLogDet(space, report)
