"""The spatial weights W as an operator: factors of ``I - cW``, its spectrum, functions of it.

A `WeightMatrix` is the N x N sparse W that the numerical core sees, as `matrix`, without labels.
The likelihood needs ``log det(I - cW)`` for many numbers c, and the filter ``S = I - lambda W`` has
that form too. A `Factorisation` of it has its `logdet`, and can `solve` with it or its transpose.

Most of the work is easier for a symmetric matrix. A row-standardised ``W = inv(D) A``, with A
symmetric and its row sums (`degree`) in D, is not symmetric, but has the eigenvalues of
``D^1/2 W D^-1/2``, which is. `symmetric` is W or that matrix, or None for a directed W that has no
such form. `similar` is `symmetric` if there is one, and else W. `radius` bounds the eigenvalues'
modulus, and the *ends* are the smallest and the largest eigenvalue, or bounds on them. A W that is
small enough to diagonalise `uses_eigenvalues`.

With the option ``variance="degree"`` the data themselves are multiplied by ``D^1/2``, or
*balanced*. The model then has the symmetric matrix as its W, and keeps the user's as `unbalanced`.

Whatever is costly to find about W is remembered in a cache that the user's weights object owns, so
that a second model on the same W starts with it. `_known` is this W's part of that cache.
"""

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
from stqmle.linalg.cholesky import Factorisation, Factoriser, SuperLU, backend
from stqmle.linalg.threads import one_thread

R = TypeVar("R")

Ends = tuple[float, float]
"""W's smallest and largest eigenvalue, the paper's d_1 and d_r, or bounds on them."""

EIGENVALUE_SIZE = 400
"""Up to this many units, all of W's eigenvalues are cheaper than a dozen factorisations."""

