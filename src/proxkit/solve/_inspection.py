"""Questions about a problem that need no full solve."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, double_dtype, epsilon
from proxkit._core.checks import check_array, check_number
from proxkit._core.dual import critical_lambda, free_entries
from proxkit._core.loss import Loss, point_at, point_at_zero, with_exact_conjugate
from proxkit._core.penalty import Penalty, at_lambda
from proxkit._core.threads import single_threaded_blas
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward
from proxkit.losses._linear import in_memory_form
from proxkit.operators._blocks import SMALL
from proxkit.solve._choice import choose
from proxkit.solve._loop import Controls
from proxkit.solve._minimize import solve
from proxkit.solve._setup import make_problem
from proxkit.solvers import WorkingSet

# Free entries are fitted to this tolerance, at a λ that is raised until no other entry moves.
_FREE_TOL = 1e-13
_RAISE, _MAX_RAISES = 1e3, 20


def certify(
    f: Loss | None, g: Penalty | None, x: Any, *, max_time: float | None = None
) -> Certificate:
    """Measure how close any x is to minimising F = f + g.

    If g is a sum without a prox, the multipliers of its terms take a solve from x to find.

    Parameters
    ----------
    f : Loss or None
    g : Penalty or None
    x : array_like or LowRankMatrix
        The point to judge, such as another library's answer.
    max_time : float, optional
        Some terms need a solve from x to find a bound. It is stopped after this many seconds,
        checked after each iteration, and the gap is then larger, or None.

    Returns
    -------
    Certificate
        `fun` is F(x), `gap` ≥ F(x) − min F or None, and `residual` is the norm of the gradient
        mapping at a step near 1/L.
    """
    if x is None:
        raise ValueError("x must be a point, but is None")
    controls, problem = Controls(max_time=max_time), make_problem(f, g, x, name="x")
    problem = replace(problem, f=with_exact_conjugate(problem.f), out_of_time=controls.out_of_time)
    method = choose("auto", problem)
    with np.errstate(all="ignore"):
        start = method.start(problem, x, "x")
        certificate = method.certify(problem, start)
        is_single = isinstance(x, np.ndarray) and x.dtype.kind in "fc" and epsilon(x.dtype) > EPS
        if certificate.fun == math.inf and is_single:
            # Membership of a set is judged at the precision that x came in.
            point = problem.at(start)
            fun = point.value + float(problem.g(x))
            return replace(certificate, fun=fun, gap=gap_above(problem.bound(point), fun))
    return certificate


def gradient_mapping(f: Loss | None, g: Penalty | None, x: ArrayLike, step: float) -> Array:
    """Return G(x) = (x − g.prox(x − step·∇f(x), step))/step, which is zero at stationary points.

    Parameters
    ----------
    f : Loss or None
    g : Penalty or None
    x : array_like
    step : float
        A positive step.

    Returns
    -------
    ndarray
        G(x), in x's shape.
    """
    step = check_number(step, "step", above=0)
    problem = make_problem(f, g, x, name="x")
    point = problem.at(check_array(x, "x").astype(double_dtype(problem.dtype)))
    return np.asarray((point.x - forward_backward(point, problem.g, step)) / step, problem.dtype)


def lambda_max(f: Loss, g: Penalty) -> float:
    """Return the smallest λ for which zero minimises f + λ·g.

    For a norm g it is the dual norm of ∇f(0). Entries that g leaves free are fitted first, and
    λ is then the smallest at which all others are zero.

    Parameters
    ----------
    f : Loss
    g : Penalty
        A penalty with a kink at zero, such as a norm, the elastic net or MCP.

    Returns
    -------
    float
    """
    return lambda_max_of(make_problem(f, g, None, name="a loss that knows its shape"))


def lambda_max_of(problem: Problem) -> float:
    """Do the work of `lambda_max`."""
    method, form = choose("auto", problem), in_memory_form(problem.f)
    lam = method.lambda_max(problem)
    if lam is None:
        # BLAS's idle threads would spin through the solve that follows, and take its cores.
        is_large = form is not None and math.prod(form.A.shape) > SMALL
        uses_team = is_large and isinstance(method.solver, WorkingSet)
        with single_threaded_blas() if uses_team else nullcontext():
            lam = _from_gradient(problem)
    if lam is None or math.isinf(lam):
        raise ValueError(
            f"no multiple of {problem.g!r} is known to make zero optimal; "
            "that needs a penalty with a kink at zero, such as a norm"
        )
    return lam


def _from_gradient(problem: Problem) -> float | None:
    f, g, zero = problem.f, problem.g, problem.zeros()
    gradient = point_at_zero(f, zero).grad
    if not np.isfinite(gradient).all():
        raise ValueError(f"{f!r} has no finite gradient at zero, so there is no lambda_max")
    free = free_entries(g, zero + 1)
    if free is None:
        return critical_lambda(g, -gradient)
    if free.all():
        return None
    exact = replace(problem, dtype=zero.dtype, tol=_FREE_TOL)
    lam = critical_lambda(g, np.where(free, 0, -gradient))
    for _ in range(_MAX_RAISES):
        if lam is None or math.isinf(lam):
            break
        # Far enough above the answer, only the free entries move.
        lam = _RAISE * lam or 1.0
        stage = exact.with_penalty(at_lambda(g, lam))
        x = solve(stage, choose("auto", stage), None, Controls()).x
        if not x[~free].any():
            return critical_lambda(g, np.where(free, 0, -point_at(f, x).grad))
    return None
