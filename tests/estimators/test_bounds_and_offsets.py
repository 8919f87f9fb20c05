import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.datasets import load_diabetes

import proxkit as pk
from proxkit.estimators import (
    GroupLasso,
    Lasso,
    LassoCV,
    PenalizedRegression,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from proxkit.penalties import L1, MCP, SCAD, SquaredL2
from proxkit.sets import Box

X, Y = (part[:120] for part in load_diabetes(return_X_y=True, scaled=False))
LOWER, UPPER = np.r_[0.2, -5, -np.inf, np.full(7, -0.5)], np.r_[np.full(8, 3.0), np.inf, 0]


def bounded_lasso(alpha, scale):
    w, c = cp.Variable(10), cp.Variable()
    objective = cp.sum_squares(X @ w + c - Y) / 240 + alpha * cp.norm1(cp.multiply(scale, w))
    limits = [w >= np.maximum(LOWER, -1e3), w <= np.minimum(UPPER, 1e3)]
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    return w.value


@pytest.mark.parametrize("standardize", [False, True])
def test_bounds_hold_in_the_units_of_X(standardize):
    expected = bounded_lasso(0.5, X.std(axis=0) if standardize else 1)
    options = {"alpha": 0.5, "standardize": standardize, "tol": 1e-10}
    for model in (
        Lasso(lower_bounds=LOWER, upper_bounds=UPPER, **options),
        PenalizedRegression(penalty=L1() + Box(LOWER, UPPER), **options),
        PenalizedRegression(penalty=L1() + Box(upper=UPPER), lower_bounds=LOWER, **options),
    ):
        coef = model.fit(X, Y).coef_
        assert ((coef >= LOWER) & (coef <= UPPER)).all()
        np.testing.assert_allclose(coef, expected, atol=2e-3)


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.5, debias=True),
        LassoCV(alphas=5, cv=2),
        GroupLasso(2, 0.5),
        PenalizedRegression(penalty=2 * MCP() + SquaredL2(0.1)),
    ],
    ids=repr,
)
def test_every_kind_of_fit_meets_its_bounds(model):
    coef = model.set_params(standardize=True, lower_bounds=-1, upper_bounds=2).fit(X, Y).coef_
    assert (coef.min(), coef.max()) == pytest.approx((-1, 2), abs=1e-4)
    assert -1 <= coef.min() <= coef.max() <= 2


@pytest.mark.parametrize("kind", [MCP, SCAD])
@pytest.mark.parametrize("step", [0.5, 9.0])
@pytest.mark.parametrize("ends", [(-0.7, 2.5), (0.5, 4), (-np.inf, -0.2)])
def test_the_prox_of_a_concave_penalty_in_a_box_is_the_global_minimum(kind, step, ends):
    v, grid = np.linspace(-9, 9, 73), np.clip(np.linspace(-10, 10, 401), *ends)
    x = (kind() + Box(*ends)).prox(v, step)
    on_grid, at_x = (step * np.array([kind()([t]) for t in points]) for points in (grid, x))
    least = ((grid - v[:, None]) ** 2 / 2 + on_grid).min(axis=1)
    assert Box(*ends).contains(x)
    assert ((x - v) ** 2 / 2 + at_x <= least + 1e-12).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower_bounds": [0, 1]}, "lower_bounds needs one number, or one for each of the 10"),
        ({"lower_bounds": 2, "upper_bounds": 1}, "lower_bounds is above upper_bounds: 2 > 1"),
        ({"upper_bounds": np.nan}, "upper_bounds contains NaN"),
        ({"upper_bounds": -1, "positive": True}, "positive=True, but upper_bounds contains -1"),
    ],
)
def test_bad_bounds_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Lasso(**options).fit(X, Y)


@pytest.mark.parametrize("stored", [np.asarray, lambda X: da.from_array(X, (50, 10))])
def test_an_offset_shifts_the_targets_of_least_squares(rng, stored):
    offset = 30 * rng.standard_normal(120)
    model = LassoCV(alphas=4, cv=2).fit(stored(X), Y, offset=offset)
    plain = LassoCV(alphas=4, cv=2).fit(X, Y - offset)
    np.testing.assert_allclose(model.mse_path_, plain.mse_path_, rtol=1e-5)
    predicted = np.asarray(model.predict(stored(X), offset=offset))
    np.testing.assert_allclose(predicted, plain.predict(X) + offset, rtol=1e-5)
    both = Lasso().fit(stored(X), np.c_[Y, Y], offset=np.c_[offset, 0 * offset])
    np.testing.assert_allclose(both.coef_[1], Lasso().fit(X, Y).coef_, atol=1e-4)


def test_a_poisson_model_of_exposure_alone_is_the_overall_rate(rng):
    exposure = rng.uniform(1, 9, 120)
    model = PenalizedRegression("poisson", alpha=1e9).fit(X, Y, offset=np.log(exposure))
    expected = exposure * Y.sum() / exposure.sum()
    np.testing.assert_allclose(model.predict(X, offset=np.log(exposure)), expected)


def test_classifiers_add_the_offset_to_their_scores(rng):
    offset, labels = rng.standard_normal((120, 3)), np.digitize(Y, [100, 170])
    model = SparseLogisticRegression(1e9).fit(X, labels, offset=offset)
    expected = softmax(offset + model.intercept_, axis=1)
    np.testing.assert_allclose(model.predict_proba(X, offset=offset), expected)
    np.testing.assert_allclose(expected.sum(axis=0), np.bincount(labels))
    model.fit(X, labels > 0, offset=offset[:, 0])
    assert expit(model.decision_function(X, offset=offset[:, 0])).sum() == pytest.approx(
        (labels > 0).sum()
    )
    with pytest.raises(ValueError, match=r"must have shape \(120, 3\)"):
        model.fit(X, labels, offset=offset[:, 0])


def test_a_fold_that_lacks_a_class_drops_its_column_of_the_offset(rng):
    offset, labels = rng.standard_normal((120, 3)), np.r_[np.arange(110) % 2, np.full(10, 2)]
    folds = [(np.arange(60), np.arange(60, 120))]
    model = SparseLogisticRegressionCV(alphas=[1e9], cv=folds).fit(X, labels, offset=offset)
    odds = offset[:, 1] - offset[:, 0]
    trained = pk.losses.Logistic(X[:60], labels[:60], offset=odds[:60], intercept=True)
    z = odds[60:110] + trained.intercept(np.zeros(10))
    expected = np.logaddexp(0, np.where(labels[60:110], -z, z)).mean()
    assert model.cv_error_[0] == pytest.approx(expected)
