"""Any loss with any penalty, at a given alpha."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from proxkit import losses
from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import as_floating
from proxkit._core.loss import Loss, lower_bound_of
from proxkit._core.penalty import Penalty, at_lambda
from proxkit.estimators._base import Regressor
from proxkit.estimators._classes import most_probable
from proxkit.estimators._concordance import concordance
from proxkit.estimators._data import Data, Labels, checked_weights
from proxkit.estimators._elastic import ElasticModel
from proxkit.estimators._nested import nested_parameters, with_parameters
from proxkit.estimators._storage import storage_of
from proxkit.estimators._survival import outcomes_of
from proxkit.estimators._warnings import in_callers_words
from proxkit.estimators._weighting import reweighted
from proxkit.penalties import L1, SquaredL2, Zero
from proxkit.sets import NonNegative

_FAMILIES: dict[str, Any] = {
    "squared_error": losses.LeastSquares,
    "huber": losses.Huber,
    "quantile": losses.Quantile,
    "poisson": losses.Poisson,
    "tweedie": losses.Tweedie,
    "logistic": losses.Logistic,
    "multinomial": losses.Multinomial,
    "hinge": losses.Hinge,
    "cox": losses.Cox,
}
_LOSSES = _FAMILIES | {
    "tweedie": partial(losses.Tweedie, power=1.5),
    "gamma": partial(losses.Tweedie, power=2.0),
}
_PENALTIES: dict[str | None, Penalty] = {"l1": L1(), None: Zero()}


def _family_of(kind: Any) -> str | None:
    """Name the library's loss that a class is or derives from."""
    bases = kind.__mro__ if isinstance(kind, type) else ()
    return next((name for name, known in _FAMILIES.items() if known in bases), None)


class AnyPair(Regressor, ElasticModel):
    """A model with the parameters `loss` and `penalty`."""

    _debias_keeps = "auto"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; with `deep`, also those of the terms, as ``penalty__gamma``."""
        found: dict[str, Any] = super().get_params(deep)
        for name in ("loss", "penalty") if deep else ():
            found |= nested_parameters(found[name], name)
        return found

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``penalty__gamma`` or ``loss__delta`` puts a new term in place."""
        nested: dict[str, dict[str, Any]] = {"loss": {}, "penalty": {}}
        for key in [key for key in params if key.startswith(("loss__", "penalty__"))]:
            nested[key.split("__")[0]][key] = params.pop(key)
        super().set_params(**params)
        if nested["loss"]:
            self.loss: Any = with_parameters(partial(self._builder()), nested["loss"], "loss")
        if nested["penalty"]:
            self.penalty: Any = with_parameters(self._given_penalty(), nested["penalty"], "penalty")
        return self

    def _builder(self) -> Any:
        build = _LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        if isinstance(build, Loss) or not callable(build):
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, _LOSSES))}, or build a loss from X and "
                f"y as pk.losses.Huber does, but is {self.loss!r}"
            )
        return build

    def _kind(self) -> Any:
        """Return the class or function behind `loss`."""
        build = _LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        return build.func if isinstance(build, partial) else build

    def _is(self, *families: str) -> bool:
        return _family_of(self._kind()) in families

    def _is_library_loss(self) -> bool:
        return self._kind() in _FAMILIES.values()

    def _labels(self) -> Labels:
        if self._is("hinge"):
            return "always"
        return "if_whole" if self._is("logistic", "multinomial") else "never"

    def _has_log_odds(self) -> bool:
        return not self._is("multinomial")

    def _has_intercept(self) -> bool:
        return super()._has_intercept() and not self._is("cox")

    def _targets(self, X: Any, y: Any, strata: Any) -> Any:
        if self._is("cox"):
            return outcomes_of(X, y, strata)
        if strata is not None:
            raise ValueError(f"strata goes with loss='cox', but loss is {self.loss!r}")
        return y

    def _loss(self, data: Data, intercept: bool) -> Loss:
        build = self._builder()
        if data.classes is not None and len(data.classes) > 2 and self._has_log_odds():
            raise ValueError(
                f"y must have two classes for loss={self.loss!r}, but has {len(data.classes)}; "
                "loss='multinomial' takes more"
            )
        given = {"weights": data.weights, "offset": data.offset, "intercept": intercept or None}
        options = {name: value for name, value in given.items() if value is not None}
        # Either way X is checked first, so that an error names X.
        checked = data.operator
        X = checked if self._is_library_loss() else data.X
        if self._is("cox"):
            f = build(X, data.y[:, 0], data.y[:, 1], strata=data.y[:, 2], **options)
        else:
            f = build(X, data.y, **options)
        if not isinstance(f, Loss):
            raise ValueError(f"loss must return a pk.Loss, but returned {f!r}")
        if intercept and not hasattr(f, "intercept"):
            raise ValueError(f"{f!r} has no intercept(x) method; set fit_intercept=False")
        family = _family_of(type(f))
        # Behind a function, these two have had no part in how y was read.
        self._family = None if family in ("hinge", "cox") and not self._is(family) else family
        return f

    def _given_penalty(self) -> Penalty:
        g = _PENALTIES.get(self.penalty) if isinstance(self.penalty, str | None) else self.penalty
        if not isinstance(g, Penalty):
            raise ValueError(
                f"penalty must be a pk.Penalty, a pk.Set, 'l1' or None, but is {self.penalty!r}"
            )
        return g

    def _feature_penalty(self, shape: Shape, l1_ratio: float) -> Penalty:
        g = self._given_penalty()
        if l1_ratio < 1:
            g = at_lambda(g, l1_ratio) + SquaredL2(1 - l1_ratio)
        if self.penalty_weights is not None:
            g = reweighted(g, self.penalty_weights, shape)
        return g + NonNegative() if self._flag("positive") else g

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return the response at z = X·coef_ᵀ + intercept_ + offset.

        That is exp(z) for the Poisson, Gamma and Tweedie losses, probabilities for the logistic
        and multinomial ones, labels for the hinge, and z for any other. A Cox model's z is the
        logarithm of the relative hazard.
        """
        z = super().predict(X, offset=offset)
        if self._family == "multinomial":
            return storage_of(X).by_rows(partial(scipy.special.softmax, axis=1), z)
        if self._family == "hinge":
            return storage_of(X).by_rows(partial(most_probable, classes=self.classes_), z)
        if self._family == "logistic":
            return scipy.special.expit(z)
        return np.exp(z) if self._family in ("poisson", "tweedie") else z

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> float:
        """Return a score that is at most one, and the higher the better.

        It is the accuracy for the multinomial and hinge losses, Harrell's concordance for Cox's,
        and the share of the null model's deviance that is explained (D²) for the Gamma, Tweedie
        and quantile losses. For any other it is the R² of `predict`, where of two classes the
        second counts as one and the first as zero.
        """
        check_is_fitted(self)
        y, storage = self._targets(X, y, strata), storage_of(X)
        if self._family == "cox":
            z = self._linear_predictions(X, offset)
            if len(y) != len(z):
                raise ValueError(f"y has {len(y)} rows, but X has {len(z)}")
            return concordance(y, z, checked_weights(sample_weight, len(z)))
        if self._family in ("tweedie", "quantile"):
            return self._explained_deviance(X, y, sample_weight, offset)
        classes = getattr(self, "classes_", None)
        if self._family in ("multinomial", "hinge"):
            pick = partial(most_probable, classes=classes)
            labels = storage.by_rows(pick, self._linear_predictions(X, offset))
            return storage.score("accuracy", X, y, labels, sample_weight)
        recode = partial(_successes, classes=classes) if self._family == "logistic" else None
        return storage.score("r2", X, y, self.predict(X, offset=offset), sample_weight, recode)

    def _explained_deviance(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> float:
        z = self._linear_predictions(X, offset)
        # The predictions go in as offsets, beside one column whose coefficient stays zero.
        column = z[:, None] if z.ndim == 1 else z[:, :1]
        deviances = []
        for given, intercept in ((z, False), (offset, True)):
            with in_callers_words():
                f = self._loss(Data(column, y, sample_weight, given), intercept)
            deviances.append(f(np.zeros((1, *z.shape[1:]))) - lower_bound_of(f))
        left, null = deviances
        return 1 - left / null if null > 0 else float(left <= 0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not self._is("multinomial", "hinge")
        tags.target_tags.positive_only = self._is("poisson", "tweedie")
        return tags


def _successes(y: Any, classes: Array | None) -> Array:
    """Return a logistic model's y from 0 to 1."""
    y = np.asarray(y)
    if classes is None or classes.tolist() == [0, 1]:
        return np.asarray(np.maximum(as_floating(y, "y"), 0))
    if len(unknown := y[~np.isin(y, classes)]):
        raise ValueError(f"y holds {unknown.tolist()[0]!r}, but the classes are {classes.tolist()}")
    return np.asarray(y == classes[1], float)


