"""The bases of the library's penalties and norms."""

from __future__ import annotations

import math
from abc import abstractmethod

from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.penalty import Penalty, Set, membership_slack
from proxkit.penalties._ball import ProxBall
from proxkit.sets._base import CheckedTerm, in_double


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
        return ProxBall(self, radius, self._definite)


def dual_norm_from_prox(g: Norm, u: Array) -> float:
    """Return the least step at which g's prox sends u to zero, rounded up.

    With p = prox(u, t), the ratio ⟨u, p⟩/g(p) is a Newton step from t that never overshoots.
    """
    unit = norm(u)
    if not 0 < unit < math.inf:
        return unit
    u, lam, nudge = u / unit, 0.0, 2 * EPS
    for _ in range(200):
        p = g._prox(u, lam)
        if not p.any():
            return unit * lam
        if not (value := g._value(p)):
            break
        rise = inner(p, p) / value
        if rise < nudge * lam:  # Rounding has left a trace in p.
            rise, nudge = nudge * lam, 2 * nudge
        lam += rise
    return math.inf
