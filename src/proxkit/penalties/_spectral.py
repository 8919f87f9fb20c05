"""Norms of a matrix's singular values."""

from typing import Any

from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_number
from proxkit._core.penalty import Penalty, Set
from proxkit.penalties._base import Norm
from proxkit.sets._matrix import NuclearBall
from proxkit.sets._singular import (
    check_matrix,
    is_factored,
    shrink_singular_values,
    singular_values,
    spectral_norm,
)


class Nuclear(Norm):
    """The nuclear norm, g(X) = w·Σσᵢ(X). The prox soft-thresholds the singular values.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    """

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = check_number(weight, "weight", at_least=0)

    def _check_shape(self, shape: Shape) -> None:
        check_matrix(shape, self)

    def __call__(self, x: ArrayLike) -> float:
        return self._value(x if is_factored(x) else self._checked(x, "x"))

    def _value(self, x: Any) -> float:
        return self.weight * float(singular_values(x, self).sum())

    def _prox(self, v: Array, step: float) -> Array:
        return shrink_singular_values(v, step * self.weight)

    def _dual_norm(self, u: Array) -> float:
        top = spectral_norm(u)
        return top / self.weight if self.weight else (float("inf") if top else 0.0)

    def ball(self, radius: float) -> Set:
        return NuclearBall(radius / self.weight)

    def _scaled(self, factor: float) -> Penalty:
        return Nuclear(factor * self.weight)
