"""The Moreau envelope, which smooths a penalty into a loss."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, inner
from proxkit._core.checks import check_number
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, PointLoss
from proxkit._core.penalty import Penalty, has_iterative_prox, is_indicator
from proxkit._core.term import offers, shape_of


class MoreauEnvelope(PointLoss):
    """The smoothed penalty f(x) = min_z g(z) + ‖z − x‖²/(2μ), with ∇f(x) = (x − prox_{μg}(x))/μ.

    For a set it is the squared distance over 2μ; for the ℓ1 norm, Huber's function.

    Parameters
    ----------
    g : Penalty
        A penalty or set with a prox. If it is nonconvex, f may have kinks and has no `lipschitz`.
    smoothing : float, default 1
        μ, which is positive. The gradient's Lipschitz constant is 1/μ.
    """

    def __init__(self, g: Penalty, smoothing: float = 1.0) -> None:
        if not isinstance(g, Penalty) or not offers(g, "prox"):
            raise ValueError(f"g must be a pk.Penalty or pk.Set with a prox, but is {g!r}")
        self.g = g
        self.smoothing = check_number(smoothing, "smoothing", above=0)
        self.convex, self._shape = g.convex, shape_of(g)
        self.lipschitz = 1 / self.smoothing if g.convex else None
        self._lower_bound = 0.0 if is_indicator(g) or offers(g, "dual_norm") else -math.inf

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return the point step/(step + μ) of the way from v to g.prox(v, step + μ)."""
        v, step = self._checked(v, "v"), check_number(step, "step", at_least=0)
        wide, total = as_double(v), step + self.smoothing
        return np.asarray(
            (self.smoothing * wide + step * self.g.prox(wide, total)) / total, v.dtype
        )

    def _at(self, x: Array) -> Point:
        return _EnvelopePoint(self, x)


class _EnvelopePoint(Point):
    loss: MoreauEnvelope

    @lazy
    def _nearest(self) -> Array:
        return self.loss.g.prox(self.x, self.loss.smoothing)

    @lazy
    def grad(self) -> Array:
        return np.asarray((self.x - self._nearest) / self.loss.smoothing)

    @lazy
    def value(self) -> float:
        g = self.loss.g
        distance = 0.5 * self.loss.smoothing * inner(self.grad, self.grad)
        return distance if is_indicator(g) else distance + float(g(self._nearest))

    def dual(self, free: Array | None) -> DualPoint | None:
        # An inexact prox gives an inexact gradient, from which no bound follows.
        return None if has_iterative_prox(self.loss.g) else super().dual(free)
