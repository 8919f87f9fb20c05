"""`LogDet`, and the graphical lasso's own solver."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import proxkit as pk
from proxkit.losses import LogDet
from proxkit.penalties import L1, ElasticNet

P = 6
OFF_DIAGONAL = 1 - np.eye(P)
CHAIN = np.where(abs(np.subtract.outer(range(P), range(P))) > 1, np.inf, 0)


def covariance(rng, rows=20):
    return np.cov(rng.standard_normal((P, P)) @ rng.standard_normal((P, rows)))


def test_value_derivatives_and_prox(rng):
    S, X, V, h = covariance(rng), covariance(rng), covariance(rng) - 3, 1e-7
    f = LogDet(S)
    assert f(X) == pytest.approx(np.trace(S @ X) - np.linalg.slogdet(X)[1])
    np.testing.assert_allclose(f.grad(X), S - np.linalg.inv(X))
    change = (f.grad(X + h * V) - f.grad(X - h * V)) / (2 * h)
    np.testing.assert_allclose(f.hessian_product(X, V), change, rtol=1e-4)
    nearest = f.prox(V, 0.3)
    np.testing.assert_allclose(nearest + 0.3 * f.grad(nearest), V, atol=1e-10)
    assert f(-X) == f(np.triu(X)) == f(np.zeros((P, P))) == np.inf


@pytest.mark.parametrize("rows", [4, 20])
@pytest.mark.parametrize("weights", [0.3, 0.3 * OFF_DIAGONAL, np.triu(OFF_DIAGONAL), CHAIN])
def test_optimum_and_gap_against_cvxpy(weights, rows, rng):
    S, X = covariance(rng, rows), cp.Variable((P, P), symmetric=True)
    penalty = cp.sum(cp.multiply(np.nan_to_num(weights, posinf=0), cp.abs(X)))
    zeros = [cp.multiply(np.isinf(weights), X) == 0]
    best = cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + penalty), zeros)
    f, g = LogDet(S), L1(weights)
    result = pk.minimize(f, g, tol=1e-10)
    assert result.fun == pytest.approx(best.solve("CLARABEL"), abs=1e-6)
    assert result.gap <= 1e-10 * abs(result.fun)
    assert not (np.array(result.history.fun) > np.add(result.history.gap, result.fun + 1e-12)).any()
    other = pk.certify(f, g, 1.001 * result.x)
    assert other.gap >= other.fun - result.fun > 0


def test_other_penalties_start_from_the_losss_own_point(rng):
    S, X = np.corrcoef(rng.standard_normal((P, 20))), cp.Variable((P, P), symmetric=True)
    penalty = 0.1 * cp.sum(cp.abs(X)) + 0.1 * cp.sum_squares(X)
    best = cp.Problem(cp.Minimize(2 * (cp.trace(S @ X) - cp.log_det(X)) + penalty))
    result = pk.minimize(2 * LogDet(S), ElasticNet(0.1, 0.2))
    assert result.fun == pytest.approx(best.solve("CLARABEL"), rel=1e-6)
    assert result.gap <= 1e-6 * result.fun


def test_the_breast_cancer_correlations():
    f = LogDet(np.corrcoef(load_breast_cancer().data.T))
    result = pk.minimize(f, L1(0.003 * (1 - np.eye(30))), tol=1e-9)
    assert result.fun == pytest.approx(-29.719877, abs=1e-6)


def test_mixed_units_give_the_rescaled_answer():
    S = np.cov(load_breast_cancer().data.T)
    units, weights = np.sqrt(np.outer(S.diagonal(), S.diagonal())), 0.01 * (1 - np.eye(30))
    raw = pk.minimize(LogDet(S), L1(weights), tol=1e-9)
    scaled = pk.minimize(LogDet(S / units), L1(weights / units), tol=1e-9)
    assert raw.fun == pytest.approx(scaled.fun + np.log(S.diagonal()).sum(), abs=1e-6)


def test_a_path_starts_where_the_precision_is_diagonal(rng):
    f, g = LogDet(covariance(rng, 4)), L1(OFF_DIAGONAL)
    found = pk.path(f, g, n_lambdas=6)
    assert found.success
    assert found.lambdas[0] == pytest.approx(np.abs(f.S * OFF_DIAGONAL).max())
    assert np.count_nonzero(found.x[0]) == P < np.count_nonzero(found.x[1])


def test_a_problem_without_a_minimum_is_no_success(rng):
    with pytest.warns(pk.ConvergenceWarning):
        assert not pk.minimize(LogDet(covariance(rng, 3)), max_iter=200).success
    with pytest.raises(ValueError, match="variable 1 has variance zero"):
        pk.minimize(LogDet(np.diag([1.0, 0])))


@pytest.mark.parametrize(
    ("S", "message"),
    [
        (np.ones((2, 3)), "S must be square"),
        ([[1, 0.5], [0, 1]], r"S must be symmetric, but S\[0, 1\]"),
        (-np.eye(2), "S must hold variances"),
    ],
)
def test_bad_input_is_named(S, message):
    with pytest.raises(ValueError, match=message):
        LogDet(S)


@pytest.mark.parametrize("seed", range(20))
def test_nearly_singular_covariances_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    rows, rank = rng.choice([5, 22, 100]), rng.integers(1, 20)
    X = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, 20))
    X += 10 ** rng.uniform(-4, 0) * rng.standard_normal(X.shape)
    S = np.cov((X * 10 ** rng.uniform(-2, 2, 20)).T)
    weight = 10 ** rng.uniform(-4, -1) * np.median(S.diagonal())
    result = pk.minimize(LogDet(S), L1(weight * (1 - np.eye(20))))
    assert result.gap <= 1e-6 * abs(result.fun)
