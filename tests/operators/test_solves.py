"""Operators inside `minimize`: the answers, and what they cost in products."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import proxkit as pk
from proxkit.losses import LeastSquares
from proxkit.operators import Convolution, Fourier, Identity, Mask, Wavelet
from proxkit.penalties import L1


def optimum(matrix, b, weight, is_complex=False):
    x = cp.Variable(matrix.shape[1], complex=is_complex)
    residual = matrix @ x - b
    parts = [cp.real(residual), cp.imag(residual)] if residual.is_complex() else [residual]
    fit = sum(map(cp.sum_squares, parts)) / 2
    return cp.Problem(cp.Minimize(fit + weight * cp.norm1(x))).solve(cp.CLARABEL)


def assert_certified(result, best):
    assert result.success
    assert result.fun == pytest.approx(best, rel=2e-6)
    assert result.fun - result.gap <= best * (1 + 1e-7)


def count_products(rng, solver, steps):
    """Return the products made from the first step to the last, and the number of checks."""
    matrix, counts, seen = rng.standard_normal((40, 80)), Counter(), []

    def counted(name, factor):
        return lambda x: (counts.update([name]), factor @ x)[1]

    A = LinearOperator(matrix.shape, counted("A", matrix), counted("Aᴴ", matrix.T), dtype=float)
    f = LeastSquares(A, rng.standard_normal(40))
    with pytest.warns(pk.ConvergenceWarning):
        pk.minimize(
            f, L1(0.01), solver=solver, max_iter=steps + 1, callback=lambda _: seen.append(+counts)
        )
    return seen[-1] - seen[0]


@pytest.mark.parametrize("method", [pk.solvers.ProximalGradient, pk.solvers.FISTA])
def test_a_step_costs_one_product_each_way_with_its_checks(method, rng):
    # The last step is checked, as the first is, so both ends have their gradient.
    counts = count_products(rng, method(step="lipschitz"), 60)
    assert counts["A"] == 60
    assert counts["Aᴴ"] in (59, 60)


@pytest.mark.parametrize("solver", ["ista", "fista", "twist", "sparsa"])
def test_a_rejected_trial_costs_no_adjoint(solver, rng):
    counts = count_products(rng, solver, 100)
    assert counts["Aᴴ"] <= 100 <= counts["A"] <= 170


@pytest.mark.parametrize("solver", ["auto", "fista", "sparsa"])
@pytest.mark.parametrize("real", [True, False])
def test_undersampled_fourier_data(real, solver, rng):
    mask = rng.random((5, 6)) < 0.5
    matrix = np.kron(scipy.linalg.dft(5, "sqrtn"), scipy.linalg.dft(6, "sqrtn"))[mask.ravel()]
    b = rng.standard_normal((len(matrix), 2)) @ [1, 1j]
    f = LeastSquares(Mask(mask) @ Fourier(mask.shape, real=real), b)
    result = pk.minimize(f, L1(0.2), solver=solver)
    assert (result.x.shape, result.x.dtype) == (mask.shape, float if real else complex)
    assert_certified(result, optimum(matrix, b, 0.2, not real))


@pytest.mark.parametrize("real", [True, False])
def test_basis_pursuit_recovers_spikes_from_fourier_data(real, rng):
    truth = np.zeros((8, 8))
    truth[[1, 4, 6], [2, 7, 0]] = 1, -2, 3
    A = Mask(rng.random((8, 8)) < 0.5) @ Fourier((8, 8), real=real)
    x = pk.basis_pursuit(A, A @ truth).x
    assert np.isrealobj(x) == real
    assert_allclose(x, truth, atol=1e-4)


def test_wavelet_deblurring_reaches_the_optimum(rng):
    kernel, b, W = rng.random((3, 3)), rng.standard_normal((6, 7)), Wavelet((6, 7), "db2", 1)
    atoms = (W.H @ unit for unit in np.eye(42).reshape(42, 6, 7))
    matrix = np.array([scipy.ndimage.convolve(atom, kernel).ravel() for atom in atoms]).T
    f = LeastSquares(Convolution(kernel, b.shape, "reflect") @ W.H, b)
    assert_certified(pk.minimize(f, L1(0.1)), optimum(matrix, b.ravel(), 0.1))


@pytest.mark.parametrize("shape", [(4, 5), (20,)])
def test_pylops_takes_shaped_or_flat_data(shape, rng):
    foreign, b = pylops.FirstDerivative((4, 5)), rng.standard_normal(shape)
    result = pk.minimize(LeastSquares(foreign, b), L1(0.1))
    assert result.x.shape == shape
    assert_certified(result, optimum(foreign.todense(), b.ravel(), 0.1))


@pytest.mark.parametrize(
    ("given", "expected"), [(np.uint8, np.float64), (np.float32, np.float32), (float, np.float64)]
)
def test_the_data_sets_the_precision(given, expected):
    b = np.array([[0, 3], [200, 1]], given)
    x = pk.minimize(LeastSquares(Convolution([[1.0]], b.shape) @ Identity(b.shape), b), L1(2)).x
    assert x.dtype == expected
    assert_allclose(x, [[0, 1], [198, 0]], atol=0.05)


def test_colour_channels_are_trailing_columns(rng):
    b = rng.standard_normal((4, 4, 3))
    W = Wavelet((4, 4), "haar")
    assert_allclose(pk.minimize(LeastSquares(W, b), tol=1e-10).x, W.H @ b, atol=1e-6)
