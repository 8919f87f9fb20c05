"""Whether the Hessian is cheaper as a Gram matrix or as the columns behind it."""

import math

from proxkit._core.native.kernels import linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import is_worth_sharing
from proxkit.solvers.working_set._design import SPARSE, cost_of_pass
from proxkit.solvers.working_set._gram import dense_gram_cost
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
def gram_pays(state: State, sweeps: float) -> bool:
    model = state.model
    build = gram_cost(state, model.known if model.uses_gram else 0)
    # Of a loss that couples its rows, the columns know only a diagonal bound.
    if state.needs_gram or state.loss.couples_rows or build == math.inf:
        return build < math.inf
    has_factor = model.uses_gram and model.known > 0 and model.factor_size > 0
    by_columns, by_gram = column_sweep_cost(state), gram_sweep_cost(model.size, 4)
    if has_factor and state.is_path and by_gram < tuning.WORTH_OF_FACTOR * by_columns:
        return True  # The next point costs only its changes of support.
    # A Gram matrix also serves later steps: many on a path, and exact ones if it has a factor.
    build *= tuning.GRAM_SHARE_ON_PATH if state.is_path or has_factor else tuning.GRAM_SHARE
    saved = by_columns - by_gram
    return build <= (sweeps + tuning.LATER_SWEEPS) * saved + tuning.AFFORDABLE


@linked
def gram_sweep_cost(size: int, itemsize: int) -> float:
    return size * (tuning.GRAM_ENTRY * size * itemsize + tuning.VISIT_COST)


@linked
def column_sweep_cost(state: State) -> float:
    model = state.model
    one_pass = cost_of_pass(state.design, model.features[: model.size])
    passes = (2 if state.needs_double else 1) * (2 if model.is_softmax else 1)
    if state.design.storage == SPARSE:
        cost = passes * one_pass + tuning.SPARSE_VISIT_COST * model.size
    else:
        cost = passes * tuning.PACKED_SHARE * one_pass + tuning.VISIT_COST * model.size
    is_shared = not model.is_coupled and is_worth_sharing(model, cost / tuning.TWO_CORE_GAIN)
    return cost / tuning.TWO_CORE_GAIN if is_shared else cost


@linked
def cost_to_beat(state: State) -> float:
    """Return what sweeps over the columns must beat: a Gram matrix, and two factors of it."""
    size = state.model.size
    if state.model.uses_gram:
        return math.inf
    return tuning.GRAM_ROUTE * (gram_cost(state, 0) + 2 * tuning.PRODUCT_COST * size * size * size)
