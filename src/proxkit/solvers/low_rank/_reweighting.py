"""Completing a tall, nearly full matrix by iteratively reweighted least squares on its gaps.

Let Z be M with some values in its gaps. The least ½‖X − Z‖² + weight·‖X‖_* is at X = Z·(I − W),
with W = V·diag(min(1, weight/σ))·Vᵀ from the SVD of Z. It is the sum of Huber's function of the
σ, and its minimum over the gaps solves the completion problem. Up to a constant, ½·tr(Z·W·Zᵀ)
touches that sum from above, so each step minimises this quadratic, one row at a time. V and σ
come from ZᵀZ. A step costs that one product, and for each row the cube of its count of gaps.
"""

import math

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit._core.compile import vector_kernel
from proxkit._core.threads import in_parallel
from proxkit.solvers.low_rank._factors import Factors

# Where the method is quicker than FISTA: few gaps, and a Gram matrix that is cheap to decompose.
_LEAST_DENSITY, _MOST_COLUMNS, _LEAST_ROWS_PER_COLUMN, _LEAST_ROWS = 0.7, 256, 10, 2000
# ZᵀZ tells singular values from zero only down to about 1e-8·‖Z‖.
_LEAST_RELATIVE_WEIGHT = 1e-6
# An iteration takes steps until they have shrunk by a factor in this range, or are this many.
_DEEPEST_REDUCTION, _SHALLOWEST_REDUCTION, _MOST_STEPS = 1e-3, 0.25, 50

LEAST_REDUCTION = 0.5
"""If an iteration does not shrink its steps by this factor, another method should take over."""


def suits_reweighting(shape: tuple[int, int], observed: int, weight: float, size: float) -> bool:
    """Whether the method suits so many observed entries, of a matrix whose norm is about `size`."""
    m, n = shape
    is_tall = n <= _MOST_COLUMNS and m >= max(_LEAST_ROWS_PER_COLUMN * n, _LEAST_ROWS)
    is_resolved = weight > _LEAST_RELATIVE_WEIGHT * size
    return is_tall and observed >= _LEAST_DENSITY * m * n and is_resolved


def gaps_by_row(is_gap: Array) -> tuple[Array, Array]:
    """Return where each row's gaps start in a list of their columns, and that list."""
    return np.append(0, np.cumsum(is_gap.sum(axis=1))), np.flatnonzero(is_gap) % is_gap.shape[1]


def reweighted(x: Factors, weight: float, needed: float) -> tuple[Factors, float]:
    """Return the point after some steps from x, and the last step's length over the first's.

    `needed` is the factor by which the duality gap has still to fall. It falls as the steps do.
    """
    wanted = min(max(needed / 2, _DEEPEST_REDUCTION), _SHALLOWEST_REDUCTION)
    entries = x.entries
    Z, is_gap = entries.dense(x.u, x.v * x.s)
    gaps, by_row = np.flatnonzero(is_gap), gaps_by_row(is_gap)
    moves: list[float] = []
    while len(moves) < _MOST_STEPS and not (moves and moves[-1] <= wanted * moves[0]):
        v, shares = _kept_shares(Z, weight)
        before = Z.take(gaps)
        minimise_rows(Z, (v * (1 - shares)) @ v.T, *by_row)
        moves.append(norm(Z.take(gaps) - before))
    v, shares = _kept_shares(Z, weight)
    reduction = moves[-1] / moves[0] if moves[0] else 1.0
    if not shares.any():
        return Factors(entries, Z[:, :0].copy(), np.zeros(0), v[:, :0]), reduction
    v, shares = v[:, shares > 0], shares[shares > 0]
    left = Z @ v
    del Z
    return Factors.of_product(entries, left, v * shares), reduction


def _kept_shares(Z: Array, weight: float) -> tuple[Array, Array]:
    """Return Z's right singular vectors, and the share max(0, 1 − weight/σ) of each in X."""
    squares, v = np.linalg.eigh(Z.T @ Z)
    return v, 1 - weight / np.maximum(np.sqrt(squares.clip(0)), weight)


def minimise_rows(Z: Array, W: Array, starts: Array, cols: Array) -> None:
    """Minimise z·W·zᵀ over the gaps of each row z, in place; W is definite."""
    typical = len(cols) / len(Z)
    work = len(cols) * (len(W) + typical**2 / 6)

    def on_gaps(first: int, last: int) -> None:
        start, stop = np.searchsorted(starts, [first, last])
        _minimise_rows(Z[start:stop], W, starts[start : stop + 1], cols)

    in_parallel(on_gaps, len(cols), work)


@vector_kernel
def _minimise_rows(Z: Array, W: Array, starts: Array, cols: Array) -> None:
    """Factorise each row's block of W as LLᵀ, by inner products, which vectorise.

    The slope W·zᵀ is one more row of the block, so that the same loop solves with L.
    """
    n = len(W)
    L = np.empty((n + 1, n))
    for i in range(len(Z)):
        z, gaps = Z[i], cols[starts[i] : starts[i + 1]]
        count = len(gaps)
        for a in range(count):
            w, pivot_row, slope, inverse = W[gaps[a]], L[a], 0.0, 1.0
            for k in range(n):
                slope += w[k] * z[k]
            for b in range(a, count + 1):
                row, rest = L[b], w[gaps[b]] if b < count else slope
                for k in range(a):
                    rest -= row[k] * pivot_row[k]
                if b == a:
                    inverse = 1 / math.sqrt(rest)
                row[a] = rest * inverse
        half_solved = L[count]
        for a in range(count - 1, -1, -1):
            row = L[a]
            move = half_solved[a] / row[a]
            for k in range(a):
                half_solved[k] -= move * row[k]
            z[gaps[a]] -= move
