"""Tables on their way out: the input with its gaps filled, or with more columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import (
    Texts,
    as_texts,
    at_rows,
    cleaned_texts,
    matches,
    replaced,
    text_of,
)
from proxkit.cli._columns import Column, detected_column
from proxkit.cli._delimited_writing import write_delimited
from proxkit.cli._messages import Refusal, folded
from proxkit.cli._numbers import shown_mark, values_under
from proxkit.cli._output import check_outputs, write_files
from proxkit.cli._table import Table

_UNWRITTEN_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".parquet", ".gz", ".zip")
_MARK_SAMPLE_ROWS = 1000
# As numbers, these would lose their leading zeros, their plus or their last digits.
_CODE = r"^(?:0\d+|\+\d+|-?\d{16,})$"
_CONTROL_CHARACTER = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"


def check_table_output(out: Path | None, inputs: Iterable[Path | None]) -> None:
    check_outputs([out], inputs)
    if out is not None and out.suffix.lower() in _UNWRITTEN_SUFFIXES:
        raise Refusal(f"cannot write {out}: tables are written as .csv, .tsv or .xlsx")


def write_filled(
    table: Table, columns: Sequence[Column], estimates: Sequence[Array], out: Path | None
) -> None:
    """Write the whole grid, with each column's estimates in its missing cells."""
    gaps = [table.rows[column.is_missing] for column in columns]
    fills = list(zip(columns, gaps, (values.tolist() for values in estimates), strict=True))
    mark = _decimal_mark(table, columns)
    if out is None or not _is_workbook(out):
        texts = _grid_texts(table, mark)
        for column, rows, values in fills:
            cells = [column.notation.written(value, mark) for value in values]
            texts[column.index] = replaced(texts[column.index], rows, cells)
        write_delimited(texts, table, out, table.grid.lengths)
    elif table.grid.sheet is not None:
        from proxkit.cli._xlsx_editing import edited_workbook  # openpyxl is slow to load.

        changes = {
            (row, column.index): value
            for column, rows, values in fills
            for row, value in zip(rows.tolist(), values, strict=True)
        }
        write_files({out: edited_workbook(table.grid.sheet, table.path, changes)})
    else:
        grid = _typed_cells(table, out)
        for column, rows, values in fills:
            if column.notation.unit is not None:
                values = [column.notation.written(value, mark) for value in values]
            grid[rows, column.index] = values
        _write_workbook(grid, table, out)


def write_extended(
    table: Table, used: Sequence[Column], added: Mapping[str, Array], out: Path | None
) -> None:
    """Write the header and the rows below it, with more columns of text or numbers.

    `added` has a value for each row of data, where NaN is an empty cell. The numbers take the
    decimal mark of the columns that were `used`.
    """
    names = ["" if index in table.unnamed else name for index, name in table.names.items()]
    names += _free_names(list(added), table)
    new_cells = np.full((len(table.body), len(added)), "", object)
    for cells, values in zip(new_cells.T, added.values(), strict=True):
        cells[np.searchsorted(table.body, table.rows)] = values
    if out is not None and _is_workbook(out):
        kept = _typed_cells(table, out)[np.ix_(table.body, np.fromiter(table.names, int))]
        _write_workbook(
            np.vstack([np.array(names, object), np.hstack([kept, new_cells])]), table, out
        )
        return
    mark = _decimal_mark(table, used)
    texts = _grid_texts(table, mark)
    columns = [at_rows(texts[index], table.body) for index in table.names]
    columns += [as_texts([_written(cell, mark) for cell in cells]) for cells in new_cells.T]
    write_delimited(columns, table, out, names=names)


def _free_names(names: list[str], table: Table) -> list[str]:
    taken = set(map(folded, table.names.values()))
    suffix, attempt = "", 1
    while any(folded(name + suffix) in taken for name in names):
        attempt += 1
        suffix = f"_{attempt}"
    return [name + suffix for name in names]


def _written(cell: str | float, mark: str) -> str:
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else text_of(cell).replace(".", mark)


def _decimal_mark(table: Table, used: Sequence[Column]) -> str:
    """Return the mark for new numbers: the flag's, the table's, or the separator's usual one."""
    separator = table.grid.dialect.separator
    marks = {column.notation.mark for column in used} - {None}
    if not marks and separator != ",":
        sample = table.rows[:_MARK_SAMPLE_ROWS]
        marks = {shown_mark(cleaned_texts(texts.take(sample))) for texts in table.grid.columns}
        marks -= {None}
    shown = marks.pop() if len(marks) == 1 else None
    return table.reading.decimal or shown or ("," if separator == ";" else ".")


def _grid_texts(table: Table, mark: str) -> list[Texts]:
    if table.grid.sheet is None or mark == ".":
        return list(table.grid.columns)
    return [
        as_texts([_written(cell, mark) if type(cell) is float else text_of(cell) for cell in cells])
        for cells in table.grid.sheet.cells.T
    ]


def _is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx"


def _typed_cells(table: Table, out: Path) -> Array:
    """Return a copy of the grid for a workbook, where a text file's plain numbers are numbers."""
    if table.grid.sheet is not None:
        return table.grid.sheet.cells.copy()
    cells = np.empty((table.grid.height, len(table.grid.columns)), object)
    for index, texts in enumerate(table.grid.columns):
        if (is_control := matches(texts, _CONTROL_CHARACTER)).any():
            raise Refusal(
                f"cannot write {out}: row {np.argmax(is_control) + 1}, column {index + 1} of "
                f"{table.path} holds a control character; write a .csv"
            )
        cells[:, index] = texts.to_pylist()
    other_rows = np.setdiff1d(table.body, table.rows)
    for index in table.names:
        column = detected_column(table, index)
        is_plain = column.levels is None and column.flaw is None and column.notation.unit is None
        if is_plain and not matches(table.texts(index), _CODE).any():
            known = ~column.is_missing
            cells[table.rows[known], index] = column.values[known].tolist()
            others = cleaned_texts(table.grid.columns[index].take(other_rows))
            totals = values_under(others, column.notation.mark or ".")
            cells[other_rows[np.isfinite(totals)], index] = totals[np.isfinite(totals)].tolist()
    return cells


def _write_workbook(cells: Array, table: Table, out: Path) -> None:
    from proxkit.cli._xlsx_writing import new_workbook  # openpyxl is slow to load.

    write_files({out: new_workbook(cells, out, has_errors=table.grid.sheet is not None)})
