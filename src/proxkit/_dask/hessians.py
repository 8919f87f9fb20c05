"""Hessians of a loss on Dask: each block's is formed where it lies, and only sums travel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
from proxkit.solvers.working_set._engine import sample_size
from proxkit.solvers.working_set._remote import (
    GramRequest,
    GramSource,
    gram_of_block,
    source_of,
)

# A Hessian serves once more after a step whose curvature term is at most this share of the loss.
# For a logistic loss that step moves the logits by about 0.02.
_SHORT_STEP = 1e-4


class _Formed(NamedTuple):
    at: Evaluation
    request: GramRequest
    rows: Array


class DaskSource:
    _last: _Formed | None = None

    def __init__(self, form: DaskForm) -> None:
        self._evaluator, self.has_intercept = form.evaluator, form.has_intercept
        self.n = form.A.shape[0]

    def gram(self, point: Point, request: GramRequest) -> Array:
        assert isinstance(point, DaskPoint)
        evaluator, at = self._evaluator, point.evaluation.predictor
        if isinstance(evaluator, LeastSquaresEvaluator):
            if evaluator.gram is not None:
                # The intercept's feature, p, finds the border.
                features, tasks, first = request[:3]
                rows = evaluator.gram[np.ix_(features[first:], features)]
                return np.where(tasks[first:, None] == tasks, rows, 0.0)
            at = Predictor(np.zeros_like(at.x), 0.0)  # Which spares the product.
        elif (rows := self._reused(point.evaluation, request)) is not None:
            return rows
        options = {"at": at, "centres": evaluator.centres, "request": request}
        rows = np.asarray(evaluator.total(_block_gram, **options))
        self._last = _Formed(point.evaluation, request, rows)
        return rows

    def _reused(self, at: Evaluation, request: GramRequest) -> Array | None:
        """Return the last Hessian if it will do, which spares a pass; but only once."""
        last, self._last = self._last, None
        if last is None or request.damping > last.request.damping:
            return None
        # The last step of a solve asks for double precision, which it seldom needs.
        eased = request._replace(damping=last.request.damping, is_single=last.request.is_single)
        pairs: Any = zip(eased, last.request, strict=True)
        is_same = all(np.array_equal(new, old) for new, old in pairs)
        bend = inner(at.grad - last.at.grad, at.x - last.at.x)
        is_near = 0 < bend <= _SHORT_STEP * (at.value - self._evaluator.lower_bound)
        return last.rows if is_same and is_near else None


def _block_gram(
    block: Block, row_loss: RowLoss, at: Predictor, centres: Array, request: GramRequest
) -> Array:
    n = block.X.shape[0]
    if request.is_sampled:
        # Sampling first spares the product with all the rows.
        rows = slice(None, None, max(1, n // sample_size(len(request.features))))
        block = Block(block.start, *(None if part is None else part[rows] for part in block[1:]))
    matrix = (SparseMatrix if scipy.sparse.issparse(block.X) else DenseMatrix)(block.X, "A")
    gram = gram_of_block(matrix, row_loss_on(block, row_loss), at.on(block), centres, request)
    return np.asarray(gram * (n / matrix.shape[0]))


@source_of.register
def _source_of(form: DaskForm) -> Callable[[], GramSource]:
    return partial(DaskSource, form)
