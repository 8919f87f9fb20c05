"""The capability of a loss that is ℓ(Ax + c), and its implementation for rows in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import singledispatch
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, as_double, blend, inner
from proxkit._core.checks import check_array, check_weight
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.linear_map import adjoint_product, product
from proxkit._core.loss import Loss, Point
from proxkit._core.operator import Operator
from proxkit.losses._free_entries import FreeColumns
from proxkit.losses._rows import RowLoss, check_offset_shape
from proxkit.operators._blocks import SMALL
from proxkit.operators._matrix import DenseMatrix

MakeRowLoss: TypeAlias = Callable[[Array, Array | None], RowLoss]


class FormPoint(Point, ABC):
    """A point of such a loss, which knows the best intercept c there; zero if it has none."""

    @lazy
    @abstractmethod
    def intercept(self) -> Array: ...


class LinearForm(ABC):
    """A row loss bound to its data. `b`, `weights` and `offset` are checked, and stored like A."""

    A: Operator
    b: Any
    weights: Any
    offset: Any
    has_intercept: bool

    row_loss: RowLoss
    """ℓ, on all the rows and with the offset if they are in memory, and otherwise on none."""

    shape: Shape
    """The shape of x."""

    target_dtype: np.dtype[Any]
    """The dtype that b was given in."""

    @property
    @abstractmethod
    def lower_bound(self) -> float:
        """A number that the loss is never below."""

    @abstractmethod
    def at(self, loss: Loss, x: Array) -> FormPoint:
        """Evaluate lazily the `loss` that holds this form."""

    def at_zero(self, loss: Loss, zero: Array) -> FormPoint:
        return self.at(loss, zero)

    def with_exact_conjugate(self) -> "LinearForm":
        return self


@singledispatch
def bind(
    A: Operator, b: Any, weights: Any, offset: Any, has_intercept: bool, make_row_loss: MakeRowLoss
) -> LinearForm:
    """Check the data and return its form. A matrix whose rows are elsewhere registers its own."""
    return InMemoryForm(A, b, weights, offset, has_intercept, make_row_loss)


class InMemoryForm(LinearForm):
    """The form for any operator whose output Ax can be held."""

    def __init__(
        self,
        A: Operator,
        b: Any,
        weights: Any,
        offset: Any,
        has_intercept: bool,
        make_row_loss: MakeRowLoss,
    ) -> None:
        self.A, self.b, self.has_intercept = A, check_array(b, "b"), has_intercept
        outputs, self.target_dtype = A.output_shape, np.asarray(b).dtype
        if outputs not in (self.b.shape, self.b.shape[:-1]):
            raise ValueError(f"b has shape {self.b.shape}, but A's output has shape {outputs}")
        if has_intercept and len(outputs) > 1:
            raise ValueError(f"an intercept needs rows, but A's output has shape {outputs}")
        self.weights = weights = _check_row_weights(weights, outputs)
        if weights is not None and weights.ndim < self.b.ndim:
            weights = weights[..., None]
        rows = make_row_loss(as_double(self.b), weights)
        self.offset = check_offset(offset, outputs, rows.shape)
        self.row_loss = rows.shifted(self.offset)
        self.shape = A.input_shape + self.row_loss.shape[len(outputs) :]
        self.free_columns = FreeColumns(A, self.row_loss, has_intercept)

    @lazy
    def lower_bound(self) -> float:
        return self.row_loss.lower_bound

    @lazy
    def small_array(self) -> Array | None:
        """A's own array, if a product with it costs about as much as a few calls do."""
        A = self.A
        if isinstance(A, DenseMatrix) and A.array.size <= SMALL and A.dtype == np.float64:
            return np.asarray(A.array)
        return None

    def at(self, loss: Loss, x: Array) -> "LinearPoint":
        return LinearPoint(loss, x, self)

    def at_zero(self, loss: Loss, zero: Array) -> "LinearPoint":
        point = self.at(loss, zero)
        point.image = np.zeros(self.row_loss.shape, np.promote_types(zero.dtype, self.b.dtype))
        return point


def check_offset(offset: ArrayLike | None, rows: Shape, predictions: Shape) -> Array | None:
    """Return None, or a finite, real, double-precision offset; a number holds for every row."""
    if offset is None:
        return None
    checked = as_double(check_array(offset, "offset", real=True))
    checked = checked if checked.ndim else np.full(rows, checked)
    check_offset_shape(checked.shape, rows, predictions)
    return checked


def _check_row_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if weights is None:
        return None
    checked = check_weight(weights, "weights")
    if not isinstance(checked, np.ndarray):
        checked = np.full(shape, checked)
    if checked.shape != shape:
        raise ValueError(f"weights has shape {checked.shape}, but A's output has shape {shape}")
    if not checked.any():
        raise ValueError("weights are all zero")
    return checked


