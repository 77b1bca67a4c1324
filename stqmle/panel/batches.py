"""A panel served in batches that fit in memory. All use of Dask's scheduler is here.

A Dask-backed raster (an xarray Dataset) is never read whole. A `RasterTable` shows it as rows, one
for each of some *steps* (positions along its time dimension) and pixels. The table's attribute
`cells` holds those pixels' positions among the `n_places` of the flattened grid; elsewhere a *cell*
is a unit in a period. With N units and T periods, unit i in period t is cell ``t * N + i``, and a
*gap* is an unobserved cell. A *factor* is one piece of code in the formula, known by that text, its
`code`; its `Expression` evaluates it on any table. The first factor is always the response.

The fit passes over the data by *batches* of consecutive periods. `PeriodBatches` holds the `table`,
the factors' `expressions`, and the `steps` of the T periods, with -1 for one that the data skip. It
runs a *task* on every batch. Each task reads its own batch, chunk by chunk, and returns only small
sums. It therefore holds one batch whatever the Dataset's chunks are, and any worker can redo it
from the files. For that, arrays travel inside a `_Sealed` wrapper, where Dask does not find and
compute them. The exception is a Dataset that is *persisted*, that is, held in the memory of a
cluster's workers, which only the scheduler can gather. A task that needs lags also reads an
*overlap*: a few periods just before its batch's own.

`ChunkedCells` serves the likelihood with the response and the factors that vary over cells in this
way. It has their `batches`, the `levels` of the categorical ones, the `widths` (q columns) of the
others and, within a task, the `loaded` table of each period. `ChunkedRows` labels the rows for the
results, from a `table` of the model's units and the model's period at each step (`periods`).

Trends need each unit's *series* instead: its response in all periods. `map_series` serves those for
blocks of units, from memory too. Under Dask each job reads a *band*, a few adjacent rows of the
grid, in all periods.

A table gives others without reading anything: `window` is cut to some steps, `with_cells` has other
pixels, `keeping` has fewer variables, and `on` has the same pixels of another Dataset.
"""

from __future__ import annotations

import importlib
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed

from stqmle.design.terms import Cells, Gaps, Terms
from stqmle.errors import DataError
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.sources.rasters import RasterTable, reading_source
from stqmle.saving.records import is_persisted

R = TypeVar("R")
SeriesTask = Callable[[np.ndarray, np.ndarray], R]

BATCH_CELLS = 2_000_000
"""A batch holds about this many cells of each variable, and at least one period."""

_MAX_THREADS = 8
_BATCHES_IN_A_BAND = 8  # bands are large, as a file chunked by period is read again for each


# Running functions under Dask


class _Sealed:
    """Keeps Dask from looking inside a function, and computing the arrays that it finds."""

    def __init__(self, content: Any) -> None:
        """Hide `content` in an object that Dask passes to a worker without looking inside."""
        self.content = content


def _delayed(content: Any) -> Any:
    """Return a function or value as a node of a Dask graph, to be computed later by `_compute`.

    Dask is told neither to hash it nor to search it for arrays, which would be slow for large data.
    It is an optional dependency, and so is imported only now.
    """
    return importlib.import_module("dask").delayed(content, pure=False, traverse=False)


def _call(job: _Sealed, *arguments: Any) -> Any:
    """On a worker, take a function out of its `_Sealed` wrapper and return its result."""
    return job.content(*arguments)


def _compute(*tasks: Any, **options: Any) -> tuple[Any, ...]:
    """Return the results of Dask `tasks`, with a clear error if the data's files have gone."""
    with reading_source():
        return importlib.import_module("dask").compute(*tasks, **options)


def run_jobs(jobs: Sequence[Callable[..., R]], datasets: Sequence[Any] = ()) -> list[R]:
    """Return ``job(dataset)`` for each pair, or ``job()`` without `datasets`, run in parallel.

    They run on the active Dask scheduler, and serve the bands of a trend analysis, the refits on
    subsamples and the images that are filled. A job gets its Dataset still unread, so that it can
    read a part at a time. Only a persisted Dataset is gathered by the scheduler first.
    """
    tasks = []
    for job, dataset in itertools.zip_longest(jobs, datasets):
        if dataset is None:
            tasks.append(_delayed(_call)(_delayed(_Sealed(job))))
        elif is_persisted(dataset):
            tasks.append(_delayed(_call)(_delayed(_Sealed(job)), dataset))
        else:
            tasks.append(_delayed(_call)(_delayed(_Sealed(partial(job, dataset)))))
    return list(_compute(*tasks))


