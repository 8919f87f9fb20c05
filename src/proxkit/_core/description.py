"""The base of small immutable objects that print as they were built."""

import copy
import inspect
from typing import Any, Self

import numpy as np


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size <= 6:
            return repr(value.tolist())
        return f"<{' × '.join(map(str, value.shape))} {value.dtype} array>"
    if isinstance(value, list | tuple) and len(value) > 6:
        return f"<{len(value)} items>"
    return getattr(value, "__name__", None) or repr(value)


class Description:
    """Prints the attributes that are named like the arguments of `__init__`.

    The library's own subclasses set each public attribute once; users' may do as they like.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and name in self.__dict__ and self.__module__.startswith("proxkit."):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        object.__setattr__(self, name, value)

    def _with(self, **attributes: Any) -> Self:
        """Return a copy with some attributes changed, which skips the checks of `__init__`."""
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def __repr__(self) -> str:
        shown: list[str] = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if not hasattr(self, name):
                continue
            value = getattr(self, name)
            if parameter.kind is parameter.VAR_POSITIONAL:
                shown.extend(map(_show, value))
            elif parameter.kind is not parameter.KEYWORD_ONLY or _show(value) != _show(
                parameter.default
            ):
                shown.append(f"{name}={_show(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"
