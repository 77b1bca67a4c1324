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

Weighted nodes that stand in for W's eigenvalues, and a first guess at them for a large W.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, solve_triangular
from scipy.special import expit, logit

from stqmle.linalg import directed
from stqmle.linalg.columns import Columns
from stqmle.linalg.threads import one_thread
from stqmle.linalg.weight_matrix import Ends, WeightMatrix

_PROBES, _STEPS = 2, 60
_MAX_PRODUCT_WORK = 3e7
_MAX_DEPTH = 12


def integrand(nodes: np.ndarray, c: float, order: int) -> np.ndarray:
    """Return the derivative of that `order` in c of ``log(1 - c d)`` at each node d."""
    if order == 0:
        return np.log1p(-c * nodes).real
    return -((nodes / (1 - c * nodes)) ** order).real


@dataclass(frozen=True, eq=False)
class Spectrum:
    """``f(c) = log det(I - cW)`` as a weighted sum of ``log(1 - c d)`` over nodes d.

    Attributes
    ----------
    nodes, weights : ndarray
        W's eigenvalues with unit weights, or a calibrated quadrature rule.
    ends : tuple of float
        The diameter of a circle that holds W's eigenvalues; c lies between the reciprocals.
    exact : mapping
        Values of f from factorisations, which are returned as they are.
    """

    nodes: np.ndarray
    weights: np.ndarray
    ends: tuple[float, float]
    exact: Mapping[float, float] = field(default_factory=dict)

    def margin(self, c: float) -> float:
        """Return the share of the way from 0 to its limit that `c` has left."""
        return 1 - max(c * self.ends[0], c * self.ends[1])

    def logdet(self, c: float) -> tuple[float, float, float]:
        """Return f(c) and two derivatives; raise LinAlgError outside its domain."""
        if not self.margin(c) > 0:
            raise np.linalg.LinAlgError("I - cW is not positive definite")
        value, slope, curvature = (
            float(self.weights @ integrand(self.nodes, c, order)) for order in range(3)
        )
        return self.exact.get(c, value), slope, curvature

    def at_many(self, points: np.ndarray) -> np.ndarray:
        """Return the model of f at an array of points; NaN outside its domain."""
        distinct, where = np.unique(points.round(14), return_inverse=True)
        size = np.multiply.outer(distinct, -self.nodes.real) + 1
        if np.iscomplexobj(self.nodes):
            size = np.sqrt(size**2 + np.multiply.outer(distinct, self.nodes.imag) ** 2)
        return (np.log(size, out=size) @ self.weights)[where].reshape(points.shape)


@dataclass(frozen=True, eq=False)
class Guess:
    """A quadrature rule for W's spectrum, with the uncertainty of each weight."""

    nodes: np.ndarray
    weights: np.ndarray
    spread: np.ndarray


def lanczos_rule(matrix: sp.csr_array) -> Guess:
    """Return the Gauss rule for a symmetric matrix's spectrum as seen by random probes."""
    size = matrix.shape[0]
    rng = np.random.default_rng(0)
    nodes, weights = [], []
    with one_thread():
        for _ in range(_PROBES):
            current, previous = rng.choice([-1.0, 1.0], size) / np.sqrt(size), np.zeros(size)
            diagonal: list[float] = []
            beside = [0.0]
            for _ in range(_STEPS):
                following = matrix @ current - beside[-1] * previous
                diagonal.append(following @ current)
                following -= diagonal[-1] * current
                beside.append(float(np.linalg.norm(following)))
                if beside[-1] <= 1e-10 * max(beside):  # W has few distinct eigenvalues
                    break
                current, previous = following / beside[-1], current
            values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
            nodes.append(values)
            weights.append(vectors[0] ** 2 * size / _PROBES)
    mass = np.concatenate(weights)
    return Guess(np.concatenate(nodes), mass, np.sqrt(2 * mass / _PROBES))


def with_spare_nodes(rule: Guess, ends: tuple[float, float], exact: tuple[bool, bool]) -> Guess:
    """Add empty nodes that crowd both ends, where single eigenvalues shape f.

    An end that is `exact` is an eigenvalue, and starts with a weight of one.
    """
    spare = ends[0] + (ends[1] - ends[0]) * expit(np.linspace(-22, 22, 89))
    return Guess(
        np.concatenate([rule.nodes.clip(*ends), spare, ends]),
        np.concatenate([rule.weights, np.zeros(len(spare)), np.array(exact, dtype=float)]),
        np.concatenate([rule.spread, np.ones(len(spare) + 2)]),
    )


