"""`PenalizedRegression` and its CV form, with every kind of loss."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.linear_model import GammaRegressor, LogisticRegression, QuantileRegressor
from sklearn.metrics import d2_pinball_score, mean_poisson_deviance, mean_tweedie_deviance, r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVC

import proxkit as pk
from proxkit.estimators import ElasticNet, LassoCV, PenalizedRegression, PenalizedRegressionCV
from proxkit.penalties import L1, MCP, TV1D, GroupL1, SquaredL2
from tests.estimators.problems import classification, regression
from tests.survival import LUNG_COEFFICIENTS, lung, survival

FOLDS = KFold(3, shuffle=True, random_state=0)


def counts(rng):
    X, exposure = rng.standard_normal((60, 5)), rng.uniform(1, 9, 60)
    return X, rng.poisson(exposure * np.exp(X[:, 0] / 2)), np.log(exposure)


def test_gamma_matches_scikit_learn(rng):
    X, weights = rng.standard_normal((60, 4)), rng.uniform(1, 2, 60)
    y = rng.gamma(2, 100 * np.exp(X[:, 0]))
    ours = PenalizedRegression("gamma", alpha=0.1, l1_ratio=0, tol=1e-12).fit(X, y, weights)
    theirs = GammaRegressor(alpha=0.1, tol=1e-12, solver="newton-cholesky").fit(X, y, weights)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize("form", ["frame", "named in the other order", "array", "records"])
def test_cox_takes_every_form_of_y(form):
    table = lung()
    y = {
        "frame": table[["time", "event"]].set_axis(["days", "died"], axis=1),
        "named in the other order": table[["event", "time"]].astype(int),
        "array": table[["time", "event"]].to_numpy(float),
        "records": np.rec.fromarrays([table["event"], table["time"]], names="Status,Days"),
    }[form]
    X = table.iloc[:, 2:]
    model = PenalizedRegression("cox", None, standardize=True, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(model.coef_, LUNG_COEFFICIENTS, atol=1e-6)
    assert model.intercept_ == 0
    assert model.score(X, y) == pytest.approx(0.64670588, abs=1e-6)  # As coxph reports it.


def test_quantile_matches_scikit_learn(rng):
    X, y = regression(rng)
    ours = PenalizedRegression("quantile", alpha=0.05, tol=1e-10).set_params(loss__quantile=0.83)
    theirs = QuantileRegressor(quantile=0.83, alpha=0.05).fit(X, y)
    np.testing.assert_allclose(ours.fit(X, y).predict(X), theirs.predict(X), atol=1e-6)
    assert ours.score(X, y) == pytest.approx(d2_pinball_score(y, ours.predict(X), alpha=0.83), 0.01)


def test_hinge_matches_a_support_vector_machine(rng):
    X, y = classification(rng)
    y = np.array(["no", "yes"])[y]
    ours = PenalizedRegression("hinge", SquaredL2(), alpha=0.1, tol=1e-10).fit(X, y)
    theirs = SVC(kernel="linear", C=10 / len(y), tol=1e-9).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_[0], atol=1e-4)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))
    assert ours.score(X, y) == theirs.score(X, y)


@pytest.mark.parametrize("loss", ["quantile", "hinge"])
def test_losses_with_kinks_are_cross_validated(loss, rng):
    X, y = classification(rng) if loss == "hinge" else regression(rng)
    found = PenalizedRegressionCV(loss, alphas=3, eps=0.01, cv=FOLDS, tol=1e-9).fit(X, y)
    train, test = next(FOLDS.split(X))
    model = PenalizedRegression(loss, alpha=found.alphas_[2], tol=1e-9).fit(X[train], y[train])
    z, held = X[test] @ model.coef_ + model.intercept_, y[test]
    twice = 2 * np.maximum(1 - (2 * held - 1) * z, 0) if loss == "hinge" else np.abs(held - z)
    assert found.deviance_path_[2, 0] == pytest.approx(twice.mean(), rel=1e-4)


def test_concordance_counts_weighted_pairs_within_strata(rng):
    X, time, event = survival(rng, 60, 2)
    X, weights, strata = X.round(), rng.uniform(0, 2, 60), rng.choice(list("abc"), 60)
    y = np.column_stack([time, event])
    model = PenalizedRegression("cox", alpha=0.01).fit(X, y, weights, strata=strata)
    z = model.predict(X)
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weights * event, weights) * outlasts * (strata == strata[:, None])
    right = (np.sign(z[:, None] - z) + 1) / 2
    assert model.score(X, y, weights, strata=strata) == pytest.approx(
        np.average(right, None, pairs)
    )


@pytest.mark.parametrize("labels", [["no", "yes"], [-1, 1], [3, 7], [False, True]])
def test_the_logistic_loss_takes_any_two_labels(labels, rng):
    X, y = classification(rng)
    model = PenalizedRegression("logistic", SquaredL2(), alpha=0.1, tol=1e-12)
    named = pd.Series(labels).take(y)
    expected = LogisticRegression(C=10 / len(y), tol=1e-12).fit(X, y).predict_proba(X)[:, 1]
    np.testing.assert_allclose(model.fit(X, named).predict(X), expected, atol=1e-6)
    assert model.classes_.tolist() == labels
    assert model.score(X, named) == pytest.approx(r2_score(y, expected), abs=1e-6)


def test_a_search_over_a_multinomial_model_with_named_classes():
    X, y = load_iris(return_X_y=True)
    names = np.array(["c", "a", "b"])[y]
    search = GridSearchCV(PenalizedRegression("multinomial"), {"alpha": [10, 0.01]}, cv=FOLDS)
    model = search.fit(X, names).best_estimator_
    assert model.alpha == 0.01
    assert model.score(X, names) == np.mean(model.classes_[model.predict(X).argmax(1)] == names)


def test_proportions_equal_weighted_labels(rng):
    X = rng.standard_normal((50, 4))
    hits, model = rng.binomial(20, 1 / (1 + np.exp(-X[:, 0]))), PenalizedRegression("logistic")
    model.set_params(alpha=0.01).fit(np.r_[X, X], np.repeat([1, 0], 50), np.r_[hits, 20 - hits])
    right = model.coef_
    np.testing.assert_allclose(model.fit(X, hits / 20, np.full(50, 20)).coef_, right, atol=1e-5)
    assert not hasattr(model, "classes_")


def test_nested_parameters_build_new_terms():
    shared = MCP(2.0)
    model = PenalizedRegression("tweedie", shared).set_params(penalty__gamma=5.0, loss__power=1.2)
    found = clone(model).get_params()
    assert (found["penalty__gamma"], found["penalty__weight"], found["loss__power"]) == (5, 2, 1.2)
    assert shared.gamma == 3
    assert model.set_params(penalty=GroupL1(1.0, 2), penalty__weight=3.0).penalty.groups == 2
    with pytest.raises(ValueError, match=r"Invalid parameter 'gama' for penalty .*'weight'"):
        model.set_params(penalty__gama=2)


@pytest.mark.parametrize("groups", [None, 2, [[0, 1], [2, 3], [4], [5]]])
def test_penalty_weights_and_l1_ratio_act_as_in_the_elastic_net(groups, rng):
    X, y = regression(rng)
    weights = [0, 2, np.inf, 1] * (1 if groups else 2)
    options = {"alpha": 0.1, "l1_ratio": 0.6, "penalty_weights": weights, "tol": 1e-12}
    right = ElasticNet(groups=groups, **options).fit(X, y)
    if isinstance(groups, list):  # There the ridge term spares the features outside the groups.
        right.set_params(l1_ratio=1).fit(X, y)
        options["l1_ratio"] = 1
    model = PenalizedRegression(penalty=GroupL1(1.0, groups) if groups else "l1", **options)
    np.testing.assert_allclose(model.fit(X, y).coef_, right.coef_, atol=1e-6)


def test_penalty_weights_multiply_the_weight_of_mcp(rng):
    X, y = regression(rng)
    weights = rng.uniform(0, 2, 8)
    ours = PenalizedRegression(penalty=MCP(), alpha=0.3, l1_ratio=0.5, penalty_weights=weights)
    right = PenalizedRegression(penalty=MCP(weights) + SquaredL2(), alpha=0.15).fit(X, y)
    ours.fit(X, y)
    np.testing.assert_allclose(ours.coef_, right.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "deviance"),
    [
        ("poisson", mean_poisson_deviance),
        ("tweedie", partial(mean_tweedie_deviance, power=1.5)),
        (lambda X, y, **options: pk.losses.Poisson(X, y, **options), mean_poisson_deviance),
    ],
)
def test_held_out_deviances_are_those_of_fresh_fits(loss, deviance, rng):
    (X, y, offset), weights = counts(rng), rng.uniform(1, 2, 60)
    options = {"standardize": True, "tol": 1e-12}
    found = PenalizedRegressionCV(loss, alphas=4, cv=FOLDS, **options)
    found.fit(X, y, weights, offset=offset)
    model = PenalizedRegression(loss, alpha=found.alphas_[2], **options)
    for fold, (train, test) in enumerate(FOLDS.split(X)):
        model.fit(X[train], y[train], weights[train], offset=offset[train])
        means = model.predict(X[test], offset=offset[test])
        expected = deviance(y[test], means, sample_weight=weights[test])
        assert found.deviance_path_[2, fold] == pytest.approx(expected, rel=1e-5)
    model.fit(X, y, weights, offset=offset)
    np.testing.assert_allclose(found.coef_path_[:, 2], model.coef_, atol=1e-6)
    assert found.intercept_path_[2] == pytest.approx(model.intercept_, abs=1e-6)
    assert not found.coef_path_[:, 0].any()


def test_a_fold_of_a_cox_model_adds_to_the_training_deviance(rng):
    X, _, event = survival(rng, 45, 3)
    time = rng.exponential(np.exp(-X[:, 0]))
    y = np.column_stack([time, event])
    found = PenalizedRegressionCV("cox", alphas=[0.05], cv=FOLDS, tol=1e-12).fit(X, y)
    for fold, (train, test) in enumerate(FOLDS.split(X)):
        w = PenalizedRegression("cox", alpha=0.05, tol=1e-12).fit(X[train], y[train]).coef_
        added = pk.losses.Cox(X, time, event)(w) - pk.losses.Cox(X[train], *y[train].T)(w)
        assert found.deviance_path_[0, fold] == pytest.approx(2 * added / len(test), rel=1e-5)


class Squares(pk.Loss):
    """A user's loss, which knows neither its shape nor an intercept."""

    convex = True

    def __init__(self, X, y):
        self.X, self.y = X, y

    def __call__(self, x):
        return float(np.sum((self.X @ x - self.y) ** 2) / 2)

    def grad(self, x):
        return self.X.T @ (self.X @ x - self.y)


