"""Continuation for any solver: loose solves at falling penalty levels, each from the last."""

import math
from collections.abc import Generator
from contextlib import closing
from itertools import islice
from typing import Any

from proxkit._core.point import Point
from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import natural_step, residual
from proxkit.solvers._base import Iterate, Iterates, PointIterate, Solver

_SHRINK = 0.4
_MAX_LEVELS = 40
_MAX_STEPS_PER_LEVEL = 200
# A level is left once its residual has fallen by this factor.
_LOOSE = 0.04


def levels(problem: Problem, start: Point) -> list[float]:
    """Return the multiples of g to pass through, from where `start` is about optimal to one."""
    if problem.g._iterative:
        return []  # Judging each iterate would cost a solve of its own.
    gradient = start.grad
    if (free := problem.g._free(start.x)) is not None:
        gradient = gradient * ~free
    top = problem.g._zero_level(-gradient)
    if top is None or not 1 < top < math.inf:
        return []
    count = min(math.floor(math.log(top) / -math.log(_SHRINK)), _MAX_LEVELS)
    return [_SHRINK**-power for power in range(count, 0, -1)]


def continued(solver: Solver, problem: Problem, x: Any) -> Iterates:
    """Yield the solver's iterates through all levels, each judged on the problem itself."""
    start = problem.f._at(x)
    stages = levels(problem, start)
    if stages:
        step = natural_step(start)
        yield PointIterate(problem, start, step)
    del start
    for level in stages:
        x = yield from _loosely(solver, problem, level, x, step)
    with closing(solver._iterates(problem, x)) as iterates:
        del x
        yield from islice(iterates, 1 if stages else 0, None)


def _loosely(
    solver: Solver, problem: Problem, level: float, x: Any, step: float
) -> Generator[Iterate, None, Any]:
    """Yield the iterates of one level, and return the last x."""
    stage = problem.with_penalty(problem.g._at_level(level))

    def point_of(iterate: Iterate) -> Point:
        return iterate.point if isinstance(iterate, PointIterate) else problem.f._at(iterate.x)

    with closing(solver._iterates(stage, x)) as iterates:
        enough = _LOOSE * residual(point_of(next(iterates)), stage.g, step)
        for count, iterate in enumerate(islice(iterates, _MAX_STEPS_PER_LEVEL), 1):
            x, point = iterate.x, point_of(iterate)
            yield PointIterate(problem, point, step)
            if count % 3 == 0 and residual(point, stage.g, step) <= enough:
                break
    return x
