"""Anderson's extrapolation of the sweeps (Bertrand and Massias, 2021).

The model's gradient is linear in the point. So what records it is extrapolated along with the
point, and no product with H is needed.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import backward_solve, copy, extend_cholesky, forward_solve, total
from proxkit._core.native.kernels import hot, in_precision_of, inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import record_moves
from proxkit.solvers.working_set._model import Model, clip, penalty_change


@inlined
def _gradient_record(model: Model) -> Vector:
    return model.trial_gradient[: model.size] if model.uses_gram else model.pending


@inlined
def _past_records(model: Model) -> Table:
    return model.sweep_gradients if model.uses_gram else model.sweep_pending


@linked
def remember_sweep(model: Model, count: int) -> None:
    """Store the point after so many sweeps of a batch."""
    record = _gradient_record(model)
    copy(model.trial, model.sweep_points[count], model.size)
    if count:
        copy(record, _past_records(model)[count - 1], len(record))


@linked
def extrapolate(model: Model) -> None:
    """Move to the mix of the batch's points whose steps cancel best, if that lowers the model."""
    points, depth, size = model.sweep_points, tuning.ANDERSON_DEPTH, model.size
    products, mix, y = model.small, model.small[depth][:depth], model.trial
    for a in range(depth):
        mix[a] = 1.0
        for b in range(a + 1):
            products[a, b] = _product_of_steps(model.diagonal[:size], points[a:], points[b:])
    extend_cholesky(model.team, products, 0, depth, tuning.LEAST_PIVOT, model.work[0])
    forward_solve(products, mix)
    backward_solve(products, mix)
    scale = 1 / total(mix)
    if not 0 < scale < math.inf:
        return
    for a in range(depth):
        mix[a] *= scale
    record, records, last = _gradient_record(model), _past_records(model), points[depth]
    _mix(points, y[:size], points[1:], mix)
    if model.uses_gram:
        _mix(records, record, records, mix)
    else:
        _mix(model.packed.lines, record, records, mix)
    correction = model.work[0][:size]
    for e in range(size):
        allowed = clip(y[e], model.lower[e], model.upper[e]) if last[e] != 0 else 0.0
        correction[e], y[e] = allowed - y[e], allowed
    record_moves(model, model.pending, 0, correction)

    change, before = penalty_change(model, last, y), records[depth - 1]
    for e in range(size):
        slope = model.trial_gradient[e]
        slope = (before[e] + slope) / 2 if model.uses_gram else slope
        change += slope * (y[e] - last[e])
    if not model.uses_gram:
        change += _change_of_quadratic(model, model.packed.lines, before)
    if not change < 0:
        copy(last, y, size)
        copy(before, record, len(record))


@hot
def _product_of_steps(metric: Vector, first: Table, second: Table) -> float:
    product = 0.0
    for e in range(len(metric)):
        product += metric[e] * (first[1, e] - first[0, e]) * (second[1, e] - second[0, e])
    return product


@hot
def _mix(precision: Array, out: Vector, rows: Table, shares: Vector) -> None:
    """Replace `out`, which equals the last of the rows, by their mix, in the given precision."""
    target = in_precision_of(precision, out)
    last = in_precision_of(precision, rows[len(shares) - 1])
    for a in range(len(shares) - 1):
        row, share = in_precision_of(precision, rows[a]), in_precision_of(precision, shares[a])
        for i in range(len(target)):
            target[i] += share * (row[i] - last[i])


@hot
def _change_of_quadratic(model: Model, lines: Array, before: Vector) -> float:
    """Return the change in ½dᵀHd since `pending` was `before`."""
    tasks, stride, change = model.penalty.tasks, model.stride, 0.0
    old, new = in_precision_of(lines, before), in_precision_of(lines, model.pending)
    for task in range(tasks):
        curvature = in_precision_of(lines, model.row_curvature)[task * model.curvature_stride :]
        first, second = old[task * stride :], new[task * stride :]
        for i in range(stride):
            squares = float(second[i] - first[i]) * (second[i] + first[i])
            change += squares / curvature[i] if curvature[i] > 0 else 0.0
        first, second = old[tasks * stride :], new[tasks * stride :]
        for i in range(stride if model.is_softmax else 0):
            change -= curvature[i] * float(second[i] - first[i]) * (second[i] + first[i])
    return change / 2
