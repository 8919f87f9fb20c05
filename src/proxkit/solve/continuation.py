"""Continuation for any solver: loose solves at falling penalty levels, each from the last."""

import math
from contextlib import closing
from itertools import islice
from typing import Any

from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver

_SHRINK = 0.4
_MAX_LEVELS = 40
_MAX_STEPS_PER_LEVEL = 200
# A level is left once its residual has fallen by this factor.
_LOOSE = 0.2


def levels(problem: Problem, x: Any) -> list[float]:
    """Return the multiples of g to pass through, from where x is about optimal down to one."""
    gradient = problem.f._at(x).grad
    if (free := problem.g._free(x)) is not None:
        gradient = gradient * ~free
    top = problem.g._zero_level(-gradient)
    if top is None or not 1 < top < math.inf:
        return []
    count = min(math.floor(math.log(top) / -math.log(_SHRINK)), _MAX_LEVELS)
    return [_SHRINK**-power for power in range(count, 0, -1)]


def continued(solver: Solver, problem: Problem, x: Any) -> Iterates:
    """Yield the solver's iterates through all levels, each judged on the problem itself."""
    start = problem.f._at(x)
    step = natural_step(start)
    yield PointIterate(problem, start, step)
    del start
    for level in levels(problem, x):
        stage = problem.with_penalty(problem.g._at_level(level))
        with closing(solver._iterates(stage, x)) as iterates:
            enough = _LOOSE * next(iterates).certificate.residual
            for count, iterate in enumerate(islice(iterates, _MAX_STEPS_PER_LEVEL), 1):
                x = iterate.x
                point = iterate.point if isinstance(iterate, PointIterate) else problem.f._at(x)
                yield PointIterate(problem, point, step)
                if count % 3 == 0 and iterate.certificate.residual <= enough:
                    break
    with closing(solver._iterates(problem, x)) as iterates:
        yield from islice(iterates, 1, None)
