"""The base of convex sums of a function of one entry, and such a sum inside a box."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, Weight, as_double, inner
from proxkit._core.dual import critical_lambda, feasible_scalings, free_entries
from proxkit._core.penalty import (
    Penalty,
    absorbed,
    is_entrywise,
    is_uniform,
    membership_slack,
    merged_pair,
    unmerged,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_sum
from proxkit._core.separable import SeparableForm, separable_form
from proxkit._core.slopes import HasSlopes, maximiser, slope_range
from proxkit._core.sum_rules import absorbed_orthant
from proxkit._core.term import shape_of, strong_convexity, suggested_shape
from proxkit.penalties._base import CheckedPenalty
from proxkit.sets._base import check_fits
from proxkit.sets._box import Box, is_orthant
from proxkit.sets._thresholding import largest_ratio, with_sizes


class Entrywise(CheckedPenalty, HasSlopes):
    """Σ φ(xᵢ) for a convex φ. The conjugate follows from `_maximiser` and `_slope_range`."""

    _entrywise = True
    _takes_complex = False

    _open_domain: tuple[float, float] | None = None
    """The ends of a domain that does not include them."""

    def _slopes(self) -> tuple[Weight, Weight]:
        slopes = self._slope_range()
        if slopes is None:
            self._lacks("conjugate")
        return slopes

    def _inside(self, x: Array) -> Array:
        """Move entries that rounding has put on an end of the domain to its inside."""
        if self._open_domain is None:
            return x
        low, high = np.array(self._open_domain, x.dtype)
        least = np.nextafter(low, high) if low else np.finfo(x.dtype).tiny
        return np.asarray(np.clip(x, least, np.nextafter(high, low) if high < math.inf else high))

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·g(x)."""
        return self._inside(super().prox(v, step))

    def conjugate(self, u: ArrayLike) -> float:
        """Return g*(u) = sup_x ⟨u, x⟩ − g(x)."""
        u = self._checked(u, "u")
        (low, high), slack = self._slopes(), membership_slack(u)
        u = np.abs(as_double(u)) if u.dtype.kind == "c" else as_double(u)
        nearest = np.clip(u, low, high)
        if not (np.abs(u - nearest) <= slack * np.abs(nearest)).all():
            return math.inf
        with np.errstate(over="ignore"):
            return self._conjugate(np.asarray(nearest))

    def _conjugate(self, u: Array) -> float:
        """Return g*(u) for a real u within the slopes."""
        x = self._inside(self._maximiser(u))
        value = self._value(x) if np.isfinite(x).all() else math.inf
        return inner(u, x) - value if value < math.inf else math.inf

    def _offers(self, method: str) -> bool:
        return self._slope_range() is not None if method == "conjugate" else super()._offers(method)

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        if not self._offers("conjugate"):
            return []
        u, (low, high) = np.abs(u) if u.dtype.kind == "c" else u, self._slopes()
        above = largest_ratio(np.maximum(u, 0), np.where(np.asarray(high) > 0, high, np.inf))
        below = largest_ratio(np.maximum(-u, 0), np.where(np.asarray(low) < 0, -low, np.inf))
        scale = min(1.0, (1 - 4 * EPS) / max(above, below, 0.5))
        if not ((scale * u >= low) & (scale * u <= high)).all():
            return []
        # Some conjugates are infinite at the very end of the slopes.
        scales = [scale] if scale == 1 else [scale, scale * (1 - 1e-6)]
        with np.errstate(over="ignore"):
            return [(s, self._conjugate(s * u)) for s in scales]

    def _free(self, x: Array) -> Array | None:
        if (slopes := self._slope_range()) is None:
            return None
        free = np.broadcast_to((slopes[0] == 0) & (slopes[1] == 0), x.shape)
        return free if free.any() else None

    def _is_uniform(self) -> bool:
        return True

    def _merged(self, other: Penalty) -> Penalty | None:
        return in_box(self, other)


