"""An exact method for a model with a Gram matrix and an entrywise penalty.

It takes Newton steps on the entries at which the penalty is smooth, stopping where one reaches a
kink or a bound, and keeps their Cholesky factor up to date as entries come and go (the homotopy
of Osborne, Presnell and Turlach, 2000, without its path).
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import (
    add_multiple,
    backward_solve,
    copy,
    delete_row,
    extend_cholesky,
    forward_solve,
)
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._model import (
    Model,
    clip,
    drop_factor,
    is_at_breakpoint,
    soft_threshold,
)

# Gains below this share of the largest term are rounding.
_NOISE = 1e-29
# A violation within this share of the weight is rounding, as for a copy of a column in use.
_TIE = 1e-12


@linked
def active_set_cost(model: Model) -> float:
    """Estimate the cost of `solve_by_active_set` from where `trial` stands."""
    y, smooth, leaving, entering = model.trial, 0, 0, 0
    for e in range(model.size):
        is_smooth = not is_at_breakpoint(y[e], model.l1[e], model.lower[e], model.upper[e])
        smooth += is_smooth
        leaving += model.in_factor[e] and not is_smooth
        entering += y[e] == 0 and abs(model.trial_gradient[e]) > model.l1[e]
    size = smooth + entering // 2
    update = _update_cost(size)
    updated = leaving * update + _factoring_cost(model.factor_size - leaving, size)
    # For each entry that enters, about one will reach a breakpoint on the way.
    steps = (entering + tuning.EXTRA_UPDATES) * update + tuning.EXTRA_SWEEPS * model.sweep_cost
    return min(updated, _factoring_cost(0, size)) + steps


@inlined
def _update_cost(support: int) -> float:
    """Return the cost of a step that ends at a breakpoint."""
    return (tuning.DENSE_ENTRY * support + tuning.VISIT_COST) * support / 2


@inlined
def _factoring_cost(first: int, end: int) -> float:
    cubic = tuning.PRODUCT_COST * (end * end * end - first * first * first)
    return cubic + tuning.STORE_COST * (end * end - first * first)


@linked
def solve_by_active_set(model: Model, gram: Array) -> bool:
    """Move `trial` to the model's minimiser, and say whether the time allowed was enough."""
    y, slope, size = model.trial, model.trial_gradient, model.size
    right, before = model.work[0], model.work[1]
    _factor_smooth_entries(model, gram)
    for _ in range(tuning.SPARE_ROUNDS + size):
        for i in range(model.factor_size):
            e = model.order[i]
            right[i] = -(slope[e] + model.l2[e] * y[e] + math.copysign(model.l1[e], y[e]))
        for e in range(size):
            before[e] = y[e]
        forward_solve(model.factor, right[: model.factor_size])
        while not _descend(model, right) and model.spent < tuning.LONGEST_MODEL:
            model.spent += _update_cost(model.factor_size)
        for e in range(size):
            if y[e] != before[e]:
                add_multiple(y[e] - before[e], gram[e], slope[:size])
        model.spent += tuning.DENSE_ENTRY * model.factor_size * (size + model.factor_size)
        if model.spent >= tuning.LONGEST_MODEL:
            return False
        if not _admit(model, gram):
            break
    return True


@linked
def _factor_smooth_entries(model: Model, gram: Array) -> None:
    """Bring the factor to the entries at which the penalty is smooth."""
    y, is_smooth, order, leaving = model.trial, model.work[2], model.order, 0
    for e in range(model.size):
        is_fixed = is_at_breakpoint(y[e], model.l1[e], model.lower[e], model.upper[e])
        if model.diagonal[e] + model.l2[e] == 0:
            y[e], is_fixed = clip(0.0, model.lower[e], model.upper[e]), True
        is_smooth[e] = not is_fixed
        leaving += is_fixed and model.in_factor[e]
    if leaving * _update_cost(model.factor_size) > _factoring_cost(0, model.factor_size):
        drop_factor(model)
    for i in range(model.factor_size - 1, -1, -1):
        if not is_smooth[order[i]]:
            _remove(model, i, model.work[0])
    end = model.factor_size
    for e in range(model.size):
        if is_smooth[e] and not model.in_factor[e]:
            order[end], end = e, end + 1
    _extend(model, gram, end)


