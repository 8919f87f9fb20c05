"""Dual points for problems with unpenalised coordinates."""

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.linalg import svd
from proxkit.losses._free_coupled import balance_coupled
from proxkit.losses._rows import Rows
from proxkit.operators._base import Operator
from proxkit.operators._matrix import Matrix

# Beyond this many operations for a factorisation, the residual certifies instead.
_MAX_WORK = 2e10
_MAX_ENTRIES = 2e7


class FreeColumns:
    """Moves a dual point u so that Aᴴu vanishes on the free coordinates, as feasibility needs."""

    def __init__(self, A: Operator, rows: Rows, intercept: bool) -> None:
        self._A, self._rows, self._intercept = A, rows, intercept
        self._last: tuple[bytes, Array] | None = None

    def balance(self, slope: Array, prediction: Array, free: Array) -> Array | None:
        """Return u after a Newton step on the free coordinates, or None if out of reach."""
        if not isinstance(self._A, Matrix):
            return None
        n, count = len(slope), int(np.max(free.sum(axis=0)))
        if not self._rows.diagonal:
            count = int(free.sum()) + free.shape[1]
        if n * count > _MAX_ENTRIES or n * count * min(n, count) > _MAX_WORK:
            return None
        if not self._rows.diagonal:
            if count**3 > _MAX_WORK:
                return None
            bases = [self._basis(mask, np.ones(n)) for mask in free.T]
            return balance_coupled(self._rows, slope, prediction, bases)
        roots = np.sqrt(self._rows.curvature(prediction)).reshape(n, -1)
        slopes, masks = slope.reshape(n, -1), free.reshape(len(free), -1)
        if not self._rows.quadratic:
            # Rows without curvature, as in Huber's tails, must still be able to move.
            floor = 1e-6 * (roots.max() or 1.0)
            roots = np.where((roots == 0) & (slopes != 0), floor, roots)
        balanced = np.empty_like(slopes)
        for column, root in enumerate(roots.T):
            key, last = masks[:, column].tobytes(), self._last
            if last is None or last[0] != key or not self._rows.quadratic:
                last = self._last = key, self._basis(masks[:, column], root)
            basis = last[1]
            scaled = np.divide(
                slopes[:, column], root, out=np.zeros(n, slope.dtype), where=root > 0
            )
            for _ in range(2):  # The second pass removes the rounding of the first.
                scaled = scaled - basis @ (basis.conj().T @ scaled)
            balanced[:, column] = root * scaled
        return balanced.reshape(slope.shape)

    def _basis(self, mask: Array, root: Array) -> Array:
        """Return an orthonormal basis of the free columns, with rows scaled by `root`."""
        assert isinstance(self._A, Matrix)
        columns = self._A._columns(np.flatnonzero(mask))
        if self._intercept:
            columns = np.column_stack([columns - columns[0], np.ones(len(root))])
        columns = columns * root[:, None]
        columns /= np.maximum(np.abs(columns).max(axis=0, initial=0), np.finfo(float).tiny)
        left, values, _ = svd(columns)
        return np.asarray(left[:, values > 4 * EPS * len(values) ** 0.5 * values.max(initial=0)])
