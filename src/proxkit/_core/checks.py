"""Input checks. Each error names the argument and what was found."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np

from proxkit._core.arrays import Array, Shape

T = TypeVar("T")

_KEPT_DTYPES = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))
_FLAGS = (int, np.integer, np.bool_)


def check_unmasked(value: T, name: str) -> T:
    """Refuse masked entries. Call it before any conversion, since conversions drop the mask."""
    is_list_of_rows = isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray)
    parts: Any = value if is_list_of_rows else [value]
    if any(np.ma.isMaskedArray(part) and _hides_any(part) for part in parts):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    return value


def _hides_any(array: Any) -> bool:
    # A record array's mask has a field for each of its own, which `np.ma.is_masked` cannot read.
    return bool(np.ascontiguousarray(array.mask).view(bool).any())


def masked_as_nan(value: Any, name: str) -> Any:
    """Put NaN in a masked array's hidden entries, for code that takes NaN to mean missing."""
    if not np.ma.isMaskedArray(value):
        return check_unmasked(value, name)
    return np.where(np.ma.getmaskarray(value), np.nan, as_floating(value.data, name))


def as_floating(value: Any, name: str) -> Array:
    """Convert to a floating-point array without reading its entries, copying only if needed."""
    if type(value) is np.ndarray and value.dtype in _KEPT_DTYPES:
        return value
    check_unmasked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError(f"found {'None' if value is None else f'dtype {array.dtype}'}")
        native = array.dtype.newbyteorder("=")
        wide = np.complex128 if native.kind == "c" else np.float64
        return array.astype(native if native in _KEPT_DTYPES else wide, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def refuse_non_finite(name: str, value: complex, index: tuple[int, ...]) -> NoReturn:
    """Raise the error for a NaN or an infinity at `index`."""
    found = "NaN" if value != value else "infinity"
    where = f" at index {', '.join(str(int(i)) for i in index)}" if index else ""
    raise ValueError(f"{name} must be finite, but contains {found}{where}")


def check_finite(array: Array, name: str) -> None:
    """Refuse NaN and infinity."""
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < finite.size:
        index = tuple(map(int, np.unravel_index(np.argmin(finite), array.shape)))
        refuse_non_finite(name, array[index], index)


def check_real(array: Array, name: str) -> None:
    """Refuse a complex dtype; `name` is the argument or the term that cannot take it."""
    if array.dtype.kind == "c":
        raise ValueError(f"{name} does not take complex numbers, but got dtype {array.dtype}")


def check_not_empty(shape: Shape, name: str) -> None:
    """Refuse a shape without entries."""
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}")


def check_array(value: Any, name: str, *, real: bool = False, ndim: int | None = None) -> Array:
    """Return `value` as a finite, non-empty floating-point array."""
    array = as_floating(value, name)
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, but has shape {array.shape}")
    check_not_empty(array.shape, name)
    if real:
        check_real(array, name)
    check_finite(array, name)
    return array


def check_number(
    value: Any,
    name: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    infinite: bool = False,
) -> float:
    """Return `value` as a float within the given bounds."""
    is_step = at_least == 0 and above is at_most is below is None
    if is_step and type(value) is float and 0 <= value < math.inf:
        return value  # Every prox comes this way.
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, float | numbers.Real):
        raise ValueError(f"{name} must be a real number, but is {value!r}")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        refuse_non_finite(name, number, ())
    if at_least is not None and number < at_least:
        bound = "non-negative" if at_least == 0 else f"at least {at_least:g}"
        raise ValueError(f"{name} must be {bound}, but is {number:g}")
    if above is not None and number <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise ValueError(f"{name} must be {bound}, but is {number:g}")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most:g}, but is {number:g}")
    if below is not None and number >= below:
        bound = "negative" if below == 0 else f"below {below:g}"
        raise ValueError(f"{name} must be {bound}, but is {number:g}")
    return number


def check_integer(value: Any, name: str, *, at_least: int = 0) -> int:
    """Return `value` as an int that is at least `at_least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, but is {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, but is {value}")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    """Return `value` as a bool. A string such as "no" must not pass for True."""
    if not isinstance(value, _FLAGS) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def check_choice(value: Any, name: str, *choices: str | None, besides: str = "") -> Any:
    """Return `value` if it is one of `choices`. `besides` words what else the caller accepts."""
    if not isinstance(value, str | None) or value not in choices:
        *others, last = filter(None, [*map(repr, choices), besides])
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, but is {value!r}")
    return value


def check_callable(value: Any, name: str) -> Callable[..., Any]:
    """Return `value` if it can be called."""
    if not callable(value):
        raise ValueError(f"{name} must be callable, but is {value!r}")
    function: Callable[..., Any] = value
    return function


def check_mask(value: Any, name: str = "mask") -> Array:
    """Return booleans, or zeros and ones, as a boolean array, copying only if needed."""
    mask = np.asarray(check_unmasked(value, name))
    if mask.dtype == bool:
        return mask
    entries = as_floating(value, name)
    if (others := entries[(entries != 0) & (entries != 1)]).size:
        raise ValueError(f"{name} must hold booleans, or 0 and 1, but contains {others[0]:g}")
    return np.asarray(entries != 0)


def check_non_negative(array: Array, name: str) -> None:
    """Refuse negative entries."""
    if np.count_nonzero(array < 0):
        raise ValueError(f"{name} must be non-negative, but contains {array.min():g}")


def check_weight(value: Any, name: str, *, infinite: bool = False) -> float | Array:
    """Return a non-negative float, or a read-only float64 copy of an array of them."""
    if isinstance(value, float) or np.ndim(value) == 0:
        return check_number(value, name, at_least=0, infinite=infinite)
    weight = as_floating(value, name)
    check_array(np.where(np.isinf(weight), 0, weight) if infinite else weight, name, real=True)
    check_non_negative(weight, name)
    weight = weight.astype(np.float64)
    weight.flags.writeable = False
    return weight


def check_broadcast(parameter: float | Array, shape: Shape, name: str) -> None:
    """Refuse an array parameter that does not broadcast to x's shape."""
    if not isinstance(parameter, np.ndarray) or parameter.shape == shape:
        return
    pairs = zip(parameter.shape[::-1], shape[::-1], strict=False)
    if parameter.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {parameter.shape}, which does not fit x's {shape}")


def is_dask(value: Any) -> bool:
    """Say whether `value` is a Dask collection, or wraps one as xarray does."""
    if not hasattr(type(value), "__dask_graph__"):
        return False
    return type(value).__module__.startswith("dask") or value.__dask_graph__() is not None
