"""The method: proximal Newton steps on a working set, down a sequence of λ.

revise the working set from the latest screening        _selection.py
minimise a quadratic model on it                        _hessian.py, _subproblem.py
search along the step
if the working set looks solved, or more is missing:
    screen all other blocks, and certify                _screening.py, _certificate.py
"""

import math

from proxkit._core.native.dense import add_multiple, copy, inner
from proxkit._core.native.kernels import exported, flat, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._certificate import (
    allowed_gap,
    balance_free_entries,
    duality_gap,
    forecast_and_mark_free,
    is_stationary,
    size_of_terms,
)
from proxkit.solvers.working_set._curvature import apply_curvature
from proxkit.solvers.working_set._design import SPARSE, correlate, cost_of_pass
from proxkit.solvers.working_set._hessian import gram_cost, update_hessian
from proxkit.solvers.working_set._lengths import can_fit_lengths, fit_lengths
from proxkit.solvers.working_set._model import clip, drop_factor, penalty_value, touch_penalty
from proxkit.solvers.working_set._point import (
    differentiate,
    evaluate,
    load_entries,
    predict,
    step_cost,
    working_columns,
)
from proxkit.solvers.working_set._prediction import predict_model
from proxkit.solvers.working_set._screening import outside_violation, screen
from proxkit.solvers.working_set._selection import (
    drop_idle_blocks,
    order_blocks,
    revise_working_set,
)
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._subproblem import solve_model, start_at
from proxkit.solvers.working_set._twins import drop_twins, is_plain_lasso


@exported
def iterate(state: State, next_target: float) -> None:
    """Take one step. `next_target` is the λ that will follow this one, or else this one."""
    model, selection = state.model, state.selection
    if state.is_screened:
        _revise(state)
    elif state.needs_curvature and model.uses_gram:
        drop_idle_blocks(selection, model, tuning.IDLE, False)
    is_provisional = _is_provisional(state)
    error_before, reduction = state.error, _inner_tolerance(state, is_provisional)
    is_solved = _minimise_model(state, reduction)
    step_length = _line_search(state)
    if state.decrease > tuning.FAR * state.objective and not state.loss.is_quadratic:
        _newton_step_in_scale(state)
    differentiate(state)
    forecast_and_mark_free(state)
    state.spent += step_cost(state) + model.spent
    state.is_checked = state.has_passed = False

    if selection.lam > selection.target:
        screen(state, tuning.NEAR * selection.target, False)
    elif state.expected_gap <= allowed_gap(state) or state.is_stuck:
        certify(state, next_target)
    elif selection.expects_more or state.is_sampled or is_provisional:
        screen(state, selection.target, False)
    if not state.has_passed:
        _review_hessian(state, state.error / error_before, step_length, is_solved)
    state.is_fresh = state.loss.is_quadratic


@linked
def _minimise_model(state: State, reduction: float) -> bool:
    """Move `trial` to the quadratic model's minimiser; say whether it is there, and closely."""
    model, selection = state.model, state.selection
    update_hessian(state, -tuning.SWEEPS_PER_E_FOLD * math.log(reduction))
    if not model.uses_gram:
        order_blocks(selection, model, state.listed_features)
    fits_lengths = reduction < tuning.LOOSE / 2 and can_fit_lengths(model)
    if fits_lengths:
        reduction = min(math.sqrt(reduction), tuning.LOOSE / 2)
    start_at(model, model.gradient)
    # The gradient is that of the balanced dual point, so the model starts at its intercepts.
    for task in range(model.intercepts):
        model.trial[task] += state.intercept_step[task]
    if state.is_extrapolated:
        predict_model(state)
    gram_cost_to_beat = math.inf if model.uses_gram else _cost_with_gram(state)
    is_solved = solve_model(model, reduction, gram_cost_to_beat, state.reweightings)
    state.needs_gram |= not is_solved and gram_cost_to_beat < math.inf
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
    state.is_screened = False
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
    is_exact = state.loss.is_quadratic and not is_provisional
    useful = tuning.TIGHT if is_exact else math.sqrt(tuning.FRESH_CONTRACTION)
    return clip(needed, useful, tuning.LOOSE / 2) if needed > 0 else useful


@linked
def _cost_with_gram(state: State) -> float:
    """Return what sweeps over the columns must beat: a Gram matrix, and a few factors of it."""
    factors = 2 * tuning.PRODUCT * state.model.size * state.model.size * state.model.size
    return tuning.GRAM_ROUTE * (gram_cost(state, 0) + factors)


