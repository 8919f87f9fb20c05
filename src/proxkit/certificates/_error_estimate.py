"""An estimate of F(x) − min F, which vetoes a small residual where there is no gap.

It serves where `_descent.py` cannot: for a g that is nonconvex or has no exact prox.
One steep direction makes ‖∇f(0)‖ large, and beside it any residual in the others looks small.
"""

import math
from functools import partial

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.conjugate_gradients import ConjugateGradients
from proxkit._core.loss import Point
from proxkit._core.penalty import Penalty
from proxkit._core.term import offers
from proxkit.certificates._residual import forward_backward, natural_step

_PROBES = 12
# The mapping's step is long enough to move x by this share of itself.
_LEAST_MOVE = 1e-8
# Under a nonconvex g it is lengthened to at most this share of the natural step.
_NONCONVEX_STEP = 1e-6
# A curvature below this share of the steepest is rounding.
_FLAT = 16 * EPS
# Conjugate gradients have ended once the squared residual has fallen to this share.
_SOLVED = 1e-12
# Gradients are differenced over this share of ‖x‖.
_DIFFERENCE = 1e-4


def estimated_error(point: Point, g: Penalty, step: float, fun: float, enough: float) -> float:
    """Return the lesser of a first- and a second-order estimate from the gradient mapping G.

    Work stops once it is known on which side of `enough` the estimate lies.
    """
    slope = norm(point.grad)
    # A step that barely moves x would round the mapping to zero.
    longer = max(step, _LEAST_MOVE * norm(point.x) / (slope or math.inf))
    if longer > step and not g.convex:
        # A long step could jump to another local minimum.
        longer = max(step, min(longer, _NONCONVEX_STEP * natural_step(point)))
    mapping = (point.x - forward_backward(point, g, longer)) / longer
    first_order = norm(mapping) * max(norm(point.x), abs(fun) / slope if slope else 0.0)
    if first_order <= enough:
        return first_order
    return min(first_order, newton_gain(point, mapping, 1 / step, enough)[0])


def newton_gain(point: Point, mapping: Array, steepest: float, enough: float) -> tuple[float, bool]:
    """Return ½GᵀH⁻¹G as far as a few conjugate-gradient steps on f's Hessian H reveal it.

    Also say whether they met a direction in which f is flat. Its curvature is taken to be the
    rounding of the `steepest`, so that a G which is itself only rounding gains nothing there.
    """
    cg = ConjugateGradients(partial(_curved, point), mapping)
    gain, first = 0.0, cg.energy
    for _ in range(_PROBES):
        curvature, length = cg.curvature(), inner(cg.direction, cg.direction)
        if not (flat := _FLAT * steepest * length) < curvature < math.inf:
            return (gain + cg.energy / flat * cg.energy / 2 if flat else math.inf), True
        steepest = max(steepest, curvature / length)
        gain += cg.energy / curvature * cg.energy / 2
        cg.advance(curvature)
        if gain > enough or cg.energy <= _SOLVED * first:
            break
    return gain, False


def _curved(point: Point, v: Array) -> Array:
    if offers(point.loss, "hessian_product"):
        return point.hessian_product(v)
    # A long difference keeps small curvatures above the rounding of the gradients.
    distance = _DIFFERENCE * (norm(point.x) or 1.0) / norm(v)
    return np.asarray((point.at(point.x + distance * v).grad - point.grad) / distance)
