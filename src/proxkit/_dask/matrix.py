"""A Dask matrix as an operator."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy

from proxkit._core.arrays import Array, double_dtype
from proxkit._core.checks import as_floating, check_not_empty, check_number, check_weight, is_dask
from proxkit._core.lazy import lazy
from proxkit._core.linalg import largest_singular_value
from proxkit._dask.block import Block, as_matrix
from proxkit._dask.layout import DaskArray, beside, floating_dtype, map_rows, whole_rows
from proxkit._dask.passes import Passes
from proxkit.operators._blocks import (
    Moments,
    Scaling,
    block_adjoint_product,
    block_product,
    check_entries,
    column_moments,
    scaled_columns,
)
from proxkit.operators._data_matrix import DataMatrix


class DaskMatrix(DataMatrix):
    """A matrix in blocks of whole rows. Losses on it never call its products.

    As an operator it must hand over, or take, a whole vector with an entry for each row.
    """

    def __init__(self, A: Any, name: str) -> None:
        if getattr(A, "ndim", 2) != 2:
            raise ValueError(f"{name} must be 2-dimensional, but has {A.ndim} dimensions")
        self.array, self.name = whole_rows(A, name), name
        n, p = map(int, self.array.shape)
        check_not_empty((n, p), name)
        super().__init__((p,), (n,), floating_dtype(self.array, name))

    def __repr__(self) -> str:
        blocks = self.array.numblocks[0]
        return f"<{self.shape[0]} × {self.shape[1]} Dask {self.dtype} matrix, {blocks} row blocks>"

    def per_row(self, value: Any, name: str) -> DaskArray:
        """Return numbers that go with the rows, in the same blocks."""
        value = value if is_dask(value) else as_floating(value, name)
        return beside(value, name, self.array, self.name)

    def row_weights(self, weights: Any, name: str) -> DaskArray:
        """Return None, or a weight for each row in the same blocks, with its values unchecked."""
        if weights is None:
            return None
        if not is_dask(weights) and np.ndim(weights) == 0:
            weight = check_weight(weights, name)
            return da.full(self.output_shape, weight, chunks=self.array.chunks[:1])
        found = self.per_row(weights, name)
        if found.ndim != 1:
            rows = self.shape[0]
            raise ValueError(f"{name} has shape {found.shape}, but {self.name} has {rows} rows")
        return found

    def row_offset(self, offset: Any) -> DaskArray:
        """Return None, or an offset in the same blocks, with its values unchecked."""
        if offset is not None and not is_dask(offset) and np.ndim(offset) == 0:
            value = check_number(offset, "offset")
            return da.full(self.output_shape, value, chunks=self.array.chunks[:1])
        return None if offset is None else self.per_row(offset, "offset")

    def column_moments(self, weights: DaskArray) -> tuple[Moments, bool]:
        found = Passes(self.array, None, weights, self.name).total(_moments, name=self.name)
        return found["moments"], bool(found["sparse"])

    def scaled_columns(self, scaling: Scaling) -> DataMatrix:
        """Each block is scaled anew whenever it is read."""
        scale = partial(_scaled, self.name, scaling)
        array = map_rows(scale, self.array, tail=self.input_shape, dtype=self.dtype)
        return DaskMatrix(array, self.name)

    @lazy
    def _passes(self) -> Passes:
        passes = Passes(self.array, name=self.name)
        passes.total(_check, name=self.name)
        return passes

    def _forward(self, x: Array) -> Array:
        return np.concatenate(self._passes.total(_image, x=x))

    def _backward(self, y: Array) -> Array:
        return np.asarray(self._passes.total(_adjoint_image, y=y))

    _apply, _apply_adjoint = _forward, _backward

    def _known_norm(self) -> float:
        def normal(x: Array) -> Array:
            return np.asarray(self._passes.total(_normal_product, x=x))

        return largest_singular_value(normal, np.copy, self.input_shape, double_dtype(self.dtype))


def lazy_product(X: DaskArray, name: str, x: Array, intercept: Any) -> DaskArray:
    """Return Xx + intercept, not yet computed, for an X in blocks of whole rows."""
    dtype = np.result_type(floating_dtype(X, name), x, intercept)
    return map_rows(partial(_affine, name, x, intercept), X, tail=x.shape[1:], dtype=dtype)


def _affine(name: str, x: Array, intercept: Any, X: Any) -> Array:
    X = as_matrix(X, name)
    check_entries(X, name, None)
    return np.asarray(X @ x + intercept)


def _check(block: Block, name: str) -> None:
    check_entries(block.X, name, block.start)


def _moments(block: Block, name: str) -> dict[str, Any]:
    check_entries(block.X, name, block.start)
    weights = block.row_weights()
    moments = column_moments(block.X, weights) if weights.any() else None
    return {"moments": moments, "sparse": int(scipy.sparse.issparse(block.X))}


def _scaled(name: str, scaling: Scaling, X: Any) -> Any:
    return scaled_columns(as_matrix(X, name), scaling)


def _image(block: Block, x: Array) -> list[Array]:
    return [block_product(block.X, x)]


def _adjoint_image(block: Block, y: Array) -> Array:
    return block_adjoint_product(block.X, y[block.start : block.start + block.X.shape[0]])


def _normal_product(block: Block, x: Array) -> Array:
    return block_adjoint_product(block.X, block_product(block.X, x))
