"""Everything that reads X outside a solve: checks, scaling, folds and products."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from proxkit._core.arrays import EPS, Array, as_double
from proxkit._core.checks import check_array, check_weight
from proxkit._core.lazy import lazy
from proxkit.losses._linear import LinearLoss
from proxkit.losses._rows import Rows
from proxkit.operators._base import Operator
from proxkit.operators._convert import to_operator
from proxkit.operators._dask import is_dask

RowsMaker = Callable[[Array, Array | None], Rows]

NO_WEIGHT = "sample_weight is all zero; it needs at least one non-zero weight"

_FORMATS = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}

# The most predictions that are held at once along a path.
_BATCH_ENTRIES = 1 << 23


class Scaling(NamedTuple):
    """The columns that a solve sees are (X − center)/scale."""

    center: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Data:
    """Rows to fit or to score. For a classifier, y holds class indices."""

    X: Any
    y: Array
    weights: Array | None

    @lazy
    def operator(self) -> Operator:
        """X, checked for NaN and infinity once however many losses are built on it."""
        return to_operator(self.X, "X")

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())

    def with_rows(self, y: Array, weights: Array | None) -> "Data":
        """Return the same X with other targets and weights."""
        other = replace(self, y=y, weights=weights)
        other.__dict__["operator"] = self.operator
        return other

    def class_totals(self, classes: int) -> Array:
        """Return the total weight of each class."""
        return np.bincount(self.y, self.weights, classes)

    def reclassed(self, indices: Array, factors: Array) -> "Data":
        """Return the rows with class k renamed `indices[k]` and weighted by `factors[k]`."""
        weights = self.weights
        if (factors != 1).any():
            weights = factors[self.y] if weights is None else weights * factors[self.y]
        return self.with_rows(indices[self.y], weights)

    def folds(self, cv: Any, groups: Any, classes: Array | None) -> list[tuple[Any, Any]]:
        """Return the training and held-out rows of each fold, in the form that `take` needs."""
        splitter = check_cv(cv, self.y, classifier=classes is not None)
        # The splitter sees the user's labels, since a custom one may read them.
        labels = self.y if classes is None else classes[self.y]
        options = {} if groups is None else {"groups": groups}
        return list(splitter.split(self.X, labels, **options))

    def take(self, rows: Any) -> "Data":
        weights = None if self.weights is None else self.weights[rows]
        return Data(_take_rows(self.X, rows), self.y[rows], weights)

    def standardized(self, center: bool) -> tuple["Data", Scaling]:
        """Return a copy whose columns have weighted variance one; constant ones keep their scale.

        Only dense columns are centred, which spares the solver cancellation and, given an
        intercept, changes no answer.
        """
        shares = np.ones(len(self.y)) if self.weights is None else self.weights
        shares = shares / shares.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            if scipy.sparse.issparse(self.X):
                X, scaling = _standardized_sparse(self.X, shares)
            else:
                X, scaling = _standardized_dense(self.X, shares, center)
        if not np.isfinite(scaling.scale).all():
            to_operator(self.X, "X")  # Names the NaN or infinity, if that is the cause.
            column = int(np.argmin(np.isfinite(scaling.scale)))
            raise ValueError(f"the variance of column {column} of X overflows")
        return replace(self, X=X), scaling

    def best_offsets(self, loss: LinearLoss, columns: Array, coefs: Array) -> Array:
        """Return the best intercept for each of `coefs`, which cover only `columns`."""
        return np.array([loss._rows.best_offset(image) for image in self._images(columns, coefs)])

    def mean_losses(
        self, make_rows: RowsMaker, columns: Array, coefs: Array, intercepts: Array
    ) -> Array:
        """Return the weighted mean loss of each of `coefs`, which cover only `columns`."""
        rows, total = make_rows(self.y, self.weights), self.total_weight
        pairs = zip(self._images(columns, coefs), intercepts, strict=True)
        return np.array([rows.value(image + offset) / total for image, offset in pairs])

    def _images(self, columns: Array, coefs: Array) -> Iterator[Array]:
        """Yield X[:, columns] @ coef for each of `coefs`, many to a product."""
        X = self.X[:, columns] if 2 * len(columns) < self.X.shape[1] else self.X
        if X is self.X:
            spread = np.zeros((len(coefs), X.shape[1], *coefs.shape[2:]))
            spread[:, columns] = coefs
            coefs = spread
        outputs = int(np.prod(coefs.shape[2:]))
        batch = max(1, _BATCH_ENTRIES // (len(self.y) * outputs))
        for start in range(0, len(coefs), batch):
            block = np.moveaxis(as_double(coefs[start : start + batch]), 1, -1)
            rows = block.reshape(len(block) * outputs, X.shape[1])
            products = np.ascontiguousarray(rows @ X.T).reshape(*block.shape[:-1], len(self.y))
            yield from (product.T for product in products)


def _take_rows(X: Any, rows: Any) -> Any:
    if isinstance(X, np.ndarray) and X.flags.f_contiguous:
        # Indexing would turn the columns, which the solver gathers, into strided ones.
        return X.T.take(np.arange(len(X))[rows], axis=1).T
    return X[rows]


def column_scales(variance: Array, mean: Array) -> Array:
    """Return the standard deviations, with one for a column that is constant to rounding."""
    deviation = np.sqrt(variance)
    return np.asarray(np.where(deviation <= 4 * EPS * np.abs(mean), 1.0, deviation))


def _standardized_dense(X: Array, shares: Array, center: bool) -> tuple[Array, Scaling]:
    # Measuring from a row that counts makes a constant column exactly zero.
    origin = X[np.argmax(shares)]
    scaled = X - origin
    shift = np.einsum("i,ij->j", shares, scaled).astype(X.dtype)
    scaled -= shift
    mean = as_double(origin) + shift
    scale = column_scales(np.einsum("i,ij,ij->j", shares, scaled, scaled), mean)
    np.divide(scaled if center else X, scale, out=scaled)
    return scaled, Scaling(mean if center else np.zeros_like(mean), scale)


def _standardized_sparse(X: Any, shares: Array) -> tuple[Any, Scaling]:
    scaled = scipy.sparse.csc_array(X, copy=True)
    scaled.sum_duplicates()
    p, counts = X.shape[1], np.diff(scaled.indptr)
    columns, stored = np.repeat(np.arange(p), counts), shares[scaled.indices]
    is_full = np.bincount(columns, stored > 0, p) == np.count_nonzero(shares)
    absent = np.where(is_full, 0, np.maximum(1 - np.bincount(columns, stored, p), 0))
    mean = np.zeros(p)
    for _ in range(2):  # The second pass makes the mean of a constant exact.
        mean += np.bincount(columns, stored * (scaled.data - mean[columns]), p) - absent * mean
    variance = np.bincount(columns, stored * (scaled.data - mean[columns]) ** 2, p)
    scale = column_scales(variance + absent * mean**2, mean)
    scaled.data /= scale[columns]
    return scaled, Scaling(np.zeros(p), scale)


def training_data(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Data, Array | None]:
    """Check the arguments of `fit` and record the features. A classifier's labels come second."""
    if is_dask(X):
        from proxkit.estimators._dask import fitting

        return fitting.training_data(estimator, X, y, sample_weight)
    X, y = validate_data(
        estimator,
        X,
        y,
        ensure_all_finite=False,  # `Data.operator` checks, and X should be read once.
        multi_output=estimator.__sklearn_tags__().target_tags.multi_output,
        **_FORMATS,
    )
    weights = None if sample_weight is None else _checked_weights(sample_weight, X.shape[0])
    if is_classifier(estimator):
        check_classification_targets(y)
        labels, indices = np.unique(y, return_inverse=True)
        return Data(X, indices, weights), labels
    y = y.toarray() if scipy.sparse.issparse(y) else y
    return Data(X, check_array(y, "y", real=True), weights), None


