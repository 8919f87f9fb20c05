"""Losses that are not smooth, which solvers take as one more term of g."""

from dataclasses import replace
from typing import Any

from proxkit._core.loss import Loss, LossSum, NoLoss, weighted_summands
from proxkit._core.penalty import Penalty, PenaltySum, summands
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.losses._kinked import KinkedLoss, as_penalty
from proxkit.penalties import Composed, Zero
from proxkit.solvers._base import Iterates, Method, Solver


def has_kinks(problem: Problem) -> bool:
    """Say whether f, or a term of it, is not smooth."""
    return any(isinstance(f, KinkedLoss) for _, f in weighted_summands(problem.f))


def with_smooth_loss(problem: Problem) -> Problem:
    """Return the same objective with every kinked loss moved from f to g."""
    if not has_kinks(problem):
        return problem
    f, g = problem.prepared(_moved)
    return replace(problem, f=f, g=g)


def _moved(problem: Problem) -> tuple[Loss, Penalty]:
    smooth, terms = [], [h for h in summands(problem.g) if not isinstance(h, Zero)]
    for factor, f in weighted_summands(problem.f):
        if isinstance(f, KinkedLoss):
            terms.append(Composed(*as_penalty(f if factor == 1 else factor * f)))
        else:
            smooth.append((factor, f))
    return LossSum(tuple(smooth)) if smooth else NoLoss(), PenaltySum(*terms)


class OnKinkedLoss(Method):
    """A method that is handed each problem `with_smooth_loss`."""

    def __init__(self, solver: Solver, is_auto: bool = False) -> None:
        super().__init__(solver, is_auto)
        self._inner, self.continues_itself = Method(solver), True
        self.refusal, self.iterates, self.certify = self._reason, self._stream, self._certificate

    def _reason(self, problem: Problem) -> str | None:
        reason = self._inner.refusal(with_smooth_loss(problem))
        return reason and f"{problem.f!r} is not smooth, so it counts as a term of g, and {reason}"

    def _stream(self, problem: Problem, x0: Any) -> Iterates:
        return self._inner.iterates(with_smooth_loss(problem), x0)

    def _certificate(self, problem: Problem, x: Any) -> Certificate:
        return self._inner.certify(with_smooth_loss(problem), x)

    def for_path(self) -> Method:
        return self
