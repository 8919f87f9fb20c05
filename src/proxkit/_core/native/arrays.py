"""The array types of records and kernels, and how compiled code reads a NumPy object."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.extending import models, register_model

from proxkit._core.arrays import Array
from proxkit._core.native.calls import WORD, CallSite
from proxkit._core.native.views import View, make_view

CACHE_LINE = 64


class Layout(NamedTuple):
    """A C-ordered array. No dtype means either precision, chosen when the program runs."""

    dtype: str | None
    ndim: int


Vector: TypeAlias = Annotated[Array, Layout("float64", 1)]
Table: TypeAlias = Annotated[Array, Layout("float64", 2)]
Indices: TypeAlias = Annotated[Array, Layout("int64", 1)]
RowIndices: TypeAlias = Annotated[Array, Layout("uint32", 1)]
Flags: TypeAlias = Annotated[Array, Layout("bool", 1)]
Bytes: TypeAlias = Annotated[Array, Layout("int8", 2)]
Singles: TypeAlias = Annotated[Array, Layout("float32", 1)]
RealVector: TypeAlias = Annotated[Array, Layout(None, 1)]
RealTable: TypeAlias = Annotated[Array, Layout(None, 2)]


class EitherPrecision(types.Type):
    """An array of float32 or float64. It can only be passed to a kernel, which is compiled for
    the precisions that it meets."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"EitherPrecision({ndim})")


# The value is the address of two words: the NumPy object, and its item size.
register_model(EitherPrecision)(models.OpaqueModel)


def aligned_empty(count: int, dtype: str) -> Array:
    """Return a vector that starts on a cache line, so that no vector load straddles two."""
    itemsize = np.dtype(dtype).itemsize
    memory = np.empty(count + CACHE_LINE // itemsize, dtype)
    skipped = -memory.ctypes.data % CACHE_LINE // itemsize
    return memory[skipped : skipped + count]


def array_type(layout: Layout) -> Any:
    if layout.dtype is None:
        return EitherPrecision(layout.ndim)
    return View(getattr(types, np.dtype(layout.dtype).type.__name__), layout.ndim)


def read_array(site: CallSite, place: Any, kind: Any) -> Any:
    """Return a view of the NumPy object whose address is at `place`.

    NumPy's binary interface puts the data, the rank and the shape right after the object's header.
    """
    context, builder = site.context, site.builder
    header = builder.add(builder.load(place), WORD(object.__basicsize__))
    fields = builder.inttoptr(header, WORD.as_pointer())
    data, lengths = builder.load(fields), builder.load(builder.gep(fields, [WORD(2)]))
    lengths = builder.inttoptr(lengths, WORD.as_pointer())
    shape = [builder.load(builder.gep(lengths, [WORD(axis)])) for axis in range(kind.ndim)]
    data = builder.inttoptr(data, context.get_data_type(kind.dtype).as_pointer())
    return make_view(builder, data, shape)