def test_a_users_loss_is_cross_validated(rng):
    X, y = regression(rng)
    options = {"alphas": 4, "cv": 3, "fit_intercept": False, "tol": 1e-10}
    ours, right = PenalizedRegressionCV(Squares, **options).fit(X, y), LassoCV(**options).fit(X, y)
    np.testing.assert_allclose(ours.alphas_, right.alphas_)
    np.testing.assert_allclose(ours.deviance_path_, right.mse_path_, rtol=1e-4)


@pytest.mark.parametrize("penalty", [MCP(), SquaredL2(), TV1D(), L1() + TV1D(), None])
def test_any_penalty_has_a_grid_that_follows_the_units_of_y(penalty, rng):
    X, y = regression(rng)
    model = PenalizedRegressionCV(penalty=penalty, alphas=5, cv=2, standardize=True)
    small, large = model.fit(X, y), clone(model).fit(X, 1000 * y)
    np.testing.assert_allclose(large.cv_error_, 1e6 * small.cv_error_, rtol=1e-2)
    assert penalty is None or small.cv_error_[0] > 1.5 * small.cv_error_.min()
    chosen = small.alphas_.tolist().index(small.alpha_)
    np.testing.assert_allclose(small.coef_, small.coef_path_[:, chosen], atol=1e-2)


