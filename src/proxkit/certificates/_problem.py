"""A problem min f + g, which can certify any point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, double_dtype, epsilon, inner, norm
from proxkit._core.dual import free_entries
from proxkit._core.lazy import lazy, share_lazy
from proxkit._core.loss import Loss, Point, is_quadratic, lower_bound_of, point_at, point_at_zero
from proxkit._core.penalty import Penalty
from proxkit.certificates._certificate import ROUNDING, Certificate, passes, tightened
from proxkit.certificates._error_estimate import estimated_error
from proxkit.certificates._gap import gap_above, lower_bound
from proxkit.certificates._residual import forward_backward, natural_step, residual

# Rounding never excuses a gap above this share of F, unless F is below `_ZERO` times f(0).
_WORST_SHARE, _ZERO = 1e-4, 1e-20


@dataclass(frozen=True, eq=False)
class Problem:
    """What a solver is given. Solvers work in double precision; `dtype` is the answer's."""

    f: Loss
    g: Penalty
    shape: Shape
    dtype: np.dtype[Any]
    tol: float = 1e-6
    continuation: bool = False

    @property
    def convex(self) -> bool:
        return self.f.convex and self.g.convex

    def zeros(self) -> Array:
        return np.zeros(self.shape, double_dtype(self.dtype))

    def at(self, x: Array) -> Point:
        """Evaluate f lazily at a double-precision x, which must not change afterwards."""
        return point_at(self.f, x)

    def at_zero(self) -> Point:
        return point_at_zero(self.f, self.zeros())

    def objective(self, point: Point) -> float:
        """Return F = f + g."""
        return point.value + float(self.g(point.x))

    def with_penalty(self, g: Penalty) -> "Problem":
        """Return the problem with another g, sharing what was computed from f."""
        other = replace(self, g=g)
        share_lazy(self, other, "value_at_zero", "gradient_norm_at_zero")
        return other

    def bound(self, point: Point) -> float:
        """Return a lower bound on min F from the dual point at `point`, or −∞."""
        if not self.convex or not math.isfinite(point.value):
            return -math.inf
        return lower_bound(point.dual(free_entries(self.g, point.x)), self.g)

    def certify(self, point: Point, step: float, bound: float = -math.inf) -> Certificate:
        """Certify a point; `step` is near 1/L, and `bound` any other lower bound on min F."""
        fun = self.objective(point)
        gap = gap_above(max(bound, self.bound(point)), fun)
        scale = self.residual_scale(point, step) if gap is None else self.gap_scale(point, step)
        certificate = Certificate(fun, gap, residual(point, self.g, step), scale)
        if gap is None and passes(certificate, self.tol):
            return self._check_error_estimate(certificate, point, step)
        return certificate

    def _check_error_estimate(
        self, certificate: Certificate, point: Point, step: float
    ) -> Certificate:
        """Lower the residual's scale if F still seems further than `tol` from its minimum."""
        enough = max(self.tol * abs(certificate.fun), ROUNDING * self.gap_scale(point, step))
        if not self.gradient_norm_at_zero:
            enough = max(enough, step * (EPS * self._gradient_norm_at_one) ** 2)
        # A step that barely moves x would round the mapping to zero.
        longer = max(step, 1e-8 * norm(point.x) / (norm(point.grad) or math.inf))
        if longer > step and not self.g.convex:
            # A long step could jump to another local minimum.
            longer = max(step, min(longer, 1e-6 * natural_step(point)))
        mapping = (point.x - forward_backward(point, self.g, longer)) / longer
        error = estimated_error(point, mapping, step, certificate.fun, enough)
        return tightened(certificate, self.tol, enough / error) if error > enough else certificate

    def gap_scale(self, point: Point, step: float) -> float:
        """Return the size of the terms whose rounding a gap cannot get below.

        Both |f(0)| and L‖x‖² estimate it, and either can be far too large, so take the smaller.
        """
        local, size = inner(point.x, point.x) / step, self.magnitude_at_zero
        if not size and local and is_quadratic(self.f):
            # Mixed signs keep the terms of xᵀQx from cancelling.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], self.shape)
            size = _size_or_zero(self.at(signs * point.x).value)
        size = min(size, local) if size else local
        if _WORST_SHARE * point.value >= ROUNDING * size:
            return size
        if not is_quadratic(self.f):
            # A step from a steeper region overstates L here.
            size = min(size, inner(point.x, point.x) / natural_step(point))
        # A loss that is never negative stays accurate however small it is; others may cancel.
        zero = max(_ZERO if lower_bound_of(self.f) == 0 else 4 * EPS, 16 * epsilon(self.dtype) ** 2)
        fun = abs(self.objective(point))
        return min(size, _WORST_SHARE * fun / ROUNDING) if fun > zero * size else size

    def residual_scale(self, point: Point, step: float) -> float:
        """Return the unit of the residual: ‖∇f(0)‖, or L‖x‖ where that says nothing."""
        local = norm(point.x) / step
        if self.gradient_norm_at_zero:
            # A loss that is very steep at zero must not excuse a large residual elsewhere.
            return min(self.gradient_norm_at_zero, 10 * max(local, norm(point.grad)))
        return max(local, EPS * self._gradient_norm_at_one)

    @lazy
    def value_at_zero(self) -> float:
        with np.errstate(all="ignore"):
            return self.at_zero().value

    @property
    def magnitude_at_zero(self) -> float:
        return _size_or_zero(self.value_at_zero)

    @lazy
    def gradient_norm_at_zero(self) -> float:
        with np.errstate(all="ignore"):
            return _size_or_zero(norm(self.at_zero().grad))

    @lazy
    def _gradient_norm_at_one(self) -> float:
        with np.errstate(all="ignore"):
            return _size_or_zero(norm(self.at(self.zeros() + 1).grad))


def _size_or_zero(value: float) -> float:
    return abs(value) if math.isfinite(value) else 0.0
