"""The error-constrained form, and its agreement with the other two."""

import cvxpy as cp
import numpy as np
import pytest

import proxkit as pk
from proxkit import losses, penalties, sets
from tests.solvers import cases
from tests.solvers.cases import B_TALL, B_WIDE, IMAGE, TALL, WIDE, N, counted, least, squares

FREE = np.r_[0.0, np.ones(N - 1)]
TALL_FIT = np.linalg.lstsq(TALL, B_TALL)[1][0] / 2


def on_wide(g, model, level):
    return g, losses.LeastSquares(WIDE, B_WIDE), level, model, lambda x: squares(WIDE, B_WIDE, x)


PROBLEMS = {
    "l1": on_wide(penalties.L1(), cp.norm1, 1.0),
    "a free entry": on_wide(penalties.L1(FREE), lambda x: cp.norm1(x[1:]), 1.0),
    "elastic net": on_wide(
        penalties.ElasticNet(), lambda x: cp.norm1(x) + cp.sum_squares(x) / 2, 1
    ),
    "ridge": on_wide(penalties.SquaredL2(2), cp.sum_squares, 1.0),
    "max norm": on_wide(penalties.Linf(), cp.norm_inf, 1.0),
    "jumps": on_wide(penalties.Composed(penalties.L1(), cases.DIFFERENCE), cases.jumps, 1.0),
    "just above the best fit": (
        penalties.L1(),
        losses.LeastSquares(TALL, B_TALL),
        1.001 * TALL_FIT,
        cp.norm1,
        lambda x: squares(TALL, B_TALL, x),
    ),
    "logistic": (
        penalties.L1(),
        losses.Logistic(TALL, cases.SIGNS),
        15.0,
        cp.norm1,
        cases.logistic,
    ),
    "callables": (penalties.L1(), cases._callables(), 15.0, cp.norm1, cases.logistic),
    "quadratic": (
        penalties.L1(),
        losses.Quadratic(TALL.T @ TALL, -TALL.T @ B_TALL),
        -20.0,
        cp.norm1,
        lambda x: cp.norm(TALL @ x - B_TALL) - np.sqrt(B_TALL @ B_TALL - 40) - 20,
    ),
    "TV": (
        penalties.TV(),
        losses.LeastSquares(pk.operators.Identity(IMAGE.shape), IMAGE),
        0.7,
        cases.variation,
        lambda x: cp.sum_squares(x - IMAGE) / 2,
    ),
    "completion": (
        penalties.Nuclear(),
        losses.ObservedEntries(np.where(cases.SEEN, IMAGE, np.nan)),
        0.3,
        cp.normNuc,
        lambda x: cp.sum_squares((x - IMAGE)[cases.SEEN]) / 2,
    ),
}
EXACT = ["l1", "a free entry", "elastic net", "ridge", "max norm", "jumps"]


def shape_of(name):
    return IMAGE.shape if name in ("TV", "completion") else (N,)


