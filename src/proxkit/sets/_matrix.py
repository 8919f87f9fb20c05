"""Sets of matrices that depend only on singular values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, norm
from proxkit._core.checks import check_integer
from proxkit._core.face import Face, HasFace
from proxkit._core.linalg import svd
from proxkit._core.penalty import membership_slack
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.sets._base import CheckedSet, NormBall
from proxkit.sets._l1 import L1Ball
from proxkit.sets._lp import LinfBall
from proxkit.sets._singular import check_matrix, lifted, singular_values, spectral_norm, top_pair
from proxkit.sets._spectral_face import singular_value_face


class SingularValueBall(NormBall, HasFace):
    """The matrices whose singular values lie in a ball of vectors."""

    def __init__(self, ball: NormBall) -> None:
        super().__init__(ball.radius)
        self._vector_ball = ball

    def __repr__(self) -> str:
        if type(self) is not SingularValueBall:
            return super().__repr__()
        return f"<singular values in {self._vector_ball!r}>"

    def _check_shape(self, shape: Shape) -> None:
        check_matrix(shape, self)

    def _project(self, v: Array) -> Array:
        return lifted(self._vector_ball._project, v)

    def _gauge(self, x: Any) -> float:
        return self._vector_ball._gauge(singular_values(x, self))

    def _atom(self, u: Array) -> Array:
        return lifted(self._vector_ball._atom, u)

    def _support(self, u: Array) -> float:
        return self._vector_ball._support(singular_values(u, self))

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x, dense or a `LowRankMatrix`, is in the ball to within rounding."""
        matrix: Any = x if isinstance(x, LowRankMatrix) else self._checked(x, "x")
        # Rounding the entries disturbs every singular value.
        slack = membership_slack(matrix) * max(1.0, math.sqrt(min(matrix.shape)) / 16)
        return self._gauge(matrix) <= self.radius * (1 + slack)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return singular_value_face(self._vector_ball, v, float(step))


class NuclearBall(SingularValueBall):
    """The ball {X : Σσᵢ(X) ≤ radius}. Its oracle needs one singular pair, found by Lanczos.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    """

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__(L1Ball(radius))

    def _atom(self, u: Array) -> Array:
        left, _, right = top_pair(u)
        return np.outer(left, right)

    def _support(self, u: Array) -> float:
        return self.radius * spectral_norm(u)


class SpectralBall(SingularValueBall):
    """The ball {X : σ_max(X) ≤ radius}.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    """

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__(LinfBall(radius))


class LowRank(CheckedSet):
    """The nonconvex set {X : rank X ≤ rank}. The projection truncates the SVD.

    Parameters
    ----------
    rank : int
        The largest rank.
    """

    convex = False

    def __init__(self, rank: int) -> None:
        self.rank = check_integer(rank, "rank")

    def _check_shape(self, shape: Shape) -> None:
        check_matrix(shape, self)

    def _project(self, v: Array) -> Array:
        if self.rank >= min(v.shape):
            return v
        return lifted(lambda values: values * (np.arange(len(values)) < self.rank), v)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x, dense or a `LowRankMatrix`, has the rank to within rounding."""
        matrix: Any = x if isinstance(x, LowRankMatrix) else self._checked(x, "x")
        values = np.sort(singular_values(matrix, self))[::-1]
        return norm(values[self.rank :]) <= membership_slack(matrix) * norm(values)


class Orthogonal(CheckedSet):
    """The nonconvex set {X : XᴴX = I}, or XXᴴ = I for a wide X. The projection is UVᴴ."""

    convex = False

    def _check_shape(self, shape: Shape) -> None:
        check_matrix(shape, self)

    def _project(self, v: Array) -> Array:
        left, _, right = svd(v)
        return np.asarray(left @ right)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether every singular value is one, to within the rounding of x's dtype."""
        x = self._checked(x, "x")
        values = singular_values(x, self)
        return norm(values - 1) <= membership_slack(x) * math.sqrt(len(values))
