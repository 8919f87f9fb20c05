"""Whole cross-validated logistic fits: a small one, and what a second core gains on larger ones."""

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from statistics import fmean

from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

import proxkit as pk
from benchmarks.data import MissingData
from benchmarks.harness import best_time, isolated, print_table
from benchmarks.workloads import EVERYDAY

_LARGER = "lending", "correlated", "text", "digits"
_ROUNDS = 4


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
    """Time the three uses and the control in turn, so that drift hits all alike.

    The control is two one-core fits at once. They share nothing but the machine, and so show
    what its second core is worth at the time.
    """
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        one, threads, jobs, twin = everyone = [
            partial(
                stack.enter_context(ProcessPoolExecutor(1, context)).submit, _ten_folds, name, *use
            )
            for use in ((1, 1), (2, 1), (2, 2), (1, 1))
        ]
        _mean_time(everyone)  # Each process loads its data and its kernels.
        trials = [one], [threads], [jobs], [one, twin]
        rounds = [[_mean_time(trial) for trial in trials] for _ in range(_ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _mean_time(starts: Sequence[Callable[[], Future[float]]]) -> float:
    fits = [start() for start in starts]
    return fmean(fit.result() for fit in fits)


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
