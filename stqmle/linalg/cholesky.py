"""Sparse factorisations: CHOLMOD where it is installed and works, SciPy's SuperLU elsewhere.

All reliance on scikit-sparse is here. The environment variable ``STQMLE_BACKEND`` (``cholmod``
or ``superlu``) overrides the choice.

The size of a sparse factor, estimated before it is computed.
"""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spilu, splu

from stqmle import limits
from stqmle.errors import InputError, LimitError, check_choice, warn
from stqmle.linalg.threads import one_thread, pools, without_openmp

_SYMMETRIC_MODE: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
_SLOW_WITHOUT_CHOLMOD = 50_000
_CHOLMOD_A, _CHOLMOD_L = 0, 4  # the codes of cholmod_solve for A x = b and L x = b


@dataclass(frozen=True)
class Factorisation:
    """A factorised matrix A.

    Attributes
    ----------
    logdet : float
        ``log det A``.
    solve, solve_transposed : callable
        Apply the inverse of A, or of its transpose, to a vector or matrix.
    lower : callable
        For symmetric A, returns ``(order, L)`` with ``A[order][:, order] = L L'``.
    half : callable or None
        Returns `order`, and the function that applies the inverse of that L.
    """

    logdet: float
    solve: Callable[[np.ndarray], np.ndarray]
    solve_transposed: Callable[[np.ndarray], np.ndarray]
    lower: Callable[[], tuple[np.ndarray, sp.csc_array]]
    half: Callable[[], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]] | None = None


def of_diagonal(values: np.ndarray) -> Factorisation:
    """Factorise a positive diagonal matrix, which CHOLMOD would take an entry at a time."""
    order, roots = np.arange(len(values)), np.sqrt(values)

    def solve(right: np.ndarray) -> np.ndarray:
        return (right.T / values).T

    def lower() -> tuple[np.ndarray, sp.csc_array]:
        return order, sp.csc_array(sp.diags(roots))

    return Factorisation(float(np.log(values).sum()), solve, solve, lower)


def for_backend(matrix: sp.sparray) -> sp.csc_matrix:
    # Both backends want 32-bit indices, and scikit-sparse 0.4 wants the matrix class.
    csc = matrix.tocsc()
    indices, indptr = (part.astype(np.int32, copy=False) for part in (csc.indices, csc.indptr))
    return sp.csc_matrix((csc.data, indices, indptr), shape=csc.shape)


