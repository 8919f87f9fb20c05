"""The squared-error loss."""

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit.losses._linear import LinearLoss
from proxkit.losses._rows import Rows


class SquaredRows(Rows):
    curvature_bound = 1.0
    quadratic = True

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

    def best_offset(self, z: Array) -> Array:
        residual = self.targets - z
        offset = self.mean(residual)
        # The second pass makes the mean of a constant exact.
        return np.asarray(offset + self.mean(residual - offset))


class LeastSquares(LinearLoss):
    """The squared error, f(x) = ½ Σᵢ wᵢ |(Ax + c − b)ᵢ|².

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        The design, of shape (n, p). It is not copied, so leave it unchanged while the loss is in
        use. Sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The targets. With a matrix, x has shape (p, k).
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    intercept : bool, default False
        Whether to minimise over an unpenalised offset c, which ``f.intercept(x)`` returns.
    """

    _takes_complex = True

    def _make_rows(self, b: Array, weights: Array | None) -> Rows:
        return SquaredRows(b, weights)
