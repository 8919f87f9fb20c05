"""What the conjugates of the classification and count losses share."""

import numpy as np

from proxkit._core.arrays import EPS, Array

SLACK = 16 * EPS
"""How far rounding may carry a derivative outside the conjugate's domain."""

TINY = float(np.finfo(float).tiny)


def per_unit_weight(u: Array, weights: Array | None) -> Array | None:
    """Return u/w, or None if a row of weight zero has u ≠ 0, where the conjugate is infinite."""
    if weights is None:
        return u
    if weights.all():
        return np.asarray(u / weights)
    if np.where(weights == 0, u, 0).any():
        return None
    return np.asarray(u / np.where(weights == 0, 1, weights))


def x_log_x(x: Array) -> Array:
    """Return x·ln x, which is 0 at 0. NumPy's logarithm is vectorised and SciPy's xlogy is not."""
    return np.asarray(x * np.log(np.maximum(x, TINY)))


def complement_log(q: Array) -> Array:
    """Return (1 − q)·ln(1 − q) for q ≤ 1, without losing a tiny q."""
    q = np.minimum(q, 1 - EPS / 2)
    return np.asarray((1 - q) * np.log1p(-q))
