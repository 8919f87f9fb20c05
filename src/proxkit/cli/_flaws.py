"""Why a column cannot be read, and which remedy fits it."""

import math
import re
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import Texts, distinct
from proxkit.cli._dates import ORDERS, date_text, day_number, is_date
from proxkit.cli._messages import flag, quoted
from proxkit.cli._numbers import (
    OTHER_MARK,
    Notation,
    are_measurements,
    is_number,
    read_numbers,
    readings,
)

# More different words than this are no marks for missing, and fewer values may be categories.
_MOST_WORDS, _MOST_CATEGORIES = 4, 15
# Up to this share of a column, words with digits are slips of the hand.
_RARE = 0.05
_PLACEHOLDER = re.compile(
    r"\W+|#.*|n\W?[ad]\W?|missing|unknown|unk|refused|not .*|no data|tbd|[+-]?inf(inity)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Flaw:
    """The first cell at fault. `cause` follows its place in a sentence.

    `flags` make the column readable, if any do. Failing that, it is best read as text if it has
    `few_values`. `otherwise` is what else the user can do.
    """

    row: int
    cause: str
    otherwise: str
    flags: tuple[str, ...] = ()
    few_values: bool = False

    @property
    def leaves_gaps(self) -> bool:
        """Whether the column is read as it was tried, gaps and all, once the flags are given."""
        return bool(self.flags) and not self.flags[0].startswith("--text")


def unreadable(texts: Texts, is_word: Array, kind: str, notation: Notation | None = None) -> Flaw:
    """Describe the cells that are not of the column's `kind`: "a number" or "a date"."""
    row = int(np.argmax(is_word))
    words, _ = distinct(texts.filter(is_word))
    found, count = f"holds {quoted(words[0])}", len(texts.unique())
    few_values = count <= _MOST_CATEGORIES and 2 * count <= len(texts)
    as_missing = tuple(flag("--na", word) for word in words) if len(words) <= _MOST_WORDS else ()
    if notation is None and is_date(words[0]):
        cause = f"{found}, whose order of day and month differs from that of the column"
        return Flaw(row, cause, "write the dates as 2024-01-31")
    if notation is not None:
        if _is_infinite(words[0]):
            return Flaw(row, f"{found}, which is not finite", "correct it", as_missing)
        if is_number(words[0]):
            return _other_notation(texts, row, notation)
    cause = f"{found}, which is not {kind}"
    if all(map(_PLACEHOLDER.fullmatch, words)):
        return Flaw(row, cause, "correct it", as_missing, few_values)
    if are_measurements(words[:_MOST_CATEGORIES]):
        return Flaw(row, cause, "write plain numbers, without a unit or brackets", (), few_values)
    is_slip = is_word.sum() == 1
    are_codes = is_word.mean() > _RARE and any(re.search(r"\d", word) for word in words)
    if not is_slip and (few_values or are_codes):
        as_missing = ()
    otherwise = "correct it"
    if row == 0 and is_slip:
        otherwise = "correct it, delete a row of units, or check --header-row"
    return Flaw(row, cause, otherwise, as_missing, few_values)


def ambiguous_mark(texts: Texts, row: int, likely: str) -> Flaw:
    text = texts[row].as_py()
    values, other = readings(text), OTHER_MARK[likely]
    low, high = sorted(values.values())
    return Flaw(
        row,
        f"holds {quoted(text)}, which may be {low:g} or {high:g}",
        f"--decimal {other} if it is {values[other]:g}",
        (f"--decimal {likely}",),
    )


def ambiguous_order(texts: Texts, row: int) -> Flaw:
    text = texts[row].as_py()
    day_first, month_first = (date_text(day_number(text, order)) for order in ORDERS)
    return Flaw(
        row,
        f"holds {quoted(text)}, which may be {day_first} or {month_first}",
        "--date-order mdy if the month comes first",
        ("--date-order dmy",),
    )


def _is_infinite(text: str) -> bool:
    is_spelled = text.casefold().lstrip("+-") in ("inf", "infinity", "∞")
    return is_spelled or any(map(math.isinf, readings(text).values()))


def _other_notation(texts: Texts, row: int, notation: Notation) -> Flaw:
    found = f"holds {quoted(texts[row].as_py())}"
    own = read_numbers(texts[row : row + 1], None, None).notation
    if own.unit != notation.unit and (own.unit or own.mark in (None, notation.mark)):
        cause = f"{found}, but other cells of the column are in {notation.unit}"
        return Flaw(row, cause, "use one unit throughout")
    cause = f"{found}, whose decimal mark differs from the column's {notation.mark!r}"
    return Flaw(row, cause, "use one mark throughout, and check --decimal")
