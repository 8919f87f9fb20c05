"""Success without a gap, and the points at which a user's function is called."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import proxkit as pk
from proxkit.losses import LeastSquares, Smooth
from proxkit.penalties import L1
from proxkit.solve._setup import make_problem
from tests.ill_conditioned import outcome, planted


@pytest.mark.parametrize("seed", [19, 47, 84, 172, 191])
def test_an_ill_conditioned_loss_reaches_its_planted_optimum(seed):
    result, error = outcome(planted(seed))
    assert result.success
    assert error <= 1


@pytest.mark.parametrize("solver", ["auto", "ista", "fista", "sparsa"])
@pytest.mark.parametrize("constant", [0.0, 1e5])
def test_flat_directions_behind_many_steep_ones_are_not_overlooked(solver, constant):
    curvatures = np.r_[np.geomspace(1, 0.01, 30), 1e-13]
    optimum = np.r_[np.ones(30), 1e6]
    f = Smooth(
        lambda x: curvatures @ (x - optimum) ** 2 / 2 + 1 + constant,
        lambda x: curvatures * (x - optimum),
    )
    if solver in ("auto", "fista"):
        result = pk.minimize(f, None, np.zeros(31), solver=solver)
        np.testing.assert_allclose(result.x, optimum, rtol=1e-2)
    else:
        with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
            pk.minimize(f, None, np.zeros(31), solver=solver, max_iter=1200)


def test_a_lower_basin_does_not_fail_a_local_minimum():
    f = Smooth(lambda x: np.sum((x**2 - 1) ** 2 + x / 2), lambda x: 4 * x * (x**2 - 1) + 0.5)
    result = pk.minimize(f, None, [0.9, -0.9], solver="ista")
    roots = np.sort(np.roots([4, 0, -4, 0.5]).real)
    np.testing.assert_allclose(result.x, roots[[2, 0]], atol=1e-4)


class Barrier(pk.Loss):
    """Σ cᵢxᵢ − ln xᵢ, which records where it is called and has no gradient outside x > 0."""

    convex = True
    costs = np.array([[1.0, 2.0], [0.5, 4.0]])

    def __init__(self):
        self.points = []

    def __call__(self, x):
        self.points.append(x)
        return np.sum(self.costs * x - np.log(x)) if x.min() > 0 else np.inf

    def grad(self, x):
        self.points.append(x)
        assert x.min() > 0
        return self.costs - 1 / x

    def hessian_product(self, x, v):
        assert x.min() > 0
        return v / x**2


START, ONE_NORM = np.array([[3.0, 0.1], [0.2, 2.0]]), L1(0.5)
SHRUNK = 1 / (Barrier.costs + 0.5)
CALLS = {
    "certify": lambda f: pk.certify(f, ONE_NORM, SHRUNK).residual < 1e-9 and SHRUNK,
    "path": lambda f: pk.path(f, ONE_NORM, [2.0, 1.0], x0=START).x[1],
    "scaled": lambda f: pk.minimize(f * 0.5 + f * 0.5, ONE_NORM, START).x,
    "debias": lambda f: 1 / (1 / pk.debias(f, START) + 0.5),
    "level": lambda f: pk.minimize_penalty(L1(), f, Barrier()(SHRUNK), START).x,
    "frank-wolfe": lambda f: (
        pk.minimize(f, pk.sets.L1Ball(SHRUNK.sum()), START / 10, solver="frank-wolfe").x
    ),
} | {
    name: lambda f, name=name: pk.minimize(f, ONE_NORM, START, solver=name).x
    for name in ("auto", "ista", "fista", "sparsa", "twist", "admm", "primal-dual")
}


@pytest.mark.parametrize("name", CALLS)
def test_a_users_loss_is_not_called_at_invented_points(name):
    f = Barrier()
    np.testing.assert_allclose(CALLS[name](f), SHRUNK, rtol=1e-2)
    assert not any(np.ptp(x) == 0 for x in f.points)


def test_lambda_max_names_a_loss_that_is_infinite_at_zero():
    with pytest.raises(ValueError, match="no finite gradient at zero"):
        pk.path(Barrier(), L1(), x0=START)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_minimum_at_zero_is_reached_from_elsewhere(power, unit):
    weights = np.array([1.0, 3.0, 10.0])
    f = Smooth(lambda x: weights @ x**power / power, lambda x: weights * x ** (power - 1))
    assert abs(pk.minimize(f, None, np.full(3, unit)).x).max() < 1e-5 * unit


@pytest.mark.parametrize("solver", [pk.solvers.ProximalGradient, pk.solvers.FISTA])
@pytest.mark.parametrize("g", [pk.sets.Box(-1, 1), pk.sets.L2Ball(2.0), pk.sets.Simplex()])
@pytest.mark.parametrize("excess", [10, 1000])
def test_a_fixed_step_that_is_too_long_diverges_inside_a_bounded_set(rng, solver, g, excess):
    A = rng.standard_normal((30, 10))
    f = LeastSquares(A, A @ np.full(10, 0.1) + 0.1 * rng.standard_normal(30))
    with pytest.warns(pk.ConvergenceWarning, match="fixed step .* is too long"):
        assert pk.minimize(f, g, solver=solver(step=excess / f.lipschitz)).status == "diverged"


def test_a_fixed_step_that_overshoots_but_contracts_converges():
    f = LeastSquares(np.eye(3, 2) * [1.0, 0.5], [0.5, 0.25, 1.0])
    result = pk.minimize(f, pk.sets.Box(-1, 1), solver=pk.solvers.ProximalGradient(step=1.99))
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)


def test_newton_on_a_matrix_free_logistic_loss_knows_when_it_has_arrived(rng):
    A, labels = rng.standard_normal((60, 5)), rng.random(60) < 0.5
    operator = pk.operators.MatrixFree(A.dot, A.T.dot, 5, 60)
    result = pk.minimize(pk.losses.Logistic(operator, labels), solver="newton")
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10).fit(A, labels)
    np.testing.assert_allclose(result.x, peer.coef_[0], atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("is_exact_fit", [False, True])
def test_a_loss_computed_in_single_precision_converges_promptly(rng, solver, is_exact_fit):
    A, b = rng.standard_normal((200, 20), np.float32), rng.standard_normal(200, np.float32)
    b = A @ b[:20] if is_exact_fit else b
    f = Smooth(
        lambda x: np.sum((A @ x.astype(np.float32) - b) ** 2) / 2,
        lambda x: A.T @ (A @ x.astype(np.float32) - b),
    )
    result = pk.minimize(f, None, np.zeros(20), solver=solver, max_iter=100)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-4)


@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
def test_splitting_does_not_overlook_a_flat_direction(solver):
    curvatures, optimum = np.r_[np.geomspace(1, 0.5, 30), 1e-13], np.r_[np.ones(30), 1e6]
    differences = np.diff(np.eye(31), axis=0)[:10]
    subgradient = differences.T @ np.cos(np.arange(10)) * 0.9
    f = Smooth(
        lambda x: curvatures @ (x - optimum) ** 2 / 2 + 1 - subgradient @ (x - optimum),
        lambda x: curvatures * (x - optimum) - subgradient,
        convex=True,
    )
    g = pk.penalties.Composed(L1(), differences)
    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        assert pk.minimize(f, g, np.zeros(31), solver=solver, max_iter=250).fun > 1.01


def test_a_search_that_has_no_time_vouches_for_nothing():
    curvatures, optimum = np.array([1.0, 1e-13]), np.array([1.0, 1e6])
    f = Smooth(
        lambda x: curvatures @ (x - optimum) ** 2 / 2 + 1, lambda x: curvatures * (x - optimum)
    )
    with pytest.warns(pk.ConvergenceWarning, match="max_time"):
        assert pk.minimize(f, None, [1 + 1e-9, 1.0], max_time=0).x[1] == 1


def test_a_search_shortens_a_step_that_is_far_too_long():
    f = Smooth(lambda x: np.logaddexp(x, -x).sum(), np.tanh, convex=True)
    problem = make_problem(f, None, [1.0])
    lowest = problem.search(problem.at(np.ones(1)), problem.g, 1e15, 1e-9).lowest_point()
    assert lowest.value == pytest.approx(np.log(2))


def test_the_message_says_when_nothing_was_proved():
    f = LeastSquares(np.eye(2), [1.0, 2.0])
    assert "not proved" not in pk.minimize(f, L1(0.5)).message
    assert "not proved" in pk.minimize(Smooth(f, f.grad), L1(0.5), np.zeros(2)).message
