"""Timing in fresh processes, and tables."""

import math
import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def best_time(run: Callable[[], Any], budget: float = 1.0, most: int = 20) -> tuple[float, Any]:
    """Return the least time of warm runs, and the last result.

    After one untimed run it repeats for about `budget` seconds, at least twice.
    """
    run()
    times: list[float] = []
    while len(times) < 2 or (sum(times) < budget and len(times) < most):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def isolated(function: Callable[..., Any], *args: Any, limit: float = 120.0) -> Any:
    """Call a module-level function in a new process; return None after `limit` seconds.

    Importing some peers changes the BLAS thread count, so no two entrants share a process.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, args).get(limit)
        except multiprocessing.TimeoutError:
            return None


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
