"""What a solve reports."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from proxkit._core.arrays import Array

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ConvergenceWarning(UserWarning):
    """A solve ended before its certificate passed."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def held_failures() -> Iterator[list[str]]:
    """Collect this thread's convergence warnings; `warnings.catch_warnings` is not thread-safe."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first frame that is outside the library."""
    if category is ConvergenceWarning and (held := _held.get()) is not None:
        held.append(message)
        return
    depth, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, category, stacklevel=depth)


class Status(StrEnum):
    """How a solve ended. Each member equals its lower-case name, such as ``"converged"``.

    Attributes
    ----------
    CONVERGED
        The certificate passed. No other ending is a success.
    MAX_ITER, MAX_TIME
        That limit was reached first.
    STALLED
        Neither the objective nor the certificate improves any more.
    DIVERGED
        x ran away or kept oscillating, or f stopped being finite.
    INFEASIBLE
        No x meets the constraints.
    STOPPED
        The callback raised `StopIteration`.
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    STOPPED = "stopped"

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class History:
    """One entry for each check of the certificate.

    Attributes
    ----------
    nit, fun, gap, residual, seconds : list
        As in `Result`, with the seconds since the solve began. A missing gap is NaN.
    size : list of int
        The number of nonzeros, or the rank.
    """

    nit: list[int] = field(default_factory=list)
    fun: list[float] = field(default_factory=list)
    gap: list[float] = field(default_factory=list)
    residual: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    size: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.nit)


@dataclass(frozen=True)
class State:
    """What a callback sees: a read-only `x`, its `fun`, `nit`, and the latest certificate."""

    x: Any
    fun: float
    nit: int
    gap: float | None
    residual: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """The fields that every kind of solve reports; `Result` describes them."""

    fun: float
    gap: float | None
    residual: float
    status: Status
    message: str
    nit: int
    solver: str
    history: History = field(repr=False)

    @property
    def success(self) -> bool:
        """Whether the certificate passed."""
        return self.status is Status.CONVERGED


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Report):
    """The answer of a solve, with its certificate.

    Attributes
    ----------
    x : ndarray or LowRankMatrix
        The solution, or the best finite point if the solve did not converge.
    fun : float
        F(x) = f(x) + g(x).
    gap : float or None
        An upper bound on F(x) − min F, where one is known.
    residual : float
        The norm of the gradient mapping, or a splitting method's residual.
    success : bool
        Whether the certificate passed.
    status : Status
        How the solve ended; `message` says it in words.
    nit : int
        The number of iterations.
    solver : str
        The name of the method that found x.
    history : History
        The lists `nit`, `fun`, `gap`, `residual`, `seconds` and `size` (the nonzeros, or the
        rank), with an entry for each check of the certificate.
    atoms, coefficients : optional
        From Frank-Wolfe: x = Σ coefficients[i]·atoms[i].
    """

    x: Any
    atoms: Any = field(default=None, repr=False)
    coefficients: Array | None = field(default=None, repr=False)
