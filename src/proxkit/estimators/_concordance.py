"""Harrell's concordance index."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import kernel


def concordance(outcomes: Array, risks: Array, weights: Array | None) -> float:
    """Return the share of comparable pairs in which the earlier event has the higher risk.

    `outcomes` has the columns time, event and stratum. An event is comparable with the rows of its
    stratum that outlast it or are censored at its time. A pair weighs the product of its rows'
    weights, and counts half if their risks are equal. Without such pairs the share is NaN.
    """
    time, event, stratum = outcomes.T
    order = np.lexsort((event, -time, stratum))
    # Ranks rise from one stratum to the next, so that the earlier strata are all below a row.
    _, ranks = np.unique(risks, return_inverse=True)
    _, ranks = np.unique(stratum.astype(np.int64) * len(ranks) + ranks, return_inverse=True)
    weights = np.ones(len(order)) if weights is None else weights
    right, pairs = _count_pairs(outcomes[order], ranks[order], weights[order])
    return right / pairs if pairs > 0 else math.nan


@kernel
def _count_pairs(outcomes: Array, ranks: Array, weights: Array) -> tuple[float, float]:
    """Go down the times, with the rows so far in a Fenwick tree by rank."""
    tree = np.zeros(len(ranks) + 1)
    right = pairs = entered = earlier_strata = 0.0
    waiting = 0
    for i in range(len(ranks)):
        time, event, stratum = outcomes[i, 0], outcomes[i, 1], outcomes[i, 2]
        is_new_stratum = i > 0 and stratum != outcomes[i - 1, 2]
        is_tied = i > 0 and outcomes[i - 1, 1] == 1 and time == outcomes[i - 1, 0]
        if is_new_stratum or not is_tied:
            for j in range(waiting, i):
                node = ranks[j] + 1
                while node < len(tree):
                    tree[node] += weights[j]
                    node += node & -node
                entered += weights[j]
            waiting = i
        if is_new_stratum:
            earlier_strata = entered
        if event:
            below = (_weight_below(tree, ranks[i]) + _weight_below(tree, ranks[i] + 1)) / 2
            right += weights[i] * (below - earlier_strata)
            pairs += weights[i] * (entered - earlier_strata)
    return right, pairs


@kernel
def _weight_below(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total
