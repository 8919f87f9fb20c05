"""Pickle fitted estimators, with what they predict, for later releases to load.

With a release's source on the path, run `python tests/pickles/record.py tests/pickles/NAME.pkl.xz`.
"""

import lzma
import pickle
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

import proxkit as pk
from proxkit import estimators, operators, penalties, sets
from tests.catalogue.cases import CASES


def composed_terms():
    sparse = scipy.sparse.eye_array(5, 6) - scipy.sparse.eye_array(5, 6, k=1)
    maps = {
        "sparse": sparse,
        "fortran": np.asfortranarray(sparse.toarray()),
        "gradient": operators.Gradient(6),
        "product": 2 * operators.DCT(6).H,
        "fourier": operators.Fourier(6, real=True),
        "wavelet": operators.Wavelet(6, "haar", 1),
        "blur": operators.Convolution([1.0, 2.0, 1.0], 6),
        "mask": operators.Mask(np.arange(6) < 4) @ operators.Identity(6),
    }
    yield from ((name, penalties.Composed(penalties.L1(0.1), K)) for name, K in maps.items())
    yield "sum", penalties.L2(0.1) + penalties.TV1D(0.1) + sets.Box(-1, 1)


def fitted_estimators(rng):
    """Yield a name, a fitted estimator and rows to apply it to."""
    X = rng.normal(size=(12, 6))
    y, counts = X[:, 0] + rng.normal(size=12), np.abs(X)
    for name, term, shape in [
        *((case.name, case.term, case.shape) for case in CASES if case.name != "AtomicBall"),
        *((name, term, (6,)) for name, term in composed_terms()),
    ]:
        rows, targets = X[:, : shape[0]], rng.normal(size=(12, *shape[1:]))
        yield name, estimators.PenalizedRegression(penalty=term).fit(rows, targets), rows
    huber = estimators.PenalizedRegression(partial(pk.losses.Huber, delta=2), alpha=0.1)
    yield "partial", huber.fit(X, y), X
    yield "poisson", estimators.PenalizedRegression("poisson", alpha=0.1).fit(X, y**2), X
    options = {"SparseCoder": {"dictionary": X[:3]}, "SoftImpute": {"alpha": 1.0}}
    survival = estimators.PenalizedRegressionCV("cox", alphas=3, cv=2)
    yield "cox", survival.fit(X, np.column_stack([y, np.arange(12) % 4 > 0])), X
    table = {"size": X[:, 0].tolist(), "town": ["a", "b", "c"] * 4}
    yield "categories", estimators.Lasso(0.01).fit(pd.DataFrame(table), y), table
    for name in (name for name in estimators.__all__ if name[0].isupper()):
        model, rows, targets = getattr(estimators, name)(**options.get(name, {})), X, y
        given = {"n_components": 2, "alphas": 5, "cv": 2, "random_state": 0}
        model.set_params(**{key: given[key] for key in given if key in model.get_params()})
        if "Logistic" in name:
            targets = np.array(["a", "b", "c"] * 4)
        elif "MultiTask" in name:
            targets = np.column_stack([y, -y])
        elif name == "NMF":
            rows = counts
        elif name == "SoftImpute":
            rows = np.where(X > 1, np.nan, X)
        yield name, model.fit(rows, targets), rows


def outputs(model, rows):
    """Return what the estimator gives, and what the term that it holds does."""
    rows = pd.DataFrame(rows) if isinstance(rows, dict) else rows  # pandas's pickles may not last.
    methods = ("predict", "predict_proba", "transform", "mahalanobis")
    found = {name: getattr(model, name)(rows) for name in methods if hasattr(model, name)}
    if hasattr(model, "partial_fit"):
        found["partial_fit"] = pickle.loads(pickle.dumps(model)).partial_fit(rows).components_
    if isinstance(term := getattr(model, "penalty", None), pk.Penalty):
        found["repr"] = repr(term)
        try:
            found["prox"] = (2 * term).prox(model.coef_.T + 1, 0.5)
        except NotImplementedError:
            found["value"] = (2 * term)(model.coef_.T)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", pk.ConvergenceWarning)
    stored = {
        name: (pickle.dumps(model), rows, outputs(model, rows))
        for name, model, rows in fitted_estimators(np.random.default_rng(0))
    }
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
