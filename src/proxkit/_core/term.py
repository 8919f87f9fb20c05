"""What losses and penalties have in common.

Users subclass terms, so a plain name on one would be public for good, and could clash with theirs.
Hence a term answers through hooks with an underscore, and other packages ask through the function
that stands beside each hook.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from proxkit._core.arrays import Shape
from proxkit._core.description import Description

F = TypeVar("F", bound=Callable[..., Any])


class Term(Description):
    """A summand of the objective."""

    convex: bool = False
    """Whether the term is convex. Only convex problems get a duality gap."""

    _shape: Shape | None = None
    _strong_convexity: float = 0.0

    # Makes `np.float64(2) * term` reach `__rmul__`.
    __array_ufunc__ = None

    def _offers(self, method: str) -> bool:
        found = getattr(self, method, None)
        return found is not None and not getattr(found, "_is_placeholder", False)

    def _suggested_shape(self) -> Shape | None:
        return None

    def _lacks(self, method: str) -> NoReturn:
        raise NotImplementedError(f"{self!r} does not offer {method}()")


def offers(term: Term, method: str) -> bool:
    """Say whether an optional public method, such as `conjugate` or `lmo`, works."""
    return term._offers(method)


def shape_of(term: Term) -> Shape | None:
    """Return the shape of x, if the term fixes it."""
    return term._shape


def suggested_shape(term: Term) -> Shape | None:
    """Return the shape that the term fixes, or else the least one that its parameters fit."""
    return term._suggested_shape() if term._shape is None else term._shape


def strong_convexity(term: Term) -> float:
    """Return an m for which the term minus (m/2)‖x‖² is convex."""
    return term._strong_convexity


def optional(method: F) -> F:
    """Mark a base-class method as one that subclasses may offer."""
    method._is_placeholder = True  # type: ignore[attr-defined]
    return method
