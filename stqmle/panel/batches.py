"""A Dask-backed Dataset, served a slab of periods at a time. All use of Dask is here.

Each task reads its own slab, chunk by chunk, and returns only small sums. It therefore holds one
slab whatever the Dataset's chunks are, and any worker can redo it from the files.

Each unit's whole record of the response, a block of units at a time.
"""

from __future__ import annotations

import importlib
import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed

from stqmle.design.terms import Cells, Terms
from stqmle.errors import DataError
from stqmle.panel.formula.expressions import Expression
from stqmle.panel.sources.rasters import RasterTable, reading_source

R = TypeVar("R")

BATCH_CELLS = 2_000_000
"""A slab holds about this many cells of each variable, and at least one period."""


def _compute(*tasks: Any, **options: Any) -> tuple[Any, ...]:
    with reading_source():
        return importlib.import_module("dask").compute(*tasks, **options)


class _Sealed:
    """Keeps Dask from looking inside a function, and computing the arrays that it finds."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _delayed(content: Any) -> Any:
    return importlib.import_module("dask").delayed(content, pure=False, traverse=False)


def _call(job: _Sealed, *arguments: Any) -> Any:
    return job.content(*arguments)


def is_persisted(dataset: Any) -> bool:
    """Whether a Dataset is held on a cluster, so that only its scheduler can gather it."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(dataset))


def run_jobs(jobs: Sequence[Callable[..., R]], datasets: Sequence[Any] = ()) -> list[R]:
    """Run functions on the active Dask scheduler, each on one of `datasets` if there are any."""
    tasks = []
    for job, data in itertools.zip_longest(jobs, datasets):
        gathered = [data] if data is not None and is_persisted(data) else []
        sealed = _Sealed(job if gathered or data is None else partial(job, data))
        tasks.append(_delayed(_call)(_delayed(sealed), *gathered))
    return list(_compute(*tasks))


