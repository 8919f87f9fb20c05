"""What solvers can learn about curvature: Hessian products and ridge weights."""

import numpy as np

from proxkit._core.arrays import Array, Map, as_double
from proxkit._core.point import Point
from proxkit.certificates.problem import Problem
from proxkit.losses._linear import LinearPoint


def ridge_weight(problem: Problem) -> float | Array | None:
    """Return w if g(x) = Σ wᵢ|xᵢ|²/2, so that F is smooth, and otherwise None."""
    form = problem.g._sparsity(problem.shape)
    if form is None or form.positive or np.any(form.l1) or np.any(form.group_weight):
        return None
    return form.l2 if isinstance(form.l2, np.ndarray) else float(form.l2)


def hessian_at(point: Point) -> Map:
    """Return v ↦ ∇²f(x)·v, which does not evaluate f again if f is ℓ(Ax)."""
    if isinstance(point, LinearPoint):
        return lambda v: as_double(point.hessian_product(v))
    return lambda v: np.array(point.loss.hessian_product(point.x, v), v.dtype)
