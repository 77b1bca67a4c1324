"""The columns of the basis that vary over cells, and the changes that a fit makes to them.

A source gives one period's columns, or one combination of them. With many columns the combination
costs far less than the columns do, so each change passes the request down where it can.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import Cells, Gaps
from stqmle.linalg.columns import Columns
from stqmle.linalg.weight_matrix import scale_rows

UnitIndex = np.ndarray | slice
ALL_UNITS = slice(None)
MOST_STORED = 4_000_000
"""The most numbers that a `Stored` source is given."""


def unit_rows(columns: Columns, units: UnitIndex) -> Columns:
    """Return some rows."""
    return columns if units is ALL_UNITS else Columns(*(part[units] for part in columns.parts))


class CellColumns:
    """Columns that are evaluated a period at a time, the response first."""

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the rows of some units in period `t`, which the caller may overwrite."""
        raise NotImplementedError

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``columns @ right``."""
        return self.columns(cells, t).dot(right)

    def masked(self, gaps: Gaps) -> CellColumns:
        """Return the same columns with zeros in the gaps."""
        return Masked(self, gaps)

    def with_fill(self, gaps: Gaps, fill: np.ndarray) -> CellColumns:
        """Append columns that are zero but for a row of `fill` in each gap."""
        return WithFill(self, gaps, fill)

    def less_levels(self, scale: np.ndarray, levels: np.ndarray) -> CellColumns:
        """Subtract ``outer(scale, levels[t])`` from the dense columns of each period t."""
        return LessLevels(self, scale, levels)


@dataclass(frozen=True, eq=False)
class NoColumns(CellColumns):
    """Nothing, for a design that needs no data."""

    n_units: int

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return no columns."""
        return Columns(np.zeros((self.n_units, 0))[units])


@dataclass(frozen=True, eq=False)
class Stored(CellColumns):
    """Dense columns that were evaluated once: `table` is periods x units x columns.

    Changes are made to all periods at once, as a long record of few units is otherwise all Python.
    """

    table: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return a copy of the rows."""
        return Columns(self.table[t][units].copy())

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Combine the stored columns."""
        return self.table[t] @ right

    def masked(self, gaps: Gaps) -> CellColumns:
        """Return a table with zeros in the gaps."""
        return Stored(self.table * gaps.observed_in(range(gaps.n_periods))[..., None])

    def with_fill(self, gaps: Gaps, fill: np.ndarray) -> CellColumns:
        """Return a wider table, if it is small."""
        shape = gaps.n_periods, gaps.n_units, self.table.shape[2] + fill.shape[1]
        if math.prod(shape) > MOST_STORED:
            return super().with_fill(gaps, fill)
        table = np.pad(self.table, ((0, 0), (0, 0), (0, fill.shape[1])))
        table.reshape(-1, shape[2])[gaps.cells, self.table.shape[2] :] = fill
        return Stored(table)

    def less_levels(self, scale: np.ndarray, levels: np.ndarray) -> CellColumns:
        """Return a table without them."""
        return Stored(self.table - scale[:, None] * levels[:, None])


@dataclass(frozen=True, eq=False)
class Cut(CellColumns):
    """The rows `units` of another source."""

    source: CellColumns
    units: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return some of those rows."""
        return self.source.columns(cells, t, self.units[units])


@dataclass(frozen=True, eq=False)
class Scaled(CellColumns):
    """Another source, with each unit's row multiplied by its entry of `scale`."""

    source: CellColumns
    scale: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the scaled rows."""
        return self.source.columns(cells, t, units).scaled(self.scale[units])

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Scale the combination."""
        return scale_rows(self.scale, self.source.dot(cells, t, right))


@dataclass(frozen=True, eq=False)
class Masked(CellColumns):
    """Another source, with zeros in the gaps."""

    source: CellColumns
    gaps: Gaps

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the masked rows."""
        found, seen = self.source.columns(cells, t, units), self.gaps.observed(t)[units]
        return found if seen.all() else found.scaled(seen.astype(float))

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Mask the combination."""
        found = self.source.dot(cells, t, right)
        found[self.gaps.units(t)] = 0.0
        return found


@dataclass(frozen=True, eq=False)
class Shifted(CellColumns):
    """Another source, plus the same `shift` in every period.

    The shift cancels most of a column's digits, so it comes before any combination.
    """

    source: CellColumns
    shift: Columns

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the shifted rows."""
        return self.source.columns(cells, t, units) + unit_rows(self.shift, units)


@dataclass(frozen=True, eq=False)
class LessLevels(CellColumns):
    """Another source, less each unit's `scale` times a row of `levels` for each period."""

    source: CellColumns
    scale: np.ndarray
    levels: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the shifted rows."""
        found = self.source.columns(cells, t, units)
        return Columns(found.dense - np.outer(self.scale[units], self.levels[t]), found.sparse)


@dataclass(frozen=True, eq=False)
class WithFill(CellColumns):
    """Another source, and then columns that are zero but for a row of `fill` in each gap."""

    source: CellColumns
    gaps: Gaps
    fill: np.ndarray | sp.csr_array

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the rows of both."""
        found, rows = self.source.columns(cells, t, units), self.fill[self.gaps.span(t)]
        if self.gaps.n_units <= 1000 and found.sparse is None:  # sparse arrays cost more to set up
            whole = np.zeros((self.gaps.n_units, self.fill.shape[1]))
            whole[self.gaps.units(t)] = rows if isinstance(rows, np.ndarray) else rows.toarray()
            return Columns.join([found.dense, whole[units]], [])
        rows = sp.csr_array(rows)
        starts = rows.indptr[np.append(0, np.cumsum(~self.gaps.observed(t)))]
        filled = sp.csr_array((rows.data, rows.indices, starts), (len(starts) - 1, rows.shape[1]))
        return Columns.join(
            [found.dense], [found.sparse, filled if units is ALL_UNITS else filled[units]]
        )

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Add the combination of the fill to that of the others."""
        split = len(right) - self.fill.shape[1]
        found = self.source.dot(cells, t, right[:split])
        found[self.gaps.units(t)] += self.fill[self.gaps.span(t)] @ right[split:]
        return found
