"""The method for rows that are elsewhere, where every gradient and Hessian costs a pass.

The selection and the model's solvers are the compiled ones. The steps between them run in Python,
on the loss's own points and with the general certificate.
"""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple, Protocol

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.loss import Point, is_quadratic, lower_bound_of
from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.kernels import exported
from proxkit._core.native.team import Team
from proxkit._core.penalty import at_lambda
from proxkit._core.separable import SeparableForm
from proxkit.certificates._certificate import Certificate, pass_mark, with_residual_limit
from proxkit.certificates._problem import Problem
from proxkit.losses._rows import RowLoss
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers._base import Iterates, PointIterate
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import Blocks, measure_strengths, residual_step
from proxkit.solvers.working_set._certificate import OBJECTIVE_ROUNDING
from proxkit.solvers.working_set._curvature import Curvature, set_damped_curvature
from proxkit.solvers.working_set._design import Design
from proxkit.solvers.working_set._diagonal import complete_blocks
from proxkit.solvers.working_set._engine import design_of, sample_size
from proxkit.solvers.working_set._gram import fill_gram
from proxkit.solvers.working_set._hessian_costs import gram_sweep_cost
from proxkit.solvers.working_set._model import Model, add_intercepts, drop_factor, set_lam
from proxkit.solvers.working_set._revision import revise_working_set
from proxkit.solvers.working_set._selection import Selection, add_nonzeros
from proxkit.solvers.working_set._subproblem import solve_model, start_at

# While Newton steps still gain, a residual passes only at this share of its usual limit.
_UNSETTLED_SHARE = 1e-9
# A relative decrease below this is rounding, whatever the tolerance.
_NO_DECREASE = 1e-14


class GramRequest(NamedTuple):
    """The rows from `first` on of the Hessian on some entries; `_design.py` describes those."""

    features: Array
    tasks: Array
    first: int
    damping: float
    is_single: bool
    is_sampled: bool


class GramSource(Protocol):
    """The Hessians of a loss whose rows are elsewhere."""

    n: int
    has_intercept: bool

    def gram(self, point: Point, request: GramRequest) -> Array: ...


@singledispatch
def source_of(form: object) -> Callable[[], GramSource] | None:
    """Return what builds the source for a linear form, if its package has registered one."""
    return None


def gram_of_block(
    matrix: StoredMatrix, rows: RowLoss, z: Array, centres: Array, request: GramRequest
) -> Array:
    """Answer a request for one block of rows, at its predictions z."""
    design, loss = design_of(matrix, Team(1)), rows.kernels()
    design.centres, z = np.ascontiguousarray(centres), z.reshape(len(z), -1).T
    z = z + loss.offset if len(loss.offset) else z
    size, curvature = len(request.features), Curvature(loss, len(z))
    gram, entries = np.empty((size, size), "f4" if request.is_single else "f8"), request[:3]
    _fill_block(gram, design, curvature, np.array(z, order="C"), request.damping, *entries)
    return np.asarray(gram[request.first :], np.float64)


@exported
def _fill_block(
    gram: Array, design: Design, curvature: Curvature, z: Table, damping: float,
    features: Indices, tasks: Indices, first: int,
) -> None:  # fmt: skip
    loss, slope, second = curvature.loss, curvature.roots, curvature.diagonal
    set_damped_curvature(curvature, loss.evaluate(loss, z, slope, second), slope, second, damping)
    fill_gram(gram, design, curvature, features, tasks, first, design.n)


