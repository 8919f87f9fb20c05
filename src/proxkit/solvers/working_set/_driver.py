"""The method: proximal Newton steps on a working set, down a sequence of λ.

revise the working set from the latest screening        _revision.py
minimise a quadratic model on it                        _hessian.py, _subproblem.py
search along the step                                   _line_search.py
if the working set looks solved, or more is missing:
    screen all other blocks, and certify                _screening.py, _certificate.py
"""

import math

from proxkit._core.native.kernels import exported, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._certificate import (
    allowed_gap,
    balance_free_entries,
    duality_gap,
    forecast_and_mark_free,
    is_stationary,
)
from proxkit.solvers.working_set._design import SPARSE, correlate, cost_of_pass
from proxkit.solvers.working_set._hessian import (
    give_up_columns,
    has_failed,
    is_exact,
    review_hessian,
    update_hessian,
)
from proxkit.solvers.working_set._hessian_costs import cost_to_beat
from proxkit.solvers.working_set._lengths import can_fit_lengths, fit_lengths
from proxkit.solvers.working_set._line_search import line_search
from proxkit.solvers.working_set._model import clip, penalty_value
from proxkit.solvers.working_set._point import (
    differentiate,
    load_entries,
    step_cost,
    working_columns,
)
from proxkit.solvers.working_set._prediction import predict_model
from proxkit.solvers.working_set._revision import revise_working_set
from proxkit.solvers.working_set._screening import is_screened, outside_violation, screen
from proxkit.solvers.working_set._selection import (
    drop_idle_blocks,
    order_blocks,
)
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._subproblem import solve_model, start_at
from proxkit.solvers.working_set._twins import drop_twins, is_plain_lasso


@exported
def iterate(state: State, next_lam: float) -> None:
    """Take one step. On a path, a final screening also serves the `next_lam`."""
    model, selection = state.model, state.selection
    if is_screened(state):
        _revise(state)
    elif state.needs_curvature and model.uses_gram:
        drop_idle_blocks(selection, model, tuning.IDLE_STRENGTH, False)
    is_provisional = _is_provisional(state)
    error_before, reduction = state.error, _inner_tolerance(state, is_provisional)
    is_solved = _minimise_model(state, reduction)
    step_length = line_search(state)
    differentiate(state)
    forecast_and_mark_free(state)
    state.spent += step_cost(state) + model.spent
    state.is_checked = state.has_passed = False

    if selection.lam > selection.target:
        screen(state, tuning.JOINING_SHARE * selection.target, False)
    elif state.expected_gap <= allowed_gap(state) or state.is_stuck:
        certify(state, next_lam)
    elif selection.expects_more or state.is_sampled or is_provisional:
        screen(state, selection.target, False)
    if not state.has_passed:
        is_complete = not is_screened(state) or state.strongest_outside <= selection.lam
        is_idle = has_failed(state, error_before) and state.decrease == 0 and is_complete
        state.is_stuck = is_idle and is_exact(state)
        review_hessian(state, error_before, step_length, is_solved, is_idle)


@linked
def _minimise_model(state: State, reduction: float) -> bool:
    """Move `trial` to the quadratic model's minimiser; say whether it is there, and closely."""
    model, selection = state.model, state.selection
    update_hessian(state, -tuning.SWEEPS_PER_E_FOLD * math.log(reduction))
    if not model.uses_gram:
        order_blocks(selection, model, state.listed_features)
    fits_lengths = reduction < tuning.MODERATE and can_fit_lengths(model)
    if fits_lengths:
        reduction = min(math.sqrt(reduction), tuning.MODERATE)
    start_at(model, model.gradient)
    # The gradient is that of the balanced dual point, so the model starts at its intercepts.
    for task in range(model.intercepts):
        model.trial[task] += state.intercept_step[task]
    if state.is_extrapolated:
        predict_model(state)
    is_solved = solve_model(model, reduction, cost_to_beat(state), state.reweightings)
    if not is_solved:
        give_up_columns(state)
    if fits_lengths:
        fit_lengths(model)
    return is_solved and reduction < tuning.LOOSE


