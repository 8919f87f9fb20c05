"""A new workbook of one sheet, which holds every digit and every character that it is given."""

import io
import math
import re
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ERROR_CODES

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._formulas import FORMULA_SIGNS
from proxkit.cli._messages import Refusal, on_terminal

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 1_048_576, 16_384, 32_767
# What XML cannot hold or would change, and the underscore of text that looks like an escape.
_NEEDS_ESCAPE = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def new_workbook(cells: Array, out: Path, has_errors: bool) -> bytes:
    """Return a workbook of these cells. NaN is empty, and with `has_errors`, #N/A is no text."""
    if len(cells) > _SHEET_ROWS or cells.shape[1] > _SHEET_COLUMNS:
        raise Refusal(f"cannot write {out}: the table is too large for a sheet; write a .csv")
    rows = [
        [_escaped(value) if isinstance(value, str) else value for value in row] for row in cells
    ]
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, str) and len(value.encode("utf-16-le")) > 2 * _CELL_LETTERS:
                raise Refusal(
                    f"cannot write {out}: row {row}, column {column} holds more text than a "
                    "sheet's cell can; write a .csv"
                )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    with progress_bar(on_terminal(), "writing rows", len(rows)) as bar:
        for values in rows:
            sheet.append([_stored(sheet, value, has_errors) for value in values])
            bar.advance()
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _escaped(text: str) -> str:
    return _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def _stored(sheet: Any, value: Any, has_errors: bool) -> Any:
    if value == "" or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, str) and not (has_errors and value in ERROR_CODES):
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # openpyxl would take a leading = for a formula.
        cell.quotePrefix = value.lstrip().startswith(tuple(FORMULA_SIGNS))
        return cell
    if type(value) in (int, float):
        cell = WriteOnlyCell(sheet, repr(value).removesuffix(".0"))
        cell.data_type = "n"  # Given the number itself, openpyxl would write only 16 digits.
        return cell
    return value
