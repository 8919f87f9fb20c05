"""Equal columns, as genotypes and rare words have. The lasso needs only one of them.

Their conditions are the same, so the twin of a column that is watched need not be. In the working
set it would make the Hessian singular, and every sweep longer.
"""

import math

import numpy as np

from proxkit._core.native.dense import fill
from proxkit._core.native.kernels import linked
from proxkit.solvers.working_set._blocks import CONVEX, Blocks
from proxkit.solvers.working_set._design import combine
from proxkit.solvers.working_set._state import State

# The hash table is kept mostly empty, so that probes are short.
_PLACES_PER_ENTRY = 4


@linked
def is_plain_lasso(penalty: Blocks) -> bool:
    """Say whether the penalty is one multiple of the ℓ1 norm, on one task."""
    varies = len(penalty.l1) * len(penalty.l2) * len(penalty.lower) * len(penalty.upper) > 1
    if varies or penalty.tasks > 1 or penalty.is_grouped or penalty.concavity != CONVEX:
        return False
    is_unbounded = penalty.lower[0] == -math.inf and penalty.upper[0] == math.inf
    return bool(is_unbounded and penalty.l1[0] > 0 and penalty.l2[0] == 0)


@linked
def drop_twins(state: State, first: int) -> None:
    """Of the entries from `first` on, which have just joined, keep one of each set of twins.

    Twins have equal strengths, by which a hash table with linear probing finds them.
    """
    model, selection, size = state.model, state.selection, first
    table = state.listed_features[: _PLACES_PER_ENTRY * (model.size - first) + 1]
    fill(table, -1)
    for j in model.features[first : model.size]:
        strength = selection.strength[j]
        place = np.float64(strength).view(np.int64) % len(table)
        while table[place] >= 0 and selection.strength[table[place]] != strength:
            place = (place + 1) % len(table)
        if table[place] >= 0 and _are_twins(state, j, table[place]):
            # No move of the dual point will raise this bound, so it is not measured again.
            selection.strength[j] = state.slack[j] = state.sensitivity[j] = 0.0
            selection.is_working[j] = False
            continue
        table[place] = model.features[size] = model.blocks[size] = j
        size += 1
    model.size = model.block_count = size


@linked
def _are_twins(state: State, j: int, k: int) -> bool:
    """Say whether two centred columns are equal or opposite."""
    if state.column_norms[j] != state.column_norms[k]:
        return False
    pair, signs, difference = state.listed_tasks[:4], state.model.work[0][:2], state.change[0]
    pair[0], pair[1], pair[2], pair[3] = j, k, 0, 0
    signs[0] = math.copysign(1.0, state.whole_gradient[j])
    signs[1] = -math.copysign(1.0, state.whole_gradient[k])
    fill(difference, 0.0)
    combine(state.design, pair[:2], pair[2:], signs, state.change)
    for value in difference:  # noqa: SIM110
        if value != 0:
            return False
    return True
