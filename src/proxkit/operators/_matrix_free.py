"""Maps that users bring as code, and the test of their adjoints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from proxkit._core.arrays import Array, Shape, inner, norm
from proxkit._core.checks import as_floating, check_callable, check_finite, check_flag
from proxkit._core.linalg import gaussian
from proxkit._core.operator import Operator
from proxkit.operators._shapes import Integers, check_shape

Function = Callable[[Array], ArrayLike]


class MatrixFree(Operator):
    """The linear map x ↦ forward(x), with y ↦ adjoint(y) as its adjoint.

    Each function is called when the map is built, to learn whether its results are complex.
    If those of `forward` are and those of `adjoint` are not, x is taken to be real.

    Parameters
    ----------
    forward, adjoint : callable
        Functions of one array. They may overwrite it, or reuse their output.
    input_shape, output_shape : int or tuple of int
        The shapes of x and of forward(x).
    dtype : dtype, default float
        The precision of the map, and whether it is complex.
    exact_adjoint : bool, default True
        False admits an `adjoint` that is only close to the true one, such as an unmatched
        back-projector. A solve then seeks the point that is stationary under that adjoint, and
        gives no gap.
    """

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        input_shape: Integers,
        output_shape: Integers,
        *,
        dtype: DTypeLike = float,
        exact_adjoint: bool = True,
    ) -> None:
        self._exact_adjoint = check_flag(exact_adjoint, "exact_adjoint")
        self._functions = {
            "forward": check_callable(forward, "forward"),
            "adjoint": check_callable(adjoint, "adjoint"),
        }
        shapes = check_shape(input_shape, "input_shape"), check_shape(output_shape, "output_shape")
        super().__init__(*shapes, self._probe(*shapes, as_floating(np.empty(0, dtype), "A").dtype))

    def __repr__(self) -> str:
        return f"MatrixFree(<{self.input_shape} to {self.output_shape}>)"

    def _probe(self, inputs: Shape, outputs: Shape, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Learn the dtype, which side is real, and whether the adjoint is the true one."""
        y = gaussian(np.random.default_rng(0), outputs, dtype)
        x = self._call("adjoint", y, inputs)
        check_finite(x, "the operator's adjoint")
        # The unit length keeps single precision within its range.
        length = norm(x)
        x = x / length if length else x + 1
        image = self._call("forward", x, outputs)
        check_finite(image, "the operator's output")
        kinds = x.dtype.kind, image.dtype.kind
        if dtype.kind != "c" and "c" in kinds:
            return self._probe(inputs, outputs, np.promote_types(dtype, np.complex64))
        if dtype.kind == "c":
            self._real_domain, self._real_range = (kind != "c" for kind in kinds)
        if self._exact_adjoint:
            self._adjoint_error = relative_difference(inner(image, y), length)
        return dtype

    def _call(self, name: str, given: Array, shape: Shape) -> Array:
        # Copies both ways, since solvers keep what goes in and what comes out.
        result = as_floating(self._functions[name](given.copy()), f"the result of {name}")
        if result.shape != shape:
            raise ValueError(f"{name} returned shape {result.shape}, but should return {shape}")
        return result.astype(np.promote_types(result.dtype, np.finfo(given.dtype).dtype))

    def _evaluate(self, name: str, given: Array, shape: Shape, is_real: bool) -> Array:
        given = given.astype(np.promote_types(given.dtype, self.dtype), copy=False)
        if is_real:
            return self._call(name, given.real, shape)
        if given.dtype.kind == "c" and self.dtype.kind != "c":
            # Code written for real numbers may drop an imaginary part.
            return self._call(name, given.real, shape) + 1j * self._call(name, given.imag, shape)
        return self._call(name, given, shape)

    def _forward(self, x: Array) -> Array:
        return self._evaluate("forward", x, self.output_shape, self._real_domain)

    def _backward(self, y: Array) -> Array:
        return self._evaluate("adjoint", y, self.input_shape, self._real_range)


class Foreign(MatrixFree):
    """Anything with `shape`, `matvec` and `rmatvec`, as SciPy's and PyLops's operators have."""

    def __init__(self, operator: Any, name: str) -> None:
        self._operator, self._name = operator, name
        rows, columns = operator.shape
        dtype = getattr(operator, "dtype", None) or float
        super().__init__(operator.matvec, self._rmatvec, columns, rows, dtype=dtype)

    def __repr__(self) -> str:
        return repr(self._operator)

    def _natural_input_shape(self) -> Shape:
        return tuple(map(int, getattr(self._operator, "dims", self.input_shape)))

    def _rmatvec(self, y: Array) -> Any:
        try:
            return self._operator.rmatvec(y)
        except (NotImplementedError, AttributeError) as error:
            # PyLops reports a missing adjoint as a missing attribute.
            raise ValueError(
                f"{self._name} has no working adjoint: give {self._operator!r} an rmatvec, "
                f"which gradients and certificates need ({error})"
            ) from error


def relative_difference(first: float, second: float) -> float:
    return abs(first - second) / (max(abs(first), abs(second)) or 1.0)
