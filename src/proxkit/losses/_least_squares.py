"""The squared-error loss."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, as_double, inner
from proxkit._core.checks import check_number
from proxkit._core.conjugate_gradients import quadratic_prox
from proxkit._core.lazy import lazy
from proxkit._core.linalg import svd
from proxkit.losses._linear import LinearLoss
from proxkit.losses._row_formulas import evaluate_squares, squares_gap
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss
from proxkit.operators._matrix import DenseMatrix

_MAX_FACTORED = 2000


class SquaredRows(RowLoss):
    curvature_bound = 1.0
    quadratic = True

    def _shifted(self, offset: Array) -> RowLoss:
        return self.on_rows(self.targets - offset, self.weights)

    def kernels(self) -> RowKernels:
        return self._kernels(evaluate_squares, self.targets, squares_gap)

    def value(self, z: Array) -> float:
        residual = z - self.targets
        return 0.5 * inner(residual, self.weighted(residual))

    def derivative(self, z: Array) -> Array:
        return self.weighted(z - self.targets)

    def curvature(self, z: Array) -> Array:
        return self.weighted(np.ones(z.shape))

    def conjugate(self, u: Array) -> float:
        residual = u
        if self.weights is not None:
            residual = np.divide(u, self.weights, out=np.zeros_like(u), where=self.weights > 0)
        return 0.5 * inner(u, residual) + inner(u, self.targets)

    def best_intercept(self, z: Array) -> Array:
        residual = self.targets - z
        intercept = self.mean(residual)
        # The second pass makes the mean of a constant exact.
        return np.asarray(intercept + self.mean(residual - intercept))


class LeastSquares(LinearLoss):
    """The squared error, f(x) = ½ Σᵢ wᵢ |(Ax + o + c − b)ᵢ|².

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, so leave it unchanged while the loss is in
        use. Sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The targets. With a matrix, x has shape (p, k).
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    _takes_complex = True

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        return SquaredRows(b, weights)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·f(x), the solution of a linear system.

        A dense A with up to 2,000 rows or columns is factorised once for all steps. Any other A
        is used through products.
        """
        step = check_number(step, "step", at_least=0)
        point = self._evaluated(self._checked(v, "v"))
        spectrum = self._spectrum
        if spectrum is None:
            x = quadratic_prox(point, step)
        else:
            values, rows = spectrum
            x = point.x - rows.conj().T @ ((rows @ point.grad).T * (step / (1 + step * values))).T
        return self._rounded(x, v)

    @property
    def _strong_convexity(self) -> float:  # type: ignore[override]
        """The least eigenvalue of the Hessian where that is cheap to find, and otherwise zero."""
        spectrum = self._spectrum if self.A.shape[0] >= self.A.shape[1] else None
        return float(spectrum[0][-1]) if spectrum and len(spectrum[0]) == self.A.shape[1] else 0.0

    @lazy
    def _spectrum(self) -> tuple[Array, Array] | None:
        """The Hessian's nonzero eigenvalues, falling, and their conjugated vectors."""
        if not isinstance(self.A, DenseMatrix) or min(self.A.shape) > _MAX_FACTORED:
            return None
        design = as_double(self.A.array)
        if self._has_intercept:
            design = design - np.average(design, axis=0, weights=self.weights)
        if self.weights is not None:
            design = design * np.sqrt(self.weights)[:, None]
        if len(design) > design.shape[1]:  # The left singular vectors are not needed.
            design = np.asarray(np.linalg.qr(design, mode="r"))
        _, values, rows = svd(design)
        kept = values > max(self.A.shape) * EPS * values[0]
        return values[kept] ** 2, rows[kept]