class PeriodBatches:
    """The periods of a raster, and the factors to evaluate on them.

    Parameters
    ----------
    table : RasterTable
        The variables that the formula reads, in the cells wanted.
    steps : ndarray
        Each period's position along the Dataset's time dimension, or -1 if it has none.
    expressions : dict
        The factors, by their code.
    """

    def __init__(self, table: RasterTable, steps: np.ndarray, expressions: dict[str, Expression]):
        self.table, self.steps, self.expressions = table, steps, expressions

    def __getstate__(self) -> dict[str, Any]:
        states = [each.state() for each in self.expressions.values()]
        return {"table": self.table, "steps": self.steps, "expressions": states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.table, self.steps = state["table"], state["steps"]
        self.expressions = {each["code"]: Expression.restore(each) for each in state["expressions"]}

    def ranges(self) -> list[range]:
        """Cut the periods into slabs, of whole chunks where those fit."""
        variables = [each for each in self.table.dataset.variables.values() if each.chunks]
        sizes = (each.chunksizes.get(self.table.time_dims[0], (1,)) for each in variables)
        chunk = max((max(each) for each in sizes), default=1)
        length = max(1, BATCH_CELLS // self.table.n_places)
        length -= length % chunk if length >= chunk else 0
        periods = range(len(self.steps))
        return [periods[at : at + length] for at in periods[::length]]

    def window(self, periods: Sequence[int]) -> RasterTable | None:
        """Return the rows of some periods, not yet read; None if the Dataset has none of them."""
        steps = self.steps[list(periods)]
        return self.table.window(steps[steps >= 0]) if (steps >= 0).any() else None

    def tables(self, periods: Sequence[int], dataset: Any) -> dict[int, RasterTable]:
        """Return the rows of each period that has some, given the window's Dataset in memory."""
        present = [t for t in periods if self.steps[t] >= 0]
        return {t: self.table.on(dataset, np.array([at])) for at, t in enumerate(present)}

    def reduce(
        self,
        task: Callable[[PeriodBatches, dict[int, RasterTable], range], R],
        overlap: int = 0,
        combine: Callable[[R, R], R] = operator.add,
    ) -> R:
        """Run a task on every slab, with `overlap` periods before it; combine in order."""
        names = {code: each.names_used() for code, each in self.expressions.items()}
        held = is_persisted(self.table.dataset)
        ours = PeriodBatches(self.table.keeping([]), self.steps, self.expressions) if held else self
        job, parts = _delayed(_Sealed(partial(_on_batch, ours, names, task))), []
        for periods in self.ranges():
            wanted = range(max(periods.start - overlap, 0), periods.stop)
            window = self.window(wanted) if held else None
            bounds = _Sealed((wanted, periods))
            parts.append(_delayed(_call)(job, bounds, None if window is None else window.dataset))
        while len(parts) > 1:
            pairs = [parts[at : at + 2] for at in range(0, len(parts), 2)]
            parts = [_delayed(combine)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        # Saving gathers what was persisted, and its cluster may since have gone.
        lazy = any(each.chunks for each in self.table.dataset.variables.values())
        return _compute(parts[0], scheduler=None if lazy else "threads")[0]


def _on_batch(
    slabs: PeriodBatches,
    names: dict[str, dict[str, Any]],
    task: Callable[[PeriodBatches, dict[int, RasterTable], range], R],
    bounds: _Sealed,
    dataset: Any,
) -> R:
    for code, values in names.items():
        slabs.expressions[code].use_names(values)
    wanted, periods = bounds.content
    if dataset is None and (window := slabs.window(wanted)) is not None:
        dataset = window.dataset.compute(scheduler="synchronous")
    return task(slabs, slabs.tables(wanted, dataset), periods)


@dataclass(frozen=True, eq=False)
class ChunkedCells(Cells):
    """`Cells` that evaluates the formula on slabs, as they are needed.

    Attributes
    ----------
    slabs : PeriodBatches
        Its expressions are the response, then the factors that vary over cells.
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

    def period(self, t: int) -> Sequence[np.ndarray]:
        """Return the response, then each slot, in period `t`."""
        return next(iter(self.several([t])))

    def several(self, periods: Sequence[int]) -> Iterable[Sequence[np.ndarray]]:
        """Yield `period` for each of some periods, which are read a slab's worth at a time."""
        length = max(1, BATCH_CELLS // self.slabs.table.n_places)
        for some in (periods[at : at + length] for at in range(0, len(periods), length)):
            loaded = self.loaded
            if loaded is None:
                window = self.slabs.window(some)
                loaded = self.slabs.tables(some, None if window is None else window.read().dataset)
            for t in some:
                response, *others = (self._slot(c, loaded.get(t)) for c in self.slabs.expressions)
                yield [response[:, 0], *others]

    def _slot(self, code: str, table: RasterTable | None) -> np.ndarray:
        n, categorical = len(self.slabs.table.cells), code in self.levels
        if table is None:
            return np.zeros(n, dtype=int) if categorical else np.zeros((n, self.widths[code]))
        values = self.slabs.expressions[code].evaluate(table, categorical)
        return values.stored(self.levels.get(code))

    def sweep(self, task: Callable[[Cells, range], R]) -> R:
        """Run the task on every slab, on the active scheduler."""
        rebuild = partial(ChunkedCells, levels=self.levels, widths=self.widths)
        return self.slabs.reduce(partial(_with_cells, rebuild, task), overlap=2)


def _with_cells(rebuild: Any, task: Any, slabs: PeriodBatches, loaded: Any, periods: range) -> Any:
    return task(rebuild(slabs, loaded=loaded), periods)


@dataclass(frozen=True, eq=False)
class ChunkedRows:
    """Like `Rows`, but its NT entries are made only if a result is asked for by row."""

    table: RasterTable
    periods: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkedRows, (self.table, self.periods)

    @cached_property
    def cell(self) -> np.ndarray:
        """``t * N + i`` for each row."""
        n = len(self.table.cells)
        return (self.periods[:, None] * n + np.arange(n)).ravel()

    @cached_property
    def index(self) -> pd.Index:
        """The time and place of each row."""
        return self.table.row_labels()


Task = Callable[[np.ndarray, np.ndarray], R]

_MAX_THREADS = 8
_BATCHES_IN_A_BAND = 8  # a file that is chunked by period is read again for each band


def map_series(terms: Terms, task: Task[R], size: int) -> Iterator[R]:
    """Yield ``task(units, series)`` for blocks of at most `size` units that cover them all.

    `series` is units x T, with NaN in the gaps. The blocks run on several threads, or under Dask
    on its scheduler, where each job reads a band of the grid in all periods.
    """
    if isinstance(terms.cells, ChunkedCells):
        jobs, bands = zip(*_band_jobs(terms, terms.cells, task, size), strict=True)
        yield from itertools.chain(*run_jobs(jobs, bands))
        return
    response = np.array([terms.cells.period(t)[0] for t in range(terms.n_periods)])
    response.flat[terms.gaps] = np.nan

    def run(units: np.ndarray) -> R:
        return task(units, np.ascontiguousarray(response[:, units].T))

    blocks = _blocks(np.arange(terms.n_units), size)
    threads = min(cpu_count(), _MAX_THREADS, len(blocks))
    parallel = Parallel(threads, require="sharedmem", return_as="generator")
    yield from parallel(map(delayed(run), blocks))


def _blocks(positions: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(positions, math.ceil(len(positions) / size))


def _band_jobs(
    terms: Terms, cells: ChunkedCells, task: Task[R], size: int
) -> Iterator[tuple[Callable[[Any], list[R]], Any]]:
    table, steps = cells.slabs.table, cells.slabs.steps
    code, expression = next(iter(cells.slabs.expressions.items()))
    line = table.n_places // table.dataset.sizes[table.space_dims[0]]
    height = max(1, _BATCHES_IN_A_BAND * BATCH_CELLS // (line * len(steps)))
    band = table.cells // (line * height)
    # Where the regressors are missing the response is not used, though the file has it.
    unused = np.bincount(terms.gaps // terms.n_units, minlength=len(steps)) == terms.n_units
    last = None if expression.is_column else cells.period(len(steps) - 1)[0]
    for number in np.unique(band).tolist():
        units = np.flatnonzero(band == number)
        first = number * height
        dataset = table.dataset.isel({table.space_dims[0]: slice(first, first + height)})
        cut = table.on(dataset).with_cells(table.cells[units] - first * line).keeping([])
        part = PeriodBatches(cut, np.where(unused, -1, steps), {code: expression})
        check = None if last is None else last[units]
        yield partial(_on_band, part, expression.names_used(), units, check, task, size), dataset


def _on_band(
    part: PeriodBatches,
    names: dict[str, object],
    units: np.ndarray,
    last: np.ndarray | None,
    task: Task[R],
    size: int,
    dataset: Any,
) -> list[R]:
    part = PeriodBatches(part.table.on(dataset), part.steps, part.expressions)
    ((code, expression),) = part.expressions.items()
    expression.use_names(names)
    series = np.full((len(units), len(part.steps)), np.nan)
    for periods in part.ranges():
        if (window := part.window(periods)) is not None:
            values = expression.evaluate(window.read(scheduler="synchronous"), False).numbers()
            series[:, [t for t in periods if part.steps[t] >= 0]] = values.reshape(-1, len(units)).T
    seen = np.isfinite(series[:, -1])
    if last is not None and not np.allclose(series[seen, -1], last[seen], 1e-12, 0):
        raise DataError(
            f"{code} depends on other cells, so it cannot be evaluated chunk by chunk. Compute it "
            "as a variable first, or call .load() on the Dataset if it fits in memory."
        )
    return [task(units[at], series[at]) for at in _blocks(np.arange(len(units)), size)]
