"""Solutions along a sequence of multiples λ of the penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, epsilon
from proxkit._core.checks import (
    check_array,
    check_callable,
    check_integer,
    check_non_negative,
    check_number,
)
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty, at_lambda
from proxkit._core.progress import progress_bar
from proxkit._core.result import Result, State, Status, warn
from proxkit.certificates._problem import Problem
from proxkit.solve._inspection import lambda_max_of
from proxkit.solve._loop import Controls
from proxkit.solve._minimize import plan, solve
from proxkit.solve._setup import make_problem
from proxkit.solvers._base import PathSegment, Solver

# The default `min_ratio`. Wide data is fitted exactly before λ is very small.
_TALL_RATIO, _WIDE_RATIO = 1e-3, 1e-2


@dataclass(frozen=True, kw_only=True, eq=False)
class Path:
    """The solutions of f + λ·g. Every field is indexed like `lambdas`.

    Attributes
    ----------
    lambdas : ndarray
    x : ndarray or list of LowRankMatrix
        ``x[i]`` is the solution at ``lambdas[i]``.
    fun, gap, residual, nit : ndarray
        As in `Result`. A missing gap is NaN. `nit` is zero at a point that lay on a straight
        stretch of the path, and was certified with no step.
    status : list of Status
    """

    lambdas: Array
    x: Any = field(repr=False)
    fun: Array = field(repr=False)
    gap: Array = field(repr=False)
    residual: Array = field(repr=False)
    nit: Array = field(repr=False)
    status: list[Status] = field(repr=False)
    # Each segment's points and intercepts: for the estimators, which would otherwise refit each.
    _intercepts: Sequence[tuple[Array, Array]] = field(default=(), repr=False)

    @property
    def success(self) -> bool:
        """Whether every point converged."""
        return all(status is Status.CONVERGED for status in self.status)

    def __len__(self) -> int:
        return len(self.lambdas)


def solver_intercepts(found: Path) -> dict[int, Array]:
    """Return, by point, the intercepts that the solver found along with x."""
    return {int(row): c for run in found._intercepts for row, c in zip(*run, strict=True)}


def path(
    f: Loss,
    g: Penalty,
    lambdas: ArrayLike | None = None,
    *,
    n_lambdas: int = 100,
    min_ratio: float | None = None,
    x0: Any = None,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    continuation: bool | Literal["auto"] = "auto",
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Path:
    """Minimise f(x) + λ·g(x) for many λ, from the largest down, each starting from the last.

    Parameters
    ----------
    f : Loss
    g : Penalty
        For MCP and SCAD, λ multiplies the weight at fixed gamma.
    lambdas : array_like, optional
        Non-negative values in any order, which the result keeps. By default they fall
        geometrically from `lambda_max`.
    n_lambdas : int, default 100
        The number of default values.
    min_ratio : float, optional
        The last default value over the first: 1e-3 for data with at least as many rows as
        columns, and otherwise 1e-2.
    x0, solver, tol, max_iter, max_time, continuation, callback, progress
        As in `minimize`. `max_iter` holds for each λ and `max_time` for the whole path.
        A stop by the callback ends the path: the points that remain are marked `stopped`.

    Returns
    -------
    Path

    Warns
    -----
    ConvergenceWarning
        Once, if any point did not converge.
    """
    watch = None if callback is None else _Watch(callback)
    controls = Controls(max_iter, max_time, watch)
    problem, method = plan(make_problem(f, g, x0, tol=tol), solver, continuation)
    grid = _grid(problem, n_lambdas, min_ratio) if lambdas is None else _checked(lambdas)
    order = (-grid).argsort(kind="stable")
    method, table = method.for_path(), _Table(problem, grid)
    with progress_bar(progress, "path", len(grid)) as bar:
        # Segments bypass the loop, which alone calls back and explains a tol below the precision.
        tries_segments = callback is None and epsilon(problem.dtype) <= max(tol, EPS)
        while len(order):
            if tries_segments and not controls.out_of_time():
                segments = method.segments(problem, grid[order], x0, max_iter)
                remaining = len(order)
                with np.errstate(all="ignore"), closing(segments):
                    for segment in segments:
                        rows, order = order[: len(segment.fun)], order[len(segment.fun) :]
                        x0 = table.add_segment(rows, segment) if len(rows) else x0
                        bar.advance(len(rows))
                        if controls.out_of_time():
                            break
                # After one general solve, go back to segments, unless they certified no point.
                tries_segments = len(order) < remaining
            if not len(order):
                break
            row, order = order[0], order[1:]
            stopped = watch is not None and watch.has_stopped
            stage = problem.with_penalty(at_lambda(problem.g, float(grid[row])))
            # λ = 0 can take away what the solver needs, such as a dual norm.
            if grid[row] == 0:
                method = plan(stage, solver, continuation)[1]
            result = solve(stage, method, x0, Controls(max_iter=0) if stopped else controls)
            table.add(row, replace(result, status=Status.STOPPED) if stopped else result)
            x0 = result.x
            bar.advance()
    if table.failures:
        warn(
            f"{len(table.failures)} of {len(grid)} points of the path did not converge. "
            f"At λ = {table.failures[0]}"
        )
    return table.path()


class _Watch:
    """A callback that remembers a stop, which a solve hides if it converges at that moment."""

    def __init__(self, callback: Callable[[State], object]) -> None:
        self._callback, self.has_stopped = check_callable(callback, "callback"), False

    def __call__(self, state: State) -> None:
        try:
            self._callback(state)
        except StopIteration:
            self.has_stopped = True
            raise


class _Table:
    """Collects the points of a path."""

    def __init__(self, problem: Problem, grid: Array) -> None:
        self.failures: list[str] = []
        self._problem, self._lambdas = problem, grid
        self._x: Any = None
        self._fun, self._gap = np.empty(len(grid)), np.empty(len(grid))
        self._residual = np.empty(len(grid))
        self._nit = np.empty(len(grid), int)
        self._status = [Status.CONVERGED] * len(grid)
        self._intercepts: list[tuple[Array, Array]] = []

    def _dense(self) -> Array:
        if self._x is None:
            self._x = np.zeros((len(self._lambdas), *self._problem.shape), self._problem.dtype)
        return np.asarray(self._x)

    def add_segment(self, rows: Array, segment: PathSegment) -> Array:
        """Record a segment, and return its last point."""
        x = self._dense()
        x.reshape(-1)[(rows * x[0].size)[segment.points] + segment.entries] = segment.values
        self._nit[rows], self._fun[rows] = segment.nit, segment.fun
        self._gap[rows], self._residual[rows] = segment.gap, segment.residual
        if segment.intercepts.size:
            self._intercepts.append((rows, segment.intercepts))
        return np.asarray(x[rows[-1]])

    def add(self, row: int, result: Result) -> None:
        if isinstance(result.x, np.ndarray):
            self._dense()
        elif self._x is None:
            self._x = [None] * len(self._lambdas)
        self._x[row], self._nit[row], self._status[row] = result.x, result.nit, result.status
        self._fun[row], self._residual[row] = result.fun, result.residual
        self._gap[row] = np.nan if result.gap is None else result.gap
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            self.failures.append(f"{self._lambdas[row]:.3g}: {result.message}")

    def path(self) -> Path:
        return Path(
            lambdas=self._lambdas, x=self._x, fun=self._fun, gap=self._gap,
            residual=self._residual, nit=self._nit, status=self._status,
            _intercepts=self._intercepts,
        )  # fmt: skip


def _checked(lambdas: ArrayLike) -> Array:
    grid = check_array(lambdas, "lambdas", real=True, ndim=1)
    check_non_negative(grid, "lambdas")
    return grid.astype(np.float64)


def _grid(problem: Problem, count: int, min_ratio: float | None) -> Array:
    count = check_integer(count, "n_lambdas", at_least=1)
    if min_ratio is None:
        rows, columns = getattr(getattr(problem.f, "A", None), "shape", (0, 1))
        min_ratio = _TALL_RATIO if rows >= columns else _WIDE_RATIO
    ratio = check_number(min_ratio, "min_ratio", above=0, at_most=1)
    return np.asarray(lambda_max_of(problem) * ratio ** (np.arange(count) / max(count - 1, 1)))
