"""Penalties that can be written on a few entries of x."""

from abc import ABC, abstractmethod

from proxkit._core.arrays import Array
from proxkit._core.penalty import Penalty


class HasRestriction(ABC):
    """The capability that opens a penalty, whose prox makes most entries zero, to working sets."""

    @abstractmethod
    def _restricted(self, entries: Array) -> Penalty | None: ...


def restricted(g: Penalty, entries: Array) -> Penalty | None:
    """Return g as a function of x[entries], for a vector x whose other entries are zero."""
    return g._restricted(entries) if isinstance(g, HasRestriction) else None
