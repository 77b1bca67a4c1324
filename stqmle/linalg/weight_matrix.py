"""W as an operator: factorisations of ``I - cW``, the ends of its spectrum, functions of it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct
from scipy.sparse.linalg import LinearOperator, eigsh

from stqmle import limits
from stqmle.linalg import cholesky
from stqmle.linalg.cholesky import Factorisation, Factoriser, PivotedLU, backend
from stqmle.linalg.threads import one_thread

R = TypeVar("R")

Ends = tuple[float, float]
"""W's smallest and largest eigenvalue, the paper's d_1 and d_r, or bounds on them."""

EIGENVALUE_SIZE = 400
"""Up to this many units, all of W's eigenvalues are cheaper than a dozen factorisations."""

_MAX_DEGREE = 2**13


class WeightMatrix:
    """The spatial weights of a model.

    Parameters
    ----------
    matrix : csr_array
        W.
    symmetric : csr_array or None
        A symmetric matrix with the same eigenvalues: `matrix` itself, or
        ``D^1/2 W D^-1/2``. None if there is none.
    degree : ndarray, optional
        The diagonal of D, when `symmetric` is another matrix.
    radius : float, optional
        A known bound on the eigenvalues' modulus.
    cache : dict, optional
        Holds what has been computed about any W, for later models. Entries only save time: no
        result depends on what is already there.
    unbalanced : WeightMatrix, optional
        W as it acts on the data, if they were multiplied by ``D^1/2`` to make `matrix` symmetric.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        symmetric: sp.csr_array | None,
        degree: np.ndarray | None = None,
        radius: float = np.inf,
        cache: dict[Any, Any] | None = None,
        unbalanced: WeightMatrix | None = None,
    ) -> None:
        self._unbalanced = unbalanced
        self.matrix, self.symmetric, self.degree = matrix, symmetric, degree
        self.size: int = matrix.shape[0]
        self.is_symmetric = symmetric is matrix
        self.similar = matrix if symmetric is None else symmetric
        sums = (abs(matrix).sum(axis=axis).max() for axis in (0, 1))
        self.radius = float(min(radius, *sums))
        self.uses_eigenvalues = self.size <= EIGENVALUE_SIZE
        self._cache = {} if cache is None else cache

    @property
    def unbalanced(self) -> WeightMatrix:
        """W as it acts on the data themselves."""
        return self._unbalanced or self

    @property
    def balance(self) -> np.ndarray:
        """What each unit's data were multiplied by to go from `unbalanced` to this W."""
        degree = self._unbalanced.degree if self._unbalanced else None
        return np.ones(self.size) if degree is None else np.sqrt(degree)

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightMatrix, (self.matrix, self.symmetric, self.degree, self.radius)

    def subset(self, units: np.ndarray, cache: dict[Any, Any] | None = None) -> WeightMatrix:
        """Return W cut to some units, with the remaining weights unchanged."""
        matrix = self.matrix[units][:, units]
        symmetric = matrix if self.is_symmetric else None
        if self.symmetric is not None and not self.is_symmetric:
            symmetric = self.symmetric[units][:, units]
        degree = None if self.degree is None else self.degree[units]
        return WeightMatrix(matrix, symmetric, degree, self.radius, cache)

    @classmethod
    def stack(cls, spaces: Sequence[WeightMatrix]) -> WeightMatrix:
        """Return the block-diagonal W of some subsets of one W."""

        def joined(matrices: list[Any]) -> sp.csr_array:
            return sp.csr_array(sp.block_diag(matrices, format="csr"))

        first, matrix = spaces[0], joined([each.matrix for each in spaces])
        symmetric = matrix if first.is_symmetric else None
        if first.symmetric is not None and not first.is_symmetric:
            symmetric = joined([each.symmetric for each in spaces])
        degrees = [each.degree for each in spaces if each.degree is not None]
        degree = np.concatenate(degrees) if degrees else None
        return cls(matrix, symmetric, degree, max(each.radius for each in spaces))

    @cached_property
    def _known(self) -> dict[Hashable, Any]:
        digest = hashlib.sha1(usedforsecurity=False)
        for part in (self.similar.indptr, self.similar.indices, self.similar.data):
            digest.update(np.ascontiguousarray(part).data)
        return self._cache.setdefault((digest.digest(), self.radius), {})

    def remember(self, key: Hashable, compute: Callable[[], R]) -> R:
        """Compute a fact about this W once."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def _pattern_and_diagonal(self) -> tuple[sp.csc_array, np.ndarray]:
        pattern = sp.csc_array(self.similar + sp.identity(self.size, format="csr"))
        pattern.sort_indices()
        columns = np.arange(self.size).repeat(np.diff(pattern.indptr))
        return pattern, np.flatnonzero(pattern.indices == columns)

    @cached_property
    def factoriser(self) -> Factoriser:
        """The backend, after its one analysis of W's pattern."""
        pattern = self._pattern_and_diagonal[0]
        kind = PivotedLU if self.symmetric is None else backend(self.size)
        links = pattern if self.symmetric is not None else abs(pattern) + abs(pattern.T)
        check = partial(cholesky.check_factor_size, links, "Factorising I - cW")
        self.remember(("fits", limits.MAX_FACTOR_ENTRIES), check)
        return kind(pattern)

    def _factor_similar(self, c: float) -> Factorisation:
        pattern, diagonal = self._pattern_and_diagonal
        data = -c * pattern.data
        data[diagonal] = 1.0
        return self.factoriser.factor(
            sp.csc_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
        )

    def factor(self, c: float) -> Factorisation:
        """Factorise ``I - cW``."""
        if c == 0:
            identity = sp.csc_array(sp.identity(self.size))
            return Factorisation(0.0, np.array, np.array, lambda: (np.arange(self.size), identity))
        factor = self._factor_similar(c)
        if self.is_symmetric or self.degree is None:
            return factor
        root = np.sqrt(self.degree)
        return Factorisation(
            factor.logdet,
            lambda right: scale_rows(1 / root, factor.solve(scale_rows(root, right))),
            lambda right: scale_rows(root, factor.solve(scale_rows(1 / root, right))),
            factor.lower,
        )

    def logdet(self, c: float) -> float:
        """Return ``log det(I - cW)`` from a factorisation."""
        return self.remember(("logdet", c), lambda: self._factor_similar(c).logdet)

    def eigenvalues(self) -> np.ndarray:
        """Return all eigenvalues of a small W."""
        solver = np.linalg.eigvals if self.symmetric is None else np.linalg.eigvalsh

        def compute() -> np.ndarray:
            with one_thread():
                return solver(self.similar.toarray())

        return self.remember("eigenvalues", compute)

    def extreme(self, inner: float) -> float:
        """Return the end of a real spectrum that lies just beyond `inner`."""
        return self.remember(("extreme", inner), lambda: self._extreme(inner))

    def _extreme(self, inner: float) -> float:
        start = np.random.default_rng(0).uniform(0.5, 1.5, self.size)
        margin = 1e-3
        while True:
            # A shift just outside the spectrum spreads out the eigenvalues that crowd its end.
            shift = np.sign(inner) * min(abs(inner) * (1 + margin), self.radius * (1 + 1e-6))
            try:
                solve = self._factor_similar(1 / shift).solve
                break
            except np.linalg.LinAlgError:
                margin *= 4
        inverse = LinearOperator(self.matrix.shape, solve, dtype=float)
        largest = eigsh(inverse, 1, which="LA", v0=start, tol=1e-8, return_eigenvectors=False)
        return float(shift * (1 - 1 / largest[0]))

    def apply_function(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        ends: tuple[float, float],
        right: np.ndarray,
    ) -> np.ndarray:
        """Return ``function(W) @ right`` for a symmetric W with its spectrum inside `ends`."""
        if self.uses_eigenvalues:
            values, vectors = self.remember("eigh", lambda: np.linalg.eigh(self.matrix.toarray()))
            return vectors @ scale_rows(function(values), vectors.T @ right)
        series, _ = chebyshev_series(function, ends)
        middle, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        twice = sp.csr_array((self.matrix - middle * sp.identity(self.size)) * (2 / half))
        current, previous = np.zeros(right.shape), np.zeros(right.shape)
        for coefficient in series[:0:-1]:  # Clenshaw's recurrence
            current, previous = twice @ current - previous + coefficient * right, current
        return twice @ current / 2 - previous + series[0] * right


def chebyshev_series(
    function: Callable[[np.ndarray], np.ndarray], ends: tuple[float, float]
) -> tuple[np.ndarray, bool]:
    """Return the Chebyshev coefficients of a function, and whether they reach rounding level."""
    points = np.cos(np.pi * (np.arange(2 * _MAX_DEGREE) + 0.5) / (2 * _MAX_DEGREE))
    series = dct(function(ends[0] + (ends[1] - ends[0]) * (points + 1) / 2)) / len(points)
    series[0] /= 2
    length = np.flatnonzero(np.abs(series) > 1e-13 * np.abs(series).max())[-1] + 1
    return series[: min(length, _MAX_DEGREE)], bool(length <= _MAX_DEGREE)


def scale_rows(scale: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply each row of a vector or matrix by its entry of `scale`."""
    return (scale * array.T).T
