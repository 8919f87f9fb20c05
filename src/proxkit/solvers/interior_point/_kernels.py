"""Compiled loops over the rows of a CSR matrix."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import kernel


@kernel
def add_outer_products(
    data: Array, indices: Array, indptr: Array, weights: Array, total: Array
) -> None:
    """Add KᵀDK to a dense matrix."""
    for row in range(len(weights)):
        for i in range(indptr[row], indptr[row + 1]):
            scaled = weights[row] * data[i]
            for j in range(indptr[row], indptr[row + 1]):
                total[indices[i], indices[j]] += scaled * data[j]


@kernel
def absorb_rows(bands: Array, starts: Array, weights: Array, factor: Array) -> None:
    """Update a banded UᵀΛU by weightsᵢ·kᵢkᵢᵀ for rows kᵢ in the order of their `starts`.

    These are Givens rotations without square roots. KᵀDK is never formed, so a weight of 1e20
    does not wipe out one of 1. factor[j] holds Λⱼ and then U[j, j + 1:], and a row of `bands`
    holds a row of K from its start on.
    """
    size, width = factor.shape
    row = np.empty(width)
    for i in range(len(starts)):
        weight = weights[i]
        for k in range(width):
            row[k] = bands[i, k]
        for k in range(min(width, size - starts[i])):
            if row[k] == 0:
                continue
            j = starts[i] + k
            pivot = factor[j, 0] + weight * row[k] * row[k]
            cosine, sine = factor[j, 0] / pivot, weight * row[k] / pivot
            factor[j, 0] = pivot
            weight *= cosine
            for ahead in range(1, width - k):
                entry = row[k + ahead]
                row[k + ahead] = entry - row[k] * factor[j, ahead]
                factor[j, ahead] = cosine * factor[j, ahead] + sine * entry


@kernel
def solve_lower(factor: Array, vectors: Array) -> None:
    """Overwrite each row v of `vectors` with U⁻ᵀv."""
    size, width = factor.shape
    for v in vectors:
        for j in range(size):
            total = v[j]
            for back in range(min(width - 1, j), 0, -1):
                total -= factor[j - back, back] * v[j - back]
            v[j] = total


@kernel
def solve_upper(factor: Array, v: Array) -> None:
    """Overwrite v with U⁻¹v."""
    size, width = factor.shape
    for j in range(size - 1, -1, -1):
        total = v[j]
        for ahead in range(min(width, size - j) - 1, 0, -1):
            total -= factor[j, ahead] * v[j + ahead]
        v[j] = total
