"""The linear algebra around a sparse PCA."""

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, as_double
from proxkit._core.blas_threads import single_threaded_blas
from proxkit.factorization._data import Data


def centred(X: Array) -> tuple[Array, Array]:
    """Return X less its column means, and the means. A constant column becomes exactly zero."""
    origin = as_double(X[0])
    deviations = X - origin
    shift = deviations.mean(axis=0)
    deviations -= shift
    return deviations, origin + shift


def compressed(data: Data, rank: int) -> Data:
    """Replace a tall B by the square R of B = QR.

    A rotation of the rows changes neither the loss nor any ℓ2 term on the left factor, so the
    right factor and the objective are the same.
    """
    m, n = data.shape
    # The QR factorisation costs about as much as n/rank rounds.
    if m < 2 * n or n > 100 * rank:
        return data
    with single_threaded_blas():
        return Data(np.linalg.qr(data.values, mode="r"), data.dtype)


def adjusted_energies(scores: Array) -> Array:
    """Return each column's sum of squares after regressing out the columns before it.

    This is the squared diagonal of a QR factorisation, except that a dependent column must not
    claim an arbitrary direction from the later ones.
    """
    left = scores.T @ scores
    floors = 16 * len(left) * EPS * left.diagonal()
    energies = np.zeros(len(left))
    for j in range(len(left)):
        if left[j, j] > floors[j]:
            energies[j] = left[j, j]
            left[j:, j:] -= np.outer(left[j:, j] / energies[j], left[j, j:])
    return energies


def ridge_map(components: Array, ridge: float) -> Array:
    """Return Vᵀ(VVᵀ + ridge·I)⁺."""
    gram = components @ components.T + ridge * np.eye(len(components))
    return np.asarray(components.T @ scipy.linalg.pinvh(gram))
