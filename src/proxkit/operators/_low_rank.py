"""A matrix kept as its thin singular value decomposition."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from proxkit._core.arrays import Array, Shape, as_double, epsilon, read_only
from proxkit._core.checks import as_floating, check_finite, check_real, check_unmasked
from proxkit._core.description import Description
from proxkit._core.linalg import numerical_rank, svd

_NUMBERS_PER_BATCH = 1 << 16


class LowRankMatrix(Description):
    """The matrix u·diag(s)·vt, stored in O((m + n)·rank) memory.

    ``x @ b`` and ``a @ x`` multiply through the factors; ``np.asarray(x)`` forms the matrix.

    Parameters
    ----------
    u : array_like of shape (m, k)
    s : array_like of shape (k,)
    vt : array_like of shape (k, n)
        Any factors. Those that are not a thin SVD are turned into one of the same matrix.

    Attributes
    ----------
    u, s, vt : ndarray
        The thin SVD, read-only: orthonormal columns, positive values from the largest down, and
        orthonormal rows.
    """

    # Makes `array @ x` reach `__rmatmul__` instead of forming the matrix.
    __array_priority__ = 1000

    def __init__(self, u: ArrayLike, s: ArrayLike, vt: ArrayLike) -> None:
        u, s, vt = as_floating(u, "u"), as_floating(s, "s"), as_floating(vt, "vt")
        if (u.ndim, s.ndim, vt.ndim) != (2, 1, 2) or not u.shape[1] == len(s) == len(vt):
            raise ValueError(
                "u, s and vt must have shapes (m, k), (k,) and (k, n), "
                f"but have {u.shape}, {s.shape} and {vt.shape}"
            )
        check_real(s, "s")
        for factor, name in ((u, "u"), (s, "s"), (vt, "vt")):
            check_finite(factor, name)
        dtype = np.result_type(u, s, vt)
        if not _is_svd(u, s, vt):
            u, s, vt = thin_svd(as_double(u) * s, as_double(vt))
        self._keep(u.astype(dtype), s.astype(np.finfo(dtype).dtype), vt.astype(dtype))

    def _keep(self, u: Array, s: Array, vt: Array) -> None:
        self.u, self.s, self.vt = read_only(u), read_only(s), read_only(vt)

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n)."""
        return self.u.shape[0], self.vt.shape[1]

    @property
    def rank(self) -> int:
        """The number of singular values."""
        return len(self.s)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the entries."""
        return self.u.dtype

    def at(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """Return the entries x[rows, cols] without forming the matrix.

        Parameters
        ----------
        rows, cols : array_like of int
            Indices from zero, which are broadcast against each other.
        """
        rows = check_indices(rows, self.shape[0], "rows")
        cols = check_indices(cols, self.shape[1], "cols")
        try:
            rows, cols = np.broadcast_arrays(rows, cols)
        except ValueError:
            raise ValueError(f"rows has shape {rows.shape}, but cols has {cols.shape}") from None
        entries = np.empty(rows.shape, self.dtype)
        flat, rows, cols = entries.reshape(-1), rows.ravel(), cols.ravel()
        batch = 1 + _NUMBERS_PER_BATCH // (1 + self.rank)
        for start in range(0, flat.size, batch):
            part = slice(start, start + batch)
            flat[part] = (self.u[rows[part]] * self.vt.T[cols[part]]) @ self.s
        return entries[()]

    def toarray(self) -> Array:
        """Return the dense matrix."""
        return np.asarray((self.u * self.s) @ self.vt)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a LowRankMatrix cannot be seen as an array without forming it")
        return np.asarray(self.toarray(), dtype)

    def __matmul__(self, other: Any) -> Any:
        return (self.u * self.s) @ (self.vt @ other)

    def __rmatmul__(self, other: Any) -> Any:
        return ((other @ self.u) * self.s) @ self.vt

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.u, self.s, self.vt)

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} {self.dtype} LowRankMatrix of rank {self.rank}>"


def from_svd(u: Array, s: Array, vt: Array) -> LowRankMatrix:
    """Wrap a thin SVD with positive, falling `s`, without a check or a copy."""
    matrix = LowRankMatrix.__new__(LowRankMatrix)
    matrix._keep(u, s, vt)
    return matrix


def zero_matrix(shape: Shape, dtype: DTypeLike = float) -> LowRankMatrix:
    """Return the matrix of rank zero."""
    s = np.zeros(0, dtype).real
    return from_svd(np.zeros((shape[0], 0), dtype), s, np.zeros((0, shape[1]), dtype))


def truncated(x: LowRankMatrix, rank: int) -> LowRankMatrix:
    """Return the nearest matrix of at most this rank."""
    return from_svd(x.u[:, :rank], x.s[:rank], x.vt[:rank])


def as_dtype(x: LowRankMatrix, dtype: DTypeLike) -> LowRankMatrix:
    """Return x with its factors in another precision."""
    return from_svd(x.u.astype(dtype), x.s.astype(dtype).real, x.vt.astype(dtype))


def check_indices(value: ArrayLike, size: int, name: str) -> Array:
    """Return `value` as an integer array with entries in range(size)."""
    indices = np.asarray(check_unmasked(value, name))
    if indices.size == 0:
        return indices.astype(np.intp)
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers, but has dtype {indices.dtype}")
    for extreme in (indices.min(), indices.max()):
        if not 0 <= extreme < size:
            raise ValueError(f"{name} must lie in 0 to {size - 1}, but contains {extreme}")
    return indices


def thin_svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return u, s and vt of left @ right, without the values that are only rounding."""
    q_left, r_left = np.linalg.qr(left)
    q_right, r_right = np.linalg.qr(right.T)
    u, s, vt = svd(r_left @ r_right.T)
    rank = numerical_rank(s)
    return q_left @ u[:, :rank], s[:rank], vt[:rank] @ q_right.T


def _is_svd(u: Array, s: Array, vt: Array) -> bool:
    if (s <= 0).any() or (np.diff(s) > 0).any():
        return False
    return all(
        np.abs(q.conj().T @ q - np.eye(len(s))).max(initial=0) <= 100 * epsilon(q.dtype)
        for q in (u, vt.T)
    )
