"""Keeping the model's Hessian: as a Gram matrix or as columns, and how accurately.

Gradients and certificates are exact, so the Hessian may be as rough as is quickest: from an
earlier point, from a sample of the rows, or in single precision. It is made better when steps
gain too little.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import linked
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import is_worth_sharing, load_bend, product_of
from proxkit.solvers.working_set._curvature import set_damped_curvature
from proxkit.solvers.working_set._design import SPARSE, cost_of_pass
from proxkit.solvers.working_set._gram import dense_gram_cost, fill_gram
from proxkit.solvers.working_set._model import Model, drop_factor
from proxkit.solvers.working_set._packed import pack_columns
from proxkit.solvers.working_set._point import count_features, working_columns
from proxkit.solvers.working_set._sparse_gram import sparse_gram_cost
from proxkit.solvers.working_set._state import State


@linked
def gram_cost(state: State, known: int) -> float:
    """Return the cost of completing a Gram matrix of which so many entries are known."""
    model, design = state.model, state.design
    features = model.features[: model.size]
    useful = max(tuning.MODEST_GRAM, tuning.BEYOND_RANK * state.z.size)
    if model.size > min(tuning.LARGEST_GRAM, useful):
        return math.inf  # Far beyond its rank, it is dearer than the columns and no more use.
    cost = dense_gram_cost(design, features, known, 8 if state.needs_double else 4)
    if design.storage != SPARSE:
        return cost
    if state.loss.couples_rows:
        return cost if design.n * model.size <= tuning.MOST_WHITENED else math.inf
    return min(cost, sparse_gram_cost(design, features, known))


@linked
def update_hessian(state: State, sweeps: float) -> None:
    """Make the Hessian known on the whole working set, for a solve of about so many sweeps."""
    model, design = state.model, state.design
    is_sampled = state.sample > 0
    if state.needs_curvature:
        set_damped_curvature(model.curvature, state.value, state.slope, state.second, state.damping)
        state.needs_curvature, state.is_fresh, state.regret, model.known = False, True, 0.0, 0
    if is_sampled != state.is_sampled or (state.needs_double and state.itemsize == 4):
        model.known = 0
    if model.known == model.size and (model.uses_gram or not state.needs_gram):
        return
    uses_gram = is_sampled or _gram_pays(state, sweeps)
    if uses_gram != model.uses_gram:
        model.known = 0
        if uses_gram:
            state.release_sweep_columns()
    has_outgrown = state.itemsize == 8 and gram_cost(state, 0) > tuning.DEAR_GRAM
    if 2 * model.known < model.size or has_outgrown:
        is_rebuilt_often = state.is_path and not state.loss.is_quadratic
        is_cheap = uses_gram and gram_cost(state, 0) < tuning.CHEAP_GRAM and not is_rebuilt_often
        itemsize = 8 if state.needs_double or is_cheap else 4
        model.known, state.itemsize = model.known if itemsize == state.itemsize else 0, itemsize
    if model.known == 0:
        drop_factor(model)
    model.uses_gram, state.is_sampled = uses_gram, is_sampled
    if uses_gram:
        state.spent += gram_cost(state, model.known)
        _complete_gram(state, state.sample if is_sampled else design.n)
    else:
        _complete_columns(state)
    if not complete_blocks(model) and state.itemsize == 4:
        state.needs_double = True
        update_hessian(state, sweeps)


@linked
def _gram_pays(state: State, sweeps: float) -> bool:
    model = state.model
    build = gram_cost(state, model.known if model.uses_gram else 0)
    # Of a loss that couples its rows, the columns know only a diagonal bound.
    if state.needs_gram or state.loss.couples_rows or build == math.inf:
        return build < math.inf
    has_factor = model.uses_gram and model.known > 0 and model.factor_size > 0
    by_columns, by_gram = _column_sweep_cost(state), gram_sweep_cost(model.size, 4)
    if has_factor and state.is_path and by_gram < tuning.WORTH_OF_FACTOR * by_columns:
        return True  # The next point costs only its changes of support.
    # A Gram matrix also serves later steps: many on a path, and exact ones if it has a factor.
    build *= tuning.GRAM_SHARE_ON_PATH if state.is_path or has_factor else tuning.GRAM_SHARE
    saved = by_columns - by_gram
    return build <= (sweeps + tuning.LATER_SWEEPS) * saved + tuning.AFFORDABLE


@linked
def gram_sweep_cost(size: int, itemsize: int) -> float:
    return size * (tuning.GRAM_ENTRY * size * itemsize + tuning.VISIT)


@linked
def _column_sweep_cost(state: State) -> float:
    model = state.model
    one_pass = cost_of_pass(state.design, model.features[: model.size])
    passes = (2 if state.needs_double else 1) * (2 if model.is_softmax else 1)
    if state.design.storage == SPARSE:
        cost = passes * one_pass + tuning.SPARSE_VISIT * model.size
    else:
        cost = passes * tuning.PACKED_SHARE * one_pass + tuning.VISIT * model.size
    is_shared = not model.is_coupled and is_worth_sharing(model, cost / tuning.TWO_CORES)
    return cost / tuning.TWO_CORES if is_shared else cost


@linked
def _shape_of(table: Array) -> tuple[int, int]:
    return len(table), table.itemsize


@linked
def _complete_gram(state: State, used_rows: int) -> None:
    model = state.model
    room, itemsize = _shape_of(model.gram)
    if room < model.size or itemsize != state.itemsize:
        model.reserve_gram(model.size, state.itemsize)
    features, columns = model.features[: model.size], working_columns(state)
    fill_gram(model.gram, columns, model.curvature, features, model.tasks, model.known, used_rows)
    model.sweep_cost = gram_sweep_cost(model.size, state.itemsize)
    if model.size > state.z.size:
        _damp_unpenalised(model, model.gram)


@linked
def _damp_unpenalised(model: Model, gram: Array) -> None:
    """A Gram matrix beyond its rank is singular, and no kink stops these entries' drift."""
    for e in range(model.known, model.size):
        if model.kink[e] == 0:
            gram[e, e] *= 1 + tuning.SINGULAR_RIDGE


