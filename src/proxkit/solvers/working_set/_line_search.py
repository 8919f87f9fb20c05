"""Moving x: along the step that the model proposes, and then along x itself."""

import math

from proxkit._core.native.dense import add_multiple, copy, inner
from proxkit._core.native.kernels import flat, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._certificate import (
    OBJECTIVE_ROUNDING,
    size_of_terms,
)
from proxkit.solvers.working_set._curvature import apply_curvature
from proxkit.solvers.working_set._model import clip, linearise_penalty, penalty_value
from proxkit.solvers.working_set._point import (
    evaluate,
    predict,
)
from proxkit.solvers.working_set._state import State


@linked
def line_search(state: State) -> float:
    """Move x towards `trial` until F falls enough (Armijo), and return the step's length."""
    model, before = state.model, state.objective
    x, y, point = model.x, model.trial, model.work[0]
    promised = 0.0
    if model.penalty.concavity == CONVEX:
        promised = penalty_value(model, x) - penalty_value(model, y)
        for e in range(model.size):
            promised -= model.gradient[e] * (y[e] - x[e])
        promised = promised if promised > 0 else 0.0
    noise = OBJECTIVE_ROUNDING * (before + math.sqrt(before) * size_of_terms(model))
    step_length = 1.0
    copy(y, point, model.size)
    for attempt in range(tuning.MOST_BACKTRACKS + 1):
        predict(state, point, state.z)
        state.decrease = before - evaluate(state, point)
        enough = tuning.SUFFICIENT_DECREASE * step_length * promised - noise
        if state.decrease >= enough or step_length == 0:
            break
        step_length /= tuning.GENTLE_CUT if attempt < tuning.GENTLE_BACKTRACKS else tuning.SHARP_CUT
        step_length = step_length if attempt < tuning.MOST_BACKTRACKS - 1 else 0.0
        for e in range(model.size):
            between = clip(x[e] + step_length * (y[e] - x[e]), model.lower[e], model.upper[e])
            point[e] = between if step_length else x[e]
    copy(point, x, model.size)
    linearise_penalty(model, x)
    state.decrease = state.decrease if state.decrease > noise else 0.0
    factor = tuning.DAMPING_RISE / step_length if step_length else tuning.DAMPING_LEAP
    factor = tuning.DAMPING_FALL if step_length == 1 else factor
    state.damping = clip(factor * state.damping, tuning.LEAST_DAMPING, tuning.MOST_DAMPING)
    state.reweightings = tuning.MOST_REWEIGHTINGS if step_length == 1 else 1
    if state.decrease > tuning.FAR_DECREASE * state.objective and not state.loss.is_quadratic:
        _newton_step_in_scale(state)
    return step_length


@linked
def _newton_step_in_scale(state: State) -> None:
    """Take a Newton step in the length of x, which needs no product.

    The curvature of a logistic loss falls as x grows, so a step on its model stops short. For a
    loss that couples its rows, the diagonal bound makes this step a shorter one.
    """
    model, z, before = state.model, flat(state.z), state.objective
    # `dual` is free for work, since `differentiate` refills it after every move.
    image, curved, longer = flat(state.dual), flat(state.change), model.work[0]
    copy(z, image, len(z))
    if len(state.loss.offset):
        add_multiple(-1.0, flat(state.loss.offset), image)
    copy(image, curved, len(z))
    apply_curvature(state.row_hessian, state.loss.is_softmax, state.change)
    growth = -(inner(flat(state.slope), image) + before - state.value) / inner(image, curved)
    is_allowed = (
        model.penalty.concavity == CONVEX and tuning.FAR_DECREASE < growth < tuning.MOST_GROWTH
    )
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
