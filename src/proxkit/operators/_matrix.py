"""Matrices whose entries are stored, dense or sparse."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import as_floating, check_finite, refuse_non_finite
from proxkit.operators._base import Operator


class Matrix(Operator):
    """An operator that can hand out its columns. `_stored` is the array, never to be written."""

    _kind: str

    def __init__(self, stored: Any, name: str) -> None:
        if stored.ndim != 2:
            raise ValueError(f"{name} must be 2-dimensional, but has shape {stored.shape}")
        if 0 in stored.shape:
            raise ValueError(f"{name} is empty: its shape is {stored.shape}")
        super().__init__((stored.shape[1],), (stored.shape[0],), stored.dtype)
        self._stored = stored

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} {self._kind} {self.dtype} matrix>"

    def _forward(self, x: Array) -> Array:
        return np.asarray(self._stored @ x)

    def _backward(self, y: Array) -> Array:
        if self.dtype.kind == "c":
            return np.asarray(self._stored.T @ y.conj()).conj()
        return np.asarray(self._stored.T @ y)

    def _apply(self, x: Array) -> Array:
        return self._forward(x)

    def _apply_adjoint(self, y: Array) -> Array:
        return self._backward(y)

    @abstractmethod
    def _columns(self, indices: Array) -> Array:
        """Return a dense double-precision copy of some columns."""


class DenseMatrix(Matrix):
    _kind = "dense"

    def __init__(self, A: Any, name: str) -> None:
        super().__init__(as_floating(A, name), name)
        check_finite(self._stored, name)

    def _columns(self, indices: Array) -> Array:
        return as_double(self._stored[:, indices])


class SparseMatrix(Matrix):
    _kind = "sparse"

    def __init__(self, A: Any, name: str) -> None:
        stored = scipy.sparse.csc_array(A)
        super().__init__(stored.astype(as_floating(stored.data, name).dtype), name)
        if not np.isfinite(stored.data).all():
            entries = stored.tocoo()
            bad = np.argmin(np.isfinite(entries.data))
            refuse_non_finite(name, entries.data[bad], (entries.row[bad], entries.col[bad]))

    def _columns(self, indices: Array) -> Array:
        return as_double(self._stored[:, indices].toarray())
