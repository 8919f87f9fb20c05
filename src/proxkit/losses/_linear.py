"""Losses of the form f(x) = ℓ(Ax), with an optional unpenalised offset."""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner
from proxkit._core.checks import as_floating, check_array, check_flag, check_weight
from proxkit._core.lazy import lazy
from proxkit._core.loss import Loss, PointwiseLoss
from proxkit._core.point import Dual, Point, blend
from proxkit.losses._free import FreeColumns
from proxkit.losses._rows import Rows
from proxkit.operators._convert import to_operator
from proxkit.operators._dask import is_dask

if TYPE_CHECKING:
    from proxkit.losses._dask.point import DaskPoint
    from proxkit.losses._dask.remote import Remote


class LinearLoss(PointwiseLoss):
    """f(x) = ℓ(Ax), or min_c ℓ(Ax + c) with an intercept. A subclass writes `_make_rows`."""

    convex = True
    _takes_complex = False

    _remote: "Remote | None" = None
    """What stands in for `_rows` when A, and with it b and the weights, are Dask arrays."""

    _distinct_targets = 8
    """How many distinct targets `_make_rows` must see to judge them all."""

    def __init__(
        self, A: Any, b: ArrayLike, *, weights: ArrayLike | None = None, intercept: bool = False
    ) -> None:
        self._has_intercept = check_flag(intercept, "intercept")
        if is_dask(A) or is_dask(getattr(A, "_array", None)):
            self._take_dask(A, b, weights)
            return
        self.b: Any = check_array(b, "b")
        self.A = to_operator(A, "A", self.b.shape)
        outputs = self.A.output_shape
        if outputs not in (self.b.shape, self.b.shape[:-1]):
            raise ValueError(f"b has shape {self.b.shape}, but A's output has shape {outputs}")
        if intercept and len(outputs) > 1:
            raise ValueError(f"an intercept needs rows, but A's output has shape {outputs}")
        self.weights: Any = _check_row_weights(weights, outputs)
        self._dtype = self._solution_dtype(np.asarray(b).dtype)
        self._set_rows(self.weights)
        self._shape = self.A.input_shape + self._rows.shape[len(outputs) :]
        self._quadratic = self._rows.quadratic

    def _take_dask(self, A: Any, b: Any, weights: Any) -> None:
        from proxkit.losses._dask.remote import row_weights
        from proxkit.operators._dask.matrix import DaskMatrix

        self.A = matrix = A if isinstance(A, DaskMatrix) else DaskMatrix(A, "A")
        self.b, self.weights = matrix._beside(b, "b"), row_weights(matrix, weights, "weights")
        self._dtype = self._solution_dtype(self.b.dtype if is_dask(b) else np.asarray(b).dtype)
        self._set_remote()

    def _set_remote(self) -> None:
        from proxkit.losses._dask.remote import remote_rows

        self._remote = remote_rows(self)
        self._shape = self._remote.evaluator.shape
        self._quadratic = self._remote.evaluator.kind.quadratic
        self.__dict__.pop("_lower_bound", None)

    @lazy
    def _lower_bound(self) -> float:
        assert self._remote is not None  # `_set_rows` gives the others theirs.
        return self._remote.evaluator.lower_bound

    @abstractmethod
    def _make_rows(self, b: Array, weights: Array | None) -> Rows:
        """Check the double-precision targets and build ℓ; `weights` broadcasts to b."""

    def _solution_dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        # Integer labels say nothing about precision, so a stored matrix then decides it.
        counts = given.kind in "fc" or self.A._follows_input
        own = as_floating(np.empty(0, given), "b").dtype if given.kind in "fc" else np.float64
        dtype = np.promote_types(self.A.dtype, own if counts else np.float32)
        if dtype.kind == "c" and not self._takes_complex:
            raise ValueError(f"{type(self).__name__} does not take complex A or b")
        return np.finfo(dtype).dtype if self.A._real_domain else dtype

    def _set_rows(self, weights: Array | None) -> None:
        if weights is not None and weights.ndim < self.b.ndim:
            weights = weights[..., None]
        self._rows = self._make_rows(as_double(self.b), weights)
        self.__dict__["_lower_bound"] = self._rows.lower_bound
        self._free_columns = FreeColumns(self.A, self._rows, self._has_intercept)

    def __repr__(self) -> str:
        options = ", weights=..." * (self.weights is not None)
        options += ", intercept=True" * self._has_intercept
        return f"{type(self).__name__}({self.A!r}, b of shape {self.b.shape}{options})"

    def _scaled(self, factor: float) -> Loss:
        # Scaling the row weights keeps the structure that the fast solvers look for.
        scaled = copy.copy(self)
        scaled.__dict__.pop("lipschitz", None)
        if self._remote is not None:
            from proxkit.losses._dask.remote import row_weights

            weights = row_weights(self.A, 1.0, "weights") if self.weights is None else self.weights
            scaled.__dict__["weights"] = factor * weights.astype(np.float64)
            scaled._set_remote()
            return scaled
        weights = np.ones(self.A.output_shape) if self.weights is None else self.weights
        scaled.__dict__["weights"] = factor * weights
        scaled._set_rows(scaled.weights)
        return scaled

    def _unhurried(self) -> Loss:
        if self._remote is None:
            return self
        return self._with(_remote=replace(self._remote, is_unhurried=True))

    @lazy
    def lipschitz(self) -> float | None:
        """‖A‖² times the largest weight and the largest second derivative of a row."""
        rows = self._rows if self._remote is None else self._remote.evaluator.kind
        if rows.curvature_bound is None:
            return None
        heaviest = 1.0 if self.weights is None else float(self.weights.max())
        return rows.curvature_bound * heaviest * self.A.norm() ** 2

    def intercept(self, x: ArrayLike) -> Any:
        """Return the best offset at x, one for each column of b; zero without an intercept."""
        point: Any = self._evaluated(x)
        return self._rounded(point.offset, x)[()]

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return ∇²f(x)·v."""
        direction = as_double(self._checked(v, "v"))
        point: Any = self._evaluated(x)
        return self._rounded(point.hessian_product(direction), v)

    def _at(self, x: Array) -> "LinearPoint | DaskPoint":
        return LinearPoint(self, x) if self._remote is None else self._remote.at(self, x)

    def _at_zero(self, zero: Array) -> "LinearPoint | DaskPoint":
        if self._remote is not None:
            return self._at(zero)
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
        """Return u = ∇ℓ(Ax + c). Where it is one subtraction it is not kept, to spare memory."""
        return self._new_slope() if self.loss._quadratic else self._kept_slope

    @lazy
    def _kept_slope(self) -> Array:
        return self._new_slope()

    def _new_slope(self) -> Array:
        rows = self.loss._rows
        slope = rows.derivative(self.prediction)
        if not self.loss._has_intercept or not rows.diagonal:
            return slope
        # The offset leaves rounding in Σu, which columns with a large mean would amplify.
        if rows.quadratic and rows.weights is None:
            return np.asarray(slope - slope.sum(axis=0) / len(slope))
        shares = rows.curvature(self.prediction)
        total = shares.sum(axis=0)
        return np.asarray(slope - shares * (slope.sum(axis=0) / np.where(total, total, np.inf)))

    @lazy
    def grad(self) -> Array:
        return as_double(self.loss.A._apply_adjoint(self.slope()))

    def hessian_product(self, v: Array) -> Array:
        """Return ∇²f(x)·v."""
        return self.loss.A._apply_adjoint(self.curved(as_double(self.loss.A._apply(v))))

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
            return Dual(self.grad, lambda scale: rows.conjugate(scale * slope))
        balanced = self.loss._free_columns.balance(slope, self.prediction, free)
        if balanced is None:
            return None
        grad = self.loss.A._apply_adjoint(balanced)
        return Dual(grad, lambda scale: rows.conjugate(scale * balanced)).vanishing(free, self.x)
