"""`Data` whose rows stay on the workers. A fold is the same rows with other weights."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit.estimators._dask.folds import fold_counts
from proxkit.estimators._data import Data, RowsMaker, Scaling, column_scales
from proxkit.operators._dask.block import Block, as_matrix, check_entries, column_means
from proxkit.operators._dask.layout import map_rows
from proxkit.operators._dask.passes import Passes
from proxkit.operators._dask.sums import Moments


@dataclass(frozen=True, eq=False)
class DaskData(Data):
    """X, y and the weights are Dask arrays in the same blocks of whole rows."""

    def _total(self, task: Any, *, reads_X: bool = False, **arguments: Any) -> Any:
        passes = Passes(self.X if reads_X else None, self.y, self.weights)
        if reads_X and self.weights is not None:
            passes = passes.only(self._weighing[1])
        return passes.total(task, **arguments)

    @lazy
    def _weighing(self) -> tuple[float, list[int]]:
        """The total weight, and the first row of each block that has any."""
        found = self._total(_weigh)
        return found["weight"], found["starts"]

    @property
    def total_weight(self) -> float:
        return float(len(self.y)) if self.weights is None else self._weighing[0]

    def class_totals(self, classes: int) -> Array:
        return np.asarray(self._total(_class_totals, classes=classes))

    def reclassed(self, indices: Array, factors: Array) -> Data:
        weights = self.weights
        if (factors != 1).any():
            by_row = map_rows(factors.take, self.y, tail=(), dtype=float)
            weights = by_row if weights is None else weights * by_row
        return self.with_rows(map_rows(indices.take, self.y, tail=(), dtype=np.intp), weights)

    def folds(self, cv: Any, groups: Any, classes: Array | None) -> list[tuple[Any, Any]]:
        return fold_counts(self.X, self.y, cv, groups, classes)

    def take(self, rows: Any) -> Data:
        """`rows` says how often each row is taken."""
        return self.with_rows(self.y, rows if self.weights is None else self.weights * rows)

    def standardized(self, center: bool) -> tuple[Data, Scaling]:
        """Like `Data.standardized`, but each block is scaled anew whenever it is read."""
        found = self._total(_moments, reads_X=True)
        moments: Moments = found["moments"]
        scale = column_scales(moments.squares / moments.weight, moments.mean)
        if not np.isfinite(scale).all():
            raise ValueError(
                f"the variance of column {np.argmin(np.isfinite(scale))} of X overflows"
            )
        scaling = Scaling(moments.mean * (center and not found["sparse"]), scale)
        dtype = self.operator.dtype
        X = map_rows(partial(_scaled, scaling), self.X, tail=self.X.shape[1:], dtype=dtype)
        return replace(self, X=X), scaling

    def best_offsets(self, loss: Any, columns: Array, coefs: Array) -> Array:
        x = np.zeros(loss._shape)
        offsets = []
        for coef in coefs:
            x[columns] = coef
            offsets.append(loss.intercept(x))
        return np.array(offsets)

    def mean_losses(
        self, make_rows: RowsMaker, columns: Array, coefs: Array, intercepts: Array
    ) -> Array:
        models = columns, coefs, intercepts
        total = self._total(_losses, reads_X=True, make_rows=make_rows, models=models)
        return np.asarray(total / self.total_weight)


def _weigh(block: Block) -> dict[str, Any]:
    weight = float(block.row_weights().sum())
    return {"weight": weight, "starts": [block.start] if weight else []}


def _class_totals(block: Block, classes: int) -> Array:
    return np.bincount(block.b, block.row_weights(), classes)


def _moments(block: Block) -> dict[str, Any]:
    X, weights = block.X, block.row_weights()
    check_entries(X, "X", block.start)
    means, is_sparse = column_means(X, weights), scipy.sparse.issparse(X)
    if is_sparse:
        entries = X.tocoo(copy=True)
        entries.sum_duplicates()
        columns, stored, p = entries.col, weights[entries.row], X.shape[1]
        is_full = np.bincount(columns, stored > 0, p) == np.count_nonzero(weights)
        absent = np.where(
            is_full, 0, np.maximum(weights.sum() - np.bincount(columns, stored, p), 0)
        )
        squares = np.bincount(columns, stored * (entries.data - means[columns]) ** 2, p)
        squares = squares + absent * means**2
    else:
        deviations = X - means
        squares = weights @ np.square(deviations, out=deviations)
    return {"moments": Moments(float(weights.sum()), means, squares), "sparse": int(is_sparse)}


def _scaled(scaling: Scaling, X: Any) -> Any:
    X = as_matrix(X, "X")
    if scipy.sparse.issparse(X):
        X = X.tocsr(copy=True)
        X.data /= scaling.scale[X.indices]
        return X
    scaled = X - scaling.center
    scaled /= scaling.scale
    return scaled.astype(X.dtype, copy=False)


def _losses(block: Block, make_rows: RowsMaker, models: tuple[Array, Array, Array]) -> Array:
    check_entries(block.X, "X", block.start)
    data = Data(block.X, block.b, None if block.weights is None else block.row_weights())
    if data.weights is not None and not data.weights.all():
        data = data.take(np.flatnonzero(data.weights))
    return data.total_weight * data.mean_losses(make_rows, *models)
