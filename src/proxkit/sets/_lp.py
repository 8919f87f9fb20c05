"""The balls of the ℓp norms for p above one."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, Weight, as_double, inner, norm
from proxkit._core.checks import check_broadcast, check_number
from proxkit._core.face import Face, HasFace, free_face
from proxkit._core.penalty import membership_slack
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, bounds, group_norms, per_entry
from proxkit.sets._base import NormBall, frozen, in_double, promoted
from proxkit.sets._groups import Slices, check_axis
from proxkit.sets._l1 import L1Ball
from proxkit.sets._roots import power_root
from proxkit.sets._thresholding import with_sizes


class L2Ball(NormBall, HasFace, HasPiecewiseForm):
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
        self._centred = self._sign_invariant = not self._center.any()

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return promoted(super()._checked(x, name), self._center)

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
        support = self.radius * Slices(u.shape, self.axis).norms(u).sum()
        return float(support if self._centred else support + (u.conj() * self._center).sum().real)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if self.axis is not None or not self.radius:
            return None
        excess = norm(v - self._center) / self.radius - 1
        face = Face(np.arange(z.size), curvature=max(excess, 0.0) / step)
        return face.normal_to(v - self._center) if excess > 0 else face

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        if self.axis is not None:
            return None
        origin = per_entry(self._center, shape)
        return [block.shifted(origin) for block in group_norms(shape, 0, 1.0, self.radius)]


class LinfBall(NormBall, HasFace, HasPiecewiseForm):
    """The ball {x : max |xᵢ| ≤ radius}.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    """

    _sign_invariant = True

    def _project(self, v: Array) -> Array:
        if v.dtype.kind == "c":
            return np.where(np.abs(v) > self.radius, self.radius * np.sign(v), v)
        return np.asarray(np.clip(v, -self.radius, self.radius))

    def _gauge(self, x: Array) -> float:
        return float(np.abs(x).max())

    def _atom(self, u: Array) -> Array:
        return np.where(u == 0, 1, np.sign(u))

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return free_face(np.abs(z) < self.radius)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return bounds(shape, -self.radius, self.radius)


def lp_norm(x: Array, p: float) -> float:
    """Return the ℓp norm of all entries, without overflow."""
    sizes = np.abs(x)
    top = float(sizes.max())
    if p == math.inf or not 0 < top < math.inf:
        return top
    return top * float(((sizes / top) ** p).sum() ** (1 / p))


def dual_exponent(p: float) -> float:
    """Return the q with 1/p + 1/q = 1."""
    return math.inf if p == 1 else 1 + 1 / (p - 1)


class LpBall(NormBall, HasFace):
    """The ball {x : ‖x‖ₚ ≤ radius}.

    Parameters
    ----------
    p : float, default 2
        At least one, and possibly infinite.
    radius : float, default 1
        At least zero.
    """

    _sign_invariant = True

    def __init__(self, p: float = 2.0, radius: float = 1.0) -> None:
        super().__init__(radius)
        self.p = check_number(p, "p", at_least=1, infinite=True)
        kind = {1.0: L1Ball, 2.0: L2Ball, math.inf: LinfBall}.get(self.p)
        self._closed_form: NormBall | None = kind(radius) if kind else None

    def _gauge(self, x: Array) -> float:
        return lp_norm(x, self.p)

    def _project(self, v: Array) -> Array:
        if self._closed_form is not None:
            return self._closed_form._project(v)
        if self._gauge(v) <= self.radius or not self.radius:
            return v if self.radius else np.zeros_like(v)
        sizes = np.abs(v) / self.radius

        def shrunk(multiplier: float) -> Array:
            return power_root([(1.0, 1.0), (multiplier, self.p - 1)], sizes)

        def surplus(multiplier: float) -> float:
            return 1 - 1 / max(self._gauge(shrunk(multiplier)), 1e-3)

        # The multiplier is the dual norm of v − x, and so below that of v.
        most = 1.001 * lp_norm(sizes, dual_exponent(self.p))
        x = sizes
        if surplus(0.0) > 0:
            x = shrunk(scipy.optimize.brentq(surplus, 0, most, xtol=EPS, maxiter=300, disp=False))
        return with_sizes(v, x * (self.radius / self._gauge(x)))

    def _atom(self, u: Array) -> Array:
        if self._closed_form is not None:
            return self._closed_form._atom(u)
        if not u.any():
            return u
        sizes = (np.abs(u) / np.abs(u).max()) ** (1 / (self.p - 1))
        return with_sizes(u, sizes / self._gauge(sizes))

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if not 1 < self.p < math.inf or not z.any():
            return None
        if (v == z).all():
            return Face(np.arange(z.size))
        entries, normal, d = lp_derivatives(z, self.p)
        multiplier = inner(v - z, z) / self.radius / step
        curvature = np.maximum(multiplier, 0) * (self.p - 1) / self.radius * d
        return Face(entries, curvature=curvature, axes=normal[:, None] / norm(normal))


def lp_derivatives(z: Array, p: float) -> tuple[Array, Array, Array]:
    """Return the nonzero entries of a real z ≠ 0, and on them the gradient s of ‖·‖ₚ and a d.

    For 1 < p < ∞, the Hessian is (p − 1)/‖z‖ₚ·(diag(d) − ssᵀ).
    """
    entries = np.flatnonzero(z) if p < 2 else np.arange(z.size)
    shares = z.ravel()[entries] / lp_norm(z, p)
    d = np.abs(shares) ** (p - 2)
    return entries, d * shares, d
