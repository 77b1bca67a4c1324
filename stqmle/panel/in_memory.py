"""Data whose rows are all in memory become the factors of a design, each stored compactly.

A *factor* is one piece of code in a formula, such as ``year`` or ``C(region)``, and is known by
that text, its `code`. `MemoryReader` evaluates each factor once on all n rows of its `table`,
places the rows in N units and T periods, and then stores the factors; `reading.from_formula` calls
these steps in order. Cell ``t * N + i`` is unit i in period t. A *gap* is an unobserved cell, which
has either a row with a missing value or no row.

Most factors vary over units alone (elevation) or over periods alone (year). They are stored as N
or T rows instead of NT, which is what makes a large panel fast to fit. That is decided from the
values themselves, and exactly. The response and the other factors each take a *slot*: a T x N array
of level codes or a T x N x q array of numbers. The response's is the first, and is T x N.
`SparseCells` holds the `slots` if some of them are sparse NT x q matrices instead. The design
refers to each by a `Factor`: what it `varies` over, its N or T rows or the number of its slot, its
`size` (q, or the number of levels), and whether it is `categorical`. `_as_stored` converts values
to the two types that a design holds: integer level codes, or rows of q floats.

A factor's row is *known* if it is finite, or a level of the model. Every stored value must be
finite, so the others get a placeholder, which does not affect the fit since they lie in gaps. A gap
with a placeholder among its regressors is listed as *unknown*, and cannot be predicted.

The reader holds:

- `expressions` and `values`: by code, each factor's parsed code and its `FactorValues`. Their
  `data` has n rows of numbers, or of level codes (positions in `levels`) for a categorical factor;
- `_response`, the response's code, and `observed`, the mask of the rows in which neither it nor any
  other factor is missing;
- `_keys`: the user's arguments, such as the columns of time and place, and ``missing=``;
- `_placement`: each row's `unit`, `period` and `cell`; the `gaps`, with the row of each in
  `gap_rows` (-1 for none); and the `extent`, the model's labels and its `shape` (T, N);
- `_inside`: the mask of the rows whose unit and period both stay in the model;
- `_slots`, as stored so far, and `_unknown`, which marks the unknown ones among the gaps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from scipy import sparse

from stqmle.design.terms import ArrayCells, Cells, Factor, Subterm, Terms
from stqmle.errors import DataError
from stqmle.linalg.threads import side_by_side
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.values import FactorValues, count_dropped
from stqmle.panel.index.layout import Extent, Rows, observed_rows, place
from stqmle.panel.index.units import Keys
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import (
    FrameTable,
    Table,
    a_row_of_each,
    nonempty_rows,
    spread_to_all_rows,
)

R = TypeVar("R")
_COMPARED_ROWS = 1 << 17  # compared at one time, so that the first difference ends the search early
_THREADED_ROWS = 1 << 20  # from this many rows on, two threads copy them
_COPIED_ROWS = 1 << 22  # the most rows that are copied at one time to leave out the gaps


@dataclass(frozen=True, eq=False)
class SparseCells(Cells):
    """`Cells` of which some slots are NT x q sparse arrays, made dense a period at a time."""

    slots: tuple[Any, ...]
    in_memory = True

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the (N,) response and each other slot's N rows in period `t`, all dense.

        The fit reads the data a period at a time, so no more of a sparse slot is ever made dense.
        """
        n_units = self.slots[0].shape[1]
        rows = slice(t * n_units, (t + 1) * n_units)
        return [slot[rows].toarray() if sparse.issparse(slot) else slot[t] for slot in self.slots]

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Make one of the fit's passes over the data: return ``task(cells, periods)``.

        Data on disk run a task on each batch of periods. In memory, all T periods are one batch.
        """
        return task(self, range(self.slots[0].shape[0]))


class MemoryReader:
    """Evaluates each factor once, on all rows.

    Its methods are called in this order: `place`, `categories` and `store` for each factor that
    needs them, and `finish`.

    Attributes
    ----------
    expressions : dict
        The factors by their code, the response first.
    table : Table
        The rows on which the input is checked.
    values : dict
        Each factor on those rows.
    observed : ndarray of bool
        Those of them in which no factor is missing.
    n_dropped : dict
        For each factor, how many of all the rows it alone has `FactorValues.dropped`.
    """

    def __init__(
        self,
        whole: Table,
        keys: Keys,
        codes: Sequence[str],
        namespace: Any,
        given: Mapping[str, FactorValues] | None = None,
    ) -> None:
        """Evaluate the factors `codes`, the response first, on the rows of the table `whole`.

        A frame's wholly empty rows are left out first. So are the pixels of a map that never have a
        response (the sea, for land data), unless the user keeps them. `keys` names the columns of
        time and place, `namespace` has the formula's names that are not columns, and `given` are
        factors that come evaluated: the columns of a design matrix.

        Before it is evaluated, a factor must `learn` the means and knots of transforms such as
        ``center()`` and splines. That may take several passes over data that come in parts, so it
        is given a function that lists the parts; here there is only one.
        """
        self._whole = self.table = whole
        self._keys = keys
        self._response = codes[0]
        self._nonempty = None
        given = dict(given or {})
        if isinstance(whole, FrameTable):
            key_columns = [keys.time, keys.unit, *(keys.coords or ())]
            self._nonempty = nonempty_rows(whole.frame, key_columns)
            if self._nonempty is not None:
                self.table = whole.only(self._nonempty)
                rows = np.flatnonzero(self._nonempty)
                given = {code: replace(each, data=each.data[rows]) for code, each in given.items()}
        elif isinstance(whole, RasterTable) and keys.masks(whole):
            # A map, whose pixels without any response are to be left out. `unmasked` is the rest.
            response = Expression(self._response)
            response.learn(lambda: [whole], namespace)
            self.table = whole.unmasked(response.evaluate(whole).missing)
        if not len(self.table):
            raise DataError("The data have no rows.")
        self.expressions = {code: Expression(code) for code in codes}
        self.values: dict[str, FactorValues] = {}
        for code, expression in self.expressions.items():
            expression.learn(lambda: [self.table], namespace)
            self.values[code] = expression.evaluate_for_fit(self.table)
        self.values |= given
        # For a warning: the rows left out because code such as ``x > 0`` was given NaN.
        self.n_dropped = count_dropped(self.values)

    @cached_property
    def observed(self) -> np.ndarray:
        """The (n,) mask of the rows in which no factor is missing: the observations to be fitted.

        It is an error if there are none, or if any row is incomplete and the user passed
        ``missing="raise"``.
        """
        missing = {code: values.missing for code, values in self.values.items()}
        return observed_rows(missing, self.table, self._keys.missing)

    def place(self) -> Extent:
        """Find the cell of every row, store the response, and return the model's units and periods.

        The rows of one unit, and those of one period, are also noted. `store` looks at them first,
        to see cheaply that a factor is not constant within units or within periods.
        """
        for expression in self.expressions.values():
            expression.detach()  # from the user's namespace: the checks that needed it are over
        self._placement = placement = place(self.table, self._keys, self.observed)
        self._inside = placement.cell >= 0
        self._unknown = np.zeros(len(placement.gaps), dtype=bool)  # for each gap
        first_row = self._inside.argmax()
        self._rows_of_one_group = {
            "unit": np.flatnonzero(placement.unit == placement.unit[first_row]),
            "time": np.flatnonzero(placement.period == placement.period[first_row]),
        }
        self._chosen_rows: dict[str, np.ndarray] = {}  # a row of each unit, and of each period
        self._slots: list[Any] = [self._by_cell(self.values[self._response])[..., 0]]
        return placement.extent

    def categories(self, code: str) -> tuple[FactorValues, np.ndarray]:
        """Return a categorical factor on all rows, and the mask of the model's observations.

        The levels that occur under that mask are those that the design will code.
        """
        return self.values[code], self.observed & self._inside

    def store(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Store a factor by unit if its values allow it, or else by period, or else by cell.

        Return the design's `Factor`: what it varies over, and its N or T rows or the number of its
        slot. A sparse matrix always takes a slot. A categorical factor is coded by the model's
        `levels`; for a numeric one they are None. A function of time alone is also evaluated in the
        periods that have no rows. The gaps in which the factor gets a placeholder become unknown.
        """
        values = self.values[code] if levels is None else self.values[code].recode(levels)
        if sparse.issparse(values.data):
            return self._store_sparse(values.data)
        placement = self._placement
        n_units = placement.extent.shape[1]
        categorical = values.levels is not None
        gap_has_row = placement.gap_rows >= 0
        known_in_gap = gap_has_row & values.known[placement.gap_rows]

        by_group = self._by_unit_or_period(values)
        if by_group is None:
            self._unknown |= ~known_in_gap
            self._slots.append(self._by_cell(values))
            return Factor("cell", len(self._slots) - 1, values.size, categorical)

        varies, stored, filled = by_group
        if varies == "time" and code in self.expressions and not filled.all():
            layout = placement.extent.layout
            every_period = self.expressions[code].on_periods(layout, self.table, values)
            complete_periods(stored, filled, every_period)
        _fill_with_mean(stored, filled)
        # A gap takes the value of its unit or period, unless its own row says otherwise, with an
        # infinity or a level that the model lacks.
        group_of_gap = placement.gaps % n_units if varies == "unit" else placement.gaps // n_units
        contradicted = gap_has_row & ~values.missing[placement.gap_rows]
        self._unknown |= ~known_in_gap & (contradicted | ~filled[group_of_gap])
        return Factor(varies, stored, values.size, categorical)

    def _by_unit_or_period(
        self, values: FactorValues
    ) -> tuple[Literal["unit", "time"], np.ndarray, np.ndarray] | None:
        """Return a factor's one value for each unit, or else each period; None if it has more.

        Such a factor need not be stored by cell. Only the known rows inside the model count.

        One kind of factor is `zero_is_free`: the entries of some columns of a sparse design matrix,
        which the design multiplies by dummies that say which column a row uses. It has one number
        for each row, and that is zero just where all those dummies are. Any value would give the
        same product there, so those rows do not count either.

        Returns
        -------
        varies : {"unit", "time"}
        stored : ndarray
            The N or T level codes, or rows of q floats.
        filled : ndarray of bool
            The units or periods that had a row that counts. The others still need a placeholder.
        """
        used = self._inside & values.known
        if values.zero_is_free:
            used &= values.data != 0
        rows = slice(None) if used.all() else np.flatnonzero(used)
        data = values.data[rows]
        n_periods, n_units = self._placement.extent.shape
        groupings: list[tuple[Literal["unit", "time"], np.ndarray, int]] = [
            ("unit", self._placement.unit, n_units),
            ("time", self._placement.period, n_periods),
        ]
        for varies, group, n_groups in groupings:
            # A quick refusal: a factor that varies over cells seldom is constant in even one group.
            one_group = self._rows_of_one_group[varies]
            sample = values.data[one_group[used[one_group]]]
            if (sample != sample[:1]).any():
                continue
            # Any used row gives its group's value. Factors without NaN share one choice of rows.
            if not isinstance(rows, slice):
                chosen = a_row_of_each(group[rows], n_groups)
            elif varies in self._chosen_rows:
                chosen = self._chosen_rows[varies]
            else:
                chosen = self._chosen_rows[varies] = a_row_of_each(group, n_groups)
            filled = chosen >= 0
            entries = np.zeros((n_groups, *data.shape[1:]), dtype=data.dtype)
            entries[filled] = data[chosen[filled]]
            if _all_rows_agree(entries, group[rows], data):
                return varies, _as_stored(values, entries), filled
        return None

    def _by_cell(self, values: FactorValues) -> np.ndarray:
        """Return a factor's rows arranged as a slot: T x N level codes, or T x N x q numbers.

        A cell without a known row gets a placeholder: the first level, or the factor's mean. The
        rows are copied in parts, so that leaving some out takes little extra memory.
        """
        n_periods, n_units = self._placement.extent.shape
        n_cells = n_periods * n_units
        used = self._inside & values.known
        entries = np.zeros((n_cells, *values.data.shape[1:]), dtype=values.data.dtype)
        # The rows are in different cells, so as many rows as there are cells fill them all.
        complete = np.count_nonzero(used) == n_cells
        filled = np.full(n_cells, complete)
        for start in range(0, len(used), _COPIED_ROWS):
            part = slice(start, start + _COPIED_ROWS)
            rows = part if used[part].all() else start + np.flatnonzero(used[part])
            cell = self._placement.cell[rows]
            _scatter(entries, cell, values.data[rows])
            if not complete:
                filled[cell] = True
        stored = _as_stored(values, entries)
        _fill_with_mean(stored, filled)  # numbers only; level codes stay 0, the first level
        return stored.reshape(n_periods, n_units, *stored.shape[1:])

    def _store_sparse(self, matrix: sparse.sparray) -> Factor:
        """Store n x q numeric columns that are mostly zero as a sparse NT x q slot, in cell order.

        Return the design's `Factor`, which points to that slot. Entries that are not finite become
        zeros, as placeholders. A gap is unknown if its row has such an entry, or if it has no row.
        """
        placement, entries = self._placement, matrix.tocoo()
        finite = np.isfinite(entries.data)
        kept = finite & self._inside[entries.row]
        positions = (placement.cell[entries.row[kept]], entries.col[kept])
        shape = (math.prod(placement.extent.shape), matrix.shape[1])
        self._slots.append(sparse.csr_array((entries.data[kept], positions), shape))
        bad_rows = np.append(entries.row[~finite], -1)  # with -1, which stands for no row
        self._unknown |= np.isin(placement.gap_rows, bad_rows)
        return Factor("cell", len(self._slots) - 1, size=matrix.shape[1], categorical=False)

    def finish(
        self, subterms: tuple[Subterm, ...], names: tuple[str, ...]
    ) -> tuple[Terms, Rows, int]:
        """Return the finished design, the user's rows with their cells, and a count of gaps.

        `subterms` are the runs of design columns, made of the stored factors, and `names` name the
        columns. The rows let results be given in the user's own order. A frame keeps all of them,
        with the cell -1 for those that left the model, and a raster only those inside it. The count
        is of the gaps that have no row at all.
        """
        placement, slots = self._placement, tuple(self._slots)
        n_periods, n_units = placement.extent.shape
        terms = Terms(
            n_units=n_units,
            n_periods=n_periods,
            subterms=subterms,
            names=names,
            cells=SparseCells(slots) if any(map(sparse.issparse, slots)) else ArrayCells(slots),
            gaps=placement.gaps,
            unknown=placement.gaps[self._unknown],
            times=placement.extent.layout.times,
        )
        if not isinstance(self.table, RasterTable):
            # `_whole` is the frame as given, and `_nonempty` marks the rows of it that were read.
            rows = Rows(self._whole, spread_to_all_rows(placement.cell, self._nonempty))
        elif self._inside.all():
            rows = Rows(self.table, placement.cell)
        else:
            rows = Rows(self.table.around(self._inside), placement.cell[self._inside])
        return terms, rows, int((placement.gap_rows < 0).sum())


