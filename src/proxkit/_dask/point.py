"""A loss on Dask at one point. It holds sums over the rows, and never the rows."""

import numpy as np

from proxkit._core.arrays import EPS, Array, blend, inner, norm
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.loss import Loss, Point, is_quadratic
from proxkit._dask.evaluator import Evaluation, Evaluator
from proxkit._dask.free_entries import balanced_dual
from proxkit._dask.least_squares import LeastSquaresEvaluator
from proxkit.losses._linear_form import FormPoint


class DaskPoint(FormPoint):
    """With `exact_conjugate`, a dual point spends a pass on ℓ* where a close bound would do."""

    def __init__(self, loss: Loss, x: Array, evaluator: Evaluator, exact_conjugate: bool) -> None:
        super().__init__(loss, x)
        self._evaluator, self._exact_conjugate = evaluator, exact_conjugate
        self._prefetched: list[Array] = []

    @lazy
    def evaluation(self) -> Evaluation:
        return self._evaluator.evaluate(self.x, *self._prefetched)

    @lazy
    def value(self) -> float:
        return float(self.evaluation.value)

    @lazy
    def grad(self) -> Array:
        # A copy, since the evaluation is remembered and a user may change what is returned.
        return self.evaluation.grad.astype(np.result_type(self.evaluation.grad, self.x))

    @lazy
    def intercept(self) -> Array:
        return np.array(self._evaluator.intercept(self.x))

    def hessian_product(self, v: Array) -> Array:
        return self._evaluator.hessian_product(self.evaluation, v)

    def prefetch(self, other: Point, t: float) -> None:
        if not is_quadratic(self.loss):
            self._prefetched = [blend(self.x, other.x, t)]

    def toward(self, other: Point, t: float) -> Point:
        assert isinstance(other, DaskPoint)
        point = DaskPoint(
            self.loss, blend(self.x, other.x, t), self._evaluator, self._exact_conjugate
        )
        if isinstance(self._evaluator, LeastSquaresEvaluator):
            ends = self.evaluation, other.evaluation
            point.evaluation = self._evaluator.blended(*ends, point.x, t)
        return point

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        # A move that is only rounding says nothing about curvature.
        if norm(move) <= 4 * EPS * norm(base.x):
            return 0.0
        if is_quadratic(self.loss):
            return 0.5 * inner(self.grad - base.grad, move)
        return super().excess(base, move)

    def dual(self, free: Array | None) -> DualPoint | None:
        exact = self._exact_conjugate
        if free is None:
            return self._evaluator.dual(self.evaluation, None, exact)
        return balanced_dual(self._evaluator, self.evaluation, free, exact)
