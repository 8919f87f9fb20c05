"""Differences of any order along one axis."""

import math

import numpy as np

from proxkit._core.arrays import Array, Entries
from proxkit._core.checks import check_integer
from proxkit._core.operator import Structured
from proxkit._core.piecewise import differences
from proxkit.operators._shapes import Integers, check_shape

# From this length on, the norm is within a relative order·1e-6 of its limit 2^order.
_LONG = 2000


class Difference(Structured):
    """The map x ↦ ``np.diff(x, order, axis)``, which shortens that axis by `order`.

    ``Composed(L1(w), Difference(n, order=2))`` is the penalty of ℓ1 trend filtering.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x.
    order : int, default 1
        How many times to take differences: at least one, and less than the axis's length.
    axis : int, default −1
    """

    def __init__(self, shape: Integers, order: int = 1, axis: int = -1) -> None:
        shape = check_shape(shape)
        self._order = check_integer(order, "order", at_least=1)
        if not -len(shape) <= check_integer(axis, "axis", at_least=-64) < len(shape):
            raise ValueError(f"axis={axis} is out of range for shape {shape}")
        self._axis = int(axis) % len(shape)
        if (length := shape[self._axis]) <= self._order:
            raise ValueError(
                f"order={order} needs more than {order} entries, but the axis has {length}"
            )
        super().__init__(
            shape, (*shape[: self._axis], length - self._order, *shape[self._axis + 1 :])
        )

    def __repr__(self) -> str:
        return f"Difference({self.input_shape}, order={self._order}, axis={self._axis})"

    def _forward(self, x: Array) -> Array:
        return np.diff(x, self._order, self._axis)

    def _backward(self, y: Array) -> Array:
        padding = [(self._order * (axis == self._axis),) * 2 for axis in range(y.ndim)]
        x = np.diff(np.pad(y, padding), self._order, self._axis)
        return -x if self._order % 2 else x

    _apply, _apply_adjoint = _forward, _backward

    def _entries(self) -> Entries:
        return differences(self.input_shape, self._axis, self._order)

    def _known_norm(self) -> float | None:
        length = self.input_shape[self._axis]
        if self._order == 1:
            return 2 * math.sin(math.pi * (length - 1) / (2 * length))
        # The largest singular values crowd together, where Lanczos's method is slow.
        return 2.0**self._order if length >= _LONG else None
