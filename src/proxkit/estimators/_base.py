"""What the linear estimators share: a loss and a penalty in, fitted attributes out."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import numpy as np
import scipy
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_flag
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit.estimators._bounds import check_bounds
from proxkit.estimators._data import Data
from proxkit.estimators._objective import Fit, Objective, Settings
from proxkit.estimators._storage import storage_of
from proxkit.estimators._warnings import reported_failures
from proxkit.losses import LeastSquares


class LinearModel(BaseEstimator, ABC):
    """A subclass writes `__init__`, `_loss` and `_penalty`."""

    _debias_keeps: Literal["auto", "support"] = "support"
    lower_bounds: Any = None
    upper_bounds: Any = None

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store the `locals()` of `__init__` unchecked and unchanged, as cloning requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @abstractmethod
    def _loss(self, data: Data) -> Loss:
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
            or DataFrame stay on the workers.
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
            If the certificate did not pass. It is both proxkit's and scikit-learn's.
        """
        with reported_failures():
            self._fit(self._training_data(X, y, sample_weight, offset))
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix, with a row for each target."""
        return scipy.sparse.csr_matrix(self.coef_)

    def _training_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        return storage_of(X).training_data(self, X, y, sample_weight, offset)[0]

    def _linear_predictions(self, X: Any, offset: Any) -> Any:
        check_is_fitted(self)
        return storage_of(X).linear_predictions(self, X, offset)

    def _fit(self, data: Data) -> None:
        self._keep(self._solve(data, self._warm_coef()))

    def _solve(self, data: Data, start: Array | None) -> Fit:
        objective = self._objective(data)
        return objective.solve(self._penalty(objective.shape), start, self._flag("progress"))

    def _objective(self, data: Data) -> Objective:
        flags = ("fit_intercept", "standardize", "positive", "debias")
        chosen = {name: self._flag(name) for name in flags}
        settings = Settings(
            tol=self.tol,
            max_iter=self.max_iter,
            debias_keeps=self._debias_keeps,
            bounds=check_bounds(
                self.lower_bounds, self.upper_bounds, data.X.shape[1], chosen["positive"]
            ),
            **chosen,
        )
        return Objective(data, self._loss, settings)

    def _warm_coef(self) -> Array | None:
        """Return the last coefficients, with a row for each feature, if they are to be reused."""
        if self._flag("warm_start") and hasattr(self, "coef_"):
            return np.asarray(self.coef_).T
        return None

    def _keep(self, fit: Fit) -> None:
        self.coef_: Array = np.ascontiguousarray(fit.coef.T)
        self.intercept_: Any = fit.intercept
        self.dual_gap_: Any = fit.gap
        self.n_iter_: Any = fit.nit

    def _flag(self, name: str) -> bool:
        """Read a boolean parameter; one that the estimator does not have is off."""
        return check_flag(getattr(self, name, False), name)

    def __sklearn_is_fitted__(self) -> bool:
        # A fit that failed has already recorded the features.
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, LinearModel):
    """A model of the squared error, unless `_loss` says otherwise."""

    def _loss(self, data: Data) -> Loss:
        intercept = self._flag("fit_intercept")
        return LeastSquares(
            data.operator, data.y, weights=data.weights, offset=data.offset, intercept=intercept
        )

    def _keep(self, fit: Fit) -> None:
        # As in scikit-learn, no intercept is a single zero however many targets there are.
        super()._keep(fit if self._flag("fit_intercept") else fit._replace(intercept=0.0))

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return X·coef_ᵀ + intercept_ + offset. The offset is zero unless it is given."""
        return self._linear_predictions(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² = 1 − Σ wᵢ(yᵢ − ŷᵢ)²/Σ wᵢ(yᵢ − ȳ)², averaged over the targets."""
        return storage_of(X).score(self, X, y, sample_weight)
