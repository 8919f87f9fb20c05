"""Small lasso problems and their optima from CVXPY."""

import cvxpy as cp
import numpy as np


def gaussian(n=40, p=60, seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, p)) + correlation * rng.standard_normal((n, 1))
    truth = rng.standard_normal(p) * (np.arange(p) % 7 == 0)
    return A, A @ truth + 0.3 * rng.standard_normal(n)


def optimum(A, b, l1, l2=0.0, *, weights=1.0, intercept=False, positive=False):
    """Return the minimiser and the minimum of the elastic net."""
    x = cp.Variable(A.shape[1], nonneg=positive)
    residual = A @ x - b + (cp.Variable() if intercept else 0)
    fit = cp.sum(cp.multiply(weights, cp.square(residual))) / 2
    penalty = cp.sum(cp.multiply(l1, cp.abs(x))) + l2 / 2 * cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(fit + penalty))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value, problem.value


def largest_violation(gradient, x, weight):
    """Return how far x is from the lasso's optimality conditions, relative to the weight."""
    off = np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(x)))
    return off.max() / weight
