"""Each way of storing and solving the model, at a size that reaches it.

The problems are too large for CVXPY, so the optimality conditions are checked directly.
"""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit, softmax

import proxkit as pk
from proxkit.losses import LeastSquares, Logistic, Multinomial
from proxkit.penalties import L1, L21, MCP, SCAD, ElasticNet, GroupL1
from tests.lasso import gaussian, largest_violation


def solved(f, g):
    result = pk.minimize(f, g, tol=1e-11)
    assert (result.solver, result.success) == ("working-set", True)
    return result.x


def sparse(A):
    return scipy.sparse.csc_array(A * (np.random.default_rng(1).random(A.shape) < 0.05))


SHAPES = {
    "nearly square support": (300, 1200, np.asfortranarray, 0.002),
    "C order": (700, 1500, np.ascontiguousarray, 0.02),
    "tall enough to sample": (30_000, 200, np.asfortranarray, 0.001),
    "sparse": (800, 3000, sparse, 0.02),
}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_lasso_and_logistic(shape, intercept):
    n, p, storage, ratio = SHAPES[shape]
    A, b = gaussian(n, p, correlation=0.5)
    A = storage(A + intercept)
    for f, slope in [
        (LeastSquares(A, b, intercept=intercept), lambda z: z - b),
        (Logistic(A, b > 0, intercept=intercept), lambda z: expit(z) - (b > 0)),
    ]:
        weight = ratio * pk.lambda_max(f, L1())
        x = solved(f, L1(weight))
        assert largest_violation(A.T @ slope(A @ x + f.intercept(x)), x, weight) < 1e-5


def test_elastic_net_with_a_support_far_beyond_the_rows():
    A, b = gaussian(30, 8000)
    x = solved(LeastSquares(A, b), ElasticNet(0.01, 5.0))
    assert np.count_nonzero(x) > 3000
    assert largest_violation(A.T @ (A @ x - b) + 5 * x, x, 0.01) < 0.01


def assert_groups_optimal(gradient, x, weight):
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    active = norms[:, 0] > 0
    assert 0 < active.sum() < len(x)
    assert np.linalg.norm(gradient[~active], axis=1).max() <= weight * (1 + 1e-6)
    np.testing.assert_allclose(gradient[active] / weight, -x[active] / norms[active], atol=1e-4)


@pytest.mark.parametrize("storage", [np.asarray, sparse])
@pytest.mark.parametrize("n", [150, 3000])
def test_groups_in_any_order_and_of_any_scale(rng, n, storage):
    A, b = gaussian(n, 1000, correlation=0.5)
    A[:, 7] *= 1e3
    A, members = storage(A), rng.permutation(1000).reshape(-1, 5)
    f = LeastSquares(A, b, intercept=True)
    weight = 0.1 * np.sort(np.linalg.norm((A.T @ (b - b.mean()))[members], axis=1))[-2]
    x = solved(f, GroupL1(weight, members.tolist()))
    assert_groups_optimal((A.T @ (A @ x + f.intercept(x) - b))[members], x[members], weight)


@pytest.mark.parametrize("storage", [np.asarray, sparse])
def test_several_targets_and_classes(rng, storage):
    A = storage(gaussian(300, 900)[0])
    B = A[:, :40] @ rng.standard_normal((40, 4)) + rng.standard_normal((300, 4))
    labels = B.argmax(axis=1)
    for f, slope in [
        (LeastSquares(A, B, intercept=True), lambda z: z - B),
        (Logistic(A, B > 0), lambda z: expit(z) - (B > 0)),
        (Multinomial(A, labels, intercept=True), lambda z: softmax(z, axis=1) - np.eye(4)[labels]),
    ]:
        weight = 0.1 * pk.lambda_max(f, L21())
        x = solved(f, L21(weight))
        assert_groups_optimal(A.T @ slope(A @ x + f.intercept(x)), x, weight)
        x = solved(f, L1(weight))
        assert largest_violation(A.T @ slope(A @ x + f.intercept(x)), x, weight) < 1e-5


def test_pitfall_noiseless_multitask_finds_the_planted_rows(rng):
    A, truth = rng.standard_normal((256, 512)), np.zeros((512, 2))
    truth[rng.choice(512, 25, replace=False)] = rng.standard_normal((25, 2))
    result = pk.minimize(LeastSquares(A, A @ truth), L21(256 * 4e-5))
    assert result.success
    np.testing.assert_allclose(result.x, truth, atol=1e-3)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", [MCP, SCAD])
def test_concave_penalties_find_the_oracle_fit(rng, kind, storage):
    A, support = rng.standard_normal((120, 400)), np.arange(0, 400, 50)
    b = A[:, support] @ np.resize([2.0, -3.0], 8) + 0.2 * rng.standard_normal(120)
    x = solved(LeastSquares(storage(A), b), 120 * kind(0.2))
    np.testing.assert_array_equal(np.flatnonzero(x), support)
    np.testing.assert_allclose(x[support], np.linalg.lstsq(A[:, support], b)[0], atol=1e-8)


