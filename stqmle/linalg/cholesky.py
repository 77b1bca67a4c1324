"""Sparse factorisations, and a check beforehand that the factor will fit in memory.

A fit factorises ``I - cW`` for its log-determinant, where W is the spatial weights, and the
precision of any unobserved values and unit effects. Each is factorised many times with one sparsity
*pattern*. So a *backend* is constructed once for a pattern, when its *symbolic analysis* chooses
the elimination `order` that keeps the factor sparse. Its `factor` then returns a `Factorisation` of
any matrix A with that pattern. For a symmetric A, ``A[order][:, order] = L L'``. It holds:

- `logdet`, and `solve` and `solve_transposed`, which apply the inverse of A and of A'.
- `lower`, which returns the order and L. Random draws and the diagonal of ``inv(A)`` need them.
- `half`, if the backend offers it, which returns the order and a function that applies ``inv(L)``.
  That gives a quadratic form ``H' inv(A) H`` for half the cost of a solve.

There are two backends. `Cholmod` is the faster, and is used where scikit-sparse is installed and
works. All reliance on that package is here; its versions 0.4 and 0.5 (`_is_version_5`) have
different interfaces. `SuperLU` comes with SciPy, and with `pivoting` also serves for a W that
cannot be made symmetric. The environment variable ``STQMLE_BACKEND`` (``cholmod`` or ``superlu``)
overrides the choice.

L can have far more entries than A (*fill-in*). `check_factor_size` estimates their number first,
and raises `LimitError` where the process would otherwise run out of memory.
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
_ABOVE_SUBNORMALS = 2.0**1000  # near the largest double, with room for sums
_SLOW_WITHOUT_CHOLMOD = 50_000  # from this order on, the user is told of CHOLMOD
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
    """Factorise ``diag(values)``, for positive values, in closed form: quicker than a backend."""

    def solve(right: np.ndarray) -> np.ndarray:
        """Return ``inv(A) @ right`` for the diagonal A: each row over its entry of `values`."""
        return (right.T / values).T

    def lower() -> tuple[np.ndarray, sp.csc_array]:
        """Return the order, which is unchanged, and L of the diagonal A: the roots of `values`."""
        return np.arange(len(values)), sp.csc_array(sp.diags(np.sqrt(values)))

    return Factorisation(float(np.log(values).sum()), solve, solve, lower)


def for_backend(matrix: sp.sparray) -> sp.csc_matrix:
    """Return a matrix as both backends take it, sharing its entries if it is stored by columns.

    Both want 32-bit indices, and scikit-sparse 0.4 wants SciPy's older matrix class.
    """
    csc = matrix.tocsc()
    if isinstance(csc, sp.csc_matrix) and csc.indices.dtype == csc.indptr.dtype == np.int32:
        return csc
    indices, indptr = (part.astype(np.int32, copy=False) for part in (csc.indices, csc.indptr))
    return sp.csc_matrix((csc.data, indices, indptr), shape=csc.shape)


class SuperLU:
    """Factorises matrices by SciPy's sparse LU, which orders each one anew."""

    name = "SuperLU"

    def __init__(self, pattern: sp.sparray, pivoting: bool = False) -> None:
        """Keep the pattern, and say whether rows may be exchanged; SciPy has no separate analysis.

        `pivoting` is for matrices that are not symmetric. Without it an LU factor stands in for a
        Cholesky factor, and the matrices must be positive definite, or otherwise have positive
        pivots.
        """
        self._pattern = pattern
        self._pivoting = pivoting
        if pivoting:
            self.name = "SuperLU (LU)"

    def order(self) -> np.ndarray:
        """Return the elimination order of this backend's pattern, which decides its fill-in."""
        return self.ordering(self._pattern)

    @staticmethod
    def ordering(pattern: sp.sparray) -> np.ndarray:
        """Return the elimination order of a pattern, so that its fill-in can be estimated first.

        SciPy gives the order only with a factor. So this takes an incomplete one, which drops
        nearly every entry, of a diagonally dominant matrix with that pattern.
        """
        matrix = for_backend(abs(pattern))
        matrix = matrix + sp.diags(np.ravel(matrix.sum(axis=0)) + 1.0, format="csc")
        return np.argsort(spilu(matrix, drop_tol=1.0, fill_factor=1, **_SYMMETRIC_MODE).perm_c)

    def factor(self, matrix: sp.sparray) -> Factorisation:
        """Return a matrix's log-determinant and solvers; raise LinAlgError if it is singular.

        Without pivoting, also raise it unless the matrix is positive definite, which it is if all
        pivots are positive and came from the diagonal. With pivoting, `logdet` is of ``|det A|``.
        """
        options = _SYMMETRIC_MODE | ({"diag_pivot_thresh": 0.1} if self._pivoting else {})
        try:
            with one_thread():
                lu = splu(for_backend(matrix), **options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        pivots = lu.U.diagonal()
        if not (self._pivoting or (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c))):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

        def lower() -> tuple[np.ndarray, sp.csc_array]:
            """Return the order and the Cholesky factor: LU's unit triangle times sqrt(pivots)."""
            return np.argsort(lu.perm_c), sp.csc_array(lu.L @ sp.diags(np.sqrt(pivots)))

        logdet = float(np.log(np.abs(pivots)).sum())
        return Factorisation(logdet, lu.solve, functools.partial(lu.solve, trans="T"), lower)

    def logdet(self, matrix: sp.sparray) -> float:
        """Return ``log det`` of a matrix, for a caller that will not solve with its factor."""
        return self.factor(matrix).logdet


