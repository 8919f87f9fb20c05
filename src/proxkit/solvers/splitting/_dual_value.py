"""Lower bounds on min F in closed form, from given multipliers."""

import math

from proxkit._core.arrays import Array, inner
from proxkit._core.dual import DualPoint
from proxkit._core.loss import Point
from proxkit.solvers.splitting._terms import Multipliers, SplitTerm


def by_strong_convexity(
    point: Point, multipliers: Multipliers, residual: Array, diagonal: Array | float
) -> float:
    """The Lagrangian falls by at most ½rᴴD⁻¹r, where D is a diagonal below ∇²f."""
    conjugates = sum(multiplier.conjugate for multiplier in multipliers.values())
    lagrangian = point.value + inner(residual - point.grad, point.x) - conjugates
    return lagrangian - inner(residual, residual / diagonal) / 2


def by_term_on_x(point: Point, multipliers: Multipliers, residual: Array, term: SplitTerm) -> float:
    """A term on x itself takes the whole residual into its multiplier."""
    return dual_value(point.dual(None), multipliers, {term: multipliers[term].y - residual})


def dual_value(
    dual: DualPoint | None,
    multipliers: Multipliers,
    changed: dict[SplitTerm, Array],
    leak: float = 0.0,
) -> float:
    """Return the dual objective at balanced multipliers, all scaled alike into their domains.

    `leak` is ⟨r, x⟩ for the rounding r that is left in their balance.
    """
    scalings = []
    for term, multiplier in multipliers.items():
        scaling = term.scaled(changed[term]) if term in changed else (1.0, multiplier.conjugate)
        if scaling is None:
            return -math.inf
        scalings.append(scaling)
    if dual is None:
        return -math.inf
    scale = min(own_scale for own_scale, _ in scalings)
    bound = scale * leak - dual.conjugate(scale)
    for term, (own_scale, conjugate) in zip(multipliers, scalings, strict=True):
        # h* is convex, and h*(0) = −inf h.
        share = scale / own_scale
        bound -= conjugate if share == 1 else share * conjugate - (1 - share) * term.infimum
    return bound
