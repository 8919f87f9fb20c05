import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import proxkit as pk
from proxkit.factorization._factor_penalty import recognise
from proxkit.penalties import L1, ElasticNet, SquaredL2
from proxkit.sets import Box, L2Ball, NonNegative, Orthogonal, Simplex, Sparse
from tests.factorization.planted import noisy_nonnegative, nonnegative_factors, worst_cosine

NMF = {"left": NonNegative(), "right": NonNegative()}
WEIGHTS = np.linspace(0.02, 0.2, 20)


class OwnL1(pk.Penalty):
    def __call__(self, x):
        return 0.1 * np.abs(x).sum()

    def prox(self, v, step=1.0):
        return np.sign(v) * np.maximum(np.abs(v) - 0.1 * step, 0)


def l1(weight):
    return lambda z: (cp.sum(cp.multiply(weight, cp.abs(z))), [])


def within(*constraints):
    return lambda z: (0, [constraint(z) for constraint in constraints])


def norms(axis, radius=1):
    return lambda z: cp.norm(z, "fro" if axis is None else 2, axis=axis) <= radius


def positive(z):
    return z >= 0


# On some processors Clarabel falls just short of its default 1e-8, and warns.
LOOSE = {"tol_feas": 1e-7, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}

# Each term stands beside its statement in CVXPY.
PAIRS = {
    "nmf": (NonNegative(), within(positive), NonNegative(), within(positive)),
    "dictionary": (L1(0.1), l1(0.1), L2Ball(axis=1), within(norms(1))),
    "frobenius": (L1(0.1), l1(0.1), L2Ball(2.0), within(norms(None, 2))),
    "by-variable": (L2Ball(axis=0), within(norms(0)), L1(WEIGHTS), l1(WEIGHTS[None])),
    "ridge": (SquaredL2(0.3), lambda z: (0.15 * cp.sum_squares(z), []), L1(0.1), l1(0.1)),
    "positive-ball": (
        ElasticNet(0.1, 0.2, positive=True),
        lambda z: (0.1 * cp.sum(z) + 0.1 * cp.sum_squares(z), [z >= 0]),
        NonNegative() + L2Ball(axis=1),
        within(positive, norms(1)),
    ),
    "simplex": (
        Simplex(axis=1),
        within(positive, lambda z: cp.sum(z, axis=1) == 1),
        Box(0, 1),
        within(positive, lambda z: z <= 1),
    ),
    "ball-across": (L2Ball(axis=1), within(norms(1)), OwnL1(), l1(0.1)),
}


@pytest.mark.parametrize("observed", [1.0, 0.8, 0.45])
@pytest.mark.parametrize("name", PAIRS)
def test_each_factor_is_optimal_for_the_other_and_the_objective_never_rises(rng, name, observed):
    left, state_left, right, state_right = PAIRS[name]
    B = noisy_nonnegative(rng)
    mask, values = rng.random(B.shape) < observed, []
    result = pk.factorize(
        B, 3, left=left, right=right, mask=mask, callback=lambda state: values.append(state.fun)
    )
    L, R = result.left, result.right
    assert result.success
    assert result.residual <= 1e-4
    assert (np.diff(values) <= 1e-13 * values[0]).all()
    assert result.fun == pytest.approx(0.5 * ((B - L @ R)[mask] ** 2).sum() + left(L) + right(R))
    free_L, free_R = cp.Variable(L.shape), cp.Variable(R.shape)
    for product, (cost, constraints), fixed in (
        (free_L @ R, state_left(free_L), right(R)),
        (L @ free_R, state_right(free_R), left(L)),
    ):
        loss = 0.5 * cp.sum_squares(cp.multiply(mask, B - product))
        best = cp.Problem(cp.Minimize(loss + cost), constraints).solve(cp.CLARABEL, **LOOSE)
        assert result.fun == pytest.approx(best + fixed, rel=1e-4)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_two_ridges_shrink_the_singular_values(rng, init, storage, shape, imaginary):
    B = rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)
    u, s, vt = np.linalg.svd(B, full_matrices=False)
    terms = {"left": SquaredL2(0.01), "right": SquaredL2(100.0)}
    result = pk.factorize(storage(B), 3, init=init, tol=1e-9, **terms)
    np.testing.assert_allclose(
        result.left @ result.right, u[:, :3] * (s[:3] - 1) @ vt[:3], atol=1e-6
    )


def test_a_sum_without_a_prox_is_split(rng):
    B, right = noisy_nonnegative(rng, 12, 6, 2), L1(0.1) + pk.penalties.Nuclear(0.2)
    result, R = pk.factorize(B, 2, left=L2Ball(axis=0), right=right, tol=1e-3), cp.Variable((2, 6))
    cost = cp.sum_squares(B - result.left @ R) / 2 + 0.1 * cp.sum(cp.abs(R)) + 0.2 * cp.normNuc(R)
    assert result.fun == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("left", [None, Orthogonal()])
def test_a_free_factor_gives_the_truncated_svd(rng, left):
    B = rng.standard_normal((25, 15))
    result = pk.factorize(B, 4, left=left, init="random", tol=1e-8)
    assert result.fun == pytest.approx(0.5 * (np.linalg.svdvals(B)[4:] ** 2).sum())


@pytest.mark.parametrize("init", ["auto", "nndsvda", "nndsvdar", "random"])
def test_planted_factors_are_recovered(rng, init):
    L, R = nonnegative_factors(rng)
    result = pk.factorize(L @ R, 4, init=init, **NMF)
    assert worst_cosine(result.right, R) > 1 - 1e-8
    assert worst_cosine(result.left.T, L.T) > 1 - 1e-8


