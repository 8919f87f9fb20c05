"""Parallel-beam projections."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, read_only
from proxkit._core.checks import check_array
from proxkit._core.compile import vector_kernel
from proxkit._core.operator import Structured
from proxkit._core.threads import in_parallel
from proxkit.operators._bilinear import from_cells, spread_samples, sum_samples, to_cells
from proxkit.operators._shapes import Integers, check_shape

# Zeros around the image, so that no sample near its edge needs a test of its indices.
_MARGIN = 2
_OPERATIONS_PER_SAMPLE, _VECTOR_LENGTH = 2, 16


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
        self._framed_shape = tuple(size + 2 * _MARGIN for size in shape)
        self._work = _OPERATIONS_PER_SAMPLE * math.prod(shape) * len(radians)

    def __repr__(self) -> str:
        return f"Radon({self.input_shape}, <{len(self.angles)} angles>)"

    def _forward(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._forward(x.real) + 1j * self._forward(x.imag)
        image = np.zeros(self._framed_shape)
        image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = x
        cells, views = to_cells(image), np.empty(self.output_shape[::-1])

        def project(start: int, stop: int) -> None:
            _project(cells, self._directions[start:stop], views[start:stop])

        in_parallel(project, len(views), self._work)
        return np.ascontiguousarray(views.T, x.dtype)

    def _backward(self, y: Array) -> Array:
        if y.dtype.kind == "c":
            return self._backward(y.real) + 1j * self._backward(y.imag)
        views = np.array(as_double(y).T, order="C")

        def back_project(start: int, stop: int) -> Array:
            cells = np.zeros((*self._framed_shape, 4))
            _back_project(views[start:stop], self._directions[start:stop], cells)
            return from_cells(cells)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

        first, *others = in_parallel(back_project, len(views), self._work)
        return np.ascontiguousarray(sum(others, first), y.dtype)


@vector_kernel
def _crossing(start: float, slope: float, size: int, reach: int) -> tuple[float, float]:
    """Return the range of t in which start + t·slope is within a pixel of the framed image."""
    low, high = _MARGIN - 1 - start, size - _MARGIN - start
    if abs(slope) * reach < 1e-9:
        return (-math.inf, math.inf) if low < 0 < high else (math.inf, -math.inf)
    return min(low / slope, high / slope), max(low / slope, high / slope)


@vector_kernel
def _trace(
    cells: Array, direction: Array, detector: int, places: Array, downs: Array, acrosses: Array
) -> int:
    """Find the cell of each sample of a ray and its position there, and return their count."""
    height, width, detectors = cells.shape[0], cells.shape[1], len(places)
    cos, sin = direction[0], direction[1]
    middle = detectors // 2
    row, column = height // 2 - sin * (detector - middle), width // 2 + cos * (detector - middle)
    top, bottom = _crossing(row, cos, height, detectors)
    left, right = _crossing(column, sin, width, detectors)
    first, last = max(top, left, -middle), min(bottom, right, detectors - 1 - middle)
    if first > last:
        return 0
    start = math.ceil(first)
    count = math.floor(last) - start + 1
    # Whole vectors are quicker than an exact count, and the surplus is never read.
    for t in range(min(count + -count % _VECTOR_LENGTH, detectors)):
        r, c = row + (start + t) * cos, column + (start + t) * sin
        i, j = np.floor(r), np.floor(c)
        places[t], downs[t], acrosses[t] = np.int64(i * width + j), r - i, c - j
    return count


@vector_kernel
def _project(cells: Array, directions: Array, views: Array) -> None:
    size = views.shape[1]
    places, downs, acrosses = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for view in range(len(views)):
        direction = directions[view]
        for detector in range(size):
            count = _trace(cells, direction, detector, places, downs, acrosses)
            views[view, detector] = sum_samples(cells, places, downs, acrosses, count)


@vector_kernel
def _back_project(views: Array, directions: Array, cells: Array) -> None:
    size = views.shape[1]
    places, downs, acrosses = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for view in range(len(views)):
        direction = directions[view]
        for detector in range(size):
            count = _trace(cells, direction, detector, places, downs, acrosses)
            spread_samples(cells, places, downs, acrosses, count, views[view, detector])
