"""The interface of linear maps: their hooks, and the functions that read those."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from proxkit._core.arrays import Array, Entries, Shape, double_dtype, epsilon, norm
from proxkit._core.description import Description
from proxkit._core.lazy import lazy
from proxkit._core.linalg import gaussian, largest_singular_value


class LinearMap(Description, ABC):
    """A map's products and traits. Subclass `Operator`, which adds the algebra."""

    # The functions below this class describe these. Range and columns are the adjoint's side.
    _real_domain = False
    _real_range = False
    _follows_input = False
    _row_gram: float | None = None
    _column_gram: float | None = None
    _adjoint_error = 0.0
    _exact_adjoint = True

    def __init__(self, input_shape: Shape, output_shape: Shape, dtype: DTypeLike) -> None:
        self.input_shape = input_shape
        self.output_shape = output_shape
        self.dtype = np.dtype(dtype)

    @abstractmethod
    def _forward(self, x: Array) -> Array:
        """Apply the map to an array of `input_shape`. The result may share memory with x."""

    @abstractmethod
    def _backward(self, y: Array) -> Array:
        """Apply the adjoint to an array of `output_shape`."""

    def _apply(self, x: Array) -> Array:
        """Like `_forward`, but x may have a trailing axis of columns."""
        return _by_column(self._forward, x, self.input_shape)

    def _apply_adjoint(self, y: Array) -> Array:
        return _by_column(self._backward, y, self.output_shape)

    def _entries(self) -> Entries | None:
        return None

    @property
    def _takes_complex(self) -> bool:
        """Whether x is complex by nature, and not merely allowed to be."""
        return self.dtype.kind == "c" and not self._real_domain

    @property
    def _gives_complex(self) -> bool:
        return self.dtype.kind == "c" and not self._real_range

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the map as a matrix."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    def norm(self) -> float:
        """Return the largest singular value: by formula if there is one, else by Lanczos."""
        return self._norm

    @lazy
    def _norm(self) -> float:
        known = self._known_norm()
        if known is not None:
            return known
        dtype = double_dtype(self.dtype) if self._takes_complex else np.dtype(float)
        return largest_singular_value(self._forward, self._backward, self.input_shape, dtype)

    @lazy
    def _is_real_linear(self) -> bool:
        if not self._takes_complex:
            return False
        x = gaussian(np.random.default_rng(0), self.input_shape, np.dtype(complex))
        image = self._apply(x)
        return norm(self._apply(1j * x) - 1j * image) > 64 * epsilon(self.dtype) * norm(image)

    def _natural_input_shape(self) -> Shape:
        return self.input_shape

    def _known_norm(self) -> float | None:
        gram = self._column_gram if self._row_gram is None else self._row_gram
        return None if gram is None else math.sqrt(gram)


def product(A: LinearMap, x: Array) -> Array:
    """Return Ax unchecked. x may have a trailing axis of columns, and Ax may share its memory."""
    return A._apply(x)


def adjoint_product(A: LinearMap, y: Array) -> Array:
    """Return Aᴴy, as `product` does Ax."""
    return A._apply_adjoint(y)


def entries_of(A: LinearMap, shape: Shape | None = None) -> Entries | None:
    """Return a real A's matrix in double precision, if it is stored or sparse.

    It acts on the flat x, whose `shape` may have a trailing axis of columns. Never write to it.
    """
    matrix = None if A.dtype.kind == "c" else A._entries()
    if matrix is None or shape in (None, A.input_shape):
        return matrix
    assert shape is not None
    return scipy.sparse.kron(matrix, scipy.sparse.eye_array(shape[-1]), "csr")


def frame_constant(A: LinearMap) -> float | None:
    """Return the c with AAᴴ = cI, if there is one and it is known."""
    return A._row_gram


def has_real_domain(A: LinearMap) -> bool:
    """Say whether x stays real although the output is complex."""
    return A._real_domain


def is_real_linear(A: LinearMap) -> bool:
    """Say whether x is complex and A(ix) ≠ i·Ax, as when A conjugates or takes a real part.

    No complex matrix stands for such a map.
    """
    return A._is_real_linear


def probe_dtypes(A: LinearMap) -> tuple[np.dtype[Any], np.dtype[Any]]:
    """Return the dtypes of x and of Ax that reach all of the map: complex where it is by nature."""
    domain, image = (complex if c else float for c in (A._takes_complex, A._gives_complex))
    return np.dtype(domain), np.dtype(image)


def follows_input(A: LinearMap) -> bool:
    """Say whether A has no precision of its own; its `dtype` is then the narrowest it returns."""
    return A._follows_input


def adjoint_error(A: LinearMap) -> float:
    """Return the relative error that a dot test found in the user's part of the map."""
    return A._adjoint_error


def has_exact_adjoint(A: LinearMap) -> bool:
    """Say whether no part of A was declared to have only an approximate adjoint."""
    return A._exact_adjoint


def natural_input_shape(A: LinearMap) -> Shape:
    """Return the shape that A gives x before it does anything else with it."""
    return A._natural_input_shape()


def _by_column(apply: Callable[[Array], Array], x: Array, shape: Shape) -> Array:
    if x.ndim == len(shape):
        return apply(x)
    return np.stack([apply(x[..., column]) for column in range(x.shape[-1])], axis=-1)
