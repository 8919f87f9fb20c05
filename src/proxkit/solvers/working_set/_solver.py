"""The working-set method as a solver."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, Array, epsilon
from proxkit._core.lazy import lazy
from proxkit._core.separable import SeparableForm, separable_form_in_box
from proxkit.certificates._certificate import (
    Certificate,
    by_residual,
    pass_mark,
    with_residual_limit,
    with_rounding_scale,
)
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.losses._linear import linear_form
from proxkit.losses._linear_form import InMemoryForm, LinearForm
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers._base import Iterate, Iterates, PathSegment, Solver
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX, residual_step
from proxkit.solvers.working_set._compression import SOLVED_SHARE, Compression, compression_pays
from proxkit.solvers.working_set._driver import iterate
from proxkit.solvers.working_set._engine import Engine
from proxkit.solvers.working_set._path import segments_of
from proxkit.solvers.working_set._remote import RemoteSolve, source_of
from proxkit.solvers.working_set._state import State

# Below this share of F(0), the rounding of the data may have to excuse a gap.
_NEARLY_EXACT = 1e-6
# A single solve is the point λ = 1 of its penalty's path.
_WHOLE_PENALTY = 1.0


class WorkingSet(Solver):
    """Proximal Newton steps on the few coordinates that matter.

    It keeps a working set W of the coordinates that violate optimality most, and each iteration
    minimises

        ∇f(x)ᵀd + ½dᵀHd + g(x + d)  over d that is zero outside W,

    where H is near ∇²f(x), by coordinate descent or, exactly, by Newton steps on the support. It
    takes the smooth row losses on real dense, sparse or Dask matrices, with ℓ1, elastic-net,
    group, MCP and SCAD penalties and positivity, and the entrywise ones also in a box.
    """

    name = "working-set"
    _max_iter = 2000
    _patience = 8
    _continues_itself = True

    def _refusal(self, problem: Problem) -> str | None:
        if not _is_served(linear_form(problem.f)):
            return "it needs a loss such as LeastSquares or Logistic on a stored matrix"
        if problem.dtype.kind == "c":
            return "it needs real data"
        form = problem.prepared(_separable)
        if form is None:
            return f"{problem.g!r} is not an ℓ1, elastic-net, group, MCP or SCAD penalty, or a box"
        if form.groups is not None:
            labels = np.broadcast_to(form.groups, problem.shape).reshape(problem.shape[0], -1)
            if (labels != labels[:, :1]).any():
                return "with several targets, each group must be made of whole rows of x"
            if np.bincount(labels[:, 0]).max() > tuning.LARGEST_GROUP:
                return f"a group has more than {tuning.LARGEST_GROUP} entries"
            return None
        most = tuning.LARGEST_DENSE
        if math.prod(problem.shape) > most and not (form.positive or np.any(form.l1)):
            return f"the penalty has no kink at zero, and x has more than {most} entries"
        return None

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        form, penalty = linear_form(problem.f), _penalty_of(problem)
        if not isinstance(form, InMemoryForm):
            yield from _remote_iterates(problem, form, penalty, x0)
            return
        engine = self._engine(problem, form, penalty, x0)
        try:
            while True:
                yield _Step(problem, penalty, engine)
                with engine.team:
                    iterate(engine.state, _WHOLE_PENALTY)
        finally:
            engine.team.dismiss()

    def _engine(
        self, problem: Problem, form: InMemoryForm, penalty: SeparableForm, x0: Array
    ) -> Engine:
        return _started(problem, form, penalty, x0, _WHOLE_PENALTY, is_path=False)

    def _assess(self, problem: Problem, x: Any) -> Certificate:
        point = problem.at(x)
        return problem.certify(point, residual_step(_penalty_of(problem), natural_step(point)))

    def _for_path(self) -> Solver:
        return _AlongPath()

    def _segments(
        self, problem: Problem, lambdas: Array, x0: Any, max_iter: int | None
    ) -> Generator[PathSegment, None, None]:
        form = linear_form(problem.f)
        lambdas = lambdas[: np.count_nonzero(lambdas)]  # They fall, so any zeros come last.
        if not isinstance(form, InMemoryForm) or not len(lambdas) or max_iter == 0:
            return
        penalty, tol, compression = _penalty_of(problem), problem.tol, None
        if compression_pays(form, penalty, len(lambdas), tol):
            compression = Compression(form, penalty)
            if compression.form is None:
                return
            form, tol = compression.form, SOLVED_SHARE * tol
        start = self._start(problem, x0)
        engine = _started(problem, form, penalty, start, float(lambdas[0]), is_path=True)
        is_single = epsilon(problem.dtype) > EPS
        for segment in segments_of(engine, lambdas, tol, is_single, max_iter):
            kept = segment if compression is None else compression.charged(segment, problem.tol)
            yield kept
            if len(kept.fun) < len(segment.fun):
                return


class _AlongPath(WorkingSet):
    """Keeps the working set, its Hessian and the factor from one solve to the next."""

    _kept: Engine | None = None

    def _engine(
        self, problem: Problem, form: InMemoryForm, penalty: SeparableForm, x0: Array
    ) -> Engine:
        engine = self._kept
        if engine is not None and engine.form is form:
            is_there = np.array_equal(_dense(problem, *engine.nonzeros()), x0)
            if is_there and engine.replace_penalty(penalty):
                engine.start(None, _WHOLE_PENALTY, problem.tol, problem.continuation)
                return engine
        self._kept = None  # So that two states are not held together.
        self._kept = _started(problem, form, penalty, x0, _WHOLE_PENALTY, is_path=False)
        return self._kept


class _Step(Iterate):
    """A point of the engine. The general certificate decides where the compiled one cannot."""

    def __init__(self, problem: Problem, penalty: SeparableForm, engine: Engine) -> None:
        state = engine.state
        self._problem, self._penalty, self._nonzeros = problem, penalty, engine.nonzeros()
        self._value = state.value - state.intercept_gain + state.lower_bound
        self.worth_checking = state.is_checked or state.is_stuck
        self._compiled = _compiled_certificate(state)
        self._is_nearly_exact = state.objective < _NEARLY_EXACT * state.value_at_zero

    @lazy
    def x(self) -> Array:
        return _dense(self._problem, *self._nonzeros)

    @property
    def fun(self) -> float:
        return self._value + float(self._problem.g(self.x))

    def size(self) -> int:
        return int(np.count_nonzero(self._nonzeros[1]))

    def certify(self) -> Certificate:
        problem, compiled = self._problem, self._compiled
        if compiled is not None and (compiled.gap is None or not self._is_nearly_exact):
            return compiled
        point = problem.at(self.x)
        step = residual_step(self._penalty, natural_step(point))
        if compiled is None:
            return problem.certify(point, step)
        return with_rounding_scale(compiled, problem.gap_scale(point, step))


def _compiled_certificate(state: State) -> Certificate | None:
    """Return the engine's own certificate, unless it has none or the general one may do better."""
    if not state.is_checked or (state.is_stuck and not state.has_passed):
        return None
    height = state.objective - state.intercept_gain
    fun = height + state.lower_bound
    if state.model.penalty.concavity == CONVEX:
        certificate = Certificate(fun, state.gap, state.residual, _height=height)
        return certificate if state.gap < math.inf else None
    # The engine has judged x in each column's own units, so a limit must repeat its verdict.
    certificate = by_residual(fun, state.residual, state.gradient_norm_at_zero)
    usual = pass_mark(certificate, state.tol)
    if not state.has_passed:
        limit = min(usual, state.residual / 2)
        return with_residual_limit(certificate, limit) if state.residual else None
    if state.residual > usual:
        return with_residual_limit(certificate, state.residual)
    return certificate


