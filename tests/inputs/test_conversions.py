"""Data means the same after it has come in."""

from itertools import pairwise

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.model_selection import GroupKFold

import proxkit as pk
from proxkit.estimators import Lasso, LassoCV, SparseLogisticRegression
from tests.inputs.forms import unsorted


@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.float64])
@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("tidy", ["sum_duplicates", "sort_indices", "eliminate_zeros"])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_tidying_a_sparse_matrix_in_place_leaves_the_loss_alone(rng, dtype, kind, tidy, is_sorted):
    dense = rng.integers(0, 3, (9, 4)).astype(dtype)
    A = kind(dense) if is_sorted else unsorted(dense, kind, repeats=True)
    A.data[0] = 0
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    dense, x = A.toarray(), np.arange(4.0)
    f = pk.losses.LeastSquares(A, np.ones(9))
    getattr(A, tidy)()
    np.testing.assert_allclose(f.grad(x), dense.T @ (dense @ x - 1))


def test_a_tidy_csc_matrix_of_floats_is_not_copied():
    A = sp.csc_array(np.eye(3))
    assert np.shares_memory(pk.operators.aslinear(A).array.data, A.data)


def test_zeros_stored_on_diagonals_are_observed():
    diagonals = np.array([[1.0, 0.0, 2.0, 9.0], [9.0, 9.0, 0.0, 3.0], [0.0, 9.0, 9.0, 9.0]])
    f = pk.losses.ObservedEntries(sp.dia_array((diagonals, [0, 2, -2]), shape=(3, 4)))
    expected = [(0, 0, 1), (0, 2, 0), (1, 1, 0), (1, 3, 3), (2, 0, 0), (2, 2, 2)]
    assert list(zip(f.rows, f.cols, f.values, strict=True)) == expected


def test_a_list_of_masked_rows_is_refused():
    rows = list(np.ma.masked_greater([[1.0, 2.0], [3.0, 9999.0]], 10))
    with pytest.raises(ValueError, match="X has masked entries"):
        Lasso().fit(rows, [1.0, 2.0])


def misdeclared(table, declared, cuts=(0, 20, 20, 45, 60)):
    """Return a Dask frame, with an empty partition, whose declared dtypes are wrong."""
    meta = table.iloc[:0].astype(declared)
    parts = [table.iloc[a:b] if a < b else meta for a, b in pairwise(cuts)]
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=meta, enforce_metadata=False)


@pytest.mark.parametrize("declared", ["int64", "bool", "uint8", "Int64", "category", "object"])
def test_a_dask_frames_declared_dtype_changes_no_number(rng, declared):
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=["a", "b", "y"]).round(2)
    frame = misdeclared(table, declared)
    found = Lasso(1e-3).fit(frame[["a", "b"]], frame.y)
    expected = Lasso(1e-3).fit(table[["a", "b"]], table.y)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)
    predicted = expected.predict(frame[["a", "b"]]).compute()
    np.testing.assert_allclose(predicted, expected.predict(table[["a", "b"]]))


@pytest.mark.parametrize("labels", [[3, 7], [True, False], ["no", "yes"]])
@pytest.mark.parametrize("x_is_frame", [True, False])
def test_unknown_categories_of_a_dask_frame_are_read_from_the_rows(rng, labels, x_is_frame):
    table = pd.DataFrame({"a": rng.normal(size=60)})
    table["y"] = np.where(table.a + rng.normal(size=60) > 0, *labels)
    frame = misdeclared(table, {}).astype({"y": "category"})
    X = frame[["a"]] if x_is_frame else da.from_array(table[["a"]].to_numpy(), 25)
    found = SparseLogisticRegression(0.01).fit(X, frame.y)
    expected = SparseLogisticRegression(0.01).fit(table[["a"]], table.y)
    assert found.classes_.tolist() == sorted(labels)
    np.testing.assert_allclose(found.coef_, expected.coef_, rtol=1e-3)


@pytest.mark.parametrize("argument", ["X", "y", "sample_weight", "groups"])
@pytest.mark.parametrize("is_lazy", [True, False])
def test_a_mask_is_refused_on_dask(rng, argument, is_lazy):
    arrays = {"X": rng.random((12, 2)), "y": np.arange(12) % 2, "sample_weight": np.ones(12)}
    arrays["groups"] = np.arange(12) // 2
    arrays[argument] = np.ma.masked_equal(arrays[argument], arrays[argument].max())
    arrays = {k: da.from_array(v, 6) if is_lazy or k == "X" else v for k, v in arrays.items()}
    for kind in (LassoCV, pk.estimators.SparseLogisticRegressionCV):
        with pytest.raises(ValueError, match=f"{argument} has masked entries"):
            kind(alphas=2, cv=GroupKFold(2)).fit(**arrays)
