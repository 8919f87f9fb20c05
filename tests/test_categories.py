import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_array_equal
from sklearn.preprocessing import OneHotEncoder

from proxkit._core.categories import Encoding, level_codes


@pytest.mark.parametrize(("count", "is_sparse"), [(3, False), (40, True)])
def test_indicators_are_scikit_learns(rng, count, is_sparse):
    levels = [f"t{k:02}" for k in range(count)]
    frame = pd.DataFrame({"town": [*rng.choice(levels, 50), "unknown"]})
    size = rng.normal(size=51)
    peer = OneHotEncoder(categories=[levels], handle_unknown="ignore").fit(frame)
    encoding = Encoding(["size", "town"], [None, levels])
    X = encoding.matrix([size, level_codes(frame.town, levels)])
    assert scipy.sparse.issparse(X) == is_sparse
    expected = np.column_stack([size, peer.transform(frame).toarray()])
    assert_array_equal(X.toarray() if is_sparse else X, expected)
    assert encoding.column_names == ["size", *peer.get_feature_names_out()]


def test_each_variable_is_one_group():
    encoding = Encoding(["a", "b", "c"], [list("wxyz"), None, [True]])
    assert encoding.groups.tolist() == [0, 0, 0, 0, 1, 2]
    assert encoding.group_weights.tolist() == [2, 1, 1]
    assert [block.tolist() for block in encoding.split(np.arange(6))] == [[0, 1, 2, 3], [4], [5]]
