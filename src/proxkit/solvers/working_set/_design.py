"""Weighted Gram matrices and copies of a design's columns, dense or sparse."""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.threads import in_parallel
from proxkit.operators._blocks import SMALL
from proxkit.operators._matrix import DenseMatrix, SparseMatrix, StoredMatrix
from proxkit.solvers.working_set import _gather
from proxkit.solvers.working_set._hessian import NO_ROWS

# Columns are copied for a Gram matrix this many entries at a time.
_CHUNK = 1 << 20
# Up to this many, they are copied at once.
_WHOLE = 1 << 22


class Accuracy(IntEnum):
    """How closely a Hessian is formed. Gradients are exact, so this only affects the rate."""

    SAMPLED = 0
    SINGLE = 1
    DOUBLE = 2

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self is Accuracy.DOUBLE else np.float32)


class Selection(NamedTuple):
    """Entries of x, each a feature in a task. The feature −1 is the intercept's column of ones.

    A centre is subtracted from each column. The intercept absorbs any shift, and one near the
    mean avoids cancellation.
    """

    features: Array
    tasks: Array
    centres: Array


class Copy(NamedTuple):
    """Column e is values[starts[e]:stops[e]], at `rows` if the design is sparse."""

    values: Array
    rows: Array
    starts: Array
    stops: Array
    squares: Array


class Design(ABC):
    """`roots` has a row for each task, and scales the rows of that task's columns."""

    is_sparse: bool

    def __init__(self, matrix: StoredMatrix) -> None:
        self.n = matrix.shape[0]

    @abstractmethod
    def centres(self, features: Array) -> Array:
        """Return a value near each column's mean, and equal to it for a constant column."""

    @abstractmethod
    def stored(self, features: Array) -> float:
        """Return how many entries the columns hold."""

    @abstractmethod
    def copy(self, chosen: Selection, roots: Array, accuracy: Accuracy, as_before: bool) -> Copy:
        """Return the scaled columns of distinct features; `as_before` if `roots` never change."""

    @abstractmethod
    def gram(self, chosen: Selection, fresh: int, roots: Array, accuracy: Accuracy) -> Array:
        """Return the products of the last `fresh` scaled columns with all of them."""


