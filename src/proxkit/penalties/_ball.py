"""The ball that follows from a penalty's prox."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, epsilon, norm
from proxkit._core.dual import free_entries
from proxkit._core.penalty import Penalty, has_iterative_prox, is_sign_invariant
from proxkit._core.term import offers, shape_of
from proxkit.sets._base import NormBall


class ProxBall(NormBall):
    """{x : g(x) ≤ radius}, for a convex g whose least value is g(0) = 0.

    The projection is g's prox at the step that reaches the boundary.
    """

    def __init__(self, g: Penalty, radius: float, bounded: bool) -> None:
        super().__init__(radius)
        self.g = g
        self._bounded = bounded and offers(g, "dual_norm")
        self._shape, self._iterative = shape_of(g), has_iterative_prox(g)
        self._sign_invariant = is_sign_invariant(g)

    def __repr__(self) -> str:
        return f"{self.g!r}.ball({self.radius:g})"

    def _gauge(self, x: Array) -> float:
        return self.g(x)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the ball, to within the rounding of its dtype."""
        if super().contains(x):
            return True
        # The value of a seminorm can be far smaller than the entries whose rounding it feels.
        x = self._checked(x, "x")
        wide = as_double(x)
        signs = np.random.default_rng(0).choice([0.0, 2.0], x.shape)
        noise = 2 * epsilon(x.dtype) * self._gauge(np.abs(wide) * signs)
        return self._gauge(wide) <= self.radius + noise < math.inf

    def _project(self, v: Array) -> Array:
        inside = self.g.prox(v, 0.0)
        value = self._gauge(inside)
        if value <= self.radius:
            return inside
        low, high = 0.0, norm(inside) * (norm(inside) / value)
        for _ in range(64):
            floor = self.g.prox(v, high)
            if self._gauge(floor) <= self.radius:
                break
            low, high = high, 4 * high
        else:
            return np.zeros_like(v)  # A smooth g reaches zero only in the limit.
        if not self.radius:
            return floor
        step = scipy.optimize.brentq(
            lambda t: self._gauge(self.g.prox(v, t)) - self.radius,
            low,
            high,
            xtol=(1e-8 if self._iterative else EPS) * high,
            disp=False,
        )
        x = self.g.prox(v, step)
        # The step is known only to rounding; convexity says how far to move to be inside.
        above, below = self._gauge(x) - self.radius, self.radius - self._gauge(floor)
        return x if above <= 0 else floor + (x - floor) * (below / (above + below))

    def _atom(self, u: Array) -> Array:
        # At a step t below the dual norm, p = prox(u, t) is not zero and ⟨u, p⟩ ≥ t·g(p).
        dual = self.g.dual_norm(u)
        if math.isinf(dual):
            raise ValueError(f"{self!r} is unbounded along this direction")
        atom = self.g.prox(u, dual * (1 - 1e-11))
        return atom / (self._gauge(atom) or math.inf)

    def _support(self, u: Array) -> float:
        if not self._offers("conjugate"):
            self._lacks("conjugate")
        dual = self.g.dual_norm(u)
        return dual if math.isinf(dual) else self.radius * dual

    def _offers(self, method: str) -> bool:
        return offers(self.g, "dual_norm") if method == "conjugate" else super()._offers(method)

    def _free(self, x: Array) -> Array | None:
        return free_entries(self.g, x)
