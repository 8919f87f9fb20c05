"""The front door."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, Literal

import numpy as np

from proxkit._core.lazy import replaced
from proxkit._core.loss import Loss, is_opaque
from proxkit._core.penalty import Penalty, has_value
from proxkit._core.result import Result, State, Status, warn
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.solve._choice import choose, successor
from proxkit.solve._continuation import continued
from proxkit.solve._costs import may_gain, overdue_test
from proxkit.solve._loop import OVERDUE, Controls, run
from proxkit.solve._precision import rounded_answer, working_tol
from proxkit.solve._setup import make_problem
from proxkit.solvers import InteriorPoint
from proxkit.solvers._base import Iterates, Method, PointIterate, Solver
from proxkit.solvers._plug_and_play import without_objective

# About as many evaluations of f as one search may take.
_STEPS_BETWEEN_SEARCHES = 500


def minimize(
    f: Loss | None,
    g: Penalty | None = None,
    x0: Any = None,
    *,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    continuation: bool | Literal["auto"] = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise F(x) = f(x) + g(x), and certify the answer.

    Parameters
    ----------
    f : Loss or None
        The loss. None minimises g alone.
    g : Penalty, optional
        The penalty or set, or a sum of them.
    x0 : array_like, optional
        The start; by default zero, unless the loss supplies its own. It is needed if neither term
        fixes the shape of x.
    solver : str or solver object, default "auto"
        A name or an object of `proxkit.solvers`. "auto" chooses by what the terms offer and by
        estimated cost, and changes method if its choice makes no headway.
    tol : float, default 1e-6
        The solve has converged when gap ≤ tol·|F(x)|, with any constant in f taken out of F.
        Without a gap, it has when residual ≤ tol·‖∇f(0)‖ and a search finds no point at which F is
        lower by more than that share of it.
    max_iter : int, optional
        The most iterations, continuation included. Each solver has a generous default.
    max_time : float, optional
        The most seconds, checked after each iteration.
    continuation : bool or "auto", default "auto"
        Whether to approach g through larger multiples of it. "auto" does so only under
        ``solver="auto"``.
    callback : callable, optional
        Called as ``callback(state)`` after each iteration, with `x`, `fun`, `nit` and the latest
        `gap` and `residual`. Raising `StopIteration` stops the solve.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Result
        `success` means that the certificate passed.

    Warns
    -----
    ConvergenceWarning
        On any other ending but a stop by the callback.
    """
    controls = Controls(max_iter, max_time, callback, progress)
    problem, method = plan(make_problem(f, g, x0, tol=tol), solver, continuation)
    return warned(solve(problem, method, x0, controls))


def plan(
    problem: Problem, solver: str | Solver, continuation: bool | Literal["auto"]
) -> tuple[Problem, Method]:
    """Return the problem, which now says whether to use continuation, and the method for it."""
    if continuation not in (True, False, "auto"):
        raise ValueError(f"continuation must be True, False or 'auto', but is {continuation!r}")
    wanted = solver == "auto" if continuation == "auto" else bool(continuation)
    return replaced(problem, continuation=wanted), choose(solver, problem)


def solve(problem: Problem, method: Method, x0: Any, controls: Controls) -> Result:
    """Run a method that accepts the problem. It does not warn, so that callers can warn once."""
    working = replaced(problem, tol=working_tol(problem), out_of_time=controls.out_of_time)
    is_overdue = overdue_test(problem, method.name) if method.is_auto else None
    iterates = _iterates(working, method, x0)
    outcome = run(method.limits, iterates, working.tol, controls, is_overdue=is_overdue)
    # A method that was only overdue may come back if the others fail.
    name, tried = method.name, [] if outcome.cause == OVERDUE else [method.name]
    while method.is_auto and may_gain(outcome) and (following := successor(problem, tried)):
        earlier, x = outcome, outcome.iterate.x
        is_usable = isinstance(x, np.ndarray) and math.isfinite(earlier.iterate.certificate.fun)
        # The interior-point method gains little from x, which may have drifted along a null space.
        is_usable = is_usable and not isinstance(following.solver, InteriorPoint)
        iterates = _iterates(working, following, x if is_usable else x0)
        outcome = run(following.limits, iterates, working.tol, controls, after=earlier)
        name = name if outcome.iterate is earlier.iterate else following.name
        tried.append(following.name)
    result = outcome.result(name, problem.tol, *rounded_answer(problem, outcome))
    return result if has_value(problem.g) else without_objective(result)


def _iterates(problem: Problem, method: Method, x0: Any) -> Iterates:
    start = method.start(problem, x0)
    if problem.continuation and not method.continues_itself and offers(problem.g, "prox"):
        iterates = continued(method, problem, start)
    else:
        iterates = method.iterates(problem, start)
    return _restarting_at_lower_points(method, problem, iterates) if method.is_auto else iterates


def _restarting_at_lower_points(method: Method, problem: Problem, iterates: Iterates) -> Iterates:
    """Move to the lower point whenever a check finds one, and restart the method there.

    A user's loss has no second-order route, so a slow solve also looks for one unasked.
    """
    found = problem.lower_point
    while True:
        with closing(iterates):
            for count, iterate in enumerate(iterates, 1):
                yield iterate
                is_slow = count % _STEPS_BETWEEN_SEARCHES == 0 and is_opaque(problem.f)
                if is_slow and isinstance(iterate, PointIterate):
                    problem.estimate_error(iterate.point, iterate.step)
                if found.point is not None:
                    break
        while (point := found.point) is not None:
            found.point = None
            adopted = PointIterate(problem, point, found.step, worth_checking=True)
            yield adopted
        iterates = method.iterates(problem, adopted.x)


def warned(result: Result) -> Result:
    """Emit the one warning that an unsuccessful result owes the user."""
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        warn(result.message)
    return result