class PenalizedRegression(AnyPair):
    """A linear model with any loss and any penalty: it minimises f(w)/n + alpha·g(w).

    With a matrix y, w is a matrix with a row for each feature, and `coef_` is its transpose. The
    attributes are as in `ElasticNet`, with `classes_` if y holds labels. The parameters of the
    two terms can be set and searched by names such as ``penalty__gamma`` and ``loss__quantile``.

    Parameters
    ----------
    loss : str or callable, default "squared_error"
        "squared_error", "huber", "quantile", "poisson", "gamma", "tweedie" (of power 1.5),
        "logistic", "multinomial", "hinge" or "cox"; or what builds f as
        ``loss(X, y, weights=..., intercept=...)``, such as
        ``functools.partial(pk.losses.Huber, delta=2)``. It is passed `weights` only if there are
        sample weights, `offset` only if there is one, and `intercept` only with `fit_intercept`.
    penalty : Penalty, Set, "l1" or None, default "l1"
        The term g. "l1" is ``pk.penalties.L1()``, and None is no penalty. A `Box` among its terms
        binds `coef_` in X's own units, as `lower_bounds` and `upper_bounds` do.
    alpha : float, default 1
        The strength of the penalty. For MCP and SCAD it multiplies the weight, at a fixed gamma.
    l1_ratio : float, default 1
        Below one, the penalty is alpha·(l1_ratio·g(w) + (1 − l1_ratio)/2·‖w‖²), which for ℓ1 is
        the elastic net. For MCP and SCAD, alpha·l1_ratio multiplies the weight.
    penalty_weights : array_like, optional
        As in `ElasticNet`, for an ℓ1, ridge, elastic-net, group, MCP or SCAD penalty. With MCP and
        SCAD, they do not apply to the ridge term of `l1_ratio`.
    debias : bool, default False
        Whether to refit on the support, or at the rank, without g.
    fit_intercept, standardize, positive, lower_bounds, upper_bounds
        As in `ElasticNet`. A Cox model has no intercept.
    tol, max_iter, warm_start, progress
        As in `ElasticNet`.
    """

    def __init__(
        self,
        loss: Any = "squared_error",
        penalty: Penalty | str | None = "l1",
        *,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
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

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> Self:
        """Fit the model, as `ElasticNet.fit` does.

        The logistic, multinomial and hinge losses take any labels as y, and the logistic loss
        also proportions. A Cox model's y has the columns time and event, or is scikit-survival's
        record array, and `strata` may give each row's stratum.
        """
        return super().fit(X, self._targets(X, y, strata), sample_weight, offset=offset)
