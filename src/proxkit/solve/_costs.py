"""What a second-order solve would cost, counted in first-order steps.

That cost is known in advance, and the number of first-order steps is not. So "auto" takes a
second-order method at once if it costs less than a typical first-order solve. Otherwise it takes
first-order steps until they have cost as much as it would, and then changes, which at worst doubles
the work.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from proxkit import solvers
from proxkit._core.loss import NoLoss
from proxkit._core.operator import parallel_parts
from proxkit._core.penalty import has_iterative_prox, split_terms
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses import LogDet
from proxkit.operators._matrix import StoredMatrix
from proxkit.solve._kinked_losses import with_smooth_loss
from proxkit.solve._loop import Outcome
from proxkit.solvers._second_order import (
    SecondOrderSolver,
    column_squares,
    data_operators,
    gradient_cost,
    product_cost,
    prox_cost,
    solve_cost,
)
from proxkit.solvers.splitting._split import Split

_SECOND_ORDER = (solvers.InteriorPoint, solvers.ProximalNewton)
SECOND_ORDER_NAMES = {kind.name for kind in _SECOND_ORDER}
# These take steps that are as cheap as a gradient, and many of them if the data is raw.
_FIRST_ORDER_NAMES = {"fista", "two-phase", "admm", "primal-dual"}

# The steps that first-order methods take on well-scaled data: with g's prox, and by splitting.
_TYPICAL_STEPS, _TYPICAL_SPLIT_STEPS = 500, 5000
# No cost is estimated before this many steps, so that easy problems do not pay for it.
_LEAST_STEPS = 200
# No second-order solve is started that costs more than this many.
_MOST_STEPS = 100_000
# Images above this size are left to first-order methods, whose memory is a few copies of x.
_MAX_IMAGE = 1500
# A relative gap below this is at the mercy of rounding, under any method.
_ROUNDED_GAP = 1e-10


def _stored_operators(problem: Problem) -> list[StoredMatrix]:
    operators = data_operators(problem)
    if isinstance(problem.f, NoLoss):
        maps = (K for _, K in split_terms(problem.g, problem.shape) if K is not None)
        operators = [part for K in maps for part in parallel_parts(K)]
    return [A for A in operators if isinstance(A, StoredMatrix)]


def has_stored_data(problem: Problem) -> bool:
    """Say whether f has a stored matrix, or else is absent while a term of g has one."""
    return bool(_stored_operators(problem))


def cost_in_steps(solver: SecondOrderSolver, problem: Problem) -> float:
    """Estimate the cost of a whole solve over that of one first-order step."""
    size = math.prod(problem.shape)
    is_image = len(problem.shape) > 1 and size > _MAX_IMAGE
    if is_image and (not has_stored_data(problem) or Split(problem).variations):
        return math.inf
    step = gradient_cost(problem)
    for _, K in split_terms(problem.g, problem.shape):
        step += prox_cost(size) + (0.0 if K is None else product_cost(K))
    return solve_cost(solver, problem) / step


def is_cheaper(solver: SecondOrderSolver, problem: Problem) -> bool:
    """Say whether the solver costs less than a typical first-order solve."""
    has_prox = offers(problem.g, "prox") and not has_iterative_prox(problem.g)
    typical = _TYPICAL_STEPS if has_prox else _TYPICAL_SPLIT_STEPS
    cost = cost_in_steps(solver, problem)
    if not typical < cost <= _MOST_STEPS:
        return cost <= typical
    return cost <= typical * problem.prepared(_spread)


def _spread(problem: Problem) -> float:
    """Return the longest stored column over the shortest, which first-order steps multiply by."""
    spread = 1.0
    if isinstance(problem.f, LogDet) and (variances := problem.f.S.diagonal()).any():
        # Entry (i, j) of the precision matrix acts like a column of length √(SᵢᵢSⱼⱼ).
        spread = float(variances.max() / variances[variances > 0].min())
    for A in _stored_operators(problem):
        squares = column_squares(A.array, np.ones(A.shape[0]))
        if squares.any():
            spread = max(spread, math.sqrt(squares.max() / squares[squares > 0].min()))
    return spread


def cheapest_second_order(
    problem: Problem, left_out: Collection[str] = ()
) -> tuple[SecondOrderSolver, float] | None:
    """Return the cheapest second-order solver and its cost in steps, if any is within reach."""
    candidates = [kind() for kind in _SECOND_ORDER if kind.name not in left_out]
    costs = [(solver, cost_in_steps(solver, problem)) for solver in candidates]
    return min(
        (pair for pair in costs if pair[1] <= _MOST_STEPS), key=lambda pair: pair[1], default=None
    )


def overdue_test(problem: Problem, name: str) -> Callable[[int], bool] | None:
    """Return the test of whether a first-order method has spent what a second-order one would."""
    if name not in _FIRST_ORDER_NAMES:
        return None

    def is_overdue(steps: int) -> bool:
        return steps >= _LEAST_STEPS and steps >= problem.prepared(_affordable_steps)

    return is_overdue


def _affordable_steps(problem: Problem) -> float:
    cheapest = cheapest_second_order(with_smooth_loss(problem))
    return math.inf if cheapest is None else cheapest[1]


def may_gain(outcome: Outcome) -> bool:
    """Say whether another method could do better than a run that has ended."""
    certificate = outcome.iterate.certificate
    is_rounded = (
        certificate.gap is not None
        and certificate.gap <= _ROUNDED_GAP * abs(certificate.fun) < math.inf
    )
    return outcome.is_out_of_steps and not is_rounded
