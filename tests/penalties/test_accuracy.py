"""Proxes at extreme scales and on large input, against exact arithmetic and plain formulas."""

from decimal import Decimal as D
from decimal import localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from proxkit import penalties as P

BIG = D("1e300")
ROOTS = [
    (P.Power(2, 1.5), lambda x: 3 * x.sqrt() if x > 0 else -3 * (-x).sqrt(), -BIG, BIG),
    (P.Power(2, 6), lambda x: 12 * x**5, -BIG, BIG),
    (P.ElasticPower(0, 3, 2, 4), lambda x: 3 * x + 8 * x**3, -BIG, BIG),
    (P.Fair(3), lambda x: 9 * x / (1 + 3 * abs(x)), -BIG, BIG),
    (P.NegativeRoot(3, 2), lambda x: -3 / (2 * x.sqrt()), 0, BIG),
    (P.InversePower(2, 3), lambda x: -6 / x**4, 0, BIG),
    (P.Entropy(), lambda x: x.ln() + 1, 0, BIG),
    (P.LogQuadratic(2, 3, -0.7), lambda x: -2 / x + 3 * x + D.from_float(-0.7), 0, BIG),
    (P.LogInverse(2, 0.5, 3), lambda x: -2 / x + D("0.5") - 3 / x**2, 0, BIG),
    (P.LogPower(2, 3, 4), lambda x: -2 / x + 12 * x**3, 0, BIG),
    (P.LogTent(-3, 5), lambda x: 1 / (5 - x) if x > 0 else -1 / (x + 3), -3, 5),
    (P.LogBarrier(0, 3, 2, 5), lambda x: -2 / x + 5 / (3 - x), 0, 3),
    (P.LogBarrier(-1e9, 1e9), lambda x: -1 / (x + 10**9) + 1 / (10**9 - x), -(10**9), 10**9),
]


@pytest.mark.parametrize(("g", "slope", "lower", "upper"), ROOTS, ids=[repr(r[0]) for r in ROOTS])
def test_roots_are_accurate_from_1e_minus_12_to_1e12(g, slope, lower, upper):
    """The optimality condition changes sign within a relative 1e-12 of the answer."""
    sizes = 1.3 * 10.0 ** np.arange(-12, 13, 3)
    v = np.concatenate([sizes, -sizes])
    with localcontext(prec=80):
        for step in 10.0 ** np.arange(-12, 13, 4):
            for given, x in zip(v, g.prox(v, step), strict=True):
                reach = abs(D(x)) * D("1e-12") + D("1e-300")
                below, above = D(x) - reach, D(x) + reach
                assert below <= lower or below + D(step) * slope(below) <= D(given), (given, step)
                assert above >= upper or above + D(step) * slope(above) >= D(given), (given, step)


def test_fair_keeps_its_digits_near_zero():
    assert P.Fair(2)([1e-10]) == pytest.approx(2e-20, 1e-9, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_soft_threshold_is_the_plain_one(dtype, rng):
    v = rng.normal(size=(300, 400)).astype(dtype)
    v[0, :3] = np.nan, np.inf, -np.inf
    for layout in (v, v.T, v[:, ::2]):
        expected = np.sign(layout) * np.maximum(abs(layout) - 0.5, 0)
        assert_array_equal(P.L1(0.25).prox(layout, 2), expected, strict=True)


@pytest.mark.parametrize("weight", [0.5, 0.04, 1e-3, 1e-9])
@pytest.mark.parametrize("is_complex", [False, True])
def test_nuclear_loses_nothing_on_ill_conditioned_input(weight, is_complex, rng):
    def basis(n):
        return np.linalg.qr(
            rng.normal(size=(n, 40)) + (is_complex and 1j * rng.normal(size=(n, 40)))
        )[0]

    left, values, right = basis(90), np.logspace(0, -14, 40), basis(40)
    v, exact = ((left * s) @ right.T for s in (values, np.maximum(values - weight, 0)))
    assert np.linalg.norm(P.Nuclear(weight).prox(v) - exact) < 2e-14
    assert np.linalg.norm(P.Nuclear(weight).prox(v.T) - exact.T) < 2e-14


def test_nuclear_when_most_values_survive(rng):
    v = rng.normal(size=(80, 20))
    left, values, right = np.linalg.svd(v, full_matrices=False)
    assert_allclose(P.Nuclear(5).prox(v), (left * np.maximum(values - 5, 0)) @ right, atol=1e-13)


@pytest.mark.parametrize("threshold", [1e-9, 1e-5, 3e-3, 0.2, 2.0])
@pytest.mark.parametrize("spectrum", ["graded", "gap", "two gaps", "repeated", "flat"])
def test_singular_values_shrink_to_rounding_whatever_their_spread(spectrum, threshold, rng):
    values = {
        "graded": np.logspace(0, -12, 70),
        "gap": np.r_[np.linspace(1, 0.5, 5), np.linspace(1e-6, 0, 65)],
        "two gaps": np.r_[1, 0.9, 0.02, 0.01, 2e-5, 1.0001e-5, np.zeros(64)],
        "repeated": np.repeat([1, 0.2, 3e-3, 0, 0], 14),
        "flat": np.linspace(1, 0.3, 70),
    }[spectrum]
    left, right = (np.linalg.qr(rng.normal(size=(rows, 70)))[0] for rows in (90, 70))
    shrunk = P.Nuclear().prox((left * values) @ right.T, threshold)
    assert np.abs(shrunk - (left * np.maximum(values - threshold, 0)) @ right.T).max() < 2e-14
