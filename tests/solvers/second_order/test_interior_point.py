"""The interior-point method: each factorisation, exact zeros, and how it fails."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import proxkit as pk
from proxkit import losses, operators, penalties, sets
from proxkit.solve._kinked_losses import with_smooth_loss
from proxkit.solve._setup import make_problem
from proxkit.solvers.interior_point._solver import _prepare

rng = np.random.default_rng(0)


def least(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def assert_solves(f, g, optimum, system=None):
    result = pk.minimize(f, g)
    assert (result.solver, result.success) == ("interior-point", True)
    assert result.nit <= 40
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.fun - result.gap <= optimum + 1e-8 * abs(optimum)
    if system is not None:
        prepared = _prepare(with_smooth_loss(make_problem(f, g, None)))
        assert type(prepared.system).__name__ == system
    return result


def denoising(y):
    return losses.LeastSquares(operators.Identity(y.shape), y)


def test_trend_filtering_is_banded():
    y, x = 7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=2000)), cp.Variable(2000)
    g = penalties.Composed(penalties.L1(50.0), operators.Difference(2000, order=2))
    optimum = least(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2)))
    assert_solves(denoising(y), g, optimum, "BandedSystem")


@pytest.mark.parametrize("order", [2, 3])
def test_a_heavy_trend_penalty_leaves_a_polynomial(order):
    t = np.linspace(-1, 1, 500)
    y = np.sin(3 * t) + rng.normal(size=500)
    fitted = np.polyval(np.polyfit(t, y, order - 1), t)
    g = penalties.Composed(
        penalties.L1(10.0 ** (2 * order + 0.5)), operators.Difference(500, order)
    )
    result = assert_solves(denoising(y), g, ((y - fitted) ** 2).sum() / 2)
    assert np.abs(result.x - fitted).max() < 1e-5


def test_wide_quantile_regression_factorises_its_rows_and_has_exact_zeros():
    X, w, c = rng.normal(size=(30, 600)), cp.Variable(600), cp.Variable()
    y = X[:, :3].sum(axis=1) + rng.standard_t(2, 30) + 50
    r = y - X @ w - c
    optimum = least(cp.sum(cp.maximum(0.8 * r, -0.2 * r)) + 3 * cp.norm1(w))
    f = losses.Quantile(X, y, 0.8, intercept=True)
    result = assert_solves(f, penalties.L1(3.0), optimum, "BandedSystem")
    assert np.array_equal(result.x != 0, np.abs(w.value) > 1e-7)


def test_a_graph_penalty_is_factorised_as_a_sparse_matrix():
    n, order = 1200, rng.permutation(1200)
    y, x = rng.normal(size=n), cp.Variable(n)
    parents = order[(rng.random(n - 1) * np.arange(1, n)).astype(int) // 2 + np.arange(n - 1) // 2]
    edges = scipy.sparse.eye_array(n, format="csr")
    K = edges[order[1:]] - edges[parents]
    optimum = least(cp.sum_squares(x - y) / 2 + 0.3 * cp.norm1(K @ x))
    assert_solves(denoising(y), penalties.Composed(penalties.L1(0.3), K), optimum, "SparseSystem")


def test_a_support_vector_machine_on_raw_columns():
    X, t = load_breast_cancer(return_X_y=True)
    assert_solves(losses.Hinge(X, t), penalties.SquaredL2(1.0), 50.02279, "DenseSystem")


def test_constraints_hold_with_exact_bounds():
    X, y, x = rng.normal(size=(40, 12)), rng.normal(size=40), cp.Variable(12)
    g = sets.Simplex() + penalties.Composed(sets.Box(upper=0.3), np.eye(12)[:6] + np.eye(12)[6:])
    optimum = least(cp.sum_squares(X @ x - y) / 2, x >= 0, cp.sum(x) == 1, x[:6] + x[6:] <= 0.3)
    result = assert_solves(losses.LeastSquares(X, y), g, optimum)
    assert np.array_equal(result.x == 0, x.value < 1e-7)
    assert (result.x == 0).any()


def test_quantile_regression_with_groups_has_exact_zeros():
    X, y, x = rng.normal(size=(40, 9)), rng.normal(size=40), cp.Variable(9)
    groups = sum(cp.norm(x[k : k + 3]) for k in (0, 3, 6))
    optimum = least(cp.norm1(X @ x - y) / 2 + 4 * groups)
    result = assert_solves(losses.Quantile(X, y), penalties.GroupL1(4.0, 3), optimum)
    assert np.array_equal(result.x == 0, np.abs(x.value) < 1e-6)


def test_one_term_may_be_any_with_a_prox():
    rng = np.random.default_rng(4)
    X, y, x = rng.normal(size=(40, 9)), rng.normal(size=40), cp.Variable(9)
    optimum = least(cp.norm1(X @ x - y) / 2 + cp.sum(cp.abs(x) ** 1.5) + cp.norm(x))
    assert_solves(losses.Quantile(X, y), penalties.Power(1.0, 1.5) + penalties.L2(), optimum)


def test_groups_in_a_box_end_with_exact_zeros_and_bounds():
    rng = np.random.default_rng(2)
    A, x = rng.normal(size=(40, 12)), cp.Variable(12)
    y, units = A[:, 6:].sum(axis=1) + rng.normal(size=40), np.repeat([1e-3, 0.1, 1.0, 1e3], 3)
    norms = sum(cp.norm(x[i : i + 3] / units[i]) for i in range(0, 12, 3))
    optimum = least(cp.sum_squares(A @ x - y) / 2 + 8 * norms, cp.abs(x / units) <= 0.5)
    f, g = losses.LeastSquares(A * units, y), penalties.GroupL1(8.0, 3) + sets.Box(-0.5, 0.5)
    result = assert_solves(f, g, optimum)
    assert not result.x[:6].any()
    assert (result.x[6:9] == 0.5).all()


@pytest.mark.parametrize("radius", [None, 0.0, 0.3])
def test_groups_may_be_free_or_fixed(radius):
    rng = np.random.default_rng(3)
    A, y, x = rng.normal(size=(30, 7)), rng.normal(size=30), cp.Variable(7)
    weights, groups = [0.0, np.inf, 0.5], [[0, 5], [1, 3], [2, 4]]
    fit, constraints = cp.norm1(A @ x - y) / 2, [x[[1, 3]] == 0]
    if radius is None:
        g, fit = penalties.GroupL1(weights, groups), fit + 0.5 * cp.norm(x[[2, 4]])
    else:
        g = sets.GroupL1Ball(radius, groups, weights=weights)
        constraints.append(0.5 * cp.norm(x[[2, 4]]) <= radius)
    result = assert_solves(losses.Quantile(A, y), g, least(fit, *constraints))
    assert not result.x[[1, 3]].any()


def test_inconsistent_constraints_end_infeasible():
    X = rng.normal(size=(10, 4))
    g = sets.Box(0, 1) + penalties.Composed(sets.Box(lower=5.0), np.ones((2, 4)))
    with pytest.warns(pk.ConvergenceWarning, match="no point in common"):
        result = pk.minimize(losses.LeastSquares(X, np.ones(10)), g, solver="interior-point")
    assert result.status == "infeasible"


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
def test_an_unbounded_program_is_no_success():
    g = penalties.IntervalSupport(1.0, 2.0) + penalties.Composed(penalties.L1(0.1), np.ones((2, 3)))
    assert not pk.minimize(None, g, solver="interior-point").success


def test_a_refusal_names_the_term():
    f, g = denoising(np.ones(4)), penalties.Lp(p=1.5) + penalties.Lp(p=3)
    with pytest.raises(ValueError, match=r"Lp\(.*is not piecewise linear-quadratic"):
        pk.minimize(f, g, solver="interior-point")
