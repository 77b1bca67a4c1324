"""Holding the numerical libraries to one thread, and leaving them as they were found.

BLAS starts a thread for each core, but most products here are small or limited by memory, and the
idle threads spin and slow the rest. So factorisations run under `one_thread`, and large passes over
the data are instead split between two Python threads by `side_by_side`. The thread counts belong to
the user's whole process, so every change is undone. Counts are read and changed under one lock.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

A = TypeVar("A")
R = TypeVar("R")

COUNTS_LOCK = threading.RLock()
"""Held while the libraries' thread counts are being changed."""


if hasattr(os, "register_at_fork"):
    # A child inherits a held lock, but not the thread that would release it. So a fork waits
    # until no other thread is changing the counts, or is inside the libraries' own locks for that.
    os.register_at_fork(
        before=COUNTS_LOCK.acquire,
        after_in_parent=COUNTS_LOCK.release,
        after_in_child=COUNTS_LOCK.release,
    )


@functools.cache
def pools() -> ThreadpoolController:
    """Return the loaded BLAS and OpenMP libraries, whose threads are to be limited.

    Finding them is slow, so they are cached. Clear the cache after loading another.
    """
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread: small blocks gain nothing from more, and idle ones spin.

    Calls may be nested, or overlap in several threads, and some libraries keep one count for the
    whole process. A later caller that saved the 1 set by an earlier one might restore it last, and
    leave it for good. So a count that is already 1 is left alone, and each caller restores only
    those that it lowered itself.
    """
    lowered = []
    try:
        with COUNTS_LOCK:
            for library in pools().lib_controllers:
                count = library.num_threads
                if count != 1:
                    lowered.append((library, count))
            for library, _ in lowered:
                library.set_num_threads(1)
        yield
    finally:
        with COUNTS_LOCK:
            for library, count in lowered:
                library.set_num_threads(count)


def side_by_side(task: Callable[[A], R], arguments: Sequence[A]) -> list[R]:
    """Return ``task(argument)`` for each argument, computed on two threads with one for BLAS each.

    That shares a pass over the data between two cores better than BLAS's own threads do. A user who
    has limited BLAS to one thread gets no second one: the tasks then run in turn.
    """
    counts = [each.num_threads for each in pools().lib_controllers if each.user_api == "blas"]
    errors = np.geterr()

    def run(argument: A) -> R:
        """Return the task's result, under the caller's NumPy error state and with one BLAS thread.

        This runs in a new thread, which may inherit neither setting.
        """
        with np.errstate(**errors), one_thread():
            return task(argument)

    with one_thread():
        if min(counts, default=2) < 2:
            return [task(argument) for argument in arguments]
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(run, arguments))


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP loops on one thread within the block, and restore the setting afterwards.

    CHOLMOD's loops ask for four threads, whatever limit is set, and the idle ones spin. Allowing no
    active level of parallel regions overrides that request. The lock is held to read and lower that
    setting, but not to restore it.
    """
    lowered = []
    try:
        for pool in pools().lib_controllers:
            if pool.user_api == "openmp" and hasattr(pool.dynlib, "omp_set_max_active_levels"):
                with COUNTS_LOCK:
                    if levels := pool.dynlib.omp_get_max_active_levels():
                        lowered.append((pool.dynlib, levels))
                        pool.dynlib.omp_set_max_active_levels(0)
        yield
    finally:
        for library, levels in lowered:
            library.omp_set_max_active_levels(levels)