class LinearPoint(FormPoint):
    """A point that keeps Ax, so that combinations of points need no new product."""

    def __init__(self, loss: Loss, x: Array, form: InMemoryForm) -> None:
        self.loss, self.x, self.form = loss, x, form

    def at(self, x: Array) -> Self:
        point = type(self)(self.loss, x, self.form)
        if (array := self.form.small_array) is not None:
            point.image = array.dot(x)  # Putting it off would cost more than it could save.
        return point

    def with_image(self, x: Array, image: Array) -> Self:
        """Return the same loss at another x, whose Ax is known."""
        point = type(self)(self.loss, x, self.form)
        point.image = image
        return point

    @lazy
    def image(self) -> Array:
        """Ax."""
        return as_double(product(self.form.A, self.x))

    @lazy
    def intercept(self) -> Array:
        if self.form.has_intercept:
            return self.form.row_loss.best_intercept(self.image)
        return np.zeros(self.image.shape[len(self.form.A.output_shape) :])

    @lazy
    def prediction(self) -> Array:
        """Ax + c."""
        return self.image + self.intercept if self.form.has_intercept else self.image

    @lazy
    def value(self) -> float:
        return self.form.row_loss.value(self.prediction)

    def slope(self) -> Array:
        """Return u = ∇ℓ(Ax + c). Where it is one subtraction it is not kept, to spare memory."""
        if not (rows := self.form.row_loss).quadratic:
            return self._kept_slope
        return self._new_slope() if self.form.has_intercept else rows.derivative(self.image)

    @lazy
    def _kept_slope(self) -> Array:
        return self._new_slope()

    def _new_slope(self) -> Array:
        rows = self.form.row_loss
        slope = rows.derivative(self.prediction)
        if not self.form.has_intercept or not rows.diagonal:
            return slope
        # The intercept leaves rounding in Σu, which columns with a large mean would amplify.
        if rows.quadratic and rows.weights is None:
            return np.asarray(slope - slope.sum(axis=0) / len(slope))
        shares = rows.curvature(self.prediction)
        total = shares.sum(axis=0)
        return np.asarray(slope - shares * (slope.sum(axis=0) / np.where(total, total, np.inf)))

    @lazy
    def grad(self) -> Array:
        if (array := self.form.small_array) is not None:
            return np.asarray(array.T.dot(self.slope()))
        return as_double(adjoint_product(self.form.A, self.slope()))

    def hessian_product(self, v: Array) -> Array:
        """Return ∇²f(x)·v."""
        change = as_double(product(self.form.A, v))
        return as_double(adjoint_product(self.form.A, self.curved(change)))

    def curved(self, change: Array) -> Array:
        """Return the change in u for a small change in Ax, with the intercept following it."""
        rows, z = self.form.row_loss, self.prediction
        curved = rows.hessian_product(z, change)
        if not self.form.has_intercept:
            return curved
        if rows.diagonal:
            curvature = rows.curvature(z)
            total = np.maximum(curvature.sum(axis=0), np.finfo(float).tiny)
            return np.asarray(curved - curvature * (curved.sum(axis=0) / total))
        units = np.eye(z.shape[1])
        responses = np.array([rows.hessian_product(z, np.broadcast_to(e, z.shape)) for e in units])
        shift = np.linalg.lstsq(responses.sum(axis=1), curved.sum(axis=0), rcond=1e-12)[0]
        return np.asarray(curved - np.tensordot(shift, responses, axes=1))

    def toward(self, other: Point, t: float) -> Point:
        assert isinstance(other, LinearPoint)
        point = type(self)(self.loss, blend(self.x, other.x, t), self.form)
        point.image = blend(self.image, other.image, t)
        if self.form.row_loss.quadratic and self.form.small_array is None:
            point.grad = blend(self.grad, other.grad, t)
        return point

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        assert isinstance(base, LinearPoint)
        rows = self.form.row_loss
        has_intercept = self.form.has_intercept
        change = self.prediction - base.prediction if has_intercept else self.image - base.image
        if rows.quadratic:
            excess = 0.5 * inner(change, rows.weighted(change))
        else:
            excess = self.value - base.value - inner(base.slope(), change)
            if abs(excess) <= 1e-10 * abs(base.value):
                excess = 0.5 * inner(self.slope() - base.slope(), change)
        if 0 <= excess < allowed:
            return excess
        # A change that is only the rounding of two products says nothing about curvature.
        is_noise = inner(change, change) <= (4 * EPS) ** 2 * inner(base.image, base.image)
        return 0.0 if is_noise and math.isfinite(excess) else excess

    def dual(self, free: Array | None) -> DualPoint | None:
        rows, slope = self.form.row_loss, self.slope()
        if free is None:
            return DualPoint(self.grad, lambda scale: rows.conjugate(scale * slope))
        balanced = self.form.free_columns.balance(slope, self.prediction, free)
        if balanced is None:
            return None
        grad = adjoint_product(self.form.A, balanced)
        return DualPoint(grad, lambda scale: rows.conjugate(scale * balanced)).vanishing(
            free, self.x
        )
