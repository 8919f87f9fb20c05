"""The quantile, hinge and Kullback-Leibler losses."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import kl_div
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import hinge_loss, mean_pinball_loss

import proxkit as pk
from proxkit import losses, penalties, sets

rng = np.random.default_rng(2)
X, V, OFFSET = rng.normal(size=(40, 5)), rng.normal(size=5), rng.normal(size=40)
Y, WEIGHTS = X @ V + rng.standard_t(2, 40), rng.integers(0, 4, 40) * 1.0
SIGNS = np.where(Y > 0.3, 1, -1)


def test_values_are_scikit_learns():
    options, total = {"weights": WEIGHTS, "offset": OFFSET}, WEIGHTS.sum()
    pinball = mean_pinball_loss(Y, X @ V + OFFSET, alpha=0.3, sample_weight=WEIGHTS)
    assert losses.Quantile(X, Y, 0.3, **options)(V) == pytest.approx(total * pinball)
    hinge = hinge_loss(SIGNS, X @ V + OFFSET, sample_weight=WEIGHTS)
    assert losses.Hinge(X, SIGNS > 0, **options)(V) == pytest.approx(total * hinge)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array, np.float32])
def test_quantile_regression_with_weights_and_an_intercept(storage):
    peer = QuantileRegressor(quantile=0.8, alpha=2 / WEIGHTS.sum()).fit(X, Y, WEIGHTS)
    y = np.float32(Y) if storage is np.float32 else Y
    f = losses.Quantile(storage(X), y, 0.8, weights=WEIGHTS, intercept=True)
    result = pk.minimize(f, penalties.L1(2.0))
    assert result.x == pytest.approx(peer.coef_, abs=1e-5)
    assert f.intercept(result.x) == pytest.approx(peer.intercept_, abs=1e-5)
    assert np.array_equal(result.x == 0, peer.coef_ == 0)


@pytest.mark.parametrize("solver", ["auto", "proximal-newton", "admm"])
def test_hinge_with_an_offset_beside_a_smooth_loss(solver):
    x, c = cp.Variable(5), cp.Variable()
    margins = cp.multiply(SIGNS, X @ x + OFFSET + c)
    objective = 2 * cp.sum(cp.pos(1 - margins)) + cp.sum_squares(X @ x - Y) / 2 + cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    f = 2 * losses.Hinge(X, SIGNS, offset=OFFSET, intercept=True) + losses.LeastSquares(X, Y)
    assert pk.minimize(f, penalties.L1(), solver=solver).fun == pytest.approx(optimum, rel=2e-6)


def test_products_alone_suffice():
    f = losses.Quantile(scipy.sparse.linalg.aslinearoperator(X), Y)
    peer = QuantileRegressor(alpha=1 / 40, fit_intercept=False).fit(X, Y)
    expected = f(peer.coef_) + np.abs(peer.coef_).sum()
    assert pk.minimize(f, penalties.L1()).fun == pytest.approx(expected, rel=2e-6)


def test_a_path_starts_at_zero_and_anyones_point_is_certified():
    f, g = losses.Quantile(X, Y, 0.3, intercept=True), penalties.L1()
    path = pk.path(f, g, n_lambdas=4)
    assert path.success
    assert not path.x[0].any()
    assert pk.minimize(f, 0.99 * path.lambdas[0] * g).x.any()
    error = f(V) + path.lambdas[2] * g(V) - path.fun[2]
    assert error - 1e-4 <= pk.certify(f, path.lambdas[2] * g, V).gap <= 1.2 * error


def test_gradient_methods_refuse_a_kink():
    with pytest.raises(ValueError, match=r"is not smooth.*solver='interior-point' can"):
        pk.minimize(losses.Quantile(X, Y), penalties.L1(), solver="fista")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.Quantile(X, Y, 1.0), "quantile must be below 1"),
        (lambda: losses.Quantile(X, Y, 0), "quantile must be positive"),
        (lambda: losses.Hinge(X, Y), "labels 0 and 1"),
        (lambda: losses.Hinge(X, np.ones(40)), "two classes"),
        (lambda: losses.KullbackLeibler(X, Y), "non-negative counts"),
        (lambda: losses.KullbackLeibler(X, Y**2, background=-1), "background"),
        (lambda: losses.KullbackLeibler(X, Y**2, background=np.ones(3)), "background has shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("background", [0.0, OFFSET**2])
def test_kullback_leibler_from_its_own_start(background):
    A, x = np.abs(X), cp.Variable(5, nonneg=True)
    b = np.random.default_rng(0).poisson(A @ [2, 0, 0, 1, 0] + background)
    f = losses.KullbackLeibler(A, b, background=background, weights=WEIGHTS)
    assert f(V**2) == pytest.approx(WEIGHTS @ kl_div(b, A @ V**2 + background))
    assert f(-100 * V**2) == np.inf
    objective = WEIGHTS @ cp.kl_div(b, A @ x + background) + cp.sum(x)
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    result = pk.minimize(f, penalties.L1() + sets.NonNegative())
    assert result.fun == pytest.approx(optimum, rel=2e-6)
    assert result.gap <= 1e-6 * result.fun


@pytest.mark.parametrize("kind", ["quantile", "hinge"])
def test_debiasing_reaches_the_least_loss_on_the_support(kind):
    A, kept = X * [1e3, 1, 1e-3, 1, 10], [0, 2, 4]
    z = X[:, kept] @ cp.Variable(3) + cp.Variable() + OFFSET
    options = {"weights": WEIGHTS, "offset": OFFSET, "intercept": True}
    if kind == "quantile":
        f, rows = losses.Quantile(A, Y, **options), cp.abs(Y - z) / 2
    else:
        f, rows = losses.Hinge(A, SIGNS, **options), cp.pos(1 - cp.multiply(SIGNS, z))
    refitted = pk.debias(f, [1e-3, 0, 1, 0, 0.1], max_iter=200)
    assert np.flatnonzero(refitted).tolist() == kept
    assert f(refitted) == pytest.approx(cp.Problem(cp.Minimize(WEIGHTS @ rows)).solve("CLARABEL"))
