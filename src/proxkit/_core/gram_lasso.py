"""Kernels for a small lasso given by its Hessian: min ½zᵀHz − ⟨target, z⟩ + Σ l1ⱼ|zⱼ|."""

import math

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel

# Added to the unit diagonal, so that dependent components give a long step and not a failure.
_DAMPING = 1e-13


@vector_kernel
def set_slopes(hessian: Array, target: Array, z: Array, slope: Array) -> None:
    """Set slope = target − hessian·z, which is minus the gradient."""
    for c in range(len(z)):
        slope[c] = target[c]
    for j in range(len(z)):
        value = z[j]
        if value != 0:
            for c in range(len(z)):
                slope[c] -= value * hessian[j, c]


@vector_kernel
def minimise_on_support(
    hessian: Array,
    l1: Array,
    positive: bool,
    z: Array,
    slope: Array,
    factored: int,
    size: int,
    work: tuple[Array, Array, Array, Array],
) -> int:
    """Take Newton steps on `support[:size]` with its `signs` fixed, and return its new size.

    A step stops where an entry reaches zero, and that entry leaves. The first `factored` rows of
    the Cholesky factor are up to date. `slope` is spoiled.
    """
    cholesky, support, signs, step = work
    for position in range(size):
        j = support[position]
        slope[j] -= signs[j] * l1[j]
    while size:
        _newton_step(hessian, slope, support, factored, size, cholesky, step)
        length, leaving = 1.0, -1
        for position in range(size):
            j = support[position]
            bounded = positive or l1[j] > 0
            if bounded and signs[j] * (z[j] + length * step[position]) < 0:
                length, leaving = -z[j] / step[position], position
        for position in range(size):
            j = support[position]
            z[j] += length * step[position]
            slope[j] *= 1 - length
        if leaving < 0:
            break
        z[support[leaving]] = 0.0
        factored, size = leaving, size - 1
        for position in range(leaving, size):
            support[position] = support[position + 1]
    return size


@vector_kernel
def _newton_step(
    hessian: Array,
    slope: Array,
    support: Array,
    factored: int,
    size: int,
    cholesky: Array,
    step: Array,
) -> None:
    """Solve hessian·step = slope on the support, extending the factor from row `factored`.

    The factor's diagonal is stored inverted.
    """
    for a in range(factored, size):
        j = support[a]
        for b in range(a + 1):
            total = hessian[j, support[b]]
            for c in range(b):
                total -= cholesky[a, c] * cholesky[b, c]
            if b < a:
                cholesky[a, b] = total * cholesky[b, b]
            else:
                cholesky[a, a] = 1 / math.sqrt(max(total, 0.0) + _DAMPING * hessian[j, j])
    for a in range(size):
        total = slope[support[a]]
        for c in range(a):
            total -= cholesky[a, c] * step[c]
        step[a] = total * cholesky[a, a]
    for a in range(size - 1, -1, -1):
        value = step[a] = step[a] * cholesky[a, a]
        for c in range(a):
            step[c] -= value * cholesky[a, c]
