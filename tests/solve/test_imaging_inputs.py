"""Denoisers, approximate adjoints, slices, and the warnings about misstated total variation."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit.losses import LeastSquares
from proxkit.operators import Convolution, Gradient, Identity, MatrixFree, Slice, aslinear
from proxkit.penalties import L1, L21, TV, Composed, Denoiser, Nuclear, Shifted, SquaredL2
from tests.solvers.cases import B_TALL, DIFFERENCE, TALL, N

SMOOTHER = np.linalg.inv(np.eye(N) + DIFFERENCE.T @ DIFFERENCE)
PICTURE = scipy.ndimage.gaussian_filter(np.random.default_rng(0).random((24, 24)), 3)


@pytest.mark.parametrize(
    ("solver", "step"),
    [
        ("auto", np.linalg.norm(TALL, 2) ** -2),
        ("admm", np.linalg.norm(TALL, 2) ** -2),
        (pk.solvers.FISTA(step=0.004), 0.004),
        (pk.solvers.ADMM(rho=10), 0.1),
    ],
)
def test_a_denoiser_reaches_its_fixed_point_and_claims_no_more(solver, step):
    f, g = LeastSquares(TALL, B_TALL), Denoiser(lambda v, step: SMOOTHER @ v)
    result = pk.minimize(f, g, solver=solver, tol=1e-9)
    system = np.linalg.inv(SMOOTHER) - np.eye(N) + step * TALL.T @ TALL
    assert_allclose(result.x, np.linalg.solve(system, step * TALL.T @ B_TALL), atol=1e-6)
    assert (result.success, result.gap) == (True, None)
    assert np.isnan([result.fun, *result.history.fun]).all()
    assert "fixed-point residual" in result.message


def test_a_denoiser_that_is_a_prox_gives_the_minimiser_also_scaled_and_in_a_sum():
    f, g = LeastSquares(TALL, B_TALL), 3 * Denoiser(L1().prox)
    for extra in (pk.penalties.Zero(), pk.sets.Box(-0.2, 0.5)):
        expected = pk.minimize(f, L1(3) + extra, tol=1e-12).x
        assert_allclose(pk.minimize(f, g + extra, tol=1e-9).x, expected, atol=1e-5)
    single = LeastSquares(TALL.astype("f"), B_TALL.astype("f"))
    assert pk.minimize(single, g).x.dtype == np.float32
    assert pk.certify(f, g, np.ones(N)).residual > 1


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_a_denoiser_without_a_fixed_point_fails(solver):
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(
            LeastSquares(TALL, B_TALL), Denoiser(lambda v, t: 9 * v), solver=solver
        )
    assert not result.success


def test_a_denoisers_mistakes_are_named():
    f = LeastSquares(TALL, B_TALL)
    with pytest.raises(ValueError, match=r"turned shape \(12,\) into \(11,\)"):
        pk.minimize(f, Denoiser(lambda v, step: v[1:]))
    with pytest.raises(ValueError, match="needs solver 'fista' or 'admm'"):
        pk.minimize(f, Denoiser(lambda v, step: v), solver="sparsa")


@pytest.mark.parametrize("composed", [False, True])
def test_an_approximate_adjoint_gives_its_stationary_point_and_no_gap(composed, rng):
    back = TALL.T + 0.05 * rng.standard_normal(TALL.T.shape)
    functions = TALL.__matmul__, back.__matmul__, N, len(TALL)
    with pytest.raises(ValueError, match="exact_adjoint=False"):
        LeastSquares(MatrixFree(*functions), B_TALL)
    A = MatrixFree(*functions, exact_adjoint=False) @ Identity(N)
    f, g = LeastSquares(A, B_TALL), SquaredL2(2.0)
    if composed:
        f, g = 2 * LeastSquares(np.eye(N), np.zeros(N)), Composed(Shifted(SquaredL2(), B_TALL), A)
    result = pk.minimize(f, g)
    assert (result.success, result.gap) == (True, None)
    assert_allclose(
        result.x, np.linalg.solve(back @ TALL + 2 * np.eye(N), back @ B_TALL), atol=1e-4
    )
    with pytest.raises(ValueError, match="needs the exact one"):
        pk.sets.Affine(A, B_TALL)


def test_an_approximate_adjoint_under_total_variation():
    blur, other = (
        Convolution(np.outer(k, k), (24, 24)) for k in ([0.25, 0.5, 0.25], [0.3, 0.4, 0.3])
    )
    A = MatrixFree(blur.__matmul__, other.__matmul__, (24, 24), (24, 24), exact_adjoint=False)
    result = pk.minimize(LeastSquares(A, blur @ PICTURE), TV(1e-3), tol=1e-3)
    assert (result.success, result.gap) == (True, None)
    assert np.abs(result.x - PICTURE).max() < 0.02


def test_robust_pca_in_one_variable_and_as_slices(rng):
    low_rank = np.outer(rng.normal(size=30), rng.normal(size=30))
    M, lam = low_rank + 10 * (rng.random((30, 30)) < 0.04), 30**-0.5
    best = np.linalg.norm(low_rank, "nuc") + lam * np.abs(M - low_rank).sum()
    first, second = Slice((2, 30, 30), 0), Slice((2, 30, 30), 1)
    g = Composed(Nuclear(), first) + Composed(L1(lam), second)
    for result in (
        pk.minimize(None, Nuclear() + Shifted(L1(lam), M), np.zeros_like(M)),
        pk.minimize_penalty(g, LeastSquares(first + second, M), 0),
    ):
        assert result.success
        assert -1e-8 <= result.fun - best <= result.gap + 1e-8 <= 2e-6 * best
        assert result.nit < 300


def test_norms_along_an_axis_of_the_image_are_questioned():
    with pytest.warns(UserWarning, match="axis=0"):
        Composed(L21(0.1), Gradient((4, 5)))
    assert 2 * Composed(L21(0.1, axis=-1), Gradient((4, 5), axes=0))


@pytest.mark.parametrize(
    "A",
    [
        aslinear(Identity((24, 24)), input_shape=576, output_shape=576),
        pylops.Identity((24, 24)),
        np.eye(576),
    ],
    ids=["reshaped", "PyLops", "by the data"],
)
def test_a_flattened_image_is_questioned(A):
    with pytest.warns(UserWarning, match=r"flattened image of shape \(24, 24\)"):
        pk.certify(LeastSquares(A, PICTURE.ravel()), TV(0.0), PICTURE.ravel())


@pytest.mark.parametrize("kind", ["steps", "noise", "one period a row"])
def test_a_signal_of_square_length_is_not(kind, rng):
    y = {
        "steps": np.repeat(rng.normal(size=8), 72),
        "noise": 0,
        "one period a row": np.arange(576) % 24,
    }
    y = y[kind] + rng.normal(size=576) / 10
    assert pk.minimize(LeastSquares(Identity(576), y), TV()).success
