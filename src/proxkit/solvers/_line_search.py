"""Exact line search between two evaluated points."""

import math
from collections.abc import Callable

import scipy

from proxkit._core.arrays import EPS, blend, inner
from proxkit._core.loss import Point, is_quadratic
from proxkit.losses._linear_form import LinearPoint

_MAX_DOUBLINGS = 60


def slope_along(start: Point, end: Point) -> Callable[[float], float]:
    """Return t ↦ d/dt f(start + t·(end − start)), which needs no product if f is ℓ(Ax)."""
    if isinstance(start, LinearPoint) and isinstance(end, LinearPoint):
        change = end.image - start.image

        def from_images(t: float) -> float:
            image = blend(start.image, end.image, t)
            return inner(start.with_image(start.x, image).slope(), change)

        return from_images
    move = end.x - start.x
    return lambda t: inner(start.toward(end, t).grad, move)


def line_minimum(start: Point, end: Point, longest: float = math.inf) -> float:
    """Return the t in [0, longest] that minimises f(start + t·(end − start)).

    It finds a root of the slope, which stays accurate after the values have cancelled.
    """
    move = end.x - start.x
    initial = inner(start.grad, move)
    if not initial < 0:
        return 0.0
    if is_quadratic(start.loss):
        curvature = 2 * end.excess(start, move)
        return min(-initial / curvature if curvature > 0 else 2.0**_MAX_DOUBLINGS, longest)
    slope = slope_along(start, end)
    low, high = 0.0, min(1.0, longest)
    for _ in range(2 * _MAX_DOUBLINGS):
        at_high = slope(high)
        if not math.isfinite(at_high):
            longest = high = (low + high) / 2  # The line left f's domain.
        elif at_high > 0:
            if slope(low) >= 0:
                return low
            return float(
                scipy.optimize.brentq(slope, low, high, xtol=EPS**2, rtol=1e-10, disp=False)
            )
        elif high >= min(longest, 2.0**_MAX_DOUBLINGS):
            return high
        else:
            low, high = high, min(2 * high, longest)
    return low
