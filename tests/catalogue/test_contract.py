"""What every term promises, for whatever it offers."""

import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from tests.catalogue.cases import CASES, SUMS
from tests.catalogue.reference import minimum, scalar_minimum, solved

STEPS = (0.3, 1.0, 5.0)
SCALES = (1e-8, 1e-3, 1.0, 1e3, 1e8)


def each(*methods, where=lambda case: True):
    chosen = [c for c in CASES if all(map(c.term._offers, methods)) and where(c)]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


def convex(case):
    return case.term.convex


def inner(x, y):
    return np.vdot(x, y).real


def draw(rng, case, complex=False):
    v = 2 * rng.normal(size=case.shape)
    return v + 2j * rng.normal(size=case.shape) if complex else v


def test_every_exported_term_has_a_case():
    exported = {getattr(m, name) for m in (pk.sets, pk.penalties) for name in m.__all__}
    assert len(exported) >= 63
    assert exported - {type(case.term) for case in CASES} == {pk.penalties.Denoiser}  # No function.


@pytest.mark.parametrize("case", SUMS, ids=lambda case: case.name)
def test_sums_have_an_exact_prox(case):
    assert case.term._offers("prox")


@each("prox", where=lambda case: case.model)
def test_prox_and_value_agree_with_cvxpy(case, rng):
    g = case.term
    for is_complex in {False, case.complex}:
        x, step = cp.Variable(case.shape, complex=is_complex), cp.Parameter(nonneg=True)
        v, (value, constraints) = draw(rng, case, is_complex), case.modelled(x)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + step * value), constraints)
        for step.value in STEPS[1:2] if is_complex or g._indicator else STEPS:
            best, p = solved(problem), g.prox(v, step.value)
            assert_allclose(p, x.value, atol=5e-4)
            assert norm(p - v) ** 2 / 2 + step.value * g(p) == pytest.approx(best, 1e-7, 1e-7)


@each(where=lambda case: case.entry)
def test_nonconvex_prox_is_the_global_minimiser(case):
    v = np.linspace(-3.01, 5, 23)
    for step in (0.1, 1.0, 1.5, 2.7, 3.0, 10.0):
        p = case.term.prox(v, step)
        best = [scalar_minimum(case.entry, entry, step) for entry in v]
        assert_allclose((p - v) ** 2 / 2 + step * case.entry(p), best, atol=1e-9)
        assert case.term(p) == pytest.approx(case.entry(p).sum())
        if case.complex:
            assert_allclose(case.term.prox(v * (0.6 + 0.8j), step), p * (0.6 + 0.8j), atol=1e-12)


@each(where=lambda case: case.nearest)
def test_nonconvex_projection_is_nearest(case, rng):
    for is_complex in {False, case.complex}:
        v = draw(rng, case, is_complex)
        assert norm(case.term.project(v) - v) ** 2 == pytest.approx(case.nearest(v))
        assert not case.term.contains(v)


