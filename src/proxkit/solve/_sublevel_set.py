"""The constraint f(x) ≤ level: points that meet it, and bounds on the least penalty under it."""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, epsilon, norm
from proxkit._core.dual import feasible_scalings, free_entries
from proxkit._core.loss import Point, point_at
from proxkit._core.penalty import Penalty
from proxkit._core.result import held_failures
from proxkit.certificates._problem import Problem
from proxkit.losses import LeastSquares, ObservedEntries
from proxkit.operators._low_rank import LowRankMatrix, as_dtype, from_svd, thin_svd, truncated
from proxkit.solvers._line_search import line_minimum
from proxkit.solvers._newton import newton_points
from proxkit.solvers._preconditioner import support_preconditioner
from proxkit.solvers.low_rank import refit

# An entry is known to this many roundings, and a sum to as many of its total.
_ROUNDINGS = 16
# The residual of an exact fit may be this share of the data, or else its rounding.
_EXACT = 1e-12
# The margin inside the level grows by this factor, so many times, until a rounded x meets it.
_MARGIN_GROWTH, _MAX_MARGINS = 4, 4
# An extrapolation goes at most this many times as far as the last move.
_FARTHEST = 100.0
# Refits aim at this share of the limit: for an exact fit, and for any other.
_EXACT_GOAL, _GOAL = 1e-4, 0.99
# They go on while each Newton step takes f below this share of itself, for so many steps.
_FAST_FALL, _MAX_NEWTON_STEPS = 0.1, 9
# The shares of the largest entry below which others are tried at zero, in turn.
_BOLD_CUT, _CAUTIOUS_CUT = 1e-9, 1e-13


