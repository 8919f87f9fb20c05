"""The first pass: it checks every block, and brings back what a loss must know of its rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import as_floating, check_real
from proxkit._dask.block import Block
from proxkit._dask.passes import Passes
from proxkit.operators._blocks import Moments, check_entries, column_means

# Whole numbers may be class labels, which a loss must see all of; of others a few will do.
_MAX_LABELS, _MAX_OTHER_VALUES = 1 << 16, 8


@dataclass(frozen=True)
class Distinct:
    """The distinct values of a column with their total weights.

    If there are too many, it has the lowest ones and the highest, and of each total only
    whether it is positive.
    """

    values: Array
    totals: Array
    complete: bool

    @staticmethod
    def of(column: Array, weights: Array, complete: bool = True) -> "Distinct":
        values = np.unique(column)
        most = _MAX_LABELS if np.array_equal(values, np.round(values)) else _MAX_OTHER_VALUES
        if len(values) > most:
            kept = np.append(values[: most - 1], values[-1])
            return Distinct(kept, np.full(most, weights.max()), False)
        totals = np.bincount(np.searchsorted(values, column), weights, len(values))
        return Distinct(values, totals, complete)

    def __add__(self, other: "Distinct") -> "Distinct":
        values, totals = np.append(self.values, other.values), np.append(self.totals, other.totals)
        return Distinct.of(values, totals, self.complete and other.complete)


def checked_weights(block: Block, name: str) -> Array:
    """Return a block's row weights, refusing what is not finite and non-negative."""
    if block.weights is not None:
        weights = as_floating(block.weights, name)
        check_real(weights, name)
        check_entries(weights, name, block.start)
        if weights.min() < 0:
            raise ValueError(f"{name} must be non-negative, but contains {weights.min():g}")
    return block.row_weights()


def checked_offset(offset: Any, start: int | None) -> Array:
    """Return a block's offset, refusing what is not real and finite."""
    offset = as_floating(offset, "offset")
    check_real(offset, "offset")
    check_entries(offset, "offset", start)
    return as_double(offset)


def _summarise(block: Block, name: str, width: int, has_intercept: bool) -> dict[str, Any]:
    if block.X.shape[1] != width:
        raise ValueError(f"{name} has {width} columns, but a block has shape {block.X.shape}")
    check_entries(block.X, name, block.start)
    b = as_double(as_floating(block.b, "b"))
    check_entries(b, "b", block.start)
    weights = checked_weights(block, "weights")
    offset = np.zeros(len(b)) if block.offset is None else checked_offset(block.offset, block.start)
    columns, counts, weight = b.reshape(len(b), -1), weights > 0, float(weights.sum())
    found: dict[str, Any] = {"sparse": int(scipy.sparse.issparse(block.X))}
    for kind, rows in (("counted", counts), ("ignored", ~counts)):
        found[kind] = {
            index: Distinct.of(column[rows], weights[rows])
            for index, column in enumerate(columns.T)
        }
    if weight:
        found["starts"] = [block.start]
        found["targets"] = Moments(weight, column_means(columns, weights))
        found["offset"] = Moments(weight, column_means(offset.reshape(len(b), -1), weights))
        found["columns"] = (
            Moments(weight, column_means(block.X, weights)) if has_intercept else None
        )
    return found


class DataSummary:
    """`passes` reads the blocks that have any weight. `means` is zero without an intercept."""

    def __init__(self, passes: Passes, name: str, width: int, has_intercept: bool) -> None:
        found = passes.total(_summarise, name=name, width=width, has_intercept=has_intercept)
        if "starts" not in found:
            raise ValueError("weights are all zero")
        self.passes = passes.only(found["starts"])
        self.is_sparse = bool(found["sparse"])
        self.weight: float = found["targets"].weight
        self.target_means: Array = found["targets"].mean
        self.offset_means: Array = found["offset"].mean
        self.means: Array = found["columns"].mean if has_intercept else np.zeros(width)
        self.has_all_targets = all(column.complete for column in found["counted"].values())
        self._columns = list(zip(found["counted"].values(), found["ignored"].values(), strict=True))

    def representative_rows(self) -> tuple[Array, Array]:
        """Return a few rows of targets, and a weight for each entry, that a loss's checks judge
        as they would all the rows."""
        values = [np.append(kept.values, rest.values) for kept, rest in self._columns]
        totals = [np.append(kept.totals, rest.totals) for kept, rest in self._columns]
        size = max(map(len, values))
        return (
            np.column_stack([np.resize(column, size) for column in values]),
            np.column_stack([np.pad(column, (0, size - len(column))) for column in totals]),
        )
