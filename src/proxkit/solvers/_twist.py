"""Two-step iterative shrinkage."""

import math

from proxkit._core.arrays import Array
from proxkit._core.checks import check_number
from proxkit._core.loss import lipschitz_of
from proxkit._core.term import strong_convexity
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._steps import Stepper, rises

_DEFAULT_XI = 1e-4


class TwIST(Solver):
    """Two-step iterative shrinkage (TwIST): x ← (1 − γ)x_old + (γ − β)x + β·T(x).

    In this method of Bioucas-Dias and Figueiredo, T(x) = prox(x − t∇f(x), t) at the step t = 1/L,
    ρ = (1 − √ξ)/(1 + √ξ), γ = 1 + ρ² and β = 2γ/(1 + ξ). When F would rise, x ← T(x) instead. The
    reported point is T(x), which is sparse and feasible. Without a Lipschitz constant the step is
    backtracked.

    Parameters
    ----------
    xi : float, optional
        ξ, the least curvature of f over the largest, in (0, 1]. By default it is computed for a
        strongly convex `Quadratic` or `LeastSquares` on a stored matrix, and is otherwise 1e-4.
    """

    name = "twist"

    def __init__(self, *, xi: float | None = None) -> None:
        self.xi = None if xi is None else check_number(xi, "xi", above=0, at_most=1)

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        largest = lipschitz_of(problem.f)
        least = 0.0 if self.xi else strong_convexity(problem.f)
        xi = self.xi or (min(least / largest, 1.0) if least and largest else _DEFAULT_XI)
        gamma = 1 + ((1 - math.sqrt(xi)) / (1 + math.sqrt(xi))) ** 2
        beta = 2 * gamma / (1 + xi)
        previous = point = problem.at(x0)
        stepper = Stepper(problem, "lipschitz" if largest else "backtracking", point, regrow=False)
        yield PointIterate(problem, point, stepper.step)
        fun = -math.inf  # The first step is a plain one.
        while True:
            shrunk = stepper.advance(point)[0]
            yield PointIterate(problem, shrunk, stepper.step)
            two_step = previous.toward(point.toward(shrunk, beta / gamma), gamma)
            previous, old_fun = point, fun
            point, fun = two_step, problem.objective(two_step)
            if rises(fun, old_fun):
                point, fun = shrunk, problem.objective(shrunk)
            del two_step
