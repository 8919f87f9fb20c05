"""Matrix completion. Names: toh-yun, scale, ratings, held-out."""

import math
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import proxkit as pk
from benchmarks.data import MissingData, data_file
from benchmarks.harness import best_time, isolated, print_table

# n, observed entries, weight, and the iterations that Toh and Yun needed.
TOH_YUN = [(100, 5666, 8.21e-3, 74), (200, 15665, 1.05e-2, 73), (500, 49471, 1.21e-2, 72)]
MOST_ITERATIONS = 300
# The weight and the optimum.
RATINGS = {"movielens_small": (15.0, 39980.63), "jester5k": (300.0, 3786944.1)}
DENSE_SECONDS = 30.0

Row = list[Any]
Factors = tuple[np.ndarray, np.ndarray]


def planted(n: int, count: int, seed: int) -> tuple[tuple[Any, ...], Factors]:
    """Return uniformly sampled entries of a Gaussian product of rank 10, and its factors."""
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, n, 10))
    rows, cols = np.divmod(rng.choice(n * n, count, replace=False), n)
    values = sum(left[rows, k] * right[cols, k] for k in range(10))
    return (rows, cols, values, (n, n)), (left, right)


def relative_error(x: Any, truth: Factors) -> float:
    left, right = truth
    if isinstance(x, np.ndarray):
        return float(np.linalg.norm(x - left @ right.T) / np.linalg.norm(left @ right.T))

    def size(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.qr(a, "r") @ np.linalg.qr(b, "r").T))

    return size(np.hstack([x.u * x.s, -left]), np.hstack([x.vt.T, right])) / size(left, right)


def rank_of(x: Any) -> int:
    return int(np.linalg.matrix_rank(x)) if isinstance(x, np.ndarray) else x.rank


def race(problem: tuple[int, int, float, int], seed: int, options: dict[str, Any]) -> Row:
    """Return the rank and error at Toh and Yun's count, and the steps to rank 10 and 2.5e-4."""
    n, count, weight, allowed = problem
    entries, truth = planted(n, count, seed)
    at_count, needed = None, math.inf

    def watch(state: Any) -> None:
        nonlocal at_count, needed
        at_count = state.x if state.nit <= allowed else at_count
        if relative_error(state.x, truth) <= 2.5e-4 and rank_of(state.x) == 10:
            needed = min(needed, state.nit)
        if state.nit >= max(allowed, needed):
            raise StopIteration

    f, g = pk.losses.ObservedEntries(*entries), pk.penalties.Nuclear(weight)
    pk.minimize(f, g, max_iter=MOST_ITERATIONS, callback=watch, **options)
    rank = rank_of(at_count)
    debiased = relative_error(pk.debias(f, at_count), truth) if rank == 10 else math.nan
    return [rank, relative_error(at_count, truth), debiased, needed]


def toh_yun() -> Iterator[Row]:
    first_phase = pk.solvers.LowRankFISTA(second_phase=False)
    entrants: dict[str, tuple[int, dict[str, Any]]] = {
        "default": (10, {}),
        "no second phase": (10, {"solver": first_phase, "continuation": True}),
        "FISTA, continuation": (1, {"solver": "fista", "continuation": True}),
        "FISTA": (1, {"solver": "fista"}),
        "ISTA, continuation": (1, {"solver": "ista", "continuation": True}),
        "ISTA": (1, {"solver": "ista"}),
    }
    for problem in TOH_YUN:
        for name, (seeds, options) in entrants.items():
            runs = [race(problem, seed, options) for seed in range(seeds)]
            rank, error, debiased, needed = np.max(runs, axis=0)
            steps = int(needed) if needed < math.inf else f"over {MOST_ITERATIONS}"
            debiased = "" if math.isnan(debiased) else f"{debiased:.0e}"
            yield [problem[0], name, seeds, int(rank), f"{error:.2e}", debiased, steps]


def solve_large(n: int) -> Row:
    pk.minimize(pk.losses.ObservedEntries(*planted(300, 30_000, 0)[0]), pk.penalties.Nuclear())
    entries, truth = planted(n, 120 * n, 0)
    start = time.perf_counter()
    result = pk.minimize(pk.losses.ObservedEntries(*entries), pk.penalties.Nuclear(1.3e-2))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gib = peak / (2**30 if sys.platform == "darwin" else 2**20)
    error = f"{relative_error(result.x, truth):.2e}"
    return [n, 120 * n, str(result.status), result.nit, result.x.rank, error, seconds, gib]


