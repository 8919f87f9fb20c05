"""Proximal Newton for a g with an exact prox: quadratic models of f, solved by proximal steps."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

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
from proxkit.solvers._second_order import gap_certificate
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.proximal_newton._bounds import Subgradient, balanced_bound
from proxkit.solvers.proximal_newton._hessians import Hessian
from proxkit.solvers.proximal_newton._models import Models
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._proximal_point import ProximalSteps
from proxkit.solvers.proximal_newton._subproblem import ProximalStep
from proxkit.solvers.proximal_newton._sums import sum_iterates
from proxkit.solvers.proximal_newton._working_set import WorkingSetSteps, suits_working_set

# A model is solved until a step gains less than this share of all that its steps have gained.
_FORCING = 0.1
_MAX_STEPS_PER_MODEL = 8
# A whole Hessian is factorised for the sake of a bound up to this many unknowns.
_MAX_BOUNDED = 2000
# Without a gap, a residual is not trusted until this many long steps in a row have gained nothing.
_IDLE_STEPS = 4
# After this many steps that were cut short, the augmented Lagrangian takes over a coupled g.
_MOST_CUT_SHORT = 60


def one_term_iterates(problem: Problem, x0: Array) -> Iterates:
    """Yield the start, and then one iterate for each model of f; for a quadratic f, each step."""
    point, models, g = problem.at(x0), Models(problem), FlatTerm(problem.g, problem.shape)
    yield _Start(problem, point, natural_step(point))
    require_gradient(point)
    hessian, damping, idle = models.at(point), 0.0, 0
    steps = (WorkingSetSteps if suits_working_set(g, hessian) else ProximalSteps)(g, hessian)
    is_exact, cut_short = is_quadratic(problem.f), 0
    may_hand_over = x0.size <= _MAX_BOUNDED and not is_entrywise(problem.g)
    while cut_short < _MOST_CUT_SHORT or not may_hand_over:
        x, gradient = point.x.ravel(), point.grad.ravel()
        size = abs(point.value) + abs(float(gradient @ x))
        step = steps.take(hessian, x, gradient, size)
        gain = step.gain
        if is_exact:
            point, length = problem.at(step.x.reshape(x0.shape)), 1.0
        else:
            for _ in range(_MAX_STEPS_PER_MODEL):
                step = steps.take(hessian, step.x, gradient + hessian.times(step.x - x), size)
                gain += step.gain
                if step.gain <= _FORCING * gain:
                    break
            full = models.point_near(step.x)
            point, length = _line_search(point, full, gain + hessian.energy(step.x - x) / 2)
        is_idle = (
            steps.is_long and step.is_complete and gain <= max(1e-3 * problem.tol, 64 * EPS) * size
        )
        idle = idle + 1 if is_idle else 0
        cut_short += not step.is_complete
        yield _StepIterate(problem, point, hessian, g, step, gain, idle >= _IDLE_STEPS)
        require_gradient(point)
        if not is_exact:
            # Levenberg and Marquardt's rule, for losses that are flat in places.
            damping = damping / 10 if length == 1 else min(max(damping, 1e-6) / length, 1.0)
            hessian = models.at(point, damping)
            steps.new_model()
    # The dual Newton steps keep being cut short at g's kinks, as on columns in mixed units, so the
    # augmented Lagrangian, whose steps are primal, goes on.
    yield from islice(sum_iterates(problem, point.x), 1, None)


def _line_search(point: Point, full: Point, descent: float) -> tuple[Point, float]:
    """Halve the move to `full` until F falls by a tenth of what its first-order part promises."""
    trial, length, move = full, 1.0, full.x - point.x
    for _ in range(MAX_SHRINKS):
        allowed = 0.9 * length * descent + 16 * EPS * abs(point.value)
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
    step: ProximalStep
    gain: float
    is_idle: bool

    def __post_init__(self) -> None:
        self.x = self.point.x
        # A step that gains much was far from the end.
        is_far = self.gain > max(math.sqrt(self.problem.tol), 1e-4) * abs(self.fun)
        self.worth_checking = not is_far or self.fun < 1e-16 * self.problem.magnitude_at_zero

    @lazy
    def fun(self) -> float:
        return self.problem.objective(self.point)

    def certify(self) -> Certificate:
        """Try, cheapest first: the step's dual point, a balanced subgradient, the dual point at x,
        and the terms' own minima."""
        problem, point, (z, y, _) = self.problem, self.point, self.step.tangent
        at_dual_point, bound = problem.at(self.step.w.reshape(problem.shape)), -math.inf
        if math.isfinite(at_dual_point.value):
            bound = lower_bound(
                at_dual_point.dual(free_entries(problem.g, point.x)), problem.g, point.x
            )
        if not self.fun - bound <= (enough := problem.tolerance_at(point, self.fun, 0.0)):
            is_worth_it = self.gain <= 10 * enough or bound == -math.inf
            # A working set's subgradient holds only on the set, and would give no bound.
            has_whole_subgradient = len(z) == point.x.size
            if is_worth_it and has_whole_subgradient and len(z) <= _MAX_BOUNDED:
                tangent = Subgradient(self.g, None, z, y).sharpened(float(np.max(self.step.sigma)))
                bound = max(bound, balanced_bound(point, self.hessian.dense(), [tangent]))
            bound = max(bound, problem.bound(point))
            floor = lower_bound_of(problem.f) + self.g.infimum
            # As the only bound, the terms' own minima would hide a residual that passes.
            if bound > -math.inf or self.fun - floor <= 1e-12 * problem.magnitude_at_zero:
                bound = max(bound, floor)
        if self.is_idle:
            return problem.certify(point, natural_step(point), bound)
        return gap_certificate(problem, point, natural_step(point), bound)
