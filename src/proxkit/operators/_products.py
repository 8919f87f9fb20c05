"""Kernels on a stored matrix, for what BLAS and SciPy lack: sparse x, mixed precision, threads.

A dense `lines` holds the rows of a C-ordered matrix, or the columns of a Fortran-ordered one.
"""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel


@vector_kernel
def dot_lines(lines: Array, v: Array, out: Array, start: int, stop: int) -> None:
    """out[i] = ⟨lines[i], v⟩, four lines at a time to spare traffic on v."""
    whole = stop - (stop - start) % 4
    for i in range(start, whole, 4):
        a, b, c, d = lines[i], lines[i + 1], lines[i + 2], lines[i + 3]
        ta = tb = tc = td = 0.0
        for k in range(len(v)):
            ta, tb, tc, td = ta + a[k] * v[k], tb + b[k] * v[k], tc + c[k] * v[k], td + d[k] * v[k]
        out[i], out[i + 1], out[i + 2], out[i + 3] = ta, tb, tc, td
    for i in range(whole, stop):
        a, ta = lines[i], 0.0
        for k in range(len(v)):
            ta += a[k] * v[k]
        out[i] = ta


@vector_kernel
def dot_lines_at(lines: Array, at: Array, v: Array, out: Array, start: int, stop: int) -> None:
    """out[i] = ⟨lines[i, at], v⟩."""
    for i in range(start, stop):
        line, total = lines[i], 0.0
        for k in range(len(at)):
            total += line[np.uintp(at[k])] * v[k]
        out[i] = total


@vector_kernel
def add_lines(lines: Array, at: Array, v: Array, out: Array) -> None:
    """out += Σₖ v[k]·lines[at[k]], four lines at a time to spare traffic on `out`."""
    whole = len(at) - len(at) % 4
    for k in range(0, whole, 4):
        a, b, c, d = lines[at[k]], lines[at[k + 1]], lines[at[k + 2]], lines[at[k + 3]]
        va, vb, vc, vd = v[k], v[k + 1], v[k + 2], v[k + 3]
        for i in range(len(out)):
            out[i] += va * a[i] + vb * b[i] + vc * c[i] + vd * d[i]
    for k in range(whole, len(at)):
        a, va = lines[at[k]], v[k]
        for i in range(len(out)):
            out[i] += va * a[i]


@vector_kernel
def dot_sparse(
    data: Array, indices: Array, indptr: Array, v: Array, out: Array, start: int, stop: int
) -> None:
    """out[j] = ⟨column j, v⟩ of a CSC matrix."""
    for j in range(start, stop):
        total = 0.0
        for k in range(np.uintp(indptr[j]), np.uintp(indptr[j + 1])):
            total += data[k] * v[np.uintp(indices[k])]
        out[j] = total


@vector_kernel
def add_sparse(data: Array, indices: Array, indptr: Array, v: Array, out: Array) -> None:
    """out += Σⱼ v[j]·(column j) of a CSC matrix, skipping the zeros of v."""
    for j in range(len(v)):
        factor = v[j]
        if factor != 0:
            for k in range(np.uintp(indptr[j]), np.uintp(indptr[j + 1])):
                out[np.uintp(indices[k])] += factor * data[k]


@vector_kernel
def count_sparse_faults(
    data: Array, indices: Array, indptr: Array, n: int, first: int, last: int
) -> int:
    """Count, in some columns, entries that are not finite and rows out of range or of order."""
    start, stop, faults = indptr[first], indptr[last], 0
    values, rows = data[start:stop], indices[start:stop]
    for k in range(len(rows)):
        faults += (not abs(values[k]) < np.inf) | (rows[k] < 0) | (rows[k] >= n)
    # One loop over all the columns vectorises, so the falls between them are taken off later.
    later = rows[1:]
    for k in range(len(later)):
        faults += later[k] <= rows[k]
    for j in range(first, last):
        if start < indptr[j] < indptr[j + 1]:
            faults -= indices[indptr[j]] <= indices[indptr[j] - 1]
    return faults
