"""Running an estimator while listening for its warnings."""

import warnings
from typing import Any

from proxkit._core.result import ConvergenceWarning
from proxkit.cli._messages import Refusal, note

# The estimators' own words name positions in X and their own arguments.
_SEPARATED = (
    "the columns separate the classes, so without a penalty the size of their coefficients means "
    "nothing; give a positive --alpha"
)


def fit_estimator(estimator: Any, *data: Any, stage: str, **by_row: Any) -> bool:
    """Fit, and return whether every certificate passed. `stage` names the fit in messages.

    Other warnings speak of positions in X, so the callers word their own.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimator.fit(*data, **by_row)
        except ValueError as error:
            raise Refusal(f"{stage} failed: {error}") from None
    failures = [each.message for each in caught if issubclass(each.category, ConvergenceWarning)]
    for failure in failures:
        cause = _SEPARATED if "classes are separated" in str(failure) else failure
        note(f"{stage} did not converge: {cause}")
    return not failures
