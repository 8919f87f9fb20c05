"""Reading one sheet of a workbook into a grid."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._cells import as_texts, text_of, unescaped
from proxkit.cli._grid import Grid, Sheet
from proxkit.cli._messages import Refusal, folded, listed, note, on_terminal, quoted, suggestion
from proxkit.cli._options import check_size

_SAMPLE_ROWS = 200


class _Reader(ExcelReader):  # type: ignore[misc]
    """Leaves shared strings escaped. openpyxl undoes one escape, and the rest are then in doubt."""

    def read_strings(self) -> None:
        if (part := self.package.find(SHARED_STRINGS)) is None:
            return
        with self.archive.open(part.PartName[1:]) as source:
            for _, node in iterparse(source):
                if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                    self.shared_strings.append(Text.from_tree(node).content)
                    node.clear()


def read_workbook(data: bytes, path: Path, title: str | None, wanted: Sequence[str]) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(path, size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles.
            with _opened(data, saved_values=False) as book:
                title = _choose_sheet(book, path, title, wanted)
                cells, formulas = _sheet_cells(book[title], path)
            unsaved = _resolve_formulas(data, title, cells, formulas) if formulas else []
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, XML or openpyxl.
        raise Refusal(f"{path} is damaged or is not an xlsx workbook ({error})") from None
    if unsaved:
        note(
            f"the formulas in {listed(unsaved)} of {path} have no saved value and were read as "
            "text; open and save the file in a spreadsheet program"
        )
    columns = [as_texts(list(map(text_of, column))) for column in cells.T]
    return Grid(columns, sheet=Sheet(data, title, cells))


def _opened(data: bytes, saved_values: bool) -> contextlib.closing[Any]:
    reader = _Reader(io.BytesIO(data), read_only=True, data_only=saved_values, keep_links=False)
    reader.read()
    return contextlib.closing(reader.wb)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Many programs state them wrongly.
    yield from sheet.iter_rows()


def _value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    return unescaped(cell.value) if isinstance(cell.value, str) else cell.value


def _choose_sheet(book: Any, path: Path, given: str | None, wanted: Sequence[str]) -> str:
    if given is not None:
        titles = [sheet.title for sheet in book.worksheets]
        if title := next((title for title in titles if folded(title) == folded(given)), None):
            return str(title)
        raise Refusal(f"{path} has no sheet {quoted(given)}; {suggestion(given, titles, 'sheets')}")
    names = set(map(folded, wanted))

    def merits(sheet: Any) -> tuple[bool, ...]:
        head = itertools.islice(_rows(sheet), _SAMPLE_ROWS)
        rows = [[_value(cell) for cell in row if cell.value is not None] for row in head]
        is_table = sum(len(row) > 1 for row in rows) > 1
        has_names = any(names <= {folded(str(value)) for value in row} for row in rows)
        return any(rows), sheet.sheet_state == "visible", has_names, is_table

    by_title = {sheet.title: merits(sheet) for sheet in book.worksheets}
    best = [title for title, found in by_title.items() if found == max(by_title.values())]
    if len(best) > 1 and by_title[best[0]][0]:
        raise Refusal(f"{path} has tables on the sheets {listed(best)}; choose one with --sheet")
    if sum(found[-1] for found in by_title.values()) > 1:
        note(f"read the sheet {quoted(best[0])} of {path}; --sheet chooses another")
    return str(best[0])


def _sheet_cells(sheet: Any, path: Path) -> tuple[Array, set[tuple[int, int]]]:
    """Return the cells, with formulas as their text, and the places of those."""
    rows: dict[int, list[Any]] = {}
    formulas: set[tuple[int, int]] = set()
    height = width = 0
    with progress_bar(on_terminal(), "reading rows") as bar:
        for index, row in enumerate(_rows(sheet)):
            values = list(map(_value, row))
            while values and values[-1] == "":
                values.pop()
            if values:
                rows[index], height, width = values, index + 1, max(width, len(values))
                check_size(path, cells=height * width)
                formulas.update((index, k) for k, cell in enumerate(row) if cell.data_type == "f")
            bar.advance()
    cells = np.full((height, width), "", object, order="F")
    for index, values in rows.items():
        cells[index, : len(values)] = values
    return cells, formulas


def _resolve_formulas(
    data: bytes, title: str, cells: Array, formulas: set[tuple[int, int]]
) -> list[str]:
    """Replace formulas by their saved values, and return the addresses of those without one."""
    unsaved = []
    with _opened(data, saved_values=True) as book:
        for row, saved_cells in enumerate(_rows(book[title])):
            for column, cell in enumerate(saved_cells):
                if (place := (row, column)) not in formulas:
                    continue
                if cell.value is None and cell.data_type == "n":
                    unsaved.append(cell.coordinate)
                    cells[place] = str(getattr(cells[place], "text", cells[place]))
                else:
                    cells[place] = _value(cell)
    return unsaved
