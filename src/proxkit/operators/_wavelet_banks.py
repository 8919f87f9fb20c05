"""One level of a wavelet transform along one axis, and its adjoint.

A split gives the approximation, then the unpaired last sample if there is one, then the detail.
"""

import math
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, read_only
from proxkit._core.compile import kernel
from proxkit._core.lazy import require
from proxkit.operators._filters import around

_MODE = "periodization"
_ROOT_HALF = math.sqrt(0.5)


class HaarBank:
    """One level of sums and differences, many times quicker than a general filter."""

    length = 2
    is_orthogonal = True

    def split(self, x: Array, axis: int) -> Array:
        halves = np.empty(x.shape, x.dtype)
        _haar_split(read_only(around(x, axis)), around(halves, axis))
        return halves

    def merge(self, halves: Array, axis: int) -> Array:
        x = np.empty(halves.shape, halves.dtype)
        _haar_merge(read_only(around(halves, axis)), around(x, axis))
        return x


@kernel
def _haar_split(x: Array, halves: Array) -> None:
    lines, size, width = x.shape
    pairs = size // 2
    for line in range(lines):
        signal, low, high = x[line].ravel(), halves[line].ravel(), halves[line, -pairs:].ravel()
        if width == 1:  # A loop of its own, so that it vectorises.
            for i in range(pairs):
                even, odd = signal[2 * i], signal[2 * i + 1]
                low[i], high[i] = _ROOT_HALF * (even + odd), _ROOT_HALF * (even - odd)
        else:
            for i in range(pairs):
                for j in range(width):
                    even, odd = x[line, 2 * i, j], x[line, 2 * i + 1, j]
                    halves[line, i, j] = _ROOT_HALF * (even + odd)
                    halves[line, size - pairs + i, j] = _ROOT_HALF * (even - odd)
        for j in range(width * (size % 2)):
            halves[line, pairs, j] = x[line, size - 1, j]


@kernel
def _haar_merge(halves: Array, x: Array) -> None:
    lines, size, width = x.shape
    pairs = size // 2
    for line in range(lines):
        signal, low, high = x[line].ravel(), halves[line].ravel(), halves[line, -pairs:].ravel()
        if width == 1:
            for i in range(pairs):
                signal[2 * i] = _ROOT_HALF * (low[i] + high[i])
                signal[2 * i + 1] = _ROOT_HALF * (low[i] - high[i])
        else:
            for i in range(pairs):
                for j in range(width):
                    mean, detail = halves[line, i, j], halves[line, size - pairs + i, j]
                    x[line, 2 * i, j] = _ROOT_HALF * (mean + detail)
                    x[line, 2 * i + 1, j] = _ROOT_HALF * (mean - detail)
        for j in range(width * (size % 2)):
            x[line, size - 1, j] = halves[line, pairs, j]


def _writable(x: Array) -> Array:
    """PyWavelets refuses a read-only vector, although it does not write to it."""
    return x if x.flags.writeable else x.copy()


class FilterBank:
    """One level of any of PyWavelets' discrete wavelets, and its adjoint."""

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

    def split(self, x: Array, axis: int) -> Array:
        paired, rest = np.split(_writable(x), [x.shape[axis] // 2 * 2], axis)
        low, high = require("pywt", "imaging").dwt(paired, self._wavelet, _MODE, axis)
        return np.concatenate([low, rest, high], axis)

    def merge(self, halves: Array, axis: int) -> Array:
        size = halves.shape[axis]
        low, rest, high = np.split(_writable(halves), [size // 2, size - size // 2], axis)
        paired = require("pywt", "imaging").idwt(low, high, self._wavelet, _MODE, axis)
        return np.concatenate([paired, rest], axis)
