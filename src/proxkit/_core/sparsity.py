"""The description of a penalty that coordinate methods work from."""

from dataclasses import dataclass
from typing import Literal

from proxkit._core.arrays import Array


@dataclass(frozen=True)
class Sparsity:
    """g(x) = Σ l1ᵢ|xᵢ| + Σ (l2ᵢ/2)xᵢ² + Σ_G group_weight_G‖x_G‖₂, on x ≥ 0 if `positive`.

    `l1` and `l2` broadcast to x's shape. `groups` has x's shape (or broadcasts to it) and holds
    each entry's group, 0 to G − 1; `group_weight` is a float or has length G.

    With `concave`, the ℓ1 part is instead `factor` times MCP or SCAD of weight `l1` and `gamma`.
    """

    l1: float | Array = 0.0
    l2: float | Array = 0.0
    positive: bool = False
    groups: Array | None = None
    group_weight: float | Array = 0.0
    concave: Literal["mcp", "scad"] | None = None
    gamma: float = 0.0
    factor: float = 1.0