def test_a_nonconvex_set_recovers_one_sparse_codes(rng):
    atoms = np.linalg.qr(rng.standard_normal((8, 3)))[0].T
    codes = np.eye(3)[rng.integers(3, size=90)] * [3, 2, 1]
    result = pk.factorize(codes @ atoms, 3, left=Sparse(90), right=L2Ball(axis=1))
    assert np.count_nonzero(result.left) <= 90
    assert worst_cosine(result.right, atoms) > 1 - 1e-6


@pytest.mark.parametrize("observed", [0.4, 0.8])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_hidden_entries_are_ignored_and_predicted(rng, observed, imaginary):
    L, R = (rng.normal(size=s) + imaginary * rng.normal(size=s) for s in ((50, 2), (2, 40)))
    mask = rng.random((50, 40)) < observed
    B = np.where(mask, L @ R, np.nan)
    for given, marks in ((B, mask), (sp.coo_array(B), sp.csr_array(mask)), (B, mask.astype(int))):
        result = pk.factorize(given, 2, mask=marks)
        np.testing.assert_allclose(result.left @ result.right, L @ R, atol=1e-5)


def test_pitfall_an_observed_zero_is_not_missing():
    B, mask = sp.csr_array([[1.0, 1, 1], [1, 0, 1]]), np.array([[1, 1, 0], [1, 1, 0]])
    with pytest.warns(UserWarning, match="no entry is observed in column 2"):
        result = pk.factorize(B, 1, mask=mask, tol=1e-8)
    assert result.fun == pytest.approx(0.5 * np.linalg.svdvals([[1, 1], [1, 0]])[1] ** 2)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("name", ["nmf", "dictionary", "prox"])
def test_pitfall_units_change_no_decision(rng, name, unit):
    B = noisy_nonnegative(rng)

    def solve(c):
        terms = {
            "nmf": NMF,
            "dictionary": {"left": L1(0.1 * c), "right": L2Ball(axis=1)},
            "prox": {"left": Simplex(axis=1), "right": NonNegative()},
        }
        return pk.factorize(c * B, 3, **terms[name])

    plain, scaled = solve(1.0), solve(unit)
    assert scaled.nit == plain.nit
    assert scaled.fun == pytest.approx(unit**2 * plain.fun, rel=1e-8, abs=0)
    assert scaled.residual == pytest.approx(plain.residual, rel=1e-3)


def test_the_residual_is_the_documented_measure(rng):
    B = noisy_nonnegative(rng)
    result = pk.factorize(B, 3, tol=0.05, **NMF)
    L, R, squared = result.left, result.right, 0
    for z, other, error in ((L, R.T, L @ R - B), (R.T, L, (L @ R - B).T)):
        curvature = (other**2).sum(axis=0)
        squared += (curvature * (np.maximum(z - error @ other / curvature, 0) - z) ** 2).sum()
    assert result.residual == pytest.approx(np.sqrt(squared / (2 * result.fun)))


def test_extrapolation_beats_plain_alternation(rng):
    B = rng.random((60, 6)) @ rng.random((6, 40)) + 0.01 * rng.random((60, 40))
    with pytest.warns(pk.ConvergenceWarning):
        fast, plain = (pk.factorize(B, 6, max_iter=count, **NMF) for count in (40, 0))
    with pytest.warns(pk.ConvergenceWarning):  # noqa: PT031
        for _ in range(80):
            plain = pk.factorize(B, 6, init=(plain.left, plain.right), max_iter=1, **NMF)
    assert fast.fun < plain.fun


@pytest.mark.parametrize("terms", [NMF, {"left": L1(0.5), "right": L2Ball(axis=1)}])
@pytest.mark.parametrize("kind", ["dense", "sparse", "masked"])
def test_a_seed_gives_one_result_on_any_number_of_threads(rng, monkeypatch, kind, terms):
    monkeypatch.setattr("proxkit._core.threads._WORK_PER_THREAD", 100)
    B = rng.random((1100, 30)) * (rng.random((1100, 30)) < 0.5)
    mask = rng.random(B.shape) < 0.9 if kind == "masked" else None
    B, results = sp.csr_array(B) if kind == "sparse" else B, []
    for threads in "13":
        monkeypatch.setenv("PROXKIT_NUM_THREADS", threads)
        results.append(pk.factorize(B, 5, mask=mask, init="random", tol=0.03, **terms))
    np.testing.assert_allclose(results[0].left, results[1].left, atol=1e-12)
    np.testing.assert_allclose(results[0].right, results[1].right, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        NonNegative() + L2Ball(axis=1),
        pk.sets.Intersection(NonNegative(), L2Ball(axis=1)),
        ElasticNet(0.1, 0.2, positive=True) + L2Ball(axis=1),
        SquaredL2(0.1) + L2Ball(),
    ],
    ids=repr,
)
def test_sums_with_a_ball_keep_their_closed_form(rng, term):
    form, v = recognise(term, (3, 5), component_axis=0), 3 * rng.standard_normal((3, 5))
    x = cp.Variable((3, 5))
    cost = form.l1[0, 0] * cp.sum(cp.abs(x)) + form.l2[0, 0] / 2 * cp.sum_squares(x)
    bounds = [norms(None if form.whole else 1)(x), x >= (0 if form.positive else -9)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + cost), bounds).solve(cp.CLARABEL)
    found = form.minimiser(v, 1.0)
    np.testing.assert_allclose(found, x.value, atol=1e-4)
    assert form.costs(found).sum() == pytest.approx(term(found))