class Radial(Entrywise):
    """Σ φ(|xᵢ|), for real or complex x, with slopes up to `_steepest`."""

    _takes_complex = True
    _sign_invariant = True
    _steepest: float

    @abstractmethod
    def _costs(self, size: Array) -> Array:
        """Return φ at each modulus."""

    @abstractmethod
    def _shrunk(self, size: Array, step: float) -> Array:
        """Return the prox of each modulus."""

    @abstractmethod
    def _modulus_at_slope(self, magnitude: Array) -> Array:
        """Return the least modulus at which φ has each slope, for slopes that φ has."""

    def _value(self, x: Array) -> float:
        with np.errstate(over="ignore"):
            return float(self._costs(np.abs(x)).sum())

    def _prox(self, v: Array, step: float) -> Array:
        return with_sizes(v, self._shrunk(np.abs(v), step)) if step else v

    def _slope_range(self) -> tuple[Weight, Weight]:
        return -self._steepest, self._steepest

    def _maximiser(self, u: Array) -> Array:
        magnitude = np.abs(u)
        modulus = (
            self._modulus_at_slope(np.minimum(magnitude, self._steepest)) if self._steepest else 0.0
        )
        return with_sizes(u, np.where(magnitude > self._steepest, math.inf, modulus))


def in_box(g: Penalty, box: Penalty) -> Penalty | None:
    """Return g + box as one term, if g is convex and entrywise and has no option for the box."""
    if not isinstance(box, Box) or isinstance(g, Box) or not (g.convex and is_entrywise(g)):
        return None
    return (is_orthant(box) and absorbed_orthant(g)) or Boxed(g, box)


class Boxed(Entrywise, HasPiecewiseForm):
    """A convex entrywise g inside a box. In one dimension, to constrain is to clip."""

    def __init__(self, g: Penalty, box: Box) -> None:
        self.g, self.box = g, box
        self._shape, self._strong_convexity = shape_of(g), strong_convexity(g)

    def __repr__(self) -> str:
        return f"{self.g!r} + {self.box!r}"

    def _check_shape(self, shape: Shape) -> None:
        check_fits(self.box, shape)

    def __call__(self, x: ArrayLike) -> float:
        return self.g(x) if self.box.contains(x) else math.inf

    def _value(self, x: Array) -> float:
        return self(x)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        return self._prox(self._checked(v, "v"), step)

    def _prox(self, v: Array, step: float) -> Array:
        return self.box.project(self.g.prox(v, step))

    def _slope_range(self) -> tuple[Weight, Weight] | None:
        if (slopes := slope_range(self.g)) is None:
            return None
        low = np.where(np.isinf(self.box.lower), slopes[0], -math.inf)
        return low, np.where(np.isinf(self.box.upper), slopes[1], math.inf)

    def _maximiser(self, u: Array) -> Array:
        return self.box.project(maximiser(self.g, u))

    def _free(self, x: Array) -> Array | None:
        mine, boxed = free_entries(self.g, x), free_entries(self.box, x)
        return None if mine is None or boxed is None else mine & boxed

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        # A box only lowers the conjugate, so g's own bounds hold; they are better if it is far.
        return [*super()._feasible_scalings(u), *feasible_scalings(self.g, u)]

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        self._check_shape(shape)
        form, box = separable_form(self.g, shape), self.box
        if form is None:
            return None
        form = replace(form, lower=box.lower, upper=box.upper)
        # An infinite weight fixes its entry at zero. If the box forbids that, nothing is feasible.
        is_fixed = np.isinf(form.l1)
        low = np.where(is_fixed, np.maximum(box.lower, 0), form.floor)
        return (
            form if np.all(low <= np.where(is_fixed, np.minimum(box.upper, 0), box.upper)) else None
        )

    def _unmerged(self) -> list[Penalty]:
        return [*unmerged(self.g), self.box]

    def _zero_level(self, u: Array) -> float | None:
        lower, upper = np.asarray(self.box.lower), np.asarray(self.box.upper)
        if (lower > 0).any() or (upper < 0).any():
            return None
        return critical_lambda(self.g, np.where(np.where(u > 0, upper, lower) == 0, 0, u))

    def _is_uniform(self) -> bool:
        return is_uniform(self.g) and is_uniform(self.box)

    def _scaled(self, factor: float) -> Penalty:
        return Boxed(factor * self.g, self.box)

    def _merged(self, other: Penalty) -> Penalty | None:
        if (box := absorbed(self.box, other)) is not None and isinstance(box, Box):
            return Boxed(self.g, box)
        inside = merged_pair(self.g, other)
        return None if inside is None else in_box(inside, self.box)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_sum([self.g, self.box], shape)

    def _suggested_shape(self) -> Shape | None:
        return suggested_shape(self.box) or suggested_shape(self.g)
