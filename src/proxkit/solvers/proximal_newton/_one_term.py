"""Proximal Newton for a g with an exact prox: quadratic models of f, solved by proximal steps."""

import math
from dataclasses import dataclass
from itertools import islice

from proxkit._core.arrays import EPS, Array
from proxkit._core.dual import free_entries
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, is_quadratic, lower_bound_of
from proxkit._core.penalty import is_entrywise
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._gap import lower_bound
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.solvers._base import Iterate, Iterates, PointIterate
from proxkit.solvers._second_order import CANCELLATION, gap_certificate
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.proximal_newton._bounds import Subgradient, balanced_bound
from proxkit.solvers.proximal_newton._hessians import Hessian
from proxkit.solvers.proximal_newton._models import Models
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._proximal_point import ProximalSteps
from proxkit.solvers.proximal_newton._restricted_steps import RestrictedSteps, suits_restriction
from proxkit.solvers.proximal_newton._subproblem import ProximalStep
from proxkit.solvers.proximal_newton._sums import sum_iterates

# A model is solved until a step gains less than this share of all that its steps have gained.
_FORCING = 0.1
_MAX_STEPS_PER_MODEL = 8
# A whole Hessian is factorised for the sake of a bound up to this many unknowns, once a step gains
# at most so many tolerances.
_MAX_BOUNDED, _NEARLY_DONE = 2000, 10
# Without a gap, a residual is not trusted until this many long steps in a row have gained nothing.
_IDLE_STEPS = 4
# A gain is nothing when it is within this share of the tolerance, or is only rounding.
_IDLE_SHARE = 1e-3
# The augmented Lagrangian takes over a coupled g after so many early exits, if x is this small.
_MOST_EARLY_EXITS, _MAX_HANDED_OVER = 60, 2000
# Levenberg and Marquardt's damping: where it starts, and what a full step divides it by.
_LEAST_DAMPING, _DAMPING_DECAY = 1e-6, 10
# F must fall by this share of what a step's first-order part promises, give or take f's rounding.
_ARMIJO, _VALUE_ROUNDING = 0.1, 16 * EPS
# A step that gains more than this share of |F|, and than √tol of it, is too early to check.
_FAR_GAIN = 1e-4
# Below this share of |f(0)|, F is always checked: it may be heading for zero, or, if it is
# negative, have terms that cancel.
_VANISHING = 1e-16
# F has reached the terms' own minima when it is within this share of |f(0)| of them.
_AT_MINIMA = 1e-12


def one_term_iterates(problem: Problem, x0: Array) -> Iterates:
    """Yield the start, and then one iterate for each model of f; for a quadratic f, each step."""
    point, models, g = problem.at(x0), Models(problem), FlatTerm(problem.g, problem.shape)
    yield _Start(problem, point, natural_step(point))
    require_gradient(point)
    hessian, damping, idle, early_exits = models.at(point), 0.0, 0, 0
    kind = RestrictedSteps if suits_restriction(g, hessian) else ProximalSteps
    proximal_point, model_is_f = kind(g, hessian), is_quadratic(problem.f)
    may_hand_over = x0.size <= _MAX_HANDED_OVER and not is_entrywise(problem.g)
    while early_exits < _MOST_EARLY_EXITS or not may_hand_over:
        x, gradient = point.x.ravel(), point.grad.ravel()
        objective_scale = abs(point.value) + abs(float(gradient @ x))
        outcome = proximal_point.take(hessian, x, gradient, objective_scale)
        gain = outcome.gain
        if model_is_f:
            point, length = problem.at(outcome.x.reshape(x0.shape)), 1.0
        else:
            for _ in range(_MAX_STEPS_PER_MODEL):
                slope = gradient + hessian.times(outcome.x - x)
                outcome = proximal_point.take(hessian, outcome.x, slope, objective_scale)
                gain += outcome.gain
                if outcome.gain <= _FORCING * gain:
                    break
            full = models.point_near(outcome.x)
            point, length = _line_search(point, full, gain + hessian.energy(outcome.x - x) / 2)
        negligible = max(_IDLE_SHARE * problem.tol, CANCELLATION) * objective_scale
        is_idle = proximal_point.is_long and outcome.is_complete and gain <= negligible
        idle = idle + 1 if is_idle else 0
        if not outcome.is_complete:
            early_exits += 1
        yield _StepIterate(problem, point, hessian, g, outcome, gain, idle >= _IDLE_STEPS)
        require_gradient(point)
        if not model_is_f:
            damping = _next_damping(damping, length)
            hessian = models.at(point, damping)
            proximal_point.new_model()
    # The dual Newton steps keep being cut short at g's kinks, as on columns in mixed units, so the
    # augmented Lagrangian, whose steps are primal, goes on.
    yield from islice(sum_iterates(problem, point.x), 1, None)


