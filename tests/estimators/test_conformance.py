"""The linear estimators inside scikit-learn's machinery."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn.exceptions
import sklearn.linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import proxkit as pk
from proxkit import estimators
from tests.estimators.problems import LINEAR_MODELS, model_and_data, regression


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_check_estimator(name):
    # A short grid keeps the hundred fits of each cross-validated estimator quick.
    model = getattr(estimators, name)(**({"alphas": 3} if name.endswith("CV") else {}))
    results = check_estimator(model, on_skip=None, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failed
    assert sum(r["status"] == "passed" for r in results) > 50


@pytest.mark.parametrize(
    "name", ["Lasso", "ElasticNet", "MultiTaskLasso", "LassoCV", "ElasticNetCV"]
)
def test_takes_scikit_learns_parameters_and_has_its_attributes(name, rng):
    _, X, y = model_and_data(name, rng)
    theirs = getattr(sklearn.linear_model, name)().fit(X, y)
    # Some releases mark a parameter on its way out by one of these defaults.
    settings = {k: v for k, v in theirs.get_params().items() if v not in ("deprecated", "warn")}
    ours = getattr(estimators, name)(**settings).fit(X, y)
    for attribute, value in vars(theirs).items():
        if attribute.endswith("_"):
            assert np.shape(getattr(ours, attribute)) == np.shape(value), attribute


@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_pitfall_clone_pickle_and_feature_names(name, rng):
    model, X, y = model_and_data(name, rng)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    restored = pickle.loads(pickle.dumps(clone(model).fit(frame, y)))
    assert list(restored.feature_names_in_) == list("abcdefgh")
    np.testing.assert_allclose(restored.predict(frame), model.fit(X, y).predict(X), atol=1e-4)
    with pytest.raises(ValueError, match="same order"):
        restored.predict(frame.iloc[:, ::-1])


def test_pitfall_pipeline_in_a_grid_search_with_two_jobs(rng):
    X, y = regression(rng)

    def search(lasso, n_jobs):
        pipeline = make_pipeline(StandardScaler(), lasso(tol=1e-12))
        return GridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.1, 1]}, n_jobs=n_jobs).fit(X, y)

    ours, theirs = search(estimators.Lasso, 2), search(sklearn.linear_model.Lasso, 1)
    assert ours.best_params_ == theirs.best_params_
    scores = [found.cv_results_["mean_test_score"] for found in (ours, theirs)]
    np.testing.assert_allclose(*scores, atol=1e-6)


@pytest.mark.parametrize("category", [pk.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_either_librarys_filter_catches_the_one_warning(name, category, rng):
    model, X, y = model_and_data(name, rng, max_iter=0)
    with pytest.warns(category, match="max_iter=0") as caught:
        model.fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        model.fit(X, y)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_parallel_folds_agree_and_report_their_failures(backend, rng):
    model, X, y = model_and_data("LassoCV", rng)
    with joblib.parallel_config(backend=backend):
        # A generator cannot be sent to a process.
        parallel = clone(model).set_params(n_jobs=2, cv=KFold(3).split(X)).fit(X, y)
        np.testing.assert_allclose(parallel.mse_path_, model.fit(X, y).mse_path_, rtol=1e-9)
        with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="cross-validation fold"):
            parallel.set_params(max_iter=0, cv=3).fit(X, y)


def test_pitfall_fits_on_threads_keep_their_own_warnings(rng):
    X, y = regression(rng)

    def fails(max_iter):
        try:
            estimators.Lasso(0.1, max_iter=max_iter).fit(X, y)
        except sklearn.exceptions.ConvergenceWarning:
            return True
        return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fails, [0, None] * 20)) == [True, False] * 20


@pytest.mark.parametrize(("name", "label"), [("Lasso", "it"), ("LassoCV", "3/3")])
def test_progress_bar(name, label, rng, capsys):
    model, X, y = model_and_data(name, rng)
    model.fit(X, y)
    assert not capsys.readouterr().err
    model.set_params(progress=True).fit(X, y)
    assert label in capsys.readouterr().err
