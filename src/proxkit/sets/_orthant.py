"""A term that ignores signs, restricted to x ≥ 0: its prox is its own, of the positive part."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import as_floating, check_real
from proxkit._core.dual import free_entries
from proxkit._core.penalty import Penalty, Set, Wrapper
from proxkit._core.separable import SeparableForm, separable_form_in_box
from proxkit._core.sum_rules import absorbed_orthant


def _positive_part(x: ArrayLike, name: str) -> Array:
    x = as_floating(x, name)
    check_real(x, "NonNegative")
    return np.asarray(np.maximum(x, 0))


def on_orthant(g: Penalty) -> Penalty:
    """Return g + NonNegative() as one term, for a g that is invariant to signs."""
    return absorbed_orthant(g) or (OrthantSet(g) if isinstance(g, Set) else OnOrthant(g))


class OnOrthant(Wrapper):
    """g(x) on x ≥ 0."""

    def __init__(self, g: Penalty) -> None:
        super().__init__(g)
        self._sign_invariant = False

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

    def _around(self, g: Penalty) -> Penalty:
        return on_orthant(g)

    def _inner_dual(self, u: Array) -> Array:
        return _positive_part(u, "u")

    def _free(self, x: Array) -> Array | None:
        free = free_entries(self.g, x)
        return None if free is None else free & (x > 0)

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        form = separable_form_in_box(self.g, shape)
        return None if form is None else replace(form, positive=True)


class OrthantSet(OnOrthant, Set):
    """The part of a set with x ≥ 0."""

    g: Set

    def project(self, v: ArrayLike) -> Array:
        return self.prox(v)

    def contains(self, x: ArrayLike) -> bool:
        return self(x) == 0

    def lmo(self, direction: ArrayLike) -> Array:
        magnitude = _positive_part(-as_floating(direction, "direction"), "direction")
        return np.where(magnitude > 0, self.g.lmo(-magnitude), 0)