# Batches of periods


class PeriodBatches:
    """The periods of a raster, and the factors to evaluate on them."""

    def __init__(self, table: RasterTable, steps: np.ndarray, expressions: dict[str, Expression]):
        """Describe the data to be served in batches, without reading any.

        Parameters
        ----------
        table : RasterTable
            The variables that the formula reads, in the pixels wanted.
        steps : ndarray
            Each period's position along the Dataset's time dimension, or -1 if it has none.
        expressions : dict
            The factors, by their code.
        """
        self.table = table
        self.steps = steps
        self.expressions = expressions

    def __getstate__(self) -> dict[str, Any]:
        """Return the table, steps and learned factors in the plain form that is saved or sent."""
        states = [expression.state() for expression in self.expressions.values()]
        return {"table": self.table, "steps": self.steps, "expressions": states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back the table, steps and learned factors, after loading or on a worker."""
        self.table = state["table"]
        self.steps = state["steps"]
        self.expressions = {each["code"]: Expression.restore(each) for each in state["expressions"]}

    def ranges(self) -> list[range]:
        """Return the periods of each batch: about `BATCH_CELLS` cells, and at least one period.

        If the Dataset's chunks along time fit, a batch has whole chunks, so none is read twice.
        """
        chunked = [each for each in self.table.dataset.variables.values() if each.chunks]
        chunk_lengths = (each.chunksizes.get(self.table.time_dims[0], (1,)) for each in chunked)
        chunk_length = max(map(max, chunk_lengths), default=1)
        length = max(1, BATCH_CELLS // self.table.n_places)
        if length >= chunk_length:
            length -= length % chunk_length
        periods = range(len(self.steps))
        return [periods[start : start + length] for start in periods[::length]]

    def window(self, periods: Sequence[int]) -> RasterTable | None:
        """Return a table of some periods' rows, for a batch to read; None if the data skip all."""
        steps = self.steps[list(periods)]
        return self.table.window(steps[steps >= 0]) if (steps >= 0).any() else None

    def tables(self, periods: Sequence[int], dataset: Any) -> dict[int, RasterTable]:
        """Split the `dataset` that was read from the window of some `periods` into a table each.

        Factors are evaluated one period at a time, on these tables. The keys are the periods. One
        that the data skip is not in the `dataset`, and has no entry.
        """
        present = [t for t in periods if self.steps[t] >= 0]
        return {t: self.table.on(dataset, np.array([j])) for j, t in enumerate(present)}

    def read(self, periods: Sequence[int]) -> Iterator[RasterTable | None]:
        """Yield the rows of each of some `periods` in memory; None for one that the data skip.

        They are read a batch at a time, which spares reading a chunk again for each of its periods.
        """
        length = max(1, BATCH_CELLS // self.table.n_places)
        for start in range(0, len(periods), length):
            batch = periods[start : start + length]
            window = self.window(batch)
            tables = self.tables(batch, None if window is None else window.read().dataset)
            yield from map(tables.get, batch)

    def later(
        self, task: Callable[[PeriodBatches, dict[int, RasterTable], range], R], overlap: int = 0
    ) -> list[Any]:
        """Return the result of a task on each of the `ranges`, as nodes of a Dask graph.

        The arguments are those of `reduce`.
        """
        # A factor is pickled in the plain form in which results are saved, which may leave out the
        # user's own functions and constants. They go beside it, and `_on_batch` puts them back
        # before it reads the batch and runs the task.
        names = {code: each.names_used() for code, each in self.expressions.items()}
        persisted = is_persisted(self.table.dataset)
        sent = self
        if persisted:  # the scheduler hands each task its window, so the variables need not go too
            sent = PeriodBatches(self.table.keeping([]), self.steps, self.expressions)
        job = _delayed(_Sealed(partial(_on_batch, sent, names, task)))
        results = []
        for periods in self.ranges():
            with_overlap = range(max(periods.start - overlap, 0), periods.stop)
            window = self.window(with_overlap) if persisted else None
            dataset = None if window is None else window.dataset
            results.append(_delayed(_call)(job, _Sealed((with_overlap, periods)), dataset))
        return results

    def reduce(
        self,
        task: Callable[[PeriodBatches, dict[int, RasterTable], range], R],
        overlap: int = 0,
        combine: Callable[[R, R], R] = operator.add,
    ) -> R:
        """Make one pass over the data: run a task on every batch, and combine the results.

        Parameters
        ----------
        task : callable
            ``task(batches, tables, periods)`` gets this object, the rows of each period in memory,
            and the batch's own periods.
        overlap : int
            How many periods before its own a batch also has in `tables`, for lags.
        combine : callable
            Joins the results of adjacent batches, pair by pair and in order of time.
        """
        results = self.later(task, overlap)
        while len(results) > 1:  # combine neighbours, as a binary tree
            pairs = [results[j : j + 2] for j in range(0, len(results), 2)]
            results = [_delayed(combine)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        # The Dataset has no Dask arrays if it was persisted, and has since been written to a file
        # with the results and read back. Its cluster may have gone, so local threads do the work.
        lazy = any(variable.chunks for variable in self.table.dataset.variables.values())
        return _compute(results[0], scheduler=None if lazy else "threads")[0]


def _on_batch(
    batches: PeriodBatches,
    names: dict[str, dict[str, Any]],
    task: Callable[[PeriodBatches, dict[int, RasterTable], range], R],
    bounds: _Sealed,
    dataset: Any,
) -> R:
    """On a worker, read one batch and return the result of the task on it.

    `names` has the user's functions and constants that each factor needs. `bounds` holds two ranges
    of periods: those to read, which include any overlap, and the batch's own. `dataset` is None
    unless the scheduler has gathered those periods from a persisted Dataset. If the data skip them
    all, there is no window to read, and the task gets no tables.
    """
    for code, objects in names.items():
        batches.expressions[code].use_names(objects)
    with_overlap, periods = bounds.content
    if dataset is None and (window := batches.window(with_overlap)) is not None:
        dataset = window.dataset.compute(scheduler="synchronous")
    return task(batches, batches.tables(with_overlap, dataset), periods)


@dataclass(frozen=True, eq=False)
class ChunkedCells(Cells):
    """`Cells` that evaluates the formula on batches, as they are needed.

    Attributes
    ----------
    slabs : PeriodBatches
        Its expressions are the response, then the factors that vary over cells. Saved files know
        the field by this name; the code reads it as `batches`.
    levels, widths : dict
        The levels of the categorical ones, and the number of columns of the others.
    loaded : dict or None
        Within a task, the rows of its periods.
    """

    slabs: PeriodBatches
    levels: dict[str, tuple[Any, ...]]
    widths: dict[str, int]
    loaded: dict[int, RasterTable] | None = None
    in_memory = False

    @property
    def batches(self) -> PeriodBatches:
        """The `PeriodBatches` that these cells are read from, in every pass of the fit.

        The field itself is called `slabs`. Results that users have saved to disk store it under
        that name, and could not be read back if it changed.
        """
        return self.slabs

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the (N,) response in period `t`, then each cell-varying factor's N rows.

        This is how every pass of the fit gets the data, whether or not they are in memory.
        """
        return next(iter(self.several([t])))

    def several(self, periods: Sequence[int]) -> Iterable[Sequence[np.ndarray]]:
        """Yield, for each of some `periods`, the (N,) response and each cell-varying factor's rows.

        Within a task the periods are already loaded. Otherwise they are read a batch at a time.
        """
        tables = (
            self.batches.read(periods) if self.loaded is None else map(self.loaded.get, periods)
        )
        for table in tables:
            response, *others = (self._factor(code, table) for code in self.batches.expressions)
            yield [response[:, 0], *others]

    def _factor(self, code: str, table: RasterTable | None) -> np.ndarray:
        """Return one factor on a period's rows: (N,) level codes or (N, q) numbers, all finite.

        NaN would spoil the fit's sums, so a missing value gets a placeholder (the first level, or
        the mean). A period that the data skip has no `table`, and gets zeros. All such cells are
        gaps, whose values the likelihood ignores.
        """
        n_units = len(self.batches.table.cells)
        categorical = code in self.levels
        if table is None:
            return np.zeros(n_units, int) if categorical else np.zeros((n_units, self.widths[code]))
        values = self.batches.expressions[code].evaluate(table, categorical)
        return values.stored(self.levels.get(code))

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Make one pass over the data: return the sum of ``task(cells, periods)`` over the batches.

        Each task gets a `ChunkedCells` with its batch `loaded`, and the two periods before it too.
        The model has one lag, but the residual checks multiply the innovation of period t by that
        of t - 1, which needs the errors of t - 2.
        """
        on_cells = partial(_run_on_cells, task, self.levels, self.widths)
        return self.batches.reduce(on_cells, overlap=2)


def _run_on_cells(
    task: Callable[[Cells, range], R],
    levels: dict[str, tuple[Any, ...]],
    widths: dict[str, int],
    batches: PeriodBatches,
    tables: dict[int, RasterTable],
    periods: range,
) -> R:
    """On a worker, return ``task(cells, periods)`` for one batch of a pass over the data.

    `PeriodBatches.reduce` gives a task raw `tables`, whereas those of the fit expect `Cells`. So
    the tables are wrapped in a `ChunkedCells`, which evaluates the factors on them.
    """
    return task(ChunkedCells(batches, levels, widths, loaded=tables), periods)


@dataclass(frozen=True, eq=False)
class ChunkedRows:
    """Like `Rows`, but its NT entries are made only if a result is asked for by row.

    Attributes
    ----------
    table : RasterTable
        The model's units, in order, in the periods that the data have.
    periods : ndarray
        The model's period at each of the table's steps.
    """

    table: RasterTable
    periods: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the table and periods only, without the large arrays that may have been cached."""
        return ChunkedRows, (self.table, self.periods)

    @cached_property
    def cell(self) -> np.ndarray:
        """The model's cell of each of the table's rows: ``t * N + i`` for unit i in period t.

        It turns results by cell, such as residuals, into results by row.
        """
        n_units = len(self.table.cells)
        return (self.periods[:, None] * n_units + np.arange(n_units)).ravel()

    @cached_property
    def index(self) -> pd.Index:
        """The time and place of each of the table's rows, to label results given by row."""
        return self.table.row_labels()


def responses(terms: Terms) -> Iterator[np.ndarray]:
    """Yield the (N,) response of each period in turn, with NaN and no placeholder where it lacks.

    These are the images that `stqmle.fill` works on. The formula must have no regressors, whose
    missing values would be gaps too, and the data must skip no period.
    """
    if isinstance(terms.cells, ChunkedCells):
        (response,) = terms.cells.batches.expressions.values()
        for table in terms.cells.batches.read(range(terms.n_periods)):
            assert table is not None
            yield response.evaluate(table, False).numbers()[:, 0]
    else:
        gaps = Gaps.of(terms)
        for t in range(terms.n_periods):
            yield np.where(gaps.observed(t), terms.cells.period(t)[0], np.nan)


def response_array(terms: Terms) -> Any:
    """Return the T x N response, with NaN where it lacks; for Dask data, as an unread array."""
    if not isinstance(terms.cells, ChunkedCells):
        response = np.array([terms.cells.period(t)[0] for t in range(terms.n_periods)])
        response.flat[terms.gaps] = np.nan
        return response
    batches, array = terms.cells.batches, importlib.import_module("dask.array")
    parts = zip(batches.later(_responses_of_batch), batches.ranges(), strict=True)
    return array.concatenate(
        [array.from_delayed(part, (len(periods), terms.n_units), float) for part, periods in parts]
    )


def _responses_of_batch(
    batches: PeriodBatches, tables: dict[int, RasterTable], periods: range
) -> np.ndarray:
    """On a worker, return the periods x N response of a batch; NaN in a period that is skipped."""
    response = next(iter(batches.expressions.values()))  # the first factor
    values = np.full((len(periods), len(batches.table.cells)), np.nan)
    for t, table in tables.items():
        values[t - periods.start] = response.evaluate(table, False).numbers()[:, 0]
    return values


# Blocks of units


def map_series(terms: Terms, task: SeriesTask[R], size: int) -> Iterator[R]:
    """Yield ``task(units, series)`` for blocks of at most `size` units that cover them all.

    This is how a trend is fitted to every unit. `units` are positions among the N units of the
    design `terms`, and `series` is their response, units x T, with NaN in the gaps. The blocks run
    on several threads or, for Dask data, on Dask's scheduler.
    """
    if isinstance(terms.cells, ChunkedCells):
        jobs, bands = zip(*_band_jobs(terms, terms.cells, task, size), strict=True)
        yield from itertools.chain(*run_jobs(jobs, bands))
        return
    response = response_array(terms)

    def run(units: np.ndarray) -> R:
        """Return the result of the task on the series of one block of units."""
        return task(units, np.ascontiguousarray(response[:, units].T))

    blocks = _blocks(terms.n_units, size)
    n_threads = min(cpu_count(), _MAX_THREADS, len(blocks))
    parallel = Parallel(n_threads, require="sharedmem", return_as="generator")
    yield from parallel(map(delayed(run), blocks))


def _blocks(count: int, size: int) -> list[np.ndarray]:
    """Split `count` units' positions into nearly equal runs of at most `size`, one for a task."""
    return np.array_split(np.arange(count), math.ceil(count / size))


def _band_jobs(
    terms: Terms, cells: ChunkedCells, task: SeriesTask[R], size: int
) -> Iterator[tuple[Callable[[Any], list[R]], Any]]:
    """Yield, for each band of the grid that has units, a job and the band's unread Dataset.

    Given that Dataset, the job returns the results of `task` on the series of the band's units, in
    blocks of at most `size`. A band has as many rows of the grid as fit, with all their periods, in
    the memory of `_BATCHES_IN_A_BAND` batches, and at least one.
    """
    table, steps = cells.batches.table, cells.batches.steps
    code, response = next(iter(cells.batches.expressions.items()))  # the first factor
    row_dim = table.space_dims[0]
    row_length = table.n_places // table.dataset.sizes[row_dim]
    height = max(1, _BATCHES_IN_A_BAND * BATCH_CELLS // (row_length * len(steps)))
    band_of_unit = table.cells // (row_length * height)
    # A job reads only the response, so it would not see that a period is all gaps for want of a
    # regressor. Such a period is marked as skipped, which leaves it NaN in the series.
    period_of_gap = terms.gaps // terms.n_units
    all_gaps = np.bincount(period_of_gap, minlength=len(steps)) == terms.n_units
    used_steps = np.where(all_gaps, -1, steps)
    # A computed response must not depend on pixels outside the band. Each job checks that against
    # the last period, as evaluated on the whole grid.
    last_period = None if response.is_column else cells.period(len(steps) - 1)[0]
    for band in np.unique(band_of_unit).tolist():
        units = np.flatnonzero(band_of_unit == band)
        first_row = band * height
        dataset = table.dataset.isel({row_dim: slice(first_row, first_row + height)})
        pixels = table.cells[units] - first_row * row_length  # positions within the band
        without_data = table.on(dataset).with_cells(pixels).keeping([])
        batches = PeriodBatches(without_data, used_steps, {code: response})
        expected = None if last_period is None else last_period[units]
        job = partial(_on_band, batches, response.names_used(), units, expected, task, size)
        yield job, dataset


def _on_band(
    batches: PeriodBatches,
    names: dict[str, object],
    units: np.ndarray,
    expected: np.ndarray | None,
    task: SeriesTask[R],
    size: int,
    dataset: Any,
) -> list[R]:
    """On a worker, read the response of one band in all periods, and run `task` on its blocks.

    Parameters
    ----------
    batches : PeriodBatches
        The band's pixels, without data, and the response's code.
    names : dict
        The user's functions and constants that this code needs.
    units : ndarray
        The position of each of those pixels among the N units.
    expected : ndarray or None
        Their response in the last period, as evaluated on the whole grid. If the band alone gives
        other values, the code depends on other pixels (to the user, the grid's "cells"), and is
        refused. None for a plain variable.
    task, size
        As in `map_series`.
    dataset : xarray.Dataset
        The band's data.
    """
    batches = PeriodBatches(batches.table.on(dataset), batches.steps, batches.expressions)
    ((code, response),) = batches.expressions.items()
    response.use_names(names)
    series = np.full((len(units), len(batches.steps)), np.nan)
    for periods in batches.ranges():
        window = batches.window(periods)
        if window is not None:
            values = response.evaluate(window.read(scheduler="synchronous"), False).numbers()
            present = [t for t in periods if batches.steps[t] >= 0]
            series[:, present] = values.reshape(-1, len(units)).T
    seen = np.isfinite(series[:, -1])
    if expected is not None and not np.allclose(series[seen, -1], expected[seen], 1e-12, 0):
        raise DataError(
            f"{code} depends on other cells, so it cannot be evaluated chunk by chunk. Compute it "
            "as a variable first, or call .load() on the Dataset if it fits in memory."
        )
    return [task(units[block], series[block]) for block in _blocks(len(units), size)]
