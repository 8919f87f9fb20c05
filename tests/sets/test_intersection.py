import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from proxkit import sets as S
from tests.catalogue.reference import minimum


def test_the_point_is_the_nearest_and_not_merely_common():
    sets = S.Halfspace([0, 1], 0), S.Halfspace([1, 1], 0)
    assert_allclose(S.Intersection(*sets).project([2, 1]), [0.5, -0.5])
    assert_allclose(pk.feasible_point(sets, [2, 1]).x, [1, -1])


@pytest.mark.parametrize("distance", [1, 1e3, 1e8])
def test_a_polytope_from_near_and_far(distance, rng):
    A, v, x = rng.normal(size=(10, 8)), rng.normal(size=8), cp.Variable(8)
    minimum(cp.sum_squares(x) / (2 * distance) - v @ x, [A @ x <= 0.3, cp.abs(x) <= 1])
    g = S.Intersection(S.Box(-1, 1), *(S.Halfspace(a, 0.3) for a in A))
    p = g.project(distance * v)
    assert_allclose(p, x.value, atol=1e-5)
    assert g.contains(p)


def test_cones_whose_nearest_point_is_zero():
    g = S.Intersection(S.Halfspace([1, 0.3], 0), S.Halfspace([-1, 0.3], 0))
    assert_array_equal(g.project([0.1, 1]), 0)


def test_the_nearest_correlation_matrix():
    g = S.Intersection(S.PSD(), S.FixedEntries(np.eye(3, dtype=bool), 1))
    v, x = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), cp.Variable((3, 3), PSD=True)
    minimum(cp.sum_squares(x - v), [cp.diag(x) == 1])
    assert_allclose(g.project(v), x.value, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_sets_that_do_not_meet_are_reported(unit):
    g = S.Intersection(S.L2Ball(unit), S.Box(0.8 * unit, 2 * unit))
    with pytest.raises(ValueError, match="do not meet"):
        g.project([3 * unit, -unit])
    with pytest.warns(pk.ConvergenceWarning, match="do not meet"):
        result = pk.minimize(
            pk.losses.LeastSquares(np.eye(2), [3 * unit, -unit]), g, solver="fista"
        )
    assert result.status == "infeasible"


def test_too_few_cycles_warn_and_deny_success():
    g = S.Intersection(S.L2Ball(), S.Halfspace([-1, -1], -1.4), max_iter=2)
    with pytest.warns(pk.ConvergenceWarning, match="max_iter=2"):
        g.project([3, -1])
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.minimize(
            pk.losses.LeastSquares(np.eye(2), [3, -1]), g, solver="fista", max_iter=50
        )
    assert not result.success
