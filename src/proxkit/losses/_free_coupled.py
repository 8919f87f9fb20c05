"""Dual points for unpenalised coordinates when a row's outputs are coupled, as classes are."""

from collections.abc import Sequence

import numpy as np

from proxkit._core.arrays import EPS, Array, norm
from proxkit.losses._rows import Rows

_REFINEMENTS = 4


def balance_coupled(rows: Rows, slope: Array, z: Array, bases: Sequence[Array]) -> Array | None:
    """Return u after a Newton step on the free coordinates, or None if that does not balance it.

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
