"""Sparse logistic regression, for two classes or more."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from proxkit._core.arrays import Array
from proxkit._core.loss import Loss
from proxkit.estimators._classes import most_probable
from proxkit.estimators._cross_validation import CrossValidated
from proxkit.estimators._data import Data, Labels
from proxkit.estimators._elastic import ElasticModel
from proxkit.estimators._storage import storage_of
from proxkit.losses import Logistic, Multinomial


class _Classifier(ClassifierMixin, ElasticModel):
    def _labels(self) -> Labels:
        return "always"

    def _loss(self, data: Data, intercept: bool) -> Loss:
        assert data.classes is not None
        loss = Logistic if len(data.classes) == 2 else Multinomial
        return loss(
            data.operator, data.y, weights=data.weights, offset=data.offset, intercept=intercept
        )

    def _warm_coef(self) -> Array | None:
        coef = super()._warm_coef()
        return coef[:, 0] if coef is not None and coef.shape[1:] == (1,) else coef

    def _keep_coefficients(self, coef: Array, intercept: Any) -> None:
        super()._keep_coefficients(coef.reshape(len(coef), -1), np.atleast_1d(intercept))

    def decision_function(self, X: Any, *, offset: Any = None) -> Any:
        """Return each class's score, or with two classes the log odds of the second."""
        scores = self._linear_predictions(X, offset)
        if scores.shape[1] == 2:  # As a scorer's view of a multinomial model of two classes.
            return scores[:, 1] - scores[:, 0]
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return the most probable label of each row."""
        scores = self.decision_function(X, offset=offset)
        return storage_of(X).by_rows(partial(most_probable, classes=self.classes_), scores)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Return the probabilities, with a column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset=offset))

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Return the logarithms of the probabilities, which stay finite where those underflow."""
        return storage_of(X).by_rows(_log_probabilities, self.decision_function(X, offset=offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return the weighted share of the rows whose label is predicted."""
        return storage_of(X).score("accuracy", X, y, self.predict(X, offset=offset), sample_weight)


def _log_probabilities(scores: Array) -> Array:
    if scores.ndim == 1:
        return np.asarray(scipy.special.log_expit(np.column_stack([-scores, scores])))
    return np.asarray(scipy.special.log_softmax(scores, axis=1))


class SparseLogisticRegression(_Classifier):
    """Logistic regression with ℓ1 and ℓ2 penalties.

    It minimises the mean of −ln P(yᵢ | xᵢ) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²).
    Two classes have one row of coefficients, and more have a row each (the multinomial model).

    Parameters
    ----------
    alpha : float, default 0.01
        The strength of the penalty. scikit-learn's C is 1/(n·alpha).
    l1_ratio : float, default 1
        From 0 (ridge) to 1 (the lasso).
    groups : int, array_like or list of lists, optional
        Features that enter the model together, as in `GroupLasso`, and for all classes at once.
        ``groups=1`` gives the classes the same features.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each label. "balanced" gives the classes equal totals.
    fit_intercept, standardize, positive, lower_bounds, upper_bounds
        As in `ElasticNet`.
    penalty_weights, debias, tol, max_iter, warm_start, progress
        As in `ElasticNet`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels that have positive weight.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
        With more than two classes they sum to zero.
    dual_gap_, n_iter_, n_features_in_, feature_names_in_
        As in `ElasticNet`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        l1_ratio: float = 1.0,
        *,
        groups: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._remember(locals())


class SparseLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseLogisticRegression` with the alpha and l1_ratio of least cross-validated log loss.

    `groups` and `class_weight` are as in `SparseLogisticRegression`, and the other parameters as
    in `ElasticNetCV`, with stratified folds. It has the attributes of both, with `log_loss_path_`
    in place of `mse_path_`.

    Attributes
    ----------
    log_loss_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        The mean of −ln P(yᵢ | xᵢ) on each held-out fold, under the sample and class weights.
        Rows of a class that a fold did not train on are left out.
    """

    _own_error = "log loss", "log_loss_path_", 0.5

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 1.0,
        groups: Any = None,
        class_weight: Any = None,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        progress: bool = False,
    ) -> None:
        self._remember(locals())
