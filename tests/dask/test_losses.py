"""A loss on Dask is the loss in memory, whatever the blocks."""

import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import proxkit as pk
from tests.dask.problems import LOSSES, blocks, both, problem


def assert_same_loss(memory, spread, x, rtol=1e-10):
    v = np.cos(np.arange(x.size)).reshape(x.shape)
    assert_allclose(spread(x), memory(x), rtol=rtol)
    for method, arguments in [("grad", [x]), ("intercept", [x]), ("hessian_product", [x, v])]:
        expected = getattr(memory, method)(*arguments)
        found = getattr(spread, method)(*arguments)
        assert found.dtype == expected.dtype
        slack = 1e4 * rtol if method == "hessian_product" else rtol
        assert_allclose(found, expected, rtol=0, atol=slack * np.abs(expected).max())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_values_derivatives_and_gaps_equal_those_in_memory(loss, intercept, sparse, rng):
    X, y, weights = problem(loss)
    layout = {"sparse": sparse, "columns": (5, 0, 7)}
    memory, spread = both(
        loss, X, y, weights if sparse else None, layout=layout, intercept=intercept
    )
    x = 0.2 * rng.standard_normal(memory._shape)
    assert_same_loss(memory, spread, x)
    g = pk.penalties.L1(0.3 * pk.lambda_max(memory, pk.penalties.L1()))
    assert_allclose(pk.lambda_max(spread, g), 1 / 0.3)
    assert_allclose(pk.certify(spread, g, x).gap, pk.certify(memory, g, x).gap, rtol=1e-9)
    assert_allclose(spread.lipschitz or 0, memory.lipschitz or 0, rtol=1e-6)


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Poisson", "Huber"])
def test_several_targets(loss, rng):
    X, y, weights = problem(loss)
    Y = np.column_stack([y, y[::-1], np.roll(y, 7)])
    memory, spread = both(loss, X, Y, weights, intercept=True)
    assert_same_loss(memory, spread, 0.2 * rng.standard_normal((12, 3)))


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_intercept_is_found_far_from_the_last_point(loss, rng):
    X, y, _ = problem(loss)
    order = np.argsort(y)  # So that a block holds one class.
    memory, spread = both(loss, X[order], y[order], intercept=True)
    for size in (300.0, 0.01, 20.0):
        x = size * rng.standard_normal(memory._shape)
        assert_allclose(spread(x), memory(x), rtol=1e-11)


def test_many_classes_need_no_mixed_derivatives(rng, monkeypatch):
    monkeypatch.setattr("proxkit._dask.smooth._MAX_CROSS", 0)
    memory, spread = both("Multinomial", *problem("Multinomial"), intercept=True)
    assert_same_loss(memory, spread, 0.2 * rng.standard_normal((12, 3)))


def test_complex_least_squares(rng):
    X, y, weights = problem()
    memory, spread = both("LeastSquares", X + 1j * X[::-1], y * (1 + 2j), weights, intercept=True)
    assert_same_loss(memory, spread, rng.standard_normal(12) * (1 - 1j))
    with pytest.raises(ValueError, match="Huber does not take complex"):
        pk.losses.Huber(blocks(X + 1j), y)


def test_scaling_adding_prox_and_pickling(rng):
    X, y, weights = problem()
    memory, spread = both("LeastSquares", X, y, weights, intercept=True)
    x = rng.standard_normal(12)
    assert_same_loss(3 * memory, 3 * spread, x)
    assert_allclose(
        (spread + 2 * pk.losses.Huber(blocks(X), y))(x), memory(x) + 2 * pk.losses.Huber(X, y)(x)
    )
    assert_allclose(spread.prox(x, 0.1), memory.prox(x, 0.1))
    assert_same_loss(memory, pickle.loads(pickle.dumps(spread)), x)


def test_a_changed_argument_or_result_leaves_no_trace():
    memory, spread = both("Logistic", *problem("Logistic"))
    x = np.full(12, 0.1)
    spread.grad(x)[:] = 0
    assert_allclose(spread.grad(x), memory.grad(x))
    x[0] = 1
    assert_allclose(spread.grad(x), memory.grad(x))


def frame(X, y):
    table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y), npartitions=4)
    return table.drop(columns="y"), table["y"]


def mixed_blocks(X, y):
    return blocks(X).map_blocks(
        lambda b: scipy.sparse.coo_array(b) if len(b) > 80 else b, dtype=float
    ), y


