"""Maps that keep entries as they are."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Entries
from proxkit._core.checks import check_mask, check_not_empty, check_unmasked
from proxkit._core.operator import Reshape, Structured
from proxkit._core.piecewise import selection
from proxkit.operators._shapes import Integers, check_shape


class Identity(Reshape):
    """The map x ↦ x.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x.
    """

    def __init__(self, shape: Integers) -> None:
        shape = check_shape(shape)
        super().__init__(shape, shape)

    def __repr__(self) -> str:
        return f"Identity({self.input_shape})"


class Mask(Structured):
    """The map x ↦ x[mask], which lists the observed entries in C order.

    The adjoint puts them back among zeros, so ``M.H @ M`` blanks the other entries.

    Parameters
    ----------
    mask : array_like of bool
        True where an entry is observed. It has the shape of x.
    """

    _row_gram = 1.0

    def __init__(self, mask: ArrayLike) -> None:
        values = check_mask(mask)
        check_not_empty(values.shape, "mask")
        if not values.ndim:
            raise ValueError(f"mask must be an array with the shape of x, but is {mask!r}")
        self._indices = np.flatnonzero(values)
        if not self._indices.size:
            raise ValueError("mask is False everywhere: no entry is observed")
        super().__init__(values.shape, self._indices.shape)

    def __repr__(self) -> str:
        return f"Mask(<{self.shape[0]} entries of {self.input_shape}>)"

    def _forward(self, x: Array) -> Array:
        return x.take(self._indices)

    def _backward(self, y: Array) -> Array:
        x = np.zeros(self.shape[1], y.dtype)
        x[self._indices] = y
        return x.reshape(self.input_shape)

    def _entries(self) -> Entries | None:
        return selection(self._indices, self.shape[1])


class Slice(Structured):
    """The map x ↦ x[index]. The adjoint puts the entries back among zeros.

    With it several variables are parts of one x: ``Slice((2, m, n), 0)`` is the first of two
    matrices.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x.
    index : int, slice, array_like or tuple of these
        Anything that NumPy takes, such as ``np.s_[:, 2:5]``. A single entry comes as a vector of
        length one.
    """

    def __init__(self, shape: Integers, index: Any) -> None:
        shape = check_shape(shape)
        for part in index if isinstance(index, tuple) else [index]:
            check_unmasked(part, "index")
        self.index = copy.deepcopy(index)
        try:
            places = np.arange(math.prod(shape)).reshape(shape)[self.index]
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"index does not fit shape {shape}: {error}") from None
        if not places.size:
            raise ValueError(f"index selects no entry of shape {shape}")
        super().__init__(shape, places.shape or (1,))
        self._selected_shape = places.shape
        self._most_repeats = int(np.bincount(places.ravel()).max())
        if self._most_repeats == 1:
            self._row_gram = 1.0

    def __repr__(self) -> str:
        shown = repr(self.index)
        return f"Slice({self.input_shape}, {shown if len(shown) <= 60 else '<index>'})"

    def _forward(self, x: Array) -> Array:
        return np.atleast_1d(x[self.index])

    def _backward(self, y: Array) -> Array:
        x = np.zeros(self.input_shape, y.dtype)
        if self._most_repeats == 1:
            x[self.index] = y.reshape(self._selected_shape)
        else:
            np.add.at(x, self.index, y)
        return x

    def _known_norm(self) -> float:
        return math.sqrt(self._most_repeats)

    def _entries(self) -> Entries | None:
        places = np.arange(self.shape[1]).reshape(self.input_shape)
        return selection(self._forward(places).ravel(), places.size)
