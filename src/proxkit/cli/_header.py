"""Finding the row of column names below titles and export details."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import MISSING_WORDS
from proxkit.cli._dates import is_date
from proxkit.cli._grid import Grid
from proxkit.cli._messages import Refusal, folded, listed, note
from proxkit.cli._numbers import is_number

_SAMPLE_ROWS, _DEEPEST_HEADER = 100, 50
_YEARS = range(1800, 2101)


def find_header(grid: Grid, rows: Array, path: Path, wanted: Sequence[str]) -> int:
    """Return the header's index. `rows` are the indices of the rows that are not empty."""
    rows = rows[:_SAMPLE_ROWS]
    texts = grid.rows(rows)
    candidates = _candidates(np.array([list(map(bool, row)) for row in texts]))
    named = _holding_names(texts, candidates, wanted)
    chosen = _first_after_details(texts, rows, candidates) if named is None else named
    if named is None:
        _check_names(texts[chosen], texts[chosen + 1 :], rows[chosen] + 1, chosen > 0, path)
    elif _resembles_data(texts[chosen], texts[chosen + 1 :]):
        note(
            f"row {rows[chosen] + 1} of {path} looks like data, but was taken as the header; pass "
            "--header-row 0 if there is none"
        )
    if chosen:
        note(
            f"took row {rows[chosen] + 1} of {path} as the header and did not use the rows above "
            "it; --header-row chooses another"
        )
    return int(rows[chosen])


def _check_names(
    cells: list[str], below: list[list[str]], row: int, has_rows_above: bool, path: Path
) -> None:
    """Refuse a header that looks like a row of data."""
    names = [cell for cell in cells if cell]
    numeric = list(filter(is_number, names))
    is_mostly_numbers = bool(numeric) and (2 * len(numeric) > len(names) or has_rows_above)
    if (is_mostly_numbers and not _are_rising(numeric)) or _resembles_data(cells, below):
        what = "numbers" if numeric else "values"
        raise Refusal(
            f"row {row} of {path} holds {what} ({listed(names)}) where column names should be; "
            "pass --header-row 0 if there are no names, or else give their row with --header-row, "
            "and check --separator"
        )
    if numeric == names:
        note(
            f"took the numbers in row {row} of {path} as column names; if they are data, pass "
            "--header-row 0"
        )


def _are_rising(numbers: list[str]) -> bool:
    """Years, wavelengths and column numbers are names, but they are whole and they rise."""
    counts = [int(name) for name in numbers if name.isdecimal()]
    return len(counts) == len(numbers) > 1 and counts == sorted(set(counts))


def _resembles_data(cells: list[str], below: list[list[str]]) -> bool:
    """Whether no cell is a word above values, and some cell is of a piece with its column."""
    is_data, numbers = False, {}
    for position, cell in enumerate(cells):
        column = (row[position] for row in below)
        known = [text for text in column if text and text.casefold() not in MISSING_WORDS]
        if not cell or not known:
            continue
        if 2 * sum(map(_is_value, known)) <= len(known):
            is_data |= cell in known
        elif is_number(cell):
            numbers[position] = known
        elif is_date(cell):
            is_data |= is_date(known[0])
        elif cell.casefold() in MISSING_WORDS:
            is_data = True
        else:
            return False
    names = [cells[position] for position in numbers]
    if _are_rising(names):
        are_positions = all(map(_is_column_number, names, numbers))
        are_labels = are_positions or all(map(_is_year, names))
        return is_data or (not are_labels and all(map(_is_near, names, numbers.values())))
    # A lone year is a name, unless it stands above years.
    return is_data or any(
        not _is_year(name) or all(map(_is_year, column))
        for name, column in zip(names, numbers.values(), strict=True)
    )


def _is_near(whole_number: str, column: list[str]) -> bool:
    """Whether a column holds whole numbers, and this one is within a factor of two of theirs."""
    if not all(map(str.isdecimal, column)):
        return False
    return min(map(int, column)) / 2 <= int(whole_number) <= 2 * max(map(int, column))


def _is_column_number(cell: str, position: int) -> bool:
    return abs(int(cell) - position) <= 1


def _is_year(text: str) -> bool:
    return text.isdecimal() and int(text) in _YEARS


def _is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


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
