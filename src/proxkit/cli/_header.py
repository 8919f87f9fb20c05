"""Finding the row of column names below titles and export details."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import MISSING_WORDS, cleaned, is_number
from proxkit.cli._messages import Refusal, folded, listed, note

_SAMPLE_ROWS, _DEEPEST_HEADER = 100, 50


def find_header(cells: Array, rows: Array, path: Path, wanted: Sequence[str]) -> int:
    """Return the header's index. `rows` are the indices of the rows that are not empty."""
    rows = rows[:_SAMPLE_ROWS]
    texts = [list(map(cleaned, cells[row])) for row in rows]
    candidates = _candidates(np.array([list(map(bool, row)) for row in texts]))
    named = _holding_names(texts, candidates, wanted)
    chosen = _first_after_details(texts, rows, candidates) if named is None else named
    if named is None:
        _check_names([text for text in texts[chosen] if text], rows[chosen] + 1, chosen > 0, path)
    if chosen:
        note(
            f"took row {rows[chosen] + 1} of {path} as the header and did not use the rows above "
            "it; --header-row chooses another"
        )
    return int(rows[chosen])


def _check_names(names: list[str], row: int, has_rows_above: bool, path: Path) -> None:
    """Refuse a header that looks like a row of data."""
    numeric = list(filter(is_number, names))
    if not numeric or (2 * len(numeric) <= len(names) and not has_rows_above):
        return
    # Years and column numbers are names, but they rise.
    counts = [int(name) for name in numeric if name.isdecimal()]
    if len(counts) < max(len(numeric), 2) or counts != sorted(set(counts)):
        raise Refusal(
            f"row {row} of {path} holds numbers ({listed(names)}) where column names should be; "
            "give the row of the names with --header-row, or 0 if there is none, and check "
            "--separator"
        )
    if numeric == names:
        note(f"took the numbers in row {row} of {path} as column names; see --header-row")


def _candidates(filled: Array) -> list[int]:
    """Return the rows that are wide enough to name the columns of the rows at the bottom."""
    body = filled[len(filled) // 2 :]
    counts = body.sum(axis=0)
    used = (counts > len(body) / 2) | (counts >= max(len(body) / 5, 3))
    used = used if used.any() else filled.any(axis=0)
    head = filled[:_DEEPEST_HEADER]
    covered, width = head[:, used].sum(axis=1), used.sum()
    # A first column of row labels often has no name.
    lacks_corner = ~head[:, np.argmax(used)] & (covered == width - 1) & (covered > 0)
    is_wide = (covered == width) | lacks_corner | (covered >= max(0.8 * width, 2))
    return [int(row) for row in np.flatnonzero(is_wide)] or [0]


def _holding_names(texts: list[list[str]], wide: list[int], wanted: Sequence[str]) -> int | None:
    """Return the row with the most wanted names. Among equals it is the first wide one."""
    names = set(map(folded, wanted))
    best, found = (0, False), None
    for index, row in enumerate(texts[:_DEEPEST_HEADER] if names else ()):
        if index > wide[0] and any(map(is_number, row)):
            continue  # A value in the data may equal a name.
        if index in wide or sum(map(bool, row)) > 1:
            merit = (len(names.intersection(map(folded, row))), index in wide)
            if merit[0] and merit > best:
                best, found = merit, index
    return found


def _first_after_details(texts: list[list[str]], rows: Array, wide: list[int]) -> int:
    """Return the first wide row, unless an empty row and then a row of names follow it."""

    def has_values(index: int) -> bool:
        return any(is_number(text) or text.casefold() in MISSING_WORDS for text in texts[index])

    for index in wide[1:10]:
        follows_gap = rows[index] > rows[index - 1] + 1
        is_full = sum(map(bool, texts[index])) >= sum(map(bool, texts[wide[0]]))
        precedes_values = index + 1 < len(texts) and has_values(index + 1)
        if follows_gap and is_full and precedes_values and not has_values(index):
            return index
    return wide[0]
