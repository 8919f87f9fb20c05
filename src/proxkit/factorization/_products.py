"""Threaded products of a data matrix with a factor.

Factors are stored with one component to a row: k × m for a matrix of m rows.
"""

from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel
from proxkit._core.threads import in_parallel

# BLAS does about this many operations in the time of one that `in_parallel` counts.
_BLAS_SPEED = 20


def contract(factor: Array, matrix: Any) -> Array:
    """Return factor·matrixᵀ, for a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return _dense(factor, matrix)
    out = np.empty((len(factor), matrix.shape[0]), np.result_type(factor, matrix.dtype))
    rows = np.ascontiguousarray(factor.T)
    in_parallel(
        lambda start, stop: _sparse(
            matrix.indptr, matrix.indices, matrix.data, rows, out, start, stop
        ),
        matrix.shape[0],
        matrix.nnz * len(factor),
    )
    return out


def _dense(factor: Array, matrix: Array) -> Array:
    # The slabs depend on the shape alone, so every number of threads rounds alike.
    length = max(matrix.shape)
    width = max(384, -(-length // 32))
    slabs = [slice(start, start + width) for start in range(0, length, width)]
    work = matrix.size * len(factor) / _BLAS_SPEED
    if len(matrix) < length:
        parts = in_parallel(
            lambda start, stop: [factor[:, s] @ matrix[:, s].T for s in slabs[start:stop]],
            len(slabs),
            work,
        )
        return np.asarray(sum(term for part in parts for term in part))
    out = np.empty((len(factor), length), np.result_type(factor, matrix))

    def fill(start: int, stop: int) -> None:
        for slab in slabs[start:stop]:
            np.matmul(factor, matrix[slab].T, out=out[:, slab])

    in_parallel(fill, len(slabs), work)
    return out


@vector_kernel
def _sparse(
    indptr: Array, indices: Array, data: Array, rows: Array, out: Array, start: int, stop: int
) -> None:
    total = np.empty(len(out), out.dtype)
    for i in range(start, stop):
        total[:] = 0
        for entry in range(indptr[i], indptr[i + 1]):
            value, row = data[entry], rows[indices[entry]]
            for c in range(len(total)):
                total[c] += value * row[c]
        for c in range(len(total)):
            out[c, i] = total[c]


def sampled(x: Array, y: Array, pattern: Any) -> Array:
    """Return the entries of xᵀy that a CSR pattern stores, in its order."""
    out = np.empty(pattern.nnz, np.result_type(x, y))
    x_rows, y_rows = np.ascontiguousarray(x.T), np.ascontiguousarray(y.T)
    in_parallel(
        lambda start, stop: _sampled(
            pattern.indptr, pattern.indices, x_rows, y_rows, out, start, stop
        ),
        pattern.shape[0],
        pattern.nnz * len(x),
    )
    return out


@vector_kernel
def _sampled(
    indptr: Array, indices: Array, x_rows: Array, y_rows: Array, out: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        x = x_rows[i]
        for entry in range(indptr[i], indptr[i + 1]):
            y = y_rows[indices[entry]]
            total = x[0] * y[0]
            for c in range(1, len(x)):
                total += x[c] * y[c]
            out[entry] = total
