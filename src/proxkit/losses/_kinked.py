"""Losses with one kink in each row: the quantile and hinge losses."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, Weight, as_double, inner
from proxkit._core.checks import as_floating, check_number
from proxkit._core.face import Face, HasFace, clustered_face, free_face
from proxkit._core.lazy import fresh_copy, lazy
from proxkit._core.loss import Loss
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty
from proxkit._core.piecewise import (
    HasPiecewiseForm,
    Kinks,
    PiecewiseForm,
    PiecewiseRows,
    intercept_columns,
    on_entries,
)
from proxkit.losses._domain import SLACK
from proxkit.losses._linear import LinearLoss, in_memory_form
from proxkit.losses._logistic import check_two_classes
from proxkit.losses._root_finding import by_column, increasing_root
from proxkit.losses._rows import RowLoss


class KinkedRows(RowLoss, PiecewiseRows):
    """ℓ(z) = Σ max(lowerᵢ·rᵢ, upperᵢ·rᵢ) with r = z − center, where lower ≤ 0 ≤ upper."""

    _offset: Weight = 0.0

    @abstractmethod
    def _unweighted(self) -> tuple[Weight, Weight, Array]:
        """Return lower, upper and center for rows of weight one."""

    @lazy
    def kinks(self) -> tuple[Array, Array, Array]:
        """lower, upper and center, in z's shape."""
        lower, upper, center = self._unweighted()
        ones = self.weighted(np.ones(self.shape))
        return lower * ones, upper * ones, center - self._offset

    def _shifted(self, offset: Array) -> RowLoss:
        other = fresh_copy(self)
        other._offset = self._offset + offset
        return other

    def piecewise(self) -> Kinks:
        return on_entries(self.shape, *self.kinks)

    def value(self, z: Array) -> float:
        lower, upper, center = self.kinks
        return inner(np.where(z > center, upper, lower), z - center)

    def derivative(self, z: Array) -> Array:
        """Return a subgradient. Rows at their kinks share what brings its sum nearest to zero."""
        lower, upper, center = self.kinks
        is_tied = np.abs(z - center) <= 4 * EPS * np.abs(center).max(axis=0)
        least = np.where((z > center) & ~is_tied, upper, lower)
        slack = np.where(is_tied, upper - lower, 0.0)
        share = -least.sum(axis=0) / np.maximum(slack.sum(axis=0), np.finfo(float).tiny ** 0.5)
        return np.asarray(least + np.clip(share, 0, 1) * slack)

    def curvature(self, z: Array) -> Array:
        return np.zeros(z.shape)

    def conjugate(self, u: Array) -> float:
        lower, upper, center = self.kinks
        slack = SLACK * (upper - lower)
        return inner(u, center) if ((u >= lower - slack) & (u <= upper + slack)).all() else math.inf

    def best_intercept(self, z: Array) -> Array:
        lower, upper, center = self.kinks
        return by_column(_weighted_quantile, None, center - z, lower, upper)


def _weighted_quantile(_: Array, kinks: Array, lower: Array, upper: Array) -> float:
    """Return the middle of the c that minimise Σ max(lower·(c − kinks), upper·(c − kinks))."""
    order = np.argsort(kinks)
    slopes = lower.sum() + np.cumsum((upper - lower)[order])
    rounding = EPS * len(kinks) ** 0.5 * float((upper - lower).sum())
    ends = np.searchsorted(slopes, [-rounding, rounding])
    return float(kinks[order[np.minimum(ends, len(kinks) - 1)]].mean())


class QuantileRows(KinkedRows):
    def __init__(self, targets: Array, weights: Array | None, quantile: float) -> None:
        super().__init__(targets, weights)
        self.quantile = quantile

    def _unweighted(self) -> tuple[Weight, Weight, Array]:
        return -self.quantile, 1 - self.quantile, self.targets


class HingeRows(KinkedRows):
    def _unweighted(self) -> tuple[Weight, Weight, Array]:
        signs = np.where(self.targets == 1, 1.0, -1.0)
        return np.minimum(-signs, 0), np.maximum(-signs, 0), signs


class KinkedLoss(LinearLoss):
    """A loss that is not smooth. Solvers take it as a term of g, through `as_penalty`."""

    def _offers(self, method: str) -> bool:
        return method != "hessian_product" and super()._offers(method)


