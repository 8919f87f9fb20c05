"""Class labels and their weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import check_number
from proxkit.estimators._data import Data
from proxkit.losses._rows import check_offset_shape


def class_factors(class_weight: Any, labels: Array, totals: Array) -> Array:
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


def with_classes(data: Data, present: Array, factors: Array, where: str, log_odds: bool) -> Data:
    """Keep the present classes, weighted by `factors`, which leave the other rows no weight.

    With `log_odds`, two classes have one prediction between them, and so one column of offsets.
    """
    assert data.classes is not None
    kept = data.classes[present]
    if len(kept) < 2:
        found = f"only one class, {kept.tolist()[0]!r}" if len(kept) else "none"
        raise ValueError(f"{where} needs two classes of positive weight, but has {found}")
    data = data.reclassed(np.where(present, np.cumsum(present) - 1, 0), factors)
    data.classes = kept
    if data.offset is None:
        return data
    rows = data.y.shape[:1]
    wanted = rows if log_odds and len(present) == 2 else (*rows, len(present))
    check_offset_shape(data.offset.shape, wanted, wanted)
    if present.all():
        return data
    offset = data.offset[:, np.flatnonzero(present)]
    return data.with_offset(offset[:, 1] - offset[:, 0] if log_odds and len(kept) == 2 else offset)


def most_probable(scores: Array, classes: Array | None) -> Array:
    """Return the label, or without `classes` the index, that each row's scores or margin favour."""
    indices = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
    return np.asarray(indices if classes is None else classes[indices])
