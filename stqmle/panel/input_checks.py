"""Checks of the user's input while it is read: what is refused, and what draws a warning.

`reading` runs them after it has evaluated the formula, and again when it has placed the rows in
units and periods. A *factor* is one piece of code in the formula, known by that text, its `code`.
The mask `observed` marks the rows of the data's `Table` in which no factor is missing, and a *gap*
is a unit and period without an observation. With N units, a design lists unit i in period t among
its `gaps` as ``t * N + i``. The checks look at:

- a factor's `Expression`: its syntax `tree`, the data `columns` that it reads, and the user's own
  functions and constants that it calls on (`names_used`). Its `Trace` has the value of each *step*
  (node of the tree) in one run;
- its `FactorValues` on the rows: `data` of numbers, or of positions in `levels` if it is
  categorical. `missing` marks the rows without a value, and `dropped` those of them that were made
  missing because the code's input was NaN, although Python gave them one (``NaN > 0`` is False);
- the `Extent`: W (`weights`), the positions in W of the model's units (`keep`, None for all), the
  model's `period` of each time in the data (-1 if it left), and the `Layout`;
- the `Layout`: the labels of the `units` and `periods`, and the `calendar`, the rule that counts
  time in regular intervals. If the periods are the data's own unevenly spaced dates, `elapsed` and
  `times` say when each one is; otherwise both are None, and the periods are one interval apart.
  It also has any N x 2 `coords` of the units, and what the data have `declared` about those, such
  as which is a longitude.

The first part refuses, with an error, only what would certainly give a wrong fit.

The second part is about input that is valid, but seldom means what it seems to. These are guesses
at what the user meant, so none refuses and none changes a value. Each function whose name ends in
``warnings`` yields the text of its warnings, and leaves it to the caller to issue them.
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
from stqmle.panel.formula.factor_code import Trace, called, last_name, name_of, names_in, subject
from stqmle.panel.formula.patsy_compat import R_OPERATOR_HINTS
from stqmle.panel.formula.values import FactorValues, check_finite
from stqmle.panel.index.layout import Extent, Layout
from stqmle.panel.index.time_labels import DECLARE, could_be_years
from stqmle.panel.index.units import Keys
from stqmle.panel.sources import packing
from stqmle.panel.sources.rasters import RasterTable
from stqmle.panel.sources.tables import Table, fill_codes, numbers_as_text
from stqmle.weights.matching import describe_variants, same_numbers, variants

_USE_SPATIAL_LAG = (
    "As a regressor it is correlated with the errors, and would bias every coefficient. Leave it "
    "out, and pass spatial_lag=True."
)
_SAME_AS_LAG = 2e-4  # as a share of the range of W y, to allow for a column that was rounded
_EASILY_MISREAD = (ast.Add, ast.Lambda, ast.BitXor, ast.BitOr)
_DOWN_THE_ROWS = ("shift", "diff", "pct_change", "cumsum", "rolling", "expanding", "ewm")
_CLOSE = 0.004  # as a share of the median interval: an hour in ten days
_STRAY = 500  # the steps between a stray date and the others, if also ten times their span


# What is refused


def check_values(
    expressions: dict[str, Expression],
    factors: dict[str, FactorValues],
    observed: np.ndarray,
    table: Table,
) -> None:
    """Refuse values that cannot be fitted, given each factor's code and values, the response first.

    The response must be one column of numbers, and no factor may be infinite in an observed row.
    The formula's function ``years(time)``, which turns dates into years for a trend, may not be
    given a raster's raw counts such as "days since 2000", which it would take for calendar years.
    """
    code, response = next(iter(factors.items()))
    if response.levels is not None:
        raise DataError(
            numbers_as_text(f"The response {code}", response.data, response.levels)
            or f"The response {code} must be numeric, but holds {examples(response.levels, 3)}. "
            "Convert it with .astype(float) if it stands for numbers."
        )
    if response.size != 1:
        raise DataError(f"The response {code} has {response.size} columns; fit one at a time.")
    for code, values in factors.items():
        check_finite(code, values, observed, table)
    for expression in expressions.values():
        _check_decoded(expression, table)


def _check_decoded(expression: Expression, table: Table) -> None:
    """Refuse ``years(time)`` if a raster's `time` still holds numbers such as "days since 2000".

    ``years()`` takes numbers to be calendar years, and such a count may well look like one. A
    function of the user's own that is named ``years`` is not checked.
    """
    if not isinstance(table, RasterTable) or "years" in expression.names_used():
        return
    calls = (n for n in ast.walk(expression.tree) if isinstance(n, ast.Call) and n.args)
    converted = [name_of(call.args[0]) for call in calls if called(call) == "years"]
    for name in expression.columns:
        variable = table.dataset[name]
        units = str(variable.attrs.get("units"))
        if name in converted and " since " in units and variable.dtype.kind in "iuf":
            raise DataError(
                f"{name!r} holds numbers of {units!r}, which years() would take for calendar "
                "years. Read the file with stqmle.panel.open_raster, which makes dates of them."
            )


def observed_levels(
    code: str, values: FactorValues, observed: np.ndarray
) -> tuple[tuple[Any, ...], Any]:
    """Return the levels of a categorical factor that have an observation, and its contrast.

    Only those levels are coded, so the contrast that the user gave to ``C()`` must suit them: its
    reference level must be observed, and a matrix needs one row for each. A reference given by
    position is replaced by the level itself, with a warning if counting only the observed levels
    would give another.
    """
    levels = values.levels_in(observed)
    all_levels = values.levels or ()
    contrast = values.contrast
    reference = patsy_compat.named_level(contrast)
    # patsy reads an integer that is no level as a position among all levels, observed or not.
    is_position = isinstance(reference, int) and reference not in all_levels
    if is_position and -len(all_levels) <= reference < len(all_levels):
        position = reference
        reference = all_levels[position]
        contrast = type(contrast)(reference)
        same_if_observed = -len(levels) <= position < len(levels) and levels[position] == reference
        if reference in levels and not same_if_observed:
            warn(
                f"In {code}, position {position} is counted among all the levels, observed or "
                f"not, and means {reference!r}. To be sure, name the level itself."
            )
    if reference is not None and reference in all_levels and reference not in levels:
        raise DataError(f"The level {reference!r} in {code} has no observation; name another.")
    shape = patsy_compat.contrast_shape(values.contrast)
    if shape is not None and (len(shape) != 2 or shape[0] != len(levels)):
        raise DataError(
            f"The contrast matrix in {code} has shape {shape}, but needs one row for each of the "
            f"{len(levels)} observed levels: {examples(levels)}."
        )
    return levels, contrast


def check_no_lagged_column(factors: dict[str, Factor], design: Terms, extent: Extent) -> None:
    """Refuse a regressor that the user computed beforehand as W y, the lag of the response.

    It would be endogenous. Each numeric one-column factor that varies over both units and periods
    (over units, if there is one period) is compared with W y, period by period, under three
    scalings of W: as given, row-standardised, and symmetrically standardised. A pair of factor and
    scaling is cleared at its first difference, so as a rule only one period is read.

    `factors` are as the `design` stores them: their `values` are an N x 1 array, or a position in
    the list ``design.cells.period(t)``, which starts with the response.
    """
    varies = "cell" if design.n_periods > 1 else "unit"
    candidates = {
        code: factor.values
        for code, factor in factors.items()
        if factor.size == 1 and not factor.categorical and factor.varies == varies
    }
    suspects = {(code, scaling) for code in candidates for scaling in range(3)}
    if not suspects:
        return
    W, n_units = extent.weights.matrix, design.n_units
    if extent.keep is not None:
        W = W[extent.keep][:, extent.keep]
    compared = set()
    for t in range(design.n_periods):
        in_period = design.cells.period(t)
        y = np.array(in_period[0], dtype=np.float64)
        units_in_gaps = design.gaps[design.gaps // n_units == t] % n_units
        y[units_in_gaps] = np.nan
        for scaling, lag in enumerate(_lags(W, y)):
            rows = np.flatnonzero(np.isfinite(lag + y))
            if len(np.unique(lag[rows])) < 4:  # so few values could agree by chance
                continue
            compared.add(scaling)
            tolerance = _SAME_AS_LAG * np.ptp(lag[rows])
            for code, stored in candidates.items():
                if (code, scaling) not in suspects:
                    continue
                x = (in_period[stored] if isinstance(stored, int) else stored)[:, 0]
                # A hundred rows are nearly always enough to tell.
                if any(np.abs(x[i] - lag[i]).max() > tolerance for i in (rows[:100], rows)):
                    suspects.remove((code, scaling))
        if not suspects:
            return
    lagged = sorted(code for code, scaling in suspects if scaling in compared)
    if lagged:
        raise ModelError(f"{lagged[0]} equals W times the response. {_USE_SPATIAL_LAG}")


def _lags(W: Any, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the spatial lags of one period's response y: W y, D^-1 W y and D^-1/2 W D^-1/2 y.

    A user may have computed any of these and entered it as a regressor, which is endogenous and
    which `check_no_lagged_column` refuses. D is the diagonal matrix of W's absolute row sums, with
    1 for a unit without neighbours.
    """
    degree = abs(W).sum(axis=1)
    degree[degree == 0] = 1
    lag = W @ y
    yield lag
    yield lag / degree
    yield W @ (y / np.sqrt(degree)) / np.sqrt(degree)


