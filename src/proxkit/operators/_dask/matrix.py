"""A Dask matrix as an operator."""

from functools import partial
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, double_dtype
from proxkit._core.checks import as_floating, check_not_empty
from proxkit._core.lazy import lazy
from proxkit.operators._base import Operator
from proxkit.operators._dask import is_dask
from proxkit.operators._dask.block import Block, as_matrix, backward, check_entries, forward
from proxkit.operators._dask.layout import DaskArray, beside, floating_dtype, map_rows, whole_rows
from proxkit.operators._dask.passes import Passes
from proxkit.operators._norm import largest_singular_value


class DaskMatrix(Operator):
    """A matrix in blocks of whole rows, `_array`. Losses on it never call its products.

    As an operator it must hand over, or take, a whole vector with an entry for each row.
    """

    def __init__(self, A: Any, name: str) -> None:
        if getattr(A, "ndim", 2) != 2:
            raise ValueError(f"{name} must be 2-dimensional, but has {A.ndim} dimensions")
        self._array, self._name = whole_rows(A, name), name
        n, p = map(int, self._array.shape)
        check_not_empty((n, p), name)
        super().__init__((p,), (n,), floating_dtype(self._array, name))

    def __repr__(self) -> str:
        blocks = self._array.numblocks[0]
        return f"<{self.shape[0]} × {self.shape[1]} Dask {self.dtype} matrix, {blocks} row blocks>"

    def _beside(self, value: Any, name: str) -> DaskArray:
        """Return numbers that go with the rows, in the same blocks."""
        value = value if is_dask(value) else as_floating(value, name)
        return beside(value, name, self._array, self._name)

    @lazy
    def _passes(self) -> Passes:
        passes = Passes(self._array, name=self._name)
        passes.total(_check, name=self._name)
        return passes

    def _forward(self, x: Array) -> Array:
        return np.concatenate(self._passes.total(_image, x=x))

    def _backward(self, y: Array) -> Array:
        return np.asarray(self._passes.total(_pull, y=y))

    _apply, _apply_adjoint = _forward, _backward

    def _known_norm(self) -> float:
        def normal(x: Array) -> Array:
            return np.asarray(self._passes.total(_there_and_back, x=x))

        return largest_singular_value(normal, np.copy, self.input_shape, double_dtype(self.dtype))


def lazy_product(X: DaskArray, name: str, x: Array, offset: Any) -> DaskArray:
    """Return Xx + offset, not yet computed, for an X in blocks of whole rows."""
    dtype = np.result_type(floating_dtype(X, name), x, offset)
    return map_rows(partial(_affine, name, x, offset), X, tail=x.shape[1:], dtype=dtype)


def _affine(name: str, x: Array, offset: Any, X: Any) -> Array:
    X = as_matrix(X, name)
    check_entries(X, name, None)
    return np.asarray(X @ x + offset)


def _check(block: Block, name: str) -> None:
    check_entries(block.X, name, block.start)


def _image(block: Block, x: Array) -> list[Array]:
    return [forward(block.X, x)]


def _pull(block: Block, y: Array) -> Array:
    return backward(block.X, y[block.start : block.start + block.X.shape[0]])


def _there_and_back(block: Block, x: Array) -> Array:
    return backward(block.X, forward(block.X, x))
