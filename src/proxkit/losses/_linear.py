"""Losses of the form f(x) = ℓ(Ax), with an optional unpenalised offset."""

import copy
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner
from proxkit._core.checks import check_array, check_weight
from proxkit._core.lazy import lazy
from proxkit._core.loss import Loss, PointwiseLoss
from proxkit._core.point import Dual, Point, blend
from proxkit.losses._free import FreeColumns
from proxkit.losses._rows import Rows
from proxkit.operators._convert import to_operator


class LinearLoss(PointwiseLoss):
    """f(x) = ℓ(Ax), or min_c ℓ(Ax + c) with an intercept. A subclass writes `_make_rows`."""

    convex = True
    _takes_complex = False

    def __init__(
        self, A: Any, b: ArrayLike, *, weights: ArrayLike | None = None, intercept: bool = False
    ) -> None:
        self.A = to_operator(A, "A")
        self.b = check_array(b, "b")
        outputs = self.A.output_shape
        if outputs not in (self.b.shape, self.b.shape[:-1]):
            raise ValueError(f"b has shape {self.b.shape}, but A's output has shape {outputs}")
        if not isinstance(intercept, bool | np.bool_):
            raise ValueError(f"intercept must be True or False, but is {intercept!r}")
        if intercept and len(outputs) > 1:
            raise ValueError(f"an intercept needs rows, but A's output has shape {outputs}")
        self.weights = _check_row_weights(weights, outputs)
        self._has_intercept = bool(intercept)
        self._dtype = self._solution_dtype(np.asarray(b).dtype)
        self._set_rows(self.weights)
        self._shape = self.A.input_shape + self._rows.shape[len(outputs) :]
        self._quadratic = self._rows.quadratic

    @abstractmethod
    def _make_rows(self, b: Array, weights: Array | None) -> Rows:
        """Check the double-precision targets and build ℓ; `weights` broadcasts to b."""

    def _solution_dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        # Integer labels say nothing about precision.
        dtype = np.promote_types(self.A.dtype, self.b.dtype if given.kind in "fc" else np.float32)
        if dtype.kind == "c" and not self._takes_complex:
            raise ValueError(f"{type(self).__name__} does not take complex A or b")
        return np.finfo(dtype).dtype if self.A._real_domain else dtype

    def _set_rows(self, weights: Array | None) -> None:
        if weights is not None and weights.ndim < self.b.ndim:
            weights = weights[..., None]
        self._rows = self._make_rows(as_double(self.b), weights)
        self._lower_bound = self._rows.lower_bound
        self._free_columns = FreeColumns(self.A, self._rows, self._has_intercept)

    def __repr__(self) -> str:
        options = ", weights=..." * (self.weights is not None)
        options += ", intercept=True" * self._has_intercept
        return f"{type(self).__name__}({self.A!r}, b of shape {self.b.shape}{options})"

    def _scaled(self, factor: float) -> Loss:
        # Scaling the row weights keeps the structure that the fast solvers look for.
        weights = np.ones(self.A.output_shape) if self.weights is None else self.weights
        scaled = copy.copy(self)
        scaled.__dict__.pop("lipschitz", None)
        scaled.__dict__["weights"] = factor * weights
        scaled._set_rows(scaled.weights)
        return scaled

    @lazy
    def lipschitz(self) -> float | None:  # type: ignore[override]
        """‖A‖² times the largest weight and the largest second derivative of a row."""
        if self._rows.curvature_bound is None:
            return None
        heaviest = 1.0 if self.weights is None else float(self.weights.max())
        return self._rows.curvature_bound * heaviest * self.A.norm() ** 2

    def intercept(self, x: ArrayLike) -> Any:
        """Return the best offset at x, one for each column of b; zero without an intercept."""
        point = self._evaluated(x)
        assert isinstance(point, LinearPoint)
        return self._rounded(point.offset, x)[()]

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return ∇²f(x)·v."""
        direction = as_double(self._checked(v, "v"))
        image = self.A._apply(direction)
        point = self._evaluated(x)
        assert isinstance(point, LinearPoint)
        return self._rounded(self.A._apply_adjoint(point.curved(image)), v)

    def _at(self, x: Array) -> "LinearPoint":
        return LinearPoint(self, x)

    def _at_zero(self, zero: Array) -> "LinearPoint":
        dtype = np.promote_types(zero.dtype, self.b.dtype)
        return LinearPoint(self, zero, np.zeros(self._rows.shape, dtype))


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


class LinearPoint(Point):
    """A point that keeps Ax, so that combinations of points need no new product."""

    loss: LinearLoss

    def __init__(
        self, loss: LinearLoss, x: Array, image: Array | None = None, grad: Array | None = None
    ) -> None:
        super().__init__(loss, x)
        if image is not None:
            self.__dict__["image"] = image
        if grad is not None:
            self.__dict__["grad"] = grad

    @lazy
    def image(self) -> Array:
        """Ax."""
        return as_double(self.loss.A._apply(self.x))

    @lazy
    def offset(self) -> Array:
        if self.loss._has_intercept:
            return self.loss._rows.best_offset(self.image)
        return np.zeros(self.image.shape[len(self.loss.A.output_shape) :])

    @lazy
    def prediction(self) -> Array:
        """Ax + c."""
        return self.image + self.offset if self.loss._has_intercept else self.image

    @lazy
    def value(self) -> float:
        return self.loss._rows.value(self.prediction)

    def slope(self) -> Array:
        """Return u = ∇ℓ(Ax + c). It is not kept, to spare memory on large images."""
        rows = self.loss._rows
        slope = rows.derivative(self.prediction)
        if self.loss._has_intercept and rows.quadratic:
            # A large offset leaves rounding in Σu, which columns with a large mean would amplify.
            weights = np.ones(1) if rows.weights is None else rows.weights
            total = len(slope) if rows.weights is None else weights.sum()
            slope = slope - weights * (slope.sum(axis=0) / total)
        return slope

    @lazy
    def grad(self) -> Array:
        return as_double(self.loss.A._apply_adjoint(self.slope()))

    def curved(self, change: Array) -> Array:
        """Return the change in u for a small change in Ax, with the offset following it."""
        rows, z = self.loss._rows, self.prediction
        curved = rows.hessian_product(z, change)
        if not self.loss._has_intercept:
            return curved
        if rows.diagonal:
            curvature = rows.curvature(z)
            total = np.maximum(curvature.sum(axis=0), np.finfo(float).tiny)
            return np.asarray(curved - curvature * (curved.sum(axis=0) / total))
        units = np.eye(z.shape[1])
        responses = np.array([rows.hessian_product(z, np.broadcast_to(e, z.shape)) for e in units])
        shift = np.linalg.lstsq(responses.sum(axis=1), curved.sum(axis=0), rcond=1e-12)[0]
        return np.asarray(curved - np.tensordot(shift, responses, axes=1))

    def toward(self, other: Point, weight: float) -> Point:
        assert isinstance(other, LinearPoint)
        grad = blend(self.grad, other.grad, weight) if self.loss._quadratic else None
        image = blend(self.image, other.image, weight)
        return LinearPoint(self.loss, blend(self.x, other.x, weight), image, grad)

    def excess(self, base: Point, move: Array) -> float:
        assert isinstance(base, LinearPoint)
        rows = self.loss._rows
        change = self.prediction - base.prediction
        if rows.quadratic:
            excess = 0.5 * inner(change, rows.weighted(change))
        else:
            excess = self.value - base.value - inner(base.slope(), change)
            if abs(excess) <= 1e-10 * abs(base.value):
                excess = 0.5 * inner(self.slope() - base.slope(), change)
        # A change that is only the rounding of two products says nothing about curvature.
        is_noise = inner(change, change) <= (4 * EPS) ** 2 * inner(base.image, base.image)
        return 0.0 if is_noise and math.isfinite(excess) else excess

    def dual(self, free: Array | None) -> Dual | None:
        rows, slope = self.loss._rows, self.slope()
        if free is None:
            grad = self.grad
        else:
            balanced = self.loss._free_columns.balance(slope, self.prediction, free)
            if balanced is None:
                return None
            slope = balanced
            grad = np.where(free, 0, self.loss.A._apply_adjoint(slope))
        return Dual(grad, lambda scale: rows.conjugate(scale * slope))
