"""The inner products of a design's columns, within a period and with the period before.

They are all that the likelihood needs of the data: its quadratic form is a weighted sum of the
*moments*, sums over periods of ``(W^a Z_s)' (W^b Z_t)`` for a and b in {0, 1}, and s = t or t - 1.
W is the N x N spatial weights, called `matrix`, or None where no lags are wanted. Z_t is the N x K
rows of a `Design` in period t. (A, B, K, U and V here are not the paper's; S and R are.)

A design is a basis B times coefficients C, and ``Z_t = U A_t + V_t C_V = [U V_t] F_t``. The u unit
columns U are the same in every period, and the v cell-varying columns V_t are read from the data.
Both are `Columns`, in two `parts`: dense and sparse. B is P *pairs*, each a unit column times a
time column (`pairs` has their positions), and then V. The *unit coefficients* A_t come from C and
period t's row of the time columns. So a *pass* over the data forms only the small products of V_t
with U, with itself and with V_{t-1}. Time columns and C come in afterwards. A pass runs a *task* on
ranges of periods, and joins the results with ``+``.

A *table* of products has the last four axes a, b, i, j, for ``(W^a left_i)' (W^b right_j)``, and
is named for its two sides: `uu`, `uv`, `vv`, `pairs_v`, and `lag` for V_{t-1} with V_t. Only that
name and LAG refer to time; `with_lags`, `lagged` and `_lag_index` refer to products with W, or with
a filter made of it. `PeriodTables` holds the tables of a batch of consecutive periods. Its `uv` and
`vv` begin with one more, for the period before the batch. The tables serve two ends.

**The moments.** `BasisProducts` sums the tables. The errors' precision treats the first, the middle
and the last periods differently, so there is a sum for each *position* FIRST, MIDDLE and LAST, and
one, LAG, of each period with the period before (on the left). The pairs with V need a fifth,
`_LAG_REVERSED`, in which V is the earlier side.

**Each period's own Gram matrix**, K x K, for standard errors that are clustered by period. Where
the regressors are orthonormal over the whole panel, the eigenvalues of their block are the period's
*leverages*: its share of the information in each direction. `period_grams` gives the matrix of Z_t,
or with a `Filtering` that of the innovations ``a_t S Z_t - b_t R Z_{t-1}``. A `Filtering` is the
tuple ``(W, s, r, multiples)``. S and R are each ``c0 I + c1 W``, and `s` and `r` hold those two
coefficients. The `multiples` a_t and b_t are 1, unless the periods are unevenly spaced in time and
the filter changes with the interval. The first period has no predecessor, and a_0 = 1. Its
*stationary form* is the Gram matrix of ``S Z_0`` less that of ``b_0 R Z_0``.

`Grams` is a *stack* of such matrices, each ``outer' inner outer``, or `inner` if `outer` is None.
With period dummies K is far more than u + v, and the two factors are much smaller than K x K;
`_compact` keeps whichever form is cheaper. They come from the tables that the moments' pass cached,
or else from a `_GramPass`. That holds the `_filters` -R and S, and filters V to
``E = a_t S V_t - b_t R V_{t-1}``. Its `inner` is the Gram matrix of ``[-R U, S U, E]``, and its
`outer` stacks ``b_t A_{t-1}``, ``a_t A_t`` and C_V. The `_fixed` columns ``[-R U, S U]`` are the
same in every period, so only the last block column of `inner` needs the data. Without a filter
(`_filters` is None) the columns are ``[U, V_t]``, and `outer` is F_t.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from stqmle.design.matrix import Design
from stqmle.linalg.columns import Columns, Sums, cross
from stqmle.linalg.threads import side_by_side

FIRST, MIDDLE, LAST, LAG = range(4)
_LAG_REVERSED = 4  # each period's pairs with the V before it, where LAG has the earlier pairs

_THREADED_ORDER = 100  # of matrices whose eigenvectors cost more than starting a thread
BATCH = 500_000  # the numbers in an array that holds several periods

MOST_CACHED = 10_000_000
"""The most numbers that a pass leaves in the design's cache."""


MANY_VARYING = 100
"""Above this many columns of V, it pays to look for those that a period leaves empty."""


Filtering = tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]
"""W; the coefficients of S and of R on (I, W); and the T x 2 multiples (a_t, b_t), with a_0 = 1."""


