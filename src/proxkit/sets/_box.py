"""Bounds on each entry."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double
from proxkit._core.checks import as_floating, check_broadcast, check_not_empty, check_real
from proxkit._core.face import Face, HasFace, free_face
from proxkit._core.lazy import lazy
from proxkit._core.penalty import Penalty, Set, is_sign_invariant, membership_slack
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, bounds
from proxkit._core.separable import SeparableForm
from proxkit._core.sum_rules import absorbed_orthant
from proxkit._core.term import offers
from proxkit.sets._base import CheckedTerm, in_double
from proxkit.sets._orthant import on_orthant


def _check_bound(value: Any, name: str, empty_at: float) -> Weight:
    bound = as_floating(value, name)
    check_real(bound, name)
    check_not_empty(bound.shape, name)
    if np.isnan(bound).any():
        raise ValueError(f"{name} contains NaN")
    if (bound == empty_at).any():
        raise ValueError(f"{name} contains {empty_at}, which no number can meet")
    if not bound.ndim:
        return float(bound)
    bound = bound.astype(np.float64)
    bound.flags.writeable = False
    return bound


def check_interval(
    lower: Any, upper: Any, names: tuple[str, str] = ("lower", "upper")
) -> tuple[Weight, Weight]:
    """Return bounds, which may be arrays and infinite, with lower ≤ upper."""
    if isinstance(lower, int | float) and isinstance(upper, int | float) and lower < upper:
        return float(lower), float(upper)
    first, second = names
    low, high = _check_bound(lower, first, math.inf), _check_bound(upper, second, -math.inf)
    try:
        lows, highs = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(
            f"{first} has shape {np.shape(low)}, which does not fit {second}'s {np.shape(high)}"
        ) from None
    if (wrong := lows > highs).any():
        raise ValueError(f"{first} is above {second}: {lows[wrong][0]:g} > {highs[wrong][0]:g}")
    return low, high


def interval_support(u: Array, lower: Weight, upper: Weight) -> Array:
    """Return sup uᵢx over lowerᵢ ≤ x ≤ upperᵢ, for each entry."""
    ends = np.where(u > 0, upper, lower).astype(float, copy=False)
    np.copyto(ends, 0.0, where=u == 0)
    return np.asarray(np.multiply(ends, u, out=ends))


class Box(CheckedTerm, Set, HasFace, HasPiecewiseForm):
    """The box {x : lower ≤ x ≤ upper}.

    Parameters
    ----------
    lower, upper : float or array_like
        Bounds that broadcast to x. They may be infinite, as they are by default.
    """

    convex = True
    _takes_complex = False
    _entrywise = True

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        self.lower, self.upper = check_interval(lower, upper)

    @lazy
    def _open(self) -> Any:
        return np.isinf(self.lower) | np.isinf(self.upper)

    @lazy
    def _sizes(self) -> list[Array]:
        sizes = [np.where(np.isinf(b), 0, np.abs(b)) for b in (self.lower, self.upper)]
        # A far bound must not loosen a near one, so only a bound at zero borrows the other's size.
        return [np.where(a > 0, a, np.minimum(b, 1e-3)) for a, b in (sizes, sizes[::-1])]

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self.lower, shape, "lower")
        check_broadcast(self.upper, shape, "upper")

    def project(self, v: ArrayLike) -> Array:
        """Return v with each entry clipped to its bounds."""
        v = self._checked(v, "v")
        return np.asarray(np.clip(v, self.lower, self.upper), v.dtype)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the box, to within the rounding of the bounds to its dtype."""
        x = self._checked(x, "x")
        below, above = (membership_slack(x) * size for size in self._sizes)
        return bool((x >= self.lower - below).all() and (x <= self.upper + above).all())

    def lmo(self, direction: ArrayLike) -> Array:
        """Return the corner that is least along `direction`."""
        if self._open.any():
            raise NotImplementedError(f"{self!r} is unbounded, so it does not offer lmo()")
        direction = self._checked(direction, "direction")
        return in_double(lambda d: np.where(d < 0, self.upper, self.lower), direction)

    def conjugate(self, u: ArrayLike) -> float:
        """Return Σ max(lowerᵢ·uᵢ, upperᵢ·uᵢ)."""
        u = as_double(self._checked(u, "u"))
        return float(interval_support(u, self.lower, self.upper).sum())

    def _offers(self, method: str) -> bool:
        return not self._open.any() if method == "lmo" else super()._offers(method)

    def _free(self, x: Array) -> Array | None:
        if not self._open.any():
            return None
        free = self._open & (x > self.lower) & (x < self.upper)
        return free if free.any() else None

    def _is_uniform(self) -> bool:
        return isinstance(self.lower, float) and isinstance(self.upper, float)

    def _zero_level(self, u: Array) -> float | None:
        return 0.0 if is_orthant(self) and u.max() <= 0 else None

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        self._check_shape(shape)
        if is_orthant(self):
            return SeparableForm(positive=True)
        return SeparableForm(lower=self.lower, upper=self.upper)

    def _merged(self, other: Penalty) -> Penalty | None:
        if not isinstance(other, Box):
            if not (is_orthant(self) and offers(other, "prox")):
                return None
            return on_orthant(other) if is_sign_invariant(other) else absorbed_orthant(other)
        lower, upper = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        # Boxes that do not meet stay a sum, which a solve reports as infeasible.
        return Box(lower, upper) if np.all(lower <= upper) else None

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return free_face((z > self.lower) & (z < self.upper))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        return bounds(shape, self.lower, self.upper)

    def _suggested_shape(self) -> Shape | None:
        return np.broadcast(self.lower, self.upper).shape or None


class NonNegative(Box):
    """The non-negative orthant {x : x ≥ 0}."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)

    def project(self, v: ArrayLike) -> Array:
        """Return v with its negative entries set to zero."""
        return np.asarray(np.maximum(self._checked(v, "v"), 0))

    def contains(self, x: ArrayLike) -> bool:
        """Say whether no entry is negative."""
        return bool(self._checked(x, "x").min() >= 0)


def is_orthant(box: Box) -> bool:
    """Say whether the box is x ≥ 0."""
    return not np.any(box.lower) and bool(np.isinf(box.upper).all())
