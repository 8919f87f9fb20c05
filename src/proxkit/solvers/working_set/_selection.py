"""Continuation, and which blocks are in the working set."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Flags, Indices, Vector
from proxkit._core.native.dense import copy
from proxkit._core.native.kernels import linked
from proxkit._core.native.record import Record
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX, UNPENALISED, Blocks, at, member, span
from proxkit.solvers.working_set._model import Model, clip, drop_factor, set_lam


class Selection(Record):
    """What is known of the blocks outside the working set, and the λ that is being solved.

    A block's strength is the multiple of the penalty below which it would leave zero. The first
    `candidate_count` of `candidates` are those that may be strong enough to matter.
    """

    strength: Vector
    is_working: Flags
    candidates: Indices
    candidate_count: int

    lam: float
    target: float
    least_room: int  # So many blocks may join in one round, however small the support.
    takes_all: bool
    is_path: bool
    has_missed: bool  # Whether any of the latest blocks to join was violated.
    expects_more: bool  # Whether the latest blocks to join are unlikely to be the last.

    def __init__(self, blocks: Blocks, least_room: int, takes_all: bool, is_path: bool) -> None:
        count = blocks.count
        super().__init__(
            strength=np.empty(count), is_working=np.zeros(count, bool), candidates=np.arange(count),
            candidate_count=count, least_room=max(least_room, tuning.FEWEST_BLOCKS),
            takes_all=takes_all, is_path=is_path,
        )  # fmt: skip


@linked
def revise_working_set(
    selection: Selection, model: Model, keeps_idle: bool, is_sampled: bool, scratch: Vector
) -> int:
    """Lower λ, drop idle blocks and add the strongest; return the first new entry.

    `is_sampled` says that the Hessian on the way down is from a sample of the rows.
    """
    strength, candidates = selection.strength, selection.candidates
    penalty, target, support_size = model.penalty, selection.target, _count_nonzero_blocks(model)
    max_new_blocks, count, strongest_penalised, strongest = (
        max(selection.least_room, tuning.GROWTH * support_size),
        0,
        0.0,
        0.0,
    )
    near = 0.0 if selection.takes_all else tuning.NEAR_ON_PATH if selection.is_path else tuning.NEAR
    least = near * target
    for block in candidates[: selection.candidate_count]:
        if not selection.is_working[block] and not strength[block] <= least:
            # A block without a kink is nonzero at any λ, so it does not steer λ. Unless a bound
            # may hold it at zero, it must join, and takes no other block's place.
            if not strength[block] < UNPENALISED * target:
                max_new_blocks += _is_two_sided(penalty, block)
            elif strength[block] > strongest_penalised:
                strongest_penalised = strength[block]
            candidates[count] = block
            scratch[count] = math.inf if math.isnan(strength[block]) else strength[block]
            strongest, count = max(strongest, scratch[count]), count + 1
    max_new_blocks = count if selection.takes_all else max_new_blocks
    last_to_fit = _kth_largest(scratch[:count], max_new_blocks) if count > max_new_blocks else 0.0

    before, lam = (
        selection.lam,
        _next_lam(selection, penalty, strongest_penalised, last_to_fit, is_sampled),
    )
    selection.lam = lam
    if lam != before:
        set_lam(model, lam, 0)
    if near > 0 and not selection.is_path:
        near = _joining_share(selection, count, support_size, strongest_penalised)
    cutoff = max(near * lam, last_to_fit)
    if keeps_idle or selection.is_path:
        drop_idle_blocks(selection, model, tuning.IDLE, keeps_idle)
    else:
        drop_idle_blocks(selection, model, cutoff / lam, is_sampled and lam > target)
    # On a path, blocks join in batches, when the strong rule (Tibshirani et al., 2012) wants one.
    if selection.is_path and 2 * lam > before > lam and strongest < 2 * lam - before:
        count = 0

    first_entry, first_block, violated = model.size, model.block_count, 0
    for block in candidates[:count]:
        is_tied = strength[block] == cutoff and model.block_count - first_block < max_new_blocks
        if is_tied or not strength[block] <= cutoff:
            add_block(selection, model, block)
            violated += strength[block] > lam
    set_lam(model, lam, first_block)
    is_many = violated > tuning.MANY_MISSED * support_size + tuning.FEW_MISSED
    selection.expects_more = is_many and not selection.takes_all
    selection.candidate_count, selection.has_missed = 0, violated > 0
    return first_entry


@linked
def _next_lam(
    selection: Selection,
    penalty: Blocks,
    strongest_penalised: float,
    last_to_fit: float,
    is_sampled: bool,
) -> float:
    """Return the next λ on the way down to the target."""
    start, lam = min(selection.lam, strongest_penalised), selection.target
    if penalty.concavity != CONVEX:
        lam = tuning.CONCAVE_LAM_DROP * start
    elif is_sampled:
        lam = tuning.SAMPLED_LAM_DROP * start
    elif last_to_fit > 0:
        # λ falls further, for as long as all that it brings in fits.
        lam = min(tuning.LAM_DROP * start, last_to_fit)
    return lam if lam > tuning.LAST_HOP * selection.target else selection.target


@linked
def _joining_share(
    selection: Selection, count: int, support_size: int, strongest_penalised: float
) -> float:
    """Return the share of λ from which a block's strength makes it join, in a single solve."""
    violated = 0
    for block in selection.candidates[:count]:
        violated += selection.strength[block] > selection.lam
    if violated > tuning.VERY_MANY_MISSED * support_size > tuning.LEAST_ROOM:
        return 1.0  # More rounds will follow in any case.
    # The nearer the strongest block is to λ, the less the others will move.
    return clip(3 - 2 * strongest_penalised / selection.lam, tuning.NEAR, tuning.NEAREST)