_MAX_DEGREE = 2**13  # the most terms in a Chebyshev series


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
        """Hold W and its symmetric form, and tighten `radius` by W's absolute row and column sums.

        The largest of either bounds the eigenvalues, so a safe range of c is known for free.
        """
        self.matrix = matrix
        self.symmetric = symmetric
        self.degree = degree
        self.size: int = matrix.shape[0]
        self.is_symmetric = symmetric is matrix
        self.similar = matrix if symmetric is None else symmetric
        magnitudes = abs(matrix)
        largest_sums = (magnitudes.sum(axis=axis).max() for axis in (0, 1))
        self.radius = float(min(radius, *largest_sums))
        self.uses_eigenvalues = self.size <= EIGENVALUE_SIZE
        self._unbalanced = unbalanced
        self._cache = {} if cache is None else cache

    @property
    def unbalanced(self) -> WeightMatrix:
        """W as it acts on the user's own data: this one, unless the data were balanced.

        A spatial lag of the response is taken with it.
        """
        return self._unbalanced or self

    @property
    def balance(self) -> np.ndarray:
        """The (N,) factors that the units' data were multiplied by: ``sqrt(degree)``, or ones.

        Whatever is defined on the user's own scale must be converted by them. For instance, if the
        model gives each unit a random intercept, those have one variance before balancing, not
        after.
        """
        degree = self._unbalanced.degree if self._unbalanced else None
        return np.ones(self.size) if degree is None else np.sqrt(degree)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the matrices, `degree` and `radius`, as when W is sent to a worker.

        The cache is large and factors cannot be pickled. `unbalanced` is left behind too.
        """
        return WeightMatrix, (self.matrix, self.symmetric, self.degree, self.radius)

    def subset(self, units: np.ndarray, cache: dict[Any, Any] | None = None) -> WeightMatrix:
        """Return W among some units, to fit one block of the map for subsampled standard errors.

        Its rows are not standardised again. Equal blocks that share a `cache` share their results.
        """
        matrix = self.matrix[units][:, units]
        if self.is_symmetric:
            symmetric = matrix
        else:
            symmetric = None if self.symmetric is None else self.symmetric[units][:, units]
        degree = None if self.degree is None else self.degree[units]
        return WeightMatrix(matrix, symmetric, degree, self.radius, cache)

    @classmethod
    def stack(cls, subsets: Sequence[WeightMatrix]) -> WeightMatrix:
        """Return the block-diagonal W of `subsets`, each the submatrix of one W for some units.

        Standard errors by subsampling refit the model on many blocks of the map. With this W the
        blocks form one panel, so that one pass over the data gives the residuals of them all.
        """
        first = subsets[0]
        matrix = sp.csr_array(sp.block_diag([each.matrix for each in subsets], format="csr"))
        symmetric = matrix if first.is_symmetric else None
        if first.symmetric is not None and not first.is_symmetric:
            blocks = [each.symmetric for each in subsets]
            symmetric = sp.csr_array(sp.block_diag(blocks, format="csr"))
        degrees = [each.degree for each in subsets if each.degree is not None]
        degree = np.concatenate(degrees) if degrees else None
        return cls(matrix, symmetric, degree, max(each.radius for each in subsets))

    @cached_property
    def _known(self) -> dict[Hashable, Any]:
        """The part of the cache that belongs to this W, found by a hash of its entries.

        One cache serves all the matrices made from a weights object, with other units or scaling.
        """
        digest = hashlib.sha1(usedforsecurity=False)
        for part in (self.similar.indptr, self.similar.indices, self.similar.data):
            digest.update(np.ascontiguousarray(part).data)
        return self._cache.setdefault((digest.digest(), self.radius), {})

    def remember(self, key: Hashable, compute: Callable[[], R]) -> R:
        """Return ``compute()``, which depends on W alone; from the cache, if that has `key`."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def _pattern_and_diagonal(self) -> tuple[sp.csc_array, np.ndarray]:
        """``I + similar`` by columns, and the positions of the diagonal among its entries.

        Every ``I - cW`` is made from it by changing the entries, and so has the same pattern.
        """
        pattern = sp.csc_array(self.similar + sp.identity(self.size, format="csr"))
        pattern.sort_indices()
        columns = np.arange(self.size).repeat(np.diff(pattern.indptr))
        return pattern, np.flatnonzero(pattern.indices == columns)

    @cached_property
    def factoriser(self) -> Factoriser:
        """What factorises ``I - cW`` for any c, after one analysis of the pattern that all share.

        It is Cholesky's method if W has a symmetric form, and else LU with pivoting. Raise
        `LimitError` if the factor would be too large; a check that has passed is cached.
        """
        pattern, _ = self._pattern_and_diagonal
        if self.symmetric is None:
            analyse: Callable[[sp.sparray], Factoriser] = partial(SuperLU, pivoting=True)
            links = abs(pattern) + abs(pattern.T)
        else:
            analyse = backend(self.size)
            links = pattern
        check = partial(cholesky.check_factor_size, links, "Factorising I - cW")
        self.remember(("fits", limits.MAX_FACTOR_ENTRIES), check)
        return analyse(pattern)

    def identity_minus(self, c: float) -> sp.csc_array:
        """Return ``I - c similar``, which has the determinant of ``I - cW``, to be factorised.

        Log-determinants, solves and extreme eigenvalues all come from it. It is made by changing
        the entries of ``I + similar``, so that one analysis of its pattern serves every c.
        """
        pattern, diagonal = self._pattern_and_diagonal
        data = -c * pattern.data
        data[diagonal] = 1.0  # W's own diagonal is zero
        return sp.csc_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)

    def factor(self, c: float) -> Factorisation:
        """Factorise ``I - cW``, to solve with it or its transpose, as in undoing the filter S.

        At c = 0 the solves just copy. A row-standardised W is factorised in its symmetric form,
        since ``inv(I - cW) = D^-1/2 inv(I - c similar) D^1/2``. The Cholesky factor that `lower`
        returns is then that form's.
        """
        if c == 0:
            identity = sp.csc_array(sp.identity(self.size))
            return Factorisation(0.0, np.array, np.array, lambda: (np.arange(self.size), identity))
        factor = self.factoriser.factor(self.identity_minus(c))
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
        """Return the exact ``log det(I - cW)``, from a factorisation or from the cache."""
        return self.remember(("logdet", c), lambda: self.factoriser.logdet(self.identity_minus(c)))

    def eigenvalues(self) -> np.ndarray:
        """Return all N eigenvalues of a small W, which give ``log det(I - cW)`` for every c.

        They may be complex if W has no symmetric form.
        """
        solver = np.linalg.eigvals if self.symmetric is None else np.linalg.eigvalsh
        with one_thread():
            return self.remember("eigenvalues", lambda: solver(self.similar.toarray()))

    def extreme(self, inner: float) -> float:
        """Return W's largest eigenvalue if `inner` is positive, and else its smallest.

        W must have a symmetric form, so that its eigenvalues are real. `inner` is a guess at the
        wanted one, a little nearer zero, from which the search starts. The eigenvalue bounds the
        stationary region, and is cached since it costs a factorisation or more. Its last digits
        depend on the start, which is in the key so that no result depends on earlier fits.
        """
        return self.remember(("extreme", inner), lambda: self._extreme(inner))

    def _extreme(self, inner: float) -> float:
        """Find W's extreme eigenvalue beyond `inner`, to bound the stationary region.

        The spectrum is real, and `inner` is an estimate from inside it. A shift s just outside the
        spectrum spreads out the eigenvalues that crowd its end d. The largest eigenvalue of
        ``inv(I - W/s)`` is ``1 / (1 - d/s)``, which Lanczos's method finds quickly. s moves
        outwards from `inner` until ``I - W/s`` is positive definite.
        """
        margin = 1e-3
        while True:
            shift = np.sign(inner) * min(abs(inner) * (1 + margin), self.radius * (1 + 1e-6))
            try:
                solve = self.factoriser.factor(self.identity_minus(1 / shift)).solve
                break
            except np.linalg.LinAlgError:
                margin *= 4
        inverse = LinearOperator(self.matrix.shape, solve, dtype=float)
        start = np.random.default_rng(0).uniform(0.5, 1.5, self.size)
        largest = eigsh(inverse, 1, which="LA", v0=start, tol=1e-8, return_eigenvectors=False)
        return float(shift * (1 - 1 / largest[0]))

    def apply_function(
        self, function: Callable[[np.ndarray], np.ndarray], ends: Ends, right: np.ndarray
    ) -> np.ndarray:
        """Return ``function(W) @ right`` for a symmetric W with its spectrum inside `ends`.

        `function` acts on eigenvalues, as for a root of the errors' covariance. A small W is
        diagonalised. For a large one the function's Chebyshev series needs only products with W.
        """
        if self.uses_eigenvalues:
            values, vectors = self.remember("eigh", lambda: np.linalg.eigh(self.matrix.toarray()))
            return vectors @ scale_rows(function(values), vectors.T @ right)
        series, _ = chebyshev_series(function, ends)
        middle = (ends[0] + ends[1]) / 2
        half_width = (ends[1] - ends[0]) / 2
        # Clenshaw's recurrence, on twice the W whose spectrum has been mapped onto [-1, 1].
        twice = sp.csr_array((self.matrix - middle * sp.identity(self.size)) * (2 / half_width))
        current, previous = np.zeros(right.shape), np.zeros(right.shape)
        for coefficient in series[:0:-1]:
            current, previous = twice @ current - previous + coefficient * right, current
        return twice @ current / 2 - previous + series[0] * right


def chebyshev_series(
    function: Callable[[np.ndarray], np.ndarray], ends: Ends
) -> tuple[np.ndarray, bool]:
    """Return a function's Chebyshev coefficients on the interval `ends`, and if they converged.

    Each term costs one product with W when the function is applied to it. So the series is cut
    where it falls to 1e-13 of its largest term; or at `_MAX_DEGREE`, and has then not converged.
    """
    points = np.cos(np.pi * (np.arange(2 * _MAX_DEGREE) + 0.5) / (2 * _MAX_DEGREE))
    series = dct(function(ends[0] + (ends[1] - ends[0]) * (points + 1) / 2)) / len(points)
    series[0] /= 2
    length = np.flatnonzero(np.abs(series) > 1e-13 * np.abs(series).max())[-1] + 1
    return series[: min(length, _MAX_DEGREE)], bool(length <= _MAX_DEGREE)


def scale_rows(scale: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Return ``diag(scale) @ array``, for a vector or a matrix: units' rows times weights."""
    return (scale * array.T).T
