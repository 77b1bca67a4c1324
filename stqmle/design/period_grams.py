"""Each period's own inner products of a design's columns, plain or filtered.

A period's rows are ``[U V] F``, where F folds in the time halves. With period dummies ``[U V]``
has far fewer columns than the design, so the products have a low rank and are kept in factors.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from stqmle.design.matrix import Design
from stqmle.design.products import BATCH, Run, gram_of, times_before
from stqmle.linalg.columns import Columns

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


def _inner(
    weights: np.ndarray, units: np.ndarray, left: np.ndarray, right: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Return the products of two periods' ``[U V]``, given those of U with either V, and theirs."""
    size = len(weights)

    def weigh(table: np.ndarray, by: np.ndarray = weights) -> np.ndarray:
        return np.einsum("ab,...abij->...ij", by, table[..., :size, :size, :, :])

    corner = np.broadcast_to(weigh(units), (len(own), *units.shape[2:]))
    return np.block([[corner, weigh(right)], [weigh(left, weights.T).swapaxes(1, 2), weigh(own)]])


def _of_run(design: Design, filtering: Filtering | None, run: Run, at: int, stop: int) -> Grams:
    periods = run.periods[at:stop]
    folded = design.on_halves(times_before(design, periods))
    mixed, same = run.mixed[at : stop + 1], run.same[at : stop + 1]
    now = partial(_inner, units=run.units, left=mixed[1:], right=mixed[1:], own=same[1:])
    if filtering is None:
        found = Grams(now(np.ones((1, 1))), folded[1:])
    else:
        _, s, r, multiples = filtering
        a, b = multiples[periods].T[:, :, None, None]
        behind = _inner(np.outer(r, r), run.units, mixed[:-1], mixed[:-1], same[:-1])
        across = _inner(-np.outer(r, s), run.units, mixed[:-1], mixed[1:], run.lag[at:stop])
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


def _batch(design: Design) -> int:
    width = design.units.width + len(design.coefficients) - design.n_pairs
    return max(1, BATCH // (2 * width + design.coefficients.shape[1]) // (2 * width))


def _of_runs(design: Design, filtering: Filtering | None, found: Iterable[Run]) -> Iterator[Grams]:
    length = _batch(design)
    for run in found:
        for at in range(0, len(run.periods), length):
            yield _of_run(design, filtering, run, at, at + length)


class _Pass:
    """Reads the data, and filters V before it squares it: one wide product a period.

    A filtered period is ``[-R U, S U, S V_t - R V_{t-1}]`` times the time halves of both periods.
    """

    def __init__(self, design: Design, filtering: Filtering | None) -> None:
        self._filters, self._units = None, [design.units]
        self._multiples = np.ones((design.n_periods, 2))
        if filtering is not None:
            matrix, s, r, self._multiples = filtering
            identity = sp.eye_array(matrix.shape[0], format="csr")
            self._filters = [sp.csr_array(c[0] * identity + c[1] * matrix) for c in (-r, s)]
            self._units = [design.units.lagged(each) for each in self._filters]
        self._corner = gram_of(self._units)

    def _products(self, varying: Columns) -> np.ndarray:
        return np.vstack([each.cross(varying) for each in (*self._units, varying)])

    def _edge(self, t: int, now: Columns, before: Columns | None) -> np.ndarray:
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

    def _edges(self, design: Design, periods: range) -> Iterator[tuple[bytes, int, np.ndarray]]:
        """Yield the mask of V's columns that each period uses, the period, and its `_edge`."""
        before = design.varying(periods[0] - 1) if periods[0] and self._filters else None
        every = np.ones(len(design.coefficients) - design.n_pairs, dtype=bool)
        for t in periods:
            now, earlier, used = design.varying(t), before, every
            before = now if self._filters else None
            if len(every) > _WIDE:  # a period's gaps are filled from few of many dummies
                live = now.nonzero() | (earlier or now).nonzero()
                if 4 * live.sum() < len(live):
                    now, earlier, used = now.only(live), earlier and earlier.only(live), live
            yield used.tobytes(), t, self._edge(t, now, earlier)

    def _stack(self, design: Design, some: range, used: np.ndarray, edge: np.ndarray) -> Grams:
        size, width = len(self._corner), design.units.width
        inner = np.empty((len(some), edge.shape[1], edge.shape[1]))
        inner[:, :size, :size], inner[:, :, size:] = self._corner, edge
        inner[:, size:, :size] = edge[:, :size].swapaxes(1, 2)
        folded = design.folded(times_before(design, some))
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
        found, length = [], _batch(design)
        for used, alike in itertools.groupby(self._edges(design, periods), lambda each: each[0]):
            while batch := list(itertools.islice(alike, length)):
                some, edge = range(batch[0][1], batch[-1][1] + 1), np.array([x[2] for x in batch])
                found.append(self._stack(design, some, np.frombuffer(used, bool), edge))
        return found


def period_grams(design: Design, filtering: Filtering | None = None) -> Iterable[Grams]:
    """Return the products of every period, in stacks; an earlier pass is used if there was one.

    With `filtering` they are those of ``S z_t - R z_{t-1}``, and in the first period those of
    ``S z`` less those of ``R z``.
    """
    known = design.recall(None if filtering is None else filtering[0])
    if known is None:
        return design.share(_Pass(design, filtering))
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
