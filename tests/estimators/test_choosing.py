"""What every CV estimator offers: scoring, paths, routed metadata and pictures."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, cross_validate

import proxkit as pk
from proxkit import estimators as E
from tests.estimators.problems import LINEAR_MODELS, classification, model_and_data, regression

FOLDS = KFold(3, shuffle=True, random_state=0)
CV_MODELS = [name for name in LINEAR_MODELS if name.endswith("CV")]


@pytest.mark.parametrize(
    ("scoring", "classes"),
    [("neg_mean_absolute_error", 0), ("roc_auc", 2), ("accuracy", 3), ("neg_log_loss", 3)],
)
def test_scores_are_those_of_fresh_fits(scoring, classes, rng):
    X, y = classification(rng, classes) if classes else regression(rng)
    y = np.array(["a", "b", "c"])[y] if classes else y
    single = (E.SparseLogisticRegression if classes else E.Lasso)(tol=1e-12)
    expected = [
        cross_val_score(single.set_params(alpha=alpha), X, y, cv=FOLDS, scoring=scoring)
        for alpha in (0.1, 0.01)
    ]
    own = E.SparseLogisticRegressionCV() if classes else E.LassoCV()
    loss = {0: "squared_error", 2: "logistic", 3: "multinomial"}[classes]
    for model in (own, E.PenalizedRegressionCV(loss)):
        model.set_params(alphas=[0.1, 0.01], cv=FOLDS, scoring=scoring, tol=1e-12).fit(X, y)
        np.testing.assert_allclose(-model.error_path_, expected, rtol=1e-4)
        assert model.alpha_ == model.alphas_[np.mean(expected, axis=1).argmax()]


def test_a_scorer_sees_the_held_out_weights_and_offsets(rng):
    (X, y), (weights, offset) = regression(rng), rng.uniform(1, 5, (2, 40))

    def scorer(model, X, y, sample_weight):
        return -mean_absolute_error(y, model.predict(X), sample_weight=sample_weight)

    model = E.LassoCV(alphas=3, cv=3, scoring=scorer)
    shifted = clone(model).set_params(scoring="neg_mean_absolute_error").fit(X, y - offset, weights)
    model.fit(X, y, weights, offset=offset)
    np.testing.assert_allclose(model.cv_error_, shifted.cv_error_, rtol=1e-6)
    np.testing.assert_allclose(model.mse_path_, shifted.mse_path_, rtol=1e-6)


def test_of_two_classes_concordance_is_the_auc_and_deviance_twice_the_log_loss(rng):
    X, y = classification(rng)
    concordance, auc, deviance = (
        E.SparseLogisticRegressionCV(alphas=3, cv=3, scoring=scoring).fit(X, y)
        for scoring in ("concordance", "roc_auc", "deviance")
    )
    np.testing.assert_allclose(concordance.error_path_, auc.error_path_)
    np.testing.assert_allclose(deviance.error_path_, 2 * auc.log_loss_path_)


@pytest.mark.parametrize("name", CV_MODELS)
def test_the_path_holds_the_final_model(name, rng):
    model, X, y = model_and_data(name, rng, standardize=True)
    chosen = model.fit(X, y).alphas_.tolist().index(model.alpha_)
    assert model.coef_path_.shape == (*model.coef_.shape, 5)
    assert model.intercept_path_.shape == (*np.shape(model.intercept_), 5)
    np.testing.assert_allclose(model.coef_path_[..., chosen], model.coef_, atol=1e-5)
    np.testing.assert_allclose(model.intercept_path_[..., chosen], model.intercept_, atol=1e-5)


@pytest.mark.parametrize(("eps", "is_last"), [(0.5, True), (1e-4, False)])
def test_an_alpha_at_the_end_of_its_grid_is_shown(eps, is_last, rng):
    X, y = regression(rng, p=20)
    frame = pd.DataFrame(X).add_prefix("gene ")
    model = E.ElasticNetCV(l1_ratio=[0.5, 1], alphas=8, eps=eps, cv=3).fit(frame, y)
    assert model.alpha_is_last_ is is_last
    for draw in (pk.plot.cv_curve, pk.plot.path):
        labels = draw(model, Figure().subplots()).get_legend_handles_labels()[1]
        assert any("last of the grid" in label for label in labels) is is_last
    assert labels[0] == f"gene {np.abs((y - y.mean()) @ X).argmax()}"


@pytest.mark.parametrize("name", [*CV_MODELS, "GraphicalLassoCV"])
@pytest.mark.parametrize("alias", [True, "site"])
def test_metadata_is_routed_to_the_splitter(name, alias, rng):
    model, X, y = model_and_data(name, rng, alphas=[0.1], tol=1e-6)
    groups = np.arange(len(y)) % 6
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_params(cv=GroupKFold(2).set_split_request(groups=alias))
        params = {"groups" if alias is True else alias: groups}
        found = cross_validate(model, X, y, cv=2, params=params, return_estimator=True)
        routed = clone(model).fit(X, y, **params)
    assert len(found["estimator"]) == 2
    np.testing.assert_array_equal(routed.cv_error_, model.fit(X, y, groups=groups).cv_error_)


def test_a_fold_of_unseen_classes_is_blamed():
    with pytest.raises(ValueError, match=r"only rows of the classes \[0\].*stratified"):
        E.SparseLogisticRegressionCV(cv=KFold(3), alphas=3).fit(*load_iris(return_X_y=True))


def test_what_cannot_be_scored_or_routed_is_refused(rng):
    X, y = regression(rng)
    with pytest.raises(ValueError, match=r"scoring must be .* but is 'mae'"):
        E.LassoCV(scoring="mae").fit(X, y)
    with pytest.raises(ValueError, match="scoring on Dask must be"):
        E.LassoCV(scoring="r2").fit(da.from_array(X), y)
    with pytest.raises(ValueError, match="concordance is undefined on some fold"):
        E.LassoCV(scoring="concordance", cv=40, alphas=1).fit(X, y)
    with pytest.raises(TypeError, match=r"unexpected arguments \['site'\]"):
        E.LassoCV().fit(X, y, site=y)
