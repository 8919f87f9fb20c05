"""Finite differences."""

import math

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries
from proxkit._core.operator import Operator, Structured
from proxkit._core.piecewise import differences, selection
from proxkit.operators._shapes import Integers, along, check_axes, check_shape, show_axes

_HEAD, _TAIL = slice(None, -1), slice(1, None)


class Gradient(Structured):
    """Forward differences, (Dx)[a, i] = x[i + eₐ] − x[i], and zero at the end of each axis.

    The output has shape ``(len(axes), *shape)``. ``Composed(L21(w, axis=0), D)`` is isotropic
    total variation, and ``Composed(L1(w), D)`` the anisotropic kind.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x.
    axes : int or tuple of int, optional
        The axes to difference; all by default.
    """

    def __init__(self, shape: Integers, *, axes: Integers | None = None) -> None:
        shape = check_shape(shape)
        self._axes = check_axes(axes, shape)
        super().__init__(shape, (len(self._axes), *shape))

    def __repr__(self) -> str:
        return f"Gradient({self.input_shape}{show_axes(self._axes, self.input_shape)})"

    def _forward(self, x: Array) -> Array:
        y = np.empty((len(self._axes), *x.shape), x.dtype)
        for part, axis in zip(y, self._axes, strict=True):
            np.subtract(x[along(axis, _TAIL)], x[along(axis, _HEAD)], out=part[along(axis, _HEAD)])
            part[along(axis, -1)] = 0
        return y

    def _backward(self, y: Array) -> Array:
        x = np.zeros(y.shape[1:], y.dtype)
        for part, axis in zip(y, self._axes, strict=True):
            x[along(axis, _HEAD)] -= part[along(axis, _HEAD)]
            x[along(axis, _TAIL)] += part[along(axis, _HEAD)]
        return x

    _apply, _apply_adjoint = _forward, _backward

    def _known_norm(self) -> float:
        # DᴴD is a sum of path Laplacians, which the cosine transform diagonalises.
        sizes = (self.input_shape[axis] for axis in self._axes)
        return 2 * math.hypot(*(math.sin(math.pi * (n - 1) / (2 * n)) for n in sizes))

    def _entries(self) -> Entries | None:
        shape = self.input_shape
        positions = np.arange(self.shape[1]).reshape(shape)
        heads = (selection(positions[along(k, _HEAD)].ravel(), positions.size) for k in self._axes)
        blocks = [head.T @ differences(shape, k) for head, k in zip(heads, self._axes, strict=True)]
        return scipy.sparse.vstack(blocks, "csr")


def differenced_axes(K: Operator | None) -> tuple[int, ...] | None:
    """Return the axes of K, if it is a `Gradient`."""
    return K._axes if isinstance(K, Gradient) else None