class Cholmod:
    """Factorises positive definite matrices of one pattern, on one symbolic analysis.

    The supernodal mode is the fast one, and the only one that raises on an indefinite matrix.
    """

    name = "CHOLMOD"

    def __init__(self, pattern: sp.sparray, mode: str = "supernodal") -> None:
        """Make the symbolic analysis of the pattern, which all its factorisations will reuse.

        The "supernodal" `mode` is the fast one to factorise in, and "simplicial" serves if only the
        order is wanted. Raise `LimitError` if the factor is too large for CHOLMOD to index.
        """
        self._api = importlib.import_module("sksparse.cholmod")
        self._is_version_5 = hasattr(self._api, "CholeskyFactor")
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
        """Return the elimination order of a pattern, for an estimate of the fill-in.

        CHOLMOD's "simplicial" mode gives it even if the factor is too large for its fast mode.
        """
        return cls(pattern, "simplicial").order()

    def order(self) -> np.ndarray:
        """Return the elimination order that the symbolic analysis chose: that of L's rows."""
        return np.array(self._symbolic.get_perm() if self._is_version_5 else self._symbolic.P())

    def factor(self, matrix: sp.sparray) -> Factorisation:
        """Return the log-determinant and solvers of a matrix with the analysed pattern.

        The symbolic analysis is reused. Raise LinAlgError unless the matrix is positive definite.
        """
        numeric = self._numeric(matrix)
        solve_a, solve_l = self._solvers(numeric)

        def lower() -> tuple[np.ndarray, sp.csc_array]:
            """Return the elimination order, and the Cholesky factor L as a sparse matrix."""
            if self._is_version_5:
                return self.order(), sp.csc_array(numeric.get_factor("LL", lower=True))
            return self.order(), sp.csc_array(numeric.L())

        def half() -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            """Return the order, and what applies ``inv(L)``: enough for ``H' inv(A) H``."""
            return self.order(), functools.partial(_solve, solve_l)

        solve = functools.partial(_solve, solve_a)
        return Factorisation(
            float(numeric.logdet()), solve, solve, lower, half if solve_l else None
        )

    def logdet(self, matrix: sp.sparray) -> float:
        """Return ``log det`` of a matrix with a unit diagonal, such as ``I - cW``, and no factor.

        At a small c the factor's entries decay quickly with distance, into the subnormal numbers on
        which a processor is slow. So the matrix is first multiplied by a large power of two, which
        is exact, and the pivots are divided by it again. Version 0.5 is not given this treatment.
        """
        if self._is_version_5:
            return self.factor(matrix).logdet
        pivots = self._numeric(matrix * _ABOVE_SUBNORMALS).D() / _ABOVE_SUBNORMALS
        return float(np.log(pivots).sum())

    def _numeric(self, matrix: sp.sparray) -> Any:
        """Return scikit-sparse's own factor of a matrix, computed on the stored symbolic analysis.

        This is the arithmetic behind both `factor` and `logdet`. It runs on one BLAS and one OpenMP
        thread, as idle ones would spin, and `for_backend` gives the matrix the storage that CHOLMOD
        takes. Raise LinAlgError unless the matrix is positive definite.
        """
        try:
            with one_thread(), without_openmp():
                if self._is_version_5:
                    numeric = self._symbolic.copy()
                    numeric.factorize(sp.csc_array(for_backend(matrix)))
                else:
                    numeric = self._symbolic.cholesky(for_backend(matrix))
        except self._api.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return numeric

    def _solvers(self, numeric: Any) -> tuple[Any, Any]:
        """Return the functions that apply ``inv(A)`` and ``inv(L)`` to a matrix of columns.

        This hides the differences between scikit-sparse's versions. `numeric` is its factor of A.
        The second function is None if the version has no such solve.
        """
        if not self._is_version_5:
            return numeric.solve_A, functools.partial(numeric.solve_L, use_LDLt_decomposition=False)
        # The public solve of version 0.5 warns whenever the pivots differ much in size. They do,
        # harmlessly, when random effects have almost no variance, so the method behind it is used.
        if not hasattr(numeric, "_solve_dense"):
            return numeric.solve, None

        def solve(system: int, right: np.ndarray) -> np.ndarray:
            """Solve with A or L, as `system` says; CHOLMOD needs writable, contiguous columns."""
            return numeric._solve_dense(np.require(right, float, ["F", "W"]), system)

        return functools.partial(solve, _CHOLMOD_A), functools.partial(solve, _CHOLMOD_L)


def _solve(solver: Callable[[np.ndarray], np.ndarray], right: np.ndarray) -> np.ndarray:
    """Apply one of CHOLMOD's solvers, which take only matrices, to any vector or matrix."""
    if right.size == 0:
        return np.zeros(right.shape)
    with one_thread():
        return solver(right.reshape(len(right), -1)).reshape(right.shape)


