"""Thread control: a pool for kernels, and a guard that keeps BLAS out of its way."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

T = TypeVar("T")

# Waking a thread costs about as much as this many simple operations.
_WORK_PER_THREAD = 600_000


_this_thread = threading.local()


def thread_count() -> int:
    """Return how many threads kernels may use.

    joblib and Dask set `OMP_NUM_THREADS` in their workers, so nested use does not oversubscribe.
    """
    for variable in ("PROXKIT_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="proxkit")


def in_parallel(task: Callable[[int, int], T], size: int, work: float) -> list[T]:
    """Run `task(start, stop)` over slices of `range(size)` and return the results in order.

    `work` is the rough number of operations in all; small jobs stay on the calling thread.
    Tasks must release the GIL to gain anything.
    """
    parts = min(size, int(work // _WORK_PER_THREAD))
    if parts > 1:
        parts = min(parts, thread_count())
    if parts <= 1 or getattr(_this_thread, "is_busy", False):
        return [task(0, size)]
    errors = np.geterr()

    def run(part: int) -> T:
        # A task that asks for threads again gets none: the pool would wait for itself.
        _this_thread.is_busy = True
        try:
            with np.errstate(**errors):
                return task(size * part // parts, size * (part + 1) // parts)
        finally:
            _this_thread.is_busy = False

    others = [_pool().submit(run, part) for part in range(1, parts)]
    return [run(0), *(future.result() for future in others)]


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasGuard:
    """Counts users, since the setting is global and solves on several threads overlap."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.saved: list[int] = []

    def enter(self) -> None:
        with self.lock:
            if self.users == 0:
                self.saved = [library.get_num_threads() for library in _blas_libraries()]
                for library in _blas_libraries():
                    library.set_num_threads(1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                for library, threads in zip(_blas_libraries(), self.saved, strict=True):
                    library.set_num_threads(threads)


_guard = _BlasGuard()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run BLAS on one thread, and restore the user's setting afterwards.

    NumPy and SciPy each bring a BLAS whose idle threads spin, starving each other and the pool.
    """
    _guard.enter()
    try:
        yield
    finally:
        _guard.leave()


def blas_is_held() -> bool:
    """Say whether BLAS is on one thread for now, so that large products should use the pool."""
    return _guard.users > 0


def _reset_after_fork() -> None:
    _pool.cache_clear()
    _guard.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
