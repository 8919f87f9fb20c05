"""The fit of new rows to a known row space."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.blas_threads import single_threaded_blas
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.solvers.low_rank._reweighting import gaps_by_row, minimise_rows, suits_reweighting

_NUMBERS_PER_BATCH = 1 << 20


def fold_in(
    x: LowRankMatrix, weight: float, count: int, rows: Array, cols: Array, values: Array
) -> tuple[Array, Array]:
    """Fit `count` new rows to their entries, sorted by row; return the factors of L·Rᵀ.

    With R = v·√s, a row is R·l for the l that minimises ½‖P(R·l − row)‖² + weight·‖l‖²/2. The
    rows of an optimal x solve the same problem, so its training rows come back as they are in x.
    """
    right = x.vt.T * np.sqrt(x.s)
    ridge = max(weight, 1e-12 * x.s.max(initial=0))
    shape = count, len(right)
    if x.rank and suits_reweighting(shape, len(values), ridge, x.s.max()):
        # Each row has few gaps, so solve for those: with them filled, l = (s + weight)⁻¹·Rᵀ·row.
        table, is_gap = np.zeros(shape), np.ones(shape, bool)
        table[rows, cols], is_gap[rows, cols] = values, False
        solution = right / (x.s + ridge)
        minimise_rows(table, np.eye(len(right)) - solution @ right.T, *gaps_by_row(is_gap))
        return table @ solution, right
    left, sizes = np.zeros((count, x.rank)), np.bincount(rows, minlength=count)
    starts = np.cumsum(sizes) - sizes
    with single_threaded_blas():
        # Rows with equally many entries are solved as one stack.
        for size in np.unique(sizes[sizes > 0]) if x.rank else ():
            alike = np.flatnonzero(sizes == size)
            batch = 1 + _NUMBERS_PER_BATCH // (size * x.rank)
            for part in np.split(alike, range(batch, len(alike), batch)):
                where = starts[part, None] + np.arange(size)
                left[part] = _ridge(right[cols[where]], values[where, None], ridge)[..., 0]
    return left, right


def _ridge(design: Array, targets: Array, weight: float) -> Array:
    """Solve a stack of ridge regressions, through the smaller of the two Gram matrices."""
    size, rank = design.shape[1:]
    shift = weight * np.eye(min(size, rank))
    if size < rank:
        return np.asarray(design.mT @ np.linalg.solve(design @ design.mT + shift, targets))
    return np.asarray(np.linalg.solve(design.mT @ design + shift, design.mT @ targets))
