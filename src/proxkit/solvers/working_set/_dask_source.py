"""Hessians of a loss on Dask: each block's is formed where it lies, and only sums travel."""

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.point import Point
from proxkit.losses._dask.point import DaskPoint
from proxkit.losses._dask.squares import Squares
from proxkit.losses._dask.tasks import Predictor, rows_of
from proxkit.losses._linear import LinearLoss
from proxkit.losses._rows import Rows
from proxkit.operators._dask.block import Block
from proxkit.operators._matrix import DenseMatrix, SparseMatrix
from proxkit.solvers.working_set._design import Accuracy, Selection, design_of
from proxkit.solvers.working_set._source import Source, Weights, gram_of


class DaskSource(Source):
    def __init__(self, loss: LinearLoss) -> None:
        assert loss._remote is not None
        self._evaluator = loss._remote.evaluator
        self.n, self.is_sparse = loss.A.shape[0], self._evaluator.survey.is_sparse
        self.has_intercept = loss._has_intercept

    def centres(self, features: Array) -> Array:
        return np.asarray(self._evaluator.centres[features])

    def gram(
        self, point: Point, damping: float, chosen: Selection, fresh: int, accuracy: Accuracy
    ) -> Array:
        assert isinstance(point, DaskPoint)
        evaluator, at = self._evaluator, point.evaluation.predictor
        if isinstance(evaluator, Squares):
            if evaluator.gram is not None:
                # The intercept's feature, −1, finds the border.
                rows = evaluator.gram[np.ix_(chosen.features[-fresh:], chosen.features)]
                return np.where(chosen.tasks[-fresh:, None] == chosen.tasks, rows, 0.0)
            at = Predictor(np.zeros_like(at.x), 0.0)  # Which spares the product.
        options = {"damping": damping, "chosen": chosen, "fresh": fresh, "accuracy": accuracy}
        return np.asarray(evaluator.total(_block_gram, at=at, **options))


def _block_gram(
    block: Block,
    kind: Rows,
    at: Predictor,
    damping: float,
    chosen: Selection,
    fresh: int,
    accuracy: Accuracy,
) -> Array:
    matrix = (SparseMatrix if scipy.sparse.issparse(block.X) else DenseMatrix)(block.X, "A")
    weights = Weights(rows_of(block, kind), at.on(block), damping)
    return gram_of(design_of(matrix), weights, chosen, fresh, accuracy).astype(np.float64)
