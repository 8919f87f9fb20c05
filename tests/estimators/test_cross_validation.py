"""Grids, folds and the choice of alpha."""

import numpy as np
import pytest
import scipy
import sklearn.linear_model as sk
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, validation_curve

from proxkit import estimators as est
from tests.estimators.problems import classification, model_and_data, regression

TIGHT = {"tol": 1e-13, "max_iter": 100_000}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"alphas": 10, "fit_intercept": False, "eps": 0.01}),
        ("LassoCV", {"alphas": 10, "positive": True, "cv": KFold(3, shuffle=True, random_state=0)}),
        ("ElasticNetCV", {"alphas": 10, "l1_ratio": [0.2, 0.9]}),
        ("ElasticNetCV", {"alphas": [0.01, 1, 0.1], "l1_ratio": [0.2, 1]}),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_scikit_learn(name, options, weighted, rng):
    X, y = regression(rng)
    weights = rng.uniform(0, 3, len(y)) if weighted else None
    ours, theirs = (getattr(m, name)(**options, **TIGHT).fit(X, y, weights) for m in (est, sk))
    assert ours.alphas_.shape == theirs.alphas_.shape
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_, rel=1e-12)
    assert ours.l1_ratio_ == getattr(theirs, "l1_ratio_", 1)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"debias": True}])
@pytest.mark.parametrize("name", ["ElasticNet", "GroupLasso", "SparseLogisticRegression"])
def test_pitfall_errors_and_refit_equal_fresh_fits(name, options, rng):
    model, X, y = model_and_data(f"{name}CV", rng, alphas=[0.6, 0.2, 0.1, 0.09], **options)
    single = model_and_data(name, rng, **options)[0]
    is_classifier = "Logistic" in name
    scoring = "neg_log_loss" if is_classifier else "neg_mean_squared_error"
    model.fit(X, y)
    _, scores = validation_curve(
        single, X, y, param_name="alpha", param_range=model.alphas_, cv=3, scoring=scoring
    )
    assert_allclose(model.log_loss_path_ if is_classifier else model.mse_path_, -scores, rtol=1e-4)
    assert_allclose(model.coef_, single.set_params(alpha=model.alpha_).fit(X, y).coef_, atol=1e-12)


@pytest.mark.parametrize("storage", [np.asfortranarray, scipy.sparse.csc_array])
def test_multinomial_errors_equal_fresh_fits(storage, rng):
    X, y = classification(rng, 3, p=20)
    options = {"standardize": True, "groups": 1, "tol": 1e-10}
    model = est.SparseLogisticRegressionCV(alphas=3, eps=0.4, cv=3, **options).fit(storage(X), y)
    single, grid = est.SparseLogisticRegression(**options), model.alphas_
    _, scores = validation_curve(
        single, X, y, param_name="alpha", param_range=grid, cv=3, scoring="neg_log_loss"
    )
    assert_allclose(model.log_loss_path_, -scores, rtol=1e-4)


def test_one_standard_error_rule(rng):
    X, y = regression(rng)
    model = est.LassoCV(alphas=30, rule="1se").fit(X, y)
    theirs = sk.LassoCV(alphas=30, **TIGHT).fit(X, y)
    mean, error = theirs.mse_path_.mean(axis=1), scipy.stats.sem(theirs.mse_path_, axis=1)
    assert_allclose([model.cv_error_, model.cv_standard_error_], [mean, error], rtol=1e-2)
    expected = theirs.alphas_[mean <= mean.min() + error[mean.argmin()]].max()
    assert model.alpha_ == model.alpha_1se_ == pytest.approx(expected)
    assert model.alpha_min_ == pytest.approx(theirs.alpha_)
    assert model.alpha_1se_ > model.alpha_min_


