"""An exact method for a model with a Gram matrix and an entrywise penalty.

It takes Newton steps on the entries at which the penalty is smooth, stopping where one reaches a
kink or a bound, and keeps their Cholesky factor up to date as entries come and go (the homotopy
of Osborne, Presnell and Turlach, 2000, without its path).
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.blas import LOWER, potrf
from proxkit._core.native.kernels import hot, linked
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
    y, smooth, changes, entering = model.trial, 0, 0, 0
    for e in range(model.size):
        is_smooth = not is_at_breakpoint(y[e], model.l1[e], model.lower[e], model.upper[e])
        smooth += is_smooth
        changes += is_smooth != model.in_factor[e]
        entering += y[e] == 0 and abs(model.slope[e]) > model.l1[e]
    update = _update_cost(smooth + entering / 2, model.size)
    return min(changes * update, _factoring_cost(smooth)) + (entering + 2) * update


@linked
def _update_cost(support: float, size: int) -> float:
    return tuning.DENSE_ENTRY * support * support / 2 + tuning.VISIT * support / 4 + size


@linked
def _factoring_cost(support: int) -> float:
    return support * support * (tuning.BLAS_PRODUCT * support / 6 + 2)


@linked
def solve_by_active_set(model: Model, gram: Array) -> bool:
    """Move `trial` to the model's minimiser, and say whether the time allowed was enough."""
    y, slope, size = model.trial, model.slope, model.size
    right, before = model.work[0], model.work[1]
    _factor_smooth_entries(model, gram)
    for _ in range(20 + size):
        for i in range(model.factor_size):
            e = model.order[i]
            right[i] = -(slope[e] + model.l2[e] * y[e] + math.copysign(model.l1[e], y[e]))
        for e in range(size):
            before[e] = y[e]
        forward_solve(model.factor, right[: model.factor_size])
        while not _descend(model, right) and model.spent < tuning.LONGEST_MODEL:
            model.spent += _update_cost(model.factor_size, 0)
        for e in range(size):
            if y[e] != before[e]:
                add_multiple(y[e] - before[e], gram[e], slope[:size])
        model.spent += tuning.DENSE_ENTRY * model.factor_size * (size + model.factor_size)
        if model.spent >= tuning.LONGEST_MODEL:
            return False
        if not _admit(model, gram):
            break
    return True


@hot
def add_multiple(factor: float, source: Array, target: Vector) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@hot
def forward_solve(factor: Table, v: Vector) -> None:
    """Replace v by R⁻ᵀv."""
    for i in range(len(v)):
        v[i] /= factor[i, i]
        row, later, known = factor[i][i + 1 :], v[i + 1 :], v[i]
        for c in range(len(later)):
            later[c] -= known * row[c]


@hot
def backward_solve(factor: Table, v: Vector, out: Vector) -> None:
    """Set out = R⁻¹v."""
    for i in range(len(v) - 1, -1, -1):
        row, later, rest = factor[i][i + 1 : len(v)], out[i + 1 :], v[i]
        for c in range(len(row)):
            rest -= row[c] * later[c]
        out[i] = rest / factor[i, i]


@linked
def cholesky(matrix: Table, size: int) -> int:
    """Factor the upper triangle in place, and return up to which row that succeeded."""
    for i in range(size):
        matrix[i, i] *= 1 + 10 * tuning.LEAST_PIVOT
    # Read by columns, the lower factor of LAPACK is the upper one here.
    failed_at = potrf(LOWER, size, matrix, matrix.shape[1], 0) if size else 0
    return failed_at - 1 if failed_at else size


@linked
def _factor_smooth_entries(model: Model, gram: Array) -> None:
    """Bring the factor to the entries at which the penalty is smooth."""
    y, smooth, count, changes = model.trial, model.work[2], 0, 0
    for e in range(model.size):
        is_fixed = is_at_breakpoint(y[e], model.l1[e], model.lower[e], model.upper[e])
        if model.diagonal[e] + model.l2[e] == 0:
            y[e], is_fixed = clip(0.0, model.lower[e], model.upper[e]), True
        smooth[e] = not is_fixed
        count += not is_fixed
        changes += is_fixed == model.in_factor[e]
    if changes * _update_cost(count, 0) > _factoring_cost(count) + tuning.NEGLIGIBLE / 20:
        _refactor(model, gram, smooth, count)
    for i in range(model.factor_size - 1, -1, -1):
        if not smooth[model.order[i]]:
            _remove(model, i, model.work[0])
    for e in range(model.size):
        if smooth[e] and not model.in_factor[e]:
            _append(model, gram, e)


