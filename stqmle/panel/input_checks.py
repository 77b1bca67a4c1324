"""Values of a formula's factors that would certainly give a wrong fit, and are refused.

Input that is valid, but seldom means what it seems to.

These are guesses at what the user meant. So each is a warning: none refuses, and none changes a
value. Every function here yields the words of its warnings.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stqmle.design.terms import Factor, Gaps, Terms
from stqmle.errors import DataError, ModelError, examples, warn
from stqmle.panel.formula import patsy_compat
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.formula.factor_code import called, last_name, name_of, names_in, subject
from stqmle.panel.formula.patsy_compat import R_OPERATOR_HINTS
from stqmle.panel.formula.values import FactorValues, check_finite
from stqmle.panel.index.layout import Extent, Layout
from stqmle.panel.index.time_labels import DECLARE, could_be_years
from stqmle.panel.sources import packing
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table, fill_codes, numbers_as_text
from stqmle.weights.matching import describe_variants, same_numbers, variants

USE_THE_OPTION = (
    "As a regressor it is correlated with the errors, and would bias every coefficient. Leave it "
    "out, and pass spatial_lag=True."
)


def check_values(
    expressions: dict[str, Expression],
    found: dict[str, FactorValues],
    observed: np.ndarray,
    table: Table,
) -> None:
    """Refuse a response that is not one column of numbers, infinity, and misread times."""
    code, response = next(iter(found.items()))
    if response.levels is not None:
        raise DataError(
            numbers_as_text(f"The response {code}", response.data, response.levels)
            or f"The response {code} must be numeric, but holds {examples(response.levels, 3)}. "
            "Convert it with .astype(float) if it stands for numbers."
        )
    if response.size != 1:
        raise DataError(f"The response {code} has {response.size} columns; fit one at a time.")
    for code, values in found.items():
        check_finite(code, values, observed, table)
    for expression in expressions.values():
        _check_decoded(expression, table)


def _check_decoded(expression: Expression, table: Table) -> None:
    """Refuse ``years()`` of a count since some date, which may look like a calendar year."""
    if not isinstance(table, RasterTable) or "years" in expression.names_used():
        return
    calls = (n for n in ast.walk(expression.tree) if isinstance(n, ast.Call) and n.args)
    converted = [name_of(call.args[0]) for call in calls if called(call) == "years"]
    for name in expression.columns:
        units = str((variable := table.dataset[name]).attrs.get("units"))
        if name in converted and " since " in units and variable.dtype.kind in "iuf":
            raise DataError(
                f"{name!r} holds numbers of {units!r}, which years() would take for calendar "
                "years. Read the file with stqmle.panel.open_raster, which makes dates of them."
            )


def observed_levels(
    code: str, values: FactorValues, observed: np.ndarray
) -> tuple[tuple[Any, ...], Any]:
    """Return the levels that have an observation, and the contrast that suits them."""
    levels, every, contrast = values.levels_in(observed), values.levels or (), values.contrast
    named = patsy_compat.named_level(contrast)
    # patsy reads an integer that is no level as a position among all levels, observed or not.
    if isinstance(named, int) and named not in every and -len(every) <= named < len(every):
        position, named = named, every[named]
        contrast = type(contrast)(named)
        if named in levels and levels[position : position + 1 or None] != (named,):
            warn(
                f"In {code}, position {position} is counted among all the levels, observed or "
                f"not, and means {named!r}. To be sure, name the level itself."
            )
    if named is not None and named in every and named not in levels:
        raise DataError(f"The level {named!r} in {code} has no observation; name another.")
    shape = patsy_compat.contrast_shape(values.contrast)
    if shape is not None and (len(shape) != 2 or shape[0] != len(levels)):
        raise DataError(
            f"The contrast matrix in {code} has shape {shape}, but needs one row for each of the "
            f"{len(levels)} observed levels: {examples(levels)}."
        )
    return levels, contrast


def check_no_lagged_column(factors: dict[str, Factor], design: Terms, extent: Extent) -> None:
    """Refuse a regressor that was computed beforehand as W y, under any transform of W."""
    single = {c: f for c, f in factors.items() if f.size == 1 and not f.categorical}
    varies = "cell" if design.n_periods > 1 else "unit"
    suspects = {(c, kind) for c, f in single.items() if f.varies == varies for kind in range(3)}
    if not suspects:
        return
    matrix, compared = extent.weights.matrix, set()
    matrix = matrix if extent.keep is None else matrix[extent.keep][:, extent.keep]
    for t in range(design.n_periods):
        slots, n = design.cells.period(t), design.n_units
        y = np.array(slots[0], dtype=np.float64)
        y[design.gaps[design.gaps // n == t] % n] = np.nan
        for kind, lag in enumerate(_lags(matrix, y)):
            if len(np.unique(lag[rows := np.flatnonzero(np.isfinite(lag + y))])) < 4:
                continue
            compared.add(kind)
            slack = 2e-4 * np.ptp(lag[rows])
            for code in [code for code, own in suspects if own == kind]:
                at = single[code].values
                column = (slots[at] if isinstance(at, int) else at)[:, 0]
                if any(np.abs(column[i] - lag[i]).max() > slack for i in (rows[:100], rows)):
                    suspects.remove((code, kind))
        if not suspects:
            return
    if found := sorted(code for code, kind in suspects if kind in compared):
        raise ModelError(f"{found[0]} equals W times the response. {USE_THE_OPTION}")


def _lags(matrix: Any, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield W y with W as it is, row-standardised, and standardised symmetrically."""
    degree = abs(matrix).sum(axis=1)
    degree[degree == 0] = 1
    yield (raw := matrix @ y)
    yield raw / degree
    yield matrix @ (y / np.sqrt(degree)) / np.sqrt(degree)


