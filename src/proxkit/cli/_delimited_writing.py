"""Writing CSV and TSV text in the input's dialect, with no cell that acts as a formula."""

import codecs
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from proxkit._core.arrays import Array
from proxkit._core.progress import progress_bar
from proxkit.cli._cells import Texts, as_texts, holds_any, matches, replaced
from proxkit.cli._encoding import BYTE_ORDER_MARK
from proxkit.cli._formulas import formula_rows
from proxkit.cli._grid import Dialect
from proxkit.cli._messages import counted, note, on_terminal
from proxkit.cli._options import LONG_RUN_CELLS
from proxkit.cli._output import write_files
from proxkit.cli._table import Table

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_BATCH_ROWS = 10_000


def write_delimited(
    columns: list[Texts],
    table: Table,
    out: Path | None,
    lengths: Array | None = None,
    names: Sequence[str] = (),
) -> None:
    """Write `names` and the columns. A short row keeps its length, unless it was filled."""
    dialect = _dialect(table, out)
    separator, height = dialect.separator, len(columns[0])
    header, guarded = _fields(as_texts(names), separator)
    pieces = [(separator.join(header.to_pylist()) + dialect.line_end).encode()] if names else []
    is_long = on_terminal() and len(columns) * height > LONG_RUN_CELLS
    with progress_bar(is_long, "writing columns", len(columns)) as bar:
        for index, texts in enumerate(columns):
            columns[index], count = _fields(texts, separator)
            guarded += count
            bar.advance()
    if guarded:
        note(f"put ' before {counted(guarded, 'cell')} that a spreadsheet would run as a formula")
    for start in range(0, height, _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        lines = pc.binary_join_element_wise(*(texts[batch] for texts in columns), separator)
        lines = lines.to_pylist()
        if lengths is not None:
            padding = len(columns) - lengths[batch].clip(1)
            for row in np.flatnonzero(padding):
                lines[row] = lines[row].removesuffix(separator * padding[row])
        pieces.append(dialect.line_end.join([*lines, ""]).encode())
    if out is None:
        sys.stdout.flush()
        sys.stdout.buffer.writelines(pieces)
        return
    write_files({out: _encoded([dialect.preamble.encode(), *pieces], dialect.encoding, out)})


def _encoded(pieces: list[bytes], encoding: str, out: Path) -> list[bytes]:
    """Take a text from UTF-8 to the input's encoding, if that has all its characters."""
    if encoding == "utf-8":
        return pieces
    try:
        return list(codecs.iterencode((piece.decode() for piece in pieces), encoding))
    except UnicodeEncodeError:
        note(f"{out} is in UTF-8, since {encoding} lacks some of its characters")
        return [BYTE_ORDER_MARK.encode(), *pieces]


def _dialect(table: Table, out: Path | None) -> Dialect:
    """Keep the input's dialect, unless the output's name asks for another separator."""
    dialect, suffix = table.grid.dialect, "" if out is None else out.suffix.lower()
    if suffix not in _SEPARATORS or suffix == table.path.suffix.lower():
        return dialect
    if (dialect.separator == "\t") == (suffix == ".tsv"):
        return dialect
    mark = BYTE_ORDER_MARK if dialect.preamble.startswith(BYTE_ORDER_MARK) else ""
    return replace(dialect, separator=_SEPARATORS[suffix], preamble=mark)


def _fields(texts: Texts, separator: str) -> tuple[Texts, int]:
    """Guard and quote a column's cells, and count those that needed the guard."""
    if (rows := formula_rows(texts)).size:
        texts = replaced(texts, rows, [f"'{cell}" for cell in texts.take(rows).to_pylist()])
    if holds_any(texts, special := f'"\r\n{separator}'):
        enclosed = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
        texts = pc.if_else(matches(texts, f"[{re.escape(special)}]"), enclosed, texts)
    return texts, len(rows)
