"""Least squares on Dask. With few columns, one Gram matrix answers for most passes."""

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.dual import DualPoint
from proxkit._dask import tasks
from proxkit._dask.evaluator import Evaluation, Evaluator
from proxkit._dask.tasks import Predictor

# The Gram matrix of p columns costs about p/64 passes. Up to the first figure it comes with the
# first pass, and up to the second once the passes made have cost as much.
_ALWAYS_GRAM = 500
_MAX_GRAM = 2000
_COLUMNS_PER_PASS = 64

# The expansion about a point is trusted while its terms are at most this many times its value.
_MAX_CANCELLATION = 256


class LeastSquaresEvaluator(Evaluator):
    """`gram` is the whole Gram matrix about `centres`, bordered by the column of ones."""

    gram: Array | None = None
    _hessian: Array
    _anchor: Evaluation
    _free: tuple[list[bytes], dict[int, Array]] | None = None
    _passes = 0

    @property
    def lower_bound(self) -> float:
        return 0.0

    def intercept(self, x: Array) -> Array:
        if not self.has_intercept:
            return super().intercept(x)
        means = self.summary.target_means - self.summary.offset_means
        return np.asarray(means.reshape(self.shape[1:]) - self.summary.means @ x)

    def _evaluate(self, xs: list[Array]) -> list[Evaluation]:
        return [self._expanded(x) or self._measured(x) for x in xs]

    def _expanded(self, x: Array) -> Evaluation | None:
        """Evaluate from the last pass and the Gram matrix, unless rounding would show."""
        if self.gram is None:
            return None
        anchor, move = self._anchor, x - self._anchor.x
        change = self._hessian @ move
        value = anchor.value + inner(anchor.grad + change / 2, move)
        term_sizes = np.sqrt(self.gram.diagonal()[:-1].real) @ np.abs(move)
        if not anchor.value + inner(term_sizes, term_sizes) <= _MAX_CANCELLATION * value < np.inf:
            return None
        return Evaluation(x, self.intercept(x), value, anchor.grad + change)

    def _measured(self, x: Array) -> Evaluation:
        limit = min(max(_ALWAYS_GRAM, _COLUMNS_PER_PASS * self._passes), _MAX_GRAM)
        centres = self.centres if self.gram is None and len(x) <= limit else None
        intercept = self.intercept(x)
        sums = self.total(tasks.squares, at=Predictor(x, intercept), centres=centres)
        self._passes += 1
        self._anchor = found = Evaluation(x, intercept, sums["value"], self.centred(sums))
        if centres is not None:
            gram = sums["gram"]
            border = gram[:-1, -1] * self.has_intercept
            self._hessian = gram[:-1, :-1] - np.outer(border, border.conj() / gram[-1, -1])
            self.gram = gram
        return found

    def blended(self, start: Evaluation, end: Evaluation, x: Array, t: float) -> Evaluation:
        """Evaluate at x = start.x + t·(end.x − start.x)."""
        grad = start.grad + t * (end.grad - start.grad)
        near = start if t < 0.5 else end
        value = near.value + inner(near.grad + grad, x - near.x) / 2
        if not near.value <= _MAX_CANCELLATION * value:
            return self.evaluate(x)
        return Evaluation(x, self.intercept(x), value, grad)

    def hessian_product(self, at: Evaluation, v: Array) -> Array:
        if self.gram is not None:
            return np.asarray(self._hessian @ v)
        change = Predictor(v, -self.summary.means @ v)
        return self.centred(self.total(tasks.curved, at=Predictor(0 * at.x, 0.0), change=change))

    def dual(self, at: Evaluation, change: Predictor | None, exact: bool) -> DualPoint:
        at = at if change is None else self.evaluate(at.x + change.x)
        # With u = W(Ax + c − b), ℓ*(s·u) = s²·f + s·⟨u, b⟩, and ⟨u, b⟩ = ⟨∇f, x⟩ − 2f.
        along = inner(at.grad, at.x)
        return DualPoint(at.grad, lambda scale: scale * (along - (2 - scale) * at.value))

    def free_grams(self, at: Evaluation, free: list[Array]) -> dict[int, Array]:
        if self.gram is not None:
            places = {column: np.append(features, -1) for column, features in enumerate(free)}
            return {k: self.gram[np.ix_(rows, rows)] for k, rows in places.items() if len(rows) > 1}
        key = [features.tobytes() for features in free]
        if self._free is None or self._free[0] != key:
            zero = Predictor(0 * at.x, 0.0)
            grams = self.total(tasks.free_grams, at=zero, floor=0, free=free, centres=self.centres)
            self._free = key, grams
        return self._free[1]
