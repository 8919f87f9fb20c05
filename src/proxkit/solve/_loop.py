"""The one loop: limits, checks, callbacks, progress and the verdict."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS
from proxkit._core.checks import check_callable, check_integer, check_number
from proxkit._core.inexact import InexactProxLog, logging_inexact_proxes
from proxkit._core.progress import progress_bar
from proxkit._core.result import History, Result, State, Status
from proxkit.certificates._certificate import Certificate, deciding_figure, pass_mark, passes
from proxkit.solvers._base import Breakdown, Iterate, Iterates, Limits

OVERDUE = "the steps make slow progress"
"""Why a run ends that could have gone on, were there no quicker method."""

# A check costs about as much as this many first-order steps: more if they are small.
_STEPS_PER_CHECK = 3
# Early checks are apart by the count of steps over this.
_EARLY_DIVISOR = 4
# A long run may be idle for its count of checks over this, even beyond the solver's patience.
_IDLE_DIVISOR = 3
# The relative falls that count as progress: in F, beyond its rounding, and in a gap or a residual.
_FUN_MARGIN, _FIGURE_MARGIN = 8 * EPS, 1e-3
# An F below this is on its way to −∞.
_UNBOUNDED = -1e300

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, loosen tol, or rescale the columns of the data.",
    Status.MAX_TIME: "Raise max_time or loosen tol.",
    Status.STALLED: "Loosen tol, rescale the data, or try another solver.",
    Status.DIVERGED: "Check the step, the gradient, and that the problem has a minimum.",
    Status.INFEASIBLE: "Relax the constraints.",
}


@dataclass(frozen=True)
class Controls:
    """The user's limits and observers."""

    max_iter: int | None = None
    max_time: float | None = None
    callback: Callable[[State], object] | None = None
    progress: bool = False
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if self.max_iter is not None:
            check_integer(self.max_iter, "max_iter")
        if self.max_time is not None:
            check_number(self.max_time, "max_time", at_least=0, infinite=True)
        if self.callback is not None:
            check_callable(self.callback, "callback")

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def out_of_time(self) -> bool:
        return self.max_time is not None and self.seconds() >= self.max_time


@dataclass
class Outcome:
    """How a run ended, and the iterate to report."""

    iterate: Iterate
    status: Status
    cause: str
    nit: int
    history: History
    is_out_of_steps: bool = False
    """Whether the method gave up, or was given up, before any limit of the user's."""

    def result(self, solver: str, tol: float, x: Any, certificate: Certificate) -> Result:
        """Report `x`, which is the iterate's own or its rounding."""
        return Result(
            x=x,
            fun=certificate.fun,
            gap=certificate.gap,
            residual=certificate.residual,
            status=self.status,
            message=describe(self.status, self.cause, certificate, tol),
            nit=self.nit,
            solver=solver,
            history=self.history,
            **self.iterate.extras(),
        )


def describe(status: Status, cause: str, certificate: Certificate, tol: float) -> str:
    """Give the ending, the figure reached, the figure asked and what to try."""
    kind = "residual" if certificate.gap is None else "duality gap"
    figures = f"the {kind} is {deciding_figure(certificate):.3g}"
    asked = f"{pass_mark(certificate, tol):.3g} (tol={tol:g})"
    if status is Status.CONVERGED:
        unproved = " There is no duality gap, so the distance from the optimum is not proved."
        return f"Converged: {figures}, within {asked}.{unproved if certificate.gap is None else ''}"
    advice = _ADVICE.get(status, "")
    if status is Status.STALLED and passes(certificate, tol):
        return f"Not converged, as {cause}: {figures}, and tol={tol:g} was asked. {advice}"
    return f"Not converged, as {cause}: {figures}, against {asked}. {advice}".strip()


