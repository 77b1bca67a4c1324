"""The columns V of a design's basis that vary over cells, and the changes a fit makes to them.

A panel has N units and T periods. A cell is a unit in a period. V (not the paper's innovations)
holds the response first, and then whatever of the regressors is not a column over units times a
column over periods. It may be too large for memory, so it is evaluated from the data (`Cells`) one
period at a time: V_t is its N rows in period t, as `Columns` (a `dense` part and a `sparse` one).

A gap is an unobserved cell, where the data hold a placeholder. `Gaps` lists them in order, by their
numbers ``t * N + i`` (its `cells`). Those of period t are at ``span(t)`` in the list, and belong
to ``units(t)``; ``observed(t)`` is a mask of the other units.

A `CellColumns` is a *recipe* for V_t. It gives V_t itself (`columns`), for all units or for some,
or the product ``V_t @ right`` (`dot`), which is all that a residual needs. With many columns the
product costs far less than V_t does, so each recipe passes that request down where it can. The
first recipe is a `FactorBasis` (see `stqmle.design.basis`), or for a small panel `Stored`, a
T x N x columns `table` of all periods. A fit then wraps it, as the `source` of another:

- `Cut` keeps the rows of some `units`, for standard errors that work on part of the map at a time.
- `Adjusted` applies a function, `adjust`, to each V_t. It scales each unit's rows, to give the
  units one variance; that and zeroing the gaps `acts_on_rows`, as each multiplies a row by a
  number. Or it subtracts unit means or time effects. The likelihood ignores the gaps and such
  effects anyway, but left in they would cost its inner products their digits.
- `WithFill` appends columns F_t that are zero but in the gaps. Its `fill` has a row for each gap.
  A design is its basis times a matrix of coefficients, so it can subtract estimated gap values by
  giving these columns negative coefficients.

Recipes hold no reference to the data, and pickle, so that they can be sent to Dask's workers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from stqmle.design.terms import Cells, Gaps
from stqmle.linalg.columns import Columns, diagonal

UnitIndex = np.ndarray | slice
"""The units whose rows are wanted: an array of their positions, or `ALL_UNITS`."""

ALL_UNITS = slice(None)

MOST_STORED = 4_000_000
"""The most numbers in the table of a `Stored`."""

_DENSE_FILL_UNITS = 1000  # up to this N, setting up a sparse array costs more than it saves


def unit_rows(columns: Columns, units: UnitIndex) -> Columns:
    """Return some units' rows of a matrix with N rows, to match the rows taken from V_t.

    For `ALL_UNITS` it is the matrix itself, and nothing is copied.
    """
    return columns if units is ALL_UNITS else Columns(*(part[units] for part in columns.parts))


class CellColumns:
    """A recipe for the cell-varying columns V, the response first. Subclasses define `columns`."""

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return V_t for some units, in new arrays that the caller may overwrite."""
        raise NotImplementedError

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``V_t @ right`` in a new array. Subclasses avoid forming V_t where they can."""
        return self.columns(cells, t).dot(right)

    def scaled(self, scale: np.ndarray) -> CellColumns:
        """Return the recipe for V with each unit's rows multiplied by its entry of `scale`."""
        return Adjusted(self, partial(_scale_units, scale), acts_on_rows=True)

    def masked(self, gaps: Gaps) -> CellColumns:
        """Return the recipe for V with zeros in the gaps, in place of their placeholders."""
        return Adjusted(self, partial(_zero_gaps, gaps), acts_on_rows=True)

    def shifted(self, shift: Columns) -> CellColumns:
        """Return the recipe for ``V_t + shift``, with the same N rows added in every period.

        With minus the units' means as `shift`, that demeans V for fixed unit effects.
        """
        return Adjusted(self, partial(_add_shift, shift))

    def less_levels(self, scale: np.ndarray, levels: np.ndarray) -> CellColumns:
        """Return the recipe with time effects, ``outer(scale, levels[t])``, taken from V_t.

        `levels` is T x dense columns: each period's least squares effect in each. `scale` is the
        (N,) factor that each unit's rows have been multiplied by. The sparse columns are left as
        they are, since they would become dense; their inner products are corrected instead.
        """
        return Adjusted(self, partial(_subtract_levels, scale, levels))

    def with_fill(self, gaps: Gaps, fill: np.ndarray) -> CellColumns:
        """Return the recipe for ``[V_t F_t]``, where F_t is `fill` in the gaps and else zero.

        `fill` holds estimated gap values, a row for each gap. A combination of these columns with
        -1 on F_t then has those values subtracted in the gaps, without a copy of the data.
        """
        return WithFill(self, gaps, fill)


@dataclass(frozen=True, eq=False)
class Stored(CellColumns):
    """Dense columns that were evaluated once: `table` is T x N x columns.

    Changes are made to all periods at once, as a long record of few units is otherwise all Python.
    """

    table: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return V_t for some units, copied from the table since the caller may overwrite it."""
        return Columns(self.table[t][units].copy())

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``V_t @ right`` straight from the table, without a copy of V_t."""
        return self.table[t] @ right

    def masked(self, gaps: Gaps) -> CellColumns:
        """Return a new table with zeros in the gaps, in place of their placeholders."""
        return Stored(self.table * gaps.observed_in(range(gaps.n_periods))[..., None])

    def less_levels(self, scale: np.ndarray, levels: np.ndarray) -> CellColumns:
        """Return a new table without time effects: ``V_t - outer(scale, levels[t])`` for all t.

        `levels` is the T x columns effects, and `scale` what each unit's rows were multiplied by.
        """
        return Stored(self.table - scale[:, None] * levels[:, None])

    def with_fill(self, gaps: Gaps, fill: np.ndarray) -> CellColumns:
        """Return a table of ``[V_t F_t]``, where F_t is `fill` in the gaps and else zero.

        A design subtracts estimated gap values through those columns. If the table would be too
        large, return a recipe that forms them a period at a time.
        """
        old_width = self.table.shape[2]
        shape = gaps.n_periods, gaps.n_units, old_width + fill.shape[1]
        if math.prod(shape) > MOST_STORED:
            return super().with_fill(gaps, fill)
        table = np.pad(self.table, ((0, 0), (0, 0), (0, fill.shape[1])))
        table.reshape(-1, shape[2])[gaps.cells, old_width:] = fill
        return Stored(table)


