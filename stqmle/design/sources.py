"""The columns of the basis that vary over cells, and the changes that a fit makes to them.

A source gives one period's columns, or one combination of them. With many columns the combination
costs far less than the columns do, so each change passes the request down where it can.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stqmle.design.gaps import Gaps
from stqmle.design.terms import Cells
from stqmle.linalg.columns import Columns, diagonal
from stqmle.linalg.space import scale_rows

Units = np.ndarray | slice
EVERY = slice(None)


def of_units(columns: Columns, units: Units) -> Columns:
    """Return some rows."""
    return columns if units is EVERY else Columns(*(part[units] for part in columns.parts))


class Source:
    """Columns that are evaluated a period at a time, the response first."""

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return the rows of some units in period `t`, which the caller may overwrite."""
        raise NotImplementedError

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``columns @ right``."""
        return self.columns(cells, t).dot(right)


@dataclass(frozen=True, eq=False)
class NoColumns(Source):
    """Nothing, for a design that needs no data."""

    n_units: int

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return no columns."""
        return Columns(np.zeros((self.n_units, 0))[units])


@dataclass(frozen=True, eq=False)
class Stored(Source):
    """Dense columns that were evaluated once: `table` is periods x units x columns."""

    table: np.ndarray

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return a copy of the rows."""
        return Columns(self.table[t][units].copy())

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Combine the stored columns."""
        return self.table[t] @ right


@dataclass(frozen=True, eq=False)
class Cut(Source):
    """The rows `units` of another source."""

    source: Source
    units: np.ndarray

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return some of those rows."""
        return self.source.columns(cells, t, self.units[units])


@dataclass(frozen=True, eq=False)
class Scaled(Source):
    """Another source, with each unit's row multiplied by its entry of `scale`."""

    source: Source
    scale: np.ndarray

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return the scaled rows."""
        return self.source.columns(cells, t, units).scaled(self.scale[units])

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Scale the combination."""
        return scale_rows(self.scale, self.source.dot(cells, t, right))


@dataclass(frozen=True, eq=False)
class Masked(Source):
    """Another source, with zeros in the gaps."""

    source: Source
    gaps: Gaps

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return the masked rows."""
        found, seen = self.source.columns(cells, t, units), self.gaps.observed(t)[units]
        return found if seen.all() else found.scaled(seen.astype(float))

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Mask the combination."""
        found = self.source.dot(cells, t, right)
        found[self.gaps.units(t)] = 0.0
        return found


@dataclass(frozen=True, eq=False)
class Shifted(Source):
    """Another source, plus the same `shift` in every period.

    The shift cancels most of a column's digits, so it comes before any combination.
    """

    source: Source
    shift: Columns

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return the shifted rows."""
        return self.source.columns(cells, t, units) + of_units(self.shift, units)


@dataclass(frozen=True, eq=False)
class WithFill(Source):
    """Another source, and then columns that are zero but for a row of `fill` in each gap."""

    source: Source
    gaps: Gaps
    fill: np.ndarray

    def columns(self, cells: Cells, t: int, units: Units = EVERY) -> Columns:
        """Return the rows of both."""
        found = self.source.columns(cells, t, units)
        if self.gaps.n_units <= 1000 and found.sparse is None:  # sparse arrays cost more to set up
            whole = np.zeros((self.gaps.n_units, self.fill.shape[1]))
            whole[self.gaps.units(t)] = self.fill[self.gaps.span(t)]
            return Columns.join([found.dense, whole[units]], [])
        place = diagonal(np.ones(self.gaps.n_units))[self.gaps.units(t)].T
        place = place if units is EVERY else sp.csr_array(place)[units]
        filled = sp.csr_array(place @ sp.csr_array(self.fill[self.gaps.span(t)]))
        return Columns.join([found.dense], [found.sparse, filled])

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Add the combination of the fill to that of the others."""
        split = len(right) - self.fill.shape[1]
        found = self.source.dot(cells, t, right[:split])
        found[self.gaps.units(t)] += self.fill[self.gaps.span(t)] @ right[split:]
        return found