@linked
def _extend(model: Model, gram: Array, end: int) -> None:
    """Take the entries up to order[end] into the factor."""
    if len(model.factor) < end:
        model.reserve_factor(end)
    factor, order, first = model.factor, model.order, model.factor_size
    for i in range(first, end):
        row, target = gram[order[i]], factor[i]
        for c in range(i + 1):
            target[c] = row[order[c]]
        target[i] += model.l2[order[i]]
        model.in_factor[order[i]] = True
    extend_cholesky(model.team, factor, first, end, tuning.LEAST_PIVOT, model.work[3])
    model.factor_size = end
    model.spent += _factoring_cost(first, end)


@linked
def _remove(model: Model, gone: int, right: Vector) -> None:
    order, size = model.order, model.factor_size
    delete_row(model.factor, size, gone, right, model.work[5:])
    model.in_factor[order[gone]], model.factor_size = False, size - 1
    for i in range(gone, size - 1):
        order[i] = order[i + 1]


@linked
def _descend(model: Model, right: Vector) -> bool:
    """Take the Newton step L⁻ᵀ·right, or the part of it before an entry reaches a breakpoint.

    Returns whether it was the whole step.
    """
    y, order, k = model.trial, model.order, model.factor_size
    l1, lower, upper, step, stop = model.l1, model.lower, model.upper, model.work[2], model.work[4]
    copy(right, step, k)
    backward_solve(model.factor, step[:k])
    share, blocked = 1.0, -1
    for i in range(k):
        e = order[i]
        is_inward = l1[e] > 0 and (step[i] < 0) == (y[e] > 0)
        limit = 0.0 if is_inward else math.copysign(math.inf, step[i])
        stop[i] = clip(limit, lower[e], upper[e])
        if abs(stop[i] - y[e]) < share * abs(step[i]):
            share, blocked = abs((stop[i] - y[e]) / step[i]), i
    for i in range(k):
        e = order[i]
        has_arrived = i == blocked or abs(stop[i] - y[e]) <= share * abs(step[i])
        y[e] = stop[i] if has_arrived else y[e] + share * step[i]
        right[i] *= 1 - share
    for i in range(k - 1, -1, -1):
        if y[order[i]] == stop[i]:
            _remove(model, i, right)
    return blocked < 0


@hot
def _admit(model: Model, gram: Array) -> int:
    """Move the entries that gain most off their breakpoints, and return how many moved.

    Each takes a coordinate step before the next is chosen, so that near-copies do not all enter.
    """
    y, slope, size, l1, l2 = model.trial, model.trial_gradient, model.size, model.l1, model.l2
    lower, upper, diagonal, in_factor = model.lower, model.upper, model.diagonal, model.in_factor
    moves, gains, largest = model.work[2], model.work[4], 0.0
    for e in range(size):
        largest += y[e] * y[e] * diagonal[e]
    end, moved = model.factor_size, 0
    while moved < tuning.LEAST_ADMITTED + int(tuning.ADMITTED_SHARE * model.factor_size):
        for e in range(size):
            metric = diagonal[e] + l2[e]
            aim = soft_threshold(diagonal[e] * y[e] - slope[e], (1 + _TIE) * l1[e])
            moves[e] = clip(aim / metric, lower[e], upper[e])
            gains[e] = 0.0 if in_factor[e] else (moves[e] - y[e]) * (moves[e] - y[e]) * metric
        best, best_gain = -1, _NOISE * largest
        for e in range(size):
            if gains[e] > best_gain:
                best, best_gain = e, gains[e]
        if best < 0:
            break
        add_multiple(moves[best] - y[best], gram[best], slope[:size])
        y[best], moved = moves[best], moved + 1
        if not is_at_breakpoint(y[best], l1[best], lower[best], upper[best]):
            model.order[end], in_factor[best], end = best, True, end + 1
    _extend(model, gram, end)
    return moved
