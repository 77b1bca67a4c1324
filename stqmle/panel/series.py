"""Each unit's whole record of the response, a block of units at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed

from stqmle.design.terms import Terms
from stqmle.errors import DataError
from stqmle.panel import slabs as slabbed
from stqmle.panel.slabs import ChunkedCells, Slabs

R = TypeVar("R")
Task = Callable[[np.ndarray, np.ndarray], R]

_MAX_THREADS = 8
_SLABS_IN_A_BAND = 8  # a file that is chunked by period is read again for each band


def map_series(terms: Terms, task: Task[R], size: int) -> Iterator[R]:
    """Yield ``task(units, series)`` for blocks of at most `size` units that cover them all.

    `series` is units x T, with NaN in the gaps. The blocks run on several threads, or under Dask
    on its scheduler, where each job reads a band of the grid in all periods.
    """
    if isinstance(terms.cells, ChunkedCells):
        jobs, bands = zip(*_band_jobs(terms, terms.cells, task, size), strict=True)
        yield from itertools.chain(*slabbed.run_jobs(jobs, bands))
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
    height = max(1, _SLABS_IN_A_BAND * slabbed.SLAB_CELLS // (line * len(steps)))
    band = table.cells // (line * height)
    # Where the regressors are missing the response is not used, though the file has it.
    unused = np.bincount(terms.gaps // terms.n_units, minlength=len(steps)) == terms.n_units
    last = None if expression.is_column else cells.period(len(steps) - 1)[0]
    for number in np.unique(band).tolist():
        units = np.flatnonzero(band == number)
        first = number * height
        dataset = table.dataset.isel({table.space_dims[0]: slice(first, first + height)})
        cut = table.on(dataset).with_cells(table.cells[units] - first * line).keeping([])
        part = Slabs(cut, np.where(unused, -1, steps), {code: expression})
        check = None if last is None else last[units]
        yield partial(_on_band, part, expression.names_used(), units, check, task, size), dataset


def _on_band(
    part: Slabs,
    names: dict[str, object],
    units: np.ndarray,
    last: np.ndarray | None,
    task: Task[R],
    size: int,
    dataset: Any,
) -> list[R]:
    part = Slabs(part.table.on(dataset), part.steps, part.expressions)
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
