"""Calls out of a kernel, to machine code that is found on first use or back into Python."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature
from numba.extending import lower_builtin, models, register_model

from proxkit._core.native.views import View

WORD = ir.IntType(64)


class CallType(types.Callable, types.Dummy):
    """The Numba type of a callable that emits its own call, with no function compiled for it."""

    def __init_subclass__(cls) -> None:
        register_model(cls)(models.OpaqueModel)

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        """Return the type of the result, and the types that the arguments are cast to."""
        raise NotImplementedError

    def emit(self, site: "CallSite", callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        """Write the call, and return its result."""
        raise NotImplementedError

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        result, kinds = self.signature([_passed_as(kind) for kind in args])
        return signature(result, *kinds, recvr=self)

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, sig: Any) -> Any:
        return CallType


def _passed_as(kind: Any) -> Any:
    """Map the types of arguments onto few, so that a kernel is compiled once."""
    if isinstance(kind, types.Array):
        return View(kind.dtype, kind.ndim)
    return types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)


@lower_builtin(CallType, CallType, types.VarArg(types.Any))
def _lower_call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    result = sig.args[0].emit(CallSite(context, builder), args[0], sig.args[1:], args[1:])
    return context.get_dummy_value() if sig.return_type == types.none else result


class CallSite:
    """The place in a kernel's code at which a call is being written."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def call(self, address: Any, result: Any, kinds: Sequence[Any], values: Any) -> Any:
        """Call a kernel by its address, and pass on any exception that it raises."""
        builder, convention = self.builder, self.context.call_conv
        callee = builder.bitcast(address, convention.get_function_type(result, kinds).as_pointer())
        status, value = convention.call_function(builder, callee, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    def bound_lazily(self, find: Callable[[], int]) -> Any:
        """Return the address that `find` gives when this place is first reached.

        `find` is pickled into the code, which so holds no address and can be cached.
        """
        builder, name = self.builder, self.builder.module.get_unique_name("address")
        slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, name)
        slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
        pickled = self.context.get_python_api(builder).serialize_object(find)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            address = builder.call(self._finder(pickled.type), [pickled])
            with builder.if_then(cgutils.is_null(builder, address)):
                self.context.call_conv.return_exc(builder)
            builder.store(address, slot)
        return builder.load(slot)

    def _finder(self, pickled_type: Any) -> Any:
        """Return the module's function that unpickles and calls a `find`; null if that raised."""
        module = self.builder.module
        if "find_address" in module.globals:
            return module.globals["find_address"]
        prototype = ir.FunctionType(cgutils.voidptr_t, [pickled_type])
        finder = ir.Function(module, prototype, "find_address")
        finder.linkage = "internal"
        finder.attributes.add("noinline")
        builder = ir.IRBuilder(finder.append_basic_block())
        python = self.context.get_python_api(builder)
        address = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        state = python.gil_ensure()
        find = python.unserialize(finder.args[0])
        with builder.if_then(cgutils.is_not_null(builder, find)):
            found = python.call_function_objargs(find, [])
            with builder.if_then(cgutils.is_not_null(builder, found)):
                builder.store(python.long_as_voidptr(found), address)
            python.decref(found)
        python.decref(find)
        python.gil_release(state)
        builder.ret(builder.load(address))
        return finder

    def in_python(self, emit: Callable[[Any], Any]) -> None:
        """Hold the GIL around `emit`'s code, whose result is null if Python has raised."""
        python = self.context.get_python_api(self.builder)
        state = python.gil_ensure()
        result = emit(python)
        python.decref(result)
        python.gil_release(state)
        with cgutils.if_unlikely(self.builder, cgutils.is_null(self.builder, result)):
            self.context.call_conv.return_exc(self.builder)
