"""The optimality conditions outside the working set.

A column's product with the dual point moves by at most the column's norm times the distance that
the point has moved. So each block keeps a bound on its strength, and is measured again only when
that bound no longer clears it (the sphere test of El Ghaoui, Viallon and Rabbani, 2012, with a
sphere for each block).
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import hot, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import NO_KINK, at, measure_strengths, member, span
from proxkit.solvers.working_set._design import (
    BY_ROW,
    correlate,
    correlate_all,
    cost_of_pass,
    has_whole_product,
    weighted_inner,
)
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._survey import UNDERFLOW


@linked
def set_sensitivities(state: State) -> None:
    """Bound by how much each block's strength can change, for each unit that the dual moves."""
    penalty, norms, sensitivity = state.model.penalty, state.column_norms, state.sensitivity
    if not penalty.is_grouped:
        tasks, l1, factor = penalty.tasks, penalty.l1, penalty.factor
        for j in range(len(norms)):
            for e in range(j * tasks, (j + 1) * tasks):
                sensitivity[e] = norms[j] / (factor * at(l1, e) if at(l1, e) > 0 else NO_KINK)
        return
    for block in range(penalty.count):
        first, end = span(penalty, block)
        squares, weight = 0.0, penalty.weight[block]
        # A column counts once, however many tasks it serves.
        for place in range(first, end, penalty.tasks):
            squares += norms[member(penalty, place) // penalty.tasks] ** 2
        if end - first == 1:
            weight += at(penalty.l1, member(penalty, first))
        sensitivity[block] = math.sqrt(squares) / (weight if weight > 0 else NO_KINK)


@linked
def screen(state: State, threshold: float) -> None:
    """Measure every outside block whose strength may be above the threshold."""
    selection, weights = state.selection, state.loss.weights
    old, new = state.screened_dual, state.dual
    # Along a path the dual point mostly shrinks, and strengths shrink with it exactly.
    ratio = weighted_inner(weights, old, new) / weighted_inner(weights, old, old)
    ratio = ratio if 0 < ratio < math.inf else 1.0
    for task in range(len(old)):
        for i in range(len(weights)):
            old[task, i] = new[task, i] - ratio * old[task, i]
    distance = math.sqrt(weighted_inner(weights, old, old) + old.size * UNDERFLOW)
    strength, slack, sensitivity = selection.strength, state.slack, state.sensitivity
    for block in range(len(strength)):
        strength[block] *= ratio
        slack[block] = ratio * slack[block] + sensitivity[block] * distance
    candidates, is_working, count = selection.candidates, selection.is_working, 0
    for block in range(len(strength)):
        candidates[count] = block
        count += not (is_working[block] | (strength[block] + slack[block] <= threshold))
    measure_blocks(state, count, False)
    keep_measures(state, threshold)


@linked
def measure_blocks(state: State, count: int, has_whole_gradient: bool) -> None:
    """Find the exact strengths of the first `count` candidates, or of all if that is cheaper."""
    design, model, selection = state.design, state.model, state.selection
    penalty, chosen, gradient = model.penalty, selection.candidates, state.listed_gradient
    is_dear = count > tuning.WHOLE_SHARE * penalty.count
    is_dear |= count > 0 and design.storage == BY_ROW and penalty.tasks > 1
    if is_dear and has_whole_product(design, penalty.tasks) and not has_whole_gradient:
        correlate_all(design, state.dual, state.whole_gradient, gradient)
        has_whole_gradient, count = True, 0
        for block in range(penalty.count):
            chosen[count] = block
            count += not selection.is_working[block]
    features, tasks, listed = state.listed_features, state.listed_tasks, 0
    for block in chosen[:count]:
        first, end = span(penalty, block)
        for place in range(first, end):
            entry = member(penalty, place)
            if has_whole_gradient:
                gradient[listed] = state.whole_gradient[entry]
            elif penalty.tasks == 1:
                features[listed], tasks[listed] = entry, 0
            else:
                features[listed], tasks[listed] = divmod(entry, penalty.tasks)
            listed += 1
    if has_whole_gradient:
        state.spent += tuning.DENSE_ENTRY * design.n * listed
    else:
        correlate(design, features[:listed], tasks[:listed], state.dual, gradient)
        state.spent += cost_of_pass(design, features[:listed])
    measure_strengths(penalty, chosen[:count], gradient, selection.strength, model.work)
    selection.candidate_count = count


@linked
def keep_measures(state: State, threshold: float) -> None:
    """Note that the candidates are exact at this dual point, and the others below a threshold."""
    selection, strongest = state.selection, threshold
    for block in selection.candidates[: selection.candidate_count]:
        state.slack[block] = 0.0
        if not selection.strength[block] <= strongest:
            is_number = selection.strength[block] > strongest
            strongest = selection.strength[block] if is_number else math.inf
    state.strongest_outside, state.is_screened = strongest, True
    copy_table(state.dual, state.screened_dual)


@linked
def outside_violation(state: State) -> float:
    """Return the norm of what the latest screening found violated, in the gradient's units."""
    selection, penalty, squares = state.selection, state.model.penalty, 0.0
    for block in selection.candidates[: selection.candidate_count]:
        excess = selection.strength[block] - selection.level
        if excess > 0:
            weight = penalty.factor * at(penalty.l1, member(penalty, span(penalty, block)[0]))
            weight += penalty.weight[block] if penalty.is_grouped else 0.0
            excess *= weight if 0 < weight < math.inf else NO_KINK
            squares += excess * excess
    return math.sqrt(squares)


@hot
def copy_table(source: Array, target: Array) -> None:
    for task in range(len(source)):
        own, other = source[task], target[task]
        for i in range(len(own)):
            other[i] = own[i]