@pytest.mark.parametrize("loss", ["gamma", "logistic"])
def test_dask_gives_what_memory_gives(loss, rng):
    X, y = classification(rng, p=3)
    y = np.array(["no", "yes"])[y] if loss == "logistic" else rng.gamma(2, 1 + y)
    model, blocks = PenalizedRegressionCV(loss, alphas=2, cv=2), da.from_array(X, (30, 3))
    here, there = model.fit(X, y), clone(model).fit(blocks, y)
    np.testing.assert_allclose(there.cv_error_, here.cv_error_, rtol=1e-3)
    assert there.score(blocks, y) == pytest.approx(here.score(X, y), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"loss": "poisson"}, [1, -1, 2], "^y must hold non-negative counts"),
        ({"loss": "gamma"}, [1, 0, 2], "^y must be positive"),
        ({"loss": "logistic"}, [0.5, 2.5, 1], "^y must hold the labels"),
        ({"loss": "logistic"}, ["a", "b", "c"], "two classes .* loss='multinomial' takes more"),
        ({"loss": "cox"}, [1, 2, 3], "y for a Cox model must have the two columns"),
        ({"loss": "cox"}, [[1, 1], [2, 2], [3, 1]], "of y: event must hold booleans"),
        ({"penalty": TV1D(), "penalty_weights": [1, 1, 1]}, [1, 2, 3], "penalty_weights needs an"),
    ],
)
def test_errors_use_the_callers_words(options, y, message):
    with pytest.raises(ValueError, match=message):
        PenalizedRegression(**options).fit(scipy.sparse.eye_array(3), y)