def assert_optimal(result, best):
    assert result.success
    assert result.fun == pytest.approx(best, rel=1.05e-6)
    assert result.gap is None or result.gap >= result.fun - best * (1 + 1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_least_penalty_matches_cvxpy(name):
    g, f, level, penalty, loss = PROBLEMS[name]
    x = cp.Variable(shape_of(name))
    result = pk.minimize_penalty(g, f, level, np.zeros(x.shape))
    assert_optimal(result, least(penalty(x), loss(x) <= level))
    assert f(result.x) <= level
    assert result.nit <= 15
    assert (result.gap is None) == (name == "callables")


@pytest.mark.parametrize("name", EXACT)
def test_a_level_of_zero_is_an_equation(name):
    g, f, _, penalty, _ = PROBLEMS[name]
    x = cp.Variable(N)
    result = pk.minimize_penalty(g, f, 0.0)
    assert_optimal(result, least(penalty(x), WIDE @ x == B_WIDE))
    assert np.linalg.norm(WIDE @ result.x - B_WIDE) <= 1e-12 * np.linalg.norm(B_WIDE)


@pytest.mark.parametrize("sigma", [0.0, 1e-4])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_the_least_variation_through_known_pixels(sigma, dtype):
    known, x = IMAGE[cases.SEEN].astype(dtype), cp.Variable(IMAGE.shape)
    f = losses.LeastSquares(pk.operators.Mask(cases.SEEN), known)
    result = pk.minimize_penalty(penalties.TV(), f, sigma**2 / 2)
    misfit = x[cases.SEEN] - known
    best = least(cases.variation(x), cp.norm(misfit) <= sigma if sigma else misfit == 0)
    assert result.fun == pytest.approx(best, rel=2e-6)
    assert np.linalg.norm(result.x[cases.SEEN] - known) <= max(sigma, 1e-12)


def test_exact_completion_recovers_a_low_rank_matrix(rng):
    truth = rng.standard_normal((20, 1)) @ rng.standard_normal((1, 15))
    f = losses.ObservedEntries(np.where(rng.random(truth.shape) < 0.7, truth, np.nan))
    result = pk.minimize_penalty(penalties.Nuclear(), f, 0.0)
    np.testing.assert_allclose(np.asarray(result.x), truth, atol=1e-5)


@pytest.mark.parametrize(
    "g", [penalties.L1(4), penalties.GroupL1(6, 3), penalties.Linf(20), penalties.TV1D(3)], ids=repr
)
def test_the_three_forms_give_the_same_x(g):
    f = losses.LeastSquares(TALL, B_TALL)
    x = pk.minimize(f, g, tol=1e-12).x
    np.testing.assert_allclose(pk.minimize(f, g.ball(g(x)), tol=1e-11).x, x, atol=1e-5)
    np.testing.assert_allclose(pk.minimize_penalty(g, f, f(x), tol=1e-10).x, x, atol=1e-5)


@pytest.mark.parametrize("solver", ["fista", "sparsa", "admm"])
def test_a_named_solver_does_the_penalised_solves(solver):
    result = pk.basis_pursuit(WIDE, B_WIDE, 1.0, solver=solver)
    x = cp.Variable(N)
    assert_optimal(result, least(cp.norm1(x), cp.norm(WIDE @ x - B_WIDE) <= 1))
    assert result.solver == solver


def planted(rng, dtype=float, count=5):
    def gaussian(*shape):
        values = rng.standard_normal(shape)
        return values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values

    A, x = gaussian(40, 80), np.r_[gaussian(count), np.zeros(80 - count)]
    return A.astype(dtype), (A @ x).astype(dtype), x


@pytest.mark.parametrize("dtype", [float, complex, np.float32, np.complex64])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_basis_pursuit_recovers_a_sparse_signal_exactly(rng, dtype, matrix_free):
    A, b, x = planted(rng, dtype)
    result = pk.basis_pursuit(counted(A)[0] if matrix_free else A, b)
    assert result.x.dtype == dtype
    assert np.array_equal(result.x != 0, x != 0)
    np.testing.assert_allclose(result.x, x, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [float, complex])
def test_basis_pursuit_is_optimal_where_recovery_fails(rng, dtype):
    A, b, planted_x = planted(rng, dtype, count=35)
    x = cp.Variable(80, complex=dtype is complex)
    result = pk.basis_pursuit(A, b)
    assert_optimal(result, least(cp.norm1(x), A @ x == b))
    assert result.fun < 0.99 * np.abs(planted_x).sum()


@pytest.mark.parametrize("sigma", [1e-9, 1e-7, 1e-6, 1e-5, 1e-3])
@pytest.mark.parametrize("noise", [0.0, 0.9, 3.0])
def test_pitfall_success_means_the_constraint_holds_with_sigma_near_tol(rng, sigma, noise):
    A, b, x = planted(rng)
    b = b + noise * sigma * np.full(40, 40**-0.5)
    result = pk.basis_pursuit(A, b, sigma)
    assert result.success
    assert np.linalg.norm(A @ result.x - b) <= sigma
    assert np.linalg.norm(result.x - x) <= 10 * sigma


@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_pitfall_units_do_not_matter(a, b, sigma):
    plain = pk.basis_pursuit(WIDE, B_WIDE, sigma)
    result = pk.basis_pursuit(a * WIDE, b * B_WIDE, b * sigma)
    np.testing.assert_allclose(result.x * a / b, plain.x, atol=1e-6)
    assert result.nit <= plain.nit + 1


def test_a_named_solver_reaches_the_small_penalty_by_continuation(rng):
    A, b, x = planted(rng)
    np.testing.assert_allclose(pk.basis_pursuit(A, b, solver="ista", max_iter=400).x, x, atol=1e-10)


def test_weights_and_positivity(rng):
    A, weights = np.abs(WIDE), np.linspace(1, 3, N)
    b, x = A @ rng.random(N), cp.Variable(N, nonneg=True)
    result = pk.basis_pursuit(A, b, weights=weights, positive=True)
    assert_optimal(result, least(weights @ x, A @ x == b))
    assert result.x.min() >= 0


@pytest.mark.parametrize("b", [B_WIDE, np.zeros(8)])
def test_a_generous_level_gives_zero(b):
    result = pk.basis_pursuit(WIDE, b, 1.01 * np.linalg.norm(b))
    assert (result.success, result.fun, result.x.any()) == (True, 0, False)


def test_a_generous_level_gives_a_flat_image():
    g, f = PROBLEMS["TV"][:2]
    result = pk.minimize_penalty(g, f, 1.2 * IMAGE.size * IMAGE.var() / 2)
    assert result.success
    assert np.ptp(result.x) <= 1e-9


@pytest.mark.parametrize(
    ("g", "f", "level"),
    [
        (penalties.L1(), losses.LeastSquares(TALL, B_TALL), 0.999 * TALL_FIT),
        (penalties.L1(), losses.LeastSquares(counted(TALL)[0], B_TALL), 0.0),
        (penalties.L1(), losses.LeastSquares(WIDE, B_WIDE), -1.0),
        (penalties.L1(), losses.LeastSquares(np.zeros((2, 3)), np.ones(2)), 0.5),
        (penalties.L1(positive=True), losses.LeastSquares(TALL, B_TALL), 1.1 * TALL_FIT),
        (penalties.L1() + sets.L2Ball(0.1), losses.LeastSquares(WIDE, B_WIDE), 0.1),
        (penalties.L2(), losses.Logistic(TALL, cases.SIGNS), 0.1),
    ],
)
def test_an_infeasible_level_ends_infeasible(g, f, level):
    with pytest.warns(pk.ConvergenceWarning, match="no x brings f down") as caught:
        result = pk.minimize_penalty(g, f, level)
    assert (result.status, len(caught)) == ("infeasible", 1)
    assert np.isfinite(result.fun)


def test_an_infeasible_equation_under_a_composition_ends_infeasible():
    with pytest.warns(pk.ConvergenceWarning, match="no point in common"):
        result = pk.minimize_penalty(PROBLEMS["jumps"][0], losses.LeastSquares(TALL, B_TALL), 0.0)
    assert result.status == "infeasible"


def test_an_infeasible_level_returns_the_best_fit():
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.basis_pursuit(TALL, B_TALL)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(TALL, B_TALL)[0], atol=1e-8)


