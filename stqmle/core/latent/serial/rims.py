"""The rows of a design beside its gaps, which are all of the data that a run of gaps involves.

A row is first *halved*: a one, the time halves, and the columns that vary over cells. Sums of a
unit's rows can be taken in that form, which is narrow. Multiplying by the unit halves comes last.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.core.latent.serial.runs import Runs
from stqmle.design.matrix import Design
from stqmle.linalg.columns import Columns, Sums

_NUMBERS = 1_000_000  # in the rows that are formed at one time


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Return some rows."""
    sparse = None if columns.sparse is None else columns.sparse[rows]
    return Columns(columns.dense.take(rows, axis=0), sparse)


def stacked(blocks: Sequence[Columns]) -> Columns:
    """Put blocks of rows one below another."""
    sparse = [each.sparse for each in blocks if each.sparse is not None]
    dense = np.vstack([each.dense for each in blocks])
    return Columns(dense, sp.csr_array(sp.vstack(sparse, format="csr")) if sparse else None)


def beside(halves: np.ndarray, varying: Columns) -> Columns:
    """Return halved rows, given their two parts."""
    return Columns(np.hstack([halves, varying.dense]), varying.sparse)


@dataclass(frozen=True, eq=False)
class Halves:
    """How halved rows become rows of a basis, without the columns that the design does not use.

    Attributes
    ----------
    times : ndarray
        A one and the time halves in each period, and then a row of zeros for any other.
    dense, sparse : ndarray, csr_array
        The unit halves of the pairs: each dense one once, and a sparse column for each pair.
    dense_pairs, sparse_times : ndarray
        The columns of `dense` and of `times` in each dense pair; that of `times` in a sparse one.
    coefficients : ndarray
        The design's columns are ``whole(...) @ coefficients``.
    """

    times: np.ndarray
    dense: np.ndarray
    sparse: sp.csr_array | None
    dense_pairs: np.ndarray
    sparse_times: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, design: Design) -> Halves:
        """Return those of a design."""
        (unit, time), units, n = design.pairs, design.unit_columns, design.n_pairs
        live = design.coefficients[:n].any(axis=1) & design.time_columns[:, time].any(axis=0)
        used, split = np.unique(time[live]), units.dense.shape[1]
        dense, sparse = (np.flatnonzero(live & each) for each in (unit < split, unit >= split))
        column: np.ndarray = 1 + used.searchsorted(np.asarray(time))
        varying = np.arange(n, len(design.coefficients))
        times = np.column_stack([np.ones(design.n_periods), design.time_columns[:, used]])
        kept, at = np.unique(unit[dense], return_inverse=True)
        return cls(
            np.pad(times, ((0, 1), (0, 0))),
            np.ascontiguousarray(units.dense[:, kept]),
            None
            if units.sparse is None or not len(sparse)
            else units.sparse[:, unit[sparse] - split],
            np.array([at, column[dense]]),
            column[sparse],
            design.coefficients[np.concatenate([dense, varying, sparse])],
        )

    def at(self, periods: np.ndarray) -> np.ndarray:
        """Return rows of `times`; zeros for a period outside the panel."""
        return self.times.take(np.where(periods < 0, len(self.times), periods), 0, mode="clip")

    def whole(self, halved: Columns, units: np.ndarray | None = None) -> Columns:
        """Return rows of the basis, given them halved and their units: by default, all in order."""
        dense = self.dense if units is None else self.dense.take(units, axis=0)
        dense = dense[:, self.dense_pairs[0]] * halved.dense[:, self.dense_pairs[1]]
        if (pairs := self.sparse) is not None:
            pairs = pairs if units is None else pairs[units]
            starts = np.arange(len(dense)) * halved.dense.shape[1]
            at = starts.repeat(np.diff(pairs.indptr)) + self.sparse_times.take(pairs.indices)
            data = pairs.data * halved.dense.take(at)
            pairs = sp.csr_array((data, pairs.indices, pairs.indptr), pairs.shape)
        return Columns.join([dense, halved.dense[:, self.times.shape[1] :]], [halved.sparse, pairs])

    def reduced(self, product: np.ndarray) -> np.ndarray:
        """Return the symmetric part of a product of rows of the basis, for the design's columns."""
        found = self.coefficients.T @ product @ self.coefficients
        return (found + found.T) / 2


