"""Each estimator's answer, against scikit-learn, CVXPY or a closed form."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy
import sklearn.linear_model as sk
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

import proxkit as pk
from proxkit import estimators as est
from tests.estimators.problems import LINEAR_MODELS, classification, model_and_data, regression

TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def assert_same_model(ours, theirs, X, atol=1e-6):
    assert ours.coef_.shape == theirs.coef_.shape
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)
    assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=10 * atol)


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


def assert_certified(model, objective, best, w, c):
    """Check the model's objective, and that its gap is small on that objective's scale."""
    w.value, c.value = model.coef_.T.reshape(w.shape), np.reshape(model.intercept_, c.shape)
    assert objective.value == pytest.approx(best, rel=2e-6, abs=1e-7)
    assert 0 <= model.dual_gap_ <= 1.001e-6 * abs(objective.value)


@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
def test_matches_scikit_learn(name, options, targets, rng):
    X, y = regression(rng, targets=targets)
    for weights in (None, rng.uniform(0, 5, len(y))):
        ours, theirs = (getattr(m, name)(0.1, **options, **TIGHT) for m in (est, sk))
        assert_same_model(ours.fit(X, y, weights), theirs.fit(X, y, weights), X)
        assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_)
        assert ours.sparse_coef_.shape == theirs.sparse_coef_.shape


def test_multitask_matches_scikit_learn(rng):
    X, Y = regression(rng, targets=(3,))
    ours, theirs = (m.MultiTaskLasso(0.3, **TIGHT).fit(X, Y) for m in (est, sk))
    assert_same_model(ours, theirs, X)
    assert not ours.coef_.any(axis=0).all()
    assert ours.dual_gap_ <= ours.eps_


@pytest.mark.parametrize("class_weight", [None, "balanced", {"a": 3}])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_matches_scikit_learn(classes, class_weight, rng):
    X, y = classification(rng, classes)
    X, labels = X[y + np.arange(60) > 15], np.array(["b", "a", "c"])[y[y + np.arange(60) > 15]]
    ours = est.SparseLogisticRegression(0.05, 0.0, class_weight=class_weight, **TIGHT)
    total = len(X) + 2 * np.sum(labels == "a") * isinstance(class_weight, dict)
    theirs = sk.LogisticRegression(
        C=1 / (0.05 * total), class_weight=class_weight, solver="newton-cg", tol=1e-10
    )
    ours.fit(X, labels), theirs.fit(X, labels)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert list(ours.predict(X)) == list(theirs.predict(X))


GROUPS = [[0, 5], [1, 2, 3], [4], [6, 7]]


def elastic_penalty(w, groups, factors, l1_ratio):
    blocks = [cp.vec(w[group], order="C") for group in groups]
    return sum(
        factor * (l1_ratio * cp.norm(block) + (1 - l1_ratio) / 2 * cp.sum_squares(block))
        for factor, block in zip(factors, blocks, strict=True)
    )


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l1_ratio", [1, 0.6])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_weighted_and_grouped_penalties_match_cvxpy(classes, grouped, l1_ratio, positive, rng):
    X, y = classification(rng, classes) if classes else regression(rng)
    groups = GROUPS if grouped else [[j] for j in range(8)]
    factors, weights = rng.uniform(0.5, 2, len(groups)), rng.uniform(0, 3, len(y))
    model = (est.SparseLogisticRegression if classes else est.ElasticNet)(
        0.04, l1_ratio=l1_ratio, groups=GROUPS if grouped else None, positive=positive
    )
    model.set_params(penalty_weights=factors).fit(X, y, weights)
    shape = (3,) if classes == 3 else ()
    w, c = cp.Variable((8, *shape)), cp.Variable((1, *shape))
    z = X @ w + np.ones((len(y), 1)) @ c
    if classes == 3:
        losses = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)
    else:
        losses = cp.logistic(z) - cp.multiply(y, z) if classes else (z - y) ** 2 / 2
    parts = [w[:, k] for k in range(3)] if classes == 3 and not grouped else [w]
    penalty = sum(elastic_penalty(part, groups, factors, l1_ratio) for part in parts)
    objective = weights @ losses / weights.sum() + 0.04 * penalty
    assert_certified(model, objective, minimum(objective, [w >= 0] * positive), w, c)


@pytest.mark.parametrize(
    ("groups", "lists"),
    [
        (4, [[0, 1, 2, 3], [4, 5, 6, 7]]),
        (list("abbbcadd"), GROUPS),
        (GROUPS[1:], GROUPS[1:]),
        (None, [[j] for j in range(8)]),
    ],
)
def test_group_lasso_matches_cvxpy(groups, lists, rng):
    X, y = regression(rng)
    w, c = cp.Variable(8), cp.Variable()
    objective = cp.sum_squares(X @ w + c - y) / 80 + 0.5 * sum(cp.norm(w[g]) for g in lists)
    assert_certified(est.GroupLasso(groups, 0.5).fit(X, y), objective, minimum(objective), w, c)


def test_multitask_with_weights_and_positivity_matches_cvxpy(rng):
    X, Y = regression(rng, targets=(2,))
    factors, w, c = rng.uniform(0.5, 2, 8), cp.Variable((8, 2)), cp.Variable((1, 2))
    residual = X @ w + np.ones((40, 1)) @ c - Y
    objective = cp.sum_squares(residual) / 80 + 0.2 * factors @ cp.norm(w, axis=1)
    model = est.MultiTaskLasso(0.2, penalty_weights=factors, positive=True).fit(X, Y)
    assert_certified(model, objective, minimum(objective, [w >= 0]), w, c)


def test_dual_gap_bounds_the_error_of_an_unfinished_fit(rng):
    X, y = regression(rng)
    with pytest.warns(pk.ConvergenceWarning):
        model = est.Lasso(0.5, max_iter=0).fit(X, y)
    # At zero the dual point is the centred y, scaled by alpha over its largest value.
    top = np.abs(X.T @ (y - y.mean())).max() / len(y)
    assert model.dual_gap_ == pytest.approx(y.var() / 2 * (1 - 0.5 / top) ** 2)


@pytest.mark.parametrize(
    ("loss", "formula", "mean"),
    [
        ("huber", lambda z, y: cp.huber(z - y, 1) / 2, lambda z: z),
        (functools.partial(pk.losses.Huber, delta=2), lambda z, y: cp.huber(z - y, 2) / 2, None),
        (pk.losses.Poisson, lambda z, y: cp.exp(z) - cp.multiply(y, z), np.exp),
        ("logistic", lambda z, y: cp.logistic(z) - cp.multiply(y, z), scipy.special.expit),
    ],
)
def test_any_loss_with_any_penalty(loss, formula, mean, rng):
    X, y = classification(rng, 2 if loss == "logistic" else 9)
    w, c = cp.Variable(8), cp.Variable()
    penalty = 0.2 * cp.norm1(w) + cp.norm(w[:4]) + cp.norm(w[4:])
    objective = cp.sum(formula(X @ w + c, y)) / 60 + 0.1 * penalty
    model = est.PenalizedRegression(loss, pk.penalties.SparseGroup(0.2, 1, 4), alpha=0.1).fit(X, y)
    assert_certified(model, objective, minimum(objective), w, c)
    z = X @ model.coef_ + model.intercept_
    assert_allclose(model.predict(X), mean(z) if mean else z)


def test_a_constraint_and_a_users_loss(rng):
    X, y = regression(rng)

    def squares(A, b):
        return pk.losses.Smooth(lambda w: np.sum((A @ w - b) ** 2), lambda w: 2 * (A @ w - b) @ A)

    model = est.PenalizedRegression(squares, pk.sets.NonNegative(), fit_intercept=False, tol=1e-10)
    assert_allclose(model.fit(X, y).coef_, scipy.optimize.nnls(X, y)[0], atol=1e-7)
    assert np.isnan(model.dual_gap_)


def test_mcp_is_on_the_scale_of_the_mean_loss():
    # On orthogonal columns of variance one, MCP is firm thresholding of the least-squares fit.
    X = scipy.linalg.hadamard(8)[:, 1:4].astype(float)
    model = est.PenalizedRegression(penalty=pk.penalties.MCP(gamma=3), alpha=0.5, tol=1e-10)
    assert_allclose(model.fit(X, X @ [0.4, 1, 2]).coef_, [0, 0.75, 2], atol=1e-8)


def test_hard_thresholding_finds_a_planted_support(rng):
    X, y = regression(rng, 60, 30)
    model = est.HardThresholding(tol=1e-10).fit(X, y)
    assert list(np.flatnonzero(model.coef_)) == [0, 1, 2]
    assert_allclose(model.coef_[:3], sk.LinearRegression().fit(X[:, :3], y).coef_, atol=1e-7)
    model = est.HardThresholding(2, positive=True).fit(X, y)
    assert list(np.flatnonzero(model.coef_)) == [0, 2]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("name", [name for name in LINEAR_MODELS if not name.endswith("CV")])
def test_standardize_equals_scaling_first(name, fit_intercept, sparse, rng):
    model, X, y = model_and_data(name, rng, fit_intercept=fit_intercept)
    X, weights = X * np.logspace(-3, 3, 8), rng.uniform(0, 2, len(y))
    scaler = StandardScaler(with_mean=fit_intercept).fit(X, sample_weight=weights)
    model.fit(scaler.transform(X), y, weights)
    expected, coef = scaler.transform(X) @ model.coef_.T + model.intercept_, model.coef_
    model.set_params(standardize=True).fit(scipy.sparse.csr_array(X) if sparse else X, y, weights)
    assert_allclose(model.coef_ * scaler.scale_, coef, atol=1e-5)
    assert_allclose(X @ model.coef_.T + model.intercept_, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "GroupLasso", "MultiTaskLasso"])
def test_debias_is_least_squares_on_the_support(name, rng):
    model, X, y = model_and_data(name, rng, alpha=0.8, standardize=True)
    support = np.atleast_2d(model.fit(X, y).coef_).any(axis=0)
    assert 0 < support.sum() < 8
    expected = sk.LinearRegression().fit(X[:, support], y).predict(X[:, support])
    assert_allclose(model.set_params(debias=True).fit(X, y).predict(X), expected, atol=1e-7)


def test_debias_keeps_positivity():
    # Least squares on both columns is (3, −1), but the ridge part selects both.
    X = np.array([[1.0, 1], [0, 0.2], [0, 0]])
    y, options = X @ [3, -1], {"l1_ratio": 0.01, "positive": True, "fit_intercept": False}
    assert est.ElasticNet(**options).fit(X, y).coef_.all()
    model = est.ElasticNet(debias=True, tol=1e-12, **options).fit(X, y)
    assert_allclose(model.coef_, [2, 0], atol=1e-6)


def test_debiased_logistic_is_the_maximum_likelihood_on_the_support(rng):
    X, y = classification(rng)
    model = est.SparseLogisticRegression(0.1, debias=True).fit(X, y)
    support = model.coef_[0] != 0
    theirs = sk.LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10).fit(X[:, support], y)
    assert 0 < support.sum() < 8
    assert_allclose(model.coef_[:, support], theirs.coef_, atol=1e-6)
