"""Norms of a matrix's singular values."""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.face import Face, HasFace
from proxkit._core.penalty import Penalty, Set
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.penalties._norms import Lp, ScaledNorm
from proxkit.sets._lp import LpBall
from proxkit.sets._matrix import NuclearBall, SingularValueBall, SpectralBall
from proxkit.sets._singular import (
    check_matrix,
    lifted,
    shrink_singular_values,
    singular_values,
    spectral_norm,
)
from proxkit.sets._spectral_face import singular_value_face


class _Lifted(ScaledNorm, HasFace):
    """A vector norm of the singular values. Its prox acts on them, and keeps the vectors."""

    def __init__(self, weight: float, p: float) -> None:
        super().__init__(weight)
        self._vector = Lp(weight, p)

    def _check_shape(self, shape: Shape) -> None:
        check_matrix(shape, self)

    def __call__(self, x: ArrayLike) -> float:
        """Return g(x), for a dense matrix or a `LowRankMatrix`."""
        return self._value(x if isinstance(x, LowRankMatrix) else self._checked(x, "x"))

    def _value(self, x: Any) -> float:
        return self._vector._value(singular_values(x, self))

    def _prox(self, v: Array, step: float) -> Array:
        return lifted(lambda values: self._vector._prox(values, step), v)

    def _dual_norm(self, u: Array) -> float:
        return self._vector._dual_norm(singular_values(u, self))

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return singular_value_face(self._vector, v, float(step))


class Nuclear(_Lifted):
    """The nuclear norm, g(X) = w·Σσᵢ(X). The prox soft-thresholds the singular values.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(weight, 1.0)

    def _prox(self, v: Array, step: float) -> Array:
        return shrink_singular_values(v, step * self.weight)

    def _dual_norm(self, u: Array) -> float:
        return self._over_weight(spectral_norm(u))

    def _plain_ball(self, radius: float) -> Set:
        return NuclearBall(radius)

    def _scaled(self, factor: float) -> Penalty:
        return Nuclear(factor * self.weight)


class Spectral(_Lifted):
    """The spectral norm, g(X) = w·σ_max(X).

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(weight, math.inf)

    def _plain_ball(self, radius: float) -> Set:
        return SpectralBall(radius)

    def _scaled(self, factor: float) -> Penalty:
        return Spectral(factor * self.weight)


class Schatten(_Lifted):
    """The Schatten norm, g(X) = w·‖σ(X)‖ₚ.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    p : float, default 2
        At least one, and possibly infinite.
    """

    def __init__(self, weight: float = 1.0, p: float = 2.0) -> None:
        super().__init__(weight, p)
        self.p = self._vector.p

    def _plain_ball(self, radius: float) -> Set:
        return SingularValueBall(LpBall(self.p, radius))

    def _scaled(self, factor: float) -> Penalty:
        return Schatten(factor * self.weight, self.p)
