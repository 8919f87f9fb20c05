"""The step rules that proximal gradient methods share."""

import math
from typing import Literal, TypeAlias

from proxkit._core.arrays import inner, norm
from proxkit._core.checks import check_number
from proxkit._core.loss import lipschitz_of
from proxkit._core.point import Point
from proxkit._core.result import Status
from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import forward_backward, natural_step
from proxkit.solvers._base import Breakdown

StepChoice: TypeAlias = float | Literal["backtracking", "lipschitz"]

_GROWTH = 1.1
_MAX_SHRINKS = 200


def check_step(step: StepChoice) -> StepChoice:
    if not isinstance(step, str):
        return check_number(step, "step", above=0)
    if step not in ("backtracking", "lipschitz"):
        raise ValueError(f"step must be a number, 'backtracking' or 'lipschitz', but is {step!r}")
    return step


def step_refusal(step: StepChoice, problem: Problem) -> str | None:
    if step == "lipschitz" and lipschitz_of(problem.f) is None:
        return f"step='lipschitz' needs a Lipschitz constant, and {problem.f!r} has none"
    return None


class Stepper:
    """Takes steps T(y) = prox(y − t∇f(y), t), with t fixed or backtracked."""

    def __init__(self, problem: Problem, choice: StepChoice, start: Point, regrow: bool) -> None:
        self._problem, self._regrow = problem, regrow
        self._fixed = choice != "backtracking"
        if not isinstance(choice, str):
            self.step = choice
        elif choice == "lipschitz" and (constant := lipschitz_of(problem.f)):
            self.step = 1 / constant
        else:
            self.step = natural_step(start)
        self._next = self.step
        self._ceiling = 1e12 * self.step
        self._runaway = 1e12 * (abs(start.value) + self.step * inner(start.grad, start.grad))

    def advance(self, base: Point) -> Point:
        f, g = self._problem.f, self._problem.g
        if not math.isfinite(norm(base.grad)):
            raise Breakdown(Status.DIVERGED, "the gradient of f is not finite")
        # Descent with a nonconvex g needs a step strictly below 1/L.
        margin = 1.0 if g.convex else 0.99
        for _ in range(_MAX_SHRINKS):
            self.step = self._next
            point = f._at(forward_backward(base, g, self.step))
            if self._fixed:
                return self._unless_runaway(point, base)
            move = point.x - base.x
            allowed, excess = margin * inner(move, move) / (2 * self.step), point.excess(base, move)
            if excess <= allowed:
                if self._regrow and allowed > 0 and _GROWTH * excess <= allowed:
                    self._next = min(_GROWTH * self.step, self._ceiling)
                return point
            self._next *= max(0.1, min(0.7, allowed / excess)) if math.isfinite(excess) else 0.1
        raise Breakdown(Status.STALLED, "no step lowers f; check that grad() is its gradient")

    def _unless_runaway(self, point: Point, base: Point) -> Point:
        if not math.isfinite(point.value) or point.value > max(self._runaway, base.value) > 0:
            raise Breakdown(
                Status.DIVERGED,
                f"the fixed step {self.step:.3g} is too long; shorten it or use backtracking",
            )
        return point
