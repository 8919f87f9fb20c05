import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.decomposition
import sklearn.linear_model

from proxkit.estimators import DictionaryLearning, SparseCoder
from proxkit.factorization import _row_solvers as _rows
from tests.factorization.planted import sparse_signals, unit_rows, worst_cosine


def objective(X, codes, atoms, alpha):
    return ((X - codes @ atoms) ** 2).sum() / 2 + alpha * np.abs(codes).sum()


@pytest.mark.parametrize("positive", [False, True])
def test_codes_equal_scikit_learns(rng, positive):
    X, atoms = sparse_signals(rng, samples=30)
    settings = {"transform_alpha": 0.1, "positive_code": positive}
    # scikit-learn's SparseCoder solves this lasso, to a tolerance that differs between releases.
    peer = sklearn.linear_model.Lasso(0.1 / X.shape[1], fit_intercept=False, positive=positive)
    codes = peer.set_params(tol=1e-12, max_iter=100_000).fit(atoms.T, X.T).coef_
    coder = SparseCoder(atoms, **settings)
    np.testing.assert_allclose(coder.transform(X), codes, atol=1e-5)
    np.testing.assert_allclose(coder.transform(sp.csr_array(X)), codes, atol=1e-5)
    theirs = sklearn.decomposition.SparseCoder(atoms, transform_algorithm="lasso_cd", **settings)
    np.testing.assert_allclose(theirs.transform(X), codes, atol=1e-3)


@pytest.mark.parametrize("alpha", [0, 1e-9, 1e-4, 0.3])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("kind", ["overcomplete", "repeated", "coherent", "uneven"])
def test_pitfall_codes_are_optimal_for_degenerate_dictionaries(rng, kind, positive, alpha):
    atoms = unit_rows(rng.standard_normal((40, 10)))
    if kind == "repeated":
        atoms = np.vstack([atoms[:6], atoms[:6], -atoms[:6], np.zeros((1, 10))])
    elif kind == "coherent":
        atoms = unit_rows(1 + 0.01 * atoms)
    elif kind == "uneven":
        atoms[0] *= 1e6
    X = rng.standard_normal((100, 10))
    codes = SparseCoder(atoms, transform_alpha=alpha, positive_code=positive).transform(X)
    pull = (X - codes @ atoms) @ atoms.T
    slack = 1e-8 * np.linalg.norm(atoms, axis=1)
    assert ((pull if positive else np.abs(pull)) <= alpha + slack).all()
    assert ((codes == 0) | (np.abs(pull - alpha * np.sign(codes)) <= slack)).all()
    assert not positive or codes.min() >= 0


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_dictionary_is_recovered(seed):
    X, atoms = sparse_signals(np.random.default_rng(seed), atoms=32)
    model = DictionaryLearning(32, alpha=0.1, random_state=0).fit(X)
    assert worst_cosine(model.components_, atoms) > 0.99
    np.testing.assert_allclose(np.linalg.norm(model.components_, axis=1), 1)


def test_the_objective_is_scikit_learns(rng):
    X, atoms = sparse_signals(rng, samples=80, features=8, atoms=5, nonzeros=2)
    settings = {"alpha": 0.2, "code_init": X @ atoms.T, "tol": 1e-8}
    peer = sklearn.decomposition.DictionaryLearning(5, dict_init=atoms.copy(), **settings).fit(X)
    model = DictionaryLearning(dict_init=atoms, **settings)
    value = objective(X, model.fit_transform(X), model.components_, 0.2)
    assert value == pytest.approx(peer.error_[-1], rel=1e-6)
    assert value == pytest.approx(model.error_[-1])


def test_a_frobenius_ball_lets_atoms_trade_length(rng):
    X, atoms = sparse_signals(rng, atoms=8)
    each = DictionaryLearning(8, alpha=0.1).fit(X)
    whole = DictionaryLearning(8, alpha=0.1, constraint="frobenius").fit(X)
    assert (whole.components_**2).sum() == pytest.approx(8)
    assert np.linalg.norm(whole.components_, axis=1).max() > 1.01
    assert whole.error_[-1] < each.error_[-1]
    assert worst_cosine(whole.components_, atoms) > 0.99


def fitted(model, X, batch):
    if batch is None:
        return model.fit(X)
    for start in list(range(0, len(X), batch)) * 5:
        model.partial_fit(X[start : start + batch])
    return model


