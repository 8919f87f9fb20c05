"""Short filters along one axis, and the ways to extend a signal past its ends."""

import math

import numpy as np

from proxkit._core.arrays import Array, read_only
from proxkit._core.compile import vector_kernel
from proxkit._core.threads import in_parallel
from proxkit.operators._shapes import along

_SHORTEST_VECTOR = 32


def sources(size: int, before: int, after: int, boundary: str) -> Array:
    """Return the sample that each place of an extended signal copies, or −1 for a zero."""
    indices = np.arange(size)
    if boundary == "zero":
        return np.pad(indices, (before, after), constant_values=-1)
    return np.pad(indices, (before, after), "wrap" if boundary == "periodic" else "symmetric")


def fold(extended: Array, axis: int, before: int, size: int) -> Array:
    """Apply the adjoint of a reflected extension: add each margin to what it copies."""
    after = extended.shape[axis] - before - size
    margins = np.r_[:before, before + size : before + size + after]
    folded = extended[along(axis, slice(before, before + size))].copy()
    copied = sources(size, before, after, "reflect")[margins]
    np.add.at(np.moveaxis(folded, axis, 0), copied, np.moveaxis(extended, axis, 0)[margins])
    return folded


def around(x: Array, axis: int) -> Array:
    """Return x as a real C array of shape (before, along the axis, after); a view if it can be."""
    parts = np.ascontiguousarray(x).view(x.real.dtype)
    return parts.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)


def correlate(x: Array, axis: int, taps: Array, source: Array) -> Array:
    """Return y[i] = Σⱼ taps[j]·x[source[i + j]] along one axis, for real taps."""
    size = len(source) - len(taps) + 1
    y = np.empty((*x.shape[:axis], size, *x.shape[axis + 1 :]), x.dtype)
    given, result = read_only(around(x, axis)), around(y, axis)
    taps, lines, work = taps.astype(given.dtype), len(given), y.size * len(taps) / 16
    if (width := given.shape[2]) < _SHORTEST_VECTOR:
        rows, out = given.reshape(lines, -1), result.reshape(lines, -1)
        flat = source if width == 1 else (source[:, None] * width + np.arange(width)).ravel()
        in_parallel(lambda i, j: _within_rows(rows[i:j], taps, flat, width, out[i:j]), lines, work)
    else:
        in_parallel(lambda i, j: _across_rows(given, taps, source, result, i, j), size, work)
    return y


@vector_kernel
def _within_rows(x: Array, taps: Array, source: Array, width: int, y: Array) -> None:
    extended = np.zeros(len(source), x.dtype)
    for row in range(len(x)):
        line, out = x[row], y[row]
        for i in range(len(source)):
            if source[i] >= 0:
                extended[i] = line[source[i]]
        for i in range(len(out)):
            out[i] = 0
        for j in range(len(taps)):
            tap, shifted = taps[j], extended[j * width :]
            for i in range(len(out)):
                out[i] += tap * shifted[i]


@vector_kernel
def _across_rows(x: Array, taps: Array, source: Array, y: Array, start: int, stop: int) -> None:
    for plane in range(len(x)):
        for row in range(start, stop):
            out = y[plane, row]
            for i in range(len(out)):
                out[i] = 0
            for j in range(len(taps)):
                if source[row + j] >= 0:
                    tap, line = taps[j], x[plane, source[row + j]]
                    for i in range(len(out)):
                        out[i] += tap * line[i]
