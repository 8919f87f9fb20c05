"""Arrays inside linked kernels: a pointer and a shape, and nothing else.

Numba's own arrays carry an owner, strides and a rule for negative indices, which take most of the
time that a kernel needs to compile. A view has `len`, `shape`, `size` and `itemsize`, indices that
are never negative, and slices of its first axis with no step. A vector can be iterated over.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)
from numba.np.numpy_support import as_dtype


class View(types.IterableType):
    """The Numba type of a C-ordered array of one or two dimensions."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")

    @property
    def iterator_type(self) -> "_Iterator":
        return _Iterator(self)


class _Iterator(types.SimpleIteratorType):
    def __init__(self, view: View) -> None:
        self.view = view
        super().__init__(f"Iterator({view})", view.dtype)


@register_model(_Iterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Iterator) -> None:
        members = [("view", kind.view), ("index", types.EphemeralPointer(types.int64))]
        super().__init__(manager, kind, members)


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        lengths = [(f"length{axis}", types.int64) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), *lengths])


def make_view(builder: Any, data: Any, shape: Sequence[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, *shape])


def part_of(builder: Any, whole: Any, place: int) -> Any:
    """Return a member of a structure: with no instruction, if it has just been put there."""
    while isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
        if whole.indices[0] == place:
            return whole.value
        whole = whole.aggregate
    return builder.extract_value(whole, place)


def parts_of(builder: Any, view: Any) -> list[Any]:
    """Return the address of the data, and then the lengths."""
    return [part_of(builder, view, place) for place in range(len(view.type))]


def load_item(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """Read a number from memory. Numba would read a bool with two branches."""
    if kind != types.boolean:
        return context.unpack_value(builder, kind, address)
    return cgutils.is_not_null(builder, builder.load(address))


def item_size(context: Any, kind: View) -> Any:
    return context.get_constant(types.int64, as_dtype(kind.dtype).itemsize)


def _item_type(view: Any, index: Any) -> tuple[Any, Any] | None:
    """Return the type of view[index], and the type that the index is cast to."""
    if not isinstance(view, View):
        return None
    if isinstance(index, types.Integer):
        return view.dtype if view.ndim == 1 else View(view.dtype, 1), types.int64
    if isinstance(index, types.SliceType):
        return view, types.slice2_type
    return view.dtype, types.UniTuple(types.int64, view.ndim)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        found = _item_type(*args)
        return found and signature(found[0], args[0], found[1])


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        found = _item_type(*args[:2])
        return found and signature(types.none, args[0], found[1], args[0].dtype)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        return signature(types.int64, *args) if isinstance(args[0], View) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def generic_resolve(self, view: View, name: str) -> Any:
        shape = types.UniTuple(types.int64, view.ndim)
        return {"shape": shape, "size": types.int64, "itemsize": types.int64}.get(name)


def _address(context: Any, builder: Any, view: Any, indices: Sequence[Any]) -> Any:
    data, *shape = parts_of(builder, view)
    for index, length in zip(indices, shape, strict=False):
        if config.BOUNDSCHECK:
            cgutils.do_boundscheck(context, builder, index, length)
    offset = indices[0] if len(shape) == 1 else builder.mul(indices[0], shape[1])
    return builder.gep(data, [builder.add(offset, indices[1]) if indices[1:] else offset], True)


def _indices(builder: Any, kind: Any, index: Any) -> list[Any]:
    if isinstance(kind, types.Integer):
        return [index]
    return [part_of(builder, index, axis) for axis in range(len(kind))]


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    if isinstance(sig.args[1], types.SliceType):
        data, length, *rest = parts_of(builder, args[0])
        start, stop = (part_of(builder, args[1], place) for place in range(2))
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        first = builder.gep(data, [builder.mul(start, rest[0]) if rest else start])
        return make_view(builder, first, [builder.sub(stop, start), *rest])
    address = _address(context, builder, args[0], _indices(builder, sig.args[1], args[1]))
    if isinstance(sig.return_type, View):
        return make_view(builder, address, [part_of(builder, args[0], 2)])
    return load_item(context, builder, sig.return_type, address)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address = _address(context, builder, args[0], _indices(builder, sig.args[1], args[1]))
    context.pack_value(builder, sig.args[2], args[2], address)
    return context.get_dummy_value()


@lower_builtin("getiter", View)
def _iterator(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    index = cgutils.alloca_once_value(builder, context.get_constant(types.int64, 0))
    return cgutils.make_anonymous_struct(builder, [args[0], index])


@lower_builtin("iternext", _Iterator)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, sig: Any, args: Any, result: Any) -> None:
    view, counter = parts_of(builder, args[0])
    index = builder.load(counter)
    is_valid = builder.icmp_signed("<", index, part_of(builder, view, 1))
    result.set_valid(is_valid)
    with builder.if_then(is_valid):
        address = _address(context, builder, view, [index])
        result.yield_(load_item(context, builder, sig.args[0].view.dtype, address))
        builder.store(cgutils.increment_index(builder, index), counter)


@lower_builtin(len, View)
def _length(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return part_of(builder, args[0], 1)


@lower_getattr_generic(View)
def _attribute(context: Any, builder: Any, kind: View, view: Any, name: str) -> Any:
    _, *shape = parts_of(builder, view)
    if name == "shape":
        return cgutils.pack_array(builder, shape)
    if name == "size":
        return builder.mul(*shape) if kind.ndim == 2 else shape[0]
    return item_size(context, kind)


@lower_cast(types.Array, View)
def _from_array(context: Any, builder: Any, given: Any, wanted: View, value: Any) -> Any:
    assert given.layout == "C"
    array = context.make_array(given)(context, builder, value)
    return make_view(builder, array.data, cgutils.unpack_tuple(builder, array.shape))
