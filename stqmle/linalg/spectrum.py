"""Weighted nodes that stand in for W's eigenvalues, and a first guess at them for a large W."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from stqmle.linalg.columns import Columns
from stqmle.linalg.threads import one_thread

Ends = tuple[float, float]
"""W's smallest and largest eigenvalue, the paper's d_1 and d_r, or bounds on them."""

_PROBES, _STEPS = 2, 60
_MAX_PRODUCT_WORK = 3e7
_DEEPEST = 12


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
    depth, middle, half = min(most // width, _DEEPEST), np.mean(ends), np.ptp(ends) / 2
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
