"""The few array operations that the general solvers use besides arithmetic."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Map: TypeAlias = Callable[[Array], Array]
Weight: TypeAlias = float | Array
Entries: TypeAlias = Any
"""The entries of a matrix: a two-dimensional array, or a SciPy sparse array."""

_DOUBLE = np.dtype(np.float64)
# Unlike `dot`, it overflows without a warning. The wrapper only dispatches to other array types.
_vdot = inspect.unwrap(np.vdot)
EPS = float(np.finfo(np.float64).eps)
WORST_SHARE = 1e-4
"""Rounding excuses no gap above this share of F, unless F counts as zero."""


def double_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Return float64 for a real dtype and complex128 for a complex one."""
    return np.promote_types(dtype, np.float64)


def as_double(x: Array) -> Array:
    """Return `x` in double precision, copying only if it is not already."""
    return x if x.dtype.char in "dD" else x.astype(double_dtype(x.dtype))


def epsilon(dtype: np.dtype[Any]) -> float:
    """Return the spacing of a real or complex floating-point type at one."""
    return EPS if dtype is _DOUBLE else float(np.finfo(dtype).eps)


def inner(x: Array, y: Array) -> float:
    """Return the real inner product Re⟨x, y⟩, accumulated in double precision."""
    if x.dtype is y.dtype is _DOUBLE:
        return float(_vdot(x, y))
    return float(np.vdot(as_double(x), as_double(y)).real)


def norm(x: Array) -> float:
    """Return the Euclidean norm of all entries, without overflow or underflow."""
    squared = inner(x, x)
    if 1e-280 < squared < 1e280 or not x.size:
        return math.sqrt(squared)
    largest = float(np.abs(x).max())
    if not 1e-300 < largest < math.inf:
        return largest
    scaled = as_double(x) / largest
    return largest * math.sqrt(inner(scaled, scaled))


def read_only(x: Array) -> Array:
    """Return a view that cannot be written.

    Numba compiles writable and read-only arrays separately, so kernels that are always given
    read-only data compile once.
    """
    view = x.view()
    view.flags.writeable = False
    return view


def blend(start: Array, end: Array, t: float) -> Array:
    """Return start + t·(end − start) with one temporary."""
    mixed: Array = end - start
    mixed *= t
    mixed += start
    return mixed
