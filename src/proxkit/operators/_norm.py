"""The largest singular value of a map that is known only by its products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, Shape, as_double, inner, norm
from proxkit._core.linalg import gaussian

_TOLERANCE = 1e-7
_MAX_STEPS = 300


def largest_singular_value(
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
    shape: Shape,
    dtype: np.dtype[Any],
) -> float:
    """Run the Lanczos recurrence on AᴴA, under the real inner product.

    ARPACK would keep twenty copies of x, and on the crowded spectrum of a blur it takes thousands
    of products. The top value alone needs no stored basis.
    """
    vector = gaussian(np.random.default_rng(0), shape, dtype)
    vector /= norm(vector)
    unit = norm(forward(vector))
    if not 0 < unit < math.inf:
        return unit
    previous, length = vector, 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    tops: list[float] = []
    for step in range(_MAX_STEPS):
        following = backward(as_double(forward(vector)) / unit) / unit - length * previous
        diagonal.append(inner(vector, following))
        following -= diagonal[-1] * vector
        length = norm(following)
        (top,), ritz = scipy.linalg.eigh_tridiagonal(
            diagonal, off_diagonal, select="i", select_range=(step, step)
        )
        if length * abs(ritz[-1, 0]) <= _TOLERANCE * abs(top):
            return unit * math.sqrt(abs(top))
        tops.append(top)
        off_diagonal.append(length)
        previous, vector = vector, following / length
    # The estimate rises like −1/k², so adding its last gain errs on the side of a safe step.
    return unit * math.sqrt(2 * tops[-1] - tops[len(tops) // 2])
