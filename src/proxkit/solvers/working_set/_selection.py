"""Which blocks are in the working set, and how they join and leave it."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Flags, Indices, Vector
from proxkit._core.native.dense import copy
from proxkit._core.native.kernels import linked
from proxkit._core.native.record import Record
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import Blocks, member, span
from proxkit.solvers.working_set._model import Model, drop_factor


class Selection(Record):
    """What is known of the blocks outside the working set, and the λ that is being solved.

    A block's strength is the multiple of the penalty below which it would leave zero. The first
    `candidate_count` of `candidates` are those that may be strong enough to matter.
    """

    strength: Vector
    is_working: Flags
    candidates: Indices
    candidate_count: int

    target: float  # The λ that is asked for.
    lam: float  # On the way down to it. From ∞, the first revision starts at the strongest block.
    least_room: int  # So many blocks may join in one round, however small the support.
    rank: int  # Without a ridge, some minimiser has no more nonzero blocks than this.
    takes_all: bool
    is_path: bool
    has_missed: bool  # Whether any of the latest blocks to join was violated.
    expects_more: bool  # Whether the latest blocks to join are unlikely to be the last.

    def __init__(
        self, blocks: Blocks, rows: int, least_room: int, takes_all: bool, is_path: bool
    ) -> None:
        count = blocks.count
        super().__init__(
            strength=np.empty(count), is_working=np.zeros(count, bool), candidates=np.arange(count),
            candidate_count=count, least_room=max(least_room, tuning.FEWEST_BLOCKS),
            rank=rows * blocks.tasks, takes_all=takes_all, is_path=is_path,
        )  # fmt: skip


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
def relative_strength(model: Model, b: int) -> float:
    """Return a working block's strength over λ, or ∞ if it is not zero."""
    squares = 0.0
    for e in range(model.starts[b], model.starts[b + 1]):
        squares += math.inf if model.x[e] != 0 else model.gradient[e] * model.gradient[e]
    return float(math.sqrt(squares) / (model.weight[b] + model.l1[model.starts[b]]))


@linked
def drop_idle_blocks(selection: Selection, model: Model, share: float, only_if_many: bool) -> None:
    """Drop the zero blocks whose strength is below a share of λ."""
    if selection.takes_all or model.block_count <= tuning.FEWEST_BLOCKS:
        return
    is_idle, idle = model.work[0], 0
    for b in range(model.intercepts, model.block_count):
        is_idle[b] = relative_strength(model, b) < share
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
