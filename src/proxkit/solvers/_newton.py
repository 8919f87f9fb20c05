"""Newton's method, with conjugate gradients on Hessian products."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, Map, inner, norm
from proxkit._core.point import Point
from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver
from proxkit.solvers._smooth_part import hessian_at, ridge_weight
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
        if ridge_weight(problem) is None:
            return f"it needs a smooth objective, and {problem.g!r} is neither Zero nor SquaredL2"
        if not problem.f._offers("hessian_product"):
            return f"{problem.f!r} has no hessian_product()"
        return None

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        ridge = ridge_weight(problem)
        assert ridge is not None
        for point in newton_points(problem.f._at(x0), ridge):
            iterate = PointIterate(problem, point, natural_step(point))
            iterate.worth_checking = True
            yield iterate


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
        accuracy = max(min(1e-3 if point.loss._quadratic else 0.01, size / first), 1e-8)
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
    """Solve ∇²F·d = −∇F by conjugate gradients, stopping at the length `radius`."""
    hessian = hessian_at(point)
    move, residual = np.zeros_like(gradient), -gradient
    search = precondition(residual)
    energy = inner(residual, search)
    enough, steepest = accuracy**2 * energy, 0.0
    for _ in range(min(5 * gradient.size + 10, _MAX_PRODUCTS)):
        curved = hessian(search) + ridge * search
        curvature, length = inner(search, curved), norm(search)
        steepest = max(steepest, curvature / energy)
        is_flat = not curvature / energy > 1e-16 * steepest
        if is_flat and (math.isinf(radius) or point.loss._quadratic) and move.any():
            return move
        if is_flat or norm(move + (energy / curvature) * search) > radius:
            reach = radius if math.isfinite(radius) else natural_step(point) * norm(gradient)
            return np.asarray(move + search * (max(reach - norm(move), 0.0) / length))
        move += (energy / curvature) * search
        residual = residual - (energy / curvature) * curved
        scaled = precondition(residual)
        energy, old_energy = inner(residual, scaled), energy
        if energy <= enough:
            break
        search = scaled + (energy / old_energy) * search
    return move


def _damped(point: Point, ridge: float | Array, move: Array, slope: float) -> tuple[Point, float]:
    """Halve the move until F falls by a tenth of what its slope promises."""
    trial = full = point.loss._at(point.x + move)
    damping, bend = 1.0, inner(move, ridge * move) / 2
    for _ in range(MAX_SHRINKS):
        excess = trial.excess(point, damping * move) + damping**2 * bend
        if math.isfinite(trial.value) and excess <= -0.9 * damping * slope:
            return trial, damping
        damping /= 2
        trial = point.toward(full, damping)
    raise no_descent()
