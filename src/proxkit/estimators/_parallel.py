"""Running the folds of an estimator under whichever joblib backend is in force."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import joblib

from proxkit._core.native.team import Team
from proxkit._core.threads import single_threaded_blas, thread_count
from proxkit._core.turns import start_jobs

T = TypeVar("T")


def in_order(
    jobs: Sequence[Callable[[], T]], n_jobs: int | None, in_process: bool = False
) -> Iterator[T]:
    """Yield the result of each job, as they come in if the backend can do that.

    `in_process` overrules a backend of processes.
    """
    # Threads share X and the compiled kernels; `joblib.parallel_config` can ask for processes.
    hints = {"prefer": "threads", "require": "sharedmem" if in_process else None}
    backend, _ = joblib.parallel.get_active_backend(**hints)
    can_stream = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if can_stream else "list", **hints)
    is_threading = type(backend) is joblib.parallel.ThreadingBackend
    # This idle team keeps the workers' helpers off each other's cores, until one job is left.
    with Team(thread_count()):
        if is_threading and (count := backend.effective_n_jobs(parallel.n_jobs)) > 1:
            results = _on_threads(jobs, count)
        else:
            results = iter(parallel([joblib.delayed(job)() for job in jobs]))
        yield from islice(results, max(len(jobs) - 1, 0))
    yield from results


def _on_threads(jobs: Sequence[Callable[[], T]], count: int) -> Iterator[T]:
    """Stand in for joblib's threads, which take no turns and are polled every 10 ms."""
    if thread_count() // count < 2:  # No job has a second core, on which BLAS's threads could spin.
        jobs = [single_threaded_blas()(job) for job in jobs]
    futures = start_jobs(jobs, count)
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()
