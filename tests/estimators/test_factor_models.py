"""What NMF, DictionaryLearning, SparseCoder and SparsePCA all promise."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn.exceptions
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

import proxkit as pk
from proxkit.estimators import NMF, DictionaryLearning, SparseCoder, SparsePCA
from tests.factorization.planted import noisy_nonnegative

LEARNERS = [
    NMF(4, random_state=0),
    NMF(4, alpha_W=0.002, l1_ratio=0.5, random_state=0),
    NMF(4, alpha_H=0.0005, l1_ratio=1, random_state=0),
    DictionaryLearning(25, alpha=0.1, random_state=0),
    SparsePCA(4, alpha=0.5, random_state=0),
]


class MatchingCoder(SparseCoder):
    """The checks vary the number of features, which a fixed dictionary cannot follow."""

    def _matching(self, features):
        return self._components()[:, :features]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
@pytest.mark.parametrize("model", [NMF(), DictionaryLearning(), SparsePCA()], ids=repr)
def test_check_estimator(model):
    check_estimator(model)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator_on_the_coder(rng):
    check_estimator(MatchingCoder(rng.standard_normal((4, 30))))


@pytest.mark.parametrize("model", LEARNERS, ids=repr)
def test_pitfall_a_row_is_transformed_alike_alone_among_many_and_in_the_fit(rng, model):
    X, model = noisy_nonnegative(rng, m=1000, rank=4), clone(model)
    codes = model.fit_transform(X)
    np.testing.assert_array_equal(codes, clone(model).fit(X).transform(X))
    np.testing.assert_array_equal(codes, pickle.loads(pickle.dumps(model)).transform(X))
    for row in (0, 500, 999):
        np.testing.assert_allclose(model.transform(X[[row]])[0], codes[row], atol=1e-10)


@pytest.mark.parametrize("model", LEARNERS, ids=repr)
def test_pitfall_fits_on_several_threads_do_not_disturb_each_other(rng, model):
    X = noisy_nonnegative(rng, m=100)
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda _: clone(model).fit(X), range(2)))
    for fit in fits:
        np.testing.assert_array_equal(fit.components_, clone(model).fit(X).components_)


@pytest.mark.parametrize("kind", [NMF, DictionaryLearning, SparsePCA])
def test_an_unfinished_fit_warns_once_and_can_show_progress(rng, capsys, kind):
    with pytest.warns(pk.ConvergenceWarning, match="max_iter=1") as caught:
        model = kind(3, max_iter=1, tol=1e-12, progress=True).fit(noisy_nonnegative(rng))
    assert [issubclass(w.category, sklearn.exceptions.ConvergenceWarning) for w in caught] == [True]
    assert model.stationarity_ > 1e-12
    assert "1/1" in capsys.readouterr().err
