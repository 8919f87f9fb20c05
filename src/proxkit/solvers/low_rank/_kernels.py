"""Products between a sparse matrix, stored by rows, and thin dense factors.

Each kernel works on the rows from `start` to `stop`.
"""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel


@vector_kernel
def sample(
    start: int, stop: int, starts: Array, cols: Array, left: Array, right: Array, out: Array
) -> None:
    """Write the entries of left·rightᵀ."""
    for i in range(start, stop):
        for entry in range(starts[i], starts[i + 1]):
            j, total = cols[entry], 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[entry] = total


@vector_kernel
def gather(
    start: int, stop: int, starts: Array, cols: Array, values: Array, right: Array, out: Array
) -> None:
    """Add S·right to `out`."""
    for i in range(start, stop):
        for entry in range(starts[i], starts[i + 1]):
            j, value = cols[entry], values[entry]
            for k in range(right.shape[1]):
                out[i, k] += value * right[j, k]


@vector_kernel
def scatter(
    start: int, stop: int, starts: Array, cols: Array, values: Array, left: Array, out: Array
) -> None:
    """Add Sᵀ·left to `out`."""
    for i in range(start, stop):
        for entry in range(starts[i], starts[i + 1]):
            j, value = cols[entry], values[entry]
            for k in range(left.shape[1]):
                out[j, k] += value * left[i, k]


@vector_kernel
def normal(
    start: int, stop: int, starts: Array, cols: Array, values: Array, v: Array, out: Array
) -> None:
    """Add Sᵀ·S·v to `out`, for a vector v."""
    for i in range(start, stop):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            total += values[entry] * v[cols[entry]]
        for entry in range(starts[i], starts[i + 1]):
            out[cols[entry]] += values[entry] * total


@vector_kernel
def gram(start: int, stop: int, starts: Array, cols: Array, values: Array, out: Array) -> None:
    """Add the lower triangle of Sᵀ·S to `out`. The columns of each row must be sorted."""
    for i in range(start, stop):
        for entry in range(starts[i], starts[i + 1]):
            j, value = cols[entry], values[entry]
            for other in range(starts[i], entry + np.uint64(1)):
                out[j, cols[other]] += value * values[other]


@vector_kernel
def curvature(
    start: int,
    stop: int,
    starts: Array,
    cols: Array,
    misfit: Array,
    left: Array,
    right: Array,
    d_left: Array,
    d_right: Array,
    out_left: Array,
    out_right: Array,
) -> None:
    """Add the Hessian of ½‖P(left·rightᵀ − M)‖² times (d_left, d_right), in single precision."""
    for i in range(start, stop):
        for entry in range(starts[i], starts[i + 1]):
            j, error, change = cols[entry], misfit[entry], np.float32(0)
            for k in range(left.shape[1]):
                change += d_left[i, k] * right[j, k] + left[i, k] * d_right[j, k]
            for k in range(left.shape[1]):
                out_left[i, k] += change * right[j, k] + error * d_right[j, k]
            for k in range(left.shape[1]):
                out_right[j, k] += change * left[i, k] + error * d_left[i, k]
