"""Categories as indicator columns: one named group of the design matrix for each variable."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array

NO_LEVEL = -1
"""The code of a value that is none of the levels. All its indicators are zero."""

# The design matrix is sparse if less than this share of its entries can be nonzero.
_SPARSE_BELOW = 0.1


def level_codes(values: Iterable[Hashable], levels: Sequence[Hashable]) -> Array:
    """Return each value's position among the levels, or `NO_LEVEL`."""
    positions = {level: code for code, level in enumerate(levels)}
    return np.fromiter((positions.get(value, NO_LEVEL) for value in values), np.intp)


@dataclass(frozen=True)
class Encoding:
    """How named variables become the columns of a design matrix.

    A variable whose `levels` are None is a number, and has one column. Any other has a 0/1 column
    for each level. No level is dropped, so a penalised fit does not depend on their order.
    """

    names: Sequence[str]
    levels: Sequence[Sequence[Hashable] | None]

    @property
    def widths(self) -> Array:
        """The number of columns of each variable."""
        return np.array([1 if levels is None else len(levels) for levels in self.levels], np.intp)

    @property
    def groups(self) -> Array:
        """The variable of each column."""
        return np.repeat(np.arange(len(self.names)), self.widths)

    @property
    def group_weights(self) -> Array:
        """√k for k columns: a standardised group lasso then treats two levels as one 0/1 column."""
        return np.asarray(np.sqrt(self.widths))

    @property
    def column_names(self) -> list[str]:
        """A number's own name, and ``name_level`` for an indicator, as scikit-learn has it."""
        found = []
        for name, levels in zip(self.names, self.levels, strict=True):
            found += [name] if levels is None else [f"{name}_{level}" for level in levels]
        return found

    def split(self, by_column: Array) -> list[Array]:
        """Cut an array with a row for each column into one block for each variable."""
        return np.split(by_column, np.cumsum(self.widths)[:-1])

    def matrix(self, variables: Sequence[Array]) -> Any:
        """Return the design matrix of each variable's numbers or `level_codes`.

        It is a column-major array, or a CSC array if many levels make it mostly zero.
        """
        widths = self.widths
        shape = len(variables[0]), int(widths.sum())
        parts = zip(np.cumsum(widths) - widths, variables, self.levels, strict=True)
        if len(variables) < _SPARSE_BELOW * shape[1]:
            entries = (_entries(start, values, levels is None) for start, values, levels in parts)
            rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
            return scipy.sparse.csc_array((data, (rows, columns)), shape)
        X = np.zeros(shape, order="F")
        for start, values, levels in parts:
            if levels is None:
                X[:, start] = values
            else:
                rows, columns, data = _entries(start, values, is_number=False)
                X[rows, columns] = data
        return X


def _entries(start: int, values: Array, is_number: bool) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of one variable, whose first column is `start`."""
    if is_number:
        return np.arange(len(values)), np.full(len(values), start), np.asarray(values, float)
    rows = np.flatnonzero(values != NO_LEVEL)
    return rows, start + values[rows], np.ones(len(rows))
