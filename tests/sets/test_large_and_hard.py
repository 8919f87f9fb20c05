"""The paths that only long, large or awkward input takes."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from proxkit import sets as S
from proxkit.sets._singular import top_pair

N = 60_000
DATA = {
    "gaussian": lambda rng: rng.normal(size=N),
    "ties": lambda rng: rng.integers(-2, 3, N).astype(float),
    "constant": lambda rng: np.ones(N),
    "heavy tails": lambda rng: rng.standard_cauchy(N),
    "sorted": lambda rng: np.linspace(-1, 1, N),
    # The sample takes every fifteenth entry.
    "sample too low": lambda rng: rng.random(N) + 5 * (np.arange(N) % 15 == 1),
    "sample too high": lambda rng: rng.random(N) + 5 * (np.arange(N) % 15 == 0),
}


def by_bisection(v, total):
    low, high = v.max() - total, v.max()
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(v - middle, 0).sum() > total else (low, middle)
    return np.maximum(v - low, 0)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("total", [1e-3, 300.0, 2e4, 1e7])
def test_long_vectors_agree_with_bisection(data, total, rng):
    v = DATA[data](rng)
    inside = abs(v).sum() <= total
    for g, expected in (
        (S.Simplex(total), by_bisection(v, total)),
        (S.L1Ball(total), v if inside else np.sign(v) * by_bisection(abs(v), total)),
    ):
        p = g.project(v)
        assert_allclose(p, expected, atol=1e-10)
        assert g.contains(p)


@pytest.mark.parametrize("length", [5000, N])
def test_long_rows_with_a_total_far_below_the_entries(length, rng):
    v = 1e17 * rng.random((2, length))
    assert_array_equal(S.Simplex(axis=1).project(v), v == v.max(axis=1, keepdims=True))


def test_weights_of_very_different_sizes():
    v, w = [1.0, 2.0, 3.0], [1e-12, 1.0, 2.0]
    exact_v, exact_w = np.array(list(map(Fraction, v))), np.array(list(map(Fraction, w)))
    level = (exact_v @ exact_w - 3) / (exact_w @ exact_w)
    expected = (exact_v - level * exact_w).astype(float)
    assert_allclose(S.L1Ball(3, weights=w).project(v), expected, rtol=1e-14)


@pytest.mark.parametrize("p", [1, 1.001, 2, 50, 1000, np.inf])
def test_lp_projection_is_optimal_for_extreme_exponents(p, rng):
    v = 3 * rng.normal(size=20)
    x = S.LpBall(p).project(v)
    q = np.inf if p == 1 else 1 + 1 / (p - 1)
    unit = abs(v - x).max()
    assert np.linalg.norm(x, p) == pytest.approx(1, 1e-12)
    assert (v - x) @ x == pytest.approx(unit * np.linalg.norm((v - x) / unit, q), 1e-10)


@pytest.mark.parametrize("shape", [(1, 5), (30, 8), (120, 150)])
@pytest.mark.parametrize(
    "wrap", [np.array, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
def test_top_singular_pair(shape, wrap, rng):
    matrix = 1e-9 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    left, values, right = np.linalg.svd(matrix)
    u, value, vt = top_pair(wrap(matrix))
    assert value == pytest.approx(values[0], 1e-12, 0)
    assert_allclose(np.outer(u, vt), np.outer(left[:, 0], right[0]), atol=1e-8)


def test_factored_matrices_are_not_expanded():
    u = np.eye(200_000, 2)
    x = pk.LowRankMatrix(u, [3.0, 1.0], u.T)
    assert pk.penalties.Nuclear(2)(x) == 8
    assert [S.LowRank(rank).contains(x) for rank in (1, 2)] == [False, True]
    assert [S.NuclearBall(radius).contains(x) for radius in (3.9, 4)] == [False, True]


def test_affine_takes_sparse_matrices_operators_and_matrix_targets(rng):
    A, B, v = rng.normal(size=(3, 7)), rng.normal(size=(3, 2)), rng.normal(size=(7, 2))
    expected = v - np.linalg.pinv(A) @ (A @ v - B)
    for wrap in (scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator):
        assert_allclose(S.Affine(wrap(A), B).project(v), expected)
    units = np.array([[1e-12], [1], [1e12]])
    assert_allclose(S.Affine(units * A, units * B).project(v), expected)


def test_affine_keeps_a_tight_frame_matrix_free(rng):
    seen = rng.random((400, 400)) < 0.5
    image = rng.normal(size=seen.shape)
    A = pk.operators.Mask(seen)
    assert_allclose(S.Affine(A, A @ image).project(np.ones(seen.shape)), np.where(seen, image, 1))


def test_gauge_of_signed_coordinates_is_the_l1_norm(rng):
    x = rng.normal(size=4)
    hull = S.ConvexHull(np.vstack([np.eye(4), -np.eye(4)]))
    for scale in (0, 1e-9, 1, 1e9):
        assert hull.gauge(scale * x) == pytest.approx(scale * abs(x).sum(), 1e-9, 0)
    assert S.ConvexHull(np.eye(2)).gauge([1, -1]) == np.inf
    assert hull.contains(x / abs(x).sum())
    assert not hull.contains(1.0001 * x / abs(x).sum())
    with pytest.raises(NotImplementedError, match="frank-wolfe"):
        hull.project(x)


@pytest.mark.parametrize("sense", [1, -1])
def test_an_atomic_ball_takes_either_kind_of_oracle(sense):
    ball = S.AtomicBall(lambda u: sense * u / np.linalg.norm(u), 2)
    assert_allclose(ball.lmo([3, 4]), [-1.2, -1.6])
    f = pk.losses.LeastSquares(np.eye(2), [6, 8])
    assert_allclose(pk.minimize(f, ball).x, [1.2, 1.6], atol=1e-3)


def test_affine_sees_dependent_rows_through_single_precision(rng):
    A, x, v = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    A = np.vstack([A, A.sum(axis=0)])
    expected = v - np.linalg.pinv(A[:2]) @ A[:2] @ (v - x)
    assert_allclose(S.Affine(np.float32(A), np.float32(A @ x)).project(v), expected, atol=1e-5)


def test_affine_with_fourier_samples_of_a_real_signal(rng):
    seen, x, v = np.arange(8) < 3, rng.normal(size=8), rng.normal(size=8)
    A = pk.operators.Mask(seen) @ pk.operators.Fourier(8, real=True)
    expected = np.fft.irfft(np.where(seen[:5], np.fft.rfft(x), np.fft.rfft(v)))
    assert_allclose(S.Affine(A, A @ x).project(v), expected, strict=True)
