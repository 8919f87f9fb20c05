"""Where an estimator's rows are. This is the estimators' one choice between memory and Dask."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from proxkit._core.arrays import Array
from proxkit._core.checks import is_dask
from proxkit.estimators import _data
from proxkit.estimators._data import Data, Labels


class Storage(Protocol):
    """What `fit`, `predict` and `score` do with their arguments."""

    def training_data(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, labels: Labels
    ) -> Data:
        """Check the arguments and record the features."""

    def linear_predictions(self, estimator: Any, X: Any, offset: Any) -> Any:
        """Check X against a fitted estimator, and return X·coef_ᵀ + intercept_ + offset."""

    def by_rows(self, function: Callable[[Array], Array], scores: Any) -> Any:
        """Apply a function of whole rows to predictions, lazily if they are lazy."""

    def score(
        self,
        metric: Literal["accuracy", "r2"],
        X: Any,
        y: Any,
        predicted: Any,
        sample_weight: Any,
        recode: Callable[[Any], Array] | None = None,
    ) -> float:
        """Score the predictions for X against y, or against `recode` of its rows."""


def storage_of(X: Any) -> Storage:
    if is_dask(X):
        from proxkit._dask.estimators import storage  # Dask is an extra.

        return storage
    return _data
