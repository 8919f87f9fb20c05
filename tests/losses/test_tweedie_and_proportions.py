"""The Tweedie loss, and the logistic loss on proportions."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import proxkit as pk
from proxkit.losses import Logistic, Tweedie
from proxkit.penalties import L1, SquaredL2

N, P = 60, 5
POWERS = [1.05, 1.5, 1.95, 2]


def amounts(rng, power):
    A = rng.standard_normal((N, P))
    b = rng.gamma(2, 500 * np.exp(A[:, 0] / 2)) * (power == 2 or rng.random(N) < 0.7)
    return A, b, rng.uniform(0.5, 2, N) * (np.arange(N) % 7 > 0)


@pytest.mark.parametrize("power", POWERS)
def test_tweedie_is_half_the_deviance_with_its_derivatives(power, rng):
    A, b, w = amounts(rng, power)
    f, (x, v), h = Tweedie(A, b, power, weights=w, intercept=True), rng.normal(size=(2, P)), 1e-5
    deviances = [
        mean_tweedie_deviance(b, np.exp(A @ at + f.intercept(at)), sample_weight=w, power=power)
        for at in (x, v)
    ]
    assert f(v) - f(x) == pytest.approx(np.diff(deviances)[0] * w.sum() / 2)
    assert f.grad(x) @ v == pytest.approx((f(x + h * v) - f(x - h * v)) / (2 * h))
    change = (f.grad(x + h * v) - f.grad(x - h * v)) / (2 * h)
    np.testing.assert_allclose(f.hessian_product(x, v), change, rtol=1e-5)


@pytest.mark.parametrize("power", POWERS)
def test_tweedie_ridge_matches_scikit_learn(power, rng):
    A, b, w = amounts(rng, power)
    theirs = TweedieRegressor(power=power, alpha=0.1, tol=1e-12, solver="newton-cholesky")
    f = Tweedie(A, b, power, weights=w, intercept=True)
    x = pk.minimize(f, SquaredL2(0.1 * w.sum()), tol=1e-12).x
    np.testing.assert_allclose(x, theirs.fit(A, b, w).coef_, atol=1e-5)
    assert f.intercept(x) == pytest.approx(theirs.intercept_, abs=1e-5)


@pytest.mark.parametrize("penalised", [[1, 1, 1, 1, 1], [0, 1, 1, 1, 1]])
@pytest.mark.parametrize("power", [1.3, 2])
def test_tweedie_optimum_and_gap_against_cvxpy(power, penalised, rng):
    A, b, w = amounts(rng, power)
    b, offset, x = b / 1000, rng.standard_normal(N) / 3, cp.Variable(P + 1)
    z = A @ x[:P] + x[P] + offset
    rows = cp.multiply(b, cp.exp((1 - power) * z)) / (power - 1)
    rows += z if power == 2 else cp.exp((2 - power) * z) / (2 - power)
    best = cp.Problem(cp.Minimize(w @ rows + 3 * (cp.abs(x[:P]) @ penalised))).solve("CLARABEL")
    f, g = Tweedie(A, b, power, weights=w, offset=offset, intercept=True), 3 * L1(penalised)
    result = pk.minimize(f, g, tol=1e-10)
    assert (result.solver, result.fun) == ("working-set", pytest.approx(best, rel=1e-7))
    assert result.gap <= 1e-10 * abs(result.fun)
    for spread in (1e-3, 0.05):
        other = pk.certify(f, g, result.x + spread * rng.standard_normal(P))
        assert other.gap >= other.fun - result.fun > 0


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("g", [L1(2.0), L1([0, 2, 2, 2, 2])])
def test_proportions_equal_weighted_rows_of_either_class(g, intercept, rng):
    A, trials = rng.standard_normal((N, P)), rng.integers(1, 9, N)
    hits = rng.binomial(trials, 1 / (1 + np.exp(-2 * A[:, 0])))
    f = Logistic(A, hits / trials, weights=trials, intercept=intercept)
    labels, counts = np.repeat([1, 0], N), np.r_[hits, trials - hits]
    expanded = Logistic(np.r_[A, A], labels, weights=counts, intercept=intercept)
    ours, right = (pk.minimize(loss, g, tol=1e-12) for loss in (f, expanded))
    assert ours.fun == pytest.approx(right.fun, rel=1e-11)
    assert ours.gap <= 1e-12 * ours.fun
    assert f.intercept(right.x) == pytest.approx(expanded.intercept(right.x), abs=1e-12)
    assert pk.certify(f, g, right.x + 0.01).gap >= f(right.x + 0.01) + g(right.x + 0.01) - ours.fun


@pytest.mark.parametrize("power", [1.5, 2, None])
def test_dask_gives_what_memory_gives(power, rng):
    A, b, w = amounts(rng, power)
    loss, arguments = (Tweedie, (b, power)) if power else (Logistic, (b / b.max(),))
    here, there = (
        pk.minimize(loss(X, *arguments, weights=w, intercept=True), L1(0.5), tol=1e-9)
        for X in (A, da.from_array(A, chunks=(25, P)))
    )
    assert there.fun == pytest.approx(here.fun, rel=1e-8)
    assert there.gap <= 1e-9 * there.fun


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda A: Tweedie(A, [1, 2], 1), "power must be above 1"),
        (lambda A: Tweedie(A, [1, 2], 3), "power must be at most 2"),
        (lambda A: Tweedie(A, [1, -2], 1.5), "non-negative amounts, but contains -2"),
        (lambda A: Tweedie(A, [1, 0], 2), "positive for the Gamma model"),
        (lambda A: Tweedie(A, [0, 0], 1.5, intercept=True), "no positive amount"),
        (lambda A: Logistic(A, [0.5, 1.5]), "or proportions, but holds 0.5, 1.5"),
        (lambda A: Logistic(A, [0.5, -1]), "or proportions, but holds -1, 0.5"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(np.eye(2))
