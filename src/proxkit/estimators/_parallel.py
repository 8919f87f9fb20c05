"""Running the folds of an estimator under whichever joblib backend is in force."""

import ctypes
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import TypeVar

import joblib

from proxkit._core.native.team import Team
from proxkit._core.threads import single_threaded_blas, start_long_jobs, thread_count

T = TypeVar("T")

# Threads share X and the compiled kernels; `joblib.parallel_config` can ask for processes.
_PREFERRED = "threads"

# Just under the largest block, 32 MiB, to which glibc's allocator adapts.
_REUSED_BYTES = 31 << 20


def in_order(
    jobs: Sequence[Callable[[], T]], n_jobs: int | None, in_process: bool = False
) -> Generator[T, None, None]:
    """Yield the result of each job, as they come in if the backend can do that.

    `in_process` overrules a backend of processes.
    """
    _keep_freed_memory()
    # This idle team keeps the workers' helpers off each other's cores, until one job is left.
    with Team(thread_count()):
        count = job_threads(n_jobs)
        results = _on_threads(jobs, count) if count > 1 else _by_joblib(jobs, n_jobs, in_process)
        yield from islice(results, max(len(jobs) - 1, 0))
    yield from results


def job_threads(n_jobs: int | None) -> int:
    """Return on how many threads joblib would run jobs, or 1 if its backend is another."""
    backend, _ = joblib.parallel.get_active_backend(prefer=_PREFERRED)
    if type(backend) is not joblib.parallel.ThreadingBackend:
        return 1
    return int(backend.effective_n_jobs(joblib.Parallel(n_jobs, prefer=_PREFERRED).n_jobs))


def _by_joblib(
    jobs: Sequence[Callable[[], T]], n_jobs: int | None, in_process: bool
) -> Iterator[T]:
    hints = {"prefer": _PREFERRED, "require": "sharedmem" if in_process else None}
    backend, _ = joblib.parallel.get_active_backend(**hints)
    can_stream = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if can_stream else "list", **hints)
    yield from parallel([joblib.delayed(job)() for job in jobs])


def _on_threads(jobs: Sequence[Callable[[], T]], count: int) -> Iterator[T]:
    """Stand in for joblib's threads, whose results it looks for only every 10 ms."""
    if thread_count() // count < 2:  # No job has a second core, on which BLAS's threads could spin.
        jobs = [single_threaded_blas()(job) for job in jobs]
    futures = start_long_jobs(jobs, count)
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


@cache
def _keep_freed_memory() -> None:
    """Let each fold reuse the pages of the last, by freeing one large block that is never touched.

    glibc keeps twice as much free memory as the largest block so far freed (see `mallopt(3)`). It
    would hand a fold's many smaller arrays back to the system, above all on a worker thread.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_REUSED_BYTES))))
