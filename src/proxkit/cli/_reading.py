"""The one place that reads tables: from a CSV, TSV or xlsx file to a grid of cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._encoding import BYTE_ORDER_MARK, decode
from proxkit.cli._messages import Refusal, folded, listed, note, on_terminal, quoted, suggestion
from proxkit.cli._options import MOST_BYTES, Reading, check_size

# A tie goes to the first, since commas also occur inside numbers and names.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
_CHUNK_CELLS = 2_000_000
_SEPARATOR_LINE = re.compile(r'"?sep=([ -~\t])"?[,;\t]*(\r\n?|\n)', re.IGNORECASE)
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Dialect:
    """How a text table is written. `preamble` is its byte-order mark and its sep= line."""

    separator: str = ","
    encoding: str = "utf-8"
    line_end: str = "\n"
    preamble: str = ""


@dataclass(frozen=True, eq=False)
class Grid:
    """All the cells of a file or sheet, as objects. An empty cell is "".

    A text file has only strings, and `lengths` counts each row's fields. A workbook also has
    numbers, dates and truth values, and comes with its bytes and the name of the sheet.
    """

    cells: Array
    dialect: Dialect = Dialect()
    lengths: Array | None = None
    workbook: bytes | None = None
    sheet: str | None = None


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)  # A pipe has no size to look at first.
    except OSError as error:
        raise Refusal(f"cannot read {path}: {error.strerror}") from None
    check_size(path, size=len(data))
    return data


def read_grid(path: Path, reading: Reading, wanted: Sequence[str]) -> Grid:
    """Read a file by its content, whatever its name. `wanted` holds expected column names."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise Refusal(f"{path} is an old .xls workbook or has a password; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        return _read_workbook(data, path, reading.sheet, wanted)
    if reading.sheet is not None:
        raise Refusal(f"--sheet goes with an xlsx workbook, but {path} is not one")
    return _read_text(*decode(data, path, reading.encoding, wanted), path, reading.separator)


def _read_text(text: str, encoding: str, path: Path, separator: str | None) -> Grid:
    start = int(text.startswith(BYTE_ORDER_MARK))
    if declared := _SEPARATOR_LINE.match(text, start):
        separator, start = separator or declared[1], declared.end()
    line_end = re.search(r"\r\n?|\n", text)
    preamble, data = text[:start], text[start:].encode()
    csv.field_size_limit(MOST_BYTES)
    separator = separator or _detect_separator(data)
    dialect = Dialect(separator, encoding, line_end[0] if line_end else "\n", preamble)
    # Spaces belong to their cell, unless they hide the quote that opens it.
    skip_spaces = f'{separator} "'.encode() in data
    lengths = _row_lengths(data, path, separator, skip_spaces)
    if not lengths.any():
        raise Refusal(f"{path} is empty")
    width = int(lengths.max())
    # pandas sizes its rows by the first, so it is given one of full width.
    first_row = separator.join("x" * width) if separator != "x" else "x".join("y" * width)
    chunks = pd.read_csv(
        io.BytesIO(f"{first_row}\n".encode() + data),
        sep=separator,
        header=None,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=skip_spaces,
        low_memory=False,
        names=range(width),
        chunksize=max(_CHUNK_CELLS // width, 100),
    )
    cells, done = np.full((len(lengths) + 1, width), "", object, order="F"), 0
    is_long = cells.size > _CHUNK_CELLS
    with chunks, progress_bar(is_long and on_terminal(), "reading", len(cells)) as bar:
        for chunk in chunks:
            cells[done : done + len(chunk)] = chunk.to_numpy()
            done += len(chunk)
            bar.advance(len(chunk))
    return Grid(cells[1:], dialect, lengths)


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _detect_separator(data: bytes) -> str:
    """Return the separator that gives the most rows one length."""
    sample = list(itertools.islice(filter(str.strip, _lines(data)), _SAMPLE_ROWS))

    def agreeing_rows(separator: str) -> int:
        rows = csv.reader(sample, delimiter=separator, skipinitialspace=True)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(_SEPARATORS, key=agreeing_rows)
    return best if agreeing_rows(best) else ","


def _row_lengths(data: bytes, path: Path, separator: str, skip_spaces: bool) -> Array:
    """Count the fields of each row, since pandas pads short rows without a word."""
    if b'"' not in data:
        check_size(path, cells=data.count(separator.encode()))
    # The line after the last comes back as an empty row, unless an open quote swallows it.
    lines = itertools.chain(_lines(data), ["\n"])
    lengths, width = [], 0
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=skip_spaces):
        lengths.append(len(row))
        width = max(width, len(row))
        if len(lengths) % 1000 == 0:
            check_size(path, cells=len(lengths) * width)
    if lengths.pop():
        raise Refusal(f"row {len(lengths) + 1} of {path} opens a quote that is never closed")
    check_size(path, cells=len(lengths) * width)
    return np.array(lengths, int)


