"""`Quadratic`, and the proxes of the two quadratic losses."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import proxkit as pk
from proxkit import losses, sets
from tests.solvers.cases import (
    B_COMPLEX,
    B_TALL,
    B_WIDE,
    COMPLEX,
    NOISY,
    SIGNAL,
    TALL,
    WEIGHTS,
    WIDE,
    N,
    counted,
    optimum,
)

STORAGES = [np.asarray, scipy.sparse.csr_array, lambda A: counted(A)[0]]


@pytest.mark.parametrize("stored", STORAGES)
def test_only_the_symmetric_part_counts(rng, stored):
    Q = TALL.T @ TALL + rng.standard_normal((N, N))
    f, symmetric = losses.Quadratic(stored(Q), NOISY), (Q + Q.T) / 2
    assert f(SIGNAL) == pytest.approx(SIGNAL @ Q @ SIGNAL / 2 + NOISY @ SIGNAL)
    assert f.lipschitz == pytest.approx(np.linalg.norm(symmetric, 2))
    np.testing.assert_allclose(f.grad(SIGNAL), symmetric @ SIGNAL + NOISY)
    np.testing.assert_allclose(f.hessian_product(SIGNAL, NOISY), symmetric @ NOISY)
    expected = np.linalg.solve(np.eye(N) + 0.3 * symmetric, SIGNAL - 0.3 * NOISY)
    np.testing.assert_allclose(f.prox(SIGNAL, 0.3), expected)
    np.testing.assert_allclose(pk.minimize(f, tol=1e-13).x, np.linalg.solve(symmetric, -NOISY))


@pytest.mark.parametrize("stored", STORAGES)
@pytest.mark.parametrize(
    ("Q", "convex"),
    [
        (WIDE.T @ WIDE, True),
        (np.zeros((2, 2)), True),
        (COMPLEX.conj().T @ COMPLEX, True),
        (WIDE.T @ WIDE - 1e-6 * np.eye(N), False),
        (np.array([[0.0, 1], [1, 0]]), False),
        (np.array([[1e18, 0, 0], [0, 1, 2], [0, 2, 1]]), False),
    ],
)
def test_convexity_is_found(stored, Q, convex):
    f = losses.Quadratic(stored(Q))
    assert (f.convex, f._offers("prox")) == (convex, convex)


def test_a_large_sparse_form_has_a_prox(rng):
    Q = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(1200, 1200))
    v = rng.standard_normal(1200)
    x = pickle.loads(pickle.dumps(losses.Quadratic(Q))).prox(v, 5.0)
    np.testing.assert_allclose(x + 5 * Q @ x, v, atol=1e-10)


def test_the_lasso_is_a_quadratic_over_the_orthant():
    both = np.c_[WIDE, -WIDE]
    f = losses.Quadratic(both.T @ both, 0.5 - both.T @ B_WIDE)
    result = pk.minimize(f, sets.NonNegative(), tol=1e-10)
    assert result.fun + B_WIDE @ B_WIDE / 2 == pytest.approx(optimum("lasso"))
    assert result.gap is not None


def test_a_concave_form_ends_at_a_corner():
    result = pk.minimize(losses.Quadratic(-np.eye(2)), sets.Box(-1, 2), [0.1, -0.1])
    assert (result.x.tolist(), result.gap) == ([2, -1], None)


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match="Q must be square"):
        losses.Quadratic(WIDE)
    with pytest.raises(ValueError, match="c has shape"):
        losses.Quadratic(np.eye(3), np.ones(2))


@pytest.mark.parametrize("stored", STORAGES)
@pytest.mark.parametrize(
    ("A", "b"), [(TALL, B_TALL), (WIDE, np.c_[B_WIDE, -B_WIDE]), (COMPLEX, B_COMPLEX)]
)
@pytest.mark.parametrize("step", [0.0, 0.1, 1e3])
def test_the_least_squares_prox_solves_the_normal_equations(rng, stored, A, b, step):
    v = rng.standard_normal((N, *b.shape[1:]))
    expected = np.linalg.solve(np.eye(N) + step * A.conj().T @ A, v + step * A.conj().T @ b)
    np.testing.assert_allclose(losses.LeastSquares(stored(A), b).prox(v, step), expected, atol=1e-8)


@pytest.mark.parametrize("stored", STORAGES)
def test_the_least_squares_prox_follows_weights_intercept_and_scaling(stored):
    f = losses.LeastSquares(stored(TALL + 2), B_TALL, weights=WEIGHTS, intercept=True)
    design = np.c_[TALL + 2, np.ones(30)]
    for factor in (1.0, 3.0):
        weighted = factor * design.T * WEIGHTS
        system = np.diag(np.r_[np.ones(N), 0]) + weighted @ design
        expected = np.linalg.solve(system, np.r_[NOISY, 0] + weighted @ B_TALL)[:-1]
        np.testing.assert_allclose((f if factor == 1 else factor * f).prox(NOISY), expected)
