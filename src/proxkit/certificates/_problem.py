"""A problem min f + g, which can certify any point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from proxkit._core.arrays import EPS, WORST_SHARE, Array, Shape, double_dtype, epsilon, inner, norm
from proxkit._core.dual import free_entries
from proxkit._core.lazy import lazy, share_lazy
from proxkit._core.loss import (
    Loss,
    Point,
    default_start,
    is_opaque,
    is_quadratic,
    looks_single,
    lower_bound_of,
    point_at,
    point_at_zero,
)
from proxkit._core.penalty import Penalty, has_iterative_prox
from proxkit.certificates._certificate import (
    ROUNDING,
    Certificate,
    by_residual,
    passes,
    tightened,
    tolerated_error,
    with_height,
)
from proxkit.certificates._descent import DescentSearch
from proxkit.certificates._error_estimate import estimated_error
from proxkit.certificates._gap import gap_above, lower_bound
from proxkit.certificates._residual import natural_step, residual
from proxkit.certificates._scales import (
    ZERO_SHARE,
    capped_at_share_of_objective,
    exact_fit_share,
    extrapolated_to_zero,
    finite_size,
    local_range,
)

T = TypeVar("T")

# A loss that may be negative counts as zero within this share of the terms that cancel in it.
_CANCELLED_SHARE = 4 * EPS
# Two estimates of a gradient's size agree if they are within this factor.
_SAME_ORDER = 10
# An x below this share of the start is on its way to zero.
_SHRUNK = 1e-6


@dataclass
class LowerPoint:
    """Holds the point at which a descent check found F much lower, and the step that it used."""

    point: Point | None = None
    step: float = 1.0


@dataclass(frozen=True, eq=False)
class Problem:
    """What a solver is given. Solvers work in double precision; `dtype` is the answer's."""

    f: Loss
    g: Penalty
    shape: Shape
    dtype: np.dtype[Any]
    memo: dict[object, tuple[Loss, Penalty, object]] = field(default_factory=dict, kw_only=True)
    tol: float = 1e-6
    continuation: bool = False
    start: Array | None = None
    """Where a user's own f was started, if not at zero. It is then never called at zero."""
    out_of_time: Callable[[], bool] = lambda: False
    """Whether the solve's `max_time` has passed."""

    @lazy
    def lower_point(self) -> LowerPoint:
        """Filled when a small residual fails its descent check; "auto" restarts there."""
        return LowerPoint()

    @property
    def convex(self) -> bool:
        return self.f.convex and self.g.convex

    def prepared(self, prepare: Callable[["Problem"], T]) -> T:
        """Return prepare(self), which is kept for all copies of the problem with the same terms."""
        known = self.memo.get(prepare)
        if known is None or known[0] is not self.f or known[1] is not self.g:
            known = self.memo[prepare] = self.f, self.g, prepare(self)
        return cast(T, known[2])

    def prepared_for_loss(self, prepare: Callable[["Problem"], T]) -> T:
        """Do the same for what depends on f alone, which is then kept along a path."""
        known = self.memo.get(prepare)
        if known is None or known[0] is not self.f:
            known = self.memo[prepare] = self.f, self.g, prepare(self)
        return cast(T, known[2])

    def forget(self, prepare: Callable[["Problem"], object]) -> None:
        """Free what was kept of prepare(self)."""
        self.memo.pop(prepare, None)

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
        share_lazy(self, other, "value_at_zero", "_sizes_at_zero")
        return other

    def bound(self, point: Point) -> float:
        """Return a lower bound on min F from the dual point at `point`, or −∞."""
        if not self.convex or not math.isfinite(point.value):
            return -math.inf
        return lower_bound(point.dual(free_entries(self.g, point.x)), self.g, point.x)

    def certify(self, point: Point, step: float, bound: float = -math.inf) -> Certificate:
        """Certify a point; `step` is near 1/L, and `bound` any other lower bound on min F."""
        fun = self.objective(point)
        gap = gap_above(max(bound, self.bound(point)), fun)
        mapping = residual(point, self.g, step)
        if gap is not None:
            certificate = Certificate(fun, gap, mapping, self.gap_scale(point, step))
            return self.with_loss_height(certificate, point)
        certificate = by_residual(fun, mapping, self.residual_unit(point, step))
        if passes(certificate, self.tol):
            return self.checked_by_descent(certificate, point, step)
        return certificate

    def with_loss_height(self, certificate: Certificate, point: Point | None = None) -> Certificate:
        """Take the loss's constant out of what `tol` is relative to, as every gap needs."""
        if certificate.gap is None:
            return certificate
        if lower_bound_of(self.f) == -math.inf and not passes(certificate, self.tol):
            return certificate  # The height would cost evaluations, and could not make it pass.
        return with_height(certificate, self._height(certificate.fun, point))

    def tolerance_at(self, point: Point, fun: float, rounding_scale: float) -> float:
        """Return the most that F(x) − min F may be at a point where F is `fun`."""
        return tolerated_error(self.tol, fun, self._height(fun, point), rounding_scale)

    def _height(self, fun: float, point: Point | None) -> float:
        """Return F above f's lower bound, or without one, how much F varies around x."""
        if (floor := lower_bound_of(self.f)) > -math.inf:
            return abs(fun - floor)
        if point is None:
            return math.inf
        anchors = [self.zeros()] if self.start is None else [self.zeros(), self.start]
        return local_range(point, float(self.g(point.x)), anchors)

    def checked_by_descent(
        self, certificate: Certificate, point: Point, step: float
    ) -> Certificate:
        """Fail a residual that passed, if F is still further than `tol` from its minimum."""
        error, enough = self.estimate_error(point, step)
        return tightened(certificate, enough / error) if error > enough else certificate

    def estimate_error(self, point: Point, step: float) -> tuple[float, float]:
        """Return an estimate of F(x) − min F, and the most it may be. It may fill `lower_point`."""
        fun = self.objective(point)
        enough = self.tolerance_at(point, fun, self.gap_scale(point, step))
        enough = max(enough, step * self._gradient_floor(point, step) ** 2)
        if self.g.convex and not has_iterative_prox(self.g):
            return self._gain_by_descent(point, step, enough), enough
        return estimated_error(point, self.g, step, fun, enough), enough

    def search(self, start: Point, g: Penalty, step: float, enough: float) -> DescentSearch:
        """Return a search for lower points that keeps to the solve's time limit."""
        return DescentSearch(start, g, step, enough, self.out_of_time)

    def _gain_by_descent(self, point: Point, step: float, enough: float) -> float:
        """Return how much lower F is at another point, which is kept for the next check."""
        fun, known, start = self.objective(point), self.lower_point.point, point
        if known is not None and self.objective(known) < fun:
            gain = fun - self.objective(known)
            # Without convexity, the known point may lie in another basin than the solver's.
            if self.convex or self.objective(point.toward(known, 0.5)) <= fun - gain / 2:
                if gain > enough:
                    return gain
                start = known
        lowest = self.search(start, self.g, step, enough).lowest_point()
        if lowest is None:
            return math.inf
        gain = fun - self.objective(lowest)
        self.lower_point.point = lowest if gain > enough else None
        self.lower_point.step = step
        return gain

    def gap_scale(self, point: Point, step: float) -> float:
        """Return the size of the terms whose rounding a gap cannot get below.

        The splitting methods add the rounding of x itself.
        """
        size = self._size_of_cancelling_terms(point, step)
        if WORST_SHARE * point.value >= ROUNDING * size:
            return size  # The cap cannot bind, so spare its evaluations.
        if not is_quadratic(self.f):
            # A step from a steeper region overstates L here.
            size = min(size, inner(point.x, point.x) / natural_step(point))
        return capped_at_share_of_objective(size, self.objective(point), self._zero_share(point))

    def _size_of_cancelling_terms(self, point: Point, step: float) -> float:
        """Return the smaller of |f(0)| and L‖x‖², since either can be far too large."""
        local, size = inner(point.x, point.x) / step, self.magnitude_at_zero
        if not size and local and is_quadratic(self.f):
            # f(0) = 0 says nothing. Mixed signs keep the terms of xᵀQx from cancelling.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], self.shape)
            size = finite_size(self.at(signs * point.x).value)
        return min(size, local) if size else local

    def _zero_share(self, point: Point) -> float:
        """Return the share of its terms below which F cannot be told from zero."""
        # A loss that is never negative stays accurate however small it is; others may cancel.
        share = ZERO_SHARE if lower_bound_of(self.f) == 0 else _CANCELLED_SHARE
        is_single = is_opaque(self.f) and looks_single(point.value)
        eps = epsilon(np.dtype(np.float32) if is_single else self.dtype)
        return max(share, exact_fit_share(eps))

    def residual_unit(self, point: Point, step: float) -> float:
        """Return the unit of the residual: ‖∇f(0)‖, or L‖x‖ where that says nothing."""
        local = norm(point.x) / step
        if self.gradient_norm_at_zero:
            # A loss that is very steep at zero must not excuse a large residual elsewhere.
            local = min(self.gradient_norm_at_zero, _SAME_ORDER * max(local, norm(point.grad)))
        return max(local, self._gradient_floor(point, step))

    def _gradient_floor(self, point: Point, step: float) -> float:
        """Return a gradient that counts as none. A minimum at x = 0 has no scale of its own."""
        if not is_opaque(self.f):
            return 0.0 if self.gradient_norm_at_zero else EPS * self._gradient_norm_elsewhere
        size = norm(point.x)
        has_shrunk = self.start is not None and size <= _SHRUNK * norm(self.start)
        if has_shrunk and step * norm(point.grad) <= _SAME_ORDER * size:
            return EPS * self._gradient_norm_elsewhere
        return 0.0

    @lazy
    def _sizes_at_zero(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            if self.start is not None:
                return extrapolated_to_zero(self.at(self.start))
            zero = self.at_zero()
            return zero.value, norm(zero.grad)

    @lazy
    def value_at_zero(self) -> float:
        """f(0), which is extrapolated from `start` if there is one."""
        with np.errstate(all="ignore"):
            return self.at_zero().value if self.start is None else self._sizes_at_zero[0]

    @property
    def magnitude_at_zero(self) -> float:
        """|f(0)|, or if zero is outside f's domain, |f| at its default start."""
        return finite_size(self.value_at_zero) if self.value_at_zero != math.inf else self._at_start

    @lazy
    def _at_start(self) -> float:
        zeros = self.zeros()
        start = default_start(self.f, zeros)
        return 0.0 if start is zeros else finite_size(self.at(start).value)

    @property
    def gradient_norm_at_zero(self) -> float:
        return finite_size(self._sizes_at_zero[1])

    @lazy
    def _gradient_norm_elsewhere(self) -> float:
        with np.errstate(all="ignore"):
            x = self.zeros() + 1 if self.start is None else self.start
            return finite_size(norm(self.at(x).grad))