# Warnings about the formula's factors


def factor_warnings(
    expressions: Mapping[str, Expression],
    factors: Mapping[str, FactorValues],
    observed: np.ndarray,
    table: Table,
    n_dropped: Mapping[str, int],
) -> Iterator[str]:
    """Yield all the warnings about the factors, given their code and values, the response first.

    Each factor's code is examined, in this order, for:

    - operators and methods that Python reads otherwise than the user may, such as ``^``;
    - dummies that were probably not meant, as for dates or misspelt labels;
    - NaN that it made from valid data;
    - a raster's scale factor that it applies a second time;
    - rows that it left out because its input was NaN, which `n_dropped` counts;
    - a spatial lag of the response.

    Last come numbers such as -9999 that look like fill values, in any column that is read. If the
    user gave the regressors as a matrix ``exog`` and not by a formula, they are among the `factors`
    but have no expressions, and get only this last check.
    """
    response = next(iter(expressions.values()))
    for code, expression in expressions.items():
        yield from code_warnings(expression, table, observed)
        yield from _level_warnings(code, factors[code], observed)
        yield from _nan_warnings(expression, factors[code], table)
        yield from _scaling_warnings(expression, table)
        if n_dropped.get(code):
            yield (
                f"{code} rests on NaN in {n_dropped[code]:,} rows, which are left out although "
                "Python would give them a value (NaN > 0 is False). To use them, say what NaN "
                "stands for, as with .fillna(0)."
            )
        if expression is not response:
            yield from _lagged_response_warnings(expression, response)
    columns = {name: table.column(name) for each in expressions.values() for name in each.columns}
    # The columns of a design matrix come evaluated, without an expression.
    exog_columns = {code: each.data for code, each in factors.items() if code not in expressions}
    for name, column in (columns | exog_columns).items():
        if column.ndim == 1 and column.dtype.kind in "if":
            yield from fill_codes(name, np.asarray(column), observed)


