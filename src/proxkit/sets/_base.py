"""The argument handling that the library's sets and penalties share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double
from proxkit._core.checks import as_floating, check_array, check_not_empty, check_number, check_real
from proxkit._core.penalty import Set, membership_slack
from proxkit._core.term import Term


class CheckedTerm(Term):
    """A term that says which arrays it takes."""

    _takes_complex = True

    def _check_shape(self, shape: Shape) -> None:
        """Raise a `ValueError` for a shape that does not fit."""

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = as_floating(x, name)
        check_not_empty(x.shape, name)
        if not self._takes_complex:
            check_real(x, type(self).__name__)
        if self._shape is not None and x.shape != self._shape:
            raise ValueError(f"{name} has shape {x.shape}, but {self!r} needs {self._shape}")
        self._check_shape(x.shape)
        return x


def check_fits(term: CheckedTerm, shape: Shape) -> None:
    """Refuse a shape of x that does not fit the term's parameters."""
    term._check_shape(shape)


def in_double(operation: Callable[[Array], Array], v: Array) -> Array:
    """Apply a map in double precision and return a new array of v's dtype.

    A diverging solve must end with a status, so input that is not finite gives NaN, not an error.
    """
    if not np.isfinite(v).all():
        return np.full_like(v, math.nan)
    result = np.asarray(operation(as_double(v)), v.dtype)
    return result.copy() if np.may_share_memory(result, v) else result


def frozen(value: Any, name: str, *, real: bool = False) -> Array:
    """Return a checked, read-only, double-precision copy of an array parameter."""
    array = np.array(as_double(check_array(value, name, real=real)))
    array.flags.writeable = False
    return array


def promoted(x: Array, parameter: Array) -> Array:
    """Return x as complex numbers of its own precision if the parameter is complex."""
    return x.astype(np.result_type(x, 1j), copy=False) if parameter.dtype.kind == "c" else x


def complex_result_message(term: Term) -> str:
    """Word the refusal of a real x whose prox is complex."""
    return (
        f"{term!r} leads from real x to complex x; pass complex input, or keep x real with "
        "Fourier(shape, real=True)"
    )


class CheckedSet(CheckedTerm, Set):
    """A set that writes `_project` for finite double-precision arrays."""

    convex = True

    @abstractmethod
    def _project(self, v: Array) -> Array:
        """Return the projection, which may be v itself."""

    def project(self, v: ArrayLike) -> Array:
        """Return the point of the set that is nearest to v."""
        return in_double(self._project, self._checked(v, "v"))


def projection(constraint: CheckedSet, v: Array) -> Array:
    """Project a finite double-precision v with no check or copy; the result may be v itself."""
    return constraint._project(v)


class NormBall(CheckedSet):
    """{x : gauge(x) ≤ radius}."""

    _bounded = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = check_number(radius, "radius", at_least=0)

    @abstractmethod
    def _gauge(self, x: Array) -> float:
        """Return the norm of x."""

    @abstractmethod
    def _atom(self, u: Array) -> Array:
        """Return a point of the unit ball that maximises ⟨u, x⟩, with free entries at zero."""

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the ball, to within the rounding of its dtype."""
        x = self._checked(x, "x")
        return self._gauge(as_double(x)) <= self.radius * (1 + membership_slack(x))

    def lmo(self, direction: ArrayLike) -> Array:
        """Return argmin ⟨direction, x⟩ over the ball."""
        if not self._bounded:
            self._lacks("lmo")
        direction = self._checked(direction, "direction")
        return in_double(lambda d: self.radius * self._atom(-d), direction)

    def conjugate(self, u: ArrayLike) -> float:
        """Return the support function: the radius times the dual norm of u."""
        u = as_double(self._checked(u, "u"))
        return self._support(u) if np.isfinite(u).all() else math.nan

    def _support(self, u: Array) -> float:
        return self.radius * float(np.vdot(u, self._atom(u)).real)

    def _offers(self, method: str) -> bool:
        return self._bounded if method == "lmo" else super()._offers(method)
