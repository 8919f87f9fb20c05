import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit.losses import ObservedEntries
from proxkit.penalties import Nuclear
from proxkit.solvers import LowRankFISTA
from tests.solvers.low_rank.problems import cvxpy_optimum, dense_gap, error, objective, planted


@pytest.mark.parametrize("shape", [(12, 8), (7, 13), (1, 20), (20, 1)])
@pytest.mark.parametrize("weight", [0.05, 1.5])
def test_matches_cvxpy(shape, weight):
    f, _ = planted(shape, shape[0] * shape[1] * 2 // 3, 2, noise=0.3)
    optimum, x = cvxpy_optimum(f, weight)
    for solver in ("auto", "low-rank", LowRankFISTA(second_phase=False)):
        result = pk.minimize(f, Nuclear(weight), solver=solver, tol=1e-9)
        assert result.solver == "low-rank"
        assert result.fun == pytest.approx(optimum, rel=1e-6)
        assert result.fun == pytest.approx(objective(f, weight, result.x), rel=1e-12)
        assert_allclose(result.x, x, atol=5e-3)


def test_plain_soft_impute_is_ista():
    f, _ = planted((12, 8), 60, 2, noise=0.3)
    result = pk.minimize(f, Nuclear(1.0), solver="ista")
    assert isinstance(result.x, np.ndarray)
    assert result.fun == pytest.approx(cvxpy_optimum(f, 1.0)[0], rel=2e-6)


def test_any_linear_map_of_a_matrix(rng):
    kernel, b = rng.standard_normal((3, 3)), rng.standard_normal((6, 5))
    A = pk.operators.Convolution(kernel, b.shape)
    matrix = np.stack([(A @ e.reshape(b.shape)).ravel() for e in np.eye(b.size)], axis=1)
    x = cp.Variable(b.shape)
    fit = 0.5 * cp.sum_squares(matrix @ cp.vec(x, order="C") - b.ravel())
    optimum = cp.Problem(cp.Minimize(fit + 2 * cp.normNuc(x))).solve(cp.CLARABEL)
    result = pk.minimize(pk.losses.LeastSquares(A, b), Nuclear(2.0))
    assert result.fun == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("second_phase", [True, False])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n", "count", "weight", "iterations"),
    [(100, 5666, 8.21e-3, 74), (200, 15665, 1.05e-2, 73), (500, 49471, 1.21e-2, 72)],
)
def test_toh_and_yun(n, count, weight, iterations, seed, second_phase):
    f, truth = planted((n, n), count, 10, seed)
    options = {} if second_phase else {"solver": LowRankFISTA(second_phase=False)}
    with warnings.catch_warnings():
        if not second_phase:
            warnings.simplefilter("ignore", pk.ConvergenceWarning)
        x = pk.minimize(f, Nuclear(weight), max_iter=iterations, continuation=True, **options).x
    assert x.rank == 10
    assert error(x, truth) <= 2.5e-4
    refitted = pk.debias(f, x)
    assert refitted.rank == 10
    assert error(refitted, truth) <= 1e-6


@pytest.mark.parametrize(
    ("name", "weight", "optimum", "rank"),
    [("movielens_small", 15, 39980.63, 56), ("jester5k", 300, 3786944.1, 17)],
)
def test_real_ratings(real_data, name, weight, optimum, rank):
    data = np.load(real_data(f"{name}.npz"))
    values = data["value"].astype(float)
    f = ObservedEntries(data["row"], data["col"], values - values.mean(), data["shape"])
    result = pk.minimize(f, Nuclear(weight))
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.x.rank == rank


def test_the_matrix_is_never_formed(rng):
    n, side = 60_000, 60
    rows, cols = rng.choice(n, (2, side), replace=False)
    block = rng.standard_normal((side, 2)) @ rng.standard_normal((2, side))
    f = ObservedEntries(np.repeat(rows, side), np.tile(cols, side), block.ravel(), (n, n))
    s = np.linalg.svd(block, compute_uv=False)[:2]
    tracemalloc.start()
    try:
        assert pk.lambda_max(f, Nuclear()) == pytest.approx(s[0], rel=1e-10)
        x = pk.path(f, Nuclear(), [10.0]).x[0]
        assert pk.certify(f, Nuclear(10.0), x).gap < 1e-2
        assert_allclose(x.s, s - 10, rtol=1e-5)
        assert_allclose(pk.debias(f, x).s, s, rtol=1e-8)
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


def test_path_starts_at_zero_and_is_optimal_throughout():
    f, _ = planted((30, 40), 600, 3, noise=0.2)
    path = pk.path(f, Nuclear(2.0), n_lambdas=8)
    assert path.x[0].rank == 0 < path.x[1].rank < path.x[-1].rank
    for level, x, fun in zip(path.lambdas, path.x, path.fun, strict=True):
        assert dense_gap(f, 2 * level, x) <= 1e-6 * fun


@pytest.mark.parametrize("solver", ["auto", "low-rank"])
def test_rank_constraint_recovers_the_matrix(solver):
    f, truth = planted((80, 120), 3500, 4)
    result = pk.minimize(f, pk.sets.LowRank(4), solver=solver, tol=1e-10)
    assert result.gap is None
    assert result.x.rank == 4
    assert error(result.x, truth) < 1e-8


