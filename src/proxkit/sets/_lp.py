"""The balls of the ℓp norms for p above one."""

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double
from proxkit._core.checks import check_broadcast
from proxkit._core.penalty import membership_slack
from proxkit.sets._base import NormBall, frozen, in_double
from proxkit.sets._groups import Slices, check_axis


class L2Ball(NormBall):
    """The Euclidean ball {x : ‖x − center‖₂ ≤ radius}; on a matrix, the Frobenius ball.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    center : float or array_like, default 0
        It broadcasts to x.
    axis : int, optional
        Bound each slice along this axis: 1 for each row of a matrix, 0 for each column.
    """

    def __init__(
        self, radius: float = 1.0, center: ArrayLike = 0.0, *, axis: int | None = None
    ) -> None:
        super().__init__(radius)
        self._center = frozen(center, "center")
        self.center = self._center if self._center.ndim else self._center.item()
        self.axis = check_axis(axis)
        self._centred = not self._center.any()

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = super()._checked(x, name)
        return x.astype(np.result_type(x, 1j), copy=False) if self._center.dtype.kind == "c" else x

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self._center, shape, "center")

    def _project(self, v: Array) -> Array:
        slices = Slices(v.shape, self.axis)
        offset = v if self._centred else v - self._center
        norms = slices.norms(offset)
        if norms.max() <= self.radius:
            return v
        moved = slices.resized(offset, norms, np.minimum(norms, self.radius))
        return moved if self._centred else moved + self._center

    def _gauge(self, x: Array) -> float:
        return float(Slices(x.shape, self.axis).norms(x).max())

    def _atom(self, u: Array) -> Array:
        slices = Slices(u.shape, self.axis)
        return slices.resized(u, slices.norms(u), np.ones(1))

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the ball, to within the rounding of its dtype."""
        if self._centred:
            return super().contains(x)
        x = self._checked(x, "x")
        slices, wide = Slices(x.shape, self.axis), as_double(x)
        slack = membership_slack(x) * self.radius + 4 * np.finfo(x.dtype).eps * slices.norms(wide)
        return bool((slices.norms(wide - self._center) <= self.radius + slack).all())

    def lmo(self, direction: ArrayLike) -> Array:
        """Return center − radius·direction/‖direction‖."""
        direction = self._checked(direction, "direction")
        return in_double(lambda d: self._center - self.radius * self._atom(d), direction)

    def _support(self, u: Array) -> float:
        reach = self.radius * Slices(u.shape, self.axis).norms(u).sum()
        return float(reach if self._centred else reach + (u.conj() * self._center).sum().real)


class LinfBall(NormBall):
    """The ball {x : max |xᵢ| ≤ radius}.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    """

    def _project(self, v: Array) -> Array:
        if v.dtype.kind == "c":
            return np.where(np.abs(v) > self.radius, self.radius * np.sign(v), v)
        return np.asarray(np.clip(v, -self.radius, self.radius))

    def _gauge(self, x: Array) -> float:
        return float(np.abs(x).max())

    def _atom(self, u: Array) -> Array:
        return np.where(u == 0, 1, np.sign(u))
