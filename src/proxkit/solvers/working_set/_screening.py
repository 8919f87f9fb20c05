"""The optimality conditions outside the working set.

A column's product with the dual point moves by at most the column's norm times the distance that
the point has moved. So each block keeps a bound on its strength, and is measured again only when
that bound no longer clears it (the sphere test of El Ghaoui, Viallon and Rabbani, 2012, with a
sphere for each block).
"""

import math

from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import add_multiple, copy, fill
from proxkit._core.native.kernels import exported, flat, hot, inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import NO_KINK, at, measure_strengths, member, span
from proxkit.solvers.working_set._coarse import (
    SINGLE_EPS,
    correlate_coarsely,
    correlate_tiles,
)
from proxkit.solvers.working_set._design import BY_ROW, correlate, correlate_by_row, weighted_inner
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._survey import UNDERFLOW


@inlined
def is_screened(state: State) -> bool:
    """Say whether the strengths are those of the present dual point."""
    return state.screened_version == state.dual_version


@exported
def forget_strengths(state: State) -> None:
    """Have every block measured again, since `model.penalty` has been replaced."""
    set_sensitivities(state)
    fill(state.slack, math.inf)
    state.screened_version = -1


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
def screen(state: State, threshold: float, is_final: bool) -> None:
    """Measure every outside block whose strength may be above the threshold.

    Unless the screening `is_final`, it only chooses the working set, and rough measures will do.
    """
    selection, inverse = state.selection, state.loss.inverse_weights
    old, new = state.screened_dual, state.dual
    if state.model.block_count - state.model.intercepts == len(selection.strength):
        selection.candidate_count = 0
        end_screening(state, threshold)
        return
    # Along a path the dual point mostly shrinks, and strengths shrink with it exactly.
    ratio = weighted_inner(inverse, old, new) / weighted_inner(inverse, old, old)
    ratio = ratio if 0 < ratio < math.inf else 1.0
    add_multiple(-1 / ratio, flat(new), flat(old))
    distance = ratio * math.sqrt(weighted_inner(inverse, old, old) + old.size * UNDERFLOW)
    _loosen_bounds(selection.strength, state.slack, state.sensitivity, ratio, distance)
    measure_candidates(state, threshold, is_final)


@linked
def measure_candidates(state: State, threshold: float, is_final: bool) -> None:
    """Measure the blocks that their bounds do not clear: roughly first, where that is quicker."""
    selection, count = state.selection, _list_candidates(state, threshold)
    is_many = count > tuning.WHOLE_SHARE * len(selection.strength)
    is_rough = state.has_coarse_product and is_many
    if is_rough:
        count = _measure_roughly(state, count, threshold, is_final)
    if count and (is_final or not is_rough):
        _measure_exactly(state, count)
    end_screening(state, threshold)


@linked
def end_screening(state: State, threshold: float) -> None:
    """Note that the candidates were measured at this dual point, and the rest are weaker."""
    selection, strongest = state.selection, threshold
    for block in selection.candidates[: selection.candidate_count]:
        if not selection.strength[block] + state.slack[block] <= strongest:
            bound = selection.strength[block] + state.slack[block]
            # Only NaN fails both tests, and it must spoil the gap.
            strongest = bound if bound > strongest else math.inf
    state.strongest_outside, state.screened_version = strongest, state.dual_version
    copy(flat(state.dual), flat(state.screened_dual), state.dual.size)


@hot
def _loosen_bounds(
    strength: Vector, slack: Vector, sensitivity: Vector, ratio: float, distance: float
) -> None:
    for block in range(len(strength)):
        strength[block] *= ratio
        slack[block] = ratio * slack[block] + sensitivity[block] * distance


@linked
def _list_candidates(state: State, threshold: float) -> int:
    """List the outside blocks that their bounds do not clear, and return how many there are."""
    selection, slack, count = state.selection, state.slack, 0
    strength, is_working = selection.strength, selection.is_working
    candidates = selection.candidates
    for block in range(len(strength)):
        candidates[count] = block
        count += not (is_working[block] | (strength[block] + slack[block] <= threshold))
    selection.candidate_count = count
    return count


