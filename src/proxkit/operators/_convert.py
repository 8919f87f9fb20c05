"""Turning what users have into an `Operator`."""

import math
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Shape
from proxkit._core.checks import is_dask
from proxkit._core.linear_map import adjoint_error, has_exact_adjoint
from proxkit._core.operator import Operator, Reshape, as_factor, compose
from proxkit.operators._matrix import DenseMatrix, SparseMatrix
from proxkit.operators._matrix_free import Foreign
from proxkit.operators._shapes import Integers, check_shape

# Far above the rounding of single precision, and far below any mistake in a formula.
_LARGEST_ADJOINT_ERROR = 1e-4


def aslinear(
    A: Any, *, input_shape: Integers | None = None, output_shape: Integers | None = None
) -> Operator:
    """Wrap a matrix or a linear operator, without copying it where possible.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        Sparse input stays sparse. SciPy's and PyLops's operators need their adjoint, and
        PyLops's keep their `dims` and `dimsd`.
    input_shape, output_shape : int or tuple of int, optional
        Other shapes for x and Ax, with the same entries in C order; so a matrix can act on images.

    Returns
    -------
    operator
        The map x ↦ Ax, with ``@``, ``.H`` and ``.norm()``.
    """
    return _reshaped(wrap(A, "A"), input_shape, output_shape)


def to_operator(
    A: Any, name: str, data_shape: Shape | None = None, *, takes_approximate: bool = False
) -> Operator:
    """Wrap the argument `name` of a term, whose certificate rests on a true adjoint.

    `data_shape` is that of the array which Ax is compared with, if there is one.
    """
    operator = wrap(A, name, data_shape)
    if adjoint_error(operator) > _LARGEST_ADJOINT_ERROR:
        raise ValueError(
            f"the adjoint of {name} is wrong, or {name} is not linear: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ "
            f"by a relative {operator._adjoint_error:.2g}; pk.operators.check_adjoint tests it, "
            "and MatrixFree(..., exact_adjoint=False) admits an approximate one"
        )
    if not (takes_approximate or has_exact_adjoint(operator)):
        raise ValueError(f"{name} has an approximate adjoint, but this term needs the exact one")
    return operator


def wrap(A: Any, name: str, data_shape: Shape | None = None) -> Operator:
    """Choose the class for A, calling it `name` in errors."""
    if isinstance(A, Operator):
        return A
    if isinstance(A, np.ndarray):
        return DenseMatrix(A, name)
    if is_dask(A):
        from proxkit._dask.matrix import DaskMatrix  # Dask is an extra.

        return DaskMatrix(A, name)
    if scipy.sparse.issparse(A):
        return SparseMatrix(A, name)
    if hasattr(A, "matvec"):
        flat = Foreign(A, name)
        outputs = getattr(A, "dimsd", None)
        # As in PyLops itself, flat data goes with a flat x.
        if outputs is None or (len(outputs) > 1 and data_shape == flat.output_shape):
            return flat
        return _reshaped(flat, A.dims, outputs)
    if callable(A):
        raise ValueError(f"{name} is a function; pk.operators.MatrixFree pairs it with its adjoint")
    return DenseMatrix(A, name)


@as_factor.register
def _wrapped_factor(other: object) -> Operator:
    return wrap(other, "the other operand")


def _reshaped(A: Operator, inputs: Integers | None, outputs: Integers | None) -> Operator:
    inputs = _of_same_size(inputs, A.input_shape, "input_shape")
    outputs = _of_same_size(outputs, A.output_shape, "output_shape")
    if inputs != A.input_shape:
        A = compose(A, Reshape(inputs, A.input_shape))
    return A if outputs == A.output_shape else compose(Reshape(A.output_shape, outputs), A)


def _of_same_size(given: Integers | None, own: Shape, name: str) -> Shape:
    shape = own if given is None else check_shape(given, name)
    if math.prod(shape) != math.prod(own):
        raise ValueError(f"{name} is {shape}, but A needs {math.prod(own)} entries there")
    return shape
