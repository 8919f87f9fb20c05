"""The compiled path: its gaps against the general certificate, and its shortcuts."""

import numpy as np
import pytest
import scipy.sparse

import proxkit as pk
from proxkit.losses import Huber, LeastSquares, Logistic, Multinomial, Poisson
from proxkit.penalties import L1, L21, MCP, ElasticNet, GroupL1
from proxkit.sets import Box
from proxkit.solve._path import solver_intercepts
from proxkit.solvers.working_set import _compression, _tuning
from tests import sweep_paths
from tests.lasso import gaussian, largest_violation


@pytest.mark.parametrize("seed", range(16))
def test_random_paths_with_bounds_and_offsets_agree_with_cvxpy(seed):
    assert sweep_paths.check(sweep_paths.make_case(seed))


def losses(rng):
    A = rng.standard_normal((80, 30))
    z = A[:, :4].sum(axis=1) / 2 + rng.standard_normal(80) / 2
    options = {"intercept": True, "weights": rng.integers(0, 3, 80), "offset": A[:, 5] / 3}
    return {
        "squares": LeastSquares(A, z, **options),
        "huber": Huber(A, z, **options),
        "logistic": Logistic(A, z > 0, **options),
        "poisson": Poisson(A, rng.poisson(np.exp(z / 2)), **options),
        "multinomial": Multinomial(A, np.digitize(z, [-0.5, 0.5]), intercept=True),
    }


