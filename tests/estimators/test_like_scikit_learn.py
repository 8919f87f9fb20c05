"""The classes, functions and keywords that follow scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
import scipy
from sklearn import covariance, decomposition, linear_model
from sklearn.utils.estimator_checks import check_estimator

from proxkit import estimators as E
from tests.estimators.problems import regression

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("MultiTaskElasticNet", {"alpha": 0.2, "l1_ratio": 0.3}),
        ("MultiTaskLassoCV", {"alphas": 5, "cv": 3}),
        ("MultiTaskElasticNetCV", {"alphas": 5, "cv": 3, "l1_ratio": [0.3, 0.9]}),
    ],
)
def test_multi_task_models_have_the_same_attributes(name, options, rng):
    X, Y = regression(rng, targets=(3,))
    ours, theirs = (getattr(m, name)(**options, **TIGHT).fit(X, Y) for m in (E, linear_model))
    for attribute in {"coef_", "intercept_", "alpha_", "alphas_", "mse_path_"} & set(vars(theirs)):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-5)


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("targets", [(), (2,)])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
def test_paths(name, targets, storage, rng):
    X, y = regression(rng, targets=targets)
    alphas, coefs, gaps, nits = getattr(E, name)(
        storage(X), y, n_alphas=6, return_n_iter=True, **TIGHT
    )
    top = np.linalg.norm((X.T @ y).reshape(8, -1), axis=1).max() / 40
    np.testing.assert_allclose(alphas, np.geomspace(1, 1e-3, 6) * top * (1 + (name == "enet_path")))
    expected = getattr(linear_model, name)(X, y, alphas=alphas, **TIGHT)[1]
    np.testing.assert_allclose(coefs, expected, atol=1e-5)
    assert gaps.shape == (len(nits),)
    assert gaps.max() < 1e-10


def correlated(rng):
    return rng.standard_normal((60, 5)) @ (np.eye(5) + 0.5 * np.eye(5, k=1)) + 1


@pytest.mark.parametrize("options", [{}, {"assume_centered": True}, {"covariance": "precomputed"}])
def test_graphical_lasso(options, rng):
    X = np.cov(correlated(rng).T) if "covariance" in options else correlated(rng)
    ours = E.GraphicalLasso(0.1, tol=1e-12, **options).fit(X)
    theirs = covariance.GraphicalLasso(0.1, tol=1e-10, enet_tol=1e-12, **options).fit(X)
    for attribute in ("precision_", "covariance_", "location_"):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-5)
    assert ours.costs_[-1][0] == pytest.approx(theirs.costs_[-1][0])
    assert ours.score(X) == pytest.approx(theirs.score(X), rel=1e-5)


@pytest.mark.parametrize("alphas", [4, [0.3, 0.1, 0.01]])
def test_graphical_lasso_cv(alphas, rng):
    X, options = correlated(rng), {"alphas": alphas, "n_refinements": 2, "cv": 3}
    ours = E.GraphicalLassoCV(tol=1e-12, **options).fit(X)
    theirs = covariance.GraphicalLassoCV(tol=1e-9, enet_tol=1e-12, max_iter=999, **options).fit(X)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    for key, values in theirs.cv_results_.items():
        np.testing.assert_allclose(ours.cv_results_[key][:-1], values[:-1], atol=1e-4)
    np.testing.assert_allclose(ours.precision_, theirs.precision_, atol=1e-5)


@pytest.mark.parametrize("model", [E.GraphicalLasso(), E.GraphicalLassoCV(alphas=[0.1], cv=2)])
def test_graphical_models_pass_the_checks(model):
    results = check_estimator(model, on_skip=None, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


def test_a_precision_that_would_be_infinite_is_refused(rng):
    frame = pd.DataFrame(correlated(rng), columns=list("abcde"))
    with pytest.raises(ValueError, match="column 'c' of X has no variance"):
        E.GraphicalLasso().fit(frame.assign(c=0.1))
    with pytest.raises(ValueError, match="alpha is 0 and the covariance of X is singular"):
        E.GraphicalLasso(0).fit(frame[:4])


@pytest.mark.parametrize("split_sign", [False, True])
@pytest.mark.parametrize("algorithm", ["omp", "lars", "threshold", "lasso_lars", "lasso_cd"])
def test_codes_by_each_algorithm(algorithm, split_sign, rng):
    atoms, X = rng.standard_normal((8, 12)), rng.standard_normal((10, 12))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    options = {"transform_algorithm": algorithm, "split_sign": split_sign}
    options |= {"transform_alpha": 0.3, "transform_n_nonzero_coefs": 3}
    ours, theirs = (module.SparseCoder(atoms, **options).fit(X) for module in (E, decomposition))
    codes = ours.transform(scipy.sparse.csr_array(X))
    np.testing.assert_allclose(codes, theirs.transform(X), atol=1e-5)
    np.testing.assert_allclose(ours.inverse_transform(codes), theirs.inverse_transform(codes))
    assert len(ours.get_feature_names_out()) == codes.shape[1]


def test_a_number_of_atoms_alone_selects_matching_pursuit(rng):
    X = rng.standard_normal((20, 6))
    codes = E.DictionaryLearning(4, transform_n_nonzero_coefs=2, random_state=0).fit_transform(X)
    assert (np.count_nonzero(codes, axis=1) == 2).all()


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("NMF", {"solver": "mu", "shuffle": True, "beta_loss": 2, "verbose": 0}),
        ("SparsePCA", {"method": "cd", "n_jobs": 2}),
        ("DictionaryLearning", {"fit_algorithm": "cd", "n_jobs": 2, "transform_max_iter": 5}),
    ],
)
def test_keywords_that_only_choose_an_algorithm_change_nothing(name, keywords, rng):
    X, kind = rng.random((12, 5)), getattr(E, name)
    codes = kind(2, random_state=0, **keywords).fit_transform(X)
    np.testing.assert_array_equal(codes, kind(2, random_state=0).fit_transform(X))


def test_unchecked_input_is_still_checked_and_other_divergences_are_refused():
    with pytest.raises(ValueError, match="X must be finite"):
        E.Lasso().fit([[np.nan], [1]], [1, 2], check_input=False)
    with pytest.raises(ValueError, match=r"beta_loss must be .* but is 'kullback-leibler'"):
        E.NMF(beta_loss="kullback-leibler").fit(np.ones((2, 2)))
