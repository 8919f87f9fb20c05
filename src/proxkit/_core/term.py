"""What losses and penalties have in common."""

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
    """The shape of x, if the term fixes it."""

    # Makes `np.float64(2) * term` reach `__rmul__`.
    __array_ufunc__ = None

    def _offers(self, method: str) -> bool:
        """Say whether an optional method works. Wrappers ask what they wrap."""
        found = getattr(self, method, None)
        return found is not None and not getattr(found, "_is_placeholder", False)

    def _lacks(self, method: str) -> NoReturn:
        raise NotImplementedError(f"{self!r} does not offer {method}()")


def optional(method: F) -> F:
    """Mark a base-class method as one that subclasses may offer."""
    method._is_placeholder = True  # type: ignore[attr-defined]
    return method
