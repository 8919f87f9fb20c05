"""Kernels that are compiled one by one, each when it is first reached.

Numba copies a callee into every caller and optimises it there again, so a deep method takes
minutes to compile, the branches that a problem never takes included. A `linked` kernel is called
through its address instead. It allocates nothing, so it needs no reference counts either.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar, cast, get_args

from numba import types

from proxkit._core.compile import compile_kernel
from proxkit._core.fingerprint import fingerprint
from proxkit._core.native import arrays, builtins, calls, lowering, machine_code, pipeline, views
from proxkit._core.native.arrays import EitherPrecision, is_narrow, read_array
from proxkit._core.native.calls import WORD, CallSite, CallType
from proxkit._core.native.views import View, item_size, make_view, parts_of

F = TypeVar("F", bound=Callable[..., Any])

SCALARS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_REORDERED = {"reassoc", "contract", "nsz"}


class Kernel:
    """A function, and its machine code for each set of argument types."""

    _dispatcher: Any = None

    def __init__(self, function: Callable[..., Any], compiler: type, from_python: bool) -> None:
        self.__module__, self.__name__ = function.__module__, function.__name__
        self.function, self._compiler, self._from_python = function, compiler, from_python
        result = function.__annotations__["return"]
        parts = [SCALARS[part] for part in get_args(result)]
        self.result = types.Tuple(parts) if parts else SCALARS[result]

    def __reduce__(self) -> str:
        return self.__name__

    def __call__(self, *args: Any) -> Any:
        assert self._from_python, f"only kernels may call {self.__name__}"
        return self.dispatcher(*args)

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            made = compile_kernel(
                self.function, fastmath=_REORDERED, _nrt=False, no_cfunc_wrapper=True,
                no_cpython_wrapper=not self._from_python, pipeline_class=self._compiler,
            )  # fmt: skip
            # Two threads may get here together, and both must use the one that is kept.
            vars(self).setdefault("_dispatcher", made)
        return self._dispatcher

    @property
    def _numba_type_(self) -> "KernelType":
        return KernelType(self)

    @property
    def compiled_interface(self) -> tuple[str, ...]:
        """All that a caller's machine code depends on."""
        return self.__module__, self.__name__, str(self.result), emitter_version()

    def address(self, kinds: Sequence[Any], variant: int = 0) -> int:
        """Return the entry point for these argument types, compiling or loading it if need be."""
        kinds = list(kinds)
        for bit, place in enumerate(_open_places(kinds)):
            dtype = kinds[place].narrow if variant >> bit & 1 else types.float64
            kinds[place] = View(dtype, kinds[place].ndim)
        self.dispatcher.compile(self.result(*kinds))
        compiled = self.dispatcher.overloads[tuple(kinds)]
        assert compiled.signature.return_type == self.result
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


class KernelType(CallType):
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        super().__init__(f"Kernel({kernel.__module__}.{kernel.__name__})")

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return self.kernel.result, given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        address, kinds, values = self.bind(site, kinds, values)
        return site.call(address, self.kernel.result, kinds, values)

    def bind(self, site: CallSite, kinds: Sequence[Any], values: Any) -> tuple[Any, Any, Any]:
        """Return the kernel's address for these arguments, and their types and values as passed.

        The precision of an array that may have either is a bit of the variant that is called.
        Views of both precisions are passed alike.
        """
        builder, passed, values, variant = site.builder, list(kinds), list(values), WORD(0)
        places = _open_places(kinds)
        for bit, place in enumerate(places):
            with_bit = builder.or_(variant, WORD(1 << bit))
            variant = builder.select(is_narrow(builder, values[place]), with_bit, variant)
            passed[place] = View(types.float64, kinds[place].ndim)
            values[place] = read_array(site, values[place], passed[place])
        find = partial(self.kernel.address, tuple(kinds))
        return site.bound_lazily(find, 1 << len(places), variant), passed, values


