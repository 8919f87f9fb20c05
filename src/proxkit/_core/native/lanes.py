"""Explicit vector instructions, for loops that LLVM does not vectorise well by itself.

A value of type `Lanes` is one cache line of floats, which LLVM cuts to the processor's registers.
It takes `+`, `-` and `*` with another or with a number.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import CACHE_LINE
from proxkit._core.native.calls import WORD, CallSite, CallType
from proxkit._core.native.kernels import Builtin, inlined, precision_of
from proxkit._core.native.views import parts_of

DOUBLES = CACHE_LINE // 8
"""How many doubles the lanes hold."""

_INT = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * CACHE_LINE // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, kind.count))


def _shuffled(builder: Any, vector: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(places))(list(places)))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, given: Any, wanted: Lanes, value: Any) -> Any:
    value = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(context.get_value_type(wanted)(None), value, _INT(0))
    return _shuffled(builder, first, [0] * wanted.count)


class _Arithmetic(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        kinds = [kind for kind in args if isinstance(kind, Lanes)]
        return signature(kinds[0], kinds[0], kinds[0]) if kinds else None


def _define(operation: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])

    infer_global(operation)(type(instruction, (_Arithmetic,), {}))
    lower_builtin(operation, Lanes, Lanes)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(site: CallSite, view: Any, first: Any, count: int) -> Any:
    """Return a pointer to `count` entries of a vector."""
    builder, (data, length) = site.builder, parts_of(site.builder, view)
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(site.context, builder, builder.add(first, WORD(count - 1)), length)
    entries = ir.VectorType(data.type.pointee, count)
    return builder.bitcast(builder.gep(data, [first], True), entries.as_pointer())


class _Load(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return Lanes(precision_of(given[0])), given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        kind = Lanes(precision_of(kinds[0]))
        entries = site.builder.load(_address(site, values[0], values[1], kind.count), align=1)
        if kind.dtype == kinds[0].dtype:
            return entries
        return site.builder.sitofp(entries, site.context.get_value_type(kind))


class _LoadDoubles(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return Lanes(types.float64), given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        entries = site.builder.load(_address(site, values[0], values[1], DOUBLES), align=1)
        return site.builder.fpext(entries, ir.VectorType(ir.DoubleType(), DOUBLES))


class _Store(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return types.none, given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        address = _address(site, values[0], values[1], kinds[2].count)
        site.builder.store(site.builder.fptrunc(values[2], address.type.pointee), address, align=1)


class _Zeros(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return Lanes(precision_of(given[0])), given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return site.context.get_value_type(Lanes(precision_of(kinds[0])))(None)


class _Sum(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return given[0].dtype, given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        builder, vector = site.builder, values[0]
        while half := vector.type.count // 2:
            low, high = range(half), range(half, 2 * half)
            vector = builder.fadd(_shuffled(builder, vector, low), _shuffled(builder, vector, high))
        return builder.extract_element(vector, _INT(0))


class _Prefetch(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return types.none, given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        builder = site.builder
        entry = builder.gep(parts_of(builder, values[0])[0], [values[1]])
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for_reading, second_level, as_data = _INT(0), _INT(2), _INT(1)
        address = builder.bitcast(entry, cgutils.voidptr_t)
        builder.call(function, [address, for_reading, second_level, as_data])


@inlined
def lane_count(array: Array) -> int:
    """Return how many entries `load` takes."""
    return CACHE_LINE // max(int(array.itemsize), 4)


load: Any = Builtin(_Load("Load"))
"""`load(vector, i)` returns the entries from i on; integers become single-precision floats."""

load_doubles: Any = Builtin(_LoadDoubles("LoadDoubles"))
"""The same in double precision, from floats of either."""

store: Any = Builtin(_Store("Store"))
"""`store(vector, i, lanes)` writes them, rounded to the vector's precision."""

zeros: Any = Builtin(_Zeros("Zeros"))
"""`zeros(array)` returns lanes of zeros in the array's precision."""

sum_of: Any = Builtin(_Sum("Sum"))
"""`sum_of(lanes)` adds them up."""

prefetch: Any = Builtin(_Prefetch("Prefetch"))
"""`prefetch(vector, i)` asks for an entry's cache line. Any i is safe."""
