"""Attributes and imports that are paid for on first use."""

import copy
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class lazy(Generic[T]):
    """A cached property. Python 3.11's holds one lock per class, which serialises threads."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


def fresh_copy(source: T) -> T:
    """Return a shallow copy whose `lazy` attributes will be computed anew."""
    other = copy.copy(source)
    for name in list(vars(other)):
        if isinstance(getattr(type(other), name, None), lazy):
            del vars(other)[name]
    return other


def replaced(source: T, **changes: Any) -> T:
    """Do what `dataclasses.replace` does, in a fifth of its time, for a class with no checks."""
    other, held = object.__new__(type(source)), vars(source)
    names = source.__dataclass_fields__  # type: ignore[attr-defined]
    vars(other).update(held if len(held) == len(names) else {n: held[n] for n in names}, **changes)
    return other


def share_lazy(source: object, target: object, *names: str) -> None:
    """Hand on those of the named `lazy` attributes that have been computed."""
    vars(target).update({name: vars(source)[name] for name in names if name in vars(source)})


def require(module: str, extra: str) -> ModuleType:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing; it comes with proxkit's '{extra}' extra. "
            f'In a checkout of proxkit, run: pip install ".[{extra}]"'
        ) from error
