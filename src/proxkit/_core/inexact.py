"""How an iterative prox and the solve that calls it keep each other informed."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from proxkit._core.result import warn


@dataclass
class InexactProxLog:
    """The state of one solve's iterative proxes, however deeply they are wrapped."""

    tol: float
    """The solve's tolerance, which an inner loop must beat."""

    missed: bool = False
    """Whether an inner loop fell short in this iteration, so that no certificate counts."""

    infeasible: str | None = None
    """Why the constraints cannot be met, if a projection has proved it."""

    starts: dict[Any, Any] = field(default_factory=dict)
    """Warm starts. Terms are immutable, so they keep them here."""


_CURRENT: ContextVar[InexactProxLog | None] = ContextVar("prox_log", default=None)


@contextmanager
def logging_inexact_proxes(tol: float) -> Iterator[InexactProxLog]:
    """Open a prox_log for the length of a solve."""
    prox_log = InexactProxLog(tol)
    token = _CURRENT.set(prox_log)
    try:
        yield prox_log
    finally:
        _CURRENT.reset(token)


def current_prox_log() -> InexactProxLog | None:
    """Return the prox_log of the solve that is running, if there is one."""
    return _CURRENT.get()


def report_miss(message: str) -> None:
    """Tell the solve, or else the user, that an inner loop did not reach its tolerance."""
    if prox_log := current_prox_log():
        prox_log.missed = True
    else:
        warn(message)
