"""SciPy's BLAS and LAPACK inside linked kernels, with Fortran's arguments.

The precision is that of the first array. An array stands for the address of its first entry, so a
C-ordered matrix is read as its transpose. A routine returns its last integer argument, which is
LAPACK's `info`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from proxkit._core.native.calls import CallSite, CallType
from proxkit._core.native.kernels import Builtin
from proxkit._core.native.views import View

AS_IS, TRANSPOSED, UPPER, LOWER = map(ord, "NTUL")


class _Routine(CallType):
    def __init__(self, library: str, routine: str) -> None:
        self._module, self._routine = f"scipy.linalg.cython_{library}", routine
        super().__init__(f"Routine({routine})")

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        real = next(kind.dtype for kind in given if isinstance(kind, View))
        scalars = {types.int64: types.int32, types.float64: real}
        return types.int32, [scalars.get(kind, kind) for kind in given]

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        builder, pointers = site.builder, []
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, View):
                pointers.append(builder.extract_value(value, 0))
            else:
                pointers.append(cgutils.alloca_once_value(builder, value))
        real = next(kind.dtype for kind in kinds if isinstance(kind, View))
        name = ("s" if real == types.float32 else "d") + self._routine
        address = site.bound_lazily(partial(get_cython_function_address, self._module, name))
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.bitcast(address, prototype.as_pointer()), pointers)
        return builder.load(pointers[-1])


gemm: Any = Builtin(_Routine("blas", "gemm"))
syrk: Any = Builtin(_Routine("blas", "syrk"))
potrf: Any = Builtin(_Routine("lapack", "potrf"))
