"""The offsets and scales that `SoftImpute` takes out before its low-rank fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, norm

_MAX_SWEEPS = 100


class Known(NamedTuple):
    """The observed entries of a table, sorted by row."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int]

    def only(self, mask: Array) -> "Known":
        if mask.all():
            return self
        return Known(self.rows[mask], self.cols[mask], self.values[mask], self.shape)


@dataclass(frozen=True)
class Baseline:
    """The model value = offsets[col] + scales[col]·(the row's offset + rest).

    A row's offset is the sum of its entries over their number plus `row_prior`.
    """

    offsets: Array
    scales: Array
    row_prior: float

    def split(self, known: Known) -> tuple[Array, Known]:
        """Return the row offsets and the rest, which leaves out columns of scale zero."""
        rows, cols, values, shape = known.only(self.scales[known.cols] > 0)
        values = (values - self.offsets[cols]) / self.scales[cols]
        row_offsets = shrunk_means(rows, values, shape[0], self.row_prior)
        return row_offsets, Known(rows, cols, values - row_offsets[rows], shape)


def fit_baseline(known: Known, by_row: bool, by_column: bool, scaled: bool) -> Baseline:
    """Fit ridge-penalised offsets by alternating between the columns and the rows."""
    m, n = known.shape
    if scaled:
        centres = column_means(known)
        scales = np.sqrt(shrunk_means(known.cols, (known.values - centres[known.cols]) ** 2, n))
    else:
        centres, scales = np.full(n, _mean(known.values)), np.ones(n)
    _, (rows, cols, values, _) = Baseline(centres, scales, math.inf).split(known)
    row_offsets, offsets = np.zeros(m), np.zeros(n)
    row_prior = column_prior = math.inf
    for sweep in range(_MAX_SWEEPS):
        # The penalties are estimated early and then held, so that the sweeps converge.
        rest, before = values - row_offsets[rows], offsets
        if by_column and sweep < 2:
            column_prior = _prior(cols, rest, n)
        offsets = shrunk_means(cols, rest, n, column_prior)
        rest = values - offsets[cols]
        if by_row and sweep < 2:
            row_prior = _prior(rows, rest, m)
        row_offsets = shrunk_means(rows, rest, m, row_prior)
        if sweep and norm((offsets - before)[cols]) <= 1e-4 * norm(rest - row_offsets[rows]):
            break
    return Baseline(centres + scales * offsets, scales, row_prior)


def column_means(known: Known) -> Array:
    """Return each column's mean, or the overall mean for a column without entries."""
    n = known.shape[1]
    means = np.full(n, _mean(known.values))
    # Starting from one of its own entries makes the mean of a constant column exact.
    means[known.cols] = known.values
    return np.asarray(means + shrunk_means(known.cols, known.values - means[known.cols], n))


def shrunk_means(groups: Array, values: Array, size: int, prior: float = 0.0) -> Array:
    """Return each group's mean as if it had `prior` more entries of zero."""
    counts = np.bincount(groups, minlength=size)
    return np.asarray(np.bincount(groups, values, size) / (np.maximum(counts, 1) + prior))


def _mean(values: Array) -> float:
    return float(values[0] + np.mean(values - values[0]))


def _prior(groups: Array, values: Array, size: int) -> float:
    """Estimate the variance within groups over that between them, the best shrinkage of means."""
    filled = np.count_nonzero(np.bincount(groups))
    if len(values) == filled:
        return 0.0 if filled == size else math.inf
    spread = values - shrunk_means(groups, values, size)[groups]
    within = float(spread @ spread) / (len(values) - filled)
    between = float(values @ values) / len(values) - within
    return within / between if between > 0 else math.inf
