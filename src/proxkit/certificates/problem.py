"""A problem min f + g, which can certify any point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, double_dtype, inner, norm
from proxkit._core.lazy import lazy
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit._core.point import Point
from proxkit.certificates.certificate import Certificate
from proxkit.certificates.gap import gap_above, lower_bound
from proxkit.certificates.residual import residual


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

    def with_penalty(self, g: Penalty) -> "Problem":
        """Return the problem with another g, sharing what was computed from f."""
        other = replace(self, g=g)
        shared = ("value_at_zero", "_slope_at_zero")
        other.__dict__.update({key: self.__dict__[key] for key in shared if key in self.__dict__})
        return other

    def bound(self, point: Point) -> float:
        """Return a lower bound on min F from the dual point at `point`, or −∞."""
        if not self.convex or not math.isfinite(point.value):
            return -math.inf
        return lower_bound(point.dual(self.g._free(point.x)), self.g)

    def certify(self, point: Point, step: float, bound: float = -math.inf) -> Certificate:
        """Certify a point; `step` is near 1/L, and `bound` any other lower bound on min F."""
        fun = point.value + float(self.g(point.x))
        gap = gap_above(max(bound, self.bound(point)), fun)
        scale = self.residual_scale(point, step) if gap is None else self.gap_scale(point, step)
        return Certificate(fun, gap, residual(point, self.g, step), scale)

    def gap_scale(self, point: Point, step: float) -> float:
        """Return the size of the terms whose rounding a gap cannot get below.

        Both |f(0)| and L‖x‖² estimate it, and either can be far too large, so take the smaller.
        """
        local = inner(point.x, point.x) / step
        return min(self._value_at_zero, local) if self._value_at_zero else local

    def residual_scale(self, point: Point, step: float) -> float:
        """Return the unit of the residual: ‖∇f(0)‖, or L‖x‖ where that says nothing."""
        local = norm(point.x) / step
        if self._slope_at_zero:
            # A loss that is very steep at zero must not excuse a large residual elsewhere.
            return min(self._slope_at_zero, 10 * max(local, norm(point.grad)))
        return max(local, EPS * self._slope_at_one)

    @lazy
    def value_at_zero(self) -> float:
        with np.errstate(all="ignore"):
            return self.f._at_zero(self.zeros()).value

    @property
    def _value_at_zero(self) -> float:
        return _size_or_zero(self.value_at_zero)

    @lazy
    def _slope_at_zero(self) -> float:
        with np.errstate(all="ignore"):
            return _size_or_zero(norm(self.f._at_zero(self.zeros()).grad))

    @lazy
    def _slope_at_one(self) -> float:
        with np.errstate(all="ignore"):
            return _size_or_zero(norm(self.f._at(self.zeros() + 1).grad))


def _size_or_zero(value: float) -> float:
    return abs(value) if math.isfinite(value) else 0.0
