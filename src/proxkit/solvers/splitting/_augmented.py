"""The test by descent for a penalty that has no prox of its own.

For any multipliers y, the augmented Lagrangian
Φ(x) = f(x) + Σ min_z hᵢ(z) + ⟨yᵢ, Kᵢx − z⟩ + (ρᵢ/2)‖Kᵢx − z‖²
is smooth and never above F, and its minimum reaches min F as y converges.
"""

import math

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point
from proxkit._core.penalty import is_indicator
from proxkit.certificates._problem import Problem
from proxkit.penalties import Zero
from proxkit.solvers.splitting._terms import Multipliers


class _AugmentedPoint(Point):
    """Φ at the x of `point`, which holds f there. Each ρᵢ is `curvature`/‖Kᵢ‖²."""

    def __init__(self, point: Point, multipliers: Multipliers, curvature: float) -> None:
        super().__init__(point.loss, point.x)
        self.point, self._multipliers, self._curvature = point, multipliers, curvature

    @lazy
    def _both(self) -> tuple[float, Array]:
        value, grad = self.point.value, self.point.grad
        for term, (y, _, _) in self._multipliers.items():
            rho, image = self._curvature / term.operator_norm**2, term.forward(self.x)
            z = term.prox(image + y / rho, 1 / rho)
            apart = image - z
            value += 0.0 if is_indicator(term.h) else float(term.h(z))
            value += inner(y, apart) + rho / 2 * inner(apart, apart)
            grad = grad + term.backward(y + rho * apart)
        return value, np.asarray(grad)

    @lazy
    def value(self) -> float:
        return self._both[0] if math.isfinite(self.point.value) else math.inf

    @lazy
    def grad(self) -> Array:
        return self._both[1]

    def at(self, x: Array) -> Point:
        return _AugmentedPoint(self.point.at(x), self._multipliers, self._curvature)


def error_by_descent(
    problem: Problem, point: Point, multipliers: Multipliers, curvature: float, enough: float
) -> float:
    """Return F(x) less the least Φ that a search finds, stopping once that exceeds `enough`."""
    fun, step = problem.objective(point), 1 / (curvature * (1 + len(multipliers)))
    start = _AugmentedPoint(point, multipliers, curvature)
    target = fun - enough if problem.convex else -math.inf
    lowest = problem.search(start, Zero(), step, enough).lowest_point(target)
    if lowest is None:
        return math.inf
    # Without convexity Φ may fall where F cannot, so only F's own gain counts.
    return fun - (lowest.value if problem.convex else problem.objective(problem.at(lowest.x)))
