"""What is particular to a Cox model: its y, and its held-out deviance."""

from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import check_unmasked, is_dask
from proxkit.estimators._data import Data, PathFit
from proxkit.estimators._frames import is_frame
from proxkit.losses._cox import NOT_ON_DASK, survival_outcomes
from proxkit.losses._rows import RowLoss


def outcomes_of(X: Any, y: Any, strata: Any) -> Array:
    """Return the columns time, event and stratum of a user's y."""
    if is_dask(X) or is_dask(y):
        raise ValueError(NOT_ON_DASK)
    y = y if is_frame(y) else np.asarray(check_unmasked(y, "y"))
    if is_frame(y):
        names = list(y.columns)
    else:
        names = list(y.dtype.names or range(y.shape[1] if y.ndim == 2 else 0))
    if len(names) != 2:
        raise ValueError(
            "y for a Cox model must have the two columns time and event, or be a record array of "
            f"them, but has shape {y.shape}"
        )
    time, event = (y[:, name] if y.ndim == 2 and not is_frame(y) else y[name] for name in names)
    # scikit-survival's records have the event first.
    if time.dtype.kind == "b" or names[0] == "event" or names[1] == "time":
        time, event = event, time
    try:
        return survival_outcomes(time, event, strata)
    except ValueError as error:
        raise ValueError(f"in the columns time and event of y: {error}") from None


def cox_deviances(rows: RowLoss, train: Data, test: Data, models: PathFit) -> Array:
    """Return what the held-out rows add to the training rows' deviance, for each unit of weight.

    This is Verweij and van Houwelingen's measure. A small fold has too few rows at risk for a
    partial likelihood of its own.
    """
    weights = None if train.weights is None else np.r_[train.weights, test.weights]
    both = rows.on_rows(np.concatenate([train.y, test.y]), weights)
    own = rows.on_rows(train.y, train.weights)
    pairs = zip(train.predictions(models), test.predictions(models), strict=True)
    added = np.array([both.value(np.append(z, held)) - own.value(z) for z, held in pairs])
    return np.asarray(2 * (added - both.lower_bound + own.lower_bound) / test.total_weight)
