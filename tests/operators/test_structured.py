"""Each built-in operator against an outside reference, and its matrix against NumPy."""

import pickle

import numpy as np
import pytest
import pywt
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

from proxkit.operators import (
    DCT,
    Convolution,
    Diagonal,
    Fourier,
    Gradient,
    Identity,
    Mask,
    Radon,
    Slice,
    Stack,
    Wavelet,
    aslinear,
    check_adjoint,
)

MODES = {"periodic": "wrap", "zero": "constant", "reflect": "reflect"}
SHAPE = (6, 7)
draw = np.random.default_rng(3).standard_normal
MASK = draw(SHAPE) > 0
KERNELS = {
    "general": draw((3, 4)),
    "separable": np.outer(draw(4), draw(3)),
    "symmetric": np.array([[1, -2, 1], [3, 5, 3], [1, -2, 1]]),
    "symmetric-separable": np.outer([-1, 2, -1], [1, 3, 1]),
    "complex": draw((2, 3)) + 1j * draw((2, 3)),
    "larger-than-x": draw((9, 8)),
    "separable-larger-than-x": np.outer(draw(15), draw(8)),
    "zero": np.zeros((2, 2)),
}
OPERATORS = [
    Identity(SHAPE),
    Mask(MASK),
    Fourier(SHAPE),
    Fourier(SHAPE, axes=-1),
    Fourier(SHAPE, real=True),
    Fourier(SHAPE, real=True).H,
    DCT(SHAPE),
    Gradient(9),
    Gradient(SHAPE),
    Gradient((3, 1, 4)),
    Gradient(SHAPE, axes=1),
    *(Wavelet(SHAPE, name, 2) for name in ("haar", "db2", "sym4", "bior2.2", "rbio1.3", "dmey")),
    Wavelet((5, 4, 3), "haar", 2, axes=(0, 1)),
    *(Convolution(kernel, SHAPE, mode) for kernel in KERNELS.values() for mode in MODES),
    Mask(MASK) @ Fourier(SHAPE) @ Wavelet(SHAPE, "db2").H,
    Mask([0, 1, 0, 0, 0]) @ Fourier(5, real=True),
    Mask([0, 1, 0, 0, 0]) @ Fourier(5) @ Fourier(5, real=True).H,
    Fourier(SHAPE, real=True).H @ Mask(MASK).H @ Mask(MASK) @ Fourier(SHAPE, real=True),
    Fourier(SHAPE, real=True) @ DCT(SHAPE).H,
    Convolution(KERNELS["general"], SHAPE) @ Wavelet(SHAPE, "haar").H,
    Gradient(SHAPE) @ Mask(MASK).H,
    -2.5 * DCT(SHAPE) @ (3 * Identity(SHAPE)),
    0 * Identity(3),
    Diagonal(draw(SHAPE)),
    Diagonal(draw((2, 1, 7)) + 1j * draw((2, 1, 7)), SHAPE),
    Diagonal(draw(7), (6, 1)),
    Slice(SHAPE, np.s_[1::2, ::-3]),
    Slice(SHAPE, (2, 3)),
    Slice(SHAPE, [4, 1, 4]),
    Radon(SHAPE, [0, 33, 90, 200]),
    DCT(SHAPE) - 2 * Fourier(SHAPE),
    Fourier(SHAPE, real=True) + Identity(SHAPE),
    Fourier(SHAPE, real=True).H + Identity(SHAPE),
    Stack([DCT(SHAPE), Fourier(SHAPE)]),
    Stack([Fourier(SHAPE, real=True), Diagonal(1j * draw(SHAPE))]),
]


def real_matrix(A):
    """A on the real and imaginary parts of x, so that maps to and from the reals fit too."""
    units = np.eye(A.shape[1]).reshape(-1, *A.input_shape)
    if not A._real_domain:
        units = np.concatenate([units, 1j * units])
    images = np.array([(A @ unit).ravel() for unit in units]).T
    return images.real if A._real_range else np.vstack([images.real, images.imag])


