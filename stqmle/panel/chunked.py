"""A formula and a Dask-backed Dataset become a `Panel`, without the panel ever being in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stqmle.errors import DataError, examples
from stqmle.panel.calendars import Timeline, learn_timeline
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.screening import check_response, check_values, observed_levels
from stqmle.panel.formula.values import Values
from stqmle.panel.index.placement import Keys, check_gap_count, make_layout, name_cells
from stqmle.panel.index.units import learn_units
from stqmle.panel.layout import Layout
from stqmle.panel.rasters import RasterTable
from stqmle.panel.record import Panel
from stqmle.panel.slabs import ChunkedCells, ChunkedRows, Slabs
from stqmle.panel.sources.cleaning import may_have_fill_code
from stqmle.panel.spec import FormulaSpec, check_finite
from stqmle.panel.terms import Factor, Subterm, Terms

_FIRST = np.arange(1)
_LOAD = "or call .load() on the Dataset if it fits in memory."


def _variables(table: RasterTable, codes: Iterable[str]) -> list[Any]:
    names = (name for code in codes for name in Expression(code).mentions())
    return [name for name in dict.fromkeys(names) if name in table.names]


def is_chunked(table: RasterTable, codes: Sequence[str]) -> bool:
    """Whether the formula reads a Dask array that varies over time and space."""
    layers = (table.dataset[name] for name in _variables(table, codes))
    return any(a.chunks and a.ndim > 1 and set(table.time_dims) & set(a.dims) for a in layers)


@dataclass(frozen=True)
class _Seen:
    """What one period holds. Rows are packed into bits, so that all periods together are small."""

    period: int
    observed: np.ndarray
    known: np.ndarray
    levels: dict[str, tuple[tuple[Any, ...], tuple[Any, ...]]]
    suspect: bool


def _evaluated(slabs: Slabs, table: RasterTable) -> tuple[dict[str, Values], np.ndarray]:
    found = {code: each.evaluate(table) for code, each in slabs.expressions.items()}
    return found, ~np.logical_or.reduce([values.missing for values in found.values()])


def _always_missing(slabs: Slabs, tables: dict[int, RasterTable], _: range) -> np.ndarray:
    missing = np.ones(len(slabs.table.cells), dtype=bool)
    for table in tables.values():
        missing &= ~_evaluated(slabs, table)[1]
    return missing


def _survey(slabs: Slabs, tables: dict[int, RasterTable], _: range) -> list[_Seen]:
    seen = []
    for t, table in tables.items():
        found, observed = _evaluated(slabs, table)
        known, levels, suspect = np.ones(len(table), dtype=bool), {}, False
        for at, (code, values) in enumerate(found.items()):
            expression = slabs.expressions[code]
            check_finite(code, values, observed, table)
            known &= values.known if at else True
            if values.levels is not None:
                levels[code] = values.levels, values.levels_in(observed)
            columns = [table.column(name).to_numpy() for name in expression.columns]
            numeric = [column for column in columns if column.dtype.kind in "if"]
            lost = np.logical_or.reduce([np.isnan(column) for column in numeric], initial=False)
            suspect |= any(map(may_have_fill_code, numeric)) or bool((values.missing & ~lost).any())
        seen.append(_Seen(t, np.packbits(observed), np.packbits(known), levels, suspect))
    return seen


def _learned(code: str, slabs: Slabs, namespace: Any) -> Expression:
    """Learn a factor's transforms over all slabs, and make sure that it works row by row."""

    def windows() -> Iterator[RasterTable]:
        return (window for each in slabs.ranges() if (window := slabs.window(each)) is not None)

    expression = Expression(code)
    expression.learn(windows, namespace)
    if _varies(slabs.table, code) == "time":
        expression.evaluate(slabs.table.with_cells(slabs.table.cells[:1]))
    else:
        steps = slabs.steps[slabs.steps >= 0]
        ends = slabs.table.window(np.unique(steps[[0, -1]]))
        together = expression.evaluate(ends)
        if not expression.is_column:
            alone = expression.evaluate(ends.with_cells(ends.cells, _FIRST))
            if not _agree(together, alone):
                raise DataError(
                    f"{code} depends on other periods' rows, so it cannot be evaluated chunk by "
                    f"chunk. Use center() or standardize(), compute it as a variable first, {_LOAD}"
                )
    if expression.reads_outside_rows:
        raise DataError(f"{code} takes rows from outside the Dataset. Add them to it, {_LOAD}")
    expression.detach()
    return expression


