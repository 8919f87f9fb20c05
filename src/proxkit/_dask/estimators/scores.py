"""Accuracy and R², summed on the workers. scikit-learn's would gather the rows."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import as_floating
from proxkit._dask.block import Block
from proxkit._dask.estimators.data import row_targets
from proxkit._dask.layout import map_rows
from proxkit._dask.matrix import DaskMatrix
from proxkit._dask.passes import Passes
from proxkit._dask.summary import checked_weights
from proxkit.estimators._data import NO_WEIGHT
from proxkit.operators._blocks import Moments, check_entries, column_means


def score(
    metric: Literal["accuracy", "r2"],
    X: Any,
    y: Any,
    predicted: Any,
    sample_weight: Any,
    recode: Callable[[Any], Array] | None = None,
) -> float:
    """Return what scikit-learn's `accuracy_score` or `r2_score` does."""
    matrix = DaskMatrix(X, "X")
    y = row_targets(matrix.array, y)
    if recode is not None:
        y = map_rows(recode, y, tail=y.shape[1:], dtype=float)
    if np.prod(y.shape[1:]) != np.prod(predicted.shape[1:]):
        raise ValueError(f"y has shape {y.shape}, but the predictions have {predicted.shape}")
    weights = matrix.row_weights(sample_weight, "sample_weight")
    # The predictions are in X's blocks, whose sizes only y may know.
    if metric == "accuracy":
        hits = map_rows(_hits, y, predicted, tail=(), dtype=float)
        found = Passes(None, hits, weights).total(_summary)
    else:
        pairs = map_rows(_with_errors, y, predicted, tail=(2 * y.size // len(y),), dtype=float)
        found = Passes(None, pairs, weights).total(_summary)
    if found is None:
        raise ValueError(NO_WEIGHT)
    if metric == "accuracy":
        return float(found.mean[0])
    spread, scatter = np.split(found.squares, 2)
    error = scatter + found.weight * np.split(found.mean, 2)[1] ** 2
    # As in scikit-learn, a constant target scores one if it is met exactly and else zero.
    return float(np.where(spread > 0, 1 - error / np.where(spread, spread, 1), error == 0).mean())


def _hits(y: Any, predicted: Any) -> Any:
    return np.ravel(y) == predicted


def _with_errors(y: Any, predicted: Any) -> Any:
    y = np.column_stack([as_floating(y, "y")])
    return np.hstack([y, y - predicted.reshape(y.shape)])


def _summary(block: Block) -> Moments | None:
    values, weights = np.column_stack([block.b]), checked_weights(block, "sample_weight")
    values = as_double(as_floating(values, "y"))
    check_entries(values, "y", None)
    if not weights.any():
        return None
    means = column_means(values, weights)
    return Moments(float(weights.sum()), means, weights @ (values - means) ** 2)
