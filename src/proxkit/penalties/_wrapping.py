"""What the penalties that wrap other penalties share."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, norm
from proxkit._core.checks import as_floating
from proxkit._core.dual import free_entries
from proxkit._core.penalty import Penalty, Set, has_iterative_prox
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_form
from proxkit._core.term import offers, shape_of, suggested_shape


def check_penalty(g: Any, name: str) -> Penalty:
    """Refuse anything but a penalty or a set."""
    if not isinstance(g, Penalty):
        raise ValueError(f"{name} must be a pk.Penalty or pk.Set, but is {g!r}")
    return g


def value_near(g: Penalty, x: Array, distance: float) -> float:
    """Return g at the nearest point of its domain, if rounding alone has pushed x out of it."""
    if not offers(g, "prox"):
        return math.inf
    nearest = g.prox(x, 0.0)
    return g(nearest) if norm(nearest - x) <= distance else math.inf


class ImageSet(Set, HasPiecewiseForm):
    """A shifted or composed set, given back the interface of a set."""

    def __init__(self, indicator: Penalty, oracle: Callable[[Array], Array] | None = None) -> None:
        self._term, self._oracle = indicator, oracle
        self.convex, self._shape = indicator.convex, shape_of(indicator)
        self._iterative = has_iterative_prox(indicator)

    def __repr__(self) -> str:
        return repr(self._term)

    def project(self, v: ArrayLike) -> Array:
        return self._term.prox(v)

    def contains(self, x: ArrayLike) -> bool:
        return self._term(x) == 0

    def lmo(self, direction: ArrayLike) -> Array:
        if self._oracle is None:
            self._lacks("lmo")
        return self._oracle(as_floating(direction, "direction"))

    def conjugate(self, u: ArrayLike) -> float:
        return self._term.conjugate(u)

    def _offers(self, method: str) -> bool:
        return self._oracle is not None if method == "lmo" else offers(self._term, method)

    def _free(self, x: Array) -> Array | None:
        return free_entries(self._term, x)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_form(self._term, shape)

    def _suggested_shape(self) -> Shape | None:
        return suggested_shape(self._term)
