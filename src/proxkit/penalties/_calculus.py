"""Penalties made from one other: its conjugate, and its shift."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, epsilon, norm
from proxkit._core.checks import as_floating, check_broadcast, check_number
from proxkit._core.dual import feasible_scalings
from proxkit._core.face import Face, HasFace, face_of
from proxkit._core.penalty import (
    Penalty,
    Set,
    Wrapper,
    has_iterative_prox,
    is_entrywise,
    is_sign_invariant,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, per_entry, piecewise_form
from proxkit._core.term import offers, shape_of, suggested_shape
from proxkit.penalties._wrapping import ImageSet, check_penalty, value_near
from proxkit.sets._base import frozen, in_double, promoted

# At this step Moreau's identity projects on the domain. A power of two scales without rounding.
_VANISHING_STEP = 2.0**-200


class Conjugate(Penalty):
    """The convex conjugate g*(x) = sup_z ⟨x, z⟩ − g(z), with prox v − t·prox_{g/t}(v/t).

    Parameters
    ----------
    g : Penalty
        A convex penalty or set that offers `conjugate` and `prox`.
    """

    convex = True

    def __init__(self, g: Penalty) -> None:
        self.g = check_penalty(g, "g")
        if not g.convex:
            raise ValueError(f"g must be convex for Moreau's identity, but {g!r} is not")
        for method in ("conjugate", "prox"):
            if not offers(g, method):
                raise ValueError(f"g must offer {method}(), but {g!r} does not")
        self._shape, self._iterative = shape_of(g), has_iterative_prox(g)
        self._entrywise, self._sign_invariant = is_entrywise(g), is_sign_invariant(g)
        self._indicator = offers(g, "dual_norm")

    def __call__(self, x: ArrayLike) -> float:
        """Return g*(x)."""
        return self.g.conjugate(x)

    def _moreau(self, v: Array, step: float) -> Array:
        scaled = v / step
        return step * (scaled - self.g.prox(scaled, 1 / step))

    def _prox(self, v: Array, step: float) -> Array:
        x = self._moreau(v, step)
        # What has cancelled leaves rounding of v's size, which can put x outside the domain.
        for _ in range(3):
            if norm(x) > 0.1 * norm(v) or self(x) < math.inf:
                break
            x, v = self._moreau(x, _VANISHING_STEP), x
        return x

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return v − step·g.prox(v/step, 1/step)."""
        step = max(check_number(step, "step", at_least=0), _VANISHING_STEP)
        return in_double(lambda wide: self._prox(wide, step), as_floating(v, "v"))

    def conjugate(self, u: ArrayLike) -> float:
        """Return g(u)."""
        return self.g(u)


class Shifted(Wrapper, HasFace, HasPiecewiseForm):
    """The penalty x ↦ g(x − center).

    Parameters
    ----------
    g : Penalty
        A penalty or set.
    center : float or array_like
        It broadcasts to x.
    """

    def __init__(self, g: Penalty, center: ArrayLike) -> None:
        super().__init__(check_penalty(g, "g"))
        self.center, self._sign_invariant = frozen(center, "center"), False
        if self._shape is not None:
            self._check_shape(self._shape)

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self.center, shape, "center")

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = as_floating(x, name)
        self._check_shape(x.shape)
        return promoted(x, self.center)

    def __call__(self, x: ArrayLike) -> float:
        """Return g(x − center)."""
        x = self._checked(x, "x")
        offset = as_double(x) - self.center
        if (value := self.g(offset)) != math.inf:
            return value
        return value_near(self.g, offset, 4 * epsilon(x.dtype) * max(norm(x), norm(offset)))

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return center + g.prox(v − center, step)."""
        v = self._checked(v, "v")
        return np.asarray(self.center + self.g.prox(as_double(v) - self.center, step), v.dtype)

    def _tilt(self, u: Array) -> float:
        return float((as_double(u).conj() * self.center).real.sum())

    def conjugate(self, u: ArrayLike) -> float:
        """Return g*(u) + ⟨u, center⟩."""
        u = self._checked(u, "u")
        return self.g.conjugate(u) + self._tilt(u)

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x − center) ≤ radius}."""
        shifted = Shifted(self.g.ball(radius), self.center)
        return ImageSet(shifted, shifted._vertex if offers(shifted.g, "lmo") else None)

    def _vertex(self, direction: Array) -> Array:
        assert isinstance(self.g, Set)
        direction = self._checked(direction, "direction")
        return np.asarray(self.center + self.g.lmo(direction), direction.dtype)

    def _around(self, g: Penalty) -> Penalty:
        return Shifted(g, self.center)

    def _inner_point(self, x: Array) -> Array:
        return np.asarray(x - self.center)

    def _zero_level(self, u: Array) -> None:
        return None  # The kink is no longer at zero.

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        tilt = self._tilt(u)
        return [(s, value + s * tilt) for s, value in feasible_scalings(self.g, u)]

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if isinstance(step, np.ndarray):
            return None
        # z − center would have lost the ties and zeros that show the face.
        return face_of(self.g, v - self.center, self.g.prox(v - self.center, step), step)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        form, origin = piecewise_form(self.g, shape), per_entry(self.center, shape)
        return None if form is None else [block.shifted(origin) for block in form]

    def _suggested_shape(self) -> Shape | None:
        return suggested_shape(self.g) or self.center.shape or None
