"""Block coordinate descent on the model."""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import copy
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit._core.native.team import fork_join, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import is_worth_sharing, read_gradient, record_moves
from proxkit.solvers.working_set._dense_columns import (
    dense_product,
    merge_pending,
    record_dense,
    record_features,
    slot_of,
)
from proxkit.solvers.working_set._design import SPARSE
from proxkit.solvers.working_set._model import Model, clip, soft_threshold
from proxkit.solvers.working_set._sparse_columns import fetch_ahead, record_sparse, sparse_product

# Each core has so many rows of `model.work`, and reports the length of its move in the last.
_OWN_ROWS, _MOVED = 5, 4


@linked
def sweep(model: Model, skips_zeros: bool) -> float:
    """Update every block once, and return the squared length of the move in H's units."""
    if model.uses_gram and not model.penalty.is_grouped:
        model.spent += model.sweep_cost
        return _sweep_gram(model, model.gram)
    blocks = model.visits[: _list_visits(model, skips_zeros)]
    cost = model.sweep_cost * len(blocks) / model.block_count
    model.spent += cost
    if model.uses_gram or model.is_coupled or not is_worth_sharing(model, cost):
        return _sweep_blocks(model, blocks, model.pending, model.work)
    return _sweep_on_two_cores(model, blocks)


@linked
def _list_visits(model: Model, skips_zeros: bool) -> int:
    y, starts, visits, count = model.trial, model.starts, model.visits, 0
    for place in range(model.block_count):
        b = place if model.uses_gram else model.sweep_order[place]
        e = starts[b]
        while e < starts[b + 1] - 1 and y[e] == 0:
            e += 1
        visits[count] = b
        count += y[e] != 0 or not skips_zeros
    return count


@linked
def _sweep_blocks(model: Model, blocks: Array, pending: Vector, work: Table) -> float:
    if model.penalty.is_grouped:
        return _sweep_groups(model, blocks, pending, work)
    if model.columns.storage == SPARSE:
        return _sweep_sparse(model, model.columns.values, blocks)
    return _sweep_dense(model, model.packed.lines, blocks, pending)


@linked
def _sweep_on_two_cores(model: Model, blocks: Array) -> float:
    """Each core sweeps half of the blocks, and sees the other's moves only between turns.

    Two moves d and d′ that are made side by side gain dᵀHd′ less than each expects. Once that is
    a real share of the gain, as when the columns have a common factor, one core does the rest.
    """
    moved, turns = 0.0, tuning.SWEEP_TURNS
    for turn in range(turns):
        if model.is_coupled:
            for part in range(2):
                start, stop = share_of(len(blocks), part * turns + turn, 2 * turns)
                moved += _sweep_blocks(model, blocks[start:stop], model.pending, model.work)
            continue
        fork_join(model.team, 2, _take_turn, model, blocks, turn)
        length = model.work[_MOVED, 0] + model.work[_OWN_ROWS + _MOVED, 0]
        model.is_coupled = merge_pending(model, model.packed.lines) > tuning.COUPLED * length
        moved += length
    return moved


@linked
def _take_turn(part: int, parts: int, model: Model, blocks: Array, turn: int) -> None:
    turns = tuning.SWEEP_TURNS
    start, stop = share_of(len(blocks), part * turns + turn, parts * turns)
    pending, work = model.own_pending[part], model.work[part * _OWN_ROWS :]
    copy(model.pending, pending, len(pending))
    work[_MOVED, 0] = _sweep_blocks(model, blocks[start:stop], pending, work)


@inlined
def _coordinate_step(model: Model, e: int, gradient: float) -> tuple[float, float]:
    """Minimise over one entry. Return its change, and the change's squared length."""
    old, curvature = model.trial[e], model.inverse_relaxation * model.diagonal[e]
    metric = curvature + model.l2[e]
    aim = soft_threshold(curvature * old - gradient, model.l1[e])
    new = clip(aim / metric if metric > 0 else 0.0, model.lower[e], model.upper[e])
    model.trial[e] = new
    return new - old, metric * (new - old) * (new - old)


@hot
def _sweep_gram(model: Model, gram: Array) -> float:
    slope, moved = model.trial_gradient[: model.size], 0.0
    for e in range(len(slope)):
        change, length = _coordinate_step(model, e, slope[e])
        if change != 0:
            row, moved = gram[e], moved + length
            for f in range(len(slope)):
                slope[f] += change * row[f]
    return moved


