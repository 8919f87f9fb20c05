"""The decorator that compiles kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, fastmath: set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath or False}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder is writable.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, cached on disk and releasing the GIL.

    The cache does not notice edits to a callee in another file: delete `__pycache__` after one.
    """
    return _compile(function, set())


def vector_kernel(function: F) -> F:
    """Compile like `kernel`, but let sums be reordered so that they vectorise.

    NaN and infinity keep their meaning.
    """
    return _compile(function, {"reassoc", "contract", "nsz"})