_TELLING = (ast.Add, ast.Lambda, ast.BitXor, ast.BitOr)
_DOWN_THE_ROWS = ("shift", "diff", "pct_change", "cumsum", "rolling", "expanding", "ewm")
_CLOSE = 0.004  # as a share of the median interval: an hour in ten days
_STRAY = 500  # the steps between a stray date and the others, if also ten times their span


def factor_warnings(
    expressions: Mapping[str, Expression],
    found: Mapping[str, FactorValues],
    observed: np.ndarray,
    table: Table,
    n_dropped: Mapping[str, int],
) -> Iterator[str]:
    """Yield the doubts about the factors `found` on some rows; the first is the response."""
    response = next(iter(expressions.values()))
    for code, expression in expressions.items():
        yield from code_warnings(expression, table, observed)
        yield from _level_warnings(code, found[code], observed)
        yield from _nan_warnings(expression, found[code], table)
        yield from _scaling_warnings(expression, table)
        if n_dropped.get(code):
            yield (
                f"{code} rests on NaN in {n_dropped[code]:,} rows, which are left out although "
                "Python would give them a value (NaN > 0 is False). To use them, say what NaN "
                "stands for, as with .fillna(0)."
            )
        for argument in expression.lagged if expression is not response else ():
            shifted = any(last_name(node) == "shift" for node in ast.walk(argument))
            if response.columns and set(response.columns) <= {*names_in(argument)} and not shifted:
                yield f"{code} seems to be a spatial lag of the response. {USE_THE_OPTION}"
    columns = {name: table.column(name) for each in expressions.values() for name in each.columns}
    given = {code: each.data for code, each in found.items() if code not in expressions}
    for name, values in (columns | given).items():
        if values.ndim == 1 and values.dtype.kind in "if":
            yield from fill_codes(name, np.asarray(values), observed)


