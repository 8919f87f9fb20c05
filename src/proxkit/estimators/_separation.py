"""Whether unpenalised coefficients separate the classes, so that the likelihood has no maximum."""

from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double
from proxkit._core.linalg import numerical_rank
from proxkit.estimators._data import Data, plus_offset
from proxkit.estimators._objective import Fit

# With more unknowns than this, the linear programs would take far longer than the fit.
_MAX_UNKNOWNS = 500
# A solver carries every margin that can grow without end far beyond this.
_DOUBTFUL = 2.0
# A round adds so many constraints for each unknown.
_BATCH = 4
# On columns of size one, margins below this are the linear program's rounding.
_ZERO = 1e-6


def separating_features(data: Data, fit: Fit, free: Array, has_intercept: bool) -> Array:
    """Return the columns that separate the classes by their `free` coefficients, if any do."""
    free = free.reshape(len(free), -1)
    used = np.flatnonzero(free.any(axis=1))
    if not 0 < free.sum() <= _MAX_UNKNOWNS:
        return used[:0]
    design = _scaled_design(data.X[:, used], has_intercept)
    free = np.vstack([free[used], np.full(free.shape[1], has_intercept)])
    z = data.X @ fit.coef + fit.intercept
    z = (z if data.offset is None else plus_offset(z, data.offset)).reshape(len(z), -1)
    counted = np.ones((len(z), 1), bool) if data.weights is None else data.weights[:, None] > 0
    if data.y.ndim < fit.coef.ndim:
        has_class = (data.y[:, None] == np.arange(z.shape[1])) & counted
        return np.asarray(used[_Margins(design, has_class, free).separating(z)])
    # Each column of y has two classes, of which the first has the score zero.
    marked, second = np.zeros(len(used), bool), np.array([False, True])
    for k, y in enumerate(data.y.reshape(len(z), -1).T):
        margins = _Margins(design, np.column_stack([y < 1, y > 0]) & counted, free[:, [k]] & second)
        marked |= margins.separating(z[:, [k]] * second)
    return np.asarray(used[marked])


class _Margins:
    """How far each row's own class scores above each other class, as a map of the free entries.

    `has_class[i, k]` says whether row i has class k, and `free` has a row for each column of the
    design, whose last is the intercept's, and a column for each class.
    """

    def __init__(self, design: Any, has_class: Array, free: Array) -> None:
        self._design, self._free = design, free
        others = ~np.eye(free.shape[1], dtype=bool)
        self._rows, self._own, self._other = np.nonzero(has_class[:, :, None] & others)

    def _of(self, scores: Array) -> Array:
        return np.asarray(scores[self._rows, self._own] - scores[self._rows, self._other])

    def _matrix(self, chosen: Array) -> Array:
        features, classes = np.nonzero(self._free)
        rows = self._design[self._rows[chosen]]
        signs = (self._own[chosen, None] == classes) * 1.0 - (self._other[chosen, None] == classes)
        return np.asarray(
            (rows.toarray() if scipy.sparse.issparse(rows) else rows)[:, features] * signs
        )

    def separating(self, fitted_scores: Array) -> Array:
        """Mark the columns of a direction in which no margin falls and some rise.

        That is Albert and Anderson's condition. A linear program seeks the greatest sum of margins
        in the unit ℓ1 ball, under constraints that are added as they are violated.
        """
        unknowns, direction = int(self._free.sum()), np.zeros(self._free.shape)
        doubtful = np.flatnonzero(self._of(fitted_scores) < _DOUBTFUL)
        constraints = self._matrix(doubtful[:: len(doubtful) // (_BATCH * unknowns) + 1])
        # Such a direction leaves the doubtful margins as they are, which usually rules it out.
        is_possible = numerical_rank(np.linalg.svd(constraints, compute_uv=False)) < unknowns
        counts = np.zeros(fitted_scores.shape)
        np.add.at(counts, (self._rows, self._own), 1)
        np.add.at(counts, (self._rows, self._other), -1)
        gains = (self._design.T @ counts)[self._free]
        while is_possible and unknowns:
            bounded = np.vstack([np.hstack([-constraints, constraints]), np.ones(2 * unknowns)])
            limits = np.append(np.zeros(len(constraints)), 1)
            found = scipy.optimize.linprog(np.append(-gains, gains), bounded, limits)
            if not (found.success and -found.fun > _ZERO):
                break
            direction[self._free] = found.x[:unknowns] - found.x[unknowns:]
            margins = self._of(self._design @ direction)
            if margins.min() >= -_ZERO * margins.max():
                return np.asarray(np.ptp(direction[:-1], axis=1) > _ZERO)
            if margins.min() >= -_ZERO:
                break
            worst = np.argsort(margins)[: _BATCH * unknowns]
            constraints = np.vstack([constraints, self._matrix(worst[margins[worst] < 0])])
        return np.zeros(len(direction) - 1, bool)


def _scaled_design(X: Any, is_centred: bool) -> Any:
    """Return X with columns whose largest entry is one, and a last column of ones."""
    if scipy.sparse.issparse(X):
        X = scipy.sparse.hstack([X, np.ones((X.shape[0], 1))], format="csr")
        sizes = abs(X).max(axis=0).toarray().ravel()
    else:
        X = as_double(X) - X.min(axis=0) if is_centred else as_double(X)
        X = np.column_stack([X, np.ones(len(X))])
        sizes = np.abs(X).max(axis=0)
    return X @ scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1))
