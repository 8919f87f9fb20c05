import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import proxkit as pk
from proxkit import losses, penalties
from tests.solvers.cases import B_COMPLEX, B_TALL, COMPLEX, SIGNAL, SIGNS, TALL, WEIGHTS, counted

ON = SIGNAL != 0
STORAGES = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "free": lambda A: counted(A)[0]}


def refit(A, b, on):
    x = np.zeros(A.shape[1], np.result_type(A, b))
    x[on] = np.linalg.lstsq(A[:, on], b)[0]
    return x


@pytest.mark.parametrize("storage", STORAGES)
def test_least_squares_with_weights_and_an_intercept(storage):
    A, roots = TALL + 3, np.sqrt(WEIGHTS)
    f = losses.LeastSquares(STORAGES[storage](A), B_TALL + 100, weights=WEIGHTS, intercept=True)
    expected = refit(
        np.c_[A, np.ones(30)] * roots[:, None], (B_TALL + 100) * roots, np.r_[ON, True]
    )
    np.testing.assert_allclose(pk.debias(f, SIGNAL), expected[:-1], atol=1e-9)


@pytest.mark.parametrize("storage", STORAGES)
def test_logistic(storage):
    model = LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cg").fit(TALL[:, ON], SIGNS)
    x = pk.debias(losses.Logistic(STORAGES[storage](TALL), SIGNS, intercept=True), SIGNAL)
    np.testing.assert_allclose(x[ON], model.coef_[0], atol=1e-7)
    assert not x[~ON].any()


def test_each_target_keeps_its_own_support():
    x = pk.debias(losses.LeastSquares(TALL, np.c_[B_TALL, SIGNS, SIGNS]), np.c_[ON, ~ON, 0 * ON])
    expected = np.c_[refit(TALL, B_TALL, ON), refit(TALL, SIGNS, ~ON), 0 * ON]
    np.testing.assert_allclose(x, expected, atol=1e-10)


def test_complex_single_precision_and_plain_callables():
    x = pk.debias(losses.LeastSquares(COMPLEX, B_COMPLEX), SIGNAL)
    np.testing.assert_allclose(x, refit(COMPLEX, B_COMPLEX, ON), atol=1e-9)
    assert pk.debias(losses.LeastSquares(TALL.astype("f"), B_TALL.astype("f")), SIGNAL).dtype == "f"
    squares = losses.LeastSquares(TALL, B_TALL)
    x = pk.debias(losses.Smooth(squares, squares.grad), SIGNAL)
    np.testing.assert_allclose(x, refit(TALL, B_TALL, ON), atol=1e-8)


def test_pitfall_scaled_duplicated_and_zero_columns():
    A = np.c_[1e6 * TALL[:, 0], TALL[:, 1], TALL[:, 1], np.zeros(30), 1e-6 * TALL[:, 2]]
    x = pk.debias(losses.LeastSquares(A, B_TALL), [1e-6, 1, 1, 7, 1e6])
    a, b, c = np.linalg.lstsq(TALL[:, :3], B_TALL)[0]
    np.testing.assert_allclose(x, [a / 1e6, b / 2, b / 2, 7, c * 1e6], rtol=1e-7)


def test_the_error_on_a_planted_signal_falls(rng):
    A, truth = rng.standard_normal((100, 300)), np.r_[np.ones(10), np.zeros(290)]
    f = losses.LeastSquares(counted(A)[0], A @ truth + 0.05 * rng.standard_normal(100))
    x = pk.minimize(f, penalties.L1(0.1 * pk.lambda_max(f, penalties.L1()))).x
    assert np.linalg.norm(pk.debias(f, x) - truth) < np.linalg.norm(x - truth) / 10


def test_a_low_rank_matrix_keeps_its_rank(rng):
    B = rng.standard_normal((7, 5))
    u, s, vt = np.linalg.svd(B, full_matrices=False)
    f = losses.LeastSquares(np.eye(7), B)
    shrunk = pk.minimize(f, penalties.Nuclear((s[1] + s[2]) / 2)).x
    np.testing.assert_allclose(pk.debias(f, shrunk), u[:, :2] * s[:2] @ vt[:2], atol=1e-8)
    np.testing.assert_allclose(pk.debias(f, shrunk, keep="support"), B, atol=1e-8)


def test_observed_entries_stay_factored(rng):
    truth = rng.standard_normal((20, 2)) @ rng.standard_normal((2, 15))
    f = losses.ObservedEntries(np.where(rng.random(truth.shape) < 0.8, truth, np.nan))
    x = pk.debias(3 * f, pk.minimize(f, penalties.Nuclear(3)).x)
    np.testing.assert_allclose(x.toarray(), truth, atol=1e-6)


def test_zero_stays_zero_and_bad_input_is_named():
    f = losses.LeastSquares(TALL, B_TALL)
    assert not pk.debias(f, np.zeros(12)).any()
    with pytest.raises(ValueError, match="x has shape"):
        pk.debias(f, np.ones(3))
    with pytest.raises(ValueError, match="needs a matrix"):
        pk.debias(f, SIGNAL, keep="rank")
    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        pk.debias(losses.Logistic(TALL, SIGNS), SIGNAL, max_iter=1)
