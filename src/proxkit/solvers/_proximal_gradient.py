"""The proximal gradient method."""

from proxkit._core.arrays import Array
from proxkit.certificates.problem import Problem
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._steps import StepChoice, Stepper, check_step, step_refusal


class ProximalGradient(Solver):
    """ISTA: x ← prox(x − t∇f(x), t).

    Parameters
    ----------
    step : float, "backtracking" or "lipschitz", default "backtracking"
        A fixed step t, one that shrinks and regrows with the curvature, or 1/L.
    """

    name = "ista"

    def __init__(self, *, step: StepChoice = "backtracking") -> None:
        self.step = check_step(step)

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem) or step_refusal(self.step, problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point = problem.f._at(x0)
        stepper = Stepper(problem, self.step, point, regrow=True)
        while True:
            yield PointIterate(problem, point, stepper.step)
            point = stepper.advance(point)
