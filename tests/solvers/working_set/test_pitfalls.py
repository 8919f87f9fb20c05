import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import proxkit as pk
from proxkit.losses import LeastSquares, Logistic
from proxkit.penalties import L1, ElasticNet, Zero
from tests.lasso import gaussian, optimum

both_solvers = pytest.mark.parametrize("solver", ["auto", "fista"])


@both_solvers
def test_pitfall_small_units(solver):
    column = np.array([-0.01, 0, 0.01])
    result = pk.minimize(LeastSquares(column[:, None], column), L1(3e-5), solver=solver)
    assert result.x == pytest.approx([0.85], rel=1e-5)


@both_solvers
@pytest.mark.parametrize(("on_A", "on_b"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
def test_pitfall_units_change_no_decision(solver, on_A, on_b):
    A, b = gaussian(40, 300)
    plain = pk.minimize(LeastSquares(A, b), L1(5.0), solver=solver)
    scaled = pk.minimize(LeastSquares(A * on_A, b * on_b), L1(5 * on_A * on_b), solver=solver)
    np.testing.assert_allclose(scaled.x * on_A / on_b, plain.x, atol=1e-4)
    assert abs(scaled.nit - plain.nit) <= 0.2 * plain.nit


def test_pitfall_one_huge_column():
    A, b = gaussian()
    scales = np.r_[1e6, np.ones(59)]
    f = LeastSquares(A * scales, b)
    np.testing.assert_allclose(
        pk.minimize(f, L1()).x * scales, optimum(A, b, 1 / scales)[0], atol=1e-5
    )
    least = scipy.optimize.nnls(A[:, :20], b)[1] ** 2 / 2
    nonnegative = pk.minimize(LeastSquares((A * scales)[:, :20], b), pk.sets.NonNegative())
    assert nonnegative.fun == pytest.approx(least, rel=1e-6)


@both_solvers
@pytest.mark.parametrize("shape", [(40, 10), (10, 40)])
@pytest.mark.parametrize("name", ["none", "zero", "alpha 0", "weights 0", "ridge"])
def test_pitfall_no_penalty_is_least_squares_without_a_warning(solver, shape, name):
    A, b = gaussian(*shape)
    penalties = {"zero": Zero(), "alpha 0": L1(0), "weights 0": L1(np.zeros(shape[1]))}
    g = (penalties | {"none": None, "ridge": ElasticNet(0, 2.0)})[name]
    ridge = np.sqrt(2.0 * (name == "ridge")) * np.eye(shape[1])
    expected = np.linalg.lstsq(np.vstack([A, ridge]), np.r_[b, np.zeros(shape[1])])[0]
    result = pk.minimize(LeastSquares(A, b), g, solver=solver)
    assert result.gap is not None
    np.testing.assert_allclose(A @ result.x, A @ expected, atol=5e-3)


@pytest.mark.parametrize("huge", [1e100, 1e200])
def test_pitfall_a_huge_entry_ends_with_a_true_status(huge):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(LeastSquares([[0.0], [huge]], [1.0, 2.0]), L1())
    assert np.isfinite(result.x).all()
    assert result.nit < 100
    assert not result.success or result.fun == pytest.approx(0.5)


def test_pitfall_separable_classes_with_a_tiny_penalty():
    result = pk.minimize(Logistic([[-1.0], [1.0]], [0, 1]), L1(1e-9))
    # The optimum has 2/(1 + eˣ) = 1e-9.
    assert result.x == pytest.approx([np.log(2e9 - 1)], rel=1e-3)


@both_solvers
def test_pitfall_float32_reaches_the_default_and_stalls_beyond_its_precision(solver):
    A, b = (array.astype(np.float32) for array in gaussian())
    f, least = LeastSquares(A, b), optimum(A, b, 1.0)[1]
    result = pk.minimize(f, L1(), solver=solver)
    assert (result.x.dtype, result.success) == (np.float32, True)
    assert result.fun - least <= result.gap + 1e-9
    with pytest.warns(pk.ConvergenceWarning, match="precision of float32"):
        strict = pk.minimize(f, L1(), solver=solver, tol=1e-12)
    assert strict.status == "stalled"
    assert strict.nit <= 2 * result.nit + 2


@both_solvers
@pytest.mark.parametrize(("factor", "level"), [(1, 0.1), (0, 0.0), (0, 7.0)])
def test_pitfall_constant_targets(solver, factor, level):
    f = LeastSquares(factor * gaussian()[0], np.full(40, level), intercept=True)
    x = pk.minimize(f, L1(0.1), solver=solver).x
    assert not x.any()
    assert f.intercept(x) == level


@pytest.mark.parametrize("shape", [(40, 60), (1, 5), (5, 1), (1, 1), (30, 400)])
@pytest.mark.parametrize("intercept", [False, True])
def test_pitfall_degenerate_columns_and_shapes(shape, intercept):
    A, b = gaussian(*shape)
    if shape[1] > 5:
        A[:, 1], A[:, 2], A[:, 3], A[:, 4] = 0, 3.3, A[:, 0], -A[:, 0]
    result = pk.minimize(LeastSquares(A, b, intercept=intercept), L1(0.1))
    assert result.fun == pytest.approx(optimum(A, b, 0.1, intercept=intercept)[1], 1e-6, 1e-9)


@both_solvers
def test_pitfall_infinite_weights_give_exact_zeros(solver):
    A, b = gaussian()
    weights = np.where(np.arange(60) < 10, np.inf, 1.0)
    result = pk.minimize(LeastSquares(A, b), L1(weights), np.ones(60), solver=solver)
    assert not result.x[:10].any()
    assert result.fun == pytest.approx(optimum(A[:, 10:], b, 1.0)[1], rel=1e-6)


def test_pitfall_sparse_data_with_a_large_mean_matches_dense():
    A, b = gaussian()
    A *= np.abs(A) > 1
    f = LeastSquares(scipy.sparse.csr_array(A), b + 100, intercept=True)
    x, expected = pk.minimize(f, L1()).x, optimum(A, b, 1.0, intercept=True)[0]
    np.testing.assert_allclose(x, expected, atol=1e-5)
    assert f.intercept(x) == pytest.approx(100 + np.mean(b - A @ expected))


@pytest.mark.parametrize("loss", [LeastSquares, Logistic])
def test_pitfall_a_full_sparse_column_with_a_huge_mean(loss):
    A, b = gaussian(40, 6)
    b = b > 0 if loss is Logistic else b
    expected = pk.minimize(loss(A, b, intercept=True), L1(), solver="fista", tol=1e-10).x
    A[:, 0] += 1.7e8
    result = pk.minimize(loss(scipy.sparse.csr_array(A), b, intercept=True), L1())
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


def untidy(A, kind, index_type):
    """Return A with every entry split in two, and the indices in no order."""
    coo = scipy.sparse.coo_array(A)
    rows, columns, halves = (np.tile(part, 2)[::-1] for part in (coo.row, coo.col, coo.data / 2))
    if kind == "coo":
        return scipy.sparse.coo_array((halves, (rows, columns)), shape=A.shape)
    major, minor = (rows, columns) if kind == "csr" else (columns, rows)
    order = np.argsort(major, kind="stable")
    pointers = np.searchsorted(major[order], np.arange(A.shape[kind == "csc"] + 1))
    arrays = halves[order], minor[order].astype(index_type), pointers.astype(index_type)
    return getattr(scipy.sparse, f"{kind}_array")(arrays, shape=A.shape)


@pytest.mark.parametrize("shape", [(20, 30), (150, 500)])
def test_pitfall_every_storage_gives_one_answer_and_is_unchanged(tmp_path, shape):
    A, b = gaussian(*shape)
    A = np.round(3 * A)
    np.save(tmp_path / "A.npy", A)
    dense = [
        np.asfortranarray(A), A.repeat(2, axis=1)[:, ::2], A[::-1].copy()[::-1], A.tolist(),
        np.load(tmp_path / "A.npy", mmap_mode="r"), pd.DataFrame(A), A.astype(int), A.astype(">f8"),
        A.astype(np.float32),
    ]  # fmt: skip
    sparse = [untidy(A, kind, t) for kind in ("csr", "csc", "coo") for t in (np.int32, np.int64)]
    saved = [stored.data.copy() for stored in sparse]
    expected = pk.minimize(LeastSquares(A, b), L1(30.0), tol=1e-12).x
    for stored in dense + sparse:
        x = pk.minimize(LeastSquares(stored, b), L1(30.0), tol=1e-12).x
        np.testing.assert_allclose(x, expected, atol=1e-9)
    for stored in dense:
        np.testing.assert_array_equal(stored, A)
    for stored, data in zip(sparse, saved, strict=True):
        np.testing.assert_array_equal(stored.data, data)


def test_pitfall_a_column_of_targets_is_not_broadcast():
    A, b = gaussian()
    x = pk.minimize(LeastSquares(A, b[:, None], weights=np.ones(40), intercept=True), L1()).x
    np.testing.assert_allclose(x, optimum(A, b, 1.0, intercept=True)[0][:, None], atol=1e-4)


def out_of_range():
    A = scipy.sparse.csr_array(np.eye(2))
    A.indices[1] = 5
    return A


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        ([[1, np.nan], [0, 1]], [1, 2], {}, "A must be finite, but contains NaN at index 0, 1"),
        ([[np.inf, -np.inf]], [1], {}, "A must be finite, but contains infinity"),
        (scipy.sparse.csr_array([[0, 0], [np.nan, 1]]), [1, 2], {}, "NaN at index 1, 0"),
        (np.eye(2), [1, np.inf], {}, "b must be finite"),
        (np.eye(2), [1, 2, 3], {}, r"b has shape \(3,\)"),
        (np.empty((2, 0)), [1, 2], {}, "A is empty"),
        (np.ones(2), [1, 2], {}, "A must be 2-dimensional"),
        ([["a"]], [1], {}, "A must be an array of numbers"),
        (np.ma.masked_equal(np.eye(2), 0), [1, 2], {}, "A has masked entries"),
        (out_of_range(), [1, 2], {}, "index 5, out of range"),
        (np.eye(2), [1, 2], {"weights": [1, -1]}, "weights must be non-negative"),
        (np.eye(2), [1, 2], {"weights": [0, 0]}, "weights are all zero"),
        (np.eye(2), [1, 2], {"weights": [1, 1, 1]}, r"weights has shape \(3,\)"),
    ],
)
def test_pitfall_bad_data_is_named(A, b, options, message):
    with pytest.raises(ValueError, match=message):
        LeastSquares(A, b, **options)


def test_pitfall_penalty_weights_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        pk.minimize(LeastSquares(*gaussian()), L1(np.ones(5)))


@pytest.mark.parametrize("g", [L1(20.0), ElasticNet(1.0, 100.0)])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_pitfall_wide_data_needs_nothing_of_size_features_squared(rng, g, is_sparse):
    A = scipy.sparse.random_array((2000, 100_000), density=2e-3, rng=rng) * 10
    A = A.tocsc() if is_sparse else rng.standard_normal((100, 100_000))
    b = rng.standard_normal(A.shape[0])
    pk.minimize(LeastSquares(A, b, intercept=True), g)  # Compiling allocates too.
    tracemalloc.start()
    result = pk.minimize(LeastSquares(A, b, intercept=True), g)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x.any()
    assert peak < 200e6  # Made dense, the sparse matrix would take 1,600 MB.