def ritz_pairs(
    matrix: sp.csr_array, ends: Ends, blocks: list[Columns], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return at `most` so many eigenvalues of W in the span of ``W^i F``, and F on their vectors.

    F is the blocks side by side. The span is never formed: with Chebyshev's polynomials, all its
    inner products follow from those of F with ``T_j(W) F``.
    """
    size, width = matrix.shape[0], sum(each.width for each in blocks)
    depth, middle, half = min(most // width, _MAX_DEPTH), np.mean(ends), np.ptp(ends) / 2
    step, minus = sp.csr_array((matrix - middle * sp.identity(size)) / half), -np.ones(size)
    now, before, found = blocks, None, []
    for _ in range(depth):
        after = [each.lagged(step if before is None else 2 * step) for each in now]
        if before is not None:
            after = [a + b.scaled(minus) for a, b in zip(after, before, strict=True)]
        for other in (now, after):
            product = np.block([[a.cross(b) for b in other] for a in now])
            found.append(product if before is None else 2 * product - found[len(found) % 2])
        now, before = after, now

    def table(shift: int) -> np.ndarray:
        """Return the products of ``T_i F`` with ``T_|j + shift| F``."""
        later = abs(np.arange(depth) + shift)
        return (
            np.block([[found[i + j] + found[abs(i - j)] for j in later] for i in range(depth)]) / 2
        )

    gram = table(0)
    length = np.sqrt(np.tile(found[0].diagonal(), depth)) + 1e-150
    roots, axes = np.linalg.eigh(gram / length / length[:, None])
    axes = axes[:, roots > 1e-11] / np.sqrt(roots[roots > 1e-11]) / length[:, None]
    nodes, turn = np.linalg.eigh(axes.T @ (table(1) + table(-1)) @ axes / 2)
    return middle + half * nodes.clip(-1, 1), turn.T @ (axes.T @ gram[:, :width])


def circle_rule(size: int, ends: tuple[float, float]) -> Guess:
    """Return nodes on the circle through `ends`, which can represent any eigenvalues inside it."""
    steps = np.linspace(-22, 22, 177)
    weights = size / np.cosh(steps) / (1 / np.cosh(steps)).sum()
    unit = np.exp(2j * np.arctan(np.exp(steps)))
    return Guess((ends[0] + ends[1] + (ends[1] - ends[0]) * unit) / 2, weights, weights + 1)


def traces(matrix: sp.csr_array, symmetric: bool) -> np.ndarray:
    """Return the traces of the first powers of a matrix, from the zeroth, while they are cheap."""
    found = [matrix.shape[0], 0.0]
    power, lower = matrix, None
    while True:
        transposed = power if symmetric else power.T
        if lower is not None:
            found.append(lower.multiply(transposed).sum())
        found.append(np.square(power.data).sum() if symmetric else power.multiply(transposed).sum())
        # A hub links all its neighbours in the next power, far beyond what even degrees would.
        work = np.diff(matrix.indptr)[power.indices].sum(dtype=float)
        even = power.nnz * matrix.nnz / matrix.shape[0]
        if len(found) > 6 or even > _MAX_PRODUCT_WORK or work > 2 * even + 1e6:
            return np.array(found)
        power, lower = power @ matrix, power


_CANDIDATE_OFFSETS = np.array([0.0, -0.004, 0.004, -0.025, 0.025, -0.08, 0.08, -0.25, 0.25])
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
        self._ends, self._end_is_exact = [-W.radius, W.radius], [False, False]
        symmetric = W.symmetric is not None
        self._traces = W.remember("traces", partial(traces, W.similar, symmetric))
        self._lanczos = None
        self.inner_ends = (-W.radius, W.radius)
        if symmetric:
            self._lanczos = W.remember("lanczos", partial(lanczos_rule, W.similar))
            self.inner_ends = (float(self._lanczos.nodes.min()), float(self._lanczos.nodes.max()))
        self._calibrate()

    @property
    def factorisations(self) -> int:
        """The number of exact values in use."""
        return len(self._exact)

    @property
    def rough(self) -> Spectrum:
        """A model of f over all that may be stationary, where `spectrum` stops at known bounds."""
        if self._lanczos is None:
            return self.spectrum
        low, high = (
            end if settled or inner * end <= 0 else inner
            for end, inner, settled in zip(
                self._ends, self.inner_ends, self._end_is_exact, strict=True
            )
        )
        rule, radius, powers = self._lanczos, self._W.radius, np.arange(len(self._traces))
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
        sides = {side for side in sides if not self._end_is_exact[side]}
        if sides and self._lanczos is None:
            W = self._W
            values = W.remember("outline", partial(directed.outline, W.matrix))
            self._ends = list(directed.ends(values, W.radius, self._separable))
            self._end_is_exact = [True, True]
            self._calibrate()
            return True
        for side in sides:
            # Lanczos always finds both signs unless it stops at once, on a regular graph.
            inner = (2 * side - 1) * max(abs(self.inner_ends[side]), 1e-3 * self._W.radius)
            self._ends[side], self._end_is_exact[side] = self._W.extreme(inner), True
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
                self._factorise_at(c)
            for _ in range(_MAX_ADDED if order else 0):
                best = self._next_point(c, order)
                if best is None:
                    break
                self._factorise_at(best)
        return len(self._exact) > before

    def _factorise_at(self, c: float) -> None:
        self._exact[c] = self._W.logdet(c)
        self._calibrate()
        self._report()

    def _rounding(self, c: float) -> float:
        """Return the likely rounding error of a computed f(c)."""
        margin = 1 - max(c * end for end in self._ends)
        return 2e-16 * (self._W.size + 1 / margin)

    def _calibrate(self) -> None:
        ends = (self._ends[0], self._ends[1])
        if self._lanczos is None:
            guess = circle_rule(self._W.size, ends)
        else:
            guess = with_spare_nodes(
                self._lanczos, ends, (self._end_is_exact[0], self._end_is_exact[1])
            )
        powers, radius = np.arange(len(self._traces)), self._W.radius
        rows = np.vstack(
            [((guess.nodes / radius) ** powers[:, None]).real]
            + [integrand(guess.nodes, c, 0) for c in self._exact]
        )
        seen = np.concatenate([self._traces / radius**powers, list(self._exact.values())])
        noise = [self._rounding(0.0)] * len(powers) + [self._rounding(c) for c in self._exact]
        self._known_axes, triangle = np.linalg.qr(
            np.vstack([(rows * guess.spread).T, np.diag(noise)])
        )
        surprise = solve_triangular(triangle, seen - rows @ guess.weights, trans="T")
        change = guess.spread * (self._known_axes @ surprise)[: len(guess.nodes)]
        # Observations far from what the variances promised make them all suspect.
        self._inflation = max(1.0, np.abs(surprise).max() / 2)
        self._spread = guess.spread
        exact = {0.0: 0.0} | self._exact
        self.spectrum = Spectrum(guess.nodes, guess.weights + change, ends, exact)

    def _unexplained(self, c: float, order: int) -> np.ndarray:
        """Return a vector whose norm is the standard error of that derivative of the model."""
        loading = np.zeros(len(self._known_axes))
        loading[: len(self._spread)] = integrand(self.spectrum.nodes, c, order) * self._spread
        return loading - self._known_axes @ (self._known_axes.T @ loading)

    def _next_point(self, c: float, order: int) -> float | None:
        """Return where a factorisation best settles that derivative at `c`; None if settled."""
        spectrum, radius = self.spectrum, self._W.radius
        curvature = abs(spectrum.weights @ integrand(spectrum.nodes, c, 2)) + radius**2
        # An error e in the slope moves the estimate by e / curvature, or e / sqrt(curvature)
        # standard errors. Standard errors inherit half the curvature's relative error.
        allowed = min(3e-9 * curvature / radius, 3e-6 * np.sqrt(curvature))
        allowed = allowed if order == 1 else 3e-7 * curvature
        error = self._unexplained(c, order)
        if np.linalg.norm(error) * self._inflation <= allowed:
            return None
        low, high = 1 / self._ends[0], 1 / self._ends[1]
        nearby = low + (high - low) * expit(logit((c - low) / (high - low)) + _CANDIDATE_OFFSETS)
        points = [point for point in nearby.tolist() if point not in self._exact]
        if not points:
            return None
        seen = np.column_stack([*(self._unexplained(point, 0) for point in points), error])
        noise = np.eye(len(points), len(points) + 1) * [*map(self._rounding, points), 0.0]
        short = np.linalg.qr(np.vstack([seen, noise]))[1]

        def remaining(chosen: tuple[int, ...]) -> float:
            return abs(np.linalg.qr(short[:, [*chosen, -1]])[1][-1, -1]) * self._inflation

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
