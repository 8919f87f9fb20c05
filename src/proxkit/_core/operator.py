"""The algebra of linear maps: products, sums, multiples and adjoints."""

import math
import numbers
from collections.abc import Iterable
from functools import singledispatch
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries, Shape
from proxkit._core.checks import as_floating, check_number, check_real
from proxkit._core.linear_map import LinearMap, entries_of


class Operator(LinearMap):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`.

    ``A @ x`` applies it, to each trailing column if x has one axis more; ``A @ B`` composes;
    ``A + B`` adds; ``c * A`` scales; ``A.H`` is the adjoint. A result has the type that `dtype`
    and x promote to.
    """

    __array_ufunc__ = None

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return _Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator) or hasattr(other, "matvec") or scipy.sparse.issparse(other):
            return compose(self, as_factor(other))
        x = as_floating(other, "x")
        if self.input_shape not in (x.shape, x.shape[:-1]) or not x.size:
            raise ValueError(f"x has shape {x.shape}, but {self!r} takes {self.input_shape}")
        if self._real_domain:
            check_real(x, repr(self))
        y = self._apply(x)
        return y.copy() if np.may_share_memory(x, y) else y

    def __rmatmul__(self, other: Any) -> "Operator":
        return compose(as_factor(other), self)

    def __mul__(self, factor: float) -> "Operator":
        if not isinstance(factor, numbers.Real):
            raise TypeError(
                f"* scales an operator by a real number, but got {type(factor).__name__}; "
                "@ applies and composes"
            )
        return _Product(_Scaling(check_number(factor, "the factor"), self.output_shape), self)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        return _Sum(self, _as_summand(other))

    def __radd__(self, other: Any) -> "Operator":
        # The built-in sum() starts from zero.
        return self if isinstance(other, int) and other == 0 else _Sum(_as_summand(other), self)

    def __sub__(self, other: Any) -> "Operator":
        return _Sum(self, -_as_summand(other))

    def __rsub__(self, other: Any) -> "Operator":
        return _Sum(_as_summand(other), -self)


@singledispatch
def as_factor(other: object) -> Operator:
    """Wrap the other factor of ``@``. The `operators` package registers how."""
    raise NotImplementedError


def _as_summand(other: object) -> Operator:
    if isinstance(other, numbers.Number):
        raise TypeError(f"a number cannot be added to an operator; write {other} * Identity(shape)")
    return as_factor(other)


class Structured(Operator):
    """A map that is given by a formula, and so works in the precision of its input."""

    _follows_input = True

    def __init__(self, input_shape: Shape, output_shape: Shape, is_complex: bool = False) -> None:
        super().__init__(input_shape, output_shape, np.complex64 if is_complex else np.float32)


class Reshape(Structured):
    """The same entries in another shape, in C order."""

    _row_gram = _column_gram = 1.0

    def __repr__(self) -> str:
        return f"<reshape {self.input_shape} to {self.output_shape}>"

    def _natural_input_shape(self) -> Shape:
        return self.output_shape

    def _forward(self, x: Array) -> Array:
        return x.reshape(self.output_shape + x.shape[len(self.input_shape) :])

    def _backward(self, y: Array) -> Array:
        return y.reshape(self.input_shape + y.shape[len(self.output_shape) :])

    _apply, _apply_adjoint = _forward, _backward

    def _entries(self) -> Entries | None:
        return scipy.sparse.eye_array(self.shape[0], format="csr")


class _Scaling(Structured):
    def __init__(self, factor: float, shape: Shape) -> None:
        super().__init__(shape, shape)
        self._factor = factor
        if 0 < factor * factor < math.inf:
            self._row_gram = self._column_gram = factor * factor

    def __repr__(self) -> str:
        return f"{self._factor:g}·I"

    def _known_norm(self) -> float:
        return abs(self._factor)

    def _forward(self, x: Array) -> Array:
        return self._factor * x

    def _backward(self, y: Array) -> Array:
        return self._factor * y

    _apply, _apply_adjoint = _forward, _backward

    def _entries(self) -> Entries | None:
        return self._factor * scipy.sparse.eye_array(self.shape[0], format="csr")


class _Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.output_shape, operator.input_shape, operator.dtype)
        self._operator = operator
        self._real_domain, self._real_range = operator._real_range, operator._real_domain
        self._row_gram, self._column_gram = operator._column_gram, operator._row_gram
        self._follows_input = operator._follows_input
        self._adjoint_error, self._exact_adjoint = operator._adjoint_error, operator._exact_adjoint

    def __repr__(self) -> str:
        return f"{self._operator!r}.H"

    def _forward(self, x: Array) -> Array:
        return self._operator._apply_adjoint(x)

    def _backward(self, y: Array) -> Array:
        return self._operator._apply(y)

    _apply, _apply_adjoint = _forward, _backward

    @property
    def H(self) -> Operator:
        return self._operator

    def _known_norm(self) -> float:
        return self._operator.norm()

    def _entries(self) -> Entries | None:
        matrix = entries_of(self._operator)
        return None if matrix is None else matrix.T


def compose(outer: Operator, inner: Operator) -> Operator:
    """Return x ↦ outer(inner(x)). A flat side fits any shape of its size, in C order."""
    given, wanted = inner.output_shape, outer.input_shape
    if given != wanted and (outer.shape[1] != inner.shape[0] or min(len(given), len(wanted)) > 1):
        raise ValueError(
            f"cannot compose: {inner!r} gives shape {given}, but {outer!r} takes {wanted}"
        )
    if outer._real_domain and inner._gives_complex:
        raise ValueError(
            f"cannot compose: {inner!r} gives complex numbers, but {outer!r} takes real ones"
        )
    return _Product(outer, inner if given == wanted else _Product(Reshape(given, wanted), inner))


class _Product(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        self._outer, self._inner = outer, inner
        self._real_domain = inner._real_domain or (outer._real_domain and not inner._takes_complex)
        self._real_range = outer._real_range or (inner._real_range and not outer._gives_complex)
        dtype = np.promote_types(outer.dtype, inner.dtype)
        if self._real_domain and self._real_range:
            dtype = np.finfo(dtype).dtype
        super().__init__(inner.input_shape, outer.output_shape, dtype)
        self._follows_input = outer._follows_input and inner._follows_input
        self._adjoint_error = max(outer._adjoint_error, inner._adjoint_error)
        self._exact_adjoint = outer._exact_adjoint and inner._exact_adjoint
        # A real output reaches only half of a complex domain.
        self._is_onto = bool(inner._row_gram) and not (inner._real_range and outer._takes_complex)
        if self._is_onto and outer._row_gram and inner._row_gram:
            self._row_gram = outer._row_gram * inner._row_gram
        if outer._column_gram and inner._column_gram:
            self._column_gram = outer._column_gram * inner._column_gram

    def __repr__(self) -> str:
        return f"({self._outer!r} @ {self._inner!r})"

    def _natural_input_shape(self) -> Shape:
        return self._inner._natural_input_shape()

    def _forward(self, x: Array) -> Array:
        return self._outer._apply(self._inner._apply(x))

    def _backward(self, y: Array) -> Array:
        return self._inner._apply_adjoint(self._outer._apply_adjoint(y))

    _apply, _apply_adjoint = _forward, _backward

    def _known_norm(self) -> float | None:
        if self._outer._column_gram or self._is_onto:
            return self._outer.norm() * self._inner.norm()
        return None

    def _entries(self) -> Entries | None:
        outer, inner = entries_of(self._outer), entries_of(self._inner)
        return None if outer is None or inner is None else outer @ inner


class Parallel(Operator):
    """A map made of several that take the same x and give the same shape."""

    def __init__(self, parts: list[Operator], output_shape: Shape, verb: str) -> None:
        first = parts[0]
        for A in parts:
            if (A.input_shape, A.output_shape) != (first.input_shape, first.output_shape):
                raise ValueError(
                    f"cannot {verb}: {first!r} maps shape {first.input_shape} to "
                    f"{first.output_shape}, but {A!r} maps {A.input_shape} to {A.output_shape}"
                )
        super().__init__(first.input_shape, output_shape, np.result_type(*(A.dtype for A in parts)))
        self._parts = parts
        self._real_domain = any(A._real_domain for A in parts)
        self._real_range = all(A._real_range for A in parts)
        self._follows_input = all(A._follows_input for A in parts)
        self._adjoint_error = max(A._adjoint_error for A in parts)
        self._exact_adjoint = all(A._exact_adjoint for A in parts)

    def _summed_adjoints(self, outputs: Iterable[Array]) -> Array:
        first, *others = (A._apply_adjoint(y) for A, y in zip(self._parts, outputs, strict=True))
        total = sum(others, first)
        return total.real if self._real_domain else total


def parallel_parts(A: Operator) -> list[Operator]:
    """Return the maps that A stacks or adds, or else A alone."""
    if not isinstance(A, Parallel):
        return [A]
    return [leaf for part in A._parts for leaf in parallel_parts(part)]


class _Sum(Parallel):
    def __init__(self, first: Operator, second: Operator) -> None:
        parts = [B for A in (first, second) for B in (A._parts if isinstance(A, _Sum) else [A])]
        super().__init__(parts, first.output_shape, "add")

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self._parts))})"

    def _forward(self, x: Array) -> Array:
        first, *others = (A._apply(x.real if self._real_domain else x) for A in self._parts)
        return sum(others, first)

    def _backward(self, y: Array) -> Array:
        return self._summed_adjoints([y] * len(self._parts))

    _apply, _apply_adjoint = _forward, _backward

    def _entries(self) -> Entries | None:
        matrices: list[Entries] = [entries_of(A) for A in self._parts]
        return (
            None if any(matrix is None for matrix in matrices) else sum(matrices[1:], matrices[0])
        )
