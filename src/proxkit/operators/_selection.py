"""Maps that keep entries as they are."""

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_mask, check_not_empty
from proxkit._core.operator import Reshape, Structured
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
