"""The Cox loss, against its definition, CVXPY and R."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy

import proxkit as pk
from proxkit.losses import Cox
from proxkit.penalties import L1, MCP, ElasticNet, GroupL1
from tests.survival import LUNG_COEFFICIENTS, lung, survival

N, P = 30, 4


def terms(time, event, weights, strata, ties):
    """Yield each term's factor, and the weight of each row inside its logarithm."""
    died = (event == 1) & (weights > 0)
    for t, stratum in set(zip(time[died], strata[died], strict=True)):
        at_risk, tied = (time >= t) & (strata == stratum), died & (time == t) & (strata == stratum)
        for k in range(tied.sum()):
            gone = k / tied.sum() if ties == "efron" else 0
            yield weights[tied].mean(), weights * (at_risk - gone * tied)


def problem(rng, ties):
    A, time, event = survival(rng, N, P)
    w, strata = rng.uniform(0.5, 2, N) * (np.arange(N) % 7 > 0), rng.choice(["a", "b"], N)
    offset = rng.standard_normal(N) / 2
    f = Cox(A, time, event, weights=w, offset=offset, strata=strata, ties=ties)

    def by_definition(x, log_sum_exp=scipy.special.logsumexp):
        z = A @ x + offset
        parts = terms(time, event, w, strata, ties)
        return sum(c * log_sum_exp(z[v > 0] + np.log(v[v > 0])) for c, v in parts) - w * event @ z

    return f, by_definition


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_value_gradient_and_hessian(ties, scale, rng):
    f, by_definition = problem(rng, ties)
    x, v, h = scale * rng.standard_normal(P), rng.standard_normal(P), 1e-5
    assert pickle.loads(pickle.dumps(f))(x) == pytest.approx(by_definition(x), rel=1e-12)
    assert (2 * (1.5 * f))(x) == pytest.approx(3 * f(x), rel=1e-12)
    assert f.grad(x) @ v == pytest.approx((f(x + h * v) - f(x - h * v)) / (2 * h))
    change = (f.grad(x + h * v) - f.grad(x - h * v)) / (2 * h)
    np.testing.assert_allclose(f.hessian_product(x, v), change, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("g", "in_cvxpy"),
    [
        (L1(1.0), cp.norm1),
        (L1([0, 0, 1, 1]), lambda x: cp.norm1(x[2:])),
        (None, lambda x: 0),
        (ElasticNet(1, 2), lambda x: cp.norm1(x) + cp.sum_squares(x)),
        (GroupL1(2.0, 2), lambda x: 2 * cp.norm2(x[:2]) + 2 * cp.norm2(x[2:])),
    ],
)
def test_optimum_and_gap_against_cvxpy(g, in_cvxpy, ties, rng):
    f, by_definition = problem(rng, ties)
    x = cp.Variable(P)
    best = cp.Problem(cp.Minimize(by_definition(x, cp.log_sum_exp) + in_cvxpy(x))).solve("CLARABEL")
    result = pk.minimize(f, g, tol=1e-10)
    assert result.fun == pytest.approx(best, rel=1e-7)
    assert result.gap <= 1e-10 * result.fun
    for spread in (1e-4, 1e-2, 0.1, 3):
        other = pk.certify(f, g, result.x + spread * rng.standard_normal(P))
        assert (other.gap is None and spread > 1e-2) or other.gap >= other.fun - result.fun > 0


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_the_lung_data_gives_what_coxph_gives(storage):
    table = lung()
    f = Cox(storage(table.iloc[:, 2:].to_numpy(float)), table["time"], table["event"])
    result = pk.minimize(f, tol=1e-14)
    np.testing.assert_allclose(result.x, LUNG_COEFFICIENTS, rtol=0, atol=1e-7)


def test_whole_weights_repeat_rows_under_breslows_rule(rng):
    A, time, event = survival(rng, N, P)
    counts, x = rng.integers(0, 4, N), rng.standard_normal(P)
    repeated = Cox(*(np.repeat(part, counts, axis=0) for part in (A, time, event)), ties="breslow")
    assert Cox(A, time, event, weights=counts, ties="breslow")(x) == pytest.approx(repeated(x))


@pytest.mark.parametrize("g", [L1(), MCP(1.0, 3.0), GroupL1(1.0, 2), L1(positive=True)])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
def test_a_path_on_raw_columns_takes_the_fast_solver(g, storage, rng):
    A, time, event = survival(rng, 80, 8)
    f = Cox(storage(A * np.logspace(-1, 2, 8) + 2000), time, event)
    found = pk.path(f, g, n_lambdas=8)
    assert found.success
    assert np.abs(found.x[0]).max() <= 1e-12 < np.abs(found.x[1]).max()
    assert pk.minimize(f, g).solver == "working-set"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": np.arange(N) % 2 + 1}, "event must hold booleans, or 0 and 1, but contains 2"),
        ({"event": np.zeros(N)}, "there is no event"),
        ({"time": np.full(N, np.nan)}, "time must be finite"),
        ({"strata": [1, 2]}, r"strata has shape \(2,\)"),
        ({"strata": ["a", None] * (N // 2)}, "strata must label every row"),
        ({"A": np.ones((N + 1, P))}, f"time has {N} entries"),
        ({"ties": "exact"}, "ties must be"),
        ({"A": da.ones((N, P))}, "Cox does not take Dask"),
    ],
)
def test_bad_input_is_named(change, message, rng):
    given = dict(zip(["A", "time", "event"], survival(rng, N, P), strict=True))
    with pytest.raises(ValueError, match=message):
        Cox(**given | change)