def code_warnings(expression: Expression, table: Table, observed: np.ndarray) -> Iterator[str]:
    """Yield warnings of steps in a factor's code that Python reads otherwise than the user may.

    They are of ``a | b`` as a whole factor (R's notation for effects), ``^`` meant as a power,
    ``+`` on booleans, a shift that runs from one unit into the next, and a function of the user's
    that gave an observed row a value from NaN. They need the value of each step, so the code is run
    again, but only if it has such an operator or method, or uses one of the user's own names.
    """
    code, nodes = expression.code, list(ast.walk(expression.tree))
    risky = any(isinstance(n, _EASILY_MISREAD) or last_name(n) in _DOWN_THE_ROWS for n in nodes)
    trace = expression.trace(table) if risky or expression.names_used() else None
    if trace is None:
        return
    if isinstance(getattr(expression.tree, "op", None), ast.BitOr):
        yield f"{code} is read as one term, by Python's 'or'. {R_OPERATOR_HINTS['|']}"
    for node in nodes:
        yield from _step_warnings(code, node, trace)
    filled = observed & trace.rows_possibly_filled()
    if filled.any():
        yield (
            f"{code} has a value in rows {examples(table.row_labels()[filled])}, where its input "
            "is missing, and those rows are used. If that is meant, compute it as a column first; "
            "if not, make your function return NaN there, as NaN > 0 is False."
        )