@dataclass(frozen=True, eq=False)
class Cut(CellColumns):
    """The rows `units` of another recipe."""

    source: CellColumns
    units: np.ndarray

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return V_t for the kept units, or for those of them at the positions `units`.

        The source is asked for those rows only, so the others are never computed.
        """
        return self.source.columns(cells, t, self.units[units])


@dataclass(frozen=True, eq=False)
class Adjusted(CellColumns):
    """Another recipe, with ``adjust(V_t, t, units)`` in place of each V_t.

    It `acts_on_rows` if it only multiplies each row by a number, and so commutes with `dot`.
    """

    source: CellColumns
    adjust: Callable[[Columns, int, UnitIndex], Columns]
    acts_on_rows: bool = False

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return the source's V_t for some units, after the adjustment."""
        return self.adjust(self.source.columns(cells, t, units), t, units)

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return the adjusted V_t times `right`.

        An adjustment that `acts_on_rows` is applied to the product, which is cheaper. Any other
        subtracts something, and is applied to V_t first: it cancels a column's leading digits, and
        the product would already have rounded away those that remain.
        """
        if not self.acts_on_rows:
            return super().dot(cells, t, right)
        product = self.source.dot(cells, t, right)
        return self.adjust(Columns(product), t, ALL_UNITS).dense


def _scale_units(scale: np.ndarray, rows: Columns, t: int, units: UnitIndex) -> Columns:
    """Return the `rows` of some units in V_t, each times its unit's entry of the (N,) `scale`.

    It is the `adjust` function that gives the units one variance.
    """
    return rows.scaled(scale[units])


def _zero_gaps(gaps: Gaps, rows: Columns, t: int, units: UnitIndex) -> Columns:
    """Return the `rows` of some units in V_t with zeros in the gaps; `rows` is overwritten.

    It is the `adjust` function that keeps the placeholders out of sums and inner products.
    """
    observed = gaps.observed(t)[units]
    if observed.all():
        return rows
    rows.dense[~observed] = 0.0
    if rows.sparse is None:
        return rows
    return Columns(rows.dense, diagonal(observed.astype(float)) @ rows.sparse)


def _add_shift(shift: Columns, rows: Columns, t: int, units: UnitIndex) -> Columns:
    """Return the `rows` of some units in V_t, plus each unit's row of `shift`.

    It is the `adjust` function that demeans V, for which `shift` is minus the units' means. That is
    the same in every period, so `t` is not used.
    """
    return rows + unit_rows(shift, units)


def _subtract_levels(
    scale: np.ndarray, levels: np.ndarray, rows: Columns, t: int, units: UnitIndex
) -> Columns:
    """Adjust the `rows` of some units in V_t: take period t's time effects from the dense part.

    Unit i loses ``scale[i] * levels[t]``, as its data have been multiplied by ``scale[i]``.
    """
    return Columns(rows.dense - np.outer(scale[units], levels[t]), rows.sparse)


@dataclass(frozen=True, eq=False)
class WithFill(CellColumns):
    """Another recipe, and then columns that are zero but for a row of `fill` in each gap."""

    source: CellColumns
    gaps: Gaps
    fill: np.ndarray | sp.csr_array

    def columns(self, cells: Cells, t: int, units: UnitIndex = ALL_UNITS) -> Columns:
        """Return ``[V_t F_t]`` for some units: F_t has `fill` in period t's gaps, else zeros.

        F_t is sparse, except beside a small dense V_t.
        """
        gaps, n_filled = self.gaps, self.fill.shape[1]
        varying = self.source.columns(cells, t, units)
        at_gaps = self.fill[gaps.span(t)]
        if gaps.n_units <= _DENSE_FILL_UNITS and varying.sparse is None:
            dense = np.zeros((gaps.n_units, n_filled))
            dense[gaps.units(t)] = at_gaps if isinstance(at_gaps, np.ndarray) else at_gaps.toarray()
            return Columns.join([varying.dense, dense[units]], [])
        # F_t has the entries of `at_gaps`, with an empty row put in for each observed unit.
        at_gaps = sp.csr_array(at_gaps)
        gaps_before_unit = np.append(0, np.cumsum(~gaps.observed(t)))
        row_starts = at_gaps.indptr[gaps_before_unit]
        sparse = sp.csr_array((at_gaps.data, at_gaps.indices, row_starts), (gaps.n_units, n_filled))
        if units is not ALL_UNITS:
            sparse = sparse[units]
        return Columns.join([varying.dense], [varying.sparse, sparse])

    def dot(self, cells: Cells, t: int, right: np.ndarray) -> np.ndarray:
        """Return ``[V_t F_t] @ right``. F_t is `fill` in the gaps, so only their rows change."""
        split = len(right) - self.fill.shape[1]
        product = self.source.dot(cells, t, right[:split])
        product[self.gaps.units(t)] += self.fill[self.gaps.span(t)] @ right[split:]
        return product
