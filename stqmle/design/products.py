"""Products of a design with itself, in a period and with the period before, in one pass.

In every period the basis B is made of the same unit halves U and that period's cell-varying
columns V. So the pass forms only the small products of V with U, with itself and with the V before
it. The time halves come in afterwards, for many periods at once.

Each period's own inner products of a design's columns, plain or filtered.

A period's rows are ``[U V] F``, where F folds in the time halves. With period dummies ``[U V]``
has far fewer columns than the design, so the products have a low rank and are kept in factors.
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

FIRST, MIDDLE, LAST, LAG = range(4)
BATCH = 500_000  # the numbers in an array that holds several periods
_KEPT = 10_000_000  # the most numbers that a pass leaves behind for later ones


def period_position(t: int, n_periods: int) -> int:
    """Return whether period `t` is the FIRST, a MIDDLE one or the LAST."""
    return FIRST if t == 0 else LAST if t == n_periods - 1 else MIDDLE


class _Lags:
    """Puts ``W z`` beside z, since BLAS is much faster on one wide product than on four."""

    def __init__(self, matrix: sp.csr_array | None) -> None:
        self.matrix, self.count = matrix, 1 if matrix is None else 2
        if matrix is not None:
            n = matrix.shape[0]
            both = sp.csr_array(sp.vstack([sp.identity(n, format="csr"), matrix], format="csr"))
            self._alternate = both[np.arange(2 * n).reshape(2, n).T.ravel()]

    def parts(self, columns: Columns) -> list[Any]:
        """Return the dense part beside its lag, and then any sparse part and its lag."""
        if self.matrix is None:
            return columns.parts
        n, width = columns.dense.shape
        dense = (self._alternate @ columns.dense).reshape(n, 2 * width)
        sparse = columns.sparse
        return [dense] if sparse is None else [dense, sparse, self.matrix @ sparse]

    def order(self, parts: list[Any]) -> np.ndarray:
        """Return the position among `parts` of each column (axis 1) at each lag (axis 0)."""
        split, width = parts[0].shape[1], sum(part.shape[1] for part in parts)
        pieces = np.split(np.arange(width), [split])
        return np.hstack([each.reshape(self.count, len(each) // self.count) for each in pieces])


def _cross_blocks(left: list[Any], right: list[Any]) -> np.ndarray:
    if len(left) == len(right) == 1:
        return left[0].T @ right[0]
    blocks: list[list[np.ndarray]] = []
    for i, a in enumerate(left):
        known = [row[i].T for row in blocks] if left is right else []
        blocks.append(known + [cross(a, b) for b in right[len(known) :]])
    return np.block(blocks)


def gram_of(blocks: list[Columns]) -> np.ndarray:
    """Return the inner products of some blocks of columns, set side by side."""
    parts = [part for each in blocks for part in each.parts]
    return _cross_blocks(parts, parts)


def _as_table(tables: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return tables[..., rows[:, None, :, None], columns[None, :, None, :]]


@dataclass(frozen=True, eq=False)
class PeriodTables:
    """The products of some consecutive periods.

    The last four axes of each array are a, b, and those of ``(W^a left)' (W^b right)``.

    Attributes
    ----------
    periods : range
    units : ndarray
        U with U.
    mixed, same : ndarray
        U with V, and V with V: in the period before `periods` (zero if none), then in each.
    lag : ndarray
        The V of the period before with each period's V.
    """

    periods: range
    units: np.ndarray
    mixed: np.ndarray
    same: np.ndarray
    lag: np.ndarray


def _period_tables(
    design: Design, matrix: sp.csr_array | None, periods: range
) -> Iterator[PeriodTables]:
    """Yield the products over `periods`; if `matrix` is None, only those within a period."""
    lags = _Lags(matrix)
    units = lags.parts(design.unit_columns)
    u = lags.order(units)
    unit_products = _as_table(_cross_blocks(units, units), u, u)
    width = len(design.coefficients) - design.n_pairs
    length = max(1, BATCH // (4 * max(width, 1) * len(design.coefficients) + 1))
    before, last = (
        None,
        (np.zeros((u.size, lags.count * width)), np.zeros([lags.count * width] * 2)),
    )
    if periods[0] and matrix is not None:
        before = lags.parts(design.varying(periods[0] - 1))
        last = _cross_blocks(units, before), _cross_blocks(before, before)
    for start in range(0, len(periods), length):
        some, within, lag = periods[start : start + length], [last], []
        for t in some:
            now = lags.parts(design.varying(t))
            within.append(last := (_cross_blocks(units, now), _cross_blocks(now, now)))
            lag.append(np.zeros_like(last[1]) if before is None else _cross_blocks(before, now))
            before = None if matrix is None else now
        v, (mixed, same) = lags.order(now), map(np.array, zip(*within, strict=True))
        tables = _as_table(mixed, u, v), _as_table(same, v, v), _as_table(np.array(lag), v, v)
        yield PeriodTables(some, unit_products, *tables)


def time_columns_with_previous(design: Design, periods: range) -> np.ndarray:
    """Return the time halves of the period before `periods` (zero if none), and then of each."""
    times = design.time_columns[max(periods[0] - 1, 0) : periods.stop]
    return times if periods[0] else np.vstack([np.zeros_like(times[:1]), times])


def _positions(n_periods: int) -> np.ndarray:
    return np.array([period_position(t, n_periods) for t in range(n_periods)])


def _sum_tables(matrix: sp.csr_array | None, keep: bool, design: Design, periods: range) -> Sums:
    """Sum by role the pairs' products with V, the reverse and V's own; list what is to be kept."""
    roles, (unit, time) = _positions(design.n_periods), design.pairs
    totals: list[np.ndarray] = []
    kept, over_periods = [], partial(np.einsum, "tp,tabpj->abpj")
    for run in _period_tables(design, matrix, periods):
        times, mixed = (
            time_columns_with_previous(design, run.periods)[:, time],
            run.mixed[:, :, :, unit],
        )
        totals = totals or [np.zeros((n, *x.shape[1:])) for n, x in ((5, mixed), (4, run.same))]
        own = roles[run.periods.start : run.periods.stop]
        for kind in np.unique(own):
            at = 1 + np.flatnonzero(own == kind)
            totals[0][kind] += over_periods(times[at], mixed[at])
            totals[1][kind] += run.same[at].sum(axis=0)
        if matrix is not None:
            totals[0][LAG] += over_periods(times[:-1], mixed[1:])
            totals[0][LAG + 1] += over_periods(times[1:], mixed[:-1])
            totals[1][LAG] += run.lag.sum(axis=0)
        kept += [run] * keep
    return Sums((*totals, kept, [run.units] * (periods[0] == 0)))


class BasisProducts:
    """The products of the basis B with itself, summed over the periods of each role.

    With W, this pass leaves each period's products in ``design.passes`` if they are small.
    """

    def __init__(self, design: Design, matrix: sp.csr_array | None) -> None:
        width = len(design.coefficients) - design.n_pairs
        size = 4 * design.n_periods * width * (design.unit_columns.width + 2 * width)
        keep = matrix is not None and size < _KEPT
        self._mixed, self._own, kept, (self._units,) = design.sweep_in_threads(
            partial(_sum_tables, matrix, keep)
        )
        self._design = design
        if keep:
            design.remember(matrix, kept)

    def _time_products(self, kind: int) -> np.ndarray:
        times = self._design.time_columns
        left = right = times[_positions(len(times)) == kind]
        if kind == LAG:
            left, right = times[:-1], times[1:]
        if 20 * np.count_nonzero(left) < left.size:  # period dummies
            return (sp.csr_array(left).T @ sp.csr_array(right)).toarray()
        return left.T @ right

    def matrices(self, kind: int, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ``sum_ab w[a, b] (W^a B)' (W^b B)`` over a role, for each w of `weights`."""
        unit, time = self._design.pairs
        times = self._time_products(kind)[time[:, None], time]
        reverse = self._mixed[kind + (kind == LAG)].transpose(1, 0, 3, 2)
        tables = self._units, self._mixed[kind], reverse, self._own[kind]
        for each in weights:
            pairs, right, below, corner = (np.tensordot(each, table) for table in tables)
            yield np.block([[pairs[unit[:, None], unit] * times, right], [below, corner]])