@linked
def _is_two_sided(penalty: Blocks, block: int) -> bool:
    entry = member(penalty, span(penalty, block)[0])
    return at(penalty.lower, entry) < 0 < at(penalty.upper, entry)


@linked
def _is_zero(model: Model, b: int) -> bool:
    nonzeros = 0
    for e in range(model.starts[b], model.starts[b + 1]):
        nonzeros += model.x[e] != 0
    return nonzeros == 0


@linked
def _count_nonzero_blocks(model: Model) -> int:
    count = 0
    for b in range(model.intercepts, model.block_count):
        count += not _is_zero(model, b)
    return count


@linked
def _kth_largest(values: Vector, k: int) -> float:
    """Hoare's selection, which reorders the values."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[k - 1], low, high
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < k - 1:
            low = left
        if k - 1 < left:
            high = right
    return float(values[k - 1])


@linked
def add_block(selection: Selection, model: Model, block: int) -> None:
    """Append a block at zero. `set_lam` must follow."""
    penalty, size = model.penalty, model.size
    first, end = span(penalty, block)
    if size + end - first >= len(model.x):
        model.reserve(size + end - first)
    for place in range(first, end):
        model.features[size], model.tasks[size] = divmod(member(penalty, place), penalty.tasks)
        model.x[size], model.in_factor[size] = 0.0, False
        size += 1
    model.blocks[model.block_count], selection.is_working[block] = block, True
    model.size, model.block_count = size, model.block_count + 1
    model.starts[model.block_count] = size


@linked
def add_nonzeros(selection: Selection, model: Model, x: Vector) -> None:
    """Append the nonzero blocks of a flattened x, with their values."""
    penalty = model.penalty
    for block in range(penalty.count):
        first, end = span(penalty, block)
        nonzeros = 0
        for place in range(first, end):
            nonzeros += x[member(penalty, place)] != 0
        if nonzeros:
            add_block(selection, model, block)
            for place in range(first, end):
                model.x[model.size - end + place] = x[member(penalty, place)]


@linked
def order_blocks(selection: Selection, model: Model, places: Array) -> None:
    """Have sweeps take the blocks as they lie in the design, where neighbours are often alike.

    That converges sooner than the order in which they joined, and keeps neighbours on one core.
    """
    count, order, is_working = model.intercepts, model.sweep_order, selection.is_working
    for b in range(count):
        order[b] = b
    for b in range(count, model.block_count):
        places[model.blocks[b]] = b
    for block in range(len(is_working)):
        order[count] = places[block]
        count += is_working[block]


@linked
def drop_idle_blocks(selection: Selection, model: Model, share: float, only_if_many: bool) -> None:
    """Drop the zero blocks whose strength is below a share of λ."""
    if selection.takes_all or model.block_count <= tuning.FEWEST_BLOCKS:
        return
    is_idle, idle = model.work[0], 0
    for b in range(model.intercepts, model.block_count):
        pull, kink = 0.0, model.weight[b] + model.l1[model.starts[b]]
        for e in range(model.starts[b], model.starts[b + 1]):
            pull += math.inf if model.x[e] != 0 else model.gradient[e] * model.gradient[e]
        is_idle[b] = math.sqrt(pull) < share * kink
        idle += is_idle[b] > 0
    if idle > (tuning.IDLE_SHARE * model.block_count + tuning.IDLE_COUNT if only_if_many else 0):
        _drop_blocks(selection, model, is_idle)


@linked
def _drop_blocks(selection: Selection, model: Model, is_idle: Vector) -> None:
    size, blocks, new_place = model.intercepts, model.intercepts, model.work[1]
    for e in range(model.size):
        new_place[e] = e if e < size else -1
    for b in range(model.intercepts, model.block_count):
        block, first, end = model.blocks[b], model.starts[b], model.starts[b + 1]
        if is_idle[b]:
            # Its strength has not been followed, so the next screening must measure it.
            selection.is_working[block], selection.strength[block] = False, math.inf
            continue
        for e in range(first, end):
            new_place[e], size = size, size + 1
        model.blocks[blocks], model.weight[blocks] = block, model.weight[b]
        model.starts[blocks], blocks = size - (end - first), blocks + 1
    model.starts[blocks], model.block_count = size, blocks
    _renumber(model, new_place)
    model.size = size


@linked
def _renumber(model: Model, new_place: Vector) -> None:
    """Move each entry, and what is known of its Hessian, to its new place; −1 drops it."""
    for i in range(model.factor_size):
        if new_place[model.order[i]] < 0:
            drop_factor(model)
            break
    for i in range(model.factor_size):
        model.order[i] = int(new_place[model.order[i]])
    known = 0
    for e in range(model.size):
        new = int(new_place[e])
        if new < 0:
            continue
        model.features[new], model.tasks[new] = model.features[e], model.tasks[e]
        model.in_factor[new] = model.in_factor[e]
        for row in range(len(model.by_entry)):
            model.by_entry[row, new] = model.by_entry[row, e]
        if len(model.within_group):
            copy(model.within_group[e], model.within_group[new], model.penalty.largest)
        known += e < model.known
    if model.uses_gram:
        _renumber_gram(model.gram, new_place[: model.known])
    model.known = known


@linked
def _renumber_gram(gram: Array, new_place: Vector) -> None:
    for e in range(len(new_place)):
        if new_place[e] >= 0:
            source, target, place = gram[e], gram[int(new_place[e])], 0
            for f in range(len(new_place)):
                target[place] = source[f]
                place += new_place[f] >= 0
