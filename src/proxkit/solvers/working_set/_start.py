"""The first point of a solve."""

import math

from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import fill, total
from proxkit._core.native.kernels import exported, flat
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import measure_strengths
from proxkit.solvers.working_set._certificate import forecast_and_mark_free
from proxkit.solvers.working_set._design import combine
from proxkit.solvers.working_set._driver import certify
from proxkit.solvers.working_set._model import add_intercepts, penalty_value, set_lam
from proxkit.solvers.working_set._point import (
    balance_intercepts,
    correlate_dual,
    differentiate,
    evaluate,
    load_entries,
    predict,
    working_columns,
)
from proxkit.solvers.working_set._screening import (
    end_screening,
    measure_candidates,
    set_sensitivities,
)
from proxkit.solvers.working_set._selection import add_nonzeros
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._survey import survey

# The bound on the norm of a column of zeros, which allows for underflow, is below this.
_ZERO_COLUMN = 1e-150


@exported
def start_at_zero(state: State, sums: Table) -> None:
    """Survey the design at x = 0, where the model holds only the intercepts."""
    model, design, loss = state.model, state.design, state.loss
    add_intercepts(model, design.p)
    # For a quadratic loss a Newton step finds the intercepts, and a second mends its rounding.
    for _ in range(3 if loss.is_quadratic and model.intercepts else 1):
        for task in range(model.intercepts):
            model.x[task] += state.intercept_step[task]
        predict(state, model.x, state.z)
        state.value_at_zero = evaluate(state, model.x)
        balance_intercepts(state)
    survey(design, loss.weights, state.dual[0], model.intercepts > 0 or loss.couples_rows, sums)
    for task in range(model.intercepts):
        model.norms[task] = math.sqrt(total(loss.weights))
        model.diagonal[task] = total(state.row_hessian[task])
    correlate_dual(state, model.gradient)
    set_sensitivities(state)
    selection, gradient = state.selection, state.whole_gradient
    if len(state.z) == 1:
        everything = selection.candidates
        measure_strengths(model.penalty, everything, gradient, selection.strength, model.work)
        fill(state.slack, 0.0)
        end_screening(state, 0.0)
    else:
        fill(selection.strength, math.inf)
        fill(state.slack, math.inf)
        # Single precision holds columns of any ordinary size.
        for norm in state.column_norms:
            is_in_range = norm < _ZERO_COLUMN or abs(math.log(norm)) < tuning.SINGLE_RANGE
            state.has_coarse_product &= is_in_range
        measure_candidates(state, 0.0, False)
    squares = 0.0
    for entry in gradient:
        squares += entry * entry
    state.gradient_norm_at_zero = math.sqrt(squares)


@exported
def load_point(state: State, x: Vector) -> None:
    """Put the nonzero blocks of x to work, and set `z` to Ax, from which Python fits intercepts."""
    model = state.model
    add_nonzeros(state.selection, model, x)
    load_entries(state, model.intercepts)
    for task in range(model.intercepts):
        model.x[task] = 0.0
    fill(flat(state.z), 0.0)
    features = model.features[: model.size]
    combine(working_columns(state), features, model.tasks, model.x[: model.size], state.z)


@exported
def settle(state: State, lam: float, has_moved: bool) -> None:
    """Aim for λ, and evaluate and certify the first point there."""
    model = state.model
    state.selection.lam = state.selection.target = lam
    set_lam(model, lam, 0)
    if has_moved:
        predict(state, model.x, state.z)
        evaluate(state, model.x)
        differentiate(state)
        state.damping = tuning.WARM_DAMPING
    state.objective = state.value + penalty_value(model, model.x)
    forecast_and_mark_free(state)
    certify(state, tuning.JOINING_SHARE * lam)
