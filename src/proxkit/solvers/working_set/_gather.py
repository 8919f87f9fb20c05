"""Kernels that copy the working columns out of a design."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel


@vector_kernel
def gather_columns(
    lines: Array, features: Array, tasks: Array, centres: Array, roots: Array,
    first: int, out: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """out[e, i] = (A[first + i, features[e]] − centres[e])·roots[tasks[e], i].

    `lines` is Aᵀ in C order. The feature −1 is a column of ones.
    """
    for e in range(start, stop):
        target, root, centre = out[e], roots[tasks[e]], centres[e]
        source = lines[features[e]][first:]
        if features[e] < 0:
            for i in range(len(target)):
                target[i] = root[i]
        else:
            for i in range(len(target)):
                target[i] = (source[i] - centre) * root[i]


@vector_kernel
def gather_from_rows(
    lines: Array, features: Array, tasks: Array, centres: Array, roots: Array,
    first: int, out: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Like `gather_columns` where `lines` is A itself, for rows `start` to `stop` of the copy."""
    # Sixteen rows at a time fill whole cache lines of `out`.
    for tile in range(start, stop, 16):
        for e in range(len(features)):
            j, task, centre = np.uintp(max(features[e], 0)), np.uintp(tasks[e]), centres[e]
            for i in range(np.uintp(tile), np.uintp(min(tile + 16, stop))):
                row = np.uintp(first) + i
                out[e, i] = (lines[row, j] - centre if features[e] >= 0 else 1.0) * roots[task, i]


@vector_kernel
def gather_sparse(
    data: Array, indices: Array, indptr: Array, features: Array, tasks: Array, centres: Array,
    roots: Array, starts: Array, values: Array, rows: Array, squares: Array,
) -> None:  # fmt: skip
    """Copy CSC columns times `roots`, adding up repeated indices, with their sums of squares.

    `starts` gets the new column pointers. A column with a centre is copied with all its rows.
    """
    n, place = roots.shape[1], np.uintp(0)
    place_of = np.zeros(n, np.uintp)
    for e in range(len(features)):
        j, root, first = features[e], roots[tasks[e]], place
        starts[e] = first
        source, disorder = np.uintp(indptr[j]), 0
        size = np.uintp(0 if j < 0 else indptr[j + 1] - indptr[j])
        if j < 0 or centres[e] != 0:
            whole = values[first : first + np.uintp(n)]
            for i in range(n):
                whole[i] = 1.0 if j < 0 else -centres[e]
            for k in range(source, source + size):
                whole[indices[k]] += data[k]
            size = np.uintp(n)
            for k in range(size):
                rows[first + k], whole[k] = k, whole[k] * root[k]
        else:
            for k in range(size):
                row = np.uintp(indices[source + k])
                rows[first + k], values[first + k] = row, root[row] * data[source + k]
        for k in range(first + np.uintp(1), first + size):
            disorder += rows[k] <= rows[k - np.uintp(1)]
        if disorder:
            for k in range(first, first + size):
                seen = place_of[rows[k]]
                if first <= seen < place and rows[seen] == rows[k]:
                    values[seen] += values[k]
                else:
                    place_of[rows[k]], rows[place], values[place] = place, rows[k], values[k]
                    place += np.uintp(1)
        else:
            place += size
        total = 0.0
        for k in range(first, place):
            total += values[k] * values[k]
        squares[e] = total
    starts[len(features)] = place


@vector_kernel
def sparse_gram(values: Array, rows: Array, starts: Array, n: int, out: Array) -> None:
    """Add the products of the last len(out) columns with those up to them to `out`."""
    m = len(starts) - 1
    ends = np.zeros(n + 1, np.intp)
    for k in range(starts[m]):
        ends[rows[k] + 1] += 1
    for i in range(n):
        ends[i + 1] += ends[i]
    # The same entries row by row, filled in as the columns go by.
    begins = ends.copy()
    owners, by_row = np.empty(starts[m], np.uint32), np.empty(starts[m])
    for e in range(m):
        fresh = e - (m - len(out))
        for k in range(np.uintp(starts[e]), np.uintp(starts[e + 1])):
            row, value = np.uintp(rows[k]), values[k]
            end = np.uintp(ends[row])
            owners[end], by_row[end] = e, value
            ends[row] += 1
            if fresh >= 0:
                for other in range(np.uintp(begins[row]), end + np.uintp(1)):
                    out[np.uintp(fresh), owners[other]] += value * by_row[other]
