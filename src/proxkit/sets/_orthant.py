"""A term that ignores signs, restricted to x ≥ 0: its prox is its own, of the positive part."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import as_floating, check_real
from proxkit._core.penalty import Penalty, Set
from proxkit._core.sparsity import Sparsity


def _positive_part(x: ArrayLike, name: str) -> Array:
    x = as_floating(x, name)
    check_real(x, "NonNegative")
    return np.asarray(np.maximum(x, 0))


def on_orthant(g: Penalty) -> Penalty:
    """Return g + NonNegative() as one term, for a g that is invariant to signs."""
    return g._on_orthant() or (OrthantSet(g) if isinstance(g, Set) else OnOrthant(g))


class OnOrthant(Penalty):
    """g(x) on x ≥ 0."""

    def __init__(self, g: Penalty) -> None:
        self.g = g
        self.convex, self._shape, self._iterative = g.convex, g._shape, g._iterative
        self._entrywise, self._strong_convexity = g._entrywise, g._strong_convexity

    def __repr__(self) -> str:
        return f"{self.g!r} + NonNegative()"

    def __call__(self, x: ArrayLike) -> float:
        return self.g(x) if np.array_equal(_positive_part(x, "x"), x) else math.inf

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        return _positive_part(self.g.prox(_positive_part(v, "v"), step), "v")

    def conjugate(self, u: ArrayLike) -> float:
        return self.g.conjugate(_positive_part(u, "u"))

    def dual_norm(self, u: ArrayLike) -> float:
        return self.g.dual_norm(_positive_part(u, "u"))

    def ball(self, radius: float) -> Set:
        return OrthantSet(self.g.ball(radius))

    def _offers(self, method: str) -> bool:
        return super()._offers(method) and self.g._offers(method)

    def _scaled(self, factor: float) -> Penalty:
        return on_orthant(self.g._scaled(factor))

    def _at_level(self, level: float) -> Penalty:
        return on_orthant(self.g._at_level(level))

    def _zero_level(self, u: Array) -> float | None:
        return self.g._zero_level(_positive_part(u, "u"))

    def _free(self, x: Array) -> Array | None:
        free = self.g._free(x)
        return None if free is None else free & (x > 0)

    def _dual_candidates(self, u: Array) -> list[tuple[float, float]]:
        return self.g._dual_candidates(_positive_part(u, "u"))

    def _sparsity(self, shape: Shape) -> Sparsity | None:
        form = self.g._sparsity(shape)
        return None if form is None else replace(form, positive=True)


class OrthantSet(OnOrthant, Set):
    """The part of a set with x ≥ 0."""

    g: Set

    def project(self, v: ArrayLike) -> Array:
        return self.prox(v)

    def contains(self, x: ArrayLike) -> bool:
        return self(x) == 0

    def lmo(self, direction: ArrayLike) -> Array:
        pull = _positive_part(-as_floating(direction, "direction"), "direction")
        return np.where(pull > 0, self.g.lmo(-pull), 0)
