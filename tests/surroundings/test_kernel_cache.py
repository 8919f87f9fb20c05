"""Stored machine code is reused whenever it is right, and only then."""

import errno
import importlib
import io
import os
import sys
from functools import cache
from pathlib import Path

import numba
import pytest

import proxkit
from proxkit._core import kernel_cache
from proxkit._core.fingerprint import fingerprint

FILES = {
    "__init__": "",
    "constants": "FACTOR = 2.0\nSHIFT = 1.0\nUNUSED = 0\n",
    "callee": """
from typing import NamedTuple
from numba.extending import overload
from proxkit._core.compile import kernel
from scratch.constants import FACTOR

class Pair(NamedTuple):
    first: float
    second: float

def bent(x): ...

@overload(bent)
def _(x):
    return lambda x: x + 100.0

@kernel
def scaled(x, power=1):
    return FACTOR * bent(x) ** power

@kernel
def first(pair):
    return pair.first

def adder(amount):
    @kernel
    def add(x):
        return x + amount
    return add
""",
    "caller": """
import scratch.constants
from proxkit._core.compile import kernel
from scratch.callee import scaled

@kernel
def run(x):
    return scaled(x) + scratch.constants.SHIFT
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def install(tmp_path, folder, monkeypatch):
    """Return a function that imports an edited copy of the package from a new place."""

    def forget():
        for name in [name for name in sys.modules if name.startswith("scratch")]:
            del sys.modules[name]

    def install(old="", new=""):
        assert any(old in text for text in FILES.values())
        package = tmp_path / str(len(list(tmp_path.iterdir()))) / "scratch"
        package.mkdir(parents=True)
        for name, text in FILES.items():
            (package / f"{name}.py").write_text(text.replace(old, new))
        forget()
        monkeypatch.syspath_prepend(package.parent)
        importlib.import_module("scratch.caller")
        return sys.modules["scratch"]

    yield install
    forget()


def was_loaded(kernel):
    return bool(kernel.stats.cache_hits) and not kernel.stats.cache_misses


def test_a_copy_elsewhere_reuses_the_code_despite_unrelated_edits(install):
    assert install().caller.run(1.0) == 203
    for edit in [("UNUSED = 0", "UNUSED = 1"), ("@kernel", "@kernel  # A remark.\n")]:
        run = install(*edit).caller.run
        assert run(1.0) == 203
        assert was_loaded(run)


def test_code_compiled_for_a_call_serves_a_declared_signature(install):
    install().caller.run(1.0)
    run = install().caller.run
    run.compile(numba.float64(numba.float64))
    assert was_loaded(run)
    assert run(1.0) == 203


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("FACTOR = 2.0", "FACTOR = 3.0"),
        ("SHIFT = 1.0", "SHIFT = 2.0"),
        ("FACTOR * bent", "FACTOR / bent"),
        ("power=1", "power=2"),
        ("x + 100.0", "x + 200.0"),
        ("import kernel\n", "import vector_kernel as kernel\n"),
    ],
)
def test_whatever_a_kernel_uses_is_in_its_fingerprint(install, old, new):
    original = fingerprint(install().caller.run)
    assert fingerprint(install().caller.run) == original
    assert fingerprint(install(old, new).caller.run) != original


def test_a_constant_two_files_away_changes_the_answer(install):
    assert install().caller.run(1.0) == 203
    assert install("FACTOR = 2.0", "FACTOR = 3.0").caller.run(1.0) == 304


def test_reordered_fields_of_an_argument_are_noticed(install):
    for order in ["first: float\n    second: float", "second: float\n    first: float"]:
        callee = install("first: float\n    second: float", order).callee
        assert callee.first(callee.Pair(first=1.0, second=2.0)) == 1


def test_kernels_from_one_factory_have_their_own_files_and_symbols(install):
    adders = [install().callee.adder(amount) for amount in (1.0, 2.0, 1.0)]
    assert [add(1.0) for add in adders] == [2, 3, 2]
    assert [was_loaded(add) for add in adders] == [False, False, True]
    assert len({add.overloads[(numba.float64,)].fndesc.qualname for add in adders}) == 2


def test_a_new_release_compiles_anew_and_clears_long_unused_code(install, folder, monkeypatch):
    adder = install().callee.adder
    adder(1.0)(1.0)
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(proxkit, "__version__", "99.0")
    add = adder(1.0)
    assert add(1.0) == 2
    assert not was_loaded(add)
    assert not old.exists()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:2000] + bytes(500) + b[2500:]]
)
def test_a_damaged_file_is_replaced(install, folder, damage):
    adder = install().callee.adder
    adder(1.0)(1.0)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    second, third = adder(1.0), adder(1.0)
    assert second(1.0) == third(1.0) == 2
    assert (was_loaded(second), was_loaded(third)) == (False, True)


def test_a_full_disk_leaves_no_error_and_no_file(install, folder, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert install().callee.adder(1.0)(1.0) == 2
    assert not list(folder.iterdir())


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_and_only_of_real_compilation(install, monkeypatch, is_terminal):
    adder = install().callee.adder
    adder(1.0)(1.0)
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    afresh = cache(kernel_cache._announce_compilation.__wrapped__)
    monkeypatch.setattr(kernel_cache, "_announce_compilation", afresh)
    adder(1.0)(1.0)
    assert not stream.getvalue()
    adder(2.0)(1.0)
    adder(3.0)(1.0)
    assert stream.getvalue().count("compiling kernels") == int(is_terminal)
