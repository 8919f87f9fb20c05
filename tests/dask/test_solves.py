"""Solves on Dask: the answers of those in memory, in few passes, with little sent back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit._core.loss import point_at
from proxkit.losses._linear import linear_form
from proxkit.penalties import L1, MCP, ElasticNet, GroupL1
from proxkit.solvers.working_set._remote import GramRequest, source_of
from tests.dask.problems import LOSSES, assert_same_result, blocks, both, problem, watched


def assert_same_solve(losses, g, tol=1e-9, **options):
    expected, found = (pk.minimize(f, g, tol=tol, **options) for f in losses)
    assert_same_result(found, expected, tol)
    return found


@pytest.fixture
def no_whole_gram(monkeypatch):
    """Treat a narrow matrix as one too wide for its Gram matrix."""
    monkeypatch.setattr("proxkit._dask.least_squares._MAX_GRAM", 0)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("intercept", "sparse"), [(False, False), (True, False), (True, True)])
def test_working_set(loss, intercept, sparse):
    losses = both(loss, *problem(loss), layout={"sparse": sparse}, intercept=intercept)
    found = assert_same_solve(losses, L1(0.1 * pk.lambda_max(losses[0], L1())))
    assert found.solver == "working-set"


FREE = np.append([0.0, 0.0, np.inf], np.full(9, 10.0))


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Huber"])
@pytest.mark.parametrize(
    "g",
    [
        None,
        L1(FREE),
        ElasticNet(5, 20),
        GroupL1(15, 3),
        MCP(10, 3),
        pk.sets.NonNegative(),
        pk.sets.L2Ball(0.5),
    ],
    ids=repr,
)
def test_penalties(loss, g):
    assert_same_solve(both(loss, *problem(loss), intercept=True), g, tol=1e-8)


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Poisson", "Multinomial"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.usefixtures("no_whole_gram")
def test_gap_with_free_entries_equals_that_in_memory(loss, intercept):
    memory, spread = both(
        loss, *problem(loss), layout={"sparse": not intercept}, intercept=intercept
    )
    g = L1(FREE[:, None] if loss == "Multinomial" else FREE)
    x = 0.98 * pk.minimize(memory, g).x
    assert_allclose(pk.certify(spread, g, x).gap, pk.certify(memory, g, x).gap, rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_gap_of_an_unfinished_solve_is_a_close_upper_bound(loss):
    memory, spread = both(loss, *problem(loss), intercept=True)
    g = L1(0.2 * pk.lambda_max(memory, L1()))
    for steps in (1, 4, 12):
        with pytest.warns(pk.ConvergenceWarning):
            result = pk.minimize(spread, g, solver="ista", max_iter=steps, tol=1e-14)
        exact = pk.certify(memory, g, result.x).gap
        assert exact * (1 - 1e-6) <= result.gap <= 3 * exact


@pytest.mark.parametrize(
    "solver", ["ista", "fista", "twist", "sparsa", "primal-dual", "admm", "newton", "frank-wolfe"]
)
@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic"])
@pytest.mark.usefixtures("no_whole_gram")
def test_general_solvers(solver, loss):
    g = {"newton": pk.penalties.SquaredL2(5), "frank-wolfe": pk.sets.L1Ball(1)}.get(solver, L1(15))
    X, y, _ = problem(loss, p=5)
    memory = getattr(pk.losses, loss)(X, y)
    spread = getattr(pk.losses, loss)(blocks(X, 150), y)
    assert_same_solve((memory, spread), g, tol=1e-6, solver=solver)


def test_dual_method_is_refused_by_name():
    spread = both("LeastSquares", *problem())[1]
    with pytest.raises(ValueError, match="each row of the Dask"):
        pk.minimize(spread, ElasticNet(1, 1), solver="dual")


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic"])
@pytest.mark.usefixtures("no_whole_gram")
def test_fista_takes_a_pass_a_step(loss):
    spread = both(loss, *problem(loss))[1]
    solver = pk.solvers.FISTA(step=1 / spread.lipschitz)
    with watched() as passes:
        result = pk.minimize(spread, L1(2), solver=solver, tol=1e-9)
    assert result.nit > 20
    assert len(passes) <= result.nit + 4


@pytest.mark.parametrize(("loss", "most"), [("LeastSquares", 4), ("Logistic", 30)])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_fit_takes_few_passes_and_gathers_no_rows(loss, most, intercept):
    X, y, _ = problem(loss, n=20_000, p=30)
    kind = getattr(pk.losses, loss)
    with watched() as sizes:
        f = kind(blocks(X, 3000), blocks(y, 7000), intercept=intercept)
        result = pk.minimize(f, L1(0.01 * pk.lambda_max(f, L1())))
    assert result.success
    assert len(sizes) <= most
    assert max(sizes) < 1200


def test_a_hessian_in_single_precision_serves_once_more_after_a_short_step():
    f = both("Logistic", *problem("Logistic"))[1]
    source, counts = source_of(linear_form(f))(), []
    for step, is_single in enumerate([True, False, False]):
        point = point_at(f, np.full(12, 0.1 + 1e-4 * step))
        assert point.value > 0  # That takes a pass of its own.
        with watched() as passes:
            source.gram(
                point, GramRequest(np.arange(12), np.zeros(12, int), 0, 0.0, is_single, False)
            )
        counts.append(len(passes))
    assert counts == [1, 0, 1]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic"])
def test_pitfall_wide_data_brings_only_the_working_set(loss, sparse):
    X, y, _ = problem(loss, p=3000)
    with watched() as sizes:
        losses = both(loss, X, y, layout={"sparse": sparse}, intercept=True)
        assert_same_solve(losses, L1(0.3 * pk.lambda_max(losses[0], L1())))
    assert max(sizes) < 100_000


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic"])
def test_path(loss):
    memory, spread = both(loss, *problem(loss), intercept=True)
    with watched() as passes:
        found = pk.path(spread, L1(), n_lambdas=8, tol=1e-10)
    expected = pk.path(memory, L1(), n_lambdas=8, tol=1e-10)
    assert found.success
    assert_allclose(found.lambdas, expected.lambdas)
    assert_allclose(found.fun, expected.fun, rtol=1e-10)
    assert_allclose(found.x, expected.x, atol=1e-5)
    assert loss != "LeastSquares" or len(passes) <= 3


def test_debiasing_and_the_error_constrained_form():
    memory, spread = both("LeastSquares", *problem(), intercept=True)
    x = pk.minimize(memory, L1(60)).x
    assert_allclose(pk.debias(spread, x), pk.debias(memory, x), atol=1e-8)
    assert_allclose(pk.minimize_penalty(L1(), spread, memory(x)).x, x, atol=1e-4)


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic"])
@pytest.mark.parametrize(("shift", "stretch"), [(1e6, 1), (0, 1e6)])
def test_pitfall_units_means_and_degenerate_columns(loss, shift, stretch):
    X, y, _ = problem(loss)
    X[:, 0] += shift
    X[:, 1] *= stretch
    X[:, 4], X[:, 5], X[:, 6] = 0, 0.1, X[:, 2]
    for unit in (1e-8, 1e8):
        memory, spread = both(loss, unit * X, y, intercept=True)
        expected, found = (pk.minimize(f, L1(5 * unit)) for f in (memory, spread))
        assert found.success
        assert_allclose(found.fun, expected.fun, rtol=1e-6)
        assert not found.x[4:6].any()


def test_pitfall_a_nearly_exact_fit_is_not_lost_in_the_gram_matrix(rng):
    X = problem()[0]
    y = X @ rng.standard_normal(12) + 1e-7 * rng.standard_normal(300)
    result = pk.minimize(pk.losses.LeastSquares(blocks(X), y))
    assert result.success
    assert_allclose(result.fun, np.linalg.lstsq(X, y)[1][0] / 2, rtol=1e-5)


def test_pitfall_constant_targets():
    f = pk.losses.LeastSquares(blocks(problem()[0]), np.full(300, 0.1), intercept=True)
    result = pk.minimize(f, L1(1e-9))
    assert result.success
    assert not result.x.any()
    assert f.intercept(result.x) == 0.1


def test_float32_on_the_threaded_scheduler():
    X, y, _ = problem()
    assert_same_solve(both("LeastSquares", X.astype("f4"), y.astype("f4")), L1(10), tol=1e-6)
