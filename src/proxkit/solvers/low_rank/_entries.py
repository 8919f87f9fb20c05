"""The observed entries, laid out for threaded products."""

import math
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from proxkit._core.arrays import Array, Shape, inner
from proxkit._core.threads import in_parallel
from proxkit.losses._observed import ObservedEntries
from proxkit.solvers.low_rank import _kernels

T = TypeVar("T")


class Entries:
    """The entries by rows, transposed if need be so that m ≥ n, and divided by `unit`.

    The factor that products index at random is then the smaller one, and squares of the data
    cannot overflow. In the methods, S is the sparse matrix that holds `values` at these places.
    """

    def __init__(self, loss: ObservedEntries) -> None:
        rows, cols, values = loss.rows, loss.cols, loss.values
        self.transposed = loss.shape[0] < loss.shape[1]
        self.m, self.n = max(loss.shape), min(loss.shape)
        if self.transposed:
            order = np.argsort(cols, kind="stable")
            rows, cols, values = cols, rows[order], values[order]
        # Unsigned indices spare the kernels a test for wrapping around.
        self._starts = np.zeros(self.m + 1, np.uint64)
        self._starts[1:] = np.cumsum(np.bincount(rows, minlength=self.m))
        self._cols = cols.astype(np.uint32)
        self.unit = math.ldexp(0.5, math.frexp(float(np.abs(values).max()))[1])
        self.values = values.astype(np.float64) / self.unit
        self.squared_norm = inner(self.values, self.values)
        self.density = len(values) / (self.m * self.n)

    @staticmethod
    def of(loss: ObservedEntries) -> "Entries":
        if loss not in _BY_LOSS:
            _BY_LOSS[loss] = Entries(loss)
        return _BY_LOSS[loss]

    def sample(self, left: Array, right: Array) -> Array:
        """Return the observed entries of left·rightᵀ."""
        out = np.empty(len(self.values))
        self._run(_kernels.sample, left.shape[1], left, right, out)
        return out

    def dense(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the whole matrix, with left·rightᵀ in its gaps, and the mask of those."""
        is_gap = np.ones((self.m, self.n), bool)
        counts = np.diff(self._starts).astype(np.intp)
        is_gap[np.repeat(np.arange(self.m, dtype=np.uint32), counts), self._cols] = False
        matrix = left @ right.T
        matrix[~is_gap] = self.values
        return matrix, is_gap

    def times(self, values: Array, right: Array, onto: Array | None = None) -> Array:
        """Return S·right, added in place to the C-ordered `onto` if that is given."""
        out = np.zeros((self.m, right.shape[1])) if onto is None else onto
        self._run(_kernels.gather, right.shape[1], values, right, out)
        return out

    def transpose_times(self, values: Array, left: Array) -> Array:
        """Return Sᵀ·left."""
        width = left.shape[1]
        return self._sum(_kernels.scatter, width, (self.n, width), values, left)

    def normal_times(self, values: Array, vector: Array) -> Array:
        """Return Sᵀ·S·vector."""
        return self._sum(_kernels.normal, 1, (self.n,), values, vector)

    def lower_gram(self, values: Array) -> Array:
        """Return the lower triangle of Sᵀ·S."""
        return self._sum(_kernels.gram, self.density * self.n, (self.n, self.n), values)

    def add_curvature(self, misfit: Array, factors: Array, direction: Array, out: Array) -> None:
        """Add a Hessian product to `out`. All are float32, with the left factor over the right."""
        m, width = self.m, factors.shape[1]
        arrays = misfit, factors[:m], factors[m:], direction[:m], direction[m:], out[:m]
        out[m:] += self._sum(_kernels.curvature, 2 * width, (self.n, width), *arrays)

    def _run(self, kernel: Callable[..., None], width: float, *arrays: Array) -> None:
        """Run a kernel that writes only to its own rows."""
        arrays = tuple(map(np.ascontiguousarray, arrays))
        self._by_rows(lambda *rows: kernel(*rows, *arrays), width)

    def _sum(
        self, kernel: Callable[..., None], width: float, shape: Shape, *arrays: Array
    ) -> Array:
        """Run a kernel that adds to an array of `shape`, of which each thread has its own."""
        arrays = tuple(map(np.ascontiguousarray, arrays))

        def task(*rows: Any) -> Array:
            own = np.zeros(shape, arrays[0].dtype)
            kernel(*rows, *arrays, own)
            return own

        total, *others = self._by_rows(task, width)
        for other in others:
            total += other
        return total

    def _by_rows(self, task: Callable[..., T], width: float) -> list[T]:
        """Share the rows out so that each thread has about as many entries."""

        def on_entries(first: int, last: int) -> T:
            start, stop = np.searchsorted(self._starts, np.array([first, last], np.uint64))
            return task(start, stop, self._starts, self._cols)

        count = len(self.values)
        return in_parallel(on_entries, count, count * (2 + width / 2))


# Kept for as long as the loss lives, so that a path lays the entries out once.
_BY_LOSS: WeakKeyDictionary[ObservedEntries, Entries] = WeakKeyDictionary()
