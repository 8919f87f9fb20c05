"""Operators that users bring: SciPy's, PyLops's and plain functions."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxkit as pk
from proxkit.operators import DCT, Identity, MatrixFree, aslinear, check_adjoint

SHAPE = (6, 8)
draw = np.random.default_rng(4).standard_normal
REAL, COMPLEX = draw((5, 48)), draw((5, 48)) + 1j * draw((5, 48))
REAL_FFT = pylops.signalprocessing.FFT(SHAPE, real=True)
PYLOPS = [
    pylops.FirstDerivative(SHAPE),
    pylops.Gradient(SHAPE),
    pylops.Restriction(SHAPE, [0, 3]),
    pylops.MatrixMult(REAL.astype(np.float32), dtype="float32"),
    pylops.signalprocessing.Convolve2D(SHAPE, draw((3, 3)), offset=(1, 1)),
    pylops.signalprocessing.DWT2D(SHAPE, level=1),
    pylops.signalprocessing.FFT2D(SHAPE),
    REAL_FFT,
    REAL_FFT.H,
]


@pytest.mark.parametrize("foreign", PYLOPS, ids=repr)
def test_pylops_operators_keep_their_shapes(foreign, rng):
    A, x = aslinear(foreign), rng.standard_normal(foreign.dims)
    assert (A.input_shape, A.output_shape) == (foreign.dims, foreign.dimsd)
    assert_allclose(A @ x, foreign @ x, atol=1e-12)
    assert check_adjoint(foreign)


@pytest.mark.parametrize("matrix", [REAL, COMPLEX, REAL.round().astype(int)])
def test_scipy_operators_match_their_matrices(matrix, rng):
    A = aslinear(aslinearoperator(matrix))
    x, y = rng.standard_normal((48, 2)) * (1 + 2j), rng.standard_normal(5)
    assert_allclose(A @ x, matrix @ x)
    assert_allclose(A.H @ y, matrix.conj().T @ y)
    assert A.norm() == pytest.approx(np.linalg.norm(matrix, 2))


def test_real_code_never_sees_complex_numbers(rng):
    x = rng.standard_normal(5) + 1j * rng.standard_normal(5)
    A = aslinear(pylops.FirstDerivative(5, kind="forward"))
    assert_allclose(A @ x, np.append(np.diff(x), 0))


def test_a_complex_operator_that_is_declared_real_is_complex():
    A = MatrixFree(lambda x: COMPLEX @ x, lambda y: COMPLEX.conj().T @ y, 48, 5)
    assert A.dtype == complex
    assert_allclose(A @ np.full(48, 1j), 1j * COMPLEX.sum(axis=1))


@pytest.mark.parametrize(
    "store", [np.asarray, scipy.sparse.csr_array, aslinearoperator, pylops.MatrixMult]
)
def test_flat_operators_compose_with_shaped_ones(store, rng):
    x, y = rng.standard_normal(SHAPE), rng.standard_normal(5)
    A = aslinear(store(REAL)) @ DCT(SHAPE)
    assert_allclose(A @ x, REAL @ scipy.fft.dctn(x, norm="ortho").ravel())
    assert_allclose((Identity(SHAPE) @ aslinear(store(REAL.T))) @ y, (REAL.T @ y).reshape(SHAPE))
    assert check_adjoint(A)


def test_one_wrapped_factor_is_enough(rng):
    x = rng.standard_normal(SHAPE)
    for left in REAL, scipy.sparse.csr_array(REAL):
        assert_allclose((left @ Identity(SHAPE)) @ x, REAL @ x.ravel())
    for right in scipy.sparse.csr_array(REAL), aslinearoperator(REAL):
        assert_allclose((Identity(5) @ right) @ x.ravel(), REAL @ x.ravel())


def test_a_matrix_can_be_given_shapes(rng):
    x = rng.standard_normal(SHAPE)
    A = aslinear(REAL[:4], input_shape=SHAPE, output_shape=(2, 2))
    assert_allclose(A @ x, (REAL[:4] @ x.ravel()).reshape(2, 2))
    with pytest.raises(ValueError, match=r"input_shape is \(7, 7\), but A needs 48"):
        aslinear(REAL, input_shape=(7, 7))


def test_functions_may_overwrite_their_input_and_reuse_their_output():
    buffer = np.empty(3)

    def double(x):
        buffer[:] = 2 * x
        x[:] = np.nan
        return buffer

    f = pk.losses.LeastSquares(MatrixFree(double, double, 3, 3), [2, 4, 0.25])
    assert_allclose(pk.minimize(f, pk.penalties.L1(1), tol=1e-12).x, [0.75, 1.75, 0], atol=1e-6)


class ForwardOnly(pylops.LinearOperator):
    def _matvec(self, x):
        return x


@pytest.mark.parametrize(
    "foreign",
    [
        LinearOperator((3, 3), matvec=lambda x: x),
        pylops.FunctionOperator(lambda x: x, 3),
        ForwardOnly(shape=(3, 3)),
    ],
)
def test_a_missing_adjoint_is_named(foreign):
    with pytest.raises(ValueError, match=r"A has no working adjoint: give .* an rmatvec"):
        pk.losses.LeastSquares(foreign, np.ones(3))


@pytest.mark.parametrize(
    "wrong",
    [
        LinearOperator((5, 48), lambda x: REAL @ x, lambda y: 1.001 * REAL.T @ y),
        LinearOperator((5, 48), lambda x: COMPLEX @ x, lambda y: COMPLEX.T @ y),
        LinearOperator((5, 48), lambda x: REAL @ x + 1, lambda y: REAL.T @ y),
        LinearOperator((5, 48), lambda x: REAL @ x, lambda y: np.zeros(48)),
        MatrixFree(lambda x: np.roll(x, 1), lambda y: np.roll(y, 1), 5, 5),
    ],
    ids=["scale", "no-conjugate", "affine", "zero", "not-reversed"],
)
def test_a_wrong_adjoint_fails_the_test_and_gets_no_certificate(wrong):
    with pytest.raises(ValueError, match="fails the adjoint test"):
        check_adjoint(wrong)
    with pytest.raises(ValueError, match="the adjoint of A is wrong"):
        pk.losses.LeastSquares(DCT(5) @ wrong, np.ones(5))


def test_the_tolerance_of_the_adjoint_test():
    nearly = MatrixFree(lambda x: x, lambda y: (1 + 1e-7) * y, 4, 4)
    assert check_adjoint(nearly, tol=1e-6)
    with pytest.raises(ValueError, match="relative difference of 1e-07"):
        check_adjoint(nearly)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: aslinear(np.flip), "A is a function; pk.operators.MatrixFree"),
        (lambda: MatrixFree(np.flip, None, 3, 3), "adjoint must be callable"),
        (lambda: MatrixFree(np.diff, np.flip, 3, 3), r"forward returned shape \(2,\)"),
        (lambda: MatrixFree(lambda x: None, np.flip, 3, 3), "the result of forward must be an"),
        (lambda: MatrixFree(lambda x: x * np.nan, np.flip, 3, 3), "must be finite"),
    ],
)
def test_pitfall_bad_functions_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
