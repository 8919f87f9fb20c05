"""Timing in fresh processes, and tables."""

import math
import multiprocessing
import time
import traceback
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


def _answer(sender: Any, function: Callable[..., Any], args: tuple) -> None:
    try:
        sender.send((function(*args), None))
    except Exception as error:
        traceback.print_exc()
        sender.send((None, error))


def isolated(function: Callable[..., Any], *args: Any, limit: float = 120.0) -> Any:
    """Call a module-level function in a new process; return None if it dies or takes too long.

    Importing some peers changes the BLAS thread count, so no two entrants share a process.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, function, args))
    process.start()
    sender.close()
    try:
        result, error = receiver.recv() if receiver.poll(limit) else (None, None)
    except EOFError:
        result = error = None
    finally:
        process.join(2)
        process.kill()
    if error is not None:
        raise error
    return result


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 999 <= abs(value) < 1e7 else f"{value:.3g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (_figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
