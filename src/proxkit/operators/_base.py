"""The interface of linear maps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from proxkit._core.arrays import Array, Shape, double_dtype, norm
from proxkit._core.checks import as_floating
from proxkit._core.description import Description
from proxkit._core.lazy import lazy


class Operator(Description, ABC):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`.

    ``A @ x`` applies it, to each trailing column if x has one axis more; ``A @ B`` composes;
    ``A.H`` is the adjoint.
    """

    __array_ufunc__ = None

    _real_domain = False
    """Whether x stays real although the output is complex."""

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

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the map as a matrix."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return _Adjoint(self)

    def norm(self) -> float:
        """Return the largest singular value."""
        return self._norm

    @lazy
    def _norm(self) -> float:
        size = self.shape[1]
        dtype = np.dtype(float) if self._real_domain else double_dtype(self.dtype)
        start = np.random.default_rng(0).standard_normal(size).astype(dtype)
        unit = norm(self._forward(start.reshape(self.input_shape))) / norm(start)
        if unit == 0:
            return 0.0

        def normal(v: Array) -> Array:
            return self._backward(self._forward(v.reshape(self.input_shape)) / unit).ravel() / unit

        if size <= 20:
            top = np.linalg.eigvalsh([normal(v) for v in np.eye(size, dtype=dtype)])[-1]
        else:
            gram = scipy.sparse.linalg.LinearOperator((size, size), normal, dtype=dtype)
            top = scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=1e-7)[0][0]
        return unit * math.sqrt(top)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _Product(self, other)
        x = as_floating(other, "x")
        if self.input_shape not in (x.shape, x.shape[:-1]):
            raise ValueError(f"x has shape {x.shape}, but {self!r} takes {self.input_shape}")
        return self._apply(x)


def _by_column(apply: Callable[[Array], Array], x: Array, shape: Shape) -> Array:
    if x.ndim == len(shape):
        return apply(x)
    return np.stack([apply(x[..., column]) for column in range(x.shape[-1])], axis=-1)


class _Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.output_shape, operator.input_shape, operator.dtype)
        self._operator = operator

    def __repr__(self) -> str:
        return f"{self._operator!r}.H"

    def _forward(self, x: Array) -> Array:
        return self._operator._backward(x)

    def _backward(self, y: Array) -> Array:
        return self._operator._forward(y)

    @property
    def H(self) -> Operator:
        return self._operator

    def norm(self) -> float:
        return self._operator.norm()


class _Product(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if inner.output_shape != outer.input_shape:
            raise ValueError(
                f"cannot compose: {inner!r} gives shape {inner.output_shape}, "
                f"but {outer!r} takes {outer.input_shape}"
            )
        dtype = np.promote_types(outer.dtype, inner.dtype)
        super().__init__(inner.input_shape, outer.output_shape, dtype)
        self._outer, self._inner = outer, inner

    def __repr__(self) -> str:
        return f"({self._outer!r} @ {self._inner!r})"

    def _forward(self, x: Array) -> Array:
        return self._outer._forward(self._inner._forward(x))

    def _backward(self, y: Array) -> Array:
        return self._inner._backward(self._outer._backward(y))
