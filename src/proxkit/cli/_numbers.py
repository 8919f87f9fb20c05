"""Numbers as people write them: either decimal mark, thousands, and currency or percent signs.

The patterns are written in what Python's `re` and Arrow's RE2 have in common.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from proxkit._core.arrays import Array
from proxkit.cli._cells import Texts, as_texts, holds_any, is_ascii, mapped, matches, text_of

OTHER_MARK = {".": ",", ",": "."}
PERCENT = "%"

_TYPOGRAPHY = str.maketrans("−－＋．，’％￥０１２３４５６７８９", "--+.,'%¥0123456789")
_SAMPLE_CELLS = 100


def _unsigned(mark: str) -> str:
    grouped = [f"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in OTHER_MARK[mark] + " '"]
    if mark == ".":
        grouped.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # Lakhs and crores.
    plain = f"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"(?:{plain}|(?:{'|'.join(grouped)})(?:[{mark}][0-9]*)?)"


_NUMBER = {mark: f"^[+-]?{_unsigned(mark)}$" for mark in OTHER_MARK}
_DIGITS = f"(?:{_unsigned('.')}|{_unsigned(',')})"
_BRACKETED = rf"^\(({_DIGITS})\)$"
_AMBIGUOUS = "^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_SIGNS = "[$€£¥₹₩₽₺₪₫₱₴₦฿¢]"
_CODES = r"(?:US|[RACS]|HK|NZ)\$|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
_CURRENCY = f"(?:{_CODES}|{_SIGNS})"
_UNIT = re.compile(f"{_CURRENCY}|{PERCENT}")
# Where these are used, a comma in an amount groups thousands.
_POINT_CURRENCIES = ("$", "US$", "USD", "£", "GBP", "¥", "JPY", "₹", "INR")


def _amount(unit: str) -> str:
    """Return the pattern of −$5, $−5, 5 €, and accountants' ($5), $(5) and $ - for zero."""
    bare = f"(?:{unit} *{_DIGITS}|{_DIGITS} *{unit})"
    inside = rf"{unit} *(?:[+-]{_DIGITS}|\({_DIGITS}\)|-)"
    return rf"^(?:[+-]? ?{bare}|\({bare}\)|{inside}|- +{unit})$"


_AMOUNT = _amount(f"(?:{_CURRENCY}|{PERCENT})")
_NUMERIC = f"^[+-]?{_DIGITS}$|{_AMOUNT}"
_MEASUREMENT = re.compile(rf"(\()?([+-]?{_DIGITS}) ?([^\d.,]{{0,12}})")

