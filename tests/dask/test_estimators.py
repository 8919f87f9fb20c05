"""The estimators on Dask arrays and DataFrames."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, StratifiedKFold, check_cv

import proxkit as pk
from proxkit import estimators
from proxkit._dask.estimators.folds import fold_counts
from tests.dask.problems import OTHER_ROWS, blocks, problem, watched

TIGHT = {"tol": 1e-11}
FEW = {"alphas": 4, "eps": 0.05, "cv": 3, **TIGHT}


def assert_same_fit(model, X, y, weights=None, *, sparse=False, **options):
    expected = clone(model).fit(csr_array(X) if sparse else X, y, weights, **options)
    spread = blocks(X, (100, 0, 200), columns=7, sparse=sparse), blocks(y, OTHER_ROWS)
    found = clone(model).fit(*spread, None if weights is None else blocks(weights, 170), **options)
    for name in ("coef_", "intercept_", "alphas_", "alpha_", "mse_path_", "log_loss_path_"):
        if hasattr(expected, name):
            assert np.shape(getattr(found, name)) == np.shape(getattr(expected, name))
            assert_allclose(getattr(found, name), getattr(expected, name), atol=2e-5)
    assert_allclose(found.dual_gap_, expected.dual_gap_, atol=1e-9)
    assert_allclose(found.score(*spread, weights), found.score(X, y, weights))
    assert_allclose(found.predict(spread[0]).compute(), found.predict(X))
    return found


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (estimators.Lasso(0.05, **TIGHT), "LeastSquares"),
        (estimators.Lasso(0.05, fit_intercept=False, standardize=True, **TIGHT), "LeastSquares"),
        (estimators.ElasticNet(0.05, standardize=True, debias=True, **TIGHT), "LeastSquares"),
        (estimators.GroupLasso(3, 0.05, positive=True, **TIGHT), "LeastSquares"),
        (estimators.HardThresholding(3, **TIGHT), "LeastSquares"),
        (estimators.LassoCV(standardize=True, n_jobs=2, **FEW), "LeastSquares"),
        (estimators.SparseLogisticRegression(class_weight="balanced", **TIGHT), "Logistic"),
        (estimators.SparseLogisticRegression(standardize=True, **TIGHT), "Multinomial"),
        (estimators.SparseLogisticRegressionCV(**FEW), "Logistic"),
        (estimators.PenalizedRegression("poisson", alpha=0.05, **TIGHT), "Poisson"),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("sparse", [False, True])
def test_fits_equal_those_in_memory(model, loss, sparse):
    X, y, weights = problem(loss)
    X[:, 5] = 0.3
    assert_same_fit(model, X, y, weights if sparse else None, sparse=sparse)


@pytest.mark.parametrize("kind", [estimators.Lasso, estimators.MultiTaskLasso])
def test_several_targets(kind):
    X, y, weights = problem()
    assert_same_fit(kind(0.05, **TIGHT), X, np.column_stack([y, y + X[:, 9]]), weights)


def test_pitfall_a_column_vector_is_not_broadcast():
    X, y, _ = problem()
    assert_same_fit(estimators.Lasso(0.05, **TIGHT), X, y[:, None])
    with pytest.warns(DataConversionWarning):
        assert_same_fit(estimators.LassoCV(**FEW), X, y[:, None])


def test_cross_validation_with_groups():
    X, y, _ = problem()
    model = estimators.ElasticNetCV(**FEW | {"cv": GroupKFold(3)})
    assert_same_fit(model, X, y, groups=np.arange(300) % 7)


@pytest.mark.parametrize(
    "cv",
    [
        None,
        7,
        KFold(4),
        StratifiedKFold(3, shuffle=True, random_state=1),
        ShuffleSplit(2, random_state=0),
        [(np.array([0, 0, 5, 299]), np.arange(100, 200))],
    ],
)
@pytest.mark.parametrize("classes", [None, np.array(["a", "b", "c"])])
def test_folds_are_those_of_scikit_learn(cv, classes):
    X, y, _ = problem("Multinomial", seed=3)
    expected = check_cv(cv, y, classifier=classes is not None).split(X, y)
    found = fold_counts(blocks(X), blocks(y), cv, None, classes)
    for rows, counts in zip(expected, found, strict=True):
        for side in (0, 1):
            assert_array_equal(counts[side].compute(), np.bincount(rows[side], minlength=300))


@pytest.mark.parametrize("cv", [3, KFold(3, shuffle=True)])
def test_fitting_and_scoring_gather_no_rows(cv):
    X, y, _ = problem(n=20_000)
    X, y = blocks(X, 6000), blocks(y, 9000)
    with watched() as sizes:
        estimators.LassoCV(cv=cv, standardize=True).fit(X, y).score(X, y)
    # Shuffled folds are persisted, and the local scheduler's workers are this process.
    assert sum(size > 1000 for size in sizes) == (cv != 3)
    assert len(sizes) < 40


def test_dataframe_with_unknown_sizes_and_string_labels():
    X, y, _ = problem("Multinomial")
    table = pd.DataFrame(X).add_prefix("x").assign(label=np.array(["low", "mid", "high"])[y])
    table["row"] = table.index
    table["x3"] = (table["x3"] > 0).astype("Int64")
    spread = dd.from_pandas(table, npartitions=5)
    # The filter leaves one partition empty.
    spread, table = (t[~t["row"].between(60, 130)].drop(columns="row") for t in (spread, table))
    model = estimators.SparseLogisticRegression(**TIGHT)
    expected = clone(model).fit(table.drop(columns="label"), table["label"])
    features = spread.drop(columns="label")
    model.fit(features, spread["label"].repartition(npartitions=2))
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert_array_equal(model.classes_, expected.classes_)
    assert_array_equal(model.feature_names_in_, expected.feature_names_in_)
    methods = ("predict", "predict_proba", "predict_log_proba", "decision_function")
    with watched() as computations:
        lazy = [getattr(model, name)(features) for name in methods]
    assert not computations
    for name, array in zip(methods, lazy, strict=True):
        assert isinstance(array, da.Array)
        wanted = getattr(model, name)(table.drop(columns="label"))
        (assert_array_equal if name == "predict" else assert_allclose)(array.compute(), wanted)
    assert model.score(features, spread["label"]) == pytest.approx(
        model.score(table.drop(columns="label"), table["label"])
    )
    with pytest.raises(ValueError, match="feature names"):
        model.predict(features.rename(columns={"x0": "other"}))


def test_categorical_labels():
    X, y, _ = problem("Multinomial")
    labels = dd.from_pandas(pd.Series(10 * y, dtype="category"), npartitions=2)
    model = estimators.SparseLogisticRegression().fit(blocks(X), labels)
    assert_array_equal(model.classes_, [0, 10, 20])


def test_multinomial_regressor_predicts_lazily():
    X, y, _ = problem("Multinomial")
    model = estimators.PenalizedRegression("multinomial", pk.penalties.L1(), alpha=0.02)
    lazy = model.fit(blocks(X), y).predict(blocks(X))
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy.compute(), model.predict(X))


def spoiled(array, value=np.nan):
    array = array.astype(float)
    array[200] = value
    return blocks(array)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", [estimators.Lasso, estimators.SparseLogisticRegression])
def test_pitfall_bad_input_is_named(kind, standardize):
    X, y, weights = problem("Logistic")
    model = kind(standardize=standardize)
    for arguments, message in [
        ((spoiled(X), y), "X must be finite, but contains NaN at index 200, 0"),
        ((blocks(X), spoiled(y)), "y must be finite, but contains NaN at index 200"),
        ((blocks(X), y, spoiled(weights, -1)), "sample_weight must be non-negative"),
        ((blocks(X), y, 0 * weights), "sample_weight is all zero"),
        ((blocks(X), y[1:]), r"y has shape \(299,\), but X has 300 rows"),
        ((blocks(X), None), "requires y"),
        ((blocks(X + 1j), y), "X does not take complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)
    model.fit(blocks(X), y)
    with pytest.raises(ValueError, match="X must be finite, but contains NaN"):
        model.predict(spoiled(X)).compute()
    with pytest.raises(ValueError, match="X has 11 features"):
        model.predict(blocks(X[:, 1:]))


def test_a_classifier_refuses_continuous_targets():
    X, y, _ = problem()
    with pytest.raises(ValueError, match="Unknown label type"):
        estimators.SparseLogisticRegression().fit(blocks(X), y)
