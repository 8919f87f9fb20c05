"""Linear systems known through products alone."""

import numpy as np

from proxkit._core.arrays import Array, Map, inner, norm
from proxkit._core.loss import Point
from proxkit._core.result import warn


class ConjugateGradients:
    """The preconditioned method of Hestenes and Stiefel for apply(x) = right, from x = 0.

    Callers differ in when they stop, so they drive it: `curvature`, then `advance`. The inner
    product is the real one, which also suits maps that are linear only over the reals.
    """

    def __init__(self, apply: Map, right: Array, precondition: Map | None = None) -> None:
        self._apply, self._precondition = apply, precondition or (lambda v: v)
        self.x, self.residual = np.zeros_like(right), right
        self.direction = self._precondition(right)
        self.energy = inner(right, self.direction)
        """⟨r, Mr⟩, for the residual r and the preconditioner M."""

    def curvature(self) -> float:
        """Return ⟨d, apply(d)⟩ along the direction d, at the cost of the step's one product."""
        self._image = self._apply(self.direction)
        return inner(self.direction, self._image)

    def advance(self, curvature: float) -> None:
        """Minimise along the direction, and make the next one conjugate to it."""
        length = self.energy / curvature
        self.x = self.x + length * self.direction
        self.residual = self.residual - length * self._image
        del self._image  # It is as large as x.
        scaled, before = self._precondition(self.residual), self.energy
        self.energy = inner(self.residual, scaled)
        self.direction = scaled + (self.energy / before) * self.direction


def solve_positive(
    apply: Map, right: Array, rtol: float, max_iter: int, precondition: Map | None = None
) -> tuple[Array, bool]:
    """Solve apply(x) = right for a positive definite map; also say whether `rtol` was reached."""
    size = norm(right)
    if not size:
        return np.zeros_like(right), True
    method = ConjugateGradients(apply, right / size, precondition)
    for _ in range(max_iter):
        if norm(method.residual) < rtol or not method.energy:
            break
        if not (curvature := method.curvature()) > 0:
            break
        method.advance(curvature)
    return size * method.x, norm(method.residual) < rtol


def quadratic_prox(point: Point, step: float) -> Array:
    """Return the prox of a convex quadratic loss at `point`, by conjugate gradients."""
    limit = 10 * point.x.size + 100
    move, is_exact = solve_positive(
        lambda v: v + step * point.hessian_product(v), step * point.grad, 1e-13, limit
    )
    if not is_exact:
        warn(f"the prox of {point.loss!r} is inexact after {limit} products; shorten the step")
    return np.asarray(point.x - move)
