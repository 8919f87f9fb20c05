"""Folds on threads."""

import threading
from functools import partial

import numpy as np
import pytest
import scipy
from sklearn.model_selection import KFold

from proxkit._core.native.team import Team
from proxkit._core.threads import blas_is_held
from proxkit.estimators import LassoCV, PenalizedRegressionCV
from proxkit.estimators._parallel import in_order
from proxkit.penalties import MCP

PATIENCE = 100


@pytest.mark.parametrize("size", range(5))
def test_any_number_of_jobs_come_back_in_order(size):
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


@pytest.mark.parametrize("penalty", ["l1", MCP(1.0)])
@pytest.mark.parametrize("loss", ["logistic", "cox"])
def test_threads_change_no_bit_of_a_fit(loss, penalty, rng):
    X = rng.standard_normal((200, 30))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(200)
    y = y > 0 if loss == "logistic" else np.column_stack([np.exp(y), rng.random(200) < 0.8])
    alone, shared = (
        PenalizedRegressionCV(loss, penalty, alphas=8, eps=0.05, cv=4, n_jobs=n_jobs).fit(X, y)
        for n_jobs in (1, 2)
    )
    for name in ("error_path_", "coef_path_", "intercept_path_", "coef_", "n_iter_"):
        np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))


def test_the_refit_runs_beside_the_path_on_all_the_rows_with_a_loss_of_its_own(rng):
    X, y, losses, has_refitted = rng.standard_normal((30, 4)), rng.random(30), [], threading.Event()

    class Watched(LassoCV):
        def _paths(self, objective, ratios, grids):
            if len(objective.loss.b) == len(y):
                losses.append(objective.loss)
                assert has_refitted.wait(PATIENCE)
            return super()._paths(objective, ratios, grids)

        def _solve(self, data, objective, start):
            losses.append(objective.loss)
            has_refitted.set()
            return super()._solve(data, objective, start)

    Watched(alphas=3, cv=2, n_jobs=2).fit(X, y)
    assert losses[0] is not losses[1]


@pytest.mark.parametrize(("cores", "is_held"), [(2, True), (3, True), (4, False)])
def test_blas_keeps_its_threads_only_if_each_job_has_cores_to_spare(cores, is_held, monkeypatch):
    monkeypatch.setenv("PROXKIT_NUM_THREADS", str(cores))
    assert list(in_order([blas_is_held] * 3, 2)) == [is_held] * 3
    assert not blas_is_held()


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