def _step_warnings(code: str, node: ast.AST, trace: Trace) -> Iterator[str]:
    """Yield a warning if one step of a factor's code is a common mistake, by its values in `trace`.

    The mistakes are ``^`` meant as a power (it is taken to be, unless all its results are 0 or 1),
    ``+`` on booleans that are both True, and ``shift`` or the like on a whole column, which runs
    from one unit into the next.
    """
    if isinstance(node, ast.BinOp):
        left, right = np.asarray(trace.value(node.left)), np.asarray(trace.value(node.right))
        are_boolean = left.dtype == right.dtype == bool
        if isinstance(node.op, ast.BitXor) and not _are_flags(trace.value(node)):
            yield (
                f"{code} is read as the exclusive 'or' of the integers' bits. "
                f"{R_OPERATOR_HINTS['^']}"
            )
        if isinstance(node.op, ast.Add) and are_boolean and (left & right).any():
            yield f"In {code}, True + True is True. To count, write 1 * a + b; for 'or', a | b."
    elif isinstance(node, ast.Call):
        name = last_name(node)
        # The x of x.shift() or np.diff(x), or failing that the call itself. A Series is a whole
        # column, whereas x.groupby(unit) is not a Series, and stays within each unit.
        operand = subject(node) or node
        if name in _DOWN_THE_ROWS and isinstance(trace.value(operand), pd.Series):
            yield (
                f"In {code}, {name} runs down the data's rows, whatever their units. To stay "
                f"within each, write x.groupby(unit).{name}(...), on rows in time order."
            )


def _are_flags(values: object) -> bool:
    """Return whether `values`, the result of ``a ^ b`` in a formula, are all 0 or 1, NaN aside.

    If so, the user probably meant Python's exclusive or. If not, a warning says that ^ is no power.
    """
    return bool(pd.Series(values).dropna().isin([0, 1, False, True]).all())


def _level_warnings(code: str, values: FactorValues, observed: np.ndarray) -> Iterator[str]:
    """Yield warnings if a categorical factor gets dummies that were probably not meant.

    Some observed levels may be one label in several spellings, which differ only in spacing, case
    or Unicode form. Or the factor may be categorical only because of its type (`inferred`), without
    ``C()``, and hold dates, durations or numbers stored as text. Those were probably meant as one
    numeric regressor.
    """
    if not values.levels:
        return
    if spellings := variants(values.levels_in(observed)):
        yield f"{code} has separate levels that {describe_variants(spellings)}"
    # Dates of every library and calendar have a year, and durations have total_seconds.
    holds_times = any(hasattr(values.levels[0], name) for name in ("year", "total_seconds"))
    if values.inferred and holds_times:
        yield (
            f"{code} holds dates or durations, which become one dummy each. For a trend, write "
            f"years({code}), or divide a duration by its unit; for the dummies, C({code})."
        )
    elif values.inferred and (sentence := numbers_as_text(code, values.data, values.levels)):
        yield f"{sentence} Each value now gets a dummy; if they are labels, write C({code})."


def _nan_warnings(expression: Expression, values: FactorValues, table: Table) -> Iterator[str]:
    """Yield a warning if the code itself made NaN from valid data, as ``np.log(-1)`` does.

    Those rows would silently become gaps. A plain column cannot do so, and code that reads no
    column cannot be judged. ``splag()`` is exempt: a lag is NaN whenever a neighbour's value is.
    """
    if not expression.columns or expression.is_column or expression.uses_model_weights:
        return
    made = values.missing if values.dropped is None else values.missing & ~values.dropped
    if not made.any():
        return
    for name in expression.columns:
        made = made & table.column(name).notna().to_numpy()
    if made.any():
        yield (
            f"{expression.code} is NaN in rows {examples(table.row_labels()[made])}, although the "
            "data are not missing there. Those rows are left out; if that is intended, compute "
            "the variable as a column first."
        )


def _scaling_warnings(expression: Expression, table: Table) -> Iterator[str]:
    """Yield a warning if the code holds a raster variable's scale_factor, or its reciprocal.

    Files often store integers with a scale_factor, such as 0.02, that converts them to real units.
    Reading has applied it already, so ``I(lst * 0.02)`` would apply it twice.
    """
    if not isinstance(table, RasterTable):
        return
    constants = [node.value for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)]
    numbers = [constant for constant in constants if isinstance(constant, int | float)]
    for name in expression.columns:
        # Still pending in the Dataset, but applied to the column that the code was given.
        scale = packing.pending_scale(table.dataset[name])
        if scale == 1:
            continue
        if any(np.isclose(numbers, multiplier, atol=0).any() for multiplier in (scale, 1 / scale)):
            yield (
                f"{expression.code} seems to rescale {name!r} again: the scale_factor={scale:g} in "
                f"its attributes has been applied to all its values. If so, write just {name}."
            )


