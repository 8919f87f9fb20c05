"""A DataFrame's categorical and text columns, as indicator columns."""

import sys
from typing import Any

import numpy as np

from proxkit._core.categories import NO_LEVEL, Encoding, level_codes
from proxkit._core.result import warn

_MOST_SHOWN = 5


def is_frame(X: Any) -> bool:
    return "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].DataFrame)


def encoding_of(X: Any) -> Encoding | None:
    """Return the levels that occur in each column, or None if X holds only numbers."""
    if not is_frame(X):
        return None
    kinds = [dtype.kind for dtype in X.dtypes]
    levels = [_levels(X.iloc[:, j]) if kind in "OU" else None for j, kind in enumerate(kinds)]
    return Encoding([str(name) for name in X.columns], levels) if any(levels) else None


def _levels(column: Any) -> list[Any] | None:
    if hasattr(column, "cat"):
        return list(column.cat.remove_unused_categories().cat.categories)
    values = column.dropna().unique().tolist()
    if not all(isinstance(value, str) for value in values):
        return None
    try:
        np.array(values, float)
    except ValueError:
        return sorted(values)
    return None  # Numbers that were read as text.


def with_codes(X: Any, encoding: Encoding) -> Any:
    """Return a frame of numbers, in which each level is replaced by its `level_codes`."""
    coded = X.copy(deep=False)
    for j, (name, levels) in enumerate(zip(encoding.names, encoding.levels, strict=True)):
        if levels is None:
            continue
        positions, values = X.iloc[:, j].factorize()
        if positions.min(initial=0) < 0:
            raise ValueError(
                f"column {name!r} of X has a missing value in row {positions.argmin()}; drop such "
                "rows, or give them a level of their own"
            )
        codes = level_codes(values, levels)
        if unseen := values[codes == NO_LEVEL].tolist():
            shown = ", ".join(map(repr, unseen[:_MOST_SHOWN])) + ", ..." * (
                len(unseen) > _MOST_SHOWN
            )
            warn(
                f"column {name!r} of X has levels that fit did not see, which add nothing to the "
                f"prediction: {shown}",
                UserWarning,
            )
        coded.isetitem(j, codes[positions])
    return coded


def with_indicators(coded: Any, encoding: Encoding) -> Any:
    """Return the design matrix of an array of numbers and codes."""
    pairs = zip(coded.T, encoding.levels, strict=True)
    return encoding.matrix([x if levels is None else x.astype(np.intp) for x, levels in pairs])
