"""Points of a small lasso path that are interpolated between its knots."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import proxkit as pk
from proxkit.losses import LeastSquares
from proxkit.penalties import L1
from proxkit.sets import Box
from proxkit.solve._path import solver_intercepts


@pytest.mark.parametrize("scaled", [True, False])
def test_the_path_is_that_of_lars(scaled):
    X, y = load_diabetes(return_X_y=True, scaled=scaled)
    f = LeastSquares(X, y, intercept=True)
    found = pk.path(f, L1(), min_ratio=1e-4)
    knots, _, ends = lars_path(X - X.mean(axis=0), y - y.mean(), method="lasso")
    exact = np.array([np.interp(-found.lambdas / len(y), -knots, row) for row in ends]).T
    assert found.success
    assert np.count_nonzero(found.nit == 0) > 50
    np.testing.assert_allclose(found.x, exact, rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(found.x[1:] == 0, np.abs(exact[1:]) < 1e-12)
    for point, intercept in solver_intercepts(found).items():
        lam, x = found.lambdas[point], found.x[point]
        assert found.fun[point] == pytest.approx(f(x) + L1(lam)(x), rel=1e-12)
        assert intercept == pytest.approx(f.intercept(x), rel=1e-9)
        assert found.residual[point] < 1e-9 * found.lambdas[0]


@pytest.mark.parametrize("tol", [1e-1, 1e-6])
def test_gaps_hold_with_bounds_weights_and_copies_of_columns(rng, tol):
    X = rng.standard_normal((40, 6)) * [1, 30, 0.2, 1, 5, 1]
    X, y = np.c_[X, X[:, 0]], X @ [1, -0.1, 3, 2, 0, -1] + rng.standard_normal(40)
    weights, factors = rng.integers(0, 4, 40), np.array([1, 2, 1, 0, 1, 1, 1.0])
    lambdas = np.repeat(np.geomspace(3000, 0.3, 40), rng.integers(1, 3, 40))
    f = LeastSquares(X, y, weights=weights, intercept=True)
    found = pk.path(f, L1(factors) + Box(-0.5, 1.5), lambdas, tol=tol)
    assert found.success
    assert (found.nit == 0).any()
    x, lam = cp.Variable(7, bounds=[-0.5, 1.5]), cp.Parameter(nonneg=True)
    loss = weights @ cp.square(X @ x + cp.Variable() - y) / 2
    reference = cp.Problem(cp.Minimize(loss + lam * (factors @ cp.abs(x))))
    for lam.value, own, gap in zip(lambdas, found.x, found.gap, strict=True):
        best = reference.solve(cp.CLARABEL)
        assert np.all((own >= -0.5) & (own <= 1.5))
        assert f(own) + lam.value * factors @ np.abs(own) - gap <= best * (1 + 1e-8)
        assert gap <= tol * best * (1 + tol)
