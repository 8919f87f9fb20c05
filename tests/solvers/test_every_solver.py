"""Every solver crossed with every convex problem."""

import re

import numpy as np
import pytest

import proxkit as pk
from proxkit import solvers
from tests.solvers.cases import CASES, SPLIT, WHOLE, case, optimum

NAMES = [getattr(solvers, name).name for name in solvers.__all__]
VARIANTS = [
    solvers.ProximalGradient(step="exact"),
    solvers.FISTA(momentum="simple", monotone=True),
    solvers.FISTA(restart=False, monotone=True),
]
# Refusing must not be a way to pass.
ALWAYS = {"auto", "admm", "primal-dual"}
WITH_A_PROX = {"ista", "fista", "twist", "sparsa"}
ALSO = {
    "least squares": {"newton", "proximal-point"},
    "ridge logistic": {"newton", "dual"},
    "Huber": {"newton"},
    "complex lasso": {"two-phase"},
    "weighted elastic net with intercept": {"dual", "two-phase"},
    "quadratic in a box": {"frank-wolfe"},
    "callables on the simplex": {"frank-wolfe"},
    "nuclear ball": {"frank-wolfe"},
    "completion in the nuclear ball": {"frank-wolfe"},
    "penalty alone": {"proximal-point"},
    "ridge with jumps": {"dual"},
    "TV denoising in a box": {"dual"},
    "inequalities": {"dual"},
}


def assert_optimal(result, name, tol=1e-6):
    value, violation = case(name).value(result.x)
    best, slack = optimum(name), 2e-8 * abs(optimum(name))
    assert result.success
    assert violation <= 1e-10
    assert result.fun == pytest.approx(value, rel=1e-10)
    assert abs(value - best) <= tol * abs(best) + slack
    assert result.gap is None or result.gap >= value - best - slack


@pytest.mark.parametrize("solver", ["auto", *NAMES])
@pytest.mark.parametrize("name", CASES)
def test_a_solver_reaches_the_optimum_or_names_one_that_can(name, solver):
    problem, refusal = case(name), ""
    try:
        result = pk.minimize(problem.f, problem.g, problem.x0, solver=solver)
    except ValueError as error:
        refusal = str(error)
    if not refusal:
        assert_optimal(result, name)
        return
    assert solver not in ALWAYS | ALSO.get(name, set()) | (WITH_A_PROX if name in WHOLE else set())
    said = re.fullmatch(
        f"solver '{solver}' cannot take this problem: .+; solver='(.+)' can", refusal
    )
    assert said[1] in set(NAMES) - {solver}


@pytest.mark.parametrize("solver", VARIANTS, ids=repr)
@pytest.mark.parametrize("name", WHOLE)
def test_the_variants_reach_the_optimum(name, solver):
    problem = case(name)
    assert_optimal(pk.minimize(problem.f, problem.g, problem.x0, solver=solver), name)


@pytest.mark.parametrize(
    "solver", [*sorted(WITH_A_PROX), "two-phase", "admm", "primal-dual", "dual"]
)
def test_continuation_works_with_any_solver(solver):
    name = "weighted elastic net with intercept"
    result = pk.minimize(case(name).f, case(name).g, solver=solver, continuation=True)
    assert_optimal(result, name)


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
@pytest.mark.parametrize("name", CASES)
def test_an_early_gap_is_never_below_the_true_error(name, solver):
    problem = case(name)
    history = pk.minimize(problem.f, problem.g, problem.x0, solver=solver, max_iter=25).history
    known = np.isfinite(history.gap)
    bounds = np.array(history.fun)[known] - np.array(history.gap)[known]
    assert (bounds <= optimum(name) + 2e-8 * abs(optimum(name))).all()


@pytest.mark.parametrize("name", sorted(set(SPLIT) - {"three sets", "callables with jumps"}))
def test_splitting_gives_a_duality_gap(name):
    problem = case(name)
    assert pk.minimize(problem.f, problem.g, problem.x0).gap is not None


@pytest.mark.parametrize("name", ["fused lasso", "overlapping groups", "TV denoising in a box"])
def test_certify_bounds_the_error_of_anyones_point_under_a_sum(name):
    problem = case(name)
    solution = pk.minimize(problem.f, problem.g, problem.x0, tol=1e-9).x
    assert pk.certify(problem.f, problem.g, solution).gap <= 1e-8 * optimum(name)
    other = 0.9 * solution + 0.05
    error = problem.value(other)[0] - optimum(name)
    assert error <= pk.certify(problem.f, problem.g, other).gap <= 1.5 * error
