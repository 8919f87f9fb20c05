"""Whole cross-validated logistic fits: a small one, and what a second core gains on larger ones."""

import os

from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

import proxkit as pk
from benchmarks.data import MissingData
from benchmarks.harness import best_time, isolated, print_table
from benchmarks.workloads import EVERYDAY


def _small_fit() -> float:
    X, y = load_breast_cancer(return_X_y=True)
    model = pk.estimators.SparseLogisticRegressionCV(cv=5, standardize=True)
    return best_time(lambda: model.fit(X, y))[0]


def _ten_folds(name: str, cores: int, n_jobs: int) -> float:
    os.environ["PROXKIT_NUM_THREADS"] = str(cores)
    problem = EVERYDAY[name]()
    alphas = problem.lambdas / len(problem.y)
    model = pk.estimators.SparseLogisticRegressionCV(alphas=alphas, cv=10, n_jobs=n_jobs)
    with threadpool_limits(cores):
        return best_time(lambda: model.fit(problem.X, problem.y))[0]


def _rows():
    for name in ("lending", "correlated", "text", "digits"):
        try:
            one, threads, jobs = (
                isolated(_ten_folds, name, *use) for use in ((1, 1), (2, 1), (2, 2))
            )
        except MissingData as missing:
            print(f"Left out {name}: {missing}")
            continue
        yield name, one, threads, jobs, one / jobs, threads / jobs


def main() -> None:
    print_table(["five folds", "seconds"], [["cancer", isolated(_small_fit)]])
    times = ["one core, s", "two cores, n_jobs=1, s", "n_jobs=2, s"]
    print_table(["ten folds", *times, "gain over one core", "over n_jobs=1"], _rows())
