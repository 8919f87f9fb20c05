"""Losses of the form f(x) = ℓ(Ax), with an optional unpenalised intercept."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import as_floating, check_array, check_flag
from proxkit._core.lazy import fresh_copy, lazy
from proxkit._core.linear_map import follows_input, has_exact_adjoint, has_real_domain
from proxkit._core.loss import Loss, PointLoss
from proxkit.losses._linear_form import FormPoint, InMemoryForm, LinearForm, bind
from proxkit.losses._rows import RowLoss
from proxkit.operators._convert import to_operator


class LinearLoss(PointLoss):
    """f(x) = ℓ(Ax), or min_c ℓ(Ax + c) with an intercept. A subclass writes `_row_loss`.

    An offset is part of the form's ℓ, so that neither a subclass nor a solver meets it.
    """

    convex = True
    _takes_complex = False
    offset: Any = None

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        self._has_intercept = check_flag(intercept, "intercept")
        shape = b.shape if hasattr(b, "shape") else check_array(b, "b").shape
        self.A = to_operator(A, "A", shape, takes_approximate=True)
        if not has_exact_adjoint(self.A):
            self.convex = False  # Its `grad` is then no gradient, and proves nothing.
        self._form = form = bind(
            self.A, b, weights, offset, self._has_intercept, self._checked_row_loss
        )
        self.b, self.weights, self.offset = form.b, form.weights, form.offset
        self._shape, self._quadratic = form.shape, form.row_loss.quadratic
        self._dtype = self._solution_dtype(form.target_dtype)

    @abstractmethod
    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        """Check the double-precision targets and build ℓ; `weights` broadcasts to b.

        For distributed data, b holds each distinct target once, or else a few and the extremes.
        """

    def _checked_row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if "c" in (self.A.dtype.kind, b.dtype.kind) and not self._takes_complex:
            raise ValueError(f"{type(self).__name__} does not take complex A or b")
        return self._row_loss(b, weights)

    @lazy
    def _form(self) -> LinearForm:
        return bind(self.A, self.b, self.weights, self.offset, self._has_intercept, self._row_loss)

    @property
    def _lower_bound(self) -> float:  # type: ignore[override]
        return self._form.lower_bound

    def _solution_dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        # Integer labels say nothing about precision, so a stored matrix then decides it.
        counts = given.kind in "fc" or follows_input(self.A)
        own = as_floating(np.empty(0, given), "b").dtype if given.kind in "fc" else np.float64
        dtype = np.promote_types(self.A.dtype, own if counts else np.float32)
        return np.finfo(dtype).dtype if has_real_domain(self.A) else dtype

    def __repr__(self) -> str:
        options = ", weights=..." * (self.weights is not None)
        options += ", offset=..." * (self.offset is not None)
        options += ", intercept=True" * self._has_intercept
        return f"{type(self).__name__}({self.A!r}, b of shape {self.b.shape}{options})"

    def _scaled(self, factor: float) -> Loss:
        # Scaling the row weights keeps the structure that the fast solvers look for.
        weights = factor if self.weights is None else factor * self.weights.astype(np.float64)
        form = bind(self.A, self.b, weights, self.offset, self._has_intercept, self._row_loss)
        scaled = fresh_copy(self._with(weights=form.weights))
        scaled._form = form
        return scaled

    def _with_exact_conjugate(self) -> Loss:
        return self._with(_form=self._form.with_exact_conjugate())

    @lazy
    def lipschitz(self) -> float | None:
        """‖A‖² times the largest weight and the largest second derivative of a row."""
        curvature = self._form.row_loss.curvature_bound
        if curvature is None:
            return None
        heaviest = 1.0 if self.weights is None else float(self.weights.max())
        return curvature * heaviest * self.A.norm() ** 2

    def intercept(self, x: ArrayLike) -> Any:
        """Return the best intercept at x, one for each column of b; zero if there is none."""
        point = self._evaluated(x)
        assert isinstance(point, FormPoint)
        return self._rounded(point.intercept, x)[()]

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return ∇²f(x)·v."""
        direction = as_double(self._checked(v, "v"))
        return self._rounded(self._evaluated(x).hessian_product(direction), v)

    def _at(self, x: Array) -> FormPoint:
        return self._form.at(self, x)

    def _at_zero(self, zero: Array) -> FormPoint:
        return self._form.at_zero(self, zero)


def linear_form(f: Loss) -> LinearForm | None:
    """Return f as ℓ(Ax + c), if it is that."""
    return f._form if isinstance(f, LinearLoss) else None


def in_memory_form(f: Loss) -> InMemoryForm | None:
    """Return f as ℓ(Ax + c), if it is that and Ax can be held."""
    form = linear_form(f)
    return form if isinstance(form, InMemoryForm) else None
