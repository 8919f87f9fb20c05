"""Maps that conjugate or take real parts, against the real matrix that each one is."""

import numpy as np
import pylops
import pytest

import proxkit as pk

ROWS, COLUMNS = 9, 4


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def reals(z):
    return np.concatenate([z.real, z.imag])


def real_matrix(A):
    units = np.vstack([np.eye(A.shape[1]), 1j * np.eye(A.shape[1])])
    return np.column_stack([reals(A @ unit) for unit in units])


@pytest.fixture(params=["conjugate", "real part"])
def build(request, rng):
    def build(rows):
        M, N = (pylops.MatrixMult(normal(rng, rows, COLUMNS), dtype=complex) for _ in range(2))
        if request.param == "conjugate":
            return M + N @ pylops.Conj(COLUMNS)
        return pylops.Real(rows) @ M

    return build


def test_the_prox_of_least_squares(rng, build):
    A, v = build(ROWS), normal(rng, COLUMNS)
    b, R = A @ normal(rng, COLUMNS), real_matrix(A)
    expected = np.linalg.solve(np.eye(2 * COLUMNS) + R.T @ R, reals(v) + R.T @ reals(b))
    np.testing.assert_allclose(reals(pk.losses.LeastSquares(A, b).prox(v)), expected)


def test_the_prox_of_a_quadratic(rng, build):
    A, v, c = build(ROWS), normal(rng, COLUMNS), normal(rng, COLUMNS)
    R = real_matrix(A)
    expected = np.linalg.solve(np.eye(2 * COLUMNS) + R.T @ R, reals(v - c))
    Q = pk.operators.aslinear(A).H @ A
    np.testing.assert_allclose(reals(pk.losses.Quadratic(Q, c).prox(v)), expected)


def test_conjugation_is_not_taken_for_the_identity():
    assert not pk.losses.Quadratic(pylops.Conj(3)).convex


def test_the_projection_on_an_affine_set(rng, build):
    A, v = build(2), normal(rng, COLUMNS)
    b, R = A @ normal(rng, COLUMNS), real_matrix(A)
    expected = reals(v) - np.linalg.pinv(R) @ (R @ reals(v) - reals(b))
    np.testing.assert_allclose(reals(pk.sets.Affine(A, b).project(v)), expected)
