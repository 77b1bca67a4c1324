"""Holding the numerical libraries to one thread, and leaving them as they were found."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

A = TypeVar("A")
R = TypeVar("R")
_CHANGING = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A child inherits a held lock, but not the thread that would release it. So a fork waits
    # until no other thread is changing the counts, or is inside the libraries' own locks for that.
    os.register_at_fork(
        before=_CHANGING.acquire,
        after_in_parent=_CHANGING.release,
        after_in_child=_CHANGING.release,
    )


@functools.cache
def pools() -> ThreadpoolController:
    """Return the loaded BLAS and OpenMP libraries; clear the cache after loading another."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: small blocks gain nothing from more, and idle ones spin.

    Some libraries keep one count for the process, and some a count for each thread. Both end as
    they began if a count is restored only by the caller that lowered it, so a 1 is left alone.
    """
    restore = ExitStack()
    try:
        with _CHANGING:
            if many := [each.filepath for each in pools().lib_controllers if each.num_threads != 1]:
                restore.enter_context(pools().select(filepath=many).limit(limits=1))
        yield
    finally:
        with _CHANGING:
            restore.close()


def side_by_side(task: Callable[[A], R], arguments: Sequence[A]) -> list[R]:
    """Run a task on each argument, on two threads if BLAS may use that many; BLAS then gets one."""
    counts = [each.num_threads for each in pools().select(user_api="blas").lib_controllers]
    errors = np.geterr()

    def run(argument: A) -> R:
        with np.errstate(**errors), one_thread():  # both can be a thread's own
            return task(argument)

    with one_thread():
        if min(counts, default=2) < 2:
            return [task(each) for each in arguments]
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(run, arguments))


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP loops serially: CHOLMOD's ask for four threads, whatever limit is set."""
    with ExitStack() as restore:
        for pool in pools().select(user_api="openmp").lib_controllers:
            library = pool.dynlib
            if hasattr(library, "omp_set_max_active_levels"):
                with _CHANGING:
                    if levels := library.omp_get_max_active_levels():
                        restore.callback(library.omp_set_max_active_levels, levels)
                        library.omp_set_max_active_levels(0)
        yield
