"""Holding BLAS to one thread, and giving the user's setting back.

Most BLAS builds have one setting for the process; MKL and OpenBLAS on OpenMP have one for each
thread. From threadpoolctl 3.8 on, the first thread to change a process-wide OpenBLAS setting
owns it, and other threads' changes are silently dropped. A hold is shared by overlapping solves
and ended by whichever leaves last, so it must neither take that ownership nor depend on it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, OpenBLASController, ThreadpoolController


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_per_thread(library: LibController) -> bool:
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())


def _set_threads(library: LibController, count: int) -> None:
    """Change the setting without becoming its owner."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _owner() -> threading.Thread | None:
    """Return the thread whose `threadpool_limits` are in force, where threadpoolctl knows it."""
    state = getattr(OpenBLASController, "_SHARED_STATE", None)
    thread: threading.Thread | None = getattr(state, "controlling_thread", None)
    return thread if thread is not None and thread.is_alive() else None


class _Hold:
    """The settings that were lowered in one scope, and a count of the code that wants them low."""

    per_thread = False

    def __init__(self) -> None:
        self.users = 0
        self.saved: list[tuple[LibController, int]] = []
        self.owner: threading.Thread | None = None

    def enter(self) -> None:
        self.users += 1
        if self.users > 1 or self.saved:
            return
        self.owner = _owner()
        for library in _libraries():
            if _is_per_thread(library) == self.per_thread:
                count = library.get_num_threads()
                if count is not None and count > 1:
                    self.saved.append((library, count))
                    _set_threads(library, 1)

    def leave(self) -> None:
        self.users -= 1
        if self.users == 0:
            self.restore()

    def restore(self) -> None:
        # Limits that began during the hold are the user's wish for now, and will end by putting
        # back the 1 that they found. The next hold to end after them undoes that.
        if not self.per_thread and _owner() not in (None, self.owner):
            return
        for library, count in self.saved:
            if library.get_num_threads() == 1:  # Anything else is a newer choice of the user's.
                _set_threads(library, count)
        self.saved = []


class _ThreadHold(_Hold, threading.local):
    per_thread = True


_lock = threading.Lock()
_process, _thread = _Hold(), _ThreadHold()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run BLAS on one thread, and restore the user's setting afterwards.

    NumPy and SciPy each bring a BLAS whose idle threads spin, starving each other and the pool.
    """
    _libraries()  # Its import must not run under the lock, for which a fork waits.
    with _lock:
        _process.enter()
        _thread.enter()
    try:
        yield
    finally:
        with _lock:
            _thread.leave()
            _process.leave()


def blas_is_held() -> bool:
    """Say whether BLAS is on one thread for now, so that large products should use the pool."""
    return _process.users > 0


def _forget_other_threads() -> None:
    """End the holds of the threads that a forked child does not have."""
    _lock.release()
    _process.users = _thread.users
    if _process.users == 0:
        _process.restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )
