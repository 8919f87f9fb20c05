"""The logistic, multinomial, Huber and Poisson losses."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy

import proxkit as pk
from proxkit.losses import Huber, Logistic, Multinomial, Poisson

LOSSES = [Logistic, Multinomial, Huber, Poisson]
N, P = 40, 6


def targets(loss, rng, n=N):
    if loss is Huber:
        return 3 * rng.standard_normal(n)
    if loss is Poisson:
        return rng.poisson(2.0, n)
    return rng.permutation(np.arange(n) % 3 if loss is Multinomial else np.arange(n) % 3 == 0)


def row_losses(loss, z, b):
    """The textbook formulas, in CVXPY."""
    if loss is Logistic:
        return cp.logistic(z) - cp.multiply(b.astype(float), z)
    if loss is Multinomial:
        return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[b], z), axis=1)
    return cp.huber(z - b, 1.0) / 2 if loss is Huber else cp.exp(z) - cp.multiply(b, z)


def some_weights(rng):
    return rng.uniform(0.5, 2, N) * (np.arange(N) % 7 > 0)


@pytest.mark.parametrize("loss", LOSSES)
def test_value_gradient_and_hessian(loss, rng):
    A, b, w = rng.standard_normal((N, P)), targets(loss, rng), some_weights(rng)
    x, v = rng.standard_normal((2, P, 3) if loss is Multinomial else (2, P))
    assert loss(A, b, weights=w)(x) == pytest.approx(w @ row_losses(loss, A @ x, b).value)
    for intercept in (False, True):
        f, h = pickle.loads(pickle.dumps(loss(A, b, weights=w, intercept=intercept))), 1e-6
        assert np.vdot(f.grad(x), v) == pytest.approx((f(x + h * v) - f(x - h * v)) / (2 * h))
        change = (f.grad(x + h * v) - f.grad(x - h * v)) / (2 * h)
        np.testing.assert_allclose(f.hessian_product(x, v), change, rtol=1e-5, atol=1e-6)
        assert (3 * f)(x) == pytest.approx(3 * f(x))


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_optimum_and_gap_against_cvxpy(loss, intercept, solver, rng):
    A, b, w = rng.standard_normal((N, P)) + 0.5, targets(loss, rng), some_weights(rng)
    f, g = loss(A, b, weights=w, intercept=intercept), pk.penalties.L1(1.5)
    x = cp.Variable((P + 1, 3) if loss is Multinomial else P + 1)
    z = np.column_stack([A, np.full(N, float(intercept))]) @ x
    best = cp.Problem(cp.Minimize(w @ row_losses(loss, z, b) + 1.5 * cp.sum(cp.abs(x[:P]))))
    best.solve(solver="CLARABEL")
    result = pk.minimize(f, g, solver=solver, tol=1e-10)
    assert result.fun == pytest.approx(best.value, rel=1e-6)
    assert result.gap <= 1e-10 * abs(result.fun)
    for spread in (1e-3, 0.1, 3):
        other = pk.certify(f, g, result.x + spread * rng.standard_normal(result.x.shape))
        assert other.gap >= other.fun - result.fun > 0


@pytest.mark.parametrize("scale", [0, 1, 30, 1e3, 1e6])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_intercept_is_stationary_at_any_margin(loss, scale, rng):
    for _ in range(10):
        b, w = targets(loss, rng), some_weights(rng)
        z = scale * rng.standard_normal((N, 3) if loss is Multinomial else N)
        offset = loss(np.eye(N), b, weights=w, intercept=True).intercept(z)
        slope = loss(np.eye(N), b, weights=w).grad(z + offset)
        assert np.abs(slope.sum(axis=0)).max() <= 1e-13 * N * max(scale, 1)


@pytest.mark.parametrize("loss", [Logistic, Huber, Poisson])
def test_columns_of_b_are_separate_problems(loss, rng):
    A, w, x = rng.standard_normal((N, P)), some_weights(rng), rng.standard_normal((P, 2))
    B = np.column_stack([targets(loss, rng), targets(loss, rng)])
    joint = loss(A, B, weights=w, intercept=True)
    parts = [loss(A, b, weights=w, intercept=True) for b in B.T]
    assert joint(x) == pytest.approx(parts[0](x[:, 0]) + parts[1](x[:, 1]))
    assert joint.intercept(x)[1] == pytest.approx(parts[1].intercept(x[:, 1]))


def test_extreme_margins_keep_their_digits():
    binary, multi = Logistic(np.eye(2), [0, 1]), Multinomial(np.eye(2), [0, 1])
    tiny = np.exp(-100.0)
    assert binary([-100.0, 100]) == pytest.approx(2 * tiny, rel=1e-14, abs=0)
    assert multi(100 * np.eye(2)) == pytest.approx(2 * tiny, rel=1e-14, abs=0)
    np.testing.assert_allclose(binary.grad([-100.0, 100]), [tiny, -tiny])
    np.testing.assert_allclose(multi.grad(100 * np.eye(2)), [[-tiny, tiny], [tiny, -tiny]])
    assert binary([1e300, -1e300]) == multi(-1e300 * np.eye(2)) == 2e300
    np.testing.assert_array_equal(binary.grad([1e300, 1e300]), [1, 0])
    assert Huber(np.eye(1), [0], delta=2)([1e300]) == 2e300
    assert Poisson(np.eye(1), [1])([1e3]) == np.inf
    assert Poisson(np.eye(2), [1, 1], weights=[0, 1])([1e3, 0]) == 1


def test_separated_classes_put_the_intercept_midway():
    assert Logistic([[0.0], [1]], [0, 1], intercept=True).intercept([600.0]) == pytest.approx(-300)


def test_pitfall_intercept_is_never_penalised(rng):
    f = Logistic(rng.standard_normal((10, 3)), [1] * 7 + [0] * 3, intercept=True)
    result = pk.minimize(f, pk.penalties.L1(100.0))
    assert not result.x.any()
    assert f.intercept(result.x) == pytest.approx(np.log(7 / 3), rel=1e-14)


def test_label_codings_and_storage_agree(rng):
    A, b, x = rng.standard_normal((N, P)), targets(Logistic, rng), rng.standard_normal(P)
    expected = -scipy.stats.bernoulli.logpmf(b, scipy.special.expit(A @ x)).sum()
    for labels in (b, b.astype(int), 2.0 * b - 1):
        assert Logistic(scipy.sparse.csr_array(A), labels)(x) == pytest.approx(expected)
    assert Logistic(A.astype(np.float32), b).grad(x.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("loss", "b", "options", "message"),
    [
        (Logistic, [1, 1, 1], {}, "only one class"),
        (Logistic, [0, 1, 1], {"weights": [0, 1, 1]}, "one class among the rows of positive"),
        (Logistic, [1, 2, 1], {}, "holds 1, 2"),
        (Logistic, [-1, 0, 1], {}, "holds -1, 0, 1"),
        (Logistic, [0, 1j, 1], {}, "complex"),
        (Multinomial, [0, 0, 0], {}, "only one class"),
        (Multinomial, [0, 1, 1e12], {}, "no class 2"),
        (Multinomial, [0, 1, 0.5], {}, "contains 0.5"),
        (Multinomial, [0, 1, -1], {}, "contains -1"),
        (Multinomial, np.eye(3), {}, "one class index for each row"),
        (Huber, [0, 1, 2], {"delta": 0}, "delta must be positive"),
        (Poisson, [0, -1, 2], {}, "contains -1"),
        (Poisson, [0, 0, 0], {"intercept": True}, "no positive count"),
    ],
)
def test_pitfall_bad_input_is_named(loss, b, options, message):
    with pytest.raises(ValueError, match=message):
        loss(np.eye(3), b, **options)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("free", [np.s_[0], np.s_[1:3, 1], np.s_[:]])
def test_multinomial_has_a_gap_with_unpenalised_entries(free, intercept, rng):
    A, b, w = rng.standard_normal((N, P)) + 0.5, targets(Multinomial, rng), some_weights(rng)
    weight, x = np.ones((P, 3)), cp.Variable((P + 1, 3))
    weight[free] = 0
    z = np.column_stack([A, np.full(N, float(intercept))]) @ x
    objective = w @ row_losses(Multinomial, z, b) + cp.sum(cp.multiply(weight, cp.abs(x[:P])))
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    f, g = Multinomial(A, b, weights=w, intercept=intercept), pk.penalties.L1(weight)
    result = pk.minimize(f, g)
    assert result.fun == pytest.approx(best, rel=2e-6)
    assert result.gap <= 1e-6 * result.fun
    other = pk.certify(f, g, result.x + 0.02 * rng.standard_normal((P, 3)))
    assert other.gap >= other.fun - best > 0
