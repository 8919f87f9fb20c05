"""The error-constrained form as one run of a splitting method, with the level as one more term."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, as_double, norm
from proxkit._core.loss import NoLoss
from proxkit._core.operator import Operator
from proxkit._core.penalty import (
    HasSplitting,
    Penalty,
    PenaltySum,
    SplitTerms,
    has_iterative_prox,
    summands,
)
from proxkit._core.result import Result, Status
from proxkit._core.term import offers, optional
from proxkit.certificates._problem import Problem
from proxkit.losses import LeastSquares
from proxkit.losses._linear import in_memory_form
from proxkit.operators import Diagonal
from proxkit.penalties import Composed, Zero
from proxkit.sets import L2Ball
from proxkit.solve._choice import choose
from proxkit.solve._loop import Controls
from proxkit.solve._minimize import solve
from proxkit.solve._sublevel_set import SublevelSet
from proxkit.solvers import FISTA
from proxkit.solvers._base import Method, PointIterate, Solver
from proxkit.solvers.splitting._base import best_constant
from proxkit.solvers.splitting._split import Split

# A residual below this share of the data needs a tiny λ, at which splitting methods crawl.
_NEARLY_EXACT = 1e-3
# The ball is smaller than asked by this share of the data, so that its edge passes the user's test.
# A bound for a smaller ball is too high, so this must stay within the rounding of the bound itself.
_ROUNDING = 2 * EPS
# A level that this many gradient steps do not reach may be infeasible; root finding can tell.
_MAX_FITTING_STEPS = 300


class _WithinLevel(Penalty, HasSplitting):
    """The constraint ‖Ax − b‖ ≤ σ. Its test is the user's own, f(x) ≤ level, with no slack."""

    convex = _indicator = True

    def __init__(self, within: SublevelSet, ball: L2Ball, A: Operator) -> None:
        self._within, self._terms = within, [(ball, A)]

    def __call__(self, x: ArrayLike) -> float:
        return math.inf if self._within.rounded(as_double(np.asarray(x))) is None else 0.0

    @optional
    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        self._lacks("prox")

    def _split_terms(self, shape: Shape) -> SplitTerms:
        return list(self._terms)


def by_splitting(
    problem: Problem, level: float, solver: str | Solver, x0: Any, controls: Controls
) -> Result | None:
    """Minimise total variation at a least-squares level, or any sum at a nearly exact fit.

    Return None for other problems, which are left to root finding.
    """
    f, g, form = problem.f, problem.g, in_memory_form(problem.f)
    if not isinstance(f, LeastSquares) or form is None or form.has_intercept or level < 0:
        return None
    if offers(g, "prox") and not has_iterative_prox(g):
        return None
    A, b = form.A, form.row_loss.targets
    if form.weights is not None:
        roots = Diagonal(np.sqrt(as_double(form.weights)))
        A, b = roots @ A, roots @ b
    data, sigma, split = norm(b), math.sqrt(2 * level), Split(problem)
    within = SublevelSet(problem, level, data**2 / 2)
    has_interior = split.variations and not within.is_exact_fit and not split.refusal()
    inside = _inside(split, level) if has_interior else None
    if inside is None and not (sigma <= _NEARLY_EXACT * data and form.weights is None):
        return None
    ball, x0 = L2Ball(max(sigma - _ROUNDING * data, 0.0), b), inside if x0 is None else x0
    # Where the rounding of a projection fits within the limit, that projection can give the answer.
    constraint = Composed(ball, A) if 4 * level <= within.limit else _WithinLevel(within, ball, A)
    total = PenaltySum(constraint, *summands(g))
    stage = Problem(NoLoss(), total, problem.shape, problem.dtype, problem.tol)
    result = solve(stage, choose(solver, stage), x0, controls)
    if within.rounded(as_double(result.x)) is None:
        if result.success:
            message = "Not converged, as rounding leaves f(x) above the level. Raise the level."
            result = replace(result, status=Status.STALLED, message=message)
        elif result.status is not Status.INFEASIBLE:
            result = replace(result, message=f"{result.message} f(x) is still above the level.")
    return replace(result, fun=float(g(result.x)))


def _inside(split: Split, level: float) -> Array | None:
    """Return an x with f(x) ≤ level, if a few steps from the best constant image find one."""
    primal = split.primal_term
    domain = primal.h if primal is not None and primal.is_constrained else Zero()
    start = domain.prox(best_constant(split), 0.0)
    fitting = split.problem.with_penalty(0.0 * domain)
    for iterate in islice(Method(FISTA()).iterates(fitting, start), _MAX_FITTING_STEPS):
        assert isinstance(iterate, PointIterate)
        if iterate.point.value <= level:
            return iterate.point.x
    return None
