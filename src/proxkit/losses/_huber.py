"""The Huber loss."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, inner
from proxkit._core.checks import check_number
from proxkit._core.piecewise import Kinks, PiecewiseRows, on_entries
from proxkit.losses._domain import SLACK, per_unit_weight
from proxkit.losses._linear import LinearLoss
from proxkit.losses._root_finding import by_column, increasing_root
from proxkit.losses._row_formulas import evaluate_huber, huber_gap
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss


class HuberRows(RowLoss, PiecewiseRows):
    curvature_bound = 1.0

    def __init__(self, targets: Array, weights: Array | None, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = delta

    def _clipped(self, residual: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(residual, -self.delta), self.delta))

    def _shifted(self, offset: Array) -> RowLoss:
        return self.on_rows(self.targets - offset, self.weights)

    def kernels(self) -> RowKernels:
        delta = np.array([self.delta])
        return self._kernels(evaluate_huber, self.targets, huber_gap, parameters=delta)

    def value(self, z: Array) -> float:
        residual = z - self.targets
        clipped = self._clipped(residual)
        residual -= 0.5 * clipped
        return inner(self.weighted(clipped), residual)

    def derivative(self, z: Array) -> Array:
        return self.weighted(self._clipped(z - self.targets))

    def curvature(self, z: Array) -> Array:
        return self.weighted((np.abs(z - self.targets) <= self.delta).astype(float))

    def piecewise(self) -> Kinks:
        weights = self.weighted(np.ones(self.shape))
        slope, softness = self.delta * weights, 1 / np.where(weights > 0, weights, 1.0)
        return on_entries(self.shape, -slope, slope, self.targets, softness)

    def conjugate(self, u: Array) -> float:
        clipped = per_unit_weight(u, self.weights)
        if clipped is None or not np.abs(clipped).max() <= self.delta * (1 + SLACK):
            return math.inf
        return 0.5 * inner(u, clipped) + inner(u, self.targets)

    def best_intercept(self, z: Array) -> Array:
        return by_column(self._location, self.weights, self.targets - z)

    def _location(self, weights: Array, values: Array) -> float:
        def derivatives(location: float) -> tuple[float, float]:
            residual = location - values
            clipped = self._clipped(residual)
            total = float(weights @ clipped)
            if abs(total) <= EPS * float(weights @ np.abs(clipped)):
                return 0.0, 0.0
            return total, float(weights @ (clipped == residual))

        # The median, unlike the mean, is not carried off by the outliers that this loss is for.
        median = float(np.partition(values, len(values) // 2)[len(values) // 2])
        return increasing_root(derivatives, median, float(values.min()), float(values.max()), 0.0)


class Huber(LinearLoss):
    """The Huber loss, f(x) = Σᵢ wᵢ h((Ax + o + c − b)ᵢ), which resists outliers in b.

    h(r) is r²/2 for |r| ≤ δ, and δ|r| − δ²/2 beyond.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The targets. With a matrix, x has shape (p, k).
    delta : float, default 1
        The residual δ at which the loss turns linear, in b's units.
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
        delta: float = 1.0,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        self.delta = check_number(delta, "delta", above=0)
        super().__init__(A, b, weights=weights, offset=offset, intercept=intercept)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, delta={self.delta:g})"

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        return HuberRows(b, weights, self.delta)
