"""The accelerated proximal gradient method."""

import math

from proxkit._core.arrays import Array, inner
from proxkit.certificates.problem import Problem
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._steps import StepChoice, Stepper, check_step, step_refusal


class FISTA(Solver):
    """Proximal gradient with momentum: x ← T(y), y ← x + θ(x − x_old).

    Here T(y) = prox(y − t∇f(y), t), θ = (t_k − 1)/t_{k+1} and t_{k+1} = (1 + √(1 + 4t_k²))/2.

    Parameters
    ----------
    step : float, "backtracking" or "lipschitz", default "backtracking"
        A fixed step t, one that follows the curvature, or 1/L.
    restart : bool, default True
        Whether to drop the momentum when it points uphill.
    """

    name = "fista"

    def __init__(self, *, step: StepChoice = "backtracking", restart: bool = True) -> None:
        self.step = check_step(step)
        self.restart = bool(restart)

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem) or step_refusal(self.step, problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point = ahead = problem.f._at(x0)
        # The 1/k² bound holds only for steps that never grow; restarts make growth safe.
        stepper = Stepper(problem, self.step, point, regrow=self.restart)
        t = 1.0
        while True:
            yield PointIterate(problem, point, stepper.step)
            previous, point = point, stepper.advance(ahead)
            if self.restart and inner(ahead.x - point.x, point.x - previous.x) > 0:
                t = 1.0
            t, t_old = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            ahead = point.toward(previous, (1 - t_old) / t) if t_old > 1 else point
            if not problem.f._quadratic and not math.isfinite(ahead.value):
                ahead, t = point, 1.0  # The momentum left f's domain.
