"""A grid with a header: named columns over the rows that hold data."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit.cli._cells import cleaned, proven_mark
from proxkit.cli._header import find_header
from proxkit.cli._messages import Refusal, folded, listed, note, quoted, suggestion
from proxkit.cli._options import Reading
from proxkit.cli._reading import read_grid

_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_MARK_SAMPLE_ROWS = 1000


class Table:
    """A file's table. A column is an index into the grid, and a row an index into `rows`.

    Attributes
    ----------
    header : int or None
        The header's row in the grid.
    rows : ndarray
        The grid's rows below the header that are not empty.
    names : dict
        The name of each column that has a name or a value.
    unnamed : set
        The columns whose header cell is empty, which are named after their position.
    """

    def __init__(self, path: Path, reading: Reading, wanted: Sequence[str] = ()) -> None:
        self.path, self.reading = path, reading
        self.grid = read_grid(path, reading, wanted)
        filled = np.flatnonzero([any(map(cleaned, row)) for row in self.grid.cells])
        if not filled.size:
            raise Refusal(f"{path} is empty")
        self.header = self._header(filled, wanted)
        self.rows: Array = filled if self.header is None else filled[filled > self.header]
        if not self.rows.size:
            raise Refusal(f"{path} has no rows of data below its header")
        self._check_lengths()
        self._name_columns()
        label = next(filter(None, map(cleaned, self.grid.cells[self.rows[-1]])))
        if folded(label).rstrip(":") in _SUMMARY_WORDS:
            note(f"row {self.rows[-1] + 1} of {path}, {quoted(label)}, was read as a row of data")

    def find(self, name: str) -> int:
        """Return the column of this name. Case and spaces count only between rivals."""
        rivals = self._by_key.get(folded(name), [])
        exact = [column for column in rivals if self.names[column] == cleaned(name)]
        if len(found := exact or rivals) == 1:
            return found[0]
        if found:
            spellings = listed([self.names[column] for column in found])
            raise Refusal(f"{quoted(name)} fits several columns of {self.path}: {spellings}")
        hint = suggestion(name, self.names.values(), "columns")
        if self.header:
            hint += f" Row {self.header + 1} was taken as the header; see --header-row."
        elif len(self.names) == 1 and self.grid.workbook is None:
            hint += " If there should be more, pass --separator."
        raise Refusal(f"{self.path} has no column {quoted(name)}; {hint}")

    def cells(self, column: int) -> Array:
        return np.asarray(self.grid.cells[self.rows, column])

    def texts(self, column: int) -> list[str]:
        return list(map(cleaned, self.cells(column)))

    def place(self, row: int, column: int) -> str:
        """Name a cell, with the row number that a spreadsheet shows."""
        return f"row {self.rows[row] + 1}, column {quoted(self.names[column])} of {self.path}"

    def row_numbers(self, mask: Array) -> str:
        numbers = (self.rows[mask] + 1).tolist()
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"

    @lazy
    def decimal(self) -> str | None:
        """The decimal mark that was given, or that all the columns which show one agree on."""
        if self.reading.decimal is not None:
            return self.reading.decimal
        sample = self.grid.cells[self.rows[:_MARK_SAMPLE_ROWS]].T
        written = ((cleaned(cell) for cell in cells if type(cell) is str) for cells in sample)
        marks = set(map(proven_mark, written)) - {None}
        return marks.pop() if len(marks) == 1 else None

    def _header(self, filled: Array, wanted: Sequence[str]) -> int | None:
        given = self.reading.header_row
        if given is None:
            return find_header(self.grid.cells, filled, self.path, wanted)
        if given and given - 1 not in filled:
            raise Refusal(f"--header-row is {given}, but that row of {self.path} is empty")
        return given - 1 if given else None

    def _check_lengths(self) -> None:
        """Look for rows of another length than the header, whose cells may have slipped."""
        if (lengths := self.grid.lengths) is None:
            return
        first = self.rows[0] if self.header is None else self.header
        width = lengths[first]
        for row in self.rows[lengths[self.rows] > width]:
            if any(map(cleaned, self.grid.cells[row, width:])):
                raise Refusal(
                    f"row {row + 1} of {self.path} has {lengths[row]} cells, but row {first + 1} "
                    f"has {width}; put quotes around cells that hold "
                    f"{self.grid.dialect.separator!r}, or check --separator and --header-row"
                )
        named = np.flatnonzero(list(map(bool, map(cleaned, self.grid.cells[first]))))
        if (is_short := lengths[self.rows] <= named[-1]).any():
            note(
                f"{self.path} has too few cells in {self.row_numbers(is_short)}; "
                "the last columns count as empty there"
            )

    def _name_columns(self) -> None:
        self.names: dict[int, str] = {}
        self.unnamed: set[int] = set()
        self._by_key: dict[str, list[int]] = defaultdict(list)
        for column, cells in enumerate(self.grid.cells.T):
            name = "" if self.header is None else " ".join(cleaned(cells[self.header]).split())
            if not name and not any(self.texts(column)):
                continue
            if not name and self.header is not None:
                self.unnamed.add(column)
            self.names[column] = name = name or f"column {column + 1}"
            rivals = self._by_key[folded(name)]
            if twins := [rival for rival in rivals if self.names[rival] == name]:
                raise Refusal(
                    f"columns {twins[0] + 1} and {column + 1} of {self.path} are both named "
                    f"{quoted(name)}; rename one, or check --header-row"
                )
            rivals.append(column)
