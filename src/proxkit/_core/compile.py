"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from proxkit._core.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def compile_kernel(function: Callable[..., Any], *, fastmath: set[str], **options: object) -> Any:
    """Return Numba's dispatcher for `function`, cached on disk. `options` go to `numba.njit`."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath or False, **options}
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, cached on disk and releasing the GIL."""
    return cast(F, compile_kernel(function, fastmath=set()))


def vector_kernel(function: F) -> F:
    """Compile like `kernel`, but let sums be reordered so that they vectorise.

    NaN and infinity keep their meaning.
    """
    return cast(F, compile_kernel(function, fastmath={"reassoc", "contract", "nsz"}))
