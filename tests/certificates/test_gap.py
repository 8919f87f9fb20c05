import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import proxkit as pk
from proxkit.losses import LeastSquares, Smooth
from proxkit.penalties import L1, ElasticNet
from tests.lasso import gaussian, optimum


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    solver=st.sampled_from(["ista", "fista", "working-set"]),
    max_iter=st.integers(0, 30),
    l2=st.sampled_from([0.0, 1e-6, 1.0]),
    intercept=st.booleans(),
    positive=st.booleans(),
    free=st.integers(0, 3),
)
def test_gap_is_never_below_the_error(seed, solver, max_iter, l2, intercept, positive, free):
    A, b = gaussian(15, 25, seed, correlation=1.0)
    l1 = np.where(np.arange(25) < free, 0.0, 1.5)
    f, g = LeastSquares(A, b, intercept=intercept), ElasticNet(l1, l2, positive=positive)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(f, g, solver=solver, max_iter=max_iter)
    error = result.fun - optimum(A, b, l1, l2, intercept=intercept, positive=positive)[1]
    if result.gap is None:
        assert positive
        assert free
    else:
        assert result.gap >= error - 1e-8


def test_certify_judges_anyones_point(rng):
    A, b = gaussian()
    best, least = optimum(A, b, 3.0)
    f, g = LeastSquares(A, b), L1(3.0)
    assert pk.certify(f, g, best).gap < 1e-5 * least
    x = best + 0.1 * rng.standard_normal(60)
    certificate = pk.certify(f, g, x)
    assert certificate.fun == pytest.approx(0.5 * np.sum((A @ x - b) ** 2) + 3 * np.abs(x).sum())
    assert certificate.gap >= certificate.fun - least > 1
    assert certificate.residual > 1


def test_gap_at_zero_has_its_closed_form():
    # The dual point is b/4, so the gap is ½‖b‖²(1 − ¼)².
    f = LeastSquares(np.eye(2), [4.0, 3.0])
    assert pk.certify(f, L1(1.0), np.zeros(2)).gap == pytest.approx(12.5 * 0.75**2)


def test_a_loss_that_does_not_claim_convexity_gets_no_gap():
    def gap(convex):
        f = Smooth(lambda x: 0.5 * (x - 1) @ (x - 1), lambda x: x - 1, convex=convex)
        return pk.certify(f, ElasticNet(0.5, 1.0), np.zeros(3)).gap

    assert gap(False) is None
    assert gap(True) >= 3 * 0.5**2 / 4


def test_gradient_mapping_has_its_closed_form():
    f = LeastSquares(np.eye(3), [3.0, 0.5, -2.0])
    mapping = pk.gradient_mapping(f, L1(1.0), np.zeros(3), 0.5)
    np.testing.assert_allclose(mapping, [-2, 0, 1])
    np.testing.assert_allclose(pk.gradient_mapping(f, L1(1.0), [2, 0, -1], 0.5), 0)


def test_a_step_too_short_to_move_x_proves_nothing():
    f = Smooth(lambda x: 0.5 * x @ x, lambda x: x)
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(f, None, np.ones(2), solver=pk.solvers.ProximalGradient(step=1e-30))
    assert not result.success


def test_a_loss_that_is_steep_at_zero_does_not_excuse_a_poor_answer():
    f = Smooth(lambda x: np.sum(np.exp(40 - x) + x), lambda x: 1 - np.exp(40 - x), convex=True)
    result = pk.minimize(f, None, np.full(2, 35.0), solver="fista")
    np.testing.assert_allclose(result.x, 40, atol=0.05)


class PlainL1(pk.Penalty):
    def __call__(self, x):
        return np.abs(x).sum()

    def prox(self, v, step=1.0):
        return v - np.clip(v, -step, step)


@pytest.mark.parametrize("in_targets", [False, True])
@pytest.mark.parametrize("distortion", ["column 1e3", "column 1e6", "mean 1e4"])
def test_pitfall_one_steep_direction_gives_no_false_success_without_a_gap(distortion, in_targets):
    plain, b = gaussian(40, 8)
    kind, size = distortion.split()
    A = plain + float(size) if kind == "mean" else plain * np.r_[float(size), np.ones(7)]
    b = b + in_targets * 1e-2 * A[:, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(LeastSquares(A, b), PlainL1(), max_iter=1000)
    assert result.gap is None
    assert not result.success or result.fun <= optimum(A, b, 1.0)[1] * (1 + 1e-4)


def test_one_large_column_does_not_raise_a_quadratics_rounding_floor():
    A, b = gaussian(40, 8)
    A[:, 0] *= 1e6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(pk.losses.Quadratic(A.T @ A, -A.T @ b), L1(0.5), max_iter=2000)
    assert not result.success or result.gap <= 1e-6 * abs(result.fun)


def test_huge_targets_do_not_let_rounding_excuse_a_poor_answer():
    plain, b = gaussian(40, 8)
    A, box = plain + 1e6, pk.sets.Box(-5, 5)
    b = b + A.sum(axis=1)
    least = np.linalg.lstsq(A, b)[1][0] / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(LeastSquares(A, b), box, solver="ista", max_iter=500)
    assert not result.success or result.fun <= 1.001 * least


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("g", [None, pk.sets.L2Ball(100), pk.sets.NonNegative()])
def test_an_exact_fit_converges(dtype, g):
    A = gaussian(40, 8)[0].astype(dtype)
    result = pk.minimize(LeastSquares(A, A.sum(axis=1)), g)
    np.testing.assert_allclose(result.x, 1, rtol=1e-5)


def test_a_huge_value_at_zero_does_not_excuse_a_poor_answer():
    f = Smooth(lambda x: np.cosh(x - 40).sum(), lambda x: np.sinh(x - 40), convex=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(f, None, np.zeros(2))
    assert not result.success or result.fun == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("solver", ["admm", "primal-dual", "fista"])
@pytest.mark.parametrize("seed", range(3))
def test_nearly_collinear_columns_give_no_false_success_without_a_gap(solver, seed):
    noise, b = gaussian(40, 8, seed)
    A, normal = noise[:, :1] + 1e-5 * noise, np.linspace(1, 2, 8)
    within = scipy.linalg.null_space([normal])
    least = np.linalg.lstsq(A @ within, b - A @ normal / (normal @ normal))[1][0] / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        plane = pk.sets.Hyperplane(normal, 1)
        result = pk.minimize(LeastSquares(A, b), plane, solver=solver, max_iter=1000)
    assert not result.success or result.fun <= least * (1 + 1e-4)
