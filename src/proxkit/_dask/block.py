"""What a task does with the one block of rows, dense or sparse, that it is given."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.checks import as_floating
from proxkit.operators._blocks import floating_sparse

# Rows are copied for a Gram matrix about this many entries at a time.
_SLICE = 1 << 19


class Block(NamedTuple):
    """The rows from `start` on. A pass may lack any of the arrays."""

    start: int
    X: Any
    b: Any
    weights: Any
    offset: Any = None

    def row_weights(self) -> Array:
        size = len(self.b) if self.X is None else self.X.shape[0]
        return np.ones(size) if self.weights is None else np.asarray(self.weights, np.float64)


def as_scipy(X: Any) -> Any:
    """Convert a block of the `sparse` package, and leave any other alone."""
    return X.to_scipy_sparse() if hasattr(X, "to_scipy_sparse") else X


def as_matrix(X: Any, name: str) -> Any:
    """Return a block as a floating-point array, or as a CSR or CSC one."""
    X = as_scipy(X)
    if not scipy.sparse.issparse(X):
        return as_floating(X, name)
    kind = scipy.sparse.csc_array if X.format == "csc" else scipy.sparse.csr_array
    return floating_sparse(X, kind, name)


def bordered_gram(X: Any, weights: Array, features: Array | None, centres: Array) -> Array:
    """Return CᴴWC for C = [X[:, features] − centres, 1]. A sparse X has no centres."""
    roots, m = np.sqrt(weights), len(centres)
    chosen = slice(None) if features is None else features
    if scipy.sparse.issparse(X):
        columns = scipy.sparse.hstack([X[:, chosen], np.ones((len(roots), 1))], "csr")
        columns = scipy.sparse.diags_array(roots) @ columns
        return np.asarray((columns.conj().T @ columns).toarray())
    is_weighted = bool((weights != 1).any())
    if features is None and X.dtype == np.float64 and not (is_weighted or centres.any()):
        sums = weights @ X
        return np.block([[X.T @ X, sums[:, None]], [sums, len(X)]])
    size = min(max(_SLICE // m, 2 * m), len(X))
    order: Any = "F" if X.strides[0] < X.strides[1] else "C"
    scratch = np.empty((size, m + 1), np.result_type(X, centres), order)
    total = np.zeros((m + 1, m + 1), scratch.dtype)
    for start in range(0, len(X), size):
        rows = slice(start, start + size)
        columns = scratch[: len(roots[rows])]
        np.subtract(X[rows, chosen], centres, out=columns[:, :m])
        columns[:, m] = 1
        if is_weighted:
            columns *= roots[rows, None]
        total += columns.conj().T @ columns
    return total
