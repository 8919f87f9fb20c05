"""Leading singular vectors, as starts for the factors."""

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array
from proxkit.factorization._data import Data
from proxkit.factorization._products import contract

_OVERSAMPLING = 10
_POWER_STEPS = 4
_PRECISE_UP_TO = 2000


def leading_svd(
    data: Data, rank: int, rng: np.random.Generator, precise: bool
) -> tuple[Array, Array]:
    """Return x and y with xᵀy ≈ data, whose rows are orthogonal and of norm √σ.

    Rows beyond the numerical rank are zero, and the largest entry of each row of y is positive.
    """
    m, n = data.shape
    tall = data if m >= n else data.T
    short = _short_vectors(tall, rank, rng, precise)
    long = contract(short.conj(), tall.values)
    sigma = np.linalg.norm(long, axis=1, keepdims=True)
    kept = int(np.count_nonzero(sigma > np.sqrt(min(m, n) * EPS) * sigma.max()))
    root = np.sqrt(sigma[:kept])
    x, y = np.zeros((rank, m), long.dtype), np.zeros((rank, n), long.dtype)
    (x if m >= n else y)[:kept] = long[:kept] / root
    (y if m >= n else x)[:kept] = short[:kept] * root
    signs = leading_signs(y)
    return x * signs, y * signs


def leading_signs(rows: Array) -> Array:
    """Return the column of ±1 that makes each row's entry of largest size positive."""
    size = np.abs(rows)
    # The first of the entries that tie to rounding decides, so that rounding cannot.
    place = (size >= (1 - 1e-9) * size.max(axis=1, keepdims=True)).argmax(axis=1, keepdims=True)
    return np.where(np.take_along_axis(rows, place, axis=1).real < 0, -1.0, 1.0)


def _short_vectors(tall: Data, rank: int, rng: np.random.Generator, precise: bool) -> Array:
    """Return the leading right singular vectors of a tall matrix, as rows."""
    n, width = tall.shape[1], rank + _OVERSAMPLING
    # The Gram matrix is exact, and a small one is no dearer than the power steps.
    if tall.dense and n <= max(4 * _POWER_STEPS * width, _PRECISE_UP_TO * precise):
        return _leading_rows(tall.values.T @ tall.values.conj(), rank)
    basis = rng.standard_normal((min(width, n), n))
    for _ in range(_POWER_STEPS):
        image = contract(contract(basis.conj(), tall.values).conj(), tall.T.values)
        basis = np.linalg.qr(image.T)[0].T
    image = contract(basis.conj(), tall.values)
    return np.asarray(_leading_rows(image.conj() @ image.T, rank) @ basis)


def _leading_rows(gram: Array, count: int) -> Array:
    size = len(gram)
    vectors = scipy.linalg.eigh(gram, subset_by_index=(max(0, size - count), size - 1))[1]
    return np.ascontiguousarray(vectors.T[::-1])


def nonnegative_parts(x: Array, y: Array) -> tuple[Array, Array]:
    """Keep each rank-one term's positive or negative parts, whichever are larger (NNDSVD)."""

    def size(sign: int) -> Array:
        parts = [np.linalg.norm(np.maximum(sign * z, 0), axis=1, keepdims=True) for z in (x, y)]
        return np.asarray(parts[0] * parts[1])

    signs = np.where(size(1) >= (1 - 1e-9) * size(-1), 1, -1)
    return np.maximum(signs * x, 0), np.maximum(signs * y, 0)
