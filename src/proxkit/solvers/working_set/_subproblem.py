"""Minimising the model: by sweeps, by an exact method, or by one and then the other."""

import math

from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import copy, fill
from proxkit._core.native.kernels import linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._active_set import active_set_cost, solve_by_active_set
from proxkit.solvers.working_set._anderson import extrapolate, remember_sweep
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._face_newton import newton_cost, newton_step
from proxkit.solvers.working_set._model import Model, linearise_penalty
from proxkit.solvers.working_set._sweeps import sweep

# The factor by which over-relaxation raises the squared length of a slow sweep's move.
_RELAXED_LENGTH = tuning.OVER_RELAXATION / (2 - tuning.OVER_RELAXATION) ** 2


@linked
def start_at(model: Model, gradient: Vector) -> None:
    """Put `trial` at x, where the quadratic has this gradient."""
    copy(model.x, model.trial, model.size)
    copy(gradient, model.trial_gradient, model.size)
    model.spent, model.is_coupled = 0.0, False
    fill(model.pending, 0.0)


@linked
def solve_model(model: Model, reduction: float, alternative: float, reweightings: int) -> bool:
    """Minimise the model from `trial`, exactly or until the sweeps' moves shrink by `reduction`.

    Sweeps give up once they look dearer than the `alternative`. Returns whether the goal was met.
    MCP and SCAD are met by a sequence of weighted ℓ1 problems, each lying above them (the local
    linear approximation of Zou and Li, 2008).
    """
    if model.penalty.concavity == CONVEX:
        return _solve_convex(model, reduction, alternative)
    first_move, y, before, reached = 0.0, model.trial, model.before_reweighting, False
    for count in range(reweightings):
        copy(y, before, model.size)
        linearise_penalty(model, y)
        reached = _solve_convex(model, max(reduction, tuning.REWEIGHTED), alternative)
        move = 0.0
        for e in range(model.size):
            move += model.diagonal[e] * (y[e] - before[e]) ** 2
        first_move = first_move if count else move
        if not reached or move <= reduction**2 * first_move:
            break
    return reached


@linked
def _solve_convex(model: Model, reduction: float, alternative: float) -> bool:
    if model.uses_gram and not model.penalty.is_grouped:
        # If there is a factor, sweeps have proved too slow before.
        few = tuning.FEW_SWEEPS_WITH_FACTOR if model.factor_size else tuning.FEW_SWEEPS
        if active_set_cost(model) <= tuning.AFFORDABLE + few * model.sweep_cost:
            return solve_by_active_set(model, model.gram)
    return _solve_by_sweeps(model, reduction, alternative)


@linked
def _solve_by_sweeps(model: Model, reduction: float, alternative: float) -> bool:
    is_polyhedral = model.uses_gram and not model.penalty.is_grouped
    depth = tuning.ANDERSON_DEPTH
    first = length = earlier = 0.0
    started = since_newton = model.spent
    model.inverse_relaxation = 1.0
    for sweeps in range(0, tuning.MOST_SWEEPS, depth):
        remember_sweep(model, 0)
        before_batch = model.spent
        for count in range(depth):
            # Blocks at zero mostly stay there, and looking at one costs a pass over its columns.
            length = sweep(model, not model.uses_gram and count > 0 and sweeps + count > 1)
            first = first if sweeps + count else length
            if not length > reduction**2 * first:
                return True
            earlier = length if sweeps + count == 1 else earlier
            remember_sweep(model, count + 1)
        rate = math.log(earlier / length) / (depth if sweeps else depth - 2)
        distance, earlier = math.log(length / first) - 2 * math.log(reduction), length
        to_come = (model.spent - before_batch) / depth * distance / rate if rate > 0 else math.inf
        spent = model.spent - started
        # The rate of one batch is erratic, and that of all so far is too hopeful.
        mean_rate = (max(rate, 0.0) + math.log(first / length) / (sweeps + depth)) / 2
        if sweeps and not 0 < spent / (sweeps + depth) * distance / mean_rate < alternative:
            return False
        if is_polyhedral:
            cost = active_set_cost(model)
            # While sweeps still change the support quickly, they do it more cheaply.
            if to_come > cost and (spent > tuning.COST_MARGIN * cost or _has_settled(model)):
                return solve_by_active_set(model, model.gram)
        extrapolate(model)
        if rate < tuning.SLOW_SWEEPS and model.inverse_relaxation == 1 and not model.is_coupled:
            model.inverse_relaxation = 1 / tuning.OVER_RELAXATION
            growth = 1.0 if model.penalty.is_grouped else _RELAXED_LENGTH
            first, earlier = growth * first, growth * earlier
        if not is_polyhedral:
            cost, margin = newton_cost(model), tuning.COST_MARGIN
            if to_come > margin * cost and margin * (model.spent - since_newton) > cost:
                newton_step(model, max(cost, spent))
                since_newton = model.spent
        if model.spent > tuning.LONGEST_MODEL:
            break
    sweep(model, False)
    return False


@linked
def _has_settled(model: Model) -> bool:
    """Say whether few entries have left or reached zero in the latest sweeps."""
    before, changes = model.sweep_points[0], 0
    for e in range(model.size):
        changes += (before[e] == 0) != (model.trial[e] == 0)
    return changes < tuning.SETTLED_CHANGES * tuning.ANDERSON_DEPTH
