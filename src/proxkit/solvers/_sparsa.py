"""Proximal gradient with spectral steps."""

import math
from collections import deque

from proxkit._core.arrays import Array, inner
from proxkit._core.checks import check_integer
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward, natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient

_SUFFICIENT = 0.01
_STEP_RANGE = 1e15


class SpaRSA(Solver):
    """Wright, Nowak and Figueiredo's SpaRSA: x ← prox(x − t∇f(x), t), with a spectral step.

    The step starts at Barzilai and Borwein's t = ‖Δx‖²/⟨Δx, Δ∇f⟩, kept within a factor 1e15 of the
    first. It is shortened until F is below the worst of its last values by 0.01·‖Δx‖²/(2t).

    Parameters
    ----------
    memory : int, default 5
        How many values of F to look back on. With one, F never rises.
    """

    name = "sparsa"

    def __init__(self, *, memory: int = 5) -> None:
        self.memory = check_integer(memory, "memory", at_least=1)

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point = problem.at(x0)
        step = first = natural_step(point)
        values = deque([problem.objective(point)], self.memory)
        # Spectral steps swing widely; the shortest recent one is the nearest to 1/L.
        steps = deque([step], 10)
        while True:
            yield PointIterate(problem, point, min(steps))
            require_gradient(point)
            for _ in range(MAX_SHRINKS):
                trial = problem.at(forward_backward(point, problem.g, step))
                move = trial.x - point.x
                squared, excess = inner(move, move), trial.excess(point, move)
                fun, model = problem.objective(trial), squared / (2 * step)
                # The second test implies the first, and still works once the values have cancelled.
                if math.isfinite(trial.value) and (
                    fun < max(values) - _SUFFICIENT * model or excess <= (1 - _SUFFICIENT) * model
                ):
                    break
                step *= max(0.1, min(0.5, model / excess)) if math.isfinite(excess) else 0.1
            else:
                raise no_descent()
            point = trial
            values.append(fun)
            steps.append(step)
            if squared > 0:
                step = squared / (2 * excess) if excess > 0 else 2 * step
                step = min(max(step, first / _STEP_RANGE), first * _STEP_RANGE)
