"""Total variation plus one convex function of every entry, as in the fused lasso.

That function's prox never reverses two entries, so the subgradient of the total variation survives
it, and the prox of the sum is one prox after the other.
"""

import math

from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.face import Face, HasFace, face_of, runs_face
from proxkit._core.penalty import Penalty, absorbed, is_uniform, merged_pair
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_sum
from proxkit.penalties._base import CheckedPenalty, Norm, dual_norm_from_prox
from proxkit.penalties._elastic import L1


def with_entrywise(tv: Norm, other: Penalty) -> Penalty | None:
    """Return tv + other as one term, if `other` is the same convex function of every entry."""
    if not (other.convex and is_uniform(other)):
        return None
    if isinstance(other, L1) and 0 < other.weight < math.inf:
        return FusedLasso(tv, other)
    # With a squared norm in it, the rule for those gives a conjugate too.
    return absorbed(other, tv) or Chained(tv, other)


class Chained(CheckedPenalty, HasPiecewiseForm):
    """tv + each."""

    def __init__(self, tv: Norm, each: Penalty) -> None:
        self.tv, self.each = tv, each

    def __repr__(self) -> str:
        return f"{self.tv!r} + {self.each!r}"

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return self.tv._checked(x, name)

    def __call__(self, x: ArrayLike) -> float:
        return self.tv(x) + self.each(x)

    def _value(self, x: Array) -> float:
        return self(x)

    def _prox(self, v: Array, step: float) -> Array:
        return self.each.prox(self.tv._prox(v, step), step)

    def _scaled(self, factor: float) -> Penalty:
        return factor * self.tv + factor * self.each

    def _merged(self, other: Penalty) -> Penalty | None:
        each = merged_pair(self.each, other)
        return None if each is None else with_entrywise(self.tv, each)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_sum([self.tv, self.each], shape)


class FusedLasso(Chained, Norm, HasFace):
    """tv + an ℓ1 norm, which is a norm."""

    def _dual_norm(self, u: Array) -> float:
        return dual_norm_from_prox(self, u)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return runs_face(z, z != 0) if face_of(self.tv, v, z, step) else None
