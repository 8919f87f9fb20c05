import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit import penalties as P
from proxkit import sets as S


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


@pytest.mark.parametrize(
    "g",
    [
        P.Composed(P.L1(), [[1, 0], [1, 1]]),
        P.Composed(P.L1(), [[1, 0], [0, 1 + 1e-8]]),
        P.Composed(P.L1(), np.eye(3, 2)),
        P.L0() + S.Box(1, 2),
        P.L1([1, 2]) + P.TV1D(),
        P.L2() + P.SquaredL2([1, 2]),
        P.L1() + P.Linf(),
        P.TV() + S.NonNegative(),
        S.Box(0, 1) + S.Box(2, 3),
        S.L2Ball(1, [1, 1]) + S.NonNegative(),
    ],
    ids=repr,
)
def test_no_prox_is_claimed_where_no_rule_is_exact(g):
    assert not g._offers("prox")
    with pytest.raises(NotImplementedError, match="splitting"):
        g.prox([1, 2])


def test_composition_with_transforms(rng):
    v = rng.normal(size=(4, 6))
    expected = scipy.fft.idctn(soft(scipy.fft.dctn(v, norm="ortho"), 0.5), norm="ortho")
    assert_allclose(P.Composed(P.L1(0.5), pk.operators.DCT(v.shape)).prox(v), expected)
    expected = scipy.fft.ifftn(soft(scipy.fft.fftn(v, norm="ortho"), 0.5), norm="ortho")
    p = P.Composed(P.L1(0.5), pk.operators.Fourier(v.shape)).prox(v)
    assert_allclose(p, expected.real, strict=True)


def test_separable_takes_any_index(rng):
    v = rng.normal(size=(3, 3))
    g = P.Separable([(np.s_[:, 0], P.L1(0.5)), (np.s_[1:, 1:], S.NonNegative())])
    expected = v.copy()
    expected[:, 0], expected[1:, 1:] = soft(v[:, 0], 0.5), v[1:, 1:].clip(0)
    assert_allclose(g.prox(v), expected)


def test_a_path_varies_the_weight_of_a_folded_penalty():
    g = (10 * P.MCP(1, 3))._at_level(2)
    assert g([100]) == 10 * 3 * 2**2 / 2
    form = g._sparsity((1,))
    assert (form.l1, form.factor, form.gamma, form.concave) == (2, 10, 3, "mcp")


def test_an_infinite_weight_fixes_a_nonconvex_entry_at_zero():
    for kind in (P.L0, P.MCP, P.SCAD):
        g = kind([np.inf, 0])
        assert_allclose(g.prox([1e9, 0.1], 5), [0, 0.1])
        assert (g([0, 3]), g([1, 3])) == (0, np.inf)


class Absolute(pk.Penalty):
    convex = True

    def __call__(self, x):
        return abs(x).sum()

    def prox(self, v, step=1.0):
        return soft(v, step)

    def conjugate(self, u):
        return 0.0 if abs(u).max() <= 1 else np.inf


@pytest.mark.parametrize("l2", [0, 2])
def test_a_users_penalty_gets_a_gap_from_its_conjugate(l2, rng):
    b, scales = 3 * rng.normal(size=8), np.linspace(1, 3, 8)
    f, g = pk.losses.LeastSquares(np.diag(scales), b), Absolute() + P.SquaredL2(l2)
    exact = soft(scales * b, 1) / (scales**2 + l2)
    result = pk.minimize(f, g)
    assert result.success
    assert result.fun - f(exact) - g(exact) <= result.gap + 1e-13