def period_position(t: int, n_periods: int) -> int:
    """Return FIRST, MIDDLE or LAST: which of the moments' sums period `t` belongs to."""
    return FIRST if t == 0 else LAST if t == n_periods - 1 else MIDDLE


def _positions(n_periods: int) -> np.ndarray:
    """Return the (T,) position of every period, to sort their products into the moments' sums."""
    return np.array([period_position(t, n_periods) for t in range(n_periods)])


def time_columns_with_previous(design: Design, periods: range) -> np.ndarray:
    """Return the time columns' rows in the period before `periods` (zero if none), and in each.

    Products with the period before need both: ``[1:]`` of the result belongs to the periods, and
    ``[:-1]`` to their predecessors.
    """
    times = design.time_columns[max(periods[0] - 1, 0) : periods.stop]
    return times if periods[0] else np.vstack([np.zeros_like(times[:1]), times])


# The pass over the data


def _interleaved(matrix: sp.csr_array) -> sp.csr_array:
    """Return the 2N x N matrix whose rows are by turns those of I and of W.

    Its product with dense columns z, reshaped to N rows, is ``[z, W z]``. A pass needs that array
    in every period, and so gets it without the copy that stacking would make.
    """
    n = matrix.shape[0]
    stacked = sp.csr_array(sp.vstack([sp.identity(n, format="csr"), matrix], format="csr"))
    units = np.arange(n)
    by_turns = np.column_stack([units, n + units]).ravel()  # 0, n, 1, n + 1, ...
    return stacked[by_turns]


def _with_lags(matrix: sp.csr_array | None, interleaved: Any, columns: Columns) -> list[Any]:
    """Return columns and their spatial lags in blocks: ``[dense, W dense]``, sparse, W sparse.

    The dense part and its lag are one array, made by the `interleaved` rows of I and W, since BLAS
    is much faster on one wide product than on four. Without W there are only the columns' parts.
    """
    if matrix is None:
        return columns.parts
    n, width = columns.dense.shape
    dense = (interleaved @ columns.dense).reshape(n, 2 * width)
    return [dense] if columns.sparse is None else [dense, columns.sparse, matrix @ columns.sparse]


