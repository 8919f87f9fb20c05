"""Lasso and logistic fits on a local Dask cluster: against dask-glm, by workers, and by rows.

Names: lasso, logistic (each against dask-glm), workers, rows.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, futures_of, wait
from scipy.special import entr, expit

import proxkit as pk
from benchmarks.harness import best_time, print_table

ROWS, COLUMNS, BLOCK = 500_000, 200, 50_000
NONZEROS, CORRELATION, RATIO = 20, 0.6, 0.01
ACCURACY = 1e-6
PEER_LIMIT = 65.0
# ADMM's ρ for each row of a block: the best of three tried on 40,000 rows.
ADMM_RHO = {"lasso": 1.0, "logistic": 0.01}
MODELS = {"lasso": "LeastSquares", "logistic": "Logistic"}


@contextmanager
def cluster(workers: int) -> Iterator[Client]:
    """Start single-threaded worker processes on loopback."""
    patient = {"distributed.scheduler.worker-ttl": None, "distributed.comm.timeouts.tcp": "600s"}
    with (
        dask.config.set(patient),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.ERROR,
        ) as started,
        Client(started) as client,
    ):
        yield client


def _block(block_id: tuple[int, int]) -> np.ndarray:
    columns = np.random.default_rng(block_id[0]).standard_normal((COLUMNS, BLOCK))
    for j in range(1, COLUMNS):
        columns[j] = CORRELATION * columns[j - 1] + math.sqrt(1 - CORRELATION**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def make_data(rows: int) -> tuple[da.Array, dict[str, da.Array]]:
    """Make X in the workers' memory, and targets whose noise is a fifth of the signal."""
    chunks = ((BLOCK,) * (rows // BLOCK), (COLUMNS,))
    X = da.map_blocks(_block, chunks=chunks, meta=np.empty((0, 0))).persist()
    rng, w = np.random.default_rng(1000), np.zeros(COLUMNS)
    w[rng.choice(COLUMNS, NONZEROS, replace=False)] = rng.standard_normal(NONZEROS)
    signal = _times(X, w)
    y = signal + signal.std() / 5 * da.random.default_rng(0).standard_normal(rows, chunks=BLOCK)
    targets = dict(zip(MODELS, dask.persist(y, (y > 0).astype(float)), strict=True))
    wait([X, *targets.values()])
    return X, targets


def _times(X: da.Array, w: np.ndarray) -> da.Array:
    return X.map_blocks(lambda block: block @ w, drop_axis=1, dtype=float)


class Fit:
    """One problem, with its objective and a lower bound written apart from both libraries."""

    def __init__(self, model: str, X: da.Array, y: da.Array) -> None:
        self.model, self.X, self.y = model, X, y
        self.level = RATIO * self._strongest(y if model == "lasso" else y - 0.5)

    def _strongest(self, residual: da.Array) -> float:
        return float(abs(residual @ self.X).max())

    def objective(self, w: np.ndarray) -> float:
        z, y = _times(self.X, w), self.y
        losses = (z - y) ** 2 / 2 if self.model == "lasso" else da.logaddexp(0, z) - y * z
        return float(losses.sum()) + self.level * float(np.abs(w).sum())

    def lower_bound(self, w: np.ndarray) -> float:
        z, y = _times(self.X, w), self.y
        residual = (y - (z if self.model == "lasso" else expit(z))).persist()
        residual = residual / max(1, self._strongest(residual) / self.level)
        if self.model == "lasso":
            return float((residual * (y - residual / 2)).sum())
        return float((entr(abs(residual)) + entr(1 - abs(residual))).sum())

    def solve(self, intercept: bool = False, tol: float = 1e-6) -> pk.Result:
        f = getattr(pk.losses, MODELS[self.model])(self.X, self.y, intercept=intercept)
        return pk.minimize(f, pk.penalties.L1(self.level), tol=tol)

    def timed(self, client: Client, intercept: bool = False) -> tuple[float, int, pk.Result]:
        """Return proxkit's seconds, passes and result. Every computation counts as a pass."""
        passes = []

        def counting(*arguments: Any, **options: Any) -> Any:
            passes[-1] += 1
            return client.get(*arguments, **options)

        def run() -> pk.Result:
            passes.append(0)
            with dask.config.set(scheduler=counting):
                return self.solve(intercept)

        seconds, result = best_time(run)
        assert result.success
        return seconds, passes[-1], result


class _Finished(Exception):
    pass


def time_peer(fit: Fit, solver: str, target: float, limit: float, **options: Any) -> float:
    """Return the seconds until dask-glm first has an iterate below `target`, or infinity.

    Its penalty reports each iterate, which is judged off the clock.
    """
    from dask_glm import algorithms, families, regularizers

    class Watched(regularizers.L1):
        started = time.perf_counter()

        def proximal_operator(self, beta: Any, t: float) -> Any:
            # The gradient is still being computed, and that belongs on the clock.
            wait(futures_of(beta))
            iterate, now = super().proximal_operator(beta, t), time.perf_counter()
            if fit.objective(np.asarray(iterate)) <= target:
                raise _Finished(now - self.started)
            if now - self.started > limit:
                raise _Finished(math.inf)
            self.started += time.perf_counter() - now
            return iterate

    # Its squared error has no factor of one half.
    family, factor = (families.Normal, 2) if fit.model == "lasso" else (families.Logistic, 1)
    options |= {"family": family, "lamduh": factor * fit.level, "normalize": False}
    try:
        getattr(algorithms, solver)(fit.X, fit.y, regularizer=Watched(), max_iter=10**6, **options)
    except _Finished as finished:
        return float(finished.args[0])
    return math.inf


def _race(model: str) -> Iterator[list[Any]]:
    with cluster(2) as client:
        X, targets = make_data(ROWS)
        fit = Fit(model, X, targets[model])
        seconds, passes, result = fit.timed(client)
        target = fit.lower_bound(fit.solve(tol=1e-10).x) * (1 + ACCURACY)
        assert fit.objective(result.x) <= target
        yield [model, "proxkit", seconds, passes, ""]
        best = PEER_LIMIT
        for solver, options in [
            ("proximal_grad", {"tol": 0}),
            ("admm", {"rho": BLOCK * ADMM_RHO[model], "abstol": 0, "reltol": 0}),
        ]:
            taken = time_peer(fit, solver, target, best, **options)
            if taken < math.inf:
                yield [model, f"dask-glm {solver}", taken, "", taken / seconds]
            else:
                yield [
                    model,
                    f"dask-glm {solver}",
                    f"over {best:.3g}",
                    "",
                    f"over {best / seconds:.3g}",
                ]
            best = min(best, taken)


def _scaling(workers: int, rows: int) -> Iterator[list[Any]]:
    with cluster(workers) as client:
        X, targets = make_data(rows)
        for model, y in targets.items():
            fit = Fit(model, X, y)
            for intercept in (False, True)[: 1 + (rows == ROWS and workers == 2)]:
                name = model + " with an intercept" * intercept
                yield [name, f"{rows:,}", workers, *fit.timed(client, intercept)[:2]]


def main(names: list[str]) -> None:
    names = names or [*MODELS, "workers", "rows"]
    if models := [name for name in names if name in MODELS]:
        header = ["model", "solver", "seconds", "passes", "proxkit is faster by"]
        print_table(header, (row for model in models for row in _race(model)))
    header = ["model", "rows", "workers", "seconds", "passes"]
    for name, runs in [("workers", [(1, ROWS), (2, ROWS)]), ("rows", [(2, 10 * ROWS)])]:
        if name in names:
            print_table(header, (row for run in runs for row in _scaling(*run)))
