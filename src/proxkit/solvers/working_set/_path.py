"""Many points of a path in one call."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.kernels import exported, linked
from proxkit._core.native.record import Record
from proxkit.solvers._base import PathSegment
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._certificate import allowed_gap
from proxkit.solvers.working_set._driver import iterate
from proxkit.solvers.working_set._engine import Engine
from proxkit.solvers.working_set._point import evaluate, predict
from proxkit.solvers.working_set._state import State

_FIRST_ROOM = 2000  # In nonzeros.


class Trace(Record):
    """The falling `lambdas`, and the figures of the `done` points that have been certified.

    Nonzero k is x[entries[k]] = values[k] at the point points[k]; `stored` of them are in use.
    """

    lambdas: Vector
    done: int
    most_steps: int
    is_single: bool  # Whether the answers are rounded to single precision.
    tol: float  # For the rounded answers.
    fun: Vector
    gap: Vector
    residual: Vector
    nit: Indices
    intercepts: Table

    points: Indices
    entries: Indices
    values: Vector
    stored: int

    def reserve(self, count: int) -> None:
        """Make room for so many nonzeros, and keep those that are stored."""
        for name in ("points", "entries", "values"):
            old = getattr(self, name)
            new = np.empty(2 * count, old.dtype)
            new[: self.stored] = old[: self.stored]
            setattr(self, name, new)


def segments_of(
    engine: Engine, lambdas: Array, tol: float, is_single: bool, max_iter: int | None
) -> Iterator[PathSegment]:
    """Yield the points in runs, up to the first that the compiled certificate cannot settle."""
    count = len(lambdas)
    fun, gap, residual = np.empty((3, count))
    trace = Trace(
        lambdas=lambdas, fun=fun, gap=gap, residual=residual, nit=np.zeros(count, int),
        most_steps=max_iter or tuning.MOST_STEPS_PER_POINT, tol=tol, is_single=is_single,
        intercepts=np.empty((count, engine.state.model.intercepts)),
    )  # fmt: skip
    trace.reserve(min(count * engine.state.model.penalty.size, _FIRST_ROOM))
    engine.state.tol = tol / 2 if is_single else tol  # Which leaves room for the rounding.
    goes_on = True
    try:
        while goes_on and trace.done < count:
            first, trace.stored = trace.done, 0
            with engine.team:
                goes_on = _follow_path(engine.state, trace)
            new, stored = slice(first, trace.done), slice(trace.stored)
            yield PathSegment(
                trace.points[stored] - first, trace.entries[stored], trace.values[stored], fun[new],
                np.where(gap[new] < math.inf, gap[new], math.nan), residual[new], trace.nit[new],
                trace.intercepts[new],
            )  # fmt: skip
    finally:
        engine.team.dismiss()


@exported
def _follow_path(state: State, trace: Trace) -> bool:
    """Go on for a spell. Returns False at a point that the compiled certificate cannot settle."""
    selection, lambdas, model = state.selection, trace.lambdas, state.model
    state.spent = 0.0
    while trace.done < len(lambdas) and state.spent < tuning.LONGEST_SPELL:
        point = trace.done
        if trace.nit[point] == 0 and point > 0:
            selection.target = lambdas[point]
            state.past_lambdas[0] = lambdas[point - 1]
            # An exact method on a quadratic loss has no use for a better start.
            is_exact = state.loss.is_quadratic and model.uses_gram and not model.penalty.is_grouped
            state.is_predicted = model.penalty.concavity == CONVEX and not is_exact
            if not state.is_predicted:
                state.past_count = 0
        is_last = state.is_stuck or trace.nit[point] == trace.most_steps - 1
        iterate(state, lambdas[point + 1] if point + 1 < len(lambdas) else lambdas[point])
        trace.nit[point] += 1
        if state.has_passed and _record(state, trace):
            trace.done += 1
        elif is_last or state.has_passed:
            return False
    return True


@linked
def _record(state: State, trace: Trace) -> bool:
    """Store the point; say whether it still passes once it is rounded."""
    model, point = state.model, trace.done
    x, gap, fun = model.x, state.gap, state.objective - state.shift_gain
    if trace.is_single:
        x, exact, allowed = model.work[0], state.objective, allowed_gap(state)
        for e in range(model.size):
            x[e] = model.x[e] if e < model.intercepts else np.float32(model.x[e])
        predict(state, x, state.z)
        fun = evaluate(state, x)
        gap += abs(fun - exact)
        if model.penalty.concavity == CONVEX and not gap <= allowed * trace.tol / state.tol:
            return False
    if trace.stored + model.size > len(trace.values):
        trace.reserve(trace.stored + model.size)
    intercepts = trace.intercepts[point]
    for task in range(model.intercepts):
        intercepts[task] = x[task] + state.shift[task]
    for e in range(model.intercepts, model.size):
        if x[e] != 0:
            if model.intercepts:
                intercepts[model.tasks[e]] -= state.design.centres[model.features[e]] * x[e]
            entry = model.features[e] * model.penalty.tasks + model.tasks[e]
            trace.points[trace.stored], trace.entries[trace.stored] = point, entry
            trace.values[trace.stored], trace.stored = x[e], trace.stored + 1
    trace.fun[point], trace.gap[point] = fun + state.lower_bound, gap
    trace.residual[point] = state.residual
    return True