class Quantile(KinkedLoss):
    """The quantile loss, f(x) = Σᵢ wᵢ max(q·rᵢ, (q − 1)·rᵢ) with r = b − Ax − o − c.

    At q = 0.5 it is half the sum of absolute residuals. It is not smooth: `grad` returns a
    subgradient, and gradient methods refuse it.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The targets. With a matrix, x has shape (p, k).
    quantile : float, default 0.5
        q, strictly between 0 and 1.
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        quantile: float = 0.5,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        self.quantile = check_number(quantile, "quantile", above=0, below=1)
        super().__init__(A, b, weights=weights, offset=offset, intercept=intercept)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, quantile={self.quantile:g})"

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        return QuantileRows(b, weights, self.quantile)


class Hinge(KinkedLoss):
    """The hinge loss, f(x) = Σᵢ wᵢ max(0, 1 − sᵢ·(Ax + o + c)ᵢ), with sᵢ = ±1.

    With `SquaredL2` it is the linear support vector machine. It is not smooth: `grad` returns a
    subgradient, and gradient methods refuse it.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The labels: 0 and 1, −1 and 1, or booleans. Both classes must occur. Each column of a
        matrix is a problem of its own, and x then has shape (p, k).
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        check_two_classes(b, weights, len(self.A.output_shape))
        return HingeRows(b, weights)


class RowKinks(Penalty, HasFace, HasPiecewiseForm):
    """The h with f(x) = h(Ax) for a `KinkedLoss` f. It takes in the minimum over the intercept."""

    convex = True

    def __init__(self, f: Loss, rows: KinkedRows, has_intercept: bool) -> None:
        self._f, self._rows, self._has_intercept = f, rows, has_intercept
        self._shape, self._entrywise = rows.shape, not has_intercept

    def __repr__(self) -> str:
        return f"<the rows of {self._f!r}>"

    def __call__(self, x: ArrayLike) -> float:
        z = as_double(as_floating(x, "x"))
        return self._rows.value(z + self._rows.best_intercept(z) if self._has_intercept else z)

    def _residuals(self, v: Array, step: Weight) -> tuple[Array, Array, Array]:
        """Return r = v + c − center at the prox's own c, and the limits of v − prox(v)."""
        lower, upper, center = self._rows.kinks
        r, lower, upper = v - center, step * lower, step * upper
        if self._has_intercept:
            r += by_column(_balancing_shift, None, r, lower, upper)
        return r, lower, upper

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        v = as_floating(v, "v")
        return np.asarray(v - np.clip(*self._residuals(v, step)), v.dtype)

    def conjugate(self, u: ArrayLike) -> float:
        u = as_double(as_floating(u, "u"))
        is_balanced = (np.abs(u.sum(axis=0)) <= 64 * EPS * np.abs(u).sum(axis=0)).all()
        return self._rows.conjugate(u) if is_balanced or not self._has_intercept else math.inf

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        r, lower, upper = self._residuals(v, step)
        is_held = (r > lower) & (r < upper)
        if not self._has_intercept:
            return free_face(~is_held)
        # The rows at their kinks move together with the intercept of their column.
        columns = np.arange(v.size) % (v.size // len(v))
        keys = np.where(is_held.ravel(), v.size + columns, np.arange(v.size))
        entries = np.argsort(keys, kind="stable")
        return clustered_face(entries, np.diff(keys[entries], prepend=-1) > 0)

    def _piecewise(self, shape: Shape) -> PiecewiseForm:
        E = intercept_columns(shape) if self._has_intercept else None
        return [replace(self._rows.piecewise(), E=E)]


def _balancing_shift(_: Array, r: Array, lower: Array, upper: Array) -> float:
    """Return a c with Σ clip(r + c, lower, upper) = 0."""

    def total(shift: float) -> tuple[float, float]:
        clipped = np.clip(r + shift, lower, upper)
        if abs(value := float(clipped.sum())) <= EPS * float(np.abs(clipped).sum()):
            return 0.0, 0.0
        return value, float(np.count_nonzero(clipped == r + shift))

    low, high = float((lower - r).min()), float((upper - r).max())
    return increasing_root(total, min(max(-float(np.median(r)), low), high), low, high, 0.0)


def as_penalty(f: Loss) -> tuple[Penalty, Operator]:
    """Return the h and A with f(x) = h(Ax), for a `KinkedLoss`."""
    if (form := in_memory_form(f)) is None:
        raise ValueError(f"{type(f).__name__} needs its rows in memory, but A is a Dask array")
    assert isinstance(form.row_loss, KinkedRows)
    return RowKinks(f, form.row_loss, form.has_intercept), form.A
