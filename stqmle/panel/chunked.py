"""A Dask-backed raster, which is never whole in memory, becomes the factors of a design.

A *factor* is one piece of code in a formula, such as ``year`` or ``C(region)``, and is known by
that text, its `code`. Its `Expression` *learns* any means and knots from the data, and evaluates to
`FactorValues`. A `RasterTable` shows an xarray Dataset as rows, one for each of some `steps`
(positions along its time dimension) and pixels, whose positions in the grid it calls `cells`. Its
`window` is a table of fewer steps, `keeping` one of fewer variables, and `with_cells` one of other
pixels, at all the Dataset's steps unless some are given. The pixels that stay in the model are its
N units, and its T periods are the steps in order of time, with any that the calendar skips. A *gap*
is a unit and period without an observation. A factor "varies over cells" if it varies over both
units and periods.

`ChunkedReader` does for such data what `MemoryReader` does for the rest, and `reading.from_formula`
calls the same steps. It reads the data in *batches* of a few periods. On each of them
`PeriodBatches.reduce` runs a task, ``task(batches, tables, periods)``, where `tables` has the rows
of each period read. What a factor varies over is told by the dimensions of its variables. Factors
of the unit or the period alone are small, and are stored. The others, and the response, are
evaluated anew on each batch in every pass of the fit.

That is right only if a factor's value in one period does not depend on the other periods, as
``x.shift()`` would, or ``x - x.mean()`` for an x that varies over cells. Each factor is checked for
this, and is refused if it fails. Its `uses_other_rows` is True or False if the syntax tells, and
None if only a trial can. ``center()`` and splines are safe, as they learn from all batches, unless
their arguments are themselves computed from whole columns (`learns_from_whole_columns`).

Of each period the reader keeps only a `_PeriodSummary`:

- masks, packed into bits, of the pixels that are `observed` (no factor is missing) and of those
  whose regressors are `known` (finite, so that a gap there can be predicted);
- for each categorical factor, a pair of `levels`: those that it lists, and those that are observed;
- whether it is `suspect`, that is, may deserve a warning from the checks of the user's input;
- `n_dropped`, for one such warning: by factor, the rows that were left out because code such as
  ``x > 0`` was given NaN.

The reader also holds:

- `_whole`, the table as given; `_batches`, the part that the formula reads; and `_timeline`, the
  data's distinct times with their calendar;
- `table`, one period in memory for the checks of input, and each factor's `values` on it;
- `_keys`, the user's arguments, such as the variables of time and place, and ``missing=``;
- after `place`: `_extent`, the model's labels (`layout`) and shape (T, N); `_pixels`, each unit's
  position among the table's pixels; `_steps`, each period's step, or -1 if the data skip it; and
  `_cell_varying`, the levels (None for numbers) of each factor that is evaluated on batches;
- `_known_by_unit` and `_known_by_period`, the masks of the units and of the periods in which the
  stored factors are known: finite, or a level of the model.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from stqmle.design.terms import Factor, Subterm, Terms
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

_FIRST = np.arange(1)  # picks the first step, or the first pixel
_TRIAL_PIXELS = 64  # the pixels over which a factor of time is repeated, to try it
_OR_LOAD = "or call .load() on the Dataset if it fits in memory."


def is_chunked(table: RasterTable, codes: Sequence[str]) -> bool:
    """Return whether any of the factors `codes` reads a Dask array over both time and space.

    Only such an array may be too large for memory, and calls for a `ChunkedReader`.
    """
    arrays = (table.dataset[name] for name in _variables(table, codes))
    return any(a.chunks and a.ndim > 1 and set(table.time_dims) & set(a.dims) for a in arrays)


class ChunkedReader:
    """Evaluates the factors a batch of periods at a time, and keeps a few bits of each period.

    It has the members of `MemoryReader`. Its `table` is one period only: the first that may deserve
    a warning. After `place`, its `one_period` has every variable in the first observed period.
    """

    def __init__(self, whole: RasterTable, keys: Keys, codes: Sequence[str], namespace: Any):
        """Learn the factors `codes`, the response first, and summarise every period of `whole`.

        The pixels of a map that never have a response (the sea, for land data) are left out first,
        unless the user keeps them. `keys` names the variables of time and place, and `namespace`
        has the formula's other names. One period is then held in memory, for the checks of input.
        """
        self._whole = whole
        self._keys = keys
        self._response = codes[0]
        self._timeline, steps = _ordered_steps(whole, keys)
        for code in codes:
            if Expression(code).is_column and not _variables(whole, [code]):
                # The factor is a bare name that the Dataset lacks. Looking it up raises the usual
                # error, now, while that can still list all the Dataset's variables.
                whole.stored(Expression(code).mentions()[0], "The formula's")
        table = whole.keeping(_variables(whole, codes))
        first_step = table.window(_FIRST).read()

        if keys.masks(table):  # a map, whose pixels without any response are to be left out
            response = _learn_factors(codes[:1], table, steps, first_step, namespace)
            never_observed = response.reduce(_always_missing, combine=np.logical_and)
            table = table.unmasked(never_observed)  # the other pixels
        self._batches = _learn_factors(codes, table, steps, first_step, namespace)
        self.expressions = self._batches.expressions
        every_pixel = np.ones(len(table.cells), dtype=bool)
        self._summaries = self._batches.reduce(partial(_summarize_periods, every_pixel))
        nonempty = [summary for summary in self._summaries if summary.observed.any()]
        if not nonempty:
            raise DataError(f"No cell has all of {examples(codes)}. Check the variables.")

        # Warnings are given here and not on a worker, from the first period that may deserve one.
        to_check = next((summary for summary in nonempty if summary.suspect), nonempty[0])
        step = steps[[to_check.period]]
        is_first = step[0] == 0  # which is in memory already
        rows = first_step.with_cells(table.cells) if is_first else table.window(step).read()
        self.table: Table = rows
        self.values, self.observed = _evaluate_factors(self._batches, rows)
        self.n_dropped: Counter[str] = sum((each.n_dropped for each in self._summaries), Counter())

    def place(self) -> Extent:
        """Return the model's units and periods, and note which pixel and step each of them is.

        `find_extent` decides who leaves the model: as the user asks, the units that are never
        observed and the islands (units without neighbours), and always the empty periods before the
        first observation and after the last. It needs only the units' labels, which one period
        gives, and counts of observations, which the summaries give. So the data are read again only
        if islands leave.

        This also sets `one_period`, the first observed period with all the Dataset's variables
        (`table` has only the formula's), and starts the records that `store` adds to.
        """
        batches, pixels = self._batches, self._batches.table.cells
        first = next(summary.period for summary in self._summaries if summary.observed.any())
        self.one_period = self._whole.with_cells(pixels, batches.steps[[first]])
        units = learn_units(self.one_period, self._keys, n_times=1)
        if len(units.labels) < len(pixels):
            raise DataError("Several cells of the Dataset have the same unit. Give each its own.")

        def count(wanted: np.ndarray | None) -> np.ndarray:
            """Return each period's number of observations, by which empty periods are found.

            Given a mask of the `wanted` units, the periods are first summarised again without the
            others, which may have been the only ones to observe some level or period.
            """
            if wanted is not None:
                self._summaries = batches.reduce(partial(_summarize_periods, wanted[units.unit]))
            return np.array([np.count_nonzero(np.unpackbits(s.observed)) for s in self._summaries])

        pixel_of_unit = np.argsort(units.unit)  # `units.unit` is the unit of each pixel
        in_any_period = np.bitwise_or.reduce([summary.observed for summary in self._summaries])
        ever_observed = np.unpackbits(in_any_period)[pixel_of_unit] == 1
        self._extent = extent = find_extent(units, self._timeline, self._keys, ever_observed, count)
        n_periods, n_units = extent.shape
        inside = extent.period >= 0  # the data's times that are periods of the model
        # For missing="raise": whether some unit, or first or last period, has no observation.
        self._has_empty = not (ever_observed.all() and inside.all())
        self._pixels = pixel_of_unit[extent.alive]  # `alive` marks the units that stay
        self._steps = np.full(n_periods, -1)
        self._steps[extent.period[inside]] = batches.steps[inside]
        # The factors that vary over cells, with their levels, in the order of `ChunkedCells`.
        self._cell_varying: dict[str, tuple[Any, ...] | None] = {self._response: None}
        # The regressors that are stored by unit or period are known if both of these say so.
        self._known_by_unit = np.ones(n_units, dtype=bool)
        self._known_by_period = np.ones(n_periods, dtype=bool)
        return extent

    def categories(self, code: str) -> tuple[FactorValues, np.ndarray]:
        """Return a categorical factor with one row for each of its levels, over all periods.

        With it comes the mask of the levels that have an observation, which the design will code.
        A period may list a level without observing it: one that was declared, as in
        ``C(x, levels=...)``, or one that occurs only in gaps. A summary has no entry for a factor
        that did not evaluate to categories in its period.
        """
        by_period = [summary.levels[code] for summary in self._summaries if code in summary.levels]
        level_lists = {listed for listed, _ in by_period}
        observed = {level for _, levels in by_period for level in levels}
        if len(level_lists) == 1:  # levels that were declared keep their order
            levels = level_lists.pop()
        else:
            levels = tuple(patsy_compat.sort_levels(set().union(*level_lists)))
        values = FactorValues(np.arange(len(levels)), levels, self.values[code].contrast)
        return values, np.array([level in observed for level in levels])

    def store(self, code: str, levels: tuple[Any, ...] | None) -> Factor:
        """Return a factor as the design holds it: with N values by unit, or T values by period.

        One that varies over both holds no values, only its position among those that are evaluated
        on each batch. A categorical factor is coded by `levels`; for a numeric one they are None.
        A function of time alone is also evaluated in the periods that the data skip. Where a factor
        has no value is noted, since a gap there cannot be predicted.
        """
        if code == self._response:
            raise DataError(f"The response {code} is also a regressor. Drop it from the right.")
        table, expression, steps = self._batches.table, self.expressions[code], self._steps
        categorical = levels is not None
        varies = _varies(table, code)
        if varies == "cell":
            self._cell_varying[code] = levels
            size = self.values[code].size if levels is None else len(levels)
            return Factor("cell", len(self._cell_varying) - 1, size, categorical)

        if varies == "unit":
            rows, positions = table.window(_FIRST), self._pixels
        else:
            rows = table.with_cells(table.cells[:1])
            positions = np.where(steps >= 0, steps, steps[0])  # a skipped period gets a placeholder
        values = expression.evaluate(rows, categorical)
        if levels is not None:
            values = values.recode(levels)
        stored, known = values.stored(levels)[positions], values.known[positions]
        if varies == "unit":
            self._known_by_unit &= known
        else:
            known &= steps >= 0
            if not known.all():
                every_period = expression.on_periods(self._extent.layout, rows, values)
                complete_periods(stored, known, every_period)
            self._known_by_period &= known
        return Factor(varies, stored, values.size, categorical)

    def finish(
        self, subterms: tuple[Subterm, ...], names: tuple[str, ...]
    ) -> tuple[Terms, ChunkedRows, int]:
        """Return the finished design, the user's rows with their cells, and a count of gaps.

        Under ``missing="raise"`` any gap is an error, as is a unit or period that left the model
        for want of observations (`_has_empty`).

        Parameters
        ----------
        subterms : tuple of Subterm
            The design's columns, in groups that are each a product of some stored factors.
        names : tuple of str
            The name of each column.

        Returns
        -------
        terms : Terms
            The response and the design, for the estimator. Its `ChunkedCells` will evaluate the
            factors that were not stored, a batch at a time, on the model's units.
        rows : ChunkedRows
            The data's pixels and times that are in the model, to label results.
        n_absent : int
            The gaps that have no row at all: those of the skipped periods.
        """
        gaps, unknown = self._gaps()
        layout = self._extent.layout
        if self._keys.missing == "raise" and (len(gaps) or self._has_empty):
            where = name_cells(gaps, layout) or "whole units or periods"
            raise DataError(f"The data are missing for {where}, and missing='raise'. Use 'drop'.")
        table, steps, varying = self._batches.table, self._steps, self._cell_varying
        if len(self._pixels) < len(table.cells):
            self._check_without_dropped_units()
        unit_pixels = table.cells[self._pixels]  # the units' positions in the grid
        table = table.with_cells(unit_pixels).keeping(_variables(table, varying))
        source = ChunkedCells(
            PeriodBatches(table, steps, {code: self.expressions[code] for code in varying}),
            levels={code: levels for code, levels in varying.items() if levels is not None},
            widths={code: self.values[code].size for code in varying},
        )
        n_periods, n_units = self._extent.shape
        terms = Terms(n_units, n_periods, subterms, names, source, gaps, unknown, layout.times)
        present = np.flatnonzero(steps >= 0)
        rows = ChunkedRows(self._whole.with_cells(unit_pixels, steps[present]), present)
        return terms, rows, (n_periods - len(present)) * n_units

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gaps, and those of them whose regressors are unknown, as sorted ``t * N + i``.

        The likelihood integrates the first out, and the second cannot be predicted. The first come
        from the periods' summaries. A period that the data skip has none, and is all gaps.

        For `filling`, only the second kind is listed. A list of all the cloudy cells of a long
        stack could outgrow the memory, and `batches.responses` finds them in the data instead.
        """
        n_periods, n_units = self._extent.shape
        # A summary is numbered among the data's times, which `extent.period` maps to the model's.
        summary_of = {int(self._extent.period[each.period]): each for each in self._summaries}
        gaps, unknown = [], []
        for t in range(n_periods):
            known = self._known_by_unit & self._known_by_period[t]
            if t in summary_of:
                units = np.flatnonzero(np.unpackbits(summary_of[t].observed)[self._pixels] == 0)
                if len(units):
                    known &= self._known_by_cell(summary_of[t])
            else:
                units = np.arange(n_units)
                known &= len(self._cell_varying) == 1  # no regressor, but only the response
            unknown.append(t * n_units + units[~known[units]])
            gaps.append(unknown[-1] if self._keys.filling else t * n_units + units)
        return np.concatenate(gaps), np.concatenate(unknown)

    def _known_by_cell(self, summary: _PeriodSummary) -> np.ndarray:
        """Return the (N,) mask of the units whose regressors are known in a `summary`'s period.

        The summary was made before the model's levels were settled. If it lists a level that no
        period observes, its period is read again, to find the gaps that have that level.
        """
        known = np.unpackbits(summary.known)[self._pixels] == 1
        for code, levels in self._cell_varying.items():
            if levels and not set(summary.levels.get(code, [()])[0]) <= set(levels):
                (table,) = self._batches.read([summary.period])
                assert table is not None
                values = self.expressions[code].evaluate(table, categorical=True)
                known &= values.recode(levels).known[self._pixels]
        return known

    def _check_without_dropped_units(self) -> None:
        """Refuse a factor whose values change when the pixels that left the model are not read.

        The fit evaluates the factors on the model's units alone. This tries that on one period.
        """
        rows = self.table
        assert isinstance(rows, RasterTable)
        for code in self._cell_varying:
            with_all = self.values[code]
            units_alone = rows.with_cells(rows.cells[self._pixels])
            with_fewer = self.expressions[code].evaluate(units_alone, bool(with_all.levels))
            if not same_values(row_values(with_fewer), row_values(with_all, self._pixels)):
                raise _other_rows_error(code)


def _variables(table: RasterTable, codes: Iterable[str]) -> list[Any]:
    """Return the Dataset's variables that the factors `codes` mention. No other need be read."""
    names = (name for code in codes for name in Expression(code).mentions())
    return [name for name in dict.fromkeys(names) if name in table.names]


def _varies(table: RasterTable, code: str) -> Literal["unit", "time", "cell"]:
    """Return whether a factor varies over units, time or both, by its variables' dimensions.

    That decides whether it is stored, or evaluated on each batch. The spatial lag of a variable of
    time varies over both, as units differ in their neighbours.
    """
    dims = {dim for name in _variables(table, [code]) for dim in table.dataset[name].dims}
    if not dims & set(table.time_dims):
        return "unit"
    return "cell" if dims & set(table.space_dims) or Expression(code).lagged else "time"


def _ordered_steps(table: RasterTable, keys: Keys) -> tuple[Timeline, np.ndarray]:
    """Return the Dataset's distinct times with their calendar, and its steps in order of time.

    Batches must hold consecutive periods, however the file orders its layers. `timeline.time` is
    the rank of each layer's time. Two layers with the same time are refused.
    """
    column = table.with_cells(_FIRST).column(keys.time, "time")
    timeline = learn_timeline(column, f"time={keys.time!r}")
    repeated = np.flatnonzero(np.bincount(timeline.time) > 1)
    if len(repeated):
        raise DataError(
            f"time={keys.time!r} has duplicate layers for {examples(timeline.labels[repeated])}. "
            "Drop or average them."
        )
    return timeline, np.argsort(timeline.time)


# Learning a factor, and checking that it can be evaluated in batches


def _learn_factors(
    codes: Sequence[str],
    table: RasterTable,
    steps: np.ndarray,
    first_step: RasterTable,
    namespace: Any,
) -> PeriodBatches:
    """Return the `steps` of `table` as batches, with the factors `codes` learned and checked.

    The result is ready for passes over the data. `first_step` has the rows of the Dataset's first
    step, already in memory, and `namespace` has the formula's names that are not variables.
    """
    batches = PeriodBatches(table, steps, {})
    expressions = {code: _learn_factor(code, batches, first_step, namespace) for code in codes}
    return PeriodBatches(table, steps, expressions)


def _learn_factor(
    code: str, batches: PeriodBatches, first_step: RasterTable, namespace: Any
) -> Expression:
    """Return a factor with its means and knots learned over all `batches`, if it can be so used.

    The fit never evaluates a factor on all rows at once, so one that could then give other values
    is refused. The test depends on how it will be evaluated:

    - once for each unit or period, if it varies over only one of them. That must agree with rows
      in which the units or periods repeat, as they do in the panel;
    - one period at a time otherwise. Unless the syntax shows that each row stands alone, that must
      agree with evaluating several periods together, on every batch.

    Also refused are a transform that would learn from a whole-column computation done batch by
    batch, as in ``center(x / x.max())``, and a factor that uses arrays from outside the Dataset.
    `first_step` has the rows of the Dataset's first step, already in memory, and `namespace` has
    the formula's names that are not variables.
    """
    expression = Expression(code)
    # Each pass of learning gets the table of every batch that has any rows.
    expression.learn(lambda: filter(None, map(batches.window, batches.ranges())), namespace)
    table, varies = batches.table, _varies(batches.table, code)
    if varies == "time":
        sample = table.with_cells(table.cells[:1])  # one pixel in every period
    else:
        sample = first_step.with_cells(table.cells)  # every pixel in one period
    values = expression.evaluate(sample)
    if expression.per_row:  # arrays of the user's with a value for each row
        raise DataError(f"{code} takes rows from outside the Dataset. Add them to it, {_OR_LOAD}")
    expression.detach()  # from `namespace`, of which it keeps only the names that it used

    if varies != "cell":
        safe = _same_when_repeated(expression, table, sample, varies)
    elif expression.uses_other_rows is False:
        safe = True
    else:
        alone = PeriodBatches(table.keeping(expression.columns), batches.steps, {code: expression})
        categorical = values.levels is not None
        trial = partial(_same_period_by_period, categorical)
        # With the period before it, even a batch of one period has two to evaluate together.
        safe = alone.reduce(trial, overlap=1, combine=operator.and_)
    # Every batch has all the units, so a factor of the unit alone has learned from whole columns.
    learned_in_parts = varies != "unit" and len(batches.ranges()) > 1
    if not safe or (learned_in_parts and expression.learns_from_whole_columns):
        raise _other_rows_error(code)
    return expression


def _same_when_repeated(
    expression: Expression, table: RasterTable, sample: RasterTable, varies: str
) -> bool:
    """Return whether evaluating a factor once for each unit or period equals doing so on all rows.

    Only then may it be stored by unit or period, as it `varies`. In the full panel each period's
    row is repeated for every unit, or each unit's for every period. That leaves a mean as it is, so
    ``year - year.mean()`` passes, but changes a sum or a rank. Unless the syntax settles it, the
    factor on the `sample`, which has one row for each unit or period, is compared with the factor
    on a part of `table` that repeats those rows.

    The comparison changes `expression`. Unlike `evaluate`, `evaluate_for_fit` freezes numbers such
    as that mean at their values on the sample, so that the factor can later be evaluated on a
    single period. It also settles `uses_other_rows` by trial. A factor of time that still needs
    other periods after that, as a shift does, gives False.
    """
    if expression.uses_other_rows is False and not expression.learns_from_whole_columns:
        return True
    if varies == "time":
        repeating, axis = table.with_cells(table.cells[:_TRIAL_PIXELS]), 1
    else:
        repeating, axis = table.window(table.steps[:2]), 0
    # The repeats come first, while a mean or a sum is still computed from the rows at hand.
    on_repeats = row_values(expression.evaluate(repeating))
    on_sample = row_values(expression.evaluate_for_fit(sample))
    # As periods x pixels x columns, the sample is repeated over pixels (axis 1) or periods (0).
    on_sample = on_sample.reshape(len(sample.steps), len(sample.cells), -1)
    expected = on_sample.repeat(len(repeating) // len(sample), axis).reshape(len(repeating), -1)
    # The periods are summarised one at a time, so a factor of time may not need the others.
    needs_other_periods = varies == "time" and expression.uses_other_rows
    return same_values(on_repeats, expected) and not needs_other_periods


def _same_period_by_period(
    categorical: bool, batches: PeriodBatches, tables: dict[int, RasterTable], _: range
) -> bool:
    """Return whether a factor is the same on a batch's periods together as on each one alone.

    This is the trial for a factor that varies over cells, which the fit will evaluate one period at
    a time. It runs on every batch. `batches` has the one factor, and `categorical` says whether to
    read its values as levels or as numbers. `tables` has each period's rows, all of them views of
    one Dataset that holds just the periods read for this batch.
    """
    (expression,) = batches.expressions.values()
    one_period = next(iter(tables.values()))
    all_periods = one_period.with_cells(one_period.cells, steps=None)  # all that Dataset's steps
    together = row_values(expression.evaluate(all_periods, categorical))
    alone = [row_values(expression.evaluate(table, categorical)) for table in tables.values()]
    return len({each.shape for each in alone}) == 1 and same_values(together, np.vstack(alone))


def _other_rows_error(code: str) -> DataError:
    """Return the error that refuses a factor whose value in one row depends on other rows."""
    return DataError(
        f"{code} depends on other rows, so it cannot be evaluated chunk by chunk. Use center() or "
        f"standardize(), compute it as a variable first, {_OR_LOAD}"
    )


# Summarising the periods, on Dask's workers


@dataclass(frozen=True)
class _PeriodSummary:
    """What is kept of one period. Masks are packed into bits, so that all periods are small.

    Attributes
    ----------
    period : int
        Its position among the Dataset's steps in order of time.
    observed, known : ndarray
        The pixels in which no factor is missing, and those in which every regressor is known.
    levels : dict
        For each categorical factor, the levels that it lists and those that are observed.
    suspect : bool
        Whether the period may deserve a warning.
    n_dropped : Counter
        For each factor, the rows that were left out because its input was NaN.
    """

    period: int
    observed: np.ndarray
    known: np.ndarray
    levels: dict[str, tuple[tuple[Any, ...], tuple[Any, ...]]]
    suspect: bool
    n_dropped: Counter[str]


def _evaluate_factors(
    batches: PeriodBatches, table: RasterTable
) -> tuple[dict[str, FactorValues], np.ndarray]:
    """Return every factor on one period's `table`, and the mask of the rows that are observed.

    Those are the rows in which no factor is missing. Summaries and checks of input start from this.
    """
    factors = {code: each.evaluate(table) for code, each in batches.expressions.items()}
    return factors, ~np.logical_or.reduce([values.missing for values in factors.values()])


def _always_missing(batches: PeriodBatches, tables: dict[int, RasterTable], _: range) -> Any:
    """Return the mask of the pixels that have no observation in any period of one batch.

    `tables` has each period's rows, and the only factor in `batches` is the response. The range of
    periods, which every task is given, is not needed. Over all batches, this finds the pixels, such
    as the sea, that are not units at all.
    """
    observed_by_period = []
    for table in tables.values():
        _factors, observed = _evaluate_factors(batches, table)
        observed_by_period.append(observed)
    return ~np.logical_or.reduce(observed_by_period)


def _summarize_periods(
    wanted: np.ndarray, batches: PeriodBatches, tables: dict[int, RasterTable], _: range
) -> list[_PeriodSummary]:
    """Evaluate the factors on each period of one batch, and return a summary of each period.

    `tables` has each period's rows. Only the pixels in the mask `wanted` count as observed. An
    infinite value in an observed pixel is refused here.
    """
    summaries = []
    for t, table in tables.items():
        factors, observed = _evaluate_factors(batches, table)
        observed &= wanted
        known = np.ones(len(table), dtype=bool)
        levels = {}
        suspect = False
        for j, (code, values) in enumerate(factors.items()):
            check_finite(code, values, observed, table)
            if j > 0:  # a regressor, not the response
                known &= values.known
            if values.levels is not None:
                levels[code] = values.levels, values.levels_in(observed)
            suspect |= _may_deserve_warning(batches.expressions[code], values, table, observed)
        bits = np.packbits(observed), np.packbits(known)
        summaries.append(_PeriodSummary(t, *bits, levels, suspect, count_dropped(factors)))
    return summaries


def _may_deserve_warning(
    expression: Expression, values: FactorValues, table: RasterTable, observed: np.ndarray
) -> bool:
    """Return whether the checks of input may warn of a factor's `values` in one period.

    Those checks run on one period only, and this quick test chooses it. It looks for three signs:

    - a variable that seems to hold a no-data number, such as -9999;
    - a value that is missing although its inputs are not, as the log of a negative number is;
    - a row that is `observed` although an input is NaN. The user may have filled it on purpose, or
      by accident (``NaN > 0`` is False). Only then is `code_warnings` run, the slower check of the
      factor's syntax and steps, to see whether it would warn.
    """
    columns = [table.column(name).to_numpy() for name in expression.columns]
    numeric = [column for column in columns if column.dtype.kind in "if"]
    input_is_nan = np.logical_or.reduce([np.isnan(column) for column in numeric], initial=False)
    suspect = any(map(may_have_fill_code, numeric)) or bool((values.missing & ~input_is_nan).any())
    if np.any(input_is_nan & observed):
        suspect |= any(code_warnings(expression, table, observed))
    return suspect
