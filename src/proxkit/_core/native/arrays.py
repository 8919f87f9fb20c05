"""The array types of records and kernels, and how compiled code reads a NumPy object."""

import ctypes
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from proxkit._core.arrays import Array
from proxkit._core.native.calls import WORD, CallSite, pointer_at
from proxkit._core.native.views import View, make_view

CACHE_LINE = 64

# NumPy's binary interface: the offsets of an array's fields, and of its dtype's character code.
_DATA, _SHAPE, _DTYPE = (object.__basicsize__ + 8 * word for word in (0, 2, 5))
_CHARACTER = object.__basicsize__ + 9


class Layout(NamedTuple):
    """A C-ordered array. No dtype means float64 or `narrow`, chosen when the program runs."""

    dtype: str | None
    ndim: int
    narrow: str = "float32"


Vector: TypeAlias = Annotated[Array, Layout("float64", 1)]
Table: TypeAlias = Annotated[Array, Layout("float64", 2)]
Indices: TypeAlias = Annotated[Array, Layout("int64", 1)]
IndexTable: TypeAlias = Annotated[Array, Layout("int64", 2)]
RowIndices: TypeAlias = Annotated[Array, Layout("uint32", 1)]
Flags: TypeAlias = Annotated[Array, Layout("bool", 1)]
Bytes: TypeAlias = Annotated[Array, Layout("int8", 2)]
Singles: TypeAlias = Annotated[Array, Layout("float32", 1)]
RealVector: TypeAlias = Annotated[Array, Layout(None, 1)]
RealTable: TypeAlias = Annotated[Array, Layout(None, 2)]
PackedTable: TypeAlias = Annotated[Array, Layout(None, 2, "int16")]


class EitherPrecision(types.Type):
    """An array of float64 or a `narrow` type. It can only be passed to a kernel, which is compiled
    for the precisions that it meets."""

    def __init__(self, ndim: int, narrow: Any) -> None:
        self.ndim, self.narrow = ndim, narrow
        super().__init__(f"EitherPrecision({ndim}, {narrow})")


# The value is the address of the NumPy object.
register_model(EitherPrecision)(models.OpaqueModel)


def aligned_empty(count: int, dtype: str) -> Array:
    """Return a vector that starts on a cache line, so that no vector load straddles two."""
    itemsize = np.dtype(dtype).itemsize
    memory = np.empty(count + CACHE_LINE // itemsize, dtype)
    address = ctypes.c_size_t.from_address(id(memory) + _DATA).value
    skipped = -address % CACHE_LINE // itemsize
    return memory[skipped : skipped + count]


def array_type(layout: Layout) -> Any:
    if layout.dtype is None:
        return EitherPrecision(layout.ndim, getattr(types, layout.narrow))
    return View(getattr(types, np.dtype(layout.dtype).type.__name__), layout.ndim)


def read_array(site: CallSite, array: Any, kind: Any) -> Any:
    """Return a view of the NumPy object at an address."""
    builder, item = site.builder, site.context.get_data_type(kind.dtype)
    data = builder.load(pointer_at(builder, array, _DATA, item.as_pointer()))
    lengths = builder.load(pointer_at(builder, array, _SHAPE, WORD.as_pointer()))
    places = [lengths, *(builder.gep(lengths, [WORD(axis)]) for axis in range(1, kind.ndim))]
    return make_view(builder, data, [builder.load(place) for place in places])


def is_narrow(builder: Any, array: Any) -> Any:
    """Test whether the NumPy object at an address holds anything but doubles."""
    dtype = builder.load(pointer_at(builder, array, _DTYPE))
    code = builder.load(pointer_at(builder, dtype, _CHARACTER, ir.IntType(8)))
    return builder.icmp_unsigned("!=", code, code.type(ord("d")))