def _next_damping(damping: float, length: float) -> float:
    """Levenberg and Marquardt's rule, for losses that are flat in places."""
    if length == 1:
        return damping / _DAMPING_DECAY
    return min(max(damping, _LEAST_DAMPING) / length, 1.0)


def _line_search(point: Point, full: Point, descent: float) -> tuple[Point, float]:
    """Halve the move to `full` until Armijo's condition holds; `descent` is the promised fall."""
    trial, length, move = full, 1.0, full.x - point.x
    for _ in range(MAX_SHRINKS):
        allowed = (1 - _ARMIJO) * length * descent + _VALUE_ROUNDING * abs(point.value)
        if math.isfinite(trial.value) and trial.excess(point, length * move) <= allowed:
            return trial, length
        length /= 2
        trial = point.toward(full, length)
    raise no_descent()


class _Start(PointIterate):
    """The start, which only a gap can pass: the steps to come may well find one."""

    def certify(self) -> Certificate:
        return gap_certificate(self.problem, self.point, self.step, self.problem.bound(self.point))


@dataclass
class _StepIterate(Iterate):
    """The end of a proximal step, which is certified by the step's own dual variables."""

    problem: Problem
    point: Point
    hessian: Hessian
    g: FlatTerm
    outcome: ProximalStep
    gain: float
    is_idle: bool

    def __post_init__(self) -> None:
        self.x = self.point.x
        is_far = self.gain > max(math.sqrt(self.problem.tol), _FAR_GAIN) * abs(self.fun)
        self.worth_checking = not is_far or self.fun < _VANISHING * self.problem.magnitude_at_zero

    @lazy
    def fun(self) -> float:
        return self.problem.objective(self.point)

    def certify(self) -> Certificate:
        problem, point, bound = self.problem, self.point, self._best_bound()
        if self.is_idle:
            return problem.certify(point, natural_step(point), bound)
        return gap_certificate(problem, point, natural_step(point), bound)

    def _best_bound(self) -> float:
        """Return the cheapest lower bound on min F if that passes, and else the best of four."""
        bound = self._bound_at_w()
        enough = self.problem.tolerance_at(self.point, self.fun, 0.0)
        if self.fun - bound <= enough:
            return bound
        if self.gain <= _NEARLY_DONE * enough or bound == -math.inf:
            bound = max(bound, self._bound_by_balancing())
        bound = max(bound, self.problem.bound(self.point))
        return max(bound, self._bound_by_minima(is_only_bound=bound == -math.inf))

    def _bound_at_w(self) -> float:
        """Use f's dual point at w, where the step took the model's gradient."""
        problem, x = self.problem, self.point.x
        at_w = problem.at(self.outcome.w.reshape(problem.shape))
        if not math.isfinite(at_w.value):
            return -math.inf
        return lower_bound(at_w.dual(free_entries(problem.g, x)), problem.g, x)

    def _bound_by_balancing(self) -> float:
        """Use the prox's subgradient, and move x by Newton's method until ∇f cancels it."""
        tangent, size = self.outcome.tangent, self.point.x.size
        # A restricted step's subgradient holds only on its entries, and would give no bound.
        if len(tangent.z) != size or size > _MAX_BOUNDED:
            return -math.inf
        subgradient = Subgradient(self.g, None, tangent.z, tangent.y).sharpened(tangent.step)
        return balanced_bound(self.point, self.hessian.dense(), [subgradient])

    def _bound_by_minima(self, is_only_bound: bool) -> float:
        """Use inf f + inf g. Alone and far below F, it would only hide a residual that passes."""
        floor = lower_bound_of(self.problem.f) + self.g.infimum
        if is_only_bound and not self.fun - floor <= _AT_MINIMA * self.problem.magnitude_at_zero:
            return -math.inf
        return floor