class SuperLU:
    """Factorises matrices with a symmetric pattern and a positive definite symmetric part."""

    name = "SuperLU"

    def __init__(self, pattern: sp.sparray) -> None:
        self._pattern = pattern

    def order(self) -> np.ndarray:
        """Return the elimination order."""
        return self.ordering(self._pattern)

    @staticmethod
    def ordering(pattern: sp.sparray) -> np.ndarray:
        """Return the elimination order of a pattern, without paying for the fill."""
        matrix = for_backend(abs(pattern))
        matrix = matrix + sp.diags(np.ravel(matrix.sum(axis=0)) + 1.0, format="csc")
        return np.argsort(spilu(matrix, drop_tol=1.0, fill_factor=1, **_SYMMETRIC_MODE).perm_c)

    def factor(self, matrix: sp.sparray) -> Factorisation:
        """Factorise without pivoting; raise LinAlgError unless positive definite."""
        lu, pivots = self._decompose(matrix, _SYMMETRIC_MODE)
        if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return self._wrap(lu, pivots)

    @staticmethod
    def _decompose(matrix: sp.sparray, options: dict[str, Any]) -> tuple[Any, np.ndarray]:
        try:
            with one_thread():
                lu = splu(for_backend(matrix), **options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return lu, lu.U.diagonal()

    @staticmethod
    def _wrap(lu: Any, pivots: np.ndarray) -> Factorisation:
        def lower() -> tuple[np.ndarray, sp.csc_array]:
            return np.argsort(lu.perm_c), sp.csc_array(lu.L @ sp.diags(np.sqrt(pivots)))

        logdet = float(np.log(np.abs(pivots)).sum())
        return Factorisation(logdet, lu.solve, functools.partial(lu.solve, trans="T"), lower)


class PivotedLU(SuperLU):
    """Factorises matrices that are not symmetric."""

    name = "SuperLU (LU)"

    def factor(self, matrix: sp.sparray) -> Factorisation:
        """Factorise with threshold pivoting."""
        return self._wrap(*self._decompose(matrix, _SYMMETRIC_MODE | {"diag_pivot_thresh": 0.1}))


class Cholmod:
    """Factorises positive definite matrices of one pattern, on one symbolic analysis.

    The supernodal mode is the fast one, and the only one that raises on an indefinite matrix.
    """

    name = "CHOLMOD"

    def __init__(self, pattern: sp.sparray, mode: str = "supernodal") -> None:
        self._api = importlib.import_module("sksparse.cholmod")
        self._is_version_5 = hasattr(self._api, "CholeskyFactor")  # scikit-sparse 0.5
        # Version 0.4 drops stored zeros from the analysis, so it is shown ones.
        ones = for_backend(pattern).copy()
        ones.data[:] = 1.0
        try:
            if self._is_version_5:
                self._symbolic = self._api.CholeskyFactor(
                    sp.csc_array(ones), order="amd", supernodal_mode=mode
                )
            else:
                self._symbolic = self._api.analyze(ones, mode=mode, ordering_method="amd")
        except self._api.CholmodError as error:
            raise LimitError(
                f"A sparse factor of order {ones.shape[0]:,} is more than CHOLMOD can hold "
                f"({error}). Use fewer or more local neighbours, a coarser grid, or fewer gaps."
            ) from error

    @classmethod
    def ordering(cls, pattern: sp.sparray) -> np.ndarray:
        """Return the elimination order of a pattern, even if its factor is too large to index."""
        return cls(pattern, "simplicial").order()

    def order(self) -> np.ndarray:
        """Return the elimination order."""
        return np.array(self._symbolic.get_perm() if self._is_version_5 else self._symbolic.P())

    def factor(self, matrix: sp.sparray) -> Factorisation:
        """Factorise; raise LinAlgError unless positive definite."""
        try:
            with one_thread(), without_openmp():
                if self._is_version_5:
                    numeric = self._symbolic.copy()
                    numeric.factorize(sp.csc_array(for_backend(matrix)))
                else:
                    numeric = self._symbolic.cholesky(for_backend(matrix))
        except self._api.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from error

        whole, forward = self._solvers(numeric)

        def lower() -> tuple[np.ndarray, sp.csc_array]:
            # Reading L from version 0.4 converts the factor in place to the slow form.
            root = (
                numeric.get_factor("LL", lower=True) if self._is_version_5 else numeric.copy().L()
            )
            return self.order(), sp.csc_array(root)

        solve = functools.partial(_solve, whole)
        half = forward and (lambda: (self.order(), functools.partial(_solve, forward)))
        return Factorisation(float(numeric.logdet()), solve, solve, lower, half)

    def _solvers(self, numeric: Any) -> tuple[Any, Any]:
        """Return what applies the inverse of A, and that of L or None, to an N x K matrix."""
        if not self._is_version_5:
            return numeric.solve_A, functools.partial(numeric.solve_L, use_LDLt_decomposition=False)
        # The public solve of version 0.5 warns whenever the pivots differ much in size. They do,
        # harmlessly, when phi is near zero, so the method behind that check is preferred.
        if not hasattr(numeric, "_solve_dense"):
            return numeric.solve, None

        def solver(system: int) -> Callable[[np.ndarray], np.ndarray]:
            return lambda right: numeric._solve_dense(np.require(right, float, ["F", "W"]), system)

        return solver(_CHOLMOD_A), solver(_CHOLMOD_L)


def _solve(solver: Callable[[np.ndarray], np.ndarray], right: np.ndarray) -> np.ndarray:
    """Apply one of CHOLMOD's solvers to a vector or matrix, which may be empty."""
    if right.size == 0:
        return np.zeros(right.shape)
    with one_thread():
        return solver(right.reshape(len(right), -1)).reshape(right.shape)


Factoriser = Cholmod | SuperLU


@functools.cache
def _cholmod_works() -> bool:
    """Return whether scikit-sparse loads and solves a small system; warn if it is broken."""
    dense = np.array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]])
    try:
        importlib.import_module("sksparse.cholmod")
        pools.cache_clear()  # CHOLMOD has just brought its own BLAS
        factor = Cholmod(sp.csc_array(dense)).factor(sp.csc_array(dense))
        right = np.allclose(factor.solve(dense), np.eye(3)) and np.isclose(factor.logdet, np.log(4))
        fault = None if right else "it gave a wrong answer"
    except Exception as error:  # a build for another NumPy or SuiteSparse can fail in any way
        if isinstance(error, ModuleNotFoundError) and str(error.name).startswith("sksparse"):
            return False
        fault = repr(error)
    if fault:
        warn(
            f"scikit-sparse failed its check ({fault}), so SuperLU is used. Build it again, with "
            "pip install --force-reinstall --no-deps --no-cache-dir scikit-sparse==<your version>."
        )
    return fault is None


