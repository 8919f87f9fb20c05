"""A row loss bound to a Dask matrix."""

import copy
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import is_dask
from proxkit._core.loss import Loss
from proxkit._dask.evaluator import Evaluator
from proxkit._dask.least_squares import LeastSquaresEvaluator
from proxkit._dask.matrix import DaskMatrix
from proxkit._dask.passes import Passes
from proxkit._dask.point import DaskPoint
from proxkit._dask.smooth import SmoothEvaluator
from proxkit._dask.summary import DataSummary
from proxkit.losses._linear_form import LinearForm, MakeRowLoss, bind
from proxkit.losses._rows import check_offset_shape


class DaskForm(LinearForm):
    """The data is checked in one pass, and the loss judges a few targets that stand for all."""

    A: DaskMatrix

    def __init__(
        self,
        A: DaskMatrix,
        b: Any,
        weights: Any,
        offset: Any,
        has_intercept: bool,
        make_row_loss: MakeRowLoss,
    ) -> None:
        self.A, self.has_intercept, self._exact_conjugate = A, has_intercept, False
        self.b, self.weights = A.per_row(b, "b"), A.row_weights(weights, "weights")
        self.offset = A.row_offset(offset)
        self.target_dtype = self.b.dtype if is_dask(b) else np.asarray(b).dtype
        passes, tail = Passes(A.array, self.b, self.weights, A.name, self.offset), self.b.shape[1:]
        summary = DataSummary(passes, A.name, A.shape[1], has_intercept)
        targets, totals = (part.reshape(-1, *tail) for part in summary.representative_rows())
        few = make_row_loss(targets, None if weights is None else totals)
        self.row_loss, self.shape = few.on_rows(targets[:0], None), A.input_shape + few.shape[1:]
        if self.offset is not None:
            check_offset_shape(self.offset.shape, A.output_shape, A.output_shape + few.shape[1:])
        self.evaluator: Evaluator
        if few.quadratic:
            self.evaluator = LeastSquaresEvaluator(
                summary, self.row_loss, self.shape, has_intercept
            )
            return
        if not summary.has_all_targets:
            targets, totals = summary.target_means.reshape(1, *tail), np.ones_like(totals[:1])
        start = np.zeros(self.shape[1:])
        if has_intercept:
            null_model = few.on_rows(targets, totals)
            start = null_model.best_intercept(np.zeros(null_model.shape) + summary.offset_means)
        self.evaluator = SmoothEvaluator(summary, self.row_loss, self.shape, has_intercept, start)

    @property
    def lower_bound(self) -> float:
        return self.evaluator.lower_bound

    def at(self, loss: Loss, x: Array) -> DaskPoint:
        return DaskPoint(loss, x, self.evaluator, self._exact_conjugate)

    def with_exact_conjugate(self) -> LinearForm:
        other = copy.copy(self)
        other._exact_conjugate = True
        return other


bind.register(DaskMatrix, DaskForm)
