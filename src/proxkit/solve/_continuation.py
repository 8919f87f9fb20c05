"""Continuation for any solver: loose solves at falling multiples λ of g, each from the last."""

import math
from collections.abc import Generator
from contextlib import closing
from itertools import islice
from typing import Any

from proxkit._core.dual import critical_lambda, free_entries
from proxkit._core.loss import Point
from proxkit._core.penalty import at_lambda, has_iterative_prox
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step, residual
from proxkit.solvers._base import Iterate, Iterates, Method, PointIterate

_SHRINK = 0.4
_MAX_STAGES = 40
_MAX_STEPS_PER_STAGE = 200
# A stage is left once its residual has fallen by this factor.
_LOOSE = 0.04
# That residual costs a prox, so it is taken once in this many steps.
_STEPS_PER_TEST = 3


def lambdas(problem: Problem, start: Point) -> list[float]:
    """Return the multiples of g to pass through, from where `start` is about optimal to one."""
    if has_iterative_prox(problem.g):
        return []  # Judging each iterate would cost a solve of its own.
    gradient = start.grad
    if (free := free_entries(problem.g, start.x)) is not None:
        gradient = gradient * ~free
    top = critical_lambda(problem.g, -gradient)
    if top is None or not 1 < top < math.inf:
        return []
    count = min(math.floor(math.log(top) / -math.log(_SHRINK)), _MAX_STAGES)
    return [_SHRINK**-power for power in range(count, 0, -1)]


def continued(method: Method, problem: Problem, x: Any) -> Iterates:
    """Yield the solver's iterates through all stages, each judged on the problem itself."""
    start = problem.at(x)
    stages = lambdas(problem, start)
    if stages:
        step = natural_step(start)
        yield PointIterate(problem, start, step)
    del start
    for lam in stages:
        x = yield from _loosely(method, problem, lam, x, step)
    with closing(method.iterates(problem, x)) as iterates:
        del x
        yield from islice(iterates, 1 if stages else 0, None)


def _loosely(
    method: Method, problem: Problem, lam: float, x: Any, step: float
) -> Generator[Iterate, None, Any]:
    """Yield the iterates of one stage, and return the last x."""
    stage = problem.with_penalty(at_lambda(problem.g, lam))

    def point_of(iterate: Iterate) -> Point:
        return iterate.point if isinstance(iterate, PointIterate) else problem.at(iterate.x)

    with closing(method.iterates(stage, x)) as iterates:
        enough = _LOOSE * residual(point_of(next(iterates)), stage.g, step)
        for count, iterate in enumerate(islice(iterates, _MAX_STEPS_PER_STAGE), 1):
            x, point = iterate.x, point_of(iterate)
            yield PointIterate(problem, point, step)
            if count % _STEPS_PER_TEST == 0 and residual(point, stage.g, step) <= enough:
                break
    return x