@functools.cache
def _hint_once() -> None:
    warn(
        "This is a large problem and CHOLMOD is not installed. SuperLU gives the same answers; "
        "installing SuiteSparse and the extra 'cholmod' (see the README) makes fits faster."
    )


def backend(size: int = 0) -> type[Factoriser]:
    """Return the factoriser for symmetric matrices of order `size`."""
    wanted = os.environ.get("STQMLE_BACKEND", "").lower()
    check_choice("STQMLE_BACKEND", wanted, ("cholmod", "superlu", ""))
    if wanted == "superlu":
        return SuperLU
    if _cholmod_works():
        return Cholmod
    if wanted:
        raise InputError(
            "STQMLE_BACKEND asks for CHOLMOD, but scikit-sparse is not usable. "
            "Install the extra 'cholmod', or unset the variable."
        )
    if size >= _SLOW_WITHOUT_CHOLMOD:
        _hint_once()
    return SuperLU


def precision_sampler(factor: Factorisation) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from white noise to a draw whose precision is the factorised matrix."""
    order, lower = factor.lower()
    back = np.argsort(order)
    return lambda z: factor.solve((lower @ z)[back])


_SLOW_TO_COUNT = 1_000_000
LOCAL_NEIGHBOURS_REMEDY = "Use fewer or more local neighbours or a coarser grid"


def factor_limit_error(what: str, entries: float, name: str, remedy: str) -> LimitError:
    """Return the error for a factor that is over the limit of that `name`."""
    return LimitError(
        f"{what} needs about {entries:.2g} entries or more, over the limit of "
        f"{getattr(limits, name):.2g}. {remedy}, or raise stqmle.limits.{name} if the machine "
        "has the memory."
    )


def check_factor_size(
    pattern: sp.sparray,
    what: str,
    name: str = "MAX_FACTOR_ENTRIES",
    remedy: str = LOCAL_NEIGHBOURS_REMEDY,
) -> None:
    """Raise `LimitError` if the factor of a symmetric pattern is over the limit of that `name`."""
    if entries := exceeds(pattern, lambda: backend().ordering(pattern), getattr(limits, name)):
        raise factor_limit_error(what, entries, name, remedy)


def exceeds(pattern: sp.sparray, order: Callable[[], np.ndarray], limit: int) -> float | None:
    """Return the estimated entries of the Cholesky factor if above `limit`, else None.

    Parameters
    ----------
    pattern : sparse array
        A square matrix with a full diagonal.
    order : callable
        Gives the elimination order; it is not called when a band factor would already fit.
    limit : int
        The most entries allowed.
    """
    rows = sp.csr_array(pattern)
    n = rows.shape[0]
    envelope = np.arange(n) - np.minimum.reduceat(rows.indices, rows.indptr[:-1])
    if envelope.sum(dtype=float) + n <= limit:
        return None
    permutation = order()
    rows = rows[permutation][:, permutation]
    # Columns grow towards the end of the order, so they are sampled ever more densely there.
    columns = np.unique(n - np.geomspace(1, n, 40).astype(int))
    entries, before = float(n), _column_count(rows, columns[0])
    for column, width in zip(columns[1:], np.diff(columns), strict=True):
        count = _column_count(rows, column)
        entries, before = entries + float(width) * min(before, count), count
        if entries > limit and rows.nnz > _SLOW_TO_COUNT:
            break
    return entries if entries > limit else None


def _column_count(rows: sp.csr_array, column: int) -> int:
    """Count the later vertices that `column` reaches through earlier ones."""
    indptr = np.minimum(rows.indptr, rows.indptr[column + 1])
    graph = sp.csr_array((rows.data[: indptr[-1]], rows.indices[: indptr[-1]], indptr), rows.shape)
    return int(np.count_nonzero(breadth_first_order(graph, column, True, False) > column))


def factorise(matrix: sp.csc_array) -> Factorisation:
    """Factorise one positive definite matrix."""
    matrix.sort_indices()
    check_factor_size(matrix, "Factorising the errors' precision")
    return backend()(matrix).factor(matrix)
