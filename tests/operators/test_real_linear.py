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


@pytest.mark.parametrize("solver", ["auto", "fista", "admm", "primal-dual"])
@pytest.mark.parametrize("composed", [False, True])
def test_a_solve(rng, build, solver, composed):
    A, K = build(ROWS), build(3)
    b, R, S = A @ normal(rng, COLUMNS), real_matrix(A), real_matrix(K)
    ridge = pk.penalties.SquaredL2(2.0)
    g, gram = (pk.penalties.Composed(ridge, K), S.T @ S) if composed else (ridge, np.eye(8))
    if composed and solver == "fista":
        solver = "auto"
    expected = np.linalg.solve(R.T @ R + 2 * gram, R.T @ reals(b))
    result = pk.minimize(pk.losses.LeastSquares(A, b), g, solver=solver, tol=1e-9, max_iter=3000)
    np.testing.assert_allclose(reals(result.x), expected, atol=1e-3)
