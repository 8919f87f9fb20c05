"""Minimisers that share no code with the library."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar


def solved(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def minimum(objective, constraints=()):
    return solved(cp.Problem(cp.Minimize(objective), list(constraints)))


def scalar_minimum(entry, v, step):
    """Return the least ½(x − v)² + step·entry(x): a grid brackets it and a search refines it."""

    def objective(x):
        return 0.5 * (x - v) ** 2 + step * entry(x)

    grid = np.linspace(0, v, 2001)
    best = int(np.argmin(objective(grid)))
    bracket = sorted(grid[[max(best - 1, 0), min(best + 1, 2000)]])
    with np.errstate(invalid="ignore"):
        refined = minimize_scalar(objective, bounds=bracket, options={"xatol": 1e-12})
    return min(objective(grid[best]), refined.fun)