def _lagged_response_warnings(regressor: Expression, response: Expression) -> Iterator[str]:
    """Yield a warning if a regressor takes a spatial lag of the response's columns.

    `regressor.lagged` has the ``x`` of each ``splag(x)`` or ``W.lag(x)``. Such a regressor is
    endogenous, unless ``x`` is also shifted in time.
    """
    for argument in regressor.lagged:
        shifted = any(last_name(node) == "shift" for node in ast.walk(argument))
        if response.columns and set(response.columns) <= set(names_in(argument)) and not shifted:
            yield f"{regressor.code} seems to be a spatial lag of the response. {_USE_SPATIAL_LAG}"


# Warnings about the units and periods


def placement_warnings(extent: Extent, gaps: Gaps, keys: Keys) -> Iterator[str]:
    """Yield warnings about how the rows were placed in periods and units.

    The time between periods matters if the user's arguments, `keys`, say that the errors are
    correlated over time (`temporal`), or are for `filling` images. One warning, the likeliest, is
    then given if the column of times seems to have been misread: it has a stray date, or dates
    written as numbers, or implies many periods that the data lack. With correlated errors, uneven
    dates draw another if a unit's two closest observations are far closer than is usual. If there
    are gaps, a search is made for a unit that was written in two ways, which would make gaps.
    """
    layout = extent.layout
    if keys.temporal or keys.filling:
        seen = extent.period[extent.period >= 0]
        yield from itertools.islice(_period_warnings(layout, seen), 1)
    if keys.temporal and layout.times is not None:
        shortest, _quartile, median = gaps.intervals(layout.times)
        if shortest < _CLOSE * median:
            yield (
                f"In time={layout.time_name!r}, some observations are far closer than usual. "
                "Their errors are taken to be nearly the same, so any noise between them hides the "
                "serial correlation, and narrows the intervals. Average them, or keep one."
            )
    if len(gaps):
        yield from _split_unit_warnings(extent, gaps)


def _split_unit_warnings(extent: Extent, gaps: Gaps) -> Iterator[str]:
    """Yield a warning if one unit seems to have been written in two ways, and so counts as two.

    The signs are coordinates that nearly coincide, or text labels that are nearly the same ("Bern"
    and "bern ", or "007" and "7"), in units that together have no more than T observations. Labels
    that are numbers are not examined.
    """
    layout = extent.layout
    if layout.unit_name is None and layout.coords is not None and layout.coord_names is not None:
        groups = _coinciding_units(layout)
        cause = "rounding to float32, or by 360 degrees of longitude"
    elif layout.units.dtype.kind not in "iuf":
        groups = variants(layout.units.tolist()) + same_numbers(layout.units)
        # Labels that W gives neighbours of their own are declared to be different units.
        n_neighbours = np.diff(extent.weights.matrix.indptr)
        linked = extent.weights.ids[n_neighbours > 0]
        groups = [group for group in groups if not pd.Index(group).isin(linked).all()]
        cause = "spacing, case, Unicode form, type or leading zeros"
    else:
        return
    n_observed = pd.Series(gaps.n_periods - gaps.per_unit(), layout.units)
    split = [tuple(group) for group in groups if n_observed.loc[group].sum() <= gaps.n_periods]
    if split:
        yield (
            f"The units {examples(split, 3)} differ only by {cause}, and each lacks periods. They "
            "are taken as different units. If they are one, write it in one way."
        )


def _coinciding_units(layout: Layout) -> list[list[Any]]:
    """Return the groups of units whose coordinates are equal as float32, longitudes modulo 360.

    Each group may be one place, from files that differ in precision or in their range of longitude,
    and the caller warns that it counts as several units. Longitudes are first rounded to 4
    decimals: as float32, one near 360 is only good to about 0.00002, so it would not match its
    equivalent near 0 in full.
    """
    assert layout.coords is not None and layout.coord_names is not None
    is_longitude = [layout.declared.is_longitude(name) for name in layout.coord_names]
    xy = np.where(is_longitude, layout.coords.round(4) % 360, layout.coords).astype(np.float32)
    points = pd.Series(xy[:, 0] + 1j * xy[:, 1], layout.units)  # a pair as one number, to compare
    shared = points[points.duplicated(keep=False)]
    return [list(group.index) for _, group in shared.groupby(pd.factorize(shared)[0])]


