"""What tasks return: numbers, arrays and lists, in dictionaries, and all combined by ``+``."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np


def combine(*parts: Any) -> Any:
    """Add the parts, and dictionaries key by key. None stands for nothing to add."""
    return reduce(_add, parts)


def _add(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: _add(first.get(key), second.get(key)) for key in first | second}
    with np.errstate(all="ignore"):
        return first + second


@dataclass(frozen=True)
class Largest:
    """An entrywise maximum."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))