def _read_workbook(data: bytes, path: Path, sheet: str | None, wanted: Sequence[str]) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(path, size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles.
            with _opened(data, saved_values=False) as file:
                sheet = _choose_sheet(file.book, path, sheet, wanted)
                cells, formulas = _sheet_cells(file.book[sheet], path)
            unsaved = _resolve_formulas(data, sheet, cells, formulas) if formulas else []
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, XML or openpyxl.
        raise Refusal(f"{path} is damaged or is not an xlsx workbook ({error})") from None
    if unsaved:
        note(
            f"the formulas in {listed(unsaved)} of {path} have no saved value and were read as "
            "text; open and save the file in a spreadsheet program"
        )
    return Grid(cells, workbook=data, sheet=sheet)


def _opened(data: bytes, saved_values: bool) -> Any:
    # The cells come from the file's `book`, because `parse` turns every error value into NaN.
    options = {"data_only": saved_values}
    return pd.ExcelFile(io.BytesIO(data), engine="openpyxl", engine_kwargs=options)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Many programs state them wrongly.
    yield from sheet.iter_rows()


def _choose_sheet(book: Any, path: Path, given: str | None, wanted: Sequence[str]) -> str:
    if given is not None:
        titles = [sheet.title for sheet in book.worksheets]
        if title := next((title for title in titles if folded(title) == folded(given)), None):
            return str(title)
        raise Refusal(f"{path} has no sheet {quoted(given)}; {suggestion(given, titles, 'sheets')}")
    names = set(map(folded, wanted))

    def promise(sheet: Any) -> tuple[bool, ...]:
        head = itertools.islice(_rows(sheet), _SAMPLE_ROWS)
        rows = [[cell.value for cell in row if cell.value is not None] for row in head]
        is_table = sum(len(row) > 1 for row in rows) > 1
        has_names = any(names <= {folded(str(value)) for value in row} for row in rows)
        return any(rows), sheet.sheet_state == "visible", has_names, is_table

    promises = {sheet.title: promise(sheet) for sheet in book.worksheets}
    best = [title for title, found in promises.items() if found == max(promises.values())]
    if len(best) > 1 and promises[best[0]][0]:
        raise Refusal(f"{path} has tables on the sheets {listed(best)}; choose one with --sheet")
    if sum(found[-1] for found in promises.values()) > 1:
        note(f"read the sheet {quoted(best[0])} of {path}; --sheet chooses another")
    return str(best[0])


def _sheet_cells(sheet: Any, path: Path) -> tuple[Array, set[tuple[int, int]]]:
    """Return the cells, with formulas as their text, and the places of those."""
    rows: dict[int, list[Any]] = {}
    formulas: set[tuple[int, int]] = set()
    height = width = 0
    with progress_bar(on_terminal(), "reading") as bar:
        for index, row in enumerate(_rows(sheet)):
            values = ["" if cell.value is None else cell.value for cell in row]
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
    data: bytes, sheet: str, cells: Array, formulas: set[tuple[int, int]]
) -> list[str]:
    """Replace formulas by their saved values, and return the addresses of those without one."""
    unsaved = []
    with _opened(data, saved_values=True) as file:
        for cell in itertools.chain.from_iterable(_rows(file.book[sheet])):
            if (
                not hasattr(cell, "row")
                or (place := (cell.row - 1, cell.column - 1)) not in formulas
            ):
                continue
            if cell.value is None and cell.data_type == "n":
                unsaved.append(cell.coordinate)
                cells[place] = str(getattr(cells[place], "text", cells[place]))
            else:
                cells[place] = "" if cell.value is None else cell.value
    return unsaved
