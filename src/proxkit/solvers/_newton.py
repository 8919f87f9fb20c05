"""Newton's method, with conjugate gradients on Hessian products."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, Map, inner, norm
from proxkit._core.conjugate_gradients import ConjugateGradients
from proxkit._core.loss import Point, is_quadratic
from proxkit._core.separable import ridge_weight
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient

_MAX_PRODUCTS = 1000


class Newton(Solver):
    """Damped Newton: x ← x − t·∇²F(x)⁻¹∇F(x), for a smooth F.

    Conjugate gradients find the direction from `hessian_product` alone, more exactly as the
    gradient falls, and stop at negative curvature. t is halved from one until F falls enough.
    g must be absent or `SquaredL2`.
    """

    name = "newton"
    _max_iter = 1000
    _patience = 10

    def _refusal(self, problem: Problem) -> str | None:
        if ridge_weight(problem.g, problem.shape) is None:
            return f"it needs a smooth objective, and {problem.g!r} is neither Zero nor SquaredL2"
        if not offers(problem.f, "hessian_product"):
            return f"{problem.f!r} has no hessian_product()"
        return None

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        ridge = ridge_weight(problem.g, problem.shape)
        assert ridge is not None
        for point in newton_points(problem.at(x0), ridge):
            yield PointIterate(problem, point, natural_step(point), worth_checking=True)


def newton_points(
    point: Point, ridge: float | Array = 0.0, precondition: Map = lambda v: v
) -> Iterator[Point]:
    """Yield the start and then Newton's iterates for f + Σ ridgeᵢ|xᵢ|²/2.

    `precondition` is positive semidefinite, and x moves only within its range.
    """
    radius, first = math.inf, 0.0
    while True:
        yield point
        require_gradient(point)
        gradient = point.grad + ridge * point.x
        size = math.sqrt(max(inner(gradient, precondition(gradient)), 0.0))
        if not size:
            continue
        first = max(first, size)
        # Accuracy in step with the gradient keeps the convergence quadratic.
        accuracy = max(min(1e-3 if is_quadratic(point.loss) else 0.01, size / first), 1e-8)
        move = _direction(point, ridge, gradient, precondition, accuracy, radius)
        point, damping = _damped(point, ridge, move, inner(gradient, move))
        length = damping * norm(move)
        if math.isinf(radius) and not point.loss.convex:
            radius = length  # Negative curvature needs a length to be followed for.
        radius = max(radius, 4 * length) if damping == 1 else 2 * length


def _direction(
    point: Point,
    ridge: float | Array,
    gradient: Array,
    precondition: Map,
    accuracy: float,
    radius: float,
) -> Array:
    """Solve ∇²F·d = −∇F by Steihaug's conjugate gradients, which stop at the length `radius`."""
    cg = ConjugateGradients(lambda v: point.hessian_product(v) + ridge * v, -gradient, precondition)
    enough, steepest = accuracy**2 * cg.energy, 0.0
    for _ in range(min(5 * gradient.size + 10, _MAX_PRODUCTS)):
        curvature = cg.curvature()
        steepest = max(steepest, curvature / cg.energy)
        is_flat = not curvature / cg.energy > 1e-16 * steepest
        if is_flat and (math.isinf(radius) or is_quadratic(point.loss)) and cg.x.any():
            return cg.x
        if is_flat or norm(cg.x + (cg.energy / curvature) * cg.direction) > radius:
            limit = radius if math.isfinite(radius) else natural_step(point) * norm(gradient)
            length = max(limit - norm(cg.x), 0.0) / norm(cg.direction)
            return np.asarray(cg.x + length * cg.direction)
        cg.advance(curvature)
        if cg.energy <= enough:
            break
    return cg.x


def _damped(point: Point, ridge: float | Array, move: Array, slope: float) -> tuple[Point, float]:
    """Halve the move until F falls by a tenth of what its slope promises."""
    trial = full = point.at(point.x + move)
    damping, bend = 1.0, inner(move, ridge * move) / 2
    for _ in range(MAX_SHRINKS):
        excess = trial.excess(point, damping * move) + damping**2 * bend
        if math.isfinite(trial.value) and excess <= -0.9 * damping * slope:
            return trial, damping
        damping /= 2
        trial = point.toward(full, damping)
    raise no_descent()
