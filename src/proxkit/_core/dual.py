"""What a duality gap needs: a dual point of f, and the domain of g's conjugate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, inner
from proxkit._core.term import Term, optional


class DualPoint(NamedTuple):
    """A dual point u of f(x) = ℓ(Ax), reduced to what a duality gap needs."""

    grad: Array
    """Aᴴu."""

    conjugate: Callable[[float], float]
    """s ↦ an upper bound on ℓ*(s·u), for 0 ≤ s ≤ 1."""

    def vanishing(self, free: Array, x: Array) -> DualPoint:
        """Drop the rounding that is left in `grad` on the mask `free`, and its share of ℓ* at x."""
        leak = inner(self.grad[free], x[free])
        return DualPoint(np.where(free, 0, self.grad), lambda s: self.conjugate(s) - s * leak)


class DualDomain(Term):
    """The capability of saying where g* is finite. By default it follows the public methods."""

    @optional
    def conjugate(self, u: ArrayLike) -> float:
        """Return g*(u) = sup_x ⟨u, x⟩ − g(x)."""
        self._lacks("conjugate")

    @optional
    def dual_norm(self, u: ArrayLike) -> float:
        """Return sup {⟨u, x⟩ : g(x) ≤ 1}, for a norm g."""
        self._lacks("dual_norm")

    def _free(self, x: Array) -> Array | None:
        return None

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        if self._offers("dual_norm"):
            # Scaling to zero would give a bound that never improves.
            size = self.dual_norm(u)
            return [(1 / max(1.0, size), 0.0)] if size < math.inf else []
        return _nearest_finite(self.conjugate, u) if self._offers("conjugate") else []

    def _zero_level(self, u: Array) -> float | None:
        return self.dual_norm(u) if self._offers("dual_norm") else None


def free_entries(g: DualDomain, x: Array) -> Array | None:
    """Mark the entries near x along which g is flat without end, so a dual point must vanish.

    These are unpenalised entries, and those strictly inside a bound that is open on one side.
    """
    return g._free(x)


def feasible_scalings(g: DualDomain, u: Array) -> list[tuple[float, float]]:
    """Return pairs (s, g*(s·u)) with 0 ≤ s ≤ 1 that are worth trying in a duality gap."""
    return g._feasible_scalings(u)


def critical_lambda(g: DualDomain, u: Array) -> float | None:
    """Return the least λ at which u is a subgradient of λ·g at zero, or None if it is unknown.

    u is zero on the free entries.
    """
    return g._zero_level(u)


def _nearest_finite(conjugate: Callable[[Array], float], u: Array) -> list[tuple[float, float]]:
    """Find a scale 1 − 2⁻ᵏ at which the conjugate is finite, within twice the least shrinkage."""
    if (value := conjugate(u)) < math.inf:
        return [(1.0, value)]
    if not (value := conjugate(0.5 * u)) < math.inf:
        return []
    inside, outside = 1, 53
    while outside - inside > 1:
        middle = (inside + outside) // 2
        if (trial := conjugate((1 - 0.5**middle) * u)) < math.inf:
            inside, value = middle, trial
        else:
            outside = middle
    return [(1 - 0.5**inside, value)]
