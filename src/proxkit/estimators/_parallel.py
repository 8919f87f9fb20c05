"""Running the folds of an estimator under whichever joblib backend is in force."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

import joblib

from proxkit._core.native.team import Team

Item = TypeVar("Item")
T = TypeVar("T")


def in_order(
    function: Callable[[Item], T],
    items: Iterable[Item],
    n_jobs: int | None,
    in_process: bool = False,
) -> Iterator[T]:
    """Yield `function` of each item, as the results come in if the backend can do that.

    `in_process` overrules a backend of processes.
    """
    # Threads share X and the compiled kernels; `joblib.parallel_config` can ask for processes.
    hints = {"prefer": "threads", "require": "sharedmem" if in_process else None}
    backend, _ = joblib.parallel.get_active_backend(**hints)
    can_stream = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if can_stream else "list", **hints)
    tasks = [joblib.delayed(function)(item) for item in items]
    # This idle team keeps the workers' helpers off each other's cores, until one task is left.
    with Team(1):
        results = iter(parallel(tasks))
        yield from islice(results, max(len(tasks) - 1, 0))
    yield from results
