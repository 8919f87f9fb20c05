"""The sizes of f and F that tolerances and rounding are measured against."""

import math

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.loss import Point

# Curvature is measured over this share of the way to another point.
_SHORT_WAY = 1e-3
# An extrapolation that cancels to this share of its terms has found zero.
_CANCELLED = 1e-8


def finite_size(value: float) -> float:
    """Return |value|, or zero, which stands for unknown, if that is not finite."""
    return abs(value) if math.isfinite(value) else 0.0


def extrapolated_to_zero(start: Point) -> tuple[float, float]:
    """Return f(0) and ‖∇f(0)‖ by Taylor's formula at `start`, calling f only next to it."""
    near = start.at((1 - _SHORT_WAY) * start.x)
    curved = (start.grad - near.grad) / _SHORT_WAY
    terms = np.array([start.value, -inner(start.grad, start.x), inner(curved, start.x) / 2])
    value, slope = float(terms.sum()), norm(start.grad - curved)
    return (
        value if abs(value) > _CANCELLED * np.abs(terms).sum() else 0.0,
        slope if slope > _CANCELLED * norm(curved) else 0.0,
    )


def local_range(point: Point, penalty: float, anchors: list[Array]) -> float:
    """Return how much F's terms vary between x and the anchors, whatever constant f holds.

    That is |g(x)| + Σ |⟨∇f(x), d⟩| + |⟨d, ∇²f(x)·d⟩|, over the ways d to the anchors.
    """
    total = abs(penalty)
    for anchor in anchors:
        move = _SHORT_WAY * (anchor - point.x)
        if move.any():
            bend = 2 * point.at(point.x + move).excess(point, move) / _SHORT_WAY**2
            total += abs(inner(point.grad, move)) / _SHORT_WAY + abs(bend)
    return total if math.isfinite(total) else math.inf
