import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from proxkit.losses import ObservedEntries

TABLE = np.array([[1.0, np.nan, 0.0], [np.nan, -2.0, np.nan]])
COO = scipy.sparse.coo_array(([-2.0, 0.0, 1.0], ([1, 0, 0], [1, 2, 0])), shape=(2, 3))


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, 0, 0], np.array([1, 2, 0], np.uint64), [-2, 0, 1], (2, 3)),
        (TABLE,),
        (TABLE.tolist(),),
        (np.asfortranarray(TABLE),),
        (np.ma.array(np.nan_to_num(TABLE, nan=7), mask=np.isnan(TABLE)),),
        (pd.DataFrame(TABLE),),
        (pd.DataFrame(TABLE).astype("Int64"),),
        (COO,),
        (COO.tocsr(),),
        (scipy.sparse.csc_matrix(COO),),
    ],
)
def test_pitfall_storage_and_observed_zeros(arguments):
    f = pickle.loads(pickle.dumps(ObservedEntries(*arguments)))
    assert f(np.ones((2, 3))) == 5
    assert_array_equal(f.grad(np.ones((2, 3))), [[0, 0, 1], [0, 3, 0]])


def test_optional_methods():
    f, ones = ObservedEntries(TABLE), np.ones((2, 3))
    assert f(pk.LowRankMatrix(ones[:, :1], [1], ones[:1])) == pytest.approx(5)
    assert_array_equal(f.hessian_product(ones, 2 * ones), [[2, 0, 2], [0, 2, 0]])
    assert_allclose(f.prox(ones, 3.0), [[1, 1, 0.25], [1, -1.25, 1]])


def test_works_with_another_penalty():
    result = pk.minimize(ObservedEntries(TABLE), pk.penalties.L1(0.5), tol=1e-12)
    assert_allclose(result.x, [[0.5, 0, 0], [0, -1.5, 0]], atol=1e-6)
    assert result.gap < 1e-11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 0], [2, 0, 2], [1, 2, 3], (2, 3)), r"\(row 0, column 2\) is repeated"),
        ((scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1]))),), "repeated"),
        (([2], [0], [1], (2, 3)), "rows must lie in 0 to 1, but contains 2"),
        (([0], [-1], [1], (2, 3)), "cols must lie in 0 to 2, but contains -1"),
        (([0.5], [0], [1], (2, 3)), "rows must hold integers"),
        (([0], [0], [np.nan], (2, 3)), "values must be finite"),
        (([0, 1], [0], [1], (2, 3)), "one shape"),
        (([], [], [], (2, 3)), "values is empty"),
        (([0], [0], [1], (2,)), "shape must be a pair"),
        (([0], [0], [1]), "all of rows, cols, values and shape"),
        (([[1, np.inf]],), "infinity at index 0, 1"),
        (([[np.nan]],), "no observed entry"),
        (([1, 2],), "2-dimensional"),
    ],
)
def test_pitfall_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ObservedEntries(*arguments)
