"""A digest of everything that Numba builds into a kernel's machine code.

It is taken from the loaded objects, so paths, line numbers and comments play no part.
"""

import enum
import hashlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.types.abstract import Type as NumbaType
from numba.core.types.containers import BaseTuple
from numba.core.typing.templates import builtin_registry

# Their versions stand for their contents.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)


def fingerprint(value: object) -> str:
    """Return a digest of a kernel with all the kernels and constants it uses, or of plain data."""
    digest = hashlib.sha256()
    for token in _tokens(value, {}):
        digest.update(repr(token).encode() + b"\0")
    return digest.hexdigest()[:24]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _tokens(value: object, seen: dict[object, int]) -> Iterator[object]:
    """Yield plain data that tells `value` from anything that would compile differently."""
    yield type(value).__qualname__
    if isinstance(value, _SCALARS):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.strides, value.tobytes()
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, CodeType):
        yield value.co_qualname, value.co_code, value.co_exceptiontable, value.co_flags
        yield value.co_argcount, value.co_varnames, value.co_freevars, value.co_names
        yield from _tokens(value.co_consts, seen)
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _tokens(item, seen)
    else:
        yield from _tokens(_parts(value, seen), seen)


def _parts(value: object, seen: dict[object, int]) -> tuple[object, ...]:
    if isinstance(value, dict):
        return tuple(value.items())
    if isinstance(value, enum.Enum):
        return (value.value,)
    if isinstance(value, enum.EnumType):
        return value.__module__, value.__qualname__, dict(value.__members__)
    if isinstance(value, BaseTuple):
        # A named tuple's type prints without the names of its fields.
        return getattr(value, "instance_class", None), tuple(value)
    if hasattr(value, "compiled_interface"):
        # It is called through its address, so its own code plays no part.
        return tuple(value.compiled_interface)
    if isinstance(value, NumbaType):
        return str(value), str(getattr(value, "sig", ""))
    if isinstance(value, Dispatcher):
        return value.targetoptions, value.locals, value.py_func
    if isinstance(value, FunctionType) and not _is_library(value.__module__):
        if value in seen:
            return (seen[value],)
        seen[value] = len(seen)
        return _function_parts(value)
    if isinstance(value, ModuleType):
        return (value.__name__,)
    names = ("__module__", "__name__", "__wrapped__", "_fields", "_field_defaults")
    return tuple(getattr(value, name, None) for name in names)


def _function_parts(function: FunctionType) -> tuple[object, ...]:
    names = sorted(_names(function.__code__))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    used = [*cells, *(function.__globals__[name] for name in names if name in function.__globals__)]
    for value in used:  # The list grows as it is read, which follows package.module.constant.
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            members = [vars(value)[name] for name in names if name in vars(value)]
            used += [m for m in members if not any(m is known for known in used)]
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__module__, function.__code__, defaults, used, _overloads(function)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _overloads(function: FunctionType) -> list[object]:
    """Return what `numba.extending.overload` has registered to stand in for `function`."""
    stubs = _registered_stubs(len(builtin_registry.globals))
    return [
        getattr(template, "_overload_func", None)
        for signatures in stubs.get(id(function), ())
        for template in signatures.templates
    ]


@lru_cache(maxsize=1)
def _registered_stubs(count: int) -> dict[int, list[Any]]:
    """Index the first `count` entries of Numba's registry, which only grows, by their stubs."""
    stubs = defaultdict(list)
    for stub, signatures in builtin_registry.globals[:count]:
        stubs[id(stub)].append(signatures)
    return stubs
