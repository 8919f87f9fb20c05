"""`Data` whose rows stay on the workers. A fold is the same rows with other weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit._dask.block import Block
from proxkit._dask.estimators.folds import fold_counts
from proxkit._dask.layout import DaskArray, beside, map_rows
from proxkit._dask.passes import Passes
from proxkit.estimators._data import Data, PathFit
from proxkit.losses._linear_form import MakeRowLoss
from proxkit.operators._blocks import check_entries


@dataclass(eq=False)
class DaskData(Data):
    """X, y, the weights and the offset are Dask arrays in the same blocks of whole rows."""

    is_in_memory = False

    def _total(self, task: Any, *, reads_X: bool = False, **arguments: Any) -> Any:
        passes = Passes(self.X if reads_X else None, self.y, self.weights, offset=self.offset)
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

    def class_totals(self) -> Array:
        assert self.classes is not None
        return np.asarray(self._total(_class_totals, classes=len(self.classes)))

    def reclassed(self, indices: Array, factors: Array) -> Data:
        weights = self.weights
        if (factors != 1).any():
            by_row = map_rows(factors.take, self.y, tail=(), dtype=float)
            weights = by_row if weights is None else weights * by_row
        return self.with_rows(map_rows(indices.take, self.y, tail=(), dtype=np.intp), weights)

    def folds(self, cv: Any, options: dict[str, Any]) -> list[tuple[Any, Any]]:
        if others := sorted(options.keys() - {"groups"}):
            raise ValueError(f"on Dask a splitter can be given only groups, but asks for {others}")
        return fold_counts(self.X, self.y, cv, options.get("groups"), self.classes)

    def take(self, rows: Any) -> Data:
        """`rows` says how often each row is taken."""
        return self.with_rows(self.y, rows if self.weights is None else self.weights * rows)

    def mean_deviances(self, make_row_loss: MakeRowLoss, models: PathFit) -> Array:
        total = self._total(_deviances, reads_X=True, make_row_loss=make_row_loss, models=models)
        return np.asarray(total / self.total_weight)


def row_targets(X: DaskArray, y: Any) -> DaskArray:
    """Return y, of numbers or of labels, in X's blocks."""
    if y is None:
        raise ValueError("the estimator requires y to be passed, but the target y is None")
    return beside(y, "y", X, "X")


def _weigh(block: Block) -> dict[str, Any]:
    weight = float(block.row_weights().sum())
    return {"weight": weight, "starts": [block.start] if weight else []}


def _class_totals(block: Block, classes: int) -> Array:
    return np.bincount(block.b, block.row_weights(), classes)


def _deviances(block: Block, make_row_loss: MakeRowLoss, models: PathFit) -> Array:
    check_entries(block.X, "X", block.start)
    weights = None if block.weights is None else block.row_weights()
    data = Data(block.X, block.b, weights, block.offset)
    if data.weights is not None and not data.weights.all():
        data = data.take(np.flatnonzero(data.weights))
    return data.total_weight * data.mean_deviances(make_row_loss, models)
