"""Whether unpenalised coefficients separate the classes, so that the likelihood has no maximum."""

from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double
from proxkit._core.linalg import svd
from proxkit.estimators._data import Data
from proxkit.estimators._objective import Fit

# With more unknowns than this, only the fit itself is tried as a separating direction.
_MAX_UNKNOWNS = 1000
# Margins and singular values below this share of their terms are rounding.
_ROUNDING = 1e-10
# A separating direction lifts some margin above this share of the fit's size.
_CLEAR = 1e-6


def separating_features(data: Data, fit: Fit, free: Array, has_intercept: bool) -> Array:
    """Return the columns that separate the classes by their `free` coefficients, if any do."""
    if not free.any():
        return np.empty(0, np.intp)
    fitted = np.concatenate([fit.coef, np.asarray(fit.intercept)[None]]).reshape(len(free) + 1, -1)
    movable = np.vstack([free.reshape(len(free), -1), np.full(fitted.shape[1], has_intercept)])
    counted = np.ones((len(data.y), 1), bool) if data.weights is None else data.weights[:, None] > 0
    if data.y.ndim < fit.coef.ndim:
        shares = data.y[:, None] == np.arange(fitted.shape[1])
        return np.flatnonzero(_separating_columns(data.X, shares & counted, movable, fitted))
    # Each column of y has two classes, of which the first has the score zero.
    marked, second = np.zeros(len(free), bool), np.array([False, True])
    for k, y in enumerate(data.y.reshape(len(data.y), -1).T):
        shares = np.column_stack([y < 1, y > 0]) & counted
        marked |= _separating_columns(
            data.X, shares, movable[:, [k]] & second, fitted[:, [k]] * second
        )
    return np.flatnonzero(marked)


def _separating_columns(X: Any, shares: Array, free: Array, fitted: Array) -> Array:
    """Mark the columns of a direction in which no row's margin falls and some rise.

    `shares[i, k]` says whether row i has class k. `fitted` has a row for each column of X and a
    last one for the intercepts, a column for each class, and may move where `free` is set.

    The search starts from the fit, which a solver has carried far along any such direction. It
    holds the most negative margins at zero, and projects, until none are left or no direction is.
    """
    used = np.flatnonzero(free[:-1].any(axis=1))
    design, sizes = _scaled_design(X[:, used])
    free = free[[*used, -1]]
    start = (fitted[[*used, -1]] * sizes[:, None])[free]
    size, direction = float(np.abs(start).sum()), np.zeros(free.shape)
    rows, own = np.nonzero(shares)
    direction[free], basis = start, None
    while True:
        scores = (design @ direction)[rows]
        margins = scores[np.arange(len(rows)), own][:, None] - scores
        wrong = np.flatnonzero(margins < -_ROUNDING * size)
        if not len(wrong):
            break
        if len(start) > _MAX_UNKNOWNS:
            return np.zeros(X.shape[1], bool)
        worst = wrong[np.argsort(margins.ravel()[wrong])[: 2 * len(start)]]
        pair, other = np.unravel_index(worst, margins.shape)
        classes = np.eye(free.shape[1])
        held, features = design[rows[pair]], np.nonzero(free)
        held = held.toarray() if scipy.sparse.issparse(held) else held
        constraints = held[:, features[0]] * (classes[own[pair]] - classes[other])[:, features[1]]
        basis = _null_space(constraints, np.eye(len(start)) if basis is None else basis)
        direction[free] = basis @ (basis.T @ start)
    marked = np.zeros(X.shape[1], bool)
    if margins.max() > _CLEAR * size:
        marked[used] = np.ptp(direction[:-1], axis=1) > _CLEAR * size
    return marked


def _scaled_design(X: Any) -> tuple[Any, Array]:
    """Return X with columns of largest entry one and a column of ones, and what each was."""
    if scipy.sparse.issparse(X):
        X = scipy.sparse.hstack([X, np.ones((X.shape[0], 1))], format="csr")
        sizes = abs(X).max(axis=0).toarray().ravel()
    else:
        X = np.column_stack([as_double(X), np.ones(len(X))])
        sizes = np.abs(X).max(axis=0)
    sizes[sizes == 0] = 1
    return X @ scipy.sparse.diags_array(1 / sizes), sizes


def _null_space(constraints: Array, basis: Array) -> Array:
    """Return the part of an orthonormal basis's span on which the constraints vanish."""
    restricted = constraints @ basis
    square = np.vstack([restricted, np.zeros((basis.shape[1], basis.shape[1]))])
    _, values, right = svd(square)
    # The constraints were violated, so at least one direction goes.
    return np.asarray(basis @ right[1:][values[1:] <= _ROUNDING * values[0]].T)
