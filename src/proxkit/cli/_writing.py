"""Tables on their way out: in the input's own form, and with no text that acts as a formula."""

import contextlib
import csv
import io
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import cleaned, is_number, proven_mark, text_of
from proxkit.cli._columns import detected_column
from proxkit.cli._encoding import BYTE_ORDER_MARK
from proxkit.cli._messages import Refusal, counted, folded, note
from proxkit.cli._output import check_outputs, write_files
from proxkit.cli._reading import Dialect
from proxkit.cli._table import Table

_FORMULA_SIGNS = tuple("=+-@＝＋－＠")
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_UNWRITTEN_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".parquet", ".gz", ".zip")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 1_048_576, 16_384, 32_767
# As numbers, these would lose their leading zeros or their last digits.
_CODE = re.compile(r"0\d+|\+\d+|\d{16,}")


def check_table_output(out: Path | None, inputs: Iterable[Path | None]) -> None:
    check_outputs([out], inputs)
    if out is not None and out.suffix.lower() in _UNWRITTEN_SUFFIXES:
        raise Refusal(f"cannot write {out}: tables are written as .csv, .tsv or .xlsx")


def write_filled(table: Table, values: Array, columns: Sequence[int], out: Path | None) -> None:
    """Write the whole grid, with `values` in `columns` wherever they are not NaN."""
    rows, positions = np.nonzero(~np.isnan(values))
    places = table.rows[rows], np.array(columns, int)[positions]
    found = values[rows, positions].tolist()
    if out is not None and _is_workbook(out) and table.grid.workbook is not None:
        return write_files({out: _edited_workbook(table, zip(*places, found, strict=True))})
    cells = _cells_for(table, out)
    if table.grid.workbook is None and not _is_workbook(out):
        # A column keeps its own mark, even in a table that has both.
        usual = _decimal_mark(table)
        marks = [proven_mark(table.texts(column)) or usual for column in columns]
        found = [text_of(x).replace(".", marks[k]) for x, k in zip(found, positions, strict=True)]
    cells[places] = found
    return _write(cells, table, out, table.grid.lengths)


def write_extended(table: Table, added: Mapping[str, Array], out: Path | None) -> None:
    """Write the header and the rows of data, with more columns. NaN is an empty cell."""
    taken = set(map(folded, table.names.values()))
    suffix, attempt = "", 1
    while any(folded(name + suffix) in taken for name in added):
        attempt += 1
        suffix = f"_{attempt}"
    names = ["" if column in table.unnamed else name for column, name in table.names.items()]
    names += [name + suffix for name in added]
    kept = _cells_for(table, out)[np.ix_(table.rows, np.fromiter(table.names, int))]
    body = np.column_stack([kept, *(column.astype(object) for column in added.values())])
    _write(np.vstack([np.array(names, object), body]), table, out)


def _is_workbook(out: Path | None) -> bool:
    return out is not None and out.suffix.lower() == ".xlsx"


def _cells_for(table: Table, out: Path | None) -> Array:
    """Return a copy of the grid. For a workbook, the numbers of a text file become numbers."""
    cells = table.grid.cells.copy()
    if _is_workbook(out) and table.grid.workbook is None:
        for index in table.names:
            with contextlib.suppress(Refusal):  # A column that is in doubt stays text.
                column = detected_column(table, index)
                if not column.is_text and not any(map(_CODE.fullmatch, table.texts(index))):
                    known = ~column.is_missing
                    cells[table.rows[known], index] = column.values[known].tolist()
    return cells


def _write(cells: Array, table: Table, out: Path | None, lengths: Array | None = None) -> None:
    if out is not None and _is_workbook(out):
        return write_files({out: _new_workbook(cells, out)})
    dialect = _dialect(table, out)
    rows = cells if lengths is None else map(_unpadded, cells, lengths)
    text = _delimited(rows, dialect, _decimal_mark(table))
    if out is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        return None
    try:
        data = (dialect.preamble + text).encode(dialect.encoding)
    except UnicodeEncodeError:
        note(f"{out} is in UTF-8, since {dialect.encoding} lacks some of its characters")
        data = (BYTE_ORDER_MARK + dialect.preamble + text).encode()
    return write_files({out: data})


