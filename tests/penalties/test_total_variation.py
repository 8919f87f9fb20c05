import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit.penalties import TV, TV1D
from proxkit.penalties._tv1d import _by_segments
from tests.catalogue.cases import variation
from tests.catalogue.reference import minimum


def ramp(n):
    v = np.arange(n) * (4 / n**2)
    v[0], v[-1] = -2, v[-1] + 2
    return v


SIGNALS = {
    "noise": lambda rng: rng.normal(size=5000),
    "ties": lambda rng: rng.integers(3, size=5000).astype(float),
    "walk": lambda rng: rng.normal(size=5000).cumsum() / 30,
    "ramp": lambda rng: ramp(5000),
    "noise and a ramp": lambda rng: np.append(rng.normal(size=50), -ramp(5000)),
    "parabola": lambda rng: np.linspace(-1, 1, 5000) ** 2,
    "one": lambda rng: np.ones(1),
    "two": lambda rng: np.array([1.0, -4.0]),
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("weight", [1e-9, 1.0, 50.0, 1e12])
def test_the_sequence_prox_meets_the_optimality_conditions(signal, weight, rng):
    v = SIGNALS[signal](rng)
    x = TV1D(weight).prox(v)
    running, jumps = np.cumsum(x - v), np.diff(x)
    assert abs(running[-1]) < 1e-10
    assert abs(running).max() <= weight + 1e-10
    moved = abs(jumps) > 1e-12
    assert_allclose(running[:-1][moved], weight * np.sign(jumps[moved]), atol=1e-10)


def test_a_ramp_is_handed_to_the_linear_time_method():
    v = ramp(5000)
    v.flags.writeable = False
    assert _by_segments(v, 1.0, np.empty(5000))[0] < 10


def test_the_gap_bounds_the_error_of_the_prox(rng):
    v, x = rng.normal(size=(9, 8)), cp.Variable((9, 8))
    best = minimum(cp.sum_squares(x - v) / 2 + 0.6 * variation(x, True))
    for tol in (1e-2, 1e-6):
        p = TV(0.6, tol=tol).prox(v)
        reached = ((p - v) ** 2).sum() / 2 + TV(0.6)(p)
        assert -1e-8 <= reached - best <= tol * reached


def test_volumes_channels_and_complex_numbers(rng):
    v, x = rng.normal(size=(3, 4, 2)), cp.Variable(24)
    differences = [
        np.diff(units, axis=k, append=units.take([-1], k)).reshape(24, 24).T @ x
        for units in [np.eye(24).reshape(24, 3, 4, 2)]
        for k in (1, 2, 3)
    ]
    minimum(
        cp.sum_squares(x - v.ravel()) / 2 + 0.3 * cp.sum(cp.norm(cp.vstack(differences), axis=0))
    )
    assert_allclose(TV(0.3, tol=1e-11).prox(v).ravel(), x.value, atol=1e-4)
    plain = TV(0.3, tol=1e-11).prox(v[..., 0])
    assert_allclose(TV(0.3, axes=(0, 1), tol=1e-11).prox(v)[..., 0], plain, atol=1e-4)
    assert_allclose(
        TV(0.3, tol=1e-11).prox((0.6 + 0.8j) * v[..., 0]), (0.6 + 0.8j) * plain, atol=1e-4
    )


def test_a_large_weight_gives_exactly_the_mean(rng):
    v = rng.normal(size=(8, 8))
    for weight in (5, 1e9):
        assert_allclose(TV(weight).prox(v), v.mean(), atol=1e-14)


def test_the_ball(rng):
    v, x = rng.normal(size=(4, 5)), cp.Variable((4, 5))
    best = minimum(cp.sum_squares(x - v) / 2, [variation(x, True) <= 4])
    result = pk.minimize(pk.losses.LeastSquares(np.eye(4), v), TV().ball(4), solver="fista")
    assert result.success
    assert result.fun == pytest.approx(best, 1e-6)


@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_pitfall_a_loose_prox_does_not_loosen_the_solve(solver, rng):
    A, b, x = rng.normal(size=(9, 7)), rng.normal(size=(9, 6)), cp.Variable((7, 6))
    best = minimum(cp.sum_squares(A @ x - b) / 2 + variation(x, True))
    result = pk.minimize(pk.losses.LeastSquares(A, b), TV(tol=0.1), solver=solver, tol=1e-8)
    assert result.success
    assert result.fun == pytest.approx(best, 1e-7)


def test_pitfall_a_prox_that_falls_short_denies_success(rng):
    v, g = rng.normal(size=(30, 30)), TV(max_iter=1)
    with pytest.warns(pk.ConvergenceWarning, match="relative gap"):
        g.prox(v)
    with pytest.warns(pk.ConvergenceWarning, match="iterative prox"):
        result = pk.minimize(pk.losses.LeastSquares(np.eye(30), v), g, solver="fista", max_iter=20)
    assert not result.success


def image_with_a_patch_held_flat():
    """Return the data, the patch, and the optimum at weight 0.1 with the patch as a constraint."""
    b = np.repeat([0.0, 1.0], 6) + 0.1 * np.random.default_rng(0).normal(size=(12, 12))
    b[:5, :5] = 0
    patch = np.zeros(b.shape, bool)
    patch[:4, :4] = True
    x, forward = cp.Variable(b.shape), np.eye(12, k=1) - np.eye(12)
    forward[-1] = 0
    field = cp.vstack([cp.vec(forward @ x, order="C"), cp.vec(x @ forward.T, order="C")])
    objective = cp.sum_squares(x - b) / 2 + 0.1 * cp.sum(cp.norm(field, axis=0))
    problem = cp.Problem(cp.Minimize(objective), [field[:, patch.ravel()] == 0])
    return b, patch, problem.solve(solver="CLARABEL")


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize("huge", [1e10, 1e14])
@pytest.mark.parametrize("solver", ["auto", "admm", "primal-dual"])
def test_huge_weights_on_a_patch_excuse_no_error_elsewhere(solver, huge):
    b, patch, optimum = image_with_a_patch_held_flat()
    f = pk.losses.LeastSquares(pk.operators.Identity(b.shape), b)
    limit = None if solver == "auto" else 300
    result = pk.minimize(f, TV(np.where(patch, huge, 0.1)), solver=solver, max_iter=limit)
    assert result.success or solver != "auto"
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-4)


def test_a_prox_under_huge_weights_is_right_or_warns():
    b, patch, optimum = image_with_a_patch_held_flat()
    g = TV(np.where(patch, 1e14, 0.1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = g.prox(b, 1.0)
    assert caught or g(x) + np.sum((x - b) ** 2) / 2 == pytest.approx(optimum, rel=2e-4)
