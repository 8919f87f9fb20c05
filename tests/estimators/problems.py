"""Small data sets that the estimator tests share."""

import numpy as np

from proxkit import estimators

REGRESSORS = [
    "Lasso",
    "ElasticNet",
    "GroupLasso",
    "MultiTaskLasso",
    "HardThresholding",
    "PenalizedRegression",
    "LassoCV",
    "ElasticNetCV",
    "GroupLassoCV",
    "MultiTaskElasticNet",
    "MultiTaskLassoCV",
    "MultiTaskElasticNetCV",
    "PenalizedRegressionCV",
]
LINEAR_MODELS = [*REGRESSORS, "SparseLogisticRegression", "SparseLogisticRegressionCV"]


def regression(rng, n=40, p=8, targets=()):
    """Return columns of unequal scale with zeros and non-zero means, and a sparse linear y."""
    X = (rng.standard_normal((n, p)) + 0.5) * (rng.random((n, p)) < 0.8) * rng.uniform(0.5, 2, p)
    coef = np.zeros((p, *targets))
    coef[:3] = (rng.uniform(1, 2, (*targets, 3)) * [1, -1, 1]).T
    return X, X @ coef + 3 + rng.standard_normal((n, *targets))


def classification(rng, classes=2, n=60, p=8):
    X, y = regression(rng, n, p)
    return X, np.argsort(np.argsort(y + y.std() * rng.standard_normal(n))) * classes // n


def model_and_data(name, rng, **params):
    """Return a quick, tightly converged estimator of any kind, with data that suits it."""
    model = getattr(estimators, name)()
    wanted = {"alpha": 0.05, "alphas": 5, "eps": 0.03, "cv": 3, "n_nonzero": 3, "tol": 1e-12}
    if name.startswith("Group"):
        wanted["groups"] = 2
    model.set_params(**{key: wanted[key] for key in wanted.keys() & model.get_params()})
    model.set_params(**params)
    if "Logistic" in name:
        return model, *classification(rng)
    return model, *regression(rng, targets=(2,) if "MultiTask" in name else ())
