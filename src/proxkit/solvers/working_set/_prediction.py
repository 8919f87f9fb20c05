"""The first step at each point of a path, which builds on the points before it.

x and the gradient are both extrapolated in the logarithm of λ. The pair is consistent to
third order, even where the support changes, so the model can be centred there with no pass over
the data, and a stale Hessian only has to bridge the small distance that is left.
"""

import math

from proxkit._core.native.dense import copy
from proxkit._core.native.kernels import flat, linked
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._columns import record_moves
from proxkit.solvers.working_set._model import REMEMBERED, clip
from proxkit.solvers.working_set._state import State


@linked
def begin_point(state: State, solved_lam: float, lam: float, extrapolates: bool) -> None:
    """Leave the point that has been solved, and aim for the next λ."""
    state.selection.target, state.past_lambdas[0] = lam, solved_lam
    state.is_extrapolated = extrapolates
    if not extrapolates:
        state.past_count = 0


@linked
def predict_model(state: State) -> None:
    """Centre the model, which stands at the latest point, on the extrapolation; then remember."""
    model, lambdas = state.model, state.past_lambdas
    y, slope, latest = model.trial, model.trial_gradient, model.work[0]
    move = model.work[1]
    copy(y, latest, model.size)
    # Lagrange's weights on the two earlier points, with the latest at zero.
    ahead = math.log(state.selection.lam / lambdas[0])
    first, second = math.log(lambdas[1] / lambdas[0]), math.log(lambdas[2] / lambdas[0])
    on_first = on_second = 0.0
    if state.past_count >= 1 and abs(ahead) < tuning.FARTHEST_PREDICTION * first:
        on_first = ahead / first
        if state.past_count >= 2 and abs(ahead) < tuning.FARTHEST_PREDICTION * (second - first):
            on_first *= (ahead - second) / (first - second)
            on_second = ahead / second * (ahead - first) / (second - first)
    past_x, past_gradient = model.past_x, model.past_gradient
    for e in range(model.size):
        x, gradient = y[e], slope[e]
        y[e] += on_first * (past_x[0, e] - x) + on_second * (past_x[1, e] - x)
        slope[e] += on_first * (past_gradient[0, e] - gradient)
        slope[e] += on_second * (past_gradient[1, e] - gradient)
        past_x[1, e], past_gradient[1, e] = past_x[0, e], past_gradient[0, e]
        past_x[0, e], past_gradient[0, e] = x, gradient
    # The solvers start within the bounds, and with no entry carried across or off its kink.
    for e in range(model.size):
        is_kinked = model.l1[e] > 0 or model.penalty.is_grouped
        start = 0.0 if is_kinked and not y[e] * latest[e] > 0 else y[e]
        start = clip(start, model.lower[e], model.upper[e])
        move[e], y[e] = start - y[e], start
    record_moves(model, model.pending, 0, move[: model.size])
    duals, size = flat(state.past_duals), state.dual.size
    copy(duals, duals[size:], size)
    copy(flat(state.dual), duals, size)
    lambdas[2], lambdas[1] = lambdas[1], lambdas[0]
    state.past_count, state.is_extrapolated = min(state.past_count + 1, REMEMBERED), False
