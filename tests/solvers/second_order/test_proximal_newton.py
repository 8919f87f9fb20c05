"""Proximal Newton, the ball through the working set, and the change of method."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import kl_div
from sklearn.linear_model import lars_path

import proxkit as pk
from proxkit import losses, operators, penalties, sets
from tests.raw_sweep import check, make_case
from tests.raw_terms import TERMS, OwnPenalty

rng = np.random.default_rng(1)
UNITS = 10 ** np.linspace(-3, 3, 12)
PLAIN, Y = rng.normal(size=(50, 12)) + rng.normal(size=(50, 1)), rng.normal(size=50)
RAW = losses.LeastSquares(PLAIN * UNITS, Y)


def least(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def assert_optimal(result, optimum, solver="proximal-newton"):
    assert (result.solver, result.success) == (solver, True)
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.fun - result.gap <= optimum + 1e-8 * abs(optimum)


@pytest.mark.parametrize("first", [0, 20, 40])
def test_raw_problems_end_certified(first):
    """A slice of `python -m tests.raw_sweep`."""
    assert all(check(make_case(seed)).success for seed in range(first, first + 12, 2))


@pytest.mark.parametrize(
    ("seed", "loss"),
    [
        (431, "quantile"),  # A shifted ℓ2 norm, on an exact fit.
        (1141, "quantile"),  # A sum of two norms.
        (374, "quantile"),  # A user's norm, which has no conjugate to take up an imbalance.
        (1719, "hinge"),  # A user's set.
        (1237, "hinge"),  # A cone's multiplier must not start small.
        (2054, "quantile"),  # An exact fit inside a ball, where F is only rounding.
        (4223, "hinge"),  # The slack in a cone's conjugate must not raise the bound.
        (10264, "squares"),  # SLOPE, whose dual steps crawl.
        (80, "poisson"),  # f overflows at the first vertex.
    ],
)
def test_hard_raw_problems_end_with_a_gap(seed, loss):
    result = check(make_case(seed, loss))
    assert result.success
    assert result.gap is not None
    assert result.nit <= 100


@pytest.mark.parametrize(("seed", "loss"), [(3217, "squares"), (3345, "logistic")])
def test_wide_raw_data_without_a_penalty_is_fitted_exactly(seed, loss):
    result = check(make_case(seed, loss))
    assert result.success
    assert result.fun < 1e-12


def test_a_stack_of_stored_matrices_counts_as_stored():
    A = PLAIN * UNITS
    f, x = losses.LeastSquares(operators.Stack([A[:25], A[25:]]), Y.reshape(2, 25)), cp.Variable(12)
    optimum = least(cp.sum_squares(PLAIN @ x - Y) / 2 + cp.tv(x / UNITS))
    result = pk.minimize(f, penalties.TV1D(1.0))
    assert_optimal(result, optimum)
    assert result.nit <= 50


def test_a_ridge_on_a_precision_matrix_in_mixed_units():
    S = np.cov((PLAIN[:, :6] * UNITS[2:8]).T)
    roots = np.linalg.eigvalsh(S)
    roots = 2 / (roots + np.sqrt(roots**2 + 4 * 0.1))  # Each eigenvalue solves s − 1/x + 0.1x = 0.
    optimum = np.sum(1 - 0.1 * roots**2 / 2 - np.log(roots))
    result = pk.minimize(losses.LogDet(S), penalties.SquaredL2(0.1))
    assert_optimal(result, optimum)
    assert result.nit <= 100


def test_a_precision_matrix_stays_symmetric_under_inexact_steps():
    """On positive definite matrices the nuclear norm is the trace."""
    S = np.cov((PLAIN[:, :8] * UNITS[2:10]).T)
    result = pk.minimize(losses.LogDet(S), penalties.Nuclear(0.1))
    assert_optimal(result, 8 + np.linalg.slogdet(S + 0.1 * np.eye(8))[1])


def test_certify_keeps_to_its_time_limit():
    f, g = losses.Quantile(PLAIN * UNITS, Y), penalties.Lp(1.0, 1.5)
    result = pk.minimize(f, g)
    hurried, full = (pk.certify(f, g, result.x, max_time=limit) for limit in (0, None))
    assert full.gap <= 2e-6 * result.fun < 1e-3 * hurried.gap


def test_the_sweep_has_every_convex_term():
    exported = {name for module in (sets, penalties) for name in module.__all__}
    nonconvex = {"L0", "MCP", "SCAD", "Sparse", "LowRank", "Orthogonal", "Denoiser"}
    assert exported - nonconvex <= set(TERMS)


def test_a_users_term_gets_a_gap_on_raw_columns():
    u = cp.Variable(12)
    optimum = least(cp.sum_squares(PLAIN @ u - Y) / 2 + 0.1 * cp.norm(cp.pos(u / UNITS)))
    result = pk.minimize(RAW, OwnPenalty(0.1))
    assert_optimal(result, optimum)
    assert result.nit < 40


def test_a_hyperplane_gets_a_gap():
    u = cp.Variable(12)
    optimum = least(cp.sum_squares(PLAIN @ u - Y) / 2, cp.sum(u / UNITS) == 0)
    assert_optimal(pk.minimize(RAW, sets.Hyperplane(np.ones(12))), optimum)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_wide_slope_on_a_working_set_meets_fista(storage):
    X = rng.normal(size=(25, 1200)) * (rng.random((25, 1200)) < 0.5)
    f = losses.LeastSquares(storage(X), X[:, :4].sum(axis=1) + 3, intercept=True)
    g = penalties.SortedL1(np.linspace(4, 2, 1200))
    assert_optimal(pk.minimize(f, g), pk.minimize(f, g, solver="fista", tol=1e-9).fun)


def test_wide_data_with_a_full_face_is_solved_by_its_rows():
    X, y, x = rng.normal(size=(15, 400)), 5 * rng.normal(size=15), cp.Variable(400)
    optimum = least(cp.sum_squares(X @ x - y) / 2, cp.norm(x) <= 0.3)
    assert_optimal(pk.minimize(losses.LeastSquares(X, y), sets.L2Ball(0.3)), optimum)


def test_an_l1_ball_goes_through_the_working_set():
    X, y = rng.normal(size=(30, 200)), rng.normal(size=30)
    x = lars_path(X, y, method="lasso", max_iter=15)[2][:, -2:].mean(axis=1)
    f = losses.LeastSquares(X, y)
    result = pk.minimize(f, sets.L1Ball(np.abs(x).sum()))
    assert_optimal(result, f(x), "working-set")
    assert np.array_equal(result.x != 0, x != 0)


@pytest.mark.parametrize("radius", [0.3, 1e3])
def test_a_group_ball_goes_through_the_working_set_whether_it_binds_or_not(radius):
    x, labels = cp.Variable(12), 1.0 * (Y > 0)
    fit = cp.sum(cp.logistic(PLAIN @ x) - cp.multiply(labels, PLAIN @ x))
    optimum = least(fit, sum(cp.norm(x[k : k + 3]) for k in range(0, 12, 3)) <= radius)
    result = pk.minimize(losses.Logistic(PLAIN, labels), sets.GroupL1Ball(radius, 3))
    assert_optimal(result, optimum, "working-set")


@pytest.mark.parametrize("solver", ["auto", "proximal-newton"])
@pytest.mark.parametrize("is_sum", [False, True])
def test_overlapping_groups_end_with_a_gap_and_exact_zeros(is_sum, solver):
    rng = np.random.default_rng(0)
    X, truth, x = rng.normal(size=(40, 202)), np.zeros(202), cp.Variable(202)
    truth[50:70] = 1
    y, groups = X @ truth + rng.normal(size=40), [list(range(i, i + 10)) for i in range(0, 193, 8)]
    g = penalties.OverlappingGroupL1(10.0, groups)
    if is_sum:
        g = penalties.GroupL1(10.0, groups[::2]) + penalties.GroupL1(10.0, groups[1::2])
    optimum = least(cp.sum_squares(X @ x - y) / 2 + 10 * sum(cp.norm(x[G]) for G in groups))
    result = pk.minimize(losses.LeastSquares(X, y), g, solver=solver)
    assert_optimal(result, optimum, "interior-point" if solver == "auto" else solver)
    assert result.x[np.abs(x.value) > 1e-4].all()
    assert np.count_nonzero(result.x) < 1.2 * np.count_nonzero(np.abs(x.value) > 1e-9) < 202


def test_auto_leaves_first_order_steps_that_make_no_headway():
    """Products hide the columns' units, so FISTA is tried first."""
    f = losses.LeastSquares(scipy.sparse.linalg.aslinearoperator(PLAIN * UNITS), Y)
    u, seen = cp.Variable(12), []
    optimum = least(cp.sum_squares(PLAIN @ u - Y) / 2, cp.norm(u / UNITS) <= 30)
    result = pk.minimize(f, sets.L2Ball(30), callback=lambda state: seen.append(state.nit))
    assert_optimal(result, optimum)
    assert result.nit > 200
    assert seen == list(range(1, result.nit + 1))
    assert result.history.nit == sorted(set(result.history.nit))
    with pytest.warns(pk.ConvergenceWarning):
        named = pk.minimize(f, sets.L2Ball(30), solver="fista", max_iter=2 * result.nit)
    assert named.solver == "fista"


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_bright_source_on_a_dim_background(by_hand):
    """Richardson and Lucy's iteration is the rival."""
    i, x = np.arange(60), np.zeros(60)
    A = np.exp(-((i[:, None] - i) ** 2) / 18)
    A /= A.sum(axis=0)
    x[[10, 30, 38]] = 1e6, 1e4, 3e5
    b, z = rng.poisson(A @ x + 1e-3) * 1.0, np.ones(60)
    for _ in range(3000):
        z = np.maximum(z * (A.T @ (b / (A @ z + 1e-3))), 1e-100)
    f, start = losses.KullbackLeibler(A, b, background=1e-3), None
    if by_hand:
        value, grad = (
            lambda x: kl_div(b, A @ x + 1e-3).sum(),
            lambda x: A.T @ (1 - b / (A @ x + 1e-3)),
        )
        f, start = losses.Smooth(value, grad, convex=True), np.ones(60)
    result = pk.minimize(f, sets.NonNegative(), start, max_iter=5000)
    assert result.success
    assert result.fun == pytest.approx(kl_div(b, A @ result.x + 1e-3).sum())
    assert result.fun <= kl_div(b, A @ z + 1e-3).sum()


def test_the_shape_of_x_comes_from_any_term():
    deviations = penalties.Composed(penalties.Shifted(penalties.L1(), Y), PLAIN)
    assert pk.minimize(None, deviations).x.shape == (12,)
    assert pk.minimize(None, penalties.L2(0.1) + 2 * deviations).x.shape == (12,)
    several = penalties.Composed(penalties.Shifted(penalties.L1(), PLAIN[:, :2] + 1), PLAIN)
    assert pk.minimize(None, several).x.shape == (12, 2)
    assert pk.minimize(None, penalties.Shifted(penalties.L2(), Y)).x == pytest.approx(Y)
    assert pk.minimize(
        None, penalties.Composed(penalties.L1(), operators.Difference(5))
    ).x.shape == (5,)
