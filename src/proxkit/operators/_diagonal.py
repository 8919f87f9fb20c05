"""Multiplication entry by entry."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Entries, Shape, double_dtype, read_only
from proxkit._core.checks import check_array
from proxkit._core.operator import Operator, Structured
from proxkit._core.piecewise import per_entry, selection
from proxkit.operators._shapes import Integers, check_shape


class Diagonal(Structured):
    """The map x ↦ d·x, entry by entry and with NumPy's broadcasting.

    The adjoint multiplies by the conjugate of d, and sums over the axes that broadcasting added.
    So ``Diagonal(maps, shape=(h, w))`` gives one image to each of the coils in ``maps``.

    Parameters
    ----------
    d : array_like
        Real or complex.
    shape : int or tuple of int, optional
        The shape of x. By default it is that of d, or of what stands on the right of ``@``.
    """

    def __init__(self, d: ArrayLike, shape: Integers | None = None) -> None:
        given = check_array(d, "d")
        if shape is None and not given.ndim:
            raise ValueError("d is a single number, so the shape of x must be given")
        self._is_shape_given = shape is not None
        inputs = given.shape if shape is None else check_shape(shape)
        if (outputs := _broadcast(given.shape, inputs)) is None:
            raise ValueError(f"d has shape {given.shape}, which does not broadcast with {inputs}")
        super().__init__(inputs, outputs, given.dtype.kind == "c")
        self.d = read_only(given.astype(double_dtype(given.dtype)))
        padded = (1,) * (len(outputs) - len(inputs)) + inputs
        self._summed = tuple(axis for axis, size in enumerate(outputs) if padded[axis] < size)

    def __repr__(self) -> str:
        return f"Diagonal(<{self.input_shape} to {self.output_shape}>)"

    def __matmul__(self, other: Any) -> Any:
        is_map = isinstance(other, Operator)
        if self._is_shape_given or not (is_map or isinstance(other, np.ndarray)):
            return super().__matmul__(other)
        shape = other.output_shape if is_map else other.shape
        fits = shape == self.input_shape or (not is_map and shape[:-1] == self.input_shape)
        if fits or not shape or _broadcast(self.d.shape, shape) is None:
            return super().__matmul__(other)
        return Diagonal(self.d, shape) @ other

    def _in_precision_of(self, x: Array) -> Array:
        return self.d.astype(np.promote_types(self.dtype, x.real.dtype), copy=False)

    def _forward(self, x: Array) -> Array:
        return np.asarray(self._in_precision_of(x) * x)

    def _backward(self, y: Array) -> Array:
        x = self._in_precision_of(y).conj() * y
        return np.reshape(x.sum(self._summed) if self._summed else x, self.input_shape)

    def _known_norm(self) -> float:
        largest = float(np.abs(self.d).max())
        squares = np.broadcast_to(np.abs(self.d / (largest or 1.0)) ** 2, self.output_shape)
        return largest * float(np.sqrt(squares.sum(self._summed).max()))

    def _entries(self) -> Entries | None:
        places = np.arange(self.shape[1]).reshape(self.input_shape)
        matrix = selection(np.broadcast_to(places, self.output_shape).ravel(), places.size)
        matrix.data *= per_entry(self.d, self.output_shape)
        return matrix


def _broadcast(first: Shape, second: Shape) -> Shape | None:
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        return None
