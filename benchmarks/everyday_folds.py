"""Whole cross-validated logistic fits: a small one, and what a second core gains on larger ones."""

import multiprocessing
import os
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from statistics import fmean

from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

import proxkit as pk
from benchmarks.data import MissingData
from benchmarks.harness import best_time, isolated, print_table
from benchmarks.workloads import EVERYDAY

_LARGER = "lending", "correlated", "text", "digits"
# Processes at once, cores for each, and n_jobs. The last is the control: two fits that share
# nothing but the machine show what its second core is worth at the time.
_USES = (1, 1, 1), (1, 2, 1), (1, 2, 2), (2, 1, 1)
_WARM_ROUNDS = 4


def _small_fit() -> float:
    X, y = load_breast_cancer(return_X_y=True)
    model = pk.estimators.SparseLogisticRegressionCV(cv=5, standardize=True)
    return best_time(lambda: model.fit(X, y))[0]


@cache
def _problem(name: str):
    return EVERYDAY[name]()


def _ten_folds(name: str, cores: int, n_jobs: int) -> float:
    os.environ["PROXKIT_NUM_THREADS"] = str(cores)
    problem = _problem(name)
    alphas = problem.lambdas / len(problem.y)
    model = pk.estimators.SparseLogisticRegressionCV(alphas=alphas, cv=10, n_jobs=n_jobs)
    with threadpool_limits(cores):
        start = time.perf_counter()
        model.fit(problem.X, problem.y)
        return time.perf_counter() - start


def _best_times(name: str) -> list[float]:
    """Time each use in processes of its own. The uses alternate, so that drift hits all alike."""
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = [
            [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(processes)]
            for processes, _, _ in _USES
        ]

        def mean_time(use: int) -> float:
            fits = [pool.submit(_ten_folds, name, *_USES[use][1:]) for pool in pools[use]]
            return fmean(fit.result() for fit in fits)

        rounds = [[mean_time(use) for use in range(len(_USES))] for _ in range(1 + _WARM_ROUNDS)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def _rows(names: Sequence[str]):
    for name in names:
        try:
            one, threads, jobs, pair = _best_times(name)
        except MissingData as missing:
            print(f"Left out {name}: {missing}")
            continue
        yield name, one, threads, jobs, one / jobs, threads / jobs, 2 * one / pair


def main() -> None:
    print_table(["five folds", "seconds"], [["cancer", isolated(_small_fit)]])
    times = ["one core, s", "two cores, n_jobs=1, s", "n_jobs=2, s"]
    gains = ["gain over one core", "over n_jobs=1", "the machine's own gain"]
    print_table(["ten folds", *times, *gains], _rows(_LARGER))