@linked
def _measure_roughly(state: State, count: int, threshold: float, is_final: bool) -> int:
    """Tighten the candidates' bounds by a product in low precision, and list those that remain."""
    design, model, selection = state.design, state.model, state.selection
    penalty, slack = model.penalty, state.slack
    if penalty.tasks > 1:
        correlate_tiles(
            design,
            state.dual,
            state.listed_features,
            state.tiles,
            design.singles,
            state.whole_gradient,
        )
        count = _list_candidates(state, 0.0)
    else:
        features = state.listed_features[: _list_entries(state, count)]
        correlate_coarsely(design, features, state.dual[0], state.tiles, state.listed_gradient)
        _keep_products(state, len(features))
    entries = design.n * penalty.size * count / penalty.count
    state.spent += tuning.COARSE_SHARE * tuning.DENSE_ENTRY * entries
    chosen = selection.candidates[:count]
    measure_strengths(penalty, chosen, state.whole_gradient, selection.strength, model.work)
    for block in chosen:
        first, end = span(penalty, block)
        share = 0.0 if penalty.tasks == 1 else (tuning.TILE_ROWS + 2) * SINGLE_EPS
        for place in range(first, end if penalty.tasks == 1 else first):
            error = design.coarse_errors[member(penalty, place)]
            share = share if error <= share else error
        slack[block] = state.sensitivity[block] * share * state.dual_length
    return _list_candidates(state, threshold) if is_final else count


@linked
def _measure_exactly(state: State, count: int) -> None:
    design, model, selection = state.design, state.model, state.selection
    penalty, whole = model.penalty, state.whole_gradient
    if design.storage == BY_ROW and penalty.tasks > 1:
        correlate_tiles(design, state.dual, state.listed_features, state.tiles, whole, whole)
        count = _list_candidates(state, 0.0)
    elif design.storage == BY_ROW and count > tuning.WHOLE_SHARE * penalty.count:
        correlate_by_row(design, design.slots, state.dual[0], whole)
        count = _list_candidates(state, 0.0)
    else:
        features = state.listed_features[: _list_entries(state, count)]
        correlate(design, features, state.listed_tasks, state.dual, state.listed_gradient)
        _keep_products(state, len(features))
    state.spent += tuning.DENSE_ENTRY * design.n * penalty.size * count / penalty.count
    chosen = selection.candidates[:count]
    measure_strengths(penalty, chosen, whole, selection.strength, model.work)
    for block in chosen:
        state.slack[block] = 0.0


@linked
def _list_entries(state: State, count: int) -> int:
    """List the entries of the first `count` candidates, and return how many they are."""
    penalty, listed = state.model.penalty, 0
    features, tasks, width = state.listed_features, state.listed_tasks, penalty.tasks
    for block in state.selection.candidates[:count]:
        first, end = span(penalty, block)
        for place in range(first, end):
            entry = member(penalty, place)
            feature = entry // width if width > 1 else entry
            features[listed], tasks[listed], listed = feature, entry - feature * width, listed + 1
    return listed


@linked
def _keep_products(state: State, count: int) -> None:
    features, tasks, products = state.listed_features, state.listed_tasks, state.listed_gradient
    whole, width = state.whole_gradient, len(state.z)
    for i in range(count):
        whole[features[i] * width + tasks[i]] = products[i]


@linked
def outside_violation(state: State) -> float:
    """Return the norm of what the latest screening found violated, in the gradient's units."""
    selection, penalty, squares = state.selection, state.model.penalty, 0.0
    for block in selection.candidates[: selection.candidate_count]:
        excess = selection.strength[block] - selection.lam
        if excess > 0:
            weight = penalty.factor * at(penalty.l1, member(penalty, span(penalty, block)[0]))
            weight += penalty.weight[block] if penalty.is_grouped else 0.0
            excess *= weight if 0 < weight < math.inf else NO_KINK
            squares += excess * excess
    return math.sqrt(squares)