@exported
def _load(selection: Selection, model: Model, x: Vector) -> None:
    add_intercepts(model, len(x) // model.penalty.tasks)
    add_nonzeros(selection, model, x)
    set_lam(model, 1.0, 0)


@exported
def _revise(selection: Selection, model: Model, gradient: Vector) -> None:
    """Revise the working set from the whole gradient, which is then overwritten."""
    selection.candidate_count = len(selection.candidates)
    for block in range(selection.candidate_count):
        selection.candidates[block] = block
    measure_strengths(model.penalty, selection.candidates, gradient, selection.strength, model.work)
    revise_working_set(selection, model, model.known > 0, False, gradient)


@exported
def _minimise(model: Model, reduction: float, reweightings: int) -> None:
    if model.known == 0:
        drop_factor(model)
    complete_blocks(model)
    model.sweep_cost = gram_sweep_cost(model.size, 8)
    start_at(model, model.gradient)
    solve_model(model, reduction, math.inf, reweightings)


class _RemoteIterate(PointIterate):
    def __init__(
        self, problem: Problem, point: Point, step: float, is_settled: bool, worth_checking: bool
    ) -> None:
        super().__init__(problem, point, step, worth_checking)
        self._is_settled = is_settled

    def certify(self) -> Certificate:
        certificate = super().certify()
        if certificate.gap is not None or self._is_settled:
            return certificate
        # One large column can hide the others in the residual, but not in a Newton step.
        limit = _UNSETTLED_SHARE * pass_mark(certificate, self.problem.tol)
        return with_residual_limit(certificate, limit)


class RemoteSolve:
    """One solve."""

    def __init__(self, problem: Problem, penalty: SeparableForm, source: GramSource) -> None:
        self._problem, self._penalty, self._source = problem, penalty, source
        blocks = Blocks(penalty, problem.shape)
        self._model = Model(blocks, blocks.tasks * source.has_intercept, Team(1))
        takes_all = blocks.size <= tuning.FEW_REMOTE_ENTRIES and not penalty.concave
        room = tuning.LEAST_REMOTE_ROOM * blocks.count // blocks.size
        self._selection = selection = Selection(blocks, source.n, room, takes_all, is_path=False)
        selection.target, selection.lam = 1.0, math.inf if problem.continuation else 1.0
        self._is_quadratic, self._damping = is_quadratic(problem.f), tuning.FIRST_DAMPING
        self._is_single, self._reweightings = not self._is_quadratic, tuning.MOST_REWEIGHTINGS

    def iterates(self, point: Point) -> Iterates:
        problem, model = self._problem, self._model
        _load(self._selection, model, point.x.ravel())
        slope = inner(point.grad, point.grad)
        step = 2 * (point.value - lower_bound_of(problem.f)) / slope if slope else 1.0
        decrease = math.inf if slope else 0.0
        is_far = not point.x.any()
        while True:
            is_final = self._selection.lam == 1
            has_gained = decrease > max(problem.tol, _NO_DECREASE)
            is_settled = not point.grad.any() or (is_final and not has_gained)
            worth_checking = is_final and (self._is_quadratic or not is_far)
            step = residual_step(self._penalty, step)
            yield _RemoteIterate(problem, point, step, is_settled, worth_checking)
            point, decrease = self._step(point, is_far)
            step = 1 / model.diagonal[model.intercepts : model.size].max(initial=0)
            is_far = decrease > max(tuning.FAR_DECREASE, problem.tol)

    def _entries(self) -> Array:
        model = self._model
        used = slice(model.intercepts, model.size)
        return np.asarray(model.features[used] * model.penalty.tasks + model.tasks[used])

    def _load_point(self, point: Point) -> None:
        """The intercepts are the best ones at every point, so their gradient is zero."""
        model, entries = self._model, self._entries()
        model.x[model.intercepts : model.size] = point.x.ravel()[entries]
        model.gradient[model.intercepts : model.size] = point.grad.ravel()[entries]

    def _step(self, point: Point, is_far: bool) -> tuple[Point, float]:
        """Return the next point, and the relative decrease of F."""
        model, selection, gradient = self._model, self._selection, point.grad.ravel()
        self._load_point(point)
        if not self._is_quadratic:
            model.known = 0
        _revise(selection, model, gradient.copy())
        if model.size == model.intercepts:
            return point, 0.0
        self._load_point(point)
        self._complete_gram(point, is_far)
        is_early = selection.lam > 1 or selection.expects_more
        _minimise(model, tuning.LOOSE if is_early else tuning.TIGHT, self._reweightings)
        x = np.zeros(point.x.shape)
        x.ravel()[self._entries()] = model.trial[model.intercepts : model.size]
        return self._line_search(point, x)

    def _complete_gram(self, point: Point, is_far: bool) -> None:
        model, size = self._model, self._model.size
        first = model.known
        if first == size:
            return
        is_tall = sample_size(size) < tuning.SAMPLED_SHARE * self._source.n
        is_sampled = is_far and self._is_single and is_tall
        features, tasks = model.features[:size].copy(), model.tasks[:size].copy()
        request = GramRequest(features, tasks, first, self._damping, self._is_single, is_sampled)
        rows = self._source.gram(point, request)
        if self._is_single and not np.isfinite(rows).all():
            self._is_single = False
            return self._complete_gram(point, is_far)
        if len(model.gram) < size:
            model.reserve_gram(size, 8)
        model.gram[first:size, :size], model.gram[:size, first:size] = rows, rows.T

    def _line_search(self, point: Point, x: Array) -> tuple[Point, float]:
        """Return the first point towards x that lowers F enough, and the relative decrease."""
        problem, model, lam = self._problem, self._model, self._selection.lam
        g = problem.g if lam == 1 else at_lambda(problem.g, lam)
        here, there, full = g(point.x), g(x), problem.at(x)
        fun = point.value + here
        promised = max(inner(point.grad, point.x - x) + here - there, 0.0) if g.convex else 0.0
        terms = model.diagonal[: model.size] @ model.x[: model.size] ** 2
        noise = OBJECTIVE_ROUNDING * (abs(fun) + math.sqrt(abs(fun) * terms))
        trial, share, decrease = full, 1.0, 0.0
        for attempt in range(tuning.MOST_BACKTRACKS):
            decrease = fun - trial.value - there
            if decrease >= tuning.SUFFICIENT_DECREASE * share * promised - noise:
                break
            share /= tuning.GENTLE_CUT if attempt < tuning.GENTLE_BACKTRACKS else tuning.SHARP_CUT
            trial = point.toward(full, share)
            there = g(trial.x)
        else:
            trial, share, decrease = point, 0.0, 0.0
        factor = tuning.DAMPING_RISE / share if share else tuning.DAMPING_LEAP
        factor = tuning.DAMPING_FALL if share == 1 else factor
        self._damping = min(max(factor * self._damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)
        self._reweightings = tuning.MOST_REWEIGHTINGS if share == 1 else 1
        height = fun - lower_bound_of(problem.f)
        decrease = decrease / height if decrease > noise else 0.0
        # So near the optimum, one more step is a sign that the Hessian is too rough.
        self._is_single &= decrease > tuning.SMALL_DECREASE**2
        return trial, decrease
