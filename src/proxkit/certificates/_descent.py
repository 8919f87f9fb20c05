"""The test that stands in for a gap: an attempt to lower F by a method that bears ill-conditioning.

A small residual says little where f is nearly flat, and so do a few products with its Hessian.
This search is L-BFGS (Liu and Nocedal, 1989) on the gradient mapping G. Each trial point comes out
of g's prox, so it is feasible, and whatever it gains is real.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.loss import Point
from proxkit._core.penalty import Penalty

_MAX_EVALUATIONS = 1000
# A small problem keeps every pair, which ends in about as many steps as it has variables.
_MAX_PAIRS, _MAX_STORED_ENTRIES = 200, 40_000
_MAX_TRIALS, _MAX_SHORTENINGS = 8, 40
# The curvature condition of a strong Wolfe line search.
_SLOPE_REDUCTION = 0.5
# A change in F below this share of the tolerance is ignored, since it may be rounding.
_NEGLIGIBLE = 1e-3
# The search ends after so many evaluations without progress: some, and more for each variable.
_PATIENCE, _PATIENCE_PER_VARIABLE, _MAX_PATIENCE = 20, 4, 220
# Without a bracket, the most that a secant may lengthen a step, and the factor if it has no root.
_MAX_GROWTH, _BLIND_GROWTH = 1e4, 100.0
# A trial keeps this share of the bracket away from its ends.
_SAFEGUARD = 0.1
# A length that is far too long is divided by this.
_SHORTENING = 10


class _Trial:
    """A point with F, and with G if F is finite."""

    def __init__(self, point: Point, g: Penalty, step: float) -> None:
        self.point, self.fun = point, point.value + float(g(point.x))
        if not math.isfinite(self.fun) or not math.isfinite(norm(point.grad)):
            self.fun = math.inf
            return
        forward = point.x - step * point.grad
        mapped = g.prox(forward, step)
        # Where the prox does nothing G is the gradient, which a short step would round away.
        is_free = mapped == forward
        self.mapping = np.where(is_free, point.grad, (point.x - mapped) / step)
        self.rounding = EPS * norm(point.x[~is_free]) / step


class _InverseHessian:
    """The L-BFGS map, with each loop of its recursion written as one triangular solve."""

    def __init__(self, first_step: float, size: int) -> None:
        self._scale = first_step
        self._capacity = min(max(_MAX_STORED_ENTRIES // size, 2), _MAX_PAIRS)
        self._moves = self._changes = np.empty((0, size))
        self._products = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._moves)

    def update(self, move: Array, change: Array) -> None:
        """Record that `move` changed G by `change`, if that shows positive curvature."""
        move, change = _as_reals(move), _as_reals(change)
        if not (curvature := move @ change) > 0:
            return
        first = max(len(self) + 1 - self._capacity, 0)
        self._moves = np.vstack([self._moves[first:], move])
        self._changes = np.vstack([self._changes[first:], change])
        kept, self._products = self._products[first:, first:], np.zeros((len(self), len(self)))
        self._products[:-1, :-1] = kept
        self._products[:, -1] = self._moves @ change
        self._scale = curvature / (change @ change)

    def __call__(self, mapping: Array) -> Array:
        if not len(self):
            return self._scale * mapping
        moves, changes, products = self._moves, self._changes, self._products
        solve, v = scipy.linalg.blas.dtrsv, _as_reals(mapping)
        alphas = solve(products, moves @ v)
        v = self._scale * (v - alphas @ changes)
        right = products.diagonal() * alphas - changes @ v
        v += solve(products, right, trans=1) @ moves
        return np.asarray(v.view(mapping.dtype).reshape(mapping.shape))


def _as_reals(x: Array) -> Array:
    return np.ascontiguousarray(x).ravel().view(np.float64)


class DescentSearch:
    """Looks for points lower than `start`, for a convex g with an exact prox.

    `step` is near 1/L, and `enough` is the error in F that would be tolerated.
    """

    def __init__(
        self, start: Point, g: Penalty, step: float, enough: float, out_of_time: Callable[[], bool]
    ) -> None:
        self._start, self._g, self._step, self._enough = start, g, step, enough
        self._out_of_time, self._evaluations = out_of_time, 0

    def lowest_point(self, target: float = -math.inf) -> Point | None:
        """Descend until F is below `target`, no more can be gained, or the budget is spent.

        Return None if time ran out first, which leaves the question open.
        """
        current = lowest = _Trial(self._start, self._g, self._step)
        if current.fun == math.inf:
            return self._start
        size = len(_as_reals(current.mapping))
        inverse = _InverseHessian(self._step, size)
        # Conjugate directions can take a step for each variable before ‖G‖ falls.
        patience = min(_PATIENCE + _PATIENCE_PER_VARIABLE * size, _MAX_PATIENCE)
        least_fun, least_norm, deadline = current.fun, norm(current.mapping), patience
        while self._evaluations < min(deadline, _MAX_EVALUATIONS):
            if lowest.fun < target or self._is_settled(current):
                break
            if self._out_of_time():
                return None
            found = self._line_search(current, -inverse(current.mapping))
            if found is None:
                if not len(inverse):
                    break
                inverse = _InverseHessian(self._step, size)
                continue
            inverse.update(found.point.x - current.point.x, found.mapping - current.mapping)
            current, gain = found, least_fun - found.fun
            if gain > _NEGLIGIBLE * self._enough or norm(current.mapping) < least_norm / 2:
                least_norm = min(least_norm, norm(current.mapping))
                deadline = self._evaluations + patience
            if gain > -_NEGLIGIBLE * self._enough:
                lowest, least_fun = current, min(least_fun, current.fun)
        return lowest.point

    def _is_settled(self, trial: _Trial) -> bool:
        """Say whether ‖G‖²/(2μ) is tolerable even if the curvature μ is only εL."""
        length = norm(trial.mapping)
        return length <= max(trial.rounding, math.sqrt(2 * EPS * self._enough / self._step))

    def _line_search(self, base: _Trial, direction: Array) -> _Trial | None:
        """Find where the slope ⟨G, direction⟩ nearly vanishes; return None if F only rises."""
        # The prox maps this point to x, and a step of −step·G from it to the forward-backward step.
        origin = base.point.x - self._step * (base.point.grad - base.mapping)
        first_slope = inner(base.mapping, direction)
        low, low_slope, high, high_slope = 0.0, first_slope, math.inf, math.nan
        length, best = 1.0, None
        for trials in range(_MAX_SHORTENINGS):
            # A step that is far too long shows nothing, so shorten it while it promises a gain.
            may_overshoot = best is None and -first_slope * length > self._enough
            if trials >= _MAX_TRIALS and not may_overshoot:
                break
            x = self._g.prox(origin + length * direction, self._step)
            trial = _Trial(base.point.at(np.asarray(x)), self._g, self._step)
            self._evaluations += 1
            slope = inner(trial.mapping, direction) if trial.fun < math.inf else math.nan
            is_lower = trial.fun <= (best or base).fun + _NEGLIGIBLE * self._enough
            if is_lower:
                best = trial
                if abs(slope) <= _SLOPE_REDUCTION * abs(first_slope):
                    break
            if is_lower and slope < 0:
                low, low_slope = length, slope
            else:
                high, high_slope = length, slope
            length = _next_length(first_slope, low, low_slope, high, high_slope)
            if best is None and trials >= _MAX_TRIALS:
                length = high / _SHORTENING
        return best


def _next_length(
    first_slope: float, low: float, low_slope: float, high: float, high_slope: float
) -> float:
    """Return the secant's root: beyond `low` without a bracket, and well inside one otherwise."""
    if high == math.inf:
        rise = low_slope - first_slope
        return low * (min(-first_slope / rise, _MAX_GROWTH) if rise > 0 else _BLIND_GROWTH)
    share = low_slope / (low_slope - high_slope) if high_slope > 0 > low_slope else 0.0
    return low + (high - low) * min(max(share, _SAFEGUARD), 1 - _SAFEGUARD)
