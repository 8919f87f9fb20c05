"""Inverse problems under total variation, against CVXPY on explicit matrices."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import proxkit as pk
from proxkit.losses import LeastSquares
from proxkit.operators import Convolution, Diagonal, Fourier, Identity, Mask, Radon
from proxkit.penalties import TV
from proxkit.sets import Box, NonNegative
from proxkit.solvers.splitting import _curvature as curvature

SHAPE = (9, 10)
_rng = np.random.default_rng(7)
TRUTH = np.kron(_rng.random((3, 2)) * [[0, 1], [1, 1], [1, 0]], np.ones((3, 5)))
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16
SEEN = _rng.random(SHAPE) < 0.5
WEIGHTS = _rng.uniform(0.5, 2, SHAPE)
OPERATORS = {
    "denoising": Identity(SHAPE),
    "reflected blur": Convolution(KERNEL, SHAPE, "reflect"),
    "blur": Convolution(KERNEL + 0.02 * _rng.random((3, 3)), SHAPE, "zero"),
    "inpainting": Mask(SEEN),
    "tomography": 0.3 * Radon(SHAPE, [0, 50, 90, 130]),
    "no mean": Mask(SEEN & (np.indices(SHAPE).sum(0) > 0)) @ Fourier(SHAPE, real=True),
}
SLACK = 3e-8

early_stop = pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(curvature, "_MAX_DENSE", 0)


def differences(shape, axis):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    rows = np.diff(units, axis=axis + 1, append=units.take([-1], axis + 1))
    return scipy.sparse.csr_array(rows.reshape(len(units), -1).T)


def variation(channels, weights=1.0):
    fields = [differences(SHAPE, axis) @ x for x in channels for axis in (0, 1)]
    return cp.sum(cp.multiply(np.ravel(weights), cp.norm(cp.vstack(fields), axis=0)))


def least(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def real_matrix(A):
    matrix = np.array([(A @ unit.reshape(SHAPE)).ravel() for unit in np.eye(TRUTH.size)]).T
    return np.vstack([matrix.real, matrix.imag])


@cache
def data(name):
    A = OPERATORS[name]
    return A @ TRUTH + 0.05 * np.random.default_rng(1).standard_normal(A.output_shape)


def misfit(name, x):
    b = data(name).ravel()
    return real_matrix(OPERATORS[name]) @ x - np.r_[b.real, b.imag]


FORMS = {
    "penalised": (TV(0.05), lambda x: (0.05 * variation([x]),)),
    "weighted": (TV(0.05 * WEIGHTS), lambda x: (variation([x], 0.05 * WEIGHTS),)),
    "non-negative": (TV(0.02) + NonNegative(), lambda x: (0.02 * variation([x]), x >= 0)),
    "ball": (TV(WEIGHTS).ball(9), lambda x: (0, variation([x], WEIGHTS) <= 9)),
    "ball in a box": (
        TV().ball(7) + Box(0.1, 0.6),
        lambda x: (0, variation([x]) <= 7, x >= 0.1, x <= 0.6),
    ),
}


@cache
def optimum(name, form):
    x = cp.Variable(TRUTH.size)
    penalty, *constraints = FORMS[form][1](x)
    return least(cp.sum_squares(misfit(name, x)) / 2 + penalty, *constraints)


def assert_proved(result, best, tol):
    """Every gap on the way is true, and the last is within the tolerance."""
    with np.errstate(invalid="ignore"):
        bounds = np.subtract(result.history.fun, result.history.gap)
        assert not (bounds > best * (1 + SLACK)).any()
    assert result.success
    assert -SLACK * best <= result.fun - best <= result.gap + SLACK * best
    assert result.gap <= tol * result.fun


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_gap_is_true_and_the_last_closes(name, form):
    f, g = LeastSquares(OPERATORS[name], data(name)), FORMS[form][0]
    for solver in ("admm", "primal-dual"):
        result = pk.minimize(f, g, solver=solver, tol=1e-4, max_iter=5000)
        assert_proved(result, optimum(name, form), 1e-4)
        assert result.fun == pytest.approx(f(result.x) + g(result.x), rel=1e-12)


@early_stop
@pytest.mark.parametrize("name", OPERATORS)
def test_a_stop_after_a_few_steps_has_a_true_gap(name):
    f, g = LeastSquares(OPERATORS[name], data(name)), FORMS["non-negative"][0]
    for max_iter in (0, 1, 5):
        result = pk.minimize(f, g, max_iter=max_iter)
        assert result.gap >= result.fun - optimum(name, "non-negative") - SLACK


@pytest.mark.parametrize("name", ["denoising", "blur"])
def test_certify_is_sharp(name):
    f, g = LeastSquares(OPERATORS[name], data(name)), FORMS["penalised"][0]
    error = f(TRUTH) + g(TRUTH) - optimum(name, "penalised")
    assert error <= pk.certify(f, g, TRUTH).gap <= 1.5 * error


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_known_noise_level(name, dtype):
    b, x = data(name), cp.Variable(TRUTH.size)
    f = LeastSquares(
        OPERATORS[name], b.astype(np.result_type(dtype, 1j) if name == "no mean" else dtype)
    )
    level = 0.5 * 0.05**2 * b.size
    result = pk.minimize_penalty(TV(), f, level, tol=1e-4, max_iter=5000)
    best = least(variation([x]), cp.norm(misfit(name, x)) <= np.sqrt(2 * level))
    assert f(result.x.astype(float)) <= level
    assert result.success
    assert -1e-6 <= result.fun - best <= result.gap + 1e-6 <= 1.1e-4 * best


def test_a_noise_level_with_row_weights_and_bounds():
    f, x = LeastSquares(OPERATORS["blur"], data("blur"), weights=WEIGHTS), cp.Variable(TRUTH.size)
    result = pk.minimize_penalty(TV() + NonNegative(), f, 0.2, tol=1e-4)
    weighted = cp.multiply(np.sqrt(WEIGHTS).ravel(), misfit("blur", x)[: TRUTH.size])
    assert_proved(result, least(variation([x]), cp.norm(weighted) <= 0.4**0.5, x >= 0), 1e-4)
    assert f(result.x) <= 0.2
    assert result.x.min() >= 0


@pytest.mark.parametrize("name", ["denoising", "blur"])
def test_a_level_that_a_constant_meets_and_one_that_nothing_does(name):
    f = LeastSquares(OPERATORS[name], data(name))
    result = pk.minimize_penalty(TV(), f, 100.0)
    assert result.success
    assert np.ptp(result.x) == 0
    with pytest.warns(pk.ConvergenceWarning, match="no x brings f down"):
        assert pk.minimize_penalty(TV() + Box(2, 3), f, 1.0).status == "infeasible"


@pytest.mark.parametrize("name", ["reflected blur", "blur", "inpainting"])
def test_neither_an_offset_nor_a_far_box_nor_the_units_cost_iterations(name):
    A, b, g = OPERATORS[name], data(name), TV(0.05)
    plain = pk.minimize(LeastSquares(A, b), g, tol=1e-5)
    others = [
        (pk.minimize(LeastSquares(A, b + A @ np.full(SHAPE, 300.0)), g, tol=1e-5), 1),
        (pk.minimize(LeastSquares(A, b), g + Box(-5, 5), tol=1e-5), 1),
        (pk.minimize(LeastSquares(A, 1e8 * b), 1e8 * g, tol=1e-5), 1e16),
        (pk.minimize(LeastSquares(1e-8 * A, b), 1e-8 * g, tol=1e-5), 1),
    ]
    for result, factor in others:
        assert_proved(result, factor * optimum(name, "penalised"), 1e-5)
        assert result.nit <= 1.5 * plain.nit


@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
def test_colours_that_the_operator_mixes(solver, rng):
    mixing = np.eye(2) + 0.4
    A = pk.operators.MatrixFree(
        lambda x: x @ mixing, lambda y: y @ mixing, (*SHAPE, 2), (*SHAPE, 2)
    )
    b, x = (
        A @ np.stack([TRUTH, 1 - TRUTH], -1) + rng.normal(size=(*SHAPE, 2)) / 20,
        cp.Variable((90, 2)),
    )
    best = least(
        cp.sum_squares(x @ mixing - b.reshape(-1, 2)) / 2 + 0.1 * variation([x[:, 0], x[:, 1]])
    )
    result = pk.minimize(LeastSquares(A, b), TV(0.1, channel_axis=-1), solver=solver, tol=1e-4)
    assert_proved(result, best, 1e-4)


@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
def test_a_complex_image_from_two_coils(solver, rng):
    maps = np.exp(1j * np.array([WEIGHTS, -WEIGHTS])) * [[[1.0]], [[0.5]]]
    A = Mask(np.array([SEEN, SEEN])) @ Fourier(maps.shape, axes=(1, 2)) @ Diagonal(maps, SHAPE)
    b = A @ (TRUTH * (0.6 + 0.8j) + 1j) + rng.normal(size=A.output_shape) / 20
    real, imaginary = cp.Variable(TRUTH.size), cp.Variable(TRUTH.size)
    R, J = np.split(real_matrix(A), 2)
    fit = cp.sum_squares(R @ real - J @ imaginary - b.real) + cp.sum_squares(
        J @ real + R @ imaginary - b.imag
    )
    result = pk.minimize(LeastSquares(A, b), TV(0.05), solver=solver, tol=1e-4)
    assert_proved(result, least(fit / 2 + 0.05 * variation([real, imaginary])), 1e-4)


@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
def test_a_loss_that_is_not_quadratic(solver):
    f, x = pk.losses.Huber(OPERATORS["blur"], data("blur"), delta=0.03), cp.Variable(TRUTH.size)
    best = least(cp.sum(cp.huber(misfit("blur", x), 0.03)) / 2 + 0.02 * variation([x]))
    assert_proved(pk.minimize(f, TV(0.02), solver=solver, tol=1e-4), best, 1e-4)


def test_a_weight_for_each_axis_and_an_l1_fit():
    g, x = TV(0.4, axes=0) + TV(0.7, axes=1), cp.Variable(TRUTH.size)
    g += pk.penalties.Shifted(pk.penalties.L1(), data("denoising"))
    jumps = 0.4 * cp.norm1(differences(SHAPE, 0) @ x) + 0.7 * cp.norm1(differences(SHAPE, 1) @ x)
    result = pk.minimize(None, g, np.zeros(SHAPE), tol=1e-4)
    assert_proved(result, least(cp.norm1(misfit("denoising", x)) + jumps), 1e-4)


def test_denoising_a_sequence_takes_no_iteration(rng):
    y = np.repeat(rng.normal(size=5), 400) + rng.normal(size=2000)
    result = pk.minimize(LeastSquares(Identity(y.shape), y), TV(5.0) + Box(-0.5, 0.5))
    assert (result.nit, result.success) == (0, True)
    expected = np.clip(pk.penalties.TV1D(5.0).prox(y), -0.5, 0.5)
    np.testing.assert_allclose(result.x, expected, atol=1e-12)


@early_stop
def test_a_small_noise_level_on_a_large_offset_keeps_its_bound_true():
    A, x = OPERATORS["blur"], cp.Variable(TRUTH.size)
    f = LeastSquares(A, data("blur") + A @ np.full(SHAPE, 1e4))
    result = pk.minimize_penalty(TV(), f, 0.02**2 / 2, max_iter=700)
    best = least(variation([x]), cp.norm(misfit("blur", x)) <= 0.02)
    assert result.fun - result.gap <= best * (1 + 1e-6) <= result.fun * (1 + 2e-6)


def test_a_robust_loss_that_is_linear_at_the_start():
    b, x = data("blur") + 5, cp.Variable(TRUTH.size)
    f = pk.losses.Huber(OPERATORS["blur"], b, delta=0.1)
    fit = cp.sum(cp.huber(misfit("blur", x)[: TRUTH.size] - 5, 0.1)) / 2
    result = pk.minimize(f, TV(0.02), solver="admm", tol=1e-4)
    assert_proved(result, least(fit + 0.02 * variation([x])), 1e-4)


def test_a_ball_that_is_not_reached_leaves_the_other_terms_their_pace():
    f, kinks = LeastSquares(OPERATORS["blur"], data("blur")), Convolution([[1, -2, 1]], SHAPE)
    g, x = pk.penalties.Composed(pk.penalties.L1(0.01), kinks), cp.Variable(TRUTH.size)
    best = least(cp.sum_squares(misfit("blur", x)) / 2 + 0.01 * cp.norm1(real_matrix(kinks) @ x))
    result = pk.minimize(f, TV().ball(100) + g, solver="admm", tol=1e-3, max_iter=1000)
    assert_proved(result, best, 1e-3)


def test_tomography_is_proved_in_few_products():
    A, products = Radon((36, 30), np.arange(0, 180, 10.0)), []
    counted = pk.operators.MatrixFree(
        lambda x: products.append(1) or A @ x, lambda y: A.H @ y, A.input_shape, A.output_shape
    )
    b = A @ np.kron(TRUTH, np.ones((4, 3)))
    b += 0.1 * np.random.default_rng(0).standard_normal(b.shape)
    assert pk.minimize(LeastSquares(counted, b), TV(0.3) + NonNegative(), tol=1e-4).success
    assert len(products) <= 150
