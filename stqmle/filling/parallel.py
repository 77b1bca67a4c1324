"""Filling several images at once, with a progress bar.

A *job* is a function without arguments that fills one image, and carries all the data that it
needs. Jobs are made only as they fall due, so few of them are in memory at a time. They run on the
active Dask scheduler if the data are Dask-backed, and else under joblib. Each holds BLAS to one
thread, so its result is the same wherever it runs.
"""

from __future__ import annotations

import ctypes
import importlib
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from tqdm import tqdm

from stqmle.filling.one_image import ImageFill
from stqmle.filling.stack import Stack
from stqmle.linalg.threads import one_thread
from stqmle.panel.batches import run_jobs

Job = Callable[[], ImageFill]

PROCESSES_FROM = 100_000
"""Jobs with this many cells in all repay starting processes. Threads would only slow each other."""

_UNITS_AT_ONCE = 3_000_000  # a job takes about 1.5 kB for each unit
_MOST_ON_DASK = 32


@dataclass(frozen=True, eq=False)
class Workers:
    """Runs a `stack`'s jobs, `n_jobs` at a time or as memory allows, and advances the `bar`."""

    stack: Stack
    n_jobs: int | None
    bar: tqdm

    def run(self, jobs: Iterable[Job], count: int, task: str) -> Iterator[ImageFill]:
        """Yield the results of `count` jobs in their order; `task` labels the progress bar."""
        n_units = self.stack.shape[1]
        at_once = max(_UNITS_AT_ONCE // n_units, 2)
        if self.n_jobs is not None:
            at_once = effective_n_jobs(self.n_jobs)
        elif self.stack.on_disk:
            at_once = min(at_once, _MOST_ON_DASK)
        else:
            at_once = min(at_once, cpu_count()) if count * n_units >= PROCESSES_FROM else 1
        limited = (partial(_run, job) for job in jobs)
        if self.stack.on_disk:
            results = _on_dask(limited, at_once)
        else:
            parallel = Parallel(at_once, return_as="generator", batch_size=1)
            results = parallel(delayed(job)() for job in limited)
        self.bar.set_description(task, refresh=False)
        self.bar.reset(count)
        for result in results:
            self.bar.update()
            yield result


def _run(job: Job) -> ImageFill:
    """Return a job's result with BLAS on one thread, as the other cores have other images.

    The C library of Linux is then asked to give back the memory that the job freed. joblib would
    take it for a leak, and replace the worker with a warning.
    """
    with one_thread():
        result = job()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
    return result


def _on_dask(jobs: Iterator[Job], at_once: int) -> Iterator[ImageFill]:
    """Yield the jobs' results from the active Dask scheduler, which gets `at_once` at a time.

    A job is large on purpose: a worker may be on a machine that cannot see the stored images. So
    Dask's warning about that is turned off. BLAS is also limited here, around all the jobs, or the
    first of Dask's threads to finish would lift the limit for the others.
    """
    config = importlib.import_module("dask").config
    while group := list(itertools.islice(jobs, at_once)):
        with config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}), one_thread():
            results = run_jobs(group)
        yield from results
