import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import huber

import proxkit as pk
from tests.catalogue.reference import minimum


def test_the_envelope_of_l1_is_huber(rng):
    f, x = pk.losses.MoreauEnvelope(pk.penalties.L1(), 0.5), rng.normal(size=(4, 3))
    assert f(x) == pytest.approx(huber(0.5, x).sum() / 0.5)
    assert_allclose(f.grad(x), np.clip(x / 0.5, -1, 1))
    assert f.grad(x.astype(np.float32)).dtype == np.float32
    assert (f.lipschitz, f.convex) == (2, True)
    z = cp.Variable(x.shape)
    minimum(cp.sum_squares(z - x) / 2 + 0.3 * cp.sum(cp.huber(z, 0.5)))
    assert_allclose(f.prox(x, 0.3), z.value, atol=1e-5)


def test_the_distance_between_two_sets_is_certified():
    f = pk.losses.MoreauEnvelope(pk.sets.L2Ball(1, [4, 5]), 2)
    result = pk.minimize(f, pk.sets.Box(-1, 1), [0, 0])
    assert result.success
    assert 0 <= result.fun - (5 - 1) ** 2 / 4 + 1e-12 <= result.gap + 2e-12


def test_bad_input():
    with pytest.raises(ValueError, match="smoothing must be positive"):
        pk.losses.MoreauEnvelope(pk.penalties.L1(), 0)
    with pytest.raises(ValueError, match="with a prox"):
        pk.losses.MoreauEnvelope(pk.sets.ConvexHull(np.eye(2)))