def test_collinear_spectra_at_a_tiny_penalty(real_data):
    with np.load(real_data("gasoline.npz")) as data:
        A, b = data["X"], data["y"]
    f = LeastSquares(A, b, intercept=True)
    weight = 1e-5 * pk.lambda_max(f, L1())
    result = pk.minimize(f, L1(weight))
    gradient = A.T @ (A @ result.x + f.intercept(result.x) - b)
    assert largest_violation(gradient, result.x, weight) < 1e-4


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_columns_beyond_the_range_of_single_precision(factor):
    A, b = gaussian(400, 900)
    x = solved(LeastSquares(A * factor, b), L1(20 * factor)) * factor
    assert largest_violation(A.T @ (A @ x - b), x, 20) < 1e-6


def test_continuation_keeps_the_support_small_down_to_a_tiny_penalty(rng):
    A = rng.standard_normal((512, 2048))
    b = A[:, :80] @ rng.choice([-1.0, 1.0], 80)
    result = pk.minimize(LeastSquares(A, b), L1(1e-5 * np.abs(A.T @ b).max()))
    assert max(result.history.size) < 256
    np.testing.assert_allclose(np.abs(result.x[:80]), 1, atol=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4])
@pytest.mark.parametrize("positive", [False, True])
def test_copies_and_near_copies_of_columns(rng, noise, positive):
    A, b = gaussian(300, 500)
    A = np.hstack([A > 0.8, A > 0.8, -1.0 * (A > 0.8)]) + noise * rng.standard_normal((300, 1500))
    x = solved(LeastSquares(A, b), L1(10.0, positive=positive))
    gradient = A.T @ (A @ x - b)
    assert largest_violation(np.minimum(gradient, 0) if positive else gradient, x, 10) < 1e-6


@pytest.mark.parametrize(
    "storage", [np.asfortranarray, np.ascontiguousarray, scipy.sparse.csc_array]
)
def test_twins_stay_out_of_the_model_and_in_the_certificate(storage):
    half, b = gaussian(500, 400)
    half = 1.0 * (half > 0.8)
    A = storage(np.hstack([half, -half]))
    lambdas = np.geomspace(0.3, 0.03, 4) * pk.lambda_max(LeastSquares(half, b), L1())
    alone = pk.path(LeastSquares(half, b), L1(), lambdas, tol=1e-10)
    # A callback makes each point a solve of its own, on the state of the one before.
    for options in ({}, {"callback": lambda state: None}):
        found = pk.path(LeastSquares(A, b), L1(), lambdas, tol=1e-10, **options)
        np.testing.assert_allclose(found.x[:, :400] - found.x[:, 400:], alone.x, atol=1e-5)
    x = solved(LeastSquares(A, b), L1(lambdas[-1]))
    assert np.count_nonzero(x) < 1.2 * np.count_nonzero(alone.x[-1])  # The first few may be pairs.


@pytest.mark.parametrize("common", [0, 3])
def test_sweeps_on_two_cores_with_and_without_a_common_factor(rng, monkeypatch, common):
    monkeypatch.setenv("PROXKIT_NUM_THREADS", "2")
    A = np.asfortranarray(rng.standard_normal((1001, 1500)) + common * rng.normal(size=(1001, 1)))
    b = A[:, :300] @ rng.standard_normal(300) + rng.standard_normal(1001)
    x = solved(LeastSquares(A, b), L1(30.0))
    assert largest_violation(A.T @ (A @ x - b), x, 30) < 1e-5
    x = solved(LeastSquares(A, b), GroupL1(200.0, 10)).reshape(-1, 10)
    assert_groups_optimal((A.T @ (A @ x.ravel() - b)).reshape(-1, 10), x, 200)


def test_equal_gradients_of_distinct_columns_are_no_copies():
    result = pk.minimize(LeastSquares(scipy.sparse.eye_array(5000), np.full(5000, 3.0)), L1())
    np.testing.assert_allclose(result.x, 2)
    assert result.nit < 12


@pytest.mark.parametrize("kind", [MCP, SCAD])
def test_concave_paths_converge_where_the_loss_is_flat(kind):
    A, b = gaussian(20, 3)
    A = np.hstack([A, A[:, :2]])
    path = pk.path(LeastSquares(A, b), 20 * kind(), n_lambdas=12, min_ratio=1e-4)
    np.testing.assert_allclose(A @ path.x[-1], A @ np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_no_penalty_on_wide_data_in_mixed_units_does_not_drift(rng):
    units = 10.0 ** rng.uniform(-3, 3, 100)
    A, b = rng.standard_normal((20, 100)) * units, rng.standard_normal(20)
    result = pk.minimize(LeastSquares(A, b), L1(0.0), solver="working-set")
    np.testing.assert_allclose(A @ result.x, b, atol=1e-8)
    assert np.abs(result.x * units).max() < 100


def test_continuation_to_a_tiny_lambda_keeps_the_support_near_the_rank(rng):
    X, truth = rng.standard_normal((400, 1600)), np.zeros(1600)
    truth[:60] = rng.choice([-1.0, 1.0], 60)
    y, sizes = X @ truth, []
    result = pk.minimize(
        pk.losses.LeastSquares(X, y),
        pk.penalties.L1(1e-6 * np.abs(X.T @ y).max()),
        callback=lambda state: sizes.append(np.count_nonzero(state.x)),
    )
    assert result.success
    assert np.allclose(result.x, truth, atol=1e-4)
    assert max(sizes) <= 2 * len(y)
