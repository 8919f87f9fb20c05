"""Reading a column as numbers, categories or time, by its own cells alone."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.categories import NO_LEVEL, level_codes
from proxkit.cli._cells import MISSING_WORDS, Texts, at_rows, cleaned, distinct, is_among, is_empty
from proxkit.cli._dates import ORDERS, date_text, day_number, is_date, names_a_day
from proxkit.cli._flaws import Flaw, ambiguous_mark, ambiguous_order, unreadable
from proxkit.cli._messages import Refusal, joined, listed, note, quoted
from proxkit.cli._numbers import (
    PERCENT,
    Notation,
    are_measurements,
    are_numbers,
    read_numbers,
    readings,
)
from proxkit.cli._table import Table

_SAMPLE_CELLS = 1000
# Text is a column of dates with flaws if this share of its different values are dates.
_MOSTLY = 0.8
# Numbers like 20240131 are dates if the name says so, or if so many different ones all could be.
_DATE_NAME, _ENOUGH_DATES = re.compile("dat[eu]|day", re.IGNORECASE), 5
_COMPACT_DATES = range(19000101, 21000101)


@dataclass(frozen=True, eq=False)
class Column:
    """A column's values: numbers with NaN for gaps, or else codes of its sorted `levels`.

    Time is in days since 1970, and `date_order` says how 01/02/2024 was read. A column with a
    `flaw` must not be used; its unreadable cells count as missing. `doubtful` is a cell like
    1,234, if no other shows the decimal mark.
    """

    index: int
    name: str
    values: Array
    is_missing: Array
    levels: list[str] | None = None
    notation: Notation = field(default_factory=Notation)
    is_time: bool = False
    date_order: str | None = None
    flaw: Flaw | None = None
    doubtful: str | None = None

    def only(self, rows: Array) -> "Column":
        """Return the column in some rows, without the levels that they lack."""
        values, levels = self.values[rows], self.levels
        if levels is not None:
            present = np.unique(values[values != NO_LEVEL])
            values = np.where(values == NO_LEVEL, NO_LEVEL, np.searchsorted(present, values))
            levels = [levels[code] for code in present]
        return replace(self, values=values, is_missing=self.is_missing[rows], levels=levels)


def text_column(table: Table, index: int) -> Column:
    """Read a column as it is written: NA may be a region, so only --na words are missing."""
    texts = table.texts(index)
    return _categories(table, index, texts, _missing(table, texts, frozenset()))


def number_column(table: Table, index: int) -> Column:
    """Read a column that must hold numbers."""
    return _numbers(table, index, may_be_text=False)


def non_negative_column(table: Table, index: int, what: str) -> Column:
    """Read a column of counts, weights or exposures. `what` names one of them."""
    column = number_column(table, index)
    if (is_negative := column.values < 0).any():
        row = int(np.argmax(is_negative))
        raise Refusal(
            f"{table.place(row, index)} holds {quoted(table.text(row, index))}, but {what} cannot "
            "be negative; correct it, or mark it as missing with --na"
        )
    return column


def detected_column(table: Table, index: int) -> Column:
    """Read a column as numbers if half of its cells or values are, and otherwise as text."""
    return _numbers(table, index, may_be_text=True)


def time_column(table: Table, index: int, usual_order: str | None = None) -> Column:
    """Read a column that must hold dates. `usual_order` serves if they show no order."""
    texts = table.texts(index)
    is_missing = _missing(table, texts, MISSING_WORDS)
    different, positions = distinct(texts)
    given = table.reading.date_order
    # Only dates that start with a day or a month can depend on the order.
    has_order = any(re.match(r"\d\d?[-/]\d", text) for text in different)
    orders = [given] if given else ORDERS if has_order else ORDERS[:1]
    days = {order: np.array([day_number(text, order) for text in different]) for order in orders}
    failures = {order: np.isnan(found).sum() for order, found in days.items()}
    best = [order for order in orders if failures[order] == min(failures.values())]
    order = usual_order if usual_order in best else best[0]
    values = np.where(is_missing, np.nan, days[order][positions])
    flaw = None
    if (is_word := np.isnan(values) & ~is_missing).any():
        flaw = unreadable(texts, is_word, "a date")
    elif usual_order is None and (differs := np.abs(days[best[-1]][positions] - values) > 0).any():
        flaw = ambiguous_order(texts, int(np.argmax(differs)))
    is_settled = has_order and (len(best) == 1 or usual_order is not None)
    return Column(
        index,
        table.names[index],
        values,
        np.isnan(values),
        is_time=True,
        date_order=order if is_settled else None,
        flaw=flaw,
    )


def as_time(table: Table, column: Column) -> Column | None:
    """Return a detected column as time, if it holds dates."""
    if column.levels is not None:
        sample = column.levels[:: max(len(column.levels) // _SAMPLE_CELLS, 1)]
    else:
        known = column.values[:_SAMPLE_CELLS][~column.is_missing[:_SAMPLE_CELLS]]
        if not known.size or known.min() < _COMPACT_DATES[0] or known.max() > _COMPACT_DATES[-1]:
            return None
        sample = table.texts(column.index).filter(~column.is_missing)[:_SAMPLE_CELLS].to_pylist()
        if len(set(sample)) < _ENOUGH_DATES and not _DATE_NAME.search(column.name):
            return None
    dates = list(filter(is_date, sample))
    if not dates or len(dates) < min(_MOSTLY * len(sample), max(len(sample) - 1, 2)):
        return None
    found = time_column(table, column.index)
    has_words = (found.is_missing & ~column.is_missing).any()
    if has_words and (column.levels is None or not any(map(names_a_day, dates))):
        return None
    return found


def point_out_readings(table: Table, columns: list[Column]) -> None:
    """Say how amounts, dates and doubtful marks were read."""
    by_unit: dict[str, list[str]] = {}
    # A comma-separated file has decimal points, unless one of its columns shows otherwise.
    marks = {column.notation.mark for column in columns}
    has_points = table.grid.dialect.separator == "," and "," not in marks
    doubted = []
    for column in columns:
        if column.doubtful is not None and not (has_points and "." in column.doubtful):
            value = readings(column.doubtful)[column.notation.mark or "."]
            doubted.append(f"{quoted(column.doubtful)} in {quoted(column.name)} as {value:g}")
        if column.notation.unit is not None:
            by_unit.setdefault(column.notation.unit, []).append(column.name)
        if column.is_time and not column.is_missing.all():
            first, last = date_text(np.nanmin(column.values)), date_text(np.nanmax(column.values))
            note(f"read the dates in {quoted(column.name)} as time in days, {first} to {last}")
    if doubted:
        note(f"read {joined(doubted)}; if that is wrong, give the decimal mark with --decimal")
    for unit, names in by_unit.items():
        meaning = "so that 25% is 0.25" if unit == PERCENT else f"without the {unit}"
        note(f"read {listed(names)} as numbers, {meaning}")


def _missing(table: Table, texts: Texts, usual: frozenset[str]) -> Array:
    words = [*usual, *map(cleaned, table.reading.na)]
    return is_empty(texts) | is_among(texts, words)


def _categories(table: Table, index: int, texts: Texts, is_missing: Array) -> Column:
    different, positions = distinct(texts)
    levels = sorted(different[position] for position in np.unique(positions[~is_missing]))
    codes = level_codes(different, levels)[positions]
    return Column(index, table.names[index], codes, is_missing, levels)


def _numbers(table: Table, index: int, may_be_text: bool) -> Column:
    texts, sheet = table.texts(index), table.grid.sheet
    is_missing = _missing(table, texts, MISSING_WORDS)
    values = np.full(len(texts), np.nan)
    if sheet is not None:
        # A workbook's own numbers have no decimal mark to doubt.
        cells = sheet.cells[table.rows, index]
        is_stored = np.array([type(cell) in (int, float) for cell in cells]) & ~is_missing
        values[is_stored] = cells[is_stored]
    rows = np.flatnonzero(~is_missing & np.isnan(values))
    separator = table.grid.dialect.separator if sheet is None else None
    numbers = read_numbers(at_rows(texts, rows), table.reading.decimal, separator)
    values[rows] = numbers.values
    flaw = doubtful = None
    if (is_word := ~is_missing & ~np.isfinite(values)).any():
        if may_be_text and not _is_numeric(texts.filter(~is_missing)):
            return _categories(table, index, texts, is_missing)
        flaw = unreadable(texts, is_word, "a number", numbers.notation)
        values[is_word] = np.nan
    elif numbers.doubtful is not None:
        row = int(rows[numbers.doubtful])
        doubtful = table.text(row, index)
        if numbers.notation.mark is None:
            flaw = ambiguous_mark(texts, row, likely="," if separator == ";" else ".")
    return Column(
        index,
        table.names[index],
        values,
        is_missing | is_word,
        notation=numbers.notation,
        flaw=flaw,
        doubtful=doubtful,
    )


def _is_numeric(known: Texts) -> bool:
    """Whether these cells are a column of numbers with flaws, and not categories."""
    different = known.unique()
    if are_numbers(known).mean() >= 0.5 or are_numbers(different).mean() > 0.5:
        return True
    return are_measurements(different[:_SAMPLE_CELLS].to_pylist())
