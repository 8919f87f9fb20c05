"""Checks, products and column statistics of a block of rows, given as a dense or sparse array.

A matrix in memory is one such block, and a distributed one is many.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import as_floating, refuse_non_finite

SMALL = 50_000
"""Below this many entries NumPy and SciPy are as quick as a kernel, and need no compiling."""

# A temporary, such as single-precision data that is widened, holds this many entries at a time.
_BLOCK = 1 << 18


_SPARSE_ARRAYS = ("data", "indices", "indptr")


class Scaling(NamedTuple):
    """The columns that a solve sees are (X − center)/scale."""

    center: Array
    scale: Array


@dataclass(frozen=True)
class Moments:
    """A positive total weight, weighted means, and sums of squared deviations from them.

    Chan's update keeps a constant's mean exact, and subtracts no large squares.
    """

    weight: float
    mean: Array
    squares: Any = 0.0

    def __add__(self, other: "Moments") -> "Moments":
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        squares = self.squares + other.squares + np.abs(step) ** 2 * (self.weight * share)
        return Moments(weight, self.mean + share * step, squares)


def check_sparse_indices(A: Any, name: str) -> None:
    """SciPy trusts the indices it is given, and so do the kernels."""
    limit = A.shape[A.format == "csr"]
    # Read without its sign, a negative index is huge, so one pass finds both kinds.
    if A.indices.size and A.indices.view(f"u{A.indices.itemsize}").max() >= limit:
        found = A.indices.min() if A.indices.min() < 0 else A.indices.max()
        raise ValueError(f"{name} has the index {found}, out of range for its shape {A.shape}")
    if (A.indptr[1:] < A.indptr[:-1]).any():
        raise ValueError(f"{name} has an index pointer that decreases")


def dense_product(matrix: Array, v: Array) -> Array:
    """Return matrix @ v without ever widening the whole matrix to v's dtype."""
    dtype = np.promote_types(matrix.dtype, v.dtype)
    if dtype == matrix.dtype or matrix.size <= _BLOCK:
        if v.ndim == 1 or matrix.size <= SMALL:
            return np.asarray(matrix @ v)
        # OpenBLAS is quicker with the thin factor first. The product keeps v's layout.
        return np.asarray((v.T @ matrix.T).T, order="C" if v.flags.c_contiguous else "F")
    if v.dtype.kind == "c" and matrix.dtype.kind == "f":
        return np.asarray(dense_product(matrix, v.real) + 1j * dense_product(matrix, v.imag), dtype)
    if matrix.flags.c_contiguous:
        size = max(1, _BLOCK // matrix.shape[1])
        blocks = range(0, len(matrix), size)
        return np.concatenate([matrix[i : i + size].astype(dtype) @ v for i in blocks])
    size = max(64, _BLOCK // len(matrix))
    blocks = range(0, len(v), size)
    return np.asarray(sum(matrix[:, i : i + size].astype(dtype) @ v[i : i + size] for i in blocks))


def floating_sparse(A: Any, kind: type, name: str) -> Any:
    """Return A as a CSR or CSC array of floats, which shares all of A's arrays or none of them.

    SciPy sorts and prunes a matrix in place, even in calls such as `max`. That would scramble
    a second matrix that shared only its indices.
    """
    converted = kind(A)
    # Contiguous arrays of one dtype each keep the kernels to a few signatures.
    converted.data = np.ascontiguousarray(as_floating(converted.data, name))
    converted.indices = np.ascontiguousarray(converted.indices)
    if A.format == converted.format:
        pairs = ((getattr(A, part), getattr(converted, part)) for part in _SPARSE_ARRAYS)
        shared = [np.may_share_memory(*pair) for pair in pairs]
        if any(shared) and not all(shared):
            return converted.copy()
    return converted


def check_entries(block: Any, name: str, start: int | None) -> None:
    """Refuse NaN and infinity, by their index in the whole array if `start` is known."""
    index: tuple[Any, ...]
    if scipy.sparse.issparse(block):
        check_sparse_indices(block, name)
        if np.isfinite(block.data).all():
            return
        entries = block.tocoo()
        bad = np.argmin(np.isfinite(entries.data))
        value, index = entries.data[bad], (entries.row[bad], entries.col[bad])
    else:
        # One product clears most blocks, with no array of flags.
        with np.errstate(all="ignore"):
            sums = block if block.ndim == 1 else block @ np.ones(block.shape[1], block.dtype)
        if np.isfinite(sums).all() or (finite := np.isfinite(block)).all():
            return
        index = np.unravel_index(np.argmin(finite), block.shape)
        value = block[index]
    refuse_non_finite(name, value, () if start is None else (start + int(index[0]), *index[1:]))


def block_product(X: Any, x: Array) -> Array:
    """Return Xx."""
    return dense_product(X, x) if isinstance(X, np.ndarray) else np.asarray(X @ x)


def block_adjoint_product(X: Any, u: Array) -> Array:
    """Return Xᴴu."""
    return block_product(X.T, u.conj()).conj()


def column_means(X: Any, weights: Array) -> Array:
    """Return the weighted mean of each column, which is exact for a constant one."""
    shares = weights / weights.sum()
    means = block_product(X.T, shares)
    heaviest = int(np.argmax(shares))
    origin = X[heaviest : heaviest + 1]
    origin = as_double(origin if isinstance(origin, np.ndarray) else origin.toarray())[0]
    close = np.flatnonzero((np.abs(means - origin) <= 1e-9 * np.abs(origin)) & (origin != 0))
    if len(close):
        columns = X[:, close] if isinstance(X, np.ndarray) else X[:, close].toarray()
        means[close] = origin[close] + shares @ (columns - origin[close])
    return means


def column_moments(X: Any, weights: Array) -> Moments:
    """Return the weighted mean of each column, and the sum of squared deviations from it."""
    (n, p), means = X.shape, column_means(X, weights)
    if isinstance(X, np.ndarray):
        squares, size = np.zeros(p), max(1, _BLOCK // p)
        for start in range(0, n, size):
            deviations = X[start : start + size] - means
            squares += weights[start : start + size] @ np.square(deviations, out=deviations)
        return Moments(float(weights.sum()), means, squares)
    entries = scipy.sparse.csc_array(X, copy=True)
    entries.sum_duplicates()
    columns, stored = np.repeat(np.arange(p), np.diff(entries.indptr)), weights[entries.indices]
    is_full = np.bincount(columns, stored > 0, p) == np.count_nonzero(weights)
    absent = np.where(is_full, 0, np.maximum(weights.sum() - np.bincount(columns, stored, p), 0))
    squares = np.bincount(columns, stored * (entries.data - means[columns]) ** 2, p)
    return Moments(float(weights.sum()), means, squares + absent * means**2)


def scaled_columns(X: Any, scaling: Scaling) -> Any:
    """Return a scaled copy in X's own dtype and order. A sparse X is not centred."""
    if isinstance(X, np.ndarray):
        scaled = np.subtract(X, scaling.center, out=np.empty_like(X))
        return np.divide(scaled, scaling.scale, out=scaled)
    scaled = scipy.sparse.csc_array(X, copy=True)
    scaled.data /= np.repeat(scaling.scale, np.diff(scaled.indptr))
    return scaled
