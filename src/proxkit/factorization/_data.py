"""The matrix to factorise, with the record of which entries were observed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, as_double, inner
from proxkit._core.checks import as_floating, check_mask, check_not_empty, check_unmasked
from proxkit._core.lazy import lazy
from proxkit.factorization._products import sampled
from proxkit.operators._blocks import check_entries


@dataclass(frozen=True, eq=False)
class Data:
    """A dense or CSR matrix in double precision, with zeros where it was not observed.

    `pattern` is a CSR matrix of ones at the missing entries if `lists_missing`, and otherwise at
    the observed ones: whichever the user can afford to list. `dtype` is the answer's.
    """

    values: Any
    dtype: np.dtype[Any]
    pattern: Any = None
    lists_missing: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape  # type: ignore[no-any-return]

    @property
    def dense(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @lazy
    def T(self) -> "Data":
        values = self.values.T if self.dense else self.values.T.tocsr()
        pattern = None if self.pattern is None else self.pattern.T.tocsr()
        return Data(values, self.dtype, pattern, self.lists_missing)

    @lazy
    def energy(self) -> float:
        """‖B‖² over the observed entries."""
        entries = self.values.ravel("K") if self.dense else self.values.data
        return inner(entries, entries)

    @lazy
    def row_energies(self) -> Array:
        if self.dense:
            return np.asarray(np.einsum("ij,ij->i", self.values.conj(), self.values).real)
        return np.asarray(abs(self.values).power(2).sum(axis=1))

    def observed_per_row(self) -> Array:
        listed = np.zeros(self.shape[0]) if self.pattern is None else np.diff(self.pattern.indptr)
        return self.shape[1] - listed if self.lists_missing else listed

    def residuals(self, x: Array, y: Array, rows: Array | slice) -> Array:
        """Return some rows of B − xᵀy as a dense array, with zeros where B was not observed."""
        values = self.values[rows] if self.dense else self.values[rows].toarray()
        residuals: Array = values - x[:, rows].T @ y
        if self.pattern is not None:
            residuals[(self.pattern[rows].toarray() != 0) == self.lists_missing] = 0
        return residuals

    def exact_loss(self, x: Array, y: Array) -> float | None:
        """Return ½‖B − xᵀy‖² entry by entry, or None if that costs far more than a product."""
        m, n = self.shape
        if not self.lists_missing:
            misfit = self.on_pattern(sampled(x, y, self.pattern)) - self.values
            return 0.5 * inner(misfit.data, misfit.data)
        if not self.dense and m * n > max(20 * self.values.nnz, 1_000_000):
            return None
        height = max(1, 100_000 // n)
        slabs = (self.residuals(x, y, slice(i, i + height)) for i in range(0, m, height))
        return 0.5 * sum(inner(slab, slab) for slab in slabs)

    def on_pattern(self, entries: Array) -> Any:
        """Return the CSR matrix with these entries in the places that `pattern` lists."""
        pattern = self.pattern
        return scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def make_data(B: Any, mask: Any = None, *, name: str = "B", nan_is_missing: bool = False) -> Data:
    """Check the user's matrix and mask. Entries that the mask hides may hold anything."""
    sparse = scipy.sparse.issparse(B)
    if not sparse:
        B = as_floating(B, name)
    if B.ndim != 2:
        raise ValueError(f"{name} must be 2-dimensional, but has shape {B.shape}")
    check_not_empty(B.shape, name)
    dtype = as_floating(np.empty(0, B.dtype), name).dtype
    if sparse:
        values = _canonical(B.astype(np.promote_types(dtype, np.float64)))
    else:
        values = as_double(B if B.flags.forc else np.ascontiguousarray(B))
    if mask is not None:
        data = _masked(values, dtype, mask)
    else:
        data = Data(values, dtype)
        if nan_is_missing and math.isnan(data.energy):
            data = _without_nan(values, dtype)
    _check_range(data, name)
    return data


def _canonical(matrix: Any) -> Any:
    """Return a CSR copy with sorted indices, and without repeated entries or stored zeros."""
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _pattern(marks: Any) -> Any:
    return _canonical(marks).astype(bool).astype(np.float64)


def _masked(values: Any, dtype: np.dtype[Any], mask: Any) -> Data:
    sparse = scipy.sparse.issparse(mask)
    mask = _canonical(mask) if sparse else np.asarray(check_unmasked(mask, "mask"))
    if mask.shape != values.shape:
        raise ValueError(f"mask has shape {mask.shape}, but the matrix has {values.shape}")
    check_mask(mask.data if sparse else mask)
    mask = mask.astype(bool, copy=False)
    count = mask.nnz if sparse else np.count_nonzero(mask)
    if not count:
        raise ValueError("mask is False everywhere: no entry is observed")
    if count == math.prod(mask.shape):
        return Data(values, dtype)
    if 2 * count < math.prod(mask.shape):
        pattern = _pattern(mask)
        observed = pattern.astype(values.dtype)
        observed.data[:] = values[pattern.nonzero()]
        return Data(observed, dtype, pattern, lists_missing=False)
    missing = ~(mask.toarray() if sparse else mask)
    if isinstance(values, np.ndarray):
        return Data(np.where(missing, 0, values), dtype, _pattern(missing))
    values.data[missing[values.nonzero()]] = 0
    return Data(values, dtype, _pattern(missing))


def _without_nan(values: Any, dtype: np.dtype[Any]) -> Data:
    if isinstance(values, np.ndarray):
        missing = np.isnan(values)
        if 0.5 < missing.mean() < 1:
            return _masked(values, dtype, ~missing)
        return Data(np.where(missing, 0, values), dtype, _pattern(missing))
    missing = np.isnan(values.data)
    pattern = _pattern(
        scipy.sparse.csr_array((missing, values.indices, values.indptr), values.shape)
    )
    values.data[missing] = 0
    return Data(values, dtype, pattern)


def _check_range(data: Data, name: str) -> None:
    if 1e-200 < data.energy < 1e200:
        return
    entries = data.values if data.dense else data.values.data
    check_entries(data.values, name, 0)
    if entries.any():
        raise ValueError(
            f"the largest entry of {name} is {np.abs(entries).max():.3g}, whose square is too "
            f"near the limits of float64; rescale {name}"
        )