@pytest.mark.parametrize("rank", [0, 2, 9, 50])
def test_rank_constraint_on_a_full_matrix_is_the_truncated_svd(rng, rank):
    matrix = rng.standard_normal((30, 9))
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    # The start is of too high a rank, and so not feasible.
    for x0 in (None, matrix):
        x = pk.minimize(ObservedEntries(matrix), pk.sets.LowRank(rank), x0, tol=1e-10).x
        assert_allclose(x, (u[:, :rank] * s[:rank]) @ vt[:rank], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e-100])
def test_pitfall_units(unit):
    f, _ = planted((40, 30), 600, 3, noise=0.1)
    plain = pk.minimize(f, Nuclear(0.5))
    scaled = pk.minimize(
        ObservedEntries(f.rows, f.cols, unit * f.values, f.shape), Nuclear(0.5 * unit)
    )
    assert_allclose(scaled.x.toarray() / unit, plain.x, atol=1e-4)
    assert abs(scaled.nit - plain.nit) <= 4


def test_values_whose_squares_underflow_are_refused():
    with pytest.raises(ValueError, match="rescale"):
        pk.minimize(ObservedEntries(np.full((2, 2), 1e-200)), Nuclear(1e-201))


def test_a_scaled_loss_stays_low_rank():
    f, _ = planted((12, 8), 60, 2, noise=0.3)
    result = pk.minimize(4 * f, Nuclear(2.0))
    assert isinstance(result.x, pk.LowRankMatrix)
    assert result.fun == pytest.approx(4 * cvxpy_optimum(f, 0.5)[0], rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "low-rank"])
def test_pitfall_weight_zero_interpolates(solver):
    f, _ = planted((20, 15), 150, 2, noise=0.3)
    x = pk.minimize(f, Nuclear(0.0), solver=solver).x
    assert_allclose(x.at(f.rows, f.cols), f.values, atol=1e-5)


def test_pitfall_all_zero_values():
    f = ObservedEntries([0, 299], [1, 2], [0.0, 0.0], (300, 300))
    assert pk.lambda_max(f, Nuclear()) == 0
    assert pk.minimize(f, Nuclear()).x.rank == 0


def test_many_equal_singular_values():
    diagonal = np.arange(300)
    values = np.where(diagonal < 40, 3.0, 0.5)
    x = pk.minimize(ObservedEntries(diagonal, diagonal, values, (300, 300)), Nuclear(1.0)).x
    assert_allclose(x.at(diagonal, diagonal), np.maximum(values - 1, 0), atol=1e-3)


def test_pitfall_float32():
    f, _ = planted((30, 20), 400, 2, noise=0.1)
    single = ObservedEntries(f.rows, f.cols, f.values.astype(np.float32), f.shape)
    result = pk.minimize(single, Nuclear(1.0))
    assert result.x.dtype == result.x.s.dtype == pk.debias(single, result.x).dtype == np.float32
    assert result.fun == pytest.approx(objective(single, 1.0, result.x.toarray().astype(float)))
    with pytest.warns(pk.ConvergenceWarning, match="float32"):
        assert pk.minimize(single, Nuclear(1.0), tol=1e-12).status == "stalled"


def test_complex_values_go_to_a_general_solver(rng):
    matrix = rng.standard_normal((5, 4)) + 1j * rng.standard_normal((5, 4))
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    x = pk.minimize(ObservedEntries(matrix), Nuclear(1.0), tol=1e-12).x
    assert_allclose(x, (u * np.maximum(s - 1, 0)) @ vt, atol=1e-5)
    with pytest.raises(ValueError, match="complex"):
        pk.minimize(ObservedEntries(matrix), Nuclear(1.0), solver="low-rank")


def test_callback_sees_each_iterate_and_cannot_change_it():
    f, _ = planted((30, 20), 400, 2)
    seen = []
    result = pk.minimize(f, Nuclear(0.1), callback=seen.append)
    assert [state.nit for state in seen] == list(range(1, result.nit + 1))
    for state in seen:
        assert state.fun == pytest.approx(objective(f, 0.1, state.x))
        assert not state.x.u.flags.writeable
    assert result.history.size[-1] == result.x.rank


def test_threads_do_not_change_the_answer(monkeypatch):
    f, _ = planted((300, 900), 150_000, 5, noise=0.1)
    answers = []
    for threads in ("1", "3"):
        monkeypatch.setenv("PROXKIT_NUM_THREADS", threads)
        answers.append(pk.minimize(f, Nuclear(10.0), tol=1e-9).x.toarray())
    assert_allclose(*answers, atol=1e-6)


def test_debias_keeps_a_dense_point_dense():
    f, truth = planted((30, 20), 400, 2)
    refitted = pk.debias(f, pk.minimize(f, Nuclear(2.0)).x.toarray())
    assert isinstance(refitted, np.ndarray)
    assert error(refitted, truth) < 1e-8
    assert pk.debias(f, pk.minimize(f, Nuclear(1e3)).x).rank == 0


def test_an_unfinished_debias_warns():
    f, _ = planted((30, 20), 400, 2)
    with pytest.warns(pk.ConvergenceWarning, match="refit has not converged"):
        pk.debias(f, pk.minimize(f, Nuclear(2.0)).x, max_iter=1)
