"""Long jobs that share a few cores."""

import threading
import time
from functools import partial

import numpy as np
import pytest
import scipy
from sklearn.model_selection import KFold

from proxkit._core.native.team import Team
from proxkit._core.turns import give_way, start_jobs
from proxkit.estimators import LassoCV, SparseLogisticRegressionCV
from proxkit.estimators._parallel import in_order
from proxkit.solvers.working_set import _path

PATIENCE = 100


@pytest.mark.parametrize(("size", "count"), [(3, 2), (11, 2), (7, 3)])
def test_the_last_job_begins_before_a_core_is_free_but_never_runs_without_one(size, count):
    running, crowds, has_begun = set(), [], threading.Event()

    def job(place):
        if place == size - 1:
            has_begun.set()
        # Without turns, these jobs would keep every core from the last one for good.
        deadline = time.monotonic() + PATIENCE
        while True:
            running.add(place)
            time.sleep(0.001)
            crowds.append(len(running))
            running.remove(place)
            give_way()
            if place < size - 1 - count or has_begun.is_set():
                return place
            assert time.monotonic() < deadline

    futures = start_jobs([partial(job, place) for place in range(size)], count)
    assert [future.result() for future in futures] == list(range(size))
    assert max(crowds) <= count


@pytest.mark.parametrize("size", range(5))
def test_jobs_that_never_give_way_all_run(size):
    assert list(in_order([partial(int, place) for place in range(size)], 2)) == list(range(size))


def test_an_error_is_raised_and_the_jobs_that_have_not_begun_are_dropped():
    begun, may_end, others = [], threading.Event(), set(threading.enumerate())

    def job(place):
        begun.append(place)
        if place == 0:
            raise ZeroDivisionError
        may_end.wait(PATIENCE)

    with pytest.raises(ZeroDivisionError):
        list(in_order([partial(job, place) for place in range(9)], 2))
    may_end.set()
    for thread in set(threading.enumerate()) - others:
        thread.join(PATIENCE)
        assert not thread.is_alive()
    assert max(begun) <= 2


def test_taking_turns_changes_no_bit_of_a_fit(rng, monkeypatch):
    X = rng.standard_normal((200, 300))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(200) > 0
    alone = SparseLogisticRegressionCV(alphas=20, cv=4).fit(X, y)
    # However the threads are timed, every path is now cut after each step.
    monkeypatch.setattr(_path, "give_way", lambda: give_way() or True)
    monkeypatch.setattr(_path, "_TURN", 1e-9)
    shared = SparseLogisticRegressionCV(alphas=20, cv=4, n_jobs=2).fit(X, y)
    for name in ("error_path_", "coef_path_", "intercept_path_", "coef_"):
        np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))


def test_a_splitter_of_the_users_own_sees_the_data(rng):
    class Recording(KFold):
        def split(self, X, y=None, groups=None):
            seen.append(X)
            return super().split(X, y, groups)

    X, y, seen = scipy.sparse.csc_array(rng.standard_normal((30, 4))), rng.standard_normal(30), []
    own, stock = (LassoCV(alphas=3, cv=cv).fit(X, y) for cv in (Recording(3), KFold(3)))
    np.testing.assert_array_equal(seen[0].toarray(), X.toarray())
    np.testing.assert_array_equal(own.mse_path_, stock.mse_path_)


def test_a_fold_gets_no_helpers_while_other_folds_remain(monkeypatch):
    monkeypatch.setenv("PROXKIT_NUM_THREADS", "2")

    def may_summon():
        with (team := Team(2)):
            return team.may_summon

    has_asked = threading.Event()
    jobs = [lambda: (may_summon(), has_asked.set())[0], partial(has_asked.wait, PATIENCE)]
    assert list(in_order(jobs, 2)) == [False, True]
    assert may_summon()
