"""How far x is from optimal: a cheap forecast after every step, and the proof.

Scaling alone cannot make a dual point feasible for an entry with no penalty, or with one so slight
beside its column's units that rounding hides it. An entry strictly inside a box is no better off:
its g* is finite, but charges the gradient times the box's width. Such entries are called free
here. Balancing is a Newton step on them, applied to the dual point, which meets their conditions
to rounding.
"""

import math

from proxkit._core.arrays import EPS, Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import (
    add_multiple,
    backward_solve,
    extend_cholesky,
    fill,
    forward_solve,
)
from proxkit._core.native.kernels import flat, inlined, linked
from proxkit.certificates._certificate import ROUNDING
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._curvature import apply_curvature, set_curvature
from proxkit.solvers.working_set._design import combine, correlate
from proxkit.solvers.working_set._gap import feasible_scales, nearest_optimal, penalty_gap
from proxkit.solvers.working_set._gram import fill_gram
from proxkit.solvers.working_set._hessian import is_exact
from proxkit.solvers.working_set._model import Model, is_at_breakpoint
from proxkit.solvers.working_set._point import correlate_dual, working_columns
from proxkit.solvers.working_set._state import State

# A product of a column and a dual point is known to this share of their norms' product.
_PRODUCT_ROUNDING = 8 * EPS
# Under MCP or SCAD, a strength above λ by less than this factor is a tie, as for a copied column.
_TIED_STRENGTH = 1 + 1e-9
OBJECTIVE_ROUNDING = 32 * EPS
"""A relative change of the objective below this counts as none."""


@linked
def allowed_gap(state: State) -> float:
    """Return what `tolerated_error` does, short of its excuse for an optimum near zero."""
    height = state.objective - state.intercept_gain
    fun = abs(height + state.lower_bound)
    return max(state.tol * min(height, fun), ROUNDING * fun)


@linked
def size_of_terms(model: Model) -> float:
    """Return the size at which the predictions are rounded, in the loss's own metric."""
    squares = 0.0
    for e in range(model.size):
        squares += model.diagonal[e] * model.x[e] * model.x[e]
    return math.sqrt(squares)


@linked
def forecast_and_mark_free(state: State) -> None:
    """Set `error`, `residual` and `expected_gap` from the working set, and mark free entries.

    The marks only choose the dual point. Any choice gives a valid gap.
    """
    model, allowed, terms = state.model, allowed_gap(state), size_of_terms(state.model)
    gradient, optimal, is_free = model.gradient, model.optimal_gradient, model.is_free
    nearest_optimal(model, gradient, optimal)
    error = free_error = squares = 0.0
    for b in range(model.block_count):
        for e in range(model.starts[b], model.starts[b + 1]):
            noise = model.norms[e] * state.dual_length + math.sqrt(model.diagonal[e]) * terms
            noise, violation = ROUNDING * noise, abs(gradient[e] - optimal[e])
            excess, metric = violation - noise, model.diagonal[e] + model.l2[e]
            gain = excess * excess / (2 * metric) if excess > 0 and metric > 0 else 0.0
            error, squares = error + gain, squares + violation * violation
            # The gap can bear an error in the gradient of about this size.
            bearable = state.tol * (model.l1[e] + model.weight[b])
            bearable += math.sqrt(allowed * model.l2[e])
            is_free[e] = noise >= bearable and (_is_smooth(model, b, e) or 0 < violation <= noise)
            if is_free[e]:
                free_error += gain
            else:
                optimal[e] = gradient[e]
    state.error, state.residual = error, math.sqrt(squares)
    if model.penalty.concavity != CONVEX:
        # There is no gap. The driver's test against `allowed` becomes √(error/f(0)) ≤ tol.
        scaled = math.sqrt(error / state.value_at_zero) * allowed / max(state.tol, ROUNDING)
        state.expected_gap = scaled if error else 0.0
        return
    # `optimal` is now the gradient expected after balancing, in which only free entries differ.
    # Balancing them will move the others' gradients, and so the gap, to first order.
    _, gap = _best_scale(state, optimal, 1.0)
    state.expected_gap = gap + math.sqrt(free_error * state.objective)


@inlined
def _is_smooth(model: Model, b: int, e: int) -> bool:
    is_in_zero_group = model.x[e] == 0 and model.weight[b] > 0
    at_breakpoint = is_at_breakpoint(model.x[e], model.l1[e], model.lower[e], model.upper[e])
    return not (at_breakpoint or is_in_zero_group)


@linked
def _best_scale(state: State, gradient: Vector, max_scale: float) -> tuple[float, float]:
    """Return the better scale, and the gap at it if the loss were quadratic."""
    into_ball, finite = feasible_scales(state.model, gradient)
    scale, other = min(into_ball, max_scale), min(finite, max_scale)
    gap = penalty_gap(state.model, gradient, scale) + (1 - scale) ** 2 * state.value
    if other > scale:
        other_gap = penalty_gap(state.model, gradient, other) + (1 - other) ** 2 * state.value
        if other_gap < gap:
            return other, other_gap
    return scale, gap


