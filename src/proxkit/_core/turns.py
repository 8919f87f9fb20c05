"""Long jobs on a few threads, of which the last take turns so that all cores finish together.

Eleven equal jobs on two cores take the time of six, and one core idles through the last. If the
last three share both cores round robin, they take the time of five and a half.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

from proxkit._core.threads import fulfil

T = TypeVar("T")


class _Cores:
    """A semaphore that serves threads in the order in which they came, as Python's does not."""

    def __init__(self, count: int) -> None:
        self._free, self._lock = count, threading.Lock()
        self.waiting: deque[threading.Event] = deque()

    def acquire(self) -> None:
        with self._lock:
            if self._free:
                self._free -= 1
                return
            self.waiting.append(turn := threading.Event())
        turn.wait()

    def release(self) -> None:
        with self._lock:
            if self.waiting:
                self.waiting.popleft().set()
            else:
                self._free += 1


class _ThisThread(threading.local):
    cores: _Cores | None = None


_this_thread = _ThisThread()


def start_jobs(jobs: Sequence[Callable[[], T]], count: int) -> list[Future[T]]:
    """Begin the jobs in order, with `count` of them running at any time.

    The last does not wait for another to end, but only for one to call `give_way`.
    """
    futures: list[Future[T]] = [Future() for _ in jobs]
    cores, places = _Cores(count), iter(range(len(jobs)))  # The threads share this iterator.

    def work() -> None:
        _this_thread.cores = cores
        cores.acquire()
        try:
            for place in places:
                if place == len(jobs) - 2:
                    add_thread()
                fulfil(futures[place], jobs[place])
        finally:
            cores.release()

    def add_thread() -> None:
        # The kernels' pool would be of no use to them if such long jobs sat in it.
        threading.Thread(target=work, name="proxkit_jobs", daemon=True).start()

    for _ in range(min(count, len(jobs))):
        add_thread()
    return futures


def give_way() -> bool:
    """Lend this thread's core to a job of `start_jobs` that waits, and say whether one did."""
    cores = _this_thread.cores
    if cores is None or not cores.waiting:
        return False
    cores.release()
    cores.acquire()
    return True
