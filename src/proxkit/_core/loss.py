"""The base class of f, its evaluation at a point, and the scaling and adding of losses."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, blend, inner
from proxkit._core.checks import as_floating, check_number
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.term import Term, optional


class Loss(Term, ABC):
    """A smooth term f.

    A subclass writes `__call__` and `grad`. It counts as nonconvex until it sets
    ``convex = True``. ``c * f`` scales a loss and ``f1 + f2`` adds two.
    """

    lipschitz: float | None = None
    """A Lipschitz constant of the gradient, or None if none is known."""

    _dtype: np.dtype[Any] | None = None
    _lower_bound: float = -math.inf
    _quadratic: bool = False
    _opaque: bool = True

    @abstractmethod
    def __call__(self, x: ArrayLike) -> float:
        """Return f(x)."""

    @abstractmethod
    def grad(self, x: ArrayLike) -> Array:
        """Return ∇f(x), in x's shape."""

    def value_and_grad(self, x: ArrayLike) -> tuple[float, Array]:
        """Return f(x) and ∇f(x). Override it where the two share work."""
        return self(x), self.grad(x)

    @optional
    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return ∇²f(x)·v."""
        self._lacks("hessian_product")

    @optional
    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·f(x)."""
        self._lacks("prox")

    def __mul__(self, factor: float) -> Loss:
        if isinstance(factor, Term):
            return NotImplemented
        return self._scaled(check_number(factor, "a loss's factor", above=0))

    def __rmul__(self, factor: float) -> Loss:
        return self.__mul__(factor)

    def __add__(self, other: Loss) -> Loss:
        if not isinstance(other, Loss):
            return NotImplemented
        return LossSum(self._summands() + other._summands())

    def _summands(self) -> tuple[tuple[float, Loss], ...]:
        return ((1.0, self),)

    def _scaled(self, factor: float) -> Loss:
        return LossSum(tuple((factor * c, f) for c, f in self._summands()))

    def _is_joint(self) -> bool:
        return type(self).value_and_grad is not Loss.value_and_grad

    def _at(self, x: Array) -> Point:
        return Point(self, x)

    def _at_zero(self, zero: Array) -> Point:
        return self._at(zero)

    def _with_exact_conjugate(self) -> Loss:
        return self

    def _default_start(self, zeros: Array) -> Array:
        return zeros


class Point:
    """The value and gradient of a loss at `x`, each computed on first use."""

    def __init__(self, loss: Loss, x: Array) -> None:
        self.loss = loss
        self.x = x

    @lazy
    def _joint(self) -> tuple[float, Array] | None:
        return self.loss.value_and_grad(self.x) if self.loss._is_joint() else None

    @lazy
    def value(self) -> float:
        return float(self._joint[0] if self._joint else self.loss(self.x))

    @lazy
    def grad(self) -> Array:
        if not math.isfinite(self.value):
            # x is outside f's domain, where a user's gradient may raise.
            return np.full_like(self.x, math.nan)
        # A copy, since a user's function may reuse its buffer.
        grad = np.array(self._joint[1] if self._joint else self.loss.grad(self.x))
        if grad.shape != self.x.shape:
            raise ValueError(f"the gradient has shape {grad.shape}, but x has {self.x.shape}")
        return grad

    def at(self, x: Array) -> Point:
        """Return the same loss at another x."""
        return self.loss._at(x)

    def hessian_product(self, v: Array) -> Array:
        """Return ∇²f(x)·v, for a loss that offers `hessian_product`."""
        # A copy, since a user's function may reuse its buffer.
        return np.array(self.loss.hessian_product(self.x, v), v.dtype)

    def toward(self, other: Point, t: float) -> Point:
        """Return the point x + t·(other.x − x), reusing products where the loss can."""
        return self.at(blend(self.x, other.x, t))

    def prefetch(self, other: Point, t: float) -> None:
        """Hint that `toward(other, t)` comes next, so that one pass over the data serves both."""

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        """Return f(x) − f(base) − ⟨∇f(base), move⟩, where move = x − base.x.

        A result below `allowed` may be nothing but rounding.
        """
        excess = self.value - base.value - inner(base.grad, move)
        is_single = looks_single(self.value) and looks_single(base.value)
        is_lost = abs(excess) <= (1e-5 if is_single else 1e-10) * abs(base.value)
        # A short move also tells of cancellation, where a constant hides the size of f's terms.
        is_short = inner(move, move) <= 1e-12 * inner(base.x, base.x)
        if not (math.isfinite(excess) and (is_lost or is_short)):
            return excess
        # The values have cancelled; the gradients still carry the curvature.
        return 0.5 * inner(self.grad - base.grad, move)

    def dual(self, free: Array | None) -> DualPoint | None:
        """Return a dual point whose `grad` vanishes on the mask `free`, if one is known."""
        if free is not None and self.grad[free].any():
            return None
        at_gradient = inner(self.grad, self.x) - self.value
        at_zero = -self.loss._lower_bound

        def conjugate(scale: float) -> float:
            if scale == 1:
                return at_gradient
            # f* is convex, and f*(0) = −inf f.
            return scale * at_gradient + (1 - scale) * at_zero if at_zero < math.inf else math.inf

        return DualPoint(self.grad, conjugate)


