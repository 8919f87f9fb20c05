"""From a table to the X and y of an estimator."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit.cli._cells import text_of
from proxkit.cli._columns import (
    Column,
    detected_column,
    first_gap,
    incomplete_rows,
    number_column,
    text_column,
)
from proxkit.cli._messages import Refusal, counted, folded, listed, note, quoted
from proxkit.cli._options import Fitting
from proxkit.cli._table import Table

_FEW_LEVELS = 10
_SPARSE_BELOW = 0.1
_ID_NAME = re.compile(r"(.*[\W_])?(id|index)")


@dataclass(frozen=True, eq=False)
class Design:
    """The rows to fit. A text column has a 0/1 column of X for each of its levels.

    `levels` maps each column's name to its levels, or to None for numbers. With `classes`, y holds
    positions among them. `left_out` maps the columns that were not used to the reason.
    """

    X: Any
    y: Array
    target: str
    classes: list[str] | None
    levels: dict[str, list[str] | None]
    left_out: dict[str, str]
    skipped_rows: int

    @property
    def widths(self) -> Array:
        return np.array([1 if each is None else len(each) for each in self.levels.values()])


def build_design(table: Table, fitting: Fitting) -> Design:
    as_text, dropped = set(map(table.find, fitting.text)), set(map(table.find, fitting.drop))
    target = _target(table, fitting, as_text, dropped)
    columns, left_out = [], {}
    for index, name in table.names.items():
        if index == target.index or index in dropped:
            continue
        if index in as_text:
            columns.append(text_column(table, index))
        elif index in table.unnamed:
            left_out[name] = "unnamed"
        elif (column := detected_column(table, index)).is_missing.all():
            left_out[name] = "empty"
        elif column.is_text and _is_id_like(column):
            left_out[name] = "id-like"
        else:
            columns.append(column)
    remarks = _left_out_remarks(left_out)
    if not columns:
        raise Refusal("; ".join([f"{table.path} has no column to predict from", *remarks]))
    for remark in remarks:
        note(remark)
    kept = _complete_rows(table, [target, *columns], fitting.missing)
    target, columns = target.only(kept), [column.only(kept) for column in columns]
    for column in (target, *columns):
        _point_out_doubts(column, is_target=column is target)
    y, classes = _responses(table, target, fitting.model)
    encoded = [_encoded(column) for column in columns]
    levels = {column.name: found for column, (_, found) in zip(columns, encoded, strict=True)}
    return Design(_matrix(encoded), y, target.name, classes, levels, left_out, int((~kept).sum()))


def _target(table: Table, fitting: Fitting, as_text: set[int], dropped: set[int]) -> Column:
    index = table.find(fitting.target)
    if index in dropped:
        raise Refusal(f"{quoted(table.names[index])} is the target, so --drop cannot name it")
    if fitting.model in ("lasso", "elastic-net"):
        if index in as_text or detected_column(table, index).is_text:
            raise Refusal(
                f"--model {fitting.model} needs a target of numbers, but "
                f"{quoted(table.names[index])} holds text; use --model logistic"
            )
        return number_column(table, index)
    if index in as_text:
        return text_column(table, index)
    column = detected_column(table, index)
    if (column.is_text or fitting.model == "logistic") and _is_id_like(column):
        advice = "choose another --target" if column.is_text else "use --model lasso"
        raise Refusal(
            f"the target {quoted(column.name)} has too many values to be classes; {advice}"
        )
    return column


def _is_id_like(column: Column) -> bool:
    known = column.values[~column.is_missing]
    distinct = len(set(known))
    return distinct == len(known) > 2 or distinct > max(len(known) / 2, _FEW_LEVELS)


def _left_out_remarks(left_out: dict[str, str]) -> list[str]:
    reasons = {
        "unnamed": "the header has no name there",
        "empty": "no cell has a value",
        "id-like": "text that differs in most rows looks like an id; --text encodes it anyway",
    }
    groups = {kind: [name for name, why in left_out.items() if why == kind] for kind in reasons}
    return [f"left out {listed(names)}: {reasons[kind]}" for kind, names in groups.items() if names]


def _complete_rows(table: Table, columns: list[Column], missing: str) -> Array:
    skipped = incomplete_rows(table, columns)
    if skipped.any():
        if missing == "error":
            raise Refusal(
                f"{first_gap(table, columns)}; pass --missing skip to fit without those rows, "
                "--drop the column, or fill in numbers with proxkit complete"
            )
        note(f"skipped {table.row_numbers(skipped)} for missing values")
    if (count := int((~skipped).sum())) < 2:
        raise Refusal(f"{table.path} has {counted(count, 'complete row')}; a fit needs two")
    return ~skipped


def _point_out_doubts(column: Column, is_target: bool) -> None:
    name, values = quoted(column.name), column.values
    if column.is_text:
        counts, spellings = Counter(values), defaultdict(list)
        for level in sorted(counts):
            spellings[folded(level)].append(level)
        if rivals := next((found for found in spellings.values() if len(found) > 1), None):
            note(f"{listed(rivals)} count as different categories of {name}")
        if not is_target and (lone := [level for level, count in counts.items() if count == 1]):
            note(f"only one row has each of these categories of {name}: {listed(lone)}")
    elif not is_target and len(values) > _FEW_LEVELS:
        counts_rows = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts_rows or (_ID_NAME.fullmatch(folded(column.name)) and _is_id_like(column)):
            note(f"{name} looks like an id but was used as a number; --drop leaves it out")


def _responses(table: Table, target: Column, model: str | None) -> tuple[Array, list[str] | None]:
    distinct, codes = np.unique(target.values, return_inverse=True)
    if len(distinct) == 1:
        raise Refusal(
            f"the target {quoted(target.name)} is {quoted(text_of(distinct[0]))} in every row "
            f"of {table.path} that is used, so there is nothing to predict"
        )
    if model == "logistic" or (model is None and (target.is_text or len(distinct) == 2)):
        return codes, list(map(text_of, distinct))
    return target.values, None


def _encoded(column: Column) -> tuple[Array, list[str] | None]:
    if not column.is_text:
        return column.values, None
    levels = sorted(set(column.values))
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes[value] for value in column.values]), levels


def _matrix(encoded: list[tuple[Array, list[str] | None]]) -> Any:
    """Return X, which is sparse if text columns with many levels make it mostly zero."""
    count = len(encoded[0][0])
    widths = [1 if levels is None else len(levels) for _, levels in encoded]
    shape, rows = (count, sum(widths)), np.arange(count)
    entries = (
        (np.full(count, start), values) if levels is None else (start + values, np.ones(count))
        for start, (values, levels) in zip(np.cumsum([0, *widths[:-1]]), encoded, strict=True)
    )
    if len(encoded) < _SPARSE_BELOW * shape[1]:
        columns, data = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csc_array((data, (np.tile(rows, len(encoded)), columns)), shape)
    X = np.zeros(shape, order="F")
    for columns, data in entries:
        X[rows, columns] = data
    return X
