"""Products of a design with itself, in a period and with the period before, in one pass.

In every period the basis B is made of the same unit halves U and that period's cell-varying
columns V. So the pass forms only the small products of V with U, with itself and with the V before
it. The time halves come in afterwards, for many periods at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from stqmle.design.matrix import Design
from stqmle.linalg.columns import Columns, Sums, cross

FIRST, MIDDLE, LAST, LAG = range(4)
BATCH = 500_000  # the numbers in an array that holds several periods
_KEPT = 10_000_000  # the most numbers that a pass leaves behind for later ones


def role(t: int, n_periods: int) -> int:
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


def _table(left: list[Any], right: list[Any]) -> np.ndarray:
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
    return _table(parts, parts)


def _by_lags(tables: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return tables[..., rows[:, None, :, None], columns[None, :, None, :]]


@dataclass(frozen=True, eq=False)
class Run:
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


def runs(design: Design, matrix: sp.csr_array | None, periods: range) -> Iterator[Run]:
    """Yield the products over `periods`; if `matrix` is None, only those within a period."""
    lags = _Lags(matrix)
    units = lags.parts(design.units)
    u = lags.order(units)
    unit_products = _by_lags(_table(units, units), u, u)
    width = len(design.coefficients) - design.n_pairs
    length = max(1, BATCH // (4 * max(width, 1) * len(design.coefficients) + 1))
    before, last = (
        None,
        (np.zeros((u.size, lags.count * width)), np.zeros([lags.count * width] * 2)),
    )
    if periods[0] and matrix is not None:
        before = lags.parts(design.varying(periods[0] - 1))
        last = _table(units, before), _table(before, before)
    for start in range(0, len(periods), length):
        some, within, lag = periods[start : start + length], [last], []
        for t in some:
            now = lags.parts(design.varying(t))
            within.append(last := (_table(units, now), _table(now, now)))
            lag.append(np.zeros_like(last[1]) if before is None else _table(before, now))
            before = None if matrix is None else now
        v, (mixed, same) = lags.order(now), map(np.array, zip(*within, strict=True))
        tables = _by_lags(mixed, u, v), _by_lags(same, v, v), _by_lags(np.array(lag), v, v)
        yield Run(some, unit_products, *tables)


def times_before(design: Design, periods: range) -> np.ndarray:
    """Return the time halves of the period before `periods` (zero if none), and then of each."""
    times = design.times[max(periods[0] - 1, 0) : periods.stop]
    return times if periods[0] else np.vstack([np.zeros_like(times[:1]), times])


def _roles(n_periods: int) -> np.ndarray:
    return np.array([role(t, n_periods) for t in range(n_periods)])


def _totals(matrix: sp.csr_array | None, keep: bool, design: Design, periods: range) -> Sums:
    """Sum by role the pairs' products with V, the reverse and V's own; list what is to be kept."""
    roles, (unit, time) = _roles(design.n_periods), design.pairs
    totals: list[np.ndarray] = []
    kept, over_periods = [], partial(np.einsum, "tp,tabpj->abpj")
    for run in runs(design, matrix, periods):
        times, mixed = times_before(design, run.periods)[:, time], run.mixed[:, :, :, unit]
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


class Totals:
    """The products of the basis B with itself, summed over the periods of each role.

    With W, this pass leaves each period's products in ``design.passes`` if they are small.
    """

    def __init__(self, design: Design, matrix: sp.csr_array | None) -> None:
        width = len(design.coefficients) - design.n_pairs
        size = 4 * design.n_periods * width * (design.units.width + 2 * width)
        keep = matrix is not None and size < _KEPT
        self._mixed, self._own, kept, (self._units,) = design.share(partial(_totals, matrix, keep))
        self._design = design
        if keep:
            design.remember(matrix, kept)

    def _time_products(self, kind: int) -> np.ndarray:
        times = self._design.times
        left = right = times[_roles(len(times)) == kind]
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


def for_columns(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the symmetric part of ``C' matrix C``, skipping the zeros of period dummies."""
    used = np.flatnonzero(matrix.any(axis=1))
    rows: Any = matrix[used]
    rows = sp.csr_array(rows) if 50 * np.count_nonzero(rows) < rows.size else rows
    reduced = coefficients[used].T @ (rows @ coefficients)
    return (reduced + reduced.T) / 2


def basis_gram(design: Design) -> np.ndarray:
    """Return ``B'B`` over all cells, gaps included."""
    totals, one = Totals(design, None), np.ones((1, 1, 1))
    first, middle, last = (next(totals.matrices(kind, one)) for kind in (FIRST, MIDDLE, LAST))
    return first + middle + last
