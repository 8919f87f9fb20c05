"""Keeping the model's Hessian: as a Gram matrix or as columns, and how accurately.

Gradients and certificates are exact, so the Hessian may be as rough as is quickest: from an
earlier point, from a sample of the rows, or in single precision. It is made better when steps
gain too little.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import load_bend, product_of
from proxkit.solvers.working_set._copies import copy_columns
from proxkit.solvers.working_set._design import SPARSE, cost_of_pass
from proxkit.solvers.working_set._gram import fill_gram, set_damped_curvature
from proxkit.solvers.working_set._model import Model, drop_factor
from proxkit.solvers.working_set._point import count_features, working_columns
from proxkit.solvers.working_set._state import State


@linked
def gram_cost(state: State, known: int) -> float:
    """Return the cost of completing a Gram matrix of which so many entries are known."""
    model, design = state.model, state.design
    size, one_pass = model.size, cost_of_pass(design, model.features[: model.size])
    if size > min(tuning.LARGEST_GRAM, max(tuning.MODEST_GRAM, 4 * state.z.size)):
        return math.inf  # Far beyond its rank, it is dearer than the columns and no more use.
    unknown = (size * size - known * known) / 2
    if design.storage == SPARSE:
        per_row = one_pass / tuning.SPARSE_ENTRY / design.n / size
        products = tuning.SPARSE_PAIR * tuning.UNEVEN_ROWS * per_row * per_row * design.n
        return 8 * one_pass + unknown * (products + 2)
    product = tuning.BLAS_PRODUCT * (1.0 if state.needs_double else 0.5)
    return 2 * one_pass + unknown * (product * design.n + 2)


@linked
def update_hessian(state: State, sweeps: float) -> None:
    """Make the Hessian known on the whole working set, for a solve of about so many sweeps."""
    model, design, selection = state.model, state.design, state.selection
    sample = tuning.SAMPLE_BASE + tuning.SAMPLE_PER_ENTRY * model.size
    is_early = selection.level > selection.target or selection.expects_more
    is_sampled = state.may_sample and is_early and design.n > 4 * sample
    if state.needs_curvature:
        set_damped_curvature(model.curvature, state.value, state.slope, state.second, state.damping)
        state.needs_curvature, state.is_fresh, state.regret, model.known = False, True, 0.0, 0
    if is_sampled or state.is_sampled or (state.needs_double and state.itemsize == 4):
        model.known = 0
    if model.known == model.size and (model.uses_gram or not state.needs_gram):
        return
    uses_gram = is_sampled or _gram_pays(state, sweeps)
    if uses_gram != model.uses_gram:
        model.known = 0
        if uses_gram:
            state.release_sweep_columns()
    if 2 * model.known < model.size:
        is_cheap = uses_gram and gram_cost(state, 0) < tuning.NEGLIGIBLE / 4
        itemsize = 8 if state.needs_double or is_cheap else 4
        model.known, state.itemsize = model.known if itemsize == state.itemsize else 0, itemsize
    if model.known == 0:
        drop_factor(model)
    model.uses_gram, state.is_sampled = uses_gram, is_sampled
    if uses_gram:
        state.spent += gram_cost(state, model.known)
        _complete_gram(state, sample if is_sampled else design.n)
    else:
        _complete_columns(state)
    if not complete_blocks(model) and state.itemsize == 4:
        state.needs_double = True
        update_hessian(state, sweeps)


@linked
def _gram_pays(state: State, sweeps: float) -> bool:
    model = state.model
    build = gram_cost(state, model.known if model.uses_gram else 0)
    if state.needs_gram or build == math.inf:
        return build < math.inf
    # A Gram matrix also serves later steps, and on a path many of them.
    build *= tuning.GRAM_SHARE_ON_PATH if state.is_path else tuning.GRAM_SHARE
    saved = _column_sweep_cost(state) - gram_sweep_cost(model.size, 4)
    return build <= sweeps * saved + 2 * tuning.NEGLIGIBLE


@linked
def gram_sweep_cost(size: int, itemsize: int) -> float:
    return size * (tuning.DENSE_ENTRY * size * itemsize / 10 + tuning.VISIT)


@linked
def _column_sweep_cost(state: State) -> float:
    model = state.model
    one_pass = cost_of_pass(state.design, model.features[: model.size])
    passes = (2 if state.needs_double else 1) * (2 if model.is_softmax else 1)
    return passes * one_pass + tuning.VISIT * model.size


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


@linked
def _complete_columns(state: State) -> None:
    model, source, missing = state.model, working_columns(state), state.listed_features
    features, is_held = model.features[: model.size], len(model.state) > 0
    if is_held and source.storage != SPARSE:
        is_held = _shape_of(model.columns.lines)[1] == state.itemsize
        is_held = is_held and copy_columns(source, model.columns, features, missing)
    if not is_held:
        state.reserve_sweep_columns(count_features(state), state.itemsize)
        if source.storage != SPARSE:
            copy_columns(source, model.columns, features, missing)
    load_bend(model, model.columns.lines)
    model.sweep_cost = _column_sweep_cost(state)


@linked
def complete_blocks(model: Model) -> bool:
    """Fill in H's diagonal, and its blocks within groups, for the entries that are new to it.

    Returns whether the diagonal is within the range of single precision.
    """
    diagonal, within, is_in_range = model.diagonal, model.within_group, True
    for e in range(model.known, model.size):
        diagonal[e] = product_of(model, e, e)
        is_in_range &= diagonal[e] == 0 or abs(math.log(diagonal[e])) < tuning.SINGLE_RANGE
    for b in range(model.block_count if model.penalty.is_grouped else 0):
        first, end = model.starts[b], model.starts[b + 1]
        if end <= model.known:
            continue
        relaxation = tuning.OVER_RELAXATION if end - first > 1 else 1.0
        for e in range(first, end):
            # Across tasks the block is diagonal, or for the softmax below twice its diagonal.
            model.majorant[e] = diagonal[e] * (1 + model.is_softmax) / relaxation
        if len(within):
            for e in range(first, end):
                within[e, e - first] = diagonal[e] / relaxation
                for f in range(first, e):
                    product = product_of(model, e, f) / relaxation
                    within[e, f - first] = within[f, e - first] = product
            _bound_group(model, first, end)
    model.known = model.size
    return is_in_range


@linked
def _bound_group(model: Model, first: int, end: int) -> None:
    """Gershgorin's bound on the correlations, which no scaling of a column changes."""
    for e in range(first, end):
        total = 0.0
        for f in range(first, end):
            if model.diagonal[f] > 0:
                total += abs(model.within_group[e, f - first]) / math.sqrt(model.diagonal[f])
        model.majorant[e] = total * math.sqrt(model.diagonal[e])
