"""Storage, degenerate data and bad input."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy
import sklearn.linear_model as sk
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning, NotFittedError

import proxkit as pk
from proxkit import estimators as est
from tests.estimators.problems import (
    LINEAR_MODELS,
    REGRESSORS,
    classification,
    model_and_data,
    regression,
)

SINGLE_FITS = [name for name in LINEAR_MODELS if not name.endswith("CV")]


def untidy(kind, X):
    """Return X with every entry split in two, unsorted, under 64-bit indices."""
    tidy = kind(X)
    if kind is scipy.sparse.coo_array:
        places = tuple(np.tile(index[::-1], 2).astype(np.int64) for index in tidy.coords)
        return kind((np.tile(tidy.data[::-1], 2) / 2, places), X.shape)
    slices = np.split(np.arange(tidy.nnz), tidy.indptr[1:-1])
    order = np.concatenate([np.tile(entries[::-1], 2) for entries in slices])
    indices = tidy.indices[order].astype(np.int64), 2 * tidy.indptr.astype(np.int64)
    return kind((tidy.data[order] / 2, *indices), X.shape)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", ["Lasso", "GroupLassoCV", "SparseLogisticRegression"])
def test_pitfall_storage_gives_one_answer_and_is_unchanged(name, standardize, rng, tmp_path):
    model, X, y = model_and_data(name, rng, standardize=standardize)
    expected = clone(model).fit(X, y)
    np.save(tmp_path / "X.npy", X)
    stored = [np.asfortranarray(X), X.repeat(2, axis=1)[:, ::2], X.tolist(), pd.DataFrame(X)]
    stored.append(np.load(tmp_path / "X.npy", mmap_mode="r"))
    kinds = scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array
    for given in [*stored, *(untidy(kind, X) for kind in kinds)]:
        before = copy.deepcopy(given)
        assert_allclose(model.fit(given, y).coef_, expected.coef_, atol=1e-5)
        assert_allclose(model.predict(given), expected.predict(X), atol=1e-4)
        if scipy.sparse.issparse(given):
            assert_array_equal(given.data, before.data)
        else:
            assert_array_equal(given, before)


@pytest.mark.parametrize("name", ["Lasso", "LassoCV"])
def test_pitfall_sparse_data_with_a_large_mean_is_never_made_dense(name, rng):
    X = scipy.sparse.random_array((2000, 5000), density=1e-3, rng=rng, format="csr")
    y = 100 + 5 * X[:, :5].sum(axis=1) + 0.01 * rng.standard_normal(2000)
    model = model_and_data(name, rng, standardize=True, tol=1e-6)[0].fit(X, y)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 5000 * 8 / 4
    assert model.intercept_ == pytest.approx(100, abs=0.05)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_float32_stays_float32(name, standardize, rng):
    model, X, y = model_and_data(name, rng, tol=1e-6, standardize=standardize)
    expected = clone(model).fit(X, y).coef_
    model.fit(X.astype(np.float32), y)
    assert model.coef_.dtype == model.intercept_.dtype == np.float32
    assert_allclose(model.coef_, expected, atol=5e-3)


def test_a_precise_y_is_not_rounded_to_the_precision_of_x(rng):
    X, y = regression(rng)
    model = est.Lasso(0.1).fit(X.astype(np.float32), y + 1e8)
    assert_allclose(model.coef_, sk.Lasso(0.1, tol=1e-10).fit(X, y).coef_, atol=5e-3)


def test_pitfall_a_column_y_is_not_broadcast(rng):
    X, y = regression(rng)
    assert est.Lasso(0.1).fit(X, y[:, None]).predict(X).shape == (40,)
    with pytest.warns(DataConversionWarning):
        assert est.LassoCV(alphas=2).fit(X, y[:, None]).predict(X).shape == (40,)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", REGRESSORS)
def test_pitfall_constant_y_and_zero_data(name, standardize, rng):
    model, X, y = model_and_data(name, rng, standardize=standardize)
    for data, level in ((X, 0.1), (0 * X, 0), (scipy.sparse.csr_array(X.shape), 7)):
        model.fit(data, np.full_like(y, level))
        assert not model.coef_.any()
        assert_array_equal(model.intercept_, level)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("standardize", [False, True])
def test_pitfall_zero_constant_and_duplicated_columns(standardize, storage, rng):
    X, y = regression(rng)
    weights = rng.uniform(1, 2, 40) * (np.arange(40) > 0)
    constant = np.r_[5, np.full(39, 0.1)]
    padded = np.column_stack([X, np.zeros(40), constant, X[:, 0]])
    model = est.Lasso(0.1, standardize=standardize, tol=1e-12)
    expected = model.fit(X, y, weights).predict(X)
    assert_allclose(model.fit(storage(padded), y, weights).predict(padded), expected, atol=1e-5)
    assert not model.coef_[8:10].any()


def test_pitfall_one_row_one_column_and_units():
    model = est.Lasso(0.1, standardize=True).fit([[1.0, 2]], [3.0])
    assert (list(model.coef_), model.intercept_) == ([0, 0], 3)
    x = np.array([-0.01, 0, 0.01])
    assert est.Lasso(1e-5).fit(x[:, None], x).coef_ == pytest.approx([0.85], abs=1e-3)


def test_standardize_copes_with_columns_far_from_zero(rng):
    X, y = classification(rng)
    model = est.SparseLogisticRegression(standardize=True, tol=1e-10)
    assert_allclose(clone(model).fit(X + 1e9, y).coef_, model.fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_pitfall_infinite_penalty_weights_give_exact_zeros(l1_ratio, rng):
    X, y = regression(rng)
    model = est.ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-12)
    expected = clone(model).fit(X[:, 1:], y).coef_
    model.set_params(penalty_weights=[np.inf] + [1] * 7).fit(X, y)
    assert model.coef_[0] == 0
    assert_allclose(model.coef_[1:], expected, atol=1e-5)


def test_pitfall_no_penalty_is_least_squares_or_ridge_in_silence(rng):
    X, y = regression(rng)
    plain = sk.LinearRegression().fit(X, y).coef_
    for model in (
        est.Lasso(0),
        est.Lasso(penalty_weights=np.zeros(8)),
        est.GroupLasso(2, 0),
        est.PenalizedRegression(penalty=None),
    ):
        assert_allclose(model.set_params(tol=1e-12).fit(X, y).coef_, plain, atol=1e-5)
    ridge = est.ElasticNet(0.5, l1_ratio=0, tol=1e-12).fit(X, y)
    assert_allclose(ridge.coef_, sk.Ridge(20).fit(X, y).coef_, atol=1e-5)


def test_pitfall_the_intercept_is_never_penalised(rng):
    model = est.SparseLogisticRegression(100).fit(rng.random((10, 3)), [1] * 7 + [0] * 3)
    assert not model.coef_.any()
    assert model.intercept_ == pytest.approx([np.log(7 / 3)], rel=1e-14)


def test_pitfall_separable_classes_with_a_tiny_penalty():
    # The optimum solves 1/(1 + exp(w)) = alpha.
    model = est.SparseLogisticRegression(1e-10).fit([[-1.0], [1]], ["no", "yes"])
    assert model.coef_[0, 0] == pytest.approx(np.log(1e10), rel=1e-3)
    assert np.isfinite(model.predict_log_proba([[1e3]])).all()


@pytest.mark.parametrize("name", SINGLE_FITS)
def test_pitfall_whole_weights_equal_repeated_rows(name, rng):
    model, X, y = model_and_data(name, rng, standardize=True)
    counts = rng.integers(0, 4, len(y))
    expected = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    assert_allclose(model.fit(X, y, counts).coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_small_fit_is_polished_beyond_its_tolerance(classes, rng):
    X, y = classification(rng, classes)
    dense = est.SparseLogisticRegression(tol=1e-3).fit(X, y)
    sparse = clone(dense).fit(scipy.sparse.csr_array(X), y)
    assert max(dense.dual_gap_, sparse.dual_gap_) < 1e-11
    assert_allclose(sparse.coef_, dense.coef_, atol=1e-8)


def test_standardized_multinomial_intercepts_sum_to_zero_in_any_storage(rng):
    X, y = classification(rng, 3)
    dense = est.SparseLogisticRegression(standardize=True).fit(X, y)
    sparse = clone(dense).fit(scipy.sparse.csr_array(X), y)
    assert dense.intercept_.sum() == pytest.approx(0, abs=1e-12)
    assert_allclose(dense.intercept_, sparse.intercept_, atol=1e-6)


def test_a_class_of_no_weight_is_not_a_class(rng):
    X, y = classification(rng, 3)
    model = est.SparseLogisticRegression(tol=1e-12)
    expected = clone(model).fit(X[y != 1], y[y != 1])
    assert list(model.fit(X, y, y != 1).classes_) == [0, 2]
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)


@pytest.mark.parametrize("name", SINGLE_FITS)
def test_pitfall_a_warm_start_saves_work_and_survives_new_data(name, rng):
    model, X, y = model_and_data(name, rng, warm_start=True, standardize=True)
    first = model.fit(X, y).coef_
    model.set_params(max_iter=0, tol=1e-5).fit(X, y)
    assert_allclose(model.coef_, first, rtol=1e-12)
    model.set_params(max_iter=None, tol=1e-12)
    for changed in (X * rng.uniform(0.5, 2, 8), X[:, :6]):
        assert_allclose(model.fit(changed, y).coef_, clone(model).fit(changed, y).coef_, atol=1e-4)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ["Lasso", "LassoCV", "PenalizedRegression"])
def test_pitfall_nan_is_located_in_the_users_x(name, storage, standardize, rng):
    model, X, y = model_and_data(name, rng, standardize=standardize)
    X[31, 2] = np.nan
    with pytest.raises(ValueError, match="X must be finite, but contains NaN at index 31, 2"):
        model.fit(storage(X), y)
    with pytest.raises(NotFittedError):
        model.predict(X[:3])


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (est.Lasso(-1), {}, "alpha must be non-negative"),
        (est.Lasso(tol=-1), {}, "tol must be non-negative"),
        (est.Lasso(standardize="no"), {}, "standardize must be True or False"),
        (est.Lasso(penalty_weights=[1, 2]), {}, "each feature, of which there are 8"),
        (est.Lasso(penalty_weights=-np.ones(8)), {}, "penalty_weights must be non-negative"),
        (est.Lasso(), {"sample_weight": -np.ones(60)}, "sample_weight must be non-negative"),
        (est.Lasso(), {"sample_weight": [1, 2]}, "X has 60 rows"),
        (est.Lasso(), {"y": ["a"] * 60}, "y must be an array of numbers"),
        (est.Lasso(standardize=True), {"X": 1e200 * np.eye(60)}, "column 0 of X overflows"),
        (est.ElasticNet(l1_ratio=2), {}, "l1_ratio must be at most 1"),
        (est.GroupLasso([[0, 8]]), {}, "index 8"),
        (est.GroupLasso(2, penalty_weights=np.ones(8)), {}, "each group, of which there are 4"),
        (est.MultiTaskLasso(), {}, "use Lasso"),
        (est.HardThresholding(2.5), {}, "n_nonzero must be an integer"),
        (est.PenalizedRegression("probit"), {}, "loss must be one of"),
        (est.PenalizedRegression(pk.losses.LeastSquares([[1]], [1])), {}, "build a loss"),
        (est.PenalizedRegression(penalty="l3"), {}, "penalty must be a pk.Penalty"),
        (est.SparseLogisticRegression(), {"y": ["a"] * 60}, "only one class, 'a'"),
        (est.SparseLogisticRegression(class_weight={2: 1}), {}, r"names \[2\]"),
        (est.SparseLogisticRegression(class_weight={1: -1}), {}, r"class_weight\[1\] must be"),
        (est.SparseLogisticRegression(class_weight="equal"), {}, "None, 'balanced' or a dict"),
    ],
)
def test_pitfall_bad_input_is_named(model, arguments, message, rng):
    X, y = classification(rng)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": X, "y": y, **arguments})
