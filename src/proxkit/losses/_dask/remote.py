"""What a `LinearLoss` holds in place of its rows when A is a Dask matrix."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import check_weight
from proxkit._core.loss import Loss
from proxkit.losses._dask.evaluator import Evaluator
from proxkit.losses._dask.general import General
from proxkit.losses._dask.point import DaskPoint
from proxkit.losses._dask.squares import Squares
from proxkit.losses._dask.survey import Survey
from proxkit.operators._dask import is_dask
from proxkit.operators._dask.layout import DaskArray
from proxkit.operators._dask.matrix import DaskMatrix
from proxkit.operators._dask.passes import Passes

if TYPE_CHECKING:
    from proxkit.losses._linear import LinearLoss


@dataclass(frozen=True)
class Remote:
    """An unhurried one spends a pass where a solve would make do with a close bound."""

    evaluator: Evaluator
    is_unhurried: bool = False

    def at(self, loss: Loss, x: Array) -> DaskPoint:
        return DaskPoint(loss, x, self)


def row_weights(A: Any, weights: Any, name: str) -> DaskArray:
    """Return None, or a weight for each row in the blocks of the `DaskMatrix` A, unchecked."""
    if weights is None:
        return None
    if not is_dask(weights) and np.ndim(weights) == 0:
        return da.full(A.output_shape, check_weight(weights, name), chunks=A._array.chunks[:1])
    found = A._beside(weights, name)
    if found.ndim != 1:
        raise ValueError(f"{name} has shape {found.shape}, but {A._name} has {A.shape[0]} rows")
    return found


def remote_rows(loss: "LinearLoss") -> Remote:
    """Check the data in one pass, and let the loss judge a few targets that stand for all."""
    A, b, weights, intercept = loss.A, loss.b, loss.weights, loss._has_intercept
    assert isinstance(A, DaskMatrix)
    passes = Passes(A._array, b, weights, A._name)
    survey = Survey(passes, A._name, A.shape[1], intercept, loss._distinct_targets)
    targets, totals = (part.reshape(-1, *b.shape[1:]) for part in survey.stand_ins())
    few = loss._make_rows(targets, None if weights is None else totals)
    kind = few.for_block(targets[:0], None)
    shape = A.input_shape + few.shape[1:]
    if kind.quadratic:
        return Remote(Squares(survey, kind, shape, intercept))
    if not survey.has_all_targets:
        targets, totals = survey.target_means.reshape(1, *b.shape[1:]), np.ones_like(totals[:1])
    start = np.zeros(shape[1:])
    if intercept:
        summary = kind.for_block(targets, totals)
        start = summary.best_offset(np.zeros(summary.shape))
    return Remote(General(survey, kind, shape, intercept, start))