def _scatter(target: np.ndarray, cell: np.ndarray, data: np.ndarray) -> None:
    """Set ``target[cell] = data``, which puts each row in its own cell.

    Many rows are shared between two threads, which fill fresh memory faster than one.
    """

    def put(rows: slice) -> None:
        """Copy one thread's share of the rows into their cells."""
        target[cell[rows]] = data[rows]

    if len(cell) < _THREADED_ROWS:
        put(slice(None))
    else:
        middle = len(cell) // 2
        side_by_side(put, [slice(middle), slice(middle, None)])


def _all_rows_agree(entries: np.ndarray, group: np.ndarray, data: np.ndarray) -> bool:
    """Return whether ``entries[group]`` equals `data`, where `group` is each row's unit or period.

    If so, the factor can be stored as those `entries`, one for each unit or period.
    """
    for start in range(0, len(group), _COMPARED_ROWS):
        rows = slice(start, start + _COMPARED_ROWS)
        if not np.array_equal(entries.take(group[rows], axis=0), data[rows]):
            return False
    return True


def _as_stored(values: FactorValues, entries: np.ndarray) -> np.ndarray:
    """Return some `entries` of ``values.data`` as a design stores them: level codes, or floats.

    The floats are entries x q. A spline's entries are positions in `values.basis`, the matrix of
    its distinct rows. They are expanded only here, when as few as N or T may be left.
    """
    if values.levels is not None:
        return entries.astype(np.intp, copy=False)
    return FactorValues(entries, basis=values.basis).numbers()


