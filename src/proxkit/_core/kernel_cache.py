"""Machine code on disk, addressed by its content.

Numba's own cache is keyed on the kernel's file alone, so it misses a change to a callee or a
constant elsewhere, and it raises when a file is damaged or the disk is full. Here a file's name
is a digest of all that went into it. With no index to keep in step, any number of processes and
installations can share a folder.
"""

import hashlib
import os
import pickle
import sys
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
import scipy
from numba.core import config, serialize, sigutils
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.misc.appdirs import AppDirs

from proxkit._core.fingerprint import fingerprint

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Another installation may still be using a kernel's other versions, so they stay this long.
_SECONDS_KEPT = 30 * 24 * 3600
_COMPILER_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


class KernelCache:
    """The part of Numba's cache interface that a dispatcher calls. A failure costs a recompile."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._version: str | None = None

    @property
    def cache_path(self) -> Path | None:
        return _folder()

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        """Return the stored code for these argument types, or None to have it compiled."""
        # Loading Numba's runtime and implementations takes a third of a short program's time.
        if self._dispatcher.targetoptions.get("_nrt", True):
            context.refresh()
        with suppress(Exception):
            stored = self._path(signature, context).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(payload).digest():
                return CompileResult._rebuild(context, *pickle.loads(payload))
        self._name_closure()
        _announce_compilation()
        return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        """Store freshly compiled code, unless it holds addresses of this process."""
        takes_kernel = " at 0x" in str(signature)
        if takes_kernel or result.lifted or result.library.has_dynamic_globals:
            return
        with suppress(Exception):
            path = self._path(signature, result.target_context)
            payload = serialize.dumps(result._reduce())
            _write_atomically(path, hashlib.sha256(payload).digest() + payload)
            _remove_old_versions(path)

    def flush(self) -> None:
        """Do nothing: no stored file can be out of date."""

    def _path(self, signature: object, context: BaseContext) -> Path:
        folder = _folder()
        if folder is None:
            raise FileNotFoundError("no cache folder can be written")
        function = self._dispatcher.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('<>')}"
        if self._version is None:
            machine = context.codegen().magic_tuple()
            self._version = fingerprint((self._dispatcher, _toolchain(), machine))
        # A call from Python names no result type and a call from a kernel does, for the same code.
        arguments = fingerprint(sigutils.normalize_signature(signature)[0])
        return folder / f"{name}-{self._version}-{arguments}.nbc"

    def _name_closure(self) -> None:
        """Give each kernel from one factory its own symbol.

        Numba tells them apart by a counter, on which two processes may agree by chance. A third
        that loaded both kernels would then link one in place of the other.
        """
        function = self._dispatcher.py_func
        if "<locals>" in function.__code__.co_qualname:
            suffix = fingerprint(self._dispatcher)
            function.__qualname__ = f"{function.__code__.co_qualname}_{suffix}"


def _toolchain() -> tuple[object, ...]:
    packages = (sys.modules["proxkit"], numba, llvmlite, np, scipy)
    settings = [repr(getattr(config, name, None)) for name in _COMPILER_SETTINGS]
    return sys.version, [package.__version__ for package in packages], settings


@cache
def _folder() -> Path | None:
    """Return the first that can be written of the chosen, the package's and the user's folder."""
    folders = [Path(config.CACHE_DIR, "proxkit")] if config.CACHE_DIR else []
    folders.append(Path(__file__).parents[1] / "__pycache__")
    folders.append(Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, "proxkit"))
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder.absolute()
    return None


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_old_versions(path: Path) -> None:
    name, version, _ = path.name.rsplit("-", 2)
    for file in os.listdir(path.parent):
        if file.startswith(f"{name}-") and version not in file:
            other = path.with_name(file)
            if time.time() - other.stat().st_mtime > _SECONDS_KEPT:
                other.unlink()


@cache
def _announce_compilation() -> None:
    """Say once, on a terminal, why the first call is slow."""
    if _folder() is None:
        outlook = "set NUMBA_CACHE_DIR to a writable folder to keep them"
    else:
        outlook = "later runs reuse them"
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be absent or closed.
        if sys.stderr.isatty():
            print(f"proxkit: compiling kernels for this machine; {outlook}.", file=sys.stderr)
