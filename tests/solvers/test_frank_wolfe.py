import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import proxkit as pk
from proxkit import losses, sets
from proxkit.solvers import FrankWolfe
from tests.solvers.cases import (
    ATOMS,
    B_COMPLEX,
    B_TALL,
    COMPLEX,
    TALL,
    TARGETS,
    N,
    case,
    least,
    optimum,
    squares,
)

MATRIX = np.arange(12.0).reshape(4, 3) % 5
BOUNDED = {
    "L1Ball": (sets.L1Ball(2), lambda x: [cp.norm1(x) <= 2]),
    "L2Ball": (sets.L2Ball(1, 0.1), lambda x: [cp.norm(x - 0.1) <= 1]),
    "LinfBall": (sets.LinfBall(0.4), lambda x: [cp.abs(x) <= 0.4]),
    "LpBall": (sets.LpBall(3, 1), lambda x: [cp.norm(x, 3) <= 1]),
    "Box": (sets.Box(-0.2, 0.7), lambda x: [x >= -0.2, x <= 0.7]),
    "Simplex": (sets.Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "GroupL1Ball": (
        sets.GroupL1Ball(2, 3),
        lambda x: [cp.sum(cp.norm(x.reshape((4, 3), "C"), axis=1)) <= 2],
    ),
    "an optimum inside": (sets.L1Ball(20), lambda x: []),
    "ConvexHull": (
        sets.ConvexHull(ATOMS),
        lambda x: [x == (c := cp.Variable(15, nonneg=True)) @ ATOMS, cp.sum(c) == 1],
    ),
    "AtomicBall": (
        sets.AtomicBall(lambda u: np.sign(u) * (np.arange(N) == np.argmax(np.abs(u))), 2),
        lambda x: [cp.norm1(x) <= 2],
    ),
}


def assert_made_of_its_atoms(result):
    assert (result.coefficients > 0).all()
    assert result.coefficients.sum() <= 1 + 1e-12
    combined = sum(
        c * np.asarray(a) for c, a in zip(result.coefficients, result.atoms, strict=True)
    )
    np.testing.assert_allclose(combined, np.asarray(result.x), atol=1e-12)


@pytest.mark.parametrize("name", BOUNDED)
def test_every_bounded_set_reaches_the_optimum_with_an_honest_gap(name):
    g, constraints = BOUNDED[name]
    x = cp.Variable(N)
    best = least(squares(TALL, B_TALL, x), *constraints(x))
    f = losses.LeastSquares(TALL, B_TALL)
    result = pk.minimize(f, g, solver="frank-wolfe")
    assert result.fun == pytest.approx(best, rel=1.05e-6)
    assert (np.subtract(result.history.fun, result.history.gap) <= best * (1 + 2e-8)).all()
    assert len(result.atoms) <= N + 1
    assert_made_of_its_atoms(result)
    assert pk.certify(f, g, result.x).gap <= 1.1e-6 * best


def test_the_spectral_ball_and_complex_data():
    x = cp.Variable((5, 4))
    f = losses.LeastSquares(TALL[:, :5], TARGETS)
    best = least(squares(TALL[:, :5], TARGETS, x), cp.sigma_max(x) <= 1)
    assert pk.minimize(f, sets.SpectralBall(), solver="frank-wolfe").fun == pytest.approx(best)
    z = cp.Variable(N, complex=True)
    best = least(squares(COMPLEX, B_COMPLEX, z), cp.norm1(z) <= 3)
    f = losses.LeastSquares(COMPLEX, B_COMPLEX)
    assert pk.minimize(f, sets.L1Ball(3), solver="frank-wolfe").fun == pytest.approx(best)


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
def test_each_refinement_needs_fewer_steps():
    f, g = losses.LeastSquares(TALL, B_TALL), sets.L1Ball(3)
    plain, paired, corrected = (
        pk.minimize(f, g, solver=FrankWolfe(drop=0, **options), max_iter=400)
        for options in ({"pairwise": False, "reoptimize": 0}, {"reoptimize": 0}, {})
    )
    assert (plain.success, paired.success, corrected.success) == (False, True, True)
    assert corrected.nit < paired.nit / 2
    assert len(corrected.atoms) == np.count_nonzero(corrected.x)


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
def test_dropping_keeps_fewer_atoms():
    f, g = losses.LeastSquares(TALL, B_TALL), sets.LinfBall(0.4)
    kept, dropped = (
        pk.minimize(f, g, solver=FrankWolfe(reoptimize=0, drop=drop), max_iter=60)
        for drop in (0, 0.9)
    )
    assert len(dropped.atoms) < len(kept.atoms)


@pytest.mark.parametrize(("name", "radius"), [("l1 ball", 2), ("nuclear ball", 3)])
def test_the_diminishing_step_converges_as_one_over_k(name, radius):
    f, g = case(name).f, case(name).g
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(f, g, solver=FrankWolfe(step="diminishing"), max_iter=100, tol=0)
    errors = np.array(result.history.fun[1:]) - optimum(name)
    assert (errors <= 2 * f.lipschitz * (2 * radius) ** 2 / (np.arange(1, 101) + 2)).all()
    assert errors[-1] <= 0.01 * optimum(name)


@pytest.mark.parametrize("name", ["l1 ball", "nuclear ball"])
def test_a_warm_start_is_kept_and_an_outside_one_does_no_harm(name):
    f, g = case(name).f, case(name).g
    x = pk.minimize(f, g, tol=1e-10).x
    assert pk.minimize(f, g, x, solver="frank-wolfe").nit == 0
    assert pk.minimize(f, g, 5 * x + 1, solver="frank-wolfe").fun == pytest.approx(optimum(name))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_nuclear_ball_gives_factors(rng, dtype):
    B = MATRIX + (1j * rng.standard_normal((4, 3)) if dtype is complex else 0)
    u, s, vt = np.linalg.svd(B, full_matrices=False)
    kept = s[:2] - (s[1] + s[2]) / 2
    f, g = losses.LeastSquares(np.eye(4), B), sets.NuclearBall(kept.sum())
    result = pk.minimize(f, g, solver="frank-wolfe", tol=1e-12)
    assert isinstance(result.x, pk.LowRankMatrix)
    assert result.x.rank == len(result.atoms) == 2
    np.testing.assert_allclose(result.x.toarray(), u[:, :2] * kept @ vt[:2], atol=1e-6)
    assert_made_of_its_atoms(result)


def test_pitfall_completion_never_forms_the_matrix(rng):
    size = 3000
    rows, cols = np.divmod(rng.choice(size * size, 20_000, replace=False), size)
    f = losses.ObservedEntries(rows, cols, rng.standard_normal(20_000), (size, size))
    tracemalloc.start()
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(f, sets.NuclearBall(100), max_iter=2)
    outside = pk.certify(f, sets.NuclearBall(10), result.x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * size * 8 / 5
    assert result.fun < result.history.fun[0]
    assert outside.fun == np.inf


def test_a_nonconvex_loss_gets_no_gap():
    f = losses.Quadratic(np.diag([-1.0, 2, 3]), [0.1, -2, -2])
    result = pk.minimize(f, sets.Box(-1, 1), solver="frank-wolfe")
    np.testing.assert_allclose(result.x, [-1, 1, 2 / 3], atol=1e-5)
    assert (result.success, result.gap) == (True, None)


def test_an_atom_at_which_the_loss_overflows_ends_diverged():
    f = pk.losses.Poisson(np.array([[1e3, 0.0], [0.0, 1.0]]), [3, 1])
    with pytest.warns(pk.ConvergenceWarning, match="not finite"):
        assert pk.minimize(f, pk.sets.ConvexHull(np.eye(2))).status == "diverged"


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize("size", [1e10, 1e14, 1e20])
def test_a_huge_set_excuses_no_error(rng, size):
    A, b = rng.normal(size=(50, 8)), rng.normal(size=50)
    optimum = np.linalg.lstsq(A, b)[1][0] / 2
    f, box = pk.losses.LeastSquares(A, b), pk.sets.Box(-size, size)
    result = pk.minimize(f, box, solver="frank-wolfe", max_iter=100)
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-4)