def complete_periods(
    stored: np.ndarray, filled: np.ndarray, every_period: FactorValues | None
) -> None:
    """Give a factor of time its values in the periods that have no rows, so they can be predicted.

    `stored` holds the factor's T rows, of which `filled` marks those that came from the data. Both
    are updated in place from `every_period`, the factor evaluated on the labels of all T periods,
    but only if that reproduces the filled rows. Code such as ``year.rank()`` does not.
    """
    if every_period is None or not every_period.known[filled].all():
        return
    evaluated = _as_stored(every_period, every_period.data)
    if np.allclose(evaluated[filled], stored[filled], rtol=1e-12, atol=0):
        new = every_period.known & ~filled
        stored[new] = evaluated[new]
        filled |= new


def _fill_with_mean(stored: np.ndarray, has_data: np.ndarray) -> None:
    """Give placeholders, in place, to the rows of a numeric factor that hold no data.

    `stored` has q numbers for each unit, period or cell (N, T or NT rows), and the mask `has_data`
    marks the rows that hold data. The others get the mean of those. The likelihood cancels these
    placeholders out again, and typical values, unlike zeros, cost it no precision in doing so. A
    vector of level codes is left as it is.
    """
    if stored.dtype.kind == "f" and has_data.any() and not has_data.all():
        stored[~has_data] = stored.mean(axis=0, where=has_data[:, None])
