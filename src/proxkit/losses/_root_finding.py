"""The one-dimensional search behind intercepts that have no closed form."""

import math
from collections.abc import Callable

import numpy as np

from proxkit._core.arrays import Array

# Enough to halve a bracket through every exponent of a double.
_MAX_STEPS = 2200

NEWTON_SETTLED = 1e-8
"""After a Newton step this short on a logit, the next one would be rounding error."""


def increasing_root(
    evaluate: Callable[[float], tuple[float, float]],
    start: float,
    low: float,
    high: float,
    settled: float,
) -> float:
    """Return the root in [low, high] of a nondecreasing function, given its value and slope.

    Newton steps are taken while they stay in the bracket and shrink, and one no longer than
    `settled` is the last. `high` may be infinite if `low` is not negative.
    """
    at, before_last, last = start, math.inf, math.inf
    for _ in range(_MAX_STEPS):
        value, slope = evaluate(at)
        if value == 0 or math.isnan(value):
            break
        low, high = (low, at) if value > 0 else (at, high)
        step = -value / slope if slope > 0 else math.inf
        if abs(step) <= settled or at + step == at:
            return at + step
        if not (low < at + step < high and abs(step) <= 0.5 * before_last):
            middle = 0.5 * low + 0.5 * high if high < math.inf else 4 * low + 1
            if not low < middle < high:
                break
            step = middle - at
        at, before_last, last = at + step, last, abs(step)
    return at


def by_column(solve: Callable[..., float], weights: Array | None, *arrays: Array) -> Array:
    """Return `solve(weights, *arrays)` for vectors, or for each column of matrices."""
    shape = arrays[0].shape
    if weights is None:
        weights = np.ones(shape[0])
    if len(shape) == 1:
        return np.asarray(solve(weights, *arrays))
    spread = np.broadcast_to(weights.reshape(shape[0], -1), shape)
    columns = zip(spread.T, *(array.T for array in arrays), strict=True)
    return np.array([solve(*column) for column in columns])
