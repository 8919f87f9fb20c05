"""Keeping the model's Hessian: as a Gram matrix or as columns, and how accurately.

Gradients and certificates are exact, so the Hessian may be as rough as is quickest: from an
earlier point, from a sample of the rows, or in single precision. It is made better when steps
gain too little. Only this file sets the flags that say so.
"""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import inlined, linked
from proxkit.losses._row_kernels import RowKernels
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._columns import load_row_curvature
from proxkit.solvers.working_set._curvature import set_damped_curvature
from proxkit.solvers.working_set._design import SPARSE, Design
from proxkit.solvers.working_set._diagonal import complete_blocks
from proxkit.solvers.working_set._gram import fill_gram
from proxkit.solvers.working_set._hessian_costs import (
    column_sweep_cost,
    cost_to_beat,
    gram_cost,
    gram_pays,
    gram_sweep_cost,
)
from proxkit.solvers.working_set._model import Model, clip, drop_factor
from proxkit.solvers.working_set._packed import pack_columns
from proxkit.solvers.working_set._point import count_features, step_cost, working_columns
from proxkit.solvers.working_set._state import State


def starts_in_double(design: Design, loss: RowKernels, penalty: Blocks) -> bool:
    """Say whether the proof needs the exact Gram matrix anyway, as with no penalty but bounds."""
    if not loss.is_quadratic or design.n <= design.p or penalty.is_grouped:
        return False
    return not (np.count_nonzero(penalty.l1) or np.count_nonzero(penalty.l2))


@linked
def update_hessian(state: State, sweeps: float) -> None:
    """Make the Hessian known on the whole working set, for a solve of about so many sweeps."""
    model, design = state.model, state.design
    is_sampled = state.sample > 0
    state.is_fresh = state.needs_curvature or state.loss.is_quadratic
    if state.needs_curvature:
        set_damped_curvature(
            model.curvature, state.value, state.slope, state.row_hessian, state.damping
        )
        state.needs_curvature, state.regret, model.known = False, 0.0, 0
    if is_sampled != state.is_sampled or (state.needs_double and state.itemsize == 4):
        model.known = 0
    if model.known == model.size and (model.uses_gram or not state.needs_gram):
        return
    uses_gram = is_sampled or gram_pays(state, sweeps)
    if uses_gram != model.uses_gram:
        model.known = 0
        if uses_gram:
            state.release_sweep_columns()
    has_outgrown = state.itemsize == 8 and gram_cost(state, 0) > tuning.DEAR_GRAM
    if model.known < tuning.KNOWN_SHARE * model.size or has_outgrown:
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
    features, is_held = model.features[: model.size], len(model.pending) > 0
    if is_held and source.storage != SPARSE:
        is_held = (_shape_of(model.packed.lines)[1] == 8) == (state.itemsize == 8)
        is_held = is_held and pack_columns(source, model.packed, features, missing)
    if not is_held:
        state.reserve_sweep_columns(count_features(state), state.itemsize)
        if source.storage != SPARSE:
            pack_columns(source, model.packed, features, missing)
    load_row_curvature(model, model.packed.lines)
    model.sweep_cost = column_sweep_cost(state)


@linked
def give_up_columns(state: State) -> None:
    """Sweeps have not met their goal, so use a Gram matrix for the rest of the solve."""
    state.needs_gram |= cost_to_beat(state) < math.inf


@inlined
def is_exact(state: State) -> bool:
    """Say whether the Hessian is in double precision, and from all the rows."""
    return state.itemsize == 8 and not state.is_sampled


@inlined
def has_failed(state: State, error_before: float) -> bool:
    """Say whether a step on a fresh Hessian has left most of the error."""
    return state.is_fresh and not state.error < tuning.FAILED_CONTRACTION * error_before


@linked
def review_hessian(
    state: State, error_before: float, step_length: float, is_solved: bool, is_idle: bool
) -> None:
    """Ask for a newer or more accurate Hessian if the step gained too little.

    `is_solved` says that its model was minimised closely, and `is_idle` that it gained nothing.
    """
    selection, is_quadratic = state.selection, state.loss.is_quadratic
    if not is_quadratic:
        state.needs_curvature = _is_stale(state, error_before, step_length)
    is_far = state.decrease > tuning.FAR_DECREASE * state.objective
    if state.sample and selection.lam == selection.target and not is_far:
        state.sample, state.needs_curvature = 0, True
    failed = has_failed(state, error_before)
    if failed:
        drop_factor(state.model)  # Dependent columns may have spoilt it on their way through.
    # On a quadratic loss, an accurate Hessian gives whole steps.
    if is_idle or (is_quadratic and step_length < 1):
        state.needs_double |= not state.is_sampled
        state.sample = 0
    elif failed and is_solved and state.decrease < tuning.SMALL_DECREASE * state.objective:
        state.needs_double = True


@linked
def _is_stale(state: State, error_before: float, step_length: float) -> bool:
    """A new Hessian is due after a poor step, or once stale ones have wasted what it costs."""
    contraction = state.error / error_before
    # Newton's method squares the relative error.
    expected = error_before / state.objective
    expected = clip(expected, tuning.BEST_CONTRACTION, tuning.FRESH_CONTRACTION)
    waste = 1 - math.log(contraction) / math.log(expected)
    step = step_cost(state)
    state.regret += step * clip(waste, 0.0, 1.0)
    price = gram_cost(state, 0) if state.model.uses_gram else tuning.COLUMNS_PRICE * step
    is_poor = step_length < 1 or not contraction < tuning.POOR_CONTRACTION
    far = tuning.VERY_FAR_DECREASE * state.objective
    has_moved_far = state.decrease > far and not state.is_path
    return is_poor or has_moved_far or state.regret > price
