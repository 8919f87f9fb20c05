"""Multipliers that balance the same gradient, and stray less far from their domains.

A Poisson solve pushes some pixels' y out of their balls, and the furthest sets the scale of the
whole dual point. Douglas and Rachford's method, on the balls and the affine set of balanced
multipliers, passes that excess to pixels that have room for it and to the bounds on x that are
active. It needs no product with A.
"""

from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit._core.penalty import is_indicator
from proxkit.penalties.variation._kernels import Combination
from proxkit.solvers.splitting._poisson import PoissonSolver
from proxkit.solvers.splitting._terms import Multipliers

_RELAXATION, _STEPS_PER_ROUND = 1.5, 8
# 2P(y) − y.
_REFLECTION = Combination(field=-1, projected=2)


def polished(
    poisson: PoissonSolver,
    multipliers: Multipliers,
    residual: Array,
    x: Array,
    curvature: float,
) -> Iterator[tuple[Multipliers, Array]]:
    """Yield new multipliers for each round, and how much they change Σ Kᵢᴴyᵢ.

    `residual` is what that change should cancel, and has no constant part.
    """
    fields = [multipliers[term].y for term in poisson.terms]
    # For a ball, h*(y) over the radius is the dual norm of y.
    radii = [multipliers[t].conjugate / t.radius if t.radius else 1.0 for t in poisson.terms]
    sets = (t for t, m in multipliers.items() if t.K is None and is_indicator(t.h) and m.y.any())
    constraint, first_adjoint_sum, shift = next(sets, None), np.zeros_like(residual), 0.0
    if constraint is not None:
        normal = multipliers[constraint].y
        # A point near x at which this multiplier is normal to the set.
        inside = constraint.prox(x + normal * (norm(x) / norm(normal)), 0.0)
        first_adjoint_sum += normal
        shift = np.count_nonzero(normal) / normal.size
    for term, y in zip(poisson.terms, fields, strict=True):
        term.add_backward(y, first_adjoint_sum)
    relaxed = Combination(field=1 - _RELAXATION, projected=_RELAXATION)
    while True:
        for _ in range(_STEPS_PER_ROUND):
            # Reflect in the balls, and find how far that is from balance.
            excess = residual - first_adjoint_sum
            for term, radius, y in zip(poisson.terms, radii, fields, strict=True):
                term.add_adjoint(1.0, _REFLECTION, radius, y, x, excess)
            if constraint is not None:
                projected = constraint.decomposed(inside + normal / curvature, curvature).y()
                excess += 2 * projected - normal
            # Projecting on the affine set takes share·D(potential) from each reflection.
            potential = poisson.potential(excess, shift)
            # Relax: y moves along that projection less P(y).
            parts = list(zip(poisson.terms, poisson.shares, radii, fields, strict=True))
            fields = [
                term.combined(
                    relaxed._replace(difference=-_RELAXATION * share), radius, y, potential
                )
                for term, share, radius, y in parts
            ]
            if constraint is not None:
                balancing = 2 * projected - normal - shift * potential
                normal = normal + _RELAXATION * (balancing - projected)
        # The last projection on the affine set is balanced.
        found, change = dict(multipliers), -first_adjoint_sum
        for term, share, radius, y in parts:
            y = term.combined(_REFLECTION._replace(difference=-share), radius, y, potential)
            found[term] = multipliers[term]._replace(y=y)
            term.add_backward(y, change)
        if constraint is not None:
            found[constraint] = constraint.decomposed(
                inside + balancing / curvature, curvature
            ).multiplier(x)
            change += found[constraint].y
        yield found, change
