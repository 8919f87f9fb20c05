"""Any penalty plus a squared norm, whose prox is the penalty's own at a scaled point."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, inner
from proxkit._core.checks import as_floating, check_number
from proxkit._core.penalty import Penalty, Pieces, merged_pair
from proxkit._core.sparsity import Sparsity


class WithRidge(Penalty):
    """g(x) + (l2/2)·‖x‖² for a positive number l2, which makes the conjugate finite."""

    def __init__(self, g: Penalty, l2: Weight) -> None:
        self.g, self.l2 = g, l2
        self.convex, self._shape, self._iterative = g.convex, g._shape, g._iterative
        self._entrywise, self._sign_invariant = g._entrywise, g._sign_invariant
        self._strong_convexity = g._strong_convexity + float(np.min(l2)) if g.convex else 0.0

    def __repr__(self) -> str:
        weight = repr(self.l2) if isinstance(self.l2, float) else "..."
        return f"{self.g!r} + SquaredL2(weight={weight})"

    def __call__(self, x: ArrayLike) -> float:
        value, wide = self.g(x), as_double(as_floating(x, "x"))
        return value + 0.5 * inner(wide, self.l2 * wide)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        damping = 1 + check_number(step, "step", at_least=0) * float(self.l2)
        return self.g.prox(as_floating(v, "v") / damping, step / damping)

    def _maximiser(self, u: Array) -> Array:
        return self.g.prox(u / self.l2, 1 / float(self.l2))

    def _slope_range(self) -> tuple[Weight, Weight] | None:
        return (-math.inf, math.inf) if self._entrywise and self.convex else None

    def conjugate(self, u: ArrayLike) -> float:
        if not self._offers("conjugate"):
            self._lacks("conjugate")
        u = as_double(as_floating(u, "u"))
        x = self._maximiser(u)
        value = self(x)
        return inner(u, x) - value if value < math.inf else math.inf

    def _offers(self, method: str) -> bool:
        if method == "conjugate":
            return self.convex and not self._iterative
        return super()._offers(method)

    def _dual_candidates(self, u: Array) -> list[tuple[float, float]]:
        if not self._offers("conjugate"):
            return []
        # Adding to g lowers its conjugate, so g's own bounds hold; they are better for a tiny l2.
        return [(1.0, self.conjugate(u)), *(c for c in self.g._dual_candidates(u) if c[0] < 1)]

    def _pieces(self, shape: Shape) -> Pieces:
        if not self._iterative:
            return [(self, None)]
        from proxkit.penalties._elastic import SquaredL2  # It imports this module.

        return [(SquaredL2(self.l2), None), *self.g._pieces(shape)]

    def _zero_level(self, u: Array) -> float | None:
        return self.g._zero_level(u)

    def _scaled(self, factor: float) -> Penalty:
        return with_ridge(self.g._scaled(factor), factor * self.l2) or self

    def _at_level(self, level: float) -> Penalty:
        return with_ridge(self.g._at_level(level), level * self.l2) or self

    def _on_orthant(self) -> Penalty | None:
        positive = self.g._on_orthant()
        return None if positive is None else with_ridge(positive, self.l2)

    def _with_ridge(self, l2: Weight) -> Penalty | None:
        return with_ridge(self.g, self.l2 + l2)

    def _is_uniform(self) -> bool:
        return self.g._is_uniform()

    def _sparsity(self, shape: Shape) -> Sparsity | None:
        form = self.g._sparsity(shape)
        return None if form is None else replace(form, l2=form.l2 + self.l2)

    def _merged(self, other: Penalty) -> Penalty | None:
        inside = merged_pair(self.g, other)
        return None if inside is None else with_ridge(inside, self.l2)


def with_ridge(g: Penalty, l2: Weight) -> Penalty | None:
    """Return g + SquaredL2(l2) as one term, if it has an exact prox."""
    if not np.any(l2):
        return g
    if (own := g._with_ridge(l2)) is not None:
        return own
    return WithRidge(g, l2) if isinstance(l2, float) and g._offers("prox") else None