class DenseDesign(Design):
    is_sparse = False

    def __init__(self, matrix: DenseMatrix) -> None:
        super().__init__(matrix)
        self._matrix = matrix
        self._copied, self._squares, self._filled = np.empty((0, self.n)), np.empty(0), 0
        # Where each feature is in `_copied`. The last place is for the intercept's feature, −1.
        self._slots = np.full(matrix.shape[1] + 1, -1)

    def centres(self, features: Array) -> Array:
        sample = self._matrix.array[:: max(1, self.n // 128)][:, features].astype(np.float64)
        return np.asarray(sample[0] + (sample - sample[0]).mean(axis=0))

    def stored(self, features: Array) -> float:
        return self.n * len(features)

    def _gather(self, chosen: Selection, roots: Array, first: int, out: Array) -> Array:
        """Fill each row of `out` with a scaled column, from the design's row `first` on."""
        matrix, part = self._matrix, slice(first, first + out.shape[1])
        roots = np.ascontiguousarray(roots[:, part])
        if matrix.array.size <= SMALL:
            columns = matrix.array.T[chosen.features, part] - chosen.centres[:, None]
            columns[chosen.features < 0] = 1
            np.multiply(columns, roots[chosen.tasks], out=out)
            return out
        gather = _gather.gather_columns if matrix.by_column else _gather.gather_from_rows
        task = partial(gather, matrix.lines, *chosen, roots, first, out)
        in_parallel(
            task, out.shape[not matrix.by_column], out.size * (1 if matrix.by_column else 4)
        )
        return out

    def _reserve(self, count: int, accuracy: Accuracy) -> None:
        """Forget the copied columns, and make room for `count` or more."""
        if self._filled:
            self._slots[:], self._filled = -1, 0
        # The array is kept, since fresh memory costs more in page faults than filling it does.
        if count > len(self._copied) or accuracy.dtype != self._copied.dtype:
            self._copied = self._copied[:0].copy()
            room = max(count, min(4 * count, self._matrix.shape[1] // 2))
            self._copied, self._squares = np.empty((room, self.n), accuracy.dtype), np.empty(room)

    def copy(self, chosen: Selection, roots: Array, accuracy: Accuracy, as_before: bool) -> Copy:
        fresh = np.flatnonzero(self._slots[chosen.features] < 0)
        fits = self._filled + len(fresh) <= len(self._copied)
        if not (as_before and fits and accuracy.dtype == self._copied.dtype):
            self._reserve(len(chosen.features), accuracy)
            fresh = np.arange(len(chosen.features))
        first, end = self._filled, self._filled + len(fresh)
        new = self._gather(
            Selection(*(part[fresh] for part in chosen)), roots, 0, self._copied[first:end]
        )
        self._squares[first:end] = np.vecdot(new, new)
        self._slots[chosen.features[fresh]], self._filled = np.arange(first, end), end
        slots = self._slots[chosen.features]
        return Copy(
            self._copied.ravel(),
            NO_ROWS,
            slots * self.n,
            (slots + 1) * self.n,
            self._squares[slots],
        )

    def gram(self, chosen: Selection, fresh: int, roots: Array, accuracy: Accuracy) -> Array:
        m, n = len(chosen.features), self.n
        used = min(n, sample_size(self._matrix.shape[1])) if accuracy is Accuracy.SAMPLED else n
        if used == n and (n <= 4 * m or n * m <= _WHOLE):
            self._reserve(m, accuracy)
            return _products(self._gather(chosen, roots, 0, self._copied[:m]), fresh)
        # BLAS threads a long, thin product poorly, so each thread takes runs of rows of its own.
        # A sample is such runs, spread over the whole.
        pieces = 8 * max(1, round(used / max(2048, _CHUNK // m) / 8))
        size, firsts = -(-used // pieces), range(0, n, -(-n // pieces))

        def task(start: int, stop: int) -> Array:
            total, scratch = np.zeros((fresh, m)), np.empty(m * size, accuracy.dtype)
            for first in firsts[start:stop]:
                chunk = scratch[: m * min(size, n - first)].reshape(m, -1)
                total += _products(self._gather(chosen, roots, first, chunk), fresh)
            return total

        with single_threaded_blas():
            total, *others = in_parallel(task, len(firsts), used * m)
        return np.asarray(sum(others, total) * (n / used))


def _products(columns: Array, fresh: int) -> Array:
    """Return the products of the last `fresh` rows with all rows."""
    old = len(columns) - fresh
    new = columns[old:]
    if columns.shape[1] < 200:
        # NumPy would compute one triangle, and take longer to mirror it than the other costs.
        return np.asarray(new.copy() @ columns.T)
    products = np.empty((fresh, len(columns)), columns.dtype)
    np.matmul(new, columns[:old].T, out=products[:, :old])
    np.matmul(new, new.T, out=products[:, old:])
    return products


def sample_size(columns: int) -> int:
    """Return how many rows estimate a Gram matrix well enough to choose a working set."""
    return 2000 + 16 * columns


class SparseDesign(Design):
    is_sparse = True

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix)
        self._arrays = matrix.csc_arrays

    def centres(self, features: Array) -> Array:
        # Only a full column can have a mean far beyond its spread, and centring it fills nothing.
        data, _, indptr = self._arrays
        centres = np.zeros(len(features))
        for place in np.flatnonzero(indptr[features + 1] - indptr[features] >= self.n):
            column = data[indptr[features[place]] : indptr[features[place] + 1]].astype(np.float64)
            centres[place] = (
                column[0] * (len(column) / self.n) + (column - column[0]).sum() / self.n
            )
        return centres

    def stored(self, features: Array) -> float:
        indptr = self._arrays[2]
        return float(np.where(features < 0, self.n, indptr[features + 1] - indptr[features]).sum())

    def copy(self, chosen: Selection, roots: Array, accuracy: Accuracy, as_before: bool) -> Copy:
        m = len(chosen.features)
        count = int(self.stored(chosen.features) + self.n * np.count_nonzero(chosen.centres))
        # One spare entry, since no rows at all would read as a dense copy.
        values, rows = np.empty(count + 1), np.empty(count + 1, np.int32)
        starts, squares = np.empty(m + 1, np.intp), np.empty(m)
        _gather.gather_sparse(*self._arrays, *chosen, roots, starts, values, rows, squares)
        return Copy(values, rows, starts[:-1], starts[1:], squares)

    def gram(self, chosen: Selection, fresh: int, roots: Array, accuracy: Accuracy) -> Array:
        copy = self.copy(chosen, roots, accuracy, False)
        products = np.zeros((fresh, len(chosen.features)))
        _gather.sparse_gram(copy.values, copy.rows, np.append(0, copy.stops), self.n, products)
        corner = products[:, len(chosen.features) - fresh :]
        corner += np.tril(corner, -1).T
        return products


def design_of(matrix: StoredMatrix) -> Design:
    if isinstance(matrix, SparseMatrix):
        return SparseDesign(matrix)
    assert isinstance(matrix, DenseMatrix)
    return DenseDesign(matrix)
