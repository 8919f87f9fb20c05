import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.decomposition
from scipy.optimize import nnls

from proxkit.estimators import NMF
from tests.factorization.planted import noisy_nonnegative, nonnegative_factors, worst_cosine


def objective(X, W, H, alpha_W, alpha_H, ratio):
    def elastic(z):
        return ratio * z.sum() + (1 - ratio) * (z**2).sum() / 2

    n, p = X.shape
    return ((X - W @ H) ** 2).sum() / 2 + p * alpha_W * elastic(W) + n * alpha_H * elastic(H)


@pytest.mark.parametrize(
    ("alpha_W", "alpha_H", "ratio"),
    [(0, 0, 0), (0.003, 0.003, 1), (0.01, 0.001, 0.5), (0.01, 0.02, 0)],
)
def test_the_same_alpha_means_the_same_as_in_scikit_learn(rng, alpha_W, alpha_H, ratio):
    X = noisy_nonnegative(rng)
    settings = {"alpha_W": alpha_W, "alpha_H": alpha_H, "l1_ratio": ratio, "tol": 1e-7}
    values = []
    for kind in (NMF, sklearn.decomposition.NMF):
        model = kind(3, init="nndsvd", max_iter=50_000, random_state=0, **settings)
        W = model.fit_transform(X)
        values.append(objective(X, W, model.components_, alpha_W, alpha_H, ratio))
        assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(X - W @ model.components_))
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("missing", [0, 0.2, 0.55])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_planted_factors_are_recovered_with_missing_values(rng, storage, missing):
    W, H = nonnegative_factors(rng, 100, 80)
    X = np.where(rng.random((100, 80)) < missing, np.nan, W @ H)
    model = NMF(4, random_state=0)
    filled = model.inverse_transform(model.fit_transform(storage(X)))
    assert worst_cosine(model.components_, H) > 1 - 1e-6
    np.testing.assert_allclose(filled, W @ H, atol=1e-3)


def test_transform_is_nnls_on_the_observed_entries(rng):
    X = noisy_nonnegative(rng) + 100  # The components are then nearly parallel.
    model = NMF(4, tol=0.1, random_state=0).fit(X)
    X[rng.random(X.shape) < 0.3] = np.nan
    expected = [nnls(model.components_.T[x == x], x[x == x])[0] for x in X]
    np.testing.assert_allclose(model.transform(X), expected, rtol=1e-6, atol=1e-6)


def test_pitfall_a_wholly_missing_row_is_named(rng):
    X = noisy_nonnegative(rng)
    X[7] = np.nan
    with pytest.warns(UserWarning, match="no entry is observed in row 7"):
        W = NMF(3).fit_transform(X)
    assert not W[7].any()


@pytest.mark.parametrize("ratio", [0, 1])
@pytest.mark.parametrize("penalised", "WH")
def test_pitfall_a_penalty_on_one_factor_bounds_the_other(rng, penalised, ratio):
    X = noisy_nonnegative(rng)
    alphas = (0.004, 0) if penalised == "W" else (0, 0.004)
    model = NMF(3, alpha_W=alphas[0], alpha_H=alphas[1], l1_ratio=ratio, tol=1e-8)
    W, H = model.fit_transform(X), model.components_
    small, bounded, matrix = (W, H, X) if penalised == "W" else (H.T, W.T, X.T)
    np.testing.assert_allclose(np.linalg.norm(bounded, axis=1), 1)
    weight = 0.004 * matrix.shape[1]
    slope = (small @ bounded - matrix) @ bounded.T + weight * (ratio + (1 - ratio) * small)
    np.testing.assert_allclose(np.minimum(slope, small), 0, atol=1e-6)


@pytest.mark.parametrize("size", [30, 3000])
def test_pitfall_a_rank_one_sparse_matrix_has_a_finite_error(rng, size):
    u, v = (sp.random_array(s, density=0.1, rng=rng) for s in ((size, 1), (1, size // 2)))
    model = NMF(2, random_state=0).fit(u @ v)
    assert 0 <= model.reconstruction_err_ < 1e-6 * sp.linalg.norm(u @ v)


def test_reuters_is_never_made_dense(real_data):
    X = sp.load_npz(real_data("reuters.X.npz"))
    NMF(5, tol=0.1).fit(X[:100, :2000])  # Compiling takes memory too.
    tracemalloc.start()
    model = NMF(5, random_state=0).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.shape[0] * X.shape[1] / 20
    assert model.reconstruction_err_ < sp.linalg.norm(X)


def test_a_custom_start_sets_the_rank_and_the_order(rng):
    W, H = nonnegative_factors(rng)
    np.testing.assert_allclose(NMF(init="custom").fit(W @ H, W=W, H=H).components_, H, atol=1e-9)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_a_negative_entry_is_a_clear_error(storage):
    X = storage(np.array([[1, np.nan, 0], [0, 2, -0.5]]))
    for call in (NMF(1).fit, NMF(1).fit(np.ones((2, 3))).transform):
        with pytest.raises(ValueError, match=r"Negative values .* X\[1, 2\] is -0.5"):
            call(X)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"alpha_W": -1}, {}, "alpha_W must be non-negative"),
        ({"alpha_H": "other"}, {}, "alpha_H must be a real number"),
        ({"l1_ratio": 2}, {}, "l1_ratio must be at most 1"),
        ({"n_components": 0}, {}, "n_components must be at least 1"),
        ({"init": "svd"}, {}, "init must be None, 'nndsvd'"),
        ({"init": "custom"}, {}, "init='custom'"),
        ({}, {"H": np.eye(2)}, "init='custom'"),
        ({"init": "custom"}, {"H": -np.eye(2)}, r"H\[0, 0\] is -1"),
        ({}, {"X": [[1, np.inf]]}, "X must be finite, but contains infinity"),
        ({}, {"X": [[np.nan]]}, "no entry is observed"),
    ],
)
def test_pitfall_bad_input_is_named(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        NMF(**settings).fit(**{"X": np.eye(2), **arguments})
