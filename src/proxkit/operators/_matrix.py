"""Data matrices in memory, dense or sparse."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double, read_only
from proxkit._core.blas_threads import blas_is_held
from proxkit._core.checks import as_floating, check_finite, check_not_empty
from proxkit._core.renamed import with_current_names
from proxkit._core.threads import in_parallel
from proxkit.operators import _products
from proxkit.operators._blocks import (
    SMALL,
    Moments,
    Scaling,
    check_entries,
    check_sparse_indices,
    column_moments,
    dense_product,
    floating_sparse,
    scaled_columns,
)
from proxkit.operators._data_matrix import DataMatrix

# From this many on, a product is worth the threads of the pool.
_HUGE = 2_000_000
# Up to this many, NumPy tests each for being finite as soon as a kernel would sum them.
_FLAGGED = 300_000
# It sums them in runs of this length, since a row or column may be too short for vectors.
_RUN = 2048


class StoredMatrix(DataMatrix):
    """A data matrix in memory, which can hand out its columns."""

    _kind: str

    def __init__(self, stored: Any, name: str) -> None:
        _check_shape(stored.shape, name)
        super().__init__((stored.shape[1],), (stored.shape[0],), stored.dtype)
        self.array = stored

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} {self._kind} {self.dtype} matrix>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_current_names(state))

    def column_moments(self, weights: Array | None) -> tuple[Moments, bool]:
        weights = np.ones(self.shape[0]) if weights is None else weights
        return column_moments(self.array, weights), scipy.sparse.issparse(self.array)

    def scaled_columns(self, scaling: Scaling) -> DataMatrix:
        return type(self)(scaled_columns(self.array, scaling), "X")

    def _apply(self, x: Array) -> Array:
        return self._forward(x)

    def _apply_adjoint(self, y: Array) -> Array:
        return self._backward(y)

    def _suits_kernels(self, v: Array) -> bool:
        is_real_vector = v.ndim == 1 and v.dtype == np.float64 and self.dtype.kind == "f"
        return bool(is_real_vector and self.array.size > SMALL)

    def columns_product(self, indices: Array, x: Array) -> Array:
        """Return A[:, indices] @ x."""
        return np.asarray(self.array[:, indices] @ x)

    @abstractmethod
    def columns(self, indices: Array) -> Array:
        """Return a dense double-precision copy of some columns."""


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must be 2-dimensional, but has shape {shape}")
    check_not_empty(shape, name)


def _dotted(lines: Array, v: Array, at: Array | None = None) -> Array:
    v, out = np.array(v), np.empty(len(lines))

    def task(start: int, stop: int) -> None:
        if at is None:
            _products.dot_lines(lines, v, out, start, stop)
        else:
            _products.dot_lines_at(lines, at, v, out, start, stop)

    in_parallel(task, len(lines), len(lines) * len(v))
    return out


class DenseMatrix(StoredMatrix):
    """A C- or Fortran-ordered array; any other layout is copied once."""

    _kind = "dense"

    def __init__(self, A: Any, name: str) -> None:
        stored = as_floating(A, name)
        if not (stored.flags.forc and stored.flags.aligned):
            stored = stored.copy(order="K")
        super().__init__(stored, name)
        self.by_column = not stored.flags.c_contiguous
        if stored.size <= _FLAGGED or not self._has_finite_sums():
            check_finite(stored, name)

    def _has_finite_sums(self) -> bool:
        """Sums find any NaN or infinity with no array of flags. BLAS is not used for them, since
        its threads would go on spinning, and take the cores from the solve that follows."""
        entries = self.lines.reshape(-1)
        whole = len(entries) // _RUN * _RUN if self.dtype.kind == "f" else 0
        with np.errstate(all="ignore"):
            sums = _dotted(entries[:whole].reshape(-1, _RUN), np.ones(_RUN)) if whole else 0.0
            return bool(np.isfinite(sums).all() and np.isfinite(entries[whole:].sum()))

    @property
    def lines(self) -> Array:
        """The C-ordered one of A and Aᵀ."""
        return read_only(self.array.T if self.by_column else self.array)

    def _forward(self, x: Array) -> Array:
        if self.array.size <= SMALL:
            return np.asarray(self.array @ x)
        used = np.flatnonzero(x != 0 if x.ndim == 1 else x.any(axis=1))
        # Along a row, one entry in eight already touches every cache line.
        is_sparse = len(used) < len(x) * (0.6 if self.by_column else 0.1)
        if self._suits_kernels(x) and (is_sparse or self._avoids_blas()):
            if self.by_column:
                return self._combined(used, x[used])
            return _dotted(self.lines, x[used], used) if is_sparse else _dotted(self.lines, x)
        return self.columns_product(used, x[used]) if is_sparse else dense_product(self.array, x)

    def columns_product(self, indices: Array, x: Array) -> Array:
        if 4 * len(indices) < self.shape[1]:
            return dense_product(self.array[:, indices], x)
        spread = np.zeros(self.input_shape + x.shape[1:], x.dtype)
        spread[indices] = x
        return dense_product(self.array, spread)

    def _backward(self, y: Array) -> Array:
        if self._suits_kernels(y) and self._avoids_blas():
            return (
                _dotted(self.lines, y) if self.by_column else self._combined(np.arange(len(y)), y)
            )
        if self.dtype.kind == "c":
            return dense_product(self.array.T, y.conj()).conj()
        return dense_product(self.array.T, y)

    def _avoids_blas(self) -> bool:
        return self.dtype == np.float32 or (self.array.size > _HUGE and blas_is_held())

    def _combined(self, at: Array, v: Array) -> Array:
        lines, v = self.lines, np.array(v)

        def task(start: int, stop: int) -> Array:
            out = np.zeros(lines.shape[1])
            _products.add_lines(lines, at[start:stop], v[start:stop], out)
            return out

        first, *others = in_parallel(task, len(at), len(at) * lines.shape[1] / 2)
        return sum(others, first)

    def columns(self, indices: Array) -> Array:
        return as_double(self.array[:, indices])


def _is_finite_and_canonical(csc: Any) -> bool:
    """Make all the checks of a large matrix in one pass, which does not tell what is wrong."""
    if csc.dtype.kind != "f" or (csc.indptr[1:] < csc.indptr[:-1]).any():
        return False
    arrays = read_only(csc.data), read_only(csc.indices), read_only(csc.indptr)
    faults = partial(_products.count_sparse_faults, *arrays, csc.shape[0])
    return not any(in_parallel(faults, csc.shape[1], 2 * len(csc.data)))


class SparseMatrix(StoredMatrix):
    """A matrix in CSC form. Unsorted and repeated indices are fine, and repeats add up."""

    _kind = "sparse"

    def __init__(self, A: Any, name: str) -> None:
        _check_shape(A.shape, name)
        if A.format == "csr":
            check_sparse_indices(A, name)  # Before SciPy follows them to convert it.
        stored = floating_sparse(A, scipy.sparse.csc_array, name)
        if len(stored.data) > _FLAGGED and _is_finite_and_canonical(stored):
            stored.has_canonical_format = True
        else:
            check_entries(stored, name, 0)
        if A.format == "csc" and not stored.has_canonical_format:
            stored = stored.copy()  # Neither side may see the other sort it in place.
        super().__init__(stored, name)

    @property
    def csc_arrays(self) -> tuple[Array, Array, Array]:
        stored = self.array
        return read_only(stored.data), read_only(stored.indices), read_only(stored.indptr)

    def _forward(self, x: Array) -> Array:
        if not self._suits_kernels(x):
            return np.asarray(self.array @ x)
        out = np.zeros(self.output_shape)
        _products.add_sparse(*self.csc_arrays, np.array(x), out)
        return out

    def _backward(self, y: Array) -> Array:
        if not self._suits_kernels(y):
            return np.asarray(self.array.T @ y.conj()).conj()
        arrays, y, out = self.csc_arrays, np.array(y), np.zeros(self.input_shape)

        def task(start: int, stop: int) -> None:
            # Slices of the entries, not of the columns, balance the threads.
            first, last = np.searchsorted(arrays[2], np.array([start, stop], arrays[2].dtype))
            _products.dot_sparse(*arrays, y, out, first, last)

        in_parallel(task, self.array.nnz, 2 * self.array.nnz)
        return out

    def columns(self, indices: Array) -> Array:
        return as_double(self.array[:, indices].toarray())
