"""`Difference`, and the matrices that operators give to factorisations."""

import numpy as np
import pytest

from proxkit import operators as O
from proxkit._core.linalg import as_dense
from proxkit._core.linear_map import entries_of

rng = np.random.default_rng(0)
D = O.Difference((4, 5), 2)


@pytest.mark.parametrize(("order", "axis"), [(1, -1), (2, 0), (3, 1)])
def test_difference_is_numpys(order, axis):
    x, K = rng.normal(size=(4, 6)), O.Difference((4, 6), order, axis)
    matrix = np.diff(np.eye(24).reshape(4, 6, 24), order, axis % 2).reshape(-1, 24)
    assert np.array_equal(K @ x, np.diff(x, order, axis))
    assert (K.H @ (K @ x)).ravel() == pytest.approx(matrix.T @ matrix @ x.ravel())
    assert K.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, 3), "more than 3 entries"), ((3, 0), "order"), ((3, 1, 1), "out of range")],
)
def test_difference_refuses_what_does_not_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        O.Difference(*arguments)


@pytest.mark.parametrize(
    "K",
    [
        D,
        -2 * D.H @ D + O.Identity((4, 5)),
        O.Gradient((3, 4)),
        O.Mask(rng.random((3, 4)) < 0.5),
        O.Slice((3, 4), np.s_[[0, 0, 2], 1:]),
        O.Diagonal(rng.normal(size=(2, 1, 4)), (3, 4)),
        O.Stack([D, 3 * D]),
        O.aslinear(rng.normal(size=(3, 12))) @ D,
    ],
    ids=repr,
)
def test_entries_are_the_map(K):
    for shape in (K.input_shape, (*K.input_shape, 2)):
        x = rng.normal(size=shape)
        assert as_dense(entries_of(K, shape)) @ x.ravel() == pytest.approx((K @ x).ravel())
