"""Linear algebra and random probes that several layers share."""

import math
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, Entries, Map, Shape, as_double, inner, norm


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # Divide and conquer fails on rare matrices that QR iteration takes.
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def numerical_rank(values: Array) -> int:
    """Count the double-precision singular values that are more than rounding."""
    return int(np.count_nonzero(values > 4 * len(values) * EPS * values.max(initial=0)))


def gaussian(rng: np.random.Generator, shape: Shape, dtype: np.dtype[Any]) -> Array:
    """Return a real or complex Gaussian array."""
    parts = rng.standard_normal((*shape, 2) if dtype.kind == "c" else shape)
    return (parts.view(complex)[..., 0] if dtype.kind == "c" else parts).astype(dtype, copy=False)


_LANCZOS_TOL = 1e-7
_MAX_LANCZOS_STEPS = 300


def largest_singular_value(
    forward: Map,
    backward: Map,
    shape: Shape,
    dtype: np.dtype[Any],
) -> float:
    """Run the Lanczos recurrence on AᴴA, under the real inner product.

    ARPACK would keep twenty copies of x, and on the crowded spectrum of a blur it takes thousands
    of products. The top value alone needs no stored basis.
    """
    vector = gaussian(np.random.default_rng(0), shape, dtype)
    vector /= norm(vector)
    unit = norm(forward(vector))
    if not 0 < unit < math.inf:
        return unit
    previous, length = vector, 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    tops: list[float] = []
    for step in range(_MAX_LANCZOS_STEPS):
        following = backward(as_double(forward(vector)) / unit) / unit - length * previous
        diagonal.append(inner(vector, following))
        following -= diagonal[-1] * vector
        length = norm(following)
        (top,), ritz = scipy.linalg.eigh_tridiagonal(
            diagonal, off_diagonal, select="i", select_range=(step, step)
        )
        if length * abs(ritz[-1, 0]) <= _LANCZOS_TOL * abs(top):
            return unit * math.sqrt(abs(top))
        tops.append(top)
        off_diagonal.append(length)
        previous, vector = vector, following / length
    # The estimate rises like −1/k², so adding its last gain errs on the side of a safe step.
    return unit * math.sqrt(2 * tops[-1] - tops[len(tops) // 2])


def as_dense(matrix: Entries) -> Array:
    """Return a dense or sparse matrix as an array."""
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def cholesky(matrix: Array) -> Array:
    """Return the upper factor of a real semidefinite matrix, whose diagonal is raised if need be.

    Each diagonal entry is raised by a share of itself, so the units of the variables do not matter.
    """
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T) if matrix.size else (matrix, False)
    share = 16 * EPS
    while failed and share < 1e3:
        diagonal = np.abs(matrix.diagonal())
        raised = matrix + np.diag(np.where(diagonal > 0, share * diagonal, 1.0))
        factor, failed = scipy.linalg.lapack.dpotrf(raised.T, overwrite_a=True)
        share *= 100
    return np.asarray(factor)


def has_cancelled(factor: Array, matrix: Array) -> bool:
    """Say whether a pivot of the Cholesky factor has few digits left."""
    return bool((factor.diagonal() ** 2 < 1e-11 * matrix.diagonal()).any())


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Solve RᵀR·x = right for an upper triangular R."""
    return np.asarray(scipy.linalg.lapack.dpotrs(factor, right)[0]) if right.size else right
