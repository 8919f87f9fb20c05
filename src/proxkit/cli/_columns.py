"""Reading a column as numbers or as categories, and telling which it is."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli import _cells
from proxkit.cli._messages import Refusal, quoted
from proxkit.cli._table import Table


@dataclass(frozen=True, eq=False)
class Column:
    """A column's values: floats, with NaN where one is missing, or else strings."""

    index: int
    name: str
    values: Array
    is_missing: Array

    @property
    def is_text(self) -> bool:
        return bool(self.values.dtype == object)

    def only(self, rows: Array) -> "Column":
        return Column(self.index, self.name, self.values[rows], self.is_missing[rows])


def text_column(table: Table, index: int) -> Column:
    """Read a column as it is written: NA may be a region, so only --na words are missing."""
    texts = table.texts(index)
    is_missing = _missing(table, texts, frozenset())
    return Column(index, table.names[index], np.array(texts, object), is_missing)


def number_column(table: Table, index: int) -> Column:
    """Read a column that must hold numbers."""
    return _read(table, index, may_be_text=False)


def detected_column(table: Table, index: int) -> Column:
    """Read a column as numbers if half of its cells or values are, and otherwise as text."""
    return _read(table, index, may_be_text=True)


def incomplete_rows(table: Table, columns: Sequence[Column]) -> Array:
    mask = np.zeros(len(table.rows), bool)
    for column in columns:
        mask |= column.is_missing
    return mask


def first_gap(table: Table, columns: Sequence[Column]) -> str:
    """Say where the first missing value is, and how many rows have one."""
    mask = incomplete_rows(table, columns)
    row = int(np.argmax(mask))
    column = next(column for column in columns if column.is_missing[row])
    text = table.texts(column.index)[row]
    state = f"holds {quoted(text)}, a missing value" if text else "is empty"
    return (
        f"{table.place(row, column.index)} {state} (gaps in {mask.sum():,} of {len(mask):,} rows)"
    )


def _missing(table: Table, texts: list[str], usual: frozenset[str]) -> Array:
    words = {"", *usual, *(_cells.cleaned(word).casefold() for word in table.reading.na)}
    return np.fromiter(map(words.__contains__, map(str.casefold, texts)), bool, len(texts))


def _read(table: Table, index: int, may_be_text: bool) -> Column:
    texts = table.texts(index)
    is_missing = _missing(table, texts, _cells.MISSING_WORDS)
    values = np.full(len(texts), np.nan)
    if table.grid.workbook is not None:
        # A workbook's own numbers have no decimal mark to doubt.
        cells = table.cells(index)
        is_stored = np.array([type(cell) in (int, float) for cell in cells]) & ~is_missing
        values[is_stored] = cells[is_stored]
    is_written = ~is_missing & np.isnan(values)
    written = list(compress(texts, is_written.tolist()))
    mark = table.reading.decimal or _cells.proven_mark(written)
    values[is_written] = _cells.numbers(written, mark or ".")
    is_word = ~is_missing & ~np.isfinite(values)
    if is_word.any():
        if may_be_text and not _is_numeric(Counter(compress(texts, (~is_missing).tolist()))):
            return Column(index, table.names[index], np.array(texts, object), is_missing)
        row = int(np.argmax(is_word))
        raise Refusal(f"{table.place(row, index)} {_fault(table, texts[row], row, may_be_text)}")
    if mark is None and (doubtful := next(filter(_cells.is_ambiguous, written), None)):
        mark = table.decimal or _customary_mark(table, written, doubtful)
        if mark is None:
            low, high = sorted(_cells.number(doubtful, mark) for mark in ".,")
            raise Refusal(
                f"{table.place(texts.index(doubtful), index)} holds {quoted(doubtful)}, which may "
                f"be {low:g} or {high:g}; give the decimal mark with --decimal . or --decimal ,"
            )
        values[is_written] = _cells.numbers(written, mark)
    return Column(index, table.names[index], values, is_missing)


def _is_numeric(counts: Counter[str]) -> bool:
    """Whether these texts are a column of numbers with flaws, and not categories."""
    numeric = [count for text, count in counts.items() if _cells.is_number(text)]
    if 2 * sum(numeric) >= counts.total() or 2 * len(numeric) > len(counts):
        return True
    return _cells.are_measurements(list(counts))


def _customary_mark(table: Table, written: list[str], doubtful: str) -> str | None:
    """Take 1.234 for a fraction, unless semicolons, or a 987 beside it, suggest thousands."""
    separator = table.grid.dialect.separator if table.grid.workbook is None else None
    if "," in doubtful or separator == ";":
        return None
    return "." if separator == "," or all("." in text for text in written) else None


def _fault(table: Table, text: str, row: int, may_be_text: bool) -> str:
    """Say why a cell of a number column cannot be read, and what to do."""
    found = f"holds {quoted(text)}"
    if text.casefold().lstrip("+-") in ("inf", "infinity", "∞") or any(
        np.isinf(_cells.number(text, mark)) for mark in ".,"
    ):
        return f"{found}, which is not finite; correct it, or mark it as missing with --na"
    if _cells.is_number(text):
        source = "--decimal" if table.reading.decimal else "an earlier cell of the column"
        return f"{found}, whose decimal mark differs from that of {source}; use one mark throughout"
    if _cells.are_measurements([text]):
        advice = "write it as a plain number, without a unit or brackets"
    elif row == 0:
        advice = "correct it, delete a row of units, check --header-row, mark it missing with --na"
    else:
        advice = "correct it, or mark it as missing with --na"
    otherwise = "; if the column holds categories, name it with --text" * may_be_text
    return f"{found}, which is not a number; {advice}{otherwise}"