Factoriser = Cholmod | SuperLU


@functools.cache
def _cholmod_works() -> bool:
    """Return whether scikit-sparse loads and solves a small system, and so may be the backend.

    If it is installed but broken, warn with the remedy. If it is absent, just return False.
    """
    dense = np.array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]])
    try:
        importlib.import_module("sksparse.cholmod")
        pools.cache_clear()  # CHOLMOD has just brought its own BLAS
        factor = Cholmod(sp.csc_array(dense)).factor(sp.csc_array(dense))
        inverts = np.allclose(factor.solve(dense), np.eye(3))
        fault = (
            None if inverts and np.isclose(factor.logdet, np.log(4)) else "it gave a wrong answer"
        )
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
def hint_once() -> None:
    """Tell the user that CHOLMOD would be faster. The cache makes that once in a process."""
    warn(
        "This is a large problem and CHOLMOD is not installed. SuperLU gives the same answers; "
        "installing SuiteSparse and the extra 'cholmod' (see the README) makes fits faster."
    )


def backend(size: int = 0) -> type[Factoriser]:
    """Return the class that factorises symmetric matrices: `Cholmod` if it works, else `SuperLU`.

    ``STQMLE_BACKEND`` overrides that. `size`, the matrices' order, only decides whether a user
    without CHOLMOD is told of it.
    """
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
        hint_once()
    return SuperLU


def precision_sampler(factor: Factorisation) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from white noise z to a normal draw whose precision is the factorised A.

    Simulation needs it where a covariance is dense but its inverse is sparse. The draw is
    ``inv(A) L z``, with L's rows put back in A's order. Its covariance is
    ``inv(A) L L' inv(A) = inv(A)``.
    """
    order, lower = factor.lower()
    back = np.argsort(order)
    return lambda z: factor.solve((lower @ z)[back])


_SLOW_TO_COUNT = 1_000_000  # with more entries in A, counting stops once the limit is passed
LOCAL_NEIGHBOURS_REMEDY = "Use fewer or more local neighbours or a coarser grid"


def factor_limit_error(what: str, entries: float, name: str, remedy: str) -> LimitError:
    """Return the error for a factor with more `entries` than ``stqmle.limits.<name>`` allows.

    `what` names the step, and `remedy` says how to make it smaller. Both begin a sentence.
    """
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
    """Raise `LimitError` if a symmetric pattern's factor would exceed ``stqmle.limits.<name>``.

    In the message, `what` names the step and `remedy` says how to make it smaller.
    """
    if entries := exceeds(pattern, lambda: backend().ordering(pattern), getattr(limits, name)):
        raise factor_limit_error(what, entries, name, remedy)


def exceeds(pattern: sp.sparray, order: Callable[[], np.ndarray], limit: int) -> float | None:
    """Return the estimated entries of the Cholesky factor if above `limit`, else None.

    A factorisation that would exhaust the memory can thus be refused beforehand. Some forty of the
    factor's columns are counted exactly, and those between two of them are taken to be as short as
    the shorter, so the estimate tends to be low. For a large pattern, counting stops at the limit.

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
    # In the given order, fill-in stays between each row's first entry and the diagonal.
    band_widths = np.arange(n) - np.minimum.reduceat(rows.indices, rows.indptr[:-1])
    if band_widths.sum(dtype=float) + n <= limit:
        return None
    permutation = order()
    rows = rows[permutation][:, permutation]
    # Columns grow towards the end of the order, so they are sampled ever more densely there.
    columns = np.unique(n - np.geomspace(1, n, 40).astype(int))
    entries = float(n)
    previous_count = _column_count(rows, columns[0])
    for column, width in zip(columns[1:], np.diff(columns), strict=True):
        count = _column_count(rows, column)
        entries += float(width) * min(previous_count, count)
        previous_count = count
        if entries > limit and rows.nnz > _SLOW_TO_COUNT:
            break
    return entries if entries > limit else None


def _column_count(rows: sp.csr_array, column: int) -> int:
    """Count the entries below the diagonal in one column of a pattern's Cholesky factor.

    The factor's size is estimated from a few such counts, without forming it. In the graph of the
    pattern `rows`, the entries are the later vertices that `column` reaches by paths through
    earlier ones. So the rows after `column` are emptied, and a search is made from it.
    """
    indptr = np.minimum(rows.indptr, rows.indptr[column + 1])
    graph = sp.csr_array((rows.data[: indptr[-1]], rows.indices[: indptr[-1]], indptr), rows.shape)
    reached = breadth_first_order(graph, column, directed=True, return_predecessors=False)
    return int(np.count_nonzero(reached > column))


def factorise(matrix: sp.csc_array) -> Factorisation:
    """Factorise one positive definite matrix, after checking that its factor will fit.

    This is for a pattern that is used once, so that its analysis is not worth keeping.
    """
    matrix.sort_indices()
    check_factor_size(matrix, "Factorising the errors' precision")
    return backend()(matrix).factor(matrix)
