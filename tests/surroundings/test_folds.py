"""Cross-validation under any joblib backend, and under scikit-learn's rules for seeds."""

import dask.array as da
import joblib
import numpy as np
import pytest
from sklearn.model_selection import KFold, RepeatedKFold, ShuffleSplit

from proxkit.estimators import LassoCV

X = np.random.default_rng(0).standard_normal((30, 4))
Y = X[:, 0] + np.random.default_rng(1).standard_normal(30)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_every_joblib_backend_gives_the_same_errors(backend, n_jobs):
    expected = LassoCV(alphas=3, cv=2).fit(X, Y).mse_path_
    with joblib.parallel_config(backend=backend):
        found = LassoCV(alphas=3, cv=2, n_jobs=n_jobs).fit(X, Y).mse_path_
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "splitter",
    [
        lambda: KFold(2, shuffle=True),
        lambda: RepeatedKFold(n_splits=2, n_repeats=1),
        lambda: ShuffleSplit(1, random_state=np.random.RandomState(1)),
    ],
)
def test_successive_fits_on_dask_draw_the_folds_that_they_do_in_memory(splitter):
    def errors(data):
        np.random.seed(0)  # noqa: NPY002
        model = LassoCV(alphas=[0.1], cv=splitter())
        return [model.fit(data, Y).mse_path_.sum() for _ in range(2)]

    first, second = errors(da.from_array(X, (15, 4)))
    np.testing.assert_allclose([first, second], errors(X), rtol=1e-4)
    assert abs(first - second) > 1e-3 * first
