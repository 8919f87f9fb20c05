"""Bilinear interpolation and its adjoint, on an image and its three mirror images at once.

A pixel holds its four values side by side. Numba does not join four neighbouring scalar operations
into one vector operation, so the two loops over samples are written in LLVM's terms.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from proxkit._core.arrays import Array
from proxkit._core.compile import kernel

MIRRORS = 4
"""The image itself, and it flipped left to right, upside down, and both."""

MARGIN = 2
"""Zeros around a tile, so that no sample near its edge needs a test of its indices."""

_PIXEL = ir.VectorType(ir.DoubleType(), MIRRORS)
_FAST = ("reassoc", "contract")


class Samples(NamedTuple):
    """For each point, the flat index of the pixel above and left of it, and its offsets from it."""

    places: Array
    downs: Array
    acrosses: Array


@kernel
def mirror(image: Array, top: int, left: int, pixels: Array) -> None:
    """Copy the tile that starts at (top, left) in each mirror image to within the margin."""
    for i in range(len(pixels) - 2 * MARGIN):
        upright, flipped, row = image[top + i], image[len(image) - 1 - top - i], pixels[MARGIN + i]
        for at in range(MARGIN, len(row) - MARGIN):
            j = left + at - MARGIN
            k = len(upright) - 1 - j
            row[at, 0], row[at, 1] = upright[j], upright[k]
            row[at, 2], row[at, 3] = flipped[j], flipped[k]


@kernel
def add_mirrored(image: Array, top: int, left: int, pixels: Array) -> None:
    """Add the adjoint of `mirror`, applied to `pixels`, to the image."""
    for i in range(len(pixels) - 2 * MARGIN):
        upright, flipped, row = image[top + i], image[len(image) - 1 - top - i], pixels[MARGIN + i]
        for at in range(MARGIN, len(row) - MARGIN):
            j = left + at - MARGIN
            k = len(upright) - 1 - j
            upright[j] += row[at, 0]
            upright[k] += row[at, 1]
            flipped[j] += row[at, 2]
            flipped[k] += row[at, 3]


class _Operands:
    """The arguments of the two intrinsics, as LLVM values."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def opened(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array)

        self._builder = builder
        pixels, sums = (opened(signature.args[k], arguments[k]) for k in (0, 4))
        self._pixels = builder.bitcast(pixels.data, _PIXEL.as_pointer())
        self._width = builder.extract_value(pixels.shape, 1)
        self._samples = [
            opened(kind, builder.extract_value(arguments[1], k)).data
            for k, kind in enumerate(signature.args[1])
        ]
        self.sums = builder.bitcast(sums.data, _PIXEL.as_pointer())
        self.loop = cgutils.for_range(builder, arguments[3], start=arguments[2])

    def sample(self, index: Any) -> tuple[list[Any], Any, Any]:
        """Return pointers to the pixels around a sample, in reading order, and its two offsets."""
        builder = self._builder
        place, down, across = (builder.load(builder.gep(data, [index])) for data in self._samples)
        upper = builder.gep(self._pixels, [place])
        rows = upper, builder.gep(upper, [self._width])
        corners = [builder.gep(row, [place.type(column)]) for row in rows for column in (0, 1)]
        return corners, self._repeated(down), self._repeated(across)

    def _repeated(self, number: Any) -> Any:
        vector = ir.Constant(_PIXEL, None)
        for lane in range(MIRRORS):
            vector = self._builder.insert_element(vector, number, ir.IntType(32)(lane))
        return vector


@intrinsic  # type: ignore[untyped-decorator]
def sum_samples(typing: Any, pixels: Any, samples: Any, start: Any, stop: Any, sums: Any) -> Any:
    """Add each mirror image's samples from `start` up to `stop` to its entry of `sums`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def between(first: Any, second: Any, share: Any) -> Any:
            rise = builder.fmul(builder.fsub(second, first), share, flags=_FAST)
            return builder.fadd(first, rise, flags=("contract",))

        operands = _Operands(context, builder, signature, arguments)
        total = cgutils.alloca_once_value(builder, builder.load(operands.sums, align=8))
        with operands.loop as loop:
            corners, down, across = operands.sample(loop.index)
            a, b, c, d = (builder.load(corner, align=8) for corner in corners)
            value = between(between(a, b, across), between(c, d, across), down)
            builder.store(builder.fadd(builder.load(total), value, flags=_FAST), total)
        builder.store(builder.load(total), operands.sums, align=8)
        return context.get_dummy_value()

    return types.none(pixels, samples, types.intp, types.intp, sums), build


@intrinsic  # type: ignore[untyped-decorator]
def spread_samples(typing: Any, pixels: Any, samples: Any, start: Any, stop: Any, sums: Any) -> Any:
    """Add the adjoint of `sum_samples`, applied to `sums`, to the pixels."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def parted(whole: Any, share: Any) -> tuple[Any, Any]:
            second = builder.fmul(whole, share)
            return builder.fsub(whole, second), second

        operands = _Operands(context, builder, signature, arguments)
        value = builder.load(operands.sums, align=8)
        with operands.loop as loop:
            corners, down, across = operands.sample(loop.index)
            parts = [part for row in parted(value, down) for part in parted(row, across)]
            for corner, part in zip(corners, parts, strict=True):
                builder.store(builder.fadd(builder.load(corner, align=8), part), corner, align=8)
        return context.get_dummy_value()

    return types.none(pixels, samples, types.intp, types.intp, sums), build
