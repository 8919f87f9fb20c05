"""Which solver runs."""

import math
from collections.abc import Callable, Collection

from proxkit import solvers
from proxkit._core.loss import NoLoss, weighted_summands
from proxkit._core.penalty import has_iterative_prox, has_value
from proxkit._core.piecewise import PiecewiseRows, piecewise_form
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses import LogDet, ObservedEntries
from proxkit.losses._linear import in_memory_form
from proxkit.solve._costs import (
    SECOND_ORDER_NAMES,
    cheapest_second_order,
    has_stored_data,
    is_cheaper,
)
from proxkit.solve._kinked_losses import OnKinkedLoss, has_kinks, with_smooth_loss
from proxkit.solve._norm_ball import OnNormBall, norm_of_ball
from proxkit.solvers._base import Method, Solver
from proxkit.solvers._plug_and_play import plug_and_play
from proxkit.solvers.interior_point._solver import has_coupled_remainder
from proxkit.solvers.splitting._denoising import as_denoising
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import has_fast_solve

BY_NAME: dict[str, type[Solver]] = {
    kind.name: kind for kind in (getattr(solvers, name) for name in solvers.__all__)
}

# With more entries in x than this, memory decides the method.
_LARGE = 1_000_000


def _always(problem: Problem) -> bool:
    return True


def _is_covariance(problem: Problem) -> bool:
    return isinstance(problem.f, LogDet)


def _is_completion(problem: Problem) -> bool:
    return isinstance(weighted_summands(problem.f)[0][1], ObservedEntries)


def _has_exact_prox(problem: Problem) -> bool:
    return not has_iterative_prox(problem.g)


def _needs_no_splitting(problem: Problem) -> bool:
    return _has_exact_prox(problem) or Split(problem).is_whole


def _is_denoising(problem: Problem) -> bool:
    return as_denoising(problem) is not None


def _is_penalty_alone(problem: Problem) -> bool:
    return isinstance(problem.f, NoLoss) and _has_exact_prox(problem)


def _is_convex(problem: Problem) -> bool:
    return problem.convex


def _is_too_large_to_form(problem: Problem) -> bool:
    return isinstance(problem.f, ObservedEntries) and math.prod(problem.shape) > _LARGE


def _suits_admm(problem: Problem) -> bool:
    split = Split(problem)
    if split.refusal():
        return False
    if math.prod(problem.shape) > _LARGE:
        # Each further term, and conjugate gradients, would hold several more copies of x.
        return len(split.terms) == 1 and has_fast_solve(split, allows_iterations=False)
    # Conjugate gradients bear the poor conditioning of data matrices; plain steps do not.
    return has_stored_data(problem) or has_fast_solve(split, allows_iterations=True)


def _suits_interior_point(problem: Problem) -> bool:
    """Kinks that no prox removes, on stored data or along a sequence."""
    if offers(problem.g, "prox") and _has_exact_prox(problem):
        forms = (in_memory_form(f) for _, f in weighted_summands(problem.f))
        has_kinked_rows = any(form and isinstance(form.row_loss, PiecewiseRows) for form in forms)
        if not has_kinked_rows or piecewise_form(problem.g, problem.shape) is None:
            return False
    is_structured = has_stored_data(problem) or (
        len(problem.shape) == 1 and not _is_denoising(problem)
    )
    if not is_structured or not is_cheaper(solvers.InteriorPoint(), problem):
        return False
    # One step length for all entries suits the augmented Lagrangian better than the barrier.
    return not (has_coupled_remainder(problem) and _suits_proximal_newton(problem))


def _suits_proximal_newton(problem: Problem) -> bool:
    if has_iterative_prox(problem.g) and _needs_no_splitting(problem):
        return False
    has_data = has_stored_data(problem) or _is_covariance(problem)
    return has_data and is_cheaper(solvers.ProximalNewton(), problem)


# "auto" takes the first solver whose condition holds and which accepts the problem.
_TABLE: tuple[tuple[type[Solver], Callable[[Problem], bool]], ...] = (
    (solvers.Glasso, _is_covariance),
    (solvers.LowRankFISTA, _is_completion),
    (solvers.WorkingSet, _always),
    (solvers.ProximalPoint, _is_penalty_alone),
    (solvers.InteriorPoint, _suits_interior_point),
    (solvers.ProximalNewton, _suits_proximal_newton),
    (solvers.Newton, _is_convex),
    (solvers.TwoPhase, _always),
    (solvers.FrankWolfe, _is_too_large_to_form),
    (solvers.FISTA, _needs_no_splitting),
    (solvers.PrimalDual, _is_denoising),
    (solvers.ADMM, _suits_admm),
    (solvers.PrimalDual, _always),
    (solvers.FISTA, _always),
    (solvers.FrankWolfe, _always),
)


def method_for(solver: Solver, problem: Problem, is_auto: bool = False) -> Method:
    """Return the solver's hooks, as they apply to this problem."""
    wrapper = OnKinkedLoss if has_kinks(problem) else _on_smooth_loss(solver, problem)
    return wrapper(solver, is_auto)


def _on_smooth_loss(solver: Solver, problem: Problem) -> type[Method]:
    is_ball = isinstance(solver, solvers.WorkingSet) and norm_of_ball(problem.g) is not None
    return OnNormBall if is_ball else Method


def _accepting(problem: Problem, left_out: Collection[str] = ()) -> Method | None:
    smooth = with_smooth_loss(problem)
    for kind, suits in _TABLE:
        if kind.name not in left_out and suits(smooth):
            solver = kind()
            wrapper = _on_smooth_loss(solver, problem) if smooth is problem else OnKinkedLoss
            method = wrapper(solver, is_auto=True)
            if method.refusal(problem) is None:
                return method
    return None


def successor(problem: Problem, tried: list[str]) -> Method | None:
    """Return the method for "auto" to go on with when those in `tried` have got nowhere."""
    if (cheapest := cheapest_second_order(with_smooth_loss(problem), tried)) is not None:
        return method_for(cheapest[0], problem, is_auto=True)
    was_ball = tried[:1] == [solvers.WorkingSet.name] and norm_of_ball(problem.g) is not None
    has_only_factorised = set(tried[1:] if was_ball else tried) <= SECOND_ORDER_NAMES
    return _accepting(problem, tried) if has_only_factorised else None


def choose(solver: str | Solver, problem: Problem) -> Method:
    """Return the solver to run, or raise a `ValueError` that names one that would do."""
    if isinstance(solver, str) and solver == "auto" and not has_value(problem.g):
        solver = "fista" if offers(problem.g, "prox") else "admm"
    if isinstance(solver, str) and solver == "auto":
        if found := _accepting(problem):
            return found
        reason = method_for(solvers.PrimalDual(), problem).refusal(problem)
        raise ValueError(f"no solver can take this problem: {reason}")
    if isinstance(solver, str) and solver in BY_NAME:
        solver = BY_NAME[solver]()
    if not isinstance(solver, Solver):
        names = ", ".join(map(repr, ["auto", *sorted(BY_NAME)]))
        raise ValueError(f"solver must be a pk.solvers object or one of {names}, but is {solver!r}")
    if not has_value(problem.g):
        return plug_and_play(solver, problem)
    method = method_for(solver, problem)
    if reason := method.refusal(problem):
        other = _accepting(problem)
        advice = f"solver={other.name!r} can" if other else "no other solver can either"
        raise ValueError(f"solver {solver.name!r} cannot take this problem: {reason}; {advice}")
    return method
