"""Dual points for problems with unpenalised coordinates."""

from collections.abc import Sequence

import numpy as np

from proxkit._core.arrays import EPS, Array, norm
from proxkit._core.linalg import svd
from proxkit._core.operator import Operator
from proxkit.losses._rows import RowLoss
from proxkit.operators._matrix import StoredMatrix

# Beyond this many operations for a factorisation, the residual certifies instead.
_MAX_WORK = 2e10
_MAX_ENTRIES = 2e7
_REFINEMENTS = 4


def is_within_reach(A: Operator, count: int) -> bool:
    """Say whether an orthonormal basis of that many columns of A can be had."""
    n = A.output_shape[0]
    is_small = n * count <= _MAX_ENTRIES and n * count * min(n, count) <= _MAX_WORK
    return is_small and isinstance(A, StoredMatrix)


class FreeColumns:
    """Moves a dual point u so that Aᴴu vanishes on the free coordinates, as feasibility needs."""

    def __init__(self, A: Operator, rows: RowLoss, intercept: bool) -> None:
        self._A, self._rows, self._intercept = A, rows, intercept
        self._last: tuple[bytes, Array] | None = None

    def balance(self, slope: Array, prediction: Array, free: Array) -> Array | None:
        """Return u after a Newton step on the free coordinates, or None if out of reach."""
        n, count = len(slope), int(np.max(free.sum(axis=0)))
        if not self._rows.diagonal:
            count = int(free.sum()) + free.shape[1]
        if not is_within_reach(self._A, count):
            return None
        if not self._rows.diagonal:
            if count**3 > _MAX_WORK:
                return None
            bases = [self.basis(mask, np.ones(n)) for mask in free.T]
            return _balance_coupled(self._rows, slope, prediction, bases)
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
                last = self._last = key, self.basis(masks[:, column], root)
            basis = last[1]
            scaled = np.divide(
                slopes[:, column], root, out=np.zeros(n, slope.dtype), where=root > 0
            )
            for _ in range(2):  # The second pass removes the rounding of the first.
                scaled = scaled - basis @ (basis.conj().T @ scaled)
            balanced[:, column] = root * scaled
        return balanced.reshape(slope.shape)

    def basis(self, mask: Array, root: Array) -> Array:
        """Return an orthonormal basis of the free columns, with rows scaled by `root`."""
        assert isinstance(self._A, StoredMatrix)
        columns = self._A.columns(np.flatnonzero(mask))
        if self._intercept:
            columns = np.column_stack([columns - columns[0], np.ones(len(root))])
        columns = columns * root[:, None]
        columns /= np.maximum(np.abs(columns).max(axis=0, initial=0), np.finfo(float).tiny)
        left, values, _ = svd(columns)
        return np.asarray(left[:, values > 4 * EPS * len(values) ** 0.5 * values.max(initial=0)])


def _balance_coupled(rows: RowLoss, slope: Array, z: Array, bases: Sequence[Array]) -> Array | None:
    """Do what `FreeColumns.balance` does, when a row's outputs are coupled, as classes are.

    `bases[k]` is an orthonormal basis of the columns that are free for output k, the intercept
    included. Column k of the result is orthogonal to it.
    """
    coupling, curvature = rows.coupling(z), rows.curvature(z)
    assert coupling is not None
    edges = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    blocks = [(k, basis, slice(edges[k], edges[k + 1])) for k, basis in enumerate(bases)]
    coupled = np.hstack([basis * coupling[:, [k]] for k, basis, _ in blocks])
    hessian = -coupled.T @ coupled
    for k, basis, part in blocks:
        hessian[part, part] = basis.T @ (basis * curvature[:, [k]])
    # Moving all the outputs together changes nothing, so the Hessian is often singular.
    inverse = np.linalg.pinv(hessian, rtol=1e-13, hermitian=True)
    for _ in range(_REFINEMENTS):
        imbalance = np.concatenate([slope[:, k] @ basis for k, basis, _ in blocks])
        if norm(imbalance) <= 16 * EPS * norm(slope):
            return slope
        step = inverse @ imbalance
        change = np.column_stack([basis @ step[part] for _, basis, part in blocks])
        slope = slope - rows.hessian_product(z, change)
    return None
