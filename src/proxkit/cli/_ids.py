"""Telling ids and row counters from predictors, by their values and their names."""

import re

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import matches
from proxkit.cli._columns import Column
from proxkit.cli._messages import folded
from proxkit.cli._table import Table

_FEW_VALUES = 10
# In a shorter table, 1, 2, 3, ... is as likely a planned dose as a counter.
_SURE_COUNTER_ROWS = 20
# No amount has so many digits in every row, and a phone or account number has.
_CODE_DIGITS = 10
# An id stays one when a few rows were entered twice.
_NEARLY_ALL = 0.95
_YEARS = range(1500, 2201)

_WORD_BREAK = re.compile(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
# These match a name's words, in lower case with single spaces between them.
_SAYS_ID = re.compile(r"(.* )?(id|uid|uuid|guid|identifier)|id .*|row ?names?")
_SUGGESTS_ID = re.compile(
    r"(.* )?(no|nr|num|number|nummer|code|key|ref|serial)|(row ?)?(index|idx|num|number)"
    r"|unnamed|row|obs|observation|record|case|subject|patient|participant|respondent|customer"
)
_ENDS_IN_ID = re.compile(r".*(?<![ao])(?<!ac|lu|qu|ip|ap|ov|um|ol|al|br|gr)(?<!\b[bmk])id")
_SAYS_QUANTITY = re.compile(
    r"[xtyz]|(.* )?(time|timestamp|trend|period|year|quarter|month|week|day|hour|minute|second|"
    r"date|age|dose|step|size|depth|height|length|distance|temperature|rank)s?( .*)?"
)
# What people, R and pandas call a first column of row numbers.
_COUNTER_NAMES = ("#", "№", "X", "X.1", "...1")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?")
_SAYS_POSTCODE = re.compile(r"(.* )?(zip|zip ?code|post ?code|postal code|plz|fips)")


def has_many_values(column: Column) -> bool:
    """Whether no value repeats, or there are too many different ones to be categories."""
    known = column.values[~column.is_missing]
    return _are_many(len(np.unique(known) if column.levels is None else column.levels), len(known))


def is_id(table: Table, column: Column) -> bool:
    """Whether a column only tells rows apart. It is judged on all the rows of the table."""
    words = _words(column.name)
    if column.levels is not None:
        # The id of an order or the time of a sale repeats, but too little to learn from.
        is_sparse = len(column.levels) > max(len(column.values) / _FEW_VALUES, _FEW_VALUES)
        is_label = _SAYS_ID.fullmatch(words) or all(map(_CLOCK.fullmatch, column.levels))
        return has_many_values(column) or bool(is_sparse and is_label)
    if column.flaw is not None:
        return bool(_SAYS_ID.fullmatch(words)) or _holds_codes(table, column)
    if (known := _whole_numbers(column)) is None:
        return False
    different = np.unique(known)
    if _SAYS_ID.fullmatch(words):
        return len(different) > 2
    if not _are_many(len(different), len(known)):
        return False
    if _ENDS_IN_ID.fullmatch(words) or matches(table.texts(column.index), r"^0\d{3}").any():
        return True
    if len(different) < _NEARLY_ALL * len(known) or different[0] < 0:
        return False
    is_first = column.index == min(table.names)
    if _SUGGESTS_ID.fullmatch(words) or (is_first and column.name in _COUNTER_NAMES):
        is_sorted_by_it = is_first and bool((np.diff(known) >= 0).all())
        return is_sorted_by_it or _is_dense(different) or _shared_digits(different) > 3
    if _SAYS_QUANTITY.fullmatch(words) or _are_years(different):
        return False
    if len(known) > _FEW_VALUES and _shared_digits(different) >= _CODE_DIGITS:
        return True
    return len(known) >= _SURE_COUNTER_ROWS and _counts_rows(column, is_first)


def doubt_about(table: Table, column: Column) -> str | None:
    """Return what a column of numbers may be instead, if its name or its values suggest so."""
    if (known := _whole_numbers(column)) is None:
        return None
    if _SAYS_POSTCODE.fullmatch(_words(column.name)):
        return "a postcode"
    is_first = column.index == min(table.names)
    if len(known) > _FEW_VALUES and _counts_rows(column, is_first) and not _are_years(known):
        return "an id"
    return None


def _are_many(different: int, cells: int) -> bool:
    return different == cells > 2 or different > max(cells / 2, _FEW_VALUES)


def _words(name: str) -> str:
    return folded(_WORD_BREAK.sub(" ", name))


def _whole_numbers(column: Column) -> Array | None:
    if column.levels is not None or column.is_time or column.notation.unit is not None:
        return None
    for values in (column.values[:_SURE_COUNTER_ROWS], column.values):
        known = values[~np.isnan(values)]
        if (known != np.floor(known)).any():
            return None
    return known if known.size else None


def _counts_rows(column: Column, is_first: bool) -> bool:
    """Whether the values count up by one. The first column may also have holes or be shuffled.

    Elsewhere, shuffled numbers from 1 to n are more often ranks.
    """
    if column.is_missing.any():
        return False
    values = column.values
    steps = np.diff(values)
    if not is_first:
        return bool((steps == 1).all())
    if (steps > 0).all():
        return bool(np.median(steps) == 1) and _is_dense(values)
    return bool(np.ptp(values) == len(values) - 1 and len(np.unique(values)) == len(values))


def _is_dense(different: Array) -> bool:
    return bool(np.ptp(different) < 2 * len(different))


def _are_years(values: Array) -> bool:
    return bool(values.min() >= _YEARS[0] and values.max() <= _YEARS[-1])


def _shared_digits(different: Array) -> int:
    """Return how many digits all the sorted numbers have, or zero if they differ in that."""
    shortest, longest = len(f"{different[0]:.0f}"), len(f"{different[-1]:.0f}")
    return shortest if shortest == longest else 0


def _holds_codes(table: Table, column: Column) -> bool:
    """Whether whole numbers mix with codes like PC 17599, and most rows have their own."""
    texts = table.texts(column.index)
    is_code = matches(texts, r"^\pL.*\d\d|^\d+\pL+\d{2}")
    is_whole = matches(texts, r"^\d{3,}$")
    written = matches(texts, r"\d")
    is_mixed = is_code.sum() > 1 and (is_code | is_whole).sum() >= _NEARLY_ALL * written.sum()
    return bool(is_mixed and _are_many(len(texts.filter(written).unique()), int(written.sum())))
