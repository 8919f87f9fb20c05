"""Which solver runs."""

import math
from collections.abc import Callable

from proxkit import solvers
from proxkit._core.loss import NoLoss
from proxkit._core.penalty import has_iterative_prox
from proxkit.certificates._problem import Problem
from proxkit.losses import ObservedEntries
from proxkit.operators._matrix import StoredMatrix
from proxkit.penalties._tv import VariationBall
from proxkit.solvers._base import Method, Solver
from proxkit.solvers.splitting._denoising import as_denoising
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import has_fast_solve

BY_NAME: dict[str, type[Solver]] = {
    kind.name: kind for kind in (getattr(solvers, name) for name in solvers.__all__)
}

_LARGE = 1_000_000
# Up to this many entries, an iterative projection is as quick as a splitting method's set-up.
_TINY = 16


def _always(problem: Problem) -> bool:
    return True


def _has_exact_prox(problem: Problem) -> bool:
    return not has_iterative_prox(problem.g)


def _cannot_be_split(problem: Problem) -> bool:
    if isinstance(problem.g, VariationBall) and math.prod(problem.shape) <= _TINY:
        return True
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
        return len(split.terms) == 1 and has_fast_solve(split, iterating=False)
    # Conjugate gradients bear the poor conditioning of data matrices; plain steps do not.
    is_stored = isinstance(getattr(problem.f, "A", getattr(problem.f, "Q", None)), StoredMatrix)
    return is_stored or has_fast_solve(split, iterating=True)


# "auto" takes the first solver whose condition holds and which accepts the problem.
_TABLE: tuple[tuple[type[Solver], Callable[[Problem], bool]], ...] = (
    (solvers.Glasso, _always),
    (solvers.LowRankFISTA, _always),
    (solvers.WorkingSet, _always),
    (solvers.ProximalPoint, _is_penalty_alone),
    (solvers.Newton, _is_convex),
    (solvers.TwoPhase, _always),
    (solvers.FrankWolfe, _is_too_large_to_form),
    (solvers.FISTA, _cannot_be_split),
    (solvers.PrimalDual, _is_denoising),
    (solvers.ADMM, _suits_admm),
    (solvers.PrimalDual, _always),
    (solvers.FISTA, _always),
    (solvers.FrankWolfe, _always),
)


def _accepting(problem: Problem) -> Method | None:
    candidates = (Method(kind()) for kind, suits in _TABLE if suits(problem))
    return next((solver for solver in candidates if solver.refusal(problem) is None), None)


def choose(solver: str | Solver, problem: Problem) -> Method:
    """Return the solver to run, or raise a `ValueError` that names one that would do."""
    if isinstance(solver, str) and solver == "auto":
        if found := _accepting(problem):
            return found
        reason = Method(solvers.PrimalDual()).refusal(problem)
        raise ValueError(f"no solver can take this problem: {reason}")
    if isinstance(solver, str) and solver in BY_NAME:
        solver = BY_NAME[solver]()
    if not isinstance(solver, Solver):
        names = ", ".join(map(repr, ["auto", *sorted(BY_NAME)]))
        raise ValueError(f"solver must be a pk.solvers object or one of {names}, but is {solver!r}")
    method = Method(solver)
    if reason := method.refusal(problem):
        other = _accepting(problem)
        advice = f"solver={other.name!r} can" if other else "no other solver can either"
        raise ValueError(f"solver {solver.name!r} cannot take this problem: {reason}; {advice}")
    return method
