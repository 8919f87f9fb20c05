"""The penalty's share of the duality gap, on the working set.

For a dual point u with gradient G = Aᵀu, and a scale s ≤ 1 that makes it feasible,

    F(x) − min F ≤ [ℓ(z) + ℓ*(s·u) − s⟨u, z⟩] + [g(x) + g*(−s·G) + s⟨G, x⟩].

Both brackets are Fenchel-Young gaps: never negative, and sums of small terms near the optimum.
The first is `fenchel_gap` in `losses/_row_kernels.py`.
"""

import math

from proxkit._core.arrays import EPS
from proxkit._core.native.arrays import Vector
from proxkit._core.native.kernels import inlined, linked
from proxkit.solvers.working_set._blocks import group_strength, pull_at_zero
from proxkit.solvers.working_set._model import Model, clip, group_norm, soft_threshold

# A gradient this close to its weight has been scaled to it, but for rounding.
_ON_THE_BOUNDARY = 1 + 8 * EPS


@linked
def nearest_optimal(model: Model, gradient: Vector, out: Vector) -> None:
    """Find the nearest gradient at which x would be optimal: the projection on −∂g(x)."""
    x, l1, l2, lower, upper = model.x, model.l1, model.l2, model.lower, model.upper
    for e in range(model.size):
        least = -math.inf if x[e] == upper[e] else l1[e] if x[e] < 0 else -l1[e]
        most = math.inf if x[e] == lower[e] else -l1[e] if x[e] > 0 else l1[e]
        out[e] = clip(gradient[e], least - l2[e] * x[e], most - l2[e] * x[e])
    for b in range(model.block_count if model.penalty.is_grouped else 0):
        first, end, weight = model.starts[b], model.starts[b + 1], model.weight[b]
        norm, squares = group_norm(model, b, x), 0.0
        for e in range(first, end):
            squares += (gradient[e] - out[e]) ** 2
        share = weight / math.sqrt(squares) if squares > weight * weight else 1.0
        for e in range(first, end):
            if weight > 0:
                out[e] += -weight * x[e] / norm if norm > 0 else share * (gradient[e] - out[e])


@linked
def feasible_scales(model: Model, gradient: Vector) -> tuple[float, float]:
    """Return two scales for the dual point: one into the ball of the kinks, where g* is zero, and
    the largest at which g* is finite. A ridge or a finite bound keeps it so with no scaling."""
    zero_conjugate = finite_conjugate = 1.0
    for b in range(model.block_count):
        e = model.starts[b]
        if model.weight[b] > 0:
            size, pulls, is_curved = model.starts[b + 1] - e, model.work[0], True
            for i in range(size):
                pulls[i] = pull_at_zero(gradient[e + i], model.lower[e + i], model.upper[e + i])
                is_curved &= model.l2[e + i] > 0
            scale = 1 / group_strength(pulls[:size], model.l1[e:], model.weight[b])
            must_scale, may_scale = not is_curved, True
        else:
            bound = model.upper[e] if gradient[e] < 0 else model.lower[e]
            scale = model.l1[e] / abs(gradient[e])
            must_scale = model.l2[e] == 0 and abs(bound) == math.inf
            may_scale = must_scale or (model.l1[e] > 0 and model.x[e] != bound)
        zero_conjugate = scale if may_scale and scale < zero_conjugate else zero_conjugate
        finite_conjugate = scale if must_scale and scale < finite_conjugate else finite_conjugate
    return zero_conjugate, finite_conjugate


@linked
def penalty_gap(model: Model, gradient: Vector, scale: float) -> float:
    """Return g(x) + g*(v) − ⟨v, x⟩ at v = −scale·gradient."""
    gap = 0.0
    for b in range(model.block_count):
        first = model.starts[b]
        if model.weight[b] > 0:
            gap += _group_gap(model, b, gradient, scale)
            continue
        x, v, l1, l2 = model.x[first], -scale * gradient[first], model.l1[first], model.l2[first]
        beyond = soft_threshold(v, l1) if abs(v) > _ON_THE_BOUNDARY * l1 else 0.0
        # g*(v) is attained here. Without a ridge the ratio is ±∞, which clips to the bound.
        best = clip(beyond / l2 if beyond != 0 else 0.0, model.lower[first], model.upper[first])
        if abs(best) == math.inf:
            return math.inf
        gap += _tilted(x, v, l1, l2) - _tilted(best, v, l1, l2)
    return gap


@inlined
def _tilted(x: float, v: float, l1: float, l2: float) -> float:
    return x * (math.copysign(l1, x) + l2 * x / 2 - v)


@linked
def _group_gap(model: Model, b: int, gradient: Vector, scale: float) -> float:
    gap, squares, least_l2 = model.weight[b] * group_norm(model, b, model.x), 0.0, math.inf
    for e in range(model.starts[b], model.starts[b + 1]):
        gap += _tilted(model.x[e], -scale * gradient[e], model.l1[e], model.l2[e])
        beyond = scale * pull_at_zero(gradient[e], model.lower[e], model.upper[e])
        beyond -= _ON_THE_BOUNDARY * model.l1[e]
        squares += beyond * beyond if beyond > 0 else 0.0
        least_l2 = model.l2[e] if model.l2[e] < least_l2 else least_l2
    size = model.starts[b + 1] - model.starts[b]
    if math.sqrt(squares) <= (_ON_THE_BOUNDARY + size * EPS) * model.weight[b]:
        return float(gap)
    return float(gap + (math.sqrt(squares) - model.weight[b]) ** 2 / (2 * least_l2))
