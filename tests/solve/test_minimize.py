import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import proxkit as pk
from proxkit.losses import LeastSquares, Smooth
from proxkit.penalties import L1, SquaredL2
from tests.lasso import gaussian, optimum

A, b = gaussian()
f, g = LeastSquares(A, b), L1(1.0)


def test_result_reports_the_solve():
    result = pk.minimize(f, g, solver="fista")
    assert (result.success, result.status, result.solver) == (True, "converged", "fista")
    assert result.fun == pytest.approx(optimum(A, b, 1.0)[1], rel=1e-6)
    history = result.history
    assert history.nit[-1] == result.nit
    assert (history.fun[0], history.size[0]) == (pytest.approx(b @ b / 2), 0)
    assert (history.gap[-1], history.size[-1]) == (result.gap, np.count_nonzero(result.x))
    assert history.seconds == sorted(history.seconds)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


@pytest.mark.parametrize("limit", [{"max_iter": 3}, {"max_time": 0}])
def test_a_limit_warns_once_at_the_caller_with_both_figures(limit):
    with pytest.warns(pk.ConvergenceWarning, match=r"gap is .* against .*Raise max_") as caught:
        result = pk.minimize(f, g, solver="fista", **limit)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.success) == (*limit, False)
    assert result.nit == limit.get("max_iter", 0)


@pytest.mark.parametrize("solver", ["fista", "auto"])
def test_callback_sees_every_iteration_and_stops_silently(solver):
    seen = []

    def watch(state):
        seen.append(state.nit)
        assert not state.x.flags.writeable
        assert state.fun == pytest.approx(
            np.sum((A @ state.x - b) ** 2) / 2 + np.abs(state.x).sum()
        )
        if state.nit == 2:
            raise StopIteration

    A, b = gaussian(40, 600)
    result = pk.minimize(LeastSquares(A, b), g, solver=solver, callback=watch)
    assert (seen, result.status, result.nit) == ([1, 2], "stopped", 2)


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    pk.minimize(f, g)
    assert capsys.readouterr() == ("", "")
    pk.minimize(f, g, progress=True)
    assert "working-set" in capsys.readouterr().err


def blas_threads():
    return [info["num_threads"] for info in threadpoolctl.threadpool_info()]


def test_ctrl_c_interrupts_and_leaves_the_threads_as_they_were():
    before = blas_threads()
    big = LeastSquares(*gaussian(300, 900, correlation=3.0))

    def interrupt(state):
        if state.nit == 1:
            threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT)).start()

    with pytest.raises(KeyboardInterrupt):
        pk.minimize(big, L1(1e-4), solver="ista", tol=0, callback=interrupt)
    assert blas_threads() == before


def test_pitfall_solves_on_several_threads_agree_and_restore_blas():
    problems = [(LeastSquares(*gaussian(250, 500, seed)), L1(3.0)) for seed in range(4)]
    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        alone = [pk.minimize(*problem, tol=1e-10).x for problem in problems]
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(lambda pair: pk.minimize(*pair, tol=1e-10).x, problems * 2))
        assert blas_threads() == before
    np.testing.assert_allclose(together, alone * 2, atol=1e-8)


def test_continuation_saves_iterations_at_a_small_weight():
    A = gaussian(60, 200)[0]
    problem = LeastSquares(A, A[:, :4].sum(axis=1)), L1(0.02)
    plain, continued = (
        pk.minimize(*problem, solver="ista", continuation=c) for c in ("auto", True)
    )
    assert continued.fun == pytest.approx(plain.fun, rel=2e-6)
    assert continued.nit < plain.nit / 2


def test_terms_scale_and_add():
    x = pk.minimize(0.25 * f + f * 0.75, 2 * L1(0.25) + L1(0.5) + SquaredL2(3.0), tol=1e-12).x
    np.testing.assert_allclose(x, optimum(A, b, 1.0, 3.0)[0], atol=1e-6)
    halved = pk.minimize(np.float64(0.5) * f, g)
    assert halved.solver == "working-set"
    np.testing.assert_allclose(halved.x, optimum(A, b, 2.0)[0], atol=1e-5)


def test_a_users_terms_need_only_their_required_methods():
    class Distance(pk.Loss):
        def __call__(self, x):
            return 0.5 * np.sum((x - 3) ** 2)

        def grad(self, x):
            return x - 3

    class UnitCube(pk.Set):
        def project(self, v):
            return np.clip(v, 0, 1)

    result = pk.minimize(Distance(), UnitCube(), np.zeros((2, 2)))
    assert (result.success, result.gap) == (True, None)
    np.testing.assert_array_equal(result.x, np.ones((2, 2)))


def test_an_objective_without_a_minimum_is_no_success():
    downhill = Smooth(lambda x: -(x @ x), lambda x: -2 * x)
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(downhill, None, np.ones(2))
    assert not result.success
    assert np.isfinite(result.x).all()


def test_terms_are_immutable_and_print_readably():
    with pytest.raises(AttributeError, match="immutable"):
        g.weight = 2.0
    assert repr(L1(2, positive=True)) == "L1(weight=2.0, positive=True)"
    assert repr(f) == "LeastSquares(<40 × 60 dense float64 matrix>, b of shape (40,))"
    assert pickle.loads(pickle.dumps(f))(np.zeros(60)) == pytest.approx(b @ b / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": np.zeros(5)}, r"x0 has shape \(5,\)"),
        ({"x0": np.full(60, np.nan)}, "x0 must be finite"),
        ({"x0": np.zeros(60, complex)}, "x0 is complex"),
        ({"tol": -1}, "tol must be non-negative"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"max_time": np.nan}, "max_time"),
        ({"solver": "lbfgs"}, "solver must be"),
        ({"continuation": "yes"}, "continuation must be"),
        ({"callback": 3}, "callback must be callable"),
    ],
)
def test_pitfall_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pk.minimize(f, g, **options)


def test_swapped_terms_and_a_missing_shape_are_named():
    with pytest.raises(TypeError, match=r"f must be a pk\.Loss"):
        pk.minimize(g, f)
    with pytest.raises(ValueError, match="x0 is needed"):
        pk.minimize(Smooth(np.sum, np.ones_like), g)
