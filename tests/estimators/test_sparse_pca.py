import numpy as np
import pytest
import sklearn.decomposition

from proxkit.estimators import SparsePCA
from tests.factorization.planted import unit_rows, worst_cosine

LOADINGS = unit_rows(np.kron(np.eye(3), np.ones(4)))
CONSTRAINTS = ["components", "frobenius", "ridge"]


def samples(rng, count=200):
    scores = rng.standard_normal((count, 3)) * [4, 3, 2]
    return scores @ LOADINGS + 0.1 * rng.standard_normal((count, 12)) + np.arange(12)


@pytest.mark.parametrize("count", [15, 200])
def test_the_fit_equals_scikit_learns(rng, count):
    X = samples(rng, count)
    model = SparsePCA(3, tol=1e-8).fit(X)
    peer = sklearn.decomposition.SparsePCA(3, tol=1e-14, method="cd", random_state=0).fit(X)
    assert model.error_[-1] == pytest.approx(peer.error_[-1])
    np.testing.assert_allclose(model.components_, peer.components_, atol=1e-4)
    scores = model.transform(X)
    np.testing.assert_allclose(scores, peer.transform(X), atol=1e-3)
    np.testing.assert_allclose(
        model.inverse_transform(scores), peer.inverse_transform(scores), atol=1e-3
    )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_planted_loadings_are_recovered_with_their_zeros(rng, constraint):
    model = SparsePCA(3, constraint=constraint, ridge_alpha=20).fit(samples(rng))
    assert worst_cosine(model.components_, LOADINGS) > 0.999
    np.testing.assert_array_equal(model.components_ != 0, LOADINGS != 0)


@pytest.mark.parametrize("shape", [(100, 8), (8, 100), (400, 300)])
def test_pitfall_no_penalty_gives_pca_with_a_fixed_sign(rng, shape):
    X = rng.standard_normal(shape) * 0.97 ** np.arange(shape[1])
    peer = sklearn.decomposition.PCA(3, svd_solver="full").fit(X)
    for sign in (1, -1):
        model = SparsePCA(3, alpha=0, random_state=0).fit(sign * X)
        np.testing.assert_allclose(model.components_, peer.components_, atol=1e-8)
        np.testing.assert_allclose(model.explained_variance_, peer.explained_variance_)
        np.testing.assert_allclose(model.explained_variance_ratio_, peer.explained_variance_ratio_)


def test_explained_variance_counts_shared_variance_once(rng):
    X = rng.standard_normal((80, 6)) @ rng.standard_normal((6, 10))
    model = SparsePCA(4, alpha=[1, np.inf, 2, 1]).fit(X)
    scores = (X - X.mean(axis=0)) @ model.components_[[0, 2, 3]].T
    adjusted = np.linalg.qr(scores, mode="r").diagonal() ** 2 / 79
    np.testing.assert_allclose(model.explained_variance_, np.insert(adjusted, 1, 0))
    assert adjusted.sum() < 0.999 * scores.var(axis=0, ddof=1).sum()


def test_weights_apply_by_component_or_by_variable(rng):
    X = samples(rng)
    nonzeros = np.count_nonzero(SparsePCA(3, alpha=[2, 2, 0]).fit(X).components_, axis=1)
    assert nonzeros.tolist() == [4, 4, 12]
    components = SparsePCA(3, alpha=[0, np.inf] + [2] * 10).fit(X).components_
    assert np.count_nonzero(components, axis=0).tolist() == [3, 0] + [1] * 10


@pytest.mark.parametrize("given", ["U_init", "V_init"])
def test_a_start_fixes_the_order(rng, given):
    X = samples(rng)
    starts = {"V_init": 9 * LOADINGS[::-1], "U_init": (X - X.mean(axis=0)) @ LOADINGS[::-1].T}
    model = SparsePCA(3, **{given: starts[given]}).fit(X)
    np.testing.assert_allclose(model.components_, LOADINGS[::-1], atol=0.02)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("rows", [1, 9])
def test_pitfall_constant_data_gives_zeros_in_silence(rows, constraint):
    model = SparsePCA(2, constraint=constraint).fit(np.full((rows, 3), 0.1))
    assert not model.components_.any()
    assert not model.explained_variance_ratio_.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": [1, 2, 3]}, r"give it shape \(3, 1\) or \(1, 3\)"),
        ({"alpha": [1, 2]}, r"alpha has shape \(2,\)"),
        ({"alpha": -1}, "alpha must be non-negative"),
        ({"constraint": "ridge", "ridge_alpha": 0}, "needs a positive ridge_alpha"),
        ({"constraint": "atoms"}, "constraint must be 'components', "),
    ],
)
def test_pitfall_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SparsePCA(**settings).fit(np.eye(3))
