"""A lower bound on min f(x) + Σ hᵢ(Kᵢx) from subgradients yᵢ that only nearly balance ∇f.

Weak duality needs ∇f(x) + Σ Kᵢᵀyᵢ = 0. Newton's method makes it so, by moving x, and those yᵢ that
are allowed to move, along their faces. What rounding leaves is charged at x, which stands in for
the minimiser.
"""

import math
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, Entries, norm
from proxkit._core.linalg import cholesky, cholesky_solve
from proxkit._core.loss import Point
from proxkit.solvers._second_order import CANCELLATION
from proxkit.solvers.proximal_newton._prox import FlatTerm

_MAX_CORRECTIONS = 8


class Subgradient(NamedTuple):
    """A subgradient y of h at z, for the term h(Kx). No K means the identity."""

    h: FlatTerm
    K: Entries | None
    z: Array
    y: Array
    response: Array | None = None
    """The matrix of the change in y for a change in x. None holds y fixed."""

    def sharpened(self, step: float) -> "Subgradient":
        """Return the same pair, which a prox gave at this `step`, with less rounding in y."""
        z, y = self.h.sharpened(self.z, self.y, step)
        return self._replace(z=z, y=y)

    def pulled(self, y: Array) -> Array:
        """Return Kᵀy."""
        return y if self.K is None else np.asarray(y @ self.K)


def balanced_bound(point: Point, hessian: Array, multipliers: list[Subgradient]) -> float:
    """Return a lower bound on the minimum, or −∞. `hessian` is f's, near the point."""
    shape, roots = point.x.shape, np.sqrt(np.abs(hessian.diagonal()))
    terms = roots * (roots @ np.abs(point.x.ravel()) + math.sqrt(abs(point.value)))
    terms += np.abs(point.grad.ravel())
    matrix, ys = hessian.copy(), [m.y for m in multipliers]
    for m in multipliers:
        sizes = m.h.rounding_scale(m.y)
        terms += sizes if m.K is None else sizes @ abs(m.K)
        if m.response is not None:
            matrix += m.response if m.K is None else m.K.T @ m.response
    factor = cholesky(matrix)
    for _ in range(_MAX_CORRECTIONS):
        imbalance = point.grad.ravel() + sum(map(Subgradient.pulled, multipliers, ys))
        if not math.isfinite(point.value + norm(imbalance)):
            break
        is_rounding = np.abs(imbalance) <= CANCELLATION * terms
        if is_rounding.all():
            charge = float(np.abs(imbalance) @ np.abs(point.x.ravel()))
            bound = _dual_value(point, multipliers, ys, terms) - charge
            return bound if bound < math.inf else -math.inf
        move = -cholesky_solve(factor, imbalance)
        point = point.at(point.x + move.reshape(shape))
        ys = [
            y if m.response is None else y + m.response @ move
            for m, y in zip(multipliers, ys, strict=True)
        ]
    return -math.inf


def _dual_value(
    point: Point, multipliers: list[Subgradient], ys: list[Array], terms: Array
) -> float:
    """Return the dual objective at balanced multipliers, all scaled alike into their domains."""
    x, pairs = point.x.ravel(), list(zip(multipliers, ys, strict=True))
    if all(m.response is None for m in multipliers):
        # Each h lies above its tangent, so no conjugate is needed.
        images = (x if m.K is None else m.K @ x for m in multipliers)
        tangents = (
            m.h.at_prox(m.z) + m.y @ (image - m.z)
            for m, image in zip(multipliers, images, strict=True)
        )
        return point.value + float(sum(tangents))
    conjugates = []
    for m, y in pairs:
        if m.response is None:
            conjugates.append((1.0, float(y @ m.z) - m.h.at_prox(m.z)))
        else:
            scalings = m.h.conjugates(y, m.z, terms if m.K is None else np.zeros(len(y)))
            conjugates.append(max((s for s in scalings if s[1] < math.inf), default=(0.0, 0.0)))
    scale, dual = min(reached for reached, _ in conjugates), point.dual(None)
    if not scale or dual is None:
        return -math.inf
    bound = -dual.conjugate(scale)
    for m, (reached, value) in zip(multipliers, conjugates, strict=True):
        # h* is convex, and h*(0) = −inf h.
        share = scale / reached
        bound -= value if share == 1 else share * value - (1 - share) * m.h.infimum
    return bound
