"""Linear systems known through products alone."""

import numpy as np
import scipy

from proxkit._core.arrays import Array, Map, norm
from proxkit._core.point import Point
from proxkit._core.result import warn


def solve_positive(
    apply: Map, right: Array, rtol: float, max_iter: int, precondition: Map | None = None
) -> tuple[Array, bool]:
    """Solve apply(x) = right for a positive definite map; also say whether `rtol` was reached."""
    size = norm(right)
    if not size:
        return np.zeros_like(right), True

    def flat(function: Map) -> object:
        return scipy.sparse.linalg.LinearOperator(
            (right.size, right.size),
            lambda v: function(v.reshape(right.shape)).ravel(),
            dtype=right.dtype,
        )

    x, failure = scipy.sparse.linalg.cg(
        flat(apply),
        right.ravel() / size,
        rtol=rtol,
        maxiter=max_iter,
        M=None if precondition is None else flat(precondition),
    )
    return size * x.reshape(right.shape), not failure


def quadratic_prox(point: Point, hessian: Map, step: float) -> Array:
    """Return the prox of a convex quadratic loss at `point`, by conjugate gradients."""
    limit = 10 * point.x.size + 100
    move, is_exact = solve_positive(
        lambda v: v + step * hessian(v), step * point.grad, 1e-13, limit
    )
    if not is_exact:
        warn(f"the prox of {point.loss!r} is inexact after {limit} products; shorten the step")
    return np.asarray(point.x - move)
