"""Many points of a path in one call."""

from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import exported
from proxkit.solvers._base import PathSegment
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX
from proxkit.solvers.working_set._driver import iterate
from proxkit.solvers.working_set._engine import Engine
from proxkit.solvers.working_set._knots import interpolate_to_next_knot
from proxkit.solvers.working_set._prediction import begin_point
from proxkit.solvers.working_set._state import State
from proxkit.solvers.working_set._trace import Trace, record


def segments_of(
    engine: Engine, lambdas: Array, tol: float, is_single: bool, max_iter: int | None
) -> Iterator[PathSegment]:
    """Yield the points in segments, up to the first that the compiled certificate cannot settle."""
    state, count = engine.state, len(lambdas)
    penalty, figures = state.model.penalty, np.empty((3, count))
    is_polyhedral = penalty.concavity == CONVEX and not np.count_nonzero(penalty.l2)
    trace = Trace(
        lambdas=lambdas, fun=figures[0], gap=figures[1], residual=figures[2],
        nit=np.zeros(count, int), intercepts=np.empty((count, state.model.intercepts)),
        most_steps=max_iter or tuning.MOST_STEPS_PER_POINT, tol=tol, is_single=is_single,
        is_piecewise_linear=is_polyhedral and state.selection.takes_all and not is_single,
    )  # fmt: skip
    trace.reserve(min(count * penalty.size, tuning.FIRST_NONZEROS))
    state.tol = tol / 2 if is_single else tol  # Which leaves room for the rounding.
    goes_on = True
    try:
        while goes_on and trace.done < count:
            first, trace.stored = trace.done, 0
            with engine.team:
                goes_on = _follow_path(state, trace)
            new, stored = slice(first, trace.done), slice(trace.stored)
            yield PathSegment(
                trace.points[stored] - first, trace.entries[stored], trace.values[stored],
                trace.fun[new], trace.gap[new], trace.residual[new], trace.nit[new],
                trace.intercepts[new],
            )  # fmt: skip
    finally:
        engine.team.dismiss()


@exported
def _follow_path(state: State, trace: Trace) -> bool:
    """Add one segment. Returns False at a point that the compiled certificate cannot settle."""
    lambdas, model = trace.lambdas, state.model
    state.spent = 0.0
    while trace.done < len(lambdas) and state.spent < tuning.LONGEST_CALL:
        point = trace.done
        # An exact method on a quadratic loss has no use for a better start.
        has_exact_method = model.uses_gram and not model.penalty.is_grouped
        solves_exactly = state.loss.is_quadratic and has_exact_method
        if trace.nit[point] == 0 and point > 0:
            extrapolates = model.penalty.concavity == CONVEX and not solves_exactly
            begin_point(state, lambdas[point - 1], lambdas[point], extrapolates)
        is_last_try = state.is_stuck or trace.nit[point] == trace.most_steps - 1
        iterate(state, lambdas[point + 1] if point + 1 < len(lambdas) else lambdas[point])
        trace.nit[point] += 1
        if state.has_passed and record(state, trace):
            if solves_exactly and trace.is_piecewise_linear:
                interpolate_to_next_knot(state, trace)
        elif is_last_try or state.has_passed:
            return False
    return True