@hot
def _sweep_dense(model: Model, lines: Array, entries: Array, pending: Vector) -> float:
    moved = 0.0
    for place in range(len(entries)):
        e, following = entries[place], entries[min(place + 1, len(entries) - 1)]
        column, unit = lines[slot_of(model, e)], model.packed.units[slot_of(model, e)]
        product = dense_product(model, column, pending, model.tasks[e])
        gradient = model.trial_gradient[e] + unit * product
        change, length = _coordinate_step(model, e, gradient)
        if change != 0:
            upcoming = lines[slot_of(model, following)]
            record_dense(model, column, pending, model.tasks[e], unit * change, upcoming)
            moved += length
    return moved


@hot
def _sweep_sparse(model: Model, values: Array, entries: Array) -> float:
    moved = 0.0
    for place in range(len(entries)):
        e = entries[place]
        fetch_ahead(model, values, entries[place:])
        gradient = model.trial_gradient[e] + sparse_product(model, values, e)
        change, length = _coordinate_step(model, e, gradient)
        if change != 0:
            record_sparse(model, values, e, change)
            moved += length
    return moved


@hot
def _sweep_groups(model: Model, blocks: Array, pending: Vector, work: Table) -> float:
    """Take proximal steps on each group, in the metric of a diagonal above its block of H."""
    gradient, z, aim, metric = work[0], work[1], work[2], work[3]
    has_blocks, moved = len(model.within_group) > 0, 0.0
    is_packed = has_blocks and not model.uses_gram and model.columns.storage != SPARSE
    for place in range(len(blocks)):
        b, following = blocks[place], blocks[min(place + 1, len(blocks) - 1)]
        first, size = model.starts[b], model.starts[b + 1] - model.starts[b]
        y, majorant, l1 = model.trial[first:], model.majorant[first:], model.l1[first:]
        l2, lower, upper = model.l2[first:], model.lower[first:], model.upper[first:]
        read_gradient(model, pending, first, gradient[:size])
        squares = 0.0
        for i in range(size):
            z[i], metric[i], squares = y[i], majorant[i] + l2[i], squares + y[i] * y[i]
        first_length, radius = 0.0, math.sqrt(squares)
        for repeat in range(tuning.BLOCK_STEPS if has_blocks and size > 1 else 1):
            for i in range(size):
                pull = soft_threshold(majorant[i] * z[i] - gradient[i], l1[i])
                is_blocked = (upper[i] == 0) | ((lower[i] == 0) & (pull < 0))
                aim[i] = pull if metric[i] > 0 and not is_blocked else 0.0
            radius = _shrink_group(aim[:size], metric, model.weight[b], radius)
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
        if length > 0 and is_packed:
            upcoming = model.starts[following]
            record_features(model, model.packed.lines, pending, first, aim[:size], upcoming)
        elif length > 0:
            record_moves(model, pending, first, aim[:size])
        moved += length
    return moved


@hot
def _shrink_group(v: Vector, metric: Vector, weight: float, guess: float) -> float:
    """Replace v by argmin_z Σ (metricᵢ/2)zᵢ² − vᵢzᵢ + weight·‖z‖, from a guess at its norm.

    Returns that norm, if the weight is positive.
    """
    squares, steepest = 0.0, 0.0
    for i in range(len(v)):
        squares += v[i] * v[i]
        steepest = metric[i] if metric[i] > steepest else steepest
    if not squares > weight * weight:
        for i in range(len(v)):
            v[i] = 0.0
        return 0.0
    # Newton's method climbs to ‖z‖ from below, where its first step lands. The lower bound is
    # exact for an even metric.
    least, step = (math.sqrt(squares) - weight) / steepest, math.inf
    radius = guess if guess > least and weight > 0 else least
    while weight > 0 and step > tuning.RADIUS_STEP * radius:
        total, slope = 0.0, 0.0
        for i in range(len(v)):
            inverse = 1 / (metric[i] * radius + weight)
            total += (v[i] * inverse) ** 2
            slope += (v[i] * inverse) ** 2 * metric[i] * inverse
        newton = radius + total * (math.sqrt(total) - 1) / slope
        newton = newton if newton > least else least
        # Only the first step may rightly go down. A later one is rounding, and ends the search.
        step = abs(newton - radius) if step == math.inf else newton - radius
        radius = newton
    for i in range(len(v)):
        v[i] = v[i] * radius / (metric[i] * radius + weight) if v[i] != 0 else 0.0
    return radius
