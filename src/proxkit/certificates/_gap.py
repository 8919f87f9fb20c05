"""The duality gap, from conjugates."""

import math

from proxkit._core.arrays import EPS
from proxkit._core.dual import DualPoint, feasible_scalings
from proxkit._core.penalty import Penalty


def lower_bound(dual: DualPoint | None, g: Penalty) -> float:
    """Return −ℓ*(s·u) − g*(−s·Aᴴu) ≤ min F, at the best scale s that g proposes.

    The bound is −∞ when no scale makes the dual point feasible.
    """
    best = -math.inf
    if dual is not None:
        for scale, penalty_conjugate in feasible_scalings(g, -dual.grad):
            if math.isfinite(penalty_conjugate):
                bound = -dual.conjugate(scale) - penalty_conjugate
                if best < bound < math.inf:
                    best = bound
    return best


def gap_above(bound: float, fun: float) -> float | None:
    """Return fun − bound, rounded up, or None without a bound.

    A bound above `fun` shows how large the rounding errors are, so that distance is the gap.
    """
    if bound == -math.inf or math.isnan(fun):
        return None
    return abs(fun - bound) + 2 * EPS * abs(fun)
