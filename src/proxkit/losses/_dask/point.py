"""A loss on Dask at one point. It holds sums over the rows, and never the rows."""

from typing import TYPE_CHECKING

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.lazy import lazy
from proxkit._core.point import Dual, Point, blend
from proxkit.losses._dask.balance import balanced_dual
from proxkit.losses._dask.evaluator import Evaluation
from proxkit.losses._dask.squares import Squares

if TYPE_CHECKING:
    from proxkit._core.loss import Loss
    from proxkit.losses._dask.remote import Remote


class DaskPoint(Point):
    def __init__(self, loss: "Loss", x: Array, remote: "Remote") -> None:
        super().__init__(loss, x)
        self._remote, self._evaluator = remote, remote.evaluator
        self._foreseen: list[Array] = []

    @lazy
    def evaluation(self) -> Evaluation:
        return self._evaluator.evaluate(self.x, *self._foreseen)

    @lazy
    def value(self) -> float:
        return float(self.evaluation.value)

    @lazy
    def grad(self) -> Array:
        # A copy, since the evaluation is remembered and a user may change what is returned.
        return self.evaluation.grad.astype(np.result_type(self.evaluation.grad, self.x))

    @lazy
    def offset(self) -> Array:
        return np.array(self._evaluator.offset(self.x))

    def hessian_product(self, v: Array) -> Array:
        return self._evaluator.hessian_product(self.evaluation, v)

    def foresee(self, other: Point, weight: float) -> None:
        if not self.loss._quadratic:
            self._foreseen = [blend(self.x, other.x, weight)]

    def toward(self, other: Point, weight: float) -> Point:
        assert isinstance(other, DaskPoint)
        point = DaskPoint(self.loss, blend(self.x, other.x, weight), self._remote)
        if isinstance(self._evaluator, Squares):
            ends = self.evaluation, other.evaluation
            point.__dict__["evaluation"] = self._evaluator.blended(*ends, point.x, weight)
        return point

    def excess(self, base: Point, move: Array) -> float:
        # A move that is only rounding says nothing about curvature.
        if norm(move) <= 4 * EPS * norm(base.x):
            return 0.0
        if self.loss._quadratic:
            return 0.5 * inner(self.grad - base.grad, move)
        return super().excess(base, move)

    def dual(self, free: Array | None) -> Dual | None:
        exact = self._remote.is_unhurried
        if free is None:
            return self._evaluator.dual(self.evaluation, None, exact)
        return balanced_dual(self._evaluator, self.evaluation, free, exact)