def test_pitfall_the_grid_under_sample_weights():
    X, weights = np.array([[3, 1], [2, 5], [5, 3], [1, 4]]), [10, 1, 10, 1]
    repeated = X.repeat(weights, axis=0)
    model = est.LassoCV(alphas=2, cv=2)
    assert model.fit(X, X.sum(axis=1), weights).alphas_[0] == pytest.approx(1.863636)
    assert model.fit(repeated, repeated.sum(axis=1)).alphas_[0] == pytest.approx(1.863636)


def test_pitfall_the_grid_under_positivity():
    y = np.array([1.0, -1, 1, -1])
    model = est.LassoCV(alphas=2, cv=2, positive=True).fit(np.column_stack([-10 * y, y]), y)
    assert model.alphas_[0] == pytest.approx(1)


@pytest.mark.parametrize("name", ["ElasticNet", "GroupLasso", "SparseLogisticRegression"])
def test_the_grid_starts_where_the_first_penalised_feature_enters(name, rng):
    free = 2 if name == "GroupLasso" else 1
    factors = np.r_[0, np.inf, np.full(8 // free - 2, 2.0)]
    model, X, y = model_and_data(f"{name}CV", rng, penalty_weights=factors, standardize=True)
    single = model_and_data(name, rng, penalty_weights=factors, standardize=True)[0]
    top = model.fit(X, y).alphas_[0]
    assert np.count_nonzero(single.set_params(alpha=1.001 * top).fit(X, y).coef_) == free
    assert np.count_nonzero(single.set_params(alpha=0.999 * top).fit(X, y).coef_) > free


def test_pitfall_grids_without_an_l1_penalty(rng):
    X, y = regression(rng)
    ridge = est.ElasticNetCV(l1_ratio=0, alphas=3, tol=1e-12).fit(X, y)
    assert_allclose(ridge.coef_, sk.Ridge(40 * ridge.alpha_).fit(X, y).coef_, atol=1e-6)
    free = est.LassoCV(alphas=2, penalty_weights=np.zeros(8), tol=1e-12).fit(X, y)
    assert_allclose(free.coef_, sk.LinearRegression().fit(X, y).coef_, atol=1e-5)


def test_groups_of_rows_reach_the_splitter(rng):
    model, X, y = model_and_data("LassoCV", rng, cv=GroupKFold(4))
    subjects = np.arange(40) % 8
    explicit = clone(model).set_params(cv=list(GroupKFold(4).split(X, y, subjects))).fit(X, y)
    assert_allclose(model.fit(X, y, groups=subjects).mse_path_, explicit.mse_path_)


def test_a_class_that_a_fold_never_saw_is_left_out_of_its_error(rng):
    X, y = classification(rng)
    rare = np.r_[-1, y[1:]]
    train, test = np.arange(20, 60), np.arange(20)
    model = est.SparseLogisticRegressionCV(alphas=[0.1, 0.02], cv=[(train, test)])
    without = clone(model).set_params(cv=[(train, test[1:])]).fit(X, y)
    assert_allclose(model.fit(X, rare).log_loss_path_, without.log_loss_path_)
    assert list(model.classes_) == [-1, 0, 1]


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"rule": "best"}, None, "rule must be 'min' or '1se'"),
        ({"alphas": [1, -1]}, None, "alphas must be non-negative"),
        ({"alphas": []}, None, "alphas is empty"),
        ({"alphas": 0}, None, "alphas must be at least 1"),
        ({"eps": 0}, None, "eps must be positive"),
        ({"l1_ratio": [0.5, 2]}, None, "l1_ratio must be at most 1"),
        ({"l1_ratio": []}, None, "l1_ratio is empty"),
        ({"cv": []}, None, "no folds"),
        ({"cv": 2}, np.arange(40) < 20, "trains on no row"),
        ({"cv": 2}, np.arange(40) >= 20, "holds out no row"),
    ],
)
def test_pitfall_bad_input_is_named(options, weights, message, rng):
    with pytest.raises(ValueError, match=message):
        est.ElasticNetCV(**options).fit(*regression(rng), weights)
