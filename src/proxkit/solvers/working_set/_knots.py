"""A lasso path is linear between its knots, so only the ends of each stretch need be solved.

Let x and the dual point u be interpolated between certified ends a and b, with weights θ and 1 − θ.
The penalty's conjugate is jointly convex in u and λ, and the rest is quadratic, so that with r the
residual and D the dual objective

    f(x) = θ·f_a + (1 − θ)·f_b − ½θ(1 − θ)‖r_a − r_b‖²,
    D(u) ≥ θ·D_a + (1 − θ)·D_b + ½θ(1 − θ)‖u_a − u_b‖².

At each end ½‖u − r‖² is at most the gap. So every point between gets a gap with no pass over the
rows, and that gap holds whether or not the knots were foreseen correctly.
"""

import math

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import add_multiple, backward_solve, copy, fill, forward_solve
from proxkit._core.native.kernels import flat, linked
from proxkit.solvers.working_set._certificate import allowed_gap
from proxkit.solvers.working_set._design import weighted_inner
from proxkit.solvers.working_set._model import Model, clip, penalty_value
from proxkit.solvers.working_set._start import settle
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._trace import Trace, append, record


@linked
def interpolate_to_next_knot(state: State, trace: Trace) -> None:
    """From the latest point, add those that lie before the next knot."""
    model, lambdas, first = state.model, trace.lambdas, trace.done - 1
    # The ends' errors reach the points between as their square roots.
    if math.sqrt(state.gap * state.objective) > allowed_gap(state):
        return
    move = model.work[0][: model.factor_size]
    knot, last = lambdas[first] * (1 - _fall_to_knot(model, model.gram, move)), first
    while last + 1 < len(lambdas) and lambdas[last + 1] > knot:
        last += 1
    if last < first + 2 or not lambdas[last] < lambdas[first]:
        return
    value, objective, gap, size = state.value, state.objective, state.gap, model.size
    change = state.past_duals[: len(state.z)]
    copy(model.x, model.past_x[0], size)
    copy(model.gradient, model.past_gradient[0], size)
    copy(flat(state.slope), flat(change), change.size)

    for i in range(len(move)):
        e = model.order[i]
        moved = model.x[e] + (1 - lambdas[last] / lambdas[first]) * move[i]
        model.x[e] = clip(moved, model.lower[e], model.upper[e])
    settle(state, lambdas[last], True)
    if not state.has_passed:
        return
    add_multiple(-1.0, flat(state.slope), flat(change))
    distance = math.sqrt(weighted_inner(state.loss.inverse_weights, change, change))
    dual_distance = max(distance - math.sqrt(2 * gap) - math.sqrt(2 * state.gap), 0.0)
    for point in range(first + 1, last):
        theta = (lambdas[point] - lambdas[last]) / (lambdas[first] - lambdas[last])
        bend, multiple = theta * (1 - theta) / 2, lambdas[point] / lambdas[last]
        x = model.trial
        residual = _interpolate(model, theta, multiple, x)
        fun = theta * value + (1 - theta) * state.value - bend * distance * distance
        fun += multiple * penalty_value(model, x)
        bound = theta * (objective - gap) + (1 - theta) * (state.objective - state.gap)
        bound += bend * dual_distance * dual_distance
        if not (0 <= fun - bound <= state.tol * fun and residual < math.inf):
            return
        append(state, trace, x, fun, fun - bound, residual)
    record(state, trace)


@linked
def _fall_to_knot(model: Model, gram: Array, move: Vector) -> float:
    """Return the share by which λ can fall before an entry reaches or leaves a breakpoint.

    `move` is set to the change in the factor's entries, were λ to fall to zero at the same rate.
    """
    x, gradient, l1, order = model.x, model.gradient, model.l1, model.order
    turn, fall = model.work[1][: model.size], 1.0
    for i in range(len(move)):
        move[i] = math.copysign(l1[order[i]], x[order[i]])
    forward_solve(model.factor, move)
    backward_solve(model.factor, move)
    fill(turn, 0.0)
    for i in range(len(move)):
        e = order[i]
        add_multiple(move[i], gram[e], turn)
        limit = 0.0 if l1[e] > 0 and move[i] * x[e] < 0 else math.copysign(math.inf, move[i])
        fall = min(fall, abs((clip(limit, model.lower[e], model.upper[e]) - x[e]) / move[i]))
    for e in range(model.size):
        if model.in_factor[e]:
            continue
        # The slope of F upwards, and downwards, must stay positive where x can go that way.
        up, down = l1[e] if x[e] >= 0 else -l1[e], l1[e] if x[e] <= 0 else -l1[e]
        if x[e] < model.upper[e] and up - turn[e] > 0:
            fall = min(fall, (up + gradient[e]) / (up - turn[e]))
        if x[e] > model.lower[e] and down + turn[e] > 0:
            fall = min(fall, (down - gradient[e]) / (down + turn[e]))
    return fall


@linked
def _interpolate(model: Model, theta: float, multiple: float, y: Vector) -> float:
    """Set y between the ends, and return its residual under a multiple of the present penalty.

    The residual is infinite if the ends' supports differ, since y would then have too few zeros.
    """
    x, gradient, l1, lower, upper = model.x, model.gradient, model.l1, model.lower, model.upper
    past_x, past_gradient, squares = model.past_x[0], model.past_gradient[0], 0.0
    for e in range(model.size):
        if l1[e] > 0 and (past_x[e] == 0) != (x[e] == 0):
            return math.inf
        y[e] = x[e] + theta * (past_x[e] - x[e])
        slope, kink = gradient[e] + theta * (past_gradient[e] - gradient[e]), multiple * l1[e]
        least = -math.inf if y[e] == upper[e] else kink if y[e] < 0 else -kink
        most = math.inf if y[e] == lower[e] else -kink if y[e] > 0 else kink
        squares += (slope - clip(slope, least, most)) ** 2
    return math.sqrt(squares)
