"""Learning ``f(c) = log det(I - cW)`` and its derivatives from few factorisations.

The determinants of the paper's equation (4) are all values of f, for the N x N spatial weights W.
f is the sum of ``log(1 - c d)`` over W's eigenvalues d. It is defined for c between the reciprocals
of the *ends*: the smallest and the largest eigenvalue, or bounds on them such as ``+-W.radius``.
The *margin* of c is ``1 - c d`` for the end d of its sign, and falls to 0 at that limit. A
`Spectrum` is such a sum over any *nodes* d with *weights*, and is what the likelihood evaluates.

A *directed* W is not similar to a symmetric matrix. Its eigenvalues are complex, and its ends are
the diameter of a circle around them. A `separable` model (``rho = -lambda gamma``) needs only their
extreme real parts as ends, and so has a wider stationary region.

For a small W, `EigenLogDet` takes the eigenvalues themselves. For a large one, a factorisation
gives f exactly at one c, but a search wants f and two derivatives at hundreds, and at the paper's
size each factorisation costs a tenth of the whole fit. So `SparseLogDet` keeps a *model* of f, as
its `spectrum`:

1. A first *guess* is cheap: a hundred or so nodes, found from two random vectors by the Lanczos
   process (`_lanczos`), or for a directed W (where that is None) placed on a circle. Each weight
   has a known *spread*, the standard deviation of its error.
2. An exact value of f (`_exact` maps c to it), or an exact trace of a power of W (`_traces`), is a
   weighted sum over the same nodes, and so a linear *observation* on the weights. `_calibrate`
   makes the smallest change to them, in units of their spread, that reproduces all observations,
   as a regression would. An observation's only error is its floating-point rounding.
3. The variance that remains is the model's own error bar. It is multiplied by `_inflation` if the
   observations were further from the guess than the spreads promised. `learn` factorises where it
   falls most, until the error left in the estimates is far below their standard errors.

The `_ends` start as bounds from outside, and `widen` finds the true ones (`_end_is_exact`) only if
the search comes near them. The `inner_ends` are the extreme Lanczos nodes, which lie just inside
the true ones. Bounds that lie further out allow a narrower range of c, so a search for other peaks
uses a `rough` spectrum, which stops at the inner ends. The reported likelihood uses factorisations
at the estimates, never the model.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, solve_triangular
from scipy.linalg.blas import daxpy
from scipy.special import expit, logit

from stqmle.linalg import directed
from stqmle.linalg.threads import side_by_side
from stqmle.linalg.weight_matrix import Ends, WeightMatrix

_PROBES, _STEPS = 2, 60  # the random vectors of the Lanczos process, and the nodes from each
_MAX_PRODUCT_WORK = 3e7  # the most multiplications spent on a further power of W, for its traces
_NEAR_END = 1e-5  # the `Spectrum.margin` within which a bound is replaced by the eigenvalue
_MAX_ADDED = 12  # the most factorisations for one derivative at one point

_CANDIDATE_OFFSETS = np.array([0.0, -0.004, 0.004, -0.025, 0.025, -0.08, 0.08, -0.25, 0.25])
"""Where to consider factorising, around a point: steps in the logit of its place in f's domain."""


def integrand(nodes: np.ndarray, c: float, order: int) -> np.ndarray:
    """Return ``log(1 - c d)`` at each node d, or its first or second derivative in c (`order`).

    Its weighted sum is that derivative of f. Complex nodes stand for conjugate pairs, so only the
    real part counts.
    """
    if order == 0:
        return np.log1p(-c * nodes).real
    ratio = nodes / (1 - c * nodes)
    return -(ratio**order).real  # the first derivative is -ratio, and the second -ratio^2


