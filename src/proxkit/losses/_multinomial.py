"""The multinomial logistic loss."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape
from proxkit.losses._domain import SLACK, complement_log, per_unit_weight, x_log_x
from proxkit.losses._linear import LinearLoss
from proxkit.losses._offsets import NEWTON_SETTLED, increasing_root
from proxkit.losses._rows import Rows

_MAX_NEWTON_STEPS = 200


class MultinomialRows(Rows):
    """`targets` holds class indices, and z has a column for each of `classes`.

    The work is done on zᵀ, since NumPy is slow to reduce along a short last axis.
    """

    curvature_bound = 0.5
    diagonal = False

    def __init__(self, targets: Array, weights: Array | None, classes: int) -> None:
        super().__init__(targets.astype(np.intp), None if weights is None else weights[:, None])
        self.classes = classes
        self._row_weights = np.ones(len(targets)) if weights is None else weights
        # Where each row's own class is in a flattened zᵀ.
        self._own = self.targets * len(targets) + np.arange(len(targets))

    @property
    def shape(self) -> Shape:
        return len(self.targets), self.classes

    def for_block(self, b: Array, weights: Array | None) -> Rows:
        return MultinomialRows(b, weights, self.classes)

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

    def best_offset(self, z: Array) -> Array:
        """Return the best offsets. A common shift changes nothing, so they sum to zero."""
        scores, weights = z.T.copy(), self._row_weights
        totals = np.bincount(self.targets, weights, self.classes)
        offset = np.log(totals) - scores @ weights / totals.sum()
        for _ in range(_MAX_NEWTON_STEPS):
            gradient, hessian, noise = self._offset_model(scores, offset)
            pull = float(np.abs(gradient).max())
            if not pull > noise:
                break
            # The ridge lets directions without curvature lead, and the search then sizes them.
            size = np.trace(hessian) + pull
            system = hessian / size + 1e-12 * np.eye(self.classes) + 1 / self.classes
            step = np.linalg.solve(system, -gradient / size)
            length = float(np.ptp(step))
            # Over a range of one the curvature changes too little for a full step to fail.
            if length > 1:
                step /= length
                step *= self._distance_along(scores, offset, step, min(length, 4.0))
            offset = offset + step
            if np.ptp(step) <= max(NEWTON_SETTLED, 4 * EPS * np.abs(offset).max()):
                break
        return np.asarray(offset - offset.mean())

    def _offset_model(self, scores: Array, offset: Array) -> tuple[Array, Array, float]:
        """Return the gradient and Hessian in the offsets, and the gradient's rounding error."""
        probabilities = self._softmax(scores + offset[:, None])
        hessian = -(probabilities * self._row_weights) @ probabilities.T
        np.fill_diagonal(hessian, 0)
        np.fill_diagonal(hessian, -hessian.sum(axis=0))
        slopes = self._slopes(probabilities)
        return slopes.sum(axis=1), hessian, -EPS * float(slopes.ravel()[self._own].sum())

    def _distance_along(self, scores: Array, offset: Array, way: Array, start: float) -> float:
        def slope(distance: float) -> tuple[float, float]:
            gradient, hessian, _ = self._offset_model(scores, offset + distance * way)
            return float(gradient @ way), float(way @ hessian @ way)

        return increasing_root(slope, start, 0.0, math.inf, 0.25)


class Multinomial(LinearLoss):
    """The multinomial loss, f(x) = Σᵢ wᵢ (ln Σₖ exp(zᵢₖ) − zᵢ,bᵢ) at z = Ax + c.

    With K classes, x has shape (p, K).

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,)
        The class indices 0 to K − 1, each of which must occur.
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    intercept : bool, default False
        Whether to minimise over K unpenalised offsets c, which ``f.intercept(x)`` returns.
        They sum to zero.
    """

    _distinct_targets = 1 << 16

    def _make_rows(self, b: Array, weights: Array | None) -> Rows:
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