def test_limits_and_the_callback_end_the_search():
    with pytest.warns(pk.ConvergenceWarning) as caught:
        result = pk.basis_pursuit(WIDE, B_WIDE, 1.0, max_iter=1)
    assert (result.status, len(caught)) == ("max_iter", 1)

    def stop(state):
        raise StopIteration

    assert pk.basis_pursuit(WIDE, B_WIDE, 1.0, callback=stop).status == "stopped"


def test_bad_arguments_are_named():
    f = losses.LeastSquares(WIDE, B_WIDE)
    with pytest.raises(ValueError, match=r"NP-hard.*L1.*Sparse"):
        pk.minimize_penalty(penalties.L0(), f, 1.0)
    with pytest.raises(TypeError, match="penalty first"):
        pk.minimize_penalty(f, penalties.L1(), 1.0)
    with pytest.raises(ValueError, match="convex f"):
        pk.minimize_penalty(penalties.L1(), losses.Quadratic(-np.eye(2)), 1.0)
    with pytest.raises(ValueError, match="level must be finite"):
        pk.minimize_penalty(penalties.L1(), f, np.nan)
    with pytest.raises(ValueError, match="sigma must be non-negative"):
        pk.basis_pursuit(WIDE, B_WIDE, -1.0)


@pytest.mark.parametrize("kind", ["real", "complex", "positive", "weighted"])
def test_matrix_free_recovery_is_proved_without_an_accurate_lasso(kind, rng):
    A = rng.standard_normal((100, 300)) + (
        1j * rng.standard_normal((100, 300)) if kind == "complex" else 0
    )
    x = np.zeros(300, A.dtype)
    x[:10] = np.logspace(-2, 0, 10) * {"complex": 0.6 + 0.8j, "positive": 1}.get(
        kind, np.tile([1, -1], 5)
    )
    weights = rng.uniform(1, 1.5, 300) if kind == "weighted" else 1.0
    operator, counts = cases.counted(A)
    result = pk.basis_pursuit(operator, A @ x, weights=weights, positive=kind == "positive")
    assert (result.success, result.nit) == (True, 1)
    assert np.abs(result.x - x).max() < 1e-10
    assert sum(counts) < 400


@pytest.mark.parametrize(("dtype", "faint"), [(float, 2.0**-20), (np.float32, 2.0**-7)])
def test_the_gap_at_a_nearly_exact_fit_is_for_the_level_that_was_asked(dtype, faint):
    # Near the answer g is 2x₀ + x₁, which is least on the ellipse at 3 − σ‖(2, 1/faint)‖.
    A, sigma = np.diag([1, faint]).astype(dtype), 0.01 * faint
    f, g = losses.LeastSquares(A, A.diagonal()), penalties.L1() + penalties.Linf()
    result = pk.minimize_penalty(g, f, sigma**2 / 2, max_iter=3000)
    best = 3 - sigma * np.hypot(2, 1 / faint)
    assert result.success
    assert f(result.x.astype(float)) <= sigma**2 / 2
    assert result.fun - result.gap <= best + 1e-9