@pytest.mark.parametrize("loss", ["squares", "huber", "logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("penalty", ["l1", "elastic", "box", "group"])
def test_the_compiled_gap_bounds_what_the_general_certificate_proves(rng, loss, penalty):
    f, group = losses(rng)[loss], L21() if loss == "multinomial" else GroupL1(1.0, 3)
    g = {"l1": L1(), "elastic": ElasticNet(1.0, 0.5), "box": L1() + Box(-0.1, 0.3), "group": group}
    lambdas = np.geomspace(20, 0.5, 6)
    rough = pk.path(f, g[penalty], lambdas, tol=1e-2)
    assert rough.success
    for lam, x, fun, gap in zip(lambdas, rough.x, rough.fun, rough.gap, strict=True):
        scaled = lam * g[penalty]
        best = pk.minimize(f, scaled, x, solver="fista", tol=1e-9)
        assert f(x) + scaled(x) == pytest.approx(fun, abs=gap + 1e-12 * abs(fun))
        assert f(x) + scaled(x) - gap <= best.fun + 1e-12 * abs(fun)
        assert gap <= 1e-2 * abs(fun)


@pytest.fixture
def compressions(monkeypatch):
    """The segments that were solved on a restated problem."""
    seen, charged = [], _compression.Compression.charged

    def watch(*args):
        seen.append(charged(*args))
        return seen[-1]

    monkeypatch.setattr(_compression.Compression, "charged", watch)
    return seen


@pytest.mark.parametrize("storage", [np.asfortranarray, np.array, scipy.sparse.csc_array])
def test_a_tall_path_is_solved_from_one_gram_matrix(rng, storage, compressions):
    n, levels = 4000, np.eye(6)[rng.integers(6, size=4000)]
    A = np.c_[levels, 1e4 + rng.standard_normal((n, 18)) * 10.0 ** rng.integers(-2, 3, 18)]
    A = np.c_[A, np.zeros(n), np.ones(n)]
    b, weights = levels @ np.arange(6) + A[:, 7] + rng.standard_normal(n), rng.integers(0, 3, n)
    f = LeastSquares(storage(A), b, weights=weights, intercept=True)
    found = pk.path(f, L1(), n_lambdas=20, min_ratio=1e-5)
    assert found.success
    assert sum(len(segment.fun) for segment in compressions) == 20
    for lam, x, fun, gap in zip(found.lambdas, found.x, found.fun, found.gap, strict=True):
        assert abs(f(x) + lam * np.abs(x).sum() - fun) <= gap <= 1e-6 * fun
        assert fun - gap <= pk.minimize(f, L1(lam), tol=1e-10).fun
    assert solver_intercepts(found)[19] == pytest.approx(f.intercept(found.x[19]), rel=1e-9)


@pytest.mark.parametrize("loss", ["squares", "huber", "logistic", "poisson", "multinomial"])
def test_the_intercepts_along_a_path_are_the_best_ones(rng, loss):
    f = losses(rng)[loss]
    found = pk.path(f, L1(), [3.0, 20.0, 1.0], tol=1e-10)
    assert len(solver_intercepts(found)) == 3
    for point, c in solver_intercepts(found).items():
        c = c - c.mean() if loss == "multinomial" else c[0]
        np.testing.assert_allclose(c, f.intercept(found.x[point]), atol=1e-7)


def test_a_nearly_exact_fit_leaves_the_gram_matrix_for_the_rows(rng, compressions):
    A = rng.standard_normal((3000, 20))
    f, lambdas = LeastSquares(A, A @ np.arange(20.0)), np.geomspace(1e4, 1e-3, 20)
    found = pk.path(f, L1(), lambdas)
    assert found.success
    assert 0 < sum(len(segment.fun) for segment in compressions) < 20
    assert found.fun[-1] == pytest.approx(0.19, rel=2e-6)


def test_screening_on_the_one_byte_copy_misses_nothing(rng, monkeypatch):
    monkeypatch.setattr(_tuning, "COARSE_ENTRIES", 0)
    A, b = gaussian(300, 1500)
    # The copy clips these outliers, which are all that their columns have in common with b.
    A[np.argmax(b), ::7], A[:, 3] = 60, 0
    found = pk.path(LeastSquares(np.asfortranarray(A), b), L1(), n_lambdas=25, tol=1e-10)
    assert found.success
    for lam, x in zip(found.lambdas, found.x, strict=True):
        assert largest_violation(A.T @ (A @ x - b), x, lam) < 1e-6 * lam


def test_groups_of_several_rows_with_several_classes(rng):
    f, g = losses(rng)["multinomial"], GroupL1(3.0, np.arange(30)[:, None].repeat(3, 1) // 3)
    result, reference = pk.minimize(f, g), pk.minimize(f, g, solver="fista", tol=1e-9)
    assert (result.solver, result.success) == ("working-set", True)
    assert result.fun - result.gap <= reference.fun <= result.fun * (1 + 1e-9)


@pytest.mark.parametrize("loss", [LeastSquares, Logistic, Poisson])
@pytest.mark.parametrize("g", [L1(2.0), MCP(2.0, 30.0), L1(2.0) + Box(-9, 9)], ids=repr)
def test_columns_in_huge_units_raise_no_false_warning(rng, loss, g):
    A = np.c_[rng.integers(2, size=(200, 4)), rng.lognormal(17, 1.5, (200, 2))]
    z = A[:, 0] - A[:, 1] + A[:, 4] / A[:, 4].max()
    b = z + rng.standard_normal(200) > 0 if loss is Logistic else rng.poisson(np.exp(z))
    result = pk.minimize(loss(A, b, intercept=True), g)
    assert (result.solver, result.success) == ("working-set", True)
    assert result.nit < 40


def test_only_the_span_of_unpenalised_columns_matters(rng):
    free = rng.standard_normal((300, 1)) + 1e-3 * rng.standard_normal((300, 12))
    rest = rng.standard_normal((300, 18))
    b, g = rest[:, 0] + free[:, 0] + rng.standard_normal(300), GroupL1([0] * 4 + [3] * 6, 3)
    raw, easy = (
        pk.minimize(LeastSquares(np.c_[span, rest], b), g) for span in (free, np.linalg.qr(free)[0])
    )
    assert raw.fun == pytest.approx(easy.fun, rel=2e-6)
    assert raw.nit <= 3 * easy.nit
