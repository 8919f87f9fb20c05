"""Which solver runs."""

from proxkit import solvers
from proxkit.certificates.problem import Problem
from proxkit.solvers._base import Solver

BY_NAME: dict[str, type[Solver]] = {
    kind.name: kind for kind in (getattr(solvers, name) for name in solvers.__all__)
}

# "auto" takes the first of these that accepts the problem.
_PREFERENCE = ("low-rank", "working-set", "fista", "primal-dual", "frank-wolfe")


def _accepting(problem: Problem) -> Solver | None:
    candidates = (BY_NAME[name]() for name in _PREFERENCE if name in BY_NAME)
    return next((solver for solver in candidates if solver._refusal(problem) is None), None)


def choose(solver: str | Solver, problem: Problem) -> Solver:
    """Return the solver to run, or raise a `ValueError` that names one that would do."""
    if isinstance(solver, str) and solver == "auto":
        if found := _accepting(problem):
            return found
        raise ValueError(f"no solver can take this problem: {solvers.FISTA()._refusal(problem)}")
    if isinstance(solver, str) and solver in BY_NAME:
        solver = BY_NAME[solver]()
    if not isinstance(solver, Solver):
        names = ", ".join(map(repr, ["auto", *sorted(BY_NAME)]))
        raise ValueError(f"solver must be a pk.solvers object or one of {names}; got {solver!r}")
    if reason := solver._refusal(problem):
        other = _accepting(problem)
        advice = f"solver={other.name!r} can" if other else "no other solver can either"
        raise ValueError(f"solver {solver.name!r} cannot take this problem: {reason}; {advice}")
    return solver
