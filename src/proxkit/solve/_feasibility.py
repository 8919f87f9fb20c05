"""Some point that lies in all of several sets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, epsilon, norm
from proxkit._core.checks import check_array, check_choice, check_number
from proxkit._core.penalty import Penalty
from proxkit._core.result import Result, State, Status
from proxkit.certificates._certificate import Certificate, by_residual
from proxkit.sets._intersection import (
    check_sets,
    cycle,
    disjoint_message,
    distances,
    proves_disjoint,
)
from proxkit.solve._loop import Controls, run
from proxkit.solve._minimize import warned
from proxkit.solvers._base import Breakdown, Iterate, Iterates, Limits


class _Candidate(Iterate):
    def __init__(self, sets: Sequence[Penalty], x: Array) -> None:
        self._sets, self.x = sets, x

    def certify(self) -> Certificate:
        apart = distances(self._sets, self.x)
        fun = 0.5 * sum(distance * distance for distance in apart)
        return by_residual(fun, float(np.max(apart)), norm(self.x))


def _average(sets: Sequence[Penalty], x: Array) -> tuple[Array, float]:
    """Return the mean of the projections, and the root mean square of the distances."""
    nearest = [member.prox(x) for member in sets]
    hops = math.hypot(*(norm(point - x) for point in nearest)) / math.sqrt(len(sets))
    return np.mean(nearest, axis=0), hops


def _projections(sets: Sequence[Penalty], x0: Array, method: str, tol: float) -> Iterates:
    """x ← the projections on each set in turn, or their mean."""
    step = cycle if method == "alternating" else _average
    x, zero = x0, np.zeros_like(x0)
    # A tolerance relative to x is out of reach for iterates that tend to zero.
    near_zero = 0.0 if any(distances(sets, zero)) else tol * norm(x0)
    convex = all(member.convex for member in sets)
    while True:
        yield _Candidate(sets, x)
        (x, hops), previous = step(sets, x), x
        if norm(x) <= near_zero:
            x = zero
        elif proves_disjoint(hops, norm(x - previous), norm(x)):
            if convex:
                raise Breakdown(Status.INFEASIBLE, disjoint_message(max(distances(sets, x))))
            cause = "the projections are stuck apart, which nonconvex sets can be from one start"
            raise Breakdown(Status.STALLED, cause)


def feasible_point(
    sets: Iterable[Penalty],
    x0: ArrayLike,
    method: Literal["alternating", "averaged"] = "alternating",
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Find a point in all of the sets, in general not the nearest: `sets.Intersection` finds that.

    Parameters
    ----------
    sets : iterable of Set
        Sets with projections P₁ … Pₘ.
    x0 : array_like
        The start.
    method : {"alternating", "averaged"}
        x ← Pₘ(… P₁(x)), or x ← (P₁(x) + … + Pₘ(x))/m.
    tol : float, default 1e-10
        The search has converged when x is within tol·‖x‖ of every set. A single-precision x is
        asked for no more than its rounding.
    max_iter, max_time, callback, progress
        As in `minimize`.

    Returns
    -------
    Result
        `residual` is the largest distance to a set, and `fun` half the sum of the squared
        distances. Convex sets that do not meet give the status ``"infeasible"``.

    Warns
    -----
    ConvergenceWarning
        On any ending but convergence or a stop by the callback.
    """
    controls = Controls(max_iter, max_time, callback, progress)
    check_choice(method, "method", "alternating", "averaged")
    members: list[Any] = list(sets) if isinstance(sets, Iterable) else [sets]
    shape, start = check_sets(members), check_array(x0, "x0")
    if shape not in (None, start.shape):
        raise ValueError(f"x0 has shape {start.shape}, but the sets need {shape}")
    tol = max(check_number(tol, "tol", at_least=0), 2 * epsilon(start.dtype))
    single = start.dtype != as_double(start).dtype
    iterates = _projections(members, np.array(as_double(start)), method, tol)
    outcome = run(Limits("projections"), iterates, tol / 2 if single else tol, controls)
    x = outcome.iterate.x
    if single:
        x = x.astype(np.result_type(start, 1j if x.dtype.kind == "c" else 1.0))
    return warned(outcome.result(method, tol, x, _Candidate(members, as_double(x)).certify()))