def looks_single(value: float) -> bool:
    """Say whether a value has only the digits that a user's function in float32 would give it."""
    return (math.frexp(value)[0] * 2**24).is_integer()


def point_at(f: Loss, x: Array) -> Point:
    """Evaluate f lazily at a double-precision x, which must not change afterwards."""
    return f._at(x)


def point_at_zero(f: Loss, zero: Array) -> Point:
    """Evaluate f at x = 0, where many losses need no product."""
    return f._at_zero(zero)


def default_start(f: Loss, zeros: Array) -> Array:
    """Return where a solve starts by default: at zero, unless that is outside f's domain."""
    return f._default_start(zeros)


def is_quadratic(f: Loss) -> bool:
    """Say whether f's gradient is affine in x."""
    return f._quadratic


def is_opaque(f: Loss) -> bool:
    """Say whether f runs a user's code, which may fail far from where the solve was started."""
    return f._opaque


def lower_bound_of(f: Loss) -> float:
    """Return a number that f is never below, which may be −∞."""
    return f._lower_bound


def dtype_of(f: Loss) -> np.dtype[Any] | None:
    """Return the dtype of x, if f's data fixes it."""
    return f._dtype


def with_dtype(f: Loss, dtype: np.dtype[Any]) -> Loss:
    """Return the same loss, asking for an x of another precision."""
    return f._with(_dtype=dtype)


def with_shape(f: Loss, shape: Shape) -> Loss:
    """Return the same loss, knowing the shape of x."""
    return f._with(_shape=shape)


def with_exact_conjugate(f: Loss) -> Loss:
    """Return f with ℓ* computed exactly, where a solve makes do with a cheaper bound on it."""
    return f._with_exact_conjugate()


def weighted_summands(f: Loss) -> tuple[tuple[float, Loss], ...]:
    """Return the pairs (cᵢ, fᵢ) of f = Σ cᵢ·fᵢ."""
    return f._summands()


def lipschitz_of(f: Loss) -> float | None:
    """Read `f.lipschitz`, which a user's loss may have written as a method."""
    found: Any = f.lipschitz
    constant = found() if callable(found) else found
    return None if constant is None else check_number(constant, "lipschitz", at_least=0)


class PointLoss(Loss):
    """A loss that writes `_at`, returning its own kind of `Point`, in place of public methods."""

    _opaque = False

    def _checked(self, x: ArrayLike, name: str = "x") -> Array:
        x = as_floating(x, name)
        if self._shape is not None and x.shape != self._shape:
            raise ValueError(f"{name} has shape {x.shape}, but the loss needs {self._shape}")
        return x

    def _evaluated(self, x: ArrayLike) -> Point:
        x = self._checked(x)
        return self._at(x.astype(np.result_type(x, self._dtype, np.float64), copy=False))

    def _rounded(self, result: Array, x: ArrayLike) -> Array:
        """Return `result` in the precision of x and the data."""
        dtype = as_floating(x, "x").dtype
        return result.astype(np.promote_types(dtype, self._dtype or dtype), copy=False)

    def __call__(self, x: ArrayLike) -> float:
        return self._evaluated(x).value

    def grad(self, x: ArrayLike) -> Array:
        return self._rounded(self._evaluated(x).grad, x)

    def value_and_grad(self, x: ArrayLike) -> tuple[float, Array]:
        point = self._evaluated(x)
        return point.value, self._rounded(point.grad, x)