def _period_warnings(layout: Layout, seen: np.ndarray) -> Iterator[str]:
    """Yield the reasons to think that the time between periods was misread, the likeliest first.

    `seen` are the positions of the model's periods that occur in the data. The reasons are:

    1. a stray first or last date, whose distance from the others is over `_STRAY` (500) intervals
       of the calendar, and over ten times their span;
    2. dates written as numbers, such as 200112;
    3. a calendar that may be too fine: the data have under a third of its periods, or no two
       adjacent ones. (Days 0, 2 and 5 need a calendar of single days, yet none are a day apart.)

    There is nothing to misread in a cross-section, or if an ordered categorical declared the
    periods. `DECLARE` is the sentence that tells the user how to do that.
    """
    calendar, labels = layout.calendar, layout.periods[seen]
    if calendar is None or calendar.kind == "declared" or len(seen) < 2:
        return
    argument = f"time={layout.time_name!r}"
    jumps = np.diff(seen if layout.elapsed is None else layout.elapsed[seen])
    for end in (0, -1):  # the jump from the first date, and that to the last
        span_of_others = jumps.sum() - jumps[end]
        if len(jumps) > 1 and jumps[end] > max(_STRAY, 10 * span_of_others):
            yield (
                f"In {argument}, {labels[end]} lies far from all the others. Correct it, or drop "
                "its rows, if it stands for a missing time."
            )
    if labels.dtype.kind in "if" and np.ptp(jumps) and _look_like_dates(labels.to_numpy()):
        yield (
            f"{argument} has unevenly spaced numbers that look like dates: {examples(labels)}. "
            "They are read as numbers, so a new year or month counts as a long gap. If they are "
            "dates, convert them with pd.to_datetime(values, format=...), or to Periods."
        )
    n_periods = len(layout.periods)
    if layout.elapsed is None and (jumps.min() > 1 or n_periods > 3 * len(seen)):
        # Runs of adjacent dates may be, say, each year's summer. The gaps between them are then
        # right, and declaring the periods would put one August next to the following June.
        if np.median(jumps) == 1 and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            remedy = "If you chose one season of each year, that is as it should be."
        else:
            remedy = f"If that step is too fine, round the times. {DECLARE}"
        yield (
            f"{argument} is unevenly spaced: the data have {len(seen):,} of the {n_periods:,} "
            f"periods it implies, and the others are gaps. {calendar.describe()} {remedy}"
        )


def _look_like_dates(values: np.ndarray) -> bool:
    """Return whether sorted numbers seem to spell dates, so that their differences are not times.

    Each is split into a leading and a trailing part: integers before their last 1, 2, 3, 4 or 6
    digits, and other numbers at the decimal point. They are dates if, for some split,

    1. the trailing part starts again from 1 whenever the leading one rises. So it is with 154 and
       161, for 2015 Q4 and 2016 Q1, and with 2001.4 and 2002.1;
    2. the leading part is a year (200112, 20011231); or
    3. the trailing part is a year, after a month or a day and month (122001, 31122001).
    """
    for scale in (10, 100, 1000, 10**4, 10**6):
        digits = values if values.dtype.kind == "i" else values * scale
        if np.abs(digits - np.round(digits)).max() > 0.02:  # more decimals than this split takes
            continue
        leading, trailing = np.divmod(np.round(digits).astype(np.int64), scale)
        rises = np.diff(leading) > 0
        before, after = trailing[:-1][rises], trailing[1:][rises]
        # An ordinary count would run nearly up to `scale` before the leading part rose.
        restarts = rises.any() and (after == 1).all() and (before < 0.6 * scale).all()
        plain_years = scale == 10 and could_be_years(values)  # 2004, 2011 only seem to restart
        if restarts and not plain_years:
            return True
        if values.dtype.kind == "i" and scale > 10 and could_be_years(leading):
            return True
        least, greatest = leading[0], leading[-1]  # as the values are sorted
        is_day_and_month = 1 <= least < greatest <= 3112  # it varies, and ends by 31 December
        if scale == 10**4 and is_day_and_month and could_be_years(np.sort(trailing)):
            return True
    return False
