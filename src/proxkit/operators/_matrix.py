"""Matrices whose entries are stored, dense or sparse."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double, read_only
from proxkit._core.checks import as_floating, check_finite, check_not_empty, refuse_non_finite
from proxkit._core.threads import blas_is_held, in_parallel
from proxkit.operators import _products
from proxkit.operators._base import Operator

# Below this many entries NumPy and SciPy are as quick as a kernel, and need no compiling.
SMALL = 50_000
# From this many on, a product is worth the threads of the pool.
_HUGE = 2_000_000
# Single-precision data is widened this many entries at a time.
_BLOCK = 1 << 18


class Matrix(Operator):
    """An operator that can hand out its columns. `_stored` is the array, never to be written."""

    _kind: str

    def __init__(self, stored: Any, name: str) -> None:
        _check_shape(stored.shape, name)
        super().__init__((stored.shape[1],), (stored.shape[0],), stored.dtype)
        self._stored = stored

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} {self._kind} {self.dtype} matrix>"

    def _apply(self, x: Array) -> Array:
        return self._forward(x)

    def _apply_adjoint(self, y: Array) -> Array:
        return self._backward(y)

    def _suits_kernels(self, v: Array) -> bool:
        is_real_vector = v.ndim == 1 and v.dtype == np.float64 and self.dtype.kind == "f"
        return bool(is_real_vector and self._stored.size > SMALL)

    def _apply_columns(self, indices: Array, x: Array) -> Array:
        """Return A[:, indices] @ x."""
        return np.asarray(self._stored[:, indices] @ x)

    @abstractmethod
    def _columns(self, indices: Array) -> Array:
        """Return a dense double-precision copy of some columns."""


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must be 2-dimensional, but has shape {shape}")
    check_not_empty(shape, name)


class DenseMatrix(Matrix):
    """A C- or Fortran-ordered array; any other layout is copied once."""

    _kind = "dense"

    def __init__(self, A: Any, name: str) -> None:
        stored = as_floating(A, name)
        if not (stored.flags.forc and stored.flags.aligned):
            stored = stored.copy(order="K")
        super().__init__(stored, name)
        self._by_column = not stored.flags.c_contiguous
        # One threaded product finds any NaN or infinity, with no array of flags. Tall data is
        # solved on the pool, so BLAS's threads are left asleep.
        ones = np.ones(self._lines.shape[1], self.dtype)
        is_tall = (
            stored.size > _HUGE and len(stored) > 64 * stored.shape[1] and stored.dtype.kind == "f"
        )
        with np.errstate(all="ignore"):
            sums = self._dotted(as_double(ones)) if is_tall else self._lines @ ones
        if not np.isfinite(sums).all():
            check_finite(stored, name)

    @property
    def _lines(self) -> Array:
        """The C-ordered one of A and Aᵀ."""
        return read_only(self._stored.T if self._by_column else self._stored)

    def _forward(self, x: Array) -> Array:
        if self._stored.size <= SMALL:
            return np.asarray(self._stored @ x)
        used = np.flatnonzero(x != 0 if x.ndim == 1 else x.any(axis=1))
        # Along a row, one entry in eight already touches every cache line.
        is_sparse = len(used) < len(x) * (0.6 if self._by_column else 0.1)
        if self._suits_kernels(x) and (is_sparse or self._avoids_blas()):
            if self._by_column:
                return self._combined(used, x[used])
            return self._dotted(x[used], used) if is_sparse else self._dotted(x)
        return self._apply_columns(used, x[used]) if is_sparse else _product(self._stored, x)

    def _apply_columns(self, indices: Array, x: Array) -> Array:
        if 4 * len(indices) < self.shape[1]:
            return _product(self._stored[:, indices], x)
        spread = np.zeros(self.input_shape + x.shape[1:], x.dtype)
        spread[indices] = x
        return _product(self._stored, spread)

    def _backward(self, y: Array) -> Array:
        if self._suits_kernels(y) and self._avoids_blas():
            return self._dotted(y) if self._by_column else self._combined(np.arange(len(y)), y)
        if self.dtype.kind == "c":
            return _product(self._stored.T, y.conj()).conj()
        return _product(self._stored.T, y)

    def _avoids_blas(self) -> bool:
        return self.dtype == np.float32 or (self._stored.size > _HUGE and blas_is_held())

    def _dotted(self, v: Array, at: Array | None = None) -> Array:
        lines, v = self._lines, np.array(v)
        out = np.empty(len(lines))

        def task(start: int, stop: int) -> None:
            if at is None:
                _products.dot_lines(lines, v, out, start, stop)
            else:
                _products.dot_lines_at(lines, at, v, out, start, stop)

        in_parallel(task, len(lines), len(lines) * len(v))
        return out

    def _combined(self, at: Array, v: Array) -> Array:
        lines, v = self._lines, np.array(v)

        def task(start: int, stop: int) -> Array:
            out = np.zeros(lines.shape[1])
            _products.add_lines(lines, at[start:stop], v[start:stop], out)
            return out

        first, *others = in_parallel(task, len(at), len(at) * lines.shape[1] / 2)
        return sum(others, first)

    def _columns(self, indices: Array) -> Array:
        return as_double(self._stored[:, indices])


def _product(matrix: Array, v: Array) -> Array:
    """Return matrix @ v without ever widening the whole matrix to v's dtype."""
    dtype = np.promote_types(matrix.dtype, v.dtype)
    if dtype == matrix.dtype or matrix.size <= _BLOCK:
        if v.ndim == 1 or matrix.size <= SMALL:
            return np.asarray(matrix @ v)
        # OpenBLAS is quicker with the thin factor first. The product keeps v's layout.
        return np.asarray((v.T @ matrix.T).T, order="C" if v.flags.c_contiguous else "F")
    if v.dtype.kind == "c" and matrix.dtype.kind == "f":
        return np.asarray(_product(matrix, v.real) + 1j * _product(matrix, v.imag), dtype)
    if matrix.flags.c_contiguous:
        size = max(1, _BLOCK // matrix.shape[1])
        blocks = range(0, len(matrix), size)
        return np.concatenate([matrix[i : i + size].astype(dtype) @ v for i in blocks])
    size = max(64, _BLOCK // len(matrix))
    blocks = range(0, len(v), size)
    return np.asarray(sum(matrix[:, i : i + size].astype(dtype) @ v[i : i + size] for i in blocks))


class SparseMatrix(Matrix):
    """A matrix in CSC form. Unsorted and repeated indices are fine, and repeats add up."""

    _kind = "sparse"

    def __init__(self, A: Any, name: str) -> None:
        _check_shape(A.shape, name)
        if A.format in ("csr", "csc"):
            _check_indices(A, name)
        stored = scipy.sparse.csc_array(A)
        # Contiguous arrays of one dtype each keep the kernels to a few signatures.
        stored.data = np.ascontiguousarray(as_floating(stored.data, name))
        stored.indices = np.ascontiguousarray(stored.indices)
        super().__init__(stored, name)
        if not np.isfinite(stored.data).all():
            entries = stored.tocoo()
            bad = np.argmin(np.isfinite(entries.data))
            refuse_non_finite(name, entries.data[bad], (entries.row[bad], entries.col[bad]))

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        stored = self._stored
        return read_only(stored.data), read_only(stored.indices), read_only(stored.indptr)

    def _forward(self, x: Array) -> Array:
        if not self._suits_kernels(x):
            return np.asarray(self._stored @ x)
        out = np.zeros(self.output_shape)
        _products.add_sparse(*self._arrays, np.array(x), out)
        return out

    def _backward(self, y: Array) -> Array:
        if not self._suits_kernels(y):
            return np.asarray(self._stored.T @ y.conj()).conj()
        arrays, y, out = self._arrays, np.array(y), np.zeros(self.input_shape)

        def task(start: int, stop: int) -> None:
            # Slices of the entries, not of the columns, balance the threads.
            first, last = np.searchsorted(arrays[2], np.array([start, stop], arrays[2].dtype))
            _products.dot_sparse(*arrays, y, out, first, last)

        in_parallel(task, self._stored.nnz, 2 * self._stored.nnz)
        return out

    def _columns(self, indices: Array) -> Array:
        return as_double(self._stored[:, indices].toarray())


def _check_indices(A: Any, name: str) -> None:
    """SciPy trusts the indices it is given, and so do the kernels."""
    limit = A.shape[A.format == "csr"]
    if A.indices.size and not 0 <= A.indices.min() <= A.indices.max() < limit:
        found = A.indices.min() if A.indices.min() < 0 else A.indices.max()
        raise ValueError(f"{name} has the index {found}, out of range for its shape {A.shape}")
    if (A.indptr[1:] < A.indptr[:-1]).any():
        raise ValueError(f"{name} has an index pointer that decreases")
