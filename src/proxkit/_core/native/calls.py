"""Calls out of a kernel, to machine code that is found on first use or back into Python."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.core.typing import signature
from numba.extending import lower_builtin, models, register_model

from proxkit._core.native.views import View

WORD = ir.IntType(64)


def pointer_at(builder: Any, address: Any, offset: int, pointee: Any = cgutils.voidptr_t) -> Any:
    """Return a typed pointer to what lies so many bytes beyond an address."""
    return builder.bitcast(builder.gep(address, [WORD(offset)]), pointee.as_pointer())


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
        """Call a kernel by its address, and pass on any exception that it raises.

        The callee gets the caller's own place for an exception, which spares most of the code.
        """
        builder, context = self.builder, self.context
        prototype = context.call_conv.get_function_type(result, kinds)
        returned = cgutils.alloca_once(builder, prototype.args[0].pointee)
        flattened = context.get_arg_packer(kinds).as_arguments(builder, values)
        arguments = [returned, builder.function.args[1], *flattened]
        code = builder.call(builder.bitcast(address, prototype.as_pointer()), arguments)
        successes = callconv.RETCODE_OK, callconv.RETCODE_NONE
        is_error = builder.and_(*(builder.icmp_signed("!=", code, other) for other in successes))
        with cgutils.if_unlikely(builder, is_error):
            builder.ret(code)
        return context.get_returned_value(builder, result, builder.load(returned))

    def bound_lazily(self, find: Callable[[int], int], variants: int, variant: Any) -> Any:
        """Return the address that `find(variant)` gives when this place first meets that variant.

        `find` is pickled into the code, which so holds no address and can be cached.
        """
        builder, table = self.builder, ir.ArrayType(cgutils.voidptr_t, variants)
        slots = cgutils.add_global_variable(builder.module, table, "addresses")
        slots.linkage, slots.initializer = "internal", table(None)
        slot = builder.gep(slots, [WORD(0), variant])
        pickled = self.context.get_python_api(builder).serialize_object(find)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            address = builder.call(self._finder(pickled.type), [pickled, variant])
            with builder.if_then(cgutils.is_null(builder, address)):
                self.context.call_conv.return_exc(builder)
            builder.store(address, slot)
        return builder.load(slot)

    def _finder(self, pickled_type: Any) -> Any:
        """Return the module's function that unpickles and calls a `find`; null if that raised."""
        module = self.builder.module
        if "find_address" in module.globals:
            return module.globals["find_address"]
        prototype = ir.FunctionType(cgutils.voidptr_t, [pickled_type, WORD])
        finder = ir.Function(module, prototype, "find_address")
        finder.linkage = "internal"
        finder.attributes.add("noinline")
        builder = ir.IRBuilder(finder.append_basic_block())
        python = self.context.get_python_api(builder)
        address = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        state = python.gil_ensure()
        find = python.unserialize(finder.args[0])
        with builder.if_then(cgutils.is_not_null(builder, find)):
            variant = python.long_from_longlong(finder.args[1])
            found = python.call_function_objargs(find, [variant])
            python.decref(variant)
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
