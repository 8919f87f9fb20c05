"""FISTA's default steps on a small least-squares problem, where each NumPy call is what costs.

The gradient is affine in x, so the two are kept as the rows of one array and combined together.
"""

import math
from collections.abc import Callable

import numpy as np

from proxkit._core.arrays import Array, Map
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward, natural_step
from proxkit.losses._linear import in_memory_form
from proxkit.operators._blocks import SMALL
from proxkit.operators._matrix import DenseMatrix
from proxkit.solvers._base import Iterates, PointIterate
from proxkit.solvers._steps import GROWTH, MAX_SHRINKS, no_descent, require_gradient, shrinkage

# A move below this share of x says nothing about curvature.
_NOISE = 1e-13


def small_gradient(problem: Problem) -> Map | None:
    """Return x ↦ ∇f(x) in three calls, if f is least squares on a small, real, dense matrix."""
    form = in_memory_form(problem.f)
    if form is None or not form.row_loss.quadratic or not isinstance(form.A, DenseMatrix):
        return None
    if form.A.array.size > SMALL or len(problem.shape) > 1 or problem.dtype.kind == "c":
        return None
    rows = form.row_loss
    A, b = form.A.array.astype(float, copy=False), rows.targets
    if form.has_intercept:
        A, b = A - np.average(A, axis=0, weights=rows.weights), b - rows.mean(b)
    adjoint = A.T if rows.weights is None else A.T * rows.weights
    return lambda x: adjoint.dot(A.dot(x) - b)


class _Step(PointIterate):
    """An iterate that evaluates f only if somebody asks for its point."""

    def __init__(self, problem: Problem, x: Array, step: float) -> None:
        self.problem, self.x, self.step = problem, x, step

    @lazy
    def point(self) -> Point:
        return self.problem.at(self.x)


def small_iterates(
    problem: Problem, x: Array, gradient: Map, following: Callable[[float], float]
) -> Iterates:
    """Yield FISTA's iterates with backtracking and restarts; `following` gives t_{k+1}."""
    start = problem.at(x)
    step = trial_step = natural_step(start)
    yield _Step(problem, x, step)
    require_gradient(start)
    forward_backward(start, problem.g, step)  # It checks the shape of the prox, once.
    prox, ceiling, t = problem.g.prox, 1e12 * step, 1.0
    mix = np.ones(2)  # Its product with x and the gradient is the forward step.
    here = ahead = np.array([x, gradient(x)])
    while True:
        for _ in range(MAX_SHRINKS):
            step = trial_step
            mix[1] = -step
            new = np.empty(here.shape)
            x = new[0] = np.asarray(prox(mix.dot(ahead), step))
            new[1] = gradient(x)
            change = new - ahead
            move = change[0]
            squared, curvature = change.dot(move).tolist()
            if (
                step * curvature <= squared * (1 + 1e-9)
                or squared <= _NOISE**2 * x.dot(x) < math.inf
            ):
                break
            trial_step *= shrinkage(squared / step, curvature)
        else:
            raise no_descent()
        if squared > 0 and GROWTH * step * curvature <= squared:
            trial_step = min(GROWTH * step, ceiling)
        ahead = new - here
        if move.dot(ahead[0]) < 0:
            t = 1.0
        t, t_old = following(t), t
        ahead *= (t_old - 1) / t
        ahead += new
        here = new
        yield _Step(problem, x, step)