def _agree(together: Values, alone: Values) -> bool:
    """Whether the first rows of a factor are what they are when evaluated without the rest."""
    first = slice(len(alone.data))
    if together.levels is not None:
        return np.array_equal(together.data[first], alone.recode(together.levels).data)
    return np.allclose(together.numbers(first), alone.numbers(), 1e-12, 0, equal_nan=True)


def _varies(table: RasterTable, code: str) -> Literal["unit", "time", "cell"]:
    dims = {dim for name in _variables(table, [code]) for dim in table.dataset[name].dims}
    if not dims & set(table.time_dims):
        return "unit"
    return "cell" if dims & set(table.space_dims) else "time"


def _steps(table: RasterTable, keys: Keys) -> tuple[Timeline, np.ndarray]:
    column = table.with_cells(_FIRST).column(keys.time, "time")
    timeline = learn_timeline(column, f"time={keys.time!r}")
    if len(twice := np.flatnonzero(np.bincount(timeline.period) > 1)):
        raise DataError(
            f"time={keys.time!r} has duplicate layers for {examples(timeline.labels[twice])}. Drop "
            "or average them."
        )
    steps = np.full(len(timeline.labels), -1)
    steps[timeline.period] = np.arange(len(timeline.period))
    return timeline, steps


def _merged_levels(code: str, sample: Values, seen: Sequence[_Seen]) -> tuple[Any, ...]:
    listed = {each.levels[code][0] for each in seen if code in each.levels}
    used = {level for each in seen if code in each.levels for level in each.levels[code][1]}
    # Levels that were declared are the same in every period, and keep their order.
    every = listed.pop() if len(listed) == 1 else patsy_compat.sort_levels(set().union(*listed))
    occurs = np.array([level in used for level in every])
    return observed_levels(
        code, Values(np.arange(len(every)), tuple(every), sample.contrast), occurs
    )


