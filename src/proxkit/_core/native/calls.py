"""Calls out of a kernel, to machine code that is found on first use or back into Python."""

import ctypes
import pickle
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import callconv, cgutils, serialize
from numba.core.typing import signature
from numba.extending import models, register_model

from proxkit._core.native.views import View, parts_of

WORD = ir.IntType(64)
_CALL_FUNCTION = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t] * 2, var_arg=True)
_BIND = "proxkit_bind"


def pointer_at(builder: Any, address: Any, offset: int, pointee: Any = cgutils.voidptr_t) -> Any:
    """Return a typed pointer to what lies so many bytes beyond an address."""
    place = builder.gep(address, [WORD(offset)]) if offset else address
    return builder.bitcast(place, pointee.as_pointer())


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


def _bind(site: int, variants: int, length: int, variant: int) -> None:
    """Fill one slot of a call site, whose slots are followed by `length` bytes of a pickle."""
    slots = (ctypes.c_void_p * variants).from_address(site)
    slots[variant] = _address(ctypes.string_at(site + ctypes.sizeof(slots), length), variant)


@cache
def _address(pickled_find: bytes, variant: int) -> int:
    return int(pickle.loads(pickled_find)(variant))


# Machine code knows the function by this name.
binding.add_symbol(_BIND, id(_bind))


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
        arguments = [returned, builder.function.args[1]]
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, View):
                arguments += parts_of(builder, value)
            else:
                arguments += context.get_arg_packer([kind]).as_arguments(builder, [value])
        code = builder.call(builder.bitcast(address, prototype.as_pointer()), arguments)
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", code, callconv.RETCODE_OK)):
            builder.ret(code)
        if result == types.none:
            return context.get_dummy_value()
        return context.get_returned_value(builder, result, builder.load(returned))

    def bound_lazily(self, find: Callable[[int], int], variants: int, variant: Any) -> Any:
        """Return the address that `find(variant)` gives when this place first meets that variant.

        `find` is pickled into the code, which so holds no address and can be cached. It follows a
        slot for each variant's address, as `_bind` expects.
        """
        builder, pickled = self.builder, serialize.dumps(find)
        empty = ir.ArrayType(cgutils.voidptr_t, variants)(None)
        content = ir.Constant.literal_struct([empty, cgutils.make_bytearray(pickled)])
        site = cgutils.add_global_variable(builder.module, content.type, "call_site")
        site.linkage, site.initializer = "internal", content
        slot = builder.gep(site, [WORD(0), cgutils.int32_t(0), variant])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            arguments = [site.ptrtoint(WORD), WORD(variants), WORD(len(pickled)), variant]
            with builder.if_then(builder.call(self._binder(), arguments)):
                self.context.call_conv.return_exc(builder)
        return builder.load(slot)

    def _binder(self) -> Any:
        """Return the module's function that calls `_bind`, and says whether that raised."""
        module = self.builder.module
        if "bind" in module.globals:
            return module.globals["bind"]
        binder = ir.Function(module, ir.FunctionType(cgutils.bool_t, [WORD] * 4), "bind")
        binder.linkage = "internal"
        binder.attributes.add("noinline")
        builder = ir.IRBuilder(binder.append_basic_block())
        python = self.context.get_python_api(builder)
        call = cgutils.get_or_insert_function(module, _CALL_FUNCTION, "PyObject_CallFunction")
        four_words = self.context.insert_const_string(module, "LLLL")
        state = python.gil_ensure()
        result = builder.call(call, [python.get_c_object(_BIND), four_words, *binder.args])
        python.decref(result)
        python.gil_release(state)
        builder.ret(cgutils.is_null(builder, result))
        return binder

    def in_python(self, emit: Callable[[Any], Any]) -> None:
        """Hold the GIL around `emit`'s code, whose result is null if Python has raised."""
        python = self.context.get_python_api(self.builder)
        state = python.gil_ensure()
        result = emit(python)
        python.decref(result)
        python.gil_release(state)
        with cgutils.if_unlikely(self.builder, cgutils.is_null(self.builder, result)):
            self.context.call_conv.return_exc(self.builder)
