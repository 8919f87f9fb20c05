"""The estimators' `Storage` for Dask: `fit`, `predict` and `score`, checked block by block."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import validate_data

from proxkit._core.arrays import Array
from proxkit._core.checks import as_floating, check_real, check_unmasked, is_dask
from proxkit._core.result import warn
from proxkit._dask.block import Block
from proxkit._dask.estimators.data import DaskData, row_targets
from proxkit._dask.estimators.scores import score as score
from proxkit._dask.layout import DaskArray, floating_dtype, map_rows, whole_rows
from proxkit._dask.matrix import DaskMatrix, lazy_product
from proxkit._dask.passes import Passes
from proxkit._dask.summary import checked_offset, checked_weights
from proxkit.estimators._data import NO_WEIGHT, Labels, holds_labels, plus_offset
from proxkit.losses._rows import check_offset_shape
from proxkit.operators._blocks import check_entries


def _check_features(estimator: Any, given: Any, X: DaskArray, reset: bool) -> None:
    """Record or compare the number and the names of the features, as scikit-learn does."""
    if X.ndim != 2:
        raise ValueError(f"X must be 2-dimensional, but has shape {X.shape}")
    check_real(np.empty(0, floating_dtype(X, "X")), "X")
    row: Any = np.zeros((1, X.shape[1]))
    if hasattr(given, "columns"):
        import pandas  # A frame has brought it.

        row = pandas.DataFrame(row, columns=given.columns)
    validate_data(estimator, row, reset=reset, skip_check_array=True)


def _check_block(block: Block, has_labels: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"weight": float(checked_weights(block, "sample_weight").sum())}
    y = np.asarray(check_unmasked(block.b, "y"))
    if not has_labels or y.dtype.kind == "f":
        y = as_floating(y, "y")
        check_real(y, "y")
        check_entries(y, "y", block.start)
    if has_labels:
        if y.dtype == object and not all(isinstance(label, str) for label in y):
            raise ValueError("y must hold numbers or strings, but has missing or mixed labels")
        labels = np.unique(y)
        if (kind := type_of_target(labels)) not in ("binary", "multiclass"):
            raise ValueError(f"Unknown label type: {kind}. y must hold discrete classes")
        found["labels"] = _Labels(labels)
    return found


class _Labels:
    def __init__(self, values: Array) -> None:
        self.values = values

    def __add__(self, other: "_Labels") -> "_Labels":
        return _Labels(np.union1d(self.values, other.values))


def training_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, labels: Labels
) -> DaskData:
    """Do what `_data.training_data` does. The first pass of a loss checks X's entries."""
    matrix = DaskMatrix(X, "X")
    _check_features(estimator, X, matrix.array, reset=True)
    y = row_targets(matrix.array, y)
    if y.ndim == 2 and not estimator.__sklearn_tags__().target_tags.multi_output:
        if y.shape[1] > 1:
            raise ValueError(f"y should be a 1d array, got an array of shape {y.shape} instead")
        message = "A column-vector y was passed when a 1d array was expected"
        warn(message, DataConversionWarning)
        y = map_rows(np.ravel, y, tail=(), dtype=y.dtype)
    if not is_dask(sample_weight) and sample_weight is not None:
        sample_weight = np.asanyarray(sample_weight)
    weights = matrix.row_weights(sample_weight, "sample_weight")
    found = Passes(None, y, weights).total(_check_block, has_labels=holds_labels(y, labels))
    if not found["weight"]:
        raise ValueError(NO_WEIGHT)
    classes = found["labels"].values if "labels" in found else None
    if classes is None:
        y = map_rows(_numbers, y, tail=y.shape[1:], dtype=floating_dtype(y, "y"))
    else:
        y = map_rows(partial(np.searchsorted, classes), y, tail=(), dtype=np.intp)
    return DaskData(matrix.array, y, weights, matrix.row_offset(offset), classes)


def _numbers(y: Any) -> Array:
    return as_floating(y.toarray() if hasattr(y, "toarray") else y, "y")


def linear_predictions(estimator: Any, X: Any, offset: Any) -> DaskArray:
    """Return X·coef_ᵀ + intercept_ + offset without reading X."""
    rows = whole_rows(X, "X", sized=offset is not None)
    _check_features(estimator, X, rows, reset=False)
    z = lazy_product(rows, "X", estimator.coef_.T, estimator.intercept_)
    if offset is None:
        return z
    offset = DaskMatrix(rows, "X").row_offset(offset)
    check_offset_shape(offset.shape, z.shape[:1], z.shape)
    return map_rows(_shifted, z, offset, tail=z.shape[1:], dtype=z.dtype)


def _shifted(z: Array, offset: Any) -> Array:
    return plus_offset(z, checked_offset(offset, None))


def by_rows(function: Any, scores: DaskArray) -> DaskArray:
    """Apply a function of whole rows lazily."""
    sample = function(np.zeros((1, *scores.shape[1:]), scores.dtype))
    return map_rows(function, scores, tail=sample.shape[1:], dtype=sample.dtype)
