import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from proxkit.estimators import SoftImpute
from proxkit.losses import ObservedEntries
from tests.solvers.low_rank.problems import cvxpy_optimum


def table(rng, shape=(80, 25), noise=0.05):
    # Columns of equal weight: the nuclear norm cannot predict one that dominates a component.
    angles = rng.uniform(0, 2 * np.pi, shape[1])
    truth = rng.standard_normal((shape[0], 2)) @ [np.cos(angles), np.sin(angles)]
    truth += 3 * rng.standard_normal(shape[1]) + rng.standard_normal((shape[0], 1)) + 10
    noisy = truth + noise * rng.standard_normal(shape)
    return np.where(rng.random(shape) < 0.3, np.nan, noisy), truth


def as_sparse(X):
    rows, cols = np.nonzero(~np.isnan(X))
    return scipy.sparse.coo_array((X[rows, cols], (rows, cols)), X.shape)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.mark.filterwarnings("ignore:X has no observed value")
@parametrize_with_checks([SoftImpute(), SoftImpute(0.5, scale_columns=True)])
def test_scikit_learn_conformance(estimator, check):
    check(estimator)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fills_gaps_and_leaves_observed_values(rng, dtype):
    X, truth = table(rng)
    X = X.astype(dtype)
    before, missing = X.copy(), np.isnan(X)
    filled = SoftImpute().fit_transform(X)
    assert filled.dtype == dtype
    assert_array_equal(X, before)
    assert_array_equal(filled[~missing], X[~missing])
    assert rmse(filled[missing], truth[missing]) < 0.1


def test_matches_cvxpy(rng):
    X, _ = table(rng, (12, 8))
    model = SoftImpute(0.7, row_offsets=False, column_offsets=False, tol=1e-9).fit(X)
    expected = cvxpy_optimum(ObservedEntries(X - np.nanmean(X)), 0.7)[1] + np.nanmean(X)
    assert_allclose(model.predict(*np.indices(X.shape)), expected, atol=2e-3)


@pytest.mark.parametrize("scale_columns", [False, True])
def test_pitfall_transform_agrees_with_the_fit_row_by_row(rng, scale_columns):
    X, _ = table(rng)
    X[3, 2:] = np.nan
    model = SoftImpute(1.0, scale_columns=scale_columns, tol=1e-10)
    filled = model.fit_transform(X)
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.transform(X), filled)
    assert_allclose(model.transform(X[7:8]), filled[7:8])
    estimates = model.predict(*np.indices(X.shape))
    assert_allclose(filled[np.isnan(X)], estimates[np.isnan(X)], atol=1e-6)
    assert_allclose(model.predict(X), estimates.mean(axis=1), atol=1e-6)


def test_new_rows(rng):
    X, truth = table(rng, (150, 25))
    missing = np.isnan(X[100:])
    filled = SoftImpute().fit(X[:100]).transform(X[100:])
    assert rmse(filled[missing], truth[100:][missing]) < 0.1


def test_pitfall_storage_and_observed_zeros(rng):
    X = np.round(table(rng)[0] - 10)
    assert (X == 0).any()
    expected = SoftImpute().fit_transform(X)
    masked = np.ma.array(np.nan_to_num(X), mask=np.isnan(X))
    coo = as_sparse(X)
    for given in (
        coo,
        coo.tocsr().astype(int),
        coo.tocsc(),
        masked,
        pd.DataFrame(X).astype("Int64"),
    ):
        assert_array_equal(SoftImpute().fit_transform(given), expected)


def test_data_frames_keep_their_labels(rng):
    frame = pd.DataFrame(table(rng, (20, 5))[0], range(100, 120), list("abcde"))
    filled = SoftImpute().set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert filled.notna().all(axis=None)


def test_pitfall_units(rng):
    X, _ = table(rng)
    units = 10.0 ** rng.integers(-8, 9, X.shape[1])
    model = SoftImpute(scale_columns=True)
    assert_allclose(model.fit_transform(X * units) / units, model.fit_transform(X), atol=1e-2)
    assert_allclose(
        SoftImpute().fit_transform(X * 1e-8) * 1e8, SoftImpute().fit_transform(X), atol=1e-2
    )


def test_pitfall_wholly_missing_row_and_column(rng):
    frame = pd.DataFrame(table(rng, (30, 8))[0], range(100, 130), list("abcdefgh"))
    frame.loc[104], frame["c"] = np.nan, np.nan
    model = SoftImpute(row_offsets=False)
    with pytest.warns(UserWarning, match="no observed value") as caught:
        filled = model.fit_transform(frame)
    assert [str(w.message).split(";")[0][27:] for w in caught] == ["row 104", "column 'c'"]
    assert_allclose(filled[:, 2], np.nanmean(frame))
    assert_allclose(filled[4], frame.mean().fillna(np.nanmean(frame)))
    assert_allclose(model.predict(4, np.arange(8)), filled[4])


@pytest.mark.parametrize("scale_columns", [False, True])
def test_pitfall_constant_data(scale_columns):
    X = np.full((6, 4), 0.1)
    X[1, 2] = np.nan
    model = SoftImpute(scale_columns=scale_columns)
    assert_array_equal(model.fit_transform(X), 0.1)
    assert model.rank_ == 0


@pytest.mark.parametrize("dtype", [int, float])
def test_repeated_pairs_are_refused(dtype):
    ratings = scipy.sparse.coo_array(([4, 1, 5], ([0, 1, 0], [1, 0, 1])), dtype=dtype)
    with pytest.raises(ValueError, match=r"\(row 0, column 1\) is repeated"):
        SoftImpute().fit(ratings)


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": -1},
        {"alpha": "cv"},
        {"validation_fraction": 1},
        {"row_offsets": "no"},
        {"tol": -1},
    ],
)
def test_pitfall_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        SoftImpute(**settings).fit(np.eye(3))


def test_an_unfinished_fit_warns_once(rng):
    with pytest.warns(sklearn.exceptions.ConvergenceWarning) as caught:
        SoftImpute(max_iter=1).fit(table(rng)[0])
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:X has no observed value")
@pytest.mark.parametrize("name", ["movielens_small", "jester5k"])
def test_defaults_beat_means_on_real_ratings(real_data, rng, name):
    data = np.load(real_data(f"{name}.npz"))
    rows, cols, values = data["row"], data["col"], data["value"].astype(float)
    # A part of the users keeps the test short.
    test, train = (rows < 300) & (rng.random(len(rows)) < 0.2), rows < 300
    train &= ~test
    ratings = scipy.sparse.coo_array((values[train], (rows[train], cols[train])), data["shape"])
    error = rmse(SoftImpute().fit(ratings).predict(rows[test], cols[test]), values[test])
    mean = values[train].mean()
    row_part, column_part = (
        pd.Series(values[train] - mean).groupby(by[train]).mean().reindex(by[test]).fillna(0).values
        for by in (rows, cols)
    )
    for guess in (row_part, column_part, row_part + column_part):
        assert error < 0.99 * rmse(mean + guess, values[test])


def test_random_state_may_be_a_generator(rng):
    X = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 10))
    errors = [
        SoftImpute(random_state=np.random.default_rng(seed)).fit(X).validation_errors_
        for seed in (1, 1, 2)
    ]
    assert errors[0][0] == errors[1][0] != errors[2][0]
