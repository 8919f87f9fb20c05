"""Rows in memory, outside a solve: checks, folds and products. It is a `Storage`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from proxkit._core.arrays import Array, as_double
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.categories import Encoding
from proxkit._core.checks import as_floating, check_array, check_unmasked, check_weight
from proxkit._core.lazy import lazy
from proxkit.estimators._frames import encoding_of, with_codes, with_indicators
from proxkit.losses._linear import in_memory_form
from proxkit.losses._linear_form import MakeRowLoss, check_offset
from proxkit.losses._rows import check_offset_shape
from proxkit.operators._blocks import Scaling
from proxkit.operators._convert import to_operator
from proxkit.operators._data_matrix import DataMatrix

NO_WEIGHT = "sample_weight is all zero; it needs at least one non-zero weight"

_FORMATS = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}

# The most predictions that are held at once along a path.
_BATCH_ENTRIES = 1 << 23


Labels: TypeAlias = Literal["never", "always", "if_whole"]
"""When y holds class labels. With "if_whole" a matrix or fractions are numbers."""


class PathFit(NamedTuple):
    """Solutions by alpha. `coefs` covers only `columns`, outside which all of them are zero."""

    columns: Array
    coefs: Array
    intercepts: Array
    gaps: Array
    nits: Array

    def at_all_columns(self, count: int) -> Array:
        coefs = np.zeros((len(self.coefs), count, *self.coefs.shape[2:]))
        coefs[:, self.columns] = self.coefs
        return coefs


@dataclass(eq=False)
class Data:
    """Rows to fit or to score. If there are `classes`, y holds indices into them."""

    is_in_memory = True

    X: Any
    y: Array
    weights: Array | None
    offset: Any = None
    classes: Array | None = None

    @lazy
    def operator(self) -> DataMatrix:
        """X, checked for NaN and infinity once however many losses are built on it."""
        matrix = to_operator(self.X, "X")
        assert isinstance(matrix, DataMatrix)
        return matrix

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())

    def with_rows(self, y: Array, weights: Array | None) -> "Data":
        """Return the same X with other targets and weights."""
        other = replace(self, y=y, weights=weights)
        other.operator = self.operator
        return other

    def with_offset(self, offset: Any) -> "Data":
        other = self.with_rows(self.y, self.weights)
        other.offset = offset
        return other

    def one_target(self, column: int) -> "Data":
        """Return the rows with one column of y, and of an offset that has several."""
        data = self.with_rows(self.y[:, column], self.weights)
        if self.offset is None:
            return data
        check_offset_shape(self.offset.shape, self.y.shape[:1], self.y.shape)
        return data.with_offset(self.offset[:, column]) if self.offset.ndim == 2 else data

    def with_ones(self) -> "Data":
        """Return the rows with a last column of ones."""
        if scipy.sparse.issparse(self.X):
            return replace(self, X=scipy.sparse.hstack([self.X, np.ones((len(self.y), 1))]))
        return replace(self, X=np.concatenate([self.X, np.ones_like(self.X[:, :1])], axis=1))

    def class_totals(self) -> Array:
        """Return the total weight of each class."""
        assert self.classes is not None
        return np.bincount(self.y, self.weights, len(self.classes))

    def reclassed(self, indices: Array, factors: Array) -> "Data":
        """Return the rows with class k renamed `indices[k]` and weighted by `factors[k]`."""
        weights = self.weights
        if (factors != 1).any():
            weights = factors[self.y] if weights is None else weights * factors[self.y]
        return self.with_rows(indices[self.y], weights)

    def folds(self, cv: Any, options: dict[str, Any]) -> list[tuple[Any, Any]]:
        """Return the training and held-out rows of each fold, in the form that `take` needs."""
        splitter = check_cv(cv, self.y, classifier=self.classes is not None)
        # The splitter sees the user's labels, since a custom one may read them.
        labels = self.y if self.classes is None else self.classes[self.y]
        # scikit-learn's splitters only count the rows, but would convert a sparse X to CSR first.
        reads_X = not type(splitter).__module__.startswith("sklearn.")
        X = self.X if reads_X else np.empty((len(labels), 0))
        return list(splitter.split(X, labels, **options))

    def take(self, rows: Any) -> "Data":
        weights = None if self.weights is None else self.weights[rows]
        offset = None if self.offset is None else self.offset[rows]
        return Data(_take_rows(self.X, rows), self.y[rows], weights, offset, self.classes)

    def standardized(self, center: bool) -> tuple["Data", Scaling]:
        """Return the rows with columns of weighted variance one, as `DataMatrix` makes them."""
        matrix, scaling = self.operator.standardized(self.weights, center)
        other = replace(self, X=matrix.array)
        other.operator = matrix
        return other, scaling

    def best_intercepts(self, loss: Any, columns: Array, coefs: Array) -> Array:
        """Return the best intercept for each of `coefs`, which cover only `columns`."""
        if (form := in_memory_form(loss)) is not None and form.A is self.operator:
            return np.array([form.row_loss.best_intercept(z) for z in self._images(columns, coefs)])
        x, intercepts = np.zeros((self.X.shape[1], *coefs.shape[2:])), []
        for coef in coefs:
            x[columns] = coef
            intercepts.append(loss.intercept(x.copy()))
        return np.array(intercepts)

    def predictions(self, models: PathFit) -> Iterator[Array]:
        """Yield each model's z, with its intercept and the offset."""
        images = self._images(models.columns, models.coefs)
        for image, intercept in zip(images, models.intercepts, strict=True):
            z = image + intercept
            yield z if self.offset is None else plus_offset(z, self.offset)

    def mean_deviances(self, make_row_loss: MakeRowLoss, models: PathFit) -> Array:
        """Return twice each model's weighted mean loss above the least that is possible."""
        rows = make_row_loss(as_double(as_floating(self.y, "y")), self.weights)
        values = np.array([rows.value(z) for z in self.predictions(models)])
        return np.asarray(2 * (values - rows.lower_bound) / self.total_weight)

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
            with single_threaded_blas():  # Its idle threads would spin through the next fold.
                products = np.ascontiguousarray(rows @ X.T)
            products = products.reshape(*block.shape[:-1], len(self.y))
            yield from (product.T for product in products)


