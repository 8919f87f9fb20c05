"""The step rules that proximal gradient methods share."""

import math
from typing import Any

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.checks import check_choice, check_number
from proxkit._core.loss import Point, is_quadratic, lipschitz_of
from proxkit._core.result import Status
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward, natural_step
from proxkit.solvers._base import Breakdown

# A step that has room grows by a share of itself. After a rejection, which wastes a product, that
# share starts again from the least, and each growth raises it.
_LEAST_GROWTH, _MOST_GROWTH = 0.001, 0.1
MAX_SHRINKS = 200
# A fixed step is too long once this many steps in a row have overshot to no avail.
_MAX_OVERSHOOTS = 50


def check_step(step: Any, *rules: str) -> float | str:
    """Return a positive number, or one of the named `rules`."""
    if not isinstance(step, str):
        return check_number(step, "step", above=0)
    return str(check_choice(step, "step", *rules, besides="a number"))


def step_refusal(step: float | str, problem: Problem) -> str | None:
    if step == "lipschitz" and lipschitz_of(problem.f) is None:
        return f"step='lipschitz' needs a Lipschitz constant, and {problem.f!r} has none"
    return None


def nesterov_momentum(age: int) -> float:
    """Return k/(k + 3) for the k-th step since a restart."""
    return age / (age + 3)


def rises(new: float, old: float) -> bool:
    """Say whether the objective went up by more than its rounding, or became NaN."""
    return not new <= old + 8 * EPS * abs(old)


def require_gradient(point: Point) -> None:
    if not math.isfinite(norm(point.grad)):
        raise Breakdown(Status.DIVERGED, "the gradient of f is not finite")


def no_descent() -> Breakdown:
    return Breakdown(Status.STALLED, "no step lowers f; check that grad() is its gradient")


def shrinkage(allowed: float, excess: float) -> float:
    """Return the factor for a step at which f bent by `excess`, where only so much is `allowed`."""
    return max(0.1, min(0.7, allowed / excess)) if math.isfinite(excess) else 0.1


class Stepper:
    """Takes steps T(y) = prox(y − t∇f(y), t), with t fixed or backtracked."""

    def __init__(self, problem: Problem, choice: float | str, start: Point, regrow: bool) -> None:
        self._problem, self._regrow = problem, regrow
        self._fixed = choice != "backtracking"
        # Descent with a nonconvex g needs a step strictly below 1/L.
        self._margin = 1.0 if problem.g.convex else 0.99
        if not isinstance(choice, str):
            self.step = choice
        elif choice == "lipschitz" and (constant := lipschitz_of(problem.f)):
            self.step = self._margin / constant
        else:
            self.step = natural_step(start)
        self._next, self._growth, self._checks_gradient = self.step, _MOST_GROWTH, True
        self._ceiling = 1e12 * self.step
        self._runaway = 1e12 * (abs(start.value) + self.step * inner(start.grad, start.grad))
        # A user's step may be far from 1/L, where a residual would prove nothing.
        self._natural = None if isinstance(choice, str) else natural_step(start)
        self._overshoots, self._lowest, self._shortest = 0, math.inf, math.inf

    @property
    def certifying_step(self) -> float:
        """A step near 1/L for the certificate."""
        if self._natural is None or not self._problem.g.convex:
            return self.step  # The fixed points of a nonconvex prox depend on the step.
        return self._natural

    def advance(self, base: Point, then: tuple[Point, float] | None = None) -> tuple[Point, Array]:
        """Return T(base), and the move to it. `then` is what its `toward` is likely to be given."""
        g = self._problem.g
        if self._checks_gradient:
            require_gradient(base)
            # A quadratic's later gradients can only overflow, and then the step is rejected.
            self._checks_gradient = self._fixed or not is_quadratic(self._problem.f)
        for _ in range(MAX_SHRINKS):
            self.step = self._next
            point = base.at(forward_backward(base, g, self.step))
            if then is not None:
                point.prefetch(*then)
            move = point.x - base.x
            if self._fixed:
                self._require_stable(point, base, move)
                return point, move
            allowed = self._margin * inner(move, move) / (2 * self.step)
            excess = point.excess(base, move, allowed)
            # Where the curvature is the same in all directions, the two differ by rounding only.
            if excess <= allowed * (1 + 1e-9):
                has_room = allowed > 0 and (1 + self._growth) * excess <= allowed
                if has_room and self._regrow and self.step < self._ceiling:
                    self._next = (1 + self._growth) * self.step
                    self._growth += _LEAST_GROWTH if self._growth < _MOST_GROWTH else 0.0
                return point, move
            if not math.isfinite(excess):
                require_gradient(base)
            self._next, self._growth = self.step * shrinkage(allowed, excess), _LEAST_GROWTH
            del point, move
        raise no_descent()

    def _require_stable(self, point: Point, base: Point, move: Array) -> None:
        runs_away = (
            not math.isfinite(point.value) or point.value > max(self._runaway, base.value) > 0
        )
        if runs_away or self._oscillates(point, base, move):
            raise Breakdown(
                Status.DIVERGED,
                f"the fixed step {self.step:.3g} is too long; shorten it or use backtracking",
            )

    def _oscillates(self, point: Point, base: Point, move: Array) -> bool:
        """Say whether steps keep overshooting while neither F nor their length falls.

        That is how divergence looks where a bounded set, or a bounded gradient, holds x back.
        """
        squared = inner(move, move)
        overshoots = self.step * point.excess(base, move) > squared / 2
        if not overshoots or squared <= EPS * inner(point.x, point.x):
            return False
        fun = self._problem.objective(point)
        is_progress = fun < self._lowest or squared < self._shortest
        self._lowest, self._shortest = min(fun, self._lowest), min(squared, self._shortest)
        self._overshoots = 0 if is_progress else self._overshoots + 1
        return self._overshoots >= _MAX_OVERSHOOTS
