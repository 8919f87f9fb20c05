"""All the cells of a file or sheet, before anything is known of what they mean."""

from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import Texts, at_rows, cleaned, cleaned_texts, is_empty


@dataclass(frozen=True)
class Dialect:
    """How a text table is written. `preamble` is its byte-order mark and its sep= line."""

    separator: str = ","
    encoding: str = "utf-8"
    line_end: str = "\n"
    preamble: str = ""


@dataclass(frozen=True, eq=False)
class Sheet:
    """Where a grid lies in a workbook, and its cells as numbers, dates, truth values and text."""

    workbook: bytes
    title: str
    cells: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns of text of one height. For a text file, `lengths` counts each row's fields."""

    columns: list[Texts]
    dialect: Dialect = Dialect()
    lengths: Array | None = None
    sheet: Sheet | None = None

    @property
    def height(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def rows(self, indices: Array | list[int]) -> list[list[str]]:
        """Return some rows, with their cells cleaned."""
        columns = (column.take(np.asarray(indices, np.intp)) for column in self.columns)
        rows = zip(*(column.to_pylist() for column in columns), strict=True)
        return [list(map(cleaned, row)) for row in rows]

    def filled_rows(self, first_column: int = 0) -> Array:
        """Return the indices of the rows that have a value, from one column on."""
        empty = np.arange(self.height)
        for column in self.columns[first_column:]:
            if empty.size:
                empty = empty[is_empty(cleaned_texts(at_rows(column, empty)))]
        return np.delete(np.arange(self.height), empty)