def _checked_weights(sample_weight: Any, rows: int) -> Array:
    given = check_weight(np.asarray(sample_weight), "sample_weight")
    weights = given if isinstance(given, np.ndarray) else np.full(rows, given)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if not weights.any():
        raise ValueError(NO_WEIGHT)
    return weights


def linear_predictions(estimator: Any, X: Any) -> Any:
    """Check X against a fitted estimator, and return X·coef_ᵀ + intercept_."""
    check_is_fitted(estimator)
    if is_dask(X):
        from proxkit.estimators._dask import fitting

        return fitting.linear_predictions(estimator, X)
    X = validate_data(estimator, X, reset=False, **_FORMATS)
    return X @ estimator.coef_.T + estimator.intercept_


def by_rows(function: Callable[[Array], Array], scores: Any) -> Any:
    """Apply a function of whole rows to predictions, lazily if they are lazy."""
    if is_dask(scores):
        from proxkit.estimators._dask import fitting

        return fitting.by_rows(function, scores)
    return function(scores)


def scored(estimator: Any, in_memory: Callable[..., Any], X: Any, y: Any, weights: Any) -> float:
    """Return a score by scikit-learn's method `in_memory`, unless that would gather the rows."""
    if is_dask(X):
        from proxkit.estimators._dask.scores import score

        return score(estimator, X, y, weights)
    return float(in_memory(X, y, weights))