def _gather(uneven: bool, with_sums: bool, design: Design, periods: range) -> Sums:
    """Return the cells beside runs with their rows, and the sums that `Rims` keeps."""
    gaps, last, found = design.gaps, design.n_periods - 1, []
    sums: list[Columns] = []
    for t in periods:
        near = np.full(gaps.n_units, uneven)
        near[gaps.units(t - 1)] = near[gaps.units(t + 1)] = True
        near[gaps.units(t)] = False
        if not (with_sums or near.any() or t == 0):
            continue
        varying, units = design.varying(t), np.flatnonzero(near)
        found.append((t * gaps.n_units + units, take(varying, units)))
        if with_sums:
            sums = sums or [varying.scaled(np.zeros(gaps.n_units))] * 2
            sums = [sums[0] + varying, sums[1] + varying if t in (0, last) else sums[1]]
    return Sums((found, *sums))


@dataclass(frozen=True, eq=False)
class Rims:
    """What one pass keeps of a masked design: one whose cell-varying columns are zero in gaps.

    Attributes
    ----------
    runs : Runs
    halves : Halves
    varying : Columns
        The cell-varying columns beside the gaps (on uneven dates, of every observation), and then
        a row of zeros.
    before, after : ndarray
        Each run's rows in `varying`.
    """

    runs: Runs
    halves: Halves
    varying: Columns
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def gather(
        cls, design: Design, times: np.ndarray | None, with_sums: bool
    ) -> tuple[Rims, list[Columns]]:
        """Read a design.

        `with_sums`, also return each unit's halved rows summed over its observed periods, and
        over those of them that are the panel's first or last.
        """
        gaps, runs = design.gaps, Runs.of(design.gaps, times)
        found, *sums = design.sweep(partial(_gather, times is not None, with_sums))
        cells, blocks = np.concatenate([each for each, _ in found]), [each for _, each in found]
        varying = stacked([*blocks, blocks[0].lagged(sp.csr_array((1, len(blocks[0].dense))))])
        halves, rows = Halves.of(design), []
        del found, blocks
        for periods in (runs.before, runs.after):
            at = cells.searchsorted(periods.astype(np.int64) * gaps.n_units + runs.unit)
            rows.append(np.where(periods < 0, len(cells), at).astype(periods.dtype))
        if with_sums:
            lost, table, ends = gaps.incidence(), halves.times[:-1], [0, gaps.n_periods - 1]
            sums = [
                beside(table.sum(axis=0) - lost @ table, sums[0]),
                beside(table[ends].sum(axis=0) - lost[:, ends] @ table[ends], sums[1]),
            ]
        return cls(runs, halves, varying, *rows), sums

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut some rows into portions that may be formed whole."""
        halves = self.halves
        width = halves.times.shape[1] + halves.dense_pairs.shape[1] + self.varying.dense.shape[1]
        width += 0 if halves.sparse is None else halves.sparse.nnz // len(halves.dense)
        size = max(1, _NUMBERS // width)
        return (slice(at, at + size) for at in range(0, count, size))

    def halved(self, periods: np.ndarray, rows: np.ndarray | None = None) -> Columns:
        """Return halved rows, given their periods and rows of `varying`; without those, of gaps."""
        rows = np.full(len(periods), len(self.varying.dense) - 1) if rows is None else rows
        return beside(self.halves.at(periods), take(self.varying, rows))

    def sides(self, run: np.ndarray | slice) -> tuple[Columns, Columns]:
        """Return the halved rows before and after some runs; zeros where there is none."""
        before = self.halved(self.runs.before[run], self.before[run])
        return before, self.halved(self.runs.after[run], self.after[run])
