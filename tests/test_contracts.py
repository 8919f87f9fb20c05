"""Packages meet through the contracts of docs/architecture.md, and not through underscores."""

import ast
import importlib
import inspect
from collections import defaultdict
from pathlib import Path

import pytest

import proxkit as pk

SOURCE = Path(pk.__file__).parent
TREES = {path.relative_to(SOURCE): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}


def private_attributes(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
            yield node, ast.unparse(node.value) in ("self", "cls", "super()")


def declared_names(tree):
    for node, is_own in private_attributes(tree):
        if is_own and isinstance(node.ctx, ast.Store):
            yield node.attr
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for member in kind.body:
            targets = getattr(member, "targets", [getattr(member, "target", member)])
            yield from (getattr(target, "id", getattr(target, "name", "")) for target in targets)


def test_no_package_reads_the_private_attributes_of_another():
    owners = defaultdict(set)
    for path, tree in TREES.items():
        for name in declared_names(tree):
            owners[name].add(path.parts[0])
    intrusions = [
        f"{path}:{node.lineno} {ast.unparse(node)}"
        for path, tree in TREES.items()
        if path.parts[0] != "_core"  # It imports no other package.
        for node, is_own in private_attributes(tree)
        if not is_own and node.attr in owners and path.parts[0] not in owners[node.attr]
    ]
    assert not intrusions, "\n".join(intrusions)


def test_a_file_has_an_underscore_unless_its_package_does():
    for path in TREES:
        if path.name not in ("__init__.py", "__main__.py", "plot.py"):
            assert path.name.startswith("_") != path.parts[0].startswith("_"), path


def library_classes(*packages):
    for path in TREES:
        if path.parts[0] in packages and path.name != "__init__.py":
            module = importlib.import_module(".".join(("proxkit", *path.with_suffix("").parts)))
            classes = inspect.getmembers(module, inspect.isclass)
            yield from (kind for _, kind in classes if kind.__module__ == module.__name__)


CLASSES = list(library_classes("_core", "sets", "penalties"))


@pytest.mark.parametrize("capability", [c for c in CLASSES if c.__name__.startswith("Has")])
def test_a_penalty_with_the_hooks_of_a_capability_declares_it(capability):
    """Nothing would ever call the hooks otherwise."""
    hooks = {name for name, value in vars(capability).items() if inspect.isfunction(value)}
    offering = [c for c in CLASSES if issubclass(c, pk.Penalty) and hooks & set(vars(c))]
    assert offering
    assert [kind for kind in offering if not issubclass(kind, capability)] == []
