"""What single cells mean: text, missing values, and numbers with either decimal mark."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxkit._core.arrays import Array

MISSING_WORDS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})

OTHER_MARK = {".": ",", ",": "."}

# No-break spaces become plain ones, and marks of no width go.
_INVISIBLE = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b\u200e\u200f")
_TYPOGRAPHY = str.maketrans("−－＋．，’", "--+.,'")


def _grammar(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{OTHER_MARK[mark]} '])\d{{3}}(?:\1\d{{3}})*"
    whole = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{whole}|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {mark: _grammar(mark) for mark in OTHER_MARK}
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\-{mark}]") for mark in OTHER_MARK}
_TO_PYTHON = {mark: str.maketrans(mark, ".", OTHER_MARK[mark] + " '") for mark in OTHER_MARK}
_BEFORE_NUMBER = r"[$€£¥₹(]|R\$|USD|EUR|GBP|CHF"
_WITH_UNIT = re.compile(rf"[+-]?({_BEFORE_NUMBER})? ?([+-]?\d[\d.,' ]{{0,30}})([^\d.,]{{0,12}})")


def text_of(cell: Any) -> str:
    """Return a cell as a CSV file would hold it."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return repr(float(cell) + 0.0).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def cleaned(cell: Any) -> str:
    """Return a cell's text without stray spaces, and with one spelling of each accent."""
    text = cell if type(cell) is str else text_of(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def number(text: str, mark: str) -> float:
    """Return the value under this decimal mark, or NaN if the text is no number."""
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    return float(text.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(text) else math.nan


def is_number(text: str) -> bool:
    return not (math.isnan(number(text, ".")) and math.isnan(number(text, ",")))


def numbers(texts: Sequence[str], mark: str) -> Array:
    """Return `number` of each text."""
    if not _NOT_PLAIN[mark].search("".join(texts)):
        try:
            plain = texts if mark == "." else (text.replace(",", ".") for text in texts)
            return np.fromiter(map(float, plain), float, len(texts))
        except ValueError:
            pass  # Dates, for one, have the same characters.
    known = {text: number(text, mark) for text in set(texts)}
    return np.fromiter(map(known.__getitem__, texts), float, len(texts))


def proven_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    for text in texts:
        if "." in text or "," in text or not text.isascii():
            marks = [mark for mark in OTHER_MARK if not math.isnan(number(text, mark))]
            if len(marks) == 1:
                return marks[0]
    return None


def is_ambiguous(text: str) -> bool:
    """Whether the text, like 1,234, is a different number under each decimal mark."""
    return ("." in text or "," in text) and abs(number(text, ".") - number(text, ",")) > 0


def are_measurements(distinct: Sequence[str]) -> bool:
    """Whether most texts are numbers with one unit, like 12.5 kg, and not labels, like 2nd."""
    found = filter(None, (_WITH_UNIT.fullmatch(text.translate(_TYPOGRAPHY)) for text in distinct))
    matches = [match for match in found if (match[1] or match[3]) and is_number(match[2].strip())]
    if not matches:
        return False
    ((before, after), count), *_ = Counter((m[1], m[3]) for m in matches).most_common(1)
    has_symbol = before is not None or after in ("%", "€", "$", "£")
    has_fraction = any(not match[2].strip().isdigit() for match in matches)
    return 2 * count > len(distinct) and (has_symbol or has_fraction or count > 10)
