"""From the chosen columns of a table to the X and y of an estimator."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.categories import Encoding
from proxkit.cli._advice import gap_counts
from proxkit.cli._cells import text_of
from proxkit.cli._columns import Column
from proxkit.cli._messages import Refusal, folded, joined, listed, note, quoted
from proxkit.cli._model import Time, Variable
from proxkit.cli._selection import Selection

_MOST_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class Design:
    """The rows to fit. With `classes`, y holds positions among them.

    A text column with gaps has one more level for them, its last. Time counts from the column's
    first day.
    """

    columns: list[Column]
    y: Array
    classes: list[str] | None
    weights: Array | None
    exposure: Array | None

    @property
    def encoding(self) -> Encoding:
        levels = [
            [*each.levels, ""] if each.levels is not None and each.is_missing.any() else each.levels
            for each in self.columns
        ]
        return Encoding([column.name for column in self.columns], levels)

    @property
    def has_missing_numbers(self) -> bool:
        return any(column.levels is None and column.is_missing.any() for column in self.columns)

    @property
    def by_row(self) -> dict[str, Array]:
        """The arguments of an estimator's `fit` besides X and y."""
        found = {} if self.weights is None else {"sample_weight": self.weights}
        return found if self.exposure is None else found | {"offset": np.log(self.exposure)}

    def filled(self, training: Array | slice = slice(None)) -> list[Array]:
        """Return the values of all the rows, with the medians of `training` for missing numbers."""
        found = []
        for column in self.columns:
            values = column.values - _origin(column) if column.is_time else column.values
            if column.is_missing.any():
                fill = _median(values[training]) if column.levels is None else len(column.levels)
                values = np.where(column.is_missing, fill, values)
            found.append(values)
        return found

    def variables(self, coefficients: Array, with_fills: bool) -> list[Variable]:
        """Give each column its rows of the coefficients, and what `predict` needs to read it."""
        found = []
        for column, block in zip(self.columns, self.encoding.split(coefficients), strict=True):
            fill: float | Array | None = None
            if column.levels is None:
                time = Time(_origin(column), column.date_order) if column.is_time else None
                if with_fills:
                    fill = _median(column.values) - (time.origin if time else 0)
                found.append(Variable(column.name, None, block, column.notation.unit, time, fill))
                continue
            if column.is_missing.any():
                block, fill = block[:-1], block[-1]
            elif with_fills:
                # No gap was there to learn from, so one gets the effect of the average row.
                fill = np.average(block[column.values], axis=0, weights=self.weights)
            found.append(Variable(column.name, column.levels, block, fill=fill))
        return found


def build_design(selection: Selection, model: str | None) -> Design:
    columns, target = selection.predictors, selection.target
    _point_out_spellings([target, *columns])
    _point_out_lone_levels(columns)
    if any(column.is_missing.any() for column in columns):
        note(
            f"filled the gaps in {gap_counts(columns)}: numbers with the median, and text with a "
            "category of its own"
        )
    weights, exposure = (
        None if each is None else each.values for each in (selection.weights, selection.exposure)
    )
    return Design(columns, *_responses(target, model), weights, exposure)


def _origin(column: Column) -> float:
    return float(math.floor(np.nanmin(column.values)))


def _median(values: Array) -> float:
    """Return the median of the known values. With none, any constant does as well as another."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else 0.0


def _point_out_spellings(columns: list[Column]) -> None:
    for column in columns:
        spellings = defaultdict(list)
        for level in column.levels or ():
            spellings[folded(level)].append(level)
        if rivals := next((found for found in spellings.values() if len(found) > 1), None):
            note(f"{listed(rivals)} count as different categories of {quoted(column.name)}")


def _point_out_lone_levels(columns: list[Column]) -> None:
    parts = []
    for column in columns:
        if column.levels is not None:
            counts = np.bincount(column.values[~column.is_missing])
            if lone := [column.levels[code] for code in np.flatnonzero(counts == 1)]:
                parts.append(f"of {quoted(column.name)}: {listed(lone, _MOST_COLUMNS)}")
    if parts:
        note(f"only one row has each of these categories {joined(parts, _MOST_COLUMNS)}")


def _responses(target: Column, model: str | None) -> tuple[Array, list[str] | None]:
    different = np.unique(target.values)
    if len(different) == 1:
        value = target.levels[0] if target.levels else text_of(different[0])
        raise Refusal(
            f"the target {quoted(target.name)} is {quoted(value)} in every row that is used, so "
            "there is nothing to predict"
        )
    if target.levels is not None:
        return target.values, target.levels
    if model == "logistic" or (model is None and len(different) == 2):
        return np.searchsorted(different, target.values), list(map(text_of, different))
    return target.values, None
