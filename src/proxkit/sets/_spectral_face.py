"""The face of a function of singular values or eigenvalues.

Write v = U·diag(s)·Vᵀ, with prox U·diag(f)·Vᵀ and d = s − f. In the bases U and V, the curvature
times the step is (dᵢ − dⱼ)/(fᵢ − fⱼ) on the symmetric part of entry (i, j), (dᵢ + dⱼ)/(fᵢ + fⱼ) on
its antisymmetric part, dᵢ/fᵢ beyond the square, and the vector function's own on the diagonal.
"""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.face import Face, face_of, free_face
from proxkit._core.penalty import Penalty

# The axes are a dense matrix with a row and a column for each entry.
_MAX_ENTRIES = 600


def singular_value_face(vector: Penalty, v: Array, step: float) -> Face | None:
    """Return the face of X ↦ vector(σ(X)) at the prox of v, if it is small."""
    if v.size > _MAX_ENTRIES:
        return None
    left, values, right = np.linalg.svd(v)
    kept = vector.prox(values, step)
    if (inner := face_of(vector, values, kept, step)) is None:
        return None
    return _lifted(left, right.T, values, kept, inner, step, is_symmetric=False)


def semidefinite_face(v: Array, step: float) -> Face | None:
    """Return the face of the semidefinite cone at the projection of v, if it is small."""
    if v.size > _MAX_ENTRIES:
        return None
    values, vectors = np.linalg.eigh((v + v.T) / 2)
    inner = free_face(values > 0)
    return _lifted(vectors, vectors, values, np.maximum(values, 0), inner, step, is_symmetric=True)


def _ratio(pressure: Array, room: Array) -> Array:
    """Return pressure/room, which is infinite where there is no room."""
    return np.where(room != 0, np.abs(pressure / np.where(room != 0, room, 1.0)), np.inf)


def _lifted(
    U: Array, V: Array, s: Array, f: Array, inner: Face, step: float, *, is_symmetric: bool
) -> Face:
    units, count, d = np.einsum("ai,bj->abij", U, V).reshape(-1, len(U), len(V)), len(s), s - f
    i, j = np.triu_indices(count, 1)
    # Ties are exact in the vector's face, and only near in its prox.
    jacobian = inner.prox_response(np.eye(count), step)
    is_tied = np.abs(jacobian[i] - jacobian[j]).max(axis=1, initial=0.0) <= 8 * EPS
    is_tied &= np.abs(f[i] - f[j]) <= 64 * EPS * np.abs(s).max()
    slopes, mixtures = np.linalg.eigh((jacobian + jacobian.T) / 2)
    rows, columns = np.nonzero(np.maximum.outer(np.arange(len(U)), np.arange(len(V))) >= count)
    axes = [
        np.einsum("aii->ai", units[:, :count, :count]) @ mixtures,
        (units[:, i, j] + units[:, j, i]) / math.sqrt(2),
        (units[:, i, j] - units[:, j, i]) / math.sqrt(2),
        units[:, rows, columns],
    ]
    curvatures = np.concatenate([
        _ratio(np.where(slopes < 1 - 64 * EPS, 1 - slopes, 0.0), slopes * (slopes > 64 * EPS)),
        _ratio(d[i] - d[j], (f[i] - f[j]) * ~is_tied),
        _ratio(d[i] + d[j], (f[i] + f[j]) * (not is_symmetric)),
        _ratio(d, f)[np.minimum(rows, columns)],
    ])  # fmt: skip
    bent = curvatures > 0
    return Face(
        np.arange(len(units)), axes=np.hstack(axes)[:, bent], axis_curvature=curvatures[bent] / step
    )
