"""Noiseless basis pursuit at 1024 × 4096, to a relative error of 1e-5 in x, against spgl1."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse.linalg

from benchmarks.harness import best_time, isolated, print_table

ROWS, COLUMNS, SPIKES = 1024, 4096, 160
ACCURACY = 1e-5
# Each is (orthonormal rows, Gaussian rather than ±1 spikes, matrix-free).
WORKLOADS = {
    "signs": (False, False, False),
    "gaussian": (False, True, False),
    "signs-orthonormal": (True, False, False),
    "gaussian-orthonormal": (True, True, False),
    "signs-matrix-free": (False, False, True),
    "gaussian-matrix-free": (False, True, True),
}


def workload(name: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return A, b and the planted x."""
    orthonormal, gaussian, matrix_free = WORKLOADS[name]
    rng = np.random.default_rng(0)
    A = rng.standard_normal((ROWS, COLUMNS)) / np.sqrt(ROWS)
    if orthonormal:
        A = np.ascontiguousarray(np.linalg.qr(A.T)[0].T)
    x, heights = np.zeros(COLUMNS), rng.standard_normal(SPIKES)
    x[rng.choice(COLUMNS, SPIKES, replace=False)] = heights if gaussian else np.sign(heights)
    return scipy.sparse.linalg.aslinearoperator(A) if matrix_free else A, A @ x, x


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def time_proxkit(name: str) -> tuple[float, float]:
    import proxkit as pk

    A, b, truth = workload(name)
    seconds, result = best_time(lambda: pk.basis_pursuit(A, b))
    assert result.success
    assert error(result.x, truth) <= ACCURACY
    return seconds, error(result.x, truth)


def time_spgl1(name: str) -> tuple[float, float, float]:
    """Time spgl1 at the loosest tolerance that reaches the accuracy."""
    import spgl1

    A, b, truth = workload(name)

    def solve(tol: float) -> np.ndarray:
        return spgl1.spg_bp(A, b, opt_tol=tol, bp_tol=tol)[0]

    tolerances = (factor * 10.0**-power for power in range(3, 10) for factor in (1, 0.3))
    tol = next(tol for tol in tolerances if error(solve(tol), truth) <= ACCURACY)
    seconds, x = best_time(lambda: solve(tol))
    return seconds, error(x, truth), tol


def rows(names: list[str]) -> Iterator[tuple[Any, ...]]:
    for name in names:
        ours, peer = isolated(time_proxkit, name), isolated(time_spgl1, name)
        yield name, *ours, *peer, peer[0] / ours[0]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(WORKLOADS):
        raise SystemExit(f"Unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}")
    header = ["workload", "proxkit s", "error", "spgl1 s", "error", "spgl1 tolerance", "ratio"]
    print_table(header, rows(names or list(WORKLOADS)))