@pytest.mark.parametrize("A", OPERATORS, ids=repr)
class TestEveryOperator:
    def test_adjoint_is_the_transposed_matrix(self, A):
        assert_allclose(real_matrix(A.H), real_matrix(A).T, atol=1e-12)
        assert check_adjoint(A)

    def test_norm_is_the_top_singular_value(self, A):
        assert A.norm() == pytest.approx(np.linalg.norm(real_matrix(A), 2), rel=1e-7)
        assert A.H.norm() == pytest.approx(A.norm())

    def test_claimed_orthogonality_holds(self, A):
        matrix = real_matrix(A)
        for claim, gram in (A._row_gram, matrix @ matrix.T), (A._column_gram, matrix.T @ matrix):
            if claim is not None:
                assert_allclose(gram, claim * np.eye(len(gram)), atol=1e-10)

    def test_single_precision_is_kept(self, A, rng):
        for op in A, A.H:
            x = rng.standard_normal(op.input_shape)
            single = op @ x.astype(np.float32)
            assert single.real.dtype == np.float32
            assert (op @ x.astype(int)).real.dtype == np.float64
            assert_allclose(single, op @ x, atol=1e-4)

    def test_pitfall_storage_and_columns(self, A, rng):
        for op in A, A.H:
            x = np.asfortranarray(rng.standard_normal((*op.input_shape, 4)))[..., ::2]
            x.flags.writeable = False
            y = op @ x
            assert not np.shares_memory(x, y)
            assert y.shape == (*op.output_shape, 2)
            assert_allclose(y[..., 1], op @ x[..., 1].tolist(), atol=1e-12)

    def test_pickles(self, A, rng):
        x = rng.standard_normal(A.input_shape)
        assert_array_equal(pickle.loads(pickle.dumps(A)) @ x, A @ x)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_convolution_matches_ndimage(kernel, boundary, rng):
    x = rng.standard_normal(SHAPE) + 1j * rng.standard_normal(SHAPE)
    expected = scipy.ndimage.convolve(x, kernel, mode=MODES[boundary])
    assert_allclose(Convolution(kernel, SHAPE, boundary) @ x, expected, atol=1e-12)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((50,), (4,)),
        ((200,), (71,)),
        ((5, 6, 3), (3, 2, 1)),
        ((9, 1), (3, 3)),
        ((3, 5, 40), (2, 3, 2)),
        ((1100, 1000), (9, 9)),
    ],
)
def test_convolution_in_other_dimensions_and_on_threads(shape, size, boundary, rng):
    x, kernel = rng.standard_normal(shape), np.ones(())
    for length in size:
        kernel = np.multiply.outer(kernel, rng.standard_normal(length))
    expected = scipy.ndimage.convolve(x, kernel, mode=MODES[boundary])
    assert_allclose(Convolution(kernel, shape, boundary) @ x, expected, atol=1e-11)


def test_convolution_keeps_its_own_kernel():
    kernel = np.array([1.0, 2.0, 3.0])
    A = Convolution(kernel, 3, "zero")
    kernel[:] = 0
    assert_allclose(A @ [0, 1, 0], [1, 2, 3])


def test_fourier_and_cosine_transforms_match_their_formulas(rng):
    x = rng.standard_normal(SHAPE)
    left, right = (scipy.linalg.dft(n, "sqrtn") for n in SHAPE)
    assert_allclose(Fourier(SHAPE) @ x, left @ x @ right.T, atol=1e-13)
    assert_allclose(Fourier(SHAPE, axes=0, real=True) @ x, left @ x, atol=1e-13)
    k, j = np.ogrid[:7, :7]
    cosines = np.sqrt(np.where(k, 2, 1) / 7) * np.cos(np.pi * k * (j + 0.5) / 7)
    assert_allclose(DCT(SHAPE, axes=1) @ x, x @ cosines.T, atol=1e-13)