@linked
def _line_search(state: State) -> float:
    """Move x towards `trial` until F falls enough (Armijo), and return the step's length."""
    model, before = state.model, state.objective
    x, y, point = model.x, model.trial, model.work[0]
    promised = 0.0
    if model.penalty.concavity == CONVEX:
        promised = penalty_value(model, x) - penalty_value(model, y)
        for e in range(model.size):
            promised -= model.gradient[e] * (y[e] - x[e])
        promised = promised if promised > 0 else 0.0
    noise = tuning.NOISE * (before + math.sqrt(before) * size_of_terms(model))
    step_length = 1.0
    copy(y, point, model.size)
    for attempt in range(tuning.MOST_BACKTRACKS + 1):
        predict(state, point, state.z)
        state.decrease = before - evaluate(state, point)
        if (
            state.decrease >= tuning.SUFFICIENT_DECREASE * step_length * promised - noise
            or step_length == 0
        ):
            break
        step_length /= 2 if attempt < tuning.HALVINGS else tuning.LATER_BACKTRACK
        step_length = step_length if attempt < tuning.MOST_BACKTRACKS - 1 else 0.0
        for e in range(model.size):
            between = clip(x[e] + step_length * (y[e] - x[e]), model.lower[e], model.upper[e])
            point[e] = between if step_length else x[e]
    copy(point, x, model.size)
    touch_penalty(model, x)
    state.decrease = state.decrease if state.decrease > noise else 0.0
    factor = tuning.DAMPING_RISE / step_length if step_length else tuning.DAMPING_LEAP
    factor = tuning.DAMPING_FALL if step_length == 1 else factor
    state.damping = clip(factor * state.damping, tuning.LEAST_DAMPING, tuning.MOST_DAMPING)
    state.reweightings = tuning.MOST_REWEIGHTINGS if step_length == 1 else 1
    return step_length


@linked
def _newton_step_in_scale(state: State) -> None:
    """Take a Newton step in the length of x, which needs no product.

    The curvature of a logistic loss falls as x grows, so a step on its model stops short. For a
    loss that couples its rows, the diagonal bound makes this step a shorter one.
    """
    model, z, before = state.model, flat(state.z), state.objective
    image, curved, longer = flat(state.dual), flat(state.change), model.work[0]
    copy(z, image, len(z))
    if len(state.loss.offset):
        add_multiple(-1.0, flat(state.loss.offset), image)
    copy(image, curved, len(z))
    apply_curvature(state.second, state.loss.is_softmax, state.change)
    growth = -(inner(flat(state.slope), image) + before - state.value) / inner(image, curved)
    is_allowed = model.penalty.concavity == CONVEX and tuning.FAR < growth < tuning.MOST_GROWTH
    for e in range(model.size):
        longer[e] = (1 + growth) * model.x[e]
        is_allowed &= model.lower[e] <= longer[e] <= model.upper[e]
    if not is_allowed:
        return
    add_multiple(growth, image, z)
    if evaluate(state, longer) < before:
        copy(longer, model.x, model.size)
    else:
        predict(state, model.x, state.z)
        evaluate(state, model.x)


@linked
def certify(state: State, next_target: float) -> None:
    """Screen at the dual point, and decide whether x passes."""
    is_convex = state.model.penalty.concavity == CONVEX
    is_balanced = is_convex and balance_free_entries(state)
    if not state.is_screened:
        screen(state, next_target, True)
    state.gap = duality_gap(state) if is_balanced else math.inf
    state.is_checked = True
    if state.strongest_outside > state.selection.lam:
        state.residual = math.hypot(state.residual, outside_violation(state))
    if is_convex:
        state.has_passed = state.gap <= allowed_gap(state) < math.inf
    else:
        state.has_passed = is_stationary(state)


@linked
def _review_hessian(state: State, contraction: float, step_length: float, is_solved: bool) -> None:
    """Ask for a better Hessian if a step gained too little, given what it left of the error."""
    if not state.loss.is_quadratic:
        # A new Hessian is due once stale ones have wasted as much as it costs.
        fresh = clip(
            state.error / contraction / state.objective, tuning.TIGHT**2, tuning.FRESH_CONTRACTION
        )
        waste = 1 - math.log(contraction) / math.log(fresh)
        state.regret += step_cost(state) * clip(waste, 0.0, 1.0)
        price = gram_cost(state, 0) if state.model.uses_gram else step_cost(state) / 2
        is_poor = step_length < 1 or not contraction < tuning.POOR_CONTRACTION
        is_poor |= state.decrease > tuning.VERY_FAR * state.objective and not state.is_path
        state.needs_curvature = is_poor or state.regret > price
    is_far = state.decrease > tuning.FAR * state.objective
    if state.sample and state.selection.lam == state.selection.target and not is_far:
        state.sample, state.needs_curvature = 0, True
    is_complete = not state.is_screened or state.strongest_outside <= state.selection.lam
    has_failed = not contraction < tuning.FAILED_CONTRACTION and state.is_fresh
    if has_failed:
        drop_factor(state.model)  # Dependent columns may have spoilt it on their way through.
    is_idle = has_failed and state.decrease == 0 and is_complete
    state.is_stuck = is_idle and state.itemsize == 8 and not state.is_sampled
    if is_idle or (state.is_fresh and step_length < 1 and state.loss.is_quadratic):
        state.needs_double |= not state.is_sampled
        state.sample = 0
    elif has_failed and is_solved and state.decrease < tuning.NEAR_OPTIMUM * state.objective:
        state.needs_double = True
