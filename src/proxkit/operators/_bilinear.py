"""Bilinear interpolation and its adjoint, with one vector operation for each sample.

Between four pixels an image is a + b·c + d·r + e·r·c, where r and c are the distances down and
across. A cell holds those four coefficients side by side. Numba does not join four neighbouring
scalar operations into one, so the two loops over samples are written in LLVM's terms.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from proxkit._core.arrays import Array


def to_cells(image: Array) -> Array:
    """Return the coefficients from each pixel on, for an image that is zero at its edges."""
    cells = np.zeros((*image.shape, 4))
    cells[..., 0] = image
    np.subtract(image[:, 1:], image[:, :-1], out=cells[:, :-1, 1])
    np.subtract(image[1:], image[:-1], out=cells[:-1, :, 2])
    np.subtract(cells[1:, :, 1], cells[:-1, :, 1], out=cells[:-1, :, 3])
    return cells


def from_cells(cells: Array) -> Array:
    """Apply the adjoint of `to_cells`, which is right but for the last row and column."""
    constant, across, down, both = np.moveaxis(cells, -1, 0)
    across, image = across - both, constant - down
    across[1:] += both[:-1]
    image[1:] += down[:-1]
    image -= across
    image[:, 1:] += across[:, :-1]
    return np.asarray(image)


def _vector(builder: Any, entries: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), 4), None)
    for lane, entry in enumerate(entries):
        vector = builder.insert_element(vector, entry, ir.IntType(32)(lane))
    return vector


def _sample(context: Any, builder: Any, signature: Any, arguments: Any, index: Any) -> Any:
    """Return a pointer to one sample's cell, and its monomials (1, c, r, r·c)."""
    cells, places, downs, acrosses = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args[:4], arguments, strict=False)
    )
    place, r, c = (builder.load(builder.gep(data, [index])) for data in (places, downs, acrosses))
    one = ir.DoubleType()(1.0)
    monomials = builder.fmul(_vector(builder, [one, c, one, c]), _vector(builder, [one, one, r, r]))
    return builder.gep(builder.bitcast(cells, monomials.type.as_pointer()), [place]), monomials


@intrinsic  # type: ignore[untyped-decorator]
def sum_samples(typing: Any, cells: Any, places: Any, downs: Any, acrosses: Any, count: Any) -> Any:
    """Return the sum of the image over the first `count` samples, each in the cell at its place."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once(builder, ir.VectorType(ir.DoubleType(), 4))
        builder.store(_vector(builder, []), total)
        with cgutils.for_range(builder, arguments[4]) as loop:
            cell, monomials = _sample(context, builder, signature, arguments, loop.index)
            terms = builder.fmul(builder.load(cell, align=8), monomials)
            builder.store(builder.fadd(builder.load(total), terms, flags=["reassoc"]), total)
        a, b, c, d = (
            builder.extract_element(builder.load(total), ir.IntType(32)(k)) for k in range(4)
        )
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(cells, places, downs, acrosses, types.intp), build


@intrinsic  # type: ignore[untyped-decorator]
def spread_samples(
    typing: Any, cells: Any, places: Any, downs: Any, acrosses: Any, count: Any, value: Any
) -> Any:
    """Add `value` times the adjoint of `sum_samples` to the cells."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = _vector(builder, [arguments[5]] * 4)
        with cgutils.for_range(builder, arguments[4]) as loop:
            cell, monomials = _sample(context, builder, signature, arguments, loop.index)
            total = builder.fadd(builder.load(cell, align=8), builder.fmul(factor, monomials))
            builder.store(total, cell, align=8)
        return context.get_dummy_value()

    return types.none(cells, places, downs, acrosses, types.intp, types.float64), build
