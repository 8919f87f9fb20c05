import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import proxkit as pk
from proxkit.losses import LeastSquares, Logistic
from proxkit.penalties import L1, ElasticNet, SquaredL2
from tests.lasso import gaussian, largest_violation, optimum


def test_diabetes_variables_enter_in_the_published_order():
    data = load_diabetes()
    path = pk.path(LeastSquares(data.data, data.target, intercept=True), L1(), n_lambdas=400)
    order = np.argsort((path.x != 0).argmax(axis=0))
    published = ["bmi", "s5", "bp", "s3", "sex", "s6", "s1", "s4", "s2", "age"]
    assert [data.feature_names[j] for j in order] == published
    assert path.success


@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_a_wide_path_matches_lars(storage):
    A, b = gaussian(50, 1200, correlation=1.0)
    path = pk.path(LeastSquares(storage(A), b), L1(), n_lambdas=40)
    knots, _, coefficients = lars_path(A, b, method="lasso")
    expected = [np.interp(-path.lambdas, -50 * knots, row) for row in coefficients]
    np.testing.assert_allclose(path.x, np.transpose(expected), atol=1e-6)
    assert path.lambdas[-1] == pytest.approx(0.01 * np.abs(A.T @ b).max())


@pytest.mark.parametrize("p", [5, 30, 700])
@pytest.mark.parametrize(
    ("l2", "positive", "intercept", "dtype"),
    [
        (0, False, True, "f8"),
        (0.5, False, False, "f8"),
        (0.5, True, True, "f8"),
        (0, True, False, "f4"),
    ],
)
def test_points_checked_together_get_true_certificates(rng, p, l2, positive, intercept, dtype):
    A, b = (array.astype(dtype) for array in gaussian(25, p))
    weights, l1 = rng.integers(0, 3, 25), rng.uniform(0.5, 2, p)
    f = LeastSquares(A, b + 5, weights=weights, intercept=intercept)
    g = ElasticNet(l1, l2, positive=positive)
    path = pk.path(f, g, n_lambdas=20)
    assert (path.success, path.x.dtype) == (True, dtype)
    for i in (0, 7, 19):
        level, options = path.lambdas[i], {"intercept": intercept, "positive": positive}
        least = optimum(A, b + 5, level * l1, level * l2, weights=weights, **options)[1]
        assert path.fun[i] == pytest.approx(pk.certify(f, level * g, path.x[i]).fun, rel=1e-11)
        assert path.fun[i] - least - 1e-8 * least <= path.gap[i] <= 1e-6 * path.fun[i]


def test_levels_keep_their_order_and_may_repeat_or_be_zero():
    A, b = gaussian(40, 10)
    levels = [2.0, 0.0, 1e6, 2.0, 8.0]
    path = pk.path(LeastSquares(A, b), L1(), levels)
    np.testing.assert_array_equal(path.lambdas, levels)
    np.testing.assert_allclose(path.x, [optimum(A, b, level)[0] for level in levels], atol=1e-6)


def test_a_logistic_path_is_optimal_at_every_point():
    A, b = gaussian(60, 300)
    path = pk.path(Logistic(A, b > 0), L1(), n_lambdas=15, tol=1e-10)
    for level, x in zip(path.lambdas, path.x, strict=True):
        assert largest_violation(A.T @ (1 / (1 + np.exp(-A @ x)) - (b > 0)), x, level) < 1e-5


def test_failures_give_one_warning_and_a_callback_ends_the_path():
    f = LeastSquares(*gaussian())
    with pytest.warns(pk.ConvergenceWarning, match="4 of 5 points") as caught:
        path = pk.path(f, L1(), n_lambdas=5, solver="ista", max_iter=1)
    assert (len(caught), path.status) == (1, ["converged"] + ["max_iter"] * 4)

    def stop(state):
        raise StopIteration

    stopped = pk.path(f, L1(), n_lambdas=4, solver="ista", callback=stop)
    assert stopped.status == ["converged"] + ["stopped"] * 3
    at_once = pk.path(f, L1(), n_lambdas=4, callback=stop)
    assert at_once.status == ["converged"] * 2 + ["stopped"] * 2


def test_lambda_max_fits_free_entries_first():
    A, b = gaussian(30, 6)
    f, weights = LeastSquares(A, b), np.array([0, 0, 1, 2, 1, np.inf])
    residual = b - A[:, :2] @ np.linalg.lstsq(A[:, :2], b)[0]
    expected = np.max(np.abs(A[:, 2:5].T @ residual) / weights[2:5])
    assert pk.lambda_max(f, L1(weights)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="kink at zero"):
        pk.lambda_max(f, SquaredL2())


def test_pitfall_weighted_grid_and_repeated_rows():
    A, weights = np.array([[3.0, 1], [2, 5], [5, 3], [1, 4]]), np.array([10, 1, 10, 1])
    path = pk.path(LeastSquares(A, A.sum(axis=1), weights=weights, intercept=True), L1())
    assert path.lambdas[0] / 22 == pytest.approx(1.863636, abs=1e-6)
    many = A.repeat(weights, axis=0)
    repeated = pk.path(LeastSquares(many, many.sum(axis=1), intercept=True), L1())
    np.testing.assert_allclose(path.x, repeated.x, atol=1e-9)


def test_pitfall_positive_grid_ignores_negative_covariances():
    assert pk.path(LeastSquares(np.eye(2), [-10, 1]), L1(positive=True)).lambdas[0] == 1


def test_pitfall_constant_targets_give_a_path_of_zeros():
    path = pk.path(LeastSquares(gaussian()[0], np.full(40, 0.1), intercept=True), L1(), n_lambdas=3)
    assert path.success
    assert not path.x.any()


@pytest.mark.parametrize(
    "options",
    [
        {"lambdas": [1, -1]},
        {"lambdas": []},
        {"lambdas": [np.nan]},
        {"n_lambdas": 0},
        {"min_ratio": 2},
    ],
)
def test_bad_grids_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pk.path(LeastSquares(*gaussian()), L1(), **options)
