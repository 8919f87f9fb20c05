"""What the linear estimators share: a loss and a penalty in, fitted attributes out."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import numpy as np
import scipy
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array, Shape
from proxkit._core.categories import Encoding
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit._core.result import warn
from proxkit.estimators._bounds import check_bounds
from proxkit.estimators._classes import class_factors, with_classes
from proxkit.estimators._data import Data, Labels
from proxkit.estimators._estimator import Estimator
from proxkit.estimators._frames import is_frame
from proxkit.estimators._objective import Fit, Objective, Settings
from proxkit.estimators._separation import separating_features
from proxkit.estimators._storage import storage_of
from proxkit.estimators._warnings import SEPARATED, SEPARATION_ADVICE, reported_failures
from proxkit.losses import LeastSquares, Logistic, Multinomial

_MOST_NAMED = 5


class LinearModel(Estimator, ABC):
    """A subclass writes `__init__`, `_loss` and `_penalty`."""

    _debias_keeps: Literal["auto", "support"] = "support"
    _encoding: Encoding | None = None
    _own_offset: Any = None

    @abstractmethod
    def _loss(self, data: Data, intercept: bool) -> Loss:
        """Return the loss, summed over the rows."""

    @abstractmethod
    def _penalty(self, shape: Shape) -> Penalty:
        """Return the penalty that goes with the mean loss, for coefficients of this shape."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix of shape (n_samples, n_features)
            It is never modified, and sparse input is never made dense. The rows of a Dask array
            or DataFrame stay on the workers. A pandas DataFrame's categorical and text columns
            become one group of indicator columns each.
        y : array_like of shape (n_samples,) or, where the model allows, (n_samples, n_targets)
        sample_weight : array_like of shape (n_samples,), optional
            Non-negative weights. Whole numbers act as repeated rows.
        offset : array_like of shape (n_samples,), optional
            A given term of the linear predictor, such as the logarithm of an exposure. With
            several targets, or more than two classes, it may have a column for each.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the certificate did not pass, or if unpenalised features separate the classes. It is
            both proxkit's and scikit-learn's.
        """
        with reported_failures(), self._undoing_failure():
            self._fit(self._training_data(X, y, sample_weight, offset))
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix, with a row for each target."""
        return scipy.sparse.csr_matrix(self.coef_)

    @property
    def coef_names_(self) -> Array:
        """The name of each coefficient, after a fit to a DataFrame; ``name_level`` for a level."""
        names = self.feature_names_in_ if self._encoding is None else self._encoding.column_names
        return np.array(names, object)

    def _labels(self) -> Labels:
        return "never"

    def _has_log_odds(self) -> bool:
        """Say whether two classes have one prediction between them."""
        return True

    def _has_intercept(self) -> bool:
        return self._flag("fit_intercept")

    def _training_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        self._encoding = None
        self._forget("classes_")
        data = storage_of(X).training_data(self, X, y, sample_weight, offset, self._labels())
        if data.classes is None:
            return data
        totals = data.class_totals()
        factors = class_factors(getattr(self, "class_weight", None), data.classes, totals)
        data = with_classes(data, totals * factors > 0, factors, "y", self._has_log_odds())
        self.classes_: Any = data.classes
        return data

    def _for_rows(self, data: Data) -> Self:
        """Make this estimator one for those encoded rows, with their offset and their classes."""
        self._forget("feature_names_in_")
        self._encoding, self._own_offset, self.n_features_in_ = None, data.offset, data.X.shape[1]
        if data.classes is not None:
            self.classes_ = data.classes
        return self

    def _linear_predictions(self, X: Any, offset: Any) -> Any:
        check_is_fitted(self)
        offset = self._own_offset if offset is None else offset
        if self._encoding is not None and not is_frame(X):
            raise ValueError("X must be a pandas DataFrame, since fit encoded categorical columns")
        return storage_of(X).linear_predictions(self, X, offset)

    def _fit(self, data: Data) -> None:
        self._keep(self._solve(data, self._objective(data), self._warm_coef()))

    def _solve(self, data: Data, objective: Objective, start: Array | None) -> Fit:
        g = self._penalty(objective.shape)
        fit = objective.solve(g, start, self._flag("progress") and not hasattr(self, "cv"))
        if isinstance(objective.loss, Logistic | Multinomial) and data.is_in_memory:
            free = objective.free_coefficients(g, fit.coef)
            self._warn_of_separation(separating_features(data, fit, free, self._has_intercept()))
        return fit

    def _warn_of_separation(self, columns: Array) -> None:
        if len(columns):
            names = self.coef_names_[columns] if hasattr(self, "coef_names_") else columns
            shown = ", ".join(map(repr, names[:_MOST_NAMED].tolist()))
            warn(
                f"{SEPARATED}, wholly or in part, by features that are not penalised at this fit "
                f"({shown}{', ...' * (len(names) > _MOST_NAMED)}). {SEPARATION_ADVICE}"
            )

    def _objective(self, data: Data) -> Objective:
        positive = self._flag("positive")
        lower, upper = (getattr(self, name, None) for name in ("lower_bounds", "upper_bounds"))
        settings = Settings(
            fit_intercept=self._has_intercept(),
            standardize=self._flag("standardize"),
            positive=positive,
            debias=self._flag("debias"),
            tol=self.tol,
            max_iter=self.max_iter,
            debias_keeps=self._debias_keeps,
            bounds=check_bounds(lower, upper, self.n_features_in_, positive, self._encoding),
        )
        return Objective(data, self._loss, settings)

    def _warm_coef(self) -> Array | None:
        """Return the last coefficients, with a row for each feature, if they are to be reused."""
        if self._flag("warm_start") and hasattr(self, "coef_"):
            return np.asarray(self.coef_).T
        return None

    def _keep(self, fit: Fit) -> None:
        self._keep_coefficients(fit.coef, fit.intercept)
        self.dual_gap_: Any = fit.gap
        self.n_iter_: Any = fit.nit

    def _keep_coefficients(self, coef: Array, intercept: Any) -> None:
        self.coef_: Array = np.ascontiguousarray(coef.T)
        self.intercept_: Any = intercept

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, LinearModel):
    """A model of the squared error, unless `_loss` says otherwise."""

    def _loss(self, data: Data, intercept: bool) -> Loss:
        return LeastSquares(
            data.operator, data.y, weights=data.weights, offset=data.offset, intercept=intercept
        )

    def _keep_coefficients(self, coef: Array, intercept: Any) -> None:
        # As in scikit-learn, no intercept is a single zero however many targets there are.
        super()._keep_coefficients(coef, intercept if self._has_intercept() else 0.0)

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return X·coef_ᵀ + intercept_ + offset. The offset is zero unless it is given."""
        return self._linear_predictions(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return R² = 1 − Σ wᵢ(yᵢ − ŷᵢ)²/Σ wᵢ(yᵢ − ȳ)², averaged over the targets."""
        return storage_of(X).score("r2", X, y, self.predict(X, offset=offset), sample_weight)
