"""An ℓ1 or group ball, through the working-set solver's penalised problems.

The norm of the minimiser of f + λ‖x‖ falls as λ grows, and the constrained minimiser is the one
whose norm is the radius r. Each penalised solve also bounds the constrained minimum from below, by
min (f + λ‖x‖) − λr.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from proxkit._core.arrays import EPS, Array
from proxkit._core.dual import critical_lambda, free_entries
from proxkit._core.loss import Point, lower_bound_of
from proxkit._core.penalty import Penalty
from proxkit._core.result import Status
from proxkit.certificates._certificate import Certificate, passes
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.penalties import L1, GroupL1
from proxkit.sets import GroupL1Ball, L1Ball
from proxkit.solvers import FISTA
from proxkit.solvers._base import Breakdown, Iterates, Limits, Method, PointIterate, Solver
from proxkit.solvers._second_order import gap_certificate

# Until the radius is passed, λ falls by at most this factor at a time, or this power of all so far.
_FALL, _ACCELERATION = 0.2, 0.5
# A penalised solve's gap is this share of what the constrained one may have.
_INNER_SHARE, _TIGHTEST = 0.1, 1e-13
# While the norm misses the radius, the gap may be the cube of that miss, but at most this.
_LOOSEST = 1e-3
_MAX_INNER_STEPS = 100
# Counts of penalised solves: the most, the usual, and how many without progress make a stall.
_MAX_SOLVES, _USUAL_SOLVES, _PATIENCE = 100, 10, 4


def norm_of_ball(g: Penalty) -> tuple[Penalty, float] | None:
    """Return the norm and the radius, if g is an ℓ1 or group ball."""
    if isinstance(g, L1Ball) and g.axis is None and g.radius:
        return L1(g.weights, positive=g.positive), g.radius
    if isinstance(g, GroupL1Ball) and g.radius:
        return GroupL1(g.weights, g.groups, positive=g.positive), g.radius
    return None


class _Solution(NamedTuple):
    lam: float
    x: Array
    norm: float


class _BallIterate(PointIterate):
    def __init__(
        self, problem: Problem, point: Point, step: float, bound: float, is_late: bool
    ) -> None:
        super().__init__(problem, point, step)
        self._bound = bound
        # A wide gap shows by itself, and the stall test needs only the last iterates.
        self.worth_checking = self.fun - bound <= _LOOSEST * abs(self.fun) or is_late

    def certify(self) -> Certificate:
        return gap_certificate(self.problem, self.point, self.step, self._bound)


class OnNormBall(Method):
    """The working-set method inside a secant search for λ. An iteration is one penalised solve."""

    def __init__(self, solver: Solver, is_auto: bool = False) -> None:
        super().__init__(solver, is_auto)
        self.limits = Limits(solver.name, _MAX_SOLVES, _PATIENCE)
        self.refusal, self.iterates, self.certify = self._reason, self._stream, self._certificate
        self.lambda_max = lambda problem: None
        self.segments = Method(FISTA()).segments

    def for_path(self) -> Method:
        return self

    def _reason(self, problem: Problem) -> str | None:
        norm, _ = _ball(problem)
        if free_entries(norm, problem.zeros() + 1) is not None:
            return f"{problem.g!r} leaves some entries free"
        return Method(self.solver).refusal(problem.with_penalty(norm))

    def _certificate(self, problem: Problem, x: Any) -> Certificate:
        point = problem.at(x)
        return problem.certify(point, natural_step(point))

    def _stream(self, problem: Problem, x0: Array) -> Iterates:
        point = problem.at(x0)
        step, bound = natural_step(point), -math.inf
        yield PointIterate(problem, point, step)
        for count, (x, found) in enumerate(self._candidates(problem)):
            bound = max(bound, found)
            yield _BallIterate(problem, problem.at(x), step, bound, count > _USUAL_SOLVES)
        raise Breakdown(Status.STALLED, "the penalised problems cannot be solved more closely")

    def _candidates(self, problem: Problem) -> Iterator[tuple[Array, float]]:
        """Yield a point of the ball and a lower bound, after each penalised solve."""
        (norm, radius), zero = _ball(problem), problem.at_zero()
        top = critical_lambda(norm, -zero.grad)
        if not top or top == math.inf:
            yield zero.x, problem.bound(zero)
            return
        method, floor = Method(self.solver).for_path(), lower_bound_of(problem.f)
        inside = last = _Solution(top, zero.x, 0.0)
        outside: _Solution | None = None
        lam, tol = _FALL * top, _LOOSEST
        while lam > EPS * top and (solved := _penalised(method, problem, lam * norm, last.x, tol)):
            x, certificate = solved
            previous, last = last, _Solution(lam, x, norm(x))
            if last.norm <= radius:
                inside = last
            else:
                outside = last
            bound = certificate.fun - (math.inf if certificate.gap is None else certificate.gap)
            if outside is not None:
                share = (radius - inside.norm) / (outside.norm - inside.norm)
                x = inside.x + share * (outside.x - inside.x)
            yield x, bound - lam * radius
            loss = certificate.fun - lam * last.norm
            height = min(abs(loss), loss - floor)
            miss = abs(last.norm / radius - 1)
            wanted = max(problem.tol, min(_LOOSEST, miss**3, lam * radius / (height or 1.0)))
            tol = _INNER_SHARE * wanted * height / max(abs(certificate.fun), EPS * height)
            lam = _next_lambda(previous, last, inside, outside, radius, top)


def _ball(problem: Problem) -> tuple[Penalty, float]:
    ball = norm_of_ball(problem.g)
    assert ball is not None
    return ball


def _penalised(
    method: Method, problem: Problem, g: Penalty, x: Array, tol: float
) -> tuple[Array, Certificate] | None:
    """Minimise f + g from x, or return None if the tolerance is not reached."""
    tol = max(tol, _TIGHTEST)
    stage = replace(problem.with_penalty(g), tol=tol, dtype=x.dtype)
    with closing(method.iterates(stage, x)) as iterates:
        for iterate in islice(iterates, _MAX_INNER_STEPS):
            if iterate.worth_checking and passes(iterate.certificate, tol):
                return iterate.x, iterate.certificate
    return None


def _next_lambda(
    previous: _Solution,
    last: _Solution,
    inside: _Solution,
    outside: _Solution | None,
    radius: float,
    top: float,
) -> float:
    """Take a secant step through the last two solutions, if it stays in the bracket."""
    lam = math.nan
    if last.norm != previous.norm:
        lam = last.lam + (radius - last.norm) * (last.lam - previous.lam) / (
            last.norm - previous.norm
        )
    if outside is None:
        least = last.lam * min(_FALL, (last.lam / top) ** _ACCELERATION)
        return lam if least < lam < last.lam else least
    return lam if outside.lam < lam < inside.lam else math.sqrt(outside.lam * inside.lam)
