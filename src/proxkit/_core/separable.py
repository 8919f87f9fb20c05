"""The description of a penalty that coordinate methods work from."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from proxkit._core.arrays import Array, Shape


@dataclass(frozen=True)
class SeparableForm:
    """g(x) = Σ l1ᵢ|xᵢ| + Σ (l2ᵢ/2)xᵢ² + Σ_G group_weight_G‖x_G‖₂, on x ≥ 0 if `positive`.

    `l1` and `l2` broadcast to x's shape. `groups` has x's shape (or broadcasts to it) and holds
    each entry's group, 0 to G − 1; `group_weight` is a float or has length G.

    With `concave`, the ℓ1 part is instead `factor` times MCP or SCAD of weight `l1` and `gamma`.
    Without groups, x may also be held between `lower` and `upper`, which broadcast to its shape.
    """

    l1: float | Array = 0.0
    l2: float | Array = 0.0
    positive: bool = False
    groups: Array | None = None
    group_weight: float | Array = 0.0
    concave: Literal["mcp", "scad"] | None = None
    gamma: float = 0.0
    factor: float = 1.0
    lower: float | Array = -math.inf
    upper: float | Array = math.inf

    @property
    def has_box(self) -> bool:
        if isinstance(self.lower, float) and isinstance(self.upper, float):
            return math.isfinite(self.lower) or math.isfinite(self.upper)
        return True

    @property
    def floor(self) -> float | Array:
        """The lower bound that `lower` and `positive` set together."""
        if not self.positive:
            return self.lower
        return max(self.lower, 0.0) if isinstance(self.lower, float) else np.maximum(self.lower, 0)


class Separability:
    """The capability that opens a penalty to coordinate methods. By default it is not offered."""

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        return None


def separable_form_in_box(g: Separability, shape: Shape) -> SeparableForm | None:
    """Describe g on an x of this shape, or return None if it has no such form."""
    return g._sparsity(shape)


def separable_form(g: Separability, shape: Shape) -> SeparableForm | None:
    """Like `separable_form_in_box`, for a method that knows no bounds but x ≥ 0."""
    form = separable_form_in_box(g, shape)
    return None if form is None or form.has_box else form


def ridge_weight(g: Separability, shape: Shape) -> float | Array | None:
    """Return w if g(x) = Σ wᵢ|xᵢ|²/2, so that F is smooth, and otherwise None."""
    form = separable_form(g, shape)
    if form is None or form.positive or np.any(form.l1) or np.any(form.group_weight):
        return None
    return form.l2 if isinstance(form.l2, np.ndarray) else float(form.l2)
