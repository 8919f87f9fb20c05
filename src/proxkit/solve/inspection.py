"""Questions about a problem that need no full solve."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, double_dtype, epsilon
from proxkit._core.checks import check_array, check_number
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit.certificates.certificate import Certificate
from proxkit.certificates.gap import gap_above
from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import forward_backward
from proxkit.solve.choice import choose
from proxkit.solve.loop import Controls
from proxkit.solve.minimize import solve
from proxkit.solve.setup import make_problem


def certify(f: Loss | None, g: Penalty | None, x: Any) -> Certificate:
    """Measure how close anyone's x is to minimising F = f + g.

    Parameters
    ----------
    f : Loss or None
    g : Penalty or None
    x : array_like or LowRankMatrix

    Returns
    -------
    Certificate
        `fun` is F(x), `gap` ≥ F(x) − min F or None, and `residual` is the norm of the gradient
        mapping at a step near 1/L.
    """
    if x is None:
        raise ValueError("x must be a point, but is None")
    problem = make_problem(f, g, x, name="x")
    problem = replace(problem, f=problem.f._unhurried())
    solver = choose("auto", problem)
    with np.errstate(all="ignore"):
        start = solver._start(problem, x, "x")
        certificate = solver._assess(problem, start)
        is_single = isinstance(x, np.ndarray) and x.dtype.kind in "fc" and epsilon(x.dtype) > EPS
        if certificate.fun == math.inf and is_single:
            # Membership of a set is judged at the precision that x came in.
            point = problem.f._at(start)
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
    point = problem.f._at(check_array(x, "x").astype(double_dtype(problem.dtype)))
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
    return top_level(make_problem(f, g, None, name="a loss that knows its shape"))


def top_level(problem: Problem) -> float:
    """Do the work of `lambda_max`."""
    level = choose("auto", problem)._zero_level(problem)
    if level is None:
        level = _dense_top_level(problem)
    if level is None or math.isinf(level):
        raise ValueError(
            f"no multiple of {problem.g!r} is known to make zero optimal; "
            "that needs a penalty with a kink at zero, such as a norm"
        )
    return level


def _dense_top_level(problem: Problem) -> float | None:
    f, g, zero = problem.f, problem.g, problem.zeros()
    gradient = f._at_zero(zero).grad
    free = g._free(zero + 1)
    if free is None:
        return g._zero_level(-gradient)
    if free.all():
        return None
    exact = replace(problem, dtype=zero.dtype, tol=1e-13)
    level = g._zero_level(np.where(free, 0, -gradient))
    for _ in range(20):
        if level is None or math.isinf(level):
            break
        # Far enough above the answer, only the free entries move.
        stage = exact.with_penalty(g._at_level(1e3 * level or 1.0))
        x = solve(stage, choose("auto", stage), None, Controls()).x
        if not x[~free].any():
            return g._zero_level(np.where(free, 0, -f._at(x).grad))
        level = 1e3 * level or 1.0
    return None
