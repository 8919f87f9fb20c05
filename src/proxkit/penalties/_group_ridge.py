"""A group penalty plus a squared norm with a weight for each entry."""

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double
from proxkit._core.checks import check_broadcast, check_number
from proxkit._core.dual import feasible_scalings, free_entries
from proxkit._core.penalty import membership_slack
from proxkit._core.separable import SeparableForm
from proxkit.penalties._elastic import WithRidge
from proxkit.penalties._group_norm import GroupNorm
from proxkit.sets._base import in_double
from proxkit.sets._thresholding import times


class GroupRidge(WithRidge):
    """g(x) + Σ (l2ᵢ/2)|xᵢ|² for a group penalty g."""

    g: GroupNorm

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = self.g._checked(x, name)
        check_broadcast(self.l2, x.shape, "the ℓ2 weight")
        return x

    def __call__(self, x: ArrayLike) -> float:
        return super().__call__(self._checked(x, "x"))

    def _minimiser(self, v: Array, step: float, curvature: Array) -> Array:
        """Return argmin Σ (curvatureᵢ/2)|xᵢ|² − ⟨v, x⟩ + step·g(x).

        In a group that survives, x = ρ·s/(curvature·ρ + τ), with s the soft-thresholded v, τ the
        group's threshold and ρ = ‖x‖. Newton's method on 1/‖s/(curvature·ρ + τ)‖ = 1 rises to ρ,
        in one step if the curvature is the same throughout the group.
        """
        parts = self.g._groups.of(v.shape)
        thresholded = self.g._thresholded(v, step)
        limits = np.broadcast_to(times(step, parts.weights(self.g.weight)), parts.count)
        alive = parts.norms(thresholded) > limits
        shrinks = alive & (limits > 0)
        limit = parts.spread(np.where(shrinks, limits, 1.0))
        sizes = np.abs(thresholded) * parts.spread(shrinks)
        rho = np.zeros(parts.count)
        for _ in range(100):
            spans = curvature * parts.spread(rho) + limit
            squares = (sizes / spans) ** 2
            total, slope = parts.sums(squares), parts.sums(squares * curvature / spans)
            rise = (np.sqrt(total) - 1) * total / np.where(slope > 0, slope, np.inf)
            rho += rise
            if (rise <= 1e-9 * rho).all():
                break
        spread = parts.spread(rho)
        shrunk = thresholded * spread / (curvature * spread + limit)
        plain = thresholded / np.where(curvature > 0, curvature, np.inf)
        return np.where(parts.spread(alive & ~shrinks), plain, shrunk)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        curvature = np.asarray(1 + check_number(step, "step", at_least=0) * self.l2)
        return in_double(lambda wide: self._minimiser(wide, step, curvature), self._checked(v, "v"))

    def _maximiser(self, u: Array) -> Array:
        return self._minimiser(u, 1.0, np.asarray(self.l2))

    def _flat_dual_norm(self, u: Array) -> float:
        """Return the dual norm of the entries without curvature, which must not exceed one."""
        return 0.0 if np.all(self.l2) else self.g._dual_norm(np.where(self.l2 == 0, u, 0))

    def conjugate(self, u: ArrayLike) -> float:
        u = self._checked(u, "u")
        size = self._flat_dual_norm(as_double(u))
        if size > 1 + membership_slack(u):
            return math.inf
        return super().conjugate(as_double(u) / max(1.0, size * (1 + 1e-14)))

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        if (size := self._flat_dual_norm(u)) == math.inf:
            return []
        scale = 1 / max(1.0, size * (1 + 1e-14))
        return [(scale, super().conjugate(scale * u)), *feasible_scalings(self.g, u)]

    def _free(self, x: Array) -> Array | None:
        free = free_entries(self.g, x)
        return None if free is None or np.all(self.l2) else free & (self.l2 == 0)

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        check_broadcast(self.l2, shape, "the ℓ2 weight")
        parts, l2 = self.g._groups.of(shape), np.broadcast_to(self.l2, shape)
        some = np.empty(parts.count)
        some[parts.labels] = l2
        return super()._sparsity(shape) if (parts.spread(some) == l2).all() else None
