"""The duality gap, from conjugates."""

import math

from proxkit._core.arrays import EPS, Array, norm
from proxkit._core.dual import DualPoint, feasible_scalings
from proxkit._core.penalty import Penalty, has_iterative_prox, is_entrywise, is_indicator
from proxkit._core.term import offers

# So far along u, a projection shows only the directions in which a set has no end.
_FAR = 1e30


def lower_bound(dual: DualPoint | None, g: Penalty, x: Array) -> float:
    """Return −ℓ*(s·u) − g*(−s·Aᴴu) ≤ min F, at the best scale s that g proposes.

    The bound is −∞ when no scale makes the dual point feasible. x is near the minimiser.
    """
    best = -math.inf
    if dual is not None:
        for scale, penalty_conjugate in feasible_scalings(g, -dual.grad):
            if math.isfinite(penalty_conjugate):
                bound = -dual.conjugate(scale) - penalty_conjugate
                bound -= scale * conjugate_leak(g, -dual.grad, x)
                if best < bound < math.inf:
                    best = bound
    return best


def conjugate_leak(g: Penalty, u: Array, x: Array) -> float:
    """Return what a finite g*(u) may overlook at points as large as x.

    The conjugate of an unbounded set lets pass a small part of u along which the set has no end.
    On raw data that part, times x, can be more than rounding in F.
    """
    if not is_indicator(g) or is_entrywise(g) or offers(g, "lmo") or not 0 < norm(u) < math.inf:
        return 0.0
    if not offers(g, "prox") or has_iterative_prox(g) or not (size := norm(x)):
        return 0.0
    return norm(g.prox(u / norm(u) * (_FAR * size), 1.0)) / _FAR * norm(u)


def gap_above(bound: float, fun: float) -> float | None:
    """Return fun − bound, rounded up, or None without a bound.

    A bound above `fun` shows how large the rounding errors are, so that distance is the gap.
    """
    if bound == -math.inf or math.isnan(fun):
        return None
    return abs(fun - bound) + 2 * EPS * abs(fun)