def code_warnings(expression: Expression, table: Table, observed: np.ndarray) -> Iterator[str]:
    """Yield the doubts about the steps of a factor's code, which is run again if it has any."""
    code, nodes = expression.code, list[Any](ast.walk(expression.tree))
    telling = any(isinstance(n, _TELLING) or last_name(n) in _DOWN_THE_ROWS for n in nodes)
    trace = expression.trace(table) if telling or expression.names_used() else None
    if trace is None:
        return
    if isinstance(getattr(expression.tree, "op", None), ast.BitOr):
        yield f"{code} is read as one term, by Python's 'or'. {R_OPERATOR_HINTS['|']}"
    for node in nodes:
        if isinstance(node, ast.BinOp):
            left, right = (np.asarray(trace.value(each)) for each in (node.left, node.right))
            truths = left.dtype == right.dtype == bool
            if isinstance(node.op, ast.BitXor) and not _are_flags(trace.value(node)):
                yield (
                    f"{code} is read as the exclusive 'or' of the integers' bits. "
                    f"{R_OPERATOR_HINTS['^']}"
                )
            if isinstance(node.op, ast.Add) and truths and (left & right).any():
                yield f"In {code}, True + True is True. To count, write 1 * a + b; for 'or', a | b."
        moves = isinstance(node, ast.Call) and (name := last_name(node)) in _DOWN_THE_ROWS
        if moves and isinstance(trace.value(subject(node) or node), pd.Series):
            yield (
                f"In {code}, {name} runs down the data's rows, whatever their units. To stay "
                f"within each, write x.groupby(unit).{name}(...), on rows in time order."
            )
    if (rows := observed & trace.rows_possibly_filled()).any():
        yield (
            f"{code} has a value in rows {examples(table.row_labels()[rows])}, where its input is "
            "missing, and those rows are used. If that is meant, compute it as a column first; if "
            "not, make your function return NaN there, as NaN > 0 is False."
        )


def _are_flags(values: object) -> bool:
    return bool(pd.Series(values).dropna().isin([0, 1, False, True]).all())


def _level_warnings(code: str, values: FactorValues, observed: np.ndarray) -> Iterator[str]:
    if not values.levels:
        return
    if groups := variants(values.levels_in(observed)):
        yield f"{code} has separate levels that {describe_variants(groups)}"
    if values.inferred and any(hasattr(values.levels[0], n) for n in ("year", "total_seconds")):
        yield (
            f"{code} holds dates or durations, which become one dummy each. For a trend, write "
            f"years({code}), or divide a duration by its unit; for the dummies, C({code})."
        )
    elif values.inferred and (sentence := numbers_as_text(code, values.data, values.levels)):
        yield f"{sentence} Each value now gets a dummy; if they are labels, write C({code})."


def _scaling_warnings(expression: Expression, table: Table) -> Iterator[str]:
    """Yield a doubt if code seems to apply a variable's scale_factor, as `packing` already has."""
    written = [node.value for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)]
    numbers = [each for each in written if isinstance(each, int | float)]
    for name in expression.columns if isinstance(table, RasterTable) else ():
        scale = packing.pending_scale(table.dataset[name])  # type: ignore[attr-defined]
        if scale != 1 and np.isclose(numbers, [[scale], [1 / scale]], atol=0).any():
            yield (
                f"{expression.code} seems to rescale {name!r} again: the scale_factor={scale:g} in "
                f"its attributes has been applied to all its values. If so, write just {name}."
            )


def _nan_warnings(expression: Expression, values: FactorValues, table: Table) -> Iterator[str]:
    """Yield a doubt if the code itself made NaN. A neighbour's NaN is an ordinary gap."""
    if not expression.columns or expression.is_column or expression.uses_model_weights:
        return
    made = values.missing & ~(np.False_ if values.dropped is None else values.dropped)
    for name in expression.columns if made.any() else ():
        made &= table.column(name).notna().to_numpy()
    if made.any():
        yield (
            f"{expression.code} is NaN in rows {examples(table.row_labels()[made])}, although the "
            "data are not missing there. Those rows are left out; if that is intended, compute "
            "the variable as a column first."
        )