class NoLoss(Loss):
    """f(x) = 0, which stands in for ``f=None``."""

    convex = True
    lipschitz = 0.0
    _lower_bound = 0.0
    _quadratic = True
    _opaque = False

    def __call__(self, x: ArrayLike) -> float:
        return 0.0

    def grad(self, x: ArrayLike) -> Array:
        return np.zeros_like(as_floating(x, "x"))

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        return self.grad(v)


class LossSum(PointLoss):
    """Σ cᵢ·fᵢ(x), with positive factors."""

    def __init__(self, terms: tuple[tuple[float, Loss], ...]) -> None:
        shapes = {f._shape for _, f in terms if f._shape is not None}
        if len(shapes) > 1:
            raise ValueError(f"the losses disagree on the shape of x: {sorted(shapes)}")
        dtypes = [f._dtype for _, f in terms if f._dtype is not None]
        self.terms = terms
        self.convex = all(f.convex for _, f in terms)
        self._shape = shapes.pop() if shapes else None
        self._dtype = np.result_type(*dtypes) if dtypes else None
        self._lower_bound = sum(c * f._lower_bound for c, f in terms)
        self._quadratic = all(f._quadratic for _, f in terms)

    @property
    def _opaque(self) -> bool:  # type: ignore[override]
        return any(f._opaque for _, f in self.terms)

    def __repr__(self) -> str:
        return " + ".join(repr(f) if c == 1 else f"{c:g} * {f!r}" for c, f in self.terms)

    @lazy
    def lipschitz(self) -> float | None:
        constants = [lipschitz_of(f) for _, f in self.terms]
        return None if None in constants else float(self._total(constants))

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        return np.asarray(self._total(f.hessian_product(x, v) for _, f in self.terms))

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        if len(self.terms) > 1:
            self._lacks("prox")
        factor, f = self.terms[0]
        return f.prox(v, factor * step)

    def _offers(self, method: str) -> bool:
        if method == "prox" and len(self.terms) > 1:
            return False
        return super()._offers(method) and all(f._offers(method) for _, f in self.terms)

    def _summands(self) -> tuple[tuple[float, Loss], ...]:
        return self.terms

    def _with_exact_conjugate(self) -> Loss:
        return LossSum(tuple((c, f._with_exact_conjugate()) for c, f in self.terms))

    def _default_start(self, zeros: Array) -> Array:
        starts = (f._default_start(zeros) for _, f in self.terms)
        return next((start for start in starts if start is not zeros), zeros)

    def _total(self, values: Iterable[Any]) -> Any:
        return sum(c * value for (c, _), value in zip(self.terms, values, strict=True))

    def _at(self, x: Array) -> Point:
        return _SumPoint(self, x, [f._at(x) for _, f in self.terms])


class _SumPoint(Point):
    loss: LossSum

    def __init__(self, loss: LossSum, x: Array, parts: Sequence[Point]) -> None:
        super().__init__(loss, x)
        self.parts = parts

    @lazy
    def value(self) -> float:
        return float(self.loss._total(part.value for part in self.parts))

    @lazy
    def grad(self) -> Array:
        return np.asarray(self.loss._total(part.grad for part in self.parts))

    def _paired(self, other: Point) -> Iterable[tuple[Point, Point]]:
        assert isinstance(other, _SumPoint)
        return zip(self.parts, other.parts, strict=True)

    def toward(self, other: Point, t: float) -> Point:
        parts = [mine.toward(theirs, t) for mine, theirs in self._paired(other)]
        return _SumPoint(self.loss, blend(self.x, other.x, t), parts)

    def prefetch(self, other: Point, t: float) -> None:
        for mine, theirs in self._paired(other):
            mine.prefetch(theirs, t)

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        pairs = self._paired(base)
        return float(self.loss._total(mine.excess(theirs, move) for mine, theirs in pairs))

    def dual(self, free: Array | None) -> DualPoint | None:
        if free is not None and len(self.parts) > 1:
            return super().dual(free)
        duals = [dual for part in self.parts if (dual := part.dual(free)) is not None]
        if len(duals) < len(self.parts):
            return None
        total = self.loss._total
        return DualPoint(
            total(dual.grad for dual in duals),
            lambda scale: float(total(dual.conjugate(scale) for dual in duals)),
        )
