"""Reading CSV and TSV text into a grid."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._cells import Texts, as_texts, is_empty
from proxkit.cli._encoding import BYTE_ORDER_MARK
from proxkit.cli._grid import Dialect, Grid
from proxkit.cli._messages import Refusal, on_terminal
from proxkit.cli._options import LONG_RUN_BYTES, MOST_BYTES, check_size

# A tie goes to the first, since commas also occur inside numbers and names.
_SEPARATORS = "\t;|,"
_HEAD_ROWS = 200
_BLOCK_ROWS = 2_000
_SEPARATOR_LINE = re.compile(r'"?sep=([ -~\t])"?[,;\t]*(\r\n?|\n)', re.IGNORECASE)
_LINE_END = re.compile(r"\r\n?|\n")


class _Block(NamedTuple):
    """Consecutive rows: the chunks of each column, and the number of fields in each row."""

    columns: list[list[Texts]]
    lengths: Array


def read_delimited(text: str, encoding: str, path: Path, separator: str | None) -> Grid:
    start = int(text.startswith(BYTE_ORDER_MARK))
    if declared := _SEPARATOR_LINE.match(text, start):
        separator, start = separator or declared[1], declared.end()
    line_end = _LINE_END.search(text)
    data = text[start:].encode()
    csv.field_size_limit(MOST_BYTES)
    separator = separator or _detect_separator(data)
    dialect = Dialect(separator, encoding, line_end[0] if line_end else "\n", text[:start])
    blocks, height, width = [], 0, 0
    with progress_bar(on_terminal() and len(data) > LONG_RUN_BYTES, "reading rows") as bar:
        for block in _blocks(data, path, separator):
            blocks.append(block)
            height, width = height + len(block.lengths), max(width, len(block.columns))
            check_size(path, cells=height * width)
            bar.advance(len(block.lengths))
    if not width:
        raise Refusal(f"{path} is empty")
    columns = [_whole_column(blocks, index) for index in range(width)]
    pa.default_memory_pool().release_unused()
    return Grid(columns, dialect, np.concatenate([block.lengths for block in blocks]))


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _detect_separator(data: bytes) -> str:
    """Return the separator that gives the most rows one length."""
    sample = list(itertools.islice(filter(str.strip, _lines(data)), _HEAD_ROWS))

    def agreeing_rows(separator: str) -> int:
        rows = csv.reader(sample, delimiter=separator, skipinitialspace=True)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(_SEPARATORS, key=agreeing_rows)
    return best if agreeing_rows(best) else ","


def _blocks(data: bytes, path: Path, separator: str) -> Iterator[_Block]:
    """Read the head, where titles are, with `csv`, and the rest with Arrow if it is a rectangle."""
    has_quotes = b'"' in data
    if not has_quotes and len(data) > LONG_RUN_BYTES:
        check_size(path, cells=data.count(separator.encode()))
    # Spaces belong to their cell, unless they hide the quote that opens it.
    skip_spaces = has_quotes and f'{separator} "'.encode() in data
    # The line after the last comes back as an empty row, unless an open quote swallows it.
    lines = itertools.chain(_lines(data), ["\n"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=skip_spaces)
    rows, done = list(itertools.islice(reader, _HEAD_ROWS)), 0
    if len(rows) == _HEAD_ROWS and not skip_spaces:
        offset = sum(len(line.encode()) for line in itertools.islice(_lines(data), reader.line_num))
        if rest := _rectangle(data, offset, separator, len(rows[-1])):
            yield from (_block(rows, path), *rest)
            return
    while following := list(itertools.islice(reader, _BLOCK_ROWS)):
        yield _block(rows, path)
        rows, done = following, done + len(rows)
    if rows.pop():
        raise Refusal(f"row {done + len(rows) + 1} of {path} opens a quote that is never closed")
    yield _block(rows, path)


def _block(rows: list[list[str]], path: Path) -> _Block:
    lengths = np.array(list(map(len, rows)), int)
    check_size(path, cells=len(rows) * lengths.max(initial=0))
    columns = itertools.zip_longest(*rows, fillvalue="")
    return _Block([[as_texts(cells)] for cells in columns], lengths)


def _rectangle(data: bytes, start: int, separator: str, width: int) -> list[_Block] | None:
    """Return the rows from `start` on, if all but empty lines at the end have `width` fields."""
    last_lines = data[-_BLOCK_ROWS:]
    ending = last_lines[len(last_lines.rstrip(b"\r\n")) :].decode()
    end = len(data) - len(ending)
    if end <= start or not width:
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow closes an open quote at the end, and pads an empty line, without a word.
    last_cell = table.column(-1)[-1].as_py()
    as_if_open = b'"' + last_cell.replace('"', '""').encode()
    if data.endswith(as_if_open, start, end) and (last_cell or data[end - 2 : end] != b'""'):
        return None
    if is_empty(table.column(0)).any() and any(
        data.find(gap, start - 1, end) >= 0 for gap in (b"\n\n", b"\n\r", b"\r\r")
    ):
        return None
    empty_lines = max(len(_LINE_END.findall(ending)) - 1, 0)
    return [
        _Block([column.chunks for column in table.columns], np.full(len(table), width)),
        _Block([], np.zeros(empty_lines, int)),
    ]


def _whole_column(blocks: list[_Block], index: int) -> Texts:
    """Join a column's chunks, and take them out of the blocks so that their memory is reused."""
    chunks = []
    for columns, lengths in blocks:
        if index < len(columns):
            chunks += columns[index]
            columns[index] = []
        else:
            chunks.append(as_texts([""] * len(lengths)))
    return pa.concat_arrays(chunks)
