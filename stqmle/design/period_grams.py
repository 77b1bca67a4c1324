"""Each period's own inner products of a design's columns, plain or filtered.

A period's rows are ``[U V] F``, where F folds in the time halves. With period dummies ``[U V]``
has far fewer columns than the design, so the products have a low rank and are kept in factors.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from stqmle.design.matrix import Design
from stqmle.design.products import BATCH, Run, runs, times_before

Filtering = tuple[sp.csr_array, np.ndarray, np.ndarray]
"""W, and the coefficients of S and of R on (I, W)."""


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
        _, s, r = filtering
        behind = _inner(np.outer(r, r), run.units, mixed[:-1], mixed[:-1], same[:-1])
        across = _inner(-np.outer(r, s), run.units, mixed[:-1], mixed[1:], run.lag[at:stop])
        ahead = now(np.outer(s, s))
        if periods[0] == 0:
            ahead[0] = now(np.outer(s, s) - np.outer(r, r))[0]
            behind[0] = across[0] = 0.0
        inner = np.block([[behind, across], [across.swapaxes(1, 2), ahead]])
        found = Grams(inner, np.hstack([folded[:-1], folded[1:]]))
    return found if 2 * found.inner.shape[1] < folded.shape[2] else Grams(found.dense())


def _of_runs(design: Design, filtering: Filtering | None, found: Iterable[Run]) -> Iterator[Grams]:
    width = design.units.width + len(design.coefficients) - design.n_pairs
    length = max(1, BATCH // (2 * width + design.coefficients.shape[1]) // (2 * width))
    for run in found:
        for at in range(0, len(run.periods), length):
            yield _of_run(design, filtering, run, at, at + length)


def _in_a_pass(filtering: Filtering | None, design: Design, periods: range) -> list[Grams]:
    matrix = None if filtering is None else filtering[0]
    return list(_of_runs(design, filtering, runs(design, matrix, periods)))


def period_grams(design: Design, filtering: Filtering | None = None) -> Iterable[Grams]:
    """Return the products of every period, in stacks; an earlier pass is used if there was one.

    With `filtering` they are those of ``S z_t - R z_{t-1}``, and in the first period those of
    ``S z`` less those of ``R z``.
    """
    known = design.recall(None if filtering is None else filtering[0])
    if known is None:
        return design.sweep(partial(_in_a_pass, filtering))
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
