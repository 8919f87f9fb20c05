"""The Poisson loss with the log link."""

import math

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.lazy import lazy
from proxkit.losses._domain import SLACK, per_unit_weight, x_log_x
from proxkit.losses._linear import LinearLoss
from proxkit.losses._row_formulas import evaluate_poisson
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss


class PoissonRows(RowLoss):
    @lazy
    def _counts(self) -> Array:
        return self.weighted(self.targets)

    @lazy
    def _ignored(self) -> Array | None:
        return None if self.weights is None or self.weights.all() else self.weights == 0

    @property
    def lower_bound(self) -> float:
        return float(self.weighted(self.targets - x_log_x(self.targets)).sum())

    def _counted(self, z: Array) -> Array:
        """Silence the rows of weight zero, where an overflow would give 0·∞."""
        return z if self._ignored is None else np.where(self._ignored, -np.inf, z)

    def kernels(self) -> RowKernels:
        logs = np.log(np.where(self.targets > 0, self.targets, 1))
        return self._kernels(evaluate_poisson, np.column_stack([self.targets, logs]))

    def value(self, z: Array) -> float:
        with np.errstate(over="ignore"):
            rates = float(self.curvature(z).sum())
        return rates if rates == math.inf else rates - inner(self._counts, z)

    def derivative(self, z: Array) -> Array:
        slope = self.curvature(z)
        slope -= self._counts
        return slope

    def curvature(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.weighted(np.exp(self._counted(z)))

    def conjugate(self, u: Array) -> float:
        scaled = per_unit_weight(u, self.weights)
        if scaled is None:
            return math.inf
        rates = scaled + self.targets
        if not rates.min() >= 0:
            if not (rates >= -SLACK * self.targets).all():
                return math.inf
            rates = np.maximum(rates, 0)
        return float(self.weighted(x_log_x(rates) - rates).sum())

    def best_intercept(self, z: Array) -> Array:
        z = self._counted(z)
        top = z.max(axis=0)
        rates = self.weighted(np.exp(z - top)).sum(axis=0)
        return np.asarray(np.log(self._counts.sum(axis=0) / rates) - top)


class Poisson(LinearLoss):
    """The Poisson loss with the log link, f(x) = Σᵢ wᵢ (exp(zᵢ) − bᵢzᵢ) at z = Ax + o + c.

    It is the negative log-likelihood without its constant, so it can be negative. Its gradient
    has no Lipschitz constant.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        Non-negative counts or rates. With a matrix, x has shape (p, k).
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions, such as the logarithm of an exposure.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if b.min() < 0:
            raise ValueError(f"b must hold non-negative counts, but contains {b.min():g}")
        rows = PoissonRows(b, weights)
        if self._has_intercept and not rows.weighted(b).any(axis=0).all():
            raise ValueError("b has no positive count, so the best intercept is minus infinity")
        return rows
