import numpy as np
import pytest

import proxkit as pk
from proxkit.losses import ObservedEntries
from proxkit.penalties import Nuclear
from proxkit.solvers.low_rank._entries import Entries
from proxkit.solvers.low_rank._spectrum import spectral_bound
from tests.solvers.low_rank.problems import dense_gap, gradient, objective, planted


# The first shape takes the Gram matrix, and the second Lanczos.
@pytest.mark.parametrize("shape", [(90, 60), (270, 300)])
def test_gap_is_never_below_the_one_from_a_full_svd(shape):
    f, _ = planted(shape, shape[0] * shape[1] // 4, 4, noise=1.0)
    weight, seen = 0.85 * (np.sqrt(shape) / 2).sum(), []
    result = pk.minimize(f, Nuclear(weight), tol=1e-10, callback=seen.append)
    assert result.x.rank > 6
    assert dense_gap(f, weight, result.x) <= result.gap + 1e-13 * result.fun
    for state in seen[::3]:
        certificate = pk.certify(f, Nuclear(weight), state.x)
        exact = dense_gap(f, weight, state.x)
        assert certificate.fun == pytest.approx(objective(f, weight, state.x), rel=1e-12)
        assert exact - 1e-13 * result.fun <= certificate.gap <= 4 * exact + 1e-7 * result.fun


@pytest.mark.parametrize("lead", [1e-2, 1e-5, 0.0])
@pytest.mark.parametrize("looseness", [10.0, 1e-3, 1e-10])
def test_bound_finds_a_value_that_hides_above_a_cluster(rng, lead, looseness):
    n = 2000
    values = np.concatenate([[1 + lead], np.ones(20), rng.uniform(0, 1, n - 21)])
    entries = Entries(ObservedEntries(np.arange(n), np.arange(n), values, (n, n)))
    cluster = np.eye(n, 20, -1)
    for known in (cluster[:, :0], cluster):
        bound = spectral_bound(entries, values, known, lambda a, b: b <= (1 + looseness) * a)
        assert 1 + lead <= bound <= (1 + lead) * (1 + looseness + 1e-12)


def test_a_point_that_lacks_one_faint_component_is_not_certified(rng):
    u, v = np.linalg.qr(rng.standard_normal((2, 300, 300))).Q
    s = np.concatenate([np.linspace(9, 5, 10), [1.01], np.linspace(0.999, 0, 289)])
    f = ObservedEntries((u * s) @ v.T)
    x = pk.LowRankMatrix(u[:, :10], s[:10] - 1, v[:, :10].T)
    assert pk.certify(f, Nuclear(), x).gap >= 0.5 * 0.01**2
    assert pk.minimize(f, Nuclear(), x).x.s[10:] == pytest.approx([0.01], rel=1e-2)


@pytest.mark.parametrize("shape", [(40, 25), (280, 310)])
def test_lambda_max_is_the_spectral_norm(shape):
    f, _ = planted(shape, shape[0] * shape[1] // 5, 1, noise=10.0)
    top = np.linalg.norm(gradient(f, np.zeros(shape)), 2)
    assert pk.lambda_max(f, Nuclear(2.0)) == pytest.approx(top / 2, rel=1e-11)


def test_certify_takes_a_dense_point(rng):
    f, _ = planted((12, 8), 60, 2)
    x = rng.standard_normal(f.shape)
    certificate = pk.certify(f, Nuclear(0.5), x)
    assert certificate.gap == pytest.approx(dense_gap(f, 0.5, x))
    mapping = pk.gradient_mapping(f, Nuclear(0.5), x, 1.0)
    assert certificate.residual == pytest.approx(np.linalg.norm(mapping))
    for dtype in (np.float32, np.float64):
        assert pk.certify(f, pk.sets.LowRank(2), x.astype(dtype)).fun == np.inf
        flat = np.outer(x[:, 0], x[0]).astype(dtype)
        assert pk.certify(f, pk.sets.LowRank(2), flat).fun == pytest.approx(f(flat))
