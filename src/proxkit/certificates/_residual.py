"""The gradient mapping, which is zero exactly at stationary points."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, norm
from proxkit._core.loss import Point, is_opaque
from proxkit._core.penalty import Penalty

# Curvature is measured over this share of the distance that x may move.
_SHARE = 1e-3


def forward_backward(point: Point, g: Penalty, step: float) -> Array:
    """Return T(x) = prox(x − step·∇f(x), step)."""
    forward = point.grad * -step
    forward += point.x
    x = np.asarray(g.prox(forward, step))
    if x.shape != forward.shape:
        raise ValueError(f"the prox of {g!r} turned shape {forward.shape} into {x.shape}")
    return x


def residual(point: Point, g: Penalty, step: float) -> float:
    """Return ‖x − T(x)‖/step, but no less than its rounding: a tiny step proves nothing."""
    if not math.isfinite(norm(point.grad)):
        return math.inf
    return max(norm(point.x - forward_backward(point, g, step)), EPS * norm(point.x)) / step


def natural_step(point: Point) -> float:
    """Return one over the curvature of f near x, a step that follows the data's units."""
    direction = point.grad if point.grad.any() else np.ones_like(point.x)
    length, slope = norm(direction), norm(point.grad)
    if not math.isfinite(length):
        return 1.0
    # The distance at which the linear model of f reaches zero, or failing that x's own size.
    root_distance = abs(point.value) / slope if slope else 0.0
    is_guess = is_opaque(point.loss)  # A user's f may hold any constant, and only hold nearby.
    if not math.isfinite(root_distance) or (is_guess and point.x.any()):
        root_distance = 0.0
    distance = _SHARE * (max(root_distance, norm(point.x)) or 1.0)
    is_guess = is_guess and root_distance > 0
    for _ in range(60):
        move = direction * (-distance / length)
        curvature = 2 * abs(point.at(point.x + move).excess(point, move)) / distance / distance
        if not math.isfinite(curvature) or (is_guess and curvature * distance > slope):
            distance /= 16
        elif curvature * distance > 1e-12 * slope:
            return 1 / curvature
        elif is_guess and distance < _SHARE:
            distance /= _SHARE
        else:
            break
    return distance / _SHARE / length
