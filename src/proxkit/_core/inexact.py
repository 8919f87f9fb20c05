"""How an iterative prox and the solve that calls it keep each other informed."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from proxkit._core.result import warn


@dataclass
class Ledger:
    """The state of one solve's iterative proxes, however deeply they are wrapped."""

    tol: float
    """The solve's tolerance, which an inner loop must beat."""

    missed: bool = False
    """Whether an inner loop fell short in this iteration, so that no certificate counts."""

    infeasible: str | None = None
    """Why the constraints cannot be met, if a projection has proved it."""

    starts: dict[Any, Any] = field(default_factory=dict)
    """Warm starts. Terms are immutable, so they keep them here."""


_CURRENT: ContextVar[Ledger | None] = ContextVar("proxkit_ledger", default=None)


@contextmanager
def keeping_ledger(tol: float) -> Iterator[Ledger]:
    """Open a ledger for the length of a solve."""
    ledger = Ledger(tol)
    token = _CURRENT.set(ledger)
    try:
        yield ledger
    finally:
        _CURRENT.reset(token)


def current_ledger() -> Ledger | None:
    """Return the ledger of the solve that is running, if there is one."""
    return _CURRENT.get()


def report_miss(message: str) -> None:
    """Tell the solve, or else the user, that an inner loop did not reach its tolerance."""
    if ledger := current_ledger():
        ledger.missed = True
    else:
        warn(message)
