"""A matrix stacked from dense and sparse blocks of rows."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries
from proxkit._core.lazy import lazy
from proxkit._core.linalg import as_dense


class StackedMatrix:
    """Blocks of rows with equally many columns. Neighbouring sparse blocks become one."""

    def __init__(self, blocks: list[Entries], columns: int) -> None:
        self.blocks: list[Entries] = []
        for is_sparse, run in groupby(blocks, scipy.sparse.issparse):
            members = list(run)
            self.blocks += [_canonical(members)] if is_sparse else members
        self._ends = np.cumsum([0, *(block.shape[0] for block in self.blocks)]).tolist()
        self._transposes = [block.T for block in self.blocks]
        self.shape: tuple[int, int] = (self._ends[-1], columns)

    def parts(self) -> Iterator[tuple[slice, Entries]]:
        """Yield each block after the slice of its rows."""
        return zip(map(slice, self._ends, self._ends[1:]), self.blocks, strict=True)

    def forward(self, x: Array) -> Array:
        """Return Kx."""
        return np.concatenate([np.empty(0), *(block @ x for block in self.blocks)])

    def backward(self, y: Array) -> Array:
        """Return Kᵀy."""
        total = np.zeros(self.shape[1])
        for (rows, _), transpose in zip(self.parts(), self._transposes, strict=True):
            total += transpose @ y[rows]
        return total

    @lazy
    def absolute(self) -> "StackedMatrix":
        """The matrix of the entries' moduli."""
        return StackedMatrix([abs(block) for block in self.blocks], self.shape[1])

    @lazy
    def squared(self) -> "StackedMatrix":
        """The matrix of the entries' squares."""
        return StackedMatrix([block**2 for block in self.blocks], self.shape[1])

    @lazy
    def singletons(self) -> tuple[Array, Array, Array]:
        """The row, column and value of each entry that is alone in a sparse row."""
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for rows, block in self.parts():
            if scipy.sparse.issparse(block):
                alone = np.flatnonzero(np.diff(block.indptr) == 1)
                at = block.indptr[alone]
                found.append((alone + rows.start, block.indices[at], block.data[at]))
        row, column, value = map(np.concatenate, zip(*found, strict=True))
        return row, column, value

    def rows(self, mask: Array) -> Entries:
        """Return some of the rows as one sparse matrix."""
        parts = [block[np.flatnonzero(mask[rows])] for rows, block in self.parts()]
        return _canonical([scipy.sparse.csr_array((0, self.shape[1])), *parts])

    def dense_rows(self, mask: Array) -> Array:
        """Return some of the rows as one array."""
        parts = (block[np.flatnonzero(mask[rows])] for rows, block in self.parts())
        return np.vstack([np.empty((0, self.shape[1])), *map(as_dense, parts)])


def _canonical(blocks: list[Entries]) -> Entries:
    """Stack blocks in a new CSR array with sorted, distinct indices of one type and no zeros."""
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks], "csr", float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp)
    return matrix