@pytest.mark.parametrize("batch", [None, 50])
@pytest.mark.parametrize("constraint", ["atoms", "frobenius"])
@pytest.mark.parametrize("idle", [0.0, 1.0])
def test_unused_atoms_are_revived(rng, idle, constraint, batch):
    X, atoms = sparse_signals(rng, features=10, atoms=6, nonzeros=1)
    X, atoms = np.pad(X, ((0, 0), (0, 1))), np.pad(atoms, ((0, 0), (0, 1)))
    start = atoms.copy()
    start[4:] = idle * np.eye(11)[-1]  # No sample has any part along this direction.
    model = DictionaryLearning(alpha=0.1, dict_init=start, constraint=constraint)
    assert fitted(model, X, batch).transform(X).any(axis=0).all()
    assert worst_cosine(model.components_, atoms) > 0.99


@pytest.mark.parametrize("batch", [None, 100])
@pytest.mark.parametrize("constraint", ["atoms", "frobenius"])
def test_positivity_holds(rng, constraint, batch):
    X = rng.random((200, 8)) - 0.2
    model = DictionaryLearning(5, alpha=0.1, constraint=constraint, random_state=0)
    model = fitted(model.set_params(positive_code=True, positive_dict=True), X, batch)
    assert model.components_.min() == model.transform(X).min() == 0
    assert 0 < (model.components_**2).sum() <= 5 + 1e-12


@pytest.mark.parametrize("batch", [10, 100])
def test_batches_learn_the_dictionary_in_constant_memory(rng, batch):
    X, atoms = sparse_signals(rng, samples=2000, atoms=20, nonzeros=2)
    model = DictionaryLearning(20, alpha=0.2, random_state=0).partial_fit(sp.csr_array(X[:batch]))
    size = len(pickle.dumps(model))
    cosines = np.abs(fitted(model, X, batch).components_ @ atoms.T).max(axis=0)
    # A stream can stay in a local minimum in which one atom stands for two.
    assert (cosines > 0.99).sum() >= 18
    assert len(pickle.dumps(model)) < size + 100


def test_partial_fit_continues_from_fit(rng):
    X, atoms = sparse_signals(rng)
    model = DictionaryLearning(24, alpha=0.1, random_state=0).fit(X).partial_fit(X[:2])
    assert worst_cosine(model.components_, atoms) > 0.99
    with pytest.raises(ValueError, match="n_components changed from 24 to 3"):
        model.set_params(n_components=3).partial_fit(X)


@pytest.mark.parametrize(("transform_alpha", "used"), [(None, 0.3), (0.05, 0.05)])
def test_pitfall_transform_uses_the_training_penalty(rng, transform_alpha, used):
    X, _ = sparse_signals(rng, samples=50)
    model = DictionaryLearning(6, alpha=0.3, transform_alpha=transform_alpha).fit(X)
    expected = sklearn.decomposition.sparse_encode(X, model.components_, alpha=used)
    np.testing.assert_allclose(model.transform(X), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DictionaryLearning(alpha=-1), "alpha must be non-negative"),
        (DictionaryLearning(transform_alpha=-1), "transform_alpha must be non-negative"),
        (DictionaryLearning(constraint="ridge"), "constraint must be 'atoms' or"),
        (DictionaryLearning(positive_code="yes"), "positive_code must be True or False"),
        (DictionaryLearning(dict_init=np.eye(2)), r"dict_init has shape \(2, 2\)"),
        (SparseCoder(np.eye(2)), "X has 3 features, but the dictionary has 2"),
        (SparseCoder(np.full((2, 3), np.nan)), "dictionary must be finite"),
    ],
)
def test_pitfall_bad_input_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(3))


def test_slow_exact_codes_return_to_python_often_enough_for_ctrl_c(rng, monkeypatch):
    batches, clock = [], itertools.count()

    def recorded(task, size, work):
        batches.append(size)
        return [task(0, size)]

    monkeypatch.setattr(_rows, "in_parallel", recorded)
    monkeypatch.setattr(_rows, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    X = rng.standard_normal((20, 600))
    codes = SparseCoder(np.eye(600), transform_alpha=2).transform(X)
    assert max(batches) <= 2
    np.testing.assert_allclose(codes, X - np.clip(X, -2, 2), atol=1e-11)
