"""Any loss with any penalty, with alpha chosen by cross-validation."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.loss import Loss, lower_bound_of
from proxkit._core.penalty import Penalty
from proxkit.estimators._base import LinearModel
from proxkit.estimators._cross_validation import CrossValidated
from proxkit.estimators._data import Data, PathFit
from proxkit.estimators._logistic import SparseLogisticRegression
from proxkit.estimators._penalized import AnyPair
from proxkit.estimators._survival import cox_deviances
from proxkit.losses._linear import linear_form
from proxkit.losses._rows import unshifted


class _MarginClassifier(SparseLogisticRegression):
    """What a scorer sees of a hinge model, which has no probabilities."""

    predict_proba = predict_log_proba = None  # type: ignore[assignment]


class PenalizedRegressionCV(AnyPair, CrossValidated):
    """`PenalizedRegression` with the alpha and l1_ratio of least cross-validated deviance.

    `loss`, `penalty` and `penalty_weights` are as in `PenalizedRegression`, and the other
    parameters as in `ElasticNetCV`. Folds are stratified if y holds labels. It has the attributes
    of both, with `deviance_path_` in place of `mse_path_`.

    Attributes
    ----------
    deviance_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        Twice the mean held-out loss above its least possible value. For a Cox model it is what a
        fold's rows add to the deviance of the training rows.
    """

    def __init__(
        self,
        loss: Any = "squared_error",
        penalty: Penalty | str | None = "l1",
        *,
        l1_ratio: ArrayLike = 1.0,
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """Do what `ElasticNetCV.fit` does, with the y and `strata` of `PenalizedRegression.fit`."""
        y = self._targets(X, y, strata)
        return super().fit(X, y, sample_weight, groups=groups, offset=offset, **params)

    def _deviances(self, f: Loss, train: Data, test: Data, models: PathFit) -> Array:
        if self._is("cox") and (form := linear_form(f)) is not None:
            return cox_deviances(unshifted(form.row_loss), train, test, models)
        if self._is_library_loss():
            return super()._deviances(f, train, test, models)
        # A user's loss is built on the held-out rows, with the intercept as a last coefficient.
        xs = models.at_all_columns(test.X.shape[1])
        if self._has_intercept():
            test, xs = test.with_ones(), np.concatenate([xs, models.intercepts[:, None]], axis=1)
        held_out = self._loss(test, intercept=False)
        least = np.nan_to_num(lower_bound_of(held_out), neginf=0.0)
        return np.asarray(2 * (np.array([held_out(x) for x in xs]) - least) / test.total_weight)

    def _outcomes(self, data: Data) -> Array:
        return data.y if self._is("cox") else super()._outcomes(data)

    def _given_y(self, data: Data) -> Array:
        return data.y[:, :2] if self._is("cox") else super()._given_y(data)

    def _held_out_model(self, test: Data) -> LinearModel:
        if test.classes is None:
            return super()._held_out_model(test)
        kind = _MarginClassifier if self._is("hinge") else SparseLogisticRegression
        return kind()._for_rows(test)
