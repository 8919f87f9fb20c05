"""The gradient mapping, which is zero exactly at stationary points."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, norm
from proxkit._core.loss import Point, is_opaque, is_quadratic
from proxkit._core.penalty import Penalty

# Curvature is measured over this share of the distance that x may move.
_SHARE = 1e-3
# A distance that proves too long is divided by this, and at most so many are tried.
_SHORTENING, _MAX_TRIALS = 16, 60
# Curvature shows once it changes the gradient by this share over the distance.
_VISIBLE_CHANGE = 1e-12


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
    distance, farthest = _first_distance(point)
    # From x = 0 the distance rests on f's value, which may be mostly a constant.
    is_guess = slope > 0 and not (is_quadratic(point.loss) or point.x.any())
    for _ in range(_MAX_TRIALS):
        move = direction * (-distance / length)
        curvature = 2 * abs(point.at(point.x + move).excess(point, move)) / distance / distance
        if not math.isfinite(curvature) or (is_guess and curvature * distance > slope):
            distance = farthest = distance / _SHORTENING
        elif curvature * distance > _VISIBLE_CHANGE * slope:
            return 1 / curvature
        elif distance < farthest:
            distance = min(distance / _SHARE, farthest)
        else:
            break
    return distance / _SHARE / length


def _first_distance(point: Point) -> tuple[float, float]:
    """Return how far from x to look for curvature, and how far to go if none shows there."""
    size, slope = norm(point.x), norm(point.grad)
    # Where the linear model of f reaches zero. Near a minimum that is vastly far.
    root = abs(point.value) / slope if slope else 0.0
    root = root if math.isfinite(root) else 0.0
    if not size:
        return _SHARE * (root or 1.0), _SHARE * max(root, 1.0)
    farthest = size if is_opaque(point.loss) else max(root, size)
    return _SHARE * (farthest if is_quadratic(point.loss) else size), _SHARE * farthest