def to_design_columns(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the symmetric part of ``C' matrix C``, skipping the zeros of period dummies."""
    used = np.flatnonzero(matrix.any(axis=1))
    rows: Any = matrix[used]
    rows = sp.csr_array(rows) if 50 * np.count_nonzero(rows) < rows.size else rows
    reduced = coefficients[used].T @ (rows @ coefficients)
    return (reduced + reduced.T) / 2


def basis_gram(design: Design) -> np.ndarray:
    """Return ``B'B`` over all cells, gaps included."""
    totals, one = BasisProducts(design, None), np.ones((1, 1, 1))
    first, middle, last = (next(totals.matrices(kind, one)) for kind in (FIRST, MIDDLE, LAST))
    return first + middle + last


_WIDE = 100
Filtering = tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]
"""W; the coefficients of S and of R on (I, W); and T x 2 multiples of S and R in each period.

The first period's multiple of S is 1.
"""


@dataclass(frozen=True, eq=False)
class Grams:
    """A stack of symmetric matrices ``outer' inner outer``; `outer` is None for the identity."""

    inner: np.ndarray
    outer: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.inner)

    def __getitem__(self, some: slice | np.ndarray) -> Grams:
        return Grams(self.inner[some], None if self.outer is None else self.outer[some])

    def dense(self) -> np.ndarray:
        """Return the matrices."""
        return (
            self.inner
            if self.outer is None
            else self.outer.swapaxes(1, 2) @ self.inner @ self.outer
        )

    def last_row(self) -> np.ndarray:
        """Return the last row of each."""
        if self.outer is None:
            return self.inner[:, -1]
        return (self.outer[:, None, :, -1] @ self.inner @ self.outer)[:, 0]

    def may_exceed(self, limit: float) -> np.ndarray:
        """Return False for matrices that are cheaply seen to have no eigenvalue above `limit`."""
        if self.outer is not None:
            return np.einsum("tij,tij->t", self.outer, self.inner @ self.outer) > limit
        found = np.linalg.norm(self.inner, axis=(1, 2)) > limit
        for t in np.flatnonzero(found):
            found[t] = dpotrf(limit * np.eye(self.inner.shape[1]) - self.inner[t])[1] != 0
        return found

    def eigh(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenpairs of each leading block; those left out have the eigenvalue zero."""
        if self.outer is None:
            return np.linalg.eigh(self.inner[:, :size, :size])
        axes, triangle = np.linalg.qr(self.outer[:, :, :size].swapaxes(1, 2))
        values, vectors = np.linalg.eigh(triangle @ self.inner @ triangle.swapaxes(1, 2))
        return values, axes @ vectors


def _weighted_products(
    weights: np.ndarray, units: np.ndarray, left: np.ndarray, right: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Return the products of two periods' ``[U V]``, given those of U with either V, and theirs."""
    size = len(weights)

    def weigh(table: np.ndarray, by: np.ndarray = weights) -> np.ndarray:
        return np.einsum("ab,...abij->...ij", by, table[..., :size, :size, :, :])

    corner = np.broadcast_to(weigh(units), (len(own), *units.shape[2:]))
    return np.block([[corner, weigh(right)], [weigh(left, weights.T).swapaxes(1, 2), weigh(own)]])


def _grams_from_tables(
    design: Design, filtering: Filtering | None, run: PeriodTables, at: int, stop: int
) -> Grams:
    periods = run.periods[at:stop]
    folded = design.spanning_coefficients(time_columns_with_previous(design, periods))
    mixed, same = run.mixed[at : stop + 1], run.same[at : stop + 1]
    now = partial(
        _weighted_products, units=run.units, left=mixed[1:], right=mixed[1:], own=same[1:]
    )
    if filtering is None:
        found = Grams(now(np.ones((1, 1))), folded[1:])
    else:
        _, s, r, multiples = filtering
        a, b = multiples[periods].T[:, :, None, None]
        behind = _weighted_products(np.outer(r, r), run.units, mixed[:-1], mixed[:-1], same[:-1])
        across = _weighted_products(
            -np.outer(r, s), run.units, mixed[:-1], mixed[1:], run.lag[at:stop]
        )
        ahead = now(np.outer(s, s))
        if periods[0] == 0:
            ahead[0] = now(np.outer(s, s) - np.outer(r, r) * multiples[0, 1] ** 2)[0]
            behind[0] = across[0] = 0.0
        inner = np.block([[behind, across], [across.swapaxes(1, 2), ahead]])
        found = Grams(inner, np.hstack([b * folded[:-1], a * folded[1:]]))
    return _compact(found)


def _compact(grams: Grams) -> Grams:
    """Multiply the factors out, unless they are much narrower than the design."""
    low_rank = grams.outer is not None and 2 * grams.outer.shape[1] < grams.outer.shape[2]
    return grams if low_rank else Grams(grams.dense())


def _stack_length(design: Design) -> int:
    width = design.unit_columns.width + len(design.coefficients) - design.n_pairs
    return max(1, BATCH // (2 * width + design.coefficients.shape[1]) // (2 * width))


def _of_runs(
    design: Design, filtering: Filtering | None, found: Iterable[PeriodTables]
) -> Iterator[Grams]:
    length = _stack_length(design)
    for run in found:
        for at in range(0, len(run.periods), length):
            yield _grams_from_tables(design, filtering, run, at, at + length)


class _GramPass:
    """Reads the data, and filters V before it squares it: one wide product a period.

    A filtered period is ``[-R U, S U, S V_t - R V_{t-1}]`` times the time halves of both periods.
    """

    def __init__(self, design: Design, filtering: Filtering | None) -> None:
        self._filters, self._units = None, [design.unit_columns]
        self._multiples = np.ones((design.n_periods, 2))
        if filtering is not None:
            matrix, s, r, self._multiples = filtering
            identity = sp.eye_array(matrix.shape[0], format="csr")
            self._filters = [sp.csr_array(c[0] * identity + c[1] * matrix) for c in (-r, s)]
            self._units = [design.unit_columns.lagged(each) for each in self._filters]
        self._corner = gram_of(self._units)

    def _products(self, varying: Columns) -> np.ndarray:
        return np.vstack([each.cross(varying) for each in (*self._units, varying)])

    def _filtered_products(self, t: int, now: Columns, before: Columns | None) -> np.ndarray:
        """Return the products of a period's columns with the last of them, the filtered V."""
        if self._filters is None:
            return self._products(now)
        (minus_r, s), width = self._filters, self._units[0].width
        a, b = self._multiples[t]
        if a != 1 or b != 1:
            minus_r, s = b * minus_r, a * s
        if before is not None:
            return self._products(now.lagged(s) + before.lagged(minus_r))
        found, behind = (self._products(now.lagged(each)) for each in (s, minus_r))
        found[:width], found[2 * width :] = -behind[:width], (found - behind)[2 * width :]
        return found

    def _read(self, design: Design, periods: range) -> Iterator[tuple[bytes, int, np.ndarray]]:
        """Yield the mask of V's columns that each period uses, the period, and its `_filtered_products`."""
        before = design.varying(periods[0] - 1) if periods[0] and self._filters else None
        every = np.ones(len(design.coefficients) - design.n_pairs, dtype=bool)
        for t in periods:
            now, earlier, used = design.varying(t), before, every
            before = now if self._filters else None
            if len(every) > _WIDE:  # a period's gaps are filled from few of many dummies
                live = now.nonzero() | (earlier or now).nonzero()
                if 4 * live.sum() < len(live):
                    now, earlier, used = now.only(live), earlier and earlier.only(live), live
            yield used.tobytes(), t, self._filtered_products(t, now, earlier)

    def _assemble(self, design: Design, some: range, used: np.ndarray, edge: np.ndarray) -> Grams:
        size, width = len(self._corner), design.unit_columns.width
        inner = np.empty((len(some), edge.shape[1], edge.shape[1]))
        inner[:, :size, :size], inner[:, :, size:] = self._corner, edge
        inner[:, size:, :size] = edge[:, :size].swapaxes(1, 2)
        folded = design.unit_coefficients(time_columns_with_previous(design, some))
        own = design.coefficients[design.n_pairs :][used]
        a, b = self._multiples[some].T[:, :, None, None]
        parts = (
            b * folded[:-1, : size - width],
            a * folded[1:],
            np.broadcast_to(own, (len(some), *own.shape)),
        )
        outer = np.hstack(parts)
        if some[0] == 0 and self._filters:
            outer[0, :width] = b[0] * outer[0, width:size]
            inner[0, :width, :width] *= -1
            inner[0, :width, width:size] = inner[0, width:size, :width] = 0.0
        return _compact(Grams(inner, outer))

    def __call__(self, design: Design, periods: range) -> list[Grams]:
        found, length = [], _stack_length(design)
        for used, alike in itertools.groupby(self._read(design, periods), lambda each: each[0]):
            while batch := list(itertools.islice(alike, length)):
                some, edge = range(batch[0][1], batch[-1][1] + 1), np.array([x[2] for x in batch])
                found.append(self._assemble(design, some, np.frombuffer(used, bool), edge))
        return found


def period_grams(design: Design, filtering: Filtering | None = None) -> Iterable[Grams]:
    """Return the products of every period, in stacks; an earlier pass is used if there was one.

    With `filtering` they are those of ``S z_t - R z_{t-1}``, and in the first period those of
    ``S z`` less those of ``R z``.
    """
    known = design.recall(None if filtering is None else filtering[0])
    if known is None:
        return design.sweep_in_threads(_GramPass(design, filtering))
    return _of_runs(design, filtering, known)


def summed(stacks: Iterable[Grams], starts: np.ndarray, n_periods: int) -> Iterator[Grams]:
    """Yield, in stacks, the sums over the periods from each of `starts` to the next."""
    opens = np.isin(np.arange(n_periods + 1), [*starts, n_periods])
    carried: list[np.ndarray] = []
    stop = 0
    for whole in stacks:
        start, stop = max(stop, starts[0]), stop + len(whole)
        if start >= stop:
            continue
        stack = whole[len(whole) - (stop - start) :]
        if opens[start : stop + 1].all():
            yield stack
            continue
        cuts = np.flatnonzero(np.append([True] * len(carried), opens[start:stop]))
        sums = np.add.reduceat(np.concatenate([*carried, stack.dense()]), cuts)
        carried = [] if opens[stop] else [sums[-1:]]
        if len(sums) > len(carried):
            yield Grams(sums[: len(sums) - len(carried)])
