"""The Tweedie and Gamma losses with the log link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_number
from proxkit.losses._domain import SLACK, per_unit_weight, x_log_x
from proxkit.losses._linear import LinearLoss
from proxkit.losses._root_finding import NEWTON_SETTLED
from proxkit.losses._row_formulas import evaluate_tweedie
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss

_MAX_NEWTON_STEPS = 100


class TweedieRows(RowLoss):
    """A row is exp(rise·z)/rise + b·exp(−fall·z)/fall, whose first term is z if `rise` is zero."""

    def __init__(self, targets: Array, weights: Array | None, power: float) -> None:
        super().__init__(targets, weights)
        self.rise, self.fall = 2 - power, power - 1

    @property
    def lower_bound(self) -> float:
        if self.rise == 0:
            return float(self.weighted(np.log(self.targets) + 1).sum())
        return float(self.weighted(self.targets**self.rise).sum()) / (self.rise * self.fall)

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """Return w·exp(rise·z) and w·b·exp(−fall·z). A factor of zero silences an overflow."""
        if self.weights is not None:
            z = np.where(self.weights > 0, z, 0)
        with np.errstate(over="ignore"):
            falling = self.targets * np.exp(np.where(self.targets > 0, -self.fall * z, 0))
            rising = np.exp(self.rise * z) if self.rise else np.ones_like(z)
            return self.weighted(rising), self.weighted(falling)

    def kernels(self) -> RowKernels:
        is_positive, exponents = self.targets > 0, np.array([self.rise, self.fall])
        targets = np.where(is_positive, self.targets, 1)
        columns = np.column_stack([is_positive * targets**self.rise, np.log(targets)])
        return self._kernels(evaluate_tweedie, columns, parameters=exponents)

    def value(self, z: Array) -> float:
        rising, falling = self._terms(z)
        first = rising / self.rise if self.rise else self.weighted(z)
        return float((first + falling / self.fall).sum())

    def derivative(self, z: Array) -> Array:
        rising, falling = self._terms(z)
        return np.asarray(rising - falling)

    def curvature(self, z: Array) -> Array:
        rising, falling = self._terms(z)
        return np.asarray(self.rise * rising + self.fall * falling)

    def conjugate(self, u: Array) -> float:
        slope = per_unit_weight(u, self.weights)
        if slope is None:
            return math.inf
        if self.rise == 0:
            if not slope.max() <= 1 + SLACK:
                return math.inf
            ratio = np.maximum(1 - slope, 0)
            return float(self.weighted(x_log_x(ratio) - ratio * (np.log(self.targets) + 1)).sum())
        is_zero = self.targets == 0
        if not (slope[is_zero] >= 0).all():
            return math.inf
        targets = np.where(is_zero, 1, self.targets)
        size = targets**self.rise
        t = self._log_ratio(np.where(is_zero, 0, slope / size))
        row = size * (np.exp(self.rise * t) / self.rise + np.exp(-self.fall * t) / self.fall)
        at_zero = (x_log_x(np.abs(slope)) - slope) / self.rise
        rows = np.where(is_zero, at_zero, slope * (t + np.log(targets)) - row)
        return float(self.weighted(rows).sum())

    def _log_ratio(self, slope: Array) -> Array:
        """Return the t = z − ln b at which exp(rise·t) − exp(−fall·t) is `slope`.

        |t| is the root of a·t − ln(|slope| + exp((a − 1)·t)), which is concave and increasing,
        so Newton's method climbs to it from below.
        """
        a, size = np.where(slope >= 0, self.rise, self.fall), np.abs(slope)
        t = np.log(np.maximum(size, 1)) / a
        for _ in range(_MAX_NEWTON_STEPS):
            other = np.exp((a - 1) * t)
            step = (np.log(size + other) - a * t) / (a + (1 - a) * other / (size + other))
            t += step
            if not step.max() > NEWTON_SETTLED:
                break
        return np.asarray(np.copysign(t, slope))

    def best_intercept(self, z: Array) -> Array:
        weights = self.weighted(np.ones_like(z))
        falling = scipy.special.logsumexp(-self.fall * z, axis=0, b=weights * self.targets)
        return np.asarray(falling - scipy.special.logsumexp(self.rise * z, axis=0, b=weights))


class Tweedie(LinearLoss):
    """The Tweedie loss with the log link, for positive amounts whose variance goes as μ^power.

    With μ = exp(Ax + o + c) and p = `power`, f(x) = Σᵢ wᵢ (μᵢ^(2−p)/(2 − p) + bᵢμᵢ^(1−p)/(p − 1)).
    At p = 2 it is the Gamma model, Σᵢ wᵢ (ln μᵢ + bᵢ/μᵢ). Either is half the deviance plus a
    constant. Its gradient has no Lipschitz constant.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        Non-negative amounts, which for the Gamma model must be positive. With a matrix, x has a
        column for each of its columns.
    power : float
        Above 1, which would be `Poisson`, and at most 2.
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions, such as the logarithm of an exposure.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        power: float,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        self.power = check_number(power, "power", above=1, at_most=2)
        super().__init__(A, b, weights=weights, offset=offset, intercept=intercept)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, power={self.power:g})"

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if b.min() < 0:
            raise ValueError(f"b must hold non-negative amounts, but contains {b.min():g}")
        if self.power == 2 and b.min() == 0:
            raise ValueError(
                "b must be positive for the Gamma model, but contains 0; a Tweedie power below 2 "
                "allows zeros"
            )
        rows = TweedieRows(b, weights, self.power)
        if self._has_intercept and not rows.weighted(b).any(axis=0).all():
            raise ValueError("b has no positive amount, so the best intercept is minus infinity")
        return rows