def placement_warnings(extent: Extent, gaps: Gaps, temporal: bool) -> Iterator[str]:
    """Yield the doubts about how the rows were placed in units and periods."""
    layout = extent.layout
    if temporal:
        yield from itertools.islice(_period_warnings(layout, extent.period[extent.period >= 0]), 1)
    apart = gaps.intervals(layout.times) if temporal and layout.times is not None else np.ones(3)
    if apart.min() < _CLOSE * apart[-1]:
        yield (
            f"In time={layout.time_name!r}, some observations are far closer than usual. "
            "Their errors are taken to be nearly the same, so any noise between them hides the "
            "serial correlation, and narrows the intervals. Average them, or keep one."
        )
    if not len(gaps):
        return
    groups, cause = [], "spacing, case, Unicode form, type or leading zeros"
    if layout.unit_name is None and layout.coords is not None and layout.coord_names is not None:
        around = [layout.declared.is_longitude(name) for name in layout.coord_names]
        places = np.where(around, layout.coords.round(4) % 360, layout.coords).astype(np.float32)
        points = pd.Series(places[:, 0] + 1j * places[:, 1], layout.units)
        twins = points[points.duplicated(keep=False)]
        groups = [list(each.index) for _, each in twins.groupby(pd.factorize(twins)[0])]
        cause = "rounding to float32, or by 360 degrees of longitude"
    elif layout.units.dtype.kind not in "iuf":
        groups = variants(layout.units.tolist()) + same_numbers(layout.units)
        # Labels that W gives neighbours of their own are declared to be different units.
        linked = extent.weights.ids[np.diff(extent.weights.matrix.indptr) > 0]
        groups = [each for each in groups if not pd.Index(each).isin(linked).all()]
    seen = pd.Series(gaps.n_periods - gaps.per_unit(), layout.units)
    if split := [tuple(each) for each in groups if seen.loc[each].sum() <= gaps.n_periods]:
        yield (
            f"The units {examples(split, 3)} differ only by {cause}, and each lacks periods. They "
            "are taken as different units. If they are one, write it in one way."
        )


def _period_warnings(layout: Layout, seen: np.ndarray) -> Iterator[str]:
    """Yield the reasons to doubt the time between the periods `seen`, the likeliest first."""
    calendar, labels, what = layout.calendar, layout.periods[seen], f"time={layout.time_name!r}"
    if calendar is None or calendar.kind == "declared" or len(seen) < 2:
        return
    jumps = np.diff(seen if layout.elapsed is None else layout.elapsed[seen])
    for end in (0, -1) if len(jumps) > 1 else ():
        if jumps[end] > max(_STRAY, 10 * (jumps.sum() - jumps[end])):
            yield (
                f"In {what}, {labels[end]} lies far from all the others. Correct it, or drop its "
                "rows, if it stands for a missing time."
            )
    if labels.dtype.kind in "if" and np.ptp(jumps) and _look_like_dates(labels.to_numpy()):
        yield (
            f"{what} has unevenly spaced numbers that look like dates: {examples(labels)}. They "
            "are read as numbers, so a new year or month counts as a long gap. If they are dates, "
            "convert them with pd.to_datetime(values, format=...), or to Periods."
        )
    count = len(layout.periods)
    if layout.elapsed is None and (jumps.min() > 1 or count > 3 * len(seen)):
        # Runs of adjacent dates are a season, whose years must not be joined end to end.
        season = np.median(jumps) == 1 and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
        remedy = "If you chose one season of each year, that is as it should be."
        yield (
            f"{what} is unevenly spaced: the data have {len(seen):,} of the {count:,} periods it "
            f"implies, and the others are gaps. {calendar.describe()} "
            + (remedy if season else f"If that step is too fine, round the times. {DECLARE}")
        )


def _look_like_dates(values: np.ndarray) -> bool:
    """Return whether sorted numbers look like 200112, 20011231, 122001, 154 or 2001.4."""
    for scale in (10, 100, 1000, 10**4, 10**6):
        digits = values if values.dtype.kind == "i" else values * scale
        if np.abs(digits - np.round(digits)).max() > 0.02:
            continue
        year, rest = np.divmod(np.round(digits).astype(np.int64), scale)
        new = np.diff(year) > 0
        restarts = new.any() and (rest[1:][new] == 1).all() and (rest[:-1][new] < 0.6 * scale).all()
        if restarts and not (scale == 10 and could_be_years(values)):
            return True
        if values.dtype.kind == "i" and scale > 10 and could_be_years(year):
            return True
        if scale == 10**4 and 1 <= year[0] < year[-1] <= 3112 and could_be_years(np.sort(rest)):
            return True
    return False
