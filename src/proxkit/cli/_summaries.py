"""Rows below the header that are not data: totals, footnotes and repeats of the header."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import at_rows, cleaned_texts, is_among, is_empty, matches
from proxkit.cli._grid import Grid
from proxkit.cli._numbers import is_number, plain_numbers, read_numbers

_TOTAL = (
    "(?:grand |sub-? ?)?totals?|sum|totale?s?|total général|totaal|totalt|summe|zwischensumme|"
    "gesamt|gesamtsumme|gesamtergebnis|insgesamt|somme|suma|summa|razem|итого|всего|合計|合计|总计"
)
_IS_TOTAL = re.compile(rf"(?:{_TOTAL}) ?:?", re.IGNORECASE)
_MENTIONS_TOTAL = rf"(?i)^\s*(?:{_TOTAL})(?:$|[\s:(,])|\s(?:{_TOTAL})[\s:]*$"
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    **dict.fromkeys(("mean", "average", "avg", "mittelwert", "durchschnitt", "moyenne"), np.mean),
    **dict.fromkeys(("min", "minimum"), np.min),
    **dict.fromkeys(("max", "maximum"), np.max),
    **dict.fromkeys(("sd", "std", "stdev"), lambda values: np.std(values, ddof=1)),
    "median": np.median,
    "count": len,
}
_FOOTNOTE = re.compile(r"(?:data )?(?:sources?|notes?|quelle)\b.{0,3}:|[*#©†]+ ?\D", re.IGNORECASE)

# Labels are looked for in the first columns, and in every column of the last rows.
_LABEL_COLUMNS, _LAST_ROWS = 3, 10
# So many numbers of a row are compared with the rest of their columns.
_CHECKED_COLUMNS = 8
# Published totals are rounded, but only an exact one is believed without a label.
_ROUNDING, _EXACT = 1e-2, 1e-9


def footnote_rows(grid: Grid, body: Array) -> Array:
    """Return the last rows, if they start like a remark or are lone texts after an empty row."""
    tail = body[1:][-_LAST_ROWS:]
    start = len(tail)
    for position, cells in reversed(list(enumerate(grid.rows(tail)))):
        first, *others = filter(None, cells)
        is_marked = _FOOTNOTE.match(first) is not None and not any(map(is_number, others))
        is_lone = len(cells) > 1 and not others and not is_number(first)
        if not (is_marked or is_lone):
            break
        if is_marked or tail[position] - 1 not in body:
            start = position
    return tail[start:]


def repeated_headers(grid: Grid, body: Array, header: int) -> Array:
    """Return the rows that equal the header, as in files that were joined."""
    rows = body if len(grid.columns) > 1 else body[:0]
    for name, column in zip(grid.rows([header])[0], grid.columns, strict=True):
        if rows.size:
            rows = rows[is_among(cleaned_texts(at_rows(column, rows)), [name])]
    return rows


def total_rows(grid: Grid, body: Array, columns: Sequence[int], mark: str | None) -> Array:
    """Return the rows that sum up others. Total may be a firm, so the numbers have to agree."""
    labels = _last_labels(grid, body)
    is_labelled = np.zeros(len(body), bool)
    is_labelled[list(labels)] = True
    for index in columns[:_LABEL_COLUMNS]:
        texts = grid.columns[index]
        if plain_numbers(at_rows(texts, body)) is None:
            is_labelled |= matches(texts, _MENTIONS_TOTAL)[body]
    is_candidate = is_labelled.copy()
    is_candidate[-1] = True
    candidates = np.flatnonzero(is_candidate)
    compared, agreeing = np.zeros((2, len(candidates)), int)
    for values in _number_columns(grid, body, columns, candidates, mark):
        found = values[candidates]
        agrees = np.zeros(len(candidates), bool)
        if is_labelled.any():
            agrees = _are_sums(values, is_labelled, candidates)
        for position, label in labels.items():
            at = np.searchsorted(candidates, position)
            agrees[at] |= _is_statistic(label, found[at], values[~is_labelled])
        if not is_labelled[-1]:
            agrees[-1] = _is_exact_sum(found[-1], values[:-1][~is_labelled[:-1]])
        compared += ~np.isnan(found)
        agreeing += agrees
    # A row of totals also holds ratios and years, so a plain Total at the end needs just one sum.
    needed = np.maximum(compared / 2, np.where(is_labelled[candidates], 1, 2))
    for position, label in labels.items():
        if _IS_TOTAL.fullmatch(label):
            at = np.searchsorted(candidates, position)
            needed[at] = min(compared[at], 1)
    return np.asarray(body[candidates[agreeing >= needed]])


def summary_label(cells: Sequence[str]) -> str | None:
    """Return the cell of a row that says Total, Mean or the like."""
    return next((cell for cell in cells if _IS_TOTAL.fullmatch(cell) or _statistic(cell)), None)


def _statistic(label: str) -> Callable[[Array], Any] | None:
    return _STATISTICS.get(label.casefold().rstrip(":. "))


def _last_labels(grid: Grid, body: Array) -> dict[int, str]:
    """Return the labels of the closing rows by position, if they are no category of the data."""
    labels = {}
    for position, cells in zip(
        range(len(body) - 1, 0, -1), grid.rows(body[::-1][:_LAST_ROWS]), strict=False
    ):
        label = summary_label(cells)
        if label is None:
            break
        if is_among(cleaned_texts(grid.columns[cells.index(label)].take(body)), [label]).sum() > 1:
            break
        labels[position] = label
    return labels


def _number_columns(
    grid: Grid, body: Array, columns: Sequence[int], candidates: Array, mark: str | None
) -> Iterator[Array]:
    """Yield the values of some columns in which a candidate has a number, with NaN for words."""
    separator = grid.dialect.separator if grid.sheet is None else ","
    found = 0
    for index in columns:
        sample = cleaned_texts(grid.columns[index].take(body[candidates[-_LAST_ROWS:]]))
        if found < _CHECKED_COLUMNS and any(map(is_number, sample.to_pylist())):
            found += 1
            texts = cleaned_texts(at_rows(grid.columns[index], body))
            is_written = ~is_empty(texts)
            values = np.full(len(body), np.nan)
            values[is_written] = read_numbers(texts.filter(is_written), mark, separator).values
            yield np.where(np.isfinite(values), values, np.nan)


def _are_sums(values: Array, is_labelled: Array, candidates: Array) -> Array:
    """Whether each candidate is the sum of all the data, or of the run before it or after it."""
    runs = np.cumsum(is_labelled) - is_labelled
    is_term = ~is_labelled & ~np.isnan(values)
    size = runs[-1] + 2
    sums = np.bincount(runs[is_term], values[is_term], size)
    counts = np.bincount(runs[is_term], values[is_term] != 0, size)
    found, own = values[candidates], runs[candidates]
    agrees = np.zeros(len(candidates), bool)
    for total, count in (sums.sum(), counts.sum()), *((sums[k], counts[k]) for k in (own, own + 1)):
        agrees |= np.isclose(found, total, _ROUNDING, 0) & (count > 1)
    return agrees


def _is_statistic(label: str, value: float, data: Array) -> bool:
    if len(data := data[~np.isnan(data)]) < 2:
        return False
    if statistic := _statistic(label):
        return bool(np.isclose(value, statistic(data), _ROUNDING, 0))
    # A total may count cells or rows that have since been removed.
    is_beyond = value > data.max() and value > data.sum() / 2 > 0
    return bool(is_beyond or np.isclose(value, data.mean(), _ROUNDING, 0))


def _is_exact_sum(value: float, data: Array) -> bool:
    data = data[~np.isnan(data)]
    is_telling = np.count_nonzero(data) > 2 and abs(value) > np.abs(data).max()
    return bool(is_telling and np.isclose(value, data.sum(), _EXACT, 0))
