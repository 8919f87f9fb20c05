"""Sparse logistic regression, for two classes or more."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from proxkit._core.arrays import Array
from proxkit._core.checks import check_number
from proxkit._core.loss import Loss
from proxkit.estimators._cross_validation import CrossValidated
from proxkit.estimators._data import Data
from proxkit.estimators._elastic import ElasticModel
from proxkit.estimators._objective import Fit, PathFit
from proxkit.estimators._storage import storage_of
from proxkit.losses import Logistic, Multinomial
from proxkit.losses._logistic import LogisticRows
from proxkit.losses._multinomial import MultinomialRows
from proxkit.losses._rows import RowLoss, check_offset_shape


def _class_factors(class_weight: Any, labels: Array, totals: Array) -> Array:
    """Return the factor on each class's sample weights, given their totals."""
    if class_weight is None:
        return np.ones(len(labels))
    if isinstance(class_weight, Mapping):
        names = labels.tolist()
        unknown = [key for key in class_weight if key not in names]
        # A class may be absent from one fold's rows, but that must not excuse a mistyped label.
        if unknown and any(name not in class_weight for name in names):
            raise ValueError(f"class_weight names {unknown}, but the classes are {names}")
        given = ((class_weight.get(name, 1), f"class_weight[{name!r}]") for name in names)
        return np.array([check_number(weight, name, at_least=0) for weight, name in given])
    if isinstance(class_weight, str) and class_weight == "balanced":
        return np.asarray(totals.sum() / np.count_nonzero(totals) / np.where(totals, totals, 1))
    raise ValueError(f"class_weight must be None, 'balanced' or a dict, but is {class_weight!r}")


def _renumbering(present: Array, where: str, labels: Array) -> Array:
    """Number the present classes from zero. Rows of the others must have no weight."""
    if present.sum() < 2:
        found = f"only one class, {labels[present].tolist()[0]!r}" if present.any() else "none"
        raise ValueError(f"{where} needs two classes of positive weight, but has {found}")
    return np.where(present, np.cumsum(present) - 1, 0)


def _offset_for(present: Array, data: Data) -> Data:
    """Keep an offset's columns for the present classes; of two, only the log odds matter."""
    if data.offset is None:
        return data
    rows = data.y.shape[:1]
    wanted = rows if len(present) == 2 else (*rows, len(present))
    check_offset_shape(data.offset.shape, wanted, wanted)
    if present.all():
        return data
    kept = data.offset[:, np.flatnonzero(present)]
    return data.with_offset(kept[:, 1] - kept[:, 0] if kept.shape[1] == 2 else kept)


class _Classifier(ClassifierMixin, ElasticModel):
    def _training_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        data, labels = storage_of(X).training_data(self, X, y, sample_weight, offset)
        assert labels is not None
        totals = data.class_totals(len(labels))
        factors = _class_factors(self.class_weight, labels, totals)
        present = totals * factors > 0
        indices = _renumbering(present, "y", labels)
        self.classes_ = labels[present]
        return _offset_for(present, data.reclassed(indices, factors))

    def _loss(self, data: Data) -> Loss:
        loss = Logistic if data.y.max() == 1 else Multinomial
        intercept = self._flag("fit_intercept")
        return loss(
            data.operator, data.y, weights=data.weights, offset=data.offset, intercept=intercept
        )

    def _warm_coef(self) -> Array | None:
        coef = super()._warm_coef()
        return coef[:, 0] if coef is not None and coef.shape[1:] == (1,) else coef

    def _keep(self, fit: Fit) -> None:
        coef = fit.coef.reshape(len(fit.coef), -1)
        super()._keep(fit._replace(coef=coef, intercept=np.atleast_1d(fit.intercept)))

    def decision_function(self, X: Any, *, offset: Any = None) -> Any:
        """Return each class's score, or with two classes the log odds of the second."""
        scores = self._linear_predictions(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return the most probable label of each row."""
        scores = self.decision_function(X, offset=offset)
        return storage_of(X).by_rows(partial(_most_probable, classes=self.classes_), scores)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Return the probabilities, with a column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset=offset))

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Return the logarithms of the probabilities, which stay finite where those underflow."""
        return storage_of(X).by_rows(_log_probabilities, self.decision_function(X, offset=offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the weighted share of the rows whose label is predicted."""
        return storage_of(X).score(self, X, y, sample_weight)


def _most_probable(scores: Array, classes: Array) -> Array:
    return np.asarray(classes[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)])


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

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 1.0,
        groups: Any = None,
        class_weight: Any = None,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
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

    def _split(self, data: Data, fold: tuple[Any, Any]) -> tuple[Data, Data]:
        train, test = super()._split(data, fold)
        present = train.class_totals(len(self.classes_)) > 0
        if present.all():
            return train, test
        indices = _renumbering(present, "the training part of each fold", self.classes_)
        train, test = (part.reclassed(indices, 1.0 * present) for part in (train, test))
        return _offset_for(present, train), _offset_for(present, test)

    def _held_out_errors(self, data: Data, models: PathFit) -> Array:
        classes = models.intercepts.shape[1:]

        def make_row_loss(y: Array, weights: Array | None) -> RowLoss:
            if classes:
                return MultinomialRows(y, weights, *classes)
            return LogisticRows(y, weights)

        return data.mean_losses(make_row_loss, *models)

    def _keep_errors(self, errors: Array) -> None:
        self.log_loss_path_ = errors
