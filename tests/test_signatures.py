"""`help()` shows signatures as they are written, without NumPy's aliases spelled out."""

import inspect

import proxkit as pk


def public_functions(module=pk):
    for key in module.__all__:
        value = getattr(module, key)
        if inspect.ismodule(value):
            yield from public_functions(value)
            continue
        members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
        for name, member in members:
            is_shown = not name.startswith("_") or name.endswith("__")
            if is_shown and inspect.isfunction(member) and member.__module__.startswith("proxkit"):
                yield f"{key}.{name}", member


def is_readable(function):
    return "numpy." not in str(inspect.signature(function))


def test_no_signature_spells_out_an_alias():
    """`from __future__ import annotations` in the function's file mends a failure."""
    functions = dict(public_functions())
    assert "L1.prox" in functions
    assert [name for name, function in functions.items() if not is_readable(function)] == []