class Builtin:
    """The global by which kernels reach a `CallType`."""

    def __init__(self, kind: CallType) -> None:
        self._numba_type_ = kind

    @property
    def compiled_interface(self) -> tuple[str, ...]:
        kind = self._numba_type_
        return str(kind), emitter_version(sys.modules[type(kind).__module__])


def _open_places(kinds: Sequence[Any]) -> list[int]:
    return [place for place, kind in enumerate(kinds) if isinstance(kind, EitherPrecision)]


@cache
def emitter_version(*modules: Any) -> str:
    """Return a digest of modules that write machine code, so that an edit renews the cache."""
    modules += (arrays, builtins, calls, lowering, machine_code, pipeline, views)
    modules += (sys.modules[__name__],)
    return fingerprint([module.__loader__.get_data(module.__file__) for module in modules])


def linked(function: F) -> F:
    """Make a kernel that other kernels call. Its sums may be reordered.

    It returns None, a number, a bool or a tuple of them, as its annotation says. Without a loop it
    gets rough machine code, so a formula that runs for every entry should be `inlined`.
    """
    return cast(F, Kernel(function, pipeline.Compact, from_python=False))


def hot(function: F) -> F:
    """Make a `linked` kernel whose loops are worth the time that vectorising them takes."""
    return cast(F, Kernel(function, pipeline.FullSpeed, from_python=False))


def exported(function: F) -> F:
    """Make a `linked` kernel that Python can call too."""
    return cast(F, Kernel(function, pipeline.Compact, from_python=True))


def _copied_into_callers(function: F, fastmath: set[str]) -> F:
    options = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "forceinline": True}
    compiler = {"_nrt": False, "pipeline_class": pipeline.Compact}
    return cast(F, compile_kernel(function, fastmath=fastmath, **options, **compiler))


def inlined(function: F) -> F:
    """Make a few lines that are copied into their callers, and keep their order of operations.

    A product and a sum may still be fused. A sum over a loop is not vectorised: see `looping`.
    Only kernels may call it: a call from Python crashes the process.
    """
    return _copied_into_callers(function, {"contract"})


def looping(function: F) -> F:
    """Make an `inlined` function whose sums may be reordered, as those of a kernel may.

    That is the only difference. It is for a reduction, such as an inner product, which a `hot`
    caller can vectorise only by adding the terms in another order.
    """
    return _copied_into_callers(function, _REORDERED)


def precision_of(kind: View) -> Any:
    """Return the type that an array's entries are computed in: float32 for packed integers."""
    return kind.dtype if isinstance(kind.dtype, types.Float) else types.float32


class _InPrecisionOf(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        dtype = precision_of(given[0])
        if isinstance(given[1], View):
            return View(dtype, 1), given
        return dtype, [given[0], dtype]

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        if not isinstance(kinds[1], View):
            return values[1]
        builder, (data, length) = site.builder, parts_of(site.builder, values[1])
        result = View(precision_of(kinds[0]), 1)
        wanted, given = (item_size(site.context, kind) for kind in (result, kinds[1]))
        data = builder.bitcast(data, site.context.get_data_type(result.dtype).as_pointer())
        return make_view(builder, data, [builder.udiv(builder.mul(length, given), wanted)])


in_precision_of: Any = Builtin(_InPrecisionOf("InPrecisionOf"))
"""`in_precision_of(array, value)` rounds a number to the array's precision, or reads a vector's
memory as numbers of that precision."""


class _AsTable(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return View(given[0].dtype, 2), given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return make_view(site.builder, parts_of(site.builder, values[0])[0], values[1:])


class _Flat(CallType):
    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return View(given[0].dtype, 1), given

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        data, rows, columns = parts_of(site.builder, values[0])
        return make_view(site.builder, data, [site.builder.mul(rows, columns)])


as_table: Any = Builtin(_AsTable("AsTable"))
"""`as_table(vector, rows, columns)` reads the start of a vector as a table."""

flat: Any = Builtin(_Flat("Flat"))
"""`flat(table)` reads a table as a vector."""
