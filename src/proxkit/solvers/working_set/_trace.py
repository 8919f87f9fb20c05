"""The certified points of a path."""

import math

import numpy as np

from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.kernels import linked
from proxkit._core.native.record import Record
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._certificate import allowed_gap
from proxkit.solvers.working_set._point import evaluate, predict
from proxkit.solvers.working_set._state import State


class Trace(Record):
    """The falling `lambdas`, and the figures of the `done` points that have been certified.

    Nonzero k is x[entries[k]] = values[k] at the point points[k]; `stored` of them are in use.
    """

    lambdas: Vector
    done: int
    most_steps: int
    is_single: bool  # Whether the answers are rounded to single precision.
    tol: float  # For the rounded answers.
    is_piecewise_linear: bool  # Whether a quadratic loss would let the knots be foreseen.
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
        places, values = np.empty((2, 2 * count), int), np.empty(2 * count)
        if kept := self.stored:
            places[:, :kept] = self.points[:kept], self.entries[:kept]
            values[:kept] = self.values[:kept]
        self.points, self.entries, self.values = places[0], places[1], values


@linked
def record(state: State, trace: Trace) -> bool:
    """Add the state's point, unless it no longer passes once it is rounded."""
    model = state.model
    x, gap, fun = model.x, state.gap, state.objective - state.intercept_gain
    if trace.is_single:
        x, exact, allowed = model.work[0], state.objective, allowed_gap(state)
        for e in range(model.size):
            x[e] = model.x[e] if e < model.intercepts else np.float32(model.x[e])
        predict(state, x, state.z)
        fun = evaluate(state, x)
        gap += abs(fun - exact)
        if model.penalty.concavity == CONVEX and not gap <= allowed * trace.tol / state.tol:
            return False
    intercepts = trace.intercepts[trace.done]
    append(state, trace, x, fun, gap, state.residual)
    for task in range(model.intercepts):
        intercepts[task] += state.intercept_step[task]
    return True


@linked
def append(state: State, trace: Trace, x: Vector, fun: float, gap: float, residual: float) -> None:
    """Add a point, given on the working set."""
    model, point, stored = state.model, trace.done, trace.stored
    if stored + model.size > len(trace.values):
        trace.reserve(stored + model.size)
    points, entries, values = trace.points, trace.entries, trace.values
    features, tasks, width = model.features, model.tasks, model.penalty.tasks
    intercepts, centres = trace.intercepts[point], state.design.centres
    for task in range(len(intercepts)):
        intercepts[task] = x[task]
    for e in range(len(intercepts), model.size):
        if x[e] != 0:
            if len(intercepts):
                intercepts[tasks[e]] -= centres[features[e]] * x[e]
            points[stored], entries[stored] = point, features[e] * width + tasks[e]
            values[stored], stored = x[e], stored + 1
    trace.fun[point] = fun + state.lower_bound
    trace.gap[point] = gap if gap < math.inf else math.nan
    trace.residual[point], trace.stored, trace.done = residual, stored, point + 1
