"""One round of continuation: how far λ falls, and which blocks join the working set."""

import math

from proxkit._core.native.arrays import Vector
from proxkit._core.native.kernels import inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX, UNPENALISED, Blocks, at, member, span
from proxkit.solvers.working_set._model import Model, clip, set_lam
from proxkit.solvers.working_set._selection import (
    Selection,
    add_block,
    drop_idle_blocks,
    relative_strength,
)


@linked
def revise_working_set(
    selection: Selection, model: Model, keeps_idle: bool, is_sampled: bool, scratch: Vector
) -> int:
    """Lower λ, drop idle blocks and add the strongest; return the first new entry.

    `is_sampled` says that the Hessian on the way down is from a sample of the rows.
    """
    strength, penalty, target = selection.strength, model.penalty, selection.target
    is_single_solve = not (selection.is_path or selection.takes_all)
    share = tuning.JOINING_SHARE_ON_PATH if selection.is_path else tuning.JOINING_SHARE
    share = 0.0 if selection.takes_all else share
    count, kinkless, strongest, strongest_penalised = _shortlist(selection, penalty, share, scratch)
    support_size = _count_nonzero_blocks(model)
    room = max(selection.least_room, tuning.GROWTH * support_size) + kinkless
    room = count if selection.takes_all else room

    # Beyond the rank the model is flat in some directions, and sweeps crawl along them. So there
    # the working blocks at zero compete for the room too, and λ falls slowly.
    has_ridge = len(penalty.l2) > 1 or penalty.l2[0] > 0
    is_crowded = model.block_count + min(count, room) > selection.rank
    is_crowded &= is_single_solve and not has_ridge
    rivals = count
    if is_crowded and not keeps_idle:
        for b in range(model.intercepts, model.block_count):
            scratch[rivals] = selection.lam * relative_strength(model, b)
            rivals += share * target < scratch[rivals] < math.inf
    last_to_fit = _kth_largest(scratch[:rivals], room) if rivals > room else 0.0

    before = selection.lam
    lam = _next_lam(selection, penalty, strongest_penalised, last_to_fit, is_sampled)
    if is_crowded and before < math.inf:
        drop = tuning.CROWDED_LAM_DROP if support_size > selection.rank else tuning.LAM_DROP
        lam = max(lam, drop * before)
    lam = selection.lam = lam if lam > tuning.LAST_HOP * target else target
    if lam != before:
        set_lam(model, lam, 0)
    if is_single_solve:
        share = _joining_share(selection, count, support_size, strongest_penalised)
    cutoff = max(share * lam, last_to_fit)
    if keeps_idle or selection.is_path:
        drop_idle_blocks(selection, model, tuning.IDLE_STRENGTH, keeps_idle)
    else:
        drop_idle_blocks(selection, model, cutoff / lam, is_sampled and lam > target)
    # On a path, blocks join in batches, when the strong rule (Tibshirani et al., 2012) wants one.
    if selection.is_path and 2 * lam > before > lam and strongest < 2 * lam - before:
        count = 0

    first_entry, first_block, violated = model.size, model.block_count, 0
    for block in selection.candidates[:count]:
        is_tied = strength[block] == cutoff and model.block_count - first_block < room
        if is_tied or not strength[block] <= cutoff:
            add_block(selection, model, block)
            violated += strength[block] > lam
    set_lam(model, lam, first_block)
    is_many = violated > tuning.MANY_MISSED * support_size + tuning.FEW_MISSED
    selection.expects_more = is_many and not selection.takes_all
    selection.candidate_count, selection.has_missed = 0, violated > 0
    return first_entry


@linked
def _shortlist(
    selection: Selection, penalty: Blocks, share: float, strengths: Vector
) -> tuple[int, int, float, float]:
    """Keep the candidates that are stronger than a share of the target, and list their strengths.

    Returns how many they are, how many must join for want of a kink, the greatest strength, and
    the greatest among those with a kink.
    """
    strength, candidates, target = selection.strength, selection.candidates, selection.target
    count = kinkless = 0
    strongest = strongest_penalised = 0.0
    for block in candidates[: selection.candidate_count]:
        if not selection.is_working[block] and not strength[block] <= share * target:
            # A block without a kink is nonzero at any λ, so it does not steer λ. Unless a bound
            # may hold it at zero, it must join, and takes no other block's place.
            if not strength[block] < UNPENALISED * target:
                kinkless += _is_two_sided(penalty, block)
            elif strength[block] > strongest_penalised:
                strongest_penalised = strength[block]
            candidates[count] = block
            strengths[count] = math.inf if math.isnan(strength[block]) else strength[block]
            strongest = max(strongest, strengths[count])
            count += 1
    return count, kinkless, strongest, strongest_penalised


@linked
def _next_lam(
    selection: Selection,
    penalty: Blocks,
    strongest_penalised: float,
    last_to_fit: float,
    is_sampled: bool,
) -> float:
    """Return how far λ may fall in this round."""
    start = min(selection.lam, strongest_penalised)
    if penalty.concavity != CONVEX:
        return tuning.CONCAVE_LAM_DROP * start
    if is_sampled:
        return tuning.SAMPLED_LAM_DROP * start
    # λ falls further, for as long as all that it brings in fits.
    return min(tuning.LAM_DROP * start, last_to_fit)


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
    share = 1 - tuning.JOINING_SLOPE * (strongest_penalised / selection.lam - 1)
    return clip(share, tuning.JOINING_SHARE, tuning.MOST_JOINING_SHARE)


@inlined
def _is_two_sided(penalty: Blocks, block: int) -> bool:
    entry = member(penalty, span(penalty, block)[0])
    return at(penalty.lower, entry) < 0 < at(penalty.upper, entry)


@linked
def _count_nonzero_blocks(model: Model) -> int:
    count = 0
    for b in range(model.intercepts, model.block_count):
        nonzeros = 0
        for e in range(model.starts[b], model.starts[b + 1]):
            nonzeros += model.x[e] != 0
        count += nonzeros > 0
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
