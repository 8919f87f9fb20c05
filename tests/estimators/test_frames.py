"""Categorical and text columns, and separated classes."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy
from sklearn.datasets import load_iris

import proxkit as pk
from proxkit import estimators as E
from tests.estimators.problems import LINEAR_MODELS, classification, model_and_data

NAMES = ["age", "town_a", "town_b", "town_c", "size_3", "size_1", "code"]
GROUPS, SIZES = [0, 1, 1, 1, 2, 2, 3], np.array([1, 3, 2, 1])


def table(rng, n=60):
    frame = pd.DataFrame({"age": rng.normal(40, 3, n), "town": rng.choice(list("cab"), n)})
    frame["size"] = pd.Categorical(rng.choice([1, 3], n), categories=[3, 2, 1])
    frame["code"] = rng.integers(0, 5, n).astype(str)
    dummies = pd.get_dummies(frame, columns=["town", "size"])[NAMES].to_numpy(float)
    return frame, dummies, dummies @ [0.2, 2, 0, -2, 0, 0, 0.5] + rng.standard_normal(n)


@pytest.mark.parametrize("kind", [E.Lasso, E.PenalizedRegression])
@pytest.mark.parametrize("weights", [None, [0, 1, 2, np.inf]])
def test_a_category_is_one_group_with_its_names(kind, weights, rng):
    frame, dummies, y = table(rng)
    before, options = frame.copy(), {"alpha": 0.2, "standardize": True, "tol": 1e-12}
    model = pickle.loads(pickle.dumps(kind(penalty_weights=weights, **options).fit(frame, y)))
    right = E.GroupLasso(GROUPS, penalty_weights=np.sqrt(SIZES) * (weights or 1), **options)
    np.testing.assert_allclose(model.coef_, right.fit(dummies, y).coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict(frame[:2]), right.predict(dummies[:2]), atol=1e-5)
    assert model.coef_names_.tolist() == NAMES
    assert model.feature_names_in_.tolist() == list(frame)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_every_linear_model_encodes(name, rng):
    model, X, y = model_and_data(name, rng, tol=1e-6, standardize=True)
    frame = pd.DataFrame(X).add_prefix("x").assign(x0=np.where(X[:, 0] > 0.5, "high", "low"))
    assert model.fit(frame, y).coef_.shape[-1] == 9
    assert model.score(frame, y) > 0.3


def test_a_category_enters_for_all_the_classes_at_once(rng):
    frame, dummies, y = table(rng)
    kinds = pd.qcut(y, 3, labels=False)
    model = E.SparseLogisticRegression(0.02, tol=1e-10).fit(frame, kinds)
    W = cp.Variable((8, 3))
    z = np.column_stack([dummies, np.ones(len(y))]) @ W
    loss = cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(np.eye(3)[kinds], z))
    penalty = (
        cp.sum(cp.abs(W[[0, 6]])) + 3 * cp.norm(W[1:4], "fro") + 6**0.5 * cp.norm(W[4:6], "fro")
    )
    cp.Problem(cp.Minimize(loss / len(y) + 0.02 * penalty)).solve("CLARABEL")
    np.testing.assert_allclose(model.coef_[:, 1:6], W.value[1:6].T, atol=1e-3)
    np.testing.assert_allclose(
        model.predict_proba(frame), scipy.special.softmax(z.value, 1), atol=1e-3
    )


def test_bounds_hold_for_each_level(rng):
    frame, _, y = table(rng)
    model = E.Lasso(0.01, upper_bounds=[9, 0.5, 9, 9]).fit(frame, y)
    assert model.coef_[1:4].max() == pytest.approx(0.5)


def test_a_fit_that_fails_leaves_the_earlier_one(rng):
    frame, dummies, y = table(rng)
    model = E.SparseLogisticRegression().fit(frame, y > y.mean())
    expected = model.predict(frame)
    with pytest.raises(ValueError, match="only one class"):
        model.fit(dummies, np.ones(len(y)))
    np.testing.assert_array_equal(model.predict(frame), expected)


def test_new_rows_are_checked(rng):
    frame, _, y = table(rng)
    model = E.Lasso(0.1).fit(frame, y)
    with pytest.warns(UserWarning, match="column 'town' of X has levels .*: 'z'"):
        unseen = model.predict(frame.assign(town="z"))
    np.testing.assert_allclose(unseen, model.predict(frame.assign(town="a")) - model.coef_[1])
    with pytest.raises(ValueError, match="column 'town' of X has a missing value in row 0"):
        model.predict(frame.assign(town=None))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="must be a pandas DataFrame"):
        model.predict(np.zeros((1, 4)))


@pytest.mark.parametrize("storage", [pd.DataFrame, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [
        E.SparseLogisticRegression(0),
        E.SparseLogisticRegression(penalty_weights=[1] * 8 + [0], standardize=True),
        E.SparseLogisticRegression(0.001, debias=True),
        E.SparseLogisticRegressionCV(alphas=2, cv=2, penalty_weights=[1] * 8 + [0]),
        E.PenalizedRegression("logistic", pk.penalties.MCP(), alpha=0.001),
    ],
)
def test_a_rare_feature_of_one_class_is_reported_once(model, storage, rng):
    X, y = classification(rng, n=100)
    rare = (y == 1) & (np.arange(100) % 8 == 0)
    with pytest.warns(pk.ConvergenceWarning, match=r"separated.*\(8\).*Penalise") as caught:
        model.fit(storage(np.column_stack([X, rare])), y)
    assert len(caught) == 1
    rare[np.argmin(y)] = True  # Now it has both classes.
    model.fit(storage(np.column_stack([X, rare])), y)


@pytest.mark.parametrize(
    "model",
    [
        E.PenalizedRegression("logistic", None),
        E.SparseLogisticRegressionCV(alphas=3, cv=2, penalty_weights=[0, 1, 1]),
    ],
)
def test_wholly_separated_classes_end_soon(model, rng):
    X = pd.DataFrame(rng.standard_normal((40, 3)), columns=["leak", "b", "c"])
    with pytest.warns(pk.ConvergenceWarning, match=r"separated.*\('leak'"):
        model.fit(X, X["leak"] > 0)
    assert model.n_iter_ < 200
    assert model.score(X, X["leak"] > 0) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(12))
def test_separation_is_reported_if_and_only_if_there_is_any(seed):
    rng, classes = np.random.default_rng(seed), 2 + seed % 2
    X = np.column_stack([2000 + rng.standard_normal((30, 2)), rng.random((30, 2)) < 0.2])
    y = rng.permutation(30) % classes
    W = cp.Variable((5, classes))
    z = np.column_stack([X - X.mean(axis=0), np.ones(30)]) @ W
    margins = cp.sum(cp.multiply(np.eye(classes)[y], z), axis=1, keepdims=True) - z
    lift = cp.Problem(cp.Maximize(cp.sum(margins)), [margins >= 0, cp.abs(W) <= 1]).solve(
        "CLARABEL"
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        E.SparseLogisticRegression(0).fit(X, y)
    assert ["separated" in str(warning.message) for warning in caught] == [True] * int(lift > 1e-4)


def test_one_class_of_three_may_be_the_separated_one():
    X, y = load_iris(return_X_y=True, as_frame=True)
    with pytest.warns(pk.ConvergenceWarning, match="separated.*'petal"):
        E.SparseLogisticRegression(0).fit(X, y)
    E.SparseLogisticRegression(0).fit(X[50:], y[50:])
    E.SparseLogisticRegression(1e-3).fit(X, y)
