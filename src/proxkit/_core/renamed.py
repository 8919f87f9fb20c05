"""The names under which earlier releases pickled what has since been moved or renamed."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULES = {
    "proxkit.certificates.certificate": "proxkit.certificates._certificate",
    "proxkit.losses._free": "proxkit.losses._free_entries",
    "proxkit.operators._base": "proxkit._core.operator",
    "proxkit.penalties._ordered": "proxkit.penalties._fused",
    "proxkit.penalties._ridge": "proxkit.penalties._elastic",
    "proxkit.penalties._rules": "proxkit.penalties._wrapping",
    "proxkit.solve.path": "proxkit.solve._path",
    "proxkit.factorization._coding": "proxkit.factorization._sparse_coding",
}
_CLASSES = {"Stream": "OnlineDictionary"}
_ATTRIBUTES = {"_stored": "array", "_by_column": "by_column"}


class _OldModules:
    """An import hook that answers for the old modules with what the new ones hold."""

    def find_spec(self, name: str, *unused: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        held = vars(importlib.import_module(_MODULES[module.__name__]))
        vars(module).update({name: held[name] for name in held if not name.startswith("__")})
        vars(module).update({old: held[new] for old, new in _CLASSES.items() if new in held})


def resolve_old_modules() -> None:
    """Let `pickle` import the old modules."""
    sys.meta_path.append(_OldModules())


def with_current_names(state: dict[str, Any]) -> dict[str, Any]:
    """Return an unpickled object's attributes under today's names."""
    return {_ATTRIBUTES.get(name, name): value for name, value in state.items()}
