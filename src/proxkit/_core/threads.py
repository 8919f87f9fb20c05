"""A pool of threads for kernels, and the one place from which thread control is imported."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import TypeVar

import numpy as np

from proxkit._core.blas_threads import blas_is_held, single_threaded_blas
from proxkit._core.cores import thread_count

__all__ = ["blas_is_held", "in_parallel", "single_threaded_blas", "thread_count"]

T = TypeVar("T")

# Waking a thread costs about as much as this many simple operations.
_WORK_PER_THREAD = 600_000

_this_thread = threading.local()


class _Pool:
    """Daemon workers. The standard executor refuses work once the main thread has ended."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._lock = threading.Lock()
        self._size = 0

    def offer(self, jobs: list[Callable[[], T]]) -> list[Future[T]]:
        """Queue the jobs. If no thread can be had, their futures stay pending."""
        with self._lock, suppress(RuntimeError):
            while self._size < len(jobs):
                name = f"proxkit_{self._size}"
                threading.Thread(target=self._work, name=name, daemon=True).start()
                self._size += 1
        futures: list[Future[T]] = [Future() for _ in jobs]
        if self._size:
            for job, future in zip(jobs, futures, strict=True):
                self._jobs.put(partial(_fulfil, future, job))
        return futures

    def _work(self) -> None:
        while True:
            self._jobs.get()()


def _fulfil(future: Future[T], job: Callable[[], T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)


@cache
def _pool() -> _Pool:
    return _Pool()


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
    # Some BLAS builds have a setting for each thread.
    blas_setting = single_threaded_blas if blas_is_held() else nullcontext

    def run(part: int) -> T:
        # A task that asks for threads again gets none: all the cores are taken.
        _this_thread.is_busy = True
        try:
            with np.errstate(**errors), blas_setting():
                return task(size * part // parts, size * (part + 1) // parts)
        finally:
            _this_thread.is_busy = False

    futures = _pool().offer([partial(run, part) for part in range(1, parts)])
    results = [run(0)]
    for part, future in enumerate(futures, 1):
        # What no worker has begun is done here.
        results.append(run(part) if future.cancel() else future.result())
    return results


def run_in_background(job: Callable[[], None], count: int) -> None:
    """Have `count` threads of the pool each run `job`. Nobody waits for it, and it may not run."""
    if not getattr(_this_thread, "is_busy", False):
        _pool().offer([job] * count)


def start_long_jobs(jobs: Sequence[Callable[[], T]], count: int) -> list[Future[T]]:
    """Run the jobs in order on `count` new threads, which leaves the pool to their kernels."""
    futures: list[Future[T]] = [Future() for _ in jobs]
    waiting: SimpleQueue[tuple[Future[T], Callable[[], T]]] = SimpleQueue()
    for pair in zip(futures, jobs, strict=True):
        waiting.put(pair)

    def work() -> None:
        with suppress(Empty):
            while True:
                _fulfil(*waiting.get_nowait())

    for _ in range(min(count, len(jobs))):
        threading.Thread(target=work, name="proxkit_job", daemon=True).start()
    return futures


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