@dataclass(frozen=True, eq=False)
class Spectrum:
    """``f(c) = log det(I - cW)`` as a weighted sum of ``log(1 - c d)`` over nodes d.

    Attributes
    ----------
    nodes, weights : ndarray
        W's eigenvalues with unit weights, or a quadrature rule that stands in for them.
    ends : tuple of float
        The diameter of a circle that holds the nodes; c lies between the reciprocals.
    exact : mapping
        Values of f from factorisations, which are returned as they are.
    spread : ndarray or float
        For a first guess, the standard deviation of each weight's error.
    """

    nodes: np.ndarray
    weights: np.ndarray
    ends: Ends
    exact: Mapping[float, float] = field(default_factory=dict)
    spread: np.ndarray | float = 0.0

    def margin(self, c: float) -> float:
        """Return how far `c` is from the limit of f's domain: 1 at zero, and 0 at the limit.

        It is ``1 - c d`` for the end d of c's sign. f can be evaluated only where it is positive.
        """
        return 1 - max(c * self.ends[0], c * self.ends[1])

    def logdet(self, c: float) -> tuple[float, float, float]:
        """Return f(c), f'(c) and f''(c) for the likelihood; raise LinAlgError outside f's domain.

        The value is taken from `exact` if there has been a factorisation at this very c.
        """
        if not self.margin(c) > 0:
            raise np.linalg.LinAlgError("I - cW is not positive definite")
        value, slope, curvature = (
            float(self.weights @ integrand(self.nodes, c, order)) for order in range(3)
        )
        return self.exact.get(c, value), slope, curvature

    def at_many(self, points: np.ndarray) -> np.ndarray:
        """Return the weighted sum that models f at an array of `points` c, for scanning a grid.

        A grid repeats many values of c, and each is computed once. The domain is not checked: a
        point beyond the reciprocal of a node gives NaN if the nodes are real, and complex nodes
        give the sum of ``log |1 - c d|`` everywhere.
        """
        distinct, where = np.unique(points.round(14), return_inverse=True)
        modulus = np.multiply.outer(distinct, -self.nodes.real) + 1
        if np.iscomplexobj(self.nodes):
            modulus = np.sqrt(modulus**2 + np.multiply.outer(distinct, self.nodes.imag) ** 2)
        values = np.log(modulus, out=modulus) @ self.weights
        return values[where].reshape(points.shape)


# First guesses, and the observations that need no factorisation


