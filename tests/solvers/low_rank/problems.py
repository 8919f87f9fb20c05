import cvxpy as cp
import numpy as np

import proxkit as pk


def planted(shape, count, rank, seed=0, noise=0.0):
    """Return the loss on uniformly sampled entries of a Gaussian product, and that product."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    rows, cols = np.divmod(rng.choice(truth.size, count, replace=False), shape[1])
    values = truth[rows, cols] + noise * rng.standard_normal(count)
    return pk.losses.ObservedEntries(rows, cols, values, shape), truth


def error(x, truth):
    return np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth)


def gradient(f, x):
    dense = np.zeros(f.shape)
    dense[f.rows, f.cols] = np.asarray(x)[f.rows, f.cols] - f.values
    return dense


def objective(f, weight, x):
    return 0.5 * np.sum(gradient(f, x) ** 2) + weight * np.linalg.norm(np.asarray(x), "nuc")


def dense_gap(f, weight, x):
    """Return the gap at the best feasible multiple of the gradient, from full SVDs."""
    misfit = gradient(f, x)
    u = misfit[f.rows, f.cols]
    scale = np.clip(-(u @ f.values) / (u @ u), 0, weight / np.linalg.norm(misfit, 2))
    return objective(f, weight, x) + 0.5 * scale**2 * (u @ u) + scale * (u @ f.values)


def cvxpy_optimum(f, weight):
    x = cp.Variable(f.shape)
    fit = 0.5 * cp.sum_squares(x[f.rows, f.cols] - f.values)
    return cp.Problem(cp.Minimize(fit + weight * cp.normNuc(x))).solve(cp.CLARABEL), x.value