def scale() -> Iterator[Row]:
    for n in (12_500, 25_000, 50_000):
        yield isolated(solve_large, n, limit=600) or [n, 120 * n, "over 600 s"]


def load(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
    data = np.load(data_file(f"{name}.npz"))
    return data["row"], data["col"], data["value"].astype(float), tuple(data["shape"])


def available() -> Iterator[str]:
    for name in RATINGS:
        try:
            data_file(f"{name}.npz")
        except MissingData as missing:
            print(f"Left out: {missing}", file=sys.stderr)
        else:
            yield name


def time_proxkit(name: str) -> Row:
    (rows, cols, values, shape), (weight, optimum) = load(name), RATINGS[name]
    values -= values.mean()

    def solve(**options: Any) -> pk.Result:
        f = pk.losses.ObservedEntries(rows, cols, values, shape)
        return pk.minimize(f, pk.penalties.Nuclear(weight), **options)

    def stop_when_near(state: Any) -> None:
        if state.fun <= optimum * (1 + 1e-5):
            raise StopIteration

    near, early = best_time(lambda: solve(callback=stop_when_near))
    certified, result = best_time(solve)
    for x, within in ((early.x.toarray(), 1e-5), (result.x.toarray(), 1e-6)):
        fun = 0.5 * np.sum((x[rows, cols] - values) ** 2) + weight * np.linalg.norm(x, "nuc")
        if fun > optimum * (1 + within):
            raise AssertionError(f"{name}: the objective is {fun}, but the optimum {optimum}")
    return [result.x.rank, certified, near]


def time_dense(name: str) -> tuple[float, float]:
    """Run soft-impute with a full SVD at each step; return the seconds and the relative excess."""
    (rows, cols, values, shape), (weight, optimum) = load(name), RATINGS[name]
    values -= values.mean()
    if shape[0] < shape[1]:  # LAPACK is quicker on tall matrices.
        rows, cols, shape = cols, rows, shape[::-1]
    x, start = np.zeros(shape), time.perf_counter()
    while True:
        x[rows, cols] = values
        u, s, vt = np.linalg.svd(x, full_matrices=False)
        s = s[s > weight] - weight
        x = (u[:, : len(s)] * s) @ vt[: len(s)]
        excess = (0.5 * np.sum((x[rows, cols] - values) ** 2) + weight * s.sum()) / optimum - 1
        seconds = time.perf_counter() - start
        if excess <= 1e-5 or seconds > DENSE_SECONDS:
            return seconds, excess


def ratings() -> Iterator[Row]:
    for name in available():
        rank, certified, near = isolated(time_proxkit, name)
        seconds, excess = isolated(time_dense, name)
        over = "over " * bool(excess > 1e-5)
        dense = f"{over}{seconds:.3g}" + f" (still {excess:.0e} above)" * bool(over)
        yield [name, rank, certified, near, dense, f"{over}{seconds / near:.1f}"]


def held_out() -> Iterator[Row]:
    for name in available():
        rows, cols, values, shape = load(name)
        test = np.random.default_rng(0).random(len(values)) < 0.2
        train, mean = ~test, values[~test].mean()
        start = time.perf_counter()
        model = pk.estimators.SoftImpute().fit(
            scipy.sparse.coo_array((values[train], (rows[train], cols[train])), shape)
        )
        seconds = time.perf_counter() - start
        by_row, by_column = (
            np.bincount(by[train], values[train] - mean, size)[by[test]]
            / np.bincount(by[train], minlength=size)[by[test]].clip(1)
            for by, size in zip((rows, cols), shape, strict=True)
        )
        guesses = [mean + by_row, mean + by_column, mean + by_row + by_column]
        guesses.append(model.predict(rows[test], cols[test]))
        errors = [f"{np.sqrt(np.mean((guess - values[test]) ** 2)):.3f}" for guess in guesses]
        yield [name, *errors, model.rank_, seconds]


TABLES = {
    "toh-yun": (toh_yun, "n, method, seeds, rank, error, debiased, iterations to 2.5e-4"),
    "scale": (scale, "n, entries, status, iterations, rank, error, seconds, peak GiB"),
    "ratings": (ratings, "data, rank, certified (s), to 1e-5 (s), dense SVD to 1e-5 (s), ratio"),
    "held-out": (held_out, "data, row means, column means, both, SoftImpute, rank, seconds"),
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TABLES):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. {__doc__}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        warnings.filterwarnings("ignore", "X has no observed value")
        for name in names or TABLES:
            rows, header = TABLES[name]
            print_table(header.split(", "), rows())
