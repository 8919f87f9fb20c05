"""The text of cells, one at a time and by the column."""

import datetime
import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from proxkit._core.arrays import Array

Texts: TypeAlias = pa.StringArray
"""A column of cells without nulls. Arrow works on it with no Python object for each cell."""

MISSING_WORDS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})

# No-break spaces become plain ones, and marks of no width go.
_INVISIBLE = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b\u200e\u200f")
# How xlsx spells a UTF-16 unit that XML cannot hold: a carriage return is _x000D_.
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")


def text_of(cell: Any) -> str:
    """Return a cell as a CSV file would hold it."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return repr(float(cell) + 0.0).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def unescaped(text: str) -> str:
    """Return the text that a workbook's cell stands for."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def cleaned(text: str) -> str:
    """Return a cell's text without stray spaces, and with one spelling of each accent."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def as_texts(cells: Iterable[str]) -> Texts:
    return pa.array(cells, pa.string())


def at_rows(texts: Texts, rows: Array) -> Texts:
    """Return the cells of some rising rows, without a copy if they are consecutive."""
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return texts.slice(rows[0], len(rows))
    return texts.take(rows)


def cleaned_texts(texts: Texts) -> Texts:
    if not is_ascii(texts):
        return mapped(cleaned, texts)
    return pc.ascii_trim_whitespace(texts) if holds_any(texts, string.whitespace) else texts


def is_ascii(texts: Texts) -> bool:
    return _bytes(texts).isascii()


def holds_any(texts: Texts, letters: str) -> bool:
    """Whether any cell holds one of some ASCII letters."""
    found = _bytes(texts)
    return any(letter in found for letter in letters.encode())


def _bytes(texts: Texts) -> bytes:
    """Return all the cells in UTF-8, joined, as Arrow stores them."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return b""
    ends = np.frombuffer(offsets, np.int32)
    return bytes(memoryview(data)[ends[texts.offset] : ends[texts.offset + len(texts)]])


def distinct(texts: Texts) -> tuple[list[str], Array]:
    """Return the different texts in order of appearance, and each cell's position among them."""
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), np.asarray(encoded.indices, np.intp)


def mapped(function: Callable[[str], str], texts: Texts) -> Texts:
    """Apply a function to each cell, calling it once for each different text."""
    different, positions = distinct(texts)
    return as_texts(list(map(function, different))).take(positions)


def matches(texts: Texts, pattern: str) -> Array:
    """Return which cells hold a match of a regular expression, in RE2's syntax."""
    return np.asarray(pc.match_substring_regex(texts, pattern), bool)


def is_empty(texts: Texts) -> Array:
    return np.asarray(np.asarray(pc.binary_length(texts)) == 0)


def is_among(texts: Texts, words: Sequence[str]) -> Array:
    """Return which cells are one of the words, in any case."""
    lower = pc.utf8_lower
    if is_ascii(texts):
        lower, initials = pc.ascii_lower, "".join(word[:1] for word in words)
        if all(words) and not holds_any(texts, initials + initials.swapcase()):
            return np.zeros(len(texts), bool)
    return np.asarray(pc.is_in(lower(texts), pc.utf8_lower(as_texts(words))), bool)


def replaced(texts: Texts, rows: Array, cells: Iterable[str]) -> Texts:
    """Return the column with other cells in some rows, which are given in rising order."""
    mask = np.zeros(len(texts), bool)
    mask[rows] = True
    return pc.replace_with_mask(texts, pa.array(mask), as_texts(cells))
