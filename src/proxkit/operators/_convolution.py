"""Convolution, by short filters where the kernel separates and otherwise by FFT."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, double_dtype, read_only
from proxkit._core.checks import check_array, check_choice
from proxkit._core.lazy import lazy
from proxkit._core.operator import Structured
from proxkit.operators._filters import correlate, fold, sources
from proxkit.operators._fourier import fft_workers
from proxkit.operators._shapes import Integers, check_shape

_LONGEST_FILTER = 64


class Convolution(Structured):
    """Convolution with a kernel h, (Ax)ᵢ = Σⱼ hⱼ·x[i + c − j], centred at c = h.shape // 2.

    The output has the shape of x, and equals that of ``scipy.ndimage.convolve``.

    Parameters
    ----------
    kernel : array_like
        Real or complex, with as many axes as x.
    shape : int or tuple of int
        The shape of x.
    boundary : {"periodic", "zero", "reflect"}, default "periodic"
        How a b c continues: as ``b c | a b c | a b``, with zeros, or as ``b a | a b c | c b``.
    """

    def __init__(
        self,
        kernel: ArrayLike,
        shape: Integers,
        boundary: Literal["periodic", "zero", "reflect"] = "periodic",
    ) -> None:
        shape = check_shape(shape)
        given = check_array(kernel, "kernel")
        if given.ndim != len(shape):
            raise ValueError(f"kernel has shape {given.shape}, but needs the axes of x, {shape}")
        check_choice(boundary, "boundary", "periodic", "zero", "reflect")
        super().__init__(shape, shape, given.dtype.kind == "c")
        self.kernel = read_only(given.astype(double_dtype(given.dtype)))
        self.boundary = boundary
        self._factors = _separate(self.kernel)
        self._margins = [((length - 1) // 2, length // 2) for length in given.shape]
        self._method = _ByFFT(self) if self._factors is None else _ByFilters(self, self._factors)

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.kernel.shape))
        return f"Convolution(<{size} kernel>, {self.input_shape}, {self.boundary!r})"

    def _forward(self, x: Array) -> Array:
        return self._method.forward(x)

    def _backward(self, y: Array) -> Array:
        return self._method.backward(y)

    def _known_norm(self) -> float | None:
        kernel, shape = self.kernel, self.input_shape
        if self._factors is not None and len(shape) > 1:
            pairs = zip(self._factors, shape, strict=True)
            return math.prod(Convolution(taps, size, self.boundary).norm() for taps, size in pairs)
        if self.boundary == "periodic":
            return float(np.abs(_transfer(kernel, shape)).max())
        if self.boundary == "reflect" and all(
            length % 2 and np.array_equal(kernel, np.flip(kernel, axis))
            for axis, length in enumerate(kernel.shape)
        ):
            # Cosines are then the eigenvectors, as on a periodic signal of twice the length.
            doubled = _transfer(kernel, tuple(2 * size for size in shape))
            return float(np.abs(doubled[tuple(map(slice, shape))]).max())
        return None


def _separate(kernel: Array) -> list[Array] | None:
    """Return short real filters whose outer product is the kernel, if there are any."""
    if kernel.dtype.kind == "c" or max(kernel.shape) > _LONGEST_FILTER or not kernel.any():
        return None
    peak: tuple[Any, ...] = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    factors = [kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(len(peak))]
    factors[1:] = [factor / kernel[peak] for factor in factors[1:]]
    error = np.abs(functools.reduce(np.multiply.outer, factors) - kernel).max()
    return factors if error <= 8 * EPS * abs(kernel[peak]) else None


def _transfer(kernel: Array, grid: Shape) -> Array:
    """Return the spectrum of the centred kernel on a periodic grid; half of it if real."""
    wrapped = np.zeros(grid, kernel.dtype)
    places = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, grid, strict=True)]
    np.add.at(wrapped, np.ix_(*places), kernel)
    return np.asarray((scipy.fft.fftn if kernel.dtype.kind == "c" else scipy.fft.rfftn)(wrapped))


class _ByFilters:
    def __init__(self, operator: Convolution, factors: list[Array]) -> None:
        self._reflects = operator.boundary == "reflect"
        self._passes = []
        for axis, taps in enumerate(factors):
            size, (before, after) = operator.input_shape[axis], operator._margins[axis]
            ahead = sources(size, before, after, operator.boundary)
            if self._reflects:
                back = sources(size, before + after, before + after, "zero")
            else:
                back = sources(size, after, before, operator.boundary)
            self._passes.append((axis, taps, ahead, back, before, size))

    def forward(self, x: Array) -> Array:
        for axis, taps, source, *_ in self._passes:
            x = correlate(x, axis, taps[::-1], source)
        return x

    def backward(self, y: Array) -> Array:
        for axis, taps, _, source, before, size in self._passes:
            y = correlate(y, axis, taps, source)
            if self._reflects:
                y = fold(y, axis, before, size)
        return y


class _ByFFT:
    """A periodic convolution, on a grid with room for the margins if the boundary needs them."""

    def __init__(self, operator: Convolution) -> None:
        self._kernel, self._margins = operator.kernel, operator._margins
        self._shape = self._grid = operator.input_shape
        self._reflects = operator.boundary == "reflect"
        self._extended = tuple(n + sum(m) for n, m in zip(self._shape, self._margins, strict=True))
        if operator.boundary != "periodic":
            self._grid = tuple(scipy.fft.next_fast_len(size, True) for size in self._extended)

    @lazy
    def _spectrum(self) -> Array:
        return _transfer(self._kernel, self._grid)

    def _filter(self, x: Array, spectrum: Array) -> Array:
        forward, inverse = scipy.fft.fftn, scipy.fft.ifftn
        if self._kernel.dtype.kind != "c":
            if x.dtype.kind == "c":
                return self._filter(x.real, spectrum) + 1j * self._filter(x.imag, spectrum)
            forward, inverse = scipy.fft.rfftn, scipy.fft.irfftn
        product = forward(x, self._grid, workers=fft_workers(x))
        product *= spectrum
        return np.asarray(inverse(product, self._grid, overwrite_x=True, workers=fft_workers(x)))

    def forward(self, x: Array) -> Array:
        window = tuple(map(slice, self._shape))
        if self._reflects:
            x = np.pad(x, self._margins, "symmetric")
            window = tuple(
                slice(before, before + size)
                for size, (before, _) in zip(self._shape, self._margins, strict=True)
            )
        return np.ascontiguousarray(self._filter(x, self._spectrum)[window])

    def backward(self, y: Array) -> Array:
        if not self._reflects:
            window = tuple(map(slice, self._shape))
            return np.ascontiguousarray(self._filter(y, self._spectrum.conj())[window])
        y = self._filter(np.pad(y, self._margins), self._spectrum.conj())
        y = y[tuple(map(slice, self._extended))]
        for axis, size in enumerate(self._shape):
            y = fold(y, axis, self._margins[axis][0], size)
        return y