def unknown_sizes(X, y):
    padded = da.from_array(np.vstack([X, np.full((50, 12), np.nan)]), chunks=(45, 5))
    return padded[~da.isnan(padded[:, 0])], frame(X, y)[1]


@pytest.mark.parametrize(
    "arrange",
    [
        frame,
        mixed_blocks,
        unknown_sizes,
        lambda X, y: (blocks(np.asfortranarray(X), 1000), y.tolist()),
        lambda X, y: (pk.operators.aslinear(blocks(X, 3)), blocks(y, 7)),
    ],
)
def test_pitfall_storage_gives_one_answer(arrange, rng):
    X, y, _ = problem()
    spread = pk.losses.LeastSquares(*arrange(X, y), weights=2, intercept=True)
    memory = pk.losses.LeastSquares(X, y, weights=2, intercept=True)
    assert_same_loss(memory, spread, rng.standard_normal(12))


@pytest.mark.parametrize("dtype", [np.float32, np.int8, bool])
def test_dtypes_follow_the_rules_in_memory(dtype):
    X, y, _ = problem("Logistic")
    memory, spread = both("Logistic", X.astype(dtype), y, intercept=True)
    assert_same_loss(memory, spread, np.full(12, 0.1, np.float32), rtol=1e-6)


def test_operator(rng):
    X = problem()[0]
    A, x, u = pk.operators.aslinear(blocks(X, columns=5)), rng.random(12), rng.random(300)
    assert_allclose(A @ x, X @ x)
    assert_allclose(A.H @ u, X.T @ u)
    assert_allclose(A.norm(), np.linalg.norm(X, 2))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_pitfall_non_finite_entries_are_named_with_their_place(sparse, bad, word):
    X, y, weights = problem()
    weights[200:] = 0  # A block that no later pass reads.
    for name, array, index in [("A", X, (250, 7)), ("b", y, (70,)), ("weights", weights, (3,))]:
        kept, array[index] = array[index], bad
        place = ", ".join(map(str, index))
        A = blocks(X, columns=5, sparse=sparse)
        with pytest.raises(ValueError, match=f"{name} must be finite.* {word} at index {place}"):
            pk.losses.LeastSquares(A, blocks(y, 40), weights=blocks(weights))
        array[index] = kept


X, Y, _ = problem()
LAST = np.arange(300) == 299


@pytest.mark.parametrize(
    ("loss", "A", "b", "weights", "message"),
    [
        ("Huber", blocks(X), blocks(Y[1:], 50), None, r"b has shape \(299,\), but A has 300 rows"),
        ("Huber", blocks(X), Y, np.ones((300, 2)), "weights has shape"),
        ("Huber", blocks(X), Y, 1 - 2.0 * LAST, "non-negative, but contains -1"),
        ("Huber", blocks(X), Y, np.zeros(300), "weights are all zero"),
        ("Huber", blocks(Y), Y, None, "A must be 2-dimensional"),
        ("Huber", blocks(X)[:0], Y[:0], None, "A is empty"),
        ("Huber", blocks(X.astype(str)), Y, None, "A must be an array of numbers"),
        (
            "Huber",
            blocks(X).map_blocks(lambda b: b[1:]),
            Y,
            None,
            "rows, but its array's chunks say",
        ),
        ("Huber", da.ma.masked_greater(blocks(X, columns=5), 2), Y, None, "A has masked entries"),
        ("Logistic", blocks(X), np.ones(300), None, "only one class"),
        ("Logistic", blocks(X), LAST, 1.0 - LAST, "one class among the rows of positive weight"),
        ("Logistic", blocks(X), (Y > 0) - 2.0 * LAST, None, "must hold the labels 0 and 1"),
        ("Poisson", blocks(X), np.abs(Y) - 99 * LAST, None, "non-negative counts"),
        ("Multinomial", blocks(X), (Y > 0) * ~LAST + 3 * LAST, None, "no class 2"),
        ("Multinomial", blocks(X), np.arange(300) % 20 + 0.5 * LAST, None, "contains 19.5"),
    ],
)
def test_pitfall_bad_input_is_named(loss, A, b, weights, message):
    with pytest.raises(ValueError, match=message):
        getattr(pk.losses, loss)(A, b, weights=weights)


def test_work_in_memory_never_imports_dask():
    code = """
import sys, numpy as np, proxkit as pk
X, y = np.eye(4), np.arange(4.0)
pk.minimize(pk.losses.LeastSquares(X, y), pk.penalties.L1(), solver="fista")
pk.estimators.HardThresholding(1).fit(X, y).score(X, y)
assert not {"dask", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