class _Monitor:
    """Checks iterates, keeps the best one, and notices when nothing improves any more."""

    def __init__(self, controls: Controls, prox_log: InexactProxLog, patience: int) -> None:
        self.history = History()
        self.best: Iterate | None = None
        self.due = 0
        self._controls, self._prox_log, self._patience = controls, prox_log, patience
        self._records = [math.inf, math.inf, math.inf]  # The least F, gap and residual.
        self._idle = self._checks = 0

    def check(self, iterate: Iterate, nit: int) -> tuple[Status, str] | None:
        self.latest = certificate = iterate.certificate
        # Often at first, since easy problems end early; then at the interval that minimises the
        # checks' cost plus the steps that are taken past the end.
        early = max(1, nit // _EARLY_DIVISOR)
        self.due = nit + min(early, math.isqrt(2 * _STEPS_PER_CHECK * nit) + 1)
        if not self.history.nit or nit > self.history.nit[-1]:
            self._record(iterate, nit)
        prox_log = self._prox_log
        if passes(certificate, prox_log.tol) and not (prox_log.missed or prox_log.infeasible):
            self.best = iterate
            return Status.CONVERGED, ""
        if self.best is None or self._beats(certificate, self.best.certificate):
            self.best = iterate
        if prox_log.infeasible:
            return Status.INFEASIBLE, prox_log.infeasible
        if math.isnan(certificate.fun) or certificate.fun < _UNBOUNDED:
            return Status.DIVERGED, f"the objective became {certificate.fun:.3g}"
        if self._idle > max(self._patience, self._checks // _IDLE_DIVISOR):
            return Status.STALLED, "neither the objective nor the certificate improves any more"
        return None

    @staticmethod
    def _beats(new: Certificate, old: Certificate) -> bool:
        if not math.isfinite(new.fun):
            return new.fun == old.fun == math.inf and new.residual <= old.residual
        if abs(new.fun - old.fun) <= _FUN_MARGIN * abs(new.fun):
            return deciding_figure(new) <= deciding_figure(old)
        return not new.fun > old.fun

    def _record(self, iterate: Iterate, nit: int) -> None:
        certificate, history = self.latest, self.history
        gap = math.nan if certificate.gap is None else certificate.gap
        history.nit.append(nit)
        history.fun.append(certificate.fun)
        history.gap.append(gap)
        history.residual.append(certificate.residual)
        history.seconds.append(self._controls.seconds())
        history.size.append(iterate.size())
        self._idle, self._checks = self._idle + 1, self._checks + 1
        figures = (
            (certificate.fun, _FUN_MARGIN),
            (gap, _FIGURE_MARGIN),
            (certificate.residual, _FIGURE_MARGIN),
        )
        for position, (figure, margin) in enumerate(figures):
            if figure + margin * abs(figure) < self._records[position]:
                self._records[position], self._idle = figure, 0


def run(
    limits: Limits,
    iterates: Iterates,
    tol: float,
    controls: Controls,
    after: Outcome | None = None,
    is_overdue: Callable[[int], bool] | None = None,
) -> Outcome:
    """Draw iterates until the certificate passes or a limit is reached.

    A run `after` another goes on with its count, its history and its best point. `is_overdue` says
    whether so many iterations show that another method would be quicker.
    """
    first = 0 if after is None else after.nit
    max_iter = first + limits.max_iter
    if controls.max_iter is not None:
        max_iter = controls.max_iter
    user_errors = np.geterr()
    ending: tuple[Status, str] | None = None
    # Trial steps may overflow; the step rules and the checks deal with what comes of it.
    with (
        closing(iterates),
        progress_bar(controls.progress, limits.name, controls.max_iter) as bar,
        np.errstate(all="ignore"),
        logging_inexact_proxes(tol) as prox_log,
    ):
        monitor = _Monitor(controls, prox_log, limits.patience)
        nit, iterate = first, next(iterates)
        if after is not None:
            monitor.history, monitor.best = after.history, after.iterate
        while True:
            wanted = iterate.worth_checking
            if checked := nit == first or (nit >= monitor.due if wanted is None else wanted):
                ending = monitor.check(iterate, nit)
                bar.note(fun=monitor.latest.fun, gap=monitor.latest.gap)
                if ending is None and is_overdue is not None and is_overdue(nit - first):
                    ending = Status.STALLED, OVERDUE
            if nit > first and controls.callback is not None:
                latest = monitor.latest
                state = State(iterate.view(), iterate.fun, nit, latest.gap, latest.residual)
                try:
                    with np.errstate(**user_errors):
                        controls.callback(state)
                except StopIteration:
                    ending = ending or (Status.STOPPED, "the callback stopped the solve")
            if ending is None and nit >= max_iter:
                ending = Status.MAX_ITER, f"max_iter={max_iter} was reached"
            if ending is None and controls.max_time is not None and controls.out_of_time():
                ending = Status.MAX_TIME, f"max_time={controls.max_time:g} s was reached"
            if ending is not None:
                break
            prox_log.missed = False
            try:
                iterate = next(iterates)
            except Breakdown as breakdown:
                ending = breakdown.status, str(breakdown)
                break
            nit += 1
            bar.advance()
        final_check = None if checked else monitor.check(iterate, nit)
        if final_check and final_check[0] is Status.CONVERGED and ending[0] is not Status.STOPPED:
            ending = final_check
    assert monitor.best is not None
    status, cause = ending
    if prox_log.missed and status is not Status.CONVERGED:
        cause += ", and the iterative prox did not reach its tolerance"
    is_out_of_steps = status is Status.STALLED or (
        status is Status.MAX_ITER and controls.max_iter is None
    )
    if after and after.cause != OVERDUE and is_out_of_steps and monitor.best is after.iterate:
        status, cause = after.status, after.cause  # This run has added nothing to the report.
    return Outcome(monitor.best, status, cause, nit, monitor.history, is_out_of_steps)
