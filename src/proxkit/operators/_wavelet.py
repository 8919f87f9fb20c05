"""The discrete wavelet transform."""

import math
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import check_integer
from proxkit._core.lazy import require
from proxkit.operators._base import Structured
from proxkit.operators._shapes import Integers, along, check_axes, check_shape, show_axes

_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
_MODE = "periodization"


class _HaarBank:
    """Sums and differences, several times quicker than a general filter.

    The factor 1/√2 of each split is left out, to be applied once for a whole level.
    """

    length = 2
    is_orthogonal = True
    gain = math.sqrt(2)

    def split(self, x: Array, low: Array, high: Array, axis: int) -> None:
        even, odd = x[along(axis, _EVEN)], x[along(axis, _ODD)]
        np.add(even, odd, out=low)
        np.subtract(even, odd, out=high)

    def merge(self, x: Array, low: Array, high: Array, axis: int) -> None:
        np.add(low, high, out=x[along(axis, _EVEN)])
        np.subtract(low, high, out=x[along(axis, _ODD)])


class _FilterBank:
    """One level of any of PyWavelets' discrete wavelets, and its adjoint."""

    gain = 1.0

    def __init__(self, name: str) -> None:
        pywt = require("pywt", "imaging")
        if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"name must be a discrete wavelet such as 'haar', 'db4' or 'sym8', but is {name!r}"
            )
        low, high = pywt.Wavelet(name).filter_bank[:2]
        # Reversed analysis filters give the adjoint; the synthesis filters give the inverse.
        self._wavelet: Any = pywt.Wavelet(name, (low, high, low[::-1], high[::-1]))
        self.length = len(low)
        # PyWavelets calls "dmey" orthogonal, but it is so to three digits only.
        overlaps = np.correlate(low, low, "full")[self.length - 1 :: 2]
        self.is_orthogonal = np.allclose(overlaps, np.eye(1, len(overlaps)), rtol=0, atol=1e-10)
        self.is_orthogonal &= pywt.Wavelet(name).orthogonal

    def split(self, x: Array, low: Array, high: Array, axis: int) -> None:
        low[...], high[...] = require("pywt", "imaging").dwt(x, self._wavelet, _MODE, axis)

    def merge(self, x: Array, low: Array, high: Array, axis: int) -> None:
        x[...] = require("pywt", "imaging").idwt(low, high, self._wavelet, _MODE, axis)


class Wavelet(Structured):
    """The periodic wavelet transform W, from a signal to its coefficients.

    The coefficients have the signal's shape, with the coarsest first along each axis, as in
    ``pywt.coeffs_to_array``. Where a length is odd, the last sample joins the approximation as it
    is. So an orthogonal wavelet has ``W.H`` as its inverse for every shape; for a biorthogonal
    one, ``W.H`` is the adjoint only.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    name : str
        "haar", or with the `imaging` extra any discrete wavelet of PyWavelets, such as "db4".
    level : int, optional
        The number of levels; by default as many as the filter's length allows, and at least one.
    axes : int or tuple of int, optional
        The axes to transform; all by default.
    """

    def __init__(
        self, shape: Integers, name: str, level: int | None = None, *, axes: Integers | None = None
    ) -> None:
        shape = check_shape(shape)
        super().__init__(shape, shape)
        self._axes = check_axes(axes, shape)
        self._bank = _HaarBank() if name in ("haar", "db1") else _FilterBank(name)
        if self._bank.is_orthogonal:
            self._row_gram = self._column_gram = 1.0
        shortest = min(shape[axis] for axis in self._axes)
        if level is None:
            level = max(1, (shortest // (self._bank.length - 1)).bit_length() - 1)
        self.name, self.level = name, check_integer(level, "level", at_least=1)
        if self.level > (most := (shortest - 1).bit_length()):
            raise ValueError(f"level is {level}, but an axis of length {shortest} allows {most}")
        self._blocks = [self._block(depth) for depth in range(self.level)]

    def __repr__(self) -> str:
        axes = show_axes(self._axes, self.input_shape)
        return f"Wavelet({self.input_shape}, {self.name!r}, level={self.level}{axes})"

    def _block(self, depth: int) -> tuple[slice, ...]:
        """Return where the approximation lies after `depth` levels."""
        return tuple(
            slice(-(-size // 2**depth) if axis in self._axes else size)
            for axis, size in enumerate(self.input_shape)
        )

    def _forward(self, x: Array) -> Array:
        coefficients = np.empty(x.shape, x.dtype)
        for block in self._blocks:
            part = x[block]
            for axis in self._axes:
                part = self._step(part, axis, splitting=True)
            np.multiply(part, self._bank.gain ** -len(self._axes), out=coefficients[block])
            x = coefficients
        return coefficients

    def _backward(self, y: Array) -> Array:
        signal = y.copy()
        for block in reversed(self._blocks):
            part = signal[block]
            for axis in reversed(self._axes):
                part = self._step(part, axis, splitting=False)
            np.multiply(part, self._bank.gain ** -len(self._axes), out=signal[block])
        return signal

    _apply, _apply_adjoint = _forward, _backward

    def _step(self, given: Array, axis: int, splitting: bool) -> Array:
        """Split a signal along one axis, or merge its two halves."""
        result = np.empty(given.shape, given.dtype)
        signal, halves = (given, result) if splitting else (result, given)
        half, odd = divmod(given.shape[axis], 2)
        (self._bank.split if splitting else self._bank.merge)(
            signal[along(axis, slice(2 * half))],
            halves[along(axis, slice(half))],
            halves[along(axis, slice(half + odd, None))],
            axis,
        )
        if odd:
            source, target = (-1, half) if splitting else (half, -1)
            result[along(axis, target)] = self._bank.gain * given[along(axis, source)]
        return result
