"""Refitting on the support, or at the rank, that a penalty selected."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from proxkit import losses, sets
from proxkit._core.arrays import Array, Map, epsilon, inner
from proxkit._core.checks import check_array, check_choice
from proxkit._core.loss import Loss, weighted_summands
from proxkit._core.result import Status, warn
from proxkit.certificates._certificate import by_residual
from proxkit.certificates._problem import Problem
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.penalties import L1
from proxkit.solve._kinked_losses import has_kinks
from proxkit.solve._loop import Controls, describe, run
from proxkit.solve._minimize import plan, solve, warned
from proxkit.solve._setup import make_problem
from proxkit.solvers import FISTA, Newton
from proxkit.solvers._base import CertifiedIterate, Iterates, Method
from proxkit.solvers._newton import newton_points
from proxkit.solvers._preconditioner import support_preconditioner
from proxkit.solvers.low_rank import refit


def debias(
    f: Loss,
    x: Any,
    *,
    keep: Literal["auto", "support", "rank"] = "auto",
    tol: float = 1e-10,
    max_iter: int | None = None,
) -> Any:
    """Minimise f with x's zeros, or its rank, held fixed, which undoes a penalty's shrinkage.

    A matrix-free A is used through products alone. Where the minimiser is not unique, the one
    returned is near x.

    Parameters
    ----------
    f : Loss
    x : array_like or LowRankMatrix
        A sparse or low-rank solution.
    keep : "auto", "support" or "rank", default "auto"
        "auto" keeps the rank of a `LowRankMatrix`, of any x under `ObservedEntries`, and of a
        rank-deficient matrix without zeros. Otherwise it keeps the support.
    tol : float, default 1e-10
        The gradient on the support to reach, relative to that at zero. For a loss that is not
        smooth it is the relative duality gap, as in `minimize`.
    max_iter : int, optional

    Returns
    -------
    ndarray or LowRankMatrix
        The refitted x.

    Warns
    -----
    ConvergenceWarning
        If the refit ends before `tol` is reached.
    """
    check_choice(keep, "keep", "auto", "support", "rank")
    if x is None:
        raise ValueError("x must be a point, but is None")
    problem, controls = make_problem(f, None, x, tol=tol, name="x"), Controls(max_iter)
    (_, unscaled), *others = weighted_summands(f)
    if keep != "support" and not others and isinstance(unscaled, losses.ObservedEntries):
        if problem.dtype.kind != "c":
            return refit(unscaled, x, tol=tol, max_iter=max_iter)
        keep = "rank"
    is_factored, given = isinstance(x, LowRankMatrix), check_array(x, "x")
    if keep == "auto":
        is_full = given.ndim == 2 and given.all()
        keep = "rank" if is_factored or (is_full and _rank(given) < min(given.shape)) else "support"
    if not given.any():
        return np.zeros(problem.shape, problem.dtype)
    refit_with = _at_rank if keep == "rank" else _on_support
    return refit_with(problem, given, controls).astype(problem.dtype)


def _rank(x: Array) -> int:
    if x.ndim != 2:
        raise ValueError(f"keep='rank' needs a matrix, but x has shape {x.shape}")
    return int(np.linalg.matrix_rank(x, rtol=max(x.shape) * epsilon(x.dtype)))


def _constrained(problem: Problem, x: Array, controls: Controls) -> Array:
    exact, method = replace(problem, dtype=problem.zeros().dtype), Method(FISTA())
    if has_kinks(exact):
        exact, method = plan(exact, "auto", False)
    return np.asarray(warned(solve(exact, method, x, controls)).x)


def _at_rank(problem: Problem, x: Array, controls: Controls) -> Array:
    return _constrained(problem.with_penalty(sets.LowRank(_rank(x))), x, controls)


def _on_support(problem: Problem, x: Array, controls: Controls) -> Array:
    support, solver = x != 0, Method(Newton())
    if has_kinks(problem):
        return _constrained(problem.with_penalty(L1(np.where(support, 0.0, np.inf))), x, controls)
    if solver.refusal(problem):
        zeros_fixed = sets.FixedEntries(~support, 0.0)
        return _constrained(problem.with_penalty(zeros_fixed), x, controls)
    iterates = _refits(
        problem, solver.start(problem, x), support_preconditioner(problem.f, support)
    )
    outcome = run(solver.limits, iterates, problem.tol, controls)
    if outcome.status is not Status.CONVERGED:
        warn(describe(outcome.status, outcome.cause, outcome.iterate.certificate, problem.tol))
    return np.asarray(outcome.iterate.x)


def _refits(problem: Problem, x: Array, precondition: Map) -> Iterates:
    def steepness(grad: Array) -> float:
        # In the preconditioner's metric, so that the scales of the columns do not matter.
        size = math.sqrt(abs(inner(grad, precondition(grad))))
        return size if math.isfinite(size) else math.inf

    start = problem.at(x)
    if problem.start is None:
        at_zero = problem.at_zero().grad
    else:
        at_zero = start.grad - start.hessian_product(x)
    sizes = steepness(at_zero), steepness(start.grad)
    scale = max((size for size in sizes if size < math.inf), default=0.0)
    for point in newton_points(start, precondition=precondition):
        yield CertifiedIterate(point.x, by_residual(point.value, steepness(point.grad), scale))
