"""An offset o equals one more column o whose coefficient is fixed at one."""

import dask.array as da
import numpy as np
import pytest
from scipy.special import expit, logsumexp

import proxkit as pk
from proxkit.losses import Huber, LeastSquares, Logistic, Multinomial, Poisson
from proxkit.penalties import L1

RNG = np.random.default_rng(0)
A, OFFSET = RNG.standard_normal((60, 5)), RNG.standard_normal(60) + 2
SIGNAL = A[:, 0] - 0.5 * A[:, 1] + OFFSET
TARGETS = {
    LeastSquares: SIGNAL + RNG.standard_normal(60),
    Huber: SIGNAL + RNG.standard_t(2, 60),
    Logistic: RNG.random(60) < expit(SIGNAL - 2),
    Poisson: RNG.poisson(np.exp(SIGNAL)),
}
WEIGHTS = RNG.integers(0, 3, 60)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("is_dask", [False, True])
@pytest.mark.parametrize("loss", TARGETS)
def test_an_offset_is_a_column_with_a_fixed_coefficient(loss, is_dask, intercept):
    options = {"weights": WEIGHTS, "intercept": intercept}
    f = loss(da.from_array(A, (25, 5)) if is_dask else A, TARGETS[loss], offset=OFFSET, **options)
    wider = loss(np.c_[A, OFFSET], TARGETS[loss], **options)
    result = pk.minimize(f, L1(2.0), tol=1e-10)
    x = np.append(result.x, 1)
    assert result.fun == pytest.approx(wider(x) + 2 * np.abs(result.x).sum(), rel=1e-10)
    assert f.intercept(result.x) == pytest.approx(wider.intercept(x), abs=1e-7)
    gradient = wider.grad(x)[:-1]
    assert np.abs(gradient).max() <= 2 + 1e-4
    np.testing.assert_allclose(gradient @ result.x, -2 * np.abs(result.x).sum(), rtol=1e-5)
    rough = pk.certify(f, L1(2.0), 0.9 * result.x)
    assert 0 < rough.fun - result.fun <= rough.gap < np.inf
    assert (3 * f)(result.x) == pytest.approx(3 * wider(x))


@pytest.mark.parametrize("is_dask", [False, True])
def test_classes_take_a_column_each(rng, is_dask):
    labels, offset = np.arange(60) % 3, rng.standard_normal((60, 3))
    f = Multinomial(da.from_array(A, (25, 5)) if is_dask else A, labels, offset=offset)
    x = rng.standard_normal((5, 3))
    z = A @ x + offset
    assert f(x) == pytest.approx((logsumexp(z, axis=1) - z[np.arange(60), labels]).sum())


def test_a_log_exposure_equals_rates_with_weights():
    counts, exposure = TARGETS[Poisson], np.exp(OFFSET)
    by_offset = pk.minimize(Poisson(A, counts, offset=OFFSET, intercept=True), L1(), tol=1e-12)
    rates = Poisson(A, counts / exposure, weights=exposure, intercept=True)
    np.testing.assert_allclose(by_offset.x, pk.minimize(rates, L1(), tol=1e-12).x, atol=1e-6)


@pytest.mark.parametrize("is_dask", [False, True])
@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (np.ones(59), r"offset has shape \(59,\)"),
        (np.ones((60, 1)), r"offset has shape \(60, 1\)"),
        (np.r_[np.zeros(59), -np.inf], "offset must be finite, but contains infinity"),
        (1j * np.ones(60), "offset does not take complex"),
    ],
)
def test_bad_offsets_are_named(is_dask, offset, message):
    with pytest.raises(ValueError, match=message):
        Poisson(da.from_array(A, (25, 5)) if is_dask else A, TARGETS[Poisson], offset=offset)
