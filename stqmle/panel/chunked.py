"""A Dask-backed Dataset, which is never whole in memory."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from stqmle.design.terms import Factor
from stqmle.errors import DataError, examples
from stqmle.panel.batches import ChunkedCells, ChunkedRows, PeriodBatches
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.values import (
    FactorValues,
    check_finite,
    count_dropped,
    row_values,
    same_values,
)
from stqmle.panel.in_memory import complete_periods
from stqmle.panel.index.calendars import Timeline, learn_timeline
from stqmle.panel.index.layout import Extent, find_extent, name_cells
from stqmle.panel.index.units import Keys, learn_units
from stqmle.panel.input_checks import code_warnings
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table, may_have_fill_code

_FIRST = np.arange(1)
_REPEATS = 64  # the cells over which a factor of time is repeated, to try it
_LOAD = "or call .load() on the Dataset if it fits in memory."


def _variables(table: RasterTable, codes: Iterable[str]) -> list[Any]:
    names = (name for code in codes for name in Expression(code).mentions())
    return [name for name in dict.fromkeys(names) if name in table.names]


def is_chunked(table: RasterTable, codes: Sequence[str]) -> bool:
    """Whether the formula reads a Dask array that varies over time and space."""
    layers = (table.dataset[name] for name in _variables(table, codes))
    return any(a.chunks and a.ndim > 1 and set(table.time_dims) & set(a.dims) for a in layers)


@dataclass(frozen=True)
class _PeriodSummary:
    """What one period holds. Rows are packed into bits, so that all periods together are small."""

    period: int
    observed: np.ndarray
    known: np.ndarray
    levels: dict[str, tuple[tuple[Any, ...], tuple[Any, ...]]]
    suspect: bool
    n_dropped: Counter[str]


def _evaluate_factors(
    batches: PeriodBatches, table: RasterTable
) -> tuple[dict[str, FactorValues], np.ndarray]:
    found = {code: each.evaluate(table) for code, each in batches.expressions.items()}
    return found, ~np.logical_or.reduce([values.missing for values in found.values()])


def _always_missing(batches: PeriodBatches, tables: dict[int, RasterTable], _: range) -> Any:
    return ~np.logical_or.reduce(
        [_evaluate_factors(batches, table)[1] for table in tables.values()]
    )


def _summarize_periods(
    wanted: np.ndarray, batches: PeriodBatches, tables: dict[int, RasterTable], _: range
) -> list[_PeriodSummary]:
    seen = []
    for t, table in tables.items():
        found, observed = _evaluate_factors(batches, table)
        observed &= wanted
        known, levels, suspect = np.ones(len(table), dtype=bool), {}, False
        for at, (code, values) in enumerate(found.items()):
            expression = batches.expressions[code]
            check_finite(code, values, observed, table)
            known &= values.known if at else True
            if values.levels is not None:
                levels[code] = values.levels, values.levels_in(observed)
            columns = [table.column(name).to_numpy() for name in expression.columns]
            numeric = [column for column in columns if column.dtype.kind in "if"]
            lost = np.logical_or.reduce([np.isnan(column) for column in numeric], initial=False)
            suspect |= any(map(may_have_fill_code, numeric)) or bool((values.missing & ~lost).any())
            if np.any(lost & observed):
                suspect |= any(code_warnings(expression, table, observed))
        bits = np.packbits(observed), np.packbits(known)
        seen.append(_PeriodSummary(t, *bits, levels, suspect, count_dropped(found)))
    return seen


def _learn_factor(
    code: str, batches: PeriodBatches, first: RasterTable, namespace: Any
) -> Expression:
    """Learn a factor's transforms over all batches, and try it on the `first` step's rows.

    Its value in a period must not depend on the other periods.
    """
    expression = Expression(code)
    expression.learn(lambda: filter(None, map(batches.window, batches.ranges())), namespace)
    table, varies = batches.table, _varies(batches.table, code)
    one = table.with_cells(table.cells[:1]) if varies == "time" else first.with_cells(table.cells)
    values = expression.evaluate(one)
    if expression.per_row:
        raise DataError(f"{code} takes rows from outside the Dataset. Add them to it, {_LOAD}")
    expression.detach()
    if varies != "cell":
        sound = _same_when_repeated(expression, table, one, varies)
    elif not (sound := expression.uses_other_rows is False):
        own = PeriodBatches(table.keeping(expression.columns), batches.steps, {code: expression})
        task = partial(_same_period_by_period, values.levels is not None)
        sound = own.reduce(task, overlap=1, combine=operator.and_)
    in_parts = varies != "unit" and len(batches.ranges()) > 1
    if not sound or (in_parts and expression.learns_from_whole_columns):
        raise _other_rows_error(code)
    return expression


def _other_rows_error(code: str) -> DataError:
    return DataError(
        f"{code} depends on other rows, so it cannot be evaluated chunk by chunk. Use center() or "
        f"standardize(), compute it as a variable first, {_LOAD}"
    )


def _same_period_by_period(
    categorical: bool, batches: PeriodBatches, tables: dict[int, RasterTable], _: range
) -> bool:
    """Return whether a factor is the same on the periods of a slab together as on each alone."""
    (expression,), first = batches.expressions.values(), next(iter(tables.values()))
    together = row_values(expression.evaluate(first.with_cells(first.cells), categorical))
    alone = [row_values(expression.evaluate(table, categorical)) for table in tables.values()]
    return len({each.shape for each in alone}) == 1 and same_values(together, np.vstack(alone))


def _same_when_repeated(
    expression: Expression, table: RasterTable, one: RasterTable, varies: str
) -> bool:
    """Settle a factor on `one` row for each unit or period, if the panel would give the same.

    It would for ``year - year.mean()``, but not for a sum or a rank, which count repeated rows.
    """
    if expression.uses_other_rows is False and not expression.learns_from_whole_columns:
        return True
    if varies == "time":
        more, axis = table.with_cells(table.cells[:_REPEATS]), 1
    else:
        more, axis = table.window(table.steps[:2]), 0
    repeated = row_values(expression.evaluate(more))
    alone = row_values(expression.evaluate_for_fit(one)).reshape(len(one.steps), len(one.cells), -1)
    wanted = alone.repeat(len(more) // len(one), axis).reshape(len(more), -1)
    # Periods are surveyed one at a time, each with all its units.
    return same_values(repeated, wanted) and not (varies == "time" and expression.uses_other_rows)


def _varies(table: RasterTable, code: str) -> Literal["unit", "time", "cell"]:
    dims = {dim for name in _variables(table, [code]) for dim in table.dataset[name].dims}
    if not dims & set(table.time_dims):
        return "unit"
    return "cell" if dims & set(table.space_dims) or Expression(code).lagged else "time"


def _ordered_steps(table: RasterTable, keys: Keys) -> tuple[Timeline, np.ndarray]:
    column = table.with_cells(_FIRST).column(keys.time, "time")
    timeline = learn_timeline(column, f"time={keys.time!r}")
    if len(twice := np.flatnonzero(np.bincount(timeline.time) > 1)):
        raise DataError(
            f"time={keys.time!r} has duplicate layers for {examples(timeline.labels[twice])}. Drop "
            "or average them."
        )
    return timeline, np.argsort(timeline.time)


class ChunkedReader:
    """Surveys the periods a slab at a time, and keeps a few bits of each.

    It has the members of `MemoryReader`. Its `table` is the most doubtful period.
    """

    def __init__(self, whole: RasterTable, keys: Keys, codes: Sequence[str], namespace: Any):
        self._whole, self._keys, self._response = whole, keys, codes[0]
        self._timeline, steps = _ordered_steps(whole, keys)
        for code in codes:
            # Name what is missing while all variables are at hand.
            if Expression(code).is_column and not _variables(whole, [code]):
                whole.stored(Expression(code).mentions()[0], "The formula's")
        table = whole.keeping(_variables(whole, codes))
        first = table.window(_FIRST).read()

        def learn(rows: RasterTable, codes: Sequence[str]) -> PeriodBatches:
            batches = PeriodBatches(rows, steps, {})
            return PeriodBatches(
                rows, steps, {c: _learn_factor(c, batches, first, namespace) for c in codes}
            )

        if keys.masks(table):
            never = learn(table, codes[:1]).reduce(_always_missing, combine=np.logical_and)
            table = table.unmasked(never)
        self._batches = learn(table, codes)
        self.expressions = self._batches.expressions
        self._seen = self._batches.reduce(
            partial(_summarize_periods, np.ones(len(table.cells), dtype=bool))
        )
        if not (active := [each for each in self._seen if each.observed.any()]):
            raise DataError(f"No cell has all of {examples(codes)}. Check the variables.")
        # Warnings are given here and not on a worker, from the first period that may deserve one.
        doubtful = next((each for each in active if each.suspect), active[0])
        step = steps[[doubtful.period]]
        rows = table.window(step).read() if step[0] else first.with_cells(table.cells)
        self.table: Table = rows
        self.found, self.observed = _evaluate_factors(self._batches, rows)
        self.n_dropped: Counter[str] = sum((each.n_dropped for each in self._seen), Counter())

    def place(self) -> Extent:
        """Learn the units from one period, and what is observed from the survey."""
        keys, batches = self._keys, self._batches
        first = next(each.period for each in self._seen if each.observed.any())
        self.one_period = self._whole.with_cells(batches.table.cells, batches.steps[[first]])
        units = learn_units(self.one_period, keys, 1)
        if len(units.labels) < len(batches.table.cells):
            raise DataError("Several cells of the Dataset have the same unit. Give each its own.")

        def count(wanted: np.ndarray | None) -> np.ndarray:
            if wanted is not None:  # a level or a period may have been the others' alone
                self._seen = batches.reduce(partial(_summarize_periods, wanted[units.unit]))
            return np.array([np.count_nonzero(np.unpackbits(e.observed)) for e in self._seen])

        order = np.argsort(units.unit)
        ever = np.unpackbits(np.bitwise_or.reduce([each.observed for each in self._seen]))[order]
        self._extent = extent = find_extent(units, self._timeline, keys, ever == 1, count)
        n_periods, n_units = extent.shape
        inside = extent.period >= 0
        self._has_empty = not (ever.all() and inside.all())
        self._kept, self._steps = order[extent.alive], np.full(n_periods, -1)
        self._steps[extent.period[inside]] = batches.steps[inside]
        # The slots of `ChunkedCells`, and where the regressors of a skipped period are known.
        self._varying: dict[str, tuple[Any, ...] | None] = {self._response: None}
        self._by_unit, self._by_period = np.ones(n_units, bool), np.ones(n_periods, bool)
        return extent

    def categories(self, code: str) -> tuple[FactorValues, np.ndarray]:
        """Return each level of any period once, and whether the model observes it."""
        found = [each.levels[code] for each in self._seen if code in each.levels]
        listed, used = {own for own, _ in found}, {level for _, own in found for level in own}
        # Levels that were declared are the same in every period, and keep their order.
        every = listed.pop() if len(listed) == 1 else patsy_compat.sort_levels(set().union(*listed))
        values = FactorValues(np.arange(len(every)), tuple(every), self.found[code].contrast)
        return values, np.array([level in used for level in every])

    def factor(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Store a factor of units or of periods. One of cells is left to `ChunkedCells`."""
        if code == self._response:
            raise DataError(f"The response {code} is also a regressor. Drop it from the right.")
        table, expression, steps = self._batches.table, self.expressions[code], self._steps
        categorical = levels is not None
        if (varies := _varies(table, code)) == "cell":
            self._varying[code], self._by_period[:] = levels, False
            size = self.found[code].size if levels is None else len(levels)
            return Factor("cell", len(self._varying) - 1, size, categorical)
        rows = table.window(_FIRST) if varies == "unit" else table.with_cells(table.cells[:1])
        values = expression.evaluate(rows, categorical)
        values = values if levels is None else values.recode(levels)
        at = self._kept if varies == "unit" else np.where(steps >= 0, steps, steps[0])
        stored, known = values.stored(levels)[at], values.known[at]
        if varies == "unit":
            self._by_unit &= known
        else:
            known &= steps >= 0
            if not known.all():
                every = expression.on_periods(self._extent.layout, rows, values)
                complete_periods(stored, known, every)
            self._by_period &= known
        return Factor(varies, stored, values.size, categorical)

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gaps, and those of them whose regressors are unknown."""
        kept, n = self._kept, len(self._kept)
        present = {int(self._extent.period[each.period]): each for each in self._seen}
        gaps, unknown = [], []
        for t in range(len(self._steps)):
            units, known = np.arange(n), self._by_unit & self._by_period[t]
            if t in present:
                units = np.flatnonzero(np.unpackbits(present[t].observed)[kept] == 0)
                known = np.unpackbits(present[t].known)[kept[units]] == 1
            gaps.append(t * n + units)
            unknown.append(t * n + units[~known])
        return np.concatenate(gaps), np.concatenate(unknown)

    def finish(self) -> tuple[ChunkedCells, np.ndarray, np.ndarray, ChunkedRows, int]:
        """Return the cells, gaps and unknown of `Terms`, the rows, and how many gaps have none."""
        gaps, unknown = self._gaps()
        if self._keys.missing == "raise" and (len(gaps) or self._has_empty):
            where = name_cells(gaps, self._extent.layout) or "whole units or periods"
            raise DataError(f"The data are missing for {where}, and missing='raise'. Use 'drop'.")
        table, steps, varying = self._batches.table, self._steps, self._varying
        for code in varying if len(self._kept) < len(table.cells) else ():
            # The units that the model leaves out will not be read again.
            expression, rows, found = self.expressions[code], self.table, self.found[code]
            assert isinstance(rows, RasterTable)
            fewer = expression.evaluate(rows.with_cells(rows.cells[self._kept]), bool(found.levels))
            if not same_values(row_values(fewer), row_values(found, self._kept)):
                raise _other_rows_error(code)
        table = table.with_cells(table.cells[self._kept]).keeping(_variables(table, varying))
        cells = ChunkedCells(
            PeriodBatches(table, steps, {code: self.expressions[code] for code in varying}),
            levels={code: own for code, own in varying.items() if own is not None},
            widths={code: self.found[code].size for code in varying},
        )
        present = np.flatnonzero(steps >= 0)
        given = ChunkedRows(self._whole.with_cells(table.cells, steps[present]), present)
        return cells, gaps, unknown, given, (len(steps) - len(present)) * len(self._kept)
