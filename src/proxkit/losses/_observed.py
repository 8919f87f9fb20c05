"""The squared error on the known entries of a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner, read_only
from proxkit._core.checks import (
    as_floating,
    check_array,
    check_number,
    masked_as_nan,
    refuse_non_finite,
)
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, PointLoss
from proxkit.operators._low_rank import LowRankMatrix, check_indices
from proxkit.operators._shapes import check_shape


class ObservedEntries(PointLoss):
    """The squared error on known entries, f(X) = ½ Σₖ |X[rowsₖ, colsₖ] − valuesₖ|².

    ``ObservedEntries(matrix)`` reads them from a matrix: the stored entries of a sparse one, zeros
    included, or the entries of an array that are neither NaN nor masked.

    Parameters
    ----------
    rows, cols : array_like of int
        Where the entries are, counted from zero. No pair may repeat.
    values : array_like
        What they are.
    shape : (int, int)
        The shape of X.

    Attributes
    ----------
    rows, cols, values : ndarray
        Read-only copies, sorted by row and then by column.
    shape : (int, int)
    """

    convex = True
    lipschitz = 1.0
    _lower_bound = 0.0
    _quadratic = True

    def __init__(
        self,
        rows: Any,
        cols: ArrayLike | None = None,
        values: ArrayLike | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        if cols is None and values is None and shape is None:
            rows, cols, values, shape = known_entries(rows, "the matrix")
            if not len(values):
                raise ValueError(f"the matrix, of shape {shape}, has no observed entry")
        if cols is None or values is None or shape is None:
            raise ValueError("give either one matrix, or all of rows, cols, values and shape")
        self.shape = self._shape = _check_matrix_shape(shape)
        values = check_array(values, "values", ndim=1)
        rows = check_indices(rows, self.shape[0], "rows")
        cols = check_indices(cols, self.shape[1], "cols")
        if not rows.shape == cols.shape == values.shape:
            raise ValueError(
                "rows, cols and values must have one shape, "
                f"but have {rows.shape}, {cols.shape} and {values.shape}"
            )
        order = row_major_order(rows, cols, self.shape)
        self.rows = read_only(rows[order].astype(np.int32))
        self.cols = read_only(cols[order].astype(np.int32))
        self.values = read_only(values[order])
        self._dtype = values.dtype

    def __repr__(self) -> str:
        return f"ObservedEntries({len(self.values)} of {self.shape[0]} × {self.shape[1]})"

    def __call__(self, x: ArrayLike) -> float:
        if isinstance(x, LowRankMatrix) and x.shape == self.shape:
            misfit = as_double(x.at(self.rows, self.cols)) - self.values
            return 0.5 * inner(misfit, misfit)
        return super().__call__(x)

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return v on the observed entries, and zero elsewhere."""
        return self._spread(self._checked(v, "v")[self.rows, self.cols])

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return v with each observed entry moved to (v + step·value)/(1 + step)."""
        step = check_number(step, "step", at_least=0)
        v = self._checked(v, "v")
        x = v.astype(np.result_type(v, self.values))
        x[self.rows, self.cols] = (v[self.rows, self.cols] + step * self.values) / (1 + step)
        return x

    def _spread(self, entries: Array) -> Array:
        matrix = np.zeros(self.shape, entries.dtype)
        matrix[self.rows, self.cols] = entries
        return matrix

    def _at(self, x: Array) -> Point:
        return _DensePoint(self, np.asarray(x))


class _DensePoint(Point):
    """The loss at a matrix that is stored in full, for the general solvers."""

    loss: ObservedEntries

    @lazy
    def misfit(self) -> Array:
        return np.asarray(self.x[self.loss.rows, self.loss.cols] - self.loss.values)

    @lazy
    def value(self) -> float:
        return 0.5 * inner(self.misfit, self.misfit)

    @lazy
    def grad(self) -> Array:
        return self.loss._spread(self.misfit)

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        seen = move[self.loss.rows, self.loss.cols]
        # A step of exactly 1/L must pass even if the two sums round differently.
        return 0.5 * (1 - 16 * EPS) * inner(seen, seen)

    def dual(self, free: Array | None) -> DualPoint | None:
        loss = self.loss
        u = self.misfit if free is None else np.where(free[loss.rows, loss.cols], 0, self.misfit)
        square, cross = inner(u, u), inner(u, loss.values)
        grad = self.grad if free is None else loss._spread(u)
        return DualPoint(grad, lambda scale: scale * (0.5 * scale * square + cross))


def known_entries(matrix: Any, name: str) -> tuple[Array, Array, Array, tuple[int, int]]:
    """Return the rows, columns and values of a matrix's known entries, and its shape."""
    is_sparse = scipy.sparse.issparse(matrix)
    matrix = masked_as_nan(matrix, name)
    if hasattr(matrix, "isna"):
        # pandas's nullable columns mark a gap with an object that is not a number.
        matrix = np.where(matrix.isna(), np.nan, matrix.to_numpy())
    if not is_sparse:
        matrix = as_floating(matrix, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be 2-dimensional, but has shape {matrix.shape}")
    if is_sparse:
        rows, cols, stored = _stored_entries(matrix)
        values = as_floating(stored, name)
        known = ~np.isnan(values)
        rows, cols, values = rows[known], cols[known], values[known]
    else:
        rows, cols = np.nonzero(~np.isnan(matrix))
        values = matrix[rows, cols]
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        refuse_non_finite(name, values[infinite[0]], (rows[infinite[0]], cols[infinite[0]]))
    return rows, cols, values, matrix.shape


def _stored_entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values that a sparse matrix stores, zeros included."""
    if matrix.format != "dia":
        stored = matrix.tocoo()
        return stored.row, stored.col, stored.data
    # Converting diagonals drops their zeros.
    cols = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = cols - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (cols < matrix.shape[1])
    return rows[inside], cols[inside], matrix.data[inside]


def row_major_order(rows: Array, cols: Array, shape: tuple[int, int]) -> Array:
    """Return the permutation that sorts entries by row and then column; refuse repeated pairs."""
    keys = rows.astype(np.int64) * shape[1] + cols.astype(np.int64)
    if (keys[1:] > keys[:-1]).all():
        return np.arange(len(keys))
    order = np.argsort(keys)
    keys = keys[order]
    if (repeats := np.flatnonzero(keys[1:] == keys[:-1])).size:
        row, col = divmod(int(keys[repeats[0]]), shape[1])
        raise ValueError(
            f"the pair (row {row}, column {col}) is repeated ({repeats.size} repeats in all); "
            "keep one value for each pair, or their mean"
        )
    return order


def _check_matrix_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be a pair of sizes, but is {shape!r}")
    m, n = check_shape(shape)
    if max(m, n) >= 2**31:
        raise ValueError(f"each entry of shape must be below 2³¹, but shape is {(m, n)}")
    return m, n