@linked
def _revise(state: State) -> None:
    model, selection, design = state.model, state.selection, state.design
    if design.storage == SPARSE and model.size > model.intercepts:
        selection.least_room = _sparse_room(state)
    # Idle entries are cheap to keep only while their part of the Hessian is.
    is_kept = not (state.needs_curvature or state.is_sampled) and model.uses_gram
    is_sampled = state.sample > 0 and state.loss.is_quadratic
    first = revise_working_set(selection, model, is_kept, is_sampled, state.listed_gradient)
    is_large = design.p > tuning.FEW_ENTRIES and design.n * model.size > tuning.TWINS_SOUGHT
    if is_large and is_plain_lasso(model.penalty):
        drop_twins(state, first)
    load_entries(state, first)
    is_tight = selection.lam == selection.target and not selection.expects_more
    if is_tight and state.has_coarse_product:
        # A tight solve would be wasted on the rough gradient of the blocks that have joined.
        features, tasks = model.features[first : model.size], model.tasks[first:]
        correlate(working_columns(state), features, tasks, state.dual, model.gradient[first:])
    state.objective = state.value + penalty_value(model, model.x)
    forecast_and_mark_free(state)


@linked
def _sparse_room(state: State) -> int:
    """Return how many blocks may join, if their columns are as full as the working ones."""
    model, design = state.model, state.design
    seen = model.features[model.intercepts : model.size]
    columns = tuning.SPARSE_ENTRY * len(design.rows) / (cost_of_pass(design, seen) + 1) * len(seen)
    room = int(min(tuning.SPARSE_ROOM * columns, tuning.MOST_ROOM * design.p))
    return max(max(room, tuning.LEAST_ROOM) * model.penalty.count // design.p, tuning.FEWEST_BLOCKS)


@linked
def _is_provisional(state: State) -> bool:
    """Say whether to screen again before a tight solve, which a missing block would waste."""
    model, design = state.model, state.design
    if model.uses_gram or state.is_path or not state.selection.has_missed:
        return False
    entries = len(design.rows) if design.storage == SPARSE else design.n * design.p
    entry = tuning.SPARSE_ENTRY if design.storage == SPARSE else tuning.DENSE_ENTRY
    cost_share = tuning.COARSE_SHARE if state.has_coarse_product else 1.0
    return model.spent > cost_share * entry * entries * len(state.z)


@linked
def _inner_tolerance(state: State, is_provisional: bool) -> float:
    """The forcing term of an inexact Newton method: the factor by which sweeps must shrink."""
    if state.selection.lam > state.selection.target or state.selection.expects_more:
        return tuning.LOOSE
    needed = tuning.FORCING * allowed_gap(state) / state.expected_gap
    is_last = state.loss.is_quadratic and not is_provisional
    useful = tuning.TIGHT if is_last else math.sqrt(tuning.FRESH_CONTRACTION)
    return clip(needed, useful, tuning.MODERATE) if needed > 0 else useful


@linked
def certify(state: State, threshold: float) -> None:
    """Screen at the dual point, and decide whether x passes.

    Outside blocks count as having at least the strength `threshold`, so it must not exceed λ.
    """
    is_convex = state.model.penalty.concavity == CONVEX
    is_balanced = is_convex and balance_free_entries(state)
    if not is_screened(state):
        screen(state, threshold, True)
    state.gap = duality_gap(state) if is_balanced else math.inf
    state.is_checked = True
    if state.strongest_outside > state.selection.lam:
        state.residual = math.hypot(state.residual, outside_violation(state))
    if is_convex:
        state.has_passed = state.gap <= allowed_gap(state) < math.inf
    else:
        state.has_passed = is_stationary(state)
