"""The error-constrained (Morozov) form: the least penalty at a given level of the loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from proxkit._core.checks import check_number
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit._core.result import Result, State
from proxkit.losses import LeastSquares
from proxkit.penalties import L1
from proxkit.solve._level_as_term import by_splitting
from proxkit.solve._loop import Controls, run
from proxkit.solve._minimize import plan, warned
from proxkit.solve._pareto_curve import ParetoSearch
from proxkit.solve._setup import make_problem
from proxkit.solvers import ADMM, PrimalDual
from proxkit.solvers._base import Solver

_MAX_SOLVES = 100


def minimize_penalty(
    g: Penalty,
    f: Loss,
    level: float,
    x0: Any = None,
    *,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise g(x) subject to f(x) ≤ level, for convex g and f.

    It finds the λ at which the minimiser of f + λ·g meets the level. An iteration is one such
    penalised solve. Least squares under `TV`, and a nearly exact fit under any other g without an
    exact prox, are instead one run of a splitting method.

    Parameters
    ----------
    g : Penalty
        What is minimised. It comes first, unlike in `minimize`.
    f : Loss
        What is bounded.
    level : float
        The most that f may be. For `LeastSquares`, a level below what rounding can resolve asks
        for a residual within 1e-12 of the data's norm (2e-6 in single precision).
    x0 : array_like, optional
        The start of the first solve.
    solver : str or solver object, default "auto"
        The method for the penalised solves, which use continuation.
    tol : float, default 1e-6
        The solve has converged when the constraint holds and gap ≤ tol·|g(x)|.
    max_iter : int, optional
        The most penalised solves, and the most iterations in each.
    max_time, callback, progress
        As in `minimize`.

    Returns
    -------
    Result
        `fun` is g(x), and `gap` bounds its distance from the constrained optimum. If no x meets
        the level, the status is `infeasible` and x minimises f (or is zero, for a level
        below anything that a loss of f's kind can take).

    Warns
    -----
    ConvergenceWarning
        On any ending but convergence or a stop by the callback.
    """
    if isinstance(g, Loss) and isinstance(f, Penalty):
        raise TypeError("minimize_penalty takes the penalty first: minimize_penalty(g, f, level)")
    if f is None or g is None:
        raise ValueError(f"minimize_penalty needs both terms, but {'f' if g else 'g'} is None")
    level = check_number(level, "level")
    controls = Controls(max_iter, max_time, callback, progress)
    problem = make_problem(f, g, x0, tol=tol)
    if not g.convex:
        raise ValueError(
            f"minimising the nonconvex {g!r} at a level of f is NP-hard in general. Use "
            "penalties.L1 here, or minimize(f, sets.Sparse(k)) for at most k nonzeros; "
            "a convex penalty of your own must set convex = True"
        )
    if not f.convex:
        raise ValueError(f"minimize_penalty needs a convex f, but {f!r} is not known to be convex")
    splits = solver in ("auto", "admm", "primal-dual") or isinstance(solver, ADMM | PrimalDual)
    if splits and (direct := by_splitting(problem, level, solver, x0, controls)):
        return warned(direct)
    problem, method = plan(problem, solver, continuation=True)
    search = ParetoSearch(problem, method, level, controls)
    outer = replace(controls, max_iter=_MAX_SOLVES if max_iter is None else max_iter)
    outcome = run(method.limits, search.iterates(x0), problem.tol, outer)
    x, certificate = outcome.iterate.x, outcome.iterate.certificate
    result = outcome.result(method.name, problem.tol, x, certificate)
    if math.isinf(result.fun):
        advice = "" if result.status == "infeasible" else " Raise the limits or the level."
        message = (
            f"Not converged, as {outcome.cause}: the constraint does not hold, since f(x) is "
            f"{level + result.residual:.6g} against the level {level:.6g}.{advice}"
        )
        result = replace(result, fun=float(g(x)), message=message)
    return warned(result)


def basis_pursuit(
    A: Any,
    b: ArrayLike,
    sigma: float = 0.0,
    *,
    weights: ArrayLike = 1.0,
    positive: bool = False,
    x0: Any = None,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise Σ wᵢ|xᵢ| subject to ‖Ax − b‖₂ ≤ sigma.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        Real or complex.
    b : array_like
    sigma : float, default 0
        The norm of the noise. Zero asks for Ax = b to within 1e-12·‖b‖, or 2e-6·‖b‖ in single
        precision.
    weights : float or array_like, default 1
        The weights w, as in `penalties.L1`.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    x0, solver, tol, max_iter, max_time, callback, progress
        As in `minimize_penalty`.

    Returns
    -------
    Result
        `success` implies that the constraint holds.
    """
    sigma = check_number(sigma, "sigma", at_least=0)
    return minimize_penalty(
        L1(weights, positive=positive),
        LeastSquares(A, b),
        sigma * sigma / 2,
        x0,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
    )
