"""The fused kernels in every layout, against NumPy's differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxkit._core import threads
from proxkit.operators import Gradient
from proxkit.penalties import TV
from proxkit.penalties.variation import _denoising
from proxkit.penalties.variation._grid import Grid
from proxkit.penalties.variation._kernels import Combination

# The shape, the axes of the differences and the axis of the channels.
LAYOUTS = [
    ((7,), (0,), None),
    ((7, 3), (0,), 1),
    ((2, 7), (1,), 0),
    ((5, 6), (0, 1), None),
    ((9, 2), (0, 1), None),
    ((5, 6), (1, 0), None),
    ((5, 6, 3), (0, 1), 2),
    ((3, 5, 6), (1, 2), 0),
    ((4, 2, 5), (0, 2), 1),
    ((4, 5, 3), (0, 1), None),
    ((3, 4, 5), (1, 2), None),
    ((3, 4, 5), (0, 1, 2), None),
    ((2, 3, 2, 4, 3), (1, 2, 3), 4),
]
layouts = pytest.mark.parametrize(("shape", "axes", "channel"), LAYOUTS)


@pytest.fixture(autouse=True)
def in_three_strips(monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)


def draw(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def pixel_weights(rng, shape, channel):
    return rng.choice([0.0, 0.2, 0.7], [1 if k == channel else n for k, n in enumerate(shape)])


def norms(y, channel, isotropic):
    shared = (0,) * isotropic + (() if channel is None else (channel + 1,))
    return np.sqrt((np.abs(y) ** 2).sum(shared, keepdims=True))


def projected(y, radii, channel, isotropic):
    return y * np.minimum(1, radii / np.maximum(norms(y, channel, isotropic), 1e-300))


@layouts
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_combination_and_its_adjoint(shape, axes, channel, isotropic, is_complex, rng):
    D, grid = Gradient(shape, axes=axes), Grid(shape, axes, channel, isotropic, is_complex)
    x, y = draw(rng, shape, is_complex), D @ draw(rng, shape, is_complex)
    weights, factors = pixel_weights(rng, shape, channel), Combination(0.3, -2, 0.7, 1.1)
    expected = (
        0.3 * y - 2 * projected(y + 0.7 * (D @ x), weights, channel, isotropic) + 1.1 * (D @ x)
    )
    assert_allclose(grid.combined(factors, grid.radii(weights), y, x), expected, atol=1e-13)
    out = x.copy()
    grid.add_adjoint(0.5, factors, grid.radii(weights), y, x, out)
    assert_allclose(out, x + 0.5 * (D.H @ expected), atol=1e-13)


@layouts
@pytest.mark.parametrize(("isotropic", "is_complex"), [(True, False), (False, True)])
def test_the_value_and_the_prox(shape, axes, channel, isotropic, is_complex, rng, monkeypatch):
    monkeypatch.setattr(_denoising, "_SINGLE_PRECISION_SIZE", 0)
    monkeypatch.setattr(_denoising, "_SLABS_PER_SHARED_STEP", 2)
    D, v = Gradient(shape, axes=axes), draw(rng, shape, is_complex)
    weights = pixel_weights(rng, shape, channel)
    given = weights if channel is None else weights.squeeze(channel)
    g = TV(given, isotropic, axes=axes, channel_axis=channel, tol=1e-9)
    assert g(v) == pytest.approx((weights * norms(D @ v, channel, isotropic)).sum())
    y = ahead = np.zeros_like(D @ v)
    for k in range(400):  # Beck and Teboulle's method on the dual.
        step = ahead + D @ (v - D.H @ ahead) / (4 * len(axes))
        y, old = projected(step, weights, channel, isotropic), y
        ahead = y + k / (k + 3) * (y - old)
    assert_allclose(g.prox(v), v - D.H @ y, atol=2e-3)


@pytest.mark.parametrize("share", [0.0, 1e-3, 0.3, 0.999, 2.0])
def test_the_projection_on_the_ball_is_the_prox_that_reaches_it(share, rng):
    v, g = rng.normal(size=(8, 9, 2)), TV(channel_axis=2, tol=1e-9)
    x = g.ball(share * g(v)).project(v)
    assert g(x) == pytest.approx(min(share, 1) * g(v), rel=1e-6, abs=1e-12)
    # At the optimum, ⟨v − x, x⟩ = λ·g(x).
    lam = np.vdot(v - x, x - x.mean((0, 1))) / g(x) if share else 100.0
    assert_allclose(g.prox(v, lam), x, atol=1e-3)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (TV(channel_axis=3), "channel_axis=3 is out of range"),
        (TV(axes=(0, 2), channel_axis=-1), "must not include channel_axis"),
        (TV(np.ones((5, 4)), channel_axis=-1), r"weight has shape \(5, 4\)"),
        (TV(np.ones((4, 5, 3)), channel_axis=-1), r"weight has shape \(4, 5, 3\)"),
    ],
)
def test_arguments_that_do_not_fit_x(g, message):
    with pytest.raises(ValueError, match=message):
        g.prox(np.ones((4, 5, 3)))


def test_threads_change_no_digit(rng, monkeypatch):
    v, g = rng.normal(size=(70, 9)), TV(rng.random((70, 9)), tol=1e-3)
    in_strips = g.prox(v)
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    assert_allclose(in_strips, g.prox(v), atol=1e-14)
