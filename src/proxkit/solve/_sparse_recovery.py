"""Basis pursuit by products alone, where a sparse x fits the data exactly.

Rough lasso solutions show the support, a refit on it gives x, and a dual certificate proves it: a
y with Aᴴy = w·sign(x) on the support and |Aᴴy| ≤ w elsewhere. No lasso is solved accurately.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import islice

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit._core.conjugate_gradients import solve_positive
from proxkit._core.loss import Point
from proxkit._core.separable import SeparableForm
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step, residual
from proxkit.solve._loop import Controls
from proxkit.solvers._base import Method, PointIterate

# λ falls by this factor in each stage, which ends once each nonzero is this near to optimal.
_SHRINK, _ROUGH_TOL = 0.4, 0.04
# The stages after which the support is worth a refit, and the most steps in one.
_REFIT_STAGES, _MAX_STEPS = (10, 13, 16), 200
# The refit aims at this share of the allowed residual, which leaves room to drop tiny entries.
_FIT_MARGIN = 0.05
# Entries off the support are aimed this far inside their bounds, so that later steps leave them in.
_MARGIN = 0.05
_MAX_ROUNDS, _ROUGH_RTOL, _MAX_PRODUCTS = 5, 0.05, 200


def rough_path(
    problem: Problem, solver: Method, form: SeparableForm, controls: Controls
) -> Iterator[tuple[float, Point]]:
    """Follow the lasso's path roughly, and yield a few small λ with their points.

    The path is linear while the support holds, so each stage starts on the line through the last
    two. A stage that does not settle ends it, since then no sparse fit is in reach.
    """
    zero = problem.at_zero()
    lam, step = float(np.max(np.abs(zero.grad) / form.l1)), natural_step(zero)
    x = before = zero.x
    steps = _MAX_STEPS if controls.max_iter is None else min(controls.max_iter, _MAX_STEPS)
    for stage in range(1, _REFIT_STAGES[-1] + 1):
        lam *= _SHRINK
        lasso, start = problem.with_penalty(lam * problem.g), x + _SHRINK * (x - before)
        start[(start * x.conj()).real <= 0] = 0
        with closing(solver.iterates(lasso, start)) as iterates:
            for iterate in islice(iterates, 1, steps + 1):
                assert isinstance(iterate, PointIterate)
                weights = np.broadcast_to(form.l1, x.shape)[iterate.x != 0]
                if controls.out_of_time():
                    return
                if residual(iterate.point, lasso.g, step) <= _ROUGH_TOL * lam * norm(weights):
                    break
            else:
                return
        before, x = x, iterate.x
        if stage in _REFIT_STAGES:
            yield lam, iterate.point


def refitted(point: Point, limit: float) -> Point:
    """Minimise least squares on the point's support, closely enough to be well below `limit`."""
    support, rtol = point.x != 0, _FIT_MARGIN * math.sqrt(limit / max(point.value, limit))
    return _moved(point, support, -point.grad * support, rtol)


def certifying_point(point: Point, lam: float, form: SeparableForm, x: Array, tol: float) -> Point:
    """Move a point near min f + λ·g until −∇f/λ is a subgradient of g at x, to within `tol`.

    That may fail, as it must if x is not optimal. The bound from the point is valid either way.
    """
    support, bounds = x != 0, lam * np.broadcast_to(form.l1, x.shape)
    wanted = np.sign(x[support]) * bounds[support]
    for _ in range(_MAX_ROUNDS):
        correlation = -point.grad
        sizes = correlation if form.positive else np.abs(correlation)
        error = np.zeros_like(correlation)
        error[support] = correlation[support] - wanted
        allowed = tol * norm(wanted) / math.sqrt(len(wanted))
        moving, rtol = support, allowed / (norm(error) or math.inf)
        if ((sizes > bounds) & ~support).any():
            crowding = (sizes > (1 - _MARGIN) * bounds) & ~support
            excess = sizes[crowding] - (1 - _MARGIN) * bounds[crowding]
            error[crowding] = np.sign(correlation[crowding]) * excess
            moving, rtol = support | crowding, _ROUGH_RTOL
        elif not 0 < rtol < 1:
            break
        point = _moved(point, moving, error, rtol)
    return point


def _moved(point: Point, moving: Array, error: Array, rtol: float) -> Point:
    """Change the entries `moving` so that −∇f falls by `error` there."""
    move, _ = solve_positive(
        lambda v: point.hessian_product(v) * moving, error, rtol, _MAX_PRODUCTS
    )
    return point.at(point.x + move)
