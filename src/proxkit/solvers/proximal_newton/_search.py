"""A line search on the derivative of a convex function, whose values would cancel."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# A step is taken once the slope is within this share of the first one.
_FLAT = 0.2
_MAX_TRIALS = 60


def line_minimum(slope_at: Callable[[float], tuple[float, T]], first: float) -> tuple[float, T]:
    """Return a step in (0, 1] near the root of an increasing slope, and what came with its slope.

    `first` is the slope at zero, which is negative. This is Dekker's method: secant steps inside a
    bracket, and bisection when they do not shrink it.
    """
    low, high, step = 0.0, 1.0, 1.0
    last_step, last_slope, widths = 0.0, first, [2.0, 2.0, 2.0]
    for _ in range(_MAX_TRIALS):
        slope, found = slope_at(step)
        if slope <= -_FLAT * first and (step == 1 or slope >= _FLAT * first):
            break
        if slope < 0:
            low = step
        else:
            high = step
        secant = low
        if slope != last_slope:
            secant = step - slope * (step - last_step) / (slope - last_slope)
        widths.append(high - low)
        last_step, last_slope = step, slope
        following = (
            secant if low < secant < high and widths[-1] < widths[-4] / 2 else (low + high) / 2
        )
        if not low < following < high:
            break
        step = following
    else:
        step = last_step
    return step, found