@linked
def _refactor(model: Model, gram: Array, smooth: Vector, count: int) -> None:
    drop_factor(model)
    if len(model.factor) < count:
        model.reserve_factor(count)
    order, place = model.order, 0
    for e in range(model.size):
        if smooth[e]:
            order[place], place = e, place + 1
    for i in range(count):
        row, target, later = gram[order[i]], model.factor[i][i:], order[i:count]
        for c in range(len(later)):
            target[c] = row[later[c]]
        target[0] += model.l2[order[i]]
    # Whatever comes after a dependent column is appended one by one.
    model.factor_size = cholesky(model.factor, count)
    for i in range(model.factor_size):
        model.in_factor[order[i]] = True
    model.spent += _factoring_cost(count)


@linked
def _append(model: Model, gram: Array, entry: int) -> bool:
    """Add an entry to the factor, and say whether its column is independent of the others."""
    k = model.factor_size
    if len(model.factor) == k:
        model.reserve_factor(k + 1)
    factor, column, row, order = model.factor, model.work[3][:k], gram[entry], model.order
    for i in range(k):
        column[i] = row[order[i]]
    forward_solve(factor, column)
    pivot = diagonal = row[entry] + model.l2[entry]
    for i in range(k):
        factor[i, k] = column[i]
        pivot -= column[i] * column[i]
    least = tuning.LEAST_PIVOT * diagonal
    factor[k, k] = math.sqrt(max(abs(pivot), least))
    order[k], model.in_factor[entry], model.factor_size = entry, True, k + 1
    model.spent += _update_cost(k, 0)
    return bool(pivot > 100 * least)


@hot
def _remove(model: Model, gone: int, right: Vector) -> None:
    """Delete a column of R. The rotations that mend the triangle also keep Rᵀ·right as it was."""
    factor, order, work, k = model.factor, model.order, model.work[3], model.factor_size
    model.in_factor[order[gone]], model.factor_size = False, k - 1
    for i in range(gone + 1):
        row = factor[i][gone:k]
        for c in range(len(row) - 1):
            row[c] = row[c + 1]
    for i in range(gone, k - 1):
        upper, lower = factor[i][i : k - 1], factor[i + 1][i + 1 : k]
        length = math.hypot(upper[0], lower[0])
        cos, sin = upper[0] / length, lower[0] / length
        for c in range(len(upper)):
            work[c] = cos * lower[c] - sin * upper[c]
            upper[c] = cos * upper[c] + sin * lower[c]
        for c in range(len(upper) - 1):
            lower[c] = work[c + 1]
        here, below = right[i], right[i + 1]
        right[i], right[i + 1] = cos * here + sin * below, cos * below - sin * here
        order[i] = order[i + 1]


@linked
def _descend(model: Model, right: Vector) -> bool:
    """Take the Newton step R⁻¹·right, or the part of it before an entry reaches a breakpoint.

    Returns whether it was the whole step.
    """
    y, order, k = model.trial, model.order, model.factor_size
    l1, lower, upper, step, stop = model.l1, model.lower, model.upper, model.work[2], model.work[4]
    backward_solve(model.factor, right[:k], step)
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


@linked
def _admit(model: Model, gram: Array) -> int:
    """Move the entries that gain most off their breakpoints, and return how many moved.

    Each takes a coordinate step before the next is chosen, so that near-copies do not all enter.
    """
    y, slope, size, l1, l2 = model.trial, model.slope, model.size, model.l1, model.l2
    lower, upper, diagonal, in_factor = model.lower, model.upper, model.diagonal, model.in_factor
    moves, gains, largest = model.work[2], model.work[4], 0.0
    for e in range(size):
        largest += y[e] * y[e] * diagonal[e]
    most = 4 + model.factor_size // 8
    for moved in range(most):
        for e in range(size):
            metric = diagonal[e] + l2[e]
            aim = soft_threshold(diagonal[e] * y[e] - slope[e], (1 + _TIE) * l1[e])
            moves[e] = clip(aim / metric, lower[e], upper[e])
            gains[e] = 0.0 if in_factor[e] else (moves[e] - y[e]) ** 2 * metric
        best, best_gain = -1, _NOISE * largest
        for e in range(size):
            if gains[e] > best_gain:
                best, best_gain = e, gains[e]
        if best < 0:
            return moved
        add_multiple(moves[best] - y[best], gram[best], slope[:size])
        y[best] = moves[best]
        is_smooth = not is_at_breakpoint(y[best], l1[best], lower[best], upper[best])
        if is_smooth and not _append(model, gram, best):
            break
    return most
