"""Thread control leaves the process as it found it."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import proxkit as pk
from proxkit._core import blas_threads, cores, threads
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.threads import in_parallel

BLAS = ThreadpoolController()
BLAS.lib_controllers = blas_threads._libraries()
needs_shared_setting = pytest.mark.skipif(
    not BLAS.lib_controllers or any(map(blas_threads._is_per_thread, BLAS.lib_controllers)),
    reason="this BLAS has no process-wide setting",
)


def blas():
    # Some solvers bring a BLAS that was built without threads.
    threaded = (
        lib for lib in BLAS.lib_controllers if lib.info().get("threading_layer") != "disabled"
    )
    return {library.num_threads for library in threaded}


def on_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def seen_under_limit(count):
    with BLAS.limit(limits=count):
        return blas()


@pytest.fixture
def three_threads():
    """Set BLAS to three threads, from a thread that ends so that nobody owns the setting."""
    limiter = on_new_thread(lambda: BLAS.limit(limits=3))
    yield
    on_new_thread(limiter.restore_original_limits)


@contextmanager
def solve_on_another_thread():
    """Keep a factorisation paused in its callback, and yield the function that ends it."""
    begun, released = threading.Event(), threading.Event()

    def pause(state):
        begun.set()
        released.wait()

    def finish():
        released.set()
        job.result()

    B = np.random.default_rng(0).random((20, 10))
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(pk.factorize, B, 2, init="random", random_state=0, callback=pause)
        job.add_done_callback(lambda _: begun.set())
        begun.wait()
        try:
            yield finish
        finally:
            finish()


@needs_shared_setting
@pytest.mark.usefixtures("three_threads")
class TestProcessWideSetting:
    def test_the_last_of_overlapping_solves_restores_it(self):
        with solve_on_another_thread() as finish, single_threaded_blas():
            finish()
            assert blas() == {1}
        assert blas() == {3}

    def test_it_is_restored_under_limits_that_another_thread_owns(self):
        with BLAS.limit(limits=2):
            hold = single_threaded_blas()
            hold.__enter__()
            with solve_on_another_thread():
                hold.__exit__(None, None, None)
            assert blas() == {2}
        assert blas() == {3}

    def test_limits_work_on_any_thread_during_a_solve_and_after(self):
        with single_threaded_blas():
            assert on_new_thread(lambda: seen_under_limit(2)) == {2}
        assert on_new_thread(lambda: seen_under_limit(2)) == {2}
        assert blas() == {3}

    def test_limits_that_end_during_a_solve_stay_ended(self):
        limits = BLAS.limit(limits=2).__enter__()
        with solve_on_another_thread():
            limits.__exit__(None, None, None)
        assert blas() == {3}

    def test_limits_that_begin_during_a_solve_outlast_it(self):
        with solve_on_another_thread() as finish, BLAS.limit(limits=1):
            if blas_threads._owner() is None:
                pytest.skip("this threadpoolctl does not say who set a limit")
            finish()
            assert blas() == {1}
        with single_threaded_blas():
            pass
        assert blas() == {3}

    @pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
    @pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
    def test_a_child_forked_during_a_solve_gets_it_back(self, monkeypatch):
        def child():
            before = blas()
            with single_threaded_blas():
                during = blas()
            slices = in_parallel(lambda *ends: ends, 4, 1e9)
            os._exit((before, during, blas(), slices) != ({3}, {1}, {3}, [(0, 2), (2, 4)]))

        monkeypatch.setenv("PROXKIT_NUM_THREADS", "2")
        in_parallel(lambda *ends: ends, 4, 1e9)
        with solve_on_another_thread():
            process = multiprocessing.get_context("fork").Process(target=child)
            process.start()
            process.join()
        assert process.exitcode == 0


def test_a_setting_for_each_thread_is_held_and_restored_on_each(monkeypatch):
    class Local(threading.local):
        internal_api, threading_layer, count = "openblas", "openmp", 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    def solve():
        with single_threaded_blas():
            during = library.count
        return during, library.count

    def task(start, stop):
        both.wait(60)
        return library.count

    library, both = Local(), threading.Barrier(2)
    monkeypatch.setattr(blas_threads, "_libraries", lambda: [library])
    monkeypatch.setenv("PROXKIT_NUM_THREADS", "2")
    with single_threaded_blas():
        assert on_new_thread(solve) == (1, 4)
        assert in_parallel(task, 2, 1e9) == [1, 1]
    assert in_parallel(task, 2, 1e9) == [4, 4]


@pytest.mark.parametrize(("setting", "count"), [("3", 3), ("1,1", 1), (" 5 , 2", 5), ("²", 2)])
def test_omp_num_threads_is_a_list_and_comes_before_the_quota(monkeypatch, setting, count):
    monkeypatch.delenv("PROXKIT_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: 1.5)
    assert cores.thread_count() == count


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        (
            "1:cpu,cpuacct:/host",
            {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"},
            0.5,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
        ("", {}, np.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, membership, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == quota


def test_work_is_done_when_no_thread_can_be_started(monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setenv("PROXKIT_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "_pool", threads._Pool)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert in_parallel(lambda *ends: ends, 6, 1e9) == [(0, 2), (2, 4), (4, 6)]


def test_an_error_on_a_worker_reaches_the_caller(monkeypatch):
    def task(start, stop):
        both.wait(60)
        return 1 / (start - 1)

    both = threading.Barrier(2)
    monkeypatch.setenv("PROXKIT_NUM_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        in_parallel(task, 2, 1e9)


def test_a_first_solve_works_after_the_main_thread_has_ended():
    program = """
import threading, numpy as np, proxkit as pk
def work():
    threading.main_thread().join()
    A = pk.operators.aslinear(np.ones((2000, 1000), np.float32))
    f = pk.losses.LeastSquares(A, np.ones(2000))
    print((A @ np.ones(1000))[-1], pk.minimize(f, pk.sets.NonNegative(), solver="fista").status)
threading.Thread(target=work).start()
"""
    variables = os.environ | {"PROXKIT_NUM_THREADS": "2"}
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.stdout.split() == ["1000.0", "converged"], done.stderr