def _lag_index(blocks: list[Any], n_powers: int) -> np.ndarray:
    """Return at ``[a, i]`` the position of ``W^a`` times column i, in ``hstack(blocks)``.

    It is the index that sorts the blocks' inner products into a table. The blocks are
    ``[dense, W dense]``, and then any sparse columns and W times those. `n_powers` is 2, or 1 if
    there are no lags.
    """
    n_dense = blocks[0].shape[1]
    n_sparse = sum(block.shape[1] for block in blocks[1:])
    dense = np.arange(n_dense).reshape(n_powers, n_dense // n_powers)
    sparse = n_dense + np.arange(n_sparse).reshape(n_powers, n_sparse // n_powers)
    return np.hstack([dense, sparse])


def _cross_blocks(left: list[Any], right: list[Any]) -> np.ndarray:
    """Return ``hstack(left)' hstack(right)``, for lists of dense and sparse blocks with N rows.

    A pass takes all its inner products so, block by block, which keeps dummies sparse. If the
    lists are the same, the blocks below the diagonal are taken from those above it.
    """
    if len(left) == len(right) == 1:  # a list begins with its dense block, so these are dense
        return left[0].T @ right[0]
    rows: list[list[np.ndarray]] = []
    for i, block in enumerate(left):
        known = [row[i].T for row in rows] if left is right else []
        rows.append(known + [cross(block, other) for other in right[len(known) :]])
    return np.block(rows)


def _as_table(products: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Rearrange matrices of products of columns and their lags as tables, with axes a, b, i, j.

    One wide matrix product is the quickest to form, but the moments weight its entries by a and b.
    ``left[a, i]`` is the row of `products` for ``W^a`` times column i, and `right` is the same for
    its columns. Leading axes are kept.
    """
    return products[..., left[:, None, :, None], right[None, :, None, :]]


@dataclass(frozen=True, eq=False)
class PeriodTables:
    """The tables of n consecutive periods.

    Attributes
    ----------
    periods : range
    uu : ndarray
        U with U: one table.
    uv, vv : ndarray
        U with V_t, and V_t with itself: n + 1 tables each. The first is for the period before
        `periods`, and is zero if there is none.
    lag : ndarray
        V_{t-1} with V_t: n tables.
    """

    periods: range
    uu: np.ndarray
    uv: np.ndarray
    vv: np.ndarray
    lag: np.ndarray


def _period_tables(
    design: Design, matrix: sp.csr_array | None, periods: range
) -> Iterator[PeriodTables]:
    """Read each of `periods` once, and yield their tables in batches of bounded size.

    This is the pass over the data behind the moments. In each period, `with_lags` lists some
    columns and W times them as dense and sparse blocks. `_cross_blocks` gives the matrix of all
    inner products of two such lists. `_lag_index` says which row or column of that matrix is
    ``W^a`` times column i, and with it `_as_table` rearranges the matrix to the axes a, b, i, j.

    If `matrix` is None only the plain products within a period are wanted: a and b are just 0, and
    the products with the period before are left as zeros.
    """
    n_powers = 1 if matrix is None else 2
    with_lags = partial(_with_lags, matrix, None if matrix is None else _interleaved(matrix))
    units = with_lags(design.unit_columns)
    u_index = _lag_index(units, n_powers)
    uu = _as_table(_cross_blocks(units, units), u_index, u_index)

    # The lists `uv` and `vv` begin with the period before, or with zeros if it is not needed.
    if periods[0] and matrix is not None:
        before = with_lags(design.varying(periods[0] - 1))
        uv, vv = [_cross_blocks(units, before)], [_cross_blocks(before, before)]
    else:
        before = None
        width = n_powers * design.n_varying
        uv, vv = [np.zeros((u_index.size, width))], [np.zeros((width, width))]

    # A period's table of B with V has 4 v (P + v) numbers.
    length = max(1, BATCH // (4 * max(design.n_varying, 1) * len(design.coefficients) + 1))
    for start in range(0, len(periods), length):
        batch = periods[start : start + length]
        uv, vv = uv[-1:], vv[-1:]  # the period before this batch
        lag = []
        for t in batch:
            now = with_lags(design.varying(t))
            uv.append(_cross_blocks(units, now))
            vv.append(_cross_blocks(now, now))
            lag.append(np.zeros_like(vv[-1]) if before is None else _cross_blocks(before, now))
            before = None if matrix is None else now
        v_index = _lag_index(now, n_powers)
        yield PeriodTables(
            batch,
            uu,
            _as_table(np.array(uv), u_index, v_index),
            _as_table(np.array(vv), v_index, v_index),
            _as_table(np.array(lag), v_index, v_index),
        )


# Sums over the periods, for the moments


def _sum_tables(matrix: sp.csr_array | None, keep: bool, design: Design, periods: range) -> Sums:
    """Sum the products that involve V over `periods`, by position: the task of the moments' pass.

    If `matrix` is None, as for least squares, neither spatial nor temporal lags are wanted. The
    axes a and b then have length one, and the tables for LAG and `_LAG_REVERSED` stay zero.

    Returns
    -------
    pairs_v : ndarray
        Five tables of the P pairs with V: for FIRST, MIDDLE and LAST; for LAG, with the pairs a
        period earlier than V; and for `_LAG_REVERSED`, with V a period earlier than the pairs.
    vv : ndarray
        Four tables of V with V: for FIRST, MIDDLE, LAST and LAG.
    kept : list of PeriodTables
        If `keep`, each period's own tables, to be cached for clustered standard errors.
    uu : list of ndarray
        The table of U with U. Only the first range gives it, as the ranges' lists are joined.
    """
    unit, time = design.pairs
    positions = _positions(design.n_periods)
    n_powers = 1 if matrix is None else 2
    pairs_v = np.zeros((5, n_powers, n_powers, design.n_pairs, design.n_varying))
    vv = np.zeros((4, n_powers, n_powers, design.n_varying, design.n_varying))
    kept = []
    # A pair's product with V_t is that of its unit column, times its time column in period t.
    over_periods = partial(np.einsum, "tp,tabpj->abpj")
    for tables in _period_tables(design, matrix, periods):
        times = time_columns_with_previous(design, tables.periods)[:, time]
        uv = tables.uv[:, :, :, unit]
        in_batch = positions[tables.periods.start : tables.periods.stop]
        for position in np.unique(in_batch):
            rows = 1 + np.flatnonzero(in_batch == position)  # row 0 is the period before
            pairs_v[position] += over_periods(times[rows], uv[rows])
            vv[position] += tables.vv[rows].sum(axis=0)
        if matrix is not None:
            pairs_v[LAG] += over_periods(times[:-1], uv[1:])
            pairs_v[_LAG_REVERSED] += over_periods(times[1:], uv[:-1])
            vv[LAG] += tables.lag.sum(axis=0)
        if keep:
            kept.append(tables)
    uu = [tables.uu] if periods[0] == 0 else []
    return Sums((pairs_v, vv, kept, uu))


class BasisProducts:
    """The products of the basis B with itself, summed over the periods of each position."""

    def __init__(self, design: Design, matrix: sp.csr_array | None) -> None:
        """Make the pass over the data, and hold its sums by position, which give the moments.

        `_pairs_v` and `_vv` are the summed tables of the pairs with V and of V with V, and `_uu` is
        the table of U with U. If each period's own tables are small they are also cached in the
        design, which saves clustered standard errors a pass. Without a W they are not, as they then
        lack the products that filtering needs.
        """
        u, v = design.unit_columns.width, design.n_varying
        n_numbers = 4 * design.n_periods * v * (u + 2 * v)  # in all periods' uv, vv and lag
        keep = matrix is not None and n_numbers < MOST_CACHED
        sums = design.sweep_in_threads(partial(_sum_tables, matrix, keep))
        self._pairs_v, self._vv, kept, uu_tables = sums
        self._uu = uu_tables[0]  # only the first range of periods gives it, so the list has one
        self._design = design
        if keep:
            design.remember(matrix, kept)

    def _time_products(self, position: int) -> np.ndarray:
        """Return the inner products of the time columns over the periods of one position.

        For LAG the left side is a period earlier. The moments of the pairs then need no data: two
        pairs' inner product is this for their time columns, times that of their unit columns.
        """
        times = self._design.time_columns
        if position == LAG:
            left, right = times[:-1], times[1:]
        else:
            left = right = times[_positions(len(times)) == position]
        if 20 * np.count_nonzero(left) < left.size:  # period dummies
            return (sp.csr_array(left).T @ sp.csr_array(right)).toarray()
        return left.T @ right

    def matrices(self, position: int, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Yield B's moment ``sum_t sum_ab w[a, b] (W^a B_s)' (W^b B_t)`` for each w in `weights`.

        t runs over the periods of one position, with s = t; for LAG, over all but the first, with
        s = t - 1. Each result is (P + v) x (P + v), and they come singly since that may be large.
        The blocks that involve V come from the sums of the pass, `_pairs_v` and `_vv`. Two
        pairs' product is that of their unit columns (`_uu`), times that of their time columns over
        those periods (`_time_products`).
        """
        unit, time = self._design.pairs
        times = self._time_products(position)[time[:, None], time]
        # V with the pairs is the table of the pairs with V, with its two sides exchanged.
        v_pairs = self._pairs_v[_LAG_REVERSED if position == LAG else position]
        v_pairs = v_pairs.transpose(1, 0, 3, 2)
        tables = self._uu, self._pairs_v[position], v_pairs, self._vv[position]
        for w in weights:
            uu, upper, lower, vv = (np.tensordot(w, table) for table in tables)
            yield np.block([[uu[unit[:, None], unit] * times, upper], [lower, vv]])


def to_design_columns(products: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Turn a moment M of the basis B into that of ``Z = B C``: the symmetric part of ``C' M C``.

    A quadratic form sees only that part. With period dummies most of M, `products`, is zero, and
    those entries are skipped.
    """
    used = np.flatnonzero(products.any(axis=1))
    rows: Any = products[used]
    if 50 * np.count_nonzero(rows) < rows.size:
        rows = sp.csr_array(rows)
    reduced = coefficients[used].T @ (rows @ coefficients)
    return (reduced + reduced.T) / 2


def basis_gram(design: Design) -> np.ndarray:
    """Return ``B'B`` over all cells, gaps included, in one pass. Least squares starts from it."""
    products = BasisProducts(design, None)
    # `matrices` yields a position's sum of B_t' B_t for each table of weights on the axes a and b.
    # Here there is one table, with a single weight of one on a = b = 0.
    no_lags = np.ones((1, 1, 1))
    first, middle, last = (next(products.matrices(each, no_lags)) for each in (FIRST, MIDDLE, LAST))
    return first + middle + last


# Each period's own Gram matrix, for clustering


@dataclass(frozen=True, eq=False)
class Grams:
    """A stack of n symmetric K x K matrices ``outer' inner outer``.

    `inner` is n x m x m and `outer` n x m x K. If `outer` is None, `inner` is the matrices.
    """

    inner: np.ndarray
    outer: np.ndarray | None = None

    def __len__(self) -> int:
        """Return the number of matrices in the stack."""
        return len(self.inner)

    def __getitem__(self, index: slice | np.ndarray) -> Grams:
        """Return the stack of some periods' matrices, without multiplying out their factors."""
        return Grams(self.inner[index], None if self.outer is None else self.outer[index])

    def dense(self) -> np.ndarray:
        """Return the matrices multiplied out, as n x K x K, so that periods can be added up."""
        if self.outer is None:
            return self.inner
        return self.outer.swapaxes(1, 2) @ self.inner @ self.outer

    def last_row(self) -> np.ndarray:
        """Return the last row of each matrix, n x K.

        When the design's last column is the residual, that row is the period's score for beta.
        """
        if self.outer is None:
            return self.inner[:, -1]
        return (self.outer[:, None, :, -1] @ self.inner @ self.outer)[:, 0]

    def may_exceed(self, limit: float) -> np.ndarray:
        """Return False for each matrix that is cheaply seen to have no eigenvalue above `limit`.

        The jackknife must find directions that one period alone determines: those of a leverage
        near 1. It passes the Gram matrices of orthonormal regressors, and decomposes only those
        marked True here. Matrices in factors, which must be positive semidefinite, are judged by
        their trace. Others are judged by their Frobenius norm, and if that is too large, by whether
        ``limit I - matrix`` has a Cholesky factor.
        """
        if self.outer is not None:
            return np.einsum("tij,tij->t", self.outer, self.inner @ self.outer) > limit
        exceeds = np.linalg.norm(self.inner, axis=(1, 2)) > limit
        for t in np.flatnonzero(exceeds):
            _, failed_at = dpotrf(limit * np.eye(self.inner.shape[1]) - self.inner[t])
            exceeds[t] = failed_at != 0
        return exceeds

    def eigh(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and eigenvectors of each matrix's leading `size` x `size` block.

        That block is the regressors', without the residual that may follow them. It gives the
        period's leverages and their directions, for standard errors clustered by period. For n
        matrices with m eigenvalues each, the results are n x m and n x `size` x m. m is `size`, or
        the order of `inner` if that is less; the eigenvalues left out are then zero.
        """
        if self.outer is None:
            return _eigh(self.inner[:, :size, :size])
        # With outer' = axes @ triangle, only a matrix as small as `inner` is decomposed.
        axes, triangle = np.linalg.qr(self.outer[:, :, :size].swapaxes(1, 2))
        values, vectors = _eigh(triangle @ self.inner @ triangle.swapaxes(1, 2))
        return values, axes @ vectors


def _eigh(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.linalg.eigh`` of a stack of symmetric matrices, n x m x m, but faster.

    They are periods' Gram matrices, or smaller ones with the same nonzero eigenvalues, which are
    the periods' leverages. LAPACK gains nothing from a second thread on one matrix of moderate
    order. So if there are several such, each of two threads takes half of them.
    """
    if len(stack) < 2 or stack.shape[1] < _THREADED_ORDER:
        return np.linalg.eigh(stack)
    first, second = side_by_side(np.linalg.eigh, np.array_split(stack, 2))
    return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _compact(inner: np.ndarray, outer: np.ndarray) -> Grams:
    """Return the stack ``outer' inner outer`` in the form that is cheaper to hold and to use.

    That is the two factors if `inner` is under half as wide as K, and else their K x K product.
    """
    grams = Grams(inner, outer)
    return grams if 2 * outer.shape[1] < outer.shape[2] else Grams(grams.dense())


def _stack_length(design: Design) -> int:
    """Return how many periods go in one stack of `Grams`, so that its memory is bounded.

    A period's `inner` has up to 2 (u + v) rows and columns, and `outer` those rows and K columns.
    A stack holds about `BATCH` such numbers.
    """
    width = 2 * (design.unit_columns.width + design.n_varying)
    return max(1, BATCH // (width + design.coefficients.shape[1]) // width)


def _weighted_products(
    weights: np.ndarray, uu: np.ndarray, u_left: np.ndarray, u_right: np.ndarray, vv: np.ndarray
) -> np.ndarray:
    """Return ``sum_ab weights[a, b] (W^a [U V_s])' (W^b [U V_t])`` for n choices of s and t.

    With ``outer(c, d)`` as `weights`, it is the product of the filtered columns
    ``(c0 I + c1 W) [U V_s]`` and ``(d0 I + d1 W) [U V_t]``. So cached tables give a period's Gram
    matrix for any S and R, without the data. The other arguments are the tables of U with U, of U
    with V_s, of U with V_t, and of V_s with V_t. The result is n x (u + v) x (u + v).
    """
    n_powers = len(weights)

    def weigh(table: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Return a table summed over its axes a and b with the weights ``by[a, b]``.

        That applies a filter to each side. A 1 x 1 `by` takes only the products without W.
        """
        return np.einsum("ab,...abij->...ij", by, table[..., :n_powers, :n_powers, :, :])

    corner = np.broadcast_to(weigh(uu, weights), (len(vv), *uu.shape[2:]))
    lower = weigh(u_left, weights.T).swapaxes(1, 2)
    return np.block([[corner, weigh(u_right, weights)], [lower, weigh(vv, weights)]])


def _grams_from_tables(
    design: Design, filtering: Filtering | None, tables: PeriodTables, start: int, stop: int
) -> Grams:
    """Return the Gram matrices of some periods from cached tables, which saves reading the data.

    `start` and `stop` count from the first period of `tables`. Without `filtering`, `inner` is the
    Gram matrix of ``[U V_t]``, and `outer` is F_t. With it, `inner` is that of
    ``[-R [U V_{t-1}], S [U V_t]]``, and `outer` is ``b_t F_{t-1}`` above ``a_t F_t``. In the
    panel's first period only the last block of `inner` is not zero, and holds the stationary form.

    `_weighted_products` gives each block. Its weights ``outer(c, d)`` apply ``c0 I + c1 W`` to the
    left side and ``d0 I + d1 W`` to the right. It takes the tables of U with U, of U with the left
    side's V, of U with the right side's V, and of the two V.
    """
    periods = tables.periods[start:stop]
    # F_t, and the tables `uv` and `vv`, begin with the period before.
    outer = design.spanning_coefficients(time_columns_with_previous(design, periods))
    uu, uv, vv = tables.uu, tables.uv[start : stop + 1], tables.vv[start : stop + 1]
    current = uu, uv[1:], uv[1:], vv[1:]
    if filtering is None:
        return _compact(_weighted_products(np.ones((1, 1)), *current), outer[1:])
    _, s, r, multiples = filtering
    now = _weighted_products(np.outer(s, s), *current)
    before = _weighted_products(np.outer(r, r), uu, uv[:-1], uv[:-1], vv[:-1])
    across = _weighted_products(-np.outer(r, s), uu, uv[:-1], uv[1:], tables.lag[start:stop])
    if periods[0] == 0:
        stationary = np.outer(s, s) - np.outer(r, r) * multiples[0, 1] ** 2
        now[0] = _weighted_products(stationary, *current)[0]
        before[0] = across[0] = 0.0
    inner = np.block([[before, across], [across.swapaxes(1, 2), now]])
    a = multiples[periods, 0][:, None, None]
    b = multiples[periods, 1][:, None, None]
    return _compact(inner, np.hstack([b * outer[:-1], a * outer[1:]]))


class _GramPass:
    """The task that reads the data for each period's Gram matrix, when no tables are cached.

    It filters V before it squares it, which takes one wide product a period. A period's rows are
    the *fixed* columns ``[-R U, S U]`` and the filtered V, ``a S V_t - b R V_{t-1}``, times
    ``b A_{t-1}``, ``a A_t`` and C_V stacked. Without a filter they are ``[U V_t]`` times F_t.
    """

    def __init__(self, design: Design, filtering: Filtering | None) -> None:
        """Form what all periods share, so that the pass need only filter V and multiply by it.

        `_filters` is the matrices -R and S, `_fixed` the columns ``[-R U, S U]``, and `_fixed_gram`
        their Gram matrix. Without `filtering` there are no filters, and the fixed columns are U.
        """
        self._filters = None
        self._fixed = [design.unit_columns]
        self._multiples = np.ones((design.n_periods, 2))
        if filtering is not None:
            matrix, s, r, self._multiples = filtering
            identity = sp.eye_array(matrix.shape[0], format="csr")
            self._filters = [sp.csr_array(c[0] * identity + c[1] * matrix) for c in (-r, s)]
            self._fixed = [design.unit_columns.lagged(each) for each in self._filters]
        blocks = [part for columns in self._fixed for part in columns.parts]
        self._fixed_gram = _cross_blocks(blocks, blocks)

    def __call__(self, design: Design, periods: range) -> list[Grams]:
        """Read `periods`, and return their Gram matrices in stacks: the task of this pass.

        `_read` gives the last block column of each period's `inner`, and `_assemble` completes
        `inner` and adds `outer`. Where most columns of a wide V are zero in a period they are left
        out, so `_read` also gives a mask of those that it kept. A stack has consecutive periods
        with the same mask, so that their shapes agree.
        """
        stacks = []
        length = _stack_length(design)
        start = periods.start
        by_period = self._read(design, periods)
        for _, alike in itertools.groupby(by_period, key=lambda period: period[0].tobytes()):
            while batch := list(itertools.islice(alike, length)):
                masks, products = zip(*batch, strict=True)
                stacked = range(start, start + len(batch))
                stacks.append(self._assemble(design, stacked, masks[0], np.array(products)))
                start = stacked.stop
        return stacks

    def _read(self, design: Design, periods: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield for each period a mask of V's columns, and ``[-R U, S U, E]' E`` for those columns.

        That is the part of the period's `inner` that needs the data; without `_filters` it is
        ``[U, V_t]' V_t``. A V with a column for each of many dummies is often mostly zero in any
        one period. If under a quarter of its columns are nonzero in V_t (or V_{t-1}, when
        filtering), the others are skipped, as they add nothing. Otherwise the mask has them all.
        """
        before = design.varying(periods[0] - 1) if periods[0] and self._filters else None
        every_column = np.ones(design.n_varying, dtype=bool)
        for t in periods:
            now = design.varying(t)
            used = every_column
            if design.n_varying > MANY_VARYING:
                used = now.nonzero() if before is None else now.nonzero() | before.nonzero()
            if 4 * used.sum() < len(used):
                narrow_before = None if before is None else before.only(used)
                yield used, self._filtered_products(t, now.only(used), narrow_before)
            else:
                yield every_column, self._filtered_products(t, now, before)
            before = now if self._filters else None

    def _products(self, varying: Columns) -> np.ndarray:
        """Return ``[fixed, varying]' varying``: all of a period's `inner` that depends on the data.

        `varying` is the period's V, filtered or not. The fixed columns are ``[-R U, S U]``, or U.
        """
        return np.vstack([columns.cross(varying) for columns in (*self._fixed, varying)])

    def _filtered_products(self, t: int, now: Columns, before: Columns | None) -> np.ndarray:
        """Return ``[-R U, S U, E]' E``, the last block column of `inner`, for period `t`.

        `now` is V_t and `before` V_{t-1}. ``_products(x)`` is ``[-R U, S U, x]' x``, and
        ``x.lagged(M)`` is ``M @ x``. The multiples a and b go into E here, but reach the U blocks
        only through `outer`. Without `_filters`, return ``[U, V_t]' V_t``.

        The panel's first period has no `before`. Its stationary form is the Gram matrix of
        ``S Z_0 = (S U) A_0 + E C_V`` less that of ``-b R Z_0 = (-R U) b A_0 + D C_V``, where
        ``E = S V_0`` and ``D = -b R V_0``. So -R U occurs only in the subtracted matrix, S U only
        in the other, and V in both: the three blocks are ``-(-R U)' D``, ``(S U)' E``,
        ``E'E - D'D``.
        """
        if self._filters is None:
            return self._products(now)
        minus_r, s_matrix = self._filters
        a, b = self._multiples[t]
        if a != 1 or b != 1:
            minus_r = b * minus_r
            s_matrix = a * s_matrix
        if before is not None:
            return self._products(now.lagged(s_matrix) + before.lagged(minus_r))
        u = self._fixed[0].width
        products = self._products(now.lagged(s_matrix))
        subtracted = self._products(now.lagged(minus_r))
        products[:u] = -subtracted[:u]
        products[2 * u :] -= subtracted[2 * u :]
        return products

    def _assemble(
        self, design: Design, periods: range, used: np.ndarray, products: np.ndarray
    ) -> Grams:
        """Return the Gram matrices of `periods` as a stack, by completing `inner` and `outer`.

        Parameters
        ----------
        used : ndarray of bool
            The m columns of V that `products` covers. The others are zero in these periods.
        products : ndarray
            ``[-R U, S U, E]' E`` for each period, periods x (2 u + m) x m. It borders
            `_fixed_gram`, the Gram matrix of ``[-R U, S U]``, to make `inner`. Without `_filters`
            it is ``[U, V_t]' V_t``, and the block of -R U is absent from both factors.

        Notes
        -----
        For the panel's first period `products` arrives already in the stationary form, so only the
        blocks of U with U, and `outer`, are changed to it here.
        """
        u, n_fixed, size = design.unit_columns.width, len(self._fixed_gram), products.shape[1]
        inner = np.empty((len(periods), size, size))
        inner[:, :n_fixed, :n_fixed] = self._fixed_gram
        inner[:, :, n_fixed:] = products
        inner[:, n_fixed:, :n_fixed] = products[:, :n_fixed].swapaxes(1, 2)

        on_units = design.unit_coefficients(time_columns_with_previous(design, periods))
        of_varying = design.coefficients[design.n_pairs :][used]
        a = self._multiples[periods, 0][:, None, None]
        b = self._multiples[periods, 1][:, None, None]
        blocks = [a * on_units[1:], np.broadcast_to(of_varying, (len(periods), *of_varying.shape))]
        outer = np.hstack([b * on_units[:-1], *blocks] if self._filters else blocks)

        if periods[0] == 0 and self._filters:
            # R acts on the first period itself, so -R U has the coefficients b_0 A_0.
            outer[0, :u] = b[0] * outer[0, u:n_fixed]
            # Its Gram matrix is subtracted from that of S U, and the two have no cross terms.
            inner[0, :u, :u] *= -1
            inner[0, :u, u:n_fixed] = inner[0, u:n_fixed, :u] = 0.0
        return _compact(inner, outer)


def period_grams(design: Design, filtering: Filtering | None = None) -> Iterable[Grams]:
    """Return the K x K Gram matrix of every period, in order and in stacks.

    They are those of Z_t, or with `filtering` those of ``a_t S Z_t - b_t R Z_{t-1}``; in the first
    period, that of ``S Z_0`` less that of ``b_0 R Z_0``. In the paper's model the filtered ones sum
    to ``Z' Sigma^-1 Z``. The data are not read if the design can `recall` tables that the moments'
    pass cached for the same U, V and W; without `filtering`, any W will do.
    """
    matrix = None if filtering is None else filtering[0]
    cached = design.recall(matrix)
    if cached is None:
        return design.sweep_in_threads(_GramPass(design, filtering))
    length = _stack_length(design)
    return (
        _grams_from_tables(design, filtering, tables, start, start + length)
        for tables in cached
        for start in range(0, len(tables.periods), length)
    )


def summed(stacks: Iterable[Grams], starts: np.ndarray, n_periods: int) -> Iterator[Grams]:
    """Yield, in stacks, the sums of the periods' Gram matrices over clusters of periods.

    Clustered standard errors need one matrix for each cluster. A cluster runs from one of `starts`
    to the next, or to the end. Periods before the first start are dropped. A cluster may straddle
    `stacks`, which cover all periods in order.
    """
    is_boundary = np.isin(np.arange(n_periods + 1), [*starts, n_periods])
    unfinished: list[np.ndarray] = []  # the sum so far of a cluster that the last stack left open
    stop = 0
    for stack in stacks:
        start = max(stop, starts[0])
        stop += len(stack)
        if start >= stop:
            continue
        wanted = stack[len(stack) - (stop - start) :]  # the periods from `start` to `stop`
        if is_boundary[start : stop + 1].all():  # every period is a cluster, and stays in factors
            yield wanted
            continue
        # An unfinished sum goes in front, as if it were the first period of its cluster.
        begins_cluster = np.append([True] * len(unfinished), is_boundary[start:stop])
        firsts = np.flatnonzero(begins_cluster)
        sums = np.add.reduceat(np.concatenate([*unfinished, wanted.dense()]), firsts)
        unfinished = [] if is_boundary[stop] else [sums[-1:]]
        n_finished = len(sums) - len(unfinished)
        if n_finished:
            yield Grams(sums[:n_finished])