def _take_rows(X: Any, rows: Any) -> Any:
    if isinstance(X, np.ndarray) and X.flags.f_contiguous:
        # Indexing would turn the columns, which the solver gathers, into strided ones.
        return X.T.take(np.arange(len(X))[rows], axis=1).T
    return X[rows]


def training_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, labels: Labels
) -> Data:
    estimator._encoding = encoding = encoding_of(X)
    X, y = validate_data(
        estimator,
        check_unmasked(X, "X") if encoding is None else with_codes(X, encoding),
        check_unmasked(y, "y"),
        ensure_all_finite=False,  # `Data.operator` checks, and X should be read once.
        multi_output=estimator.__sklearn_tags__().target_tags.multi_output,
        **_FORMATS,
    )
    if encoding is not None:
        X = with_indicators(check_array(X, "X"), encoding)
    weights = checked_weights(sample_weight, X.shape[0])
    # Only the loss knows how many columns it may have.
    offset = check_offset(offset, X.shape[:1], X.shape[:1] + np.shape(offset)[1:2])
    y = y.toarray() if scipy.sparse.issparse(y) else y
    if labels == "if_whole" and y.dtype == object and not isinstance(y.flat[0], str):
        y = as_floating(y, "y")
    if not holds_labels(y, labels):
        return Data(X, check_array(y, "y", real=True), weights, offset)
    check_classification_targets(y)
    classes, indices = np.unique(y, return_inverse=True)
    return Data(X, indices, weights, offset, classes)


def holds_labels(y: Any, labels: Labels) -> bool:
    if labels != "if_whole":
        return labels == "always"
    return bool(y.ndim == 1 and (y.dtype.kind != "f" or (y == np.floor(y)).all()))


def checked_weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    given = check_weight(np.asanyarray(sample_weight), "sample_weight")
    weights = given if isinstance(given, np.ndarray) else np.full(rows, given)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if not weights.any():
        raise ValueError(NO_WEIGHT)
    return weights


def linear_predictions(estimator: Any, X: Any, offset: Any) -> Any:
    encoding: Encoding | None = estimator._encoding
    if encoding is not None:
        X = with_codes(validate_data(estimator, X, reset=False, skip_check_array=True), encoding)
    X = validate_data(estimator, check_unmasked(X, "X"), reset=False, **_FORMATS)
    X = X if encoding is None else with_indicators(X, encoding)
    z = X @ estimator.coef_.T + estimator.intercept_
    offset = check_offset(offset, z.shape[:1], z.shape)
    return z if offset is None else plus_offset(z, offset)


def plus_offset(z: Array, offset: Array) -> Array:
    """Add an offset with an entry for each row, or for each prediction, in z's precision."""
    return np.asarray((z.T + offset.T).T, z.dtype)


def by_rows(function: Callable[[Array], Array], scores: Any) -> Any:
    return function(scores)


def score(
    metric: Literal["accuracy", "r2"],
    X: Any,
    y: Any,
    predicted: Any,
    sample_weight: Any,
    recode: Callable[[Any], Array] | None = None,
) -> float:
    y, weights = check_unmasked(y, "y"), check_unmasked(sample_weight, "sample_weight")
    measure = accuracy_score if metric == "accuracy" else r2_score
    return float(measure(y if recode is None else recode(y), predicted, sample_weight=weights))
