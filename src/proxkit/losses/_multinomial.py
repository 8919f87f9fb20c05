"""The multinomial logistic loss."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape
from proxkit._core.lazy import lazy
from proxkit.losses._domain import SLACK, complement_log, per_unit_weight, x_log_x
from proxkit.losses._linear import LinearLoss
from proxkit.losses._root_finding import NEWTON_SETTLED, increasing_root
from proxkit.losses._row_formulas import evaluate_multinomial
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss

_MAX_NEWTON_STEPS = 200


class MultinomialRows(RowLoss):
    """`targets` holds class indices, and z has a column for each of `classes`.

    The work is done on zᵀ, since NumPy is slow to reduce along a short last axis.
    """

    curvature_bound = 0.5
    diagonal = False

    def __init__(self, targets: Array, weights: Array | None, classes: int) -> None:
        self.classes = classes
        super().__init__(targets, weights)

    @lazy
    def labels(self) -> Array:
        return self.targets.astype(np.intp)

    @lazy
    def _row_weights(self) -> Array:
        return np.ones(len(self.targets)) if self.weights is None else self.weights[:, 0]

    @lazy
    def _own(self) -> Array:
        """Where each row's own class is in a flattened zᵀ."""
        return np.asarray(self.labels * len(self.labels) + np.arange(len(self.labels)))

    @property
    def shape(self) -> Shape:
        return len(self.targets), self.classes

    def _softmax(self, scores: Array) -> Array:
        """Turn a C-ordered zᵀ into probabilities, in place."""
        scores -= scores.max(axis=0)
        np.exp(scores, out=scores)
        scores /= scores.sum(axis=0)
        return scores

    def _slopes(self, probabilities: Array) -> Array:
        """Turn probabilities into ∇ℓᵀ in place. Summing the others keeps what p − 1 would lose."""
        flat = probabilities.ravel()
        flat[self._own] = 0
        flat[self._own] = -probabilities.sum(axis=0)
        if self.weights is not None:
            probabilities *= self._row_weights
        return probabilities

    def probabilities(self, z: Array) -> Array:
        """Return the softmax of each row of z."""
        return self._softmax(z.T.copy()).T

    def coupling(self, z: Array) -> Array:
        return np.asarray(np.sqrt(self._row_weights)[:, None] * self.probabilities(z))

    def kernels(self) -> RowKernels:
        targets = np.repeat(self.labels[:, None], 4, axis=1)
        return self._kernels(evaluate_multinomial, targets, is_softmax=True)

    def value(self, z: Array) -> float:
        scores = z.T.copy()
        scores -= scores.max(axis=0)
        own = scores.ravel()[self._own]
        np.exp(scores, out=scores)
        scores.ravel()[self._own] = np.expm1(own)
        return float(self._row_weights @ (np.log1p(scores.sum(axis=0)) - own))

    def derivative(self, z: Array) -> Array:
        return self._slopes(self._softmax(z.T.copy())).T

    def curvature(self, z: Array) -> Array:
        probabilities = self._softmax(z.T.copy())
        rest = 1 - probabilities
        flat = probabilities.ravel()
        own = flat[self._own]
        flat[self._own] = 0
        rest.ravel()[self._own] = probabilities.sum(axis=0)
        flat[self._own] = own
        return self.weighted((probabilities * rest).T)

    def hessian_product(self, z: Array, v: Array) -> Array:
        probabilities = self._softmax(z.T.copy())
        change = v.T.copy()
        # A shift of a row changes nothing, and this one avoids cancellation in confident rows.
        change -= change.ravel()[self._own]
        change -= (probabilities * change).sum(axis=0)
        change *= probabilities
        return self.weighted(change.T)

    def conjugate(self, u: Array) -> float:
        scaled = per_unit_weight(u, self.weights)
        if scaled is None:
            return math.inf
        others = scaled.T.copy()
        miss = -others.ravel()[self._own]
        others.ravel()[self._own] = 0
        sums_to_one = np.abs(others.sum(axis=0) - miss).max() <= SLACK * self.classes
        if not (sums_to_one and others.min() >= 0 and miss.max() <= 1 + SLACK * self.classes):
            return math.inf
        return float(self._row_weights @ (x_log_x(others).sum(axis=0) + complement_log(miss)))

    def best_intercept(self, z: Array) -> Array:
        """Return the best intercepts. A common shift changes nothing, so they sum to zero."""
        scores, weights = z.T.copy(), self._row_weights
        totals = np.bincount(self.labels, weights, self.classes)
        intercept = np.log(totals) - scores @ weights / totals.sum()
        for _ in range(_MAX_NEWTON_STEPS):
            gradient, hessian, noise = self._intercept_model(scores, intercept)
            steepest = float(np.abs(gradient).max())
            if not steepest > noise:
                break
            # The ridge lets directions without curvature lead, and the search then sizes them.
            size = np.trace(hessian) + steepest
            system = hessian / size + 1e-12 * np.eye(self.classes) + 1 / self.classes
            step = np.linalg.solve(system, -gradient / size)
            length = float(np.ptp(step))
            # Over a range of one the curvature changes too little for a full step to fail.
            if length > 1:
                step /= length
                step *= self._distance_along(scores, intercept, step, min(length, 4.0))
            intercept = intercept + step
            if np.ptp(step) <= max(NEWTON_SETTLED, 4 * EPS * np.abs(intercept).max()):
                break
        return np.asarray(intercept - intercept.mean())

    def _intercept_model(self, scores: Array, intercept: Array) -> tuple[Array, Array, float]:
        """Return the gradient and Hessian in the intercepts, and the gradient's rounding error."""
        probabilities = self._softmax(scores + intercept[:, None])
        hessian = -(probabilities * self._row_weights) @ probabilities.T
        np.fill_diagonal(hessian, 0)
        np.fill_diagonal(hessian, -hessian.sum(axis=0))
        slopes = self._slopes(probabilities)
        return slopes.sum(axis=1), hessian, -EPS * float(slopes.ravel()[self._own].sum())

    def _distance_along(self, scores: Array, intercept: Array, way: Array, start: float) -> float:
        def slope(distance: float) -> tuple[float, float]:
            gradient, hessian, _ = self._intercept_model(scores, intercept + distance * way)
            return float(gradient @ way), float(way @ hessian @ way)

        return increasing_root(slope, start, 0.0, math.inf, 0.25)


class Multinomial(LinearLoss):
    """The multinomial loss, f(x) = Σᵢ wᵢ (ln Σₖ exp(zᵢₖ) − zᵢ,bᵢ) at z = Ax + o + c.

    With K classes, x has shape (p, K).

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,)
        The class indices 0 to K − 1, each of which must occur.
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions.
    intercept : bool, default False
        Whether to minimise over K unpenalised intercepts c, which ``f.intercept(x)`` returns.
        They sum to zero.
    """

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if b.ndim != 1:
            raise ValueError(f"b must hold one class index for each row, but has shape {b.shape}")
        invalid = (b < 0) | (b != np.floor(b))
        if invalid.any():
            raise ValueError(f"b must hold class indices 0, 1, ..., but contains {b[invalid][0]:g}")
        present = np.unique(b if weights is None else b[weights > 0])
        among = " among the rows of positive weight" * (weights is not None)
        if len(present) < 2:
            raise ValueError(f"b needs two classes or more, but has only one class{among}")
        if len(present) <= b.max():
            absent = np.setdiff1d(np.arange(len(present) + 1), present)[0]
            raise ValueError(f"b has class indices up to {b.max():g}, but no class {absent}{among}")
        return MultinomialRows(b, weights, len(present))
