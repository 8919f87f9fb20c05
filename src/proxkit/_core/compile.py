"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from proxkit._core.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, fastmath: set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath or False}
    compiled = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = KernelCache(compiled)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, cached on disk and releasing the GIL."""
    return _compile(function, set())


def vector_kernel(function: F) -> F:
    """Compile like `kernel`, but let sums be reordered so that they vectorise.

    NaN and infinity keep their meaning.
    """
    return _compile(function, {"reassoc", "contract", "nsz"})
