"""Turning what users have into an `Operator`."""

from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.checks import as_floating
from proxkit.operators._base import Operator
from proxkit.operators._matrix import DenseMatrix, SparseMatrix


class _Foreign(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`, as SciPy's and PyLops's operators have."""

    def __init__(self, operator: Any) -> None:
        dtype = as_floating(np.empty(0, operator.dtype), "the operator").dtype
        super().__init__((int(operator.shape[1]),), (int(operator.shape[0]),), dtype)
        self._operator = operator

    def __repr__(self) -> str:
        return repr(self._operator)

    def _forward(self, x: Array) -> Array:
        return np.asarray(self._operator.matvec(x.ravel())).reshape(self.output_shape)

    def _backward(self, y: Array) -> Array:
        return np.asarray(self._operator.rmatvec(y.ravel())).reshape(self.input_shape)


def aslinear(A: Any) -> Operator:
    """Wrap a matrix or a linear operator, without copying it where possible.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        Sparse input stays sparse. SciPy's and PyLops's operators need their adjoint.

    Returns
    -------
    Operator
        The map x ↦ Ax.
    """
    return to_operator(A, "A")


def to_operator(A: Any, name: str) -> Operator:
    """Do the work of `aslinear`, calling the argument `name` in errors."""
    if isinstance(A, Operator):
        return A
    if isinstance(A, np.ndarray):
        return DenseMatrix(A, name)
    if scipy.sparse.issparse(A):
        return SparseMatrix(A, name)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return _Foreign(A)
    return DenseMatrix(A, name)
