"""Parallel-beam projections.

The mirror image of a ray is another ray, with the same weights. So only half the rays of each
direction from 0° to 90° are traced, and each of those sums the image and its three mirror images.
That serves a whole view, and also the one at minus its angle, which evenly spaced angles include.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double, read_only
from proxkit._core.checks import check_array
from proxkit._core.compile import vector_kernel
from proxkit._core.lazy import lazy
from proxkit._core.operator import Structured
from proxkit._core.threads import in_parallel
from proxkit.operators._bilinear import (
    MARGIN,
    MIRRORS,
    Samples,
    add_mirrored,
    mirror,
    spread_samples,
    sum_samples,
)
from proxkit.operators._shapes import Integers, check_shape

# The image is projected in tiles of at most this side, which stay in the cache for all directions.
_TILE = 136
_OPERATIONS_PER_SAMPLE, _VECTOR_LENGTH, _CACHE_LINE = 2, 8, 64
# Angles that agree to so many decimals differ only by their rounding.
_ANGLE_DECIMALS = 12
# With an even number of detectors a ray has one more sample before the centre than after it, which
# a mirror moves to the other end. So the two end samples are summed apart from the rest.
_PARTS = 3


class _Rays(NamedTuple):
    directions: Array
    """The cosine and sine of each angle that is traced."""

    sums_shape: Shape
    """Directions, detectors from the middle on, parts of a ray, and mirror images."""

    places: Array
    """Where each entry of the output finds its ray's middle part and its end, among the sums."""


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
        super().__init__(shape, (math.ceil(math.sqrt(2) * max(shape)), len(self.angles)))

    def __repr__(self) -> str:
        return f"Radon({self.input_shape}, <{len(self.angles)} angles>)"

    @lazy
    def _rays(self) -> _Rays:
        turned = np.abs(self.angles) % 360
        cos_sign = np.where((turned > 90) & (turned < 270), -1, 1)
        sin_sign = np.where((turned > 180) == (self.angles < 0), 1, -1)
        folded = np.minimum(turned % 180, 180 - turned % 180)
        _, firsts, direction = np.unique(folded.round(_ANGLE_DECIMALS), True, True)
        radians, detectors = np.deg2rad(folded[firsts]), self.output_shape[0]
        shape = len(radians), detectors // 2 + 1, _PARTS, MIRRORS
        offset = np.arange(detectors)[:, None] - detectors // 2
        side = np.where(offset < 0, -1, 1)
        image = 2 * (side != sin_sign) + (side != cos_sign)
        middle = ((direction * shape[1] + np.abs(offset)) * _PARTS + 1) * MIRRORS + image
        end = middle - MIRRORS * side * cos_sign * sin_sign
        directions = np.column_stack([np.cos(radians), np.sin(radians)])
        return _Rays(directions, shape, np.array([middle, end]))

    @property
    def _work(self) -> int:
        return _OPERATIONS_PER_SAMPLE * self.shape[1] * len(self._rays.directions) // 2

    def _zeros(self) -> Array:
        """Return an image with odd sides, so that the mirrors leave its centre in place."""
        return np.zeros([size // 2 * 2 + 1 for size in self.input_shape])

    def _forward(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._forward(x.real) + 1j * self._forward(x.imag)
        image, rays, detectors = self._zeros(), self._rays, self.output_shape[0]
        image[: x.shape[0], : x.shape[1]] = x
        sums = np.zeros(rays.sums_shape)

        def project(start: int, stop: int) -> None:
            directions = rays.directions[start:stop]
            for corner, centre, pixels in _tiles(image.shape):
                mirror(image, *corner, pixels)
                _sweep(pixels, centre, directions, detectors, sums[start:stop], False)

        in_parallel(project, len(sums), self._work)
        return np.asarray(np.add(*sums.take(rays.places)), x.dtype)

    def _backward(self, y: Array) -> Array:
        if y.dtype.kind == "c":
            return self._backward(y.real) + 1j * self._backward(y.imag)
        rays, twice = self._rays, np.tile(as_double(y).ravel(), 2)
        sums = np.bincount(rays.places.ravel(), twice, math.prod(rays.sums_shape))
        sums = sums.reshape(rays.sums_shape)

        def back_project(start: int, stop: int) -> Array:
            image, directions = self._zeros(), rays.directions[start:stop]
            for corner, centre, pixels in _tiles(image.shape):
                _sweep(pixels, centre, directions, len(y), sums[start:stop], True)
                add_mirrored(image, *corner, pixels)
            return image[: self.input_shape[0], : self.input_shape[1]]

        first, *others = in_parallel(back_project, len(sums), self._work)
        return np.ascontiguousarray(sum(others, first), y.dtype)


def _spans(size: int) -> Iterator[tuple[int, int]]:
    count = math.ceil(size / _TILE)
    return pairwise(size * k // count for k in range(count + 1))


def _tiles(shape: Shape) -> Iterator[tuple[tuple[int, int], tuple[int, int], Array]]:
    """Yield each tile's first pixel, the image's centre as the tile sees it, and zeros for it."""
    for (top, bottom), (left, right) in product(*map(_spans, shape)):
        sides = bottom - top + 2 * MARGIN, right - left + 2 * MARGIN, MIRRORS
        # No pixel should straddle two cache lines.
        room = np.zeros(math.prod(sides) + _CACHE_LINE)
        aligned = room[-room.ctypes.data % _CACHE_LINE // room.itemsize :]
        centre = shape[0] // 2 - top + MARGIN, shape[1] // 2 - left + MARGIN
        yield (top, left), centre, aligned[: math.prod(sides)].reshape(sides)


@vector_kernel
def _crossing(start: float, slope: float, size: int, reach: int) -> tuple[float, float]:
    """Return the range of t in which start + t·slope is within a pixel of a tile."""
    low, high = MARGIN - 1 - start, size - MARGIN - start
    if slope * reach < 1e-9:
        return (-math.inf, math.inf) if low < 0 < high else (math.inf, -math.inf)
    return low / slope, high / slope


@vector_kernel
def _sweep(
    pixels: Array,
    centre: tuple[int, int],
    directions: Array,
    detectors: int,
    sums: Array,
    is_adjoint: bool,
) -> None:
    """Add the pixels along each ray to its sums, or the adjoint of that to the pixels."""
    height, width, reach = pixels.shape[0], pixels.shape[1], detectors // 2
    room, has_ends = detectors + 1 + _VECTOR_LENGTH, detectors % 2 == 0
    places, downs, acrosses = np.empty(room, np.int64), np.empty(room), np.empty(room)
    samples = Samples(places, downs, acrosses)
    for view in range(len(directions)):
        cos, sin = directions[view, 0], directions[view, 1]
        for detector in range(reach + 1):
            row, column = centre[0] - sin * detector, centre[1] + cos * detector
            top, bottom = _crossing(row, cos, height, detectors)
            left, right = _crossing(column, sin, width, detectors)
            entry, exit_ = max(top, left, -reach), min(bottom, right, reach)
            if entry > exit_:
                continue
            first, last = math.ceil(entry), math.floor(exit_)
            count = last - first + 1
            # Whole vectors are quicker than an exact count, and the surplus is never read.
            for t in range(count + -count % _VECTOR_LENGTH):
                r, c = row + (first + t) * cos, column + (first + t) * sin
                i, j = np.floor(r), np.floor(c)
                places[t], downs[t], acrosses[t] = np.int64(i * width + j), r - i, c - j
            before = int(has_ends and first == -reach)
            after = int(has_ends and last == reach)
            cuts = (0, before, count - after, count)
            for part in range(_PARTS):
                own = sums[view, detector, part]
                if is_adjoint:
                    spread_samples(pixels, samples, cuts[part], cuts[part + 1], own)
                else:
                    sum_samples(pixels, samples, cuts[part], cuts[part + 1], own)
