"""Pairs beyond the lasso family, each against the solvers that are built for it.

The time is to an objective within a relative 1e-6 of the optimum. `scaling` times trend filtering
at growing lengths, and `overhead` a FISTA step against a plain NumPy loop's.
"""

import math
import timeit
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import structured_peers as peers
from benchmarks.data import MissingData
from benchmarks.harness import best_time, geometric_mean, isolated, print_table
from benchmarks.structured_workloads import WORKLOADS, Workload, trend
from benchmarks.workloads import standardised

ACCURACY = 1e-6
_TOLERANCES = [10.0**-power for power in range(2, 13)]
_TIGHT = 1e-8


def solve(work: Workload) -> Any:
    """Solve at the defaults, from plain arrays."""
    import proxkit as pk

    P, S, X, y, size = pk.penalties, pk.sets, work.X, work.y, work.size
    if work.model == "portfolio":
        return pk.minimize(pk.losses.Quadratic(X, -y), S.Simplex())
    if work.model == "median":
        return pk.minimize(2 * pk.losses.Quantile(X, y), P.L1(size))
    if work.model == "trend":
        g = P.Composed(P.L1(size), pk.operators.Difference(y.shape, order=2))
        return pk.minimize(pk.losses.LeastSquares(pk.operators.Identity(y.shape), y), g)
    terms = {
        "slope": lambda: P.SortedL1(size),
        "fused": lambda: P.L1(size) + P.TV1D(2 * size),
        "ball": lambda: S.L1Ball(size),
        "nnls": S.NonNegative,
        "box": lambda: S.Box(-size, size),
    }
    return pk.minimize(pk.losses.LeastSquares(X, y), terms[work.model]())


def optimum(work: Workload) -> float:
    """Return the objective of the first peer at a tight tolerance."""
    warnings.simplefilter("ignore")
    return work.objective(peers.BY_MODEL[work.model][0](work, _TIGHT))


def _is_accurate(work: Workload, x: np.ndarray, least: float) -> bool:
    return work.objective(x) - least <= ACCURACY * abs(least)


def time_proxkit(work: Workload, least: float) -> tuple[float, str, int, float]:
    seconds, result = best_time(lambda: solve(work), most=50)
    assert result.success
    assert _is_accurate(work, result.x, least)
    return seconds, result.solver, result.nit, result.gap / abs(result.fun)


def time_peer(work: Workload, position: int, least: float) -> float:
    """Time a peer at the loosest tolerance that reaches the accuracy."""
    warnings.simplefilter("ignore")
    peer = peers.BY_MODEL[work.model][position]
    for tol in _TOLERANCES:
        if _is_accurate(work, peer(work, tol), least):
            return best_time(lambda tol=tol: peer(work, tol), budget=0.5, most=50)[0]
    return math.inf


def _row(name: str, work: Workload) -> list[Any]:
    least = isolated(optimum, work)
    times = {
        peer.__name__: isolated(time_peer, work, position, least) or math.inf
        for position, peer in enumerate(peers.BY_MODEL[work.model])
    }
    (seconds, *figures), best = isolated(time_proxkit, work, least), min(times, key=times.get)
    return [name, 1e3 * seconds, *figures, best, 1e3 * times[best], times[best] / seconds]


def _race(names: list[str]) -> None:
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name in names:
            try:
                row = _row(name, WORKLOADS[name]())
            except MissingData as missing:
                yield [name, str(missing)]
            else:
                ratios.append(row[-1])
                yield row

    header = ["workload", "proxkit, ms", "solver", "iterations", "relative gap"]
    print_table([*header, "fastest peer", "its ms", "ratio"], rows())
    if ratios:
        print(f"\nGeometric mean {geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


def time_trend(length: int) -> list[Any]:
    work = trend(length)
    seconds, result = best_time(lambda: solve(work))
    assert result.success
    return [f"{length:,}", seconds, result.nit, 1e6 * seconds / length]


def time_steps(steps: int = 2000) -> list[float]:
    """Time a step of FISTA on the gasoline lasso, in microseconds: proxkit's, and NumPy's."""
    import proxkit as pk

    X, y = standardised("gasoline")
    weight, step = 1e-4 * np.abs(X.T @ y).max(), np.linalg.norm(X, 2) ** -2
    f, g = pk.losses.LeastSquares(X, y - y.mean()), pk.penalties.L1(weight)

    def plain() -> np.ndarray:
        x = ahead = np.zeros(X.shape[1])
        t = 1.0
        for _ in range(steps):
            v = ahead - step * (X.T @ (X @ ahead - f.b))
            new = np.sign(v) * np.maximum(np.abs(v) - step * weight, 0)
            t, last = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            x, ahead = new, new + (last - 1) / t * (new - x)
        return x

    warnings.simplefilter("ignore")

    def solved() -> None:
        assert pk.minimize(f, g, solver="fista", tol=0, max_iter=steps).nit == steps

    # The two take turns, since the machine's speed drifts by more than they differ.
    pairs = np.array([[timeit.timeit(run, number=1) for run in (solved, plain)] for _ in range(25)])
    ours, theirs = 1e6 * np.median(pairs, axis=0) / steps
    return [ours, theirs, float(np.median(pairs[:, 0] / pairs[:, 1]))]


def main(names: list[str]) -> None:
    known = [*WORKLOADS, "scaling", "overhead"]
    if unknown := set(names) - set(known):
        raise SystemExit(f"Unknown workloads {sorted(unknown)}; choose from {known}")
    names = names or known
    if raced := [name for name in names if name in WORKLOADS]:
        _race(raced)
    if "scaling" in names:
        rows = (isolated(time_trend, length) for length in (10_000, 100_000, 1_000_000))
        print_table(["samples", "seconds", "iterations", "µs a sample"], rows)
    if "overhead" in names:
        print_table(
            ["proxkit, µs a step", "NumPy loop, µs", "times as long"], [isolated(time_steps)]
        )
