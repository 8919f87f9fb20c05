"""What a new process pays for its first small lasso, and what a large one holds in memory."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import proxkit
from benchmarks import entrants
from benchmarks.data import MissingData
from benchmarks.harness import print_table
from benchmarks.workloads import OTHERS, TUNED

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
X, y = rng.standard_normal((100, 200)), rng.standard_normal(100)
"""
_PROXKIT = """
import proxkit as pk
assert pk.minimize(pk.losses.LeastSquares(X, y), pk.penalties.L1(10.0)).success
"""
_LOGISTIC_CV = """
import proxkit as pk
from sklearn.datasets import load_breast_cancer
pk.estimators.SparseLogisticRegressionCV(standardize=True).fit(*load_breast_cancer(return_X_y=True))
"""
_SKLEARN = """
from sklearn.linear_model import Lasso
Lasso(alpha=0.1, fit_intercept=False).fit(X, y)
"""


def _seconds(program: str, **variables: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", _DATA + program], env=os.environ | variables, check=True)
    return time.perf_counter() - start


def _memory_rows():
    for name in ("lasso-gaussian", "lasso-correlated", "lasso-tall", "lasso-text", "c-order"):
        try:
            problem = (TUNED | OTHERS)[name]()
        except MissingData as missing:
            print(f"Left out {name}: {missing}")
            continue
        X = problem.X
        size = X.data.nbytes + X.indices.nbytes if hasattr(X, "indices") else X.nbytes
        entrants.proxkit(problem, None)
        tracemalloc.start()
        entrants.proxkit(problem, None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield name, size / 1e6, peak / 1e6, peak / size


def main(names: list[str]) -> None:
    compileall.compile_dir(Path(proxkit.__file__).parent, quiet=1)  # As pip does.
    with tempfile.TemporaryDirectory() as cache:
        first = _seconds(_PROXKIT, NUMBA_CACHE_DIR=cache)
        pairs = [(_seconds(_PROXKIT, NUMBA_CACHE_DIR=cache), _seconds(_SKLEARN)) for _ in range(5)]
    ours, theirs = map(min, zip(*pairs, strict=True))
    header = ["first ever, s", "kernels cached, s", "scikit-learn, s", "cached / scikit-learn"]
    print_table(header, [[first, ours, theirs, ours / theirs]])
    with tempfile.TemporaryDirectory() as cache:
        times = [_seconds(_LOGISTIC_CV, NUMBA_CACHE_DIR=cache) for _ in range(3)]
    print_table(["logistic CV: first ever, s", "kernels cached, s"], [[times[0], min(times[1:])]])
    print_table(["workload", "X, MB", "peak besides X, MB", "in copies of X"], _memory_rows())