@linked
def balance_free_entries(state: State) -> bool:
    """Move the dual point until the free entries' conditions hold; say whether they now do.

    Its products with the working columns are left in `model.dual_gradient`.
    """
    model, columns = state.model, working_columns(state)
    optimal, gradient, count = model.optimal_gradient, model.dual_gradient, 0
    features, tasks = state.listed_features, state.listed_tasks
    # The factoring below keeps clear of these four rows.
    goals, roundings, products, step = model.work[0], model.work[1], model.work[2], model.work[3]
    nearest_optimal(model, model.gradient, optimal)
    for e in range(model.size):
        gradient[e] = model.gradient[e]
        if model.is_free[e]:
            features[count], tasks[count] = model.features[e], model.tasks[e]
            goals[count], products[count] = optimal[e], gradient[e]
            roundings[count] = _PRODUCT_ROUNDING * model.norms[e] * state.dual_length
            count += 1
    features, step = features[:count], step[:count]
    for refinement in range(tuning.REFINEMENTS + 1):
        unmet = 0
        for i in range(count):
            step[i] = goals[i] - products[i]
            unmet += not abs(step[i]) <= roundings[i]
        if not unmet or refinement == tuning.REFINEMENTS:
            break
        if refinement == 0 and not _factor_free_entries(state, count):
            return False
        forward_solve(state.free_gram, step)
        backward_solve(state.free_gram, step)
        fill(flat(state.change), 0.0)
        combine(columns, features, tasks, step, state.change)
        if state.loss.couples_rows:
            state.loss.curve(state.loss, state.row_hessian, state.change[0])
        else:
            apply_curvature(state.row_hessian, state.loss.is_softmax, state.change)
        add_multiple(1.0, flat(state.change), flat(state.dual))
        correlate(columns, features, tasks, state.dual, products)
    if refinement:
        correlate_dual(state, gradient)
    return not unmet


@linked
def _factor_free_entries(state: State, count: int) -> bool:
    model, n = state.model, state.design.n
    if count > tuning.MOST_FREE or n * count * count > tuning.MOST_BALANCING:
        return False
    if len(state.free_gram) < count:
        state.reserve_balancing(count)
    gram, features = state.free_gram, state.listed_features[:count]
    has_whole_gram = model.uses_gram and model.known == model.size
    if has_whole_gram and state.loss.is_quadratic and is_exact(state):
        _copy_free_part(model, model.gram, gram)
    else:
        curvature = state.exact_curvature
        set_curvature(curvature, state.row_hessian, 0.0)
        fill_gram(gram, working_columns(state), curvature, features, state.listed_tasks, 0, n)
    for i in range(count):
        gram[i, i] = gram[i, i] if gram[i, i] > 0 else 1.0
    extend_cholesky(state.design.team, gram, 0, count, tuning.LEAST_PIVOT, model.work[4])
    return True


@linked
def _copy_free_part(model: Model, whole: Array, part: Table) -> None:
    """Copy the lower triangle of the free entries' rows and columns."""
    is_free, row = model.is_free, 0
    for e in range(model.size):
        if is_free[e]:
            source, target, column = whole[e], part[row], 0
            for f in range(e + 1):
                if is_free[f]:
                    target[column], column = source[f], column + 1
            row += 1


@linked
def duality_gap(state: State) -> float:
    """Return a bound on F(x) − min F, once the dual point is balanced and screened."""
    model, loss = state.model, state.loss
    gradient, optimal, leak = model.dual_gradient, model.optimal_gradient, 0.0
    nearest_optimal(model, model.gradient, optimal)
    for e in range(model.size):
        # What is left of a free entry's violation is rounding, and is charged to the gap at x.
        if model.is_free[e]:
            leak += abs((gradient[e] - optimal[e]) * model.x[e])
            gradient[e] = optimal[e]
    # Up to this scale no block outside would leave zero, so none adds anything to g*.
    feasible_outside = state.selection.lam / state.strongest_outside
    scale, _ = _best_scale(state, gradient, feasible_outside)
    of_loss = loss.fenchel_gap(loss, state.slope, state.row_hessian, state.dual, scale)
    if not of_loss <= (1 - scale) * state.value and scale < 1:
        # ℓ* is convex, and at zero it is at most minus the loss's lower bound.
        unscaled = loss.fenchel_gap(loss, state.slope, state.row_hessian, state.dual, 1.0)
        by_convexity = (1 - scale) * state.value + (scale * unscaled if scale else 0.0)
        of_loss = of_loss if of_loss < by_convexity else by_convexity
    gap = abs(penalty_gap(model, gradient, scale)) + of_loss + leak
    # F itself is rounded, and so are the predictions that it was computed from.
    size = state.objective + abs(state.lower_bound)
    gap += 2 * EPS * (size + math.sqrt(state.value) * size_of_terms(model))
    return gap if gap >= 0 else math.inf


@linked
def is_stationary(state: State) -> bool:
    """The test for MCP and SCAD: nothing outside is violated, and neither a coordinate step nor
    the latest Newton step gains anything, in any units."""
    allowed = allowed_gap(state)
    is_settled = state.decrease <= allowed or state.error == 0
    is_complete = state.strongest_outside <= state.selection.lam * _TIED_STRENGTH
    return is_settled and is_complete and state.expected_gap <= allowed
