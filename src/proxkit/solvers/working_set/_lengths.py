"""One Newton step in the lengths of the groups, with their directions fixed.

The groups' gradients then have the right norms to second order. That makes the duality gap as
small as the error itself, and not its square root, so that half of the sweeps can be spared.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import (
    add_inner_products,
    backward_solve,
    extend_cholesky,
    fill,
    forward_solve,
)
from proxkit._core.native.kernels import as_table, hot, in_precision_of, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import record_moves, update_trial_gradient
from proxkit.solvers.working_set._copies import padded
from proxkit.solvers.working_set._face_newton import search_along
from proxkit.solvers.working_set._model import Model, group_norm, is_at_breakpoint


@linked
def can_fit_lengths(model: Model) -> bool:
    """Say whether the step applies to a model that holds columns, and costs only a few sweeps."""
    if model.uses_gram or not model.penalty.is_grouped or model.curvature.loss.couples_rows:
        return False
    tasks, count = model.penalty.tasks, 0
    if tasks > 1 and not (model.curvature.loss.is_quadratic and model.penalty.largest == tasks):
        return False
    for b in range(model.block_count):
        count += model.weight[b] == 0 or group_norm(model, b, model.x) > 0
    products = tuning.PRODUCT_COST * count * count * (2 * model.columns.n + count)
    return products + count * model.columns.n < tuning.SWEEPS_SPARED * model.sweep_cost


@linked
def fit_lengths(model: Model) -> None:
    """Take the step. Entries that are in no group, and smooth, take part as groups of one."""
    update_trial_gradient(model)
    y, right, unit, chosen, count = model.trial, model.work[0], model.work[3], model.order, 0
    for b in range(model.block_count):
        first, norm, pull = model.starts[b], group_norm(model, b, y), -model.weight[b]
        if model.weight[b] > 0:
            takes_part = norm > 0
        else:
            takes_part = not is_at_breakpoint(
                y[first], model.l1[first], model.lower[first], model.upper[first]
            )
        for e in range(first, model.starts[b + 1]):
            unit[e] = y[e] / norm if model.weight[b] > 0 else 1.0
            slope = model.trial_gradient[e] + model.l2[e] * y[e] + math.copysign(model.l1[e], y[e])
            pull -= unit[e] * slope
        chosen[count], right[count] = b, pull
        count += takes_part and model.diagonal[first] > 0
    if len(model.factor) < count:
        model.reserve_factor(count)
    _form_hessian(model, model.packed.lines, chosen[:count], unit)
    extend_cholesky(model.team, model.factor, 0, count, tuning.LEAST_PIVOT, model.work[1])
    forward_solve(model.factor, right[:count])
    backward_solve(model.factor, right[:count])
    direction = model.work[1]
    fill(direction, 0.0)
    for i in range(count):
        for e in range(model.starts[chosen[i]], model.starts[chosen[i] + 1]):
            direction[e] = right[i] * unit[e]
    search_along(model, direction)


@linked
def _form_hessian(model: Model, lines: Array, chosen: Array, unit: Vector) -> None:
    """Fill the lower triangle of `factor` with H between the chosen groups' directions."""
    curvature, design, count, starts = model.curvature, model.columns, len(chosen), model.starts
    n, is_one_task = design.n, model.penalty.tasks == 1
    pending = in_precision_of(lines, model.pending)
    if len(curvature.scratch) * 8 < count * padded(n) * pending.itemsize:
        curvature.reserve(count * padded(n) * pending.itemsize // 8, 0)
    images = as_table(in_precision_of(lines, curvature.scratch), count, padded(n))
    for i in range(count):
        first, end = starts[chosen[i]], starts[chosen[i] + 1]
        fill(model.factor[i][:count], 0.0)
        # With several tasks a group is one column, mixed over them.
        mix = unit[first:end] if is_one_task else design.ones[0][:1]
        record_moves(model, model.pending, first, mix)
        fill(images[i], 0.0)
        _take_image(pending[model.tasks[first] * model.stride :], curvature.roots[0], images[i])
    add_inner_products(model.factor, 0, 1.0, images, images, padded(n), 0)
    for i in range(count):
        for c in range(0 if is_one_task else i + 1):
            model.factor[i, c] *= _overlap(model, unit, chosen[i], chosen[c])
        for e in range(starts[chosen[i]], starts[chosen[i] + 1]):
            model.factor[i, i] += model.l2[e] * unit[e] * unit[e]


@hot
def _take_image(pending: Array, roots: Vector, out: Array) -> None:
    """Turn the change DAd in the loss's slope into √D·Ad, and leave zeros behind."""
    for i in range(len(roots)):
        out[i], pending[i] = pending[i] / roots[i] if roots[i] > 0 else 0.0, 0


@hot
def _overlap(model: Model, unit: Vector, b: int, c: int) -> float:
    """Return the inner product of two blocks' directions over the tasks that both have."""
    first, other = model.starts[b], model.starts[c]
    start = max(model.tasks[first], model.tasks[other])
    stop = min(model.tasks[model.starts[b + 1] - 1], model.tasks[model.starts[c + 1] - 1]) + 1
    own = unit[first + start - model.tasks[first] :]
    theirs = unit[other + start - model.tasks[other] :]
    product = 0.0
    for i in range(stop - start):
        product += own[i] * theirs[i]
    return product