def _gaps(
    seen: Sequence[_Seen], kept: np.ndarray, start: int, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps, and those of them whose regressors are unknown."""
    n, by_period = len(kept), {each.period - start: each for each in seen}
    gaps, unknown = [], []
    for t in range(len(layout.periods)):
        units, known = np.arange(n), np.zeros(n, dtype=bool)
        if t in by_period:
            units = np.flatnonzero(np.unpackbits(by_period[t].observed)[kept] == 0)
            known = np.unpackbits(by_period[t].known)[kept[units]] == 1
        gaps.append(t * n + units)
        unknown.append(t * n + units[~known])
    return np.concatenate(gaps), np.concatenate(unknown)


def _factor(code: str, slabs: Slabs, levels: Any, varies: Literal["unit", "time"]) -> Factor:
    """Evaluate a factor that varies over units or periods alone, on one row for each."""
    table, present = slabs.table, slabs.steps >= 0
    if varies == "unit":
        rows = table.window(slabs.steps[:1])
        values = slabs.expressions[code].evaluate(rows, levels is not None).stored(levels)
    else:
        rows = table.with_cells(table.cells[:1])
        every = slabs.expressions[code].evaluate(rows, levels is not None).stored(levels)
        values = every[np.where(present, slabs.steps, slabs.steps[0])]
    return Factor(varies, values, values.shape[1] if levels is None else len(levels), bool(levels))


def from_chunks(formula: str, whole: RasterTable, keys: Keys, namespace: Any) -> Panel:
    """Read a panel regression from a Dask-backed raster; see `from_formula`."""
    response, terms = patsy_compat.parse(formula)
    codes = list(dict.fromkeys([response, *(code for term in terms for code in term)]))
    timeline, steps = _steps(whole, keys)
    for code in codes:
        if Expression(code).is_column:  # name what is missing while all variables are at hand
            whole.window(_FIRST).stored(Expression(code).mentions()[0], "The formula's")
    table = whole.keeping(_variables(whole, codes))
    if len(table.space_dims) == 2:
        only = {response: _learned(response, Slabs(table, steps, {}), namespace)}
        table = table.unmasked(
            Slabs(table, steps, only).reduce(_always_missing, combine=np.logical_and)
        )
    expressions = {code: _learned(code, Slabs(table, steps, {}), namespace) for code in codes}
    slabs = Slabs(table, steps, expressions)
    seen = slabs.reduce(_survey)

    active = [each for each in seen if each.observed.any()]
    if not active:
        raise DataError(f"No cell has all of {examples(codes)}. Check the variables.")
    # Warnings are given here and not on a worker, from the first period that may deserve one.
    rows = table.window(steps[[next((each for each in active if each.suspect), active[0]).period]])
    found, observed = _evaluated(slabs, rows)
    check_response(response, found[response])
    check_values(expressions, found, observed, rows)
    levels = {c: _merged_levels(c, found[c], seen) for c in codes if found[c].levels is not None}
    spec = FormulaSpec.of(formula, terms, expressions, found, levels)

    one_period = whole.with_cells(table.cells, steps[[active[0].period]])
    units = learn_units(one_period, keys.unit, keys.coords, keys.W, keys.wrap)
    if len(units.labels) < len(table.cells):
        raise DataError("Several cells of the Dataset have the same unit. Give each its own.")
    place = np.argsort(units.unit)
    alive = np.unpackbits(np.bitwise_or.reduce([each.observed for each in active]))[place] == 1
    start, stop, kept = active[0].period, active[-1].period + 1, place[alive]
    layout, keep = make_layout(units, timeline, keys, alive, start, stop)
    count = sum(int(np.unpackbits(each.observed).sum()) for each in active)
    check_gap_count((stop - start) * len(kept), count, layout)
    gaps, unknown = _gaps(seen, kept, start, layout)
    if keys.missing == "raise" and (len(gaps) or not alive.all() or len(active) < len(steps)):
        where = name_cells(gaps, layout) or "whole units or periods"
        raise DataError(f"The data are missing for {where}, and missing='raise'. Use 'drop'.")

    table, steps = table.with_cells(table.cells[kept]), steps[start:stop]
    blocks = [block for block in spec.blocks if block.width]
    factors, varying = {}, {response: expressions[response]}
    for code in dict.fromkeys(code for block in blocks for code in block.factors):
        if (varies := _varies(table, code)) != "cell":
            factors[code] = _factor(
                code, Slabs(table, steps, expressions), levels.get(code), varies
            )
            continue
        varying[code] = expressions[code]
        size = len(levels[code]) if code in levels else found[code].size
        factors[code] = Factor("cell", list(varying).index(code), size, code in levels)
    if response in factors:
        raise DataError(
            f"The response {response} is also a regressor. Drop it from the right side."
        )
    subterms = tuple(Subterm(tuple(factors[c] for c in b.factors), b.contrasts) for b in blocks)
    widths = {code: found[code].size for code in varying}
    cells = ChunkedCells(
        Slabs(table.keeping(_variables(table, varying)), steps, varying), levels, widths
    )
    present = np.flatnonzero(steps >= 0)
    n_absent = (len(steps) - len(present)) * len(kept)
    return Panel(
        Terms(len(kept), len(steps), subterms, spec.names, cells, gaps, unknown),
        units.weights,
        keep,
        layout,
        spec,
        ChunkedRows(whole.with_cells(table.cells, steps[present]), present),
        response,
        n_nan_rows=len(gaps) - n_absent,
        n_absent=n_absent,
        n_empty_periods=len(steps) - len(active),
        n_trimmed_periods=len(timeline.labels) - len(steps),
        n_dropped_units=len(alive) - len(kept),
    )