def _remote_iterates(
    problem: Problem, form: LinearForm | None, penalty: SeparableForm, x0: Array
) -> Iterates:
    origin, build = nearest_to_zero(penalty, problem), source_of(form)
    assert build is not None
    point = problem.at_zero() if origin is None else problem.at(origin)
    if np.count_nonzero(x0) and problem.g(x0) < math.inf:
        given = problem.at(np.clip(x0, penalty.floor, penalty.upper))
        point = given if problem.objective(given) <= problem.objective(point) else point
    return RemoteSolve(problem, penalty, build()).iterates(point)


def _dense(problem: Problem, entries: Array, values: Array) -> Array:
    x = problem.zeros()
    x.ravel()[entries] = values
    return x


def _started(
    problem: Problem, form: InMemoryForm, penalty: SeparableForm, x0: Array, lam: float,
    is_path: bool,
) -> Engine:  # fmt: skip
    """Return an engine at x0, or nearest to zero if x0 is worse, which would only crowd it."""
    engine, options = Engine(form, penalty, is_path), (lam, problem.tol, problem.continuation)
    origin = nearest_to_zero(penalty, problem)
    if np.count_nonzero(x0) and problem.g(x0) < math.inf:
        engine.start(np.clip(x0, penalty.floor, penalty.upper), *options)
        limit = engine.state.value_at_zero if origin is None else math.inf
        if engine.state.objective <= limit and engine.state.objective < math.inf:
            return engine
        engine.team.dismiss()
        engine = Engine(form, penalty, is_path)
    engine.start(origin, *options)
    return engine


def nearest_to_zero(penalty: SeparableForm, problem: Problem) -> Array | None:
    """Return the point within the bounds that is nearest to zero, unless that is zero itself."""
    if not penalty.has_box:
        return None
    origin = np.clip(problem.zeros(), penalty.floor, penalty.upper)
    return origin if origin.any() else None


def _separable(problem: Problem) -> SeparableForm | None:
    return separable_form_in_box(problem.g, problem.shape)


def _penalty_of(problem: Problem) -> SeparableForm:
    form = problem.prepared(_separable)
    assert form is not None
    return form


def _is_served(form: LinearForm | None) -> bool:
    if isinstance(form, InMemoryForm):
        return isinstance(form.A, StoredMatrix) and form.row_loss.has_kernels
    return form is not None and form.row_loss.has_kernels and source_of(form) is not None
