"""The proximal gradient method."""

import math
from typing import Literal

import scipy

from proxkit._core.arrays import Array
from proxkit._core.loss import Point
from proxkit._core.separable import ridge_weight
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._line_search import line_minimum
from proxkit.solvers._steps import Stepper, check_step, rises, step_refusal


class ProximalGradient(Solver):
    """The proximal gradient method (ISTA): x ← prox(x − t∇f(x), t).

    It is gradient descent without g, projected gradient for a set, and iterative hard
    thresholding for `sets.Sparse` and `sets.LowRank`. Neither f nor g need be convex.

    Parameters
    ----------
    step : float, "backtracking", "lipschitz" or "exact", default "backtracking"
        A fixed step t; one that shrinks and regrows with the curvature; 1/L (0.99/L for a
        nonconvex g); or the t that minimises F at the new point.
    """

    name = "ista"

    def __init__(
        self, *, step: float | Literal["backtracking", "lipschitz", "exact"] = "backtracking"
    ) -> None:
        self.step = check_step(step, "backtracking", "lipschitz", "exact")

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem) or step_refusal(self.step, problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point, exact = problem.at(x0), self.step == "exact"
        stepper = Stepper(problem, "backtracking" if exact else self.step, point, regrow=True)
        while True:
            yield PointIterate(problem, point, stepper.certifying_step)
            safe = stepper.advance(point)[0]
            point = _best_on_arc(problem, point, safe, stepper.step) if exact else safe


def _best_on_arc(problem: Problem, base: Point, safe: Point, step: float) -> Point:
    """Minimise F(prox(x − t∇f(x), t)) over t; `safe` is the point at t = `step`."""
    ridge = ridge_weight(problem.g, problem.shape)
    if isinstance(ridge, float) and ridge == 0:  # The arc is a line.
        return base.toward(safe, line_minimum(base, safe))

    def at(doublings: float) -> Point:
        return problem.at(forward_backward(base, problem.g, step * 2.0**doublings))

    def value(doublings: float) -> float:
        found = problem.objective(at(doublings))
        return found if math.isfinite(found) else 1e300

    top, lowest = 1, problem.objective(safe)
    at_safe = lowest
    while top < 40 and rises(lowest, next_value := value(top)):
        top, lowest = top + 1, next_value
    best = scipy.optimize.minimize_scalar(value, bounds=(top - 2, top), method="bounded")
    # Once the values have cancelled, only the backtracked step is known to descend.
    return at(best.x) if rises(at_safe, best.fun) else safe
