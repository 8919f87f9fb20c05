"""The bases of the library's penalties and norms, and the ball that follows from a norm's prox."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.penalty import Penalty, Set, membership_slack
from proxkit.sets._base import CheckedTerm, NormBall, in_double

if TYPE_CHECKING:
    from proxkit.penalties._tv import TV


class CheckedPenalty(CheckedTerm, Penalty):
    """A penalty that writes `_value` and `_prox` for double-precision arrays."""

    convex = True

    @abstractmethod
    def _value(self, x: Array) -> float:
        """Return g(x)."""

    @abstractmethod
    def _prox(self, v: Array, step: float) -> Array:
        """Return the prox of a finite v, which may be v itself, for a step of zero or more."""

    def __call__(self, x: ArrayLike) -> float:
        """Return g(x), which is infinite outside the domain."""
        return self._value(as_double(self._checked(x, "x")))

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·g(x)."""
        step = check_number(step, "step", at_least=0)
        return in_double(lambda wide: self._prox(wide, step), self._checked(v, "v"))


class Norm(CheckedPenalty):
    """A convex penalty with g(cx) = c·g(x) ≥ 0 for c ≥ 0, whose dual norm gives the rest."""

    _definite = True
    """Whether g is zero only at zero, so that its balls are bounded."""

    @abstractmethod
    def _dual_norm(self, u: Array) -> float:
        """Return the dual norm of a double-precision u."""

    def dual_norm(self, u: ArrayLike) -> float:
        """Return sup {⟨u, x⟩ : g(x) ≤ 1}."""
        return self._dual_norm(as_double(self._checked(u, "u")))

    def conjugate(self, u: ArrayLike) -> float:
        """Return 0 where the dual norm is at most one, and infinity elsewhere."""
        u = self._checked(u, "u")
        return 0.0 if self.dual_norm(u) <= 1 + membership_slack(u) else math.inf

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        return ProxBall(self, radius)


class ProxBall(NormBall):
    """{x : g(x) ≤ radius}. The projection is g's prox at the step that reaches the boundary."""

    def __init__(self, g: "Norm | TV", radius: float) -> None:
        super().__init__(radius)
        self.g = g
        self._bounded, self._iterative = g._definite, g._iterative
        self._sign_invariant = g._sign_invariant

    def __repr__(self) -> str:
        return f"{self.g!r}.ball({self.radius:g})"

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return self.g._checked(x, name)

    def _gauge(self, x: Array) -> float:
        return self.g._value(x)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the ball, to within the rounding of its dtype."""
        if super().contains(x):
            return True
        # The value of a seminorm can be far smaller than the entries whose rounding it feels.
        x = self._checked(x, "x")
        wide = as_double(x)
        signs = np.random.default_rng(0).choice([0.0, 2.0], x.shape)
        noise = 2 * np.finfo(x.dtype).eps * self._gauge(np.abs(wide) * signs)
        return self._gauge(wide) <= self.radius + noise < math.inf

    def _project(self, v: Array) -> Array:
        inside = self.g._prox(v, 0.0)
        value = self._gauge(inside)
        if value <= self.radius:
            return inside
        low, high = 0.0, norm(inside) * (norm(inside) / value)
        for _ in range(64):
            floor = self.g._prox(v, high)
            if self._gauge(floor) <= self.radius:
                break
            low, high = high, 4 * high
        if not self.radius:
            return floor
        step = scipy.optimize.brentq(
            lambda t: self._gauge(self.g._prox(v, t)) - self.radius,
            low,
            high,
            xtol=(1e-8 if self._iterative else EPS) * high,
            disp=False,
        )
        x = self.g._prox(v, step)
        # The step is known only to rounding; convexity says how far to move to be inside.
        above, below = self._gauge(x) - self.radius, self.radius - self._gauge(floor)
        return x if above <= 0 else floor + (x - floor) * (below / (above + below))

    def _atom(self, u: Array) -> Array:
        # At a step t below the dual norm, p = prox(u, t) is not zero and ⟨u, p⟩ ≥ t·g(p).
        dual = self.g.dual_norm(u)
        if math.isinf(dual):
            raise ValueError(f"{self!r} is unbounded along this direction")
        atom = self.g._prox(u, dual * (1 - 1e-11))
        return atom / (self._gauge(atom) or math.inf)

    def _support(self, u: Array) -> float:
        dual = self.g.dual_norm(u)
        return dual if math.isinf(dual) else self.radius * dual

    def _offers(self, method: str) -> bool:
        return self.g._offers("dual_norm") if method == "conjugate" else super()._offers(method)

    def _free(self, x: Array) -> Array | None:
        return self.g._free(x)


def dual_norm_from_prox(g: Norm, u: Array) -> float:
    """Return the least step at which g's prox sends u to zero, rounded up.

    With p = prox(u, t), the ratio ⟨u, p⟩/g(p) is a Newton step from t that never overshoots.
    """
    unit = norm(u)
    if not 0 < unit < math.inf:
        return unit
    u, level, nudge = u / unit, 0.0, 2 * EPS
    for _ in range(200):
        p = g._prox(u, level)
        if not p.any():
            return unit * level
        if not (value := g._value(p)):
            break
        rise = inner(p, p) / value
        if rise < nudge * level:  # Rounding has left a trace in p.
            rise, nudge = nudge * level, 2 * nudge
        level += rise
    return math.inf
