"""What a convex sum of functions of one entry each can say of its derivative."""

from abc import ABC, abstractmethod

from proxkit._core.arrays import Array, Weight
from proxkit._core.term import Term


class HasSlopes(ABC):
    """The capability that gives such a sum its conjugate, also inside a box or with a kink."""

    @abstractmethod
    def _slope_range(self) -> tuple[Weight, Weight] | None: ...

    @abstractmethod
    def _maximiser(self, u: Array) -> Array: ...


def slope_range(g: Term) -> tuple[Weight, Weight] | None:
    """Return the least and greatest slope of each entry's function, if g can tell."""
    return g._slope_range() if isinstance(g, HasSlopes) else None


def maximiser(g: Term, u: Array) -> Array:
    """Return argmax ⟨u, x⟩ − g(x), infinite where nothing attains it. g needs a `slope_range`."""
    assert isinstance(g, HasSlopes)
    return g._maximiser(u)
