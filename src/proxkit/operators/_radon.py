"""Parallel-beam projections."""

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, read_only
from proxkit._core.checks import check_array
from proxkit._core.compile import vector_kernel
from proxkit._core.operator import Structured
from proxkit._core.threads import in_parallel
from proxkit.operators._shapes import Integers, check_shape

# Zeros around the image, so that no sample near its edge needs a test of its indices.
_MARGIN = 2
_OPERATIONS_PER_SAMPLE = 4


class Radon(Structured):
    """The Radon transform for parallel beams: the sums of an image along lines.

    Each line is sampled at unit spacing, with bilinear interpolation. The output has one row for
    each of ⌈√2·max(shape)⌉ detectors and one column for each angle, and equals
    ``skimage.transform.radon(x, angles, circle=False)``. No matrix is stored. The adjoint is the
    exact transpose, a back-projection without a filter.

    Parameters
    ----------
    shape : tuple of two ints
        The shape of the image. It turns about the pixel ``shape // 2``.
    angles : array_like
        In degrees. At 0 the sums run down the columns.
    """

    def __init__(self, shape: Integers, angles: ArrayLike) -> None:
        shape = check_shape(shape)
        if len(shape) != 2:
            raise ValueError(f"shape must be that of an image, with two axes, but is {shape}")
        self.angles = read_only(np.array(check_array(angles, "angles", real=True, ndim=1), float))
        radians = np.deg2rad(self.angles)
        self._directions = np.column_stack([np.cos(radians), np.sin(radians)])
        super().__init__(shape, (math.ceil(math.sqrt(2) * max(shape)), len(radians)))
        self._work = _OPERATIONS_PER_SAMPLE * math.prod(shape) * len(radians)

    def __repr__(self) -> str:
        return f"Radon({self.input_shape}, <{len(self.angles)} angles>)"

    def _forward(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._forward(x.real) + 1j * self._forward(x.imag)
        image = self._framed()
        image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = x
        views = np.empty(self.output_shape[::-1])

        def project(start: int, stop: int) -> None:
            _project(image, self._directions[start:stop], views[start:stop])

        in_parallel(project, len(views), self._work)
        return np.ascontiguousarray(views.T, x.dtype)

    def _backward(self, y: Array) -> Array:
        if y.dtype.kind == "c":
            return self._backward(y.real) + 1j * self._backward(y.imag)
        views = np.array(as_double(y).T, order="C")

        def back_project(start: int, stop: int) -> Array:
            image = self._framed()
            _back_project(views[start:stop], self._directions[start:stop], image)
            return image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

        first, *others = in_parallel(back_project, len(views), self._work)
        return np.ascontiguousarray(sum(others, first), y.dtype)

    def _framed(self) -> Array:
        return np.zeros([size + 2 * _MARGIN for size in self.input_shape])


@vector_kernel
def _crossing(start: float, slope: float, size: int, reach: int) -> tuple[float, float]:
    """Return the range of t in which start + t·slope is within a pixel of the framed image."""
    low, high = _MARGIN - 1 - start, size - _MARGIN - start
    if abs(slope) * reach < 1e-9:
        return (-math.inf, math.inf) if low < 0 < high else (math.inf, -math.inf)
    return min(low / slope, high / slope), max(low / slope, high / slope)


@vector_kernel
def _ray(
    height: int, width: int, cos: float, sin: float, detector: int, detectors: int
) -> tuple[float, float, int]:
    """Return the row and column of a ray's first sample in the framed image, and their count."""
    middle = detectors // 2
    row, column = height // 2 - sin * (detector - middle), width // 2 + cos * (detector - middle)
    top, bottom = _crossing(row, cos, height, detectors)
    left, right = _crossing(column, sin, width, detectors)
    first, last = max(top, left, -middle), min(bottom, right, detectors - 1 - middle)
    if first > last:
        return row, column, 0
    start = math.ceil(first)
    return row + start * cos, column + start * sin, math.floor(last) - start + 1


@vector_kernel
def _project(image: Array, directions: Array, views: Array) -> None:
    height, width = image.shape
    pixels = image.reshape(-1)
    right, below, diagonal = pixels[1:], pixels[width:], pixels[width + 1 :]
    for view in range(len(views)):
        cos, sin = directions[view, 0], directions[view, 1]
        for detector in range(views.shape[1]):
            row, column, count = _ray(height, width, cos, sin, detector, views.shape[1])
            total = 0.0
            for t in range(count):
                r, c = row + t * cos, column + t * sin
                i, j = np.floor(r), np.floor(c)
                at = np.uint64(i * width + j)  # Unsigned, so that Numba does not wrap it around.
                upper = pixels[at] + (c - j) * (right[at] - pixels[at])
                lower = below[at] + (c - j) * (diagonal[at] - below[at])
                total += upper + (r - i) * (lower - upper)
            views[view, detector] = total


@vector_kernel
def _back_project(views: Array, directions: Array, image: Array) -> None:
    height, width = image.shape
    pixels = image.reshape(-1)
    right, below, diagonal = pixels[1:], pixels[width:], pixels[width + 1 :]
    places = np.empty(views.shape[1], np.uint64)
    downs, acrosses = np.empty(len(places)), np.empty(len(places))
    for view in range(len(views)):
        cos, sin = directions[view, 0], directions[view, 1]
        for detector in range(views.shape[1]):
            row, column, count = _ray(height, width, cos, sin, detector, views.shape[1])
            value = views[view, detector]
            # The arithmetic vectorises only apart from the scattered writes.
            for t in range(count):
                r, c = row + t * cos, column + t * sin
                i, j = np.floor(r), np.floor(c)
                places[t], downs[t], acrosses[t] = np.uint64(i * width + j), r - i, c - j
            for t in range(count):
                at, across, lower = places[t], acrosses[t], value * downs[t]
                pixels[at] += (value - lower) * (1 - across)
                right[at] += (value - lower) * across
                below[at] += lower * (1 - across)
                diagonal[at] += lower * across