def _tridiagonalise(matrix: sp.csr_array, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the Lanczos process on a symmetric matrix from the unit vector `start`.

    Return the diagonal and the off-diagonal of the matrix in an orthonormal basis of `start` and
    its first products with the matrix, where it is tridiagonal. The eigenvalues of that small
    matrix are the nodes of the first guess. Each of up to `_STEPS` steps costs one such product.
    """
    current, previous = start, np.zeros(len(start))
    diagonal: list[float] = []
    off_diagonal = [0.0]
    for _ in range(_STEPS):
        # daxpy adds a multiple of one vector to another in place, with no temporary.
        following = daxpy(previous, matrix @ current, a=-off_diagonal[-1])
        diagonal.append(following @ current)
        following = daxpy(current, following, a=-diagonal[-1])
        off_diagonal.append(float(np.linalg.norm(following)))
        if off_diagonal[-1] <= 1e-10 * max(off_diagonal):  # W has few distinct eigenvalues
            break
        following /= off_diagonal[-1]
        current, previous = following, current
    return np.array(diagonal), np.array(off_diagonal[1:-1])


def lanczos_rule(matrix: sp.csr_array) -> Spectrum:
    """Return a first guess at a symmetric matrix's spectrum, by stochastic Lanczos quadrature.

    For a vector z of random signs, ``z' g(W) z`` estimates the trace of g(W). The Lanczos process
    from z gives a Gauss rule for it: the nodes are the eigenvalues of a small tridiagonal matrix,
    and the weights N times the squared first entries of its eigenvectors. The vectors' rules are
    averaged. A weight w is like a mean of chi-squared variables, of variance ``2 w / _PROBES``.
    The `ends` of the result are its extreme nodes, which lie inside W's.
    """
    size = matrix.shape[0]
    rng = np.random.default_rng(0)
    probes = [rng.choice([-1.0, 1.0], size) / np.sqrt(size) for _ in range(_PROBES)]
    tridiagonals = side_by_side(partial(_tridiagonalise, matrix), probes)
    rules = [eigh_tridiagonal(*tridiagonal) for tridiagonal in tridiagonals]
    nodes = np.concatenate([values for values, _ in rules])
    weights = np.concatenate([vectors[0] ** 2 * size / _PROBES for _, vectors in rules])
    ends = float(nodes.min()), float(nodes.max())
    return Spectrum(nodes, weights, ends, spread=np.sqrt(2 * weights / _PROBES))


def with_spare_nodes(guess: Spectrum, ends: Ends, exact: list[bool]) -> Spectrum:
    """Return a guess with further nodes, of weight 0 and spread 1, that crowd both `ends`.

    Near the limits of c single eigenvalues shape f, and the Lanczos nodes are too coarse for that.
    Calibration can put weight on the spare ones. The two ends are nodes too. `exact` says of each
    whether it is a true eigenvalue and not a bound, in which case it starts with a weight of one.
    """
    # Logits half a unit apart, which come within 3e-10 of the interval's length of each end.
    spare = ends[0] + (ends[1] - ends[0]) * expit(np.linspace(-22, 22, 89))
    return Spectrum(
        np.concatenate([guess.nodes.clip(*ends), spare, ends]),
        np.concatenate([guess.weights, np.zeros(len(spare)), np.array(exact, dtype=float)]),
        ends,
        spread=np.append(guess.spread, np.ones(len(spare) + 2)),
    )


def circle_rule(size: int, ends: Ends) -> Spectrum:
    """Return a first guess for a directed W of `size` units: nodes on the circle through `ends`.

    ``log |1 - c d|`` is harmonic in d, so weights on a circle can represent any eigenvalues inside
    it. They come in conjugate pairs, so nodes on the upper half suffice. These crowd both ends,
    where single eigenvalues shape f. The weights are uniform in the angle, which represents
    eigenvalues that all lie at the centre. Each spread is larger than its weight, so the
    observations decide, and not this guess.
    """
    # A step is log tan(angle / 2). They are a quarter apart, and come within 6e-10 radians of the
    # ends. The angle's derivative is 1 / cosh(step), so each weight is in proportion to its arc.
    steps = np.linspace(-22, 22, 177)
    weights = size / np.cosh(steps) / (1 / np.cosh(steps)).sum()
    on_unit_circle = np.exp(2j * np.arctan(np.exp(steps)))
    nodes = (ends[0] + ends[1] + (ends[1] - ends[0]) * on_unit_circle) / 2
    return Spectrum(nodes, weights, ends, spread=weights + 1)


def traces(matrix: sp.csr_array, symmetric: bool) -> np.ndarray:
    """Return ``tr(W^j)`` for j = 0, 1, 2, and up to 6 while the powers of W stay cheap.

    They are exact observations that fix f near zero. W's diagonal is zero. The m-th power gives the
    traces 2m - 1 and 2m, since ``tr(A B)`` is the sum of the entries of ``A * B'``.
    """
    values = [matrix.shape[0], 0.0]
    power, previous = matrix, None
    while True:
        transposed = power if symmetric else power.T
        if previous is not None:
            values.append(previous.multiply(transposed).sum())
        values.append(
            np.square(power.data).sum() if symmetric else power.multiply(transposed).sum()
        )
        if len(values) > 6:
            return np.array(values)
        # Count the multiplications for the next power. A unit with very many neighbours makes them
        # far more than if all units had equally many, and would make that power nearly dense.
        work = np.diff(matrix.indptr)[power.indices].sum(dtype=float)
        work_if_even = power.nnz * matrix.nnz / matrix.shape[0]
        if work_if_even > _MAX_PRODUCT_WORK or work > 2 * work_if_even + 1e6:
            return np.array(values)
        power, previous = power @ matrix, power


# The two ways to f


class EigenLogDet:
    """f from all the eigenvalues. It has the attributes of `SparseLogDet`, and nothing to learn."""

    def __init__(
        self, values: np.ndarray, radius: float, method: str, separable: bool = False
    ) -> None:
        """Make the exact spectrum of W's eigenvalues `values`, whose modulus `radius` bounds.

        Being exact, it is also the `rough` spectrum with which the search seeks other peaks, and
        its ends are also the `inner_ends`. `directed.ends` serves any W: for real eigenvalues it
        gives the two extremes. `method` is the name to report.
        """
        ends = directed.ends(values, radius, separable)
        self.spectrum = Spectrum(values, np.ones(len(values)), ends)
        self.rough = self.spectrum
        self.inner_ends = ends
        self.method = method
        self.factorisations = 0

    def widen(self, points: Iterable[float], within: float = _NEAR_END) -> bool:
        """Return False, for no change: with all the eigenvalues, the ends are already exact.

        The search calls this as it would on a `SparseLogDet`, without asking which it has.
        """
        return False

    def learn(self, points: Iterable[float], order: int) -> bool:
        """Return False, for no change: with all the eigenvalues, f is already exact everywhere.

        The search calls this as it would on a `SparseLogDet`, without asking which it has.
        """
        return False


class SparseLogDet:
    """f from a model that sparse factorisations correct.

    Attributes
    ----------
    spectrum : Spectrum
        The current model of f.
    inner_ends : tuple of float
        Values that W's spectrum is known to reach; for a directed W, only its bounds.
    method : str
        The name of the backend that factorises.
    """

    def __init__(
        self,
        W: WeightMatrix,
        report: Callable[[], None] = lambda: None,
        separable: bool = False,
    ) -> None:
        """Make the first guess, and calibrate it on the traces. Nothing is factorised yet.

        `report` is called after each factorisation, to show progress. ``W.similar`` is W's
        symmetric form if it has one, and ``W.remember`` caches a result for later fits on the same
        W.
        """
        self._W = W
        self._report = report
        self._separable = separable
        self.method = W.factoriser.name
        self._exact: dict[float, float] = {}
        self._ends = [-W.radius, W.radius]
        self._end_is_exact = [False, False]
        symmetric = W.symmetric is not None
        self._traces = W.remember("traces", partial(traces, W.similar, symmetric))
        self._lanczos = None
        self.inner_ends = (-W.radius, W.radius)
        if symmetric:
            self._lanczos = W.remember("lanczos", partial(lanczos_rule, W.similar))
            self.inner_ends = self._lanczos.ends
        self._calibrate()

    @property
    def factorisations(self) -> int:
        """The number of exact values of f that the model rests on, which a fit's results report."""
        return len(self._exact)

    def _trace_observations(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the traces of W's powers as observations ``rows @ weights = values`` on `nodes`.

        They calibrate the weights without any factorisation. Row j is the nodes' j-th power. Both
        sides are divided by ``radius^j``, to be of like size.
        """
        powers = np.arange(len(self._traces))
        radius = self._W.radius
        return ((nodes / radius) ** powers[:, None]).real, self._traces / radius**powers

    @property
    def rough(self) -> Spectrum:
        """A rough model of f over all c that may be stationary, for seeking other peaks.

        The ends of `spectrum` may be bounds well outside W's eigenvalues, whose reciprocals cut the
        range of c short. Here they are moved in to the extreme Lanczos nodes, which widens that
        range at no cost in factorisations. The weights are calibrated on the traces alone, and none
        is negative. For a directed W it is just `spectrum`.
        """
        guess = self._lanczos
        if guess is None:
            return self.spectrum
        # An end stays as it is if it is exact, or if no Lanczos node lies on its side of zero.
        sides = zip(self._ends, self.inner_ends, self._end_is_exact, strict=True)
        low, high = (end if exact or inner * end <= 0 else inner for end, inner, exact in sides)
        rows, values = self._trace_observations(guess.nodes)
        missed = values - rows @ guess.weights
        change = guess.spread * np.linalg.lstsq(rows * guess.spread, missed, rcond=1e-10)[0]
        return Spectrum(guess.nodes.clip(low, high), (guess.weights + change).clip(0), (low, high))

    def widen(self, points: Iterable[float], within: float = _NEAR_END) -> bool:
        """Replace a bound on W's spectrum by the true end, if any of the `points` c is near it.

        Row sums bound the spectrum for free, and most fits never feel the difference. A point is
        near if its margin is under `within`, or under a quarter of the margin that the true end
        might leave it. For a directed W both ends are replaced at once, from its eigenvalues or
        closer bounds on them. Return whether an end was replaced, which may widen f's domain.
        """
        sides = set()  # 0 for the lower end, and 1 for the upper
        for c in points:
            side = int(c > 0)
            # A bound that is needlessly near would also cramp the points that `learn` chooses from.
            threshold = max(within, (1 - c * self.inner_ends[side]) / 4)
            if self.spectrum.margin(c) < threshold and not self._end_is_exact[side]:
                sides.add(side)
        if not sides:
            return False
        W = self._W
        if self._lanczos is None:
            # `outline` gives the eigenvalues, or stand-ins for them from which ends can be taken.
            values = W.remember("outline", partial(directed.outline, W.matrix))
            self._ends = list(directed.ends(values, W.radius, self._separable))
            self._end_is_exact = [True, True]
        else:
            for side in sides:
                # `extreme` searches outwards from a start, whose sign says which end is wanted. The
                # floor keeps that from zero, where a Lanczos process that stopped early may be.
                start = max(abs(self.inner_ends[side]), 1e-3 * W.radius)
                self._ends[side] = W.extreme(start if side else -start)
                self._end_is_exact[side] = True
        self._calibrate()
        return True

    def learn(self, points: Iterable[float], order: int) -> bool:
        """Factorise until a derivative of f is accurate at the `points`; say if f's model changed.

        `order` is 1 for the estimates, 2 for their standard errors, and 0 for the reported
        likelihood, which factorises at the points themselves. For a derivative, `_next_point`
        chooses up to `_MAX_ADDED` places near each point. Those nearest the limit of f's domain are
        the hardest and come first, since their factorisations often serve the others.
        """
        count_before = len(self._exact)
        for c in sorted(set(points), key=self.spectrum.margin):
            if order == 0:
                if c != 0 and c not in self._exact:
                    self._factorise_at(c)
                continue
            for _ in range(_MAX_ADDED):
                best = self._next_point(c, order)
                if best is None:
                    break
                self._factorise_at(best)
        return len(self._exact) > count_before

    def _factorise_at(self, c: float) -> None:
        """Add the exact f(c) to the observations, calibrate again, and report progress."""
        self._exact[c] = self._W.logdet(c)
        self._calibrate()
        self._report()

    def _rounding(self, c: float) -> float:
        """Return the likely rounding error of a factorisation's f(c): that observation's noise.

        Each of the N pivots adds a rounding, and a nearly singular ``I - cW`` magnifies one.
        """
        margin = 1 - max(c * end for end in self._ends)
        return 2e-16 * (self._W.size + 1 / margin)

    def _calibrate(self) -> None:
        """Set `spectrum` to the first guess, with its weights corrected by all the observations.

        Write the true weights as ``guess + spread * e``, with standard normal e. The observations
        are ``rows @ weights`` plus rounding noise, and so linear in e and the standardised noise.
        The correction is the conditional mean of e: the shortest vector that explains what the
        guess misses. It comes from the QR factors of that linear map, which is too ill conditioned
        for normal equations. Their Q, `_known_axes`, spans the combinations of e and the noise that
        are now known, and is kept for the error bars.
        """
        ends = (self._ends[0], self._ends[1])
        if self._lanczos is None:
            guess = circle_rule(self._W.size, ends)
        else:
            guess = with_spare_nodes(self._lanczos, ends, self._end_is_exact)
        trace_rows, trace_values = self._trace_observations(guess.nodes)
        rows = np.vstack([trace_rows, *(integrand(guess.nodes, c, 0) for c in self._exact)])
        observed = np.concatenate([trace_values, list(self._exact.values())])
        noise = [self._rounding(0.0)] * len(trace_rows) + [self._rounding(c) for c in self._exact]
        loadings = np.vstack([(rows * guess.spread).T, np.diag(noise)])
        self._known_axes, triangle = np.linalg.qr(loadings)
        standardised = solve_triangular(triangle, observed - rows @ guess.weights, trans="T")
        change = guess.spread * (self._known_axes @ standardised)[: len(guess.nodes)]
        # Observations far from what the spreads promised make all error bars suspect.
        self._inflation = max(1.0, np.abs(standardised).max() / 2)
        self._spread = guess.spread
        exact = {0.0: 0.0} | self._exact
        self.spectrum = Spectrum(guess.nodes, guess.weights + change, ends, exact)

    def _unexplained(self, c: float, order: int) -> np.ndarray:
        """Return the model's error in a derivative of f at `c`, as loadings on standard normals.

        `order` is 0 for f itself. The normals are the standardised errors of the weights, and then
        the standardised rounding of the observations, which are otherwise exact. The orthonormal
        columns of `_known_axes` span the combinations that the observations have fixed, so the
        guess's error loses its projection on them. The norm of the result is the standard error,
        and two such vectors' product a covariance, from which the next point to factorise at is
        chosen.
        """
        nodes, known = self.spectrum.nodes, self._known_axes
        loading = np.zeros(len(known))
        loading[: len(nodes)] = integrand(nodes, c, order) * self._spread
        return loading - known @ (known.T @ loading)

    def _allowed_error(self, c: float, order: int) -> float:
        """Return the error in f' (`order` 1) or f'' (2) at `c` that is too small to matter.

        `learn` stops factorising once the model's error bar is below it. The model's ``|f''(c)|``
        stands for the curvature of one period's log-likelihood. An error e in the slope then moves
        the estimate by ``e / curvature``, which must be under 3e-9 of ``1 / radius``, the scale of
        c. That move is ``e / sqrt(curvature)`` of the standard error from one period, which must be
        under 3e-6. The curvature's own relative error, half of which passes to the standard errors,
        must be under 3e-7.
        """
        spectrum, radius = self.spectrum, self._W.radius
        # radius^2, the share of one extreme eigenvalue at c = 0, is added since f'' may vanish.
        curvature = abs(spectrum.weights @ integrand(spectrum.nodes, c, 2)) + radius**2
        if order == 1:
            return min(3e-9 * curvature / radius, 3e-6 * np.sqrt(curvature))
        return 3e-7 * curvature

    def _next_point(self, c: float, order: int) -> float | None:
        """Return where to factorise next to improve a derivative of f at `c`; None if nowhere.

        The error that would remain after a factorisation does not depend on its result, so
        candidates around `c` can be compared beforehand. One value alone often says little about
        a derivative, so sets of up to three are compared, and the first of the best set is taken.
        None means that the error is within `_allowed_error`, too small to affect the estimates, or
        that only rounding is left.

        `_unexplained` gives the model's error in f or a derivative as a vector of loadings on
        independent standard normals. Its norm is thus a standard error, and the inner product of
        two is a covariance.
        """
        allowed = self._allowed_error(c, order)
        error = self._unexplained(c, order)
        if np.linalg.norm(error) * self._inflation <= allowed:
            return None
        low, high = 1 / self._ends[0], 1 / self._ends[1]
        # Steps in the logit of c's place in the domain shrink near its limits, and never leave it.
        nearby = low + (high - low) * expit(logit((c - low) / (high - low)) + _CANDIDATE_OFFSETS)
        points = [point for point in nearby.tolist() if point not in self._exact]
        if not points:
            return None
        # A column for the error of f at each candidate, with its rounding, and last the target's.
        loadings = np.column_stack([*(self._unexplained(point, 0) for point in points), error])
        noise = np.eye(len(points), len(points) + 1) * [*map(self._rounding, points), 0.0]
        _, reduced = np.linalg.qr(np.vstack([loadings, noise]))

        def remaining(chosen: tuple[int, ...]) -> float:
            """Return the standard error of f's derivative after factorising at some candidates.

            The set that leaves least is chosen. `reduced` has a column for the error of f at each
            candidate, and last the derivative's, whose inner products are their covariances. The
            result is the norm of the residual when the last is regressed on the `chosen` ones.
            """
            triangle = np.linalg.qr(reduced[:, [*chosen, -1]], mode="r")
            return abs(np.asarray(triangle)[-1, -1]) * self._inflation

        for count in range(1, min(3, len(points)) + 1):
            best = min(itertools.combinations(range(len(points)), count), key=remaining)
            if remaining(best) <= allowed:
                break
        # A set that falls short of the target must at least halve the error.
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
    """Return what supplies f for this W: its eigenvalues if it is small, and else a model.

    `needed` is False if the errors have no spatial terms, so that only f(0) = 0 will be asked for.
    One zero eigenvalue then stands in for W's. `report` is called after each factorisation. The
    result's `method` says how f was found, for a fit to report.
    """
    if not needed:
        # The radius then gives the ends, which must not be zero even if W has no links.
        return EigenLogDet(np.zeros(1), max(W.radius, 1.0), method="not needed")
    if W.uses_eigenvalues:
        return EigenLogDet(W.eigenvalues(), W.radius, method="eigenvalues", separable=separable)
    return SparseLogDet(W, report, separable)
