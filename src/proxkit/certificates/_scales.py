"""The sizes of f and F that tolerances and rounding are measured against."""

import math

import numpy as np

from proxkit._core.arrays import WORST_SHARE, Array, inner, norm
from proxkit._core.loss import Point
from proxkit.certificates._certificate import ROUNDING

# Curvature is measured over this share of the way to another point.
_SHORT_WAY = 1e-3
# An extrapolation that cancels to this share of its terms has found zero.
_CANCELLED = 1e-8
# An exact fit leaves residuals of this many roundings of the data.
_ROUNDINGS_OF_A_FIT = 4

ZERO_SHARE = 1e-20
"""An F below this share of f(0) counts as zero, as where two classes are separable."""


def most_excusable(fun: float) -> float:
    """Return the rounding scale that excuses a gap of WORST_SHARE·|F|."""
    return WORST_SHARE * abs(fun) / ROUNDING


def capped_at_share_of_objective(size: float, fun: float, zero_share: float) -> float:
    """Lower a rounding scale to excuse only WORST_SHARE·|F|, unless |F| ≤ zero_share·size."""
    return min(size, most_excusable(fun)) if abs(fun) > zero_share * size else size


def exact_fit_share(eps: float) -> float:
    """Return the share of f(0) that rounding to precision `eps` leaves of an exact fit's loss."""
    return (_ROUNDINGS_OF_A_FIT * eps) ** 2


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
