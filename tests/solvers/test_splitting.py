"""What the splitting methods do on problems too large to factorise, and with constraints."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import proxkit as pk
from proxkit import losses, operators, penalties, sets, solvers
from proxkit.solvers.splitting import _curvature as curvature
from tests.solvers import cases
from tests.solvers.cases import IMAGE, SPLIT, N, case, least, optimum
from tests.solvers.test_every_solver import assert_optimal

BOTH = ["admm", "primal-dual"]


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(curvature, "_MAX_DENSE", 0)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("name", SPLIT)
def test_success_is_true_without_a_factorisation(name, solver):
    problem = case(name)
    result = pk.minimize(problem.f, problem.g, problem.x0, solver=solver)
    assert_optimal(result, name, tol=3e-6 if result.gap is None else 1e-6)
    if "TV" in name or name in ("fused lasso", "ridge with jumps", "inequalities"):
        assert result.gap is not None


@pytest.mark.usefixtures("as_if_large")
def test_pitfall_a_large_offset_is_no_excuse_for_an_early_stop():
    b = cases.B_WIDE + cases.WIDE @ np.full(N, 1e4)
    result = pk.minimize(losses.LeastSquares(cases.WIDE, b), case("generalised lasso").g)
    assert result.fun == pytest.approx(optimum("generalised lasso"), rel=3e-6)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("kind", ["cosine", "Fourier", "banded", "nearly Fourier"])
def test_admm_solves_structured_systems(rng, kind):
    b, kernel = rng.standard_normal(30), [0.2, 1.0, 0.2] if kind == "cosine" else [0.1, 1.0, 0.4]
    A, K = {
        "cosine": (operators.Convolution(kernel, (30,), "reflect"), operators.Gradient((30,))),
        "Fourier": (operators.Convolution(kernel, (30,)), np.eye(30) - np.roll(np.eye(30), 1, 0)),
        "nearly Fourier": (operators.Convolution(kernel, (30,), "zero"), operators.Gradient((30,))),
        "banded": (np.diag(1 + rng.random(30)), scipy.sparse.csr_array(np.diff(np.eye(30), 2, 0))),
    }[kind]
    f, g = losses.LeastSquares(A, b), penalties.Composed(penalties.L1(0.5), K)
    # "auto" prefers the interior-point method on stored matrices.
    result = pk.minimize(f, g, solver="admm" if kind == "banded" else "auto")
    x, (A, K) = cp.Variable(30), ((M @ np.eye(30)).reshape(-1, 30) for M in (A, K))
    assert result.solver == "admm"
    assert result.fun == pytest.approx(
        least(cases.squares(A, b, x) + cp.norm1(K @ x) / 2), rel=3e-6
    )


@pytest.mark.parametrize("solver", [solvers.ADMM(rho=10), solvers.PrimalDual(sigma=10)], ids=repr)
def test_a_fixed_balance_converges(solver):
    problem = case("fused lasso")
    assert_optimal(pk.minimize(problem.f, problem.g, solver=solver), "fused lasso")


@pytest.mark.parametrize("name", ["weighted elastic net with intercept", "ridge logistic"])
def test_the_dual_method_recovers_the_primal_x(name):
    x = cp.Variable(N)
    least(*case(name).model(x))
    result = pk.minimize(case(name).f, case(name).g, solver="dual", tol=1e-12)
    np.testing.assert_allclose(result.x, x.value, atol=1e-5)


@pytest.mark.parametrize("solver", BOTH)
def test_a_stop_before_convergence_is_still_feasible(solver):
    problem = case("three sets")
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(problem.f, problem.g, solver=solver, max_iter=12)
    assert problem.value(result.x)[1] <= 1e-11


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize(
    "g",
    [
        sets.L2Ball(1) + sets.Hyperplane(np.ones(N), 5),
        sets.NonNegative() + penalties.Composed(sets.Box(upper=-1), np.abs(cases.WIDE)),
        sets.Box(0, 1) + sets.Box(2, 3),
    ],
    ids=repr,
)
def test_sets_that_do_not_meet_end_infeasible(solver, g):
    with pytest.warns(pk.ConvergenceWarning, match="no point in common"):
        assert pk.minimize(case("lasso").f, g, solver=solver).status == "infeasible"


@pytest.mark.parametrize("solver", BOTH)
def test_a_users_terms_need_only_their_required_methods(solver):
    class Jumps(pk.Penalty):
        convex = True

        def __call__(self, x):
            return np.abs(x).sum()

        def prox(self, v, step=1.0):
            return np.sign(v) * np.maximum(np.abs(v) - step, 0)

    class Orthant(pk.Set):
        convex = True

        def project(self, v):
            return np.maximum(v, 0)

    g = penalties.Composed(Jumps(), cases.DIFFERENCE) + Orthant()
    assert_optimal(pk.minimize(case("lasso").f, g, solver=solver), "non-negative with jumps", 3e-6)


@pytest.mark.parametrize("solver", BOTH)
def test_a_real_image_under_a_complex_map_stays_real(solver):
    transform = np.fft.fft(np.eye(6), norm="ortho")[1:4]
    f = losses.LeastSquares(operators.Identity((6,)), IMAGE[0])
    result = pk.minimize(f, penalties.Composed(penalties.L1(0.3), transform), solver=solver)
    x = cp.Variable(6)
    assert result.x.dtype == float
    best = least(cp.sum_squares(x - IMAGE[0]) / 2 + 0.3 * cp.norm1(transform @ x))
    assert result.fun == pytest.approx(best)


@pytest.mark.parametrize("solver", BOTH)
def test_pitfall_a_penalty_alone_stops_at_its_zero(solver):
    result = pk.minimize(None, penalties.TV(), IMAGE, solver=solver, max_iter=5000)
    assert np.ptp(result.x) <= 1e-12


def test_a_path_runs_over_a_sum():
    f, g = case("fused lasso").f, case("fused lasso").g
    assert pk.path(f, g, [2.0, 1.0]).fun[1] == pytest.approx(optimum("fused lasso"))


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("seed", [0, 6, 7])
def test_rounding_at_a_far_start_does_not_stay_in_the_bound(solver, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 6))
    b = A @ rng.standard_normal(6) + 0.3 * rng.standard_normal(30)
    g = penalties.L2() + penalties.TV1D() + sets.Simplex()
    x = cp.Variable(6)
    objective = cp.sum_squares(A @ x - b) + cp.norm(x) + cp.tv(x)
    best = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1]).solve(cp.CLARABEL)
    for x0 in (np.full(6, -1e8), 1e8 * rng.standard_normal(6)):
        result = pk.minimize(2 * losses.LeastSquares(A, b), g, x0, solver=solver, max_iter=1000)
        assert result.success
        assert result.fun - result.gap <= best * (1 + 1e-7)
        assert result.fun == pytest.approx(best, rel=2e-6)


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("scale", [1e5, 1e7])
def test_a_huge_column_does_not_lift_the_bound_above_the_optimum(solver, scale):
    rng = np.random.default_rng(2)
    A = rng.standard_normal((40, 8)) * np.r_[scale, np.ones(7)]
    truth = rng.standard_normal(8)
    b = A @ truth + 0.3 * rng.standard_normal(40)
    lower = np.full(8, -10.0)
    g = penalties.TV1D(1e-7) + penalties.Composed(sets.Box(lower, np.inf), np.eye(8))
    x = np.linalg.lstsq(A, b)[0]
    assert (x > lower).all()
    reached = np.sum((A @ x - b) ** 2) / 2 + 1e-7 * np.abs(np.diff(x)).sum()
    history = pk.minimize(losses.LeastSquares(A, b), g, solver=solver, max_iter=500).history
    with np.errstate(invalid="ignore"):
        assert not (np.subtract(history.fun, history.gap) > reached * (1 + 1e-9)).any()
