import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import proxkit as pk
from proxkit.penalties import L1, SquaredL2
from proxkit.sets import L2Ball, NonNegative, Simplex
from tests.factorization.planted import noisy_nonnegative

NMF = {"left": NonNegative(), "right": NonNegative()}


def frozen(B):
    B = B.copy()
    B.flags.writeable = False
    return B


def repeated(B):
    half = sp.coo_array(B / 2)
    places = tuple(np.tile(index, 2)[::-1].astype(np.int64) for index in half.coords)
    return sp.coo_array((np.tile(half.data, 2)[::-1], places), B.shape)


def strided(B):
    return np.repeat(B, 2, axis=1)[:, ::2]


@pytest.mark.parametrize(
    "storage",
    [np.asfortranarray, strided, frozen, np.ndarray.tolist, pd.DataFrame, sp.csc_matrix, repeated],
)
def test_pitfall_storage_changes_nothing(rng, storage):
    B = noisy_nonnegative(rng, n=12)
    given = storage(B)
    before = pickle.dumps(given)
    result, expected = pk.factorize(given, 3, **NMF), pk.factorize(B, 3, **NMF)
    np.testing.assert_allclose(result.right, expected.right, atol=1e-8)
    assert pickle.dumps(given) == before


def test_pitfall_float32_stays_and_names_its_precision(rng):
    B = noisy_nonnegative(rng).astype(np.float32)
    result = pk.factorize(B, 3, left=Simplex(axis=1))
    assert result.left.dtype == result.right.dtype == np.float32
    assert result.fun == pytest.approx(
        0.5 * ((B - result.left.astype(float) @ result.right) ** 2).sum()
    )
    with pytest.warns(pk.ConvergenceWarning, match="precision of float32"):
        assert pk.factorize(B, 3, tol=1e-12, **NMF).status == "stalled"


@pytest.mark.parametrize(
    "terms",
    [
        {},
        NMF,
        {"left": L1(0.0), "right": L2Ball(axis=1)},
        {"left": L2Ball(), "right": None},
        {"left": Simplex(axis=1), "right": NonNegative()},
    ],
)
@pytest.mark.parametrize(
    "B", [np.zeros((4, 3)), np.ones((4, 3)), [[1, 2, 3]], [[1], [2]], [[5]], sp.csr_array((3, 3))]
)
def test_pitfall_degenerate_matrices_are_fitted_exactly(B, terms):
    result = pk.factorize(B, 4, **terms)
    assert result.success
    dense = B.toarray() if sp.issparse(B) else B
    np.testing.assert_allclose(result.left @ result.right, dense, atol=1e-6)


def test_pitfall_infinite_weights_give_exact_zeros(rng):
    weights = np.where(rng.random((3, 20)) < 0.3, np.inf, 0.1)
    result = pk.factorize(noisy_nonnegative(rng), 3, left=L2Ball(axis=0), right=L1(weights))
    assert not result.right[np.isinf(weights)].any()
    assert result.right.any()


@pytest.mark.parametrize("right", [L2Ball(axis=1), L2Ball(), SquaredL2(1.0)])
def test_a_huge_penalty_gives_zero(rng, right):
    B = noisy_nonnegative(rng)
    result = pk.factorize(B, 3, left=L1(1e6), right=right)
    assert not result.left.any()
    assert result.fun == pytest.approx(0.5 * (B**2).sum())


def test_pitfall_a_wide_matrix_needs_nothing_of_size_features_squared(rng):
    B = sp.random_array((100, 100_000), density=1e-3, rng=rng, format="csr")
    pk.factorize(B[:, :200], 2, tol=0.1, **NMF)  # Compiling takes memory too.
    tracemalloc.start()
    pk.factorize(B, 2, tol=0.1, **NMF)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 8 * 100 * 100_000


