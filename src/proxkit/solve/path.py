"""Solutions along a sequence of penalty levels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_array, check_integer, check_number, check_weight
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit._core.progress import progress_bar
from proxkit._core.result import State, Status, warn
from proxkit.certificates.problem import Problem
from proxkit.solve.inspection import top_level
from proxkit.solve.loop import Controls
from proxkit.solve.minimize import plan, solve
from proxkit.solve.setup import make_problem
from proxkit.solvers._base import Solver


@dataclass(frozen=True, kw_only=True, eq=False)
class Path:
    """The solutions of f + λ·g. Every field is indexed like `lambdas`.

    Attributes
    ----------
    lambdas : ndarray
    x : ndarray or list of LowRankMatrix
        ``x[i]`` is the solution at ``lambdas[i]``.
    fun, gap, residual, nit : ndarray
        As in `Result`. A missing gap is NaN.
    status : list of Status
    success : bool
        Whether every point converged.
    """

    lambdas: Array
    x: Any = field(repr=False)
    fun: Array = field(repr=False)
    gap: Array = field(repr=False)
    residual: Array = field(repr=False)
    nit: Array = field(repr=False)
    status: list[Status] = field(repr=False)

    @property
    def success(self) -> bool:
        return all(status is Status.CONVERGED for status in self.status)

    def __len__(self) -> int:
        return len(self.lambdas)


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
        Non-negative levels in any order, which the result keeps. By default they fall
        geometrically from `lambda_max`.
    n_lambdas : int, default 100
        The number of default levels.
    min_ratio : float, optional
        The last default level over the first: 1e-3 for data with at least as many rows as
        columns, and otherwise 1e-2.
    x0, solver, tol, max_iter, max_time, continuation, callback, progress
        As in `minimize`. `max_iter` holds for each level and `max_time` for the whole path.
        A stop by the callback ends the path: the levels that remain are marked `stopped`.

    Returns
    -------
    Path

    Warns
    -----
    ConvergenceWarning
        Once, if any level did not converge.
    """
    controls = Controls(max_iter, max_time, callback)
    problem, method = plan(make_problem(f, g, x0, tol=tol), solver, continuation)
    levels = _grid(problem, n_lambdas, min_ratio) if lambdas is None else _checked(lambdas)
    results: list[Any] = [None] * len(levels)
    with progress_bar(progress, "path", len(levels)) as bar:
        for index in np.argsort(-levels, kind="stable"):
            stage = problem.with_penalty(problem.g._at_level(float(levels[index])))
            results[index] = solve(stage, method, x0, controls)
            x0 = results[index].x
            bar.advance()
    failed = [r for r in results if r.status not in (Status.CONVERGED, Status.STOPPED)]
    if failed:
        warn(f"{len(failed)} of {len(levels)} path points failed. The first: {failed[0].message}")
    xs = [r.x for r in results]
    return Path(
        lambdas=levels,
        x=np.stack(xs) if isinstance(xs[0], np.ndarray) else xs,
        fun=np.array([r.fun for r in results]),
        gap=np.array([r.gap for r in results], float),
        residual=np.array([r.residual for r in results]),
        nit=np.array([r.nit for r in results]),
        status=[r.status for r in results],
    )


def _checked(lambdas: ArrayLike) -> Array:
    return np.array(check_weight(check_array(lambdas, "lambdas", ndim=1), "lambdas"))


def _grid(problem: Problem, count: int, min_ratio: float | None) -> Array:
    count = check_integer(count, "n_lambdas", at_least=1)
    if min_ratio is None:
        rows, columns = getattr(getattr(problem.f, "A", None), "shape", (0, 1))
        min_ratio = 1e-3 if rows >= columns else 1e-2
    ratio = check_number(min_ratio, "min_ratio", above=0, at_most=1)
    return np.asarray(top_level(problem) * ratio ** (np.arange(count) / max(count - 1, 1)))
