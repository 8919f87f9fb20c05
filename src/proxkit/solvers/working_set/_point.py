"""The loss and its gradient on the working set."""

import math

from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import copy, fill
from proxkit._core.native.kernels import flat, hot, inlined, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._copies import copy_columns
from proxkit.solvers.working_set._design import (
    BY_ROW,
    Design,
    combine,
    correlate,
    cost_of_pass,
    weighted_inner,
)
from proxkit.solvers.working_set._model import REMEMBERED, penalty_value
from proxkit.solvers.working_set._state import State


@inlined
def working_columns(state: State) -> Design:
    return state.working_copy if state.uses_copy else state.design


@linked
def count_features(state: State) -> int:
    """Return a bound on how many distinct columns the working set has."""
    model = state.model
    count = 1
    for e in range(1, model.size):
        count += model.features[e] != model.features[e - 1]
    return min(count, state.design.p + 1)


@linked
def load_entries(state: State, first: int) -> None:
    """Fill in the entries from `first` on, which have joined since the latest screening."""
    model, design, tasks = state.model, state.design, len(state.z)
    if design.storage == BY_ROW:
        _copy_working_columns(state)
    for e in range(first, model.size):
        model.norms[e] = state.column_norms[model.features[e]]
        model.diagonal[e] = model.norms[e] ** 2  # Until the Hessian is known.
        model.gradient[e] = state.whole_gradient[model.features[e] * tasks + model.tasks[e]]
    columns = working_columns(state)
    features, own = model.features[first : model.size], model.tasks[first:]
    for age in range(REMEMBERED if state.is_path else 0):
        fill(model.past_x[age][first : model.size], 0.0)
        fill(model.past_gradient[age][first : model.size], 0.0)
    for age in range(min(state.past_count, REMEMBERED)):
        dual = state.past_duals[age * tasks : (age + 1) * tasks]
        correlate(columns, features, own, dual, model.past_gradient[age][first:])


@linked
def _copy_working_columns(state: State) -> None:
    """Copy the working columns out of a design stored by row, unless they are most of it."""
    model, design, count = state.model, state.design, count_features(state)
    if count > tuning.COPIED_SHARE * design.p and len(state.z) == 1 and not state.is_path:
        state.uses_copy = False
        return
    features, missing = model.features[: model.size], state.listed_features
    if not (state.uses_copy and copy_columns(design, state.working_copy, features, missing)):
        state.reserve_working_copy(count)
        state.uses_copy = copy_columns(design, state.working_copy, features, missing)


@linked
def predict(state: State, y: Vector, z: Table) -> None:
    """Set z = Ay + offset, for y on the working set."""
    model = state.model
    if len(state.loss.offset):
        copy(flat(state.loss.offset), flat(z), z.size)
    else:
        fill(flat(z), 0.0)
    combine(working_columns(state), model.features[: model.size], model.tasks, y[: model.size], z)


@linked
def evaluate(state: State, y: Vector) -> float:
    """Evaluate the loss at `z`, which belongs to y, and return the objective."""
    state.value = state.loss.evaluate(state.loss, state.z, state.slope, state.row_hessian)
    state.objective = state.value + penalty_value(state.model, y)
    return state.objective


@linked
def differentiate(state: State) -> None:
    """Find the dual point at x, and its products with the working columns."""
    balance_intercepts(state)
    correlate_dual(state, state.model.gradient)


@linked
def correlate_dual(state: State, out: Vector) -> None:
    """Take up a new dual point, and set `out` to its products with the working columns."""
    model = state.model
    features = model.features[: model.size]
    state.dual_version += 1
    state.dual_length = math.sqrt(
        weighted_inner(state.loss.inverse_weights, state.dual, state.dual)
    )
    correlate(working_columns(state), features, model.tasks, state.dual, out)


@linked
def step_cost(state: State) -> float:
    """Return what a step costs besides its model: two passes, and the loss."""
    features = state.model.features[: state.model.size]
    return 2 * cost_of_pass(state.design, features) + tuning.ROW_COST * state.z.size


@hot
def balance_intercepts(state: State) -> None:
    """Make the dual point sum to zero in each task, as a Newton step in the intercepts would.

    Far from the best intercepts such a step cannot be trusted, and the slope is left as it is.
    """
    state.intercept_gain = 0.0
    for task in range(len(state.dual)):
        slope, second, dual = state.slope[task], state.row_hessian[task], state.dual[task]
        imbalance = mass = shift = 0.0
        if state.model.intercepts and not state.loss.is_softmax:
            for i in range(len(dual)):
                imbalance, mass = imbalance + slope[i], mass + second[i]
            gain = imbalance * imbalance / (2 * mass)
            if state.loss.is_quadratic or gain <= state.tol * state.objective:
                shift, state.intercept_gain = -imbalance / mass, state.intercept_gain + gain
        state.intercept_step[task] = shift
        for i in range(len(dual)):
            dual[i] = slope[i] + shift * second[i]
