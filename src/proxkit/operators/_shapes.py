"""Checks of shapes and axes."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from proxkit._core.arrays import Shape
from proxkit._core.checks import check_integer

Integers: TypeAlias = int | Sequence[int]


def _as_tuple(value: Integers) -> tuple[int, ...]:
    return tuple(value) if np.iterable(value) else (value,)


def check_shape(shape: Integers, name: str = "shape") -> Shape:
    """Return a length, or several, as a tuple of positive ints."""
    sizes = _as_tuple(shape)
    if not sizes:
        raise ValueError(f"{name} is empty: it needs at least one axis")
    return tuple(check_integer(size, f"each entry of {name}", at_least=1) for size in sizes)


def check_axes(axes: Integers | None, shape: Shape) -> tuple[int, ...]:
    """Return distinct non-negative axes; all of them by default."""
    count = len(shape)
    if axes is None:
        return tuple(range(count))
    given = [check_integer(axis, "each entry of axes", at_least=-count) for axis in _as_tuple(axes)]
    checked = tuple(axis % count for axis in given)
    if not given or max(given) >= count or len(set(checked)) < len(given):
        raise ValueError(f"axes must name distinct axes of shape {shape}, but is {axes!r}")
    return checked


def show_axes(axes: tuple[int, ...], shape: Shape) -> str:
    """Return the `axes` argument for a repr, or nothing if it is the default."""
    return "" if axes == tuple(range(len(shape))) else f", axes={axes}"


def along(axis: int, index: slice | int) -> tuple[slice | int, ...]:
    """Return the index that applies `index` to one axis."""
    return (*(slice(None),) * axis, index)