@st.composite
def trials(draw):
    """Two points of one scale, with ties and zeros or without, and a step."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    points = 2 * rng.normal(size=(2, 2, 12))
    if draw(st.booleans()):
        points = points.round()
    scale = draw(st.sampled_from(SCALES))
    return scale * points, draw(st.sampled_from([0.1, 1.0, 7.0, scale])), draw(st.booleans())


def check_firmly_nonexpansive(case, v, w, p, q):
    slack = case.accuracy * (norm(v - w) + norm(p - q)) * max(map(norm, (v, w, p, q)))
    assert norm(p - q) ** 2 <= inner(p - q, v - w) + slack + (case.accuracy * norm(p)) ** 2


def check_value_and_prox_agree(case, v, step, p, q):
    """No other point of the domain does better; for a convex g, v − p is a subgradient."""
    g = case.term
    rise, size = step * (g(q) - g(p)), max(map(norm, (v, p, q)))
    slack = case.accuracy * (size**2 + step * (abs(g(p)) + abs(g(q)) + size))
    assert np.isfinite(rise)
    assert inner(v - p, q - p) - (0 if g.convex else norm(q - p) ** 2 / 2) <= rise + slack


def check_projection(case, p):
    assert case.term.contains(p)
    assert norm(case.term.project(p) - p) <= case.accuracy * norm(p)


@each("prox")
@settings(max_examples=15)
@given(trials())
def test_properties_at_every_scale(case, trial):
    points, step, is_complex = trial
    points = points[0] + 1j * points[1] if is_complex and case.complex else points[0]
    v, w = (point[: np.prod(case.shape)].reshape(case.shape) for point in points)
    p, q = case.term.prox(v, step), case.term.prox(w, step)
    check_value_and_prox_agree(case, v, step, p, q)
    if case.term.convex:
        check_firmly_nonexpansive(case, v, w, p, q)
    if isinstance(case.term, pk.Set):
        check_projection(case, p)


@each("prox", where=lambda case: case.has_units)
def test_a_change_of_units_changes_nothing(case, rng):
    v = draw(rng, case)
    for c in (1e-8, 1e8):
        p = case.make(c).prox(c * v, 0.7)
        assert_allclose(p / c, case.term.prox(v, 0.7), atol=case.accuracy)
        assert np.isfinite(case.make(c)(p))


@each("prox", "conjugate", where=convex)
def test_fenchel_young_is_an_equality_at_the_prox(case, rng):
    g = case.term
    for step in STEPS:
        v, other = draw(rng, case, case.complex), draw(rng, case, case.complex)
        p = g.prox(v, step)
        u = np.where(abs(v - p) > 1e-14, v - p, 0) / step
        assert g(p) + g.conjugate(u) == pytest.approx(inner(u, p), 1e-9, 1e-9)
        assert g(p) + g.conjugate(3 * other) >= inner(3 * other, p) - 1e-9


@each("dual_norm", where=lambda case: case.model)
def test_dual_norm_and_ball_agree_with_cvxpy(case, rng):
    g, x, v = case.term, cp.Variable(case.shape), draw(rng, case)
    value, constraints = case.modelled(x)
    # What a prox removes has no part along the directions that g leaves free.
    u = 3 * (v - g.prox(v, 0.3))
    best = -minimum(-cp.sum(cp.multiply(u, x)), [value <= 1, *constraints])
    assert g.dual_norm(u) == pytest.approx(best, 1e-6)
    assert g.conjugate(u / best * 0.99) == 0
    assert g.conjugate(u / best * 1.01) == np.inf
    if g._offers("ball"):
        minimum(cp.sum_squares(x - v), [value <= 0.5, *constraints])
        assert_allclose(g.ball(0.5).project(v), x.value, atol=5e-4)


@each("lmo")
def test_oracle_agrees_with_cvxpy(case, rng):
    for is_complex in {False, case.complex}:
        x, d = cp.Variable(case.shape, complex=is_complex), draw(rng, case, is_complex)
        alignment = cp.sum(cp.multiply(d.conj(), x))
        best = minimum(cp.real(alignment) if is_complex else alignment, case.modelled(x)[1])
        vertex = case.term.lmo(d)
        assert inner(d, vertex) == pytest.approx(best, 1e-6, 1e-7)
        assert case.term.conjugate(-d) == pytest.approx(-best, 1e-6, 1e-7)
        assert case.term.contains(vertex)
        assert not case.term.contains(vertex - 1e-3 * d)
    assert case.term.contains(case.term.lmo(np.zeros(case.shape)))
    assert case.term.lmo(d.real.astype(np.float32)).dtype == np.float32


@each("prox")
def test_shape_and_dtype_are_kept_and_the_input_is_untouched(case, rng):
    g = case.term
    for dtype in [np.float32, np.float64] + case.complex * [np.complex64, np.complex128]:
        v = np.asfortranarray(draw(rng, case, np.dtype(dtype).kind == "c").astype(dtype))
        before = v.copy()
        v.flags.writeable = False
        for step in (0.0, 0.7):
            p = g.prox(v, step)
            assert (p.shape, p.dtype) == (v.shape, dtype)
            assert not np.shares_memory(p, v)
            assert_allclose(p, g.prox(v.astype(np.result_type(v, float)), step), atol=1e-5)
        assert np.isfinite(g(p))
        assert_array_equal(v, before)
    whole = np.arange(np.prod(case.shape)).reshape(case.shape) - 2
    assert_array_equal(g.prox(whole.tolist()), g.prox(whole.astype(float)), strict=True)


@each("prox", where=lambda case: not case.complex)
def test_complex_input_works_or_is_refused_by_name(case, rng):
    v = draw(rng, case, True)
    try:
        outcome = case.term.prox(v)
    except ValueError as error:
        outcome = str(error)
    assert "complex" in outcome if isinstance(outcome, str) else outcome.dtype == v.dtype


@each("prox")
def test_a_zero_step_projects_on_the_domain(case, rng):
    v = draw(rng, case)
    assert_allclose(case.term.prox(v, 0), case.term.prox(v, 1e-30), atol=1e-6)
    assert_allclose((0 * case.term).prox(v), case.term.prox(v, 0), atol=1e-9)
    assert_allclose((3 * case.term).prox(v, 0.1), case.term.prox(v, 0.3), atol=case.accuracy)


@each("prox")
def test_input_that_is_not_finite_ends_and_is_not_hidden(case, rng):
    v = draw(rng, case)
    v.flat[1] = np.nan
    with np.errstate(invalid="ignore"):
        assert np.isnan(case.term.prox(v)).any()


@each()
def test_terms_pickle_and_print(case, rng):
    g, v = case.term, draw(rng, case)
    copy = pickle.loads(pickle.dumps(g))
    assert repr(copy) == repr(g)
    assert "object at" not in repr(g)
    method = "prox" if g._offers("prox") else "lmo"
    assert_array_equal(getattr(copy, method)(v), getattr(g, method)(v))
    assert inspect.getdoc(g)


@each("prox", where=lambda case: case.model)
def test_a_solve_converges_and_its_gap_bounds_the_true_error(case, rng):
    A, b = rng.normal(size=(15, case.shape[0])), 3 * rng.normal(size=(15, *case.shape[1:]))
    x = cp.Variable(case.shape)
    value, constraints = case.modelled(x)
    best = minimum(cp.sum_squares(A @ x - b) / 2 + value, constraints)
    result = pk.minimize(pk.losses.LeastSquares(A, b), case.term, solver="fista", tol=1e-8)
    assert result.success
    assert result.fun == pytest.approx(best, 1e-7)
    gaps, errors = np.array(result.history.gap), np.array(result.history.fun) - best
    assert not (gaps < errors - 1e-8 * abs(best)).any()
    assert result.gap is not None or not case.gap


@each("prox", "conjugate", where=lambda case: case.model and case.gap)
def test_conjugate_agrees_with_cvxpy(case, rng):
    x, v = cp.Variable(case.shape), draw(rng, case)
    value, constraints = case.modelled(x)
    u = 0.9 * (v - case.term.prox(v))
    best = -minimum(value - cp.sum(cp.multiply(u, x)), constraints)
    assert case.term.conjugate(u) == pytest.approx(best, 1e-6, 1e-6)


def pull_and_level(case):
    u, free = draw(np.random.default_rng(0), case), case.term._free(np.zeros(case.shape))
    u = u if free is None else np.where(free, 0, u)
    return u, case.term._zero_level(u)


@each("prox", where=lambda case: pull_and_level(case)[1] not in (None, 0, np.inf))
def test_the_zero_level_is_where_the_prox_leaves_zero(case):
    u, level = pull_and_level(case)
    assert norm(case.term._at_level(level * 1.001).prox(u / 2, 0.5)) < 1e-12
    assert norm(case.term._at_level(level * 0.999).prox(u / 2, 0.5)) > 1e-9


@each(where=lambda case: case.term.convex and case.term._sparsity(case.shape))
def test_the_description_for_coordinate_methods_is_the_same_function(case, rng):
    x, form = case.term.prox(3 * draw(rng, case)), case.term._sparsity(case.shape)
    value = (np.where(x != 0, form.l1, 0) * abs(x) + form.l2 * x**2 / 2).sum()
    if form.groups is not None:
        labels = np.broadcast_to(form.groups, x.shape)
        norms = np.sqrt(np.bincount(labels.ravel(), x.ravel() ** 2))
        value += np.where(norms > 0, form.group_weight, 0) @ norms
    assert case.term(x) == pytest.approx(value)
    assert ((-x < form.floor) | (-x > form.upper)).any() == (case.term(-x) == np.inf)
