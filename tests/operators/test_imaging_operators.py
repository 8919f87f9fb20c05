"""What sums, stacks, slices, diagonals and projections compute."""

import numpy as np
import pytest
import scipy.sparse
import skimage.transform
from numpy.testing import assert_allclose, assert_array_equal

from proxkit.operators import Diagonal, Identity, Radon, Slice, Stack, aslinear, check_adjoint


@pytest.mark.parametrize(
    "shape", [(16, 16), (15, 15), (9, 20), (21, 6), (1, 1), (12, 12), (140, 137)]
)
def test_radon_is_scikit_images(shape, rng):
    angles = np.r_[-360:405:45, -30, 30, 150, 30, 1e-12, 90 + 1e-7, rng.uniform(-400, 400, 6)]
    x, A = rng.standard_normal(shape), Radon(shape, angles)
    assert_allclose(A @ x, skimage.transform.radon(x, angles, circle=False), atol=1e-10)
    assert check_adjoint(A)


def test_sums_and_stacks_take_matrices(rng):
    A, B, x = rng.standard_normal((3, 4)), rng.standard_normal((3, 4)), rng.standard_normal(4)
    assert_allclose((aslinear(A) + B) @ x, (A + B) @ x)
    assert_allclose((A - aslinear(B)) @ x, (A - B) @ x)
    assert_allclose((aslinear(A) - scipy.sparse.csr_array(B)) @ x, (A - B) @ x)
    assert_allclose(sum([aslinear(A)] * 2000) @ x, 2000 * A @ x)
    assert_allclose(Stack([A, aslinear(B)]) @ x, [A @ x, B @ x])


def test_coil_maps_broadcast(rng):
    maps, x = np.exp(1j * rng.standard_normal((3, 4, 5))), rng.standard_normal((4, 5))
    for A in (Diagonal(maps), Diagonal(maps, x.shape), Diagonal(maps) @ Identity(x.shape)):
        assert_allclose(A @ x, maps * x)
    assert_allclose(A.H @ (maps * x), 3 * x)


def test_a_slice_keeps_its_own_index(rng):
    index, x = np.array([2, 0]), rng.standard_normal((3, 4))
    A = Slice(x.shape, index)
    index[:] = 1
    assert_array_equal(A @ x, x[[2, 0]])
    assert_array_equal(Slice(x.shape, np.s_[..., 1]) @ x, x[:, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Identity(3) + Identity(4), r"cannot add: .*\(3,\).*\(4,\)"),
        (lambda: Stack([np.eye(3), np.eye(2, 3)]), r"cannot stack: .*\(2,\)"),
        (lambda: Stack([]), "empty"),
        (lambda: Stack(Identity(3)), "list of operators"),
        (lambda: Slice((2, 3), 2), r"does not fit shape \(2, 3\)"),
        (lambda: Slice(5, slice(3, 3)), "selects no entry"),
        (lambda: Diagonal([1, np.nan]), "d must be finite"),
        (lambda: Diagonal(np.ones(3), (3, 4)), "does not broadcast"),
        (lambda: Diagonal(2.0), "shape of x must be given"),
        (lambda: Radon((4, 4, 4), [0]), "two axes"),
        (lambda: Radon((4, 4), []), "angles is empty"),
        (lambda: Radon((4, 4), [np.inf]), "angles must be finite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_number_is_not_a_summand():
    with pytest.raises(TypeError, match=r"1 \* Identity"):
        Identity(3) + 1
