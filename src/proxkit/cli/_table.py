"""A grid with a header: named columns over the rows that hold data."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import Texts, at_rows, cleaned, cleaned_texts, is_empty
from proxkit.cli._header import find_header
from proxkit.cli._messages import Refusal, folded, listed, note, quoted, suggestion
from proxkit.cli._options import Reading
from proxkit.cli._reading import read_grid
from proxkit.cli._summaries import footnote_rows, repeated_headers, summary_label, total_rows


class Table:
    """A file's table. A column is an index into the grid, and a row an index into `rows`.

    Attributes
    ----------
    header : int or None
        The header's row in the grid.
    body : ndarray
        The grid's rows below the header that are not empty.
    rows : ndarray
        Those of them that are data: no total, footnote or repeat of the header.
    names : dict
        The name of each column that has a name or a value.
    unnamed : set
        The columns whose header cell is empty, which are named after their position.
    """

    def __init__(self, path: Path, reading: Reading, wanted: Sequence[str] = ()) -> None:
        self.path, self.reading = path, reading
        self.grid = read_grid(path, reading, wanted)
        filled = self.grid.filled_rows()
        if not filled.size:
            raise Refusal(f"{path} is empty")
        self.header = self._header(filled, wanted)
        self.body: Array = filled if self.header is None else filled[filled > self.header]
        self.rows = self.body
        self._set_aside(footnote_rows(self.grid, self.rows), "it is a remark below the table")
        if self.header is not None:
            self._set_aside(repeated_headers(self.grid, self.rows, self.header), "it is a header")
        self._check_lengths()
        self._name_columns()
        if not reading.keep_totals:
            self._set_totals_aside()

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
        elif len(self.names) == 1 and self.grid.sheet is None:
            hint += " If there should be more, pass --separator."
        raise Refusal(f"{self.path} has no column {quoted(name)}; {hint}")

    def find_all(self, names: Sequence[str]) -> list[int]:
        """Return the columns of these names, or refuse all the unknown names at once."""
        absent = [name for name in dict.fromkeys(names) if folded(name) not in self._by_key]
        if len(absent) > 1:
            hint = suggestion(absent[0], self.names.values(), "columns")
            raise Refusal(f"{self.path} has no columns {listed(absent)}; {hint}")
        return list(map(self.find, names))

    def texts(self, column: int) -> Texts:
        return cleaned_texts(at_rows(self.grid.columns[column], self.rows))

    def text(self, row: int, column: int) -> str:
        return cleaned(self.grid.columns[column][int(self.rows[row])].as_py())

    def place(self, row: int, column: int) -> str:
        """Name a cell, with the row number that a spreadsheet shows."""
        return f"row {self.rows[row] + 1}, column {quoted(self.names[column])} of {self.path}"

    def row_numbers(self, mask: Array) -> str:
        return _row_numbers(self.rows[mask])

    def _header(self, filled: Array, wanted: Sequence[str]) -> int | None:
        given = self.reading.header_row
        if given is None:
            return find_header(self.grid, filled, self.path, wanted)
        if given and given - 1 not in filled:
            raise Refusal(f"--header-row is {given}, but that row of {self.path} is empty")
        return given - 1 if given else None

    def _set_aside(self, rows: Array, reason: str) -> None:
        if rows.size:
            note(f"did not use {_row_numbers(rows)} of {self.path} as data: {reason}")
            self.rows = np.setdiff1d(self.rows, rows, assume_unique=True)
        if not self.rows.size:
            raise Refusal(f"{self.path} has no rows of data below its header")

    def _set_totals_aside(self) -> None:
        totals = total_rows(self.grid, self.rows, list(self.names), self.reading.decimal)
        self._set_aside(totals, "it is a total of other rows; --keep-totals uses it")
        if not totals.size:
            first = next(filter(None, self.grid.rows(self.rows[-1:])[0]))
            if label := summary_label([first]):
                note(f"row {self.rows[-1] + 1} of {self.path}, {quoted(label)}, was read as data")

    def _check_lengths(self) -> None:
        """Look for rows of another length than the header, whose cells may have slipped."""
        if (lengths := self.grid.lengths) is None:
            return
        first = self.rows[0] if self.header is None else self.header
        width = lengths[first]
        if width < len(self.grid.columns):
            for row in np.intersect1d(self.grid.filled_rows(width), self.rows)[:1]:
                raise Refusal(
                    f"row {row + 1} of {self.path} has {lengths[row]} cells, but row {first + 1} "
                    f"has {width}; put quotes around cells that hold "
                    f"{self.grid.dialect.separator!r}, or check --separator and --header-row"
                )
        named = np.flatnonzero(list(map(bool, self.grid.rows([first])[0])))
        if (is_short := lengths[self.rows] <= named[-1]).any():
            note(
                f"{self.path} has too few cells in {self.row_numbers(is_short)}; "
                "the last columns count as empty there"
            )

    def _name_columns(self) -> None:
        self.names: dict[int, str] = {}
        self.unnamed: set[int] = set()
        self._by_key: dict[str, list[int]] = defaultdict(list)
        cells = [""] * len(self.grid.columns)
        if self.header is not None:
            (cells,) = self.grid.rows([self.header])
        for column, cell in enumerate(cells):
            name = " ".join(cell.split())
            if (
                not name
                and is_empty(cleaned_texts(at_rows(self.grid.columns[column], self.body))).all()
            ):
                continue
            if not name and self.header is not None:
                self.unnamed.add(column)
            self.names[column] = name = name or f"column {column + 1}"
            rivals = self._by_key[folded(name)]
            if twins := [rival for rival in rivals if self.names[rival] == name]:
                raise Refusal(
                    f"columns {twins[0] + 1} and {column + 1} of {self.path} are both named "
                    f"{quoted(name)}; rename one, or pass --header-row 0 if they are data"
                )
            rivals.append(column)


def _row_numbers(rows: Array) -> str:
    return f"{'row' if len(rows) == 1 else 'rows'} {listed((rows + 1).tolist())}"