def test_a_penalty_that_rescaling_cancels_is_pointed_out(rng):
    B = noisy_nonnegative(rng)
    assert "cancels the penalty" in pk.factorize(B, 2, left=L1(0.01), tol=0.1).message
    assert "cancels" not in pk.factorize(B, 2, left=L1(0.01), right=L2Ball(), tol=0.1).message


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iter": 2}, "max_iter"), ({"max_time": 0}, "max_time")],
)
def test_a_limit_warns_once(rng, limit, status):
    with pytest.warns(pk.ConvergenceWarning, match=r"the residual is .* against") as caught:
        result = pk.factorize(noisy_nonnegative(rng), 3, tol=1e-10, **limit, **NMF)
    assert (len(caught), result.status, result.success) == (1, status, False)


def test_a_callback_sees_read_only_factors_and_can_stop(rng, capsys):
    def stop(state):
        left, right = state.x
        assert (left.shape, right.shape, left.flags.writeable) == ((10, 3), (3, 20), False)
        raise StopIteration

    B = noisy_nonnegative(rng, m=10)
    result = pk.factorize(B, 3, callback=stop, progress=True, **NMF)
    assert (result.status, result.nit) == ("stopped", 1)
    assert "alternating" in capsys.readouterr().err


@pytest.mark.parametrize("kept", [(0, 1), (0,), (1,)])
def test_a_start_at_the_answer_stays_there(rng, kept):
    B = noisy_nonnegative(rng)
    first = pk.factorize(B, 3, tol=1e-8, **NMF)
    init = [frozen(z) if side in kept else None for side, z in enumerate((first.left, first.right))]
    again = pk.factorize(B, 3, init=init, **NMF)
    assert again.fun == pytest.approx(first.fun)
    assert again.nit <= (0 if len(kept) == 2 else 10)


def test_a_wrong_prox_is_never_a_success(rng):
    class Wrong(pk.Penalty):
        def __call__(self, x):
            return 0.0

        def prox(self, v, step=1.0):
            return v + 1

    with pytest.warns(pk.ConvergenceWarning, match="a prox is inexact"):
        result = pk.factorize(noisy_nonnegative(rng), 2, left=Wrong())
    assert np.isfinite(result.fun)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": [[1, np.nan], [1, 2]]}, "B must be finite, but contains NaN at index 0, 1"),
        ({"B": sp.csr_array([[0, 0], [np.inf, 2]])}, "contains infinity at index 1, 0"),
        ({"B": [[1, np.nan], [1, 2]], "mask": [[0, 1], [1, 1]]}, "contains NaN"),
        ({"B": np.full((2, 2), 1e200)}, "rescale B"),
        ({"B": np.full((2, 2), 1e-200)}, "rescale B"),
        ({"B": [1, 2]}, "B must be 2-dimensional"),
        ({"B": np.empty((0, 2))}, "B is empty"),
        ({"B": 1j * np.eye(2), "left": NonNegative()}, "does not take complex"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 1.5}, "rank must be an integer"),
        ({"mask": np.ones((2, 3))}, r"mask has shape \(2, 3\)"),
        ({"mask": np.zeros((2, 2))}, "no entry is observed"),
        ({"mask": np.full((2, 2), 0.5)}, "mask must hold booleans"),
        ({"init": "best"}, "init must be 'auto', .* or a pair"),
        ({"init": (np.ones((2, 2)), None)}, r"left factor has shape \(2, 2\), but needs \(2, 1\)"),
        ({"right": L1(np.ones(3))}, r"has shape \(3,\)"),
        ({"tol": -1}, "tol must be non-negative"),
        ({"random_state": "seed"}, "random_state must be"),
    ],
)
def test_pitfall_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        pk.factorize(**{"B": np.eye(2), "rank": 1, **change})


def test_a_term_must_be_a_penalty():
    with pytest.raises(TypeError, match=r"left must be a pk\.Penalty"):
        pk.factorize(np.eye(2), 1, left="nonnegative")
