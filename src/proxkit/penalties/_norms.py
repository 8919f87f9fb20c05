"""The ℓp norms and the sorted ℓ1 norm."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, norm
from proxkit._core.checks import check_number, check_weight
from proxkit._core.face import Face, HasFace, clustered_face, free_face
from proxkit._core.penalty import Penalty, Set
from proxkit._core.piecewise import (
    HasPiecewiseForm,
    PiecewiseForm,
    group_norms,
    identity,
    on_entries,
    under_tops,
)
from proxkit._core.restriction import HasRestriction
from proxkit.penalties._base import Norm
from proxkit.sets._base import projection
from proxkit.sets._l1 import L1Ball
from proxkit.sets._lp import L2Ball, LinfBall, LpBall, dual_exponent, lp_derivatives, lp_norm
from proxkit.sets._thresholding import largest_ratio, with_sizes


class ScaledNorm(Norm):
    """A weight times the norm of a ball in `proxkit.sets`."""

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = check_number(weight, "weight", at_least=0)

    @abstractmethod
    def _plain_ball(self, radius: float) -> Set:
        """Return the ball of the norm without its weight."""

    def _over_weight(self, size: float) -> float:
        return size / self.weight if self.weight else (math.inf if size else 0.0)

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        radius = check_number(radius, "radius", at_least=0)
        return self._plain_ball(radius / self.weight) if self.weight else L1Ball(radius, weights=0)

    def _free(self, x: Array) -> Array | None:
        return None if self.weight else np.ones(x.shape, bool)


class _Lp(ScaledNorm, HasFace, HasPiecewiseForm):
    _sign_invariant = True
    _p: float

    def _value(self, x: Array) -> float:
        return self.weight * lp_norm(x, self._p)

    def _prox(self, v: Array, step: float) -> Array:
        return v - projection(LpBall(dual_exponent(self._p), step * self.weight), v)

    def _dual_norm(self, u: Array) -> float:
        return self._over_weight(lp_norm(u, dual_exponent(self._p)))

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if not self.weight:
            return Face(np.arange(z.size))
        if self._p == 1 or not z.any():
            return free_face(z != 0)
        if self._p < math.inf:
            entries, slope, d = lp_derivatives(z, self._p)
            factor, axis = self.weight * (self._p - 1) / lp_norm(z, self._p), slope / norm(slope)
            along = 0.0 if self._p == 2 else factor * max(d @ axis**2 - slope @ slope, 0.0)
            return Face(entries, None, None, factor * d, axis[:, None], along)
        is_top = (v != z).ravel()
        entries = np.argsort(is_top, kind="stable")
        is_first = np.arange(z.size) <= np.count_nonzero(~is_top)
        return clustered_face(entries, is_first, np.where(v < 0, -1.0, 1.0).ravel()[entries])

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        if self._p == 1 or not self.weight:
            return [on_entries(shape, -self.weight, self.weight)]
        if self._p < math.inf:
            return group_norms(shape, 0, self.weight) if self._p == 2 else None
        tops = scipy.sparse.csr_array(np.ones((math.prod(shape), 1)))
        return [under_tops(tops, identity(1), self.weight, self.weight, 0.0)]


class Lp(_Lp):
    """The ℓp norm of all entries, g(x) = w·‖x‖ₚ. The prox is v minus its projection on a dual ball.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    p : float, default 2
        At least one, and possibly infinite.
    """

    def __init__(self, weight: float = 1.0, p: float = 2.0) -> None:
        super().__init__(weight)
        self.p = self._p = check_number(p, "p", at_least=1, infinite=True)

    def _plain_ball(self, radius: float) -> Set:
        return LpBall(self.p, radius)

    def _scaled(self, factor: float) -> Penalty:
        return Lp(factor * self.weight, self.p)


class L2(_Lp):
    """The Euclidean norm, g(x) = w·‖x‖₂; on a matrix, the Frobenius norm.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    """

    _p = 2.0

    def _plain_ball(self, radius: float) -> Set:
        return L2Ball(radius)

    def _scaled(self, factor: float) -> Penalty:
        return L2(factor * self.weight)


class Linf(_Lp):
    """The max norm, g(x) = w·max |xᵢ|.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    """

    _p = math.inf

    def _plain_ball(self, radius: float) -> Set:
        return LinfBall(radius)

    def _scaled(self, factor: float) -> Penalty:
        return Linf(factor * self.weight)


class SortedL1(Norm, HasFace, HasRestriction):
    """The SLOPE norm, g(x) = Σ wᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are the sorted moduli.

    Parameters
    ----------
    weights : array_like
        Non-negative and non-increasing, one for each entry of x.
    """

    _sign_invariant = True

    def __init__(self, weights: ArrayLike) -> None:
        checked = check_weight(weights, "weights")
        if not isinstance(checked, np.ndarray) or checked.ndim != 1:
            raise ValueError(f"weights must be a vector, but has shape {np.shape(checked)}")
        if (rises := np.flatnonzero(np.diff(checked) > 0)).size:
            raise ValueError(f"weights must be non-increasing, but rise at index {rises[0] + 1}")
        self.weights = checked
        self._definite = bool(checked[0])

    def _check_shape(self, shape: Shape) -> None:
        if math.prod(shape) != len(self.weights):
            raise ValueError(f"there are {len(self.weights)} weights, but x has shape {shape}")

    def _value(self, x: Array) -> float:
        return float(self.weights @ np.sort(np.abs(x), axis=None)[::-1])

    def _prox(self, v: Array, step: float) -> Array:
        sizes = np.abs(v).ravel()
        order = np.argsort(sizes)
        fitted = scipy.optimize.isotonic_regression(sizes[order] - step * self.weights[::-1]).x
        sizes[order] = np.maximum(fitted, 0)
        return with_sizes(v, sizes.reshape(v.shape))

    def _dual_norm(self, u: Array) -> float:
        largest = np.cumsum(np.sort(np.abs(u), axis=None)[::-1])
        return largest_ratio(largest, np.cumsum(self.weights))

    def _free(self, x: Array) -> Array | None:
        return None if self._definite else np.ones(x.shape, bool)

    def _scaled(self, factor: float) -> Penalty:
        return SortedL1(factor * self.weights)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        flat = z.ravel()
        entries = np.flatnonzero(flat)
        entries = entries[np.argsort(np.abs(flat[entries]))]
        sizes = np.abs(flat[entries])
        return clustered_face(entries, sizes != np.append(0.0, sizes[:-1]), np.sign(flat[entries]))

    def _suggested_shape(self) -> Shape | None:
        return self.weights.shape

    def _restricted(self, entries: Array) -> Penalty | None:
        return SortedL1(self.weights[: len(entries)])