def _unpadded(row: Array, length: int) -> Array:
    """Cut a title or an empty line back to its length in the file, unless it was filled."""
    return row if any(row[length:]) else row[:length]


def _dialect(table: Table, out: Path | None) -> Dialect:
    """Keep the input's dialect, unless the output's name asks for another separator."""
    dialect, suffix = table.grid.dialect, "" if out is None else out.suffix.lower()
    if suffix not in _SEPARATORS or suffix == table.path.suffix.lower():
        return dialect
    if (dialect.separator == "\t") == (suffix == ".tsv"):
        return dialect
    mark = BYTE_ORDER_MARK * dialect.preamble.startswith(BYTE_ORDER_MARK)
    return replace(dialect, separator=_SEPARATORS[suffix], preamble=mark)


def _decimal_mark(table: Table) -> str:
    return table.decimal or ("," if table.grid.dialect.separator == ";" else ".")


def _acts_as_formula(text: str) -> bool:
    if not (text := cleaned(text)).startswith(_FORMULA_SIGNS):
        return False
    return text not in ("-", "+") and not is_number(text)


def _delimited(rows: Iterable[Array], dialect: Dialect, mark: str) -> str:
    defused = 0

    def written(cell: Any) -> str:
        nonlocal defused
        if isinstance(cell, float):
            return "" if math.isnan(cell) else text_of(cell).replace(".", mark)
        if isinstance(cell, str) and _acts_as_formula(cell):
            defused += 1
            return "'" + cell
        return cell if isinstance(cell, str) else text_of(cell)

    lines = _Lines()
    # Only with this terminator does the writer quote both kinds of line break.
    writer = csv.writer(lines, delimiter=dialect.separator, lineterminator="\r\n")
    writer.writerows(map(written, row) for row in rows)
    if defused:
        note(f"put ' before {counted(defused, 'cell')} that a spreadsheet would run as a formula")
    return "".join(line[:-2] + dialect.line_end for line in lines)


class _Lines(list[str]):
    def write(self, line: str) -> None:
        self.append(line)


def _new_workbook(cells: Array, out: Path) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(cells) > _SHEET_ROWS or cells.shape[1] > _SHEET_COLUMNS:
        raise Refusal(f"cannot write {out}: the table is too large for a sheet; write a .csv")
    for (row, column), value in np.ndenumerate(cells):
        if isinstance(value, str) and (
            len(value) > _CELL_LETTERS or ILLEGAL_CHARACTERS_RE.search(value)
        ):
            raise Refusal(
                f"cannot write {out}: row {row + 1}, column {column + 1} holds a control "
                "character or more text than a sheet's cell can; write a .csv"
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def stored(value: Any) -> Any:
        if value == "" or (isinstance(value, float) and math.isnan(value)):
            return None
        if not isinstance(value, str):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # openpyxl would take a leading = for a formula.
        cell.quotePrefix = _acts_as_formula(value)
        return cell

    for values in cells:
        sheet.append(list(map(stored, values)))
    return _saved(book)


def _edited_workbook(table: Table, changes: Iterable[tuple[int, int, float]]) -> bytes:
    """Change a copy of the workbook, which keeps its formats, formulas and other sheets."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(table.grid.workbook or b""), rich_text=True)
    sheet = book[table.grid.sheet]
    for row, column, value in changes:
        cell = sheet.cell(int(row) + 1, int(column) + 1)
        if isinstance(cell, openpyxl.cell.MergedCell):
            raise Refusal(f"cell {cell.coordinate} of {table.path} is merged; unmerge it first")
        cell.value = value
    return _saved(book)


def _saved(book: Any) -> bytes:
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
