"""Steps, units, degenerate data and bad settings, for every general solver."""

import numpy as np
import pytest

import proxkit as pk
from proxkit import losses, penalties, sets, solvers
from tests.solvers.cases import B_WIDE, DIFFERENCE, WIDE, N, case, optimum

PROXIMAL = ["ista", "fista", "twist", "sparsa", "two-phase"]
SPLITTING = ["admm", "primal-dual"]


@pytest.fixture
def even(rng):
    """A with singular values spread evenly from 0.01 to 1, and a solution of Ax = b."""
    left, right = (np.linalg.qr(rng.standard_normal((30, 30)))[0] for _ in range(2))
    return left * np.linspace(0.01, 1, 30) @ right, rng.standard_normal(30)


@pytest.mark.parametrize("solver", ["fista", "twist", "sparsa", "newton"])
def test_pitfall_an_even_spectrum_does_not_fool_the_step(even, solver):
    A, x = even
    result = pk.minimize(losses.LeastSquares(A, A @ x), solver=solver)
    np.testing.assert_allclose(result.x, x, atol=1e-4)


@pytest.mark.parametrize("solver", ["ista", "fista", "sparsa"])
def test_pitfall_backtracking_survives_a_lipschitz_constant_that_is_too_small(even, solver):
    A, x = even
    squares = losses.LeastSquares(A, A @ x)
    f = losses.Smooth(squares, squares.grad, lipschitz=0.1, convex=True)
    result = pk.minimize(f, penalties.SquaredL2(0.01), np.zeros(30), solver=solver, tol=1e-12)
    expected = np.linalg.solve(A.T @ A + 0.01 * np.eye(30), A.T @ A @ x)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        solvers.ProximalGradient(step=2.5),
        solvers.FISTA(step=1.6),
        solvers.FISTA(step=9, monotone=True),
    ],
    ids=repr,
)
def test_pitfall_a_step_that_is_too_long_ends_diverged(even, solver):
    A, x = even
    with pytest.warns(pk.ConvergenceWarning, match="step .* is too long") as caught:
        result = pk.minimize(losses.LeastSquares(A, A @ x), penalties.L1(1e-3), solver=solver)
    assert (result.status, len(caught)) == ("diverged", 1)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    "solver", [solvers.ProximalGradient(step=1e-14), solvers.FISTA(step=1e-14)]
)
def test_pitfall_a_tiny_step_is_no_success(solver):
    problem = case("lasso")
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(problem.f, problem.g, np.ones(N), solver=solver, max_iter=20)
    assert not result.success


def scaled(kind, a, b):
    """Return a problem with A times a and b times b, whose solution is b/a times the plain one."""
    f = losses.LeastSquares(a * WIDE, b * B_WIDE)
    if kind == "ball":
        return f, sets.L1Ball(2 * b / a)
    if kind == "net":
        return f, penalties.ElasticNet(0.5 * a * b, 2 * a * a)
    if kind == "fused":  # The scale of K must not matter either.
        return f, penalties.L1(0.3 * a * b) + penalties.Composed(penalties.L1(b), a * DIFFERENCE)
    return f, penalties.L1(0.5 * a * b)


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        *(("lasso", solver) for solver in PROXIMAL),
        *(("fused", solver) for solver in SPLITTING),
        ("ball", "frank-wolfe"),
        ("net", "dual"),
    ],
)
@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
def test_pitfall_units_change_no_decision(kind, solver, a, b):
    plain = pk.minimize(*scaled(kind, 1, 1), solver=solver, tol=1e-9)
    result = pk.minimize(*scaled(kind, a, b), solver=solver, tol=1e-9)
    np.testing.assert_allclose(result.x * a / b, plain.x, atol=1e-4)
    assert result.nit <= 1.3 * plain.nit + 20


