"""Singular values, and the rule that lifts a map of vectors to a map of matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, Shape, as_double, double_dtype, norm
from proxkit._core.checks import as_floating
from proxkit._core.linalg import svd
from proxkit._core.threads import single_threaded_blas
from proxkit.operators._low_rank import LowRankMatrix

# Below this many rows or columns a dense factorisation beats Lanczos.
_LANCZOS_SIZE = 100
# Working from the Gram matrix multiplies the rounding of a value that is kept by σ_max/σ. Values
# beyond this ratio are left to a second round, on the matrix without the larger ones.
_GRAM_RATIO, _GRAM_ROUNDING = 30.0, 32 * EPS
# From these sizes on, the Gram matrix and then a partial decomposition of it save time.
_GRAM_COLUMNS, _PARTIAL_SIZE, _LAPACK_BLOCK = 16, 64, 32
_BY_VALUE = 1


def check_matrix(shape: Shape, term: object) -> None:
    """Refuse anything but two dimensions."""
    if len(shape) != 2:
        raise ValueError(f"{type(term).__name__} needs a matrix, but x has shape {shape}")


def singular_values(x: Any, term: object) -> Array:
    """Return the singular values in double precision, without expanding a factored matrix."""
    if isinstance(x, LowRankMatrix):
        return np.abs(as_double(x.s)) if len(x.s) else np.zeros(1)
    matrix = as_double(as_floating(x, "x"))
    check_matrix(matrix.shape, term)
    if not np.isfinite(matrix).all():
        return np.full(min(matrix.shape), math.nan)
    if not matrix.any():
        return np.zeros(min(matrix.shape))
    return np.asarray(np.linalg.svd(matrix, compute_uv=False))


def lifted(operation: Callable[[Array], Array], matrix: Array) -> Array:
    """Return U·diag(operation(σ))·Vᴴ."""
    left, values, right = svd(matrix)
    mapped = operation(values)
    if np.array_equal(mapped, values):
        return matrix
    kept = np.flatnonzero(mapped)
    return np.asarray((left[:, kept] * mapped[kept]) @ right[kept])


def _gram(matrix: Array) -> Array:
    adjoint = matrix.conj().T if matrix.dtype.kind == "c" else matrix.T
    return np.asarray(adjoint @ matrix)


def spectral_norm(matrix: Array) -> float:
    """Return the largest singular value, which the Gram matrix holds to full precision."""
    unit = norm(matrix)
    if not 0 < unit < math.inf:
        return unit
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    return unit * math.sqrt(np.linalg.eigvalsh(_gram(tall / unit))[-1])


def shrink_singular_values(matrix: Array, threshold: float) -> Array:
    """Soft-threshold the singular values, through the Gram matrix where that loses nothing."""
    if len(matrix) < matrix.shape[1]:
        return shrink_singular_values(matrix.T, threshold).T
    size, columns = norm(matrix), matrix.shape[1]
    if size <= threshold or not threshold:
        return np.zeros_like(matrix) if threshold else matrix
    if columns >= _GRAM_COLUMNS and 1e-100 < size < 1e100:
        # A value within the Gram matrix's rounding of the threshold may lie on either side of it.
        floor = threshold * threshold - _GRAM_ROUNDING * size * size
        squares, vectors = _eigenpairs_above(_gram(matrix), floor)
        top = math.sqrt(squares.max(initial=0.0))
        reliable = squares > max(threshold, top / _GRAM_RATIO) ** 2
        is_all = reliable.all() or top <= _GRAM_RATIO * threshold
        if is_all or top <= _GRAM_RATIO**2 * threshold or 4 * len(squares) <= columns:
            basis = vectors[:, reliable]
            image, adjoint = matrix @ basis, basis.conj().T
            shrunk = np.asarray((image * (1 - threshold / np.sqrt(squares[reliable]))) @ adjoint)
            if not is_all:
                shrunk += shrink_singular_values(matrix - image @ adjoint, threshold)
            return shrunk
    return lifted(lambda values: np.maximum(values - threshold, 0), matrix)


def _eigenpairs_above(gram: Array, floor: float) -> tuple[Array, Array]:
    """Return the eigenvalues above `floor` and their vectors, which is quick if they are few."""
    size, lapack = len(gram), scipy.linalg.lapack
    if gram.dtype.kind != "c" and size >= _PARTIAL_SIZE and floor > 0:
        with single_threaded_blas():
            work = _LAPACK_BLOCK * size
            reflectors, diagonal, beside, factors, _ = lapack.dsytrd(gram, 1, work)
            wanted = floor, 2 * max(float(gram.trace()), floor)
            count, values, vectors, failure = lapack.dstemr(
                diagonal, np.append(beside, 0.0), _BY_VALUE, *wanted, 0, 0
            )
            vectors = vectors[:, :count]
            if count and not failure:
                vectors[1:] = lapack.dormqr(
                    "L", "N", reflectors[1:, :-1], factors, vectors[1:], work
                )[0]
        if not failure:
            return values[:count], vectors
    values, vectors = np.linalg.eigh(gram)
    return values[values > floor], vectors[:, values > floor]


def top_pair(matrix: Any) -> tuple[Array, float, Array]:
    """Return unit u and vt, and the largest singular value σ, with outer(u, vt)·σ the best fit.

    The matrix is dense, sparse or a SciPy operator.
    """
    operator = scipy.sparse.linalg.aslinearoperator(matrix)
    rows, columns = operator.shape
    if rows < columns:
        right, value, left = top_pair(operator.T if matrix is operator else matrix.T)
        return left, value, right
    dtype = double_dtype(operator.dtype)
    start = np.random.default_rng(0).standard_normal(columns).astype(dtype)
    unit = norm(operator.matvec(start)) / norm(start)
    if not unit:
        return np.eye(1, rows, dtype=dtype)[0], 0.0, np.eye(1, columns, dtype=dtype)[0]

    def normal(v: Array) -> Array:
        return np.asarray(operator.rmatvec(operator.matvec(v) / unit) / unit)

    def by_factorisation() -> Array:
        if isinstance(matrix, np.ndarray):
            gram = _gram(as_double(matrix) / unit)
        else:
            gram = np.column_stack([normal(v) for v in np.eye(columns, dtype=dtype)])
        return np.asarray(np.linalg.eigh(gram)[1][:, -1])

    if columns <= (_LANCZOS_SIZE if isinstance(matrix, np.ndarray) else 20):
        right = by_factorisation()
    else:
        gram = scipy.sparse.linalg.LinearOperator((columns, columns), normal, dtype=dtype)
        try:
            # Near an optimum the top values cluster, which a wide basis resolves.
            found = scipy.sparse.linalg.eigsh(gram, 1, v0=start, ncv=min(columns, 40), tol=1e-11)
            right = found[1][:, 0]
        except scipy.sparse.linalg.ArpackError:
            right = by_factorisation()
    left = operator.matvec(right)
    return left / norm(left), norm(left), right.conj()