class SublevelSet:
    """The set {x : f(x) ≤ level}, for points in the problem's own precision."""

    def __init__(self, problem: Problem, level: float, at_zero: float) -> None:
        self._f, self._dtype, self.level = problem.f, problem.dtype, level
        self._eps = epsilon(problem.dtype)
        self.is_squares = isinstance(problem.f, LeastSquares | ObservedEntries)
        size = math.prod(problem.shape)
        self.most_recoverable = min(getattr(getattr(self._f, "b", None), "size", size), size - 1)
        """The largest support that is worth a refit."""
        self.limit, self._data = level, 0.0
        if self.is_squares and level >= 0:
            # No residual can be asked to be smaller than the rounding of the data.
            self._data = math.sqrt(2 * at_zero)
            self.limit = max(level, (max(_EXACT, _ROUNDINGS * self._eps) * self._data) ** 2 / 2)

    @property
    def is_exact_fit(self) -> bool:
        return self.limit > self.level

    def rounded(self, x: Any) -> Any:
        """Return x in the problem's dtype, if it then meets the level by a fresh evaluation."""
        if isinstance(x, LowRankMatrix):
            factors: Any = as_dtype(x, self._dtype)
            return factors if self._f(as_dtype(factors, x.dtype)) <= self.limit else None
        answer = x.astype(self._dtype, copy=False)
        return answer if point_at(self._f, answer.astype(x.dtype)).value <= self.limit else None

    def crossing(self, outside: Point, inside: Point) -> Any:
        """Return the first point that meets the level on the way from `outside` to `inside`."""

        def between(t: float) -> tuple[float, Array]:
            point = inside.toward(outside, t)
            return point.value, point.x

        sensitivity = self._data * math.sqrt(2 * max(self.limit, 0.0))
        return self._root(between, inside.x, sensitivity or norm(inside.grad) * norm(inside.x))

    def factored_crossing(self, outside: LowRankMatrix, inside: LowRankMatrix) -> Any:
        """Do the same for factors, and keep the rank from doubling."""
        rank = max(outside.rank, inside.rank)

        def between(t: float) -> tuple[float, LowRankMatrix]:
            left = np.hstack([inside.u * ((1 - t) * inside.s), outside.u * (t * outside.s)])
            u, s, vt = thin_svd(left, np.vstack([inside.vt, outside.vt]))
            x: Any = truncated(from_svd(u, s, vt), rank)
            return self._f(x), x

        return self._root(between, inside, self._data * math.sqrt(2 * self.limit))

    def _root(
        self, between: Callable[[float], tuple[float, Any]], inside: Any, sensitivity: float
    ) -> Any:
        """Find where f reaches the level along a curve that is inside at 0 and outside at 1."""
        if self.is_exact_fit:
            return self.rounded(inside)
        # Stay far enough inside that the user's own sum, in another order, agrees.
        margin = _ROUNDINGS * EPS * abs(self.limit) + max(4 * EPS, self._eps / 8) * sensitivity
        for _ in range(_MAX_MARGINS):
            target = self.limit - margin
            if not between(0.0)[0] < target < between(1.0)[0]:
                break
            t = scipy.optimize.brentq(
                lambda w, goal: between(w)[0] - goal, 0.0, 1.0, (target,), xtol=1e-18, disp=False
            )
            if (x := self.rounded(between(t)[1])) is not None:
                return x
            margin *= _MARGIN_GROWTH
        return self.rounded(inside)

    def refitted(self, x: LowRankMatrix) -> Any:
        """Return x after a few Newton steps at its rank; only its f decides whether it is used."""
        assert isinstance(self._f, ObservedEntries)
        with held_failures():
            return as_dtype(refit(self._f, x, tol=1e-14, max_iter=20), x.dtype)

    @staticmethod
    def extrapolated(earlier: Point, later: Point) -> Point:
        """Return the point of least f on the line through two solutions, beyond the later one."""
        return earlier.toward(later, min(max(line_minimum(earlier, later), 1.0), _FARTHEST))

    def fitted(self, point: Point, support: Array | None) -> Point:
        """Lower a least-squares f toward the level by moving the `support`, or every entry."""
        precondition = (
            (lambda v: v) if support is None else support_preconditioner(self._f, support)
        )
        goal = self.limit * (_EXACT_GOAL if self.is_exact_fit else _GOAL)
        for better in islice(
            newton_points(point, precondition=precondition), 1, 1 + _MAX_NEWTON_STEPS
        ):
            is_done = better.value <= goal or better.value > _FAST_FALL * point.value
            point = better
            if is_done:
                break
        return point

    def pruned(self, point: Point) -> Point:
        """Zero the entries of an exact fit that are only its rounding."""
        size = np.abs(point.x)
        for cut in (max(_BOLD_CUT, _ROUNDINGS * self._eps), _CAUTIOUS_CUT):
            sparser = point_at(self._f, np.where(size > cut * size.max(), point.x, 0))
            if sparser.value <= self.limit / 4:
                return sparser
        return point

    def squares_bound(self, point: Point, g: Penalty, lam: float) -> float:
        """Bound the least g from below, given a least-squares point near min f + lam·g.

        Every y gives −⟨b, y⟩ − σ‖y‖ − g*(−Aᴴy); here y is the residual over `lam`. The
        Lagrangian's bound is lower by (‖r‖ − σ)²/(2·lam), which is too much when σ is small.
        """
        dual = point.dual(free_entries(g, point.x))
        if dual is None or self.level < 0 or not 0 < point.value < math.inf:
            return -math.inf
        # The conjugate is s·⟨b, r⟩ + s²‖r‖²/2. At this s neither part drowns the other.
        far = max(self._data / math.sqrt(point.value), 1.0)
        ahead, behind = dual.conjugate(far), dual.conjugate(-far)
        linear, length = (ahead - behind) / (2 * far), math.sqrt(max(ahead + behind, 0.0)) / far
        gain = -(linear + math.sqrt(2 * self.level) * length) / lam
        candidates: Any = feasible_scalings(g, dual.grad / -lam)
        return max((scale * gain - cost for scale, cost in candidates), default=-math.inf)