@pytest.mark.parametrize("solver", ["newton", "proximal-point", "admm"])
def test_pitfall_one_column_a_million_times_the_others(rng, solver):
    A, b = rng.standard_normal((20, 5)), rng.standard_normal(20)
    expected = np.linalg.lstsq(A, b)[1][0] / 2
    A[:, 0] *= 1e6
    assert pk.minimize(losses.LeastSquares(A, b), solver=solver).fun == pytest.approx(expected)


@pytest.mark.parametrize("solver", [*PROXIMAL, *SPLITTING, "dual", "newton"])
@pytest.mark.parametrize("A", [np.zeros((3, 2)), np.ones((3, 2))])
def test_pitfall_zero_data_gives_zero(solver, A):
    f = losses.LeastSquares(A, np.zeros(3))
    assert not pk.minimize(f, penalties.SquaredL2(), solver=solver).x.any()


@pytest.mark.parametrize(
    ("kind", "solver"),
    [("lasso", "sparsa"), ("fused", "admm"), ("fused", "primal-dual"), ("ball", "frank-wolfe")],
)
def test_pitfall_single_precision_is_kept_and_stalls_beyond_its_reach(kind, solver):
    f, g = losses.LeastSquares(WIDE.astype("f"), B_WIDE.astype("f")), scaled(kind, 1, 1)[1]
    result = pk.minimize(f, g, solver=solver)
    name = {"fused": "fused lasso", "ball": "l1 ball"}.get(kind, kind)
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(optimum(name), rel=3e-6)
    with pytest.warns(pk.ConvergenceWarning, match="float32"):
        assert pk.minimize(f, g, solver=solver, tol=1e-12).status == "stalled"


@pytest.mark.parametrize("solver", ["ista", "fista", "sparsa", "newton", "admm", "primal-dual"])
def test_pitfall_a_problem_without_a_minimum_is_no_success(solver):
    f = losses.Quadratic(np.diag([1.0, 0.0]), [1.0, 1.0])
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(f, solver=solver, max_iter=300)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("kind", "setting", "message"),
    [
        (solvers.FISTA, {"step": "exact"}, "step must be 'backtracking', 'lipschitz' or a number"),
        (solvers.FISTA, {"momentum": "heavy"}, "momentum"),
        (solvers.ProximalGradient, {"step": 0}, "step must be positive"),
        (solvers.ProximalPoint, {"step": np.nan}, "step must be finite"),
        (solvers.TwIST, {"xi": 2}, "xi must be at most 1"),
        (solvers.SpaRSA, {"memory": 0}, "memory must be at least 1"),
        (solvers.ADMM, {"rho": -1}, "rho must be positive"),
        (solvers.PrimalDual, {"sigma": 0}, "sigma must be positive"),
        (solvers.FrankWolfe, {"drop": 1}, "drop must be below 1"),
        (solvers.FrankWolfe, {"step": 0.1}, "step must be 'exact'"),
    ],
)
def test_pitfall_a_bad_setting_is_named(kind, setting, message):
    with pytest.raises(ValueError, match=message):
        kind(**setting)


@pytest.mark.parametrize(("scale", "shift"), [(1e3, 0), (1, 1e3)])
def test_two_phase_does_not_mistake_rounding_for_curvature(rng, scale, shift):
    A = rng.standard_normal((40, 8)) * np.r_[scale, np.ones(7)] + shift
    b = A @ rng.standard_normal(8) + 0.3 * rng.standard_normal(40)
    halves = losses.LeastSquares(A[:20], b[:20]) + losses.LeastSquares(A[20:], b[20:])
    result = pk.minimize(halves, penalties.L1(0.5), solver="two-phase")
    # With the signs known, the optimum solves one linear system.
    signs = np.sign(result.x)
    x = np.linalg.solve(A.T @ A, A.T @ b - 0.5 * signs)
    assert np.array_equal(np.sign(x), signs)
    assert result.fun == pytest.approx(np.sum((A @ x - b) ** 2) / 2 + 0.5 * signs @ x, rel=1e-6)