@linked
def _complete_columns(state: State) -> None:
    model, source, missing = state.model, working_columns(state), state.listed_features
    features, is_held = model.features[: model.size], len(model.state) > 0
    if is_held and source.storage != SPARSE:
        is_held = (_shape_of(model.packed.lines)[1] == 8) == (state.itemsize == 8)
        is_held = is_held and pack_columns(source, model.packed, features, missing)
    if not is_held:
        state.reserve_sweep_columns(count_features(state), state.itemsize)
        if source.storage != SPARSE:
            pack_columns(source, model.packed, features, missing)
    load_bend(model, model.packed.lines)
    model.sweep_cost = _column_sweep_cost(state)


@linked
def complete_blocks(model: Model) -> bool:
    """Fill in H's diagonal, and its blocks within groups, for the entries that are new to it.

    Returns whether the diagonal is within the range of single precision.
    """
    new, is_in_range = model.size - model.known, True
    work = 0.0 if model.uses_gram else model.sweep_cost * new / model.size
    fork_join(model.team, parts_for(model.team, work), _complete_share, model)
    for value in model.diagonal[model.known : model.size]:
        is_in_range &= value == 0 or abs(math.log(value)) < tuning.SINGLE_RANGE
    model.known = model.size
    return is_in_range


@linked
def _complete_share(part: int, parts: int, model: Model) -> None:
    diagonal, starts, known_blocks = model.diagonal, model.starts, model.block_count
    is_shared = not model.uses_gram and model.curvature.loss.is_quadratic
    while known_blocks and starts[known_blocks] > model.known:
        known_blocks -= 1
    start, stop = share_of(model.block_count - known_blocks, part, parts)
    own = starts[known_blocks + start]
    for b in range(known_blocks + start, known_blocks + stop):
        first, end = starts[b], starts[b + 1]
        for e in range(first, end):
            # A quadratic loss has the same curvature in every task.
            if is_shared and e > own and model.features[e] == model.features[e - 1]:
                diagonal[e] = diagonal[e - 1]
            else:
                diagonal[e] = product_of(model, e, e)
        if model.penalty.is_grouped:
            _complete_group(model, first, end, tuning.OVER_RELAXATION if end - first > 1 else 1.0)


@linked
def _complete_group(model: Model, first: int, end: int, relaxation: float) -> None:
    """Bound the block by Gershgorin's theorem on the correlations, which no scaling changes.

    Across tasks it is zero, or for the softmax at most as large as it is within them.
    """
    within, majorant, tasks = model.within_group, model.majorant, model.penalty.tasks
    for e in range(first, end):
        majorant[e] = model.diagonal[e]
        if len(within):
            within[e, e - first] = model.diagonal[e] / relaxation
        for f in range(e - tasks, first - 1, -tasks):
            product, ratio = (
                product_of(model, e, f),
                math.sqrt(model.diagonal[e] / model.diagonal[f]),
            )
            if product != 0:
                majorant[e] += abs(product) * ratio
                majorant[f] += abs(product) / ratio
            if len(within):
                within[e, f - first] = within[f, e - first] = product / relaxation
    for e in range(first, end):
        majorant[e] *= (1 + model.is_softmax) / relaxation