@pytest.mark.parametrize("name", ["haar", "db4", "coif1", "bior2.2"])
@pytest.mark.parametrize("shape", [(64,), (32, 48), (32, 28, 32)])
def test_wavelet_matches_pywavelets(shape, name, rng):
    x = rng.standard_normal(shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", level=2))
    assert_allclose(Wavelet(shape, name, 2) @ x, expected, atol=1e-12)
    assert Wavelet(shape, name).level == pywt.dwtn_max_level(shape, name)


@pytest.mark.parametrize("name", ["haar", "db3"])
def test_orthogonal_wavelets_invert_on_odd_shapes(name, rng):
    W, x = Wavelet((37, 50), name, 4), rng.standard_normal((37, 50))
    assert_allclose(W.H @ (W @ x), x, atol=1e-12)
    assert W.norm() == 1


def test_gradient_mask_and_identity_by_hand():
    x = np.array([[1, 4, 9], [2, 0, 5]])
    assert_array_equal(Gradient((2, 3)) @ x, [[[1, -4, -4], [0, 0, 0]], [[3, 5, 0], [-2, 5, 0]]])
    assert_array_equal(Mask(x > 3) @ x, [4, 9, 5])
    assert_array_equal(Mask(x > 3).H @ [1, 2, 3], [[0, 1, 2], [0, 0, 3]])
    assert_array_equal(Identity((2, 3)) @ x, x)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_pitfall_norm_of_an_evenly_spread_spectrum(scale):
    A = aslinear(scipy.sparse.diags_array(scale * np.linspace(0.01, 1, 500)))
    assert A.norm() == pytest.approx(scale, rel=1e-9, abs=0)


@pytest.mark.parametrize("factor", [1e-200, -3, 1e200])
def test_norm_of_a_multiple(factor):
    assert (factor * DCT(3)).norm() == abs(factor)


def test_norm_of_a_crowded_spectrum_errs_upward():
    n = 5000
    exact = 2 + 2 * np.cos(np.pi / (n + 1))
    assert exact <= Convolution([1, 2, 1], n, "zero").norm() <= exact * (1 + 1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Identity((3, 0)), "each entry of shape must be at least 1"),
        (lambda: Identity(2.5), "each entry of shape must be an integer"),
        (lambda: DCT(()), "shape is empty"),
        (lambda: Fourier((3, 4), axes=2), "axes must name distinct axes"),
        (lambda: Gradient((3, 4), axes=(1, -1)), "axes must name distinct axes"),
        (lambda: Mask([0, 2, 5]), "mask must hold booleans.* contains 2"),
        (lambda: Mask([False, False]), "no entry is observed"),
        (lambda: Mask(True), "mask must be an array"),
        (lambda: Convolution([1, np.nan], 5), "kernel must be finite"),
        (lambda: Convolution([1, 2], (5, 5)), r"kernel has shape \(2,\)"),
        (lambda: Convolution([1, 2], 5, "wrap"), "boundary must be .* 'wrap'"),
        (lambda: Wavelet(8, "morl"), "name must be a discrete wavelet"),
        (lambda: Wavelet(8, "haar", 4), "level is 4, but an axis of length 8 allows 3"),
        (lambda: Wavelet((8, 1), "haar"), "an axis of length 1 allows 0"),
        (lambda: DCT((3, 4)) @ np.ones((4, 3)), r"x has shape \(4, 3\)"),
        (lambda: DCT((3, 4)) @ DCT((4, 3)), r"cannot compose: DCT\(\(4, 3\)\) gives shape"),
        (lambda: Fourier(3, real=True) @ np.ones(3, complex), "real=True.* does not take complex"),
        (lambda: Fourier(3, real=True) @ Fourier(3), "gives complex numbers"),
        (lambda: np.nan * DCT(3), "the factor must be finite"),
    ],
)
def test_pitfall_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_star_does_not_apply():
    with pytest.raises(TypeError, match="@ applies and composes"):
        DCT(3) * np.ones(3)
