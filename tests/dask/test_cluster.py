"""Fits on a real cluster of two worker processes, which these tests start on loopback."""

import logging
import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster, futures_of, wait
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import proxkit as pk
from proxkit.penalties import L1
from tests.dask.problems import OTHER_ROWS, assert_same_result, blocks, problem

WORKER_MEMORY = 750_000_000

SETTINGS = {
    # Only data may cause spilling, and not the size of the libraries.
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # A busy machine must not look like a dead one.
    "distributed.comm.timeouts.connect": "300s",
    "distributed.comm.timeouts.tcp": "300s",
    "distributed.scheduler.worker-ttl": None,
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with (
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            memory_limit=WORKER_MEMORY,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path_factory.mktemp("workers"),
            silence_logs=logging.CRITICAL,
        ) as started,
    ):
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def worker_pids(client):
    return set(client.run(os.getpid).values())


@pytest.mark.parametrize(("loss", "sparse"), [("LeastSquares", False), ("Logistic", True)])
def test_results_equal_those_in_memory(client, loss, sparse):
    X, y, weights = problem(loss)
    kind = getattr(pk.losses, loss)
    memory = kind(X, y, weights=weights, intercept=True)
    A = blocks(X, columns=7, sparse=sparse).persist()
    spread = kind(A, blocks(y, OTHER_ROWS), weights=weights, intercept=True)
    expected, found = (pk.minimize(f, L1(10), tol=1e-10) for f in (memory, spread))
    assert_same_result(found, expected, 1e-10)
    assert_allclose(found.gap, expected.gap, atol=1e-10 * expected.fun)
    for x in (0.9 * found.x, 0.9999 * found.x):
        assert_allclose(
            pk.certify(spread, L1(10), x).gap, pk.certify(memory, L1(10), x).gap, rtol=1e-6
        )


def test_cross_validation_from_parquet(client, tmp_path):
    X, y, _ = problem()
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)
    for index in range(3):
        table[100 * index : 100 * index + 100].to_parquet(tmp_path / f"part.{index}.parquet")
    spread = dd.read_parquet(tmp_path)
    options = {"cv": KFold(2, shuffle=True, random_state=0), "standardize": True, "tol": 1e-10}
    found = pk.estimators.LassoCV(**options).fit(spread.drop(columns="y"), spread["y"])
    expected = pk.estimators.LassoCV(**options).fit(X, y)
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-6)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)


def test_data_over_twice_the_memory_of_the_cluster_streams_from_disk(client, tmp_path):
    rows, p, count = 25_000, 100, 152
    X, y, _ = problem(n=rows, p=p)
    stored = zarr.create_array(
        tmp_path / "X", shape=(rows * count, p), chunks=X.shape, dtype="f8", compressors=None
    )
    stored[:rows] = X
    # Links spare writing 3 GB. Each chunk is still read as a block of its own.
    first = tmp_path / "X" / "c" / "0" / "0"
    for index in range(1, count):
        (first.parents[1] / str(index)).mkdir()
        os.link(first, first.parents[1] / str(index) / "0")
    A, b = da.from_zarr(tmp_path / "X"), da.tile(da.from_array(y).persist(), count)
    assert A.nbytes > 2 * 2 * WORKER_MEMORY
    pids = worker_pids(client)
    found = pk.estimators.Lasso(0.02, tol=1e-9).fit(A, b)
    assert_allclose(found.coef_, pk.estimators.Lasso(0.02, tol=1e-9).fit(X, y).coef_, atol=1e-7)
    assert worker_pids(client) == pids  # None was restarted for its memory.
    spilled = client.run(lambda dask_worker: dict(dask_worker.data.cumulative_metrics))
    assert not any("disk-write" in key for metrics in spilled.values() for key in metrics)


def test_a_worker_killed_in_the_middle_of_a_pass_changes_nothing(client, tmp_path):
    X, y, _ = problem("Logistic")
    A = blocks(X, 30).map_blocks(np.copy).persist()
    wait(A)
    # The victim is one of this cluster's own workers, and it holds blocks.
    holder = next(iter(client.who_has(futures_of(A)).values()))[0]
    victim, order = client.run(os.getpid, workers=[holder])[holder], tmp_path / "order"

    def read(block):
        if os.getpid() == victim and order.exists():
            os.kill(victim, signal.SIGKILL)
        return block

    f = pk.losses.Logistic(A.map_blocks(read, meta=A._meta), y, intercept=True)
    found = pk.minimize(f, L1(5), tol=1e-10, callback=lambda state: order.touch())
    expected = pk.minimize(pk.losses.Logistic(X, y, intercept=True), L1(5), tol=1e-10)
    assert found.nit > 1
    assert holder not in client.scheduler_info()["workers"]
    assert_same_result(found, expected, 1e-10)
    assert_allclose(found.x, expected.x, atol=1e-7)
