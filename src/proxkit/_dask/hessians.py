"""Hessians of a loss on Dask: each block's is formed where it lies, and only sums travel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array, inner
from proxkit._core.loss import Point
from proxkit._dask.block import Block
from proxkit._dask.evaluator import Evaluation
from proxkit._dask.least_squares import LeastSquaresEvaluator
from proxkit._dask.linear_form import DaskForm
from proxkit._dask.point import DaskPoint
from proxkit._dask.tasks import Predictor, row_loss_on
from proxkit.losses._rows import RowLoss
from proxkit.operators._matrix import DenseMatrix, SparseMatrix
from proxkit.solvers.working_set._design import Accuracy, Selection, design_of, sample_size
from proxkit.solvers.working_set._source import Source, Weights, gram_of, source_of

# A Hessian serves once more after a step whose curvature term is at most this share of the loss.
# For a logistic loss that step moves the logits by about 0.02.
_SHORT_STEP = 1e-4


class _Formed(NamedTuple):
    at: Evaluation
    damping: float
    chosen: Selection
    accuracy: Accuracy
    rows: Array


class DaskSource(Source):
    _last: _Formed | None = None

    def __init__(self, form: DaskForm) -> None:
        self._evaluator, self.has_intercept = form.evaluator, form.has_intercept
        self.n, self.is_sparse = form.A.shape[0], form.evaluator.summary.is_sparse

    def centres(self, features: Array) -> Array:
        return np.asarray(self._evaluator.centres[features])

    def gram(
        self, point: Point, damping: float, chosen: Selection, fresh: int, accuracy: Accuracy
    ) -> Array:
        assert isinstance(point, DaskPoint)
        evaluator, at = self._evaluator, point.evaluation.predictor
        if isinstance(evaluator, LeastSquaresEvaluator):
            if evaluator.gram is not None:
                # The intercept's feature, −1, finds the border.
                rows = evaluator.gram[np.ix_(chosen.features[-fresh:], chosen.features)]
                return np.where(chosen.tasks[-fresh:, None] == chosen.tasks, rows, 0.0)
            at = Predictor(np.zeros_like(at.x), 0.0)  # Which spares the product.
        elif (rows := self._reused(point.evaluation, damping, chosen, accuracy)) is not None:
            return rows
        options = {"damping": damping, "chosen": chosen, "fresh": fresh, "accuracy": accuracy}
        rows = np.asarray(evaluator.total(_block_gram, at=at, **options))
        if not evaluator.row_loss.quadratic:
            self._last = _Formed(point.evaluation, damping, chosen, accuracy, rows.copy())
        return rows

    def _reused(
        self, at: Evaluation, damping: float, chosen: Selection, accuracy: Accuracy
    ) -> Array | None:
        """Return the last Hessian if it will do, which spares a pass; but only once."""
        last, self._last = self._last, None
        if last is None or damping > last.damping or accuracy != last.accuracy:
            return None
        bend = inner(at.grad - last.at.grad, at.x - last.at.x)
        is_near = 0 < bend <= _SHORT_STEP * (at.value - self._evaluator.lower_bound)
        return last.rows if is_near and all(map(np.array_equal, chosen, last.chosen)) else None


def _block_gram(
    block: Block,
    row_loss: RowLoss,
    at: Predictor,
    damping: float,
    chosen: Selection,
    fresh: int,
    accuracy: Accuracy,
) -> Array:
    n = block.X.shape[0]
    if accuracy is Accuracy.SAMPLED:
        # Sampling first spares the product with all the rows.
        rows = slice(None, None, max(1, n // sample_size(len(chosen.features))))
        block = Block(block.start, *(None if part is None else part[rows] for part in block[1:]))
    matrix = (SparseMatrix if scipy.sparse.issparse(block.X) else DenseMatrix)(block.X, "A")
    weights = Weights(row_loss_on(block, row_loss), at.on(block), damping)
    gram = gram_of(design_of(matrix), weights, chosen, fresh, accuracy)
    return np.asarray(gram * np.float64(n / matrix.shape[0]))


@source_of.register
def _source_of(form: DaskForm) -> Callable[[], Source]:
    return partial(DaskSource, form)
