"""The parameters of a term, which is immutable and so is built anew when one changes."""

import inspect
from functools import partial
from typing import Any

from proxkit._core.penalty import Penalty

# What the estimator passes to a loss itself.
_DATA = {"weights", "offset", "intercept", "strata"}


def parameters_of(term: Any) -> dict[str, Any]:
    """Return the arguments that built a penalty, or the options of what builds a loss."""
    if isinstance(term, Penalty):
        names = inspect.signature(type(term)).parameters.values()
        if all(hasattr(term, p.name) and p.kind is not p.VAR_POSITIONAL for p in names):
            return {p.name: getattr(term, p.name) for p in names}
    elif isinstance(term, partial):
        names = inspect.signature(term).parameters.values()
        return {
            p.name: p.default for p in names if p.default is not p.empty and p.name not in _DATA
        }
    return {}


def nested_parameters(term: Any, prefix: str) -> dict[str, Any]:
    """Return them under scikit-learn's names, such as ``penalty__gamma``, at every depth."""
    found: dict[str, Any] = {}
    for name, value in parameters_of(term).items():
        found |= {f"{prefix}__{name}": value} | nested_parameters(value, f"{prefix}__{name}")
    return found


def with_parameters(term: Any, changes: dict[str, Any], prefix: str) -> Any:
    """Return a term with some of its `nested_parameters` changed."""
    arguments, own = parameters_of(term), {}
    for name in dict.fromkeys(key.removeprefix(f"{prefix}__").split("__")[0] for key in changes):
        if name not in arguments:
            raise ValueError(
                f"Invalid parameter {name!r} for {prefix} {term!r}, which has {list(arguments)}"
            )
        path = f"{prefix}__{name}"
        own[name] = changes.get(path, arguments[name])
        if deeper := {key: changes[key] for key in changes if key.startswith(f"{path}__")}:
            own[name] = with_parameters(own[name], deeper, path)
    return partial(term, **own) if isinstance(term, partial) else type(term)(**arguments | own)
