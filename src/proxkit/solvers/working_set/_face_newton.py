"""Newton steps on the entries at which the penalty is smooth, where sweeps are slow.

The Hessian of w‖y_G‖ is bend·(I − uuᵀ), with bend = w/‖y_G‖ and the unit vector u = y_G/‖y_G‖.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import (
    add_multiple,
    backward_solve,
    copy,
    extend_cholesky,
    fill,
    forward_solve,
)
from proxkit._core.native.kernels import linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import hessian_product, update_trial_gradient
from proxkit.solvers.working_set._model import (
    Model,
    clip,
    group_norm,
    is_at_breakpoint,
    penalty_change,
)

# Rows of `model.work`. The preconditioner is the inverse diagonal, and zero off the face.
_RIGHT, _DIRECTION, _BEND, _UNIT, _PRECONDITIONER, _SEARCH, _CURVED = 0, 1, 2, 3, 7, 8, 9


@linked
def _factoring_cost(model: Model) -> float:
    count = 0
    for e in range(model.size):
        count += model.trial[e] != 0
    each = tuning.PRODUCT_COST * count + tuning.FORMING_COST
    return count * count * each if model.uses_gram else math.inf


@linked
def newton_cost(model: Model) -> float:
    """Return what a useful step costs at least."""
    return min(_factoring_cost(model), tuning.FEW_PRODUCTS * model.sweep_cost) + model.sweep_cost


@linked
def newton_step(model: Model, budget: float) -> None:
    """Take one step, by a Cholesky factor if the budget allows, or by conjugate gradients."""
    update_trial_gradient(model)
    y, right, inverse = model.trial, model.work[_RIGHT], model.work[_PRECONDITIONER]
    bend, unit = model.work[_BEND], model.work[_UNIT]
    for b in range(model.block_count):
        norm, weight = group_norm(model, b, y), model.weight[b]
        for e in range(model.starts[b], model.starts[b + 1]):
            bend[e], unit[e] = (weight / norm, y[e] / norm) if weight > 0 < norm else (0.0, 0.0)
            ridge = model.l2[e] + bend[e]
            is_fixed = is_at_breakpoint(y[e], model.l1[e], model.lower[e], model.upper[e])
            is_fixed |= weight > 0 == norm or not model.diagonal[e] + ridge > 0
            inverse[e] = 0.0 if is_fixed else 1 / (model.diagonal[e] + ridge)
            pull = -(model.trial_gradient[e] + ridge * y[e] + math.copysign(model.l1[e], y[e]))
            right[e] = 0.0 if is_fixed else pull
    fill(model.work[_DIRECTION], 0.0)
    cost = _factoring_cost(model)
    if cost <= tuning.COST_MARGIN * budget:
        model.spent += cost
        _solve_directly(model, model.gram)
    else:
        _solve_iteratively(model, model.spent + budget)
    search_along(model, model.work[_DIRECTION])


@linked
def _solve_directly(model: Model, gram: Array) -> None:
    right, bend, unit = model.work[_RIGHT], model.work[_BEND], model.work[_UNIT]
    order, group_start, count = model.order, model.work[_SEARCH], 0
    for b in range(model.block_count):
        first = count
        for e in range(model.starts[b], model.starts[b + 1]):
            order[count], right[count] = e, right[e]
            count += model.work[_PRECONDITIONER, e] > 0
        fill(group_start[first:count], float(first))
    if len(model.factor) < count:
        model.reserve_factor(count)
    for i in range(count):
        e, target = order[i], model.factor[i]
        for c in range(i + 1):
            target[c] = gram[e, order[c]]
        target[i] += model.l2[e] + bend[e]
        for c in range(int(group_start[i]), i + 1):
            target[c] -= bend[e] * unit[e] * unit[order[c]]
    extend_cholesky(model.team, model.factor, 0, count, tuning.LEAST_PIVOT, model.work[_CURVED])
    forward_solve(model.factor, right[:count])
    backward_solve(model.factor, right[:count])
    for i in range(count):
        model.work[_DIRECTION, order[i]] = right[i]


@linked
def _solve_iteratively(model: Model, deadline: float) -> None:
    """Preconditioned conjugate gradients."""
    work, size = model.work, model.size
    rest, direction, inverse = work[_RIGHT], work[_DIRECTION], work[_PRECONDITIONER]
    bend, unit, search, curved = work[_BEND], work[_UNIT], work[_SEARCH], work[_CURVED]
    first = squares = 0.0
    fill(search, 0.0)
    while model.spent < deadline:
        previous, squares = squares, 0.0
        for e in range(size):
            squares += inverse[e] * rest[e] * rest[e]
        first = first if previous else squares
        if not squares > tuning.CONJUGATE_REDUCTION**2 * first:
            break
        momentum, curvature = squares / previous if previous else 0.0, 0.0
        for e in range(size):
            search[e] = inverse[e] * rest[e] + momentum * search[e]
        hessian_product(model, search, curved)
        for b in range(model.block_count):
            along = 0.0
            for e in range(model.starts[b], model.starts[b + 1]):
                along += unit[e] * search[e]
            for e in range(model.starts[b], model.starts[b + 1]):
                curved[e] += model.l2[e] * search[e] + bend[e] * (search[e] - unit[e] * along)
                curvature += search[e] * curved[e]
        if not curvature > 0:
            break
        for e in range(size):
            direction[e] += squares / curvature * search[e]
            rest[e] -= squares / curvature * curved[e]


@linked
def search_along(model: Model, direction: Vector) -> None:
    """Move along a direction, leaving at zero whatever would pass through a kink."""
    y, reach, candidate, nearest = model.trial, model.work[2], model.work[4], 1.0
    for b in range(model.block_count):
        first, end, inward, squares = model.starts[b], model.starts[b + 1], 0.0, 0.0
        for e in range(first, end):
            inward, squares = inward - y[e] * direction[e], squares + y[e] * y[e]
        for e in range(first, end):
            reach[e] = squares / inward if inward > 0 and model.weight[b] > 0 else math.inf
            if (model.l1[e] > 0 or model.lower[e] == 0) and y[e] * direction[e] < 0:
                reach[e] = min(reach[e], -y[e] / direction[e])
            nearest = min(nearest, reach[e])
    share = 1.0
    for trial in range(tuning.MOST_TRIALS):
        for e in range(model.size):
            moved = 0.0 if reach[e] <= share else y[e] + share * direction[e]
            candidate[e] = clip(moved, model.lower[e], model.upper[e])
        if _try_move(model, candidate):
            return
        shorter = share / tuning.TRIAL_CUT
        tries_kink = nearest < share and (trial == tuning.TRIALS_BEFORE_KINK or nearest > shorter)
        share = nearest if tries_kink else shorter


@linked
def _try_move(model: Model, candidate: Vector) -> bool:
    """Move `trial` to a candidate if that lowers the model. `trial_gradient` stays up to date."""
    y, move, curved = model.trial, model.work[5], model.work[6]
    for e in range(model.size):
        move[e] = candidate[e] - y[e]
    hessian_product(model, move, curved)
    change = penalty_change(model, y, candidate)
    for e in range(model.size):
        change += (model.trial_gradient[e] + curved[e] / 2) * move[e]
    if change < 0:
        copy(candidate, y, model.size)
        add_multiple(1.0, curved, model.trial_gradient[: model.size])
    return change < 0
