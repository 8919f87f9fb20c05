"""From a point that meets several constraints only in the limit to one that meets them all."""

import math

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.result import Status
from proxkit.solvers._base import Breakdown
from proxkit.solvers.splitting._pieces import Split


def restored(split: Split, x: Array, budget: int) -> Array | None:
    """Return a point near x at which g is finite, or None if `budget` steps find none.

    It runs FISTA on the squared distances to the constraints. Its momentum carries it into a set
    that has an interior, and it converges linearly to an affine one.
    """
    home = split.home if split.home is not None and split.home.is_constrained else None
    others = [piece for piece in split.pieces if piece.is_constrained and piece is not home]
    ahead, count = x, 0
    for _ in range(budget):
        new, distance = ahead, 0.0
        for piece in others:
            image = piece.forward(ahead)
            outside = (image - piece.prox(image, 0.0)) / piece.size
            new = new - piece.backward(outside) / (piece.size * len(others))
            distance = math.hypot(distance, norm(outside))
        if home is not None:
            new = home.prox(new, 0.0)
        if math.isfinite(split.problem.g(new)):
            return new
        # A point that stays put although it is well outside is as near to all sets as any is.
        if norm(new - ahead) <= 1e-10 * distance and distance > 1e-6 * norm(new):
            raise Breakdown(Status.INFEASIBLE, "the constraints have no point in common")
        count = 0 if inner(ahead - new, new - x) > 0 else count + 1
        ahead, x = new + (new - x) * (count / (count + 3)), new
    return None
