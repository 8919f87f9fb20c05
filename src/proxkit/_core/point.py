"""A loss evaluated at one point, so that nothing is computed twice."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.lazy import lazy

if TYPE_CHECKING:
    from proxkit._core.loss import Loss


class Dual(NamedTuple):
    """A dual point u of f(x) = ℓ(Ax), reduced to what a duality gap needs."""

    grad: Array
    """Aᴴu."""

    conjugate: Callable[[float], float]
    """s ↦ an upper bound on ℓ*(s·u), for 0 ≤ s ≤ 1."""

    def vanishing(self, free: Array, x: Array) -> "Dual":
        """Drop the rounding that is left in `grad` on the mask `free`, and its share of ℓ* at x."""
        leak = inner(self.grad[free], x[free])
        return Dual(np.where(free, 0, self.grad), lambda s: self.conjugate(s) - s * leak)


class Point:
    """The value and gradient of a loss at `x`, each computed on first use."""

    def __init__(self, loss: "Loss", x: Array) -> None:
        self.loss = loss
        self.x = x

    @lazy
    def _joint(self) -> tuple[float, Array] | None:
        return self.loss.value_and_grad(self.x) if self.loss._is_joint() else None

    @lazy
    def value(self) -> float:
        return float(self._joint[0] if self._joint else self.loss(self.x))

    @lazy
    def grad(self) -> Array:
        # A copy, since a user's function may reuse its buffer.
        grad = np.array(self._joint[1] if self._joint else self.loss.grad(self.x))
        if grad.shape != self.x.shape:
            raise ValueError(f"the gradient has shape {grad.shape}, but x has {self.x.shape}")
        return grad

    def toward(self, other: "Point", weight: float) -> "Point":
        """Return the point x + weight·(other.x − x), reusing products where the loss can."""
        return self.loss._at(blend(self.x, other.x, weight))

    def foresee(self, other: "Point", weight: float) -> None:
        """Hint, before any use, that `toward(other, weight)` will be asked for too."""

    def excess(self, base: "Point", move: Array) -> float:
        """Return f(x) − f(base) − ⟨∇f(base), move⟩, where move = x − base.x."""
        excess = self.value - base.value - inner(base.grad, move)
        if not abs(excess) <= 1e-10 * abs(base.value):
            return excess
        # The values have cancelled; the gradients still carry the curvature.
        return 0.5 * inner(self.grad - base.grad, move)

    def dual(self, free: Array | None) -> Dual | None:
        """Return a dual point whose `grad` vanishes on the mask `free`, if one is known."""
        if free is not None and self.grad[free].any():
            return None
        at_gradient = inner(self.grad, self.x) - self.value
        at_zero = -self.loss._lower_bound

        def conjugate(scale: float) -> float:
            if scale == 1:
                return at_gradient
            # f* is convex, and f*(0) = −inf f.
            return scale * at_gradient + (1 - scale) * at_zero if at_zero < math.inf else math.inf

        return Dual(self.grad, conjugate)


def blend(start: Array, end: Array, weight: float) -> Array:
    """Return start + weight·(end − start) with one temporary."""
    mixed: Array = end - start
    mixed *= weight
    mixed += start
    return mixed
