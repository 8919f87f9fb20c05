"""Python's builtins on numbers, in a few instructions each. Numba's own take dozens."""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing import signature
from numba.extending import lower_builtin, models, register_model

from proxkit._core.native.calls import WORD, CallSite, CallType
from proxkit._core.native.views import parts_of


class _Conversion(CallType):
    def __init__(self, target: Any) -> None:
        self._target = target
        super().__init__(f"Conversion({target})")

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return self._target, [self._target]

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return values[0]


class _Extreme(CallType):
    """`min` or `max`. As in Python, a NaN is kept only if it comes first."""

    def __init__(self, beats: Callable[[Any, Any], Any]) -> None:
        self._beats = beats
        super().__init__(f"Extreme({beats.__name__})")

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        common = cpu_target.typing_context.unify_types(*given)
        return common, [common] * len(given)

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        beats = site.context.get_function(self._beats, signature(types.boolean, *kinds[:2]))
        best, *others = values
        for value in others:
            best = site.builder.select(beats(site.builder, (value, best)), value, best)
        return best


class _Hypot(CallType):
    """The C library's, in double precision. Numba would compile a function around it."""

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return types.float64, [types.float64] * 2

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        name = "_hypot" if sys.platform == "win32" else "hypot"
        prototype = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        function = cgutils.get_or_insert_function(site.builder.module, prototype, name)
        return site.builder.call(function, values)


class _Slice(CallType):
    """A slice with no step, and no negative end."""

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        start, stop = (kind if kind == types.none else types.int64 for kind in given)
        return types.slice2_type, [start, stop]

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        start = WORD(0) if kinds[0] == types.none else values[0]
        stop = WORD(types.int64.maxval) if kinds[1] == types.none else values[1]
        return cgutils.make_anonymous_struct(site.builder, [start, stop, WORD(1)])


class _Counter(types.SimpleIteratorType):
    """A range that is being run through."""

    def __init__(self) -> None:
        super().__init__("Counter", types.int64)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Counter) -> None:
        place = types.EphemeralPointer(types.int64)
        members = [("next", place), ("stop", types.int64), ("step", types.int64)]
        super().__init__(manager, kind, members)


class _Range(CallType):
    """A range that serves one loop."""

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return _Counter(), [types.int64] * len(given)

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        start, stop = (WORD(0), values[0]) if len(values) == 1 else values[:2]
        step = values[2] if len(values) == 3 else WORD(1)
        place = cgutils.alloca_once_value(site.builder, start)
        return cgutils.make_anonymous_struct(site.builder, [place, stop, step])


@lower_builtin("iternext", _Counter)
def _count(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    place, stop, step = parts_of(builder, args[0])
    index = builder.load(place)
    builder.store(builder.add(index, step, flags=["nsw"]), place)
    if isinstance(step, ir.Constant):
        goes_on = builder.icmp_signed("<" if step.constant > 0 else ">", index, stop)
    else:
        is_before, is_after = (builder.icmp_signed(order, index, stop) for order in "<>")
        goes_on = builder.select(builder.icmp_signed(">", step, WORD(0)), is_before, is_after)
    return cgutils.make_anonymous_struct(builder, [index, goes_on])


BUILTINS: dict[object, CallType] = {
    bool: _Conversion(types.boolean),
    int: _Conversion(types.int64),
    range: _Range("Range"),
    slice: _Slice("Slice"),
    min: _Extreme(operator.lt),
    max: _Extreme(operator.gt),
    math.hypot: _Hypot("Hypot"),
}
