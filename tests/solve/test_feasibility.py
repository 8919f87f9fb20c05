import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from proxkit import sets as S

methods = pytest.mark.parametrize("method", ["alternating", "averaged"])


@methods
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_the_point_is_in_every_set(method, unit, rng):
    sets = [S.L2Ball(unit), S.NonNegative(), S.Hyperplane(np.ones(5), 2 * unit)]
    result = pk.feasible_point(sets, 5 * unit * rng.normal(size=5), method)
    x = result.x / unit
    assert (result.success, result.solver, result.gap) == (True, method, None)
    assert max(np.linalg.norm(x) - 1, -x.min(), abs(x.sum() - 2)) < 1e-9


@pytest.mark.parametrize(("method", "expected"), [("alternating", [0, 0]), ("averaged", [1, 2])])
def test_one_step_is_the_named_method(method, expected):
    seen = []
    sets = [S.Hyperplane([1, 0]), S.Hyperplane([0, 1])]
    pk.feasible_point(sets, [2, 4], method, callback=lambda state: seen.append(state.x.copy()))
    assert_allclose(seen[0], expected)


@methods
def test_subspaces_that_meet_only_at_zero(method):
    result = pk.feasible_point([S.Hyperplane([1, 0]), S.Hyperplane([1, 1])], [3, 4], method)
    assert result.success
    assert_array_equal(result.x, 0)


@methods
@pytest.mark.parametrize("gap", [1e-4, 1.0])
def test_sets_that_do_not_meet_are_reported(method, gap):
    sets = [S.Box(-1, 1), S.Halfspace([-1, -1], -2 - gap)]
    with pytest.warns(pk.ConvergenceWarning, match="do not meet") as caught:
        result = pk.feasible_point(sets, [0, 3], method)
    assert (result.status, len(caught)) == ("infeasible", 1)


def test_slow_progress_is_not_called_infeasible():
    sets = [S.Hyperplane([0, 1], 1), S.Hyperplane([1e-4, 1], 2)]
    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        assert pk.feasible_point(sets, [0, 0], max_iter=200).status == "max_iter"


def test_nonconvex_sets_that_are_stuck_prove_nothing():
    with pytest.warns(pk.ConvergenceWarning, match="nonconvex"):
        result = pk.feasible_point([S.Sparse(1), S.Box([1, 0], [1, 9])], [0, 5])
    assert result.status == "stalled"


def test_single_precision_is_kept():
    result = pk.feasible_point([S.L2Ball(), S.Simplex(1.3)], np.float32([3, -1, 0]))
    assert result.success
    assert result.x.dtype == np.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], [0]), "sets is empty"),
        (([pk.penalties.L1()], [0]), "must be a pk.Set"),
        (([S.PSD()], [np.nan]), "x0 must be finite"),
        (([S.Hyperplane([1, 1])], [0]), "x0 has shape"),
        (([S.Simplex()], [0], "dykstra"), "method must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pk.feasible_point(*arguments)