SIGNED_QUANTITY = (
    rf"^[+-] ?(?:{_SIGNS} *|(?:{_CODES}) +)?{_DIGITS}"
    rf"(?: *(?:[%‰]|{_CURRENCY}|[A-Za-zµ°]{{1,12}}[²³]?(?:/[A-Za-z]{{1,4}})?))?$|^- +{_SIGNS}$"
)
"""−24%, −$3.50 or +5 kg: no operator, bracket or cell address that a spreadsheet could act on."""


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers. `mark` is None if no cell shows one.

    `before` and `after` are the currency or percent sign on its side, with any space.
    """

    mark: str | None = None
    before: str = ""
    after: str = ""

    @property
    def unit(self) -> str | None:
        return (self.before + self.after).strip() or None

    def written(self, value: float, usual_mark: str) -> str:
        if self.unit == PERCENT:
            value *= 100
        digits = text_of(abs(value)).replace(".", self.mark or usual_mark)
        return f"{'-' if value < 0 else ''}{self.before}{digits}{self.after}"


@dataclass(frozen=True, eq=False)
class Numbers:
    """The values of some cells, with NaN for those that are no number in the column's notation.

    `doubtful` is the position of a cell like 1,234 if no other shows the decimal mark. The mark of
    `notation` is then the customary one, or None if there is none.
    """

    values: Array
    notation: Notation
    doubtful: int | None = None


def plain_typography(text: str) -> str:
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def is_number(text: str) -> bool:
    """Whether a text is a number under some decimal mark, with or without a currency or percent."""
    return re.match(_NUMERIC, plain_typography(text)) is not None


def are_numbers(texts: Texts) -> Array:
    return matches(_with_plain_typography(texts), _NUMERIC)


def plain_numbers(texts: Texts) -> Array | None:
    """Return the values if all the cells are finite numbers as programs write them."""
    try:
        # Arrow goes on to the end after a failure, and failing is slow.
        pc.cast(texts[:_SAMPLE_CELLS], pa.float64())
        values = np.asarray(pc.cast(texts, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def read_numbers(texts: Texts, given_mark: str | None, separator: str | None) -> Numbers:
    """Read the cells of one column. `separator` is that of its file, if it is a text file."""
    mark = given_mark or _early_mark(texts)
    # Most columns hold nothing but digits and one mark, and need no patterns.
    other_marks = OTHER_MARK[mark] if mark else "," if separator == "," else ".,"
    if not holds_any(texts, other_marks):
        plain = plain_numbers(pc.replace_substring(texts, ",", ".") if mark == "," else texts)
        if plain is not None and (mark or not holds_any(texts, ".")):
            return Numbers(plain, Notation(mark))
        if plain is not None:
            first = pc.index(pc.match_substring(texts, "."), True).as_py()
            is_doubtful = re.match(_AMBIGUOUS, texts[first].as_py())
            return Numbers(plain, Notation("."), first if is_doubtful else None)
    texts = _with_plain_typography(texts)
    digits, before, after = _without_unit(texts)
    digits = _without_brackets(digits)
    mark, doubtful = given_mark or _early_mark(digits) or shown_mark(digits), None
    if mark is None and (is_ambiguous := matches(digits, _AMBIGUOUS)).any():
        doubtful = int(np.argmax(is_ambiguous))
        mark = _customary_mark(digits, is_ambiguous, (before + after).strip(), separator)
    notation = Notation(mark, before, after)
    values = values_under(digits, mark or ".")
    if notation.unit == PERCENT:
        # A 5 among percentages may be 5% or 500%.
        values = np.where(matches(texts, PERCENT) | (values == 0), values / 100, np.nan)
    return Numbers(values, notation, doubtful)


def values_under(texts: Texts, mark: str) -> Array:
    """Return the value of each cell under this decimal mark, or NaN if it is no plain number."""
    is_valid = matches(texts, _NUMBER[mark])
    digits = texts.filter(is_valid)
    if matches(digits, gaps := f"[{OTHER_MARK[mark]} ']").any():
        digits = pc.replace_substring_regex(digits, gaps, "")
    values = np.full(len(texts), np.nan)
    values[is_valid] = pc.cast(pc.replace_substring(digits, mark, "."), pa.float64())
    return values


def shown_mark(texts: Texts) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    by_point, by_comma = (matches(texts, _NUMBER[mark]) for mark in ".,")
    if not (is_proof := by_point != by_comma).any():
        return None
    return "." if by_point[np.argmax(is_proof)] else ","


def readings(text: str) -> dict[str, float]:
    """Return the value of a cell like $1,234 under each decimal mark."""
    digits, _, _ = _without_unit(as_texts([plain_typography(text)]))
    return {mark: float(values_under(digits, mark)[0]) for mark in OTHER_MARK}


def are_measurements(different: Sequence[str]) -> bool:
    """Whether most texts are numbers with one unit, like 12.5 kg, and not labels, like 2nd."""
    found = (_MEASUREMENT.fullmatch(plain_typography(text)) for text in different)
    with_unit = [match for match in found if match and match[3]]
    if not with_unit:
        return False
    ((_, count),) = Counter(match[3] for match in with_unit).most_common(1)
    is_quantity = any(match[1] or not match[2].isdigit() for match in with_unit)
    return 2 * count > len(different) and (is_quantity or count > 10)


def _early_mark(texts: Texts) -> str | None:
    """Return `shown_mark` of the first cells. Usually the very first is enough."""
    if not holds_any(texts, ".,"):
        return None
    for cell in texts[:_SAMPLE_CELLS]:
        marks = [mark for mark in OTHER_MARK if re.match(_NUMBER[mark], cell.as_py())]
        if len(marks) == 1:
            return marks[0]
    return None


def _with_plain_typography(texts: Texts) -> Texts:
    return texts if is_ascii(texts) else mapped(plain_typography, texts)


def _without_unit(texts: Texts) -> tuple[Texts, str, str]:
    """Take the sign of the first amount off all that have it, and return it for its side."""
    is_amount = matches(texts, _AMOUNT)
    if not is_amount.any():
        return texts, "", ""
    first = texts[int(np.argmax(is_amount))].as_py()
    (unit,) = _UNIT.findall(first)
    pattern = re.escape(unit)
    digits = pc.replace_substring_regex(texts, rf" *{pattern} *|\)", "")
    for spelling, plain in ((r"^\(|^- ", "-"), (r"^\+ ", ""), ("^-$", "0")):
        digits = pc.replace_substring_regex(digits, spelling, plain)
    digits = pc.if_else(matches(texts, _amount(pattern)), digits, texts)
    if after := re.search(rf"[\d.,]( ?) *{pattern}", first):
        return digits, "", after[1] + unit
    return digits, f"{unit} " if f"{unit} " in first else unit, ""


def _without_brackets(texts: Texts) -> Texts:
    """Read (5) as −5 beside other numbers, if the column has no other way to write one."""
    is_bracketed = matches(texts, _BRACKETED)
    if not is_bracketed.any() or is_bracketed.all() or matches(texts, "^-[0-9.,]").any():
        return texts
    return pc.replace_substring_regex(texts, _BRACKETED, r"-\1")


def _customary_mark(
    digits: Texts, is_ambiguous: Array, unit: str, separator: str | None
) -> str | None:
    """Settle 1,234 or 1.234 by its own column and the file's separator, where they are enough."""
    ambiguous = digits.filter(is_ambiguous)
    has_comma = matches(ambiguous, ",")
    if has_comma.any() and not has_comma.all():
        return None
    sign = "," if has_comma.any() else "."
    if (sign, separator) == (".", ",") or (sign == "," and unit in _POINT_CURRENCIES):
        return "."
    # A format that pads the fraction 1,050 with a zero would have written 850 as 850,000.
    if matches(ambiguous, "0$").any() and matches(digits, "^[+-]?[1-9][0-9]{2}$").any():
        return OTHER_MARK[sign]
    is_whole_column = not matches(digits, "^[+-]?[0-9]+$").any()
    if is_whole_column and separator is not None and sign == ("," if separator == ";" else "."):
        return sign
    return None
