"""Block coordinate descent on the model."""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import (
    dense_product,
    read_gradient,
    record_dense,
    record_moves,
    record_sparse,
    sparse_product,
)
from proxkit.solvers.working_set._design import SPARSE
from proxkit.solvers.working_set._model import Model, clip, group_norm, soft_threshold


@linked
def sweep(model: Model, skips_zeros: bool) -> float:
    """Update every block once, and return the squared length of the move in H's units."""
    model.spent += model.sweep_cost
    if model.penalty.is_grouped:
        return _sweep_groups(model, skips_zeros)
    if model.uses_gram:
        return _sweep_gram(model, model.gram)
    if model.columns.storage == SPARSE:
        return _sweep_sparse(model, model.columns.values, skips_zeros)
    return _sweep_dense(model, model.columns.lines, skips_zeros)


@inlined
def _coordinate_step(model: Model, e: int, gradient: float) -> tuple[float, float]:
    """Minimise over one entry. Return its change, and the change's squared length."""
    old, metric = model.trial[e], model.diagonal[e] + model.l2[e]
    aim = soft_threshold(model.diagonal[e] * old - gradient, model.l1[e])
    new = clip(aim / metric if metric > 0 else 0.0, model.lower[e], model.upper[e])
    model.trial[e] = new
    return new - old, metric * (new - old) * (new - old)


@hot
def _sweep_gram(model: Model, gram: Array) -> float:
    slope, moved = model.slope[: model.size], 0.0
    for e in range(len(slope)):
        change, length = _coordinate_step(model, e, slope[e])
        if change != 0:
            row, moved = gram[e], moved + length
            for f in range(len(slope)):
                slope[f] += change * row[f]
    return moved


@hot
def _sweep_dense(model: Model, lines: Array, skips_zeros: bool) -> float:
    moved = 0.0
    for e in range(model.size):
        if not (skips_zeros and model.trial[e] == 0):
            gradient = model.slope[e] + dense_product(model, lines, e)
            change, length = _coordinate_step(model, e, gradient)
            if change != 0:
                record_dense(model, lines, e, change)
                moved += length
    return moved


@linked
def _sweep_sparse(model: Model, values: Array, skips_zeros: bool) -> float:
    moved = 0.0
    for e in range(model.size):
        if not (skips_zeros and model.trial[e] == 0):
            gradient = model.slope[e] + sparse_product(model, values, e)
            change, length = _coordinate_step(model, e, gradient)
            if change != 0:
                record_sparse(model, values, e, change)
                moved += length
    return moved


@hot
def _sweep_groups(model: Model, skips_zeros: bool) -> float:
    """Take proximal steps on each group, in the metric of a diagonal above its block of H."""
    gradient, z, aim, metric = model.work[0], model.work[1], model.work[2], model.work[3]
    has_blocks, moved = len(model.within_group) > 0, 0.0
    for b in range(model.block_count):
        first, size = model.starts[b], model.starts[b + 1] - model.starts[b]
        if skips_zeros and group_norm(model, b, model.trial) == 0:
            continue
        y, majorant, l1 = model.trial[first:], model.majorant[first:], model.l1[first:]
        l2, lower, upper = model.l2[first:], model.lower[first:], model.upper[first:]
        read_gradient(model, first, gradient[:size])
        for i in range(size):
            z[i], metric[i] = y[i], majorant[i] + l2[i]
        first_length = 0.0
        for repeat in range(tuning.BLOCK_STEPS if has_blocks and size > 1 else 1):
            for i in range(size):
                pull = soft_threshold(majorant[i] * z[i] - gradient[i], l1[i])
                is_blocked = (upper[i] == 0) | ((lower[i] == 0) & (pull < 0))
                aim[i] = pull if metric[i] > 0 and not is_blocked else 0.0
            _shrink_group(aim[:size], metric, model.weight[b])
            length = 0.0
            for i in range(size):
                aim[i], z[i] = aim[i] - z[i], aim[i]
                length += metric[i] * aim[i] * aim[i]
            first_length = first_length if repeat else length
            if not has_blocks or length <= tuning.LOOSE**2 * first_length:
                break
            for i in range(size):
                row, change = model.within_group[first + i], aim[i]
                for j in range(size):
                    gradient[j] += row[j] * change
        length = 0.0
        for i in range(size):
            aim[i], y[i] = z[i] - y[i], z[i]
            length += metric[i] * aim[i] * aim[i]
        if length > 0:
            record_moves(model, first, aim[:size])
            moved += length
    return moved


@hot
def _shrink_group(v: Vector, metric: Vector, weight: float) -> None:
    """Replace v by argmin_z Σ (metricᵢ/2)zᵢ² − vᵢzᵢ + weight·‖z‖."""
    squares, steepest = 0.0, 0.0
    for i in range(len(v)):
        squares += v[i] * v[i]
        steepest = metric[i] if metric[i] > steepest else steepest
    if not squares > weight * weight:
        for i in range(len(v)):
            v[i] = 0.0
        return
    # Newton's method climbs to ‖z‖ from this lower bound, which is exact for an even metric.
    radius, step = (math.sqrt(squares) - weight) / steepest, math.inf
    while weight > 0 and step > 1e-8 * radius:
        total, slope = 0.0, 0.0
        for i in range(len(v)):
            inverse = 1 / (metric[i] * radius + weight)
            total += (v[i] * inverse) ** 2
            slope += (v[i] * inverse) ** 2 * metric[i] * inverse
        step = total * (math.sqrt(total) - 1) / slope
        radius += step
    for i in range(len(v)):
        v[i] = v[i] * radius / (metric[i] * radius + weight) if v[i] != 0 else 0.0
