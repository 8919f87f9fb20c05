"""What theory promises of each method, checked along its iterates."""

import warnings
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

import proxkit as pk
from proxkit import losses, penalties, sets
from proxkit.solvers import FISTA, ProximalGradient, ProximalPoint, SpaRSA, TwIST
from tests.solvers.cases import B_TALL, B_WIDE, SIGNS, TALL, WIDE, N, case, counted, least, optimum

L_WIDE = np.linalg.norm(WIDE, 2) ** 2
START = np.linspace(-2, 3, N)


def trace(f, g, x0, solver, steps):
    """Return x₀, x₁, … and F at each."""
    xs = [np.array(x0)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        keep = lambda state: xs.append(state.x.copy())  # noqa: E731
        pk.minimize(f, g, x0, solver=solver, tol=0, max_iter=steps, callback=keep)
    values = [(f(x) if f else 0) + (g(x) if g else 0) for x in xs]
    return np.array(xs), np.array(values)


def mappings(xs, step):
    """Return ‖G‖² at each iterate of proximal gradient with a fixed step."""
    return np.sum(np.diff(xs, axis=0) ** 2, axis=1) / step**2


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def conditioned(rng, ratio, size=40):
    """Return a square A whose AᵀA has eigenvalues spread from 1/ratio to 1, and a b."""
    left, right = (np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    A = left * np.geomspace(ratio**-0.5, 1, size) @ right
    return A, A @ rng.standard_normal(size)


def spikes(rng, rows=100, columns=300, count=15):
    A = rng.standard_normal((rows, columns)) / np.sqrt(rows)
    x = np.zeros(columns)
    x[rng.choice(columns, count, replace=False)] = rng.choice([-1.0, 1.0], count)
    return A, A @ x + 0.01 * rng.standard_normal(rows), x


@pytest.fixture(scope="module")
def lasso():
    """The terms, F*, and ‖x₀ − x*‖²."""
    x = cp.Variable(N)
    best = least(*case("lasso").model(x))
    return case("lasso").f, case("lasso").g, best, np.sum((START - x.value) ** 2)


@pytest.mark.parametrize("share", [0.5, 1.0, 1.9])
def test_ista_falls_by_the_gradient_mapping(lasso, share):
    step = share / L_WIDE
    xs, values = trace(*lasso[:2], START, ProximalGradient(step=step), 100)
    assert (-np.diff(values) >= (step - L_WIDE * step**2 / 2) * mappings(xs, step) - 1e-12).all()


def test_ista_converges_as_one_over_k(lasso):
    f, g, best, distance = lasso
    values = trace(f, g, START, ProximalGradient(step="lipschitz"), 300)[1][1:]
    assert (values - best <= L_WIDE * distance / (2 * np.arange(1, len(values) + 1))).all()


@pytest.mark.parametrize("momentum", ["nesterov", "simple"])
@pytest.mark.parametrize("monotone", [False, True])
def test_fista_converges_as_one_over_k_squared(momentum, monotone):
    # Nesterov's worst function, on which ISTA breaks this bound.
    size = 400
    Q = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    f, solution = losses.Quadratic(Q, -np.eye(size)[0]), 1 - np.arange(1, size + 1) / (size + 1)
    bound = 2 * 4 * (solution @ solution) / (np.arange(501) + 1) ** 2 - solution[0] / 2
    solver = FISTA(step=0.25, momentum=momentum, restart=False, monotone=monotone)
    assert (trace(f, None, np.zeros(size), solver, 500)[1] <= bound).all()
    assert (trace(f, None, np.zeros(size), ProximalGradient(step=0.25), 500)[1] > bound).any()


@pytest.mark.parametrize("momentum", ["nesterov", "simple"])
def test_fista_follows_its_formula(lasso, momentum):
    x, y, t, expected = START, START, 1.0, [START]
    for k in range(20):
        x, old = soft(y - WIDE.T @ (WIDE @ y - B_WIDE) / L_WIDE, 0.5 / L_WIDE), x
        t, t_old = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (k / (k + 3) if momentum == "simple" else (t_old - 1) / t) * (x - old)
        expected.append(x)
    solver = FISTA(step=1 / L_WIDE, momentum=momentum, restart=False)
    np.testing.assert_allclose(trace(*lasso[:2], START, solver, 20)[0], expected, atol=1e-12)


def test_the_monotone_form_removes_the_ripples(lasso):
    def largest_rise(solver):
        return np.diff(trace(*lasso[:2], START, solver, 200)[1]).max()

    assert largest_rise(FISTA(restart=False)) > 1e-6
    assert largest_rise(FISTA(restart=False, monotone=True)) <= 1e-14
    assert largest_rise(SpaRSA(memory=1)) <= 1e-14


def test_restarts_speed_fista_up(rng):
    f = losses.LeastSquares(*conditioned(rng, 1e3))
    g = penalties.L1(1e-4)
    with_, without = (
        pk.minimize(f, g, solver=FISTA(step="lipschitz", restart=restart), tol=1e-10).nit
        for restart in (True, False)
    )
    assert with_ < without / 2


def test_the_zeros_settle_and_then_ista_has_the_linear_rate():
    x = cp.Variable(N)
    least(cp.sum_squares(TALL @ x - B_TALL) / 2 + 5 * cp.norm1(x))
    signs = np.sign(x.value) * (np.abs(x.value) > 1e-6)
    on = signs != 0
    solution = np.zeros(N)
    solution[on] = np.linalg.solve(
        TALL[:, on].T @ TALL[:, on], TALL[:, on].T @ B_TALL - 5 * signs[on]
    )
    m, L = np.linalg.eigvalsh(TALL.T @ TALL)[[0, -1]]
    f, solver = losses.LeastSquares(TALL, B_TALL), ProximalGradient(step=2 / (L + m))
    xs = trace(f, penalties.L1(5), START, solver, 60)[0]
    assert 0 < on.sum() < N
    assert (np.sign(xs[30:]) == signs).all()
    errors = np.linalg.norm(xs - solution, axis=1)
    assert (errors[1:] <= (L - m) / (L + m) * errors[:-1] + 1e-13).all()


@pytest.mark.parametrize("g", [sets.Sparse(3), penalties.L0(0.3), penalties.MCP(0.5)], ids=repr)
def test_a_nonconvex_penalty_still_descends(lasso, g):
    step = 0.7 / L_WIDE
    xs, values = trace(lasso[0], g, np.zeros(N), ProximalGradient(step=step), 60)
    assert (-np.diff(values) >= (step - L_WIDE * step**2) / 2 * mappings(xs, step) - 1e-12).all()


def cauchy():
    """Σ ln(1 + r²): nonconvex, with a second derivative of at most 2."""
    return losses.Smooth(
        lambda x: np.log1p((WIDE @ x - B_WIDE) ** 2).sum(),
        lambda x: WIDE.T @ (2 * (r := WIDE @ x - B_WIDE) / (1 + r**2)),
    )


def test_a_nonconvex_loss_has_a_small_mean_gradient_mapping():
    L = 2 * L_WIDE
    xs, values = trace(cauchy(), penalties.L1(0.2), START, ProximalGradient(step=1 / L), 300)
    # F* is at least the last value's lower side, so this is no weaker than the published bound.
    assert (np.cumsum(mappings(xs, 1 / L)) <= 2 * L * (values[0] - values[-1])).all()


@pytest.mark.parametrize(
    "solver", ["auto", "ista", "fista", "twist", "sparsa", "admm", "primal-dual"]
)
def test_a_nonconvex_loss_ends_at_a_stationary_point_without_a_gap(solver):
    result = pk.minimize(cauchy(), penalties.L1(0.2), START, solver=solver, tol=1e-8)
    slope, on = cauchy().grad(result.x), result.x != 0
    assert result.success
    assert result.gap is None
    np.testing.assert_allclose(slope[on], -0.2 * np.sign(result.x[on]), atol=1e-6)
    assert (np.abs(slope[~on]) <= 0.2 + 1e-6).all()


@pytest.mark.parametrize("solver", ["auto", "ista", "fista", "sparsa"])
def test_hard_thresholding_recovers_a_sparse_signal(rng, solver):
    A, _, x = spikes(rng, count=8)
    result = pk.minimize(losses.LeastSquares(A, A @ x), sets.Sparse(8), solver=solver, tol=1e-10)
    np.testing.assert_allclose(result.x, x, atol=1e-8)


def test_hard_thresholding_completes_a_low_rank_matrix(rng):
    truth = rng.standard_normal((20, 2)) @ rng.standard_normal((2, 15))
    f = losses.ObservedEntries(np.where(rng.random(truth.shape) < 0.7, truth, np.nan))
    result = pk.minimize(f, sets.LowRank(2), solver="ista", tol=1e-10)
    np.testing.assert_allclose(result.x, truth, atol=1e-7)


@pytest.mark.parametrize("f", [case("least squares").f, losses.Logistic(TALL, SIGNS)], ids=repr)
def test_exact_line_search_leaves_successive_gradients_orthogonal(f):
    xs = trace(f, None, START / 5, ProximalGradient(step="exact"), 6)[0]
    for old, new in pairwise(map(f.grad, xs)):
        assert abs(old @ new) <= 1e-8 * (old @ old)


def test_exact_line_search_finds_the_best_step_under_a_penalty(lasso):
    f, g = lasso[:2]
    arc = (soft(START - t * f.grad(START), 0.5 * t) for t in np.geomspace(1e-3, 1, 1000))
    found = trace(f, g, START, ProximalGradient(step="exact"), 1)[1][1]
    assert found <= min(f(x) + g(x) for x in arc) * (1 + 1e-6)


def test_twist_needs_the_root_of_the_condition_number(rng):
    def growth(solver):
        problems = (conditioned(np.random.default_rng(1), ratio) for ratio in (20, 2000))
        easy, hard = (
            pk.minimize(losses.LeastSquares(*data), penalties.L1(1e-5), solver=solver).nit
            for data in problems
        )
        return hard / easy

    assert growth(TwIST()) < 15
    assert growth(ProximalGradient(step="lipschitz")) > 60


def products(A, b, share, **options):
    operator, counts = counted(A)
    g = penalties.L1(share * np.abs(A.T @ b).max())
    result = pk.minimize(losses.LeastSquares(operator, b), g, **options)
    assert result.success
    return sum(counts)


def test_sparsa_needs_far_fewer_products_than_ista(rng):
    A, b, _ = spikes(rng)
    ista = ProximalGradient(step=1 / np.linalg.norm(A, 2) ** 2)
    assert products(A, b, 0.05, solver="sparsa") < products(A, b, 0.05, solver=ista) / 4


@pytest.mark.parametrize("solver", ["ista", "sparsa", "fista"])
def test_continuation_saves_products_at_a_small_penalty(rng, solver):
    A, b, _ = spikes(rng)
    direct = products(A, b, 1e-3, solver=solver)
    assert products(A, b, 1e-3, solver=solver, continuation=True) < direct


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize(
    "solver", [ProximalGradient(step="lipschitz"), FISTA(step="lipschitz"), TwIST()]
)
def test_a_step_costs_one_product_with_a_and_one_with_its_adjoint(rng, solver):
    A, b, _ = spikes(rng)
    operator, counts = counted(A)
    seen = []
    f, g = losses.LeastSquares(operator, b), penalties.L1(1e-3)
    pk.minimize(f, g, solver=solver, max_iter=60, callback=lambda _: seen.append(list(counts)))
    assert np.subtract(seen[59], seen[9]) == pytest.approx([50, 50], abs=1)


def test_the_second_phase_reaches_rounding_error_in_fewer_products(rng):
    # Strongly correlated columns on a support that settles early.
    A = rng.standard_normal((80, 120))
    A[:, :12] = A[:, :12] @ conditioned(rng, 1e4, 12)[0] * 10
    b = A[:, :12] @ np.full(12, 10.0) + 0.01 * rng.standard_normal(80)
    weights = np.where(np.arange(120) < 12, 0.01, 10)
    used = {}
    for solver in ("fista", "two-phase"):
        operator, counts = counted(A)
        f = losses.LeastSquares(operator, b)
        result = pk.minimize(f, penalties.L1(weights), solver=solver, tol=1e-10)
        used[solver] = sum(counts)
    assert used["two-phase"] < used["fista"] / 2
    exact = pk.minimize(case("matrix-free lasso").f, case("matrix-free lasso").g, tol=0)
    assert (result.success, exact.solver) == (True, "two-phase")
    assert exact.gap <= 1e-13 * optimum("matrix-free lasso")


@pytest.mark.parametrize("step", [0.05, 1.0])
def test_proximal_point_converges_as_one_over_k(step):
    g = penalties.ElasticNet(0.1, 0.5)
    values = trace(None, g, START, ProximalPoint(step=step), 50)[1][1:]
    assert (values <= START @ START / (2 * step * np.arange(1, len(values) + 1))).all()
    assert values[0] == pytest.approx(g(soft(START, 0.1 * step) / (1 + 0.5 * step)))


def test_newton_converges_quadratically():
    f = losses.Logistic(TALL, SIGNS)
    sizes = np.array([np.linalg.norm(f.grad(x)) for x in trace(f, None, START, "newton", 30)[0]])
    near = [(old, new) for old, new in pairwise(sizes) if 1e-7 < old < 0.1]
    assert len(near) >= 2
    assert all(new <= 2 * old**2 for old, new in near)


def test_newton_follows_a_curved_nonconvex_valley():
    from scipy.optimize import rosen, rosen_der, rosen_hess_prod

    class Rosenbrock(pk.Loss):
        __call__ = staticmethod(rosen)
        grad = staticmethod(rosen_der)
        hessian_product = staticmethod(rosen_hess_prod)

    result = pk.minimize(Rosenbrock(), x0=[-1.2, 1.5], solver="newton", tol=1e-10)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    assert result.nit < 50
